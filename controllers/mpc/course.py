"""A plan as it is being followed."""

from __future__ import annotations

import math

import numpy as np

from ...hypergraph.arguments import Array
from ..problem.plan import Plan
from ..problem.trajectory import Trajectory
from .replanning import Replanner, Task


class Course:
    """A plan with its status, `dt` and `tf`, and the time `age` that has passed since its start."""

    __slots__ = ("age", "dt", "plan", "status", "tf")

    def __init__(self, plan: Plan, status: str) -> None:
        self.plan, self.status, self.age = plan, status, 0.0
        self.dt, self.tf = plan.dt, plan.tf

    def _position(self) -> float:
        return float(np.interp(self.age, self.plan.time, np.arange(self.plan.N + 1.0)))

    @property
    def due(self) -> int:
        """The interval that is running; N once the plan has ended."""
        return int(self._position() + 1e-6)

    @property
    def expected(self) -> Array:
        """The state that the plan predicts for now."""
        position, states = self._position(), self.plan.states
        k = min(int(position), self.plan.N - 1)
        return states[:, k] + (position - k) * (states[:, k + 1] - states[:, k])

    def input(self, held: float | None) -> Array:
        """Return the input that is due, or with `held` the one for a smooth ramp between stages.

        Under rate limits, a loop with a quicker clock could only lag behind the plan's steps.
        """
        plan = self.plan
        if held is None:
            return plan.inputs[:, self.due]
        middles = (plan.time[1:] + plan.time[:-1]) / 2
        return np.array([np.interp(self.age + held / 2, middles, row) for row in plan.inputs])

    def rest(self, tools: Replanner, task: Task, N: int | None = None) -> Trajectory:
        """Return what is left of the plan as a warm start, by default on the task's N."""
        return tools.fitted(self.plan._trajectory(), task, N or task.N, self.age)

    def resolved(self, tools: Replanner, task: Task) -> Plan:
        """Solve the task from the rest of the plan."""
        plan = self.plan
        passed, dt = plan.N - task.N, self.dt
        on_its_grid = 0 <= passed <= 1 and abs(self.age - passed * dt) <= 0.5 * dt
        if on_its_grid and plan._layout is tools.horizon.layout and not self._turns(task):
            return tools.shifted(plan, task)
        return tools.solved(self.rest(tools, task), task)

    def _turns(self, task: Task) -> bool:
        """Tell whether the task's angles are whole turns away from the plan's."""
        angles = self.plan.plant.angles
        return bool(angles) and any(abs(task.start - self.expected)[list(angles)] > math.pi)

    def same_way_round(self, task: Task, x_bounds: tuple[Array, Array]) -> Task:
        """Keep the turn on which the plan meets its target, wherever the measured angle wraps."""
        target, offset = task.target.copy(), task.start - self.expected
        for i in self.plan.plant.angles:
            wanted = self.plan._target[i] + math.tau * np.rint(offset[i] / math.tau)
            turned = target[i] + math.tau * np.rint((wanted - target[i]) / math.tau)
            if x_bounds[0][i] <= turned <= x_bounds[1][i]:
                target[i] = turned
        return task._replace(target=target)
