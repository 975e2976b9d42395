"""The ways to a plan: the warm start, the fallbacks, and the changes of N that improve a plan.

Each leaves its result in `Control.values`, and tells whether that is worth having.
"""

import math

from ...hypergraph.native import compiled, scalar_loops
from ...solvers.realtime.state import CONVERGED, INVALID, TIME, UNFINISHED
from ..planning.starts import LIKELY
from .arguments import is_outside
from .guess import (
    COLD,
    WARM,
    rescale,
    shift,
    start_as_it_lies,
    start_from_line,
    start_from_plan,
    stretch,
)
from .schedule import least_N, next_N
from .solving import is_late, keep, set_prices, share_undone, solve_cold, solve_warm
from .stages import age_in, count_in, dt_at, duration, duration_in, present_leg, scales_of
from .state import Control, Plan

# A softened plan that leaves more of the way undone may have stopped at an obstacle.
PROGRESS = 0.5
# A dt within this share of its lower bound rests on it.
ON_BOUND = 1e-4
# The shares of a guess's time that a cold solve keeps at first. A longer guess needs the second,
# or it would fall back to the old plan.
FLOOR, KEPT = 0.1, 0.85
# A plan whose dt is on its upper bound would fail at the least mismatch.
_ROOM = 1.05
# In a plan's scales: from how far off it a state may be in another league, and surely is.
_SUSPICIOUS, _ABSURD = 0.3, 30.0


@compiled
def is_usable(c: Control) -> bool:
    """Tell whether the last solve has converged, or has done the iterations that it may do."""
    return c.outcome == CONVERGED or (c.outcome == UNFINISHED and c.is_hurried != 0)


@compiled
def first_dt(c: Control) -> float:
    """Return the first interval of the last solve."""
    leg = present_leg(c)
    return c.values[dt_at(leg, leg.N, 0)]


@compiled
def _covering(c: Control, tf: float, least: int) -> int:
    """Return `least`, or as many more intervals as a duration needs and N_max allows."""
    needed = math.ceil(min(tf / present_leg(c).longest, 1e9) - 1e-9)
    return min(max(needed, least), c.settings.N_max)


@scalar_loops
def is_spoiled(c: Control) -> bool:
    """Tell whether the plan or the state is out of all proportion, as after an absurd reading."""
    distance, scales = 0.0, scales_of(c, c.plan)
    for i in range(c.states):
        distance = max(distance, abs(c.present[i] - c.expected[i]) / scales[i])
    if distance <= _SUSPICIOUS or c.settings.arrives:
        return False
    start_from_line(c, c.memory.N, False)
    rescale(c, COLD, 1.0, 1.0)
    shrinks, distance = False, 0.0
    for i in range(c.states):
        gap = abs(c.present[i] - c.expected[i])
        shrinks |= gap > _ABSURD * c.scales[i]
        distance = max(distance, gap / max(scales[i], c.sizes[i]))
    return shrinks or distance > _ABSURD


@scalar_loops
def _start_warm(c: Control, soft: bool) -> None:
    """Shift the plan, or take its tail as it lies, or resample it if it is off the new grid."""
    plan, phase, N = c.plan, c.memory.phase, c.memory.N
    leg, old, age = present_leg(c), count_in(c, plan, phase), age_in(c, plan, phase)
    dt = plan.dt if phase == plan.first else duration_in(c, plan, phase) / old
    if not c.settings.arrives:
        start_as_it_lies(c, plan, N, soft)
        # Where the intervals differ, the plan as it lies is the better guess.
        if c.leg_count == 1 and not leg.has_own_grid:
            shift(c, math.floor(min(age / dt, N) + 0.5))
    elif 0 <= old - N <= 1 and abs(age - (old - N) * dt) <= 0.5 * dt and not c.memory.is_prepared:
        start_as_it_lies(c, plan, N, soft)
    else:
        start_from_plan(c, plan, N, soft)
        rescale(c, WARM, 0.05, 20.0)


@scalar_loops
def from_warm_start(c: Control, soft: bool) -> bool:
    """Solve from the rest of the plan."""
    plan, tick = c.plan, present_leg(c).shortest
    is_over = plan.tf - plan.age < 0.5 * tick and plan.dt <= tick * (1 + ON_BOUND)
    if c.settings.finishes and is_over and not c.is_bounded and c.settings.has_free_time:
        # Its last inputs would stay in the next plan, which has ticks to spare.
        start_from_line(c, c.memory.N, soft)
        stretch(c, 0.0)
        return solve_cold(c, FLOOR)
    _start_warm(c, soft)
    if soft and not plan.is_soft:
        set_prices(c)
    solve_warm(c)
    return is_usable(c)


@scalar_loops
def start_cold(c: Control, N: int, soft: bool) -> None:
    """Start from the rest of the plan if that lasts any time, and else from the line."""
    if c.plan.exists and c.plan.tf > 1e-6 * present_leg(c).likely_dt:
        start_from_plan(c, c.plan, N, soft)
    else:
        start_from_line(c, N, soft)


@scalar_loops
def from_line(c: Control, factor: float, soft: bool) -> bool:
    """Solve from the straight line on a fresh horizon, at `factor` times the likely pace."""
    leg = present_leg(c)
    N = leg.fresh_N
    if c.settings.has_free_time:
        N = _covering(c, factor * N * max(c.memory.usual_dt, leg.likely_dt), N)
    start_from_line(c, N, soft)
    stretch(c, factor * leg.fresh_N / N)
    solve_cold(c, KEPT if factor > 1 else FLOOR)
    return is_usable(c)


@scalar_loops
def with_reserve(c: Control) -> bool:
    """Give the whole plan the share of the inputs that `margin` keeps back."""
    start_cold(c, c.memory.N, False)
    c.margin = 0.0
    solve_cold(c, FLOOR)
    c.margin = c.settings.margin
    return is_usable(c)


@scalar_loops
def with_more_time(c: Control, factor: float) -> bool:
    """Solve with `factor` times the time, which gives room to turn back, and intervals to fill it.

    The horizon passes a fresh one only as far as the upper bound of dt makes it.
    """
    leg, due = present_leg(c), c.memory.N
    start_cold(c, due, False)
    least = min(math.ceil(factor * due) + 1, max(leg.fresh_N, due))
    start_cold(c, _covering(c, factor * duration(leg, c.values, due), least), False)
    stretch(c, factor)
    return solve_cold(c, KEPT)


@scalar_loops
def on_fewer_intervals(c: Control) -> bool:
    """Solve `found` again on the intervals that it needs, if the bound of dt has added some."""
    found, usual = c.found, max(present_leg(c).fresh_N, c.memory.N)
    fewer = _covering(c, _ROOM * duration_in(c, found, found.first), usual)
    if fewer >= found.N or is_late(c):
        return False
    start_from_plan(c, found, fewer, False)
    return solve_warm(c)


@scalar_loops
def softened(c: Control) -> bool:
    """Let the target and the limits on states be missed, at a high price."""
    start_cold(c, c.memory.N, True)
    solve_cold(c, 0.0)
    return is_usable(c)


@scalar_loops
def on_finer_grid(c: Control) -> bool:
    """Solve `found` again if it has far longer intervals than usual.

    After a push, a few intervals can stand in for a whole manoeuvre. From outside its bounds, a
    state can return within one interval only if all of them are that long; then the result is soft.
    """
    found, leg = c.found, present_leg(c)
    outside = is_outside(c, scales_of(c, found))
    usual = max(c.memory.usual_dt, c.plan.dt) if c.had_plan else 0.0
    usual = leg.likely_dt / LIKELY if outside and not usual > 0 else usual
    if not 0 < 2 * usual < found.dt or is_late(c):
        return False
    needed = math.ceil(min(duration_in(c, found, found.first) / usual, 1e9))
    more = max(min(needed, leg.fresh_N), found.N)
    start_from_plan(c, found, more, outside)
    if outside:
        stretch(c, usual / first_dt(c))
        return solve_cold(c, 0.0) and share_undone(c) < PROGRESS
    rescale(c, WARM, 0.05, 20.0)
    return more > found.N and solve_warm(c)


@scalar_loops
def on_just_enough_ticks(c: Control) -> bool:
    """Solve `found`, whose dt rests on its lower bound, on the ticks that the move needs."""
    found, least, tick = c.found, least_N(c), present_leg(c).shortest
    N = found.N
    if N <= least or is_late(c) or next_N(c, N, found.dt) >= N:
        return False
    start_as_it_lies(c, found, N, False)
    c.shortest = 0.5 * tick * least / N
    c.memory.is_cut = solve_cold(c, 0.0)
    needed = max(math.ceil(N * first_dt(c) / tick - 1e-3), least) if c.memory.is_cut else N
    if needed >= N:
        return False
    keep(c, c.spare)
    start_from_plan(c, c.spare, needed, False)
    c.memory.is_cut = solve_cold(c, FLOOR)
    return c.memory.is_cut != 0 and needed * first_dt(c) < N * found.dt


@scalar_loops
def _with_steps(c: Control, near: Plan, N: int) -> bool:
    start_from_plan(c, near, N, False)
    return solve_cold(c, 0.0)


@scalar_loops
def with_fewest_steps(c: Control) -> bool:
    """Move N by one from that of the last solve to the smallest that is feasible, as TOMPC does."""
    N = present_leg(c).N
    if c.is_bounded:
        return is_usable(c)
    if c.outcome != CONVERGED:
        while c.outcome not in (CONVERGED, TIME, INVALID) and N < c.settings.N_max:
            N += 1
            start_cold(c, N, False)
            solve_cold(c, 0.0)
        return c.outcome == CONVERGED
    keep(c, c.spare)
    while N > least_N(c) and not is_late(c) and _with_steps(c, c.spare, N - 1):
        N -= 1
        keep(c, c.spare)
    recall(c, c.spare)
    return True


@scalar_loops
def recall(c: Control, plan: Plan) -> None:
    """Make a stored plan the result of the last solve again."""
    s = c.s
    start_as_it_lies(c, plan, plan.N, plan.is_soft != 0)
    c.outcome, c.solver, s.cost = plan.outcome, plan.solver, plan.cost
    s.violation, s.infeasibility = plan.violation, plan.infeasibility
    s.stationarity, s.complementarity = plan.stationarity, plan.complementarity
