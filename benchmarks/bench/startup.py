"""The wait for a first plan: from a new model, from `import`, and on the first run ever."""

from __future__ import annotations

import statistics
import tempfile
from pathlib import Path

from .measure import Rows, at_most, in_fresh_process

# Each script prints the seconds from its first line to the first plan.
_FIRST_PLAN = """
import time
began = time.perf_counter()
from hyperocp.controllers import MinimumTime
from hyperocp.plants import van_der_pol
MinimumTime(van_der_pol(), N=50, u_bounds=(-1, 1)).solve([0, 0], [0.8, 0])
print(time.perf_counter() - began)
"""
# Another model runs first, so that loading the libraries counts for neither side.
_NEW_MODEL = """
import json, sys, time
from hyperocp.benchmarks.bench import workloads
from hyperocp.benchmarks.bench.peers import Peer
from hyperocp.benchmarks.problems import PUBLISHED

def first_plan(workload):
    if sys.argv[1] == "hyperocp":
        return "hyperocp", workload.solve_call()()
    peer = Peer(workload.case, sys.argv[1], workload.N, workload.integrator)
    return peer.label, peer.solve()

first_plan(workloads.Workload(PUBLISHED[0], "euler", 10))
rows = []
for name in sys.argv[2:]:
    workload = getattr(workloads, name)
    began = time.perf_counter()
    label, plan = first_plan(workload)
    rows.append({
        "wait": f"new model: {workload}",
        "tool": label,
        "seconds": time.perf_counter() - began,
        "verdict": "" if plan.converged else "not solved",
    })
print(json.dumps(rows))
"""
_WARM_LIMIT, _FIRST_LIMIT = 3, 30


def run(out: Path, quick: bool) -> Rows:
    """Measure each wait in fresh processes. A quick run leaves out the empty cache."""
    models = ["OSCILLATOR"] if quick else ["OSCILLATOR", "STEERING", "ROBOT_ARM"]
    tools = [
        in_fresh_process(_NEW_MODEL, tool, *models) for tool in ("hyperocp", "fatrop", "ipopt")
    ]
    rows: Rows = []
    for ours, *peers in zip(*tools, strict=True):
        for peer in peers:
            outcome = "won" if ours["seconds"] < peer["seconds"] else "lost"
            void = ours["verdict"] or peer["verdict"]
            peer["verdict"] = peer["verdict"] or ("not counted" if void else f"we {outcome}")
        rows += [ours, *peers]
    in_fresh_process(_FIRST_PLAN)
    warm = statistics.median(in_fresh_process(_FIRST_PLAN) for _ in range(1 if quick else 3))
    rows.append(_row("import to first plan", warm, _WARM_LIMIT))
    if not quick:
        with tempfile.TemporaryDirectory() as cache:
            first = in_fresh_process(_FIRST_PLAN, env={"NUMBA_CACHE_DIR": cache})
        rows.append(_row("the same with an empty cache", first, _FIRST_LIMIT))
    return rows


def _row(wait: str, seconds: float, limit: float) -> dict[str, str | int | float]:
    return {
        "wait": wait,
        "tool": "hyperocp",
        "seconds": seconds,
        "verdict": at_most(seconds, limit),
    }
