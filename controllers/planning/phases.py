"""Problems in a row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...hypergraph import ModelError
from ...solvers import Solver
from ...solvers.dispatch import as_solver
from ..problem.problem import Problem
from .optimal_control import OptimalControl, check_size
from .solvable import MAX_VIA, Solvable
from .steps import Counts


class Phases(Solvable):
    """Problems in a row, whose costs add up. States and time are continuous between them.

    A phase ends where its terminal edges or a point in `via` say, or else wherever is best. It has
    the methods `solve`, `build` and `refine` of `OptimalControl`.

    Parameters
    ----------
    problems : sequence of OptimalControl
        Each has its own plant, N, bounds and edges, which may change later too. The plants must
        have the same states.
    solver : {"auto", "interior", "ipopt", "sqp"} or Solver, optional
        By default that of the first problem.
    """

    def __init__(
        self, problems: Sequence[OptimalControl], *, solver: str | Solver | None = None
    ) -> None:
        given = tuple(problems) if isinstance(problems, list | tuple) else ()
        if not given or not all(isinstance(problem, OptimalControl) for problem in given):
            raise ModelError(
                f"problems must be a list of OptimalControl or MinimumTime, not {problems!r}"
            )
        if len(given) > MAX_VIA:
            raise ModelError(f"problems is past the limit of {MAX_VIA:,} phases")
        sizes = [problem.plant.n_states for problem in given]
        if len(set(sizes)) > 1:
            raise ModelError(f"problems must have the same number of states, but have {sizes}")
        check_size(given[0].plant, sum(problem.N for problem in given), "N of all problems")
        self._parts = given
        super().__init__(given[0].solver if solver is None else as_solver(solver))
        self._problem()

    def __repr__(self) -> str:
        return f"Phases({list(self._parts)})"

    @property
    def problems(self) -> tuple[OptimalControl, ...]:
        """The problems, in their order."""
        return self._parts

    @property
    def N(self) -> int:
        """The number of intervals, in all phases together."""
        return sum(problem.N for problem in self._parts)

    @property
    def _parameters(self) -> list[Any]:
        return list(dict.fromkeys(item for part in self._parts for item in part._parameters))

    def _forget(self) -> None:
        super()._forget()
        self._problems: tuple[list[Problem], Problem] | None = None

    def _problem(self, points_on_the_way: int | None = None) -> Problem:
        if points_on_the_way not in (None, len(self._parts) - 1):
            changes = len(self._parts) - 1
            raise ModelError(f"via must hold a point for each of the {changes} changes of phase")
        singles = [part._problem() for part in self._parts]
        if self._problems is None or self._problems[0] != singles:
            phases, counts = zip(*((one.phases[0], one.counts[0]) for one in singles), strict=True)
            self._problems = singles, Problem.joining(phases, counts)
        return self._problems[1]

    def _fewest_steps(self, problem: Problem) -> Counts | None:
        each = [part._fewest_steps(part._problem()) for part in self._parts]
        counts = zip(each, problem.counts, strict=True)
        return tuple(least[0] if least else N for least, N in counts) if any(each) else None
