"""Make the start of a solve: from a plan, shifted or resampled, or from the straight line."""

import math

from ...hypergraph.native import Floats, call, compiled, scalar_loops, struct_at, tail
from ..planning.scales import COLD_SHARE, SOLVED_SHARE, STRETCHINGS
from ..problem.layout import MULTIPLIERS, VALUES
from .horizon import reshape
from .stages import (
    age_in,
    are_opposed,
    clip,
    copy,
    count_in,
    dt_at,
    duration,
    input_at,
    leg_at,
    likely_dt,
    points_of,
    position,
    present_leg,
    scales_of,
    share_of,
    state_at,
    whole_turns,
)
from .state import Control, Leg, Plan, Series

# The kinds of path whose scales are sought.
COLD, WARM, SOLVED = range(3)
# A guess this much quicker than the plant gives no scales, and would shrink further at each step.
_STANDSTILL = 1e-13


@compiled
def _rows_of(c: Control, plan: Plan, series: Series, N: int) -> Floats:
    flat = 0 if series.flat == VALUES else c.size + (0 if series.flat == MULTIPLIERS else c.rows)
    return tail(plan.data, flat + series.stop - (N + series.surplus) * series.width)


@compiled
def _start_rows(c: Control, series: Series, N: int) -> Floats:
    first = series.stop - (N + series.surplus) * series.width
    if series.flat == VALUES:
        return tail(c.values, first)
    return tail(c.multipliers if series.flat == MULTIPLIERS else c.bound_multipliers, first)


@scalar_loops
def drop_multipliers(c: Control) -> None:
    """Make the start a cold one."""
    for k in range(c.size):
        c.bound_multipliers[k] = 0.0
    for k in range(c.rows):
        c.multipliers[k] = 0.0
    c.s.cost_weight = 0.0


@scalar_loops
def take_scales(c: Control, scales: Floats) -> None:
    """Give the graph other scales, if they differ from its own."""
    width, differs = c.states + c.inputs + 1, False
    for i in range(c.memory.phase * width, c.leg_count * width):
        differs |= scales[i] != c.scales[i]
        c.scales[i] = scales[i]
    for phase in range(c.memory.phase, c.leg_count if differs else 0):
        leg, own = leg_at(c, phase), tail(c.scales, phase * width)
        for k in range(leg.series_count):
            series = struct_at(leg.series[k], c.a_series)
            rows = leg.capacity + series.surplus if series.scaled_like >= 0 else 0
            into = tail(c.scale, series.stop - rows * series.width)
            for row in range(rows):
                for i in range(series.width):
                    into[row * series.width + i] = series.factors[row] * own[series.scaled_like + i]
        for row in range(leg.capacity):
            c.scale[dt_at(leg, leg.capacity, row)] = own[width - 1]
        for row in range(leg.capacity + 1 if leg.t >= 0 else 0):
            c.scale[leg.t - 1 - row] = leg.N * own[width - 1]
        c.s.cost_weight = 0.0


@scalar_loops
def _survey(c: Control, leg: Leg, kind: int, t: float, into: Floats) -> None:
    s, N, size = leg.survey, leg.N, c.states + c.inputs
    for k in range(N):
        s.steps[k] = c.values[dt_at(leg, N, k)]
    copy(tail(c.values, state_at(leg, N, 0)), s.x, (N + 1) * c.states)
    copy(tail(c.values, input_at(leg, N, 0)), s.u, N * c.inputs)
    copy(tail(c.given, leg.model.params), s.params, leg.model.parameters)
    copy(leg.x_lower, s.lower, c.states)
    copy(leg.x_upper, s.upper, c.states)
    copy(leg.u_lower, tail(s.lower, c.states), c.inputs)
    copy(leg.u_upper, tail(s.upper, c.states), c.inputs)
    s.N = N
    s.t_start = t
    s.share = SOLVED_SHARE if kind == SOLVED else COLD_SHARE
    call(c.run_survey, (s, STRETCHINGS if kind == COLD and leg.shortest < leg.longest else 0))
    copy(s.scale, into, size)
    into[c.states + c.inputs] = s.duration / N


@scalar_loops
def rescale(c: Control, kind: int, least: float, most: float) -> bool:
    """Take the scales of the start, unless the present ones are from `least` to `most` times them.

    Tell whether they have changed.
    """
    n, width, found, t = c.states, c.states + c.inputs + 1, c.fresh_scales, c.t_start
    first, last = c.memory.phase * width, c.leg_count * width
    for phase in range(c.memory.phase, c.leg_count):
        _survey(c, leg_at(c, phase), kind, t, tail(found, phase * width))
        t += leg_at(c, phase).N * found[(phase + 1) * width - 1]
    suit = True
    for i in range(first, last):
        # A state that rests in one phase, or a phase that takes no time, needs no more digits.
        is_input = n <= i % width < width - 1
        for other in range(first + i % width, 0 if is_input else last, width):
            found[i] = max(found[i], 0.1 * found[other])
        suit &= least * found[i] <= c.scales[i] <= most * found[i]
    if not suit:
        take_scales(c, found)
    return not suit


@scalar_loops
def start_as_it_lies(c: Control, plan: Plan, N: int, soft: bool) -> None:
    """Start from a plan's last N intervals of the present phase."""
    reshape(c, N, soft)
    copy(plan.data, c.values, c.size)
    copy(tail(plan.data, c.size), c.multipliers, c.rows)
    copy(tail(plan.data, c.size + c.rows), c.bound_multipliers, c.size)
    take_scales(c, scales_of(c, plan))


@scalar_loops
def shift(c: Control, passed: int) -> None:
    """Drop the start's first intervals, and repeat the last one to fill the horizon."""
    leg = present_leg(c)
    for k in range(leg.series_count if passed else 0):
        series = struct_at(leg.series[k], c.a_series)
        rows, count, width = _start_rows(c, series, leg.N), leg.N + series.surplus, series.width
        moved = max(count - passed, 0)
        for i in range(moved * width):
            rows[i] = rows[i + passed * width]
        for i in range(moved * width, (count - 1) * width):
            rows[i] = rows[(count - 1) * width + i % width]


@scalar_loops
def turn_plan(c: Control) -> None:
    """Move the plan by whole turns and changes of sign, so that it expects the state as given."""
    plan, n = c.plan, c.states
    for k in range(c.settings.angle_count + c.settings.quaternion_count):
        is_angle = k < c.settings.angle_count
        i = c.settings.angles[k] if is_angle else c.settings.quaternions[k - c.settings.angle_count]
        offset = whole_turns(c.expected[i], c.present[i]) if is_angle else 0.0
        if offset == 0 and (is_angle or not are_opposed(tail(c.expected, i), tail(c.present, i))):
            continue
        _turn(tail(c.expected, i), 1, n, offset)
        _turn(tail(points_of(c, plan), i), c.leg_count, n, offset)
        for phase in range(plan.first, c.leg_count):
            leg, N = leg_at(c, phase), count_in(c, plan, phase)
            for j in range(leg.series_count):
                series = struct_at(leg.series[j], c.a_series)
                if not math.isnan(series.share):
                    _turn(tail(_rows_of(c, plan, series, N), i), N + series.surplus, n, offset)


@scalar_loops
def _turn(column: Floats, rows: int, stride: int, offset: float) -> None:
    """Add an offset to an angle in each row or, if it is 0, negate a quaternion."""
    for row in range(rows):
        column[row * stride] += offset
        for i in range(0 if offset else 4):
            column[row * stride + i] = -column[row * stride + i]


@scalar_loops
def _lay_intervals(c: Control, leg: Leg, tf: float) -> None:
    """Divide a time among a leg's intervals, as far as the bounds of dt allow."""
    first = share_of(c, leg, leg.N, 0)
    whole = clip(tf * first, leg.shortest, leg.longest) / first
    for k in range(leg.N if leg.dt_stride else 1):
        c.values[dt_at(leg, leg.N, k)] = whole * share_of(c, leg, leg.N, k)


@compiled
def stretch(c: Control, factor: float) -> None:
    """Give the start's first phase so many times its time."""
    leg = present_leg(c)
    _lay_intervals(c, leg, factor * duration(leg, c.values, leg.N))


@scalar_loops
def _fill_between_nodes(c: Control, leg: Leg) -> None:
    n, x = c.states, tail(c.values, state_at(leg, leg.N, 0))
    for k in range(leg.series_count):
        series = struct_at(leg.series[k], c.a_series)
        rows = _start_rows(c, series, leg.N)
        for i in range(leg.N * n if series.share > 0 else 0):
            rows[i] = x[i] + series.share * (x[i + n] - x[i])


@scalar_loops
def _bend(c: Control, phase: int) -> None:
    """Spread a leg's misses at both ends along its path."""
    leg, n = leg_at(c, phase), c.states
    x = tail(c.values, state_at(leg, leg.N, 0))
    start = c.present if phase == c.memory.phase else tail(c.values, leg_at(c, phase - 1).x - n)
    for i in range(n):
        early, late = start[i] - x[i], c.points[phase * n + i] - x[leg.N * n + i]
        late = late if c.settings.ends_at_target and not math.isnan(late) else 0.0
        for k in range(leg.N + 1):
            x[k * n + i] += early + (late - early) * k / leg.N
    _fill_between_nodes(c, leg)


@scalar_loops
def _interpolate(rows: Floats, count: int, width: int, where: float, into: Floats) -> None:
    where = clip(where, 0.0, count - 1.0)
    below = int(where)
    low, high = tail(rows, below * width), tail(rows, min(below + 1, count - 1) * width)
    for i in range(width):
        into[i] = low[i] + (where - below) * (high[i] - low[i])


@scalar_loops
def _average(rows: Floats, count: int, width: int, begin: float, end: float, into: Floats) -> None:
    """Average rows that each hold for one interval, which keeps the area under a switch."""
    first = min(int(begin), count - 1)
    copy(tail(rows, first * width), into, width)
    for k in range(first + 1, min(math.ceil(end), count)):
        weight = (min(end, k + 1.0) - k) / (end - begin)
        for i in range(width):
            into[i] += weight * (rows[k * width + i] - rows[first * width + i])


@scalar_loops
def _resample_series(c: Control, plan: Plan, series: Series, old: int) -> None:
    leg, at, width = present_leg(c), c.positions, series.width
    rows, into, count = _rows_of(c, plan, series, old), _start_rows(c, series, leg.N), old
    count += series.surplus
    factor = (at[leg.N] - at[0]) / leg.N if series.power else 1.0
    for k in range(leg.N + series.surplus if count > 0 else 0):
        row = tail(into, k * width)
        if series.flat == VALUES and series.stop == leg.u:
            _average(rows, count, width, at[k], at[k + 1], row)
        else:
            where = at[k] if series.surplus > 0 else (at[k] + at[k + 1] - 1) / 2
            _interpolate(rows, count, width, where, row)
        for i in range(width):
            row[i] *= factor


@scalar_loops
def start_from_plan(c: Control, plan: Plan, N: int, soft: bool) -> None:
    """Start from what is left of a plan, on N intervals and bent to this step's ends."""
    start_as_it_lies(c, plan, N, soft)
    first = c.memory.phase
    leg, old = leg_at(c, first), count_in(c, plan, first)
    total = duration(leg, plan.data, old)
    # Half an interval is always kept, so that a plan that has run out still makes a guess.
    time = clip(age_in(c, plan, first), 0.0, total - 0.5 * plan.data[leg.dt - 1])
    left = total - time
    if leg.shortest == leg.longest and age_in(c, plan, first) > 0:
        # Steps of a fixed length keep their times, and the last is repeated.
        left = N * leg.shortest
    stands_still = not left > _STANDSTILL * N * likely_dt(c, leg)
    for k in range(N + 1):
        c.positions[k] = k * old / N if stands_still else position(leg, plan.data, old, time)
        time += left * share_of(c, leg, N, k) if k < N else 0.0
    for k in range(leg.series_count):
        _resample_series(c, plan, struct_at(leg.series[k], c.a_series), old)
    _lay_intervals(c, leg, N * likely_dt(c, leg) if stands_still else left)
    bend(c)


@scalar_loops
def bend(c: Control) -> None:
    """Bend the start to this step's ends."""
    for phase in range(c.memory.phase, c.leg_count):
        _bend(c, phase)


@scalar_loops
def start_from_line(c: Control, N: int, soft: bool) -> None:
    """Start from straight lines between the ends, at the likely pace."""
    reshape(c, N, soft)
    copy(c.given, c.values, c.size)
    drop_multipliers(c)
    n, start = c.states, c.present
    for phase in range(c.memory.phase, c.leg_count):
        leg = leg_at(c, phase)
        x, m = tail(c.values, state_at(leg, leg.N, 0)), c.inputs
        for i in range(n):
            end = c.points[phase * n + i]
            end = clip(start[i], leg.x_lower[i], leg.x_upper[i]) if math.isnan(end) else end
            for k in range(leg.N + 1):
                x[k * n + i] = start[i] + (end - start[i]) * k / leg.N
        for i in range(m):
            rest = c.reference.rest[n + i] if c.reference.goal >= 0 and c.reference.holds else 0.0
            for k in range(leg.N):
                c.values[input_at(leg, leg.N, k) + i] = clip(rest, leg.u_lower[i], leg.u_upper[i])
        _lay_intervals(c, leg, leg.N * likely_dt(c, leg))
        _fill_between_nodes(c, leg)
        start = tail(x, leg.N * n)
