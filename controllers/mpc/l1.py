"""MPC with an exponentially weighted l1 cost, which is smoothed by slack vertices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph import ModelError, Numbering, cost, inequality
from ...hypergraph.arguments import Array, as_positive
from ...plants import Plant
from ...solvers import Solver, Start
from ..planning.scales import Scales
from ..problem.horizon import Horizon
from ..problem.integrators import Integrator
from ..problem.model import Model
from ..problem.trajectory import Trajectory
from .fixed_step import Ends, FixedStepMPC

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


class _SlackHorizon(Horizon):
    """A horizon of fixed length with a slack vertex beside each state but the first."""

    def __init__(self, model: Model, sample: Trajectory, weights: Array) -> None:
        self._weights = weights
        super().__init__(model, sample)

    def _add_edges(self) -> None:
        super()._add_edges()
        graph, plant = self.graph, self.model.plant
        zeros, order = np.zeros((self.capacity, plant.n_states)), Numbering("stage", 1, 3)
        self._slack = graph.add_vertices("slack", zeros, labels=plant.state_names, numbering=order)
        weights = graph.add_vertices("weight", self._weights, fixed=True, numbering=order)
        self._target = graph.add_vertex("target", zeros[0], fixed=True)
        self._counted = graph.add_vertex("counted", zeros[0], fixed=True)
        ends = (self.x[1:], self._slack, self._target, self._counted)
        self._follow("distance", graph.add_edges(_below_slack, *ends, numbering=order), 0)
        graph.add_edges(_weighted, self._slack, weights, numbering=order)

    def load(self, guess: Trajectory, start: Array, target: Array) -> Start:
        """Load a guess, with the slacks at the distances that it has."""
        counted = target == target
        goal = np.where(counted, target, 0.0)
        self._values[self._target.span], self._values[self._counted.span] = goal, counted
        self._values[self._slack.span] = (counted * np.abs(guess.states[1:] - goal)).ravel()
        return super().load(guess, start, target)

    def set_scales(self, scales: Scales) -> None:
        """Scale dear slacks down, so that the early stages do not vanish in the tolerance."""
        super().set_scales(scales)
        self._scales[self._slack.span] = np.outer(self._weights**-0.5, scales.states).ravel()


class L1MPC(FixedStepMPC):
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
    u_bounds, x_bounds, integrator, solver
        As in `MinimumTime`.
    """

    def __init__(
        self,
        plant: Plant,
        N: int,
        dt: float,
        theta: float = 1.1,
        *,
        u_bounds: Any = None,
        x_bounds: Any = None,
        integrator: str | Integrator = "rk4",
        solver: str | Solver = "auto",
    ) -> None:
        super().__init__(plant, N, dt, (u_bounds, x_bounds), integrator, solver)
        self._theta = as_positive(theta, "theta")
        if self._theta < 1:
            raise ModelError(f"theta must be at least 1, not {theta!r}")

    theta = property(lambda self: self._theta, doc="The growth of the weights.")

    def _aim(self, ends: Ends) -> None:
        """Do nothing, since the horizon passes its target on to the cost."""

    def _new_horizon(self, sample: Trajectory) -> Horizon:
        logs = np.minimum(np.log(self._theta) * np.arange(1, self.N + 1), np.log(_HEAVIEST))
        return _SlackHorizon(self._model, sample, np.exp(logs))
