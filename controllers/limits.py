"""The inputs that bounds and rate limits allow at one step."""

from __future__ import annotations

import sys

import numpy as np

from ..hypergraph.arguments import Array

Bounds = tuple[Array, Array]


def clip(values: Array, lower: Array, upper: Array) -> Array:
    """Do what `np.clip` does, in half its time for short vectors."""
    return np.minimum(np.maximum(values, lower), upper)


def rate_window(last: Array, held: float, du_bounds: Bounds, u_bounds: Bounds) -> Bounds:
    """Return the limits on an input that follows `last` after the time `held`."""
    # An unlimited input stays unlimited when no time has passed.
    span = max(held, sys.float_info.min)
    return clip(last + span * du_bounds[0], *u_bounds), clip(last + span * du_bounds[1], *u_bounds)
