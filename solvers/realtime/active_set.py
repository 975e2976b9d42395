"""The primal-dual active-set method of Hintermüller, Ito and Kunisch (2002).

It solves the equations of a working set, and then changes all entries of that set that prove
wrong. From the last step's set one factorisation usually does, but the method may cycle.
"""

import math

from ...hypergraph.native import compiled, scalar_loops
from ..clock import now
from ..kkt.factor import REGULAR, factorize, largest, solve
from .subproblem import (
    DAMPING,
    INCONSISTENT,
    LATE,
    NOT_CONVEX,
    ROW_FLOOR,
    SOLVED,
    UNSETTLED,
    Subproblem,
)

# A member of the working set is held by a spring this stiff, and missed by the change of its
# multiplier over that. So the pattern never changes, and dependent members leave it regular.
_STIFFNESS = 1 / ROW_FLOOR
# A larger change, and so a miss above 1e-4, means that the members contradict each other.
_CONTRADICTION = 1e-4 * _STIFFNESS
# On the diagonal, this switches a row off.
_OFF = 1e40
# How many working sets in a row may fail to have fewer wrong entries than the best one.
_PATIENCE = 4
# Multipliers that grow by more show that the members are more than the variables can satisfy.
_OVERLOAD = 100.0


@scalar_loops
def _find_slacks(q: Subproblem) -> None:
    """Find the slacks of soft inequalities. The first entries of `slack_of` count their readers."""
    p, inequalities = q.f.p, 0
    for i in range(p.m):
        q.slack_of[p.n + i] = -1
        inequalities += p.is_inequality[i]
    if not inequalities:
        return
    for j in range(p.n):
        q.slack_of[j] = 0 if p.gradient[j] > 0 and q.high[j] == math.inf else 2
    for t in range(p.jacobian_size):
        q.slack_of[p.jacobian_column[t]] += 1
    for t in range(p.jacobian_size):
        i, j = p.jacobian_row[t], p.jacobian_column[t]
        if q.slack_of[j] == 1 and p.is_inequality[i] and p.jacobian[t] < 0 and q.low[j] > -math.inf:
            q.slack_of[p.n + i] = j


@scalar_loops
def guess_working_set(q: Subproblem) -> None:
    """Hold the equalities, and each limit that is nearer than its multiplier is large."""
    p = q.f.p
    for j in range(p.n):
        q.side[j] = 1 if q.dual[j] > q.high[j] else -1 if q.dual[j] < q.low[j] else 0
    for k in range(p.n, p.n + p.m):
        q.side[k] = not p.is_inequality[k - p.n] or q.dual[k] > max(-q.residual[k], 0.0)
    _find_slacks(q)
    for k in range(p.n, p.n + p.m):
        # Without its row, a slack has only its price, and belongs on its bound.
        if q.slack_of[k] >= 0 and not q.side[k]:
            q.side[q.slack_of[k]] = -1


@scalar_loops
def _clear_free_rows(q: Subproblem) -> None:
    """Take the multipliers of the rows outside the working set out of the residual."""
    p, stale = q.f.p, False
    for k in range(p.n, p.n + p.m):
        stale |= q.side[k] == 0 and q.dual[k] != 0
    if stale:
        for t in range(p.jacobian_size):
            k = p.n + p.jacobian_row[t]
            if q.side[k] == 0:
                q.residual[p.jacobian_column[t]] -= p.jacobian[t] * q.dual[k]
        for k in range(p.n, p.n + p.m):
            q.dual[k] *= q.side[k]


@compiled
def _factorize(q: Subproblem) -> bool:
    p, diagonal = q.f.p, q.f.diagonal
    for j in range(p.n):
        diagonal[j] = _STIFFNESS if q.side[j] else DAMPING
    for i in range(p.m):
        held = -1 / _STIFFNESS if p.is_inequality[i] else 0.0
        diagonal[p.n + i] = held if q.side[p.n + i] else -_OFF
    q.factorisations += 1
    return factorize(q.f, True, ROW_FLOOR, 0.0) == REGULAR


@compiled
def _minimise(q: Subproblem) -> bool:
    """Find the minimum on the working set from its factors, and tell whether it is finite."""
    n, size = q.f.p.n, q.f.p.n + q.f.p.m
    for k in range(size):
        q.right[k] = -q.residual[k]
    for j in range(n):
        if q.side[j]:
            q.step[j] = q.high[j] if q.side[j] > 0 else q.low[j]
            q.right[j] += _STIFFNESS * q.step[j] - q.dual[j]
    finite = solve(q.f, q.right, q.solution, True, 2.0) < 1
    for j in range(n):
        if q.side[j]:
            q.new_dual[j] = q.dual[j] + _STIFFNESS * (q.solution[j] - q.step[j])
        else:
            q.step[j], q.new_dual[j] = q.solution[j], 0.0
    for k in range(n, size):
        # What the huge diagonal of a free row has absorbed is that row's value.
        q.step[k] = 0.0 if q.side[k] else _OFF * q.solution[k]
        q.new_dual[k] = q.dual[k] + q.solution[k] if q.side[k] else 0.0
    return finite


@scalar_loops
def _exchange(q: Subproblem) -> int:
    """Hold the limits that are broken, free those that pull the wrong way, and count both."""
    p, slack, changes = q.f.p, 0.1 * q.tolerance, 0
    for k in range(p.n + p.m):
        side = q.side[k]
        if k >= p.n and not p.is_inequality[k - p.n]:
            continue
        if side:
            side = 0 if side * q.new_dual[k] < -slack else side
        elif k >= p.n:
            side = 1 if q.step[k] > slack else 0
        else:
            side = 1 if q.step[k] > q.high[k] + slack else -1 if q.step[k] < q.low[k] - slack else 0
        changes += side != q.side[k]
        q.side[k] = side
    return changes


@scalar_loops
def _free_first_to_turn(q: Subproblem) -> int:
    """Free only the members whose multipliers reach zero first on their way, and count them.

    In a working set with too many members, the multipliers run far along a ray and half of them
    change sign. This is the ratio test of the dual simplex method.
    """
    p, first, freed = q.f.p, 1.0, 0
    for k in range(p.n + p.m):
        old, new = max(q.side[k] * q.dual[k], 0.0), q.side[k] * q.new_dual[k]
        q.right[k] = old / (old - new) if new < 0 and (k < p.n or p.is_inequality[k - p.n]) else 2.0
        first = min(first, q.right[k])
    for k in range(p.n + p.m):
        if q.right[k] <= first:
            q.side[k], freed = 0, freed + 1
    return freed


@scalar_loops
def _free_slacks(q: Subproblem) -> int:
    """Let the soft rows give way that would cost more to keep than their price, and count them."""
    p, freed = q.f.p, 0
    for k in range(p.n, p.n + p.m):
        j = q.slack_of[k]
        if j >= 0 and q.side[j] and q.new_dual[j] > 0:
            q.side[j], freed = 0, freed + 1
    return freed


@compiled
def _largest_change(q: Subproblem) -> float:
    """Return the largest change of a member's multiplier."""
    size = q.f.p.n + q.f.p.m
    for k in range(size):
        q.right[k] = q.side[k] * (q.new_dual[k] - q.dual[k])
    return largest(q.right, size)


@compiled
def solve_on_old_factors(q: Subproblem) -> bool:
    """Solve with the last matrices and working set, and tell whether that set still suits."""
    return _minimise(q) and _exchange(q) == 0 and _largest_change(q) <= _CONTRADICTION


@compiled
def solve_by_active_set(q: Subproblem) -> int:
    """Search for the optimal working set, starting from `q.side`."""
    size = q.f.p.n + q.f.p.m
    fewest, failures = size + 1, 0
    while failures < _PATIENCE:
        _clear_free_rows(q)
        if not (_factorize(q) and _minimise(q)):
            return NOT_CONVEX
        growth = _largest_change(q)
        overloaded = growth > _OVERLOAD and growth > _OVERLOAD * largest(q.dual, size)
        changes = (_free_slacks(q) or _free_first_to_turn(q)) if overloaded else 0
        changes = changes or _exchange(q)
        if changes == 0:
            return SOLVED if growth <= _CONTRADICTION else INCONSISTENT
        fewest, failures = (changes, 0) if changes < fewest else (fewest, failures + 1)
        if now(q.clock) > q.deadline:
            return LATE
    return UNSETTLED
