"""Turn a call of `solve` into a strategy, and the result of its race into a plan."""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import NamedTuple

from ...hypergraph import Graph
from ...solvers import Solver
from ..problem.horizon import Horizon
from ..problem.plan import Plan, result_of
from ..problem.problem import Ends, Problem
from ..problem.result import Result
from ..progress import Progress
from .attempts import AS_STATED, Variant, is_implicit
from .explanation import broken_at_start, explained
from .guess import Guess, adopted
from .line import straight_line
from .planner import Planner
from .race import Race, Strategy
from .scales import estimate_scales
from .search import search
from .steps import Counts, fewest_steps
from .strategies import from_guess, from_line, from_path, with_fallbacks

# The frames from a warning up to the user's call of `solve`.
_USER = 5


class Options(NamedTuple):
    """The arguments of `solve` that say how to search."""

    tf_guess: float | None = None
    effort: float = 1.0
    seed: int = 0
    progress: bool | None = False


class OpenLoop:
    """Solves one problem for any ends.

    `fewest` are the least numbers of steps, if those of a discrete plant are to be chosen.
    """

    def __init__(self, problem: Problem, solver: Solver, fewest: Counts | None = None) -> None:
        self.problem, self.planner, self._fewest = problem, Planner(problem, solver), fewest
        self._has_warned = False

    def build(self, ends: Ends, tf: float) -> Graph:
        """Return a new graph, with the straight line as its values."""
        self.planner.follow_model()
        if self.planner.conserved.frees(ends):
            ends = self.planner.conserved.relaxed(ends)
        line = straight_line(self.problem, ends, self.problem.counts, tf)
        horizon = Horizon(self.problem, line, ends)
        horizon.load(line, ends)
        horizon.set_scales(estimate_scales(self.problem, line, ends))
        return horizon.graph

    def objects_to(self, ends: Ends) -> bool:
        """Tell whether a conserved quantity seems to put a point out of reach."""
        return bool(self.planner.conserved.objection(ends))

    def solve(self, ends: Ends, guess: str | Plan | Guess, options: Options) -> Plan:
        """Return the plan, with a diagnosis if it has failed."""
        if self.problem.phases[0].state_constraints:
            for term, amount in broken_at_start(self.problem.phases[0], ends):
                message = f"x_start breaks the constraint {term.name!r} by {amount:.3g}"
                warnings.warn(f"{message}; the plan keeps it from node 1 on", stacklevel=_USER)
        if guess == "search":
            with Progress("searching", 1.0, options.progress) as bar:
                searching = partial(search, seed=options.seed, tf=options.tf_guess, show=bar.show)
                race, result = self._race(ends, searching, options.effort, AS_STATED)
        else:
            inner, variant = self._strategy(ends, guess, options.tf_guess)
            race, result = self._race(ends, inner, options.effort, variant)
        if race.doubt and not self._has_warned:
            self._has_warned = True
            advice = "raise N, or choose integrator='radau'"
            warnings.warn(f"the integrator {race.doubt}; {advice}", stacklevel=_USER)
        if not result.converged:
            result = explained(race, result)
        return Plan.of(result, race.search, tuple(race.reports))

    def _strategy(
        self, ends: Ends, guess: str | Plan | Guess, tf: float | None
    ) -> tuple[Strategy, Variant]:
        if isinstance(guess, Guess):
            return partial(from_guess, guess=guess, tf=tf), AS_STATED
        if isinstance(guess, Plan):
            earlier = result_of(guess)
            strategy = partial(from_path, path=adopted(earlier.path(), self.problem, ends))
            return strategy, Variant(implicit=is_implicit(earlier, self.problem))
        return partial(from_line, tf=tf), AS_STATED

    def _race(
        self, ends: Ends, inner: Strategy, effort: float, variant: Variant
    ) -> tuple[Race, Result]:
        """Run a strategy with all fallbacks, within the solver's limit on time."""
        if self._fewest is not None:
            inner = partial(fewest_steps, inner=inner, least=self._fewest)
        race = Race(self.planner, ends, partial(with_fallbacks, inner=inner), effort, variant)
        limit = self.planner.solver.time_limit
        if limit is None:
            return race, race.finish()
        # The clock starts with the first solve, so that compilation is left out.
        result = race.run(batches=1)
        assert race.latest is not None
        result = result or race.run(time.perf_counter() + limit - race.latest.solution.total_time)
        return race, result or race.best_as_stated or race.latest.overruled("time_limit", "")
