"""Problems solved with no guess (RK4, N = 50), beside the peers from the straight line."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

from ..problems import AWKWARD, FURTHER, PUBLISHED, VAN_DER_POL, Case
from .measure import Rows, at_most, disagreement, in_turns
from .peers import Peer, solve_apart

_PEERS = ("ipopt", "fatrop")
_FEASIBLE, _NEAR_BEST = 1e-5, 1e-3
_LIMIT_MS, _SEARCH_LIMIT = 2000, 3


def run(out: Path, quick: bool) -> Rows:
    """Solve every known problem with default settings.

    A result is "best" if an independent check finds it feasible and it is within 0.1 % of the
    best time known. The peers get the case's guess of the final time, and we do not. Our time is
    that of a second call; a peer's is that of its only one, with its set-up left out.
    """
    cases = PUBLISHED[:1] if quick else (VAN_DER_POL, *PUBLISHED, *AWKWARD, *FURTHER)
    rows = [_compare(case) for case in cases]
    total: dict[str, Any] = {"problem": f"best of {len(rows)}"}
    for tool in ("ours", *_PEERS):
        total[tool] = str(sum(row[tool] == "best" for row in rows))
    slowest = max(float(row["ours ms"]) for row in rows)
    total["verdict"] = f"slowest {slowest:.0f} ms, {at_most(slowest, _LIMIT_MS)}"
    return [*rows, total, _search_beside_one_solve(0.1 if quick else 1.5)]


def _compare(case: Case) -> dict[str, Any]:
    solve = partial(case.build().solve, case.start, case.target, check=False)
    plan = solve()
    row = {
        "problem": case.name,
        "best tf": case.best,
        "our tf": plan.tf if plan.converged else math.nan,
        "ours": _judge(case, plan),
        "ours ms": 1e3 * in_turns([solve], 0.1, 1)[0],
    }
    for name in _PEERS:
        result = solve_apart(case, name)
        row[name] = "no answer" if result is None else _judge(case, result)
        row[f"{name} ms"] = math.nan if result is None else 1e3 * result.seconds
    return row


def _judge(case: Case, plan: Any) -> str:
    if not plan.converged:
        return "failed"
    if plan.tf < 0 or case.violation(plan.tf, plan.states, plan.inputs) > _FEASIBLE:
        return "not feasible"
    excess = plan.tf / case.best - 1
    return "best" if excess <= _NEAR_BEST else f"{excess:.1%} longer"


def _search_beside_one_solve(budget: float) -> dict[str, Any]:
    search = partial(VAN_DER_POL.build().solve, VAN_DER_POL.start, VAN_DER_POL.target)
    peer = Peer(VAN_DER_POL, "ipopt")
    void = disagreement(search(), peer.solve())
    ours, theirs = in_turns([search, peer.run], budget)
    verdict = f"{ours / theirs:.2f} IPOPT solves, {at_most(ours / theirs, _SEARCH_LIMIT)}"
    return {
        "problem": "Van der Pol, in turns",
        "ours ms": 1e3 * ours,
        "ipopt ms": 1e3 * theirs,
        "verdict": f"not counted: {void}" if void else verdict,
    }
