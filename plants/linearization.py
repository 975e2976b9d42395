"""Jacobians of a plain function whose variables have unknown scales."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError

_SHRINK = 10.0
_RUNGS = 10


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Difference `function` with ever smaller steps, until each entry settles.

    A variable at zero tells nothing of its scale, so no single step would serve.
    """
    with np.errstate(all="ignore"):
        centre = function(point)
        steps = np.maximum(1e-3, 1e-6 * np.abs(point))
        coarse = _slopes(function, point, centre, steps)
        best = coarse.copy()
        least_change = np.full(best.shape, np.inf)
        settled = np.zeros(best.shape, dtype=bool)
        for _ in range(_RUNGS):
            steps = np.where(settled.all(axis=0), 0.0, steps / _SHRINK)
            fine = _slopes(function, point, centre, steps)
            change = np.abs(fine - coarse)
            # Once an entry is roughly right, a growing change is rounding error.
            settled |= (change > least_change) & (least_change < 1e-2 * np.abs(best))
            agrees = change <= 1e-5 * np.abs(fine)
            close = change <= 1e-3 * np.abs(fine)
            better = ~settled & (close | (change < least_change))
            best[better] = (fine + (fine - coarse) / (_SHRINK**2 - 1))[better]
            least_change[better] = change[better]
            settled |= agrees
            if settled.all():
                break
            coarse = fine
    return best


def _slopes(function: Callable[[Array], Array], point: Array, centre: Array, steps: Array) -> Array:
    """Return central differences; one-sided ones at the edge of the function's domain."""
    # Rounding the steps to representable ones keeps a large offset from spoiling the quotient.
    steps = (np.abs(point) + steps) - np.abs(point)
    ahead, behind = sides = np.full((2, centre.size, point.size), np.nan)
    for index in np.flatnonzero(steps).tolist():
        for side, sign in zip(sides, (1.0, -1.0), strict=True):
            moved = point.copy()
            moved[index] += sign * steps[index]
            try:
                side[:, index] = function(moved)
            except ModelError:
                continue
    slopes = (ahead - behind) / (2 * steps)
    if not np.isfinite(slopes).all():
        one_sided = np.where(np.isfinite(ahead), ahead - centre[:, None], centre[:, None] - behind)
        slopes = np.where(np.isfinite(slopes), slopes, one_sided / steps)
    return slopes
