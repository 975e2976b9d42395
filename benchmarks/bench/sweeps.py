"""A sweep over starts of Van der Pol: one process beside a pool of two, start-up included."""

from __future__ import annotations

import math
import statistics
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...controllers import SweepResult, solve_many
from ..problems import VAN_DER_POL
from .measure import Rows, seconds

_WORKERS, _GOAL = 2, 1.7
# Long enough to hide the seconds in which a worker starts and compiles.
_SERIAL_SECONDS, _ROUNDS = 60.0, 3


def run(out: Path, quick: bool) -> Rows:
    """Time the same cases both ways, in turns. A few solves first tell how many are needed."""
    count = 20 if quick else math.ceil(_SERIAL_SECONDS / _seconds_per_case())
    rounds = []
    for _ in range(1 if quick else _ROUNDS):
        serial, expected = _timed(count, "serial")
        pooled, results = _timed(count, "processes")
        rounds.append((serial, pooled))
    serial, pooled = map(statistics.median, zip(*rounds, strict=True))
    verdict = f"goal of {_GOAL} {'met' if serial / pooled >= _GOAL else 'missed'}"
    if _values(results) != _values(expected):
        verdict = "not counted: the results differ"
    elif quick:
        verdict = "too short to hide start-up"
    return [
        {
            "cases": count,
            "solved": sum(result.ok for result in results),
            "serial seconds": serial,
            f"{_WORKERS} processes seconds": pooled,
            "speed-up": serial / pooled,
            "verdict": verdict,
        }
    ]


def _cases(count: int) -> list[dict[str, Any]]:
    starts = np.random.default_rng(0).uniform(-0.7, 0.7, (count, 2))
    return [{"x_start": x, "x_target": VAN_DER_POL.target} for x in starts]


def _seconds_per_case() -> float:
    solve = partial(VAN_DER_POL.build().solve, check=False)
    solve(**_cases(1)[0])
    return statistics.mean(seconds(partial(solve, **case)) for case in _cases(25))


def _timed(count: int, executor: str) -> tuple[float, list[SweepResult]]:
    cases = _cases(count)
    began = time.perf_counter()
    results = solve_many(VAN_DER_POL.build(), cases, executor=executor, workers=_WORKERS)
    return time.perf_counter() - began, results


def _values(results: list[SweepResult]) -> list[bytes | None]:
    return [result.value.solution.values.tobytes() if result.ok else None for result in results]
