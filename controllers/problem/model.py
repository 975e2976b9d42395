"""Everything that defines an optimal control problem, apart from N and the two ends."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, Function, ModelError, equality, inequality
from ...hypergraph.arguments import Array, as_vector
from ...plants import Plant
from .grids import Grid
from .integrators import RK4, Integrator, RungeKutta
from .terms import Parameter, Term, stage

Bounds = tuple[Array, Array]
# Bounds further than this from their middle may say nothing about an input's size.
WIDE = 100.0


@dataclass(frozen=True, eq=False)
class Model:
    """The plant with its frozen dynamics, the transcription, the bounds and the users' terms.

    `time_cost` is "linear", "squared" or None.
    """

    plant: Plant
    dynamics: Function
    integrator: Integrator
    grid: str | Grid
    u_bounds: Bounds
    x_bounds: Bounds
    du_bounds: Bounds
    dt_bounds: tuple[float, float]
    terms: tuple[Term, ...] = ()
    time_cost: str | None = "linear"
    # Copies made with `replace` share these, so that they compile nothing again.
    _built: dict[str, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # A user's integrator or grid may be defined in a notebook.

        own = cloudpickle.dumps((self.integrator, self.grid))
        return {**vars(self), "integrator": own, "grid": None, "_built": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        import cloudpickle

        integrator, grid = cloudpickle.loads(state["integrator"])
        vars(self).update(state, integrator=integrator, grid=grid)

    def _once(self, key: str, make: Callable[[], Any]) -> Any:
        if key not in self._built:
            self._built[key] = make()
        return self._built[key]

    @property
    def params(self) -> tuple[Array, ...]:
        """The plant's parameters as trailing arguments of its dynamics."""
        return () if self.plant.params is None else (self.plant.params,)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that the terms read."""
        read = (item for term in self.terms for item in term.arguments)
        return tuple(dict.fromkeys(item for item in read if isinstance(item, Parameter)))

    @cached_property
    def resting_input(self) -> Array:
        """The admissible input nearest to zero."""
        return np.clip(0.0, *self.u_bounds)

    @cached_property
    def has_wide_inputs(self) -> bool:
        """Whether an input has no bounds, or wide ones."""
        return bool((self.u_bounds[1] - self.u_bounds[0] > 2 * WIDE).any())

    @cached_property
    def bounds_states(self) -> bool:
        """Whether any state has a bound."""
        return bool(np.isfinite(self.x_bounds).any())

    @property
    def dynamics_edge(self) -> EdgeType:
        """The equality on (x, u, dt, x_next), followed by the plant's parameters."""
        f, integrator = self.dynamics, self.integrator

        def defect(x: Any, u: Any, dt: Any, x_next: Any, *p: Any) -> Any:
            return integrator.defect(lambda x, u: f(x, u, *p), x, u, dt, x_next)

        name = f"{type(integrator).__name__}.defect"
        return self._once(
            "dynamics",
            lambda: equality(
                Function(defect, outputs=self.plant.n_states, freeze=True, name=name),
                name="dynamics",
            ),
        )

    @property
    def advance(self) -> Function:
        """The state after (x, u, dt, *params), by an explicit rule."""
        f = self.dynamics
        rule = self.integrator if isinstance(self.integrator, RungeKutta) else RK4

        def step(x: Any, u: Any, dt: Any, *p: Any) -> Any:
            return x + rule.change(lambda x, u: f(x, u, *p), x, u, dt[0])

        return self._once(
            "advance", lambda: Function(step, outputs=self.plant.n_states, freeze=True)
        )

    @property
    def rate_limit(self) -> tuple[Term, list[str]] | None:
        """The term that limits the inputs' rates, and the names of its outputs."""
        return self._once("rate", lambda: _rate_limit(self.du_bounds, self.plant.input_names))

    def coincide(self, start: Array, target: Array, tolerance: Any = 0.0) -> bool:
        """Tell whether the start is the target, and no terminal edge asks for more."""
        far = np.abs(start - target) > tolerance
        return not far.any() and not any(term.terminal for term in self.terms)

    def ends(self, x_start: Any, x_target: Any, name: str = "x_start") -> tuple[Array, Array]:
        """Check both ends. The target has NaN where it is free, and its angles are unwrapped."""
        size = self.plant.n_states
        start = as_vector(x_start, name, size)
        target = as_vector(x_target, "x_target", size, missing=math.nan)
        lower, upper = self.x_bounds
        for i in self.plant.angles:
            nearest = target[i] + math.tau * np.rint((start[i] - target[i]) / math.tau)
            options = (nearest, nearest + math.tau, nearest - math.tau)
            target[i] = next((a for a in options if lower[i] <= a <= upper[i]), target[i])
        if not self.bounds_states:
            return start, target
        for i, (low, value, high) in enumerate(
            zip(*map(np.ndarray.tolist, (lower, target, upper)), strict=True)
        ):
            if value < low or value > high:
                side, bound = ("lower", low) if value < low else ("upper", high)
                raise ModelError(
                    f"x_target breaks the {side} bound of {self.plant.state_names[i]} in "
                    f"x_bounds: it is {value:g}, and the bound is {bound:g}"
                )
        return start, target


def finite_limits(bounds: Bounds) -> tuple[tuple[int, float, float], ...]:
    """Return each finite bound as its component, -1 for lower or 1 for upper, and its value."""
    return tuple(
        (i, sign, float(limit))
        for sign, side in zip((-1.0, 1.0), bounds, strict=True)
        for i, limit in enumerate(side)
        if math.isfinite(limit)
    )


def _rate_limit(bounds: Bounds, names: tuple[str, ...]) -> tuple[Term, list[str]] | None:
    limits = finite_limits(bounds)
    if not limits:
        return None

    @inequality(linear=True, name="rate limit (du_bounds)")
    def rate(u: Any, u_next: Any, dt: Any) -> Any:
        return [sign * (u_next[i] - u[i] - limit * dt) for i, sign, limit in limits]

    labels = [f"{'rising' if sign > 0 else 'falling'} {names[i]}" for i, sign, _ in limits]
    return Term(rate.frozen(), (stage.u, stage.u_next, stage.dt), rate.name), labels
