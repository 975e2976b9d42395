"""Choose the difference step along one axis, and evaluate the kernel at four displaced points.

The points are (h, -h, 2h, -2h) where the bounds leave room, and (h, 2h, 3h, 4h) elsewhere.
A variable with a scale takes its step from that. For any other, the four values show whether
the step suits the function, and it is shortened or lengthened until it does. A step that leaves
the function's domain is turned round or shortened. Nothing is remembered between calls.
"""

import math

from ..native import Floats, call, compiled, scalar_loops, tail
from .storing import all_finite
from .structs import Arrays, Scratch, Stencil

EPSILON = 2.0**-52
_ATTEMPTS = 10
_SHRINK, GROW = 1 / 16, 16.0
# Third and fourth differences below this share of the first mean that h is under 0.3 % of the
# distance in which the function bends, where a fourth-order formula is good to ten digits.
_SMOOTH = 1e-5
# A change below this share of the value leaves too few digits for a second difference.
FAINT = 1e-5
# Rounding inside a function can be this large without showing in its value.
_HIDDEN_NOISE = 1e-14
# No change at all means a flat function, unless a slope of this size would be lost in its value.
_LOST_SLOPE = 1e-8

_FRESH, _SHRINKING, _GROWING, _SETTLED = range(4)
_GOOD, _UNDEFINED, _ROUGH, _TOO_FAINT = range(4)


@compiled
def run_kernel(s: Stencil, w: Scratch, outputs: Floats) -> None:
    """Evaluate all lanes at `w.inputs`."""
    call(s.kernel, (w.inputs, outputs, w.lanes, s.stride))


@compiled
def source_of(s: Stencil, w: Scratch, axis: int, lane: int) -> int:
    """Return the position in the graph of the component that a lane has on an axis."""
    return s.sources[s.axis_input[axis] * s.count + w.first + lane]


@compiled
def _fitted(x: float, h: float, above: float, below: float) -> float:
    """Return a step of at most `h` that keeps all four points within the given room."""
    h = max(h, 64 * EPSILON * abs(x))
    if not _is_central(h, above, below):
        room = max(max(above, below) - 4 * EPSILON * abs(x), 0.0)
        h = min(h, room / 4.01) * (1.0 if above >= below else -1.0)
    # The sum rounds, so this is the step that is really taken.
    return (x + h) - x


@compiled
def _is_central(h: float, above: float, below: float) -> bool:
    return min(above, below) > 2.05 * abs(h)


@compiled
def _fit(p: Arrays, s: Stencil, w: Scratch, axis: int, lane: int, h: float) -> None:
    source, at = source_of(s, w, axis, lane), axis * s.stride + lane
    x = w.origin[at]
    above = p.upper[source] - x if w.side[lane] >= 0 else 0.0
    below = x - p.lower[source] if w.side[lane] <= 0 else 0.0
    w.step[at] = _fitted(x, h, above, below)
    w.central[at] = _is_central(w.step[at], above, below)


@compiled
def _probe(s: Stencil, w: Scratch, axis: int) -> None:
    at = axis * s.stride
    row = tail(w.inputs, s.axis_input[axis] * s.stride)
    origin, step, central = tail(w.origin, at), tail(w.step, at), tail(w.central, at)
    for k in range(w.probe_count):
        two_sided, one_sided = (1.0 + k // 2) * (1 - 2 * (k % 2)), k + 1.0
        for lane in range(w.lanes):
            row[lane] = origin[lane] + step[lane] * (two_sided if central[lane] else one_sided)
        run_kernel(s, w, tail(w.probes, k * s.outputs * s.stride))
    for lane in range(w.lanes):
        row[lane] = origin[lane]


@compiled
def _judge(s: Stencil, w: Scratch, axis: int, lane: int) -> int:
    """Tell from the four values whether the step suits the function."""
    block = s.outputs * s.stride
    verdict, loudest, largest = _GOOD, 0.0, 0.0
    for output in range(s.outputs):
        at = output * s.stride + lane
        f = w.base[at]
        d1, d2 = w.probes[at] - f, w.probes[at + block] - f
        d3, d4 = w.probes[at + 2 * block] - f, w.probes[at + 3 * block] - f
        if w.central[axis * s.stride + lane]:
            rough = abs(d3 - d4 - 2 * (d1 - d2)) + abs(d3 + d4 - 4 * (d1 + d2))
        else:
            rough = abs(d3 - 3 * (d2 - d1)) + abs(d4 - 4 * (d3 + d1) + 6 * d2)
        if not math.isfinite(rough):
            return _UNDEFINED
        signal = abs(d1) + abs(d2)
        floor = 100 * EPSILON * abs(f) + (_HIDDEN_NOISE if w.trend[lane] == _FRESH else 0.0)
        if rough > _SMOOTH * signal + floor:
            verdict = _ROUGH
        largest = max(largest, abs(f))
        if signal > 0:
            loudest = max(loudest, signal / abs(f))
    if loudest == 0 and w.trend[lane] == _SHRINKING:
        return _ROUGH
    if loudest == 0 and EPSILON * largest > _LOST_SLOPE * abs(w.step[axis * s.stride + lane]):
        return _TOO_FAINT
    return _TOO_FAINT if verdict == _GOOD and 0 < loudest < FAINT else verdict


@compiled
def _defined_side(s: Stencil, w: Scratch, lane: int) -> float:
    """Return 1 or -1 if central probes were finite on just that side, or else 0."""
    ahead = behind = 0.0
    for row in range(s.outputs):
        at, block = row * s.stride + lane, s.outputs * s.stride
        ahead += w.probes[at] + w.probes[at + 2 * block]
        behind += w.probes[at + block] + w.probes[at + 3 * block]
    return 1.0 * math.isfinite(ahead) - 1.0 * math.isfinite(behind)


@scalar_loops
def _revise(p: Arrays, s: Stencil, w: Scratch, axis: int, lane: int, last: bool) -> bool:
    """Change one lane's step if it does not suit, and tell whether it changed."""
    at, trend = axis * s.stride + lane, w.trend[lane]
    h = abs(w.step[at])
    if h == 0 or trend == _SETTLED:
        return False
    verdict = _judge(s, w, axis, lane)
    if verdict == _GOOD or (verdict != _UNDEFINED and p.scale[source_of(s, w, axis, lane)] > 0):
        return False
    if w.fallback[lane] == 0 and verdict != _UNDEFINED:
        w.fallback[lane] = h
    if verdict == _TOO_FAINT:
        if trend == _SHRINKING or last or (trend == _GROWING and h < 2 * w.fallback[lane]):
            return False
        w.trend[lane], w.fallback[lane] = _GROWING, h
        h *= GROW
    elif w.fallback[lane] > 0 and (last or trend == _GROWING):
        w.trend[lane], h = _SETTLED, w.fallback[lane]
    elif verdict == _UNDEFINED and w.central[at] and _defined_side(s, w, lane) != 0:
        w.side[lane] = _defined_side(s, w, lane)
    else:
        w.trend[lane] = _SHRINKING
        h *= _SHRINK
    _fit(p, s, w, axis, lane, h)
    return True


@compiled
def probe_axis(p: Arrays, s: Stencil, w: Scratch, axis: int) -> None:
    """Fill `w.step` and `w.probes`."""
    start, columns = axis * s.stride, tail(s.columns, axis * s.count + w.first)
    row = tail(w.inputs, s.axis_input[axis] * s.stride)
    for lane in range(w.lanes):
        column = columns[lane]
        w.origin[start + lane] = row[lane]
        w.step[start + lane] = p.steps[column] if column >= 0 else 0.0
        w.central[start + lane] = p.is_central[max(column, 0)]
    w.probe_count = 2 if p.low_order else 4
    _probe(s, w, axis)
    if p.all_scaled and all_finite(w.probes, w.probe_count * s.outputs, s.stride, w.lanes):
        return
    for lane in range(w.lanes):
        w.side[lane], w.fallback[lane], w.trend[lane] = 0.0, 0.0, _FRESH
    again, w.probe_count = w.probe_count < 4, 4
    for attempt in range(_ATTEMPTS):
        if again:
            _probe(s, w, axis)
        again = False
        for lane in range(w.lanes if attempt < _ATTEMPTS - 1 else 0):
            again |= _revise(p, s, w, axis, lane, attempt == _ATTEMPTS - 2)
        if not again:
            break


@compiled
def estimate_rounding(p: Arrays) -> None:
    """Set `p.all_scaled`, and `p.rounding`, which grows with a variable's offset."""
    offset, all_scaled = 1.0, True
    for j in range(p.n):
        scale = p.scale[p.component[j]]
        all_scaled &= scale > 0
        # Powers of four keep the step the same from one iterate to the next.
        while scale > 0 and abs(p.x[j]) > offset * scale and offset < 1e12:
            offset *= 4
    p.all_scaled, p.rounding = all_scaled, EPSILON * offset


@compiled
def relative_step(p: Arrays) -> float:
    """Return the step, in units of a variable, that balances truncation against rounding."""
    return 2 * math.sqrt(math.sqrt(p.rounding))


@scalar_loops
def choose_steps(p: Arrays) -> None:
    """Make the first choice of each variable's step, once per evaluation."""
    if p.steps_chosen:
        return
    p.steps_chosen, relative = 1, relative_step(p)
    for j in range(p.n):
        k, x = p.component[j], p.x[j]
        above, below = p.upper[k] - x, x - p.lower[k]
        h = relative * (p.scale[k] if p.scale[k] > 0 else max(abs(x), 1.0))
        p.steps[j] = _fitted(x, h, above, below)
        p.is_central[j] = _is_central(p.steps[j], above, below)
