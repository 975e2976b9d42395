"""What one solve on a horizon has left, and the records of how it came about."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ...solvers import Solution
from .horizon import Horizon
from .layout import Layout
from .phase import Phase
from .problem import Ends, Problem
from .trajectory import Path, Scales


class Result(NamedTuple):
    """A solution with all that it takes to read it after its graph has changed.

    The library works with results, and users get a `Plan` made from one. `first` is the first
    phase of the `problem` that is ahead. The tuples have an entry for it and for each later one.
    """

    problem: Problem
    first: int
    layouts: tuple[Layout, ...]
    counts: tuple[int, ...]
    scales: tuple[Scales, ...]
    ends: Ends
    solution: Solution

    @classmethod
    def of(cls, horizon: Horizon, solution: Solution, ends: Ends) -> Result:
        """Pair a solution with the present shape of its horizon."""
        shape = 0, horizon.layouts, horizon.counts
        return cls(horizon.problem, *shape, horizon.scales, ends, solution)

    @property
    def status(self) -> str:
        """The status of the solution."""
        return self.solution.status

    @property
    def converged(self) -> bool:
        """Whether that is "converged"."""
        return self.solution.status == "converged"

    @property
    def phases(self) -> tuple[Phase, ...]:
        """The phases that the result covers."""
        return self.problem.phases[self.first : self.first + len(self.counts)]

    @property
    def N(self) -> int:
        """The number of intervals, in all phases together."""
        return sum(self.counts)

    @property
    def durations(self) -> list[float]:
        """How long each phase lasts."""
        pairs = zip(self.layouts, self.counts, strict=True)
        return [layout.duration(self.solution.values, N) for layout, N in pairs]

    @property
    def tf(self) -> float:
        """How long all of them last."""
        return sum(self.durations)

    @property
    def cost(self) -> float:
        """The stated cost, for which the solver may have had the squares of dt."""
        return self.tf if self.problem.phases[0].squared_time else self.solution.cost

    def path(self, warm: bool = True) -> Path:
        """Return the trajectories as views of the solution; if `warm`, with the multipliers."""
        pairs = zip(self.layouts, self.counts, strict=True)
        return tuple([layout.read(self.solution, N, warm) for layout, N in pairs])

    def overruled(self, status: str, reason: str) -> Result:
        """Return the same point with another verdict than the solver's."""
        return self._replace(solution=replace(self.solution, status=status, detail=reason))

    def remarked(self, remark: str) -> Result:
        """Return the result with a further sentence in its message."""
        return self.overruled(self.status, f"{self.solution.detail} {remark}".strip())

    def charged_with(self, earlier: Result) -> Result:
        """Add the iterations and the times of a solve that led to this one."""
        own, other = self.solution, earlier.solution
        solution = replace(
            own,
            iterations=own.iterations + other.iterations,
            total_time=own.total_time + other.total_time,
            derivative_time=own.derivative_time + other.derivative_time,
        )
        return self._replace(solution=solution)


class AttemptReport(NamedTuple):
    """One entry of `Plan.attempts`.

    Attributes
    ----------
    guess : str
        Where it started, such as "line" or "roll-out".
    variant : str
        How the problem was changed in order to solve it, or "as stated".
    N : int
        The number of intervals.
    solver, status, iterations, cost
        As in `Solution`. The status is about the stated ends, whatever was freed.
    """

    guess: str
    variant: str
    N: int
    solver: str
    status: str
    iterations: int
    cost: float

    def __str__(self) -> str:
        effort = f"after {self.iterations} iterations of {self.solver}"
        return f"{self.guess} ({self.variant}, N = {self.N}): {self.status} {effort}"
