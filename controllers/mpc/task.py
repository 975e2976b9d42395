"""What one step has to solve, and a plan as it is being followed."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ..problem.plan import Plan
from ..problem.problem import Ends

# With fewer seconds left, a further solve would spend them all on its guess and scales.
WORTH_STARTING = 2e-4


class Task(NamedTuple):
    """`ends` are constraints, and `aim` are the same with any target that only the cost knows.

    `N` is that of the first phase ahead, and `deadline` a reading of `time.perf_counter`.
    """

    ends: Ends
    aim: Ends
    N: int
    deadline: float = math.inf

    @property
    def time_left(self) -> float:
        """Seconds to the deadline."""
        return self.deadline - time.perf_counter()

    def between(self, ends: Ends) -> Task:
        """Return this task for other ends, which are both constraints and aim."""
        return Task(ends, ends, self.N, self.deadline)


class ActivePlan:
    """A plan with its status, and the time `age` that has passed since its start."""

    __slots__ = ("age", "plan", "status")

    def __init__(self, plan: Plan, status: str) -> None:
        self.plan, self.status, self.age = plan, status, 0.0

    def _position(self) -> float:
        time = self.plan.time
        return float(np.interp(time[0] + self.age, time, np.arange(self.plan.N + 1.0)))

    @property
    def due(self) -> int:
        """The interval that is running; N once the plan has ended."""
        return int(self._position() + 1e-6)

    @property
    def time_left(self) -> float:
        """How long the plan goes on."""
        return self.plan.tf - self.age

    @property
    def expected(self) -> Array:
        """The state that the plan predicts for now."""
        position, states = self._position(), self.plan.states
        k = min(int(position), self.plan.N - 1)
        return states[:, k] + (position - k) * (states[:, k + 1] - states[:, k])

    def within(self, phase: int) -> tuple[float, float, int]:
        """Return for how long a phase of the problem has been running, its duration and its N."""
        plan = self.plan
        if len(plan._counts) == 1:
            return self.age, plan.tf, plan.N
        k, durations = phase - plan._first, plan._durations()
        return self.age - sum(durations[:k]), durations[k], plan._counts[k]

    def input(self, held: float | None) -> Array:
        """Return the input that is due, or with `held` the one for a smooth ramp between stages.

        Under rate limits, a loop with a quicker clock could only lag behind the plan's steps.
        """
        plan = self.plan
        if held is None:
            return plan.inputs[:, self.due]
        middles = (plan.time[1:] + plan.time[:-1]) / 2 - plan.time[0]
        return np.array([np.interp(self.age + held / 2, middles, row) for row in plan.inputs])

    def is_turned(self, x: Array) -> bool:
        """Tell whether a state is whole turns from the plan's, or its quaternion flipped."""
        plant = self.plan.plant
        return (
            bool(plant.angles or plant.quaternions) and (plant.nearest(x, self.expected) != x).any()
        )

    def same_way_round(self, task: Task, x_bounds: tuple[Array, Array]) -> Task:
        """Keep the turn on which the plan meets its target, wherever the measured angle wraps."""
        ends, plant, expected = task.ends, self.plan.plant, self.expected
        turns = plant.nearest(expected, ends.start) - expected
        points = [ends.start]
        for point, planned in zip(
            ends.points[1:], self.plan._ends.points[1 - len(ends.points) :], strict=True
        ):
            turned, kept = plant.nearest(point, planned + turns), point.copy()
            for i in plant.angles:
                if x_bounds[0][i] <= turned[i] <= x_bounds[1][i]:
                    kept[i] = turned[i]
            points.append(kept)
        return task.between(ends._replace(points=tuple(points)))
