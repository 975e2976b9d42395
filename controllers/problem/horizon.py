"""A problem as a live graph, which is reshaped in place when N changes."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...hypergraph import Function, Graph, Vertex, equality
from ...plants import Plant
from ...solvers import Start
from .leg import Leg, carried
from .live_leg import LiveLeg
from .parameters import Parameter
from .phase import Bounds
from .problem import Ends, Problem
from .terms import PREVIOUS_INPUT, Term, stage
from .trajectory import Path, Scales


@equality(linear=True, name="continuity")
def _continuous(before: Any, after: Any) -> Any:
    return after - before


class Horizon:
    """The graph of a problem, for ends whose start has the free components of the given one.

    The functions are first tried on `sample`. With a `capacity`, a phase has room for so many
    intervals.

    Attributes
    ----------
    graph_legs, legs : list
        The `Leg` of each phase, and its `LiveLeg`.
    shared : dict
        The vertices that belong to no stage, by plant, parameter or `stage.x_start`.
    layouts, counts, scales : tuple
        For each phase, its spans, its N and its `Scales`.
    """

    def __init__(
        self, problem: Problem, sample: Path, ends: Ends, capacity: int | None = None
    ) -> None:
        self.problem, self.graph, self._shrinks = problem, Graph(), capacity is not None
        shared: dict[Any, Vertex] = {}
        self.shared = shared
        count = len(problem.phases)
        suffixes = [f" in phase {k}" for k in range(count)] if count > 1 else [""]
        rows = zip(problem.phases, problem.terms, sample, problem.counts, strict=True)
        legs = [
            Leg(self.graph, phase, terms, guess, max(N, capacity or 0), shared, suffix)
            for (phase, terms, guess, N), suffix in zip(rows, suffixes, strict=True)
        ]
        self._add_shared(legs, shared, sample)
        for leg in legs:
            if problem.reads_time:
                leg.add_time(ends.t_start, problem.has_free_time)
            leg.add_terms()
        for leg, following, N in zip(legs, legs[1:], problem.counts[1:], strict=False):
            _link(leg, following, following.capacity - N)
        free_start = np.isnan(ends.start)
        if free_start.any() and not self._shrinks:
            _constrain_start(legs[0])

        # The graph is complete, so views of its arrays now stay valid.
        self._values, self._fixed = self.graph.values, self.graph.live("fixed")
        self.graph_legs, self.legs = legs, [LiveLeg(leg) for leg in legs]
        self._given_start = ~free_start if free_start.any() else None
        self._params: list[tuple[Any, slice]] = [
            (key, v.span) for key, v in shared.items() if isinstance(key, Plant)
        ]
        self._parameters = [(p, v.span) for p, v in shared.items() if isinstance(p, Parameter)]
        self.start_copy = shared[stage.x_start].span if self._copies_start else None
        given = True if self._given_start is None else self._given_start
        for k, (live, N) in enumerate(zip(self.legs, problem.counts, strict=True)):
            live.switch_on(N, None if k else given)
        self.layouts, self.counts = tuple(live.layout for live in self.legs), problem.counts
        self.scales: tuple[Scales, ...] = ()

    def _add_shared(self, legs: list[Leg], shared: dict[Any, Vertex], sample: Path) -> None:
        """Add the vertices that belong to no stage."""
        graph = self.graph
        for leg in legs:
            plant, bounds = leg.phase.plant, leg.phase.param_bounds
            if plant.params is not None and plant not in shared:
                shared[plant] = graph.add_vertex("params", plant.params, fixed=True)
            if bounds is not None:
                free_params(shared[plant], bounds)
            for item in (item for term in leg.terms.values() for item in term.arguments):
                if isinstance(item, Parameter) and item not in shared:
                    shared[item] = graph.add_vertex(item.name, item.value, fixed=True)
        read = any(stage.x_start in term.arguments for leg in legs for term in leg.terms.values())
        # A first state that moves with N cannot be read by an edge that stays.
        self._copies_start = read and self._shrinks
        if self._copies_start:
            shared[stage.x_start] = graph.add_vertex("x_start", sample[0].states[0], fixed=True)
        else:
            shared[stage.x_start] = legs[0].arrays[stage.x][0]

    @property
    def N(self) -> int:
        """The number of intervals in the first phase."""
        return self.counts[0]

    def resize(self, N: int) -> None:
        """Give the first phase N intervals. The stages that stay keep their data."""
        self.legs[0].resize(N)
        self.counts = (N, *self.counts[1:])

    def pose(self, ends: Ends) -> None:
        """Set the ends, the parameters and the signals."""
        self.legs[0].start_at(ends.start, self._given_start)
        for k, leg in enumerate(self.legs, 1):
            leg.end_at(ends.points[k], ends.slack[k] if ends.slack else None)
        values = self._values
        for plant, span in self._params:
            np.copyto(values[span], plant.params, where=self._fixed[span])
        for parameter, span in self._parameters:
            values[span] = parameter._value
        if self.start_copy is not None:
            values[self.start_copy] = ends.start
        if self.problem.reads_time:
            t = ends.t_start
            for leg in self.legs:
                t = leg.set_time(t, self._shrinks)

    def set_scales(self, scales: tuple[Scales, ...]) -> None:
        """Set the size of a typical change of each variable."""
        for leg, leg_scales in zip(self.legs, scales, strict=True):
            leg.set_scales(leg_scales)
        self.scales = scales

    def fit(self, guess: Path) -> None:
        """Take the N of a guess."""
        self.resize(len(guess[0].steps))

    def load(self, guess: Path, ends: Ends) -> Start:
        """Take the shape and the values of a guess, pose the problem, and return the start."""
        self.fit(guess)
        for plant, span in self._params:
            self._values[span] = plant.params
        for leg, trajectory in zip(self.legs, guess, strict=True):
            leg.load(trajectory)
        self.pose(ends)
        if guess[0].series is None:
            return Start(self._values)
        components, rows = self.graph.births
        flats = Start(self._values.copy(), np.zeros(len(rows)), np.zeros(len(components)))
        for leg, trajectory in zip(self.legs, guess, strict=True):
            for key, (given, _) in (trajectory.series or {}).items():
                place = leg.layout.series.get(key)
                if place and (into := place.rows(flats, leg.N)).shape == given.shape:
                    into[:] = given
        return flats


def free_params(vertex: Vertex, bounds: Bounds) -> None:
    """Let the params vary whose bounds are not NaN."""
    free = ~np.isnan(bounds[0])
    lower, upper = np.where(free, bounds, [vertex.lower, vertex.upper])
    size = np.abs(np.clip(vertex.value, lower, upper))
    scale = np.fmin(np.where(size > 0, size, 1.0), upper - lower)
    scale = np.where((size == 0) & np.isfinite(upper - lower), (upper - lower) / 2, scale)
    vertex.update(lower=lower, upper=upper, fixed=vertex.fixed & ~free, scale=scale)


def _link(leg: Leg, following: Leg, head: int) -> None:
    """Tie the end of a leg to the start of the next, which lies at `head` in its arrays."""
    for item in (stage.x, stage.t):
        if item in leg.arrays and not (item is stage.t and np.all(leg.arrays[item].fixed)):
            term, reset = Term(_continuous, (), f"continuity of {item.name}"), following.phase.reset
            if item is stage.x and reset is not None:
                term = following.phase.shared(("reset", reset), partial(jump_term, reset))
                _constrain_start(following, head)
            leg.add_single(term.name, term, [leg.vertex(item, -1), following.vertex(item, head)])
    same_inputs = leg.phase.plant.n_inputs == following.phase.plant.n_inputs
    if "rate" in leg.terms and same_inputs:
        inputs = leg.vertex(stage.u, -1), following.vertex(stage.u, head)
        rest = [leg.vertex(item, -1) for item in leg.terms["rate"].arguments[2:]]
        leg.add_single("rate at the end", leg.terms["rate"], [*inputs, *rest])
    if PREVIOUS_INPUT in following.arrays and same_inputs:
        inputs = leg.vertex(stage.u, -1), following.vertex(PREVIOUS_INPUT, head)
        leg.add_single("last input", Term(carried, (), carried.name), list(inputs))


def jump_term(reset: Function) -> Term:
    """Return the equality between the states before and after a reset."""
    function = Function(lambda before, after: after - reset(before), freeze=True, name=reset.name)
    return Term(equality(function, name="reset"), (), "reset")


def _constrain_start(leg: Leg, head: int = 0) -> None:
    """Let the constraints on the state hold at the start too, since it is not all given."""
    for key, term in leg.terms.items():
        if term.is_state_constraint:
            vertices = [leg.vertex(item, head) for item in term.arguments]
            leg.add_single(f"{key} at the start", term, vertices)
