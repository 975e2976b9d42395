"""Accurate integration under constant inputs, with scipy's integrators."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError

if TYPE_CHECKING:
    from .plant import Plant

# Pairs of a relative tolerance and a floor, as a share of the largest state. The second pair is
# for a state that is pure rounding noise, the third for dynamics with jumps, such as dry friction.
_TOLERANCES = ((1e-9, 0.0), (1e-9, 1e-11), (1e-6, 1e-6))
_SMALLEST_ERROR = 1e-17
_MAX_STEPS = 100_000


class IntegrationError(ModelError):
    """The state escapes to infinity or leaves the domain of the dynamics."""


def integrate(
    plant: Plant,
    x: Array,
    u: Array,
    time: Array,
    disturbance: Callable[[float], Array] | None = None,
) -> Array:
    """Return the states at `time`, which starts at 0, for x' = f(x, u) + disturbance(t)."""
    from scipy.integrate import odeint

    if time[-1] < 1e-100:  # LSODA squares its step, which would underflow.
        return np.repeat(x[:, None], time.size, axis=1)

    # The unknown is the change of state, so that a large offset does not loosen the tolerance.
    def rate(change: Array, t: float) -> Array:
        value = plant._rate(x + change, u)
        return value if disturbance is None else value + disturbance(t)

    size = np.abs(x)
    if time.size == 2 and (change := _single_step(rate, size, float(time[1]))) is not None:
        return np.array([x, x + change]).T
    for rtol, floor in _TOLERANCES:
        least = floor * (size.max() or 1.0) if floor else _SMALLEST_ERROR
        with warnings.catch_warnings(action="ignore"):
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
    plant._finite_rate(x, u)
    raise IntegrationError(
        f"{plant._describe(x, u)} cannot be integrated for {time[-1]:g} s from this point: "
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


def respond(plant: Plant, x: Array, time: Array, inputs: Array, at: Array) -> Array:
    """Return the states at the times `at`, restarting the integrator at each grid point."""
    wanted, position = np.unique(at, return_inverse=True)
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
            path = integrate(plant, x, inputs[:, k], stops)
        except ModelError as error:
            raise type(error)(
                f"in interval {k}, from t = {time[k]:g}: {error}"
            ) from error.__cause__
        states[:, ends[k] : ends[k + 1]] = path[:, np.searchsorted(stops, offsets)]
        x = path[:, -1]
    return states[:, position]
