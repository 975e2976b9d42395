"""A problem whose cost is the weighted distance from a reference and from its input."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph import EdgeType, ModelError, least_squares
from ...hypergraph.arguments import Array, as_positive
from ...plants import Plant, as_plant
from ...plants.steady import SteadyTargets
from ..dual_mode.ellipse import as_quadratic
from ..planning.inverse import inputs_for
from ..planning.optimal_control import OptimalControl
from ..problem.bounds import by_position
from ..problem.parameters import Parameter, Signal
from ..problem.terms import Term, stage


def _deviation(weights: Any, name: str, names: tuple[str, ...]) -> EdgeType:
    """Return the edge type of (v - goal)' W (v - goal), over the components that count."""
    if isinstance(weights, dict):
        weights = by_position(weights, name, names, 0.0)
    matrix = as_quadratic(weights, name, len(names), singular=True)
    diagonal = np.diag(matrix)
    if np.array_equal(matrix, np.diag(diagonal)):
        roots = np.sqrt(diagonal)

        def residuals(value: Any, goal: Any, counts: Any) -> Any:
            return roots * counts * (value - goal)

    else:
        values, vectors = np.linalg.eigh(matrix)
        root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T

        def residuals(value: Any, goal: Any, counts: Any) -> Any:
            return root @ (counts * (value - goal))

    return least_squares(residuals, linear=True, name=f"cost {name}").frozen()


def as_sample_time(plant: Plant, dt: Any) -> float:
    """Return a controller's dt, which for a discrete plant must be the plant's."""
    dt = plant.dt if dt is None and plant.dt else as_positive(dt, "dt")
    if plant.dt is not None and abs(dt - plant.dt) > 1e-9 * dt:
        raise ModelError(f"dt must be that of the discrete plant, {plant.dt:g}, not {dt:g}")
    return plant.dt or dt


class QuadraticProblem(OptimalControl):
    """N intervals of length `dt`, with the cost of `TrackingMPC`.

    If it does not take a `reference` with a column per node, N is free to change.
    """

    def __init__(
        self,
        plant: Any,
        N: int,
        dt: Any,
        weights: tuple[Any, Any, Any],
        reference: bool,
        **options: Any,
    ) -> None:
        plant = as_plant(plant)
        dt, (Q, R, P) = as_sample_time(plant, dt), weights
        super().__init__(plant, N, dt_bounds=(dt, dt), **options)

        def given(name: str, size: int) -> Parameter | Signal:
            if reference:
                return Signal(name, np.zeros((size, self.N + 1)), self.N)
            return Parameter(name, np.zeros(size))

        self._goal, self._counts = (given(name, plant.n_states) for name in ("goal", "counts"))
        self._input = given("input goal", plant.n_inputs)
        self._aimed: Any = None
        state = (stage.x, self._goal, self._counts)
        self._add_term(
            Term(_deviation(Q, "Q", plant.state_names), state, "cost Q", after_start=True)
        )
        if P is not None:
            self._add_term(Term(_deviation(P, "P", plant.state_names), state, "cost P", True))
        inputs = (stage.u, self._input, Parameter("all inputs", np.ones(plant.n_inputs)))
        self._add_term(Term(_deviation(R, "R", plant.input_names), inputs, "cost R"))

    def aim_at(self, steady: SteadyTargets, x: Array, target: Array, t: float) -> None:
        """Give the cost a target, and the input that comes nearest to holding it."""
        u = steady(target, x, t)[1]
        if (key := target.tobytes() + u.tobytes()) != self._aimed:
            self._aimed, counts = key, ~np.isnan(target)
            self._goal._value.T[:], self._counts._value.T[:] = np.where(counts, target, 0.0), counts
            self._input._value.T[:] = u

    def aim_along(self, steady: SteadyTargets, x: Array, reference: Array, t: float) -> None:
        """Give the cost a column per node, and the inputs that come nearest to following them."""
        phase, counts, self._aimed = self._phase, ~np.isnan(reference), None
        dt, (rest, u, _) = phase.dt_bounds[0], steady(reference[:, -1], x, t)
        self._goal._value[:], self._counts._value[:] = np.where(counts, reference, 0.0), counts
        self._input._value.T[:] = u
        if (np.abs(changes := np.diff(reference)) > 0).any():
            known = np.where(counts, reference, rest[:, None])
            share = 0.0 if phase.plant.dt else 0.5
            middles = known[:, :-1] + share * np.diff(known)
            time = t + dt * (np.arange(self.N) + share)
            with np.errstate(all="ignore"):
                # A free state is taken to be at rest, as it is for a set point.
                rates = np.where(np.isnan(changes), 0.0, changes / dt)
                self._input._value[:, :-1] = inputs_for(phase, middles, rates, u, time)


def as_reference(given: Any, names: tuple[str, ...], N: int) -> Array | None:
    """Return an array with a column per node and NaN where it is free, or None for a set point."""
    is_array = isinstance(given, np.ndarray)
    if is_array and (given.ndim < 2 or given.shape[-1] != N + 1) and given.size == len(names):
        return None
    if isinstance(given, dict):
        given = by_position(given, "x_target", names, None)
    if not (isinstance(given, list | tuple) or np.ndim(given)):
        return None
    if len(names) == 1 and len(given) == N + 1:
        given = [given]
    if len(given) != len(names) or all(np.size(row) == 1 for row in given):
        return None
    try:
        rows = [np.array(row, dtype=np.float64) for row in given]
        reference = np.array([np.broadcast_to(row, N + 1) for row in rows])
    except (TypeError, ValueError):
        raise ModelError(
            f"x_target must be a state, or a reference with {len(names)} rows and a column for "
            f"each of the {N + 1} nodes"
        ) from None
    if np.isinf(reference).any():
        raise ModelError("x_target must be finite")
    return reference
