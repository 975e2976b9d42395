"""MPC on a receding horizon, for any problem of fixed duration, and the base of its presets."""

from __future__ import annotations

from typing import Any

from ...hypergraph import ModelError
from ..planning.optimal_control import OptimalControl
from ..planning.solvable import Solvable
from ..problem.problem import Problem
from ..step.state import Settings
from .loop import Loop


class MPC(Loop):
    """Solve a problem of fixed duration at each step, and apply its first input.

    The cost may be anything, an economic one too. A target, if `step` is given one, is a
    constraint at the end of each plan. The statuses are those of `TimeOptimalMPC`.

    Parameters
    ----------
    problem : OptimalControl or Phases
        Its parameters, signals, bounds and edges may change between steps.
    deadline : float, optional
        Seconds within which each step returns, apart from the first, which compiles.
    iterations : int, optional
        Ends each warm start after so many iterations: the real-time iteration.
    """

    def __init__(
        self, problem: Solvable, deadline: float | None = None, iterations: int | None = None
    ) -> None:
        if not isinstance(problem, Solvable):
            raise ModelError(f"problem must be an OptimalControl or Phases, not {problem!r}")
        stated = problem._problem()
        if stated.has_free_time or problem._fewest_steps(stated):
            raise ModelError("problem must have a fixed tf; use TimeOptimalMPC for a free one")
        super().__init__(problem, deadline, iterations)

    def __repr__(self) -> str:
        return f"MPC({self.problem!r})"

    problem = property(lambda self: self._definition, doc="The problem that each step solves.")

    def _configure(self, settings: Settings, problem: Problem) -> None:
        settings.searches = True


def _forwarded(name: str) -> Any:
    def put(self: Preset, value: Any) -> None:
        setattr(self._definition, name, value)

    doc = getattr(OptimalControl, name).__doc__
    return property(lambda self: getattr(self._definition, name), put, doc=doc)


class Preset(Loop):
    """A controller that makes its own problem, on N intervals of one given length.

    It has the bounds and the methods for edges of `OptimalControl`.
    """

    _definition: OptimalControl

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.plant.name!r}, N={self.N}, dt={self.dt:g})"

    u_bounds, x_bounds, du_bounds = map(_forwarded, ("u_bounds", "x_bounds", "du_bounds"))

    @property
    def N(self) -> int:
        """The number of intervals in a fresh horizon."""
        return self._definition.N

    @property
    def dt(self) -> float:
        """The sample time."""
        return self._definition.dt_bounds[0]

    def add_parameter(self, name: str, value: Any) -> Any:
        """Do what `OptimalControl.add_parameter` does."""
        return self._definition.add_parameter(name, value)

    def add_signal(self, name: str, value: Any) -> Any:
        """Do what `OptimalControl.add_signal` does."""
        return self._definition.add_signal(name, value)

    def add_stage_edge(
        self, edge_type: Any, *arguments: Any, soft: Any = None, name: Any = None
    ) -> Any:
        """Do what `OptimalControl.add_stage_edge` does."""
        return self._definition.add_stage_edge(edge_type, *arguments, soft=soft, name=name)

    def add_terminal_edge(
        self, edge_type: Any, *arguments: Any, soft: Any = None, name: Any = None
    ) -> Any:
        """Do what `OptimalControl.add_terminal_edge` does."""
        return self._definition.add_terminal_edge(edge_type, *arguments, soft=soft, name=name)

    def remove_edge(self, term: Any) -> None:
        """Remove what `add_stage_edge` or `add_terminal_edge` has added."""
        self._definition.remove_edge(term)

    def _configure(self, settings: Settings, problem: Problem) -> None:
        """Keep the horizon as it is, and begin with the straight line."""
