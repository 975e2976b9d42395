"""The step: take the arguments, let time pass, choose a plan, and give the command."""

import math

from ...hypergraph.native import Entry, call, compiled, scalar_loops, struct_at, tail
from ...solvers.clock import now
from ...solvers.realtime.state import CONVERGED
from ..planning.accuracy import ALONG_SATURATION, BY_INTERVAL
from ..planning.accuracy import FAR_OFF as LARGEST_ERROR
from .arguments import (
    are_arguments_sound,
    distance_in,
    meets_terminal_edges,
    note_violations,
    take_points,
    take_state,
    take_window,
    turn_within_bounds,
)
from .attempts import with_fewest_steps
from .guess import WARM, bend, rescale, start_as_it_lies, start_from_line, turn_plan
from .horizon import pose
from .policy import choose, concluded, fresh_status
from .reference import aim, find_rest, has_other_free_states
from .schedule import choose_N, pass_phases
from .solving import bind, integration_error, solve_warm
from .stages import (
    NEARBY,
    ON_PLAN,
    age_in,
    clip,
    copy,
    count_in,
    dt_at,
    due_position,
    has_time_left,
    hold_time,
    input_at,
    is_near,
    leg_at,
    points_of,
    position,
    predict,
    present_leg,
    state_at,
    target_of,
)
from .state import (
    ADOPT,
    BAD_ARGUMENT,
    BROKEN,
    DEADLINE,
    FAR_OFF,
    IMPROVE,
    IS_FRESH,
    NEEDS_REST,
    NEW_SEARCH,
    NO_PROGRESS,
    OPTIMAL,
    OUTSIDE,
    OUTSIDE_BOUNDS,
    REFUSED,
    SOFTENED,
    STUCK,
    TRY_SHAPES,
    UNFINISHED,
    UNUSUAL,
    USUAL,
    WANTS_COMPARISON,
    WANTS_ESCAPE,
    WANTS_SEARCH,
    Control,
)
from .watchdog import is_stuck, restart

# Within this share of each state's size, the target is reached.
_ARRIVED = 1e-7
# In shares of the tolerance: how near a move must come before it may end, in a state that can
# rest anywhere and in one that drives others.
_IN_BOX, _STOPPED = 0.6, 0.1
# A plan from the spare time must take less than this share, so that the loop does not dither.
_CLEARLY = 0.95


@scalar_loops
def _pass_time(c: Control) -> None:
    memory, plan = c.memory, c.plan
    c.held = memory.dt if math.isnan(c.elapsed) else c.elapsed
    memory.t = memory.t + c.held * memory.is_running if math.isnan(c.t) else c.t
    c.t_start = memory.t if c.settings.depends_on_time or not math.isnan(c.t) else 0.0
    plan.age += 0.0 if memory.is_prepared else c.held


@scalar_loops
def _note_target(c: Control) -> None:
    """Drop a plan that leads elsewhere."""
    memory, plan, target, is_same = c.memory, c.plan, target_of(c, c.points), True
    for i in range(c.states):
        is_same &= c.target[i] == c.last_target[i] or math.isnan(c.target[i] + c.last_target[i])
        is_same &= math.isnan(c.target[i]) == math.isnan(c.last_target[i])
    copy(c.target, c.last_target, c.states)
    if not is_same:
        restart(c.watchdog)
        memory.is_out_of_reach, c.frees_implied = 0, 1
    if plan.exists and (memory.is_prepared or (c.settings.arrives and not is_same)):
        plan.exists = is_near(c, target, target_of(c, points_of(c, plan)), c.sizes, NEARBY)
    if plan.exists:
        predict(c)
        turn_plan(c)
        if memory.is_prepared:
            plan.exists = is_near(c, c.present, c.expected, c.sizes, NEARBY)
    # A plan keeps the turn on which it meets its points, wherever the measured angle wraps.
    for phase in range(memory.phase, c.leg_count if plan.exists and c.settings.arrives else 0):
        turn_within_bounds(c, phase, tail(points_of(c, plan), phase * c.states))
    memory.is_prepared &= plan.exists


@scalar_loops
def _is_within(c: Control, share: float) -> bool:
    """Tell whether the state is within a share of its size of the target."""
    distance = 0.0
    for i in range(c.states):
        distance = max(distance, distance_in(c, c.sizes, i))
    return distance <= share


@scalar_loops
def _is_within_tolerance(c: Control) -> bool:
    """Tell whether to rest.

    A move that ended at the very edge would begin again at the least noise, and one that ended
    with some speed would drift out. So a move that is under way goes further in.
    """
    tolerance = c.settings.tolerance
    is_moving = has_time_left(c) and is_near(c, c.expected, c.present, tolerance, 1.0)
    for i in range(c.states):
        most = 1.0 if not is_moving else _IN_BOX if c.reference.idle[i] else _STOPPED
        if distance_in(c, tolerance, i) > most:
            return False
    return meets_terminal_edges(c)


@scalar_loops
def _rests(c: Control) -> bool:
    """Tell whether the loop's work is done for now."""
    leg = present_leg(c)
    if c.settings.rests and _is_within_tolerance(c):
        return True
    if not (_is_within(c, _ARRIVED) and meets_terminal_edges(c)):
        return False
    find_rest(c)
    # A plan of several ticks could leave a steady target and return, at no cost.
    can_stay = c.settings.finishes != 0 and not leg.model.is_discrete and c.reference.holds != 0
    if can_stay or not leg.shortest:
        return True
    # One interval cannot mend a solver's tolerance in more states than it has inputs.
    for i in range(c.states):
        goal = target_of(c, c.points)[i]
        c.present[i] = c.present[i] if math.isnan(goal) else goal
    return False


@scalar_loops
def _steady_command(c: Control) -> None:
    find_rest(c)
    copy(tail(c.reference.rest if c.reference.holds else c.present, c.states), c.u, c.inputs)
    c.dt, c.N, c.has_plan = hold_time(c), c.memory.N, 0


@scalar_loops
def _replay(c: Control) -> None:
    """Take the input that is due from a plan that has begun."""
    plan, phase, leg = c.plan, c.memory.phase, present_leg(c)
    N, age = count_in(c, plan, phase), age_in(c, plan, phase)
    due = min(int(due_position(c) + 1e-6), N - 1)
    copy(tail(plan.data, input_at(leg, N, due)), c.u, c.inputs)
    if c.elapsed > 0:
        # Under rate limits, a loop with a quicker clock could only lag behind the plan's steps.
        where = clip(position(leg, plan.data, N, age + c.held / 2) - 0.5, 0.0, N - 1.0)
        low = tail(plan.data, input_at(leg, N, int(where)))
        high = tail(plan.data, input_at(leg, N, min(int(where) + 1, N - 1)))
        for j in range(c.inputs):
            if leg.du_upper[j] - leg.du_lower[j] < math.inf:
                c.u[j] = low[j] + (where - int(where)) * (high[j] - low[j])
    left = -age
    for k in range(due + 1):
        left += plan.data[dt_at(leg, N, k)]
    c.dt, c.N = clip(left, leg.shortest, leg.longest), c.memory.N


@scalar_loops
def _planned_command(c: Control) -> None:
    plan, leg = c.plan, present_leg(c)
    c.has_plan = 1
    if plan.age > 0 or plan.first != c.memory.phase:
        _replay(c)
    else:
        copy(tail(plan.data, input_at(leg, plan.N, 0)), c.u, c.inputs)
        c.dt, c.N = min(plan.dt, hold_time(c)) if c.status == DEADLINE else plan.dt, plan.N
        if c.status in (SOFTENED, DEADLINE, UNFINISHED):
            # Such a plan may stand still, and the loop's clock must go on.
            c.dt = max(c.dt, 0.1 * hold_time(c))
        c.dt = clip(c.dt, leg.shortest, leg.longest)
        plan.iterations, plan.derivative_seconds = c.iterations, c.derivative_seconds
        plan.seconds = now(c.s.clock) - c.started
    for phase in range(c.memory.phase + 1, c.leg_count):
        c.N += leg_at(c, phase).fresh_N


@scalar_loops
def _widens_box(c: Control, first: int, start: int, width: int, rows: int) -> bool:
    """Take some states or inputs into the box in which the integrator has been judged."""
    widens, lower, upper = False, tail(c.checked_lower, first), tail(c.checked_upper, first)
    for k in range(rows):
        values = tail(c.plan.data, start + k * width)
        for i in range(width):
            if not lower[i] <= values[i] <= upper[i]:
                # The margin keeps noise from causing a new check at each step.
                lower[i], upper[i] = min(lower[i], values[i]), max(upper[i], values[i])
                margin, widens = 0.05 * (upper[i] - lower[i]), True
                lower[i] -= margin * (values[i] == lower[i])
                upper[i] += margin * (values[i] == upper[i])
    return widens


@scalar_loops
def _judge_integrator(c: Control) -> None:
    plan, leg = c.plan, present_leg(c)
    if plan.outcome == CONVERGED and plan.age == 0 and leg.is_explicit:
        is_new = _widens_box(c, 0, state_at(leg, plan.N, 0), c.states, plan.N + 1)
        is_new |= _widens_box(c, c.states, input_at(leg, plan.N, 0), c.inputs, plan.N)
        if is_new or c.notes & IS_FRESH:
            c.error = integration_error(c, plan, BY_INTERVAL)
            if c.settings.may_exchange and not c.is_bounded and c.deadline == math.inf:
                c.error = max(c.error, integration_error(c, plan, ALONG_SATURATION))
            c.notes |= FAR_OFF if c.error > LARGEST_ERROR else 0


@scalar_loops
def _command(c: Control, status: int, held: float) -> None:
    """Give the command of the plan that has been chosen, if any, and remember it."""
    plan, memory = c.plan, c.memory
    c.status = status
    if plan.exists:
        _planned_command(c)
        _judge_integrator(c)
    else:
        _steady_command(c)
    for j in range(c.inputs):
        u = c.u[j] if math.isfinite(c.u[j]) else c.present[c.states + j]
        c.u[j] = c.last_input[j] = clip(u, c.first_lower[j], c.first_upper[j])
    memory.dt, memory.has_input, memory.is_running = c.dt, 1, 1
    if c.settings.watches:
        arrives = plan.exists != 0 and plan.status not in (SOFTENED, DEADLINE)
        time_to_go = plan.tf - plan.age if arrives else 0.0
        if is_stuck(c.watchdog, time_to_go, held, _is_within(c, 2 * ON_PLAN)):
            c.notes |= STUCK
            c.status = NO_PROGRESS if status in (OPTIMAL, UNFINISHED) else status
    note_violations(c)
    if c.notes & (OUTSIDE | BROKEN) and c.status == OPTIMAL:
        c.status = OUTSIDE_BOUNDS


@scalar_loops
def _step(c: Control) -> None:
    memory, plan, settings, phase = c.memory, c.plan, c.settings, c.memory.phase
    c.notes = c.iterations = c.found.exists = c.is_aborted = 0
    c.started, c.derivative_seconds, c.margin = now(c.s.clock), 0.0, settings.margin
    _pass_time(c)
    if settings.arrives:
        pass_phases(c)
    take_state(c)
    take_points(c)
    _note_target(c)
    aim(c)
    take_window(c)
    memory.N = memory.N if settings.arrives else present_leg(c).fresh_N
    if settings.arrives:
        choose_N(c, memory.phase != phase)
        memory.N = max(memory.N, present_leg(c).fresh_N if memory.is_compromised else 0)
    c.had_plan = plan.exists
    c.is_bounded = settings.iterations != 0 and memory.has_planned != 0
    has_deadline = c.deadline < math.inf and not settings.arrives and settings.uses_sqp != 0
    c.is_hurried = c.is_bounded != 0 or (has_deadline and plan.exists != 0)
    if settings.arrives and _rests(c):
        plan.exists = memory.is_prepared = 0
        restart(c.watchdog)
        _command(c, OPTIMAL, 0.0)
        return
    status = choose(c)
    if c.is_bounded:
        c.notes &= ~WANTS_SEARCH
    if not c.is_aborted:
        _command(c, status, c.held)


@scalar_loops
def _adopt(c: Control, must_be_faster: bool) -> int:
    """Solve from the plan in `spare`, follow the result if it will do, and tell whether it does."""
    plan, spare = c.plan, c.spare
    start_as_it_lies(c, spare, spare.N, False)
    bend(c)
    rescale(c, WARM, 0.05, 20.0)
    converged = solve_warm(c)
    if c.settings.arrives and not c.settings.has_free_time:
        converged = with_fewest_steps(c)
    if must_be_faster and converged:
        converged = c.s.cost < _CLEARLY * plan.cost and plan.age == 0
    if converged:
        # The plan that is at hand has had its turn as a measure of detours.
        status = fresh_status(c)
        status = NEW_SEARCH if must_be_faster else status
        c.had_plan = 0
        _command(c, concluded(c, status), 0.0)
    return converged


@scalar_loops
def _try_shapes(c: Control) -> None:
    take_state(c)
    take_points(c)
    take_window(c)
    for soft in (True, False):
        start_from_line(c, c.memory.N, soft)
        pose(c)
        bind(c)


@compiled
def _hold_last_input(c: Control) -> None:
    """Answer a bad argument with the last input, or else with the one nearest to zero."""
    leg = present_leg(c)
    for j in range(c.inputs):
        c.u[j] = clip(c.last_input[j] * c.memory.has_input, leg.u_lower[j], leg.u_upper[j])
    c.dt, c.status, c.has_plan = hold_time(c), BAD_ARGUMENT, 0


@Entry.large
def step(c: Control, task: int) -> int:
    """Run a task; see `state`."""
    r = c.reference
    if task == TRY_SHAPES:
        _try_shapes(c)
        return USUAL
    if task >= ADOPT:
        return _adopt(c, task == IMPROVE)
    if not are_arguments_sound(c):
        _hold_last_input(c)
        return REFUSED
    target = tail(r.preview, r.rows - 1) if r.has_preview else tail(c.target, 0)
    if c.settings.has_python and has_other_free_states(c, target, r.rows if r.has_preview else 1):
        return NEEDS_REST
    _step(c)
    if c.settings.has_python and (not c.run_probe or call(c.run_probe, (struct_at(c.probe, c), 0))):
        c.notes |= WANTS_COMPARISON
    is_usual = c.status <= UNFINISHED and c.has_plan and not c.notes & ~(IS_FRESH | WANTS_ESCAPE)
    return USUAL if is_usual and not c.is_aborted else UNUSUAL
