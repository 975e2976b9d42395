"""What a controller remembers from one step to the next."""

from __future__ import annotations

import numpy as np

from ...hypergraph.arguments import Array
from ...plants import Plant
from ..planning.line import straight_line
from ..problem.parameters import Parameter
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.problem import Problem
from ..problem.trajectory import Path
from .draws import Draws
from .replanner import Replanner
from .task import ActivePlan, Task

# In shares of each state's scale: what counts as being on a bound, as following the plan, and as
# the same target moved a little.
_ON_BOUND, ON_PLAN, NEARBY = 1e-6, 0.02, 0.1
# How long to hold an input when neither a plan nor `dt_bounds` suggests a time.
_DEFAULT_DT = 0.01


def is_near(plant: Plant, x: Array, y: Array, tolerance: Array) -> bool:
    """Compare two states, in which NaN marks a free component."""
    if not np.array_equal(np.isnan(x), np.isnan(y)):
        return False
    return not (np.abs(plant.difference(x, y)) > tolerance).any()


def outside_bounds(phase: Phase, x: Array, scales: Array) -> list[str]:
    """Return the names of the states that are outside their bounds by more than rounding."""
    rows = zip(
        phase.plant.state_names, *(a.tolist() for a in (x, *phase.x_bounds, scales)), strict=True
    )
    return [
        name
        for name, value, lower, upper, scale in rows
        if not lower - _ON_BOUND * scale <= value <= upper + _ON_BOUND * scale
    ]


def has_same_settings(plan: Plan, problem: Problem) -> bool:
    """Tell whether a plan was made for this problem, with today's params and parameters."""
    if plan._problem is not problem:
        return False
    for k, layout in enumerate(plan._layouts, plan._first):
        phase = problem.phases[k]
        now: dict[str, Array] = {}
        for key, term in problem.terms[k].items():
            read = enumerate(term.arguments)
            now |= {f"{key} {i}": item._value for i, item in read if isinstance(item, Parameter)}
        if phase.plant.params is not None and phase.param_bounds is None:
            now["params"] = phase.plant.params
        for key, value in now.items():
            if (layout.data[key].rows((plan.solution.values,), 1) != value).any():
                return False
    return True


class Memory:
    """The plans and the sizes that earlier steps have left.

    Attributes
    ----------
    active : ActivePlan or None
        The last plan that was accepted.
    unfinished : ActivePlan or None
        Where a solve stood when the deadline came. The next step resumes it.
    compromise : Plan or None
        A softened plan that gets too little done to be followed while anything else may work.
    is_compromised : bool
        Whether the active plan is such a one.
    phase : int
        The first phase that is still ahead.
    scales : ndarray
        The largest scale that each state has had in a fresh plan.
    usual_dt : float
        The longest first interval of a fresh plan.
    """

    def __init__(self, states: int) -> None:
        self.active: ActivePlan | None = None
        self.phase, self.scales, self.usual_dt = 0, np.zeros(states), 0.0
        self.forget_attempts()

    def forget_attempts(self) -> None:
        """Drop all that belongs to a failure that is over, or to an earlier problem."""
        self.unfinished: ActivePlan | None = None
        self.compromise: Plan | None = None
        self.escape: ActivePlan | None = None
        self.is_compromised = False
        self.draws = Draws()
        # After each failed search, twice as many steps pass before the next.
        self.search_pause = self.search_wait = 0
        self._rough_dts: list[float] = []

    def hold_time(self, dt_bounds: tuple[float, float]) -> float:
        """Return how long to apply an input that comes with no time of its own."""
        return min(max(self.usual_dt or _DEFAULT_DT, dt_bounds[0]), dt_bounds[1])

    def likely_dts(self, planner: Replanner, task: Task) -> list[float]:
        """Return a plan's usual dt for each phase or, if there never was a plan, the plant's."""
        phases = planner.problem.ahead(task.ends)
        if not self.usual_dt and len(self._rough_dts) != len(phases):
            self._rough_dts = planner.rough_dts(task)
        dts = len(phases) * [self.usual_dt] if self.usual_dt else self._rough_dts
        return [
            min(max(dt, p.dt_bounds[0]), p.dt_bounds[1]) for dt, p in zip(dts, phases, strict=True)
        ]

    def line(self, planner: Replanner, task: Task, N: int) -> Path:
        """Return the straight line at the likely pace."""
        counts = planner.counts(task, N)
        durations = [n * dt for n, dt in zip(counts, self.likely_dts(planner, task), strict=True)]
        return straight_line(planner.problem, task.aim, counts, durations)

    def cold_guess(self, planner: Replanner, task: Task) -> Path:
        """Return the rest of the active plan without its multipliers, or else the line."""
        active = self.active
        if active is None or not active.plan.tf > 1e-6 * self.likely_dts(planner, task)[0]:
            return self.line(planner, task, task.N)
        return tuple(leg._replace(series=None) for leg in planner.rest(active, task))

    def leads_to_target(self, task: Task) -> bool:
        """Tell whether the active plan has intervals left, and was made for about this target."""
        active = self.active
        if active is None or active.due >= active.plan.N:
            return False
        plan = active.plan
        return is_near(plan.plant, plan._ends.target, task.aim.target, NEARBY * self.scales)

    def is_on_plan(self, planner: Replanner, task: Task, share: float = ON_PLAN) -> bool:
        """Tell whether the active plan still leads from this state to this target."""
        active, tolerance = self.active, share * self.scales
        if active is None or active.status == "softened" or active.due >= active.plan.N:
            return False
        plan = active.plan
        return (
            is_near(plan.plant, active.expected, task.aim.start, tolerance)
            and is_near(plan.plant, plan._ends.target, task.aim.target, tolerance)
            and has_same_settings(plan, planner.problem)
        )
