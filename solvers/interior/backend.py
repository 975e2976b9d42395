"""The interior-point solver as a backend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from ..request import Linearise, Outcome, Request
from ..solver import Solver
from ..workspace import Workspace
from .driver import Driver
from .start import COLD, WARM


def memory_of(workspace: Workspace) -> Driver:
    """Return the solver's memory in a workspace, bound to the present layout."""
    driver = Driver.of(workspace)
    driver.refresh(workspace)
    return driver


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver):
    """Our own primal-dual interior-point solver, compiled from end to end.

    It takes the options of `Solver`, and this one.

    Parameters
    ----------
    log : bool
        Keep a record per iteration in `Solution.log`: the cost, the primal and dual errors, the
        barrier parameter, the shift of the Hessian, the step length and the phase.
    """

    name: ClassVar[str] = "interior"

    derivatives: str = "auto"
    log: bool = False

    def _analyse(self, workspace: Workspace, linearise: Linearise) -> None:
        Driver.of(workspace).refresh(workspace, linearise)

    def _run(self, workspace: Workspace, request: Request) -> Outcome:
        driver = workspace.kept["interior"]
        driver.iterate.feasibility_only = self._feasibility_only
        return driver.run(
            workspace, request, WARM if request.warm else COLD, self.log, self.verbose
        )


@dataclass(frozen=True, kw_only=True)
class LeastViolation(InteriorPoint):
    """Runs restoration alone. If it ends infeasible, its multipliers show what is in conflict."""

    _feasibility_only: ClassVar[bool] = True
