"""The multifrontal method (Duff and Reid, 1983): eliminate dense fronts from the leaves up."""

from ...hypergraph.native import Entry, Floats, call, scalar_loops, tail
from .dense import padded
from .panel import ROUNDING, eliminate_panel, panel_backward, panel_forward
from .riccati import can_substitute, expand, riccati_backward, riccati_forward, riccati_step
from .structs import (
    FACTORIZE,
    MAKE_EXPLICIT,
    REGULAR,
    SINGULAR,
    SOLVE_MULTIPLIERS,
    SOLVE_ROWS,
    WRONG_INERTIA,
    Factor,
)
from .vectors import keep_first, load, store, subtract_times, zeros4


@scalar_loops
def _add_children(f: Factor, s: int, into: Floats, step: int, to_panel: bool) -> None:
    """Add the children's updates: the columns that the front owns, or else the others."""
    t = f.fronts
    child, zero = t.child[s], zeros4()
    while child >= 0:
        size, split = t.boundary[child], t.split[child]
        relative, rows = tail(t.relative, t.start[child]), tail(t.rows, t.start[child])
        # From here on, the rows follow each other in the parent too.
        last_run = size - 1
        while last_run > 0 and relative[last_run - 1] + 1 == relative[last_run]:
            last_run -= 1
        for j in range(0 if to_panel else split, split if to_panel else size):
            source = tail(t.stack, t.update_at[child] + j * padded(size))
            target = tail(into, relative[j] * step)
            f.error[rows[j]] += ROUNDING * abs(source[j])
            i = j
            while i < last_run:
                at = relative[i]
                if i + 3 < size and relative[i + 3] == at + 3:
                    part = load(source, i, zero)
                    store(target, at, subtract_times(load(target, at, zero), part, -1.0))
                    i += 4
                else:
                    target[at] += source[i]
                    i += 1
            target = tail(target, relative[last_run] - last_run)
            while i < size:
                part = keep_first(load(source, i, zero), size - i)
                store(target, i, subtract_times(load(target, i, zero), part, -1.0))
                i += 4
        child = t.sibling[child]


@scalar_loops
def _factorize(f: Factor) -> int:
    t = f.fronts
    t.surplus, f.is_stable = 0, True
    for k in range(t.first[t.count]):
        f.error[k] = 0.0
    for s in range(t.count):
        height, boundary = t.height[s], t.boundary[s]
        panel, update = tail(f.values, t.panel_at[s]), tail(t.stack, t.update_at[s])
        is_riccati = t.coupled[s] >= 0
        _add_children(f, s, panel, height if is_riccati else padded(height), True)
        t.is_expanded[s] = is_riccati and not can_substitute(f, s, panel)
        if is_riccati and t.is_implicit[s] and not t.is_expanded[s]:
            t.is_expanded[s] = not call(t.implicit, (f, 3 * s + MAKE_EXPLICIT))
        if t.is_expanded[s]:
            expand(t, s, panel, tail(t.spare, t.spare_at[s]))
            panel = tail(t.spare, t.spare_at[s])
        if is_riccati and not t.is_expanded[s]:
            riccati_step(f, s, panel, update)
        elif not eliminate_panel(f, s, panel, update):
            return SINGULAR
        if t.surplus > f.p.m:
            return WRONG_INERTIA
        # The children know their rows in the panel, where the boundary comes last.
        step = padded(boundary)
        _add_children(f, s, tail(update, (boundary - height) * (step + 1)), step, False)
    return REGULAR if t.surplus == 0 else WRONG_INERTIA if t.surplus > 0 else SINGULAR


@scalar_loops
def _substitute(f: Factor, s: int, forward: bool) -> None:
    t = f.fronts
    rows, boundary, outer = tail(t.rows, t.start[s]), t.boundary[s], t.scratch
    for i in range(boundary):
        outer[i] = f.work[rows[i]]
    panel = tail(t.spare, t.spare_at[s]) if t.is_expanded[s] else tail(f.values, t.panel_at[s])
    if t.coupled[s] >= 0 and not t.is_expanded[s]:
        if forward:
            if t.is_implicit[s]:
                call(t.implicit, (f, 3 * s + SOLVE_ROWS))
            riccati_forward(f, s, panel, outer)
        else:
            riccati_backward(f, s, panel, outer)
            if t.is_implicit[s]:
                call(t.implicit, (f, 3 * s + SOLVE_MULTIPLIERS))
    elif forward:
        panel_forward(f, s, panel, outer)
    else:
        panel_backward(f, s, panel, outer)
    for i in range(boundary if forward else 0):
        f.work[rows[i]] = outer[i]


@Entry
def run(f: Factor, task: int) -> int:
    """Factorise the assembled matrix and classify it, or solve for `work` in place."""
    if task == FACTORIZE:
        return _factorize(f)
    for s in range(f.fronts.count):
        _substitute(f, s, True)
    for s in range(f.fronts.count - 1, -1, -1):
        _substitute(f, s, False)
    return REGULAR
