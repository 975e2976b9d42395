"""Move the rows of one group of lanes into the sparse arrays."""

import math

from ..derivatives.blocks import add, add_product, load_block, multiply, spread, store_block
from ..edge_types import COST, EQUALITY
from ..kernels.vector_code import WIDTH
from ..native import Floats, compiled, scalar_loops, tail
from .squares import robust_cost
from .structs import LANES, RAGGED, Arrays, Scratch, Stencil


@compiled
def all_finite(numbers: Floats, rows: int, stride: int, lanes: int) -> bool:
    """Tell whether the first lanes of some rows hold only finite numbers."""
    bad = 0
    for row in range(rows):
        start = tail(numbers, row * stride)
        for lane in range(lanes):
            bad += start[lane] - start[lane] != 0
    return bad == 0


@scalar_loops
def _store_constraints(p: Arrays, s: Stencil, w: Scratch, weighted: bool) -> float:
    """Store the values, and return a number that is finite if they all are."""
    outputs, stride, check = s.outputs, s.stride, 0.0
    for lane in range(w.lanes):
        row = s.row_start + (w.first + lane) * outputs
        for output in range(outputs):
            p.constraints[row + output] = w.values[output * stride + lane]
        for output in range(outputs if weighted else 0):
            w.weights[output * stride + lane] = p.multipliers[row + output]
    for first in range(0, w.lanes, WIDTH):
        total = spread(0.0)
        for output in range(outputs):
            total = add_product(total, spread(0.0), load_block(w.values, output * stride + first))
        store_block(w.total, first, total)
    for lane in range(w.lanes):
        check += w.total[lane]
    return check


@scalar_loops
def _store_costs(p: Arrays, s: Stencil, w: Scratch) -> float:
    """Add to the cost, lane by lane in `w.total` and then in all, and return it."""
    plain = s.kind == COST
    for first in range(0, w.lanes, WIDTH):
        total = spread(0.0)
        for output in range(s.outputs):
            at = output * s.stride + first
            value = load_block(w.values, at)
            total = add_product(total, value, spread(1.0) if plain else value)
            store_block(w.pull, at, spread(1.0) if plain else add(value, value))
            store_block(w.gain, at, spread(2.0))
        store_block(w.total, first, total)
    for lane in range(w.lanes):
        if s.loss and math.isfinite(w.total[lane]):
            w.total[lane] = 0.0
            for output in range(s.outputs):
                w.total[lane] += robust_cost(p, s, w, output * s.stride + lane)
        p.cost += w.total[lane]
    for at in range(0, s.outputs * s.stride, WIDTH):
        store_block(w.weights, at, multiply(spread(p.cost_factor), load_block(w.pull, at)))
    return p.cost


@scalar_loops
def store_values(p: Arrays, s: Stencil, w: Scratch, weighted: bool) -> bool:
    """Store the values, and tell if all are finite. `weighted` asks for `w.weights` too."""
    check = _store_constraints(p, s, w, weighted) if s.kind >= EQUALITY else _store_costs(p, s, w)
    if math.isfinite(check):
        return True
    worst = 0
    for lane in range(w.lanes):
        if math.isfinite(w.total[worst]) and not abs(w.total[lane]) <= abs(w.total[worst]):
            worst = lane
    p.failed_edge = s.members[w.first + worst]
    return False


@scalar_loops
def _add_gradient(p: Arrays, s: Stencil, w: Scratch, axis: int) -> None:
    columns = tail(s.columns, axis * s.count + w.first)
    for first in range(0, w.lanes, WIDTH):
        total = spread(0.0)
        for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
            pull = load_block(w.pull, s.entry_output[entry] * s.stride + first)
            total = add_product(total, pull, load_block(w.slopes, entry * s.stride + first))
        store_block(w.total, first, total)
    for lane in range(w.lanes):
        if columns[lane] >= 0:
            p.gradient[columns[lane]] += w.total[lane]


@scalar_loops
def store_slopes(p: Arrays, s: Stencil, w: Scratch, axis: int) -> None:
    """Store the entries of one axis in the Jacobian, or add them to the gradient."""
    if s.kind < EQUALITY:
        _add_gradient(p, s, w, axis)
        return
    start, stop, stride = s.entry_start[axis], s.entry_start[axis + 1], s.stride
    columns, slot = tail(s.columns, axis * s.count + w.first), p.jacobian_filled
    span = w.first // LANES * s.axes + axis
    first, last = s.free_from[span], s.free_to[span]
    for entry in range(start, stop):
        slopes = tail(w.slopes, entry * stride)
        if first != RAGGED:
            # The last block overshoots, into slots that are filled later or are spare.
            for lane in range(first, last, WIDTH):
                store_block(p.jacobian, slot + lane - first, load_block(slopes, lane))
            slot += last - first
        else:
            for lane in range(w.lanes):
                if columns[lane] >= 0:
                    p.jacobian[slot] = slopes[lane]
                    slot += 1
    p.jacobian_filled = slot


@scalar_loops
def store_pair(p: Arrays, s: Stencil, w: Scratch, pair: int, entries: Floats) -> None:
    """Store one entry of each lane's Hessian."""
    one, other, slot = s.pair_first[pair], s.pair_second[pair], p.hessian_filled
    spans = w.first // LANES * s.axes
    a, b = s.free_from[spans + one], s.free_from[spans + other]
    if a != RAGGED and b != RAGGED and not s.reads_twice:
        first, last = max(a, b), min(s.free_to[spans + one], s.free_to[spans + other])
        for lane in range(first, last, WIDTH):
            store_block(p.hessian, slot + lane - first, load_block(entries, lane))
        slot += max(last - first, 0)
    else:
        rows = tail(s.columns, one * s.count + w.first)
        columns = tail(s.columns, other * s.count + w.first)
        for lane in range(w.lanes):
            if rows[lane] >= 0 and columns[lane] >= 0:
                # Where an edge reads one vertex twice, both triangles land on the diagonal.
                twice = rows[lane] == columns[lane] and one != other
                p.hessian[slot] = entries[lane] * (2.0 if twice else 1.0)
                slot += 1
    p.hessian_filled = slot
