"""Problems solved with no guess, beside peers that may restart for as long as we take."""

from __future__ import annotations

import math
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from ..problems import AWKWARD, FURTHER, PUBLISHED, REAL_SIZE, VAN_DER_POL, Case
from .measure import Rows, at_most, disagreement, in_turns
from .peers import Peer
from .restarts import is_feasible, restarted
from .workloads import CHAIN, QUADROTOR

_PEERS = ("ipopt", "fatrop")
_NEAR_BEST = 1e-3
_LIMIT_MS, _SEARCH_LIMIT = 10_000, 1
# Results on these flatter the search. A problem that is added later is not among them.
_DEVELOPED_ON = (VAN_DER_POL, *PUBLISHED[:8], *AWKWARD[:5], *FURTHER[:17], *REAL_SIZE[:9])


def run(out: Path, quick: bool) -> Rows:
    """Solve every known problem with default settings, and RK4 on the case's N.

    A result is "best" if an independent check finds it feasible and it is within 0.1 % of the
    best time known. The peers get the case's guess of the final time, and we do not. They solve
    from the straight line, and then from random starts until they have used our time. Times are
    CPU times, over all threads: ours of a second call, a peer's without its set-up. On the
    real-size problems fatrop's callbacks are interpreted, since compiling them takes minutes.
    """
    cases = PUBLISHED[:1] if quick else (VAN_DER_POL, *PUBLISHED, *AWKWARD, *FURTHER, *REAL_SIZE)
    rows = [_compare(case) for case in cases]
    total: dict[str, Any] = {"problem": f"best of {len(rows)}"}
    for tool in ("ours", *_PEERS):
        total[tool] = str(sum(row[tool] == "best" for row in rows))
    slowest = max(float(row["ours ms"]) for row in rows)
    total["verdict"] = f"slowest {slowest:.0f} ms, {at_most(slowest, _LIMIT_MS)}"
    races = (VAN_DER_POL,) if quick else (VAN_DER_POL, QUADROTOR.case, CHAIN.case)
    return [*rows, total, *(_search_beside_one_solve(case, 0.1 if quick else 1) for case in races)]


def _compare(case: Case) -> dict[str, Any]:
    solve = partial(case.build().solve, case.start, case.target, check=False)
    solve(effort=0.01 if case in REAL_SIZE else 1.0)
    began = time.process_time()
    plan = solve()
    seconds = time.process_time() - began
    row = {
        "problem": case.name,
        "developed on": "yes" if case in _DEVELOPED_ON else "no",
        "best tf": case.best,
        "our tf": plan.tf if plan.converged else math.nan,
        "ours": _judge(case, plan),
        "ours ms": 1e3 * seconds,
    }
    is_large = case in REAL_SIZE
    limits = seconds, not is_large, seconds + (25 if is_large else 10)
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda name: restarted(case, name, *limits), _PEERS))
    for name, result in zip(_PEERS, results, strict=True):
        row[name] = "no answer" if result is None else _judge(case, result.best)
        row[f"{name} starts"] = 0 if result is None else result.starts
        row[f"{name} ms"] = math.nan if result is None else 1e3 * result.seconds
    return row


def _judge(case: Case, plan: Any) -> str:
    if not plan.converged:
        return "failed"
    if not is_feasible(case, plan):
        return "not feasible"
    excess = plan.tf / case.best - 1
    return "best" if excess <= _NEAR_BEST else f"{excess:.1%} longer"


def _search_beside_one_solve(case: Case, budget: float) -> dict[str, Any]:
    search = partial(case.build().solve, case.start, case.target)
    peer = Peer(case, "ipopt")
    void = disagreement(search(), peer.solve())
    ours, theirs = in_turns([search, peer.run], budget, least=3)
    verdict = f"{ours / theirs:.2f} IPOPT solves, {at_most(ours / theirs, _SEARCH_LIMIT)}"
    return {
        "problem": f"{case.name}, in turns",
        "ours ms": 1e3 * ours,
        "ipopt ms": 1e3 * theirs,
        "verdict": f"not counted: {void}" if void else verdict,
    }
