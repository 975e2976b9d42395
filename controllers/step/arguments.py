"""Take a step's state, target and time, and say what the state breaks."""

import math

from ...hypergraph.kernels.vector_code import WIDTH
from ...hypergraph.native import Floats, call, compiled, scalar_loops, struct_at, tail
from .reference import evaluate, spread_point
from .stages import clip, copy, hold_time, leg_at, present_leg, target_of, turn_toward, whole_turns
from .state import BROKEN, OUTSIDE, Condition, Control

# In shares of each state's size: what counts as being on a bound.
_ON_BOUND = 1e-6


@scalar_loops
def are_arguments_sound(c: Control) -> bool:
    """Tell whether the state is finite, and the reference free of infinities."""
    r, settings = c.reference, c.settings
    sound = not (c.elapsed < 0 or math.isinf(c.elapsed) or math.isinf(c.t))
    sound &= c.phase < c.leg_count
    for i in range(c.states):
        sound &= math.isfinite(c.x[i]) and (r.has_preview != 0 or not math.isinf(c.target[i]))
    for i in range(c.states * r.rows if r.has_preview else 0):
        sound &= not math.isinf(r.preview[i])
    for i in range(c.inputs * r.rows if r.has_inputs else 0):
        sound &= math.isfinite(r.inputs[i])
    for k in range(settings.quaternion_count):
        sound &= _length(tail(c.x, settings.quaternions[k])) > 0
    return sound


@compiled
def _length(q: Floats) -> float:
    return math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])


@scalar_loops
def _normalize(c: Control, x: Floats) -> None:
    for k in range(c.settings.quaternion_count):
        quaternion = tail(x, c.settings.quaternions[k])
        length = _length(quaternion)
        for i in range(4 if length > 0 else 0):
            quaternion[i] /= length


@scalar_loops
def take_state(c: Control) -> None:
    """Fill `present`: with the state, or the nearest within its bounds if the dynamics fail."""
    leg, n, is_inside = present_leg(c), c.states, True
    copy(c.x, c.present, n)
    _normalize(c, c.present)
    for j in range(c.inputs):
        c.present[n + j] = clip(0.0, leg.u_lower[j], leg.u_upper[j])
    c.present[n + c.inputs + 1] = c.t_start
    for i in range(n):
        is_inside &= leg.x_lower[i] <= c.x[i] <= leg.x_upper[i]
    if not is_inside:
        spread_point(c, leg.model, c.present, c.t_start, WIDTH)
        evaluate(leg.model, 1)
        is_defined = True
        for i in range(n):
            is_defined &= math.isfinite(leg.model.rates[i * leg.model.stride])
        for i in range(0 if is_defined else n):
            c.present[i] = clip(c.present[i], leg.x_lower[i], leg.x_upper[i])


@scalar_loops
def _turn_preview(c: Control) -> None:
    r, column, before = c.reference, c.positions, c.expected
    copy(c.present, before, c.states)
    for k in range(r.rows):
        for i in range(c.states):
            column[i] = r.preview[i * r.rows + k]
        _normalize(c, column)
        turn_toward(c, column, before)
        for i in range(c.states):
            r.preview[i * r.rows + k] = before[i] = column[i]


@scalar_loops
def turn_within_bounds(c: Control, phase: int, toward: Floats) -> None:
    """Take the end of a phase the shorter way round from a state, as far as its bounds allow."""
    leg, point = leg_at(c, phase), tail(c.points, phase * c.states)
    for k in range(c.settings.angle_count):
        i = c.settings.angles[k]
        nearest = point[i] + whole_turns(point[i], toward[i])
        for turns in (-1.0, 1.0, 0.0):
            if leg.end_lower[i] <= nearest + turns * math.tau <= leg.end_upper[i]:
                point[i] = nearest + turns * math.tau
    copy(point, c.positions, c.states)
    turn_toward(c, c.positions, toward)
    for k in range(c.settings.quaternion_count):
        first = c.settings.quaternions[k]
        copy(tail(c.positions, first), tail(point, first), 4)


@scalar_loops
def take_points(c: Control) -> None:
    """Fill `points`. Each is taken the shorter way round from the one before."""
    r, n, last = c.reference, c.states, c.expected
    if r.has_preview:
        if c.settings.angle_count or c.settings.quaternion_count:
            _turn_preview(c)
        for i in range(n):
            c.points[i] = r.preview[(i + 1) * r.rows - 1]
        return
    copy(c.present, last, n)
    for phase in range(c.memory.phase, c.leg_count):
        leg, point = leg_at(c, phase), tail(c.points, phase * n)
        copy(leg.point, point, n)
        if phase == c.leg_count - 1:
            copy(c.target, point, n)
        _normalize(c, point)
        turn_within_bounds(c, phase, last)
        for i in range(n):
            if not math.isnan(point[i]):
                point[i] = last[i] = clip(point[i], leg.end_lower[i], leg.end_upper[i])


@scalar_loops
def take_window(c: Control) -> None:
    """Find the limits on the input that will be applied."""
    leg, memory, r = present_leg(c), c.memory, c.reference
    knows_time = memory.dt > 0 or not math.isnan(c.elapsed)
    # An unlimited input stays unlimited when no time has passed.
    span = max(c.held if knows_time else hold_time(c), 1e-300)
    c.had_input = memory.has_input
    for j in range(c.inputs):
        lower, upper = leg.u_lower[j], leg.u_upper[j]
        c.first_lower[j], c.first_upper[j] = lower, upper
        c.previous_input[j] = r.rest[c.states + j] if r.goal >= 0 else c.present[c.states + j]
        if memory.has_input:
            c.previous_input[j] = c.last_input[j]
            c.first_lower[j] = clip(c.last_input[j] + span * leg.du_lower[j], lower, upper)
            c.first_upper[j] = clip(c.last_input[j] + span * leg.du_upper[j], lower, upper)


@scalar_loops
def _miss(c: Control, condition: Condition, N: int) -> float:
    for j in range(condition.inputs):
        source = condition.sources[j]
        value = (
            c.given[source - N * condition.strides[j]] if source >= 0 else c.present[-1 - source]
        )
        for lane in range(WIDTH):
            condition.points[j * WIDTH + lane] = value
    call(condition.kernel, (condition.points, condition.values, 1, WIDTH))
    worst = 0.0
    for i in range(condition.outputs):
        value = condition.values[i * WIDTH]
        worst = max(worst, abs(value) if condition.is_equality else value)
    return worst


@scalar_loops
def meets_terminal_edges(c: Control) -> bool:
    """Tell whether all terminal edges of the user's are constraints that hold without moving."""
    leg = present_leg(c)
    meets = leg.can_arrive != 0 and c.memory.phase == c.leg_count - 1
    for k in range(leg.condition_count if meets else 0):
        condition = struct_at(leg.conditions[k], c.a_condition)
        meets &= not condition.is_terminal or _miss(c, condition, max(leg.N, 1)) <= 1e-9
    return meets


@scalar_loops
def is_outside(c: Control, sizes: Floats) -> bool:
    """Tell whether the measured state is outside its bounds by more than rounding."""
    leg, outside = present_leg(c), False
    for i in range(c.states):
        margin = _ON_BOUND * sizes[i]
        outside |= not leg.x_lower[i] - margin <= c.x[i] <= leg.x_upper[i] + margin
    return outside


@scalar_loops
def note_violations(c: Control) -> None:
    """Note the bounds and constraints that the measured state breaks."""
    leg = present_leg(c)
    c.notes |= OUTSIDE if is_outside(c, c.sizes) else 0
    for k in range(leg.condition_count):
        condition = struct_at(leg.conditions[k], c.a_condition)
        # A start on the boundary, taken from an earlier plan, is off by the solver's tolerance.
        condition.is_broken = not condition.is_terminal and _miss(c, condition, leg.N) > 1e-6
        c.notes |= BROKEN if condition.is_broken else 0


@scalar_loops
def distance_in(c: Control, tolerance: Floats, i: int) -> float:
    """Return how far a state is from the target, in shares of a tolerance; 0 if it is free."""
    gap = abs(c.present[i] - target_of(c, c.points)[i])
    return 0.0 if not gap > 1e-13 * (1 + abs(c.present[i])) else gap / tolerance[i]
