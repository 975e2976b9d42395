"""Hold a trace or a numba kernel against the Python function that it stands for.

Both rest on Python code behaving with stand-ins as it does with floats. No list of exceptions to
that is complete, so the results are compared as well.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ..arguments import Array
from ..errors import ModelError
from . import routes
from .definition import Definition
from .routes import Kernel, Sizes, places
from .tape import PIECEWISE_CONSTANT, Node, operands, reachable

# Copies of each point run with every operation disturbed by about this much, in pairs of opposite
# sign. How far they drift shows how much rounding the function amplifies there.
_DISTURBANCE = 1e-13
_COPIES = 5
_PROBES = 6
# These pass a value on, or give a whole number, so that they do not round.
_EXACT = (*PIECEWISE_CONSTANT, "where", "constant", "call")
_NOT_IN_NUMPY = {"erf": np.vectorize(math.erf), "erfc": np.vectorize(math.erfc)}


def probes(inputs: int) -> Array:
    """Return points of several sizes, two of them positive, one negative and the rest mixed."""
    points = np.random.default_rng(0).uniform(0.3, 1.0, (_PROBES, inputs))
    points[3:] *= np.where(np.random.default_rng(1).random((_PROBES - 3, inputs)) < 0.5, -1, 1)
    return points * np.array([1.0, 4.0, -2.0, 1.0, 2.0, 10.0])[:, None]


def in_python(function: Definition, sizes: Sizes, points: Array, outputs: int) -> Array:
    """Return a row per output and a column per point, with NaN where the function fails."""
    results, where = np.full((outputs, len(points)), np.nan), places(sizes)
    with np.errstate(all="ignore"):
        plain = function.evaluate_all([points[:, place] for place in where])
        if plain is not None and plain.size == results.size:
            return plain.reshape(len(points), outputs).T
        for k, point in enumerate(points):
            try:
                result = function.evaluate([point[place] for place in where])
            except ModelError:
                continue
            # Nothing agrees with this, so a length that differs counts as a difference.
            results[:, k] = result if len(result) == outputs else np.finfo(float).max
    return results


@functools.cache
def _factors() -> Array:
    """Return the disturbances, which nodes take in turn. The first copy has none."""
    half = _DISTURBANCE * np.random.default_rng(0).normal(size=(1009, _COPIES // 2, 1))
    return 1 + np.concatenate([np.zeros_like(half[:, :1]), half, -half], axis=1)


def interpret(
    nodes: list[Node], wanted: list[int], inputs: Array, disturb: bool = False
) -> dict[int, Any]:
    """Return the values of the nodes that are `wanted`, and of those that they read.

    `inputs` has the shape (inputs, copies, points), and each value broadcasts to the last two.
    """
    values: dict[int, Any] = {}
    factors = _factors()
    with np.errstate(all="ignore"):
        for position in reachable(nodes, wanted):
            node = nodes[position]
            value = _value(node, values, inputs, disturb)
            if disturb and node[0] not in _EXACT:
                rounds = _rounds(node, values)
                value = np.where(rounds, value * factors[position % len(factors)], value)
            values[position] = value
    return values


def _rounds(node: Node, values: dict[int, Any]) -> Any:
    """Sums and products of whole numbers, such as those that make an index, are exact."""
    if node[0] not in ("add", "subtract", "multiply"):
        return True
    left, right = values[node[1]], values[node[2]]
    return (left != np.rint(left)) | (right != np.rint(right))


def _value(node: Node, values: dict[int, Any], inputs: Array, disturb: bool) -> Any:
    kind = node[0]
    if kind == "input":
        return inputs[node[1]]
    if kind == "constant":
        return node[1]
    if kind == "result":
        return values[node[1]][node[2]]
    if kind == "gather":
        return node[1].at(values[node[2]])
    given = [values[k] for k in operands(node)]
    if kind != "call":
        return (_NOT_IN_NUMPY.get(kind) or getattr(np, kind))(*given) * 1.0
    routine, block = node[1], stack(given, inputs.shape[1:])
    if not disturb:
        return routine.run(block.reshape(len(block), -1)).reshape(-1, *block.shape[1:])
    # Only the undisturbed copy is sure to lie where the inner function may be called.
    results = in_python(routine.function, routine.sizes, block[:, 0].T, routine.outputs)
    return results[:, None] * (1 + 1e4 * (_factors()[0] - 1))


def stack(values: list[Any], shape: tuple[int, ...]) -> Array:
    """Return the values of several nodes as one array."""
    block = np.empty((len(values), *shape))
    for row, value in enumerate(values):
        block[row] = value
    return block


def disturbed(nodes: list[Node], outputs: list[int], points: Array) -> Array:
    """Interpret a tape; the result has the shape (outputs, copies, points)."""
    shape = _COPIES, len(points)
    inputs = np.broadcast_to(points.T[:, None], (points.shape[1], *shape))
    values = interpret(nodes, outputs, inputs, disturb=True)
    return stack([values[output] for output in outputs], shape)


def differences(copies: Array, expected: Array, allowed: Any = 0.0) -> Any:
    """Tell, per output and point, whether the first copy differs by more than rounding explains.

    Two results agree if both have failed, whichever of their outputs show it.
    """
    found, is_finite = copies[:, 0], np.isfinite(copies)
    with np.errstate(all="ignore"):
        drift = np.fmax.reduce(np.abs(copies - copies[:, :1]), axis=1)
        is_close = np.abs(found - expected) <= 1e-9 * np.abs(expected) + 100 * drift + allowed
    on_the_edge = is_finite.any(axis=1) & ~is_finite.all(axis=1)
    both_fail = ~is_finite[:, 0].all(axis=0) & ~np.isfinite(expected).all(axis=0)
    return ~((is_close & np.isfinite(expected)) | on_the_edge | both_fail)


def kernel_differences(kernel: Kernel, points: Array, expected: Array) -> Any:
    """Like `differences`, for compiled code whose steps cannot be disturbed one by one."""
    outputs, size = len(expected), np.fmax.reduce(np.abs(expected), initial=1.0)
    allowed = 1e-12 * np.where(np.isfinite(size), size, 1.0)
    found = routes.run(kernel, [points.T], len(points), outputs)
    differs = differences(found[:, None], expected, allowed)
    if differs.any():
        inputs = points.T[:, None] * np.resize(_factors(), (points.shape[1], _COPIES, 1))
        copies = routes.run(kernel, [inputs.reshape(len(inputs), -1)], inputs[0].size, outputs)
        # A rounding error inside it may be amplified more than one in its arguments is.
        allowed = 1e3 * allowed + 1e-7 * np.abs(expected)
        differs = differences(copies.reshape(outputs, _COPIES, -1), expected, allowed)
    return differs
