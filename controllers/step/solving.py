"""One solve from the start in `Control.values`, and its result as a plan."""

import math

from ...hypergraph.native import call, compiled, scalar_loops, struct_at, tail
from ...solvers.clock import now
from ...solvers.frame import BEGIN, BEGIN_AGAIN, FINISH, READY, UNDEFINED
from ...solvers.interior import state as interior
from ...solvers.interior.start import COLD as COLD_START
from ...solvers.interior.start import WARM as WARM_START
from ...solvers.realtime.layout import follow_layout
from ...solvers.realtime.state import CONVERGED, INFEASIBLE, INVALID, STALLED, TIME, UNFINISHED
from .guess import COLD, SOLVED, drop_multipliers, rescale
from .horizon import pose
from .stages import (
    copy,
    count_in,
    dt_at,
    duration_in,
    leg_at,
    points_of,
    present_leg,
    scales_of,
    target_of,
)
from .state import BY_HOST, BY_INTERIOR, BY_SQP, ENLARGE, SOLVE, Control, Plan

_INTERIOR_CONVERGED, _INTERIOR_TIME = interior.CONVERGED, interior.TIME
_INTERIOR_INFEASIBLE, _INTERIOR_INVALID = interior.INFEASIBLE, interior.INVALID
# A solve that needs more is lost, and the fallbacks are quicker.
ITERATIONS = 100
_ROUNDS = 3
# Missing the target by a state's whole scale costs this many times the size of the problem's own
# cost. So does passing a bound by that much for a single stage.
_PRICE = 50.0
# A dt within this factor of its floor rests on it.
_ON_FLOOR = 1.1


@compiled
def is_late(c: Control) -> bool:
    """Tell whether no further solve should begin."""
    return c.is_aborted != 0 or (c.deadline < math.inf and now(c.s.clock) > c.deadline)


@scalar_loops
def bind(c: Control) -> bool:
    """Follow a change of the shape with the layout and the factor, and tell whether that works."""
    sqp = c.sqp
    if sqp.reshaped and not follow_layout(sqp.binder, sqp.q.f):
        return c.host != 0 and call(c.host, (ENLARGE, 0, 0)) != 0
    sqp.reshaped = 0
    return True


@scalar_loops
def _interior_round(c: Control, warm: bool, again: bool) -> int:
    s, it = c.s, c.interior
    state = call(c.run_frame, (s, BEGIN_AGAIN if again else BEGIN))
    if state != READY:
        return INVALID if state == UNDEFINED else INFEASIBLE
    status = _INTERIOR_CONVERGED
    if s.p.n:
        it.deadline = c.deadline
        status = call(c.run_interior, (it, WARM_START if warm else COLD_START))
        c.iterations += it.iterations
        it.max_iterations -= it.iterations
    if status == _INTERIOR_INVALID:
        return INVALID
    # A user's Jacobian may be wrong, so the check relies on differences alone.
    s.p.trust_jacobians = not c.sqp.has_jacobians
    state = call(c.run_frame, (s, FINISH))
    s.p.trust_jacobians = 1
    if s.passed and status != _INTERIOR_TIME:
        return CONVERGED
    if state != READY or status == _INTERIOR_INFEASIBLE:
        return INFEASIBLE
    return (
        TIME
        if status == _INTERIOR_TIME
        else UNFINISHED
        if status == _INTERIOR_CONVERGED
        else STALLED
    )


@scalar_loops
def _by_interior(c: Control, warm: bool) -> int:
    """Solve, and go on from a result that fails the check with the scale factors of that check."""
    c.interior.max_iterations = c.most_iterations
    c.s.seconds, outcome, again = 0.0, STALLED, False
    copy(c.values, c.sqp.start_values, c.size)
    for _ in range(_ROUNDS):
        outcome = _interior_round(c, warm, again)
        again = outcome == UNFINISHED
        if outcome in (STALLED, INFEASIBLE) and warm and c.interior.max_iterations > 0:
            # Old multipliers can hold a solver at an active set that no longer has a solution.
            copy(c.sqp.start_values, c.values, c.size)
            drop_multipliers(c)
        elif not again:
            break
        warm = again
    c.s.cost_weight = 0.0
    return STALLED if outcome == UNFINISHED else outcome


@scalar_loops
def solve(c: Control, by_sqp: bool, warm: bool) -> bool:
    """Pose the problem, solve it once, and tell whether that has converged."""
    pose(c)
    c.serial += 1
    c.outcome = STALLED
    if c.is_aborted:
        return False
    if c.settings.has_own_solver and not by_sqp:
        c.solver, c.outcome = BY_HOST, call(c.host, (SOLVE, 1 if warm else 0, 0))
    elif not bind(c):
        return False
    elif by_sqp:
        c.sqp.deadline = c.deadline
        c.sqp.fixed_iterations = c.settings.iterations if c.is_bounded else 0
        c.solver, c.outcome = BY_SQP, call(c.run_sqp, (c.sqp, 0))
        c.iterations += c.sqp.iterations
    else:
        c.solver, c.outcome = BY_INTERIOR, _by_interior(c, warm)
    c.derivative_seconds += c.s.seconds
    return c.outcome == CONVERGED


@scalar_loops
def solve_warm(c: Control) -> bool:
    """Solve from a start that has multipliers: by the SQP, and else by the slower solver."""
    if c.settings.uses_sqp:
        if solve(c, True, True) or c.is_hurried or c.outcome == TIME:
            return c.outcome == CONVERGED
        if c.outcome == UNFINISHED:
            # The SQP has given up, as it does on a kink. Its best iterate is a last resort.
            if not c.found.exists:
                keep(c, c.found)
            copy(c.sqp.start_values, c.values, c.size)
            copy(c.sqp.start_multipliers, c.multipliers, c.rows)
            copy(c.sqp.start_bound_multipliers, c.bound_multipliers, c.size)
    return solve(c, False, True)


@scalar_loops
def solve_cold(c: Control, floor: float) -> bool:
    """Scale and solve a start without multipliers. At first, dt keeps the share `floor` of itself.

    At dt = 0 no input has any effect, which is a dead end.
    """
    leg, shortest = present_leg(c), c.shortest
    drop_multipliers(c)
    rescale(c, COLD, 1.0, 1.0)
    if c.is_soft:
        set_prices(c)
    place = dt_at(leg, leg.N, 0)
    if shortest < floor * c.values[place] < leg.longest:
        c.shortest = floor * c.values[place]
    solve(c, c.is_hurried != 0, False)
    rests_on_floor = shortest < c.shortest and not c.values[place] > _ON_FLOOR * c.shortest
    c.shortest = shortest
    if not c.is_hurried:
        if rests_on_floor and c.outcome not in (TIME, INVALID):
            solve(c, False, c.outcome == CONVERGED)
        # A tolerance means little if the guess was far larger than the solution.
        moves = c.outcome == CONVERGED and c.values[place] > 1e-6 * c.scales[c.states + c.inputs]
        if moves and not c.is_soft and rescale(c, SOLVED, 1e-3, 50.0):
            solve(c, False, True)
    return c.outcome == CONVERGED


@scalar_loops
def _cost_size(c: Control) -> float:
    """Return the cost of the start, and what a typical change of every variable would add to it."""
    s, p = c.s, c.s.p
    pose(c)
    if not bind(c) or call(c.run_frame, (s, BEGIN)) == UNDEFINED:
        return 1.0
    size = 0.0
    for j in range(p.n):
        size += abs(p.gradient[j])
    for k in range(p.cost_hessian_size if s.cost_order == 2 else 0):
        # A tracking cost has no slope at its target.
        size += abs(p.hessian[k]) / present_leg(c).N * (p.hessian_row[k] == p.hessian_column[k])
    size = size / s.cost_weight + (0.0 if c.settings.has_free_time else abs(s.cost))
    s.cost_weight = 0.0
    return size if 0 < size < math.inf else 1.0


@scalar_loops
def _write_prices(c: Control, price: float) -> None:
    for phase in range(c.memory.phase, c.leg_count):
        leg = leg_at(c, phase)
        for k in range(leg.slack_count):
            slack = struct_at(leg.slacks[k], c.a_slack)
            for i in range(slack.prices - slack.rows, slack.prices):
                c.given[i] = price / slack.unit


@compiled
def set_prices(c: Control) -> None:
    """Price the violations of a softened problem by the size of its own cost."""
    _write_prices(c, 0.0)
    _write_prices(c, _PRICE * _cost_size(c))


@scalar_loops
def _gives_way(c: Control) -> bool:
    for phase in range(c.memory.phase, c.leg_count if c.is_soft else 0):
        leg = leg_at(c, phase)
        for k in range(leg.slack_count):
            slack = struct_at(leg.slacks[k], c.a_slack)
            for i in range(slack.stop - slack.size, slack.stop):
                if c.s.p.active[i] and c.values[i] > 1e-6 * slack.unit:
                    return True
    return False


@scalar_loops
def keep(c: Control, plan: Plan) -> None:
    """Store the last solve's result."""
    s, first, width = c.s, c.memory.phase, c.states + c.inputs + 1
    copy(c.values, plan.data, c.size)
    copy(c.multipliers, tail(plan.data, c.size), c.rows)
    copy(c.bound_multipliers, tail(plan.data, c.size + c.rows), c.size)
    copy(c.points, points_of(c, plan), c.leg_count * c.states)
    copy(c.scales, scales_of(c, plan), c.leg_count * width)
    plan.exists, plan.serial, plan.age = 1, c.serial, 0.0
    plan.is_soft, plan.gives_way = c.is_soft, _gives_way(c)
    plan.first, plan.N = first, present_leg(c).N
    plan.dt = c.values[dt_at(present_leg(c), plan.N, 0)]
    plan.tf, plan.t_start = 0.0, c.t_start
    for phase in range(first, c.leg_count):
        plan.tf += duration_in(c, plan, phase)
    plan.outcome, plan.solver, plan.cost = c.outcome, c.solver, s.cost
    plan.violation, plan.infeasibility = s.violation, s.infeasibility
    plan.stationarity, plan.complementarity = s.stationarity, s.complementarity


@scalar_loops
def share_undone(c: Control) -> float:
    """Return how much of the way to the target the last solve's result leaves."""
    target, end = target_of(c, c.points), tail(c.values, leg_at(c, c.leg_count - 1).x - c.states)
    scales = tail(c.scales, (c.leg_count - 1) * (c.states + c.inputs + 1))
    before = after = 0.0
    for i in range(c.states):
        if not math.isnan(target[i]):
            before += abs(c.present[i] - target[i]) / scales[i]
            after += abs(end[i] - target[i]) / scales[i]
    return after / before if before > 0 else 0.0


@scalar_loops
def misses_implied(c: Control) -> bool:
    """Tell whether a component that was freed ends far from where it should."""
    for phase in range(c.memory.phase, c.leg_count if c.frees_implied else 0):
        leg = leg_at(c, phase)
        for i in range(c.states):
            miss = abs(c.values[leg.x - c.states + i] - c.points[phase * c.states + i])
            size = max(c.sizes[i], c.scales[phase * (c.states + c.inputs + 1) + i])
            if leg.slack[i] > 0 and miss > 0.02 * size:
                return True
    return False


@scalar_loops
def integration_error(c: Control, plan: Plan, task: int) -> float:
    """Return what `accuracy.integration_error` does."""
    worst, t = 0.0, plan.t_start
    for phase in range(plan.first, c.leg_count):
        leg, N = leg_at(c, phase), count_in(c, plan, phase)
        if leg.is_explicit:
            comparison, lanes = leg.comparison, leg.comparison.lanes
            copy(
                tail(scales_of(c, plan), phase * (c.states + c.inputs + 1)),
                comparison.sizes,
                c.states,
            )
            params = tail(lanes.point, (lanes.timed + c.states + c.inputs) * lanes.stride)
            for at in range(leg.model.parameters * lanes.stride):
                params[at] = plan.data[leg.model.params + at // lanes.stride]
            copy(leg.u_lower, comparison.lower, c.inputs)
            copy(leg.u_upper, comparison.upper, c.inputs)
            comparison.N, comparison.t, comparison.dt = N, t, dt_at(leg, N, 0)
            comparison.x, comparison.u = leg.x - (N + 1) * c.states, leg.u - N * c.inputs
            call(c.run_comparison, (comparison, task))
            worst = max(worst, comparison.error)
        t += duration_in(c, plan, phase)
    return worst
