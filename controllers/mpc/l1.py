"""MPC with an exponentially weighted l1 cost, which is smoothed by slack vertices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph import ModelError, cost, inequality
from ...hypergraph.arguments import Array, as_positive
from ...plants import Plant, as_plant
from ...solvers import Solver
from ..planning.optimal_control import OptimalControl
from ..problem.bounds import as_measurement
from ..problem.integrators import Integrator
from ..problem.parameters import Parameter, Signal
from ..problem.plan import Plan
from ..problem.problem import Problem
from ..problem.terms import Field, Term, stage
from ..problem.trajectory import Scales, Trajectory
from ..step.binding import Written
from .quadratic import as_sample_time
from .receding import Preset

# Beside a weight much above this, the first ones would be lost in rounding.
_HEAVIEST = 1e10


@inequality(linear=True, name="distance below slack")
def _below_slack(x: Any, slack: Any, target: Any, counted: Any) -> Any:
    return [
        sign * counted[i] * (x[i] - target[i]) - slack[i]
        for sign in (1.0, -1.0)
        for i in range(len(x))
    ]


@cost(linear=True, name="weighted slack")
def _weighted(slack: Any, weight: float) -> float:
    return weight * sum(slack)


class _Slack(Field):
    """An upper limit on the distance of each state from the target, at the end of each interval."""

    name = "slack"

    def __init__(self, plant: Plant, weights: Array) -> None:
        self.labels, self._weights = plant.state_names, weights
        self.target, self.counted = (
            Parameter(name, np.zeros(plant.n_states)) for name in ("target", "counted")
        )

    def guess(self, trajectory: Trajectory) -> Array:
        """Return the distances themselves."""
        return self.counted.value * np.abs(trajectory.states[1:] - self.target.value)

    def scale(self, scales: Scales, N: int) -> Array:
        """Scale dear slacks down, so that the early stages do not vanish in the tolerance."""
        weights = self._weights[np.linspace(0, len(self._weights) - 1, N).round().astype(int)]
        return np.outer(weights**-0.5, scales.states)


class _L1Problem(OptimalControl):
    def __init__(self, plant: Any, N: int, dt: Any, theta: float, **options: Any) -> None:
        plant = as_plant(plant)
        super().__init__(plant, N, dt_bounds=2 * (as_sample_time(plant, dt),), **options)
        weights = np.exp(np.minimum(np.log(theta) * np.arange(self.N + 1), np.log(_HEAVIEST)))
        slack = self._slack = _Slack(plant, weights[1:])
        for edge_type, arguments in (
            (_below_slack, (stage.x, slack, slack.target, slack.counted)),
            (_weighted, (slack, Signal("weight", weights, self.N))),
        ):
            self._add_term(
                Term(edge_type.frozen(), arguments, edge_type.name, power=0, after_start=True)
            )

    def aim_at(self, target: Array) -> None:
        self._slack.counted._value[:] = counted = ~np.isnan(target)
        self._slack.target._value[:] = np.where(counted, target, 0.0)


class L1MPC(Preset):
    """Time-optimal MPC by an l1 norm (Verschueren et al., 2017).

    It minimises the sum of theta^k |x_k - x_target|_1 over N intervals, and ends at the target.
    If `theta` is large enough, the plan arrives after the fewest steps, and then stays.

    Parameters
    ----------
    plant : Plant
        The model.
    N : int
        The number of intervals, which must be enough to reach the target.
    dt : float
        The sample time.
    theta : float
        The growth of the weights from one step to the next; at least 1. They stop at 1e10.
    u_bounds, x_bounds, du_bounds, integrator, solver
        As in `OptimalControl`. So are the methods that add edges, parameters and signals.
    deadline, iterations
        As in `MPC`.
    """

    _definition: _L1Problem

    def __init__(
        self,
        plant: Plant,
        N: int,
        dt: float,
        theta: float = 1.1,
        *,
        u_bounds: Any = None,
        x_bounds: Any = None,
        du_bounds: Any = None,
        integrator: str | Integrator | None = None,
        solver: str | Solver = "auto",
        deadline: float | None = None,
        iterations: int | None = None,
    ) -> None:
        options = {"u_bounds": u_bounds, "x_bounds": x_bounds, "du_bounds": du_bounds}
        options |= {"integrator": integrator, "solver": solver}
        self._theta = as_positive(theta, "theta")
        if self._theta < 1:
            raise ModelError(f"theta must be at least 1, not {theta!r}")
        super().__init__(_L1Problem(plant, N, dt, self._theta, **options), deadline, iterations)

    theta = property(lambda self: self._theta, doc="The growth of the weights.")

    def _derived(self, problem: Problem) -> tuple[Problem, Written]:
        slack = self._definition._slack
        return problem, {"goal": slack.target, "counts": slack.counted}

    def solve(self, x_start: Any, x_target: Any, check: bool = True) -> Plan:
        """Plan once, from straight states and zero input. The closed loop is not affected.

        Parameters
        ----------
        x_start, x_target : array_like or dict
            As `x` and `x_target` of `step`.
        check : bool
            Whether a failure raises `SolveError`. If not, the plan has `converged` false.
        """
        start = as_measurement(x_start, "x_start", self.plant.state_names)
        self._definition.aim_at(self._definition._problem().ends(start, x_target).target)
        return self._definition.solve(start, x_target, guess="line", check=check)
