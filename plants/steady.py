"""Steady states for a controller's targets, found quickly enough for every step."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..hypergraph.arguments import Array, as_bounds
from .compiled import CompiledPlant
from .completion import Completion
from .plant import Plant, as_partial

_REMEMBERED_PATTERNS = 8


class SteadyTargets:
    """Completes targets to steady states on the compiled dynamics, each from the last answer.

    Parameters
    ----------
    plant : Plant
        The model. Its function is frozen now, and compiled in the first call.
    u_bounds, x_bounds : (lower, upper), optional
        The bounds of the input and of the free states. Both can be assigned later.
    """

    def __init__(self, plant: Plant, u_bounds: Any = None, x_bounds: Any = None) -> None:
        self._plant, self._compiled = plant, CompiledPlant(plant)
        self._u_bounds = as_bounds(u_bounds, "u_bounds", plant.n_inputs)
        self._x_bounds = as_bounds(x_bounds, "x_bounds", plant.n_states)
        self.reset()

    def reset(self) -> None:
        """Forget all earlier answers."""
        self._completions: dict[bytes, Completion] = {}
        self._versions: dict[bytes, int] = {}
        self._key: tuple[Any, ...] = ()
        self._answer: tuple[Array, bool, np.ndarray] = np.empty(0), False, np.empty(0)

    @property
    def u_bounds(self) -> tuple[Array, Array]:
        """The bounds of the input."""
        return self._u_bounds

    @u_bounds.setter
    def u_bounds(self, bounds: Any) -> None:
        bounds = as_bounds(bounds, "u_bounds", self._plant.n_inputs)
        if not np.array_equal(bounds, self._u_bounds):
            self._u_bounds = bounds
            self.reset()

    @property
    def x_bounds(self) -> tuple[Array, Array]:
        """The bounds of the free states."""
        return self._x_bounds

    @x_bounds.setter
    def x_bounds(self, bounds: Any) -> None:
        bounds = as_bounds(bounds, "x_bounds", self._plant.n_states)
        if not np.array_equal(bounds, self._x_bounds):
            self._x_bounds = bounds
            self.reset()

    @property
    def idle(self) -> np.ndarray:
        """The free states of the last target on which nothing depends."""
        return self._answer[2]

    def __call__(self, target: Any, x: Any, t: float = 0.0) -> tuple[Array, Array, bool]:
        """Return the whole state, its input, and whether that input holds it.

        `target` has None or NaN where it is free. The search for those components begins at the
        state `x`, and those on which nothing depends are taken from it. If the target is no
        steady state, the result is the point that moves least.
        """
        plant, n = self._plant, self._plant.n_states
        target, x = as_partial(target, "x_target", n), np.asarray(x, dtype=np.float64)
        key = target.tobytes(), plant.version, t if plant.time_varying else None
        if key != self._key:
            self._answer = self._solve(target, x, t)
            self._key = key
        point, holds, idle = self._answer
        return np.where(idle, x, point[:n]), point[n:].copy(), holds

    def __getstate__(self) -> dict[str, Any]:
        # The copy's first call is what compiles its function, so it must not find an answer.
        return {**vars(self), "_key": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_versions": {}} | state)

    def _solve(self, target: Array, x: Array, t: float) -> tuple[Array, bool, np.ndarray]:
        plant, n, free = self._plant, target.size, np.isnan(target)

        def motions(points: Array) -> Array:
            values = self._compiled(points[:n], points[n:], t)
            return values if plant.dt is None else values - points[:n]

        completion = self._completions.get(free.tobytes())
        if completion is None:
            if len(self._completions) >= _REMEMBERED_PATTERNS:
                self.reset()
            lower, upper = np.hstack([self._x_bounds, self._u_bounds])
            completion = Completion(free, lower, upper, plant.quaternions)
            self._completions[free.tobytes()] = completion
        elif self._versions.get(free.tobytes()) != plant.version:
            completion.review(motions)
        self._versions[free.tobytes()] = plant.version
        rest = completion(motions, plant.normalize(target) if plant.quaternions else target, x)
        point = rest.point.copy()
        point[n:] = np.minimum(np.maximum(point[n:], self._u_bounds[0]), self._u_bounds[1])
        return point, rest.holds, completion.idle
