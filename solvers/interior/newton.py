"""The Newton step on the primal-dual equations, with inertia correction."""

import math

from ...hypergraph.native import Floats, compiled, scalar_loops
from ..kkt.factor import REGULAR, SINGULAR, factorize, solve
from .state import DAMPING, Iterate

# Half the digits of a float: a smaller pivot on a row would lose more than it gains.
ROW_FLOOR = 1e-9
# A residual above this means that the factors are useless, as those of a singular matrix are.
_USABLE = 1e-3
# While weak terms are being settled, a small mu does not mean that the solution is close.
_KEEP_SETTLING = 0.999


@scalar_loops
def set_diagonal(it: Iterate, shift: float, row_shift: float) -> None:
    """Fill the KKT diagonal. The extras are eliminated into that of their rows."""
    p, diagonal = it.s.p, it.f.diagonal
    for j in range(p.n):
        diagonal[j] = it.curvature[j] + shift
    for i in range(p.n, p.n + p.m):
        diagonal[i] = -row_shift
    for e in range(p.n, it.variables):
        diagonal[p.n + it.extra_row[e]] -= 1 / it.curvature[e]


@scalar_loops
def solve_step(it: Iterate, c: Floats, with_hessian: bool, refine: bool) -> float:
    """Solve for the step that removes `c` and `it.dual`; return the relative residual."""
    n, m = it.s.p.n, it.s.p.m
    for j in range(n):
        it.right[j] = -it.dual[j]
    for i in range(m):
        it.right[n + i] = -c[i]
    for e in range(n, it.variables):
        it.right[n + it.extra_row[e]] += it.extra_sign[e] * it.dual[e] / it.curvature[e]
    tolerance = it.tolerance * it.resolution if refine and not it.low_accuracy else 2.0
    error = solve(it.f, it.right, it.solution, with_hessian, tolerance)
    for j in range(n):
        it.step[j] = it.solution[j]
    for e in range(n, it.variables):
        pull = it.dual[e] + it.extra_sign[e] * it.solution[n + it.extra_row[e]]
        it.step[e] = -pull / it.curvature[e]
    return error


@scalar_loops
def add_barrier(it: Iterate, mu: float) -> None:
    """Add the barrier's slope to the gradient and to `it.dual`, and set its curvature."""
    for j in range(it.variables):
        it.curvature[j] = 0.0
    if it.restoring:
        for j in range(it.s.p.n):
            it.curvature[j] = math.sqrt(it.mu) / max(1.0, it.anchor[j] * it.anchor[j])
    for b in range(it.bounds):
        j, inverse = it.bound_variable[b], 1 / it.gap[b]
        slope = it.bound_sign[b] * mu * (DAMPING * (inverse > 1e-8) - inverse)
        it.gradient[j] += slope
        it.dual[j] += slope
        it.curvature[j] += it.z[b] * inverse


@scalar_loops
def factor_and_solve(it: Iterate, shift: float, first_shift: float, growth: float) -> bool:
    """Find a step, shifting the Hessian until it is positive on the constraints' null space.

    After `shift` comes `first_shift` if that is more, and then `growth` times as much each time.
    With a `growth` of 0 there is only one try.
    """
    row_shift, floor = 0.0, 1e-14 * it.resolution
    it.has_factors = 0
    while shift < 1e30:
        set_diagonal(it, shift, row_shift)
        verdict = factorize(it.f, True, ROW_FLOOR, min(floor, shift / 2) if shift > 0 else floor)
        if verdict == REGULAR and solve_step(it, it.c, True, True) < _USABLE:
            it.shift, it.has_factors = shift, not it.restoring
            return True
        if growth == 0:
            break
        if verdict == SINGULAR and shift > 0:
            row_shift = ROW_FLOOR
        shift = max(growth * shift, first_shift)
    return False


@compiled
def newton_step(it: Iterate) -> bool:
    """Find a step, with a shift of the Hessian that starts from the last one."""
    known = it.last_shift > 0
    first = max(1e-20 * it.resolution, it.last_shift / 3) if known else 1e-4 * it.resolution
    # After a shifted iteration the plain matrix rarely does, so it is tried every third time.
    shift = first if known and it.shift > 1e-6 and it.iterations % 3 != 0 else 0.0
    if not factor_and_solve(it, shift, first, 8.0 if known else 100.0):
        return False
    it.last_shift = it.shift if it.shift > 0 else it.last_shift
    return True


@compiled
def longest_step(it: Iterate) -> float:
    """Return the share of the step that keeps each variable a fraction away from its bounds."""
    # While mu is large the step is a poor guide, and a variable that nears its bound gets stuck.
    keep, alpha = max(0.8, 1 - 10 * it.mu) if it.resolution == 1 else _KEEP_SETTLING, 1.0
    for b in range(it.bounds):
        approach = -it.bound_sign[b] * it.step[it.bound_variable[b]]
        if alpha * approach > keep * it.gap[b]:
            alpha = keep * it.gap[b] / approach
    return alpha


@compiled
def take_step(it: Iterate, alpha: float) -> None:
    """Move the point and the multipliers; those of the bounds have a step length of their own."""
    s, mu = it.s, it.mu
    keep, alpha_z = max(0.99, 1 - mu) if it.resolution == 1 else _KEEP_SETTLING, 1.0
    for b in range(it.bounds):
        widening = it.bound_sign[b] * it.step[it.bound_variable[b]]
        change = it.step_z[b] = (mu - it.z[b] * widening) / it.gap[b] - it.z[b]
        if -alpha_z * change > keep * it.z[b]:
            alpha_z = -keep * it.z[b] / change
        it.gap[b] += alpha * widening
    for b in range(it.bounds):
        central = mu / it.gap[b]
        it.z[b] = min(max(it.z[b] + alpha_z * it.step_z[b], 1e-10 * central), 1e10 * central)
    for j in range(it.variables):
        s.y[j] += alpha * it.step[j]
    n = s.p.n
    for i in range(s.p.m):
        s.lam[i] += alpha * it.solution[n + i]
    it.alpha = alpha
