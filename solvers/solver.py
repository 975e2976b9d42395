"""What all solvers share: their options, and the frame of scaling and checking round a backend."""

from __future__ import annotations

import abc
import math
import time
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..hypergraph import Graph, ModelError
from ..hypergraph.arguments import as_choice, as_count, as_positive
from ..hypergraph.assembly.program import DIFFERENCES
from .scaling import CONTRADICTION, READY, UNDEFINED
from .solution import Solution, Start
from .workspace import Workspace

# The check scales afresh, so its residuals may differ from the backend's by a modest factor.
_CHECK_MARGIN = 100
# A result that fails the check is solved on from there, with the new scale factors.
_ROUNDS = 4


class Request(NamedTuple):
    """What a backend is asked to do. The deadline is a reading of `time.perf_counter`."""

    warm: bool
    tolerance: float
    iterations: int
    deadline: float


class Outcome(NamedTuple):
    """What a backend believes. Its result is in the workspace.

    `saddle` means that the cost may curve downward along the constraints there.
    """

    status: str
    iterations: int
    log: Any = None
    saddle: bool = False


@dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """The options that every solver takes. Solvers hold no state and can be shared.

    Parameters
    ----------
    tolerance : float
        On the residuals of the scaled problem. It is raised to what the differences can resolve.
    max_iterations : int
        The iteration limit.
    time_limit : float, optional
        In seconds, compilation left out.
    differences : {"accurate", "paper"}
        Steps that follow each variable's scale, or the paper's 1e-9 and 1e-2.
    exact : bool
        Skip derivatives that are known to be zero. False gives the paper's dense blocks.
    verbose : bool
        Print a line per iteration.
    """

    name: ClassVar[str]

    tolerance: float = 1e-8
    max_iterations: int = 1000
    time_limit: float | None = None
    differences: str = "accurate"
    exact: bool = True
    verbose: bool = False

    def __post_init__(self) -> None:
        as_choice(self.differences, "differences", DIFFERENCES)
        clean: dict[str, Any] = {
            "tolerance": as_positive(self.tolerance, "tolerance"),
            "max_iterations": as_count(self.max_iterations, "max_iterations", 0, 2**31 - 1),
            "exact": bool(self.exact),
        }
        if self.time_limit not in (None, math.inf):
            clean["time_limit"] = as_positive(self.time_limit, "time_limit")
        vars(self).update(clean)

    @abc.abstractmethod
    def _run(self, workspace: Workspace, request: Request) -> Outcome:
        """Improve the workspace's scaled point and multipliers."""

    def attempt(
        self, graph: Graph, start: Start | Solution | None = None, deadline: float = math.inf
    ) -> Solution:
        """Solve without raising on failure and without diagnosing an infeasibility.

        This is for code that expects failures, such as a multi-start; `solve` is for the rest.
        `deadline` is a reading of `time.perf_counter` at which to stop.
        """
        if not isinstance(graph, Graph):
            raise ModelError(f"graph must be a Graph, not {graph!r}")
        with graph.lock:
            workspace = Workspace.of(graph, self.exact, self.differences)
            self._prepare(workspace)
            started = time.perf_counter()
            deadline = min(deadline, started + (self.time_limit or math.inf))
            outcome, detail = self._solve(workspace, start, deadline)
            s = workspace.scaled
            return Solution(
                outcome.status,
                self.name,
                s.cost,
                outcome.iterations,
                s.violation,
                s.infeasibility,
                s.stationarity,
                s.complementarity,
                *workspace.result(),
                time.perf_counter() - started,
                s.seconds,
                (graph.identity, graph.revision),
                outcome.log,
                detail=detail,
            )

    def _prepare(self, workspace: Workspace) -> None:  # noqa: B027
        """Import and compile whatever is needed, before the clock starts."""

    def _solve(
        self, workspace: Workspace, start: Start | Solution | None, deadline: float
    ) -> tuple[Outcome, str]:
        s = workspace.scaled
        warm, s.seconds, s.failures = workspace.load(start), 0.0, 0
        outcome = self._rounds(workspace, warm, 0, deadline)
        if warm and outcome.status in ("infeasible", "stalled", "inaccurate"):
            # Old multipliers can hold a solver at an active set that no longer has a solution.
            workspace.load(start, multipliers=False)
            outcome = self._rounds(workspace, False, outcome.iterations, deadline)
        if outcome.saddle and outcome.status == "converged":
            outcome = self._leave_saddle(workspace, outcome, deadline)
        if outcome.status in ("converged", "time_limit") or not s.failures:
            return outcome, ""
        where = "" if outcome.status == "invalid_number" else "At a trial point, "
        return outcome, where + workspace.explain_failure()

    def _leave_saddle(self, workspace: Workspace, found: Outcome, deadline: float) -> Outcome:
        """Solve again from beside a stationary point, and keep the better of the two.

        Newton's method cannot leave a saddle or a maximum if symmetry has led it exactly there.
        """
        s, p = workspace.scaled, workspace.program.arrays
        cost, result = s.cost, Start(*workspace.result())
        beside = result.values.copy()
        beside[p.component[: p.n]] += s.unit[: p.n] * np.random.default_rng(0).uniform(
            -0.01, 0.01, p.n
        )
        workspace.load(Start(beside))
        margin = _CHECK_MARGIN * self.tolerance / s.cost_weight
        outcome = self._rounds(workspace, False, found.iterations, deadline)
        if outcome.status == "unbounded" or (
            outcome.status == "converged" and s.cost < cost - margin
        ):
            return outcome
        workspace.load(result)
        workspace.begin(again=False)
        workspace.finish()
        return found

    def _rounds(
        self, workspace: Workspace, warm: bool, iterations: int, deadline: float
    ) -> Outcome:
        s, p = workspace.scaled, workspace.program.arrays
        log, saddle = None, False
        for round_ in range(_ROUNDS):
            state = workspace.begin(again=round_ > 0)
            if state == UNDEFINED:
                status = "invalid_number"
                break
            tolerance = max(self.tolerance, 10 * p.noise)
            status = "converged"
            if state == READY and p.n:
                request = Request(warm, tolerance, self.max_iterations - iterations, deadline)
                status, more, records, saddle = self._run(workspace, request)
                iterations += more
                log = records if log is None else log
                if status == "invalid_number":
                    break
            if status in ("stalled", "iteration_limit", "unbounded") and workspace.has_run_away():
                status = "unbounded" if workspace.is_feasible_but_for_rounding() else "infeasible"
            state = workspace.finish()
            error = max(s.infeasibility, s.stationarity, s.complementarity)
            if state != READY:
                status = "infeasible" if state == CONTRADICTION else "invalid_number"
            elif status in ("converged", "stalled") and error <= self._margin(tolerance):
                status = "converged"
            elif status == "converged":
                status, warm = "inaccurate", True
                continue
            elif status == "stalled" and warm and round_:
                warm = False
                continue
            break
        return Outcome(status, iterations, log, saddle)

    @staticmethod
    def _margin(tolerance: float) -> float:
        return min(_CHECK_MARGIN * tolerance, max(1e-5, 10 * tolerance))
