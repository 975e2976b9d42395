"""The problems that are timed from the straight line."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ...controllers import Plan
from ..problems import PUBLISHED, VAN_DER_POL, Case, TrackingLoop
from ..problems.chains import SHORT_LOOP
from ..problems.quadrotors import HOVER_LOOP, hover

_BY_NAME = {case.name: case for case in PUBLISHED}


class Workload(NamedTuple):
    """A case with its transcription."""

    case: Case
    integrator: str
    N: int
    compiled_peer: bool = True  # false where the C compiler would take many minutes

    def __str__(self) -> str:
        return f"{self.case.name}, {self.integrator}, N = {self.N}"

    def solve_call(self, solver: Any = "auto") -> Callable[[], Plan]:
        """Build the problem, and return the whole public call that solves it from the line."""
        case = self.case
        problem = case.build(self.N, self.integrator, solver=solver)
        ends = case.start, case.target
        return partial(problem.solve, *ends, guess="line", tf_guess=case.tf_guess, check=False)


def _in_minimum_time(loop: TrackingLoop, name: str, **task: Any) -> Case:
    """Return the plant of a tracking loop with a minimum-time task."""
    task |= {"dynamics": loop.dynamics, "states": loop.states, "inputs": loop.inputs}
    return Case(name=name, source="ours", u_bounds=loop.u_bounds, **task)


_RATES = (10.0, 10.0, 3.0)
_FLIGHT = _in_minimum_time(
    HOVER_LOOP,
    "quadrotor",
    start=hover((0, 0, 0)),
    target=hover((3, 1, 1), None),
    x_bounds=((None,) * 10 + tuple(-rate for rate in _RATES), (None,) * 10 + _RATES),
    # From 1.5 or 2 s, fatrop never returns.
    tf_guess=1.0,
    best=0.791567,
)
_SWING = _in_minimum_time(
    SHORT_LOOP,
    "chain of 21 states",
    start=SHORT_LOOP.start,
    target=SHORT_LOOP.target,
    tf_guess=2.0,
    best=1.423747,
)

OSCILLATOR = Workload(VAN_DER_POL, "euler", 50)
STEERING = Workload(_BY_NAME["particle steering"], "rk4", 50)
TWO_LINK_ARM = Workload(_BY_NAME["two-link arm"], "rk4", 50)
ROBOT_ARM = Workload(_BY_NAME["robot arm"], "rk4", 50)
QUADROTOR = Workload(_FLIGHT, "rk4", 50)
CHAIN = Workload(_SWING, "rk4", 50, compiled_peer=False)
WORKLOADS = (OSCILLATOR, OSCILLATOR._replace(N=80), STEERING, TWO_LINK_ARM, ROBOT_ARM)
