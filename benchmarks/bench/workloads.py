"""The problems that are timed from the straight line."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ...controllers import Plan
from ..problems import PUBLISHED, VAN_DER_POL, Case

_BY_NAME = {case.name: case for case in PUBLISHED}


class Workload(NamedTuple):
    """A case with its transcription."""

    case: Case
    integrator: str
    N: int

    def __str__(self) -> str:
        return f"{self.case.name}, {self.integrator}, N = {self.N}"

    def solve_call(self, solver: Any = "auto") -> Callable[[], Plan]:
        """Build the problem, and return the whole public call that solves it from the line."""
        case = self.case
        problem = case.build(self.N, self.integrator, solver=solver)
        ends = case.start, case.target
        return partial(problem.solve, *ends, guess="line", tf_guess=case.tf_guess, check=False)


OSCILLATOR = Workload(VAN_DER_POL, "euler", 50)
STEERING = Workload(_BY_NAME["particle steering"], "rk4", 50)
TWO_LINK_ARM = Workload(_BY_NAME["two-link arm"], "rk4", 50)
ROBOT_ARM = Workload(_BY_NAME["robot arm"], "rk4", 50)
WORKLOADS = (OSCILLATOR, OSCILLATOR._replace(N=80), STEERING, TWO_LINK_ARM, ROBOT_ARM)
