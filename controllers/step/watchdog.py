"""Notice a loop that keeps finding plans and yet gets no closer to its target."""

from ...hypergraph.native import compiled, scalar_loops
from .state import Watchdog

# The time to go must halve within this many durations of the longest plan.
_PATIENCE = 1.5
# One setback may be a push. So many show a loop that keeps missing its target.
_SETBACKS = 2
# A plan this many times as long as all before it begins a new move.
_NEW_MOVE = 5.0


@compiled
def restart(w: Watchdog) -> None:
    """Begin to watch a new move."""
    w.first = w.longest = w.least = w.to_halve = w.waited = w.time_near = 0.0
    w.setbacks = 0


@scalar_loops
def _note(w: Watchdog, time_to_go: float) -> None:
    if time_to_go > _NEW_MOVE * w.longest:
        restart(w)
        w.first = w.least = w.to_halve = time_to_go
    w.longest = max(w.longest, time_to_go)
    if time_to_go < w.to_halve / 2:
        w.to_halve, w.waited = time_to_go, 0.0
    if time_to_go > w.least + w.first / 2:
        w.setbacks += 1
        w.least = time_to_go
    w.least = min(w.least, time_to_go)


@scalar_loops
def is_stuck(w: Watchdog, time_to_go: float, held: float, is_near: bool) -> bool:
    """Take note of a step, and tell whether the time to go stalls or keeps coming back.

    That time is 0 if the step has no plan that reaches the target. A loop that `is_near` its
    target only makes small moves against noise. One that stays there has arrived.
    """
    w.waited += held
    if time_to_go > 0:
        _note(w, time_to_go)
    if w.setbacks < _SETBACKS and not w.waited > _PATIENCE * w.longest > 0:
        return False
    w.time_near = w.time_near + held if is_near else 0.0
    if w.time_near > w.first / 2:
        restart(w)
    return not is_near
