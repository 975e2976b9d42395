"""A problem whose state bounds, inequalities and target may be missed, at a high price."""

from __future__ import annotations

import operator
from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import inequality
from ...hypergraph.arguments import Array
from ...solvers import Solver
from ..command import Command
from ..planning.planner import solve_once
from ..planning.scales import estimate_scales
from ..problem.horizon import Horizon
from ..problem.model import Model, finite_limits
from ..problem.plan import Plan
from ..problem.terms import Parameter, Term, stage
from ..problem.trajectory import Trajectory

# Missing the target by a state's whole range costs this many times the plan's duration. So does
# passing a bound by that much for a single stage.
_PRICE = 50.0
# How many times longer than in its guess an interval may get.
_LONGEST = 2.0
# As a share of the state's scale.
_ON_BOUND = 1e-6


@inequality(linear=True, name="soft target")
def _near_target(x: Any, target: Any, gain: Any) -> Any:
    # The 1 keeps the rows of free components, whose gain is 0, away from their limit.
    return [
        sign * gain[i] * (x[i] - target[i]) - 1.0 * (gain[i] <= 0)
        for sign in (1, -1)
        for i in range(len(x))
    ]


def _limits_states(term: Term) -> bool:
    """A stage's inequality on the inputs alone can always be kept, so it stays hard."""
    reads_state = term.terminal or stage.x in term.arguments or stage.x_next in term.arguments
    return term.edge_type.kind == "inequality" and reads_state


class Softened:
    """The soft twin of a model, on a graph of its own."""

    def __init__(self, model: Model, sample: Trajectory, capacity: int) -> None:
        size = model.plant.n_states
        self._model = model
        self._target, self._end_gain, self._gain = (
            Parameter(name, np.ones(size)) for name in ("target", "target gain", "bound gain")
        )
        price = _PRICE * float(sample.steps.sum())
        terms = [
            replace(term, soft=term.soft or price) if _limits_states(term) else term
            for term in model.terms
        ]
        arguments = (stage.x, self._target, self._end_gain)
        terms.append(Term(_near_target.frozen(), arguments, _near_target.name, True, 1.0))
        if np.isfinite(model.x_bounds).any():
            terms.append(self._soft_bounds())
        unbounded = (np.full(size, -np.inf), np.full(size, np.inf))
        soft = replace(model, x_bounds=unbounded, terms=tuple(terms), time_cost="linear")
        self.horizon = Horizon(soft, sample, capacity)

    def _soft_bounds(self) -> Term:
        limits = finite_limits(self._model.x_bounds)

        @inequality(linear=True, name="soft state bounds")
        def within(x: Any, gain: Any) -> Any:
            return [sign * gain[i] * (x[i] - bound) for i, sign, bound in limits]

        return Term(within.frozen(), (stage.x, self._gain), within.name, False, 1.0)

    def solve(
        self,
        solver: Solver,
        guess: Trajectory,
        ends: tuple[Array, Array],
        deadline: float,
        room: float = 1.0,
    ) -> tuple[Plan, float]:
        """Return a plan, and the share of the way to the target that it leaves undone.

        `room` multiplies the limit on the length of an interval.
        """
        # Violations cost only at grid points, so very long intervals would step over them.
        self.horizon.resize(len(guess.steps))
        self.horizon.set_longest(min(_LONGEST * room * guess.steps[0], self._model.dt_bounds[1]))
        start, target = ends
        scales = estimate_scales(self._model, guess)
        price, fixed = _PRICE * scales.dt * len(guess.steps), target == target
        self._target.value = np.where(fixed, target, 0.0)
        self._gain.value = price / scales.states
        self._end_gain.value = fixed * self._gain.value
        self.horizon.set_slack_scale(price / _PRICE)
        free = (start, np.full(len(start), np.nan))
        plan = solve_once(self.horizon, solver, guess, free, scales, deadline)
        plan._target, plan._x_bounds = target, self._model.x_bounds
        before, after = (
            np.abs((x - target) / scales.states)[fixed].sum() for x in (start, plan.states[:, -1])
        )
        return plan, float(after / before) if before > 0 else 0.0


def outside_bounds(model: Model, x: Array, scales: Array) -> list[str]:
    """Return the names of the states that are outside their bounds by more than rounding."""
    rows = zip(
        model.plant.state_names, *(a.tolist() for a in (x, *model.x_bounds, scales)), strict=True
    )
    return [
        name
        for name, value, lower, upper, scale in rows
        if not lower - _ON_BOUND * scale <= value <= upper + _ON_BOUND * scale
    ]


def where_defined(model: Model, x: Array) -> Array:
    """Return the state, or the nearest within its bounds if the dynamics are undefined at it."""
    lower, upper = model.x_bounds
    if all(map(operator.le, lower.tolist() + x.tolist(), x.tolist() + upper.tolist())):
        return x
    rates = model.dynamics.map(x[:, None], model.resting_input[:, None], *model.params)
    return x if np.isfinite(rates).all() else np.clip(x, lower, upper)


def report_bounds(command: Command, model: Model, x: Array, scales: Array) -> None:
    """Make a command say so if the measured state is outside its bounds."""
    if names := ", ".join(outside_bounds(model, x, scales)):
        command.message = f"The measured {names} is outside x_bounds. {command.message}".strip()
        command.status = "outside_bounds" if command.status == "optimal" else command.status
