"""The inputs that hold a target or follow a preview, by Gauss-Newton on the plant's rates."""

import math

from ...hypergraph.kernels.vector_code import WIDTH
from ...hypergraph.native import Floats, call, compiled, scalar_loops, tail
from .stages import clip, copy, leg_at, target_of
from .state import WANTS_REST, Control, Model

_ITERATIONS = 12
# Of a forward difference, and of a change at which a steady state and a preview's input are found.
_STEP, _SETTLED, _ROUGHLY = 1e-7, 1e-10, 1e-3
# Single precision is enough for a given state, as in a target of float32(pi).
_ROUNDING = 6e-8


@scalar_loops
def spread_point(c: Control, model: Model, point: Floats, t: float, lanes: int) -> None:
    """Put a state and an input, with the time and the params, into so many lanes."""
    size = model.states + model.inputs
    for row in range(model.timed + size + model.parameters):
        i = row - model.timed
        value = t if i < 0 else point[i] if i < size else c.given[model.params + i - size]
        for lane in range(lanes):
            model.points[row * model.stride + lane] = value


@compiled
def evaluate(model: Model, lanes: int) -> None:
    """Fill `model.rates`."""
    call(model.kernel, (model.points, model.rates, lanes, model.stride))


@compiled
def _bound(c: Control, i: int, upper: bool) -> float:
    leg = leg_at(c, c.leg_count - 1)
    if i < c.states:
        return leg.x_upper[i] if upper else leg.x_lower[i]
    return leg.u_upper[i - c.states] if upper else leg.u_lower[i - c.states]


@scalar_loops
def _linearise(c: Control, model: Model, count: int, t: float) -> None:
    """Find the misses and their slopes by the unknowns, in units of each unknown's size."""
    r, stride = c.reference, model.stride
    for first in range(0, max(count, 1), stride - 1):
        lanes = min(stride - 1, count - first)
        spread_point(c, model, r.point, t, -(-(lanes + 1) // WIDTH) * WIDTH)
        for lane in range(lanes):
            i = r.unknowns[first + lane]
            size = abs(r.point[i]) + min(_bound(c, i, True) - _bound(c, i, False), 1.0)
            size = -size if r.point[i] + _STEP * size > _bound(c, i, True) else size
            r.steps[first + lane] = size
            model.points[(model.timed + i) * stride + lane + 1] += _STEP * size
        evaluate(model, lanes + 1)
        for i in range(c.states):
            rates = tail(model.rates, i * stride)
            r.misses[i] = r.wanted[i] - rates[0]
            for lane in range(lanes):
                r.slopes[i * count + first + lane] = (rates[lane + 1] - rates[0]) / _STEP


@scalar_loops
def _normal_equations(c: Control, count: int) -> None:
    """Weigh each row by its slope, so that the units of the states do not matter."""
    r = c.reference
    for j in range(count):
        r.change[j] = 0.0
        for k in range(j + 1):
            r.normal[j * count + k] = 1e-10 * (j == k)
    for i in range(c.states):
        row, square = tail(r.slopes, i * count), 0.0
        for j in range(count):
            square += row[j] * row[j]
        rate = r.wanted[i] - r.misses[i]
        if 1e-14 * rate * rate < square < math.inf:
            for j in range(count):
                r.change[j] += row[j] * r.misses[i] / square
                for k in range(j + 1):
                    r.normal[j * count + k] += row[j] * row[k] / square


@scalar_loops
def _solve_normal(c: Control, count: int) -> None:
    """Solve by L D L', and leave the unknowns alone that press on their bounds."""
    r, a, x = c.reference, c.reference.normal, c.reference.change
    for j in range(count):
        i, push = r.unknowns[j], x[j] * r.steps[j]
        if r.point[i] == _bound(c, i, push > 0):
            a[j * count + j] = 1e30
    for j in range(count):
        for i in range(j + 1, count):
            factor = a[i * count + j] / a[j * count + j]
            x[i] -= factor * x[j]
            for k in range(j + 1, i + 1):
                a[i * count + k] -= factor * a[k * count + j]
    for j in range(count - 1, -1, -1):
        for i in range(j + 1, count):
            x[j] -= a[i * count + j] * x[i]
        x[j] /= a[j * count + j]


@scalar_loops
def _fit(c: Control, count: int, t: float, settled: float) -> None:
    """Move the unknowns of `point` toward the `wanted` rates."""
    r, model = c.reference, leg_at(c, c.leg_count - 1).model
    for _ in range(_ITERATIONS):
        _linearise(c, model, count, t)
        _normal_equations(c, count)
        _solve_normal(c, count)
        longest = 0.0
        for j in range(count):
            i, before = r.unknowns[j], r.point[r.unknowns[j]]
            if math.isfinite(r.change[j]) and r.steps[j] != 0:
                moved = before + r.change[j] * r.steps[j]
                r.point[i] = clip(moved, _bound(c, i, False), _bound(c, i, True))
                longest = max(longest, abs((r.point[i] - before) / r.steps[j]))
        if longest <= settled:
            break


@scalar_loops
def _holds(c: Control, count: int) -> bool:
    """Tell whether rounding explains what the last fit has left of the rates."""
    r, model = c.reference, leg_at(c, c.leg_count - 1).model
    spread_point(c, model, r.point, c.t_start, WIDTH)
    for i in range(c.states):
        for lane in range(1, WIDTH):
            sign = 1.0 if (i + 1) * lane % 3 else -1.0
            model.points[(model.timed + i) * model.stride + lane] *= 1 + sign * _ROUNDING
    evaluate(model, WIDTH)
    for i in range(c.states):
        rates, allowed = tail(model.rates, i * model.stride), 1e-14
        for lane in range(1, WIDTH):
            allowed += abs(rates[lane] - rates[0])
        for j in range(count):
            allowed += 1e-8 * abs(r.slopes[i * count + j])
        if not abs(rates[0]) <= allowed:
            return False
    return True


@compiled
def has_other_free_states(c: Control, target: Floats, stride: int) -> bool:
    """Tell whether a target leaves other states free than the one whose rest is known."""
    differs = c.reference.is_known == 0
    for i in range(c.states):
        differs |= math.isnan(target[i * stride]) != math.isnan(c.reference.known[i])
    return differs


@scalar_loops
def find_rest(c: Control) -> None:
    """Follow the target, the params and the time with `rest`."""
    r, model, target = c.reference, leg_at(c, c.leg_count - 1).model, target_of(c, c.points)
    is_new, count = has_other_free_states(c, target, 1), 0
    is_same = not is_new and not model.timed and r.is_known == 1
    for i in range(model.parameters):
        is_same &= r.known_params[i] == c.given[model.params + i]
        r.known_params[i] = c.given[model.params + i]
    for i in range(c.states + c.inputs):
        is_free = i >= c.states or math.isnan(target[i])
        if i < c.states:
            is_same &= is_free or r.known[i] == target[i]
            r.known[i], r.wanted[i] = target[i], 0.0
            r.is_arbitrary[i] = r.is_arbitrary[i] != 0 and not is_new
            if not is_free or is_new or r.is_arbitrary[i]:
                r.rest[i] = c.present[i] if is_free else target[i]
        if is_free and not (i < c.states and r.is_arbitrary[i]):
            r.rest[i] = clip(r.rest[i], _bound(c, i, False), _bound(c, i, True))
            r.unknowns[count] = i
            count += 1
    if not is_same:
        copy(r.rest, r.point, c.states + c.inputs)
        _fit(c, count, c.t_start, _SETTLED)
        copy(r.point, r.rest, c.states + c.inputs)
        holds = _holds(c, count)
        if r.holds and not holds and not r.has_preview:
            c.notes |= WANTS_REST
        r.is_known, r.is_written, r.holds = 1, 0, holds


@scalar_loops
def _follow_preview(c: Control, k: int, into: Floats) -> None:
    """Find the input under which the plant comes nearest to the preview in one interval."""
    r, leg, n = c.reference, leg_at(c, 0), c.states
    dt, share = leg.shortest, 0.0 if leg.model.is_discrete else 0.5
    for i in range(n):
        here, there = r.preview[i * r.rows + k], r.preview[i * r.rows + k + 1]
        # A free state is taken to be at rest, as it is for a set point.
        r.wanted[i] = 0.0 if math.isnan(there - here) else (there - here) / dt
        here = r.rest[i] if math.isnan(here) else here
        there = r.rest[i] if math.isnan(there) else there
        r.point[i] = here + share * (there - here)
    for j in range(c.inputs):
        r.unknowns[j] = n + j
    _fit(c, c.inputs, c.t_start + (k + share) * dt, _ROUGHLY)
    copy(tail(r.point, n), into, c.inputs)


@scalar_loops
def _write_goals(c: Control) -> None:
    r, n, m = c.reference, c.states, c.inputs
    moves = False
    for i in range(n):
        for k in range(r.rows):
            value = r.preview[i * r.rows + k] if r.has_preview else r.known[i]
            c.given[r.goal + k * n + i] = 0.0 if math.isnan(value) else value
            c.given[r.counts + k * n + i] = 0.0 if math.isnan(value) else 1.0
            moves |= r.has_preview != 0 and abs(value - r.preview[i * r.rows + max(k - 1, 0)]) > 0
    copy(r.rest, r.point, n + m)
    for k in range(r.rows if r.input_goal >= 0 else 0):
        into = tail(c.given, r.input_goal + k * m)
        if moves and not r.has_inputs and k < r.rows - 1:
            _follow_preview(c, k, into)
        else:
            for j in range(m):
                into[j] = r.inputs[j * r.rows + k] if r.has_inputs else r.rest[n + j]
    r.is_written = not (r.has_preview or r.has_inputs)


@scalar_loops
def aim(c: Control) -> None:
    """Give the edges that read them the reference and the steady input."""
    r = c.reference
    if r.goal >= 0 or r.landing >= 0:
        find_rest(c)
    if r.goal >= 0 and (r.has_preview or r.has_inputs or not r.is_written):
        _write_goals(c)
    if r.landing >= 0:
        is_on = r.holds != 0
        for i in range(c.states):
            is_on &= not math.isnan(r.known[i])
        copy(tail(r.rest, c.states), tail(c.given, r.landing), c.inputs)
        c.given[r.landing + c.inputs] = 1.0 if is_on else 0.0
