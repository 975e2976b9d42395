"""The tables of Bryson, Desai and Hoffman's interceptor (1969), interpolated as in YAPSS.

Units are feet, slugs and pounds. The interpolants have no branches, so they take symbols too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np


def _spline(knots: Sequence[float], values: Sequence[float]) -> Callable[[Any], Any]:
    """Return the not-a-knot cubic spline, as a sum of one clipped cubic per interval."""
    widths = np.diff(knots)
    slopes = np.diff(values) / widths
    system, jumps = np.zeros((len(knots), len(knots))), np.zeros(len(knots))
    for row in range(1, len(knots) - 1):
        left, right = widths[row - 1 : row + 1]
        system[row, row - 1 : row + 2] = left, 2 * (left + right), right
    jumps[1:-1] = 3 * np.diff(slopes)
    # The third derivative is continuous at the second knot and at the last but one.
    system[0, :3] = widths[1], -widths[:2].sum(), widths[0]
    system[-1, -3:] = widths[-1], -widths[-2:].sum(), widths[-2]
    quadratic = np.linalg.solve(system, jumps)
    linear = slopes - widths * (2 * quadratic[:-1] + quadratic[1:]) / 3
    cubic = np.diff(quadratic) / (3 * widths)
    # The outer pieces go on beyond the table.
    lower, upper = np.r_[-1e9, np.zeros(len(widths) - 1)], np.r_[widths[:-1], 1e9]
    pieces = np.column_stack([knots[:-1], lower, upper, linear, quadratic[:-1], cubic])
    return partial(_sum_of_cubics, float(values[0]), tuple(map(tuple, pieces.tolist())))


def _sum_of_cubics(first: float, pieces: tuple, at: Any) -> Any:
    value = first
    for knot, lower, upper, linear, quadratic, cubic in pieces:
        offset = np.minimum(np.maximum(at - knot, lower), upper)
        value = value + offset * (linear + offset * (quadratic + offset * cubic))
    return value


_HEIGHTS = range(0, 95000, 5000)
# Pairs of knots this far apart hold a spline flat where the data have a corner.
_GAP = 1e-5

# fmt: off
density = _spline(_HEIGHTS, [1e-6 * value for value in (
    2377, 2048, 1756, 1496, 1267, 1066, 890.7, 738.2, 587.3, 462.3,
    363.9, 286.5, 225.6, 177.7, 139.2, 109.1, 85.71, 67.43, 53.15,
)])
speed_of_sound = _spline(_HEIGHTS, (
    1116.5, 1097.1, 1077.4, 1057.4, 1036.9, 1016.1, 994.8, 973.1, 968.1, 968.1,
    968.1, 968.1, 968.1, 968.1, 970.9, 974.3, 977.6, 981.0, 984.3,
))
lift_slope = _spline(
    (0, 0.4, 0.8, 0.84 - _GAP, 0.84, 0.9, 1, 1.2, 1.4, 1.6, 1.8),
    (3.44, 3.44, 3.44, 3.44, 3.44, 3.58, 4.44, 3.44, 3.01, 2.86, 2.44),
)
zero_lift_drag = _spline(
    (0, 0.4, 0.8, 0.86 - _GAP, 0.86, 0.9, 1, 1.2, 1.4, 1.6, 1.8),
    (0.013, 0.013, 0.013, 0.013, 0.013, 0.014, 0.031, 0.041, 0.039, 0.036, 0.035),
)
induced_drag = _spline(
    (0, 0.4, 0.8 - _GAP, 0.8, 0.9, 1, 1 + _GAP, 1.2 - _GAP, 1.2, 1.4,
     1.6, 1.6 + _GAP, 1.8 - _GAP, 1.8),
    (0.54, 0.54, 0.54, 0.54, 0.74, 0.79, 0.79 - _GAP / 10, 0.78 + _GAP / 10, 0.78, 0.89,
     0.93, 0.93, 0.93, 0.93),
)

# Thousands of pounds. A row for each 0.2 of Mach number, a column for each height; 0 is no datum.
_THRUST_HEIGHTS = (0, 5000, 10000, 15000, 20000, 25000, 30000, 40000, 50000, 70000)
_THRUST = (
    (24.2,    0,    0,    0,    0,    0,    0,    0,    0,   0),
    (28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7,    0,    0,   0),
    (28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2,  7.3,  4.4,   0),
    (30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3,  8.1,  4.9,   0),
    (34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1,  9.4,  5.6, 1.1),
    (37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2,  6.8, 1.4),
    (36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4,  8.3, 1.7),
    (   0, 36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0, 2.2),
    (   0,    0,    0, 38.7, 35.7, 32.0, 28.1, 19.3, 11.9, 2.9),
    (   0,    0,    0,    0,    0, 34.6, 31.1, 21.7, 13.3, 3.1),
)
# fmt: on
_TOP_MACH, _TOP_HEIGHT = 1.8, 70000


def _fit_thrust() -> tuple[tuple, tuple]:
    """Return the cubic radial basis functions through the data, and the plane that they add to."""
    table = 1000 * np.array(_THRUST)
    rows, columns = np.nonzero(table)
    centres = np.column_stack(
        [0.2 * rows / _TOP_MACH, np.take(_THRUST_HEIGHTS, columns) / _TOP_HEIGHT]
    )
    plane = np.column_stack([np.ones(len(centres)), centres])
    cubes = np.linalg.norm(centres[:, None] - centres, axis=2) ** 3
    system = np.block([[cubes, plane], [plane.T, np.zeros((3, 3))]])
    weights = np.linalg.solve(system, np.r_[table[rows, columns], 0, 0, 0])
    basis = np.column_stack([centres, weights[:-3]])
    return tuple(map(tuple, basis.tolist())), tuple(weights[-3:].tolist())


_BASIS, _PLANE = _fit_thrust()


def thrust(mach: Any, height: Any) -> Any:
    """Return the full thrust."""
    across, up = mach / _TOP_MACH, height / _TOP_HEIGHT
    value = _PLANE[0] + _PLANE[1] * across + _PLANE[2] * up
    for centre_across, centre_up, weight in _BASIS:
        # The small term keeps the root's derivative finite at a centre.
        square = (across - centre_across) ** 2 + (up - centre_up) ** 2 + 1e-16
        value = value + weight * square * np.sqrt(square)
    return value
