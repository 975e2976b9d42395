"""Accurate integration under constant inputs, with scipy's integrators or in whole steps."""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Callable

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError
from ..hypergraph.guard import hold_during_fork
from .dynamics import Dynamics

# Pairs of a relative tolerance and a floor, as a share of the largest state. The second pair is
# for a state that is pure rounding noise, the third for dynamics with jumps, such as dry friction.
_TOLERANCES = ((1e-9, 0.0), (1e-9, 1e-11), (1e-6, 1e-6))
_SMALLEST_ERROR = 1e-17
_MAX_STEPS = 100_000
_MAX_DISCRETE_STEPS = 10_000_000
# Before scipy 1.15, two threads in odeint crash the process.
_LSODA = threading.RLock()
hold_during_fork(_LSODA)


class IntegrationError(ModelError):
    """The state escapes to infinity or leaves the domain of the dynamics."""


def hold(
    f: Dynamics,
    x: Array,
    u: Array,
    start: float,
    offsets: Array,
    disturbance: Callable[[float], Array] | None = None,
) -> Array:
    """Return the states at the times ``start + offsets`` under one input; offsets begin at 0.

    ``disturbance(t)`` is added to the value of f.
    """
    if f.dt is None:
        return _integrate(f, x, u, start, offsets, disturbance)
    return _iterate(f, f.dt, x, lambda _: u, start, offsets, disturbance)


def whole_steps(span: Array | float, dt: float) -> np.ndarray:
    """Count the steps of `dt` that fit into each span, allowing for rounded times."""
    return np.floor(np.asarray(span) / dt + 1e-6)


def _iterate(
    f: Dynamics,
    dt: float,
    x: Array,
    input_at: Callable[[float], Array],
    start: float,
    offsets: Array,
    disturbance: Callable[[float], Array] | None = None,
) -> Array:
    """Return a discrete plant's states at the rising times ``start + offsets``."""
    counts = whole_steps(offsets, dt)
    if counts.max(initial=0) > _MAX_DISCRETE_STEPS:
        raise ModelError(
            f"{offsets[-1]:g} s are {counts[-1]:g} steps of dt = {dt:g}, "
            f"past the limit of {_MAX_DISCRETE_STEPS:,}"
        )
    states, taken = np.empty((x.size, offsets.size)), 0
    for column, count in enumerate(counts.astype(int).tolist()):
        for step in range(taken, count):
            t = start + step * dt
            u = input_at(t)
            with np.errstate(all="ignore"):
                following = f(x, u, t) if disturbance is None else f(x, u, t) + disturbance(t)
            if not np.isfinite(following).all():
                raise IntegrationError(
                    f"{f.describe(x, u, t)} returned NaN or inf in step {step}: "
                    f"{following.tolist()}"
                )
            x = following
        states[:, column], taken = x, count
    return states


def _integrate(
    f: Dynamics,
    x: Array,
    u: Array,
    start: float,
    time: Array,
    disturbance: Callable[[float], Array] | None,
) -> Array:
    from scipy.integrate import ODEintWarning, odeint

    if time[-1] < 1e-100:  # LSODA squares its step, which would underflow.
        return np.repeat(x[:, None], time.size, axis=1)

    # The unknown is the change of state, so that a large offset does not loosen the tolerance.
    def rate(change: Array, t: float) -> Array:
        value = f(x + change, u, start + t)
        return value if disturbance is None else value + disturbance(start + t)

    size = np.abs(x)
    if time.size == 2 and (change := _single_step(rate, size, float(time[1]))) is not None:
        return np.array([x, x + change]).T
    for rtol, floor in _TOLERANCES:
        least = floor * (size.max() or 1.0) if floor else _SMALLEST_ERROR
        with _LSODA, np.errstate(all="ignore"):
            if not any(entry[2] is ODEintWarning for entry in warnings.filters[:1]):
                # Unlike `catch_warnings`, a filter for this module alone is safe beside threads.
                warnings.filterwarnings("ignore", category=ODEintWarning, module=__name__)
            change, report = odeint(
                rate,
                np.zeros(x.size),
                time,
                rtol=rtol,
                atol=1e-3 * rtol * size + least,
                tcrit=time[-1:],
                mxstep=_MAX_STEPS,
                full_output=True,
            )
        # LSODA can claim success when its step underflows, so check how far it came.
        arrived = "successful" in report["message"] and report["tcur"][-1] > 0.999999 * time[-1]
        if arrived and math.isfinite(sum(change[-1].tolist())):
            return (x + change).T
    f.finite(x, u, start)
    raise IntegrationError(
        f"{f.describe(x, u, start)} cannot be integrated for {time[-1]:g} s from this point: "
        "the state escapes to infinity, the rates become NaN, or they jump back and forth"
    )


def _single_step(rate: Callable[[Array, float], Array], size: Array, dt: float) -> Array | None:
    """Return the change over one Dormand-Prince step, or None if that is not accurate enough.

    It serves the short intervals of a fast loop, where LSODA spends its time starting up.
    """
    from scipy.integrate import RK45

    slopes = np.zeros((7, size.size))
    weights, early = dt * RK45.A, slopes[:5]
    rtol = _TOLERANCES[0][0]
    try:
        with np.errstate(all="ignore"):
            for stage, share in enumerate(RK45.C.tolist()):
                slopes[stage] = rate(weights[stage].dot(early), share * dt)
            change = dt * RK45.B.dot(slopes[:6])
            slopes[6] = rate(change, dt)
            excess = np.abs(dt * RK45.E.dot(slopes)) - rtol * (np.abs(change) + 1e-3 * size)
    except ModelError:  # Too long a step can stray outside the function's domain.
        return None
    return change if excess.max() <= _SMALLEST_ERROR else None


def respond(f: Dynamics, x: Array, time: Array, inputs: Array, at: Array) -> Array:
    """Return the states at the times `at`, restarting the integrator at each grid point."""
    wanted, position = np.unique(at, return_inverse=True)
    if (dt := f.dt) is not None:

        def input_at(t: float) -> Array:
            return inputs[:, np.searchsorted(time[1:-1], t + 1e-6 * dt)]

        return _iterate(f, dt, x, input_at, float(time[0]), wanted - time[0])[:, position]
    ends = np.searchsorted(wanted, time, side="right")
    states = np.empty((x.size, wanted.size))
    states[:, : ends[0]] = x[:, None]
    for k in range(time.size - 1):
        if ends[k] == wanted.size:
            break
        span = time[k + 1] - time[k]
        offsets = wanted[ends[k] : ends[k + 1]] - time[k]
        stops = np.unique([0.0, *offsets, span])
        try:
            path = hold(f, x, inputs[:, k], float(time[k]), stops)
        except ModelError as error:
            raise type(error)(
                f"in interval {k}, from t = {time[k]:g}: {error}"
            ) from error.__cause__
        states[:, ends[k] : ends[k + 1]] = path[:, np.searchsorted(stops, offsets)]
        x = path[:, -1]
    return states[:, position]
