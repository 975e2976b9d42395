"""The first iterate: from a bare point, or from an earlier solution with its multipliers."""

import math

from ...hypergraph.assembly.structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY
from ...hypergraph.native import compiled, scalar_loops
from ..kkt.factor import REGULAR, factorize, largest
from ..scaled import evaluate_at
from .newton import ROW_FLOOR, set_diagonal, solve_step
from .state import NO_CURVATURE, Iterate, add_bound, add_extra

# A probe starts at a result, and only tells whether that is settled.
COLD, WARM, PROBE, RESUME = range(4)
# Small enough to leave a result where it is.
_PROBE_MU = 1e-14
# Chosen for the fewest iterations and failures over the benchmark problems from poor guesses.
_COLD_MU, _COLD_PUSH, _COLD_Z = 0.1, 0.1, 0.1
# With more inequalities than variables, no point may be as far from all as the usual push asks.
_CROWDED_PUSH = 2e-3


@compiled
def _push(it: Iterate, z: float, warm: bool) -> float:
    """Return how far inside a bound to start, given that bound's multiplier."""
    return min(it.mu / max(z, math.sqrt(it.mu)), 0.01) if warm else _COLD_PUSH


@scalar_loops
def _place(it: Iterate, warm: bool, share: float) -> bool:
    """Move the start inside its bounds, and list bounds and slacks. False if undefined there."""
    s, p = it.s, it.s.p
    it.variables, it.bounds = p.n, 0
    for j in range(p.n):
        low, high = s.low[j], s.high[j]
        s.y[j] = 0.0
        if low == -math.inf and high == math.inf:
            continue
        room = share * min(1.0, high - low)
        lower_gap = max(-low, room * _push(it, -s.z[j], warm))
        upper_gap = max(high, room * _push(it, s.z[j], warm))
        s.y[j] = (
            low + lower_gap if lower_gap > -low else high - upper_gap if upper_gap > high else 0.0
        )
        if low > -math.inf:
            gap = lower_gap if lower_gap > -low else s.y[j] - low
            add_bound(it, j, 1.0, gap, max(-s.z[j], it.mu / gap) if warm else min(_COLD_Z, 1 / gap))
        if high < math.inf:
            gap = upper_gap if upper_gap > high else high - s.y[j]
            add_bound(it, j, -1.0, gap, max(s.z[j], it.mu / gap) if warm else min(_COLD_Z, 1 / gap))
    slacks = 0
    for i in range(p.m):
        slacks += p.is_inequality[i]
    if share < 1 or largest(s.y, p.n) > 0:
        it.curvature_held = NO_CURVATURE
        if (slacks or not warm) and not evaluate_at(s, s.y, 0 if warm or not p.m else 1):
            return False
    is_crowded = p.all_scaled != 0 and slacks > p.n
    for i in range(p.m):
        if p.is_inequality[i]:
            least = _CROWDED_PUSH if is_crowded and not warm else _push(it, s.lam[i], warm)
            slack = max(-p.constraints[i], least)
            z = max(s.lam[i], it.mu / slack) if warm or is_crowded else min(1.0, 1 / slack)
            add_extra(it, i, 1.0, slack, z)
            s.lam[i] = z
    return True


@scalar_loops
def _estimate_multipliers(it: Iterate) -> None:
    """Choose the multipliers that leave the least dual residual, unless they are huge."""
    s, p = it.s, it.s.p
    for j in range(it.variables):
        it.curvature[j], it.dual[j] = 1.0, p.gradient[j] if j < p.n else 0.0
    for b in range(it.bounds):
        it.dual[it.bound_variable[b]] -= it.bound_sign[b] * it.z[b]
    for i in range(p.m):
        it.c[i] = s.lam[i] = 0.0
    set_diagonal(it, 0.0, 0.0)
    if p.m and factorize(it.f, False, ROW_FLOOR, 0.0) == REGULAR:
        solve_step(it, it.c, False, True)
        if largest(it.solution, p.n + p.m) < 1e3 * max(1.0, largest(p.gradient, p.n)):
            for i in range(p.m):
                s.lam[i] = it.solution[p.n + i]


@scalar_loops
def _warm_mu(it: Iterate) -> float:
    """The further the start is from a solution, the more room the active set needs to change."""
    s, total, count = it.s, 0.0, 1
    for j in range(s.p.n):
        if s.z[j] != 0:
            total += abs(s.z[j]) * min(s.high[j] if s.z[j] > 0 else -s.low[j], 1.0)
            count += 1
    return min(max(s.infeasibility**3, 0.1 * total / count, it.tolerance / 11), 1e-2)


@scalar_loops
def _reset(it: Iterate, task: int) -> None:
    s = it.s
    it.iterations = it.acceptable = it.tiny_steps = it.blocked = 0
    it.restoring = it.restorations = it.has_factors = 0
    it.shift = it.last_shift = it.alpha = it.plateau = 0.0
    it.tolerance, it.next_error, it.dual_error = s.tolerance, s.infeasibility, 1.0
    it.cold, it.trusts_start, it.low_accuracy = task == COLD, task != COLD, s.p.all_scaled

    # Scaling has left the cost's Gauss-Newton Hessian at the start point.
    it.curvature_held = GAUSS_NEWTON_COST_ONLY if s.cost_order == 2 else NO_CURVATURE
    it.curvature_wanted, it.switches = s.approximation, s.approximation != FULL_CURVATURE
    it.slow_steps, it.wait, it.last_length = 0, 2, 0.0
    it.damping, it.least_damping, it.relief = 0.0, 0.0, 3.0
    it.may_leap, it.leap_share, it.cost_to_beat = 1, 1.0, math.inf

    it.resolution, it.best_cost, it.best_excess = 1.0, math.inf, math.inf
    it.last_slope = math.inf
    it.fruitless = it.settled = it.saddle = 0


@compiled
def start(it: Iterate, task: int) -> bool:
    """Set up the first iterate. Return False if the functions are undefined there."""
    _reset(it, task)
    it.mu = _COLD_MU if task == COLD else _PROBE_MU if task == PROBE else _warm_mu(it)
    placed = False
    for attempt in range(3):
        placed = placed or _place(it, task != COLD, 1e-3**attempt)
    if placed and task == COLD:
        _estimate_multipliers(it)
    return placed
