"""The filter line search of Wächter and Biegler (2006), with second-order corrections."""

import math

from ...hypergraph.native import compiled, scalar_loops
from ..scaled import evaluate_at
from .newton import longest_step, solve_step, take_step
from .state import FILTER_SIZE, Filter, Iterate, barrier, current_filter, objective, violation

_THETA_MARGIN, _PHI_MARGIN, _ARMIJO = 1e-5, 1e-8, 1e-8
_CORRECTIONS = 4
_REJECTED, _FILTERED, _LOWERS_COST, _LOWERS_VIOLATION = range(4)


@compiled
def reset_filter(filter_: Filter, theta: float) -> None:
    """Empty a filter, and set its limits from the violation at which a phase starts."""
    filter_.size = 0
    filter_.theta_min, filter_.theta_max = 1e-4 * max(1.0, theta), 100 * max(1.0, theta)


@scalar_loops
def passes(filter_: Filter, theta: float, phi: float) -> bool:
    """Tell whether a point improves on every entry in one respect."""
    for k in range(min(filter_.size, FILTER_SIZE)):
        if theta >= filter_.theta[k] and phi >= filter_.phi[k]:
            return False
    return True


@compiled
def remember(filter_: Filter, theta: float, phi: float) -> None:
    """Add a point, less a margin. A full filter forgets its oldest entry."""
    k = filter_.size % FILTER_SIZE
    filter_.theta[k], filter_.phi[k] = (1 - _THETA_MARGIN) * theta, phi - _PHI_MARGIN * theta
    filter_.size += 1


@compiled
def try_step(it: Iterate, alpha: float) -> bool:
    """Evaluate a share `alpha` along the step, and tell whether the functions are defined there."""
    for j in range(it.variables):
        it.trial[j] = it.s.y[j] + alpha * it.step[j]
    if not evaluate_at(it.s, it.trial, 0):
        return False
    it.trial_theta = violation(it, it.trial, it.trial_c, it.variables)
    it.trial_phi = objective(it, it.trial) + it.mu * barrier(it, alpha, it.bounds)
    return True


@scalar_loops
def _judge(it: Iterate, alpha: float, slope: float) -> int:
    filter_, theta = current_filter(it), it.theta
    rise = it.trial_phi - it.phi - it.phi_rounding
    if not (it.trial_theta <= filter_.theta_max and rise < 1e5 * max(1.0, abs(it.phi))):
        return _REJECTED
    if theta <= filter_.theta_min and slope < 0 and alpha * (-slope) ** 2.3 > theta**1.1:
        verdict = _LOWERS_COST if rise <= _ARMIJO * alpha * slope else _REJECTED
    elif it.trial_theta <= (1 - _THETA_MARGIN) * theta or rise <= -_PHI_MARGIN * theta:
        verdict = _LOWERS_VIOLATION
    else:
        verdict = _REJECTED
    if verdict != _REJECTED and not passes(filter_, it.trial_theta, it.phi + rise):
        return _FILTERED
    return verdict


@compiled
def _accept(it: Iterate, alpha: float, verdict: int) -> None:
    if verdict == _LOWERS_VIOLATION:
        remember(current_filter(it), it.theta, it.phi)
    take_step(it, alpha)


@scalar_loops
def _correct(it: Iterate, first_alpha: float, slope: float) -> bool:
    """Bend a rejected step back toward the constraints. On failure, restore it."""
    m, alpha = it.s.p.m, first_alpha
    for i in range(m):
        it.corrected_c[i] = it.c[i]
    for _ in range(_CORRECTIONS):
        before = it.trial_theta
        for i in range(m):
            it.corrected_c[i] = alpha * it.corrected_c[i] + it.trial_c[i]
        solve_step(it, it.corrected_c, True, True)
        alpha = longest_step(it)
        if not try_step(it, alpha):
            break
        verdict = _judge(it, first_alpha, slope)
        if verdict >= _LOWERS_COST:
            _accept(it, alpha, verdict)
            return True
        if it.trial_theta > 0.99 * before:
            break
    solve_step(it, it.c, True, True)
    return False


@compiled
def _shortest(it: Iterate, slope: float) -> float:
    """Return the step length below which no acceptable point is to be expected."""
    alpha = _THETA_MARGIN
    if slope < 0:
        alpha = min(alpha, _PHI_MARGIN * it.theta / -slope)
        if it.theta <= current_filter(it).theta_min:
            alpha = min(alpha, it.theta**1.1 / (-slope) ** 2.3)
    return max(0.05 * alpha, 1e-25)


@compiled
def _rounding(it: Iterate) -> float:
    """Return the rounding error of phi. Terms may cancel inside a cost, but squares cannot."""
    squares = it.s.only_squares and not it.restoring
    terms = min(0.1, 10 * math.sqrt(it.cost)) if squares else 0.1
    return 50 * it.s.p.rounding * max(abs(it.phi), terms)


@compiled
def search(it: Iterate, least_share: float) -> bool:
    """Move along the step as far as the filter allows. Return False if it allows nothing.

    Less than `least_share` of the longest step within the bounds is not tried.
    """
    slope = reach = 0.0
    for j in range(it.variables):
        slope += it.gradient[j] * it.step[j]
        reach = max(reach, abs(it.step[j]) / (1 + abs(it.s.y[j])))
    alpha = first_alpha = longest_step(it)
    it.slope, it.backtracked, it.phi_rounding = slope, 0, _rounding(it)
    # No test can judge a step of the size of rounding, but the multipliers may still need it.
    it.tiny_steps = it.tiny_steps + 1 if reach < 1e-13 else 0
    shortest, verdict = max(min(_shortest(it, slope), alpha), least_share * alpha), _REJECTED
    while alpha >= shortest and (alpha * reach > 1e-16 or alpha == first_alpha):
        if try_step(it, alpha):
            filtered = verdict == _FILTERED
            verdict = _LOWERS_COST if it.tiny_steps else _judge(it, alpha, slope)
            if verdict >= _LOWERS_COST:
                _accept(it, alpha, verdict)
                # Old entries that cut five steps short in a row hinder more than they protect.
                it.blocked = it.blocked + 1 if filtered else 0
                if it.blocked == 5:
                    current_filter(it).size = 0
                return True
            if (
                alpha == first_alpha
                and it.trial_theta >= it.theta > 0
                and _correct(it, alpha, slope)
            ):
                return True
        alpha, it.backtracked = alpha / 2, 1
    return False
