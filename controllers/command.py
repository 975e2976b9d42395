"""What a controller returns, and what a loop expects of a controller."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Protocol

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError
from ..plants import Plant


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


def check_controller(controller: Any, plant: Plant) -> None:
    """Refuse an object that cannot close a loop round this plant."""
    if isinstance(controller, type) or not all(
        callable(getattr(controller, name, None)) for name in ("step", "reset")
    ):
        raise ModelError(f"controller must be an object with step and reset, not {controller!r}")
    model = getattr(controller, "plant", plant)
    if (model.n_states, model.n_inputs) != (plant.n_states, plant.n_inputs):
        raise ModelError(
            f"plant has {plant.n_states} states and {plant.n_inputs} inputs, but the "
            f"controller's model has {model.n_states} and {model.n_inputs}"
        )


def step_within_deadline(controller: Any, started: float, *ends: Any, **timing: Any) -> Command:
    """Step a controller, within what is left of its deadline since `started`, if it has one."""
    deadline = getattr(controller, "deadline", None)
    if not deadline:
        return controller.step(*ends, **timing)
    controller.deadline = max(deadline - (perf_counter() - started), 0.2 * deadline)
    try:
        return controller.step(*ends, **timing)
    finally:
        controller.deadline = deadline


def takes_time(controller: Any) -> bool:
    """Tell whether a controller's `step` has the argument `t`."""
    try:
        return "t" in inspect.signature(controller.step).parameters
    except (TypeError, ValueError):
        return False
