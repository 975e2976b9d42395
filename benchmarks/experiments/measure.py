"""Measurements that several experiments share."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...controllers import Run
from .estimates import Estimate
from .record import Record

_Key = TypeVar("_Key", bound=Hashable)

# Safe for colour-blind readers.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#aa4499", "#555555"
# The paper gives no guess. This is the straight line's duration in all open-loop experiments.
TF_GUESS = 1.5


class Timed(NamedTuple):
    """The milliseconds that each repetition of a call took, and what it returned."""

    ms: list[float]
    results: list[Any]


def time_in_turns(
    record: Record, calls: Mapping[_Key, Callable[[], Any]], repetitions: int
) -> dict[_Key, Timed]:
    """Time each call right after an untimed one of the same kind.

    The calls take turns, so that a change in the machine's load falls on all of them alike.
    Without the untimed call, the first case of each solver would always find the caches cold.
    """
    timings = {key: Timed([], []) for key in calls}
    for key in record.track(list(calls) * repetitions, "solving"):
        calls[key]()
        started = time.perf_counter()
        result = calls[key]()
        timings[key].ms.append(1e3 * (time.perf_counter() - started))
        timings[key].results.append(result)
    return timings


def time_of(row: Mapping[str, Any]) -> Estimate:
    """Return the median time of a table's row, between its quartiles."""
    return Estimate(row["median_ms"], row["lower_quartile_ms"], row["upper_quartile_ms"])


def settling_time(time: Any, distance: Any, tolerance: float) -> float:
    """Return the time from which a distance stays within the tolerance; inf if it ends outside."""
    outside = np.flatnonzero(np.asarray(distance) > tolerance)
    settled = outside[-1] + 1 if outside.size else 0
    return float(time[settled]) if settled < len(time) else math.inf


def input_travel(run: Run, steps: Any) -> float:
    """Return the sum of the inputs' jumps into the selected steps: a measure of chatter."""
    jumps = np.abs(np.diff(run.inputs, prepend=run.inputs[:, :1])).sum(axis=0)
    return float(jumps[steps].sum())


def step_rows(run: Run, **labels: Any) -> list[dict[str, Any]]:
    """Return a row for each step of a run."""
    columns = {
        "time": run.time[:-1],
        **dict(zip(run.state_names, run.states[:, :-1], strict=True)),
        **dict(zip(run.input_names, run.inputs, strict=True)),
        **{f"{name}_target": row for name, row in zip(run.state_names, run.targets, strict=True)},
        "N": run.N,
        "dt": run.dt,
        "mode": run.mode,
        "status": run.status,
        "solve_ms": 1e3 * run.cpu_time,
    }
    steps = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [labels | dict(zip(columns, step, strict=True)) for step in steps]


def finished(run: Run, name: str) -> Run:
    """Return a run, unless it ended early: its figures would then mislead."""
    if run.outcome != "finished":
        raise RuntimeError(f"the run '{name}' ended early: {run.message}")
    return run
