"""Hold a trace or a numba kernel against the Python function that it stands for.

Both rest on Python code behaving with stand-ins as it does with floats. No list of exceptions to
that is complete, so the results are compared as well.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arguments import Array
from ..errors import ModelError
from .routes import Sizes, places
from .tape import Node, reachable

# Copies of each point run with every operation disturbed by this much. How far they drift shows
# how much rounding the function amplifies there.
_DISTURBANCE = np.array([0.0, 1e-13, 1e-13])[:, None]
_PROBES = 6


def probes(inputs: int) -> Array:
    """Return points of several sizes, two of them positive, one negative and the rest mixed."""
    points = np.random.default_rng(0).uniform(0.3, 1.0, (_PROBES, inputs))
    points[3:] *= np.where(np.random.default_rng(1).random((_PROBES - 3, inputs)) < 0.5, -1, 1)
    return points * np.array([1.0, 4.0, -2.0, 1.0, 2.0, 10.0])[:, None]


def in_python(
    evaluate: Callable[[Sequence[Any]], Array], sizes: Sizes, points: Array, outputs: int
) -> Array:
    """Return a row per output and a column per point, with NaN where the function fails."""
    results, where = np.full((outputs, len(points)), np.nan), places(sizes)
    for k, point in enumerate(points):
        try:
            with np.errstate(all="ignore"):
                result = evaluate([point[place] for place in where])
        except ModelError:
            continue
        # Nothing agrees with this, so a length that differs counts as a difference.
        results[:, k] = result if len(result) == outputs else np.finfo(float).max
    return results


def trace_agrees(nodes: list[Node], outputs: list[int], points: Array, expected: Array) -> bool:
    """Tell whether a tape gives the `expected` results, as far as rounding lets one tell."""
    needed = reachable(nodes, outputs)
    shape = len(needed), len(_DISTURBANCE), len(points)
    factors = 1 + _DISTURBANCE * np.random.default_rng(0).normal(size=shape)
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for position, factor in zip(needed, factors, strict=True):
            values[position] = _interpret(nodes[position], values, points) * factor
        found = np.array([values[output] for output in outputs])
        drift = np.abs(found - found[:, :1]).max(axis=1)
        allowed = 1e-9 * np.abs(expected) + 100 * np.nan_to_num(drift, nan=np.inf)
        return _agree(found[:, 0], expected, np.where(np.isfinite(found[:, 0]), allowed, 0.0))


def kernel_agrees(found: Array, points: Array, expected: Array) -> bool:
    """Tell whether compiled code gives the `expected` results, to a millionth."""
    size = np.fmax(np.abs(points).max(axis=1), np.fmax.reduce(np.abs(expected)))
    with np.errstate(all="ignore"):
        return _agree(found, expected, 1e-6 * np.abs(expected) + 1e-9 * np.fmax(size, 1.0))


def _agree(found: Array, expected: Array, allowed: Array) -> bool:
    return bool(((np.abs(found - expected) <= allowed) | ~np.isfinite(expected)).all())


def _interpret(node: Node, values: dict[int, Any], points: Array) -> Any:
    kind = node[0]
    if kind == "input":
        return points[:, node[1]]
    if kind == "constant":
        return node[1]
    if kind == "result":
        return values[node[1]][node[2]]
    if kind == "call":
        routine, inputs = node[1], np.array([values[k] for k in node[2:]])
        # Only the undisturbed copy is sure to lie where the inner function may be called.
        results = in_python(
            routine.function.evaluate, routine.sizes, inputs[:, 0].T, routine.outputs
        )
        return results[:, None] * (1 + 1e4 * _DISTURBANCE)
    return getattr(np, kind)(*[values[k] for k in node[1:]])
