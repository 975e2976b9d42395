"""What a simulated controller is told: a measurement, and a target."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, as_count, as_vector, by_label
from ...hypergraph.errors import ModelError
from ...plants import Plant
from ...plants.dynamics import flatten, function_name
from ...plants.plant import as_partial


class Sensor:
    """A function of the state, or the state itself, with seeded Gaussian noise."""

    def __init__(
        self, function: Callable[[Array], Any] | None, noise: Any, seed: int, x_start: Array
    ) -> None:
        if function is not None and not callable(function):
            raise ModelError(f"measurement must be a function of the state, not {function!r}")
        self._function, self._noise = function, noise
        self._random = np.random.default_rng(as_count(seed, "seed", 0))
        # A function tells its length when it is first called. It may count its calls.
        self._deviation = self._deviations(x_start.size) if function is None else None

    def __call__(self, x: Array) -> Array:
        """Return a new array."""
        y = x.copy() if self._function is None else self._measure(self._function, x)
        if self._deviation is None:
            self._deviation = self._deviations(y.size)
        elif y.size != self._deviation.size:
            raise ModelError(
                f"measurement returned {self._deviation.size} values at first, and then {y.size}; "
                "return NaN for one that is missing"
            )
        if np.count_nonzero(self._deviation):
            y += self._deviation * self._random.standard_normal(y.size)
        return y

    def _deviations(self, size: int) -> Array:
        deviation = as_vector(self._noise, "noise", size, broadcast=True)
        if (deviation < 0).any():
            raise ModelError(f"noise must be at least 0, not {self._noise!r}")
        return deviation

    @staticmethod
    def _measure(function: Callable[[Array], Any], x: Array) -> Array:
        try:
            result = function(x.copy())
        except Exception as error:
            what = f"raised {type(error).__name__}: {error}"
            raise ModelError(
                f"the measurement {function_name(function)}({x.tolist()}) {what}"
            ) from error
        y = flatten(result)
        if y is None:
            raise ModelError(f"measurement must return real numbers, not {result!r}")
        return y


class Reference:
    """The target at each time. With `preview`, it is sampled over the controller's horizon."""

    def __init__(self, x_target: Any, plant: Plant, controller: Any, preview: Any) -> None:
        if not isinstance(preview, bool | np.bool_):
            raise ModelError(f"preview must be True or False, not {preview!r}")
        if preview and getattr(controller, "preview", None) is None:
            raise ModelError(
                "preview needs a controller with a fixed horizon, such as TrackingMPC or MPC, "
                f"not a {type(controller).__name__}"
            )
        self._target, self._plant = x_target, plant
        self._previewer = controller if preview and callable(x_target) else None

    def at(self, t: float) -> tuple[Any, Array]:
        """Return what the controller gets, and the present target with NaN where it is free."""
        if self._previewer is not None:
            times = (t + np.asarray(self._previewer.preview)).tolist()
            table = np.transpose([self._vector(self._target(node)) for node in times])
            return table, table[:, 0]
        target = self._target(t) if callable(self._target) else self._target
        return target, self._vector(first_node(target, self._plant.n_states))

    def _vector(self, target: Any) -> Array:
        plant = self._plant
        if target is None:
            return np.full(plant.n_states, np.nan)
        return as_partial(
            by_label(target, "x_target", plant.state_names), "x_target", plant.n_states
        )


def first_node(target: Any, size: int) -> Any:
    """Return the first column of a reference over the horizon, and any other target as it is."""
    try:
        shape = np.shape(target)
    except ValueError:
        return target
    return np.asarray(target)[:, 0] if len(shape) == 2 and shape[0] == size and shape[1] else target
