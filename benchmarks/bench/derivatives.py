"""Exact derivatives beside differences: every problem, with no guess, by the same solver."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

from ...solvers import InteriorPoint
from ..problems import AWKWARD, FURTHER, PUBLISHED, REAL_SIZE, VAN_DER_POL, Case
from .measure import Rows, in_turns

_WAYS = ("differences", "auto")
# Both ways solve to 1e-8.
_SAME_OPTIMUM = 1e-6


def run(out: Path, quick: bool) -> Rows:
    """Compare the optima, and time both ways in turns."""
    cases = (VAN_DER_POL,) if quick else (*PUBLISHED, *AWKWARD, *FURTHER, *REAL_SIZE)
    return [_compare(case, 0.1) for case in cases]


def _compare(case: Case, budget: float) -> dict[str, Any]:
    problems = [case.build(solver=InteriorPoint(derivatives=way)) for way in _WAYS]
    calls = [partial(problem.solve, case.start, case.target, check=False) for problem in problems]
    differenced, exact = (call() for call in calls)
    if differenced.converged and exact.converged:
        same = math.isclose(differenced.tf, exact.tf, rel_tol=_SAME_OPTIMUM)
        verdict = "same optimum" if same else "optima differ"
    else:
        same, verdict = False, f"{differenced.solution.status} and {exact.solution.status}"
    slow, fast = in_turns(calls, budget, 1) if same else (math.nan, math.nan)
    return {
        "problem": case.name,
        "tf differences": differenced.tf,
        "tf exact": exact.tf,
        "iterations differences": differenced.solution.iterations,
        "iterations exact": exact.solution.iterations,
        "differences ms": 1e3 * slow,
        "exact ms": 1e3 * fast,
        "gain": slow / fast,
        "verdict": verdict,
    }
