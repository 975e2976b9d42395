"""The compiled loop of a primal active-set method for a `Subproblem`."""

from ...hypergraph.native import Entry, Floats, Struct, compiled
from ..kkt.factor import REGULAR, Factor, factorize, solve

UNFINISHED, OPTIMAL, FAILED = range(3)

# On the diagonal, this holds a variable or switches a row off, and the pattern stays as it is.
_HUGE = 1e40
# The factors have no pivoting, so neither a row's diagonal nor its pivot may vanish.
_LEAST_SOFTNESS, _ROW_FLOOR = 1e-11, 1e-9


class WorkingSet(Struct):
    """A subproblem and a step on it. Each array has an entry per variable and then one per row."""

    f: Factor  # its program holds the subproblem's matrices
    linear: Floats  # the gradient and the constraints
    low: Floats
    high: Floats
    damping: float
    least_shift: float
    softness: float

    point: Floats
    dual: Floats
    side: Floats

    # The minimum on the working set, and the last one that was within all bounds.
    target: Floats
    multipliers: Floats
    has_best: int
    best_point: Floats
    best_dual: Floats
    best_side: Floats
    best_damping: float

    right: Floats
    change: Floats


@compiled
def _pose(w: WorkingSet) -> None:
    """Set the diagonal, and the residual of the optimality conditions at the present point."""
    p, right, diagonal = w.f.p, w.right, w.f.diagonal
    n, point, dual = p.n, w.point, w.dual
    for j in range(n):
        right[j] = -w.linear[j] - w.damping * point[j]
        diagonal[j] = w.damping if w.side[j] == 0 else _HUGE
    for i in range(n, n + p.m):
        dual[i] *= abs(w.side[i])
        right[i] = w.softness * dual[i] - w.linear[i]
        diagonal[i] = -_HUGE if w.side[i] == 0 else -max(w.softness, _LEAST_SOFTNESS)
    for k in range(p.jacobian_size):
        i, j = n + p.jacobian_row[k], p.jacobian_column[k]
        right[i] -= p.jacobian[k] * point[j]
        right[j] -= p.jacobian[k] * dual[i]
    for k in range(p.hessian_size):
        i, j = p.hessian_row[k], p.hessian_column[k]
        right[i] -= p.hessian[k] * point[j]
        right[j] -= p.hessian[k] * point[i] * (i != j)


@compiled
def _minimise(w: WorkingSet) -> bool:
    """Minimise on the working set. Return False if the Hessian is not positive there."""
    _pose(w)
    if factorize(w.f, True, _ROW_FLOOR, 0.0) != REGULAR:
        return False
    if not solve(w.f, w.right, w.change, True, 1e-11) < 1e-2:
        return False
    n = w.f.p.n
    for k in range(n + w.f.p.m):
        # What a huge diagonal has absorbed is a bound's multiplier, or a free row's value.
        change, free = w.change[k], w.side[k] == 0
        if k < n:
            w.target[k] = w.point[k] + change * free
            w.multipliers[k] = 0.0 if free else _HUGE * change
        else:
            w.target[k] = _HUGE * change * free
            w.multipliers[k] = 0.0 if free else w.dual[k] + change
    return True


@compiled
def _room(w: WorkingSet, k: int) -> float:
    """Return the share of the way to the target at which an entry meets a bound, or else 2."""
    beyond = max(w.target[k] - w.high[k], w.low[k] - w.target[k])
    return 1 - beyond / abs(w.target[k] - w.point[k]) if beyond > 1e-13 else 2.0


@compiled
def _advance(w: WorkingSet, size: int) -> bool:
    """Move toward the target and hold the bounds in the way. Tell whether there were none."""
    share = 1.0
    for k in range(size):
        share = min(share, _room(w, k))
    for k in range(size):
        move = w.target[k] - w.point[k]
        if _room(w, k) <= share + 1e-9:
            w.side[k], w.point[k] = (1.0, w.high[k]) if move > 0 else (-1.0, w.low[k])
        else:
            w.point[k] = min(max(w.point[k] + share * move, w.low[k]), w.high[k])
    return share == 1


@compiled
def _release(w: WorkingSet, size: int) -> bool:
    """Keep the point, and free the bounds that pull hardest. Tell whether there were any."""
    w.has_best, w.best_damping, worst = 1, w.damping, 0.0
    for k in range(size):
        w.best_point[k], w.best_dual[k], w.best_side[k] = w.point[k], w.multipliers[k], w.side[k]
        w.change[k] = -w.side[k] * w.multipliers[k] * (w.low[k] < w.high[k])
        worst = max(worst, w.change[k])
    for k in range(size):
        w.side[k] *= w.change[k] < 0.05 * worst
    return worst > 1e-11


@Entry
def improve(w: WorkingSet, attempts: int) -> int:
    """Try so many working sets, raising the damping as far as negative curvature demands."""
    size = w.f.p.n + w.f.p.m
    for _ in range(attempts):
        while not _minimise(w):
            w.damping = max(8 * w.damping, w.least_shift)
            if not w.damping < 1e30:
                return FAILED
        if _advance(w, size) and not _release(w, size):
            return OPTIMAL
    return UNFINISHED
