"""The wait for a first plan: from a new model, from `import`, and on the first run ever."""

from __future__ import annotations

import statistics
import tempfile
from functools import partial
from pathlib import Path

from .measure import Rows, at_most, in_fresh_process, in_turns

# Each script prints the seconds from its first line to the first plan.
_FIRST_PLAN = """
import time
began = time.perf_counter()
from hyperocp.controllers import MinimumTime
from hyperocp.plants import van_der_pol
MinimumTime(van_der_pol(), N=50, u_bounds=(-1, 1)).solve([0, 0], [0.8, 0])
print(time.perf_counter() - began)
"""
# The README's plan, and the same in CasADi with IPOPT. Each prints its peak memory in MB.
_MEMORY = """
status = open("/proc/self/status").read()
print(int(status.partition("VmHWM:")[2].split()[0]) / 1024)
"""
_README = """
from hyperocp.controllers import MinimumTime
from hyperocp.plants import Plant
plant = Plant(lambda x, u: (x[1], u[0] - 0.1 * x[1]), 2, 1)
assert abs(MinimumTime(plant, N=50, u_bounds=(-1, 1)).solve([0, 0], [1, 0]).tf - 2.002) < 1e-3
"""
_IN_CASADI = """
import casadi as ca
opti = ca.Opti()
X, U, tf = opti.variable(2, 51), opti.variable(1, 50), opti.variable()
f, h, x = lambda x: ca.vertcat(x[1, :], U - 0.1 * x[1, :]), tf / 50, X[:, :-1]
k1 = f(x); k2 = f(x + h / 2 * k1); k3 = f(x + h / 2 * k2); k4 = f(x + h * k3)
opti.subject_to(X[:, 1:] == x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
opti.subject_to([X[:, 0] == 0, X[:, -1] == [1, 0], opti.bounded(-1, U, 1), tf >= 0])
opti.minimize(tf)
opti.set_initial(tf, 2)
opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
assert abs(opti.solve().value(tf) - 2.002) < 1e-3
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
_WARM_LIMIT, _FIRST_LIMIT, _SCRIPT_RATIO = 3, 30, 3.5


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
    rows += _whole_scripts(1 if quick else 7)
    if not quick:
        with tempfile.TemporaryDirectory() as cache:
            first = in_fresh_process(_FIRST_PLAN, env={"NUMBA_CACHE_DIR": cache})
        rows.append(_row("the same with an empty cache", first, _FIRST_LIMIT))
    return rows


def _whole_scripts(rounds: int) -> Rows:
    """Time both scripts from outside, with Python's bytecode cached as an installer leaves it."""
    with tempfile.TemporaryDirectory() as folder:
        env = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        calls = [partial(in_fresh_process, s + _MEMORY, env=env) for s in (_README, _IN_CASADI)]
        ours, theirs = in_turns(calls, 0.0, rounds)
        sizes = [call() for call in calls]
    wait = "a whole script with the README's plan"
    verdicts = f"{ours / theirs:.1f} times as long: {at_most(ours / theirs, _SCRIPT_RATIO)}", ""
    sides = zip(("hyperocp", "CasADi + IPOPT"), (ours, theirs), sizes, verdicts, strict=True)
    return [{"wait": wait, "tool": t, "seconds": s, "MB": m, "verdict": v} for t, s, m, v in sides]


def _row(wait: str, seconds: float, limit: float) -> dict[str, str | int | float]:
    return {
        "wait": wait,
        "tool": "hyperocp",
        "seconds": seconds,
        "verdict": at_most(seconds, limit),
    }
