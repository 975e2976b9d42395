"""The straight-line guess."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ...hypergraph.arguments import Array, Mask
from ...hypergraph.slopes import slopes
from ..problem.grids import shares
from ..problem.phase import Phase
from ..problem.problem import Ends, Problem
from ..problem.terms import stage
from ..problem.trajectory import Path, Trajectory


@functools.lru_cache(maxsize=64)
def _uniform(N: int) -> tuple[Array, Array]:
    return np.full(N, 1 / N), np.linspace(0.0, 1.0, N + 1)[:, None]


def line_between(phase: Phase, start: Array, end: Array, N: int, tf: float) -> Trajectory:
    """Return states on a line and inputs nearest to zero, lasting `tf` if dt's bounds allow."""
    if isinstance(phase.grid, str):
        parts, progress = _uniform(N)
    else:
        parts = shares(phase.grid, N)
        progress = np.concatenate([[0.0], np.cumsum(parts)])[:, None]
    first, (shortest, longest) = parts.item(0), phase.dt_bounds
    steps = parts * (min(max(tf * first, shortest), longest) / first)
    states = start + progress * (end - start)
    states[-1] = end
    return Trajectory(steps, states, phase.resting_input[None].repeat(N, axis=0))


def straight_line(
    problem: Problem, ends: Ends, counts: Sequence[int], durations: float | Sequence[float]
) -> Path:
    """Return a line for each phase that is ahead. A single duration is shared among them."""
    points, phases = anchors(problem, ends), problem.ahead(ends)
    if isinstance(durations, float):
        durations = len(phases) * [durations / len(phases)]
    starts = [points[0], *map(_entered, phases[1:], points[1:])]
    return tuple(map(line_between, phases, starts, points[1:], counts, durations))


def anchors(problem: Problem, ends: Ends) -> Sequence[Array]:
    """Return the ends with a likely value for each free component.

    It keeps its last value, as far as bounds and terminal constraints allow.
    """
    if not np.isnan(ends.points).any():
        return ends.points
    phases, start = problem.ahead(ends), ends.start
    for point in (*ends.points[1:], _inside(*phases[0].x_bounds)):
        start = np.where(np.isnan(start), point, start)
    for first in phases[0].plant.quaternions:
        start[first] += not start[first : first + 4].any()
    found = [start]
    for phase, point in zip(phases, ends.points[1:], strict=True):
        free = np.isnan(point)
        last = _entered(phase, found[-1]) if found[1:] else start
        x = np.where(free, np.clip(last, *phase.x_bounds), point)
        found.append(_projected(phase, x, free, start, ends.t_start))
    return found


def _entered(phase: Phase, x: Array) -> Array:
    """Return a guess of a phase's first state, although its reset may fail at the given one."""
    return x if phase.reset is None else np.where(np.isfinite(y := phase.entered(x)), y, x)


def _inside(lower: Array, upper: Array) -> Array:
    """Return 0 where it lies strictly within the bounds, and otherwise a value that does."""
    with np.errstate(invalid="ignore"):
        middle = np.where(np.isfinite(upper - lower), (lower + upper) / 2, np.nan)
    beside = np.clip(0.0, lower + 1, upper - 1)
    return np.where((lower < 0) & (upper > 0), 0.0, np.where(np.isnan(middle), beside, middle))


def _projected(phase: Phase, x: Array, free: Mask, start: Array, t: float) -> Array:
    """Move the free components by Gauss-Newton steps until the terminal constraints hold."""
    known = {stage.x_start: start, stage.t: t, stage.params: phase.plant.params, stage.x: x}
    terms = [t for t in phase.terminal_constraints if stage.x in t.arguments and t.can_read(known)]
    if not terms or not free.any():
        return x
    is_equality = np.concatenate(
        [np.full(len(term.values(known)), term.edge_type.kind == "equality") for term in terms]
    )

    def constraints(points: Array) -> Array:
        return np.vstack([term.values(known | {stage.x: points}) for term in terms])

    best, least = x, np.inf
    for _ in range(30):
        values, jacobian = slopes(constraints, x, 0.1 * (1 + np.abs(x)), phase.x_bounds)
        active = is_equality | (values > 0)
        values, jacobian = values[active], jacobian[active][:, free]
        miss = np.abs(values).sum()
        if not (np.isfinite(jacobian).all() and miss < 0.9 * least):
            break
        best, least, x = x, miss, x.copy()
        x[free] -= np.linalg.lstsq(jacobian, values)[0]
        x = np.clip(x, *phase.x_bounds)
    return best
