"""Find the bounds of an argument that are also the edges of a function's domain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments import Array

# How far beyond a bound the function is tried, relative to the bound or to 1.
_BEYOND = np.array([1e-9, 1e-3])
# A root's slope is infinite on the edge itself, so points are held at least this far inside.
_LEAST_MARGIN = 1e-30

# For each component that has them: its index, and the limits of the domain.
Domain = tuple[tuple[int, float, float], ...]


def domain_of(evaluate: Callable[[Array], Array], lower: Array, upper: Array) -> Domain:
    """Find the bounds beyond which a function fails, as sqrt(v) does below v = 0.

    `evaluate` takes points as columns, and gives NaN where the function fails.
    """
    low, high = _edges(evaluate, lower, upper)
    limited = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    return tuple((int(i), float(low[i]), float(high[i])) for i in limited)


def within(domain: Domain, x: Any) -> Any:
    """Return the nearest point of a domain, for numbers or tracers."""
    held = list(x)
    for i, low, high in domain:
        held[i] = np.clip(x[i], low if low > -np.inf else None, high if high < np.inf else None)
    return np.array(held) if domain else x


def _edges(evaluate: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
    """Return, as two rows, the bounds that are edges, and inf for the others."""
    bounds = np.array([lower, upper])
    limits = np.array([[-np.inf], [np.inf]]).repeat(len(lower), axis=1)
    sides, components = np.nonzero(np.isfinite(bounds))
    if not len(sides):
        return limits
    edges, outward = bounds[sides, components], 2.0 * sides - 1
    held = edges - outward * np.maximum(np.spacing(np.abs(edges)), _LEAST_MARGIN)
    beyond = edges + outward * np.maximum(np.abs(edges), 1.0) * _BEYOND[:, None]
    room = np.minimum((upper - lower) / 2, 1.0)
    points = np.empty((len(lower), 1 + len(_BEYOND), len(edges)))
    points[...] = np.clip(1.0, lower + room, upper - room)[:, None, None]
    points[components, :, np.arange(len(edges))] = np.vstack([held, beyond]).T
    values = evaluate(points.reshape(len(lower), -1))
    works = np.reshape(np.isfinite(values).all(axis=0), points.shape[1:])
    is_edge = works[0] & ~works[1:].any(axis=0)
    limits[sides[is_edge], components[is_edge]] = held[is_edge]
    return limits
