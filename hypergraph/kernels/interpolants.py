"""scipy's interpolants, evaluated on tracers."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .elementwise import apply, below, choose
from .tables import at_each, count_up_to, gatherer, piecewise_polynomial, tensor_spline
from .tape import Untraceable, tape_of

_choose = np.frompyfunc(choose, 3, 1)


def _outside(x: Any, low: float, high: float, value: Any, fill: tuple[Any, Any]) -> Any:
    return _choose(below(x, low), fill[0], _choose(below(high, x), fill[1], value))


def _extended(
    evaluate: Callable[[Any], Any], low: float, high: float, extrapolate: Any
) -> Callable[[Any], Any]:
    if extrapolate == "periodic":
        return lambda x: evaluate(low + (x - low) % (high - low))
    if extrapolate:
        return evaluate
    return lambda x: _outside(x, low, high, evaluate(x), (math.nan, math.nan))


def _is_smooth(breaks: Any, coefficients: Any) -> bool:
    """Tell whether values and slopes of the pieces meet at the breaks."""
    widths = np.diff(breaks).reshape(-1, *[1] * (coefficients.ndim - 2))
    powers = np.arange(len(coefficients))[::-1].reshape(-1, *[1] * (coefficients.ndim - 1))
    for rows in (coefficients, (powers * coefficients)[:-1]):
        if len(rows):
            ends = functools.reduce(lambda total, row: total * widths + row, rows)
            if not np.allclose(ends[:-1], rows[-1, 1:], rtol=0, atol=1e-8 * np.abs(ends).max()):
                return False
    return True


def _ppoly(table: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    extrapolate = table.extrapolate if extrapolate is None else extrapolate
    name, table = type(table).__name__, table.derivative(nu) if nu else table
    breaks, coefficients = table.x, table.c
    if breaks[0] > breaks[-1]:
        raise Untraceable(f"the breaks of its {name} fall")
    kink = "" if _is_smooth(breaks, coefficients) else name
    evaluate = functools.partial(piecewise_polynomial, breaks, coefficients, kink=kink)
    return at_each(_extended(evaluate, breaks[0], breaks[-1], extrapolate), x, table.axis)


def _bspline(table: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    extrapolate = table.extrapolate if extrapolate is None else extrapolate
    knots, coefficients, degree = (table.derivative(nu) if nu else table).tck

    def evaluate(point: Any) -> Any:
        return tensor_spline([knots], [degree], coefficients, [point], "BSpline")

    return at_each(
        _extended(evaluate, knots[degree], knots[-degree - 1], extrapolate), x, table.axis
    )


def _univariate(table: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    ext = table.ext if ext is None else ext
    spline = sys.modules["scipy.interpolate"].BSpline(*table._eval_args)
    low, high = spline.t[spline.k], spline.t[-spline.k - 1]

    def evaluate(point: Any) -> Any:
        # FITPACK extrapolates derivatives even then.
        if ext in (3, "const") and not nu:
            point = apply("minimum", apply("maximum", point, low), high)
        value = _bspline(spline, point, nu)
        fill = 0.0 if ext in (1, "zeros") else math.nan if ext in (2, "raise") else None
        return value if fill is None else _outside(point, low, high, value, (fill, fill))

    return at_each(evaluate, x)


def _linear_knots(grid: Any) -> Any:
    return np.concatenate([grid[:1], grid, grid[-1:]]).astype(float)


def _entry(values: Any, axes: int, index: Any) -> Any:
    """Return the values at a flat index into their first axes."""
    result = np.empty(values.shape[axes:], dtype=object)
    for output in np.ndindex(result.shape):
        result[output] = gatherer(values[..., *output])(index)
    return result[()]


def _interp1d(table: Any, x: Any) -> Any:
    grid, values, kind = table.x.astype(float), np.moveaxis(table.y, table.axis, 0), table._kind
    middles = grid[:-1] / 2 + grid[1:] / 2
    # The least x at which each later value takes over.
    steps = {
        "previous": grid[1:],
        "next": np.nextafter(grid[:-1], np.inf),
        "nearest": np.nextafter(middles, np.inf),
        "nearest-up": middles,
    }
    fill: Any = math.nan, math.nan
    if not table._extrapolate and not table.bounds_error:
        sides = table._fill_value_below, table._fill_value_above
        fill = [np.resize(side, values.shape[1:]) for side in sides]

    def evaluate(point: Any) -> Any:
        if kind in steps:
            value = _entry(values, 1, count_up_to(steps[kind], point, "interp1d"))
        elif kind == "linear":
            value = tensor_spline([_linear_knots(grid)], [1], values, [point], "interp1d")
        else:
            knots, coefficients, degree = table._spline.tck
            coefficients = coefficients.reshape(-1, *values.shape[1:])
            value = tensor_spline([knots], [degree], coefficients, [point], "interp1d")
        return value if table._extrapolate else _outside(point, grid[0], grid[-1], value, fill)

    return at_each(evaluate, x, table.axis)


def _at_rows(evaluate: Callable[[Any], Any], points: Any) -> Any:
    values = np.array([evaluate(row) for row in points.reshape(-1, points.shape[-1])], dtype=object)
    return values.reshape(points.shape[:-1] + values.shape[1:])[()]


def _regular_grid(table: Any, xi: Any, method: str | None = None, *, nu: Any = None) -> Any:
    name, method, grid = "RegularGridInterpolator", method or table.method, table.grid
    values = np.asarray(table.values)
    spline = getattr(table, "_spline", None) if method == table.method else None
    if nu is not None or (spline is None and method not in ("linear", "nearest")):
        raise Untraceable(f"its {name} has the method {method!r}, or is asked for a derivative")
    if isinstance(xi, tuple) and len(xi) > 1:
        points = np.stack(np.broadcast_arrays(*[np.asarray(x, dtype=object) for x in xi]), axis=-1)
    else:
        points = np.asarray(xi[0] if isinstance(xi, tuple) else xi, dtype=object)
        points = points.reshape(-1, len(grid)) if points.ndim == 1 else points
    fill = math.nan if table.bounds_error else table.fill_value

    def evaluate(point: Any) -> Any:
        if spline is not None:
            value = tensor_spline(spline.t, spline.k, spline.c, point, name)
        elif method == "linear":
            value = tensor_spline([*map(_linear_knots, grid)], [1] * len(grid), values, point, name)
        else:
            index: Any = 0.0
            for axis, x in zip(grid, point, strict=True):
                steps = np.nextafter(axis[:-1] / 2 + axis[1:] / 2, np.inf)
                index = index * len(axis) + count_up_to(steps, x, name)
            value = _entry(values, len(grid), index)
        for axis, x in zip(grid, point, strict=True) if fill is not None else ():
            value = _outside(x, axis[0], axis[-1], value, (fill, fill))
        return value

    return _at_rows(evaluate, points)


def _bivariate(table: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    if dx or dy:
        table = table.partial_derivative(dx, dy)
    *knots, flat = table.tck
    shape = [len(axis) - degree - 1 for axis, degree in zip(knots, table.degrees, strict=True)]
    x, y = np.asarray(x, dtype=object), np.asarray(y, dtype=object)
    points = np.broadcast_arrays(*((x.reshape(-1, 1), y.reshape(1, -1)) if grid else (x, y)))

    def evaluate(point: Any) -> Any:
        held = [
            apply("minimum", apply("maximum", value, axis[0]), axis[-1])
            for value, axis in zip(point, knots, strict=True)
        ]
        coefficients = flat[: math.prod(shape)].reshape(shape)
        return tensor_spline(knots, table.degrees, coefficients, held, "a bivariate spline")

    return _at_rows(evaluate, np.stack(points, axis=-1))


# As functions of the squared distance.
_RADIAL: dict[str, Callable[[Any], Any]] = {
    "linear": lambda s: -(s**0.5),
    "thin_plate_spline": lambda s: 0.5 * s * apply("log", s),
    "cubic": lambda s: s**1.5,
    "quintic": lambda s: -(s**2.5),
    "multiquadric": lambda s: -((s + 1) ** 0.5),
    "inverse_multiquadric": lambda s: (s + 1) ** -0.5,
    "inverse_quadratic": lambda s: 1 / (s + 1),
    "gaussian": lambda s: apply("exp", -s),
}
# Added to a squared distance, it changes no value, and keeps derivatives finite at a centre.
_SOFTENING = 1e-60


def _radial(table: Any, x: Any) -> Any:
    points = np.asarray(x, dtype=object)
    if table.neighbors is not None or points.ndim != 2:
        raise Untraceable("its RBFInterpolator has `neighbors`, or is given no matrix")
    centres, profile = (table.y * table.epsilon).tolist(), _RADIAL[table.kernel]

    def evaluate(point: Any) -> Any:
        scaled = point if table.epsilon == 1 else point * float(table.epsilon)
        terms = [
            profile(sum(((a - b) ** 2 for a, b in zip(scaled, centre, strict=True)), _SOFTENING))
            for centre in centres
        ]
        terms += list(np.prod(((point - table._shift) / table._scale) ** table.powers, axis=1))
        return (np.array(terms, dtype=object) @ table._coeffs).reshape(table.d_shape)[()]

    return _at_rows(evaluate, points)


class Interpolant(NamedTuple):
    """How to evaluate one of scipy's classes, and the attributes that decide its values."""

    evaluate: Callable[..., Any]
    attributes: str


_BY_CLASS = {
    "PPoly": Interpolant(_ppoly, "x c extrapolate axis"),
    "BSpline": Interpolant(_bspline, "t c k extrapolate axis"),
    "UnivariateSpline": Interpolant(_univariate, "_eval_args ext"),
    "interp1d": Interpolant(_interp1d, "x y _kind _spline bounds_error fill_value axis"),
    "RegularGridInterpolator": Interpolant(
        _regular_grid, "grid values method _spline bounds_error fill_value"
    ),
    "RectBivariateSpline": Interpolant(_bivariate, "tck degrees"),
    "RBFInterpolator": Interpolant(_radial, "y _coeffs _shift _scale kernel epsilon neighbors"),
}


def interpolant_for(kind: type) -> Interpolant | None:
    """Return the rule for a class that is called like one of scipy's interpolants."""
    # A program that has not imported the module has none of them, and the import is slow.
    module = sys.modules.get("scipy.interpolate")
    for name, rule in _BY_CLASS.items() if module else ():
        base: Any = getattr(module, name, None)
        if base and issubclass(kind, base) and kind.__call__ is base.__call__:
            return rule
    return None


def look_up(table: Any, *arguments: Any, **options: Any) -> Any:
    """Call an interpolant with arguments that may hold tracers."""
    rule = interpolant_for(type(table))
    if rule and tape_of(*arguments, *options.values()):
        return rule.evaluate(table, *arguments, **options)
    return table(*map(as_plain, arguments), **options)


def as_plain(value: Any) -> Any:
    """Undo the tracer's habit of keeping floats in arrays of objects."""
    is_boxed = isinstance(value, np.ndarray) and value.dtype == object
    return value.astype(float) if is_boxed else value
