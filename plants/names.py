"""The names of states and inputs, and the states that are marked as angles or quaternions."""

from __future__ import annotations

import itertools
import numbers
from typing import Any

import numpy as np

from ..hypergraph.arguments import as_count
from ..hypergraph.errors import ModelError

MAX_COMPONENTS = 10_000


def as_names(value: Any, argument: str, letter: str, least: int = 1) -> tuple[str, ...]:
    """Return names from a list of them, or from a count."""
    if isinstance(value, numbers.Real):
        return tuple(
            f"{letter}{i + 1}" for i in range(as_count(value, argument, least, MAX_COMPONENTS))
        )
    names = tuple(value) if np.iterable(value) and not isinstance(value, str | set) else (None,)
    if len(names) < least or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{argument} must be a count or a list of names, not {value!r}")
    as_count(len(names), f"the number of {argument}", least, MAX_COMPONENTS)
    if len(set(names)) < len(names):
        raise ModelError(f"the names of {argument} must differ, but are {list(names)}")
    return tuple(str(name) for name in names)


def as_indices(items: Any, argument: str, names: tuple[str, ...]) -> tuple[int, ...]:
    """Return sorted indices from indices or names."""
    if items is None:
        return ()
    if isinstance(items, str) or not np.iterable(items):
        items = [items]
    indices = set()
    for item in items:
        number = isinstance(item, numbers.Real) and not isinstance(item, bool)
        if isinstance(item, str) and item in names:
            indices.add(names.index(item))
        elif number and item in range(len(names)):
            indices.add(as_count(item, argument, 0))
        else:
            raise ModelError(
                f"{argument} must hold indices from 0 to {len(names) - 1} or names "
                f"from {list(names)}, not {item!r}"
            )
    return tuple(sorted(indices))


def as_quaternions(items: Any, names: tuple[str, ...], angles: tuple[int, ...]) -> tuple[int, ...]:
    """Return the first index of each quaternion, which must have four states to itself."""
    starts = as_indices(items, "quaternions", names)
    if any(after - start < 4 for start, after in itertools.pairwise((*starts, len(names)))):
        raise ModelError(
            "quaternions must hold only the first of each quaternion's four states, "
            f"but is {list(starts)} for {len(names)} states"
        )
    for angle, start in itertools.product(angles, starts):
        if start <= angle < start + 4:
            raise ModelError(f"{names[angle]} is in angles, and part of one of the quaternions")
    return starts
