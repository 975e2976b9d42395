"""Number the free components and the active rows, and give each derivative its slot.

`evaluation` fills the slots in the order in which they are handed out here.
"""

from ..edge_types import EQUALITY, INEQUALITY
from ..native import Entry, compiled, scalar_loops, struct_at, tail
from .structs import GAUSS_NEWTON_COST_ONLY, LANES, RAGGED, Arrays, Stencil

DONE, NEW_AXIS, DANGLING = range(3)


@compiled
def _number_columns(p: Arrays) -> None:
    n = 0
    for k in range(p.size):
        p.column[k] = -1
        if p.active[k] and not p.fixed[k] and p.lower[k] < p.upper[k]:
            p.column[k] = n
            p.component[n] = k
            n += 1
    p.n = n


@compiled
def _list_members(p: Arrays, s: Stencil) -> int:
    count = 0
    for edge in range(s.slots):
        if s.active[edge]:
            s.members[count] = edge
            count += 1
    s.count, s.reads_twice = count, 0
    inputs, axis = s.inputs, 0
    for j in range(inputs):
        for i in range(count):
            source = s.components[s.members[i] * inputs + j]
            s.sources[j * count + i] = source
            if s.is_axis[j]:
                s.columns[axis * count + i] = p.column[source]
            elif p.column[source] >= 0:
                return NEW_AXIS
            if not p.active[source]:
                p.failed_edge = s.members[i]
                return DANGLING
        axis += s.is_axis[j]
    return DONE


@compiled
def _number_rows(p: Arrays, s: Stencil) -> None:
    row = s.row_start = p.m
    for i in range(s.count):
        for output in range(s.outputs):
            p.row_position[row] = s.first_row[s.members[i]] + output
            p.row_edge[row] = row - output
            p.is_inequality[row] = s.kind == INEQUALITY
            row += 1
    p.m = row


@scalar_loops
def _find_free_lanes(s: Stencil, first: int, last: int) -> None:
    for axis in range(s.axes):
        columns = tail(s.columns, axis * s.count + first)
        free = end = 0
        for lane in range(last - first):
            if columns[lane] >= 0:
                free, end = free + 1, lane + 1
        start = end - free
        for lane in range(end - free, end):
            start = RAGGED if columns[lane] < 0 else start
        span = first // LANES * s.axes + axis
        s.free_from[span], s.free_to[span] = start, end


@compiled
def _place_jacobian(p: Arrays, s: Stencil, first: int, last: int) -> None:
    slot, row_start, outputs = p.jacobian_size, s.row_start, s.outputs
    for axis in range(s.axes):
        columns = tail(s.columns, axis * s.count)
        for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
            for i in range(first, last):
                if columns[i] >= 0:
                    p.jacobian_row[slot] = row_start + i * outputs + s.entry_output[entry]
                    p.jacobian_column[slot] = columns[i]
                    p.is_leading[slot] = s.entry_leads[entry]
                    slot += 1
    p.jacobian_size = slot


@compiled
def _place_hessian(p: Arrays, s: Stencil, first: int, last: int, edges: int) -> None:
    slot = p.hessian_size
    for pair in range(s.pairs):
        one = tail(s.columns, s.pair_first[pair] * s.count)
        other = tail(s.columns, s.pair_second[pair] * s.count)
        twice = False
        for i in range(first, last):
            if one[i] >= 0 and other[i] >= 0:
                p.hessian_row[slot] = max(one[i], other[i])
                p.hessian_column[slot] = min(one[i], other[i])
                p.hessian_edge[slot] = edges + i
                twice |= one[i] == other[i]
                slot += 1
        if twice and s.pair_first[pair] != s.pair_second[pair]:
            s.reads_twice = 1
    p.hessian_size = slot


@compiled
def set_curvature(p: Arrays, curvature: int) -> None:
    """Choose the Hessian's second derivatives. No triplet moves, but the last ones may drop out."""
    p.curvature = curvature
    cost_only = curvature == GAUSS_NEWTON_COST_ONLY
    p.hessian_size = p.cost_hessian_size if cost_only else p.full_hessian_size


@Entry
def lay_out(p: Arrays, task: int) -> int:
    """Lay the problem out as the windows, masks and bounds stand now."""
    _number_columns(p)
    p.m = p.jacobian_size = p.hessian_size = p.cost_hessian_size = 0
    edges = 0
    for batch in range(p.batches):
        s = struct_at(p.stencils[batch], p.stencil)
        outcome = _list_members(p, s)
        if outcome != DONE:
            p.failed_batch = batch
            return outcome
        if s.kind >= EQUALITY:
            _number_rows(p, s)
        for first in range(0, s.count, LANES):
            last = min(first + LANES, s.count)
            _find_free_lanes(s, first, last)
            if s.kind >= EQUALITY:
                _place_jacobian(p, s, first, last)
            _place_hessian(p, s, first, last, edges)
        if s.kind < EQUALITY:
            p.cost_hessian_size = p.hessian_size
        edges += s.count
    p.full_hessian_size = p.hessian_size
    set_curvature(p, p.curvature)
    return DONE
