"""Find the bounds of an argument that are also the edges of a function's domain."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments import Array
from .function import Function

# How far beyond a bound the function is tried, relative to the bound or to 1.
_BEYOND = np.array([1e-9, 1e-3])
# A root's slope is infinite on the edge itself, so points are held this far inside.
_LEAST_MARGIN = 1e-30


def domain_edges(
    function: Function, lower: Array, upper: Array, *others: Any, near: Array | None = None
) -> tuple[Array, Array]:
    """Return those bounds of the first argument beyond which the function fails; inf elsewhere.

    The inner stages of an integrator overstep the bounds of the states. Clipped to these limits
    they stay where the dynamics are defined, and no other stage changes.

    Parameters
    ----------
    function : Function
        Takes a vector, and then `others`.
    lower, upper : ndarray
        The bounds of that vector.
    near : ndarray, optional
        A typical value of it. By default a point just inside the bounds is used.
    """
    limits = np.full(len(lower), -np.inf), np.full(len(lower), np.inf)
    room = np.minimum((upper - lower) / 2, 1.0)
    inside = np.clip(np.ones(len(lower)) if near is None else near, lower + room, upper - room)
    for limit, bounds, outward in zip(limits, (lower, upper), (-1.0, 1.0), strict=True):
        for i in np.flatnonzero(np.isfinite(bounds)):
            held = bounds[i] - outward * max(np.spacing(abs(bounds[i])), _LEAST_MARGIN)
            points = np.repeat(inside[:, None], 1 + len(_BEYOND), axis=1)
            points[i] = held, *(bounds[i] + outward * _BEYOND * max(abs(bounds[i]), 1.0))
            works: Any = np.isfinite(function.map(points, *others)).all(axis=0)
            if works[0] and not works[1:].any():
                limit[i] = held
    return limits
