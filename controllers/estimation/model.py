"""What an estimator knows: the plant with its unknown constants, and the sensors.

Its unknown z is the state, then the input's bias, and then the free params.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np

from ...hypergraph import Function, ModelError
from ...hypergraph.arguments import Array, as_bounds, as_count, as_positive
from ...hypergraph.kernels.domain import Domain, domain_of, within
from ...hypergraph.kernels.split import weighted_sum
from ...plants import Plant
from ...plants.plant import function_of
from ..problem.bounds import as_param_bounds
from ..problem.integrators import RK4
from ..problem.terms import takes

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
    f, n = function_of(plant), plant.n_states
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


def probe_of(model: AugmentedPlant, outputs: Function, held: int) -> Function:
    """Return the function of (z, data) that a `Propagator` needs.

    `data` ends in the `held` inputs that the last measurement has read.
    """
    advance, m, discrete = model.advance, model.plant.n_inputs, model.plant.dt is not None

    def probe(z: Any, data: Any) -> Any:
        u, dt, t, p = data[:m], data[m], data[m + 1], data[m + 2 : len(data) - held]
        whole = halves = advance(z, u, dt, t, p)
        if not discrete:
            halves = advance(advance(z, u, dt / 2, t, p), u, dt / 2, t + dt / 2, p)
        after, before = np.array([*whole, *u[:held]]), np.array([*z, *data[len(data) - held :]])
        return whole, whole - halves, outputs(after), outputs(before)

    return Function(probe, freeze=True, name=advance.name)


class Sensors:
    """The measurement function, followed by the squared length of each quaternion.

    Attributes
    ----------
    size : int
        The length of the user's measurement.
    outputs : Function
        All outputs, from z followed by the `held` inputs that the measurement reads: all or none.
    periods : dict
        The period of each output that wraps.
    """

    held = 0

    def __init__(self, plant: Plant, measurement: Any, sample: Array, periods: Any) -> None:
        self.measurement = measurement
        g, n, quaternions = Function(measurement), plant.n_states, plant.quaternions
        count = 1 if takes(measurement, 1) else 2
        held = self.held = plant.n_inputs * (count - 1)

        def h(x: Array) -> Array:
            return g(*(x, np.zeros(held))[:count])

        def outputs(z: Any) -> Any:
            measured = g(*(z[:n], z[len(z) - held :])[:count])
            return np.array([*measured, *[sum(z[i : i + 4] ** 2) for i in quaternions]])

        self.outputs = Function(outputs, freeze=True, name=g.name)
        self._quaternions = len(quaternions)
        with np.errstate(all="ignore"):
            self.size = len(h(sample))
            turning, self._signs = _ambiguous_outputs(h, plant, sample)
            routine = g.routine((sample, np.zeros(held))[:count])
        self.periods = turning | _wrapping_outputs(routine) | _as_periods(periods, self.size)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "measurement": cloudpickle.dumps(self.measurement)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.periods = dict.fromkeys(state.get("_angles", ()), math.tau)  # from version 2
        vars(self).update(state, measurement=cloudpickle.loads(state["measurement"]))

    def deviations(self, noise: Array) -> Array:
        """Return the standard deviation of each output."""
        return np.append(noise, self._quaternions * [_UNIT_LENGTH_NOISE])

    def complete(self, y: Array, expected: Array) -> Array:
        """Return all outputs, with measured angles and quaternions written as expected."""
        y = np.append(y, np.ones(self._quaternions)) if self._quaternions else y
        for index, period in self.periods.items():
            y[index] += period * np.rint((expected[index] - y[index]) / period)
        for indices in self._signs:
            if np.nansum(y[indices] * expected[indices]) < 0:
                y[indices] *= -1
        return y


def _as_periods(periods: Any, size: int) -> dict[int, float]:
    if periods is not None and not isinstance(periods, Mapping):
        raise ModelError(f"periods must be a dict of outputs and their periods, not {periods!r}")
    return {
        as_count(index, "a key of periods", 0, size - 1): as_positive(period, f"periods[{index}]")
        for index, period in (periods or {}).items()
    }


def _wrapping_outputs(routine: Any) -> dict[int, float]:
    """Find the outputs that add a multiple of one arctan2, or take one remainder by a constant."""
    found, nodes = {}, routine.tape.nodes if routine.tape else []
    for index, output in enumerate(routine.results):
        periods = [
            abs(weight) * (math.tau if nodes[position][0] == "arctan2" else 1.0)
            for position, weight in weighted_sum(nodes, output)
            if nodes[position][0] == "arctan2" or _is_remainder(nodes, position, weight, output)
        ]
        if periods and np.ptp(periods) <= 1e-12 * periods[0]:
            found[index] = periods[0]
    return found


def _is_remainder(nodes: list[Any], position: int, weight: float, output: int) -> bool:
    """Tell whether whole multiples are taken from a number that the output holds too."""
    if nodes[position][0] != "floor_divide" or nodes[nodes[position][2]][0] != "constant":
        return False
    weights, divisor = dict(weighted_sum(nodes, output)), nodes[nodes[position][2]][1]
    parts = [
        (k, w) for k, w in weighted_sum(nodes, nodes[position][1]) if nodes[k][0] != "constant"
    ]
    return all(math.isclose(weights.get(k, 0.0) * divisor, -weight * w) for k, w in parts)


def _ambiguous_outputs(h: Any, plant: Plant, sample: Array) -> tuple[dict[int, float], list[Any]]:
    """Find the outputs that turn with an angle, and those that change sign with a quaternion."""
    if not plant.angles and not plant.quaternions:
        return {}, []
    x = sample + 0.01 * np.random.default_rng(0).uniform(0.5, 1, sample.size)
    points = np.repeat(x[:, None], 1 + len(plant.angles) + len(plant.quaternions), axis=1)
    for column, index in enumerate(plant.angles, 1):
        points[index, column] += math.tau
    for column, start in enumerate(plant.quaternions, 1 + len(plant.angles)):
        points[start : start + 4, column] *= -1
    try:
        y, *moved = (h(point) for point in points.T)
        # An output that turns with an angle, in whatever unit, has moved by half after half a turn.
        halves = [h((x + point) / 2) for point in points.T[1 : 1 + len(plant.angles)]]
    except ModelError:
        return {}, []
    turned, flipped = moved[: len(plant.angles)], moved[len(plant.angles) :]
    periods = {
        int(i): float(abs(z - y)[i])
        for z, half in zip(turned, halves, strict=True)
        for i in np.flatnonzero(np.isclose(z - y, 2 * (half - y)) & ~np.isclose(z, y))
    }
    return periods, [np.flatnonzero((z == -y) & (y != 0)) for z in flipped]
