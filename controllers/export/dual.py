"""The switch of `DualMode` between an MPC and LQRs that were designed ahead, for C.

It follows `dual_mode.switching` and `dual_mode.approach`, whose constants it is given.
"""

import math

from ...hypergraph.native import Addresses, Floats, Struct, compiled, scalar_loops, struct_at, tail
from ..step.stages import clip, copy, leg_at, present_leg, state_at, turn_toward
from ..step.state import OPTIMAL, Control
from ..switch_levels import (
    ARRIVED,
    CALM_STEPS,
    EDGE,
    ENERGY_MARGIN,
    LATE,
    LEAST_JITTER,
    LEAST_MOVE,
    LEAST_PUSH,
    PROGRESS,
    RADIUS_MARGIN,
    SUDDEN,
)


class Region(Struct):
    """A target's LQR and its ellipse. The matrices act on differences of whole states."""

    target: Floats
    steady: Floats
    gain: Floats
    shape: Floats
    energy: Floats
    lower: Floats
    upper: Floats
    room: float
    decay: float  # of the energy in one sample
    contraction: float
    growth: float


class Dual(Struct):
    """The regions, and the memory of the switch."""

    count: int
    regions: Addresses
    a_region: Region
    dt: float
    heeds_pushes: int

    number: int  # of the last step's region, from 1
    in_lqr: int
    calm_steps: int
    recent_jump: float
    last_level: float
    expected: float
    jitter: float
    slew_time: float
    offset: Floats
    last_offset: Floats
    work: Floats

    approaches: int  # whether the next six hold an `Approach`
    start: float
    least: float
    planned_at: float
    duration: float
    elapsed: float
    beaten: int


@scalar_loops
def _form(matrix: Floats, x: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        for j in range(n):
            total += x[i] * matrix[i * n + j] * x[j]
    return total


@scalar_loops
def _offset(c: Control, r: Region, x: Floats, into: Floats) -> None:
    copy(x, into, c.states)
    turn_toward(c, into, r.target)
    for i in range(c.states):
        into[i] -= r.target[i]


@scalar_loops
def find_region(d: Dual, c: Control) -> int:
    """Return the number of the target's region, from 1, or 0 if it has none."""
    for k in range(d.count):
        _offset(c, struct_at(d.regions[k], d.a_region), c.target, d.work)
        if _form(struct_at(d.regions[k], d.a_region).shape, d.work, c.states) <= 1e-12:
            return k + 1
    return 0


@compiled
def _begin_approach(d: Dual, start: float, least: float) -> None:
    d.start, d.least, d.elapsed = start, least, 0.0
    d.planned_at = d.duration = math.inf


@scalar_loops
def _measure_approach(d: Dual, r: Region, level: float, held: float) -> None:
    d.elapsed, d.least = d.elapsed + held, min(d.least, level)
    if d.elapsed >= d.duration:
        under_lqr = r.contraction ** (2 * d.elapsed / d.dt)
        d.beaten |= level > max(min(PROGRESS, under_lqr), ARRIVED) * d.planned_at
        _begin_approach(d, d.start, d.least)


@scalar_loops
def _is_pushed(d: Dual, r: Region, jump: float, level: float) -> bool:
    recent = d.recent_jump
    d.recent_jump = max(jump, 0.9 * recent) if d.calm_steps and r.room <= 1 else 0.0
    is_sudden = d.calm_steps > CALM_STEPS and jump > max(LEAST_PUSH, SUDDEN * recent)
    return is_sudden and r.room <= 1 and level > jump / 2


@scalar_loops
def _holds(d: Dual, r: Region, jump: float, level: float, energy: float) -> bool:
    jitter = max(d.jitter, LEAST_JITTER)
    d.jitter = jitter * 1.4 if jump > jitter * r.room else max(jitter / 1.4, LEAST_JITTER)
    if level <= r.room or d.slew_time > 0:
        d.expected = energy
        return True
    d.expected = min(energy, d.expected * (1 - r.decay / 2))
    margin = RADIUS_MARGIN + 4 * math.sqrt(d.jitter)
    return level <= r.room * margin * margin or energy <= ENERGY_MARGIN * d.expected


@scalar_loops
def _enters(d: Dual, r: Region, level: float) -> bool:
    if level > 1:
        return d.last_level <= level <= r.room
    start = d.start if d.approaches else level
    is_over = level <= min(ARRIVED * start, LEAST_MOVE) or start <= LEAST_MOVE
    return not d.heeds_pushes or is_over or (d.approaches != 0 and d.beaten != 0)


@scalar_loops
def update(d: Dual, c: Control, r: Region, held: float) -> bool:
    """Tell whether the LQR acts at the measured state."""
    n = c.states
    _offset(c, r, c.x, d.offset)
    for i in range(n):
        d.work[i] = d.offset[i] - d.last_offset[i]
    level, jump = _form(r.shape, d.offset, n), _form(r.shape, d.work, n)
    energy = _form(r.energy, d.offset, n)
    if d.heeds_pushes and _is_pushed(d, r, jump, level):
        d.in_lqr = 0
    elif d.in_lqr:
        d.in_lqr = _holds(d, r, jump, level, energy)
    else:
        if d.approaches:
            _measure_approach(d, r, level, held)
        d.in_lqr, d.expected = _enters(d, r, level), energy
    if d.in_lqr or not d.heeds_pushes:
        d.approaches = 0
    elif not d.approaches:
        d.approaches, d.beaten = 1, 0
        _begin_approach(d, level, level)
    d.calm_steps = d.calm_steps + 1 if d.in_lqr else 0
    copy(d.offset, d.last_offset, n)
    d.last_level = level
    return d.in_lqr != 0


@scalar_loops
def _next_level(d: Dual, c: Control, r: Region) -> float:
    if not (c.has_plan and c.leg_count == 1 and 0 < c.N <= c.plan.N):
        return 0.0
    node = state_at(leg_at(c, 0), c.plan.N, c.plan.N + 1 - c.N)
    _offset(c, r, tail(c.plan.data, node), d.work)
    return _form(r.shape, d.work, c.states)


@scalar_loops
def yields(d: Dual, c: Control, r: Region) -> bool:
    """Note the MPC's command, and tell whether the LQR should act instead."""
    level = d.last_level
    if not d.approaches or level > 1:
        return False
    duration = c.plan.tf if c.has_plan and c.status == OPTIMAL else c.N * c.dt
    if not c.has_plan and c.status != OPTIMAL:
        d.beaten = 1
    elif math.isinf(d.duration):
        d.planned_at, d.duration, d.elapsed = level, duration, 0.0
    else:
        is_late = d.elapsed + duration - d.duration > LATE * d.elapsed
        is_risky = d.least < PROGRESS * d.start or r.growth * duration > 1
        d.beaten |= is_late and is_risky and _next_level(d, c, r) > max(level, EDGE)
    if d.beaten:
        d.in_lqr, d.approaches, d.expected = 1, 0, _form(r.energy, d.offset, c.states)
    return d.in_lqr != 0


@scalar_loops
def lqr_command(d: Dual, c: Control, r: Region, held: float, enters: bool) -> None:
    """Give the LQR's input within the rate limits, which hold against `previous_input`."""
    leg, needed, span = present_leg(c), 0.0, max(held, 1e-300)
    for j in range(c.inputs):
        wanted = r.steady[j]
        for i in range(c.states):
            wanted -= r.gain[j * c.states + i] * d.offset[i]
        u = wanted = clip(clip(wanted, r.lower[j], r.upper[j]), leg.u_lower[j], leg.u_upper[j])
        if c.had_input:
            last = c.previous_input[j]
            u = clip(wanted, last + span * leg.du_lower[j], last + span * leg.du_upper[j])
            u = clip(u, leg.u_lower[j], leg.u_upper[j])
        speed = abs(leg.du_upper[j] if wanted > u else leg.du_lower[j])
        needed = max(needed, abs(wanted - u) / speed if speed > 0 else 0.0)
        c.u[j] = c.last_input[j] = u
    # The LQR's input moves on meanwhile, hence twice the time.
    d.slew_time = 0.0 if needed == 0 else 2 * needed if enters else d.slew_time - held
    c.dt, c.N, c.status, c.has_plan = d.dt, 0, OPTIMAL, 0
    c.memory.dt, c.memory.has_input, c.memory.is_running = d.dt, 1, 1
