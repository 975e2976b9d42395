"""Look-ups in tables, as a few operations on a tape however long the table is."""

from __future__ import annotations

import functools
import hashlib
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arguments import Array
from .elementwise import below, choose
from .tape import Table, Tracer, tape_of

# Equal numbers give one table, so that a tape stores equal look-ups once.
_TABLES: weakref.WeakValueDictionary[bytes, Table] = weakref.WeakValueDictionary()


def gatherer(values: Any) -> Callable[[Any], Any]:
    """Return a function from an index, which may be a tracer, to that entry of the values."""
    array = np.array(values, dtype=np.float64).ravel()
    if (array == array[0]).all():
        return lambda _: float(array[0])
    table = _TABLES.setdefault(hashlib.sha256(array.data).digest(), Table(array))

    def gather(index: Any) -> Any:
        if isinstance(index, Tracer):
            return index.tape.record("gather", table, index.position)
        return float(table.at(index))

    return gather


def count_up_to(knots: Array, x: Any, kink: str = "") -> Any:
    """Return how many of the rising knots are at most `x`.

    Equal buckets lead to the first candidate, and bisection does the rest. Knots that are
    about evenly spaced need one comparison. `kink` names a table that is not smooth at them.
    """
    if not isinstance(x, Tracer):
        return float(np.searchsorted(knots, x, side="right"))
    if not len(knots):
        return 0.0
    count: Any = 0.0
    crowd = len(knots)
    if len(knots) > 3 and 0 < knots[-1] - knots[0] < math.inf:
        low, scale = float(knots[0]), 2 * len(knots) / float(knots[-1] - knots[0])
        # Knots and x go through the same arithmetic, so that rounding cannot reorder them.
        members = np.bincount(((knots - low) * scale).astype(np.intp))
        count, crowd = gatherer(np.cumsum(members) - members)((x - low) * scale), int(members.max())
    knot = gatherer(np.append(knots, np.nan))
    for step in [2**k for k in reversed(range(crowd.bit_length()))]:
        count = count + step * below(knot(count + (step - 1)), x, "less_equal")
    return x.tape.mark(count, kink) if kink else count


def piecewise_polynomial(breaks: Array, coefficients: Array, x: Any, kink: str = "") -> Any:
    """Evaluate scipy's ``PPoly`` form at one point; the outer pieces go on for ever.

    The coefficients have the shape (order, pieces, ...), with the highest power first.
    """
    piece = count_up_to(breaks[1:-1], x, kink)
    # A row per piece holds its start and its coefficients, side by side in memory.
    columns = np.moveaxis(coefficients, (0, 1), (-1, 0)).reshape(len(breaks) - 1, -1)
    rows = np.column_stack([breaks[:-1], columns])
    gather, row = gatherer(rows), piece * rows.shape[1]
    start, *numbers = (gather(row + k if k else row) for k in range(rows.shape[1]))
    offset = x - start
    values = [
        functools.reduce(
            lambda total, term: total * offset + term, numbers[k : k + len(coefficients)]
        )
        for k in range(0, len(numbers), len(coefficients))
    ]
    return np.array(values, dtype=object).reshape(coefficients.shape[2:])[()]


def _basis(knots: Array, degree: int, x: Any, kink: str) -> tuple[Any, list[Any]]:
    """Return the first B-spline that is not zero at `x`, and the values of all those."""
    inner = knots[degree : len(knots) - degree]
    # Empty pieces are left out, but of a step function the last one holds its final value.
    starts = np.flatnonzero((np.diff(inner) > 0) | (degree == 0))
    smooth = degree > np.diff(starts).max(initial=1)
    first = count_up_to(inner[starts[1:]], x, "" if smooth else kink)
    if len(starts) < len(inner) - 1:
        first = gatherer(starts)(first)
    knot = gatherer(knots)
    near = {k: knot(first + (degree + k)) for k in range(1 - degree, degree + 1)}
    # The recurrence of Cox and de Boor.
    values: list[Any] = [1.0]
    for order in range(1, degree + 1):
        carried = 0.0
        for k in range(order):
            left, right = near[k + 1 - order], near[k + 1]
            share = values[k] / (right - left)
            values[k], carried = carried + (right - x) * share, (x - left) * share
        values.append(carried)
    return first, values


def tensor_spline(
    knots: Sequence[Array], degrees: Sequence[int], coefficients: Array, point: Any, kink: str
) -> Any:
    """Evaluate a product of B-splines at one point. The coefficients' first axes are theirs."""
    bases = [_basis(*axis, kink) for axis in zip(knots, degrees, point, strict=True)]
    shape = coefficients.shape[: len(bases)]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corner = sum(first * stride for (first, _), stride in zip(bases, strides, strict=True))
    steps = list(itertools.product(*[range(degree + 1) for degree in degrees]))
    result = np.empty(coefficients.shape[len(bases) :], dtype=object)
    for output in np.ndindex(result.shape):
        coefficient = gatherer(coefficients[..., *output])
        near = [coefficient(corner + int(np.dot(step, strides))) for step in steps]
        total = np.array(near, dtype=object).reshape([degree + 1 for degree in degrees])
        for _, values in reversed(bases):
            total = total @ np.array(values, dtype=object)
        result[output] = total
    return result[()]


def at_each(evaluate: Callable[[Any], Any], points: Any, axis: int = 0) -> Any:
    """Evaluate at each entry of `points`, whose axes stand at `axis` among those of the values."""
    points = np.asarray(points, dtype=object)
    values = np.array([evaluate(point) for point in points.ravel()], dtype=object)
    values = values.reshape(points.shape + values.shape[1:])
    return np.moveaxis(values, range(points.ndim), range(axis, axis + points.ndim))[()]


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Stand in for ``np.interp``."""
    if not tape_of(x, xp, fp, left, right):
        x, xp, fp = (np.asarray(item, dtype=float) for item in (x, xp, fp))
        return np.interp(x, xp, fp, left, right, period)
    kind = object if tape_of(xp, fp) else float
    xp, fp = np.asarray(xp, dtype=kind), np.asarray(fp, dtype=kind)
    if xp.shape != fp.shape or xp.ndim != 1:
        raise ValueError("fp and xp are not of the same length")
    if period is not None:
        period, left, right = abs(period), None, None
        x, xp = np.asarray(x, dtype=object) % period, xp % period
        order = np.argsort(xp)
        xp = np.concatenate([xp[order[-1:]] - period, xp[order], xp[order[:1]] + period])
        fp = fp[np.concatenate([order[-1:], order, order[:1]])]
    if kind is float and not (np.diff(xp) >= 0).all():
        raise ValueError("xp does not rise")
    slopes = np.diff(fp) / np.diff(xp)

    def evaluate(point: Any) -> Any:
        value = (_join_constants if kind is float else _join_tracers)(xp, fp, slopes, point)
        value = value if left is None else choose(point < xp[0], left, value)
        return value if right is None else choose(point > xp[-1], right, value)

    return at_each(evaluate, x)


def _join_constants(xp: Array, fp: Array, slopes: Array, x: Any) -> Any:
    breaks = np.concatenate([xp[:1], xp, xp[-1:]])
    coefficients = np.array([np.r_[0.0, slopes, 0.0], np.r_[fp[0], fp]])
    return piecewise_polynomial(breaks, coefficients, x, "np.interp")


def _join_tracers(xp: Array, fp: Array, slopes: Array, x: Any) -> Any:
    """Interpolate in a table that is itself computed, which takes a selection per piece."""
    value = fp[0]
    for start, height, slope in zip(xp, fp, [*slopes, 0.0], strict=True):
        before = below(x, start)
        if isinstance(before, Tracer):
            before.tape.mark(before, "np.interp")
        value = choose(before, value, height + slope * (x - start))
    return value
