"""Make a rough solution of a subproblem exact, by a primal active-set method.

OSQP's own polishing tries one working set only, and needs a convex Hessian.
"""

from ...hypergraph.native import Floats, Struct, compiled
from ..kkt.factor import REGULAR, factorize, largest, solve
from .host import Host, is_late
from .subproblem import Step, Subproblem

# On the diagonal, this holds a variable or switches a row off, and the pattern stays as it is.
_HUGE = 1e40
# The factors have no pivoting, so neither a row's diagonal nor its pivot may vanish.
_LEAST_SOFTNESS, _ROW_FLOOR = 1e-11, 1e-9


class WorkingSet(Struct):
    """The search for a working set. Each array has an entry per variable and then one per row."""

    q: Subproblem
    host: Host
    damping: float  # the subproblem's, raised as far as negative curvature demands

    point: Floats
    dual: Floats
    side: Floats

    # The minimum on the working set, and the last one that was within all bounds.
    target: Floats
    multipliers: Floats
    has_best: int
    best: Step
    best_damping: float

    right: Floats
    change: Floats


@compiled
def _pose(w: WorkingSet) -> None:
    """Set the diagonal, and the residual of the optimality conditions at the present point."""
    q = w.q
    p, right, diagonal = q.f.p, w.right, q.f.diagonal
    n, point, dual = p.n, w.point, w.dual
    for j in range(n):
        right[j] = -q.linear[j] - w.damping * point[j]
        diagonal[j] = w.damping if w.side[j] == 0 else _HUGE
    for i in range(n, n + p.m):
        dual[i] *= abs(w.side[i])
        right[i] = q.softness * dual[i] - q.linear[i]
        diagonal[i] = -_HUGE if w.side[i] == 0 else -max(q.softness, _LEAST_SOFTNESS)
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
    f = w.q.f
    _pose(w)
    if factorize(f, True, _ROW_FLOOR, 0.0) != REGULAR:
        return False
    if not solve(f, w.right, w.change, True, 1e-11) < 1e-2:
        return False
    for k in range(w.q.size):
        # What a huge diagonal has absorbed is a bound's multiplier, or a free row's value.
        change, free = w.change[k], w.side[k] == 0
        if k < f.p.n:
            w.target[k] = w.point[k] + change * free
            w.multipliers[k] = 0.0 if free else _HUGE * change
        else:
            w.target[k] = _HUGE * change * free
            w.multipliers[k] = 0.0 if free else w.dual[k] + change
    return True


@compiled
def _room(w: WorkingSet, k: int) -> float:
    """Return the share of the way to the target at which an entry meets a bound, or else 2."""
    beyond = max(w.target[k] - w.q.high[k], w.q.low[k] - w.target[k])
    return 1 - beyond / abs(w.target[k] - w.point[k]) if beyond > 1e-13 else 2.0


@compiled
def _advance(w: WorkingSet) -> bool:
    """Move toward the target and hold the bounds in the way. Tell whether there were none."""
    q, share = w.q, 1.0
    for k in range(q.size):
        share = min(share, _room(w, k))
    for k in range(q.size):
        move = w.target[k] - w.point[k]
        if _room(w, k) <= share + 1e-9:
            w.side[k], w.point[k] = (1.0, q.high[k]) if move > 0 else (-1.0, q.low[k])
        else:
            w.point[k] = min(max(w.point[k] + share * move, q.low[k]), q.high[k])
    return share == 1


@compiled
def _release(w: WorkingSet) -> bool:
    """Keep the point, and free the bounds that pull hardest. Tell whether there were any."""
    q, best = w.q, w.best
    w.has_best, w.best_damping, worst = 1, w.damping, 0.0
    for k in range(q.size):
        best.primal[k], best.dual[k], best.side[k] = w.point[k], w.multipliers[k], w.side[k]
        w.change[k] = -w.side[k] * w.multipliers[k] * (q.low[k] < q.high[k])
        worst = max(worst, w.change[k])
    for k in range(q.size):
        w.side[k] *= w.change[k] < 0.05 * worst
    return worst > 1e-11


@compiled
def refine(w: WorkingSet, start: Step, attempts: int) -> bool:
    """Improve a step, trying at most so many working sets, and tell whether it became optimal.

    If `w.has_best`, then `w.best` is the last step that solves the subproblem on its working set.
    """
    q = w.q
    for k in range(q.size):
        side = start.side[k]
        w.dual[k], w.side[k] = start.dual[k], side
        w.point[k] = q.high[k] if side > 0 else q.low[k] if side < 0 else start.primal[k]
    w.has_best = 0
    w.damping = w.best_damping = q.damping
    least_shift = max(1e-5 * largest(q.f.p.hessian, q.f.p.hessian_size), 1e-12)
    for _ in range(attempts):
        while not _minimise(w):
            w.damping = max(8 * w.damping, least_shift)
            if not w.damping < 1e30:
                return False
        if _advance(w) and not _release(w):
            return True
        if is_late(w.host):
            break
    return False
