"""Solve or simulate many cases, in parallel or one after another."""

from __future__ import annotations

import contextlib
import itertools
import math
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import as_count
from ...plants import as_plant
from ..command import Controller, check_controller
from ..cores import usable_cores
from ..planning.solvable import Solvable
from .jobs import Job, Simulating, Solving, classes_restored, pack
from .workers import Pool, distribute, most_workers

MAX_CASES, MAX_WORKERS = 1_000_000, 1024
# Enough chunks that all workers end together, yet large enough to hide the cost of sending one.
_CHUNKS_PER_WORKER, _LARGEST_CHUNK = 32, 32


@dataclass(frozen=True, eq=False)
class SweepResult:
    """What became of one case.

    Attributes
    ----------
    case : dict
        The case as it was given.
    value : Plan, Run or None
        The result, or None if the case failed.
    error : BaseException or None
        Why it failed: a `ModelError`, a `SolveError` with its solution, an exception of your own
        code, or the executor's error for a worker that died.
    """

    case: Any
    value: Any = None
    error: BaseException | None = None

    @property
    def ok(self) -> bool:
        """Whether there is a value."""
        return self.error is None

    def __repr__(self) -> str:
        failure = f"{type(self.error).__name__}: {self.error}"
        return f"SweepResult({repr(self.value) if self.ok else failure})"


def solve_many(
    problem: Solvable,
    cases: Iterable[Mapping[str, Any]],
    *,
    executor: str | Executor = "processes",
    workers: int | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> list[SweepResult]:
    """Solve a problem for many starts, targets or parameter values.

    Parameters
    ----------
    problem : MinimumTime, OptimalControl or Phases
        It is copied, and stays as it is.
    cases : iterable of dict
        Up to 1,000,000. Each holds arguments of the problem's `solve`, at least "x_start".
        "params" sets the plant's params, and "parameters" is a dict of the problem's parameters
        and signals by name. Both hold for that case alone.
    executor : {"processes", "serial"} or concurrent.futures.Executor
        A process pool that lasts for this call, this process alone, or your own, which stays open.
    workers : int, optional
        The size of the process pool, or of your executor; by default the number of cores.
    chunk : int, optional
        How many cases a worker gets at a time. By default this follows from `workers`.
    progress : bool, optional
        Whether to show a progress bar. By default it shows on terminals and in notebooks, once
        the sweep has taken two seconds.

    Returns
    -------
    list of SweepResult
        One per case, in order, with a `Plan` as its value. A failed case raises nothing.
    """
    if not isinstance(problem, Solvable):
        raise ModelError(
            f"problem must be a MinimumTime, OptimalControl or Phases, not {problem!r}"
        )
    results = _sweep(Job(Solving, problem=problem), cases, executor, workers, chunk, progress)
    for result in results:
        if result.ok:
            problem._restore(plan := result.value)
            plan.plant = problem.plant.with_params(plan.params)
    return results


def simulate_many(
    plant: Any,
    controller: Controller,
    cases: Iterable[Mapping[str, Any]],
    *,
    executor: str | Executor = "processes",
    workers: int | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> list[SweepResult]:
    """Run a closed loop for many starts, targets, disturbances or parameter values.

    Parameters
    ----------
    plant, controller
        As for `simulate`. Each case runs on a new copy of the controller.
    cases : iterable of dict
        Each holds arguments of `simulate`, at least "x_start", "x_target" and "duration".
        "params" sets the true plant's params, "model_params" those of the controller's model, and
        "parameters" is a dict of its problem's parameters by name.
    executor, workers, chunk, progress
        As for `solve_many`.

    Returns
    -------
    list of SweepResult
        One per case, in order, with a `Run` as its value. The run's `outcome` says how it ended.
    """
    plant = as_plant(plant)
    check_controller(controller, plant)
    job = Job(Simulating, plant=plant, controller=controller)
    return _sweep(job, cases, executor, workers, chunk, progress)


def _sweep(
    job: Job, cases: Any, executor: Any, workers: Any, chunk: Any, progress: bool | None
) -> list[SweepResult]:
    if not isinstance(executor, Executor) and str(executor) not in ("processes", "serial"):
        raise ModelError(
            "executor must be 'processes', 'serial' or a concurrent.futures.Executor, such as "
            f"Dask's client.get_executor(), not {executor!r}"
        )
    workers = usable_cores() if workers is None else as_count(workers, "workers", 1, MAX_WORKERS)
    cases = _as_cases(cases)
    if chunk is None:
        chunk = min(math.ceil(len(cases) / (_CHUNKS_PER_WORKER * workers)), _LARGEST_CHUNK) or 1
    chunk = as_count(chunk, "chunk")
    outcomes = [_packed(case) for case in cases]
    sent = [index for index, outcome in enumerate(outcomes) if isinstance(outcome, bytes)]
    with contextlib.ExitStack() as stack:
        stack.enter_context(classes_restored())
        bar = stack.enter_context(_progress_bar(len(sent), progress))
        arrivals = _arrivals(stack, job, [outcomes[i] for i in sent], executor, workers, chunk)
        for position, outcome in arrivals:
            outcomes[sent[position]] = outcome
            bar.update()
        return [_result(case, outcome) for case, outcome in zip(cases, outcomes, strict=True)]


def _as_cases(cases: Any) -> list[Any]:
    if isinstance(cases, Mapping | str) or not np.iterable(cases):
        raise ModelError(f"cases must be a list of dicts, not {cases!r}")
    listed = list(itertools.islice(cases, MAX_CASES + 1))
    if len(listed) > MAX_CASES:
        raise ModelError(f"cases is past the limit of {MAX_CASES:,}")
    return listed


def _packed(case: Any) -> bytes | BaseException:
    if not isinstance(case, Mapping):
        return ModelError(f"a case must be a dict with x_start and x_target, not {case!r}")
    try:
        return pack(dict(case), "the case")
    except ModelError as error:
        return error


def _arrivals(
    stack: contextlib.ExitStack, job: Job, items: list[Any], executor: Any, workers: int, chunk: int
) -> Iterator[tuple[int, Any]]:
    """Return the outcomes as they come, and leave it to `stack` to stop the work."""
    if executor == "serial":
        return ((index, job([item])[0]) for index, item in enumerate(items))
    at_once = math.inf
    if executor == "processes":
        executor, at_once = stack.enter_context(Pool()), min(workers, most_workers())
    arrivals = distribute(executor, job, items, chunk, at_once)
    return stack.enter_context(contextlib.closing(arrivals))


def _progress_bar(total: int, wanted: bool | None) -> Any:
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if wanted is None:
        return tqdm(total=total, unit="case", disable=not watched, delay=2, leave=False)
    return tqdm(total=total, unit="case", disable=not wanted)


def _result(case: Any, outcome: bytes | BaseException) -> SweepResult:
    value = pickle.loads(outcome) if isinstance(outcome, bytes) else outcome
    if isinstance(value, BaseException):
        return SweepResult(case, error=value)
    return SweepResult(case, value)
