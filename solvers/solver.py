"""What all solvers share: their options, and the frame of scaling and checking round a backend."""

from __future__ import annotations

import abc
import math
import time
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..hypergraph import Graph, ModelError
from ..hypergraph.arguments import as_choice, as_count, as_positive
from ..hypergraph.assembly.exact import DERIVATIVES
from ..hypergraph.assembly.program import DIFFERENCES
from .frame import CONTRADICTION, READY, UNDEFINED
from .interior.driver import is_settled, settle
from .request import Linearise, Outcome, Request
from .scaled import Scaled
from .solution import Solution, Start
from .workspace import Workspace

__all__ = ["Outcome", "Request", "Solver"]

# A result that fails the check is solved on from there, with the new scale factors.
_ROUNDS = 4
_LIMITS = ("iteration_limit", "time_limit")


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
    derivatives : {"auto", "exact", "differences"}
        "exact" differentiates the trace of each function. "auto" does so where that is cheaper.
        Both take differences of a function that has no trace. "auto" is the default of `Auto`
        and `InteriorPoint`, and "differences" that of the others.
    differences : {"accurate", "paper"}
        Steps that follow each variable's scale, or the paper's 1e-9 and 1e-2.
    exact : bool
        Skip derivatives that are known to be zero. False gives the paper's dense blocks.
    verbose : bool
        Print a line per iteration.
    """

    name: ClassVar[str]
    _feasibility_only: ClassVar[bool] = False

    tolerance: float = 1e-8
    max_iterations: int = 1000
    time_limit: float | None = None
    derivatives: str = "differences"
    differences: str = "accurate"
    exact: bool = True
    verbose: bool = False

    def __post_init__(self) -> None:
        as_choice(self.derivatives, "derivatives", DERIVATIVES)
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
        return graph.run_locked(self._attempt, graph, start, deadline)

    def _attempt(self, graph: Graph, start: Start | Solution | None, deadline: float) -> Solution:
        workspace = Workspace.of(graph, self.exact, self.differences, self.derivatives)
        limit = self.time_limit or math.inf
        workspace.time_limit, workspace.analysis_time = limit, 0.0

        def linearise() -> None:
            workspace.load(start)
            workspace.begin(again=False)

        self._prepare(workspace)
        self._analyse(workspace, linearise)
        started = time.perf_counter() - workspace.analysis_time
        deadline = min(deadline, started + limit)
        outcome, detail = self._solve(workspace, start, deadline)
        while outcome.status != "time_limit" and not workspace.python_check.passes():
            # The function at fault has moved to its next route, and the last is Python itself.
            workspace.refresh()
            self._prepare(workspace)
            self._analyse(workspace, linearise)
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

    def _analyse(self, workspace: Workspace, linearise: Linearise) -> None:  # noqa: B027
        """Order the present layout, if that is new, and add the time to `analysis_time`."""

    def _solve(
        self, workspace: Workspace, start: Start | Solution | None, deadline: float
    ) -> tuple[Outcome, str]:
        s = workspace.scaled
        warm, s.seconds, s.failures, s.tolerance = workspace.load(start), 0.0, 0, self.tolerance
        outcome = self._rounds(workspace, warm, 0, deadline)
        if warm and outcome.status in ("infeasible", "stalled", "inaccurate"):
            # Old multipliers can hold a solver at an active set that no longer has a solution.
            workspace.load(start, multipliers=False)
            outcome = self._rounds(workspace, False, outcome.iterations, deadline)
        lost = outcome.status in ("infeasible", "stalled") and s.infeasibility > s.margin
        if lost and not self._feasibility_only and _return_if_feasible(workspace, start):
            outcome = outcome._replace(status="stalled")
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
        cost, saved, beside = s.cost, workspace.save(), s.values.copy()
        beside[p.component[: p.n]] += s.unit[: p.n] * np.random.default_rng(0).uniform(
            -0.01, 0.01, p.n
        )
        workspace.load(Start(beside))
        margin = s.margin * min(1.0, s.weakest) / s.cost_weight + 1e-12 * abs(cost)
        outcome = self._rounds(workspace, False, found.iterations, deadline)
        if outcome.status == "unbounded" or (
            outcome.status == "converged" and s.cost < cost - margin
        ):
            return outcome
        workspace.restore(saved)
        return found

    def _rounds(
        self, workspace: Workspace, warm: bool, iterations: int, deadline: float
    ) -> Outcome:
        """Run the backend and check its result, and go on from there while that promises more."""
        s = workspace.scaled
        log, saddle, settling, passed = None, False, False, None
        for round_ in range(_ROUNDS):
            state = workspace.begin(again=round_ > 0)
            request = Request(
                warm,
                max(self.tolerance, 10 * s.p.noise),
                self.max_iterations - iterations,
                deadline,
            )
            outcome = self._round(workspace, state, request, settling)
            is_first = not (round_ or iterations)
            if s.passed and outcome.settled and outcome.status == "converged" and is_first:
                return outcome
            status, iterations = outcome.status, iterations + outcome.iterations
            log = outcome.log if log is None else log
            saddle = outcome.saddle or (saddle and settling)
            if s.passed:
                stuck = passed is not None and status not in _LIMITS
                if outcome.settled or not s.needs_settling or stuck:
                    return Outcome("converged", iterations, log, saddle)
                if status != "time_limit" and is_settled(workspace):
                    return Outcome("converged", iterations, log, saddle)
                passed = passed or (workspace.save() if status not in _LIMITS else None)
            if status in _LIMITS or status == "invalid_number" or self._feasibility_only:
                break
            if s.passed_as_scaled:
                # The backend is content, and would be again.
                status, warm, settling = "inaccurate", not (settling and warm), True
            elif status == "stalled" and s.infeasibility <= s.margin and not settling:
                # The point may be right, and only its multipliers wrong.
                warm = settling = True
            elif status == "converged":
                status, warm = "inaccurate", True
            elif status == "stalled" and (round_ if warm else not round_ and not s.p.all_scaled):
                warm = False
            else:
                break
        if passed is not None and not _has_gained(s, passed[1]):
            workspace.restore(passed)
            status = "converged"
        elif status == "infeasible" and s.infeasibility <= s.margin:
            status = "stalled"
        return Outcome(status, iterations, log, saddle)

    def _round(self, workspace: Workspace, state: int, request: Request, settling: bool) -> Outcome:
        """Run the backend on the problem that has just been scaled, and check the result."""
        if state == UNDEFINED:
            return Outcome("invalid_number", 0)
        if state != READY or not workspace.scaled.p.n:
            outcome = Outcome("converged", 0)
        elif settling:
            outcome = settle(workspace, request, self.verbose)
        else:
            outcome = self._run(workspace, request)
        status = outcome.status
        if status == "invalid_number":
            return outcome
        if status in ("stalled", "iteration_limit", "unbounded") and workspace.has_run_away():
            status = "unbounded" if workspace.is_feasible_but_for_rounding() else "infeasible"
        state = workspace.finish()
        if state != READY:
            status = "infeasible" if state == CONTRADICTION else "invalid_number"
        elif status == "unbounded":
            # Far enough out, every slope is small beside the cost.
            workspace.scaled.passed = workspace.scaled.passed_as_scaled = 0
        return outcome if status == outcome.status else outcome._replace(status=status)


def _return_if_feasible(workspace: Workspace, start: Start | Solution | None) -> bool:
    """Make the start the result if it is feasible: a solver that lost its way proves nothing."""
    s, saved = workspace.scaled, workspace.save()
    workspace.load(start, multipliers=False)
    if workspace.begin(again=False) == READY and max(s.violation, s.infeasibility) <= s.tolerance:
        workspace.finish()
        if s.infeasibility <= s.tolerance:
            return True
    workspace.restore(saved)
    return False


def _has_gained(s: Scaled, cost: float) -> bool:
    """Tell whether the last result shows that an earlier one, of the given cost, is no optimum."""
    return s.infeasibility <= s.margin and s.cost < cost - 1e-6 * abs(cost)
