"""The primal-dual interior-point iteration, after Wächter and Biegler (2006)."""

import math

from ...hypergraph.assembly.layout import set_curvature
from ...hypergraph.assembly.structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY
from ...hypergraph.native import Entry, compiled
from ..clock import now
from ..kkt.factor import largest
from ..scaled import add_jacobian_terms, evaluate_at, forgive_spacing, relative_residual
from .least_squares import least_squares_step
from .line_search import reset_filter, search
from .newton import add_barrier, newton_step
from .restoration import enter_restoration, is_restored, leave_restoration, true_violation
from .settling import excess_over_limits, may_end
from .start import PROBE, RESUME, start
from .state import (
    CONVERGED,
    INFEASIBLE,
    INVALID,
    ITERATIONS,
    NO_CURVATURE,
    PENALTY,
    RUNNING,
    STALLED,
    TIME,
    UNBOUNDED,
    Iterate,
    barrier,
    current_filter,
    export_bound_multipliers,
    linearise,
    objective,
    violation,
)

_DIVERGED = 1e20
# Until the errors are this small, derivatives of six digits will do.
_FAR = 2e-5
_MAX_RESTORATIONS = 30
_PLATEAU = 8
# A warm start that takes longer, or needs restoration, is given up for a cold one.
_WARM_ITERATIONS = 40
# Noise in a function can keep the error just above the tolerance for ever.
_ACCEPTABLE, _ACCEPTABLE_ITERATIONS = 50.0, 8
# A last step that needed a larger shift of the Hessian than this ended on negative curvature.
_DOWNWARD = 1e-2
# Another solver's result is left as it is, unless it misses the tests of settling by more.
_LENIENCY = 30.0


@compiled
def _measure(it: Iterate) -> None:
    """Compute the residuals from the last evaluation."""
    s, p = it.s, it.s.p
    n = p.n
    it.theta = violation(it, s.y, it.c, it.variables)
    # Each error is discounted so that it meets the tolerance when only rounding is left of it.
    it.primal_error = largest(it.c, p.m) * min(1.0, it.tolerance / (4 * p.rounding))
    it.cost = objective(it, s.y)
    for j in range(n):
        it.gradient[j] = p.gradient[j]
    if it.restoring:
        for j in range(n):
            distance = (s.y[j] - it.anchor[j]) / max(1.0, it.anchor[j] * it.anchor[j])
            it.gradient[j] = math.sqrt(it.mu) * distance
    for j in range(n):
        s.residual[j], s.terms[j] = it.gradient[j], abs(it.gradient[j])
    for e in range(n, it.variables):
        it.gradient[e] = PENALTY if it.restoring and e >= it.normal_variables else 0.0
        s.residual[e] = it.gradient[e] + it.extra_sign[e] * s.lam[it.extra_row[e]]
        s.terms[e] = abs(s.lam[it.extra_row[e]])
    add_jacobian_terms(s)
    for j in range(it.variables):
        it.dual[j] = s.residual[j]
    for b in range(it.bounds):
        s.residual[it.bound_variable[b]] -= it.bound_sign[b] * it.z[b]
    forgive_spacing(s)
    for j in range(it.variables):
        s.residual[j] = relative_residual(s.residual[j], s.terms[j])
    it.dual_error = largest(s.residual, it.variables) * min(1.0, it.tolerance / (10 * p.noise))


@compiled
def _error(it: Iterate, mu: float) -> float:
    """Return the error of the barrier problem for `mu`; for 0, that of the problem itself."""
    for b in range(it.bounds):
        it.step_z[b] = relative_residual(it.gap[b] * it.z[b] - mu, it.z[b])
    return max(it.primal_error, it.dual_error, largest(it.step_z, it.bounds))


@compiled
def _lower_mu(it: Iterate) -> None:
    """Tighten the barrier for as long as the point already solves its problem."""
    least, before = it.resolution * it.tolerance / 11, it.mu
    forced = it.tiny_steps >= 2
    # Once settling has begun, the residuals are as small as they need be, and may be mere noise.
    forced |= it.resolution < 1 and _error(it, 0.0) <= _ACCEPTABLE * it.tolerance
    while it.mu > least and (forced or _error(it, it.mu) <= 30 * it.mu):
        it.mu = max(least, min(0.2 * it.mu, it.mu * math.sqrt(it.mu)))
        current_filter(it).size = it.tiny_steps = 0
        forced = False
    if it.restoring and it.mu < before:
        _measure(it)
    it.phi = it.cost + it.mu * barrier(it, 0.0, it.bounds)


@compiled
def _verdict(it: Iterate) -> int:
    """Decide whether the present phase has ended."""
    error = _error(it, 0.0)
    it.acceptable = it.acceptable + 1 if error <= _ACCEPTABLE * it.tolerance else 0
    small = error <= it.tolerance or it.acceptable >= _ACCEPTABLE_ITERATIONS
    small &= it.cost < it.cost_to_beat
    if small and (it.restoring or it.feasibility_only or may_end(it)):
        return CONVERGED
    if it.tiny_steps > 3 or (it.trusts_start and it.iterations >= _WARM_ITERATIONS):
        return STALLED
    if largest(it.s.y, it.s.p.n) > _DIVERGED:
        return UNBOUNDED if it.cost < 0 and not it.restoring else STALLED
    if it.iterations >= it.max_iterations:
        return ITERATIONS
    return TIME if now(it.s.clock) > it.deadline else RUNNING


@compiled
def _is_stuck(it: Iterate) -> bool:
    """Tell whether the filter keeps accepting steps that leave a large violation as it is."""
    flat = abs(it.theta - it.plateau) < 0.01 * it.plateau and it.theta > it.filter.theta_min
    it.plateau, it.plateau_length = (it.plateau, it.plateau_length + 1) if flat else (it.theta, 0)
    return it.plateau_length % _PLATEAU == _PLATEAU - 1


@compiled
def _end_restoration(it: Iterate, status: int) -> int:
    """Restoration can go no further: either the problem is infeasible here, or it is feasible."""
    true_violation(it)
    if largest(it.trial_c, it.s.p.m) > 10 * max(it.tolerance, 4 * it.s.p.rounding):
        settled = status == CONVERGED or _error(it, 0.0) < 1e-2
        return INFEASIBLE if settled else STALLED
    if it.feasibility_only:
        return CONVERGED
    leave_restoration(it)
    it.filter.size = it.acceptable = 0
    return RUNNING


@compiled
def _retreat(it: Iterate) -> bool:
    """Take back half of the last step, whose end has values but no derivatives."""
    it.alpha /= 2
    for j in range(it.variables):
        it.s.y[j] -= it.alpha * it.step[j]
    for b in range(it.bounds):
        it.gap[b] -= it.alpha * it.bound_sign[b] * it.step[it.bound_variable[b]]
    return it.alpha > 1e-6


@compiled
def _is_probably_last(it: Iterate) -> bool:
    """Tell whether a full step with the least barrier has just met the constraints."""
    feasible, full_step = it.next_error <= it.tolerance, it.alpha > 0.99
    return feasible and full_step and 10 * it.mu < it.tolerance and not it.acceptable


@compiled
def _curvature_wanted(it: Iterate) -> int:
    return FULL_CURVATURE if it.restoring else it.curvature_wanted


@compiled
def _evaluate_iterate(it: Iterate, first: bool) -> bool:
    """Evaluate with derivatives, unless the frame has. Tell whether all is finite."""
    wanted = _curvature_wanted(it)
    if first and it.curvature_held == wanted:
        set_curvature(it.s.p, wanted)
        it.low_accuracy = 0
        return True
    far = max(it.next_error, min(it.mu, it.dual_error)) > _FAR
    it.low_accuracy = far and it.s.p.all_scaled != 0 and not it.restorations
    if _is_probably_last(it) and it.s.p.m:
        # A solution needs no curvature of the constraints, unless it proves not to be one.
        wanted = GAUSS_NEWTON_COST_ONLY if it.s.cost_order == 2 else NO_CURVATURE
    return linearise(it, wanted)


@compiled
def _step(it: Iterate) -> bool:
    """Find a step and move along it. Return False if no move is acceptable."""
    if it.curvature_held != _curvature_wanted(it) and not linearise(it, _curvature_wanted(it)):
        return False
    add_barrier(it, it.mu)
    if it.switches and not it.restoring:
        return least_squares_step(it)
    return newton_step(it) and search(it, 0.0)


@compiled
def _iterate(it: Iterate, first: bool) -> int:
    """Make one iteration, or one change of phase."""
    if not _evaluate_iterate(it, first):
        return RUNNING if _retreat(it) else INVALID
    if it.restoring and not it.feasibility_only and is_restored(it):
        leave_restoration(it)
        return RUNNING
    _measure(it)
    if it.iterations == 0 and not it.restoring:
        reset_filter(it.filter, it.theta)
    status = _verdict(it)
    if status == RUNNING:
        _lower_mu(it)
        restore = not it.restoring and (it.feasibility_only != 0 or _is_stuck(it))
        if not restore and _step(it):
            it.iterations += 1
            it.next_error = largest(it.trial_c, it.s.p.m)
            return RUNNING
        status = STALLED
    if status not in (CONVERGED, STALLED):
        return status
    if it.restoring:
        # The line search has evaluated elsewhere since.
        evaluate_at(it.s, it.s.y, 0)
        return _end_restoration(it, status)
    hopeless = it.primal_error <= it.tolerance or it.restorations >= _MAX_RESTORATIONS
    if status == CONVERGED or hopeless or it.trusts_start:
        return status
    enter_restoration(it)
    return RUNNING


@compiled
def _probe(it: Iterate) -> int:
    """Tell, by the status, whether the start is close to the optimum."""
    it.low_accuracy = 0
    if not linearise(it, FULL_CURVATURE):
        return INVALID
    _measure(it)
    return CONVERGED if excess_over_limits(it) <= _LENIENCY else STALLED


@Entry.large
def advance(it: Iterate, task: int) -> int:
    """Start or resume the iteration, and run until it ends or its slice of time is over."""
    pause, first = now(it.s.clock) + it.slice, task != RESUME
    if first and not start(it, task):
        return INVALID
    status = _probe(it) if task == PROBE else RUNNING
    while status == RUNNING:
        status, first = _iterate(it, first), False
        if now(it.s.clock) >= pause:
            break
    set_curvature(it.s.p, FULL_CURVATURE)
    export_bound_multipliers(it)
    # Without an iteration, the Hessian may never have been looked at.
    downward = it.shift > _DOWNWARD * max(it.resolution, 1e-6) or not it.iterations
    it.saddle = downward and it.cold != 0 and not it.feasibility_only
    return status
