"""The last N intervals as an optimal control problem, whose inputs are the process noise.

The graph never changes. A window that is not yet full begins with intervals of no length, no
noise and no measurement.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import Function, equality, least_squares
from ...hypergraph.arguments import Array, as_bounds
from ...plants import Plant
from ...solvers import Solver, Start
from ...solvers.realtime import Stepper
from ..problem.horizon import Horizon
from ..problem.integrators import EULER
from ..problem.parameters import Parameter, Signal
from ..problem.phase import Phase
from ..problem.problem import Ends, Problem
from ..problem.terms import Term, stage
from ..problem.trajectory import Scales, Trajectory
from .model import AugmentedPlant, Sensors

# Gauss-Newton needs two or three iterations, and the next update goes on where this one stops.
_ITERATIONS = 8
# Scales are renewed when a standard deviation has changed by this factor.
_RESCALE = 10.0
# A fit's cost is about its number of measurements. Noise does not explain so many times as much.
_UNLIKELY = 3.0
FITTED = ("converged", "unfinished")


class Prior(NamedTuple):
    """The arrival cost ``|root @ (z - mean)|^2``, which sums up all that has left the window."""

    mean: Array
    root: Array


class _Live(NamedTuple):
    """The graph, its solver, and views of the graph's data."""

    horizon: Horizon
    stepper: Stepper
    intervals: Array
    measured: Array
    arrival: Array


class Window:
    """Fits the unknowns at N + 1 nodes to the measurements at the last N of them."""

    def __init__(
        self, model: AugmentedPlant, sensors: Sensors, count: int, N: int, solver: Solver
    ) -> None:
        self._model, self._solver, self._N = model, solver, N
        self._likely_cost = max(N * count, 5)
        size, data = len(model.names), model.plant.n_inputs + 2 + model.known_params.size
        # A row holds a node, with its measurement and weights, and the interval that follows it.
        limits = np.cumsum([0, size, 2 * count + sensors.held, data, size, size]).tolist()
        self._states, self._measured, self._data, self._deviations, self._noise = (
            slice(*pair) for pair in itertools.pairwise(limits)
        )
        self._interval = slice(self._data.start, self._deviations.stop)
        self._table, self._scale = np.zeros((N + 1, limits[-1])), np.zeros(size)
        self._problem = Problem((self._phase(sensors, count),), (N,))
        self._live: _Live | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_live": None}

    def _phase(self, sensors: Sensors, count: int) -> Phase:
        model, outputs, periods = self._model, sensors.outputs, tuple(sensors.periods.items())
        advance, size, m = model.advance, len(model.names), model.plant.n_inputs

        def transition(z: Any, w: Any, z_next: Any, interval: Any) -> Any:
            u, dt, t, p = interval[:m], interval[m], interval[m + 1], interval[m + 2 : -size]
            return z_next - advance(z, u, dt, t, p) - interval[-size:] * w

        def misfit(z: Any, measured: Any) -> Any:
            misses = outputs(np.array([*z, *measured[2 * count :]])) - measured[:count]
            for index, period in periods:
                misses[index] -= period * np.floor(misses[index] / period + 0.5)
            return measured[count : 2 * count] * misses

        def arrival(z: Any, prior: Any) -> Any:
            return prior[size:].reshape(size, size) @ (z - prior[:size])

        def noise(w: Any) -> Any:
            return w

        def term(kind: Any, function: Any, arguments: tuple[Any, ...], **options: Any) -> Term:
            edge_type = kind(Function(function, freeze=True), linear=options.pop("linear", False))
            return Term(edge_type, arguments, function.__name__, **options)

        # The transition stands in for the dynamics, so this plant only gives the sizes.
        walk, free = Plant(lambda z, w: w, size, size), as_bounds(None, "noise", size)
        row = np.concatenate([model.data(np.zeros(m), 0.0, 0.0), np.zeros(size)])
        intervals = Signal("intervals", np.repeat(row[:, None], self._N + 1, axis=1), self._N)
        measured = Signal(
            "measurements", np.zeros((2 * count + sensors.held, self._N + 1)), self._N
        )
        prior = Parameter("prior", np.zeros(size + size * size))
        read = (stage.x, stage.u, stage.x_next, intervals)
        return Phase(
            walk,
            Function(walk.function),
            EULER,
            "global",
            u_bounds=free,
            x_bounds=(model.lower, model.upper),
            du_bounds=free,
            dt_bounds=(1.0, 1.0),
            time_weight=0.0,
            transition=term(equality, transition, read, rank=0, power=0),
            terms=(
                term(least_squares, arrival, (stage.x_start, prior), terminal=True),
                term(least_squares, noise, (stage.u,), linear=True),
                term(least_squares, misfit, (stage.x, measured), after_start=True),
            ),
        )

    def restart(self, z: Array) -> None:
        """Empty the window, and put every node at z."""
        self._table[:], self._scale[:] = 0.0, 0.0
        self._table[:, self._states] = z
        self._table[:, self._data] = self._model.data(
            np.zeros(self._model.plant.n_inputs), 0.0, 0.0
        )

    def slide(self, data: Array, noise: Array, predicted: Array) -> None:
        """Drop the oldest interval, and add one that ends near `predicted`, with no measurement."""
        table = self._table
        table[-1, self._data], table[-1, self._deviations] = data, noise
        table[:-1] = table[1:]
        table[-1, self._measured], table[-1, self._states] = 0.0, predicted

    def fit(self, measurement: Array, prior: Prior, scale: Array) -> tuple[Array, str]:
        """Give the last node its outputs, weights and inputs; return its estimate and a status."""
        table = self._table
        table[-1, self._measured] = measurement
        horizon, stepper, intervals, measured, arrival = self._live or self._build()
        intervals[:], measured[:] = table[:, self._interval], table[:, self._measured]
        np.concatenate((prior.mean, prior.root.ravel()), out=arrival)
        ratios = self._scale / scale
        if not 1 / _RESCALE < ratios.min() <= ratios.max() < _RESCALE:
            self._scale = scale.copy()
            horizon.set_scales((Scales(scale, np.ones(scale.size), 1.0),))
            stepper.load(Start(horizon.graph.values))
        layout, values = horizon.layouts[0], (stepper.values,)
        states, noise = layout.x.rows(values, self._N), layout.u.rows(values, self._N)
        states[:], noise[:] = table[:, self._states], table[:-1, self._noise]
        status = stepper.step(iterations=_ITERATIONS)
        has_failed = status not in FITTED
        if has_failed or self._is_trapped(stepper):
            solution = self._solver.attempt(horizon.graph, Start(stepper.values.copy()))
            if solution.converged and (has_failed or solution.cost < stepper.cost):
                stepper.load(solution)
                status, values = solution.status, (solution.values,)
                states, noise = layout.x.rows(values, self._N), layout.u.rows(values, self._N)
            elif has_failed:
                return table[-1, self._states].copy(), solution.status
        table[:, self._states], table[:-1, self._noise] = states, noise
        return states[-1].copy(), status

    def _is_trapped(self, stepper: Stepper) -> bool:
        """Tell whether a bound holds the fit at a cost that the noise does not explain.

        A reaction of second order has no slope at zero, say. A cold solve starts off the bound.
        """
        is_unlikely = stepper.cost > _UNLIKELY * self._likely_cost
        return is_unlikely and bool(stepper.bound_multipliers.any())

    def _build(self) -> _Live:
        N, size = self._N, self._scale.size
        sample = (Trajectory(np.ones(N), self._table[:, self._states], np.zeros((N, size))),)
        free = Ends((np.full(size, np.nan),) * 2)
        horizon = Horizon(self._problem, sample, free)
        # A solve now compiles what a later update would need if its warm start failed.
        self._solver.attempt(horizon.graph, horizon.load(sample, free))
        spans, values = horizon.layouts[0].data, (horizon.graph.values,)
        intervals, measured, arrival = (
            spans[key].rows(values, N) for key in ("dynamics 3", "2 misfit 1", "0 arrival 1")
        )
        self._scale[:] = 0.0
        self._live = _Live(
            horizon, Stepper(horizon.graph, self._solver), intervals, measured, arrival[0]
        )
        return self._live
