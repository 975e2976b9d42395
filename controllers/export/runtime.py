"""What the functions of an exported library do. Each stores its arguments and calls `serve`."""

import math

from ...hypergraph.native import (
    Address,
    Addresses,
    Entry,
    Flags,
    Floats,
    Ints,
    Struct,
    call,
    compiled,
    scalar_loops,
    struct_at,
    tail,
)
from ...solvers.clock import now
from ..step.arguments import are_arguments_sound
from ..step.stages import copy, count_in, dt_at, input_at, leg_at, state_at
from ..step.state import STEP, Control
from ..step.watchdog import restart
from .dual import Dual, find_region, lqr_command, update, yields

# The tasks. Setter k has the task `FIRST_SETTER + k`.
TAKE_STEP, READ_PLAN, SET_DEADLINE, FIRST_SETTER = range(4)
# What a setter takes: finite numbers; those or NaN; weights; a lower and an upper array; a number.
FINITE, PARTIAL, WEIGHTS, BOUNDS, NUMBER, WHOLE_NUMBER = range(6)
REFUSED = -1


class Cell(Struct):
    """Any number in the controller's memory."""

    value: float


class WholeCell(Struct):
    """Any whole number there."""

    value: int


class Setter(Struct):
    """Where the numbers go that a caller gives. The upper bounds count on after the lower."""

    kind: int
    length: int
    is_finite: Flags  # of each bound, if that must stay as it is
    keeps_sides: int
    count: int
    sources: Ints  # or -1 for a 0
    targets: Addresses
    flag: Address  # of a whole number that becomes 1


class Library(Struct):
    """The root of an exported controller."""

    serve: Address
    # The pointers that the C function was given, a bit for each that is not null, and a number.
    first: Floats
    second: Floats
    third: Floats
    fourth: Floats
    given: int
    number: float

    control: Control
    run_step: Address
    dual: Dual
    budget: float  # seconds for a step
    setters: Addresses
    a_setter: Setter
    a_cell: Cell
    a_whole_cell: WholeCell


@compiled
def _argument(b: Library, s: Setter, k: int) -> float:
    if s.kind >= NUMBER:
        return b.number
    return b.first[k] if k < s.length else b.second[k - s.length]


@scalar_loops
def _is_acceptable(b: Library, s: Setter) -> bool:
    if s.kind < NUMBER and b.given != (3 if s.kind == BOUNDS else 1):
        return False
    sound = True
    for k in range(s.length):
        value = _argument(b, s, k)
        if s.kind == BOUNDS:
            upper = _argument(b, s, s.length + k)
            sound &= value <= upper and value < math.inf and upper > -math.inf
            if s.keeps_sides:
                sound &= math.isfinite(value) == (s.is_finite[k] != 0)
                sound &= math.isfinite(upper) == (s.is_finite[s.length + k] != 0)
        else:
            sound &= math.isfinite(value) or (s.kind == PARTIAL and math.isnan(value))
            sound &= s.kind != WEIGHTS or value >= 0
    return sound


@scalar_loops
def _set(b: Library, s: Setter) -> int:
    if not _is_acceptable(b, s):
        return REFUSED
    for k in range(s.count):
        value = _argument(b, s, s.sources[k]) if s.sources[k] >= 0 else 0.0
        if s.kind == WHOLE_NUMBER:
            struct_at(s.targets[k], b.a_whole_cell).value = int(min(max(value, -1.0), 1e9))
        else:
            struct_at(s.targets[k], b.a_cell).value = (
                math.sqrt(value) if s.kind == WEIGHTS else value
            )
    if s.flag:
        struct_at(s.flag, b.a_whole_cell).value = 1
    if s.kind == BOUNDS:
        b.control.memory.is_outdated = 1
        b.control.reference.is_known = min(2 * b.control.reference.is_known, 2)
    return 0


@scalar_loops
def _forget_plan(c: Control) -> None:
    """Do what the MPC's `reset` does, but keep the time and the last input."""
    memory = c.memory
    c.plan.exists = c.plan.status = memory.has_planned = memory.is_prepared = memory.phase = 0
    memory.is_compromised = memory.is_cut = memory.borrowed = memory.spent = 0
    memory.usual_dt = c.s.cost_weight = 0.0
    restart(c.watchdog)
    for i in range(c.states):
        c.sizes[i] = 0.0


@scalar_loops
def _dual_step(b: Library, d: Dual, c: Control) -> None:
    memory, number, was_in_lqr = c.memory, find_region(d, c), d.in_lqr
    held = (memory.dt if memory.is_running else d.dt) if math.isnan(c.elapsed) else c.elapsed
    if number != d.number or not number:
        d.in_lqr = d.approaches = d.calm_steps = 0
        d.number, d.last_level = number, math.inf
    region = struct_at(d.regions[max(number, 1) - 1], d.a_region)
    enters = not d.in_lqr
    if number and update(d, c, region, held):
        c.had_input = memory.has_input
        copy(c.last_input, c.previous_input, c.inputs)
        memory.t = memory.t + held * memory.is_running if math.isnan(c.t) else c.t
        lqr_command(d, c, region, held, enters)
        return
    if was_in_lqr:
        _forget_plan(c)
    call(b.run_step, (c, STEP))
    if number and yields(d, c, region):
        lqr_command(d, c, region, held, True)


@scalar_loops
def _step(b: Library) -> int:
    c = b.control
    if not b.given & 1:
        c.x[0] = math.nan
    copy(b.first, c.x, c.states if b.given & 1 else 0)
    copy(b.second, c.target, c.states if b.given & 2 else 0)
    c.deadline = now(c.s.clock) + b.budget
    if b.dual.count and are_arguments_sound(c):
        _dual_step(b, b.dual, c)
    else:
        call(b.run_step, (c, STEP))
    copy(c.u, b.third, c.inputs if b.given & 4 else 0)
    if b.given & 8:
        b.fourth[0] = c.dt
    c.elapsed = c.t = math.nan
    c.phase, c.reference.has_preview, c.reference.has_inputs = -1, 0, 0
    return c.status


@scalar_loops
def _read_plan(b: Library) -> int:
    c, plan, node = b.control, b.control.plan, 0
    t, n, m = plan.t_start, c.states, c.inputs
    for phase in range(plan.first, c.leg_count if c.has_plan else 0):
        leg, N = leg_at(c, phase), count_in(c, plan, phase)
        for k in range(N + 1):
            if b.given & 1:
                b.first[node + k] = t
            t += plan.data[dt_at(leg, N, k)] if k < N else 0.0
        if b.given & 2:
            copy(tail(plan.data, state_at(leg, N, 0)), tail(b.second, node * n), (N + 1) * n)
        if b.given & 4:
            copy(tail(plan.data, input_at(leg, N, 0)), tail(b.third, node * m), N * m)
        node += N
    return node


@Entry
def serve(b: Library, task: int) -> int:
    """Do what a function of the library is for."""
    if task == TAKE_STEP:
        return _step(b)
    if task == READ_PLAN:
        return _read_plan(b)
    if task == SET_DEADLINE:
        b.budget = b.number - min(0.2 * b.number, 2e-3) if b.number > 0 else math.inf
        return 0
    return _set(b, struct_at(b.setters[task - FIRST_SETTER], b.a_setter))
