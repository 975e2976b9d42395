"""Steps for least-squares costs: damped Gauss-Newton, and Newton where that is slow.

Gauss-Newton is the better model far from the optimum, and wherever the residuals vanish. Where they
stay large it converges only linearly, which shows in a cost that has stopped falling quickly
(Fletcher and Xu, 1987). The damping is Levenberg's, in the scaled variables.

The first undamped steps often raise the cost and then bring it far down, as when a pose graph
unwinds. A watchdog (Chamberlain et al., 1982) lets them, and returns if they do not.
"""

import math

from ...hypergraph.assembly.structs import FULL_CURVATURE
from ...hypergraph.native import compiled, scalar_loops
from ..kkt.factor import largest
from .line_search import search, try_step
from .newton import factor_and_solve, newton_step, solve_step, take_step
from .state import Iterate, linearise

# A step is slow if it leaves more than these shares of the cost and of the last step's length.
_COST_LEFT, _LENGTH_LEFT = 0.8, 0.25
# A shorter step along the same line needs no new factors, so it is tried before more damping.
_SHORTEST = 0.25
_DAMPINGS = 40
_LONGEST_WAIT = 32
# A leap may multiply the cost by the first number. Each step after it may leave the second share
# of the rise.
_LEAP, _RECOVERY = 1e4, 0.25
# In a fit with fewer parameters, a leap tends to end at another minimum.
_MANY = 30
# From this size on, a factorisation is most of an iteration. A step that leaves more than this
# share of the cost has hardly changed the matrix.
_LARGE, _NEARLY = 1000, 0.99
_CRAWLING, _NO_DAMPING = 0.999, 1e-12


@scalar_loops
def _curvature_along_step(it: Iterate) -> float:
    """Return the damped model's curvature along the step. As much damping again halves it."""
    square = 0.0
    for j in range(it.variables):
        square += it.step[j] * it.step[j]
    return -it.slope / square


@compiled
def _adapt_damping(it: Iterate) -> None:
    """Compare the gain of the step just taken with what the model promised."""
    curvature, alpha = _curvature_along_step(it), it.alpha
    promised = -it.slope * alpha * (1 - 0.5 * alpha * (1 - it.damping / curvature))
    share = (it.phi - it.trial_phi) / promised
    if promised < it.phi_rounding or (share > 0.75 and not it.backtracked):
        it.damping /= it.relief
        it.relief = min(2 * it.relief, 100.0)
    elif it.damping > 0 and (share < 0.25 or it.backtracked):
        it.damping += curvature
    elif share > 0.5:
        it.damping /= 2


@scalar_loops
def _costs_less(it: Iterate, alpha: float, limit: float) -> bool:
    return try_step(it, alpha) and it.trial_phi < limit and it.trial_theta <= it.filter.theta_min


@scalar_loops
def _leap(it: Iterate, alpha: float) -> bool:
    """Take a step that may raise the cost, and keep the point to return to."""
    s, n = it.s, it.s.p.n
    if not _costs_less(it, alpha, _LEAP * it.cost):
        return False
    for k in range(n + s.p.m):
        it.anchor[k] = s.y[k] if k < n else s.lam[k - n]
    it.cost_to_beat = it.cost
    take_step(it, alpha)
    return True


@scalar_loops
def _recover_or_return(it: Iterate) -> None:
    """After a leap, take a full step if it gains much, or else go back."""
    s, n = it.s, it.s.p.n
    solved = factor_and_solve(it, it.least_damping, 0.0, 0.0)
    excess = it.cost - it.cost_to_beat
    if solved and _costs_less(it, 1.0, it.cost_to_beat + _RECOVERY * excess):
        take_step(it, 1.0)
        return
    for j in range(n):
        s.y[j] = it.anchor[j]
    for i in range(s.p.m):
        s.lam[i] = it.anchor[n + i]
    it.may_leap = it.has_factors = s.is_current = 0
    it.cost_to_beat, it.leap_share = math.inf, it.leap_share / 3


@compiled
def _damped_step(it: Iterate) -> bool:
    """Take a Gauss-Newton step, and raise the damping until one is accepted."""
    for _ in range(_DAMPINGS):
        damping = max(it.damping, it.least_damping * it.resolution)
        if not factor_and_solve(it, damping, max(1e-12 * it.resolution, 10 * damping), 10.0):
            return False
        if it.shift > damping:
            # The fit is rank deficient, and will be so at the next point too.
            it.least_damping = it.shift
        # Damping cannot shorten the part of a step that serves the constraints.
        feasible = it.theta <= it.filter.theta_min
        if feasible and it.may_leap and not it.bounds and it.s.p.n >= _MANY:
            if search(it, 1.0) or _leap(it, 1.0):
                return True
            it.may_leap = 0
        if search(it, _SHORTEST if feasible else 0.0):
            if feasible and it.slope < 0:
                _adapt_damping(it)
            else:
                it.damping /= 10
            return True
        if not (feasible and it.slope < -it.phi_rounding):
            return False
        it.damping, it.relief = it.shift + 2 * _curvature_along_step(it), 3.0
    return False


@scalar_loops
def _step_on_old_factors(it: Iterate) -> bool:
    """Take a full step with the last matrix, unless that would slow the convergence."""
    solve_step(it, it.c, True, False)
    length = largest(it.step, it.s.p.n)
    if not (length < _LENGTH_LEFT * it.last_length and search(it, 1.0)):
        return False
    it.last_length = length
    return True


@compiled
def _is_large_and_plain(it: Iterate) -> bool:
    return it.s.p.n >= _LARGE and not it.s.p.m and not it.bounds and it.damping < _NO_DAMPING


@compiled
def _may_keep_factors(it: Iterate) -> bool:
    """Tell whether the last step on a large, unconstrained graph was full and gained little."""
    return _is_large_and_plain(it) and it.alpha == 1 and it.cost > _NEARLY * it.last_cost


@compiled
def _is_crawling(it: Iterate) -> bool:
    """Tell whether Newton's method has failed before, and Gauss-Newton gains next to nothing."""
    return _is_large_and_plain(it) and it.wait > 2 and it.cost > _CRAWLING * it.last_cost


@scalar_loops
def _step_along_valley(it: Iterate) -> bool:
    """Take much of Newton's step even if it leaves a curved valley, and let Gauss-Newton return.

    A noisy pose graph makes such a valley when it has to turn as a whole about its fixed pose.
    """
    if not newton_step(it):
        return False
    if search(it, 1.0):
        return True
    if not _leap(it, it.leap_share):
        it.leap_share /= 4
        return search(it, 0.0)
    it.leap_share = min(1.5 * it.leap_share, 1.0)
    it.curvature_wanted, it.slow_steps = it.s.approximation, it.wait
    return True


@compiled
def _return_to_gauss_newton(it: Iterate) -> None:
    it.curvature_wanted, it.slow_steps = it.s.approximation, 0
    it.wait = min(2 * it.wait, _LONGEST_WAIT)


@compiled
def least_squares_step(it: Iterate) -> bool:
    """Move by the better of the two models. Return False if neither allows a step."""
    if it.cost >= it.cost_to_beat:
        _recover_or_return(it)
        return True
    it.cost_to_beat = math.inf
    if it.curvature_wanted == FULL_CURVATURE:
        if _is_crawling(it) and _step_along_valley(it):
            return True
        if factor_and_solve(it, 0.0, 0.0, 0.0) and search(it, _SHORTEST):
            if it.backtracked or it.s.p.cost < 0.1 * it.cost:
                _return_to_gauss_newton(it)
            return True
        _return_to_gauss_newton(it)
        if not linearise(it, it.curvature_wanted):
            return False
    elif it.has_factors and _may_keep_factors(it) and _step_on_old_factors(it):
        return True
    it.last_cost = it.cost
    if not _damped_step(it):
        it.curvature_wanted, it.switches = FULL_CURVATURE, 0
        return linearise(it, FULL_CURVATURE) and newton_step(it) and search(it, 0.0)
    length = largest(it.step, it.s.p.n)
    slow = it.s.p.cost > _COST_LEFT * it.cost and length > _LENGTH_LEFT * it.last_length
    slow &= it.cost_to_beat == math.inf
    it.slow_steps, it.last_length = it.slow_steps + 1 if slow else 0, length
    if it.slow_steps >= it.wait:
        # With linear residuals, what is missing is the constraints' curvature, and that for good.
        it.curvature_wanted, it.switches = FULL_CURVATURE, it.s.curved_residuals
        it.shift = 0.0
    return True
