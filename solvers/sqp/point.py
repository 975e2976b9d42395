"""The scaled problem at one point, and how far that point is from a solution."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ..workspace import Workspace
from .hessian import sums


class Point(NamedTuple):
    """An iterate, with the values and the triplets of derivatives there."""

    y: Array
    lam: Array
    cost: float
    constraints: Array
    miss: Array  # the constraints, with 0 for an inequality that holds
    violation: float  # the length of `miss`
    gradient: Array
    jacobian: Array
    hessian: Array


def length(vector: Array) -> float:
    """Return the Euclidean norm."""
    return math.sqrt(vector @ vector)


def largest(vector: Array) -> float:
    """Return the largest magnitude."""
    return float(np.abs(vector).max(initial=0.0))


class Problem:
    """Evaluates a workspace, with the Hessian of the Lagrangian or with that of the cost alone."""

    def __init__(self, workspace: Workspace, lagrangian: bool) -> None:
        self._workspace, self.lagrangian = workspace, lagrangian
        s, p = self._s, self._p = workspace.scaled, workspace.program.arrays
        n, m = self.n, self.m = p.n, p.m
        self.low, self.high = s.low[:n], s.high[:n]
        self.row_low = np.where(p.is_inequality[:m], -math.inf, 0.0)
        self._floor = np.where(p.is_inequality[:m], 0.0, -math.inf)
        self._rows = p.jacobian_row[: p.jacobian_size]
        self._columns = p.jacobian_column[: p.jacobian_size]
        self.offset = largest(s.centre[:n] / s.unit[:n])

    def one_sided(self, rows: Array) -> Array:
        """Return the rows' values or multipliers with no negative entry for an inequality."""
        return np.maximum(rows, self._floor)

    def values(self, y: Array) -> tuple[float, Array] | None:
        """Return the cost and the constraints, or None where they are undefined."""
        self._s.y[: self.n] = y
        if not self._workspace.evaluate(0):
            return None
        return self._p.cost, self._p.constraints[: self.m].copy()

    def point(self, y: Array, lam: Array) -> Point | None:
        """Evaluate with derivatives, or return None where something is undefined."""
        s, p, n, m = self._s, self._p, self.n, self.m
        s.y[:n], s.lam[:m] = y, lam if self.lagrangian else 0.0
        if not self._workspace.evaluate(2):
            return None
        constraints, hessian = p.constraints[:m].copy(), p.hessian[: p.hessian_size]
        miss = self.one_sided(constraints)
        slopes = p.gradient[:n].copy(), p.jacobian[: p.jacobian_size].copy()
        # A step needs no curvature to be safe, and OSQP would not notice NaN.
        hessian = np.where(np.isfinite(hessian), hessian, 0.0)
        return Point(y, lam, p.cost, constraints, miss, length(miss), *slopes, hessian)

    def along(self, at: Point, direction: Array) -> Array:
        """Return the Jacobian times a direction."""
        return sums(self._rows, at.jacobian * direction[self._columns], self.m)

    def optimality(self, at: Point) -> tuple[float, Array]:
        """Return the dual error as the final check measures it, and the bounds' multipliers."""
        terms = at.jacobian * at.lam[self._rows]
        slope = at.gradient + sums(self._columns, terms, self.n)
        sizes = np.abs(at.gradient) + sums(self._columns, np.abs(terms), self.n)
        room = self._room(at, slope)
        stationarity = largest(slope * room / np.minimum(np.maximum(sizes / 100, 1.0), 1e4))
        slack = largest(np.minimum(at.miss - at.constraints, 1.0) * np.minimum(at.lam, 100.0))
        return max(stationarity, slack), -slope * (room < 1)

    def violation_slope(self, at: Point) -> float:
        """Return how fast the violation can fall within the bounds."""
        slope = sums(self._columns, at.jacobian * at.miss[self._rows], self.n) / at.violation
        return largest(slope * self._room(at, slope))

    def falls_for_ever(self, at: Point, direction: Array) -> bool:
        """Tell whether a ray stays feasible, up to rounding, while the cost falls steadily.

        Noise in the second differences would keep the iteration itself from going that far.
        """
        rounding = 1e-9 * sums(self._rows, np.abs(at.jacobian * direction[self._columns]), self.m)
        slope = at.gradient @ direction
        for stretch in 10.0 ** np.arange(21):
            y = (at.y + stretch * direction).clip(self.low, self.high)
            values = self.values(y) if slope < 0 else None
            if values is None or values[0] > at.cost + stretch * slope / 2:
                return False
            if (np.abs(self.one_sided(values[1])) > 1e-6 + stretch * rounding).any():
                return False
        return True

    def _room(self, at: Point, slope: Array) -> Array:
        """Return how far each variable can go downhill, up to one unit."""
        return np.minimum(np.where(slope > 0, at.y - self.low, self.high - at.y), 1.0)
