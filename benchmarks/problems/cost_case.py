"""An optimal control problem with a general cost, as plain data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from .case import Limit, StageFunction

if TYPE_CHECKING:
    from ...controllers import OptimalControl, Phases, Plan


class Waypoint(NamedTuple):
    """A ball that the first states must be in at a node. Each leg has a step size of its own."""

    node: int
    centre: tuple[float, ...]
    radius: float


@dataclass(frozen=True, kw_only=True)
class CostCase:
    """A problem whose least cost is known.

    Attributes
    ----------
    name, source, dynamics, states, inputs, u_bounds, x_bounds, path
        As for `Case`.
    start, target : tuple
        The two ends. None leaves a component free.
    tf : float or (lower, upper)
        The duration, fixed or within bounds.
    running_cost, final_cost : callable or None
        ``l(x, u)``, integrated by the same RK4 step as the dynamics, and ``m(x)``.
    time_weight : float
        The cost of one unit of time.
    periodic : tuple of int
        The states that end where they start.
    waypoints : tuple of Waypoint
        The points on the way.
    N : int
        The number of intervals for which `best` holds.
    best : float
        The least cost known for RK4 on N intervals, with constraints at grid points.
    published : float or None
        The cost in the source, or the closed form, for continuous time.
    """

    name: str
    source: str = field(repr=False)
    dynamics: StageFunction = field(repr=False)
    states: int
    inputs: int
    start: tuple[float | None, ...] = field(repr=False)
    target: tuple[float | None, ...] = field(repr=False)
    u_bounds: tuple[Limit, Limit] | None = field(default=None, repr=False)
    x_bounds: tuple[Limit, Limit] | None = field(default=None, repr=False)
    path: StageFunction | None = field(default=None, repr=False)
    tf: float | tuple[float, float] = field(repr=False)
    running_cost: Callable[[Any, Any], Any] | None = field(default=None, repr=False)
    final_cost: Callable[[Any], Any] | None = field(default=None, repr=False)
    time_weight: float = field(default=0.0, repr=False)
    periodic: tuple[int, ...] = field(default=(), repr=False)
    waypoints: tuple[Waypoint, ...] = field(default=(), repr=False)
    N: int
    best: float
    published: float | None = None

    def build(self) -> OptimalControl | Phases:
        """Return the problem, ready for ``solve(case.start, case.target)``."""
        from ...controllers import Phases, stage
        from ...hypergraph import inequality

        if not self.waypoints:
            return self._phase(self.N, self.tf)
        legs, node = [], 0
        for point in self.waypoints:
            legs.append(leg := self._phase(point.node - node, None))
            leg.add_terminal_edge(inequality(partial(_outside, point), name="waypoint"), stage.x)
            node = point.node
        return Phases(legs)

    def solve(self, **options: Any) -> Plan:
        """Build the problem and solve it. The options are those of `OptimalControl.solve`."""
        return self.build().solve(self.start, self.target, **options)

    def _phase(self, N: int, tf: float | tuple[float, float] | None) -> OptimalControl:
        from ...controllers import OptimalControl, stage
        from ...hypergraph import equality, inequality
        from ...plants import Plant

        problem = OptimalControl(
            Plant(self.dynamics, self.states, self.inputs),
            N,
            tf=tf,
            running_cost=self.running_cost,
            final_cost=self.final_cost,
            time_weight=self.time_weight,
            u_bounds=self.u_bounds,
            x_bounds=self.x_bounds,
        )
        if self.path is not None:
            problem.add_stage_edge(inequality(self.path), stage.x, stage.u)
        if self.periodic:
            closed = equality(partial(_drift, self.periodic), name="periodic")
            problem.add_terminal_edge(closed, stage.x, stage.x_start)
        return problem


def _outside(point: Waypoint, x: Any) -> Any:
    return sum((x[i] - centre) ** 2 for i, centre in enumerate(point.centre)) - point.radius**2


def _drift(states: tuple[int, ...], x: Any, x_start: Any) -> list[Any]:
    return [x[i] - x_start[i] for i in states]
