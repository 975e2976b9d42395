"""Mehrotra's predictor-corrector method, for subproblems on which the active-set method fails.

It needs ten to twenty factorisations, whatever the working set does. Each finite bound and each
inequality row is a "limit" with a slack of its own, so the start need not satisfy any of them.
"""

import math

from ...hypergraph.native import Floats, Ints, Struct, compiled, scalar_loops
from ..clock import now
from ..kkt.factor import REGULAR, factorize, largest, solve
from .subproblem import DAMPING, INCONSISTENT, LATE, NOT_CONVEX, ROW_FLOOR, SOLVED, Subproblem

_ITERATIONS = 40
# The least slack, and the least product of slack and multiplier, to start from.
_START_SLACK, _START_PRODUCT = 0.1, 0.1
# Multipliers grow without limit if the rows and bounds contradict each other.
_SUSPICIOUS, _DIVERGED = 1e5, 1e10
# How many iterations with suspicious multipliers may fail to halve the error.
_PATIENCE = 4
_FIRST_SHIFT, _LARGEST_SHIFT = 1e-5, 1e8


class Limits(Struct):
    """The inequalities ``sign * value + slack = room`` of a subproblem's nodes."""

    count: int
    node: Ints
    sign: Floats
    room: Floats
    slack: Floats
    price: Floats  # the multiplier
    miss: Floats  # of the equation above
    excess: Floats  # of slack times price over its aim
    slack_change: Floats
    price_change: Floats
    error: Floats  # an entry per node: of stationarity, and then the rows' values
    shift: float  # what the last factorisation added to the Hessian


@compiled
def _add_limit(q: Subproblem, b: Limits, node: int, sign: float, room: float, gap: float) -> None:
    at = b.count
    b.node[at], b.sign[at], b.room[at] = node, sign, room
    b.slack[at] = max(gap, _START_SLACK)
    b.price[at] = max(min(sign * q.dual[node], 1 / _START_SLACK), _START_PRODUCT / b.slack[at])
    b.count = at + 1


@scalar_loops
def _start(q: Subproblem, b: Limits) -> None:
    p = q.f.p
    b.count, b.shift = 0, 0.0
    for k in range(p.n + p.m):
        q.step[k], q.new_dual[k] = 0.0, q.dual[k]
        if k < p.n and q.low[k] > -math.inf:
            _add_limit(q, b, k, -1.0, -q.low[k], -q.low[k])
        if k < p.n and q.high[k] < math.inf:
            _add_limit(q, b, k, 1.0, q.high[k], q.high[k])
        if k >= p.n and p.is_inequality[k - p.n]:
            _add_limit(q, b, k, 1.0, 0.0, -q.residual[k])


@scalar_loops
def _measure(q: Subproblem, b: Limits) -> float:
    """Compute the residuals, and return the largest of them and of the products."""
    p, error = q.f.p, b.error
    n = p.n
    for k in range(n + p.m):
        if k < n or p.is_inequality[k - n]:
            q.new_dual[k] = 0.0
    for at in range(b.count):
        q.new_dual[b.node[at]] += b.sign[at] * b.price[at]
    for k in range(n + p.m):
        error[k] = q.residual[k] + (q.new_dual[k] if k < n else 0.0)
    for t in range(p.jacobian_size):
        i, j = n + p.jacobian_row[t], p.jacobian_column[t]
        error[i] += p.jacobian[t] * q.step[j]
        error[j] += p.jacobian[t] * (q.new_dual[i] - q.dual[i])
    for t in range(p.hessian_size):
        i, j = p.hessian_row[t], p.hessian_column[t]
        error[i] += p.hessian[t] * q.step[j]
        error[j] += p.hessian[t] * q.step[i] * (i != j)
    product = 0.0
    for at in range(b.count):
        k = b.node[at]
        value = q.step[k] if k < n else error[k]
        # The room may be too large for a float to resolve the miss.
        b.miss[at] = b.sign[at] * value + b.slack[at] - b.room[at]
        b.miss[at] *= abs(b.miss[at]) > 1e-14 * b.room[at]
        if k >= n:
            error[k] = b.miss[at]
        product = max(product, b.slack[at] * b.price[at])
    return max(product, largest(error, n + p.m), largest(b.miss, b.count))


@scalar_loops
def _factorize(q: Subproblem, b: Limits) -> bool:
    """Factorise, shifting the Hessian as far as negative curvature demands."""
    p, diagonal = q.f.p, q.f.diagonal
    b.shift = b.shift / 4 if b.shift > _FIRST_SHIFT else 0.0
    while b.shift < _LARGEST_SHIFT:
        for k in range(p.n + p.m):
            diagonal[k] = DAMPING + b.shift if k < p.n else 0.0
        for at in range(b.count):
            ratio = b.price[at] / b.slack[at]
            diagonal[b.node[at]] += ratio if b.node[at] < p.n else -1 / ratio
        q.factorisations += 1
        if factorize(q.f, True, ROW_FLOOR, 0.0) == REGULAR:
            return True
        b.shift = max(8 * b.shift, _FIRST_SHIFT)
    return False


@scalar_loops
def _direction(q: Subproblem, b: Limits) -> float:
    """Solve for the step that removes the residuals and `b.excess`; return how far it can go."""
    n = q.f.p.n
    for k in range(n + q.f.p.m):
        q.right[k] = -b.error[k]
    for at in range(b.count):
        if b.node[at] < n:
            pull = (b.price[at] * b.miss[at] - b.excess[at]) / b.slack[at]
            q.right[b.node[at]] -= b.sign[at] * pull
        else:
            q.right[b.node[at]] += b.excess[at] / b.price[at]
    solve(q.f, q.right, q.solution, True, 2.0)
    approach = 0.0
    for at in range(b.count):
        slack, price, change = b.slack[at], b.price[at], q.solution[b.node[at]]
        if b.node[at] < n:
            b.slack_change[at] = -b.miss[at] - b.sign[at] * change
            b.price_change[at] = -(b.excess[at] + price * b.slack_change[at]) / slack
        else:
            b.price_change[at] = change
            b.slack_change[at] = -(b.excess[at] + slack * change) / price
        approach = max(approach, -b.slack_change[at] / slack, -b.price_change[at] / price)
    return 1 / max(approach, 0.5)


@scalar_loops
def _mean_product(b: Limits, share: float) -> float:
    total = 0.0
    for at in range(b.count):
        slack = b.slack[at] + share * b.slack_change[at] if share else b.slack[at]
        total += slack * (b.price[at] + share * b.price_change[at] if share else b.price[at])
    return total / max(b.count, 1)


@scalar_loops
def _iterate(q: Subproblem, b: Limits, goal: float) -> None:
    mean = _mean_product(b, 0.0)
    for at in range(b.count):
        b.excess[at] = b.slack[at] * b.price[at]
    reach = min(_direction(q, b), 1.0)
    fall = _mean_product(b, reach) / mean if b.count else 0.0
    aim = max(min(fall * fall * fall, 1.0) * mean, 0.1 * goal)
    for at in range(b.count):
        # After a short predictor, its second-order term says little about the corrector's.
        b.excess[at] += reach * b.slack_change[at] * b.price_change[at] - aim
    share = min(0.995 * _direction(q, b), 1.0)
    for at in range(b.count):
        b.slack[at] += share * b.slack_change[at]
        b.price[at] += share * b.price_change[at]
    for k in range(q.f.p.n + q.f.p.m):
        if k < q.f.p.n:
            q.step[k] += share * q.solution[k]
        else:
            q.new_dual[k] += share * q.solution[k]


@scalar_loops
def _name_working_set(q: Subproblem, b: Limits) -> None:
    for at in range(b.count):
        q.side[b.node[at]] = 0
    for at in range(b.count):
        if b.price[at] > b.slack[at]:
            q.side[b.node[at]] = int(b.sign[at])


@compiled
def solve_by_interior_point(q: Subproblem, b: Limits) -> int:
    """Solve the subproblem, and leave its working set for the next one."""
    _start(q, b)
    goal, least_error, idle = max(0.3 * q.tolerance, q.suffices), math.inf, 0
    for _ in range(_ITERATIONS):
        error = _measure(q, b)
        multipliers = largest(q.new_dual, q.f.p.n + q.f.p.m)
        least_error, idle = (error, 0) if error < 0.5 * least_error else (least_error, idle + 1)
        if not multipliers < (_DIVERGED if idle < _PATIENCE else _SUSPICIOUS):
            break
        if error <= max(goal, 1e-13 * multipliers):
            _name_working_set(q, b)
            return SOLVED
        if now(q.clock) > q.deadline:
            return LATE
        if not _factorize(q, b):
            return NOT_CONVEX
        _iterate(q, b, goal)
    return INCONSISTENT
