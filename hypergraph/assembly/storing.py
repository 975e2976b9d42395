"""Move the rows of one group of lanes into the sparse arrays."""

from ..derivatives.machine import copy_block
from ..edge_types import COST, EQUALITY
from ..kernels.vector_code import WIDTH
from ..native import Floats, scalar_loops, tail
from .squares import robust_cost
from .structs import LANES, RAGGED, Arrays, Scratch, Stencil


@scalar_loops
def store_values(p: Arrays, s: Stencil, w: Scratch) -> bool:
    """Store the values, set each one's weight in the Lagrangian, and tell if all are finite."""
    cost, factor, outputs, kind = p.cost, p.cost_factor, s.outputs, s.kind
    for output in range(outputs):
        row = s.row_start + w.first * outputs + output
        for lane in range(w.lanes):
            at = output * s.stride + lane
            value = w.values[at]
            if kind >= EQUALITY:
                p.constraints[row + lane * outputs] = value
                w.weights[at] = p.multipliers[row + lane * outputs]
            else:
                if kind == COST:
                    cost, w.pull[at] = cost + value, 1.0
                elif s.loss:
                    cost += robust_cost(p, s, w, at)
                else:
                    cost, w.pull[at], w.gain[at] = cost + value * value, 2 * value, 2.0
                w.weights[at] = factor * w.pull[at]
            if (value - value) + (cost - cost) != 0:
                p.failed_edge = s.members[w.first + lane]
                return False
    p.cost = cost
    return True


@scalar_loops
def store_slopes(p: Arrays, s: Stencil, w: Scratch, axis: int) -> None:
    """Store the entries of one axis in the Jacobian, or add them to the gradient."""
    start, stop, stride = s.entry_start[axis], s.entry_start[axis + 1], s.stride
    columns, slot = tail(s.columns, axis * s.count + w.first), p.jacobian_filled
    span = w.first // LANES * s.axes + axis
    first, last = s.free_from[span], s.free_to[span]
    for entry in range(start, stop):
        slopes = tail(w.slopes, entry * stride)
        if s.kind < EQUALITY:
            pull = tail(w.pull, s.entry_output[entry] * stride)
            for lane in range(w.lanes):
                if columns[lane] >= 0:
                    p.gradient[columns[lane]] += pull[lane] * slopes[lane]
        elif first != RAGGED:
            # The last block overshoots, into slots that are filled later or are spare.
            for lane in range(first, last, WIDTH):
                copy_block(tail(p.jacobian, slot + lane - first), tail(slopes, lane))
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
            copy_block(tail(p.hessian, slot + lane - first), tail(entries, lane))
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
