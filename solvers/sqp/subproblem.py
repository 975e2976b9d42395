"""The quadratic model of the scaled problem, and a step with its working set."""

from ...hypergraph.native import Floats, Struct, scalar_loops
from ..kkt.factor import Factor


class Step(Struct):
    """A point of a subproblem. Each array has an entry per variable and then one per row."""

    primal: Floats  # d, and t
    dual: Floats  # the multipliers of the bounds, and those of the rows
    side: Floats  # -1 where the lower bound is in the working set, 1 for the upper, or else 0


class Subproblem(Struct):
    """Minimise ``g'd + d'(H + damping I)d / 2 + |r|² / (2 softness)`` over d and t in their bounds.

    Here ``r = c + J d - t`` is what the linearised rows miss, so every subproblem is feasible.
    The bounds are those of d and then those of t: zero for an equality, and at most zero for an
    inequality. The multipliers are ``r / softness``.
    """

    f: Factor  # its program holds J, and H in the order of a `HessianPattern`
    size: int  # variables and rows
    linear: Floats  # g and c
    low: Floats
    high: Floats
    damping: float
    softness: float


@scalar_loops
def copy_step(q: Subproblem, source: Step, into: Step) -> None:
    """Copy one step into another."""
    for k in range(q.size):
        into.primal[k], into.dual[k] = source.primal[k], source.dual[k]
        into.side[k] = source.side[k]


@scalar_loops
def guess_working_set(q: Subproblem, step: Step) -> None:
    """Put in the working set each bound that is nearer than its multiplier is large."""
    for k in range(q.size):
        primal, dual, low, high = step.primal[k], step.dual[k], q.low[k], q.high[k]
        at_upper = high - primal < dual or low == high
        step.side[k] = 1.0 if at_upper else -1.0 if primal - low < -dual else 0.0
        step.primal[k] = min(max(primal, low), high)
