"""SQP iterations from the last primal-dual point.

Each iteration has one linearisation, which also judges the step that led to it. Least-squares
costs get the Gauss-Newton Hessian until that converges slowly. While the point hardly moves, the
old factors serve for the new residuals.
"""

import math

from ...hypergraph.assembly.evaluation import CURVATURES, VALUES
from ...hypergraph.assembly.layout import set_curvature
from ...hypergraph.assembly.structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY
from ...hypergraph.native import Entry, call, compiled
from ..clock import now
from ..frame import BEGIN, CHECK, CONTRADICTION, READY
from ..kkt.factor import largest
from .active_set import guess_working_set, solve_by_active_set, solve_on_old_factors
from .interior import solve_by_interior_point
from .layout import follow_layout
from .point import (
    evaluate,
    infeasibility,
    keep_scales,
    measure_error,
    merit,
    move,
    plan_move,
    pose_vectors,
    recall_scales,
    report_unchecked,
    restore_start,
    scale_matrices,
    shift_start,
    unscale_matrices,
)
from .state import (
    CONVERGED,
    INFEASIBLE,
    INVALID,
    RUNNING,
    STALLED,
    TIME,
    UNBOUND,
    UNFINISHED,
    Iterate,
)
from .subproblem import INCONSISTENT, LATE, NOT_CONVEX, SOLVED

# The task is this, or the address of an `IndexMap`, or 0 for no shift.
RESUME = -1

# After so many iterations that do not halve the error, a solver with more safeguards is quicker.
_PATIENCE = 8
_SHORTEST_SHARE = 0.01
_CHECKS = 3
# Where the optimum is not unique, steps may stay long. So many small errors in a row then do.
_SMALL_ERRORS = 3
# An iteration that leaves more of the error calls for better matrices.
_SLOW = 0.3
# Old factors slow the convergence by about the scaled distance from their own point.
_LARGEST_DRIFT = 0.1
# A subproblem far from the solution needs no smaller error than this.
_ROUGHLY = 1e-4
# A step has outrun its linearisation if it gains nothing, and leaves a larger scaled violation or
# is longer than this. Gauss-Newton would then swing from bound to bound.
_ASTRAY, _LONG = 0.1, 0.2
# After a step with so many iterations of Gauss-Newton, so many steps begin with the exact Hessian.
_TOO_MANY, _EXACT_STEPS = 5, 10


@compiled
def _begin(it: Iterate, index_map: int) -> int:
    s = it.s
    s.seconds, s.failures, it.q.factorisations = 0.0, 0, 0
    it.iterations = it.linearisations = it.failed_checks = it.idle_iterations = 0
    it.reuses = it.small_errors = 0
    it.goal, it.share, it.is_exact = it.tolerance, 0.0, not it.gauss_newton
    if it.exact_steps and not it.fixed_iterations:
        it.is_exact, it.exact_steps = 1, it.exact_steps - 1
    it.error = it.least_error = it.drift = it.length = math.inf
    shift_start(it, index_map)
    if not recall_scales(it):
        state = call(it.frame, (s, BEGIN))
        if state != READY:
            return INFEASIBLE if state == CONTRADICTION else INVALID
        keep_scales(it)
        it.first_cost_weight = s.cost_weight
        it.needs_settling = s.cost_order == 2 or not s.p.all_scaled
    return RUNNING


@compiled
def _linearise(it: Iterate) -> bool:
    exact = it.is_exact and not it.reuses
    set_curvature(it.s.p, FULL_CURVATURE if exact else GAUSS_NEWTON_COST_ONLY)
    it.linearisations += 1
    if not evaluate(it, CURVATURES):
        return False
    pose_vectors(it)
    it.last_error, it.error = it.error, measure_error(it)
    it.small_errors = it.small_errors + 1 if it.error <= it.goal else 0
    return it.error < math.inf


@compiled
def _has_lower_merit(it: Iterate) -> bool:
    return merit(it) <= it.merit + 1e-12 * (abs(it.merit) + 1 / it.s.cost_weight)


@compiled
def _backtrack(it: Iterate) -> int:
    """Shorten the last step until it lowers the merit function."""
    it.drift = it.length = math.inf
    it.reuses, it.error = 0, it.last_error
    while it.share > _SHORTEST_SHARE:
        move(it, it.share / 2)
        if evaluate(it, VALUES) and _has_lower_merit(it):
            return RUNNING
    return STALLED


@compiled
def _is_settled(it: Iterate) -> bool:
    return it.length * it.length <= it.tolerance or it.small_errors >= _SMALL_ERRORS


@compiled
def _passes_check(it: Iterate) -> bool:
    s, p = it.s, it.s.p
    if it.has_jacobians or not p.all_scaled:
        # A user's Jacobian may be wrong, and units must be estimated: both need differences.
        set_curvature(p, GAUSS_NEWTON_COST_ONLY)
        p.trust_jacobians, p.notes_lengths = 0, 1
        defined = evaluate(it, CURVATURES)
        p.trust_jacobians, p.notes_lengths = 1, 0
        if not defined:
            return False
    # The check never raises the cost's weight, so one large disturbance would lower it for good.
    s.cost_weight = max(s.cost_weight, it.first_cost_weight)
    call(it.frame, (s, CHECK))
    keep_scales(it)
    it.needs_settling = s.needs_settling
    return s.passed != 0 and (not s.needs_settling or _is_settled(it))


@compiled
def _conclude(it: Iterate) -> int:
    """Run the final check. If it fails, go on with its scale factors and a tighter goal."""
    if _passes_check(it):
        return CONVERGED
    it.failed_checks += 1
    it.goal = 0.03 * min(it.goal, it.error)
    it.error = it.least_error = it.drift = math.inf
    it.share, it.reuses = 0.0, 0
    return RUNNING if it.failed_checks < _CHECKS else STALLED


@compiled
def _solve_subproblem(it: Iterate) -> int:
    q, p = it.q, it.s.p
    q.tolerance = max(it.goal, p.noise)
    q.suffices = _ROUGHLY if it.fixed_iterations else min(_ROUGHLY, 1e-3 * it.error)
    if it.iterations == 0:
        guess_working_set(q)
    if it.reuses and solve_on_old_factors(q):
        return SOLVED
    it.drift = math.inf
    if it.reuses and not it.gauss_newton:
        # The curvature was left out, but the working set has changed.
        it.reuses = 0
        set_curvature(p, FULL_CURVATURE)
        evaluate(it, CURVATURES)
    it.reuses = 0
    scale_matrices(it)
    outcome = solve_by_active_set(q)
    if outcome == NOT_CONVEX and it.gauss_newton and p.curvature == FULL_CURVATURE:
        set_curvature(p, GAUSS_NEWTON_COST_ONLY)
        outcome = solve_by_active_set(q)
    if outcome == SOLVED:
        it.drift = 0.0
    elif outcome != LATE:
        outcome = solve_by_interior_point(q, it.limits)
    return outcome


@compiled
def _choose_next_matrices(it: Iterate) -> None:
    """Decide whether the next iteration keeps the factors, and else which Hessian it gets."""
    it.drift += it.length
    if not it.gauss_newton:
        # Newton's method is only worth cutting short for its last step.
        it.reuses = it.error * it.drift * it.drift < it.goal
    else:
        it.reuses = it.drift < _LARGEST_DRIFT


@compiled
def _note_progress(it: Iterate) -> None:
    if it.error < 0.5 * it.least_error:
        it.least_error, it.idle_iterations = it.error, 0
    else:
        it.idle_iterations += 1
    if it.error > _SLOW * it.last_error and it.iterations > 1:
        it.is_exact |= not it.reuses
        it.reuses = 0 if it.gauss_newton else it.reuses
        it.drift = math.inf


@compiled
def _is_local(it: Iterate) -> bool:
    return infeasibility(it) < _ASTRAY and it.share * it.length < _LONG


@compiled
def _stop_early(it: Iterate) -> int:
    """Keep as much of the last step as leaves the functions defined and the model of use."""
    while True:
        is_defined = evaluate(it, VALUES)
        if is_defined and (_has_lower_merit(it) or _is_local(it)):
            return UNFINISHED
        if it.share <= _SHORTEST_SHARE:
            return UNFINISHED if is_defined else INVALID
        move(it, it.share / 2)


@compiled
def _iterate(it: Iterate) -> int:
    if it.fixed_iterations and it.linearisations >= it.fixed_iterations:
        return _stop_early(it)
    if not _linearise(it):
        return _backtrack(it) if it.share > 0 else INVALID
    if it.small_errors and (not it.needs_settling or _is_settled(it)):
        return _conclude(it)
    # The merit function alone would reject good steps along curved constraints.
    if it.share == 1 and it.error > max(0.9 * it.least_error, it.goal) and not _has_lower_merit(it):
        return _backtrack(it)
    _note_progress(it)
    if it.idle_iterations >= _PATIENCE or it.iterations >= it.max_iterations:
        return STALLED
    it.q.deadline = it.deadline if it.iterations else math.inf
    if now(it.q.clock) > it.q.deadline:
        return TIME
    outcome = _solve_subproblem(it)
    if outcome != SOLVED:
        return TIME if outcome == LATE else INFEASIBLE if outcome == INCONSISTENT else STALLED
    it.length = largest(it.q.step, it.s.p.n)
    if it.small_errors and _is_settled(it):
        if not it.reuses:
            unscale_matrices(it)
        return _conclude(it)
    plan_move(it)
    move(it, 1.0)
    it.iterations += 1
    _choose_next_matrices(it)
    return RUNNING


@Entry.large
def advance(it: Iterate, task: int) -> int:
    """Begin or resume a step, and run until it ends or its slice of time is over."""
    s = it.s
    if it.reshaped and not follow_layout(it.binder, it.q.f):
        return UNBOUND
    it.reshaped = 0
    pause = now(s.clock) + it.slice
    status = RUNNING if task == RESUME else _begin(it, task)
    while status == RUNNING:
        status = _iterate(it)
        if now(s.clock) > pause:
            break
    if status == STALLED and it.keeps_iterate and it.iterations:
        status = _stop_early(it)
    if status == CONVERGED and it.iterations >= _TOO_MANY and it.gauss_newton:
        it.exact_steps = _EXACT_STEPS
    set_curvature(s.p, FULL_CURVATURE)
    if status in (UNFINISHED, TIME):
        report_unchecked(it)
    elif status not in (RUNNING, CONVERGED):
        restore_start(it)
        s.cost = math.nan
        s.violation = s.infeasibility = s.stationarity = s.complementarity = math.inf
    return status
