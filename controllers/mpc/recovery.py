"""The ways to a plan that are not compiled: the search, and the way out of a forbidden region."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from ...solvers import InteriorPoint
from ...solvers.solution import raise_if_failed
from ..planning.attempts import AS_STATED, Attempt
from ..planning.explanation import broken_at_start
from ..planning.guess import regridded
from ..planning.planner import Planner, without_second_solver
from ..planning.race import Race
from ..planning.search import HURRIED_LANES, search
from ..planning.starts import LIKELY, Starts
from ..planning.strategies import from_path, with_fallbacks
from ..problem.phase import Phase
from ..problem.problem import Ends, Problem
from ..problem.result import Result
from ..problem.terms import Term
from ..step import plans, state
from ..step.binding import Binding
from .host import Host

# After each failed search, twice as many steps pass before the next, up to this.
_LONGEST_PAUSE = 64
# The effort of a search after a failure. It bounds the time of a step that has no deadline.
_RECOVERY_EFFORT = 0.25
_ESCAPE_N = 10
_WITHOUT_PLAN = (state.NO_PLAN, state.DEADLINE, state.SOFTENED)


class Recovery:
    """Offers a binding's step the plans that Python finds.

    Attributes
    ----------
    race : Race or None
        A search that goes on in the time that the steps have to spare.
    finished : Race or None
        The search whose result the last step has taken.
    """

    def __init__(self, binding: Binding, host: Host) -> None:
        self._binding, self._control, self._host = binding, binding.control, host
        self._planners: dict[object, Planner] = {}
        self._draw_seconds = 0.0
        self.forget()

    def forget(self) -> None:
        """Drop all that belongs to a failure that is over."""
        self.race: Race | None = None
        self.finished: Race | None = None
        self._offered: Result | None = None
        self._escape: Result | None = None
        self._pause = self._wait = 0

    def follow_problem(self) -> None:
        """Drop what was built for the binding's last problem."""
        self._planners.clear()
        self.race = None

    def _planner(self, first: int, N: int) -> Planner:
        if (first, N) not in self._planners:
            problem = self._binding.problem.from_phase(first, N).mapped(self._as_searched)
            self._planners[first, N] = Planner(problem, without_second_solver(self._binding.solver))
        return self._planners[first, N]

    def _as_searched(self, phase: Phase) -> Phase:
        rest, kept = phase.resting_input, 1 - self._control.settings.margin
        lower, upper = (rest + kept * (side - rest) for side in phase.u_bounds)
        return replace(phase, u_bounds=(lower, upper), named_integrator=True)

    def _ends(self) -> Ends:
        c = self._control
        points = c.points.reshape(-1, c.states)[c.memory.phase :].copy()
        if not c.settings.ends_at_target:
            points[:] = np.nan
        return Ends((c.present[: c.states].copy(), *points), c.t_start)

    def rehearse(self, ends: Ends) -> None:
        """Do each kind of work once, so that no later step has to compile."""
        planner = self._planner(0, self._binding.problem.counts[0])
        with np.errstate(all="ignore"):
            for _ in range(2):
                started = time.perf_counter()
                starts = Starts(planner.problem, ends, lanes=HURRIED_LANES)
                scales = starts.time_scales
                starts.rolled_out(1, len(scales) * [20], scales, 2 * scales, 2)
                self._draw_seconds = 2 * (time.perf_counter() - started)
            line = starts.line(planner.problem.counts, LIKELY * scales, steady=True)
            for solver in (InteriorPoint(), planner.solver):
                attempt = Attempt("line", line, AS_STATED, replace(solver, max_iterations=1))
                planner.carry_out(attempt, ends, math.inf)
            planner.calls_python(ends)

    def search(self) -> None:
        """Search if the step asks for that, or go on with the last search until the deadline."""
        c = self._control
        if c.deadline < math.inf:
            self._search_in_spare_time()
            return
        self.race = None
        self._wait -= 1
        if not c.notes & state.WANTS_SEARCH or (self._wait >= 0 and c.had_plan):
            return
        effort = _RECOVERY_EFFORT if c.had_plan or self._pause else 1.0
        leg = self._binding.legs[c.memory.phase]
        N = max(leg.fresh_N, c.plan.N if c.plan.exists else 0)
        while not self._offer(race := self._race(N, effort), result := race.finish()):
            if result.status == "invalid_number" and not c.memory.has_planned:
                # If a whole search finds no point at which the functions work, they are at fault.
                raise_if_failed(result.solution)
            if N >= c.settings.N_max or leg.longest == math.inf or result.converged:
                self._wait = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
                return
            # Half the effort on each longer horizon bounds the sum.
            N, effort = min(2 * N, c.settings.N_max), effort / 2
        self._pause = self._wait = 0

    def _race(self, N: int, effort: float, hurried: bool = False) -> Race:
        self._binding.publish()
        strategy = partial(with_fallbacks, inner=partial(search, hurried=hurried))
        return Race(self._planner(self._control.memory.phase, N), self._ends(), strategy, effort)

    def _search_in_spare_time(self) -> None:
        c = self._control
        N, is_fresh = self._binding.legs[c.memory.phase].fresh_N, not c.had_plan
        if c.notes & state.WANTS_SEARCH and (self.race is None or is_fresh):
            self.race, self._began = self._race(N, _RECOVERY_EFFORT, hurried=True), c.memory.t
        race = self.race
        if race is None:
            return
        # By now a plan from the search's start says little about one from here.
        is_stale = c.has_plan and c.memory.t - self._began > c.plan.tf - c.plan.age
        if is_stale or len(race.ends.points) != c.leg_count + 1 - c.memory.phase:
            self.race = None
        # A batch of guesses cannot be cut short. Only the lack of a plan excuses an overrun.
        least = 0.0 if c.status == state.NO_PLAN else self._draw_seconds
        while self.race is not None and time.perf_counter() + least < c.deadline:
            result = race.run(c.deadline - 0.5 * least, batches=1)
            self.race = None if result else race
            best = result or race.best
            if best is not None and best is not self._offered:
                self._offered = best
                self._offer(race, best, must_be_better=c.status not in _WITHOUT_PLAN)

    def _offer(self, race: Race, result: Result, must_be_better: bool = False) -> bool:
        """Let the step solve from a result, and tell whether it follows that."""
        if not result.converged:
            return False
        problem = race.planner.problem
        if result.counts != problem.counts:
            path = regridded(result.path(False), problem, problem.counts)
        else:
            path = result.path()
        plans.load(self._binding, result, self._control.spare, path)
        is_taken = bool(self._host.run(state.IMPROVE if must_be_better else state.ADOPT))
        self.finished = race if is_taken else self.finished
        return is_taken

    def escape(self) -> Result | None:
        """Return the quickest way out of a region that constraints on the state forbid.

        The problem as stated would rather stretch its intervals until the first one gets out. If
        one usual interval is enough, there is none.
        """
        c, earlier, self._escape = self._control, self._escape, None
        phase, start = self._binding.problem.phases[c.memory.phase], self._ends()
        broken = tuple(term for term, _ in broken_at_start(phase, start))
        if not broken:
            return None
        if (key := (c.memory.phase, broken)) not in self._planners:
            solver = without_second_solver(self._binding.solver)
            self._planners[key] = Planner(_escape_problem(phase, broken), solver)
        planner = self._planners[key]
        ends = Ends((start.start, np.full(c.states, np.nan)), start.t_start)
        result = None
        if earlier is not None:
            rest = earlier.path()[0].resample(np.full(_ESCAPE_N, 1 / _ESCAPE_N), c.held)
            strategy = partial(from_path, path=(rest.bent(*ends.points),))
            result = Race(planner, ends, strategy).run(c.deadline)
        if result is None or not result.converged:
            race = Race(planner, ends, search, _RECOVERY_EFFORT)
            result = race.run(c.deadline) or race.best
        usual = c.memory.usual_dt if c.had_plan else self._binding.legs[c.memory.phase].likely_dt
        if result is not None and result.converged and result.tf > usual:
            self._escape = result
        return self._escape


def _escape_problem(phase: Phase, broken: tuple[Term, ...]) -> Problem:
    hard = [term for term in phase.terms if term.is_hard and not term.terminal]
    terms = tuple(replace(term, terminal=True) if term in broken else term for term in hard)
    phase = replace(phase, terms=terms, running_cost=None, time_weight=1.0, end_bounds=None)
    phase = replace(phase, grid="global", dt_bounds=(0.0, math.inf), squared_time=False)
    return Problem((replace(phase, named_integrator=True),), (_ESCAPE_N,))
