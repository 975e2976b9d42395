"""How the benchmarks take times and judge them."""

from __future__ import annotations

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

Rows = list[dict[str, str | int | float]]

# Two solvers that stop at 1e-8 agree to this; distinct local optima lie much further apart.
_SAME_OPTIMUM = 1e-4


def seconds(call: Callable[[], Any]) -> float:
    """Return the wall time of one call."""
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def in_turns(calls: Sequence[Callable[[], Any]], budget: float, least: int = 5) -> list[float]:
    """Return each call's median time, from at least `least` rounds and about `budget` seconds.

    The calls take turns, so that a change in the machine's load hits all of them alike. They
    should have run once before.
    """
    rounds: list[list[float]] = []
    stop = time.perf_counter() + budget
    while len(rounds) < least or time.perf_counter() < stop:
        rounds.append([seconds(call) for call in calls])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def disagreement(ours: Any, theirs: Any) -> str:
    """Return why two plans' times cannot be compared, or "" if they are the same optimum."""
    if not ours.converged:
        return "we failed" if theirs.converged else "both failed"
    if not theirs.converged:
        return "the peer failed"
    if not math.isclose(ours.tf, theirs.tf, rel_tol=_SAME_OPTIMUM):
        return f"optima differ: {ours.tf:.6g} and {theirs.tf:.6g}"
    return ""


def race(ours: float, theirs: float, goal: float | None, void: str = "") -> dict[str, Any]:
    """Return the columns that compare two times. `void` is a reason not to count the row."""
    ratio = theirs / ours
    verdict = "won" if ratio > 1 else "lost"
    if goal:
        verdict += f", goal of {goal:g} {'met' if ratio >= goal else 'missed'}"
    return {
        "ours ms": 1e3 * ours,
        "peer ms": 1e3 * theirs,
        "speed-up": math.nan if void else ratio,
        "verdict": f"not counted: {void}" if void else verdict,
    }


def at_most(value: float, limit: float) -> str:
    """Return the verdict on a figure with an upper limit."""
    return f"limit of {limit:.4g} {'met' if value <= limit else 'missed'}"


def in_fresh_process(
    script: str, *arguments: object, env: Mapping[str, str] | None = None, timeout: float = 300.0
) -> Any:
    """Run a script in a new interpreter, and return the JSON on the last line that it prints."""
    done = subprocess.run(
        [sys.executable, "-P", "-c", script, *map(str, arguments)],
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise RuntimeError(f"a measuring process ended with code {done.returncode}: {cause}")
    return json.loads(done.stdout.splitlines()[-1])
