"""The step in which nothing has changed but the state, and the warm start works.

Nearly all steps are such. On a small plant, the decisions of a full step would take longer than
its solve, so they are made once, after a full step, for all the usual steps that follow.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ..problem.phase import Phase
from ..problem.problem import Ends, Problem
from .replanner import Replanner
from .supervisor import Supervisor
from .task import ActivePlan, Task

_NUMBERS = (float, int)


def _fingerprint(x_target: Any) -> Any:
    """Return what is equal for equal vectors, and for other kinds of target equals nothing."""
    if type(x_target) is np.ndarray:
        return (x_target.dtype, x_target.tobytes()) if x_target.ndim == 1 else object()
    if type(x_target) in (tuple, list):
        for value in x_target:
            if value is not None and not isinstance(value, _NUMBERS):
                return object()
        return tuple(x_target)
    return None if x_target is None else object()


def _params_of(phase: Phase) -> bytes | None:
    params = phase.plant.params
    return None if params is None else params.tobytes()


def _is_plain(phase: Phase) -> bool:
    plant = phase.plant
    return not (plant.angles or plant.quaternions or phase.limits_rates or phase.state_constraints)


class UsualStep:
    """What the last full step has settled: the problem, the target and the plant's params."""

    @staticmethod
    def may_follow(source: Problem, planner: Replanner, supervisor: Supervisor) -> bool:
        """Tell whether a full step has left nothing that the next one must look into."""
        active, phase = supervisor.memory.active, source.phases[0]
        if active is None or active.age or active.status not in ("optimal", "unfinished"):
            return False
        is_simple = len(source.phases) == 1 and _is_plain(phase) and isinstance(phase.grid, str)
        return is_simple and planner.holds(active.plan) and not source.depends_on_time

    def __init__(
        self, source: Problem, planner: Replanner, supervisor: Supervisor, task: Task, x_target: Any
    ) -> None:
        self._source, self._planner, self._task = source, planner, task
        self._memory, self._timing = supervisor.memory, supervisor.timing
        self._phase, self._target = source.phases[0], _fingerprint(x_target)
        self._params = _params_of(self._phase)

    def take(
        self, source: Problem, x: Array, x_target: Any, held: float, t: float
    ) -> ActivePlan | None:
        """Return the new active plan, or None if this is no usual step after all."""
        memory, task, phase = self._memory, self._task, self._phase
        assert memory.active is not None
        last = memory.active.plan
        if source is not self._source or source.depends_on_time:
            return None
        if _fingerprint(x_target) != self._target:
            return None
        if self._params is not None and _params_of(phase) != self._params:
            return None
        if phase.bounds_states and not phase.admits(x):
            return None
        N, shift = self._timing.usual_move(last, held)
        if not N:
            return None
        ends = Ends((x, task.ends.points[1]), t, task.ends.slack)
        aim = ends if task.aim is task.ends else Ends((x, task.aim.points[1]), t)
        plan = self._planner.stepped(last, Task(ends, aim, N), shift)
        if plan is None or not self._timing.takes_as_usual(last, plan):
            return None
        status = "optimal" if plan.solution.status == "converged" else "unfinished"
        memory.active = ActivePlan(plan, status)
        return memory.active
