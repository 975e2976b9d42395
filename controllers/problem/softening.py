"""Map a problem to one whose state bounds, inequalities and ends may be missed, at a price."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, inequality
from ...hypergraph.arguments import Array
from .parameters import Parameter
from .phase import Phase, finite_limits
from .problem import Ends, Problem
from .terms import Field, Term, stage
from .trajectory import Scales

# Missing the target by a state's whole range costs this many times the size of the problem's own
# cost. So does passing a bound by that much for a single stage.
_PRICE = 50.0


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
    is_definition = any(isinstance(item, Field) for item in term.arguments)
    return (
        term.edge_type.kind == "inequality" and term.is_hard and reads_state and not is_definition
    )


def has_hard_limits(problem: Problem) -> bool:
    """Tell whether there is anything to soften beside the ends."""
    return any(p.bounds_states or any(map(_limits_states, p.terms)) for p in problem.phases)


class _SoftPhase:
    """Rows are multiplied by their price, so that a unit of every slack costs 1."""

    def __init__(self, phase: Phase) -> None:
        size = phase.plant.n_states
        self.price = Parameter("price", 1.0)
        self.target, self.end_gain, self.gain = (
            Parameter(name, np.ones(size)) for name in ("target", "target gain", "bound gain")
        )
        terms = [self._priced(phase, t) if _limits_states(t) else t for t in phase.terms]
        near = phase.shared(_near_target, _near_target.frozen)
        terms.append(Term(near, (stage.x, self.target, self.end_gain), near.name, True, 1.0))
        if phase.bounds_states:
            terms.append(self._bounds(phase))
        free = (np.full(size, -np.inf), np.full(size, np.inf))
        changes: dict[str, Any] = {"x_bounds": free, "end_bounds": None, "squared_time": False}
        self.phase = replace(phase, terms=tuple(terms), **changes)

    def _priced(self, phase: Phase, term: Term) -> Term:
        def make() -> EdgeType:
            function = term.edge_type.function
            return inequality(lambda *a: a[-1] * function(*a[:-1]), name=term.name).frozen()

        edge_type = phase.shared(("priced", term.edge_type), make)
        return replace(term, edge_type=edge_type, arguments=(*term.arguments, self.price), soft=1.0)

    def _bounds(self, phase: Phase) -> Term:
        limits = finite_limits(phase.x_bounds)
        sides = tuple((i, sign) for i, sign, _ in limits)

        @inequality(linear=True, name="soft state bounds")
        def within(x: Any, gain: Any, bound: Any) -> Any:
            return [sign * gain[i] * (x[i] - bound[k]) for k, (i, sign) in enumerate(sides)]

        arguments = (stage.x, self.gain, Parameter("bounds", [limit[2] for limit in limits]))
        return Term(phase.shared(sides, within.frozen), arguments, within.name, False, 1.0)


class Softening:
    """The soft twin of a problem. It keeps the problem's own cost."""

    def __init__(self, problem: Problem) -> None:
        self._phases = [_SoftPhase(phase) for phase in problem.phases]
        self.problem = Problem(tuple(soft.phase for soft in self._phases), problem.counts)

    def aim(self, ends: Ends, scales: tuple[Scales, ...], cost_size: float) -> Ends:
        """Set the targets and the prices, and return the ends that are still hard."""
        price = _PRICE * cost_size
        rows = zip(self._phases[-len(scales) :], ends.points[1:], scales, strict=True)
        for soft, point, (states, _, _) in rows:
            given = ~np.isnan(point)
            soft.price.value, soft.target.value = price, np.where(given, point, 0.0)
            soft.gain.value, soft.end_gain.value = price / states, given * price / states
        free = np.full(len(ends.start), np.nan)
        return Ends((ends.start, *len(scales) * [free]), ends.t_start)


def share_undone(ends: Ends, reached: Array, scales: Scales) -> float:
    """Return how much of the way to the target is left at a state."""
    start, target = ends.start, ends.target
    before, after = (np.nansum(np.abs(x - target) / scales.states) for x in (start, reached))
    return float(after / before) if before > 0 else 0.0
