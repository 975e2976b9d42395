"""What a controller returns, and what a loop expects of a controller."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol

from ..hypergraph.arguments import Array


@dataclass(slots=True, eq=False)
class Command:
    """The outcome of one controller step: apply `u` for `dt`, then step again.

    Attributes
    ----------
    u : ndarray
        The input to apply.
    dt : float
        How long to hold it.
    N : int
        The number of intervals in the horizon; 0 under the LQR.
    mode : str
        "mpc" or "lqr".
    status : str
        "optimal" for an ordinary MPC step and for the LQR law. Other values name a fallback.
    cpu_time : float
        The seconds that the step took.
    plan : Plan or None
        The plan that the input comes from.
    message : str
        What was unusual about the step, if anything.
    """

    u: Array
    dt: float
    N: int
    mode: str
    status: str
    cpu_time: float
    plan: Any = field(default=None, repr=False)
    message: str = ""


class Controller(Protocol):
    """Anything that can close a loop."""

    def step(self, x: Any, x_target: Any, *, elapsed: float | None = None) -> Command:
        """Return the command for the measured state `x`."""

    def reset(self) -> None:
        """Forget all earlier steps."""
