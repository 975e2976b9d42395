"""The methods that every problem has, whether it is of one phase or of several."""

from __future__ import annotations

import abc
import itertools
from typing import Any

import numpy as np

from ...hypergraph import Graph, ModelError, routes_of
from ...hypergraph.arguments import as_choice, as_count, as_positive
from ...hypergraph.guard import guarded
from ...plants import Plant
from ...plants.plant import as_time
from ...solvers import SolveError, Solver
from ...solvers.solution import raise_if_failed
from ..continuous.adaptation import adapted
from ..problem.bounds import as_state
from ..problem.plan import Plan, result_of
from ..problem.problem import Ends, Problem
from .attempts import implicit_twin, is_implicit
from .guess import Guess
from .open_loop import OpenLoop, Options
from .refinement import doubled
from .steps import Counts

MAX_VIA, MAX_EFFORT = 1000, 1000


class _UnreachableError(SolveError, ModelError):
    """No plan was found, and a conserved quantity suggests that the target is a mistake."""


class Solvable(abc.ABC):
    """A problem as users hold it. It may change between calls, and be shared among threads."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._forget()

    def _forget(self) -> None:
        self._planners: dict[int, OpenLoop] = {}

    def _recover(self) -> None:
        self._planners = {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_planners", "_problems")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    @abc.abstractmethod
    def _problem(self, points_on_the_way: int | None = None) -> Problem:
        """Return the problem as it is now; the same object for as long as nothing changes."""

    @abc.abstractmethod
    def _fewest_steps(self, problem: Problem) -> Counts | None:
        """Return the least N of each phase, if a discrete plant's steps are to be chosen."""

    @property
    def solver(self) -> Solver:
        """The solver object."""
        return self._solver

    @property
    def plant(self) -> Plant:
        """The model, or that of the first phase."""
        return self._problem().phases[0].own_plant

    @property
    def routes(self) -> list[Any]:
        """For each function: its `name`, the `route` that it took, and the `reason`."""
        return routes_of(self)

    def _posed(self, x_start: Any, x_target: Any, via: Any, t_start: Any) -> tuple[OpenLoop, Ends]:
        via = as_via(via)
        problem = self._problem(None if via is None else len(via))
        planner = self._planners.get(len(problem.phases))
        if planner is None or planner.problem is not problem:
            planner = OpenLoop(problem, self._solver, self._fewest_steps(problem))
            self._planners[len(problem.phases)] = planner
        first = problem.phases[0]
        start = as_state(x_start, "x_start", first.own_plant.state_names)
        if first.stated_plant:
            start = np.pad(start, (0, first.plant.n_states - len(start)))
        if type(t_start) is not float or t_start:
            t_start = as_time(t_start, "t_start")
        return planner, problem.ends(start, x_target, via, t_start)

    @guarded
    def build(
        self,
        x_start: Any,
        x_target: Any = None,
        *,
        tf_guess: float | None = None,
        via: Any = None,
        t_start: float = 0.0,
    ) -> Graph:
        """Return a new graph of the problem, with the straight line as its values."""
        planner, ends = self._posed(x_start, x_target, via, t_start)
        return planner.build(ends, 1.0 if tf_guess is None else as_positive(tf_guess, "tf_guess"))

    def _example_graph(self) -> Graph:
        return self.build(np.clip(1.0, *self._problem().phases[0].x_bounds)[: self.plant.n_states])

    def solve(
        self,
        x_start: Any,
        x_target: Any = None,
        *,
        via: Any = None,
        t_start: float = 0.0,
        guess: Any = "search",
        tf_guess: float | None = None,
        effort: float = 1.0,
        seed: int = 0,
        check: bool = True,
        progress: bool | None = None,
    ) -> Plan:
        """Find the best plan. The same call always gives the same plan.

        Parameters
        ----------
        x_start, x_target : array_like or dict
            The two ends, by position or by name. A component that is None or not named is free.
        via : sequence, optional
            Points on the way, given like the ends. Each leg has N intervals and a dt of its own.
            For `Phases`, these are the points where one phase ends and the next begins.
        t_start : float
            The time of the start, for a plant, an edge or a signal that depends on time.
        guess : {"search", "line"}, Plan, Guess or array_like
            A multi-start that needs no guess; straight states with zero input; an earlier plan,
            of any N, as a warm start; or your own. An array stands for ``Guess(states=array)``.
        tf_guess : float, optional
            The duration of the straight line. The search tries it as one of its starts.
        effort : float
            Multiplies the work that the search and the fallbacks may do, up to 1000.
        seed : int
            Selects the search's random starts.
        check : bool
            Whether a failure raises. If not, the plan is returned with `converged` false.
        progress : bool, optional
            Whether a search shows a progress bar after two seconds. By default it does so on
            terminals and in notebooks.

        Raises
        ------
        SolveError
            If no plan was found. It carries the solution and says why.
        """
        if isinstance(guess, str):
            as_choice(guess, "guess", ("search", "line"))
        elif not isinstance(guess, Plan | Guess):
            guess = Guess(states=guess)
        elif isinstance(guess, Plan):
            guess = guess._on_a_grid()
        tf = None if tf_guess is None else as_positive(tf_guess, "tf_guess")
        options = Options(tf)
        if guess == "search" or effort != 1.0:
            options = Options(tf, _effort(effort), as_count(seed, "seed", 0), progress)
        plan, is_unreachable = self._plan((x_start, x_target, via, t_start), guess, options)
        if check and is_unreachable:
            raise _UnreachableError(plan.solution)
        if check:
            raise_if_failed(plan.solution)
        return plan

    @guarded
    def _plan(self, points: tuple[Any, ...], guess: Any, options: Options) -> tuple[Plan, bool]:
        """Return the plan, and whether a conserved quantity explains its failure."""
        planner, ends = self._posed(*points)
        if points[1] is None and planner.problem.is_done_at_once(ends):
            raise ModelError("the call lacks x_target, and the problem has no terminal edge")
        plan = planner.solve(ends, guess, options)
        has_failed = plan.solution.status not in ("converged", "time_limit")
        return plan, has_failed and planner.objects_to(ends)

    def refine(self, plan: Plan, tolerance: float, method: str = "doubling") -> Plan:
        """Solve more accurately, starting from a plan of this problem.

        Parameters
        ----------
        plan : Plan
            Gives the ends and the warm start. The problem keeps its own N.
        tolerance : float
            By how much, in your units, the true plant may differ from the plan in its states and
            its cost, miss the target and break a constraint. For "hp" it is a share of each
            quantity's size.
        method : {"doubling", "hp"}
            "doubling" doubles N until ``plan.check`` passes, and takes Radau if the error falls too
            slowly. "hp" solves in continuous time, with polynomial inputs on an adaptive mesh of
            up to 300 intervals. If that does not suffice, the plan's status is "inaccurate".

        Raises
        ------
        ModelError
            If 256 times as many intervals do not suffice, or would pass the limit on N.
        """
        if not isinstance(plan, Plan):
            raise ModelError(f"plan must be a Plan, not {plan!r}")
        problem = self._problem(len(plan.phases) - 1)
        refined = {"doubling": doubled, "hp": adapted}[
            as_choice(method, "method", ("doubling", "hp"))
        ]
        return refined(
            problem, self._solver, plan._on_a_grid(), as_positive(tolerance, "tolerance")
        )

    def _restore(self, plan: Plan) -> None:
        """Give a plan that has travelled without its problem this one."""
        problem = self._problem(len(plan._counts) - 1)
        implicit = is_implicit(result_of(plan), problem)
        plan._problem = (implicit_twin(problem) if implicit else None) or problem


def as_via(via: Any) -> list[Any] | None:
    """Return a list of points on the way, or None if there are none."""
    if via is None:
        return None
    if isinstance(via, str | dict) or not np.iterable(via):
        raise ModelError(f"via must be a list of points, such as [[2, None]], not {via!r}")
    points = list(itertools.islice(via, MAX_VIA + 1))
    if len(points) > MAX_VIA:
        raise ModelError(f"via is past the limit of {MAX_VIA:,} points")
    return points or None


def _effort(effort: Any) -> float:
    if as_positive(effort, "effort") > MAX_EFFORT:
        raise ModelError(f"effort = {effort} is past the limit of {MAX_EFFORT}")
    return float(effort)
