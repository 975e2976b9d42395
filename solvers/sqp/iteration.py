"""The SQP iteration.

OSQP solves a convex subproblem, whose step always goes downhill. Convexity costs Newton's rate,
so the next iteration first tries the exact Hessian, starting from the working set just found.

Every subproblem is elastic. Its softness is ``violation / stiffness``, which makes it an upper
bound on the model of ``cost + stiffness * violation`` (Chen and Goldfarb, 2006): multipliers stay
below the stiffness if the linearised rows cannot be met, and the rows harden toward a solution.
"""

import math

from ...hypergraph.native import Entry, Floats, Ints, Struct, compiled, scalar_loops
from ..kkt.factor import largest
from .admm import AdmmData, solve_roughly
from .host import MAKE_CONVEX, PRINT, Host, ask, is_late
from .line_search import LineSearch, search
from .point import Point, dual_error, falls_for_ever, length, move_to, one_sided, violation_slope
from .subproblem import Step, Subproblem, copy_step, guess_working_set
from .working_set import WorkingSet, refine

RUNNING, CONVERGED, INFEASIBLE, UNBOUNDED, ITERATIONS, TIME, INVALID, STALLED = range(8)
STATUSES = (
    "running",
    "converged",
    "infeasible",
    "unbounded",
    "iteration_limit",
    "time_limit",
    "invalid_number",
    "stalled",
)
NO_STEP_YET, NEWTON_STEP, CONVEX_STEP, FAILED_STEP = range(4)

_FAR_OUT, _DIVERGED = 1e5, 1e20
# Noise in a function can keep the error just above the tolerance for ever.
_ACCEPTABLE, _PATIENCE = 50.0, 8
_FAILURES = 4
# How many working sets to try after OSQP, and how many before turning to it.
_POLISH_ATTEMPTS, _NEWTON_ATTEMPTS = 80, 30
_EFFORTS = 3
_FAR_FROM_FEASIBLE = 1e-3


class Iteration(Struct):
    """A run that starts from the point and multipliers of `at.s`, and leaves its result there."""

    at: Point
    q: Subproblem
    w: WorkingSet
    line: LineSearch
    admm: AdmmData
    host: Host
    start: Step  # from which a subproblem is solved
    hessian_slot: Ints  # of each of the program's triplets in the subproblem's Hessian
    is_diagonal: int  # whether each triplet is a block of its own

    tolerance: float
    max_iterations: int
    verbose: int

    z: Floats  # the multipliers of the bounds
    first_gradient: Floats
    last_move: Floats
    primal_error: float
    dual_error: float
    damping: float
    stiffness: float
    has_working_set: int  # whether `line.step` holds the one to try first
    last_step: int
    iterations: int

    # How many iterations in a row have been so.
    acceptable: int
    hopeless: int
    failures: int


@scalar_loops
def _begin(it: Iteration, warm: bool) -> bool:
    """Evaluate at the start, and tell whether the functions are defined there."""
    at, line, s, p = it.at, it.line, it.at.s, it.at.s.p
    it.iterations = it.acceptable = it.hopeless = it.failures = it.has_working_set = 0
    it.last_step = NO_STEP_YET
    line.penalty = line.alpha = line.offset = 0.0
    for j in range(p.n):
        it.z[j], it.last_move[j] = s.z[j], 0.0
        line.offset = max(line.offset, abs(s.centre[j]) / s.unit[j])
    for i in range(p.m):
        line.trial_lam[i] = one_sided(p, i, s.lam[i])
    if not move_to(at, s.y, line.trial_lam):
        return False
    it.damping = 0.01 * (min(max(largest(at.miss, p.m), 1e-6), 1.0) if warm else 1.0)
    # Multipliers are of the order of the gradient, each; this leaves them ample room.
    slopes = 0.0
    for j in range(p.n):
        it.first_gradient[j] = at.gradient[j]
        slopes += abs(at.gradient[j])
    it.stiffness = max(100 * max(1.0, slopes) * math.sqrt(p.m + 1), 1e4 * length(at.lam, p.m))
    return True


@compiled
def _verdict(it: Iteration) -> int:
    at, tolerance = it.at, it.tolerance
    error, infeasible = max(it.primal_error, it.dual_error), it.primal_error > 10 * tolerance
    it.acceptable = it.acceptable + 1 if error <= _ACCEPTABLE * tolerance else 0
    if error <= tolerance or it.acceptable >= _PATIENCE:
        return CONVERGED
    distance = largest(at.y, at.s.p.n)
    if distance > _FAR_OUT and falls_for_ever(at, it.last_move):
        return UNBOUNDED
    if distance > _DIVERGED:
        return UNBOUNDED if at.cost < 0 and it.primal_error < 1e-6 * distance else STALLED
    it.hopeless = it.hopeless + 1 if infeasible and violation_slope(at) < 1e-6 else 0
    if it.hopeless > _PATIENCE or it.failures > _FAILURES:
        return INFEASIBLE if infeasible else STALLED
    if it.iterations >= it.max_iterations:
        return ITERATIONS
    return TIME if is_late(it.host) else RUNNING


@scalar_loops
def _pose(it: Iteration) -> None:
    """Set the subproblem at the present point, but for its Hessian, and the step of length zero."""
    at, q, start, s, p = it.at, it.q, it.start, it.at.s, it.at.s.p
    # The solvers of subproblems have absolute thresholds, which suit moderate multipliers.
    unit = it.line.unit = max(1.0, largest(at.lam, p.m) / 100)
    # The cost alone must not push a variable onto its bound yet. A problem is often singular
    # there, as one of minimum time is at dt = 0.
    downhill_share = 0.5 if it.primal_error > _FAR_FROM_FEASIBLE else 1.0
    for j in range(p.n):
        slope = q.linear[j] = at.gradient[j] / unit
        q.low[j] = (s.low[j] - at.y[j]) * (downhill_share if slope > 0 else 1.0)
        q.high[j] = (s.high[j] - at.y[j]) * (downhill_share if slope < 0 else 1.0)
        start.primal[j], start.dual[j] = 0.0, it.z[j] / unit
    for i in range(p.m):
        k = p.n + i
        q.linear[k] = at.constraints[i]
        q.low[k], q.high[k] = -math.inf if p.is_inequality[i] else 0.0, 0.0
        start.primal[k], start.dual[k] = at.constraints[i] - at.miss[i], at.lam[i] / unit
    q.damping = it.damping / unit
    q.softness = max(at.violation, it.tolerance / 10) / it.stiffness * unit


@scalar_loops
def _search(it: Iteration, shortest: float) -> bool:
    """Search along `line.step`. If that succeeds, adapt the damping and the stiffness to it."""
    at, line, p = it.at, it.line, it.at.s.p
    it.q.damping = it.w.best_damping
    before = length(at.lam, p.m)
    for j in range(p.n):
        it.last_move[j] = at.y[j]
    found = search(line, shortest)
    for j in range(p.n):
        it.last_move[j] = at.y[j] - it.last_move[j]
    if not found:
        return False
    # Negative curvature comes with the multipliers, so the damping falls as they do.
    multipliers = length(line.lam, p.m)
    fall = min(1.0, (multipliers + 1) / (before + 1))
    change = fall / 10 if line.alpha == 1 else 1 / line.alpha
    it.damping = max(line.unit * it.q.damping * change, 1e-40)
    # The share of the violation that the model left; it must vanish with the violation.
    left = min(max(multipliers / it.stiffness, 1e-9), 1.0)
    if line.alpha == 1 or left > 0.9:
        wanted = max(multipliers, 1.0) / min(max(at.violation, 1e-6), 0.01)
        it.stiffness = min(3 * it.stiffness / left, wanted, 1e14)
    return True


@scalar_loops
def _set_hessian(it: Iteration, least: float) -> None:
    """Add the triplets into the subproblem's Hessian, each raised to `least`."""
    at, a = it.at, it.at.matrices
    for k in range(a.hessian_size):
        a.hessian[k] = 0.0
    for k in range(at.hessian_size):
        a.hessian[it.hessian_slot[k]] += max(at.hessian[k], least) / it.line.unit


@scalar_loops
def _newton_step(it: Iteration) -> bool:
    _pose(it)
    _set_hessian(it, -math.inf)
    for k in range(it.q.size):
        it.start.side[k] = it.line.step.side[k]
    if not refine(it.w, it.start, _NEWTON_ATTEMPTS):
        return False
    copy_step(it.q, it.w.best, it.line.step)
    return _search(it, 0.1)


@scalar_loops
def _convex_step(it: Iteration) -> bool:
    _pose(it)
    if it.is_diagonal:
        _set_hessian(it, 0.0)
    elif not ask(it.host, MAKE_CONVEX):
        return False
    guess_working_set(it.q, it.start)
    has_best, attempts = False, _POLISH_ATTEMPTS
    for effort in range(_EFFORTS):
        it.admm.effort = effort
        solve_roughly(it.admm, it.q, it.host, it.start)
        optimal = refine(it.w, it.start, attempts)
        has_best |= it.w.has_best != 0
        if optimal or is_late(it.host):
            break
        attempts *= 3
    copy_step(it.q, it.w.best if has_best else it.start, it.line.step)
    if _search(it, 1e-10):
        return True
    # At a solution no step lowers the merit, but the multipliers may still be wrong.
    is_negligible = largest(it.line.step.primal, it.at.s.p.n) <= _ACCEPTABLE * it.tolerance
    if has_best and is_negligible and it.primal_error <= it.tolerance:
        move_to(it.at, it.at.y, it.line.lam)
    return False


@compiled
def _iterate(it: Iteration) -> None:
    if it.has_working_set and _newton_step(it):
        it.last_step, it.failures = NEWTON_STEP, 0
    elif _convex_step(it):
        it.last_step, it.failures, it.has_working_set = CONVEX_STEP, 0, it.at.lagrangian
    else:
        it.last_step, it.failures, it.has_working_set = FAILED_STEP, it.failures + 1, 0
        it.damping, it.line.alpha = max(100 * it.damping, 1e-4), 0.0
    it.iterations += 1


@Entry
def descend(it: Iteration, warm: int) -> int:
    """Iterate until there is a verdict, and return it."""
    at, s, p = it.at, it.at.s, it.at.s.p
    if not _begin(it, warm != 0):
        return INVALID
    while True:
        it.primal_error, it.dual_error = largest(at.miss, p.m), dual_error(at, s.z)
        # At the start, the given multipliers tell the active bounds best.
        for j in range(p.n if it.iterations else 0):
            it.z[j] = s.z[j]
        if it.verbose:
            ask(it.host, PRINT)
        status = _verdict(it)
        if status != RUNNING:
            break
        _iterate(it)
    for j in range(p.n):
        s.y[j] = at.y[j]
    for i in range(p.m):
        s.lam[i] = at.lam[i]
    return status
