"""Rest near the target, so that noise causes no chatter."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import as_vector
from ..planning.accuracy import linearized
from ..problem.bounds import by_position
from ..problem.phase import Phase
from .memory import is_near
from .supervisor import meets_terminal_edges
from .task import ActivePlan, Task

# In shares of the tolerance: the box that plans aim at, and how near a move must come before it
# may end, in a state that can rest anywhere and in one that drives others.
_BOX, _IN_BOX, _STOPPED = 0.4, 0.6, 0.1


class Resting:
    """A tolerance for each state.

    A move that ended at the very edge would begin again at the least noise, and one that ended
    with some speed would drift out. So a move that is under way goes further in.
    """

    def __init__(self, tolerance: Any, names: tuple[str, ...]) -> None:
        given = (
            by_position(tolerance, "tolerance", names, None)
            if isinstance(tolerance, dict)
            else tolerance
        )
        self.tolerance = as_vector(
            given, "tolerance", len(names), missing=np.inf, broadcast=True, finite=False
        )
        if not (self.tolerance > 0).all():
            raise ModelError(f"tolerance must be positive, not {tolerance!r}")
        self._key = b""
        self._is_idle: Any = np.zeros(len(names), dtype=bool)

    def _idle(self, phase: Phase, task: Task) -> Any:
        """Mark the states in which an offset from the target moves nothing."""
        target = task.aim.target
        if target.tobytes() != self._key:
            x = np.where(np.isnan(target), task.aim.start, target)
            self._key = target.tobytes()
            self._is_idle = ~linearized(phase, x, phase.resting_input, task.aim.t_start).any(axis=0)
        return self._is_idle

    def widened(self, phase: Phase, task: Task) -> Task:
        """Let a task end anywhere in a box, since the last millimetre can cost a manoeuvre."""
        ends, bounded = task.ends, np.isfinite(self.tolerance)
        box = np.where(
            self._idle(phase, task) & bounded & ~np.isnan(ends.target), _BOX * self.tolerance, 0.0
        )
        *earlier, last = ends.slack or len(ends.points) * (None,)
        return task.between(
            ends._replace(slack=(*earlier, box if last is None else np.maximum(last, box)))
        )

    def is_due(self, phase: Phase, task: Task, active: ActivePlan | None) -> bool:
        """Tell whether to rest at this step."""
        x, plant = task.aim.start, phase.plant
        shares = np.abs(plant.difference(x, task.aim.target)) / self.tolerance
        if len(task.ends.points) > 2 or (shares > 1).any():
            return False
        if active is not None and active.due < active.plan.N:
            is_followed = is_near(plant, active.expected, x, self.tolerance)
            if (
                is_followed
                and (shares > np.where(self._idle(phase, task), _IN_BOX, _STOPPED)).any()
            ):
                return False
        return meets_terminal_edges(phase, task.ends)
