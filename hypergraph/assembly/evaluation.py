"""Walk over the edges, and write their values and derivatives into the sparse arrays."""

import math

from ..edge_types import COST, EQUALITY, LEAST_SQUARES
from ..native import Entry, Floats, call, compiled, struct_at, tail
from .differences import difference_axis, difference_pair, note_lengths
from .paper_differences import PAPER_NOISE, paper_axis, paper_pair
from .steps import choose_steps, run_kernel
from .structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY, LANES, Arrays, Scratch, Stencil

VALUES, SLOPES, CURVATURES = range(3)


@compiled
def _values(p: Arrays, s: Stencil, w: Scratch) -> None:
    lanes, stride = w.lanes, s.stride
    for j in range(s.inputs):
        sources, row = tail(s.sources, j * s.count + w.first), tail(w.inputs, j * stride)
        for lane in range(lanes):
            row[lane] = p.point[sources[lane]]
    for output in range(s.outputs):
        for at in range(output * stride, output * stride + lanes):
            w.values[at] = w.base[at] = 0.0
    if s.kernel:
        run_kernel(s, w, w.base)
    # The linear terms come first, so that large offsets cancel before the remainder is added.
    for term in range(s.terms):
        row, slope = tail(w.inputs, s.term_input[term] * stride), s.term_slope[term]
        values = tail(w.values, s.term_output[term] * stride)
        for lane in range(lanes):
            values[lane] += slope * row[lane]
    for output in range(s.outputs):
        constant = s.constant[output]
        for at in range(output * stride, output * stride + lanes):
            w.values[at] = w.values[at] + constant + w.base[at]


@compiled
def _store_values(p: Arrays, s: Stencil, w: Scratch) -> bool:
    """Store the values, set each one's weight in the Lagrangian, and tell if all are finite."""
    cost, factor, outputs, kind = p.cost, p.cost_factor, s.outputs, s.kind
    for output in range(outputs):
        at, row = output * s.stride, s.row_start + w.first * outputs + output
        for lane in range(w.lanes):
            value = w.values[at + lane]
            if kind >= EQUALITY:
                p.constraints[row + lane * outputs] = value
                w.weights[at + lane] = p.multipliers[row + lane * outputs]
            else:
                cost += value if kind == COST else value * value
                w.weights[at + lane] = factor if kind == COST else 2 * factor * value
            if value - value != 0 or cost - cost != 0:
                p.failed_edge = s.members[w.first + lane]
                return False
    p.cost = cost
    return True


@compiled
def _slopes(p: Arrays, s: Stencil, w: Scratch, axis: int, bends: bool) -> None:
    """Fill the rows of `w.slopes` that belong to an axis."""
    start, stop = s.entry_start[axis], s.entry_start[axis + 1]
    given = p.trust_jacobians != 0 and s.axis_input[axis] < s.jacobian_columns
    for entry in range(start, stop):
        slope, slopes = s.entry_slope[entry], tail(w.slopes, entry * s.stride)
        for lane in range(w.lanes):
            slopes[lane] = slope
    if s.axis_curved[axis] and (bends or not given):
        if p.paper_steps:
            paper_axis(p, s, w, axis)
        else:
            difference_axis(p, s, w, axis)
    elif s.kind == LEAST_SQUARES and not given:
        for entry in range(start, stop):
            note_lengths(p, s, w, axis, entry, False)
    for entry in range(start, stop if given else start):
        row = s.entry_output[entry] * s.jacobian_columns + s.axis_input[axis]
        for lane in range(w.lanes):
            w.slopes[entry * s.stride + lane] = w.given[row * s.stride + lane]


@compiled
def _store_slopes(p: Arrays, s: Stencil, w: Scratch, axis: int) -> bool:
    columns, slot, kind = tail(s.columns, axis * s.count + w.first), p.jacobian_filled, s.kind
    for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
        slopes = tail(w.slopes, entry * s.stride)
        values = tail(w.values, s.entry_output[entry] * s.stride)
        for lane in range(w.lanes):
            slope = slopes[lane]
            if columns[lane] < 0:
                continue
            if slope - slope != 0:
                p.failed_edge = s.members[w.first + lane]
                return False
            if kind >= EQUALITY:
                p.jacobian[slot] = slope
                slot += 1
            else:
                p.gradient[columns[lane]] += slope if kind == COST else 2 * values[lane] * slope
    p.jacobian_filled = slot
    return True


@compiled
def _add_products(s: Stencil, w: Scratch, one: int, other: int, factor: float) -> None:
    """Add the Gauss-Newton part of a sum of squares to `w.total`."""
    a, b = s.entry_start[one], s.entry_start[other]
    while a < s.entry_start[one + 1] and b < s.entry_start[other + 1]:
        gap = s.entry_output[a] - s.entry_output[b]
        if gap == 0:
            left: Floats = tail(w.slopes, a * s.stride)
            right: Floats = tail(w.slopes, b * s.stride)
            for lane in range(w.lanes):
                w.total[lane] += factor * left[lane] * right[lane]
        a += gap <= 0
        b += gap >= 0


@compiled
def _curvatures(p: Arrays, s: Stencil, w: Scratch, bends: bool) -> None:
    slot = p.hessian_filled
    for pair in range(s.pairs):
        one, other = s.pair_first[pair], s.pair_second[pair]
        if not (bends and s.pair_curved[pair]):
            for lane in range(w.lanes):
                w.total[lane] = 0.0
        elif p.paper_steps:
            paper_pair(p, s, w, one, other)
        else:
            difference_pair(p, s, w, one, other)
        if s.kind == LEAST_SQUARES:
            _add_products(s, w, one, other, 2 * p.cost_factor)
        rows = tail(s.columns, one * s.count + w.first)
        columns = tail(s.columns, other * s.count + w.first)
        for lane in range(w.lanes):
            if rows[lane] >= 0 and columns[lane] >= 0:
                # Where an edge reads one vertex twice, both triangles land on the diagonal.
                twice = rows[lane] == columns[lane] and one != other
                p.hessian[slot] = w.total[lane] * (2.0 if twice else 1.0)
                slot += 1
    p.hessian_filled = slot


@compiled
def _group(p: Arrays, s: Stencil, w: Scratch, order: int) -> bool:
    _values(p, s, w)
    if not _store_values(p, s, w):
        return False
    listed = order == CURVATURES and (s.kind < EQUALITY or p.curvature != GAUSS_NEWTON_COST_ONLY)
    bends = listed and (s.kind != LEAST_SQUARES or p.curvature == FULL_CURVATURE)
    if order >= SLOPES:
        if s.jacobian_kernel and p.trust_jacobians:
            call(s.jacobian_kernel, (w.inputs, w.given, w.lanes, s.stride))
        for axis in range(s.axes):
            _slopes(p, s, w, axis, bends)
            if not _store_slopes(p, s, w, axis):
                return False
    if listed:
        _curvatures(p, s, w, bends)
    return True


@Entry
def evaluate(p: Arrays, order: int) -> int:
    """Evaluate at `p.x`, with derivatives up to `order`. Return 0 if a number is not finite."""
    p.cost = 0.0
    for j in range(p.n):
        p.point[p.component[j]] = p.x[j]
    if order >= SLOPES:
        p.jacobian_filled = p.hessian_filled = 0
        for j in range(p.n):
            p.gradient[j] = p.log_length[j] = p.length_count[j] = 0.0
            p.sharpest[j] = math.inf
        choose_steps(p)
        if p.paper_steps:
            p.noise = PAPER_NOISE
    w = p.scratch
    for batch in range(p.batches):
        s = struct_at(p.stencils[batch], p.stencil)
        for first in range(0, s.count, LANES):
            w.first, w.lanes = first, min(LANES, s.count - first)
            if not _group(p, s, w, order):
                p.failed_batch = batch
                return 0
    return 1
