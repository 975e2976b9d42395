"""A workspace's scaled problem in the form that cyipopt calls."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.kernels.interrupts import defer, interrupted
from ..workspace import Workspace
from .pattern import Pattern, Triplets

# Moving the origin further than this would cost digits.
_NEARBY = 10.0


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
    """The functions and patterns of one layout.

    IPOPT's variables are ``y - origin``, where the origin is a nearby bound. So their bounds
    stay the same from one start to the next, and one `cyipopt.Problem` serves many solves.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.layouts = workspace, workspace.program.layouts
        self.s, self.p = workspace.scaled, workspace.program.arrays
        p, pattern = self.p, Pattern(self.p)
        self._pattern, self.n, self.dummies = pattern, p.n, pattern.dummies
        self.rows, self.is_inequality = pattern.rows, pattern.is_inequality
        self._kept = slice(p.m) if len(self.rows) == p.m else self.rows
        self._slopes = np.zeros(len(pattern.jacobian[0]))
        self._bends = np.zeros(len(pattern.hessian[0]))
        self.shapes: dict[str, Any] = {
            "objective": (),
            "gradient": p.n + self.dummies,
            "constraints": len(self.rows),
            "jacobian": len(self._slopes),
            "hessian": len(self._bends),
        }
        self.problem: Any = None
        self.settings: tuple[Any, ...] = ()
        self.options: dict[str, Any] = {}

    @staticmethod
    def of(workspace: Workspace) -> Callbacks:
        """Return the callbacks for a workspace's present layout."""
        kept = workspace.kept.get("ipopt")
        if kept is None or kept.layouts != workspace.program.layouts:
            if kept is not None:
                kept.close()
            kept = workspace.kept["ipopt"] = Callbacks(workspace)
        return kept

    def close(self) -> None:
        """Free IPOPT's memory."""
        problem, self.problem, self.settings, self.options = self.problem, None, (), {}
        if problem is not None:
            problem.close()

    def begin(self, deadline: float) -> None:
        """Start a run from the point at which the workspace has just been scaled."""
        low, high = self.s.low[: self.n], self.s.high[: self.n]
        self.origin = np.where(low > -_NEARBY, low, np.where(high < _NEARBY, high, 0.0))
        self.bounds = low - self.origin, high - self.origin
        self.deadline, self.iterations = deadline, 0
        self.failure: tuple[Array, int] | None = None
        self._point, self._order = (-self.origin).tobytes(), 1

    def pad(self, vector: Array, filler: Any = 0.0) -> Array:
        """Append the dummies' entries to a vector."""
        return np.append(vector, np.full(self.dummies, filler)) if self.dummies else vector

    def _evaluate(self, x: Array, order: int) -> None:
        x = x[: self.n]
        point = x.tobytes()
        if order == 2 or order > self._order or point != self._point:
            y = x + self.origin
            self.s.y[: self.n], self._order = y, -1
            # IPOPT does not look at derivatives unless told to, and infinity there crashes it.
            if not self.workspace.evaluate(order):
                self.failure = (y, order)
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
        size = self.p.jacobian_size
        self._slopes[:size] = self.p.jacobian[:size]
        return self._slopes

    @_shielded("hessian")
    def hessian(self, x: Array, multipliers: Array, cost_factor: float) -> Array:
        """Return the triplets of the Lagrangian's Hessian."""
        self.s.lam[self._kept], self.s.sigma = multipliers, cost_factor
        self._evaluate(x, 2)
        size = self.p.hessian_size
        self._bends[:size] = self.p.hessian[:size]
        if self.dummies:
            self._bends[-self.dummies :] = cost_factor
        return self._bends

    def jacobianstructure(self) -> Triplets:
        """Return the rows and columns of the Jacobian's triplets."""
        return self._pattern.jacobian

    def hessianstructure(self) -> Triplets:
        """Return the rows and columns of the Hessian's triplets."""
        return self._pattern.hessian

    def intermediate(self, phase: int, iteration: int, *progress: float) -> bool:
        """Count the iteration, and tell whether to go on."""
        self.iterations = iteration
        return not interrupted() and time.perf_counter() < self.deadline
