"""What the compiled iteration asks of Python: OSQP, eigenvalues, printing and Ctrl-C."""

import math

from ...hypergraph.native import Struct, call, compiled
from ..clock import Clock, now

LOOK_FOR_INTERRUPT, PRINT, MAKE_CONVEX, RUN_OSQP = range(4)
FAILED, DONE, INTERRUPTED = range(3)


class Host(Struct):
    """The way back into Python, and the time at which to stop."""

    callback: int
    clock: Clock
    deadline: float
    period: float  # how often Python must get a chance to see Ctrl-C
    next_look: float


@compiled
def ask(host: Host, request: int) -> bool:
    """Have Python serve a request, and tell whether it could. An interrupt ends the time."""
    answer = call(host.callback, (request,))
    if answer == INTERRUPTED:
        host.deadline = -math.inf
    return answer == DONE


@compiled
def is_late(host: Host) -> bool:
    """Tell whether the deadline has passed or the user has interrupted."""
    time = now(host.clock)
    if time >= host.next_look:
        host.next_look = time + host.period
        ask(host, LOOK_FOR_INTERRUPT)
    return time > host.deadline
