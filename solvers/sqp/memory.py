"""What the SQP solver keeps in a workspace from one solve to the next."""

from __future__ import annotations

import numpy as np

from ..workspace import Workspace
from .active_set import ActiveSet
from .admm import Admm
from .hessian import HessianPattern


class Memory:
    """The patterns and the two solvers of subproblems, kept in step with a program's layout."""

    def __init__(self, workspace: Workspace) -> None:
        self._scaled, self._program = workspace.scaled, workspace.program
        self.active_set = ActiveSet()
        self._admm: Admm | None = None
        self._allocations = self._layouts = -1

    def refresh(self) -> None:
        """Follow changes of the graph."""
        program = self._program
        if self._layouts != program.layouts:
            self.pattern, self._admm = HessianPattern(program.arrays), None
            components, rows = map(len, program.graph.births)
            new, self._allocations = self._allocations != program.allocations, -1
            self.active_set.follow(program.arrays, self.pattern, (components, rows), new)
            self._allocations, self._layouts = program.allocations, program.layouts

    def admm(self) -> Admm:
        """Return OSQP, set up for the present layout and bounds."""
        s, p = self._scaled, self._program.arrays
        bounded = np.isfinite(s.low[: p.n]) | np.isfinite(s.high[: p.n])
        if self._admm is None or (self._admm.bounded != bounded).any():
            self._admm = Admm(p, self.pattern, bounded)
        return self._admm
