"""What exact patterns gain over dense blocks, in a cold solve with differences."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from ...solvers import InteriorPoint
from .measure import Rows, disagreement, in_turns
from .workloads import WORKLOADS, Workload


def run(out: Path, quick: bool) -> Rows:
    """Time both settings in turns, and count the entries of their patterns."""
    workloads, budget = (WORKLOADS[:1], 0.1) if quick else (WORKLOADS, 0.7)
    return [_compare(workload, budget) for workload in workloads]


def _compare(workload: Workload, budget: float) -> dict[str, Any]:
    case = workload.case
    graph = case.build(workload.N, workload.integrator).build(case.start, case.target)
    row: dict[str, Any] = {"problem": str(workload)}
    for name, pattern in (("Jacobian", graph.jacobian_pattern), ("Hessian", graph.hessian_pattern)):
        row[f"{name} dense"], row[f"{name} exact"] = pattern().nnz, pattern(exact=True).nnz
    solvers = [InteriorPoint(exact=exact, derivatives="differences") for exact in (False, True)]
    calls = [workload.solve_call(solver) for solver in solvers]
    plans = [call() for call in calls]
    row["iterations dense"], row["iterations exact"] = (p.solution.iterations for p in plans)
    void = disagreement(*plans)
    dense, exact = in_turns(calls, budget)
    gain = math.nan if void else dense / exact
    return row | {"dense ms": 1e3 * dense, "exact ms": 1e3 * exact, "gain": gain}
