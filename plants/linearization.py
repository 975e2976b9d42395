"""Jacobians of a plain function whose variables have unknown scales."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError
from ..hypergraph.slopes import slopes


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Difference a function of one point, which raises `ModelError` outside its domain."""
    with np.errstate(all="ignore"):
        outputs = function(point).size

    def at_points(points: Array) -> Array:
        values = np.full((outputs, points.shape[1]), np.nan)
        for column, moved in enumerate(points.T):
            with contextlib.suppress(ModelError):
                values[:, column] = function(moved)
        return values

    return slopes(at_points, point)[1]
