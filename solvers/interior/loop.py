"""The primal-dual interior-point iteration, after Wächter and Biegler (2006)."""

import math

from ...hypergraph.native import Entry, compiled
from ..clock import now
from ..kkt.factor import largest
from ..scaled import add_jacobian_terms, evaluate_at, relative_residual
from .line_search import reset_filter, search
from .newton import newton_step
from .restoration import enter_restoration, is_restored, leave_restoration, true_violation
from .start import start
from .state import (
    CONVERGED,
    INFEASIBLE,
    INVALID,
    ITERATIONS,
    PENALTY,
    RUNNING,
    STALLED,
    TIME,
    UNBOUNDED,
    Iterate,
    barrier,
    current_filter,
    objective,
    violation,
)

COLD, WARM, RESUME = range(3)
_DIVERGED = 1e20
# Until the errors are this small, derivatives of six digits will do.
_HASTY = 2e-5
_MAX_RESTORATIONS = 30
_PLATEAU = 8
# A warm start that takes longer, or needs restoration, is given up for a cold one.
_WARM_ITERATIONS = 40
# Noise in a function can keep the error just above the tolerance for ever.
_ACCEPTABLE, _ACCEPTABLE_ITERATIONS = 50.0, 8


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
    least, before = it.tolerance / 11, it.mu
    forced = it.tiny_steps >= 2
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
    if error <= it.tolerance or it.acceptable >= _ACCEPTABLE_ITERATIONS:
        return CONVERGED
    if it.tiny_steps > 3 or (it.warm and it.iterations >= _WARM_ITERATIONS):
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
def _iterate(it: Iterate) -> int:
    """Make one iteration, or one change of phase."""
    far = max(it.next_error, min(it.mu, it.dual_error)) > _HASTY
    it.hasty = it.s.p.hasty = far and it.s.p.all_scaled != 0 and not it.restorations
    # A point that is probably the solution needs no Hessian, unless it proves not to be.
    last = it.next_error <= it.tolerance > 10 * it.mu and it.alpha > 0.99 and not it.acceptable
    defined = evaluate_at(it.s, it.s.y, 2 - last)
    it.s.p.hasty = 0
    if not defined:
        return RUNNING if _retreat(it) else INVALID
    if it.restoring and not it.feasibility_only and is_restored(it):
        leave_restoration(it)
        return RUNNING
    _measure(it)
    if it.iterations == 0 and not it.restoring:
        reset_filter(it.filter, it.theta)
    status = _verdict(it)
    if status == RUNNING:
        if last:
            evaluate_at(it.s, it.s.y, 2)
        _lower_mu(it)
        restore = not it.restoring and (it.feasibility_only != 0 or _is_stuck(it))
        if not restore and newton_step(it) and search(it):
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
    if status == CONVERGED or hopeless or it.warm:
        return status
    enter_restoration(it)
    return RUNNING


@Entry
def advance(it: Iterate, task: int) -> int:
    """Start or resume the iteration, and run until it ends or its slice of time is over."""
    pause = now(it.s.clock) + it.slice
    if task != RESUME and not start(it, task == WARM):
        return INVALID
    status = _iterate(it)
    while status == RUNNING and now(it.s.clock) < pause:
        status = _iterate(it)
    for j in range(it.s.p.n):
        it.s.z[j] = 0.0
    for b in range(it.bounds):
        if it.bound_variable[b] < it.s.p.n:
            it.s.z[it.bound_variable[b]] -= it.bound_sign[b] * it.z[b]
    return status
