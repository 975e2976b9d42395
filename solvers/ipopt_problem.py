"""A workspace's scaled problem in the form that cyipopt calls."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.kernels.interrupts import defer, interrupted
from .ipopt_pattern import padding_of
from .workspace import Workspace


class _Undefined(Exception):
    """A function is not finite at the point."""


def _shielded(result: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Answer any exception with NaN in the shape of the named `result`.

    cyipopt loses exceptions from the Hessian and carries on, and IPOPT 3.14.11 crashes on one
    from the constraints while it checks derivatives. So they are kept for later.
    """

    def shield(callback: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(callback)
        def shielded(self: Callbacks, *arguments: Any) -> Any:
            try:
                return callback(self, *arguments)
            except _Undefined:
                pass
            except BaseException as exception:
                defer(exception)
            return np.full(self.shapes[result], np.nan)[()]

        return shielded

    return shield


class Callbacks:
    """The functions and patterns of one run of IPOPT.

    Constant rows are left out. IPOPT refuses more equalities than variables and ignores the cost
    if the counts are equal, so dummy variables with a quadratic cost keep the variables ahead.
    """

    def __init__(self, workspace: Workspace, deadline: float) -> None:
        self.workspace, self.deadline = workspace, deadline
        s, p = self.s, self.p = workspace.scaled, workspace.program.arrays
        self.n = p.n
        self.rows = np.flatnonzero(~s.is_constant[: p.m])
        self._kept = slice(p.m) if len(self.rows) == p.m else self.rows
        self.is_inequality = p.is_inequality[self.rows]
        self.dummies = max(0, int(np.count_nonzero(~self.is_inequality)) + 1 - p.n)
        self.padding = padding_of(workspace)
        self._zeros = [np.zeros(len(rows)) for rows, _ in self.padding]
        self.shapes: dict[str, Any] = {
            "objective": (),
            "gradient": p.n + self.dummies,
            "constraints": len(self.rows),
            "jacobian": p.jacobian_size + len(self._zeros[0]),
            "hessian": p.hessian_size + len(self._zeros[1]) + self.dummies,
        }
        self.iterations = 0
        self.failure: tuple[Array, int] | None = None
        self._point, self._order = np.zeros(p.n).tobytes(), 1

    def pad(self, vector: Array, filler: Any = 0.0) -> Array:
        """Append the dummies' entries to a vector."""
        return np.append(vector, np.full(self.dummies, filler)) if self.dummies else vector

    def _evaluate(self, x: Array, order: int) -> None:
        y = x[: self.n]
        point = y.tobytes()
        if order == 2 or order > self._order or point != self._point:
            self.s.y[: self.n], self._order = y, -1
            # IPOPT does not look at derivatives unless told to, and infinity there crashes it.
            if not self.workspace.evaluate(order):
                self.failure = (y.copy(), order)
                raise _Undefined
            self._point, self._order = point, order

    @_shielded("objective")
    def objective(self, x: Array) -> float:
        """Return the cost."""
        self._evaluate(x, 0)
        return self.p.cost + (0.5 * (x[self.n :] ** 2).sum() if self.dummies else 0.0)

    @_shielded("gradient")
    def gradient(self, x: Array) -> Array:
        """Return the cost's gradient."""
        self._evaluate(x, 1)
        return self.pad(self.p.gradient[: self.n], x[self.n :])

    @_shielded("constraints")
    def constraints(self, x: Array) -> Array:
        """Return the rows' values."""
        self._evaluate(x, 0)
        return self.p.constraints[self._kept]

    @_shielded("jacobian")
    def jacobian(self, x: Array) -> Array:
        """Return the Jacobian's triplets."""
        self._evaluate(x, 1)
        return np.concatenate([self.p.jacobian[: self.p.jacobian_size], self._zeros[0]])

    @_shielded("hessian")
    def hessian(self, x: Array, multipliers: Array, cost_factor: float) -> Array:
        """Return the triplets of the Lagrangian's Hessian."""
        self.s.lam[self._kept], self.s.sigma = multipliers, cost_factor
        self._evaluate(x, 2)
        values = np.concatenate([self.p.hessian[: self.p.hessian_size], self._zeros[1]])
        return self.pad(values, cost_factor)

    def jacobianstructure(self) -> tuple[Any, Any]:
        """Return the rows and columns of the Jacobian's triplets."""
        p, size = self.p, self.p.jacobian_size
        rows, columns = np.hstack(
            [(p.jacobian_row[:size], p.jacobian_column[:size]), self.padding.jacobian]
        )
        return np.searchsorted(self.rows, rows), columns

    def hessianstructure(self) -> tuple[Any, Any]:
        """Return the rows and columns of the Hessian's triplets."""
        p, dummies = self.p, self.n + np.arange(self.dummies)
        size = p.hessian_size
        own = p.hessian_row[:size], p.hessian_column[:size]
        rows, columns = np.hstack([own, self.padding.hessian, (dummies, dummies)])
        return rows, columns

    def intermediate(self, phase: int, iteration: int, *progress: float) -> bool:
        """Count the iteration, and tell whether to go on."""
        self.iterations = iteration
        return not interrupted() and time.perf_counter() < self.deadline
