"""Moving-horizon estimation."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_count, as_positive, as_vector, by_label
from ...plants import Plant, as_plant
from ...plants.plant import as_partial, as_time
from ...solvers import Solver
from ...solvers.dispatch import as_solver
from ..limits import clip
from ..problem.bounds import as_named_bounds
from .covariance import Belief, Propagator
from .model import AugmentedPlant, Sensors, probe_of
from .tuning import Tuning, linearized
from .window import FITTED, Prior, Window

_MOST_UNKNOWNS, _MOST_INTERVALS, _MOST_STEPS = 200, 1000, 10_000
# A step is halved while RK4 errs by more than this share of a standard deviation.
_STEP_ERROR = 0.1
# Free params may drift by this share of their prior deviation within the time constant.
_PARAM_DRIFT = 1e-4


class Estimator:
    """Estimates the state from the last N measurements, and from what the earlier ones said.

    On a linear plant with no active bound, it is the Kalman filter. All noise is given as a
    standard deviation: one for all components, or one for each.

    Parameters
    ----------
    plant : Plant
        The model.
    measurement : callable
        ``y = measurement(x)``, or ``measurement(x, u)`` with the input that has acted last.
    noise : float or array_like
        That of the measurement.
    x_start : array_like, optional
        A guess of the first state; zero by default.
    N : int
        The number of intervals in the window.
    process_noise : float, array_like or dict, optional
        How far each state drifts from the model in one second, or in one step of a discrete plant.
        The drift grows with the root of time. By default it follows from the measurement's noise
        and the size of the inputs.
    x_start_noise : float, array_like or dict, optional
        The error of `x_start`. The default is its size, and at least 1.
    input_bias : bool
        Whether to estimate an offset that acts as if it were added to the input.
    bias_noise : float, array_like or dict, optional
        How far that offset drifts, as `process_noise`.
    free_params : dict, optional
        ``{index: (lower, upper)}`` for each of the plant's params that is to be estimated. They
        begin at the plant's own values, which stay as they are.
    params_noise : dict, optional
        The error of each free param's first value, by index. The default is half the range between
        its bounds or, without two bounds, its size and at least 1.
    periods : dict, optional
        The period of each output that wraps, by index. Those of a multiple of one of the plant's
        angles, of `arctan2` and of ``%`` are found without it.
    x_bounds : (lower, upper) or dict, optional
        Limits on the estimate.
    solver : str or Solver
        Takes over when a warm start fails, and sets the tolerance.

    Examples
    --------
    >>> cart = Plant(lambda x, u: (x[1], u[0]), 2, 1)
    >>> estimator = Estimator(cart, lambda x: x[0], noise=1e-4)
    >>> for k in range(5):
    ...     x = estimator.update([0.05 * k], u=[0], elapsed=0.1)
    >>> x.round(3)
    array([0.2, 0.5])
    """

    _params_noise: Any = math.nan
    _held = np.zeros(0)  # the input that the last measurement has read

    def __init__(
        self,
        plant: Any,
        measurement: Callable[..., Any],
        noise: Any,
        x_start: Any = None,
        *,
        N: int = 10,
        process_noise: Any = None,
        x_start_noise: Any = None,
        input_bias: bool = False,
        bias_noise: Any = None,
        free_params: Any = None,
        params_noise: Any = None,
        periods: Any = None,
        x_bounds: Any = None,
        solver: str | Solver = "auto",
    ) -> None:
        self._plant = plant = as_plant(plant)
        if not callable(measurement):
            raise ModelError(f"measurement must be a function of the state, not {measurement!r}")
        if not isinstance(input_bias, bool | np.bool_):
            raise ModelError(f"input_bias must be True or False, not {input_bias!r}")
        if bias_noise is not None and not input_bias:
            raise ModelError("bias_noise needs input_bias=True")
        states, self._N = plant.state_names, as_count(N, "N", 1, _MOST_INTERVALS)
        bounds = as_named_bounds(x_bounds, "x_bounds", states)
        self._model = model = AugmentedPlant(plant, input_bias, free_params, bounds)
        as_count(len(model.names), "the number of unknowns", 1, _MOST_UNKNOWNS)
        self._x_start = _as_start(x_start, plant)
        self._is_bounded = bool(np.isfinite([model.lower, model.upper]).any())
        self._sensors = Sensors(
            plant, measurement, model.unknown(self._x_start)[: len(states)], periods
        )
        self._params_noise = _params_noise(params_noise, model.free)
        noise = _as_deviation(noise, "noise", self._sensors.size, zero=False)
        self._weights = 1 / self._sensors.deviations(noise)
        self._process_noise = _given(process_noise, "process_noise", states)
        self._bias_noise = _given(bias_noise, "bias_noise", plant.input_names)[
            : model.bias.stop - len(states)
        ]
        self._x_start_noise = _given(x_start_noise, "x_start_noise", states)
        self._solver = as_solver(solver)
        self._propagate = Propagator(probe_of(model, self._sensors.outputs, self._sensors.held))
        self._window = Window(model, self._sensors, self._weights.size, self._N, self._solver)
        self.reset()

    def __repr__(self) -> str:
        return f"Estimator({self._plant.name!r}, outputs={self._sensors.size}, N={self._N})"

    @property
    def plant(self) -> Plant:
        """The model."""
        return self._plant

    @property
    def measurement(self) -> Callable[[Array], Any]:
        """The measurement function."""
        return self._sensors.measurement

    @property
    def n_outputs(self) -> int:
        """The length of a measurement."""
        return self._sensors.size

    @property
    def N(self) -> int:
        """The number of intervals in a full window."""
        return self._N

    @property
    def x(self) -> Array:
        """The latest estimate of the state."""
        return self._state(self._belief.z)

    @property
    def bias(self) -> Array:
        """The estimated offset of the input; zero without `input_bias`."""
        bias = self._belief.z[self._model.bias]
        return bias.copy() if bias.size else np.zeros(self._plant.n_inputs)

    @property
    def params(self) -> Array | None:
        """The plant's params, with the estimates in place of the free ones."""
        if self._plant.params is None:
            return None
        params = self._plant.params.copy()
        params[self._model.free] = self._belief.z[self._model.params]
        return params

    @property
    def covariance(self) -> Array:
        """The covariance of the state's error, by the linearised model and without bounds."""
        spread = self._standing_still().spread[: self._plant.n_states]
        return spread @ spread.T

    @property
    def status(self) -> str:
        """How the last fit ended. Unless "converged" or "unfinished", `x` is a prediction."""
        return self._status

    def reset(self, x_start: Any = None, *, input_scale: Any = 0.0) -> None:
        """Forget all measurements.

        Parameters
        ----------
        x_start : array_like, optional
            Replaces the guess of the first state until the next reset.
        input_scale : float or array_like
            How large the inputs can be, for the default noise. Otherwise the largest so far serve.
        """
        plant, model = self._plant, self._model
        scale = _as_deviation(input_scale, "input_scale", plant.n_inputs, zero=True)
        z = model.unknown(self._x_start if x_start is None else _as_start(x_start, plant))
        size, half = np.maximum(np.abs(z), 1.0), (model.upper - model.lower) / 2
        size[model.bias] = np.where(scale > 0, scale, 1.0)[: model.bias.stop - plant.n_states]
        size = np.maximum(np.minimum(size, half), 1e-9 * size)
        width = np.where(np.isfinite(half) & (half > 0), half, size)[model.params]
        size[model.params] = np.where(np.isnan(self._params_noise), width, self._params_noise)
        self._held = np.zeros(self._sensors.held)
        given = np.maximum(self._x_start_noise, 1e-9 * size[: plant.n_states])
        size[: plant.n_states] = np.where(np.isnan(given), size[: plant.n_states], given)
        unmeasured = np.zeros(self._weights.size)
        self._belief, self._t = Belief(z, np.diag(size), unmeasured, unmeasured, size), 0.0
        self._priors = deque([Prior(z, np.diag(1 / size))], maxlen=self._N)
        self._param_size, self._input_scale = size[model.params], scale
        self._tuning: Tuning | None = None
        self._drifts: dict[int, Array] = {}
        self._halvings, self._has_begun, self._status = 0, False, "converged"
        self._window.restart(z)

    def update(
        self, y: Any, u: Any = None, elapsed: float | None = None, *, t: float | None = None
    ) -> Array:
        """Take a measurement, and return the estimate of the state at its time.

        Parameters
        ----------
        y : array_like or None
            The measurement, with NaN or None for what is missing.
        u : array_like
            The input that has acted since the last update. The first update needs it only if the
            measurement reads it.
        elapsed : float
            The time since the last update; one step by default, if the plant is discrete.
        t : float, optional
            The time of the measurement, for a time-varying plant. By default it counts on from 0.

        Raises
        ------
        ModelError
            For a bad argument, which leaves the estimator as it was, or if the dynamics fail.
        """
        size = self._sensors.size
        y = np.full(size, np.nan) if y is None else as_partial(y, "y", size)
        now = None if t is None else as_time(t)
        if self._has_begun:
            u, span = self._interval(u, elapsed)
            self._advance(u, span, self._t if now is None else now - span)
        else:
            if self._held.size and u is not None:
                self._held = as_vector(u, "u", self._plant.input_names)
            self._t = now or 0.0
            self._begin()
        if not self._has_begun or np.count_nonzero(np.isnan(y)) < size:
            self._correct(y)
        self._has_begun = True
        return self.x

    def predict(self, inputs: Iterable[tuple[Any, float]]) -> Array:
        """Return the state that the latest estimate reaches under pairs ``(u, duration)``.

        It keeps within `x_bounds`.
        """
        z, t = self._belief.z, self._t
        model, unit = self._model, self._plant.dt or 1.0
        for pair in inputs:
            u, span = self._interval(*pair)
            count = round(span / unit) if self._plant.dt else 2**self._halvings
            for _ in range(count):
                z = model.advance.map(z, u, span / count / unit, t, model.known_params)[:, 0]
                z, t = clip(z, model.lower, model.upper), t + span / count
        return self._state(z)

    def _state(self, z: Array) -> Array:
        x = z[: self._plant.n_states]
        return self._plant.normalize(x) if self._plant.quaternions else x.copy()

    def _interval(self, u: Any, elapsed: Any) -> tuple[Array, float]:
        plant = self._plant
        u = [] if u is None and not plant.n_inputs else u
        if u is None or (elapsed is None and plant.dt is None):
            raise ModelError("every update but the first needs u and elapsed")
        span = as_positive(plant.dt if elapsed is None else elapsed, "elapsed", zero=True)
        if plant.dt is not None:
            steps = span / plant.dt
            if abs(steps - round(steps)) > 1e-4:
                raise ModelError(f"elapsed must be a whole multiple of {plant.dt:g}, not {span:g}")
            as_count(round(steps), "elapsed / dt", 0, _MOST_STEPS)
        return as_vector(u, "u", plant.input_names), span

    def _begin(self) -> None:
        """Compile what later updates need, and learn which outputs to expect."""
        z, u, p = self._belief.z, np.zeros(self._plant.n_inputs), self._model.known_params
        self._belief = self._belief._replace(
            outputs=self._sensors.outputs.map(np.append(z, self._held))[:, 0]
        )
        self._model.advance.map(z, u, 0.0, self._t, p)
        self._standing_still()
        linearized(self._model, self._sensors, self._weights, z, u, self._t)

    def _standing_still(self) -> Belief:
        """Return the belief with its measurement taken into its spread."""
        data = self._model.data(np.zeros(self._plant.n_inputs), 0.0, self._t)
        return self._propagate(
            self._belief, np.append(data, self._held), np.zeros(self._belief.z.size)
        )[0]

    def _advance(self, u: Array, span: float, t: float) -> None:
        """Add intervals to the window: the plant's steps, or as many as RK4 needs."""
        drift, dt, data = self._drift(u, span, t), self._plant.dt, self._model.data
        if dt is None:
            # Steps grow again if they can, since the dynamics may be stiff only in places.
            parts, done = 2 ** max(self._halvings - 1, 0), 0
            while done < parts:
                length, allowed = span / parts, _STEP_ERROR if parts < _MOST_STEPS else math.inf
                interval = data(u, length, t + done * length)
                if self._step(interval, math.sqrt(length) * drift, allowed):
                    done += 1
                else:
                    parts, done = 2 * parts, 2 * done
            self._halvings = parts.bit_length() - 1
        elif steps := round(span / dt):
            for k in range(steps):
                self._step(data(u, 1.0, t + k * dt), drift, math.inf)
        else:
            self._step(data(u, 0.0, t), 0 * drift, math.inf)
        self._t = t + span

    def _step(self, data: Array, noise: Array, allowed: float) -> bool:
        """Move the belief over an interval, unless the error of that is more than is `allowed`."""
        given = np.append(data, self._held) if self._held.size else data
        belief, root, error = self._propagate(self._belief, given, noise)
        if error >= allowed:
            if allowed == math.inf:
                raise self._propagate.explain(self._belief.z, given)
            return False
        self._priors.append(Prior(self._belief.z, root))
        if self._is_bounded:
            belief.z[:] = clip(belief.z, self._model.lower, self._model.upper)
        self._window.slide(data, noise, belief.z)
        self._belief, self._held = belief, data[: self._held.size]
        return True

    def _correct(self, y: Array) -> None:
        _, spread, _, expected, scale = self._belief
        y, weights = self._sensors.complete(y, expected), self._weights
        if np.count_nonzero(missing := np.isnan(y)):
            y[missing], weights = 0.0, weights * ~missing
        z, self._status = self._window.fit(
            np.concatenate((y, weights, self._held)), self._priors[0], scale
        )
        if self._status in FITTED:
            self._belief = Belief(z, spread, weights, expected, scale)

    def _drift(self, u: Array, span: float, t: float) -> Array:
        """Return the noise on each unknown, per root of a second or per step."""
        if np.count_nonzero(np.abs(u) > 2 * self._input_scale):
            self._input_scale, self._drifts = np.maximum(self._input_scale, np.abs(u)), {}
        octave = math.frexp(span)[1]
        if octave not in self._drifts:
            self._tuning = self._tuning or linearized(
                self._model, self._sensors, self._weights, self._belief.z, u, t
            )
            states, bias, time = self._tuning.drift(self._input_scale, span)
            parts = states, bias[: self._bias_noise.size], _PARAM_DRIFT * self._param_size
            default = np.concatenate(parts) / math.sqrt(time / (self._plant.dt or 1.0))
            given = np.concatenate([self._process_noise, self._bias_noise, np.nan * parts[2]])
            self._drifts[octave] = np.where(np.isnan(given), default, given)
        return self._drifts[octave]


def _as_start(x_start: Any, plant: Plant) -> Array:
    if x_start is None:
        if plant.quaternions:
            raise ModelError("x_start is needed for a plant with a quaternion")
        return np.zeros(plant.n_states)
    listed = by_label(x_start, "x_start", plant.state_names, 0.0)
    return plant.normalize(as_vector(listed, "x_start", plant.state_names))


def _params_noise(given: Any, free: list[int]) -> Array:
    if given is not None and not (isinstance(given, dict) and given.keys() <= set(free)):
        raise ModelError(f"params_noise must be a dict with keys of free_params, not {given!r}")
    widths = {k: as_positive(width, f"params_noise[{k}]") for k, width in (given or {}).items()}
    return np.array([widths.get(k, math.nan) for k in free])


def _as_deviation(value: Any, name: str, size: int, zero: bool, missing: Any = None) -> Array:
    deviation = as_vector(value, name, size, broadcast=True, missing=missing)
    if (deviation < 0).any() or (not zero and (deviation == 0).any()):
        raise ModelError(f"{name} must be {'at least 0' if zero else 'positive'}, not {value!r}")
    return deviation


def _given(value: Any, name: str, names: tuple[str, ...]) -> Array:
    """Return standard deviations, with NaN for those that are left to the default."""
    return _as_deviation(by_label(value, name, names), name, len(names), True, np.nan)
