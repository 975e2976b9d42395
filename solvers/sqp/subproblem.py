"""The quadratic model of the scaled problem, and a step with its working set."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array


class Subproblem(NamedTuple):
    """Minimise ``g'd + d'(H + damping I)d / 2 + |r|² / (2 softness)`` over d and t in their bounds.

    Here ``r = c + J d - t`` is what the linearised rows miss, so every subproblem is feasible.
    The bounds are those of d and then those of t: zero for an equality, and at most zero for an
    inequality. The multipliers are ``r / softness``.
    """

    hessian: Array  # in the order of a `HessianPattern`
    jacobian: Array  # the program's triplets
    gradient: Array
    constraints: Array
    low: Array
    high: Array
    damping: float
    softness: float


class Step(NamedTuple):
    """A point of a subproblem. Each array has an entry per variable and then one per row."""

    primal: Array  # d, and t
    dual: Array  # the multipliers of the bounds, and those of the rows
    side: Array  # -1 where the lower bound is in the working set, 1 for the upper, or else 0


def guessed_step(q: Subproblem, primal: Array, dual: Array) -> Step:
    """Put in the working set each bound that is nearer than its multiplier is large."""
    upper = (q.high - primal < dual) | (q.low == q.high)
    side = np.where(upper, 1.0, -1.0 * (primal - q.low < -dual))
    return Step(primal.clip(q.low, q.high), dual, side)
