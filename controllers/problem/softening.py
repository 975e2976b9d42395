"""Give a problem slacks, with which its state bounds, inequalities and ends can be missed.

A controller switches them on only when it finds no plan without them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import inequality
from .parameters import Parameter
from .phase import Phase, finite_limits
from .terms import PREVIOUS_INPUT, Field, Term, stage


@inequality(linear=True, name="soft target")
def _near_target(x: Any, target: Any, gain: Any) -> Any:
    # The 1 keeps the rows of free components, whose gain is 0, away from their limit.
    return [
        sign * gain[i] * (x[i] - target[i]) - 1.0 * (gain[i] <= 0)
        for sign in (1, -1)
        for i in range(len(x))
    ]


def _limits_states(term: Term) -> bool:
    """A stage's inequality on the inputs alone can always be kept, so it stays hard."""
    reads_state = term.terminal or stage.x in term.arguments or stage.x_next in term.arguments
    # A field such as the slack of an l1 norm gives way by itself.
    is_definition = any(isinstance(a, Field) and a != PREVIOUS_INPUT for a in term.arguments)
    is_inequality = term.edge_type.kind == "inequality"
    return is_inequality and term.is_hard and reads_state and not is_definition


def bounds_as_term(phase: Phase, bounds: Any, soft: Any, gain: Parameter | None = None) -> Term:
    """Return soft inequalities for the finite ones of some state bounds, times a `gain` if any."""
    limits = finite_limits(bounds)
    sides = tuple((i, sign) for i, sign, _ in limits)

    @inequality(linear=True, name="soft state bounds")
    def within(x: Any, bound: Any, *gains: Any) -> Any:
        rows = [sign * (x[i] - bound[k]) for k, (i, sign) in enumerate(sides)]
        return (
            [gains[0][i] * row for (i, _), row in zip(sides, rows, strict=True)] if gains else rows
        )

    arguments = stage.x, Parameter("bounds", [limit for _, _, limit in limits])
    edge_type = phase.shared((sides, gain is None), within.frozen)
    return Term(edge_type, (*arguments, gain) if gain else arguments, within.name, False, soft)


class SoftPhase(NamedTuple):
    """A phase with slacks.

    Attributes
    ----------
    relaxed : list of Term
        Its own inequalities, which have been given a slack.
    added : list of Term
        Those that stand in for its bounds and its end. Their rows are in shares of a state's scale.
    written : dict
        Their parameters that a step writes, by the field of `step.state.Leg` that locates them.
    """

    phase: Phase
    relaxed: list[Term]
    added: list[Term]
    written: dict[str, Parameter]


def with_slacks(phase: Phase, ends_at_target: bool) -> SoftPhase:
    """Return a phase whose limits have slacks. It keeps its own cost."""
    names, size = ("soft_target", "target_gain", "bound_gain"), phase.plant.n_states
    target, end_gain, gain = written = [Parameter(name, np.ones(size)) for name in names]
    terms = [replace(t, soft=1.0) if _limits_states(t) else t for t in phase.terms]
    relaxed = [term for term in terms if term not in phase.terms]
    added = []
    if ends_at_target:
        near = phase.shared(_near_target, _near_target.frozen)
        added.append(Term(near, (stage.x, target, end_gain), near.name, True, 1.0))
    if phase.bounds_states:
        added.append(bounds_as_term(phase, phase.x_bounds, 1.0, gain))
    softened = replace(phase, terms=(*terms, *added))
    return SoftPhase(softened, relaxed, added, dict(zip(names, written, strict=True)))
