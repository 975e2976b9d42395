"""Finite differences of a function at many points, in the units of each variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .arguments import Array

# Central differences with this relative step are good to about 1e-10.
_RELATIVE_STEP = 1e-5
_SHRINK = 10.0
_RUNGS = 12
# The rung that shows whether anything hides below the steps at which the slopes have settled.
_DEEP_RUNG = 8


def slopes(
    function: Callable[[Array], Array],
    points: Array,
    scales: Any = None,
    bounds: tuple[Any, Any] | None = None,
) -> tuple[Array, Array]:
    """Return the values of a function and its Jacobians, by central differences.

    Differences are one-sided next to a bound, and at the edge of the function's domain.

    Parameters
    ----------
    function : callable
        Takes points as columns and returns values as columns, with NaN where it fails. It gets
        displaced copies of `points` side by side, so `np.tile` extends its other arguments.
    points : ndarray of shape (n,) or (n, count)
    scales : array_like, optional
        The size of a typical change of each variable, as a vector or in the shape of `points`.
        With it the function is called once. Without it the steps shrink until each entry
        settles, which takes from 4 to 14 calls.
    bounds : (lower, upper), optional
        Vectors beyond which the function is not evaluated.

    Returns
    -------
    values : ndarray of shape (m,) or (m, count)
    jacobians : ndarray of shape (m, n) or (m, n, count)
        NaN where the function fails on both sides.
    """
    stencil = _Stencil(function, _columns(points), bounds)
    with np.errstate(all="ignore"):
        if scales is None:
            found = _settled(stencil)
        else:
            size = np.abs(stencil.points)
            found = stencil.slopes(np.maximum(_RELATIVE_STEP * _columns(scales), 1e-11 * size))
    if np.ndim(points) == 1:
        return stencil.values[:, 0], found[..., 0]
    return stencil.values, found


def _columns(value: Any) -> Array:
    array = np.asarray(value, dtype=np.float64)
    return array if array.ndim == 2 else array.reshape(-1, 1)


class _Stencil:
    """Evaluates on either side of the points. Its first call finds their own `values` too."""

    def __init__(
        self, function: Callable[[Array], Array], points: Array, bounds: tuple[Any, Any] | None
    ) -> None:
        self.function, self.points = function, points
        self.lower, self.upper = map(_columns, bounds or (-np.inf, np.inf))
        self.values = np.empty((0, 0))

    def slopes(self, steps: Array) -> Array:
        """Return the differences for these steps; NaN for variables whose steps are zero."""
        x = self.points
        size, count = x.shape
        moving = np.flatnonzero(steps.any(axis=1))
        # A point that is beyond a bound already goes no further.
        high = np.minimum(x + steps, np.maximum(self.upper, x))[moving]
        low = np.maximum(x - steps, np.minimum(self.lower, x))[moving]
        first = 0 if self.values.size else 1
        copies = np.repeat(x[:, None], first + 2 * len(moving), axis=1)
        places = first + np.arange(len(moving))
        copies[moving, places] = high
        copies[moving, places + len(moving)] = low
        values = self.function(copies.reshape(size, copies.shape[1] * count))
        values = values.reshape(len(values), copies.shape[1], count)
        if first:
            self.values = values[:, 0]
        ahead, behind = values[:, places], values[:, places + len(moving)]
        # The divisors are the steps as they were rounded, so a large offset does no harm.
        central = (ahead - behind) / (high - low)
        if not np.isfinite(central).all():
            forward = (ahead - self.values[:, None]) / (high - x[moving])
            backward = (self.values[:, None] - behind) / (x[moving] - low)
            one_sided = np.where(np.isfinite(forward), forward, backward)
            central = np.where(np.isfinite(central), central, one_sided)
        found = np.full((len(values), size, count), np.nan)
        found[:, moving] = central
        return found


def _settled(stencil: _Stencil) -> Array:
    """Difference with ever smaller steps, since a variable at zero tells nothing of its scale."""
    steps = np.maximum(1e-3, 1e-6 * np.abs(stencil.points))
    coarse = stencil.slopes(steps)
    if not steps.size:
        return coarse
    deep = stencil.slopes(np.maximum(steps / _SHRINK**_DEEP_RUNG, 1e-9 * np.abs(stencil.points)))
    best = coarse.copy()
    least_change = np.full(best.shape, np.inf)
    last_move = np.full(best.shape, np.nan)
    settled = np.zeros(best.shape, dtype=bool)
    unfinished = ~settled
    for _ in range(_RUNGS):
        steps = np.where(unfinished.any(axis=0), steps / _SHRINK, 0.0)
        if not steps.any():
            break
        fine = stencil.slopes(steps)
        move = fine - coarse
        change = np.abs(move)
        # Once an entry is roughly right, a growing change is rounding error.
        settled |= (change > least_change) & (least_change < 1e-2 * np.abs(best))
        # Longer steps have jumped over a narrow feature if these converge to another slope.
        # Only a smooth function converges with the square of the step, and rounding does not.
        converges = np.abs(last_move / move - _SHRINK**2) < _SHRINK
        overturned = converges & (change < 1e-2 * np.abs(fine - best))
        settled &= ~overturned
        close = change <= 1e-3 * np.abs(fine)
        better = ~settled & (close | overturned | (change < least_change))
        best[better] = (fine + move / (_SHRINK**2 - 1))[better]
        least_change[better] = change[better]
        settled |= change <= 1e-5 * np.abs(fine)
        unfinished = ~settled | (np.abs(deep - best) > 1e-3 * np.abs(best))
        coarse, last_move = fine, move
    return best
