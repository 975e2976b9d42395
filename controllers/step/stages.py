"""Find a stage's numbers in the flat arrays, and read a plan as time passes."""

import math

from ...hypergraph.native import Floats, call, compiled, scalar_loops, struct_at, tail
from .state import DEADLINE, GRID, SOFTENED, Control, Leg, Plan

# In shares of each state's size: what counts as following a plan, as following it so closely that
# feedback has nothing to add, and as the same target moved a little.
ON_PLAN, CLOSELY, NEARBY = 0.02, 1e-3, 0.1
# How long to hold an input when neither a plan nor `dt_bounds` suggests a time.
_DEFAULT_DT = 0.01


@compiled
def copy(source: Floats, into: Floats, count: int) -> None:
    """Copy so many numbers."""
    for i in range(count):
        into[i] = source[i]


@compiled
def clip(value: float, lower: float, upper: float) -> float:
    """Return the nearest number within the limits."""
    return min(max(value, lower), upper)


@compiled
def leg_at(c: Control, phase: int) -> Leg:
    """Return a phase's leg."""
    return struct_at(c.legs[phase], c.a_leg)


@compiled
def present_leg(c: Control) -> Leg:
    """Return the first leg that is ahead."""
    return leg_at(c, c.memory.phase)


@compiled
def target_of(c: Control, points: Floats) -> Floats:
    """Return the last of the phases' ends."""
    return tail(points, (c.leg_count - 1) * c.states)


@compiled
def points_of(c: Control, plan: Plan) -> Floats:
    """Return the ends of the phases at which a plan has aimed."""
    return tail(plan.data, 2 * c.size + c.rows)


@compiled
def scales_of(c: Control, plan: Plan) -> Floats:
    """Return a plan's scales."""
    return tail(points_of(c, plan), c.leg_count * c.states)


@compiled
def state_at(leg: Leg, N: int, k: int) -> int:
    """Return the place of a node's state, in a leg of N intervals."""
    return leg.x - (N + 1 - k) * leg.model.states


@compiled
def input_at(leg: Leg, N: int, k: int) -> int:
    """Return the place of an interval's input."""
    return leg.u - (N - k) * leg.model.inputs


@compiled
def dt_at(leg: Leg, N: int, k: int) -> int:
    """Return the place of an interval's length."""
    return leg.dt - 1 - (N - 1 - k) * leg.dt_stride


@compiled
def share_of(c: Control, leg: Leg, N: int, k: int) -> float:
    """Return an interval's share of its leg."""
    if not leg.has_own_grid:
        return 1 / N
    if leg.shares_N != N and c.host:
        c.asked_phase = leg.number
        call(c.host, (GRID, N, 0))
    return leg.shares[k] if leg.shares_N == N else 1 / N


@scalar_loops
def duration(leg: Leg, values: Floats, N: int) -> float:
    """Return the length of a leg's intervals together."""
    if not leg.dt_stride:
        return N * values[leg.dt - 1]
    total = 0.0
    for k in range(N):
        total += values[dt_at(leg, N, k)]
    return max(total, 0.0)


@compiled
def count_in(c: Control, plan: Plan, phase: int) -> int:
    """Return a plan's N for one of its phases."""
    return plan.N if phase == plan.first else leg_at(c, phase).fresh_N


@compiled
def duration_in(c: Control, plan: Plan, phase: int) -> float:
    """Return a plan's time for one of its phases."""
    return duration(leg_at(c, phase), plan.data, count_in(c, plan, phase))


@scalar_loops
def age_in(c: Control, plan: Plan, phase: int) -> float:
    """Return for how long a phase of a plan has been running."""
    age = plan.age
    for earlier in range(plan.first, phase):
        age -= duration_in(c, plan, earlier)
    return age


@scalar_loops
def position(leg: Leg, values: Floats, N: int, time: float) -> float:
    """Return how many of a leg's intervals have passed at a time, and at most N."""
    for k in range(N):
        dt = values[dt_at(leg, N, k)]
        if time < dt:
            return k + max(time, 0.0) / dt if dt > 0 else k
        time -= dt
    return N


@compiled
def due_position(c: Control) -> float:
    """Return where in the present phase the plan is now."""
    plan, phase = c.plan, c.memory.phase
    return position(present_leg(c), plan.data, count_in(c, plan, phase), age_in(c, plan, phase))


@compiled
def has_time_left(c: Control) -> bool:
    """Tell whether there is a plan with an interval that has not ended."""
    return c.plan.exists != 0 and due_position(c) + 1e-6 < count_in(c, c.plan, c.memory.phase)


@scalar_loops
def predict(c: Control) -> None:
    """Put the state that the plan predicts for now into `expected`."""
    N, where = count_in(c, c.plan, c.memory.phase), due_position(c)
    k = min(int(where), N - 1)
    x = tail(c.plan.data, state_at(present_leg(c), N, k))
    for i in range(c.states):
        c.expected[i] = x[i] + (where - k) * (x[c.states + i] - x[i])


@scalar_loops
def whole_turns(angle: float, to: float) -> float:
    """Return what brings an angle nearest to another; 0 if either is NaN."""
    turns = (to - angle) / math.tau
    return math.tau * math.floor(turns + 0.5) if abs(turns) < 1e15 else 0.0


@scalar_loops
def are_opposed(one: Floats, other: Floats) -> bool:
    """Tell whether two quaternions would be nearer if one changed its sign."""
    product = 0.0
    for i in range(4):
        product += 0.0 if math.isnan(one[i] * other[i]) else one[i] * other[i]
    return product < 0


@scalar_loops
def turn_toward(c: Control, x: Floats, to: Floats) -> None:
    """Rewrite a state to be nearest to another, as `Plant.nearest` does."""
    for k in range(c.settings.angle_count):
        x[c.settings.angles[k]] += whole_turns(x[c.settings.angles[k]], to[c.settings.angles[k]])
    for k in range(c.settings.quaternion_count):
        quaternion = tail(x, c.settings.quaternions[k])
        for i in range(4 if are_opposed(quaternion, tail(to, c.settings.quaternions[k])) else 0):
            quaternion[i] = -quaternion[i]


@scalar_loops
def is_near(c: Control, x: Floats, y: Floats, sizes: Floats, share: float) -> bool:
    """Compare two states, in which NaN marks a free component."""
    turned = c.positions
    copy(x, turned, c.states)
    turn_toward(c, turned, y)
    for i in range(c.states):
        if math.isnan(x[i]) != math.isnan(y[i]) or abs(turned[i] - y[i]) > share * sizes[i]:
            return False
    return True


@scalar_loops
def is_on_plan(c: Control, share: float) -> bool:
    """Tell whether the plan still leads from this state to this target, under these settings."""
    plan = c.plan
    if not has_time_left(c) or plan.status in (SOFTENED, DEADLINE) or c.memory.is_outdated:
        return False
    for k in range(c.parameter_count):
        if plan.data[c.parameters[k]] != c.given[c.parameters[k]]:
            return False
    aims_there = is_near(
        c, target_of(c, points_of(c, plan)), target_of(c, c.points), c.sizes, share
    )
    return aims_there and is_near(c, c.expected, c.present, c.sizes, share)


@compiled
def hold_time(c: Control) -> float:
    """Return how long to apply an input that comes with no time of its own."""
    leg, usual = present_leg(c), c.memory.usual_dt
    return clip(usual if usual > 0 else _DEFAULT_DT, leg.shortest, leg.longest)


@compiled
def likely_dt(c: Control, leg: Leg) -> float:
    """Return a plan's usual dt or, if there never was a plan, the plant's."""
    usual = c.memory.usual_dt
    return clip(usual if usual > 0 else leg.likely_dt, leg.shortest, leg.longest)
