"""Problems in a row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...hypergraph import Function, ModelError
from ...solvers import Solver
from ...solvers.dispatch import as_solver
from ..problem.padding import padded, padded_reset
from ..problem.problem import Problem
from .optimal_control import OptimalControl, check_size
from .solvable import MAX_VIA, Solvable
from .steps import Counts


class Phases(Solvable):
    """Problems in a row, whose costs add up. Time runs on, and so do states, but for resets.

    A phase ends where its terminal edges or a point in `via` say, or else wherever is best. It has
    the methods `solve`, `build` and `refine` of `OptimalControl`.

    Parameters
    ----------
    problems : sequence of OptimalControl
        Each has its own plant, N, bounds and edges, which may change later too.
    resets : sequence, optional
        For each change of phase, a function that gives the next state from the last, or None if
        it is continuous. Only a reset can change the number of states.
    solver : {"auto", "interior", "ipopt", "sqp"} or Solver, optional
        By default that of the first problem.
    """

    _resets: tuple[Function | None, ...] = ()

    def __init__(
        self,
        problems: Sequence[OptimalControl],
        *,
        resets: Sequence[Any] | None = None,
        solver: str | Solver | None = None,
    ) -> None:
        given = tuple(problems) if isinstance(problems, list | tuple) else ()
        if not given or not all(isinstance(problem, OptimalControl) for problem in given):
            raise ModelError(
                f"problems must be a list of OptimalControl or MinimumTime, not {problems!r}"
            )
        if len(given) > MAX_VIA:
            raise ModelError(f"problems is past the limit of {MAX_VIA:,} phases")
        sizes = [problem.plant.n_states for problem in given]
        self._resets = _as_resets(resets, sizes)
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
            if any(self._resets):
                sizes = [phase.plant.n_states for phase in phases]
                pairs = zip(phases, (None, *self._resets), strict=True)
                phases = tuple(replace(padded(p, max(sizes), sizes[0]), reset=r) for p, r in pairs)
            self._problems = singles, Problem.joining(phases, counts)
        return self._problems[1]

    def _fewest_steps(self, problem: Problem) -> Counts | None:
        each = [part._fewest_steps(part._problem()) for part in self._parts]
        counts = zip(each, problem.counts, strict=True)
        return tuple(least[0] if least else N for least, N in counts) if any(each) else None


def _as_resets(resets: Any, sizes: list[int]) -> tuple[Function | None, ...]:
    links = len(sizes) - 1
    resets = links * [None] if resets is None else resets
    is_list = isinstance(resets, list | tuple) and len(resets) == links
    if not is_list or not all(reset is None or callable(reset) for reset in resets):
        raise ModelError(
            f"resets must hold a function or None for each of {links} changes of phase"
        )
    rows = list(zip(resets, sizes, sizes[1:], strict=False))
    if any(reset is None and before != after for reset, before, after in rows):
        raise ModelError(
            f"problems must have the same number of states or a reset, but have {sizes}"
        )
    return tuple(None if row[0] is None else padded_reset(*row, max(sizes)) for row in rows)
