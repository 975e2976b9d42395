"""Let time pass on a horizon that ends at the target: drop phases, and apply the rule for N."""

import math

from ...hypergraph.native import call, compiled, scalar_loops
from .stages import age_in, count_in, duration_in, present_leg
from .state import CAPPED, CONSTANT, ESTIMATE, LINEAR_SEARCH, NEXT_N, OWN_RULE, Control


@compiled
def least_N(c: Control) -> int:
    """Return the shortest horizon. A phase before the last shrinks to a single interval."""
    return c.settings.N_min if c.memory.phase == c.leg_count - 1 else 1


@scalar_loops
def next_N(c: Control, N: int, dt: float) -> int:
    """Return what the rule asks for after a plan of N intervals of length `dt`."""
    settings = c.settings
    if c.memory.phase < c.leg_count - 1:
        return N - 1
    if settings.rule == OWN_RULE:
        c.asked_dt = dt
        return call(c.host, (NEXT_N, N, 0))
    if settings.rule == CONSTANT:
        return N
    if abs(dt - settings.dt_ref) > settings.hysteresis:
        if settings.rule == ESTIMATE:
            return math.floor(min(N * dt / settings.dt_ref, 1e15) + 0.5)
        if settings.rule == LINEAR_SEARCH and dt > settings.dt_ref:
            return N + 1
    return N - 1


@compiled
def _limited(c: Control, wanted: int) -> int:
    c.memory.wanted_N = wanted
    c.notes = c.notes | CAPPED if wanted > c.settings.N_max else c.notes & ~CAPPED
    return min(max(wanted, least_N(c)), c.settings.N_max)


@compiled
def _start(c: Control, N: int) -> None:
    c.memory.N, c.memory.credit, c.memory.borrowed = _limited(c, N), 0.0, 0


@scalar_loops
def _apply_rule(c: Control, intervals: float, dt: float) -> None:
    """Apply the rule once for each interval that has passed."""
    memory = c.memory
    passed = min(memory.credit + intervals, c.settings.N_max)
    count = math.floor(passed + 0.5)
    for _ in range(count):
        N = memory.N
        wanted = next_N(c, N, dt)
        if memory.borrowed:
            # A rule that keeps N would keep for ever what a fallback has added.
            wanted -= wanted == N
            memory.borrowed -= 1
        memory.N = _limited(c, wanted)
        dt *= max(N - 1, 1) / memory.N
    memory.credit = passed - count


@scalar_loops
def pass_phases(c: Control) -> None:
    """Move on to the phase that is due. One that the caller names holds, early or late."""
    memory, plan = c.memory, c.plan
    if c.phase >= 0:
        if c.phase < memory.phase:
            plan.exists = 0
        elif c.phase > memory.phase and plan.exists:
            plan.age -= age_in(c, plan, c.phase)
        memory.phase = c.phase
        return
    while plan.exists and memory.phase < c.leg_count - 1:
        duration, N = duration_in(c, plan, memory.phase), count_in(c, plan, memory.phase)
        left = duration - age_in(c, plan, memory.phase)
        if left > 0.5 * min(c.held, duration / N) + 1e-6 * plan.tf:
            break
        memory.phase += 1


@scalar_loops
def choose_N(c: Control, is_new_phase: bool) -> None:
    """Set the N that is due."""
    memory, plan = c.memory, c.plan
    if not plan.exists:
        _start(c, present_leg(c).fresh_N)
        return
    N, held = count_in(c, plan, memory.phase), c.held
    dt = plan.dt if memory.phase == plan.first else duration_in(c, plan, memory.phase) / N
    if is_new_phase or memory.is_prepared:
        _start(c, N)
        held = max(age_in(c, plan, memory.phase), 0.0)
    _apply_rule(c, held / dt if dt > 0 else 1.0, dt)


@compiled
def follow_N(c: Control, N: int, is_borrowed: bool) -> None:
    """Go on from the N of a new plan, which a fallback may have chosen."""
    memory = c.memory
    if N != memory.N:
        memory.borrowed = max(memory.borrowed + N - memory.N, 0) if is_borrowed else 0
        memory.N = N
