"""What passes between the frame of a solve and a backend."""

from collections.abc import Callable
from typing import Any, NamedTuple

# Leaves the scaled Jacobian at the start of a solve in the workspace, for the choice of pivots.
Linearise = Callable[[], None]


class Request(NamedTuple):
    """What a backend is asked to do. The deadline is a reading of `time.perf_counter`."""

    warm: bool
    tolerance: float
    iterations: int
    deadline: float


class Outcome(NamedTuple):
    """What a backend believes. Its result is in the workspace.

    `saddle` means that the cost may curve downward along the constraints there. `settled` means
    that the backend has also found the weak terms in balance, and the optimum close by.
    """

    status: str
    iterations: int
    log: Any = None
    saddle: bool = False
    settled: bool = False
