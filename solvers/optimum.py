"""The conditions of optimality, linearised at a solution. Derivatives and covariances follow.

An interior solver stops short of its bounds, and cannot tell a small multiplier from a small gap.
A Newton step on the active set tells them apart, and makes the point exact.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..hypergraph import Graph, ModelError, Program
from ..hypergraph.arguments import Array, Indices
from ..hypergraph.assembly.evaluation import CURVATURES, SLOPES
from ..hypergraph.assembly.structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY
from ..hypergraph.freed import Freed
from .active_system import ActiveSystem, Pattern

# Shifts of the equilibrated matrix: one that covers a solver's tolerance and the error of
# differences, and one that covers only rounding.
_COARSE, _FINE = 1e-9, 1e-14
# After a longer Newton step, in scaled units, the derivatives are taken again.
_CLOSE = 1e-6
# The active set must last for this share of a parameter's size, or the derivative is one-sided.
_WEAK = 1e-6
# A scaled residual or gap above this is not one that a solver has left.
_FAR = 1e-2
_NOISE = 1e-9
_ROUNDS = 12
_CHANGED = "the solution is no optimum of the problem as it is now; solve again after a change"


class Point(NamedTuple):
    """The flat arrays of a solution."""

    values: Array
    multipliers: Array
    bound_multipliers: Array


class Slopes(NamedTuple):
    """Derivatives, with a column for each parameter, and what is doubtful about them.

    Attributes
    ----------
    values, cost : ndarray
        Those of `Graph.values`, with NaN where there is none, and those of the cost.
    weak_bounds, weak_rows : ndarray of int
        The flat positions of the bounds and rows that are only weakly active.
    undetermined : ndarray of int
        Those of the values in which the optimum is not isolated.
    blocked : ndarray of bool
        The parameters whose change the active set cannot follow.
    """

    values: Array
    cost: Array
    weak_bounds: Indices
    weak_rows: Indices
    undetermined: Indices
    blocked: Any


class Evaluator:
    """A second program for a graph, in which chosen parameters are variables."""

    def __init__(self, curvature: int) -> None:
        self._view, self.curvature = Freed(), curvature
        self.program = Program(self._view, derivatives="auto")
        # A user's Jacobian need not be right in the columns of parameters.
        self.program.arrays.trust_jacobians = self.program.arrays.notes_lengths = 0
        self._layouts = -1
        self._pattern: Pattern | None = None
        self.last: Any = None

    @staticmethod
    def of(graph: Graph, curvature: int = FULL_CURVATURE) -> Evaluator:
        """Return the one that the graph keeps. Hold the graph's lock while you use it."""
        key = (Evaluator, curvature)
        if key not in graph.workspaces:
            graph.workspaces[key] = Evaluator(curvature)
        return graph.workspaces[key]

    def load(self, graph: Graph, point: Point, parameters: Indices) -> None:
        """Free the parameters, and go to a point."""
        self._view.follow(graph, point.values, parameters)
        self.program.refresh()
        p = self.program.arrays
        self.program.set_curvature(self.curvature)
        p.point[: p.size] = point.values
        p.x[: p.n] = point.values[p.component[: p.n]]
        p.multipliers[: p.m] = point.multipliers[p.row_position[: p.m]]

    def evaluate(self, order: int) -> Array:
        """Evaluate, and return the gradient of the Lagrangian without the bounds' terms."""
        if not self.program.evaluate(order):
            raise self.program.explain_failure()
        p = self.program.arrays
        size = p.jacobian_size
        terms = p.jacobian[:size] * p.multipliers[p.jacobian_row[:size]]
        return p.gradient[: p.n] + np.bincount(p.jacobian_column[:size], terms, p.n)

    def pattern(self) -> Pattern:
        """Return the pattern of the KKT matrix."""
        if self._pattern is None or self._layouts != self.program.layouts:
            self._pattern = Pattern(self.program.arrays)
            self._layouts = self.program.layouts
        return self._pattern


def cost_slopes(graph: Graph, point: Point, parameters: Indices) -> Array:
    """Return the slope of the optimal cost by each parameter, which is that of the Lagrangian."""
    evaluator = Evaluator.of(graph)
    evaluator.load(graph, point, parameters)
    slopes = np.append(evaluator.evaluate(SLOPES), 0.0)
    return slopes[evaluator.program.arrays.column[parameters]]


class Optimum:
    """The factorised conditions at a solution. Once made, it needs its graph no more.

    The unknowns are the variables, the `parameters` among them, and then the rows' multipliers.
    Each bound and inequality has a gap and a multiplier, of which the active set holds one at zero.

    Parameters
    ----------
    graph, point
        The problem and its solution.
    parameters : ndarray of int
        The flat positions of the fixed components to differentiate by.
    gauss_newton : bool
        Leave out the curvature of residuals and constraints.
    with_bounds : bool
        If false, no bound of a variable counts as active.
    """

    def __init__(
        self,
        graph: Graph,
        point: Point,
        parameters: Indices,
        gauss_newton: bool = False,
        with_bounds: bool = True,
    ) -> None:
        evaluator = Evaluator.of(graph, GAUSS_NEWTON_COST_ONLY if gauss_newton else FULL_CURVATURE)
        evaluator.load(graph, point, parameters)
        p = evaluator.program.arrays
        self._n, self._size, self._pattern = p.n, p.size, evaluator.pattern()
        self._components = p.component[: p.n].copy()
        self._row_positions = p.row_position[: p.m].copy()
        self._columns = p.column[: p.size].copy()
        self._parameters = self._columns[parameters]
        self._is_parameter = np.zeros(p.n + p.m, bool)
        self._is_parameter[self._parameters] = True
        self._is_variable = np.arange(p.n + p.m) < p.n
        self._linearise(evaluator)
        self._choose_scale(p)
        self._guess_active_set(p, point.bound_multipliers[self._components])
        if with_bounds:
            step = self._polish(p)
        else:
            self._active[: p.n] = False
        is_rough = gauss_newton or not with_bounds or np.abs(step / self._scale).max() > _CLOSE
        if is_rough or self._system.null_vector(1e-3) is not None:
            if not gauss_newton:
                p.x[: p.n] += step[: p.n]
                p.multipliers[: p.m] += step[p.n :]
                bounds = p.lower[self._components], p.upper[self._components]
                np.clip(p.x[: p.n], *bounds, out=p.x[: p.n])
                self._linearise(evaluator)
            has_differences = p.noise > 100 * p.rounding and not gauss_newton
            self._factorise(_COARSE if has_differences else _FINE, _FINE)
            self._null = self._system.null_vector()
        else:
            self._null = None

    def _linearise(self, evaluator: Evaluator) -> None:
        p = evaluator.program.arrays
        self._residual = np.concatenate([evaluator.evaluate(CURVATURES), p.constraints[: p.m]])
        self._matrix = self._pattern.matrix(p)

    def _choose_scale(self, p: Any) -> None:
        """Size the unknowns so that the cost and each row have slopes of size one."""
        n, at, pattern = self._n, self._components, self._pattern
        size = np.abs(p.x[:n])
        guessed = np.minimum(np.maximum(size, 1.0), p.upper[at] - p.lower[at])
        guessed = np.where(self._is_parameter[:n] & (size > 0), size, guessed)
        self._unit = unit = np.where(p.scale[at] > 0, p.scale[at], guessed)
        free = np.concatenate([unit, np.zeros(p.m)]) * ~self._is_parameter
        slopes = pattern.largest(np.abs(self._matrix.data) * free[pattern.rows])
        cost = (np.maximum(slopes[:n], np.abs(p.gradient[:n])) * free[:n]).max(initial=0.0)
        root = np.sqrt(cost) or 1.0
        # Dividing the variables and multiplying the rows by this root gives the cost its weight.
        self._scale = np.concatenate([unit, root**2 / np.where(slopes[n:] > 0, slopes[n:], 1.0)])
        self._root = root

    def _guess_active_set(self, p: Any, z: Array) -> None:
        """Call a limit active if its multiplier exceeds its gap, and check the point."""
        n, at, scale = self._n, self._components, self._scale
        dual_scale = self._root**2 / scale
        x, rows, multipliers = p.x[:n], self._residual[n:], p.multipliers[: p.m]
        below, above = x - p.lower[at], p.upper[at] - x
        is_large = np.abs(z) > _FAR * dual_scale[:n]
        self._side = side = np.where(np.where(is_large, z > 0, above < below), 1.0, -1.0)
        gap = np.where(side > 0, above, below) / scale[:n]
        # A large multiplier far from any bound belongs to one that has been lifted since.
        gap[is_large & (gap > _FAR)] = 0.0
        self._gap = np.concatenate([gap, -rows / dual_scale[n:]])
        self._force = np.concatenate([side * z / dual_scale[:n], multipliers / scale[n:]])
        self._is_limit = np.concatenate([gap < np.inf, p.is_inequality[: p.m]])
        self._is_limit &= ~self._is_parameter
        self._active = np.where(self._is_limit, self._force > self._gap, ~self._is_variable)

        imbalance = np.abs(self._residual[:n] + z) / (dual_scale[:n] + np.abs(z))
        broken = np.where(self._is_limit | self._is_variable, -self._gap, np.abs(self._gap))
        worst = max(imbalance[~self._is_parameter[:n]].max(initial=0.0), broken.max(initial=0.0))
        if worst > _FAR / 10:
            raise ModelError(_CHANGED)

    def _factorise(self, variable_shift: float, row_shift: float) -> None:
        live = (self._is_variable != self._active) & ~self._is_parameter
        shifts = np.where(self._is_variable, variable_shift, -row_shift)
        scale = self._scale / self._root
        self._system = ActiveSystem(self._pattern, self._matrix, live, scale, shifts)

    def _changes(self, step: Array, residual: Array) -> Array:
        """Return the scaled change of what each limit leaves free, its multiplier or its gap.

        `step` is that of the unknowns, and `residual` the change of their equations.
        """
        sign = np.concatenate([-self._side, np.ones(len(self._row_positions))])[:, None]
        scale, is_variable = self._scale[:, None], self._is_variable[:, None]
        of_equations = np.where(is_variable, sign, -sign) * residual * scale / self._root**2
        return np.where(is_variable == self._active[:, None], of_equations, sign * step / scale)

    def _polish(self, p: Any) -> Array:
        """Correct the active set until Newton's step keeps to it, and return that step."""
        n = self._n
        multipliers = np.concatenate([np.zeros(n), p.multipliers[: p.m]])
        for _ in range(_ROUNDS):
            self._factorise(_COARSE, _COARSE)
            active = self._active
            step = np.where(active, 0.0, -multipliers)
            step[:n] = np.where(active[:n], self._side * self._gap[:n] * self._scale[:n], 0.0)
            right = -(self._residual + self._matrix @ step)
            step += self._system.solve(right[:, None], 1)[:, 0]
            residual = self._residual + self._matrix @ step
            before = np.where(active, self._force, self._gap)
            after = self._changes(step[:, None], residual[:, None])[:, 0]
            self._margin = after + np.where(self._is_variable != active, before, 0.0)
            wrong = np.flatnonzero(self._is_limit & (self._margin < -_NOISE))
            if not wrong.size:
                return step
            # One wrong choice can throw all else far off, so those that block first change first.
            reached = np.maximum(before[wrong], _NOISE)
            shares = reached / (reached - self._margin[wrong])
            active[wrong[shares <= 2 * shares.min()]] ^= True
        self._factorise(_COARSE, _COARSE)
        return np.zeros(len(step))

    def _blocked(self) -> Any:
        """Tell for which parameters the equations have no solution."""
        if self._null is None:
            return np.zeros(len(self._parameters), bool)
        scale, columns = self._system.scale, self._matrix[:, self._parameters]
        largest = abs(columns).T @ scale
        return np.abs(columns.T @ (scale * self._null)) > 1e-5 * largest

    @property
    def undetermined(self) -> Indices:
        """The flat positions of the values that can change at no cost."""
        if self._null is None:
            return self._components[:0]
        return self._components[self._null[: self._n] != 0]

    def slopes(self) -> Slopes:
        """Return the derivatives by all parameters, at the price of a substitution for each."""
        n, count = self._n, len(self._parameters)
        step = np.zeros((len(self._scale), count))
        step[self._parameters, np.arange(count)] = 1.0
        step += self._system.solve(-(self._matrix @ step))
        blocked, undetermined = self._blocked(), self.undetermined
        values = np.zeros((self._size, count))
        values[self._components] = step[:n]
        values[undetermined] = values[:, blocked] = np.nan

        weak = np.flatnonzero(self._is_limit & (self._margin < _FAR))
        if weak.size:
            changes = self._changes(step, self._matrix @ step)[weak] * self._unit[self._parameters]
            rate = np.abs(changes[:, ~blocked]).max(axis=1, initial=0.0)
            weak = weak[(self._margin[weak] < _WEAK * rate) & (rate > _WEAK)]
            weak = weak if self._null is None else weak[self._null[weak] == 0]
        bounds, rows = self._components[weak[weak < n]], self._row_positions[weak[weak >= n] - n]
        cost = self._residual[self._parameters]
        return Slopes(values, cost, bounds, rows, undetermined, blocked)

    def pull_back(self, weights: Array) -> Array:
        """Return the slope of ``weights @ values`` by each parameter, from one adjoint solve.

        It is NaN where there is none.
        """
        right = np.zeros(len(self._scale))
        right[: self._n] = weights[self._components]
        adjoint = self._system.solve(right[:, None])[:, 0]
        slopes = (right - self._matrix @ adjoint)[self._parameters]
        slopes[self._blocked() | weights[self.undetermined].any()] = np.nan
        return slopes

    def covariance(self, first: Indices, second: Indices) -> Array:
        """Return the covariance of two sets of values. One that is undetermined has inf and NaN."""
        found = np.zeros((len(first), len(second)))
        rows, columns = self._columns[first], self._columns[second]
        free = np.flatnonzero(columns >= 0)
        for start in range(0, len(free), 32):
            part = free[start : start + 32]
            right = np.zeros((len(self._scale), len(part)))
            right[columns[part], np.arange(len(part))] = 2.0  # The cost has no factor 1/2.
            found[:, part] = self._system.solve(right)[rows] * (rows >= 0)[:, None]
        undetermined = self.undetermined
        one, other = np.isin(first, undetermined), np.isin(second, undetermined)
        found[one] = found[:, other] = np.nan
        found[one[:, None] & (first[:, None] == second)] = np.inf
        return found

    def null_space(self, positions: Indices) -> Array:
        """Return rows that span the changes of some free values which leave the cost as it is.

        Each value counts in a unit of its own.
        """
        count = 0 if self._null is None else len(positions)
        vectors: list[Any] = [self._system.null_vector(0.0, seed) for seed in range(count)]
        return np.array([vector[self._columns[positions]] for vector in vectors])
