"""What an estimator knows: the plant with its unknown constants, and the sensors.

Its unknown z is the state, then the input's bias, and then the free params.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from ...hypergraph import Function, ModelError
from ...hypergraph.arguments import Array, as_bounds
from ...hypergraph.kernels.domain import Domain, domain_of, within
from ...plants import Plant
from ..problem.bounds import as_param_bounds
from ..problem.integrators import RK4

# The unit length of a quaternion counts as one more measurement, of this standard deviation.
_UNIT_LENGTH_NOISE = 1e-4


class AugmentedPlant:
    """A plant whose unknown constants are further states.

    Attributes
    ----------
    names, lower, upper
        Those of z.
    bias, params : slice
        Their parts of z.
    free : list of int
        The indices of the free params.
    rates : Function
        The plant's function, with the arguments (z, u, t, p).
    advance : Function
        z after one step, from (z, u, dt, t, p). The free entries of p are ignored.
    """

    def __init__(self, plant: Plant, input_bias: bool, free_params: Any, x_bounds: Any) -> None:
        n, m = plant.n_states, plant.n_inputs if input_bias else 0
        limits = as_param_bounds(free_params, plant) or (np.empty(0), np.empty(0))
        self.plant, self.free = plant, np.flatnonzero(~np.isnan(limits[0])).tolist()
        self.bias, self.params = slice(n, n + m), slice(n + m, None)
        self.names = (
            *plant.state_names,
            *(f"bias of {name}" for name in plant.input_names[:m]),
            *(f"params[{index}]" for index in self.free),
        )
        self.lower, self.upper = np.hstack(
            [x_bounds, as_bounds(None, "bias", m), np.array(limits)[:, self.free]]
        )
        self.rates = _rates(plant, m, tuple(self.free))
        self.advance = _advance(self.rates, n, plant.dt is not None, self._domain())

    def _domain(self) -> Domain:
        """Find the bounds beyond which the dynamics fail. The stages of a step overstep those."""
        u, p = np.zeros(self.plant.n_inputs), self.known_params
        try:
            return domain_of(lambda z: self.rates.map(z, u, 0.0, p), self.lower, self.upper)
        except ModelError:
            return ()  # The first update reports this, with the user's own values.

    @property
    def known_params(self) -> Array:
        """The argument p, which has one entry even for a plant with no params."""
        return np.zeros(1) if self.plant.params is None else self.plant.params

    def data(self, u: Array, dt: float, t: float) -> Array:
        """Return what a step needs besides z. For a discrete plant, `dt` is 1, or 0 for none."""
        return np.concatenate((u, (dt, t), self.known_params))

    def unknown(self, x: Array) -> Array:
        """Return z for a state, with no bias and the plant's own params."""
        bias = np.zeros(self.bias.stop - self.bias.start)
        z = np.concatenate([x, bias, self.known_params[self.free]])
        return np.clip(z, self.lower, self.upper)


def _rates(plant: Plant, biased: int, free: tuple[int, ...]) -> Function:
    f, n = Function(plant.function, outputs=plant.n_states), plant.n_states
    timed, has_params = plant.time_varying, plant.params is not None

    def rates(z: Any, u: Any, t: Any, p: Any) -> Any:
        params = [z[n + biased + free.index(i)] if i in free else p[i] for i in range(len(p))]
        arguments = (t, z[:n], u + z[n : n + biased] if biased else u, np.array(params))
        return f(*arguments[1 - timed : 3 + has_params])

    return Function(rates, outputs=n, freeze=True, name=f.name)


def _advance(rates: Function, n: int, discrete: bool, domain: Domain) -> Function:
    def integrate(z: Any, u: Any, dt: Any, t: Any, p: Any) -> Any:
        def with_clock(state: Any, u: Any) -> Any:
            point = within(domain, np.array([*state[:n], *z[n:]]))
            return np.array([*rates(point, u, state[n], p), 1.0])

        return np.array(
            [*(z[:n] + RK4.change(with_clock, np.array([*z[:n], t]), u, dt)[:n]), *z[n:]]
        )

    def step(z: Any, u: Any, steps: Any, t: Any, p: Any) -> Any:
        return np.array([*(z[:n] + steps * (rates(within(domain, z), u, t, p) - z[:n])), *z[n:]])

    return Function(step if discrete else integrate, freeze=True, name=f"a step of {rates.name}")


def probe_of(model: AugmentedPlant, outputs: Function) -> Function:
    """Return the function of (z, data) that a `Propagator` needs."""
    advance, m, discrete = model.advance, model.plant.n_inputs, model.plant.dt is not None

    def probe(z: Any, data: Any) -> Any:
        u, dt, t, p = data[:m], data[m], data[m + 1], data[m + 2 :]
        whole = halves = advance(z, u, dt, t, p)
        if not discrete:
            halves = advance(advance(z, u, dt / 2, t, p), u, dt / 2, t + dt / 2, p)
        return whole, whole - halves, outputs(whole), outputs(z)

    return Function(probe, freeze=True, name=advance.name)


class Sensors:
    """The measurement function, followed by the squared length of each quaternion.

    Attributes
    ----------
    size : int
        The length of the user's measurement.
    outputs : Function
        All outputs, from z.
    """

    def __init__(self, plant: Plant, measurement: Callable[[Array], Any], sample: Array) -> None:
        self.measurement = measurement
        h, n, quaternions = Function(measurement), plant.n_states, plant.quaternions

        def outputs(z: Any) -> Any:
            return np.array([*h(z[:n]), *[sum(z[i : i + 4] ** 2) for i in quaternions]])

        self.outputs = Function(outputs, freeze=True, name=h.name)
        self._quaternions = len(quaternions)
        with np.errstate(all="ignore"):
            self.size = len(h(sample))
            self._angles, self._signs = _ambiguous_outputs(h, plant, sample)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "measurement": cloudpickle.dumps(self.measurement)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, measurement=cloudpickle.loads(state["measurement"]))

    def deviations(self, noise: Array) -> Array:
        """Return the standard deviation of each output."""
        return np.append(noise, self._quaternions * [_UNIT_LENGTH_NOISE])

    def complete(self, y: Array, expected: Array) -> Array:
        """Return all outputs, with measured angles and quaternions written as expected."""
        y = np.append(y, np.ones(self._quaternions)) if self._quaternions else y
        for index in self._angles:
            y[index] += math.tau * np.rint((expected[index] - y[index]) / math.tau)
        for indices in self._signs:
            if np.nansum(y[indices] * expected[indices]) < 0:
                y[indices] *= -1
        return y


def _ambiguous_outputs(h: Function, plant: Plant, sample: Array) -> tuple[list[int], list[Any]]:
    """Find the outputs that turn with an angle, and those that change sign with a quaternion."""
    if not plant.angles and not plant.quaternions:
        return [], []
    x = sample + 0.01 * np.random.default_rng(0).uniform(0.5, 1, sample.size)
    points = np.repeat(x[:, None], 1 + len(plant.angles) + len(plant.quaternions), axis=1)
    for column, index in enumerate(plant.angles, 1):
        points[index, column] += math.tau
    for column, start in enumerate(plant.quaternions, 1 + len(plant.angles)):
        points[start : start + 4, column] *= -1
    try:
        y, *moved = (h(point) for point in points.T)
    except ModelError:
        return [], []
    turned, flipped = moved[: len(plant.angles)], moved[len(plant.angles) :]
    angles = {int(i) for z in turned for i in np.flatnonzero(np.isclose(abs(z - y), math.tau))}
    return sorted(angles), [np.flatnonzero((z == -y) & (y != 0)) for z in flipped]
