"""Walk over the edges, and write their values and derivatives into the sparse arrays."""

import math

from ..derivatives.blocks import add, load_block, multiply, spread, store_block
from ..derivatives.machine import Schedule, run
from ..edge_types import EQUALITY, LEAST_SQUARES
from ..kernels.vector_code import WIDTH
from ..native import Entry, call, compiled, scalar_loops, struct_at, tail
from .differences import difference_axis, difference_pair
from .lengths import note_exact_lengths, note_lengths
from .paper_differences import PAPER_NOISE, paper_axis, paper_pair
from .squares import add_products
from .steps import choose_steps, estimate_rounding, relative_step, run_kernel, source_of
from .storing import all_finite, store_pair, store_slopes, store_values
from .structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY, LANES, Arrays, Scratch, Stencil

VALUES, SLOPES, CURVATURES = range(3)
# An exact slope gathers the rounding of a few operations.
_EXACT_NOISE = 16.0


@scalar_loops
def _values(p: Arrays, s: Stencil, w: Scratch) -> None:
    lanes, stride = w.lanes, s.stride
    for j in range(s.inputs):
        sources, row = tail(s.sources, j * s.count + w.first), tail(w.inputs, j * stride)
        for lane in range(lanes):
            row[lane] = p.point[sources[lane]]
    for at in range(0, s.outputs * stride, WIDTH):
        store_block(w.values, at, spread(0.0))
        store_block(w.base, at, spread(0.0))
    if s.kernel:
        run_kernel(s, w, w.base)
    # The linear terms come first, so that large offsets cancel before the remainder is added.
    for term in range(s.terms):
        row, slope = tail(w.inputs, s.term_input[term] * stride), spread(s.term_slope[term])
        values = tail(w.values, s.term_output[term] * stride)
        for at in range(0, lanes, WIDTH):
            store_block(
                values, at, add(load_block(values, at), multiply(slope, load_block(row, at)))
            )
    for output in range(s.outputs):
        constant = spread(s.constant[output])
        for at in range(output * stride, output * stride + lanes, WIDTH):
            store_block(
                w.values, at, add(add(load_block(w.values, at), constant), load_block(w.base, at))
            )


@scalar_loops
def _undefined_slope(s: Stencil, w: Scratch) -> int:
    """Return a lane in which a slope by a free variable is not finite, or -1."""
    for axis in range(s.axes):
        columns = tail(s.columns, axis * s.count + w.first)
        for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
            for lane in range(w.lanes):
                if columns[lane] >= 0 and not math.isfinite(w.slopes[entry * s.stride + lane]):
                    return lane
    return -1


@scalar_loops
def _undefined_curvature(s: Stencil, w: Scratch) -> bool:
    entries = tail(w.slopes, s.entry_start[s.axes] * s.stride)
    for pair in range(s.pairs):
        if s.pair_curved[pair]:
            one = tail(s.columns, s.pair_first[pair] * s.count + w.first)
            other = tail(s.columns, s.pair_second[pair] * s.count + w.first)
            for lane in range(w.lanes):
                if min(one[lane], other[lane]) >= 0 and not math.isfinite(entries[lane]):
                    return True
            entries = tail(entries, s.stride)
    return False


@scalar_loops
def _run(s: Stencil, w: Scratch, code: Schedule) -> bool:
    """Run exact code on all lanes, and tell whether all its results are finite."""
    finite = True
    for first in range(0, w.lanes, WIDTH):
        run(code, w.registers, tail(w.inputs, first), tail(w.slopes, first), s.stride)
        for lane in range(min(WIDTH, w.lanes - first)):
            finite &= w.registers[lane] == 0
    return finite


@scalar_loops
def _run_exact(p: Arrays, s: Stencil, w: Scratch, code: Schedule, bends: bool) -> bool:
    """Fill `w.slopes`, and tell whether the result will do or differences must take over."""
    lanes, stride = w.lanes, s.stride
    for at in range(0, s.outputs * stride if bends else 0, WIDTH):
        store_block(w.inputs, s.inputs * stride + at, load_block(w.weights, at))
    for axis in range(s.axes if code.watches_ties else 0):
        flags = tail(w.inputs, (s.inputs + s.outputs + 2 * axis) * stride)
        for lane in range(lanes):
            k = source_of(s, w, axis, lane)
            free, inside = p.column[k] >= 0, p.lower[k] < p.point[k] < p.upper[k]
            flags[lane], flags[stride + lane] = 1.0 * free, 1.0 * (free and not inside)
    finite = _run(s, w, code)
    for lane in range(lanes if code.watches_ties else 0):
        if w.slopes[(code.rows - 1) * stride + lane] > 0:
            return False
    # Derivatives by fixed variables may be anything.
    return finite or (_undefined_slope(s, w) < 0 and not (bends and _undefined_curvature(s, w)))


@scalar_loops
def _difference_slopes(p: Arrays, s: Stencil, w: Scratch, bends: bool) -> None:
    for axis in range(s.axes):
        start, stop = s.entry_start[axis], s.entry_start[axis + 1]
        given = p.trust_jacobians != 0 and s.axis_input[axis] < s.jacobian_columns
        for entry in range(start, stop):
            for at in range(entry * s.stride, entry * s.stride + w.lanes, WIDTH):
                store_block(w.slopes, at, spread(s.entry_slope[entry]))
        if s.axis_curved[axis] and (bends or not given):
            if p.paper_steps:
                paper_axis(p, s, w, axis)
            else:
                difference_axis(p, s, w, axis)
        elif s.kind == LEAST_SQUARES and not given and w.notes_lengths:
            for entry in range(start, stop):
                note_lengths(p, s, w, axis, entry, False)


@scalar_loops
def _take_given_slopes(s: Stencil, w: Scratch) -> None:
    call(s.jacobian_kernel, (w.inputs, w.given, w.lanes, s.stride))
    for axis in range(s.axes):
        if s.axis_input[axis] < s.jacobian_columns:
            for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
                row = s.entry_output[entry] * s.jacobian_columns + s.axis_input[axis]
                for lane in range(w.lanes):
                    w.slopes[entry * s.stride + lane] = w.given[row * s.stride + lane]


@scalar_loops
def _find_slopes(p: Arrays, s: Stencil, w: Scratch, bends: bool) -> bool:
    """Fill `w.slopes`, and tell whether it is exact; then the curvatures follow the slopes."""
    address = s.exact_curvatures if bends else s.exact_slopes
    code = struct_at(address, s.schedule)
    w.notes_lengths = p.notes_lengths != 0 and not p.all_scaled
    if address and w.notes_lengths:
        choose_steps(p)
        if s.exact_lengths and _run(s, w, struct_at(s.exact_lengths, s.schedule)):
            note_exact_lengths(p, s, w)
        else:
            _difference_slopes(p, s, w, False)
        w.notes_lengths = 0
    if address and _run_exact(p, s, w, code, bends):
        return True
    if s.kernel:
        choose_steps(p)
        p.noise = p.rounding / relative_step(p)
    _difference_slopes(p, s, w, bends)
    return False


@scalar_loops
def _curvatures(p: Arrays, s: Stencil, w: Scratch, bends: bool, exact: bool) -> None:
    row = s.entry_start[s.axes]
    for pair in range(s.pairs):
        one, other = s.pair_first[pair], s.pair_second[pair]
        entries = tail(w.total, 0)
        if not (bends and s.pair_curved[pair]):
            for at in range(0, w.lanes, WIDTH):
                store_block(w.total, at, spread(0.0))
        elif exact:
            entries, row = tail(w.slopes, row * s.stride), row + 1
        elif p.paper_steps:
            paper_pair(p, s, w, one, other)
        else:
            difference_pair(p, s, w, one, other)
        if s.kind == LEAST_SQUARES:
            add_products(s, w, one, other, p.cost_factor, entries)
        store_pair(p, s, w, pair, entries)


@compiled
def _group(p: Arrays, s: Stencil, w: Scratch, order: int) -> bool:
    _values(p, s, w)
    listed = order == CURVATURES and (s.kind < EQUALITY or p.curvature != GAUSS_NEWTON_COST_ONLY)
    bends = listed and (s.kind != LEAST_SQUARES or p.curvature == FULL_CURVATURE)
    if not store_values(p, s, w, bends):
        return False
    if order == VALUES:
        return True
    exact = _find_slopes(p, s, w, bends)
    given = s.jacobian_kernel != 0 and p.trust_jacobians != 0
    if given:
        _take_given_slopes(s, w)
    doubtful = given or (s.kernel != 0 and not exact)
    finite = not doubtful or all_finite(w.slopes, s.entry_start[s.axes], s.stride, w.lanes)
    lane = -1 if finite else _undefined_slope(s, w)
    if lane >= 0:
        p.failed_edge = s.members[w.first + lane]
        return False
    for axis in range(s.axes):
        store_slopes(p, s, w, axis)
    if listed:
        _curvatures(p, s, w, bends, exact)
    return True


@Entry
def evaluate(p: Arrays, order: int) -> int:
    """Evaluate at `p.x`, with derivatives up to `order`. Return 0 if a number is not finite."""
    p.cost = 0.0
    for j in range(p.n):
        p.point[p.component[j]] = p.x[j]
    if order >= SLOPES:
        p.jacobian_filled = p.hessian_filled = p.steps_chosen = 0
        for j in range(p.n):
            p.gradient[j] = 0.0
        for j in range(p.n if p.notes_lengths else 0):
            p.log_length[j], p.length_count[j], p.sharpest[j] = 0.0, 0.0, math.inf
        estimate_rounding(p)
        p.noise = p.rounding / relative_step(p) if p.differenced else _EXACT_NOISE * p.rounding
    w = p.scratch
    for batch in range(p.batches):
        s = struct_at(p.stencils[batch], p.stencil)
        for first in range(0, s.count, LANES):
            w.first, w.lanes = first, min(LANES, s.count - first)
            if not _group(p, s, w, order):
                p.failed_batch = batch
                return 0
    if p.paper_steps:
        p.noise = PAPER_NOISE
    return 1
