"""Gather, for automatic scaling, the distances over which the terms bend."""

import math

import numpy as np

from ..edge_types import LEAST_SQUARES
from ..native import compiled, scalar_loops, tail
from .steps import EPSILON, FAINT, GROW
from .structs import Arrays, Scratch, Stencil

_MOST_GROWTHS = 8
_LOG_2 = math.log(2)


@compiled
def _rough_log(x: float) -> float:
    """Return the logarithm to within 0.006, from the bits of the number and a parabola."""
    bits = np.float64(x).view(np.int64)
    fraction = (bits & 2**52 - 1) * 2.0**-52
    return _LOG_2 * ((bits >> 52) - 1023 + fraction * (1.3466 - 0.3466 * fraction))


@scalar_loops
def note_lengths(p: Arrays, s: Stencil, w: Scratch, axis: int, entry: int, curved: bool) -> None:
    """Record over what distance a term changes its character, for automatic scaling."""
    for lane in range(w.lanes):
        column = s.columns[axis * s.count + w.first + lane]
        if column < 0 or p.scale[p.component[column]] > 0:
            continue
        k = s.entry_output[entry] * s.stride + lane
        value, slope = abs(w.values[k]), abs(w.slopes[entry * s.stride + lane])
        length, least = (value / slope, 1 / slope) if s.kind == LEAST_SQUARES else (0.0, math.inf)
        if curved:
            bend, h = abs(w.total[lane]), abs(w.step[axis * s.stride + lane])
            if bend * h * h > 1e3 * EPSILON * (abs(w.base[k]) + slope * h):
                length, least = max(slope / bend, math.sqrt(value / bend)), 1 / math.sqrt(bend)
                # At the vertex of a parabola, the slope is only rounding.
                length = length if length > 1e3 * EPSILON * h else 0.0
        if least < math.inf:
            p.sharpest[column] = min(p.sharpest[column], max(length, least))
        if 0 < length < math.inf:
            p.log_length[column] += _rough_log(length)
            p.length_count[column] += 1


@scalar_loops
def _telling_step(s: Stencil, w: Scratch, axis: int, lane: int, step: float) -> float:
    """Lengthen a step until some output changes clearly, as differences would."""
    bends = tail(w.slopes, s.entry_start[s.axes] * s.stride)
    for _ in range(_MOST_GROWTHS):
        changes = False
        for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
            at = entry * s.stride + lane
            change = step * (2 * abs(w.slopes[at] - s.entry_slope[entry]) + step * abs(bends[at]))
            if change > FAINT * abs(w.base[s.entry_output[entry] * s.stride + lane]):
                return step
            changes |= change > 0
        if not changes:
            break
        step *= GROW
    return step


@scalar_loops
def note_exact_lengths(p: Arrays, s: Stencil, w: Scratch) -> None:
    """Record the lengths from exact slopes, whose rows are followed by their own derivatives."""
    bends = tail(w.slopes, s.entry_start[s.axes] * s.stride)
    for axis in range(s.axes):
        columns = tail(s.columns, axis * s.count + w.first)
        for lane in range(w.lanes):
            step = abs(p.steps[max(columns[lane], 0)])
            w.step[axis * s.stride + lane] = _telling_step(s, w, axis, lane, step)
        for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
            for lane in range(w.lanes):
                w.total[lane] = bends[entry * s.stride + lane]
            note_lengths(p, s, w, axis, entry, s.axis_curved[axis] != 0)
