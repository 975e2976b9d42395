"""What a controller returns, and what a loop expects of a controller."""

from __future__ import annotations

import inspect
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
    estimate : ndarray or None
        The estimated state at the time of the measurement, under `OutputFeedback`.
    """

    u: Array
    dt: float
    N: int
    mode: str
    status: str
    cpu_time: float
    plan: Any = field(default=None, repr=False)
    message: str = ""
    estimate: Array | None = field(default=None, repr=False)

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # Slots have no class-level defaults, and older pickles lack the estimate.
        for name, value in {"estimate": None, **state[1]}.items():
            setattr(self, name, value)


class Controller(Protocol):
    """Anything that can close a loop. Its `step` may also take the time, as ``t``."""

    def step(self, x: Any, x_target: Any, *, elapsed: float | None = None) -> Command:
        """Return the command for the measured state `x`."""

    def reset(self) -> None:
        """Forget all earlier steps."""


def takes_time(controller: Any) -> bool:
    """Tell whether a controller's `step` has the argument `t`."""
    try:
        return "t" in inspect.signature(controller.step).parameters
    except (TypeError, ValueError):
        return False
