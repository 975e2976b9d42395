"""Give the graph the shape, the bounds and the ends of one solve."""

import math

from ...hypergraph.native import call, compiled, scalar_loops, struct_at, tail
from .stages import clip, copy, dt_at, input_at, leg_at, likely_dt, present_leg, share_of, state_at
from .state import SIGNALS, Control, Leg

# The box round the target that plans may end in, as a share of the tolerance of rest.
_BOX = 0.4
# Violations cost only at grid points, so a softened plan may stretch its intervals only so far.
_STRETCH = 2.0


@scalar_loops
def _switch(c: Control, leg: Leg, N: int) -> None:
    """Switch the last N stages of a leg on, and the others off."""
    for k in range(leg.window_count):
        window = struct_at(leg.windows[k], c.a_window)
        head = leg.capacity - N if window.follows_N else 0
        if N == 0 or (window.only_softened and not c.is_soft):
            head = window.members
        for i in range(window.members * window.width):
            window.flags[i] = i >= head * window.width
    for k in range(leg.slack_count):
        slack = struct_at(leg.slacks[k], c.a_slack)
        for i in range(slack.stop - slack.size, slack.stop):
            c.fixed[i] = not c.is_soft
    if not leg.dt_stride:
        c.fixed[leg.dt - 1] = not N or leg.shortest == leg.longest
    if leg.count >= 0:
        c.given[leg.count] = N
    for k in range(N - 1 if leg.ratios >= 0 else 0):
        c.given[leg.ratios - (N - 1) + k] = share_of(c, leg, N, k + 1) / share_of(c, leg, N, k)
    leg.N = N
    c.sqp.reshaped = 1


@scalar_loops
def reshape(c: Control, N: int, soft: bool) -> None:
    """Begin with N intervals of the present phase, and lift the limits of the last attempt."""
    first, changes_kind = c.memory.phase, soft != (c.is_soft != 0)
    c.is_soft = soft
    if changes_kind or N > present_leg(c).N:
        # The solver's factors for what is switched on may date from other scales.
        c.s.cost_weight = 0.0
    for phase in range(c.leg_count):
        leg = leg_at(c, phase)
        wanted = 0 if phase < first else N if phase == first else leg.fresh_N
        if leg.N != wanted or changes_kind:
            _switch(c, leg, wanted)
    c.shortest = present_leg(c).shortest


@compiled
def _limit(c: Control, k: int, lower: float, upper: float, fixed: bool) -> None:
    was_free = not c.fixed[k] and c.lower[k] < c.upper[k]
    if was_free != (not fixed and lower < upper):
        c.sqp.reshaped = 1
    c.lower[k] = lower
    c.upper[k] = upper
    c.fixed[k] = fixed


@compiled
def _fix(c: Control, k: int, value: float) -> None:
    _limit(c, k, -math.inf, math.inf, True)
    c.given[k] = c.values[k] = value


@compiled
def _free(c: Control, k: int) -> None:
    _limit(c, k, -math.inf, math.inf, False)


@scalar_loops
def _bound_states(c: Control, leg: Leg, start: int, rows: int) -> None:
    for i in range(c.states):
        lower = -math.inf if c.is_soft else leg.x_lower[i]
        upper = math.inf if c.is_soft else leg.x_upper[i]
        for k in range(rows):
            _limit(c, start + k * c.states + i, lower, upper, False)


@scalar_loops
def _pose_states(c: Control, leg: Leg, is_first: bool) -> None:
    n, start = c.states, state_at(leg, leg.N, 0)
    for i in range(n):
        if is_first:
            _fix(c, start + i, c.present[i])
        else:
            # The end of the leg before has the bounds, and twice would be degenerate.
            _free(c, start + i)
    _bound_states(c, leg, start + n, leg.N - 1)
    for k in range(leg.series_count):
        series = struct_at(leg.series[k], c.a_series)
        if series.share > 0:
            _bound_states(c, leg, series.stop - leg.N * n, leg.N)


@scalar_loops
def _slack_of(c: Control, phase: int, i: int) -> float:
    """Return by how much a component may differ from the end of a phase."""
    settings, end = c.settings, tail(c.points, phase * c.states)
    slack = leg_at(c, phase).slack[i] if c.frees_implied else 0.0
    for k in range(settings.quaternion_count):
        # The largest component of a quaternion follows from the others.
        first = largest = settings.quaternions[k]
        is_whole = True
        for j in range(first, first + 4):
            largest = j if abs(end[j]) > abs(end[largest]) else largest
            is_whole &= not math.isnan(end[j])
        if first <= i < first + 4:
            slack = 0.5 * abs(end[i]) if is_whole and i == largest else 0.0
    is_last = phase == c.leg_count - 1
    if settings.rests and is_last and c.reference.idle[i] and settings.tolerance[i] < math.inf:
        # The last millimetre can cost a whole manoeuvre.
        slack = max(slack, _BOX * settings.tolerance[i])
    return slack


@scalar_loops
def _pose_end(c: Control, leg: Leg, phase: int) -> None:
    n = c.states
    for i in range(n):
        k, value, slack = leg.x - n + i, c.points[phase * n + i], _slack_of(c, phase, i)
        lower, upper = leg.end_lower[i], leg.end_upper[i]
        is_given = c.settings.ends_at_target != 0 and not math.isnan(value)
        if c.is_soft:
            _free(c, k)
            gain = 1 / c.scales[phase * (n + c.inputs + 1) + i]
            if leg.soft_target >= 0:
                c.given[leg.soft_target + i] = value if is_given else 0.0
                c.given[leg.target_gain + i] = gain if is_given else 0.0
            if leg.bound_gain >= 0:
                c.given[leg.bound_gain + i] = gain
        elif not is_given:
            _limit(c, k, lower, upper, False)
        elif slack > 0:
            _limit(c, k, max(lower, value - slack), min(upper, value + slack), False)
        else:
            _fix(c, k, value)


@scalar_loops
def _pose_inputs(c: Control, leg: Leg, is_first: bool) -> None:
    m, start = c.inputs, input_at(leg, leg.N, 0)
    for i in range(m):
        lower, upper = leg.u_lower[i], leg.u_upper[i]
        rest = clip(0.0, lower, upper)
        if c.margin:
            lower = rest + (1 - c.margin) * (lower - rest)
            upper = rest + (1 - c.margin) * (upper - rest)
        for k in range(1 if is_first else 0, leg.N):
            _limit(c, start + k * m + i, lower, upper, False)
        if is_first:
            _limit(c, start + i, c.first_lower[i], c.first_upper[i], False)
        for k in range(leg.N if leg.previous_u >= 0 else 0):
            place = leg.previous_u - (leg.N - k) * m + i
            if is_first and k == 0:
                _fix(c, place, c.previous_input[i])
            else:
                _free(c, place)


@scalar_loops
def _pose_intervals(c: Control, leg: Leg, is_first: bool) -> None:
    N = leg.N
    for k in range(N if leg.dt_stride else 1):
        place = dt_at(leg, N, k)
        if leg.shortest == leg.longest:
            _fix(c, place, leg.shortest * (share_of(c, leg, N, k) / share_of(c, leg, N, 0)))
        elif leg.has_free_lengths:
            _limit(c, place, leg.shortest, leg.longest, False)
        elif k:
            # The intervals are tied to each other, and the first carries the bounds for all.
            _free(c, place)
        else:
            shortest, longest = c.shortest if is_first else leg.shortest, leg.longest
            if c.is_soft:
                longest = min(longest, _STRETCH * max(c.values[place], likely_dt(c, leg)))
            _limit(c, place, shortest, longest, False)


@scalar_loops
def _pose_times(c: Control, leg: Leg, is_first: bool, t: float) -> float:
    """Give each node its time, and return that of the last."""
    for k in range(leg.N + 1):
        place = leg.t - (leg.N + 1) + k
        _limit(c, place, -math.inf, math.inf, leg.has_fixed_time != 0 or (is_first and k == 0))
        c.given[place] = c.values[place] = t
        t += c.values[dt_at(leg, leg.N, k)] if k < leg.N else 0.0
    return t


@scalar_loops
def pose(c: Control) -> None:
    """Write the bounds and the fixed values for the start in `values`."""
    t = c.t_start
    for phase in range(c.memory.phase, c.leg_count):
        leg, is_first = leg_at(c, phase), phase == c.memory.phase
        _pose_states(c, leg, is_first)
        _pose_end(c, leg, phase)
        _pose_inputs(c, leg, is_first)
        _pose_intervals(c, leg, is_first)
        if leg.t >= 0:
            t = _pose_times(c, leg, is_first, t)
    if c.start_copy >= 0:
        copy(c.present, tail(c.given, c.start_copy), c.states)
    if c.settings.has_signals:
        call(c.host, (SIGNALS, 0, 0))
