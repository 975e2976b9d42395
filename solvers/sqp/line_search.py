"""A line search on the exact penalty function ``cost + penalty * violation``."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ...hypergraph.arguments import Array
from .point import Point, Problem, largest, length
from .subproblem import Step

_CORRECTIONS = 3


class Move(NamedTuple):
    """An accepted step: where it led, its share of the full one, and the penalty it needed."""

    point: Point
    step: Step
    alpha: float
    penalty: float


class LineSearch:
    """One search along a subproblem's step.

    `lam` are that step's multipliers, `curvature` is the model's along it, and `penalty` is what
    the last search used.
    """

    def __init__(
        self, problem: Problem, at: Point, step: Step, lam: Array, curvature: float, penalty: float
    ) -> None:
        self._problem, self._at, self._step, self._lam = problem, at, step, lam
        self._direction = step.primal[: problem.n]
        self._left = length(problem.one_sided(at.constraints + problem.along(at, self._direction)))
        gain, slope = at.violation - self._left, float(at.gradient @ self._direction)
        self._penalty = _penalty(penalty, length(lam), gain, slope + max(curvature, 0.0) / 2)
        self._promise = self._penalty * gain - slope - min(curvature, 0.0) / 2
        # Close to a solution, changes of the merit drown in rounding and must not block the step.
        blur = 1e-11 + 1e-15 * (problem.offset + largest(at.y))
        self._noise = 1e-14 * (abs(at.cost) + 1) + blur * self._penalty

    def run(self, shortest: float, resolve: Callable[[Array, Step], Step | None]) -> Move | None:
        """Backtrack down to a share `shortest` of the step.

        `resolve` solves the subproblem again for other values of the constraints.
        """
        at, alpha = self._at, 1.0
        while alpha >= shortest and self._promise >= -self._noise:
            step, y = self._step, self._reach(alpha * self._direction)
            values = self._problem.values(y)
            accepted = self._accepts(values, alpha)
            if not accepted and alpha == 1 and (corrected := self._correct(y, values, resolve)):
                accepted, (step, y) = True, corrected
            lam = at.lam + alpha * (self._lam - at.lam)
            if accepted and (point := self._problem.point(y, lam)):
                return Move(point, step, alpha, self._penalty)
            alpha *= 0.5 if alpha > 0.01 else 0.1
        return None

    def _reach(self, direction: Array) -> Array:
        return (self._at.y + direction).clip(self._problem.low, self._problem.high)

    def _violation(self, values: tuple[float, Array] | None) -> float:
        return math.inf if values is None else length(self._problem.one_sided(values[1]))

    def _accepts(self, values: tuple[float, Array] | None, alpha: float) -> bool:
        at, violation = self._at, self._violation(values)
        # Far outside the feasible set, the cost may fall faster than any penalty rises.
        if values is None or violation > 100 * max(1.0, at.violation):
            return False
        rise = values[0] - at.cost + self._penalty * (violation - at.violation)
        return rise <= self._noise - 1e-4 * alpha * self._promise

    def _correct(
        self,
        y: Array,
        values: tuple[float, Array] | None,
        resolve: Callable[[Array, Step], Step | None],
    ) -> tuple[Step, Array] | None:
        """Bend a rejected full step along the constraints: the second-order correction."""
        problem, step, before = self._problem, self._step, math.inf
        for _ in range(_CORRECTIONS):
            violation = self._violation(values)
            if values is None or not 1.1 * self._left < violation < 0.7 * before:
                break
            bent = resolve(values[1] - problem.along(self._at, y - self._at.y), step)
            if bent is None:
                break
            step, y, before = bent, self._reach(bent.primal[: problem.n]), violation
            values = problem.values(y)
            if self._accepts(values, 1.0):
                return step, y
        return None


def _penalty(last: float, multipliers: float, gain: float, rise: float) -> float:
    """Return a penalty for which the step goes downhill.

    The step promises that the violation falls by `gain` while the cost goes up by `rise`.
    """
    if gain <= 0:
        return multipliers
    # It may fall, or the huge multipliers of a poor start would shorten every later step.
    least = 1.2 * multipliers
    penalty = max(least, math.sqrt(least * last), 1e-8)
    return max(penalty, min(rise / (0.9 * gain), 1e3 * penalty))
