"""A problem as data: phases in a row, and the points that their ends must meet."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array
from .bounds import as_state
from .parameters import Signal
from .phase import Phase
from .terms import Term, stage
from .transcription import terms_of

MAX_N = 1_000_000
# A quaternion whose norm is further than this from 1 is a mistake, and not a matter of digits.
_UNIT_TOLERANCE = 0.02


class Ends(NamedTuple):
    """The start and the end of each phase that is still ahead, with NaN where they are free.

    `slack` has an entry per point. Where it is positive, the other components imply that one,
    which may then differ from its value by so much while it is solved for. `rounding` is the
    part of that difference which comes of a point that was typed to a few digits.
    """

    points: tuple[Array, ...]
    t_start: float = 0.0
    slack: tuple[Array | None, ...] = ()
    rounding: tuple[Array, ...] = ()

    @property
    def start(self) -> Array:
        """The first point."""
        return self.points[0]

    @property
    def target(self) -> Array:
        """The last point."""
        return self.points[-1]

    @property
    def must_move(self) -> bool:
        """Whether a given component of a later point differs from the start's."""
        return any((np.abs(point - self.start) > 0).any() for point in self.points[1:])

    def key(self) -> bytes:
        """Return what differs for ends that need different graphs."""
        return bytes([math.isnan(x) for point in self.points for x in point.tolist()])

    def starting_at(self, start: Array) -> Ends:
        """Return these ends with another start."""
        return Ends((start, *self.points[1:]), self.t_start, self.slack)

    def ahead(self, phases: int) -> Ends:
        """Return these ends without the points that lie before the last so many phases."""
        if phases == len(self.points) - 1:
            return self
        slack = self.slack and (None, *self.slack[-phases:])
        return Ends((self.start, *self.points[-phases:]), self.t_start, slack)


@dataclass(frozen=True, eq=False)
class Problem:
    """Phases in a row, and the number of intervals of each."""

    phases: tuple[Phase, ...]
    counts: tuple[int, ...]

    def __getstate__(self) -> dict[str, Any]:
        return {"phases": self.phases, "counts": self.counts}

    @staticmethod
    def joining(phases: Sequence[Phase], counts: Sequence[int]) -> Problem:
        """Put phases in a row. Where two meet, the state obeys the constraints of both."""
        joined = [_leading_into(*pair) for pair in zip(phases, phases[1:], strict=False)]
        last = phases[-1] if not joined else replace(phases[-1], squared_time=False)
        return Problem((*joined, last), tuple(counts))

    def with_legs(self, legs: int) -> Problem:
        """Return a problem of one phase, repeated so that points on the way can lie between."""
        (phase,), (N,) = self.phases, self.counts
        on_the_way = replace(phase, terms=tuple(t for t in phase.terms if not t.terminal))
        return Problem.joining([*(legs - 1) * [on_the_way], phase], legs * [N])

    def mapped(self, change: Callable[[Phase], Phase]) -> Problem:
        """Return the problem with each phase changed."""
        return Problem(tuple(map(change, self.phases)), self.counts)

    def regridded(self, counts: Sequence[int]) -> Problem:
        """Return the problem on other numbers of intervals, with the same limits on its time."""
        rows = zip(self.phases, self.counts, counts, strict=True)
        return Problem(tuple(phase.regridded(N, steps) for phase, N, steps in rows), tuple(counts))

    def from_phase(self, first: int, N: int) -> Problem:
        """Return what is left from one phase on, with N intervals in that one."""
        return Problem(self.phases[first:], (N, *self.counts[first + 1 :]))

    def ahead(self, ends: Ends) -> tuple[Phase, ...]:
        """Return the phases between these ends."""
        return self.phases[1 - len(ends.points) :]

    @cached_property
    def graphs(self) -> dict[Any, Any]:
        """The horizons on which its plans are differentiated."""
        return {}

    @cached_property
    def jumps(self) -> bool:
        """Whether a reset lies between two phases."""
        return any(phase.reset is not None for phase in self.phases[1:])

    @cached_property
    def has_free_time(self) -> bool:
        """Whether the duration of any phase is a variable."""
        return not all(phase.has_fixed_dt for phase in self.phases)

    @cached_property
    def terms(self) -> tuple[dict[str, Term], ...]:
        """All terms of each phase."""
        return tuple(terms_of(phase, self.has_free_time) for phase in self.phases)

    @cached_property
    def _timed(self) -> list[Any]:
        read = (item for terms in self.terms for term in terms.values() for item in term.arguments)
        return [item for item in dict.fromkeys(read) if item is stage.t or isinstance(item, Signal)]

    @cached_property
    def reads_time(self) -> bool:
        """Whether any edge reads the time of its stage, or a signal."""
        return bool(self._timed)

    @property
    def depends_on_time(self) -> bool:
        """Whether the time of the start matters. It does not to a signal that is an array."""
        timed = self._timed
        return bool(timed) and any(item is stage.t or callable(item._value) for item in timed)

    @cached_property
    def is_minimum_time(self) -> bool:
        """Whether time has a price in every phase."""
        return all(phase.time_weight > 0 for phase in self.phases)

    def is_done_at_once(self, ends: Ends) -> bool:
        """Tell whether the start is the target, and nothing asks for more."""
        terminal = any(term.terminal for phase in self.phases for term in phase.terms)
        return self.is_minimum_time and not (terminal or self.jumps or ends.must_move)

    def ends(
        self, start: Array, x_target: Any, via: Any = None, t_start: float = 0.0, passed: int = 0
    ) -> Ends:
        """Check the points after the start. Each is taken the shorter way round from the last.

        The first point that is not `passed` follows the start.
        """
        plant, count = self.phases[0].plant, len(self.phases)
        points = [_normalized(start, plant, "x_start") if plant.quaternions else start]
        if count == 1:
            points.append(_as_point(x_target, "x_target", self.phases[0], points[0]))
            return Ends(tuple(points), t_start)
        via = (count - 1) * [None] if via is None else via
        last = points[0]
        for k, (given, phase) in enumerate(zip([*via, x_target], self.phases, strict=True)):
            points.append(
                _as_point(given, f"via[{k}]" if k < len(via) else "x_target", phase, last)
            )
            last = np.where(np.isnan(points[-1]) | (k < passed), last, points[-1])
            if k + 1 < count and k >= passed and self.phases[k + 1].reset is not None:
                last = np.full(len(last), np.nan)
        return Ends(tuple(points), t_start)


def _leading_into(phase: Phase, following: Phase) -> Phase:
    if following.reset is not None:
        return replace(phase, squared_time=False)
    inherited = tuple(
        replace(term, terminal=True)
        for term in following.state_constraints
        if term not in phase.terms and not any(isinstance(a, Signal) for a in term.arguments)
    )
    lower = np.maximum(phase.x_bounds[0], following.x_bounds[0])
    upper = np.minimum(phase.x_bounds[1], following.x_bounds[1])
    if (lower > upper).any():
        name = phase.plant.state_names[int((lower > upper).argmax())]
        raise ModelError(f"x_bounds of two phases in a row leave no value for {name}")
    terms = (*phase.terms, *inherited)
    return replace(phase, terms=terms, end_bounds=(lower, upper), squared_time=False)


def _normalized(x: Array, plant: Any, name: str) -> Array:
    x = x.copy()
    for first in plant.quaternions:
        norm = float(np.linalg.norm(x[first : first + 4]))
        if abs(norm - 1) > _UNIT_TOLERANCE and (name != "x_start" or norm == 0):
            names = ", ".join(plant.state_names[first : first + 4])
            raise ModelError(f"{name}: the quaternion ({names}) has the norm {norm:.4g}, not 1")
        if not math.isnan(norm):
            x[first : first + 4] /= norm
    return x


def _as_point(given: Any, name: str, phase: Phase, before: Array) -> Array:
    plant = phase.plant
    point = np.full(plant.n_states, np.nan)
    point[: phase.own_plant.n_states] = as_state(given, name, phase.own_plant.state_names)
    lower, upper = phase.end_bounds or phase.x_bounds
    if plant.angles or plant.quaternions:
        point = _normalized(point, plant, name)
        nearest = plant.nearest(point, np.where(np.isnan(before), point, before))
        for i in plant.angles:
            turns = (nearest[i], nearest[i] + math.tau, nearest[i] - math.tau)
            nearest[i] = next((a for a in turns if lower[i] <= a <= upper[i]), point[i])
        point = nearest
    if phase.bounds_states or phase.end_bounds:
        rows = zip(plant.state_names, lower.tolist(), point.tolist(), upper.tolist(), strict=True)
        for state, low, value, high in rows:
            if value < low or value > high:
                side, bound = ("lower", low) if value < low else ("upper", high)
                raise ModelError(
                    f"{name} breaks the {side} bound of {state} in x_bounds: it is {value:g}, "
                    f"and the bound is {bound:g}"
                )
    return point
