"""A line search on the exact penalty function ``cost + penalty * violation``."""

import math

from ...hypergraph.native import Floats, Struct, compiled, scalar_loops
from ..kkt.factor import largest
from ..scaled import evaluate_at
from .point import Point, add_product, length, move_to, one_sided, reach, violation_of
from .subproblem import Step, copy_step
from .working_set import WorkingSet, refine

_CORRECTIONS, _CORRECTION_ATTEMPTS = 3, 30


class LineSearch(Struct):
    """A search along `step`, whose multipliers are those of the subproblem times `unit`."""

    at: Point
    w: WorkingSet
    step: Step
    unit: float
    offset: float  # the largest centre of a variable, in its own unit

    lam: Floats  # the step's multipliers
    left: float  # the violation that the model leaves
    penalty: float  # that of the last search that succeeded
    trial_penalty: float
    promise: float  # by how much the model lowers the merit
    noise: float

    alpha: float
    trial: Floats
    trial_lam: Floats
    trial_violation: float  # infinite where the functions are undefined
    rows: Floats
    moved: Floats


@compiled
def _penalty(last: float, multipliers: float, gain: float, rise: float) -> float:
    """Return a penalty for which the step goes downhill.

    The step promises that the violation falls by `gain` while the cost goes up by `rise`.
    """
    if gain <= 0:
        return multipliers
    # It may fall, or the huge multipliers of a poor start would shorten every later step.
    least = 1.2 * multipliers
    penalty = max(least, math.sqrt(least * last), 1e-8)
    return max(penalty, min(rise / (0.9 * gain), 1e3 * penalty))


@scalar_loops
def _prepare(line: LineSearch) -> None:
    """Choose the penalty, and find what the model promises."""
    at, a, direction = line.at, line.at.matrices, line.step.primal
    slope = curvature = 0.0
    for j in range(a.n):
        slope += at.gradient[j] * direction[j]
    for k in range(a.hessian_size):
        i, j = a.hessian_row[k], a.hessian_column[k]
        curvature += (1 + (i != j)) * line.unit * a.hessian[k] * direction[i] * direction[j]
    for i in range(a.m):
        line.lam[i] = line.unit * one_sided(a, i, line.step.dual[a.n + i])
        line.rows[i] = at.constraints[i]
    add_product(at, 1.0, direction, line.rows)
    line.left = violation_of(a, line.rows)
    gain, rise = at.violation - line.left, slope + max(curvature, 0.0) / 2
    penalty = line.trial_penalty = _penalty(line.penalty, length(line.lam, a.m), gain, rise)
    line.promise = penalty * gain - slope - min(curvature, 0.0) / 2
    # Close to a solution, changes of the merit drown in rounding and must not block the step.
    blur = 1e-11 + 1e-15 * (line.offset + largest(at.y, a.n))
    line.noise = 1e-14 * (abs(at.cost) + 1) + blur * penalty


@compiled
def _accepts(line: LineSearch, step: Step, alpha: float) -> bool:
    """Evaluate a share of the way along a step, and tell whether the merit falls enough."""
    at, p = line.at, line.at.s.p
    reach(at, alpha, step.primal, line.trial)
    defined = evaluate_at(at.s, line.trial, 0)
    violation = line.trial_violation = violation_of(p, p.constraints) if defined else math.inf
    # Far outside the feasible set, the cost may fall faster than any penalty rises.
    if violation > 100 * max(1.0, at.violation):
        return False
    rise = p.cost - at.cost + line.trial_penalty * (violation - at.violation)
    return rise <= line.noise - 1e-4 * alpha * line.promise


@scalar_loops
def _accepts_corrected(line: LineSearch) -> bool:
    """Bend a rejected full step along the constraints: the second-order correction."""
    at, w, p = line.at, line.w, line.at.s.p
    start, before = line.step, math.inf
    for _ in range(_CORRECTIONS):
        if not 1.1 * line.left < line.trial_violation < 0.7 * before:
            break
        for j in range(p.n):
            line.moved[j] = line.trial[j] - at.y[j]
        for i in range(p.m):
            line.rows[i] = p.constraints[i]
        add_product(at, -1.0, line.moved, line.rows)
        for i in range(p.m):
            w.q.linear[p.n + i] = line.rows[i]
        refine(w, start, _CORRECTION_ATTEMPTS)
        if not w.has_best:
            break
        start, before = w.best, line.trial_violation
        if _accepts(line, w.best, 1.0):
            return True
    return False


@scalar_loops
def search(line: LineSearch, shortest: float) -> bool:
    """Backtrack down to a share `shortest` of the step, and move there if the merit falls.

    `line.step` is then the step that was taken, which a correction may have replaced.
    """
    at, alpha = line.at, 1.0
    _prepare(line)
    while alpha >= shortest and line.promise >= -line.noise:
        accepted = _accepts(line, line.step, alpha)
        corrected = not accepted and alpha == 1 and _accepts_corrected(line)
        for i in range(at.s.p.m):
            line.trial_lam[i] = at.lam[i] + alpha * (line.lam[i] - at.lam[i])
        if (accepted or corrected) and move_to(at, line.trial, line.trial_lam):
            if corrected:
                copy_step(line.w.q, line.w.best, line.step)
            line.alpha, line.penalty = alpha, line.trial_penalty
            return True
        alpha *= 0.5 if alpha > 0.01 else 0.1
    return False
