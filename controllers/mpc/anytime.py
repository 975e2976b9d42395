"""Look for a faster plan in the time that steps have to spare."""

from __future__ import annotations

from ..planning.accuracy import FAR_OFF, integration_error
from ..problem.plan import Plan
from .draws import Draws
from .replanner import ITERATIONS, Replanner
from .task import WORTH_STARTING, ActivePlan, Task

_STARTS = 36
# A plan must cost less than this share of the active one, so that the loop does not dither.
_CLEARLY = 0.95
# The solver first finds a feasible path, and hurries only then.
_FLOOR = 0.85


class AnytimeSearch:
    """A limited number of starts. A solve that a deadline cuts short goes on at the next step."""

    def __init__(self) -> None:
        self._draws, self._left, self._spent = Draws(), _STARTS, 0
        self._unfinished: Plan | None = None

    @property
    def is_exhausted(self) -> bool:
        """Whether all starts have been tried."""
        return self._left <= 0

    def faster_plan(self, planner: Replanner, task: Task, active: ActivePlan) -> Plan | None:
        """Try starts until one is clearly faster than the active plan, or time is up."""
        to_beat = _CLEARLY * active.time_left
        while self._left > 0 and to_beat > 0 and task.time_left > 2 * WORTH_STARTING:
            rough, self._unfinished = self._unfinished, None
            if rough is not None and len(rough._counts) == len(task.ends.points) - 1:
                guess = planner.fitted(rough._path(), task, rough._counts[0])
            elif (drawn := self._draws.next_guess(planner, task, to_beat)) is not None:
                guess, self._spent = drawn, 0
            else:
                break
            plan = planner.solved(guess, task, _FLOOR)
            self._spent += plan.solution.iterations + 1
            if plan.solution.status == "time_limit" and self._spent < ITERATIONS and plan.tf > 0:
                self._unfinished = plan
                break
            self._left -= 1
            is_cheaper = plan.converged and plan.tf < to_beat and plan.cost < active.plan.cost
            if is_cheaper and _is_as_accurate(plan, active.plan):
                return plan
        return None


def _is_as_accurate(plan: Plan, other: Plan) -> bool:
    return integration_error(plan) <= max(FAR_OFF, integration_error(other))
