"""Bounds, points and weights as users give them: by position or by name."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_bounds, as_vector, by_label
from ...plants import Plant
from .phase import Bounds


def as_state(given: Any, name: str, names: Sequence[str]) -> Array:
    """Return a state with NaN for each component that is None or not named."""
    if given is None:
        return np.full(len(names), math.nan)
    return as_vector(given, name, names, missing=math.nan)


def as_measurement(given: Any, name: str, names: Sequence[str]) -> Array:
    """Return a state that has no free component."""
    return as_vector(given, name, names)


def as_named_bounds(given: Any, name: str, names: Sequence[str]) -> Bounds:
    """Return read-only limits from a pair, a dict of pairs, or a `scipy.optimize.Bounds`."""
    if isinstance(given, Mapping):
        pairs = zip(by_label(given, name, names, None), names, strict=True)
        limits = [as_bounds(pair, f"{name}[{key!r}]", 1) for pair, key in pairs]
        given = np.array(limits).reshape(-1, 2).T
    elif hasattr(given, "lb") and hasattr(given, "ub"):
        given = given.lb, given.ub
    elif len(names) == 2 and _looks_like_scipy(given):
        warnings.warn(
            f"{name}={given} is read as (lower, upper), and not as a pair per component. Write "
            f"a tuple of two lists to mean that, or go by name: {{{names[0]!r}: (low, high), ...}}",
            stacklevel=4,
        )
    bounds = as_bounds(given, name, len(names))
    for side in bounds:
        side.flags.writeable = False
    return bounds


def _looks_like_scipy(given: Any) -> bool:
    is_list = isinstance(given, list) and len(given) == 2
    return is_list and all(isinstance(item, tuple) and len(item) == 2 for item in given)


def as_rate_bounds(given: Any, names: Sequence[str]) -> Bounds:
    """Return limits on the inputs' rates of change."""
    lower, upper = as_named_bounds(given, "du_bounds", names)
    if (lower > 0).any() or (upper < 0).any():
        raise ModelError(f"du_bounds must admit a constant input, but are {lower} and {upper}")
    return lower, upper


def as_time_bounds(given: Any, name: str) -> tuple[float, float]:
    """Return the limits of a length of time."""
    lower, upper = (float(side[0]) for side in as_bounds(given, name, 1))
    if upper <= 0 or -np.inf < lower < 0:
        raise ModelError(f"{name} must not be negative, and the upper one not 0: {given!r}")
    return max(lower, 0.0), upper


def as_param_bounds(given: Any, plant: Plant) -> Bounds | None:
    """Return the limits of the params that are free, and NaN for the others."""
    if given is None:
        return None
    if plant.params is None:
        raise ModelError(f"free_params needs a plant with params, but {plant.name!r} has none")
    if not isinstance(given, Mapping):
        raise ModelError(f"free_params must be a dict such as {{0: (0.1, 20)}}, not {given!r}")
    size = len(plant.params)
    names = getattr(plant, "param_names", None) or [f"p{i + 1}" for i in range(size)]
    limits = np.full((2, size), math.nan)
    for i, pair in enumerate(by_label(given, "free_params", names, ...)):
        if pair is not ...:
            limits[:, i] = np.ravel(as_bounds(pair, f"free_params[{i}]", 1))
    return (limits[0], limits[1]) if given else None
