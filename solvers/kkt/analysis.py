"""Give a `Factor` its pattern, and bind a program's present layout to it."""

from collections.abc import Callable

import numpy as np

from ...hypergraph.assembly.structs import Arrays
from ...hypergraph.ordering.choice import choose
from ...hypergraph.ordering.stopwatch import OutOfTime, Stopwatch
from ...hypergraph.ordering.tree import Tree
from . import fronts, narrow
from .structs import Factor


def reserve(f: Factor, p: Arrays, nodes: int) -> None:
    """Make room for any layout of a program, and forget the pattern."""
    f.p, f.places = p, -1
    f.reserve(nodes, "place diagonal diagonal_slot residual")
    f.reserve(len(p.jacobian), "jacobian_slot")
    f.reserve(len(p.hessian), "hessian_slot")


def analyse(
    f: Factor,
    components: int,
    rows: int,
    watch: Stopwatch | None = None,
    linearise: Callable[[], object] | None = None,
) -> bool:
    """Order the present layout and build the factor's pattern for it.

    Some pivots are chosen by the Jacobian. `linearise` is then called to leave one in `f.p`;
    without it, that of the last evaluation serves.

    Return False, and leave no pattern, if the stopwatch reaches its limit first.
    That happens to large graphs only.
    """
    p, f.places, watch = f.p, -1, watch or Stopwatch()
    with watch:
        try:
            chosen = choose(p, watch, linearise)
        except OutOfTime:
            return False
        if isinstance(chosen, Tree):
            place, places = fronts.adopt(f, chosen, watch)
        else:
            watch.load(narrow.link)
            place, places = narrow.adopt(f, chosen)
    f.component_place, f.row_place = np.full(components, -1, np.int64), np.full(rows, -1, np.int64)
    f.component_place[p.component[: p.n]] = place[: p.n]
    f.row_place[p.row_position[: p.m]] = place[p.n :]
    # This comes last, so that Ctrl-C leaves no pattern rather than half of one.
    f.places = places
    return True


def bind(f: Factor) -> bool:
    """Find the slot of each triplet, and tell whether the layout is part of the analysed one."""
    return f.places >= 0 and (fronts.bind(f) if f.wide else narrow.bind(f))
