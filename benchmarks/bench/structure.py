"""The time that the structure report takes, for Van der Pol with Euler's rule."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from ...hypergraph.sparsity import structure_report
from ..problems import VAN_DER_POL
from .measure import Rows, at_most, in_turns

_N, _LIMIT_SECONDS, _GROWTH_LIMIT = 1000, 5, 15


def run(out: Path, quick: bool) -> Rows:
    """Time the report at N = 1000 and at ten times that, in turns."""
    rows: Rows = []
    for grid in ("global",) if quick else ("global", "local"):
        problems = [VAN_DER_POL.build(N, "euler", grid) for N in (_N, 10 * _N)]
        graphs = [problem.build(VAN_DER_POL.start, VAN_DER_POL.target) for problem in problems]
        calls = [partial(structure_report, graph) for graph in graphs]
        calls[0]()
        small, large = in_turns(calls, 0, 1 if quick else 3)
        growth = f"x {large / small:.1f}, {at_most(large / small, _GROWTH_LIMIT)}"
        rows += [
            {"grid": grid, "N": _N, "seconds": small, "verdict": at_most(small, _LIMIT_SECONDS)},
            {"grid": grid, "N": 10 * _N, "seconds": large, "verdict": growth},
        ]
    return rows
