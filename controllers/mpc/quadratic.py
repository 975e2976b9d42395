"""A problem whose cost is the weighted distance from a reference and from its input."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import ModelError, least_squares
from ...hypergraph.admission import as_prices
from ...hypergraph.arguments import Array, as_positive, by_label
from ...plants import Plant, as_plant
from ...plants.steady import SteadyTargets
from ..dual_mode.ellipse import as_quadratic
from ..planning.inverse import inputs_for
from ..planning.optimal_control import OptimalControl
from ..problem.bounds import as_named_bounds
from ..problem.parameters import Parameter, Signal
from ..problem.phase import Bounds
from ..problem.softening import bounds_as_term
from ..problem.terms import PREVIOUS_INPUT, Term, stage


@least_squares(linear=True, name="weighted distance")
def _distance(root: Any, value: Any, goal: Any, *counts: Any) -> Any:
    """`root` is the square root of the weights: its diagonal, or all of its rows in a row."""
    error = counts[0] * (value - goal) if counts else value - goal
    return root * error if len(root) == len(value) else root.reshape(len(value), -1) @ error


def _root(matrix: Array) -> Array:
    diagonal = np.diag(matrix)
    if np.array_equal(matrix, np.diag(diagonal)):
        return np.sqrt(diagonal)
    values, vectors = np.linalg.eigh(matrix)
    return (np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T).ravel()


def as_sample_time(plant: Plant, dt: Any) -> float:
    """Return a controller's dt, which for a discrete plant must be the plant's."""
    dt = plant.dt if dt is None and plant.dt else as_positive(dt, "dt")
    if plant.dt is not None and abs(dt - plant.dt) > 1e-9 * dt:
        raise ModelError(f"dt must be that of the discrete plant, {plant.dt:g}, not {dt:g}")
    return plant.dt or dt


class QuadraticProblem(OptimalControl):
    """N intervals of length `dt`, with the cost of `TrackingMPC`.

    If it does not take a `reference` with a column per node, N is free to change.

    Attributes
    ----------
    weights, roots : dict
        The matrices "Q", "R", "P" and "R_delta" that are given, and the parameter of each.
    written : dict
        What the cost measures from, by the names of `step.state.Reference`.
    """

    _soft_bounds: Bounds | None = None
    _prices: Any = None

    def __init__(
        self, plant: Any, N: int, dt: Any, weights: dict[str, Any], reference: bool, **options: Any
    ) -> None:
        plant = as_plant(plant)
        super().__init__(plant, N, dt_bounds=2 * (as_sample_time(plant, dt),), **options)

        def given(name: str, size: int) -> Parameter | Signal:
            if reference:
                return Signal(name, np.zeros((size, self.N + 1)), self.N)
            return Parameter(name, np.zeros(size))

        sizes = {"goal": plant.n_states, "counts": plant.n_states, "input_goal": plant.n_inputs}
        self.written = {name: given(name, size) for name, size in sizes.items()}
        self._start_weighing(weights)

    def _start_weighing(self, weights: dict[str, Any]) -> None:
        self.weights: dict[str, Array] = {}
        self.roots: dict[str, Parameter] = {}
        for name, given in weights.items():
            self.weigh(name, given)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "written" not in state:
            # Version 2 had the weights inside the functions.
            self.written = {"goal": state["_goal"], "counts": state["_counts"]}
            self.written["input_goal"] = state["_input"]
            own = [t for t in self._phase.terms if t.name in ("cost Q", "cost P", "cost R")]
            self._start_weighing({term.name[-1]: _weights_inside(term) for term in own})

    def weigh(self, name: str, given: Any) -> None:
        """Set one of the weights. None takes "P" or "R_delta" away."""
        plant, term_name = self._phase.plant, f"cost {name}"
        if given is None and name in ("P", "R_delta"):
            self.weights.pop(name, None)
            self.roots.pop(name, None)
            self._exchange(term_name, None)
            return
        names = plant.state_names if name in ("Q", "P") else plant.input_names
        given = by_label(given, name, names, 0.0) if isinstance(given, dict) else given
        matrix = as_quadratic(given, name, len(names), singular=True)
        matrix.flags.writeable, root, known = False, _root(matrix), self.roots.get(name)
        if known is not None and len(known.value) > len(root):
            root = np.diag(root).ravel()
        if known is not None and len(known.value) == len(root):
            known.value = root
        else:
            self.roots[name] = Parameter(name, root)
            self._exchange(term_name, self._term(name))
        self.weights[name] = matrix

    def _term(self, name: str) -> Term:
        goal, counts, input_goal = self.written.values()
        inputs = stage.u, input_goal if name == "R" else PREVIOUS_INPUT
        arguments = self.roots[name], *((stage.x, goal, counts) if name in ("Q", "P") else inputs)
        # One edge type for each weight, so that the fixed goals never count as variables.
        edge_type = self._phase.shared((_distance, name), _distance.frozen)
        return Term(edge_type, arguments, f"cost {name}", name == "P", after_start=name == "Q")

    def _exchange(self, name: str, term: Term | None) -> None:
        """Replace the term of that name in its place, or add it."""
        terms: list[Term | None] = list(self._phase.terms)
        place = next((k for k, t in enumerate(self._phase.terms) if t.name == name), len(terms))
        terms[place : place + 1] = [term]
        self._become(replace(self._phase, terms=tuple(filter(None, terms))))

    @property
    def x_bounds(self) -> Bounds:
        """The lower and the upper states."""
        return self._soft_bounds or self._phase.x_bounds

    @x_bounds.setter
    def x_bounds(self, given: Any) -> None:
        self._limit_states(as_named_bounds(given, "x_bounds", self.plant.state_names), self._prices)

    @property
    def soft_x_bounds(self) -> Any:
        """The price of breaking `x_bounds`, a pair of prices, or None if they are hard."""
        return self._prices

    @soft_x_bounds.setter
    def soft_x_bounds(self, given: Any) -> None:
        self._limit_states(
            self.x_bounds, None if given is None else as_prices(given, "soft_x_bounds")
        )

    def _limit_states(self, bounds: Bounds, prices: Any) -> None:
        is_soft = prices is not None and bool(np.isfinite(bounds).any())
        hard = as_named_bounds(None, "x_bounds", self.plant.state_names) if is_soft else bounds
        self._phase = replace(self._phase, x_bounds=hard)
        self._exchange(
            "soft state bounds", bounds_as_term(self._phase, bounds, prices) if is_soft else None
        )
        self._soft_bounds, self._prices = bounds if is_soft else None, prices

    def aim(self, x: Array, target: Array) -> None:
        """Give the cost a target or a column per node, for a solve outside the loop."""
        phase, reference = self._phase, target.reshape(len(x), -1)
        counts, dt = ~np.isnan(reference), phase.dt_bounds[0]
        rest, u, _ = SteadyTargets(phase.plant, phase.u_bounds, phase.x_bounds)(reference[:, -1], x)
        goal, counted, input_goal = (item._value.T for item in self.written.values())
        goal[:], counted[:], input_goal[:] = np.where(counts, reference, 0.0).T, counts.T, u
        if (np.abs(changes := np.diff(reference)) > 0).any():
            known = np.where(counts, reference, rest[:, None])
            share = 0.0 if phase.plant.dt else 0.5
            middles, time = known[:, :-1] + share * np.diff(known), dt * (np.arange(self.N) + share)
            with np.errstate(all="ignore"):
                # A free state is taken to be at rest, as it is for a set point.
                rates = np.where(np.isnan(changes), 0.0, changes / dt)
                input_goal[:-1] = inputs_for(phase, middles, rates, u, time).T


def _weights_inside(term: Term) -> Array:
    size = len(term.arguments[1]._value)  # type: ignore[union-attr]
    root = np.array([term.edge_type(x, np.zeros(size), np.ones(size)) for x in np.eye(size)])
    return root @ root.T


def as_reference(given: Any, names: tuple[str, ...], N: int) -> Array | None:
    """Return an array with a column per node and NaN where it is free, or None for a set point."""
    is_array = isinstance(given, np.ndarray)
    if is_array and (given.ndim < 2 or given.shape[-1] != N + 1) and given.size == len(names):
        return None
    if isinstance(given, dict):
        given = by_label(given, "x_target", names, None)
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
