"""Hold a plan against the true differential equation, between its nodes too."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from .parameters import Parameter, Signal
from .phase import Phase
from .terms import PREVIOUS_INPUT, Field, Term, stage
from .trajectory import Trajectory

# In shares of a quantity's range along the plan: what the tolerances of the solver and of the
# accurate integrator explain, and what a plan may break or miss by default and still pass.
_ROUNDING, _BREAK, _MISS = 1e-6, 1e-4, 1e-3
_GAUSS_POINTS = 8


@dataclass(frozen=True)
class BrokenBound:
    """The worst violation of one bound of one state."""

    state: str
    side: str
    time: float
    amount: float

    def __str__(self) -> str:
        bound = f"the {self.side} bound of {self.state}"
        return f"{bound} is broken by {self.amount:.3g} at t = {self.time:.6g}"


@dataclass(frozen=True)
class BrokenEdge:
    """The worst violation of one output of an edge, or of one component of a point on the way."""

    name: str
    output: int
    time: float
    amount: float

    def __str__(self) -> str:
        return f"{self.name}[{self.output}] is broken by {self.amount:.3g} at t = {self.time:.6g}"


@dataclass(frozen=True, eq=False)
class PlanCheck:
    """What the true differential equation does under a plan's inputs. It is true if `passed`.

    Attributes
    ----------
    miss : float
        The Euclidean distance from the target at the end, over the components that are not free.
    misses : ndarray
        The final state less the target, with 0 for free components.
    broken_bounds : tuple of BrokenBound
        State bounds that are broken, at or between grid points.
    broken_edges : tuple of BrokenEdge
        The same for constraints that are not soft, and for points on the way.
    state_error : float
        The largest difference between a state of the plan and the true one, at any node.
    cost_error : float
        By how much the true cost differs from the plan's.
    passed : bool
        Whether the miss, both errors and all violations are within the check's tolerance.
    time, states : ndarray
        The true response.
    """

    miss: float
    misses: Array
    broken_bounds: tuple[BrokenBound, ...]
    time: Array
    states: Array
    broken_edges: tuple[BrokenEdge, ...] = ()
    passed: bool = True
    state_error: float = math.nan
    cost_error: float = math.nan

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        broken = "; ".join(map(str, (*self.broken_bounds, *self.broken_edges)))
        broken = broken or "no bound is broken, and no edge"
        errors = f"states err by {self.state_error:.3g}, the cost by {self.cost_error:.3g}"
        return f"PlanCheck(the target is missed by {self.miss:.3g}; {errors}; {broken})"

    @property
    def _largest(self) -> float:
        broken = [item.amount for item in self.broken_bounds + self.broken_edges]
        return float(np.max([self.miss, self.state_error, self.cost_error, *broken]))


class PlannedPhase(NamedTuple):
    """One phase of a plan. `end` has NaN where it is free.

    `data` are the rows of `Layout.data` and of `Layout.fields`.
    """

    phase: Phase
    terms: dict[str, Term]
    path: Trajectory
    time: Array
    data: dict[str, Array]
    end: Array


# What is broken, and the range of the quantity concerned.
_Finding = tuple[BrokenBound | BrokenEdge, float]


class _Response(NamedTuple):
    """The true states of one phase, evenly sampled and at its nodes, and its true running cost."""

    time: Array
    states: Array
    nodes: Array
    integral: float


def _respond(part: PlannedPhase, x: Array, samples: int) -> _Response:
    plant, N = part.phase.plant, len(part.path.steps)
    plant = plant if part.path.params is None else plant.with_params(part.path.params)
    grid, count = np.maximum.accumulate(part.time), samples if plant.dt is None else 1
    time = np.interp(np.arange(N * count + 1) / count, np.arange(N + 1), grid)
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    if plant.dt is not None or part.phase.running_cost is None:
        points, weights = np.array([-1.0]), np.array([2.0])
    halves = np.diff(grid)[:, None] / 2
    within = (grid[:-1, None] + halves * (1 + points)).ravel()
    both = plant.simulate(x, grid, part.path.inputs.T, at=np.concatenate([time, within]))
    states, inner = np.hsplit(both, [len(time)])
    integral = _true_integral(part, within, inner, (halves * weights).ravel())
    return _Response(time, states, states[:, ::count], integral)


def _ranges(states: Array) -> Array:
    ranges = np.ptp(states, axis=1)
    # A state that hardly moves is judged beside the others.
    return np.maximum(ranges, _MISS * ranges.max()) + 1e-9 * np.abs(states[:, -1])


def check_plan(parts: Sequence[PlannedPhase], samples: int, tolerance: float | None) -> PlanCheck:
    """Integrate one phase after another, and look at everything that should hold."""
    x = start = parts[0].path.states[0]
    times, responses, found = [], [], list[_Finding]()
    errors, cost_error, cost_size = np.zeros(len(x)), 0.0, 0.0
    for number, part in enumerate(parts):
        plant, planned = part.phase.plant, part.path.states.T
        time, states, nodes, integral = _respond(
            part, part.phase.entered(x) if number else x, samples
        )
        x = states[:, -1]
        found += broken_bounds(part.phase, time, states)
        found += _broken_edges(part, time, states, start)
        errors = np.maximum(errors, np.abs(plant.normalize(planned) - nodes).max(axis=1))
        claimed = _costs(part, planned, start, running=True)
        cost_error += integral + _costs(part, nodes, start, running=False).sum() - claimed.sum()
        cost_size += np.abs(claimed).sum() + part.phase.time_weight * np.ptp(time)
        misses = np.nan_to_num(plant.difference(x, part.end))
        repeats = bool(number) and part.phase.reset is None
        times.append(time[repeats:])
        responses.append(states[:, repeats:])
        ranges = _ranges(np.hstack(responses))
        if number < len(parts) - 1:
            for i in np.flatnonzero(np.abs(misses) > _ROUNDING * ranges).tolist():
                missed = BrokenEdge(f"via[{number}]", i, float(time[-1]), float(abs(misses[i])))
                found.append((missed, _MISS / _BREAK * ranges[i]))
    return verdict(times, responses, misses, errors, (cost_error, cost_size), found, tolerance)


def verdict(
    times: list[Array],
    responses: list[Array],
    misses: Array,
    errors: Array,
    cost: tuple[float, float],
    found: list[_Finding],
    tolerance: float | None,
) -> PlanCheck:
    """Report on the phases' true responses, and decide whether the check has passed.

    `errors` are those of each state, and `cost` is the cost's error and its size.
    """
    cost_error, cost_size = cost
    report = PlanCheck(
        float(np.linalg.norm(misses)),
        misses,
        tuple(broken for broken, _ in found if isinstance(broken, BrokenBound)),
        np.concatenate(times),
        np.hstack(responses),
        tuple(broken for broken, _ in found if isinstance(broken, BrokenEdge)),
        state_error=float(errors.max()),
        cost_error=abs(float(cost_error)),
    )
    if tolerance is not None:
        return replace(report, passed=report._largest <= tolerance)
    passed = (
        np.maximum(np.abs(report.misses), errors) <= _MISS * _ranges(report.states) + 1e-9
    ).all()
    passed &= report.cost_error <= _MISS * cost_size + 1e-9
    passed &= all(broken.amount <= _BREAK * size for broken, size in found)
    return replace(report, passed=bool(passed))


def broken_bounds(phase: Phase, time: Array, states: Array) -> Iterator[_Finding]:
    """Yield the worst violation of each state bound that a response breaks."""
    rows = zip(phase.plant.state_names, states, *phase.x_bounds, strict=True)
    for name, values, low, high in rows:
        for side, excess in (("lower", low - values), ("upper", values - high)):
            k, size = int(excess.argmax()), float(np.ptp(values))
            if excess[k] > _ROUNDING * size:
                yield BrokenBound(name, side, float(time[k]), float(excess[k])), size


def _broken_edges(
    part: PlannedPhase, time: Array, states: Array, start: Array
) -> Iterator[_Finding]:
    for key, term in part.terms.items():
        if key != "dynamics" and term.is_hard and term.missing < len(part.path.steps):
            known = term_arguments(part, key, time, states, start)
            if term.can_read(known):
                yield from worst(term, known)


def term_arguments(
    part: PlannedPhase, key: str, time: Array, states: Array, start: Array, at_stages: bool = False
) -> dict[Any, Any]:
    """Return what a term reads along a response, which has equally many points per interval.

    A constraint that could hold anywhere is read at all points, unless it is wanted `at_stages`.
    """
    term, N = part.terms[key], len(part.path.steps)
    count = (len(time) - 1) // N
    tables = any(isinstance(a, Signal) and not callable(a.value) for a in term.arguments)
    anywhere = term.is_hard and term.variables <= {stage.x, stage.u}
    anywhere = anywhere and not (tables or term.terminal or at_stages)
    points = np.arange(len(time)) if anywhere else count * np.arange(N + 1)
    if not anywhere and not term.terminal:
        points = points[term.first : term.first + N - term.missing]
    k = np.minimum(points // count, N - 1)
    known: dict[Any, Any] = {
        stage.x: states[:, points],
        stage.x_next: states[:, count * (k + 1)],
        stage.u: part.path.inputs[k].T,
        stage.u_next: part.path.inputs[np.minimum(k + 1, N - 1)].T,
        stage.dt: part.path.steps[k],
        stage.t: time[points],
        stage.x_start: start,
        stage.params: part.path.params,
    }
    for position, item in enumerate(term.arguments):
        if isinstance(item, Signal) and anywhere:
            known[item] = item._rows(time).T
        elif isinstance(item, Signal | Parameter):
            # Plans of version 2 had their rate limits inside the function.
            rows = (
                part.data.get(f"{key} {position}", item._value[None])
                if key == "rate"
                else part.data[f"{key} {position}"]
            )
            known[item] = rows[0] if isinstance(item, Parameter) else rows[points // count].T
        elif item is PREVIOUS_INPUT or (isinstance(item, Field) and not term.is_constraint):
            known[item] = part.data[item.name][k if term.terminal else slice(len(k))].T
    return known


def _costs(part: PlannedPhase, states: Array, start: Array, running: bool) -> Array:
    """Return each term's cost at each stage, for the given states at the nodes."""
    costs = [np.zeros(0)]
    for key, term in part.terms.items():
        if key != "time" and not term.is_hard and term.missing < len(part.path.steps):
            known = term_arguments(part, key, part.time, states, start)
            if term.can_read(known) and (running or key != "running cost"):
                costs.append(term.costs(known)[-1 if term.terminal else 0 :])
    return np.concatenate(costs)


def _true_integral(part: PlannedPhase, time: Array, states: Array, weights: Array) -> float:
    """Add up the running cost at the given points, of which each interval has equally many."""
    if part.phase.running_cost is None:
        return 0.0
    term, path = part.phase.running_cost.term, part.path
    inputs = path.inputs.repeat(len(time) // len(path.steps), axis=0).T
    known = {stage.t: time, stage.x: states, stage.u: inputs, stage.params: path.params}
    return float(term.values(known)[0] @ weights)


def worst(term: Term, known: dict[Any, Any]) -> Iterator[_Finding]:
    """Yield the worst violation of each output of a constraint that is broken."""
    values, misses, time = term.values(known), term.misses(known), known[stage.t]
    # A constraint that is active throughout has no range, so its slope has to tell its size.
    moved = {
        item: known[item] + 0.01 * np.abs(known[item]).max(axis=1, keepdims=True)
        for item in (stage.x, stage.u)
    }
    changes = np.nan_to_num(np.abs(term.values(known | moved) - values)).max(axis=1)
    sizes = np.fmax(np.nan_to_num(np.ptp(values, axis=1)), np.maximum(changes, 1e-3))
    if term.terminal:
        misses, time = misses[:, -1:], time[-1:]
    for output, (row, size) in enumerate(zip(misses, sizes.tolist(), strict=True)):
        k = int(np.nan_to_num(row, nan=np.inf).argmax())
        if not row[k] <= _ROUNDING * size:
            yield BrokenEdge(term.name, output, float(time[k]), float(row[k])), size
