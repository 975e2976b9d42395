"""An attempt as data: a guess, the variant of the problem that it is solved on, and a solver."""

from __future__ import annotations

import functools
from collections.abc import Generator
from dataclasses import replace
from typing import Literal, NamedTuple

from ...solvers import Solver
from ..problem.integrators import RADAU, RungeKutta
from ..problem.phase import Phase
from ..problem.problem import Ends, Problem
from ..problem.result import Result
from ..problem.trajectory import Path

# The share of a guess's dt that a cold solve keeps at first.
FLOOR = 0.1


class Variant(NamedTuple):
    """How a problem is changed in order to solve it. The guess of an attempt gives its N.

    Attributes
    ----------
    implicit : bool
        Radau stands in for each integrator that the user has left open.
    relaxed : bool
        The components of a target that conserved quantities imply are left free.
    grid : {"stated", "coarse", "steps"}
        On a "coarse" grid, another N covers the same time. With "steps", dt keeps its bounds.
    """

    implicit: bool = False
    relaxed: bool = False
    grid: Literal["stated", "coarse", "steps"] = "stated"


AS_STATED = Variant()


@functools.cache
def described(variant: Variant) -> str:
    """Return a variant in words, for `Plan.attempts`."""
    changes = {
        "Radau": variant.implicit,
        "implied components free": variant.relaxed,
        "coarse grid": variant.grid == "coarse",
    }
    return ", ".join(name for name, applies in changes.items() if applies) or "as stated"


class Attempt(NamedTuple):
    """One solve that a strategy asks for.

    Attributes
    ----------
    name : str
        What the guess is, for `Plan.attempts`.
    solver : Solver, optional
        By default the planner's first.
    floor : float
        The share of the guess's dt that a cold solve keeps at first.
    ends : Ends, optional
        The stated ends written another way, such as with an angle one turn further.
    """

    name: str
    guess: Path
    variant: Variant
    solver: Solver | None = None
    floor: float = FLOOR
    ends: Ends | None = None


# A strategy yields attempts that may run side by side, is sent their results, and returns one.
Attempts = Generator[list[Attempt], list[Result], Result]


def _is_exchangeable(phase: Phase) -> bool:
    return not phase.named_integrator and isinstance(phase.integrator, RungeKutta)


def implicit_twin(problem: Problem) -> Problem | None:
    """Return the problem with Radau for each integrator that the user left open, if any."""
    if not any(map(_is_exchangeable, problem.phases)):
        return None
    return problem.mapped(lambda p: replace(p, integrator=RADAU) if _is_exchangeable(p) else p)


def is_implicit(result: Result, problem: Problem) -> bool:
    """Tell whether a result has inner states where a problem leaves the integrator open."""
    pairs = zip(result.layouts, problem.phases[result.first :], strict=False)
    return any("x_inner1" in layout.fields and _is_exchangeable(phase) for layout, phase in pairs)


def on_grid(problem: Problem, variant: Variant, counts: tuple[int, ...]) -> Problem:
    """Return a problem on a variant's kind of grid."""
    if variant.grid == "coarse":
        return problem.regridded(counts).mapped(_in_quickest_form)
    return problem if counts == problem.counts else replace(problem, counts=counts)


def _in_quickest_form(phase: Phase) -> Phase:
    grid = "global" if phase.grid == "local" else phase.grid
    return replace(phase, squared_time=False, grid=grid)
