"""Fit a plant's params and the unknown starts to experiments."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...hypergraph import Function, Graph, ModelError, least_squares
from ...hypergraph.arguments import Array, as_vector
from ...plants import Plant, as_plant
from ...solvers import SensitivityWarning, Solver, sensitivity, solve
from ...solvers.optimum import Point
from ..problem.bounds import as_param_bounds
from ..problem.terms import takes
from .experiment import Experiment, Record, checked
from .result import Fit, FittedRun
from .shooting import Shooting

# Within a step, a state may err by this share of the noise, or of its range. Its end errs far less.
_OF_NOISE, _OF_RANGE, _FLOOR = 1e-3, 1e-5, 1e-7
_HALVINGS, _MOST_STEPS = 14, 200_000


def fit(
    plant: Any,
    experiments: Experiment | Sequence[Experiment],
    measurement: Callable[..., Any] | None = None,
    noise: Any = None,
    free_params: Any = None,
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    solver: str | Solver = "auto",
) -> Fit:
    """Find the params and the unknown starts that explain the experiments best.

    Each measured time has a state of its own, so the first params need not give a stable plant.
    The steps between them are halved until their error is far below the noise.

    Parameters
    ----------
    plant : Plant
        The model. Its `params` are the first guess, and stay as they are.
    experiments : Experiment or sequence of Experiment
    measurement : callable, optional
        ``g(x)``, ``g(x, u)`` or ``g(x, u, p)``. By default all states are measured.
    noise : float or array_like, optional
        The standard deviation of each output. Without it they count alike, and the residuals
        estimate their common one.
    free_params : dict, optional
        ``{index: (lower, upper)}`` for each param to be fitted. By default all are, unbounded.
    loss, f_scale
        As in `least_squares`, for data with outliers.
    solver : str or Solver

    Warns
    -----
    SensitivityWarning
        If the data do not determine some params.
    """
    plant = as_plant(plant)
    guess = np.zeros(1) if plant.params is None else plant.params
    outputs = _outputs(plant, measurement)
    given = [experiments] if isinstance(experiments, Experiment) else experiments
    if not isinstance(given, list | tuple) or not given:
        raise ModelError(f"experiments must be a list of Experiment, not {experiments!r}")
    with np.errstate(all="ignore"):
        size = len(outputs(np.ones(plant.n_states), np.ones(plant.n_inputs), guess))
    records = [checked(item, k, plant, measurement and size) for k, item in enumerate(given)]
    deviations = as_vector(1.0 if noise is None else noise, "noise", size, broadcast=True)
    if (deviations <= 0).any():
        raise ModelError(f"noise must be positive, not {noise!r}")
    if free_params is None:
        free_params = dict.fromkeys(range(0 if plant.params is None else len(guess)), (None, None))
    lower, upper = as_param_bounds(free_params, plant) or np.full((2, len(guess)), np.nan)
    fixed = np.isnan(lower)
    lower, upper = np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper)

    def residuals(x: Any, row: Any, p: Any) -> Any:
        return row[size : 2 * size] * (outputs(x, row[2 * size :], p) - row[:size])

    function = Function(residuals, freeze=True, name="misfit")
    misfit, shooting = least_squares(function, loss=loss, f_scale=f_scale), Shooting(plant)
    guesses = (
        _first_states(plant, record, measurement is None, outputs, guess) for record in records
    )
    paths, params = list(map(shooting.first_path, records, guesses)), np.clip(guess, lower, upper)
    for left in range(_HALVINGS, -1, -1):
        graph = Graph()
        vertex = graph.add_vertex("params", params, lower, upper, fixed)
        pairs = zip(records, paths, strict=True)
        states = [shooting.add(graph, *pair, vertex, misfit, 1 / deviations) for pair in pairs]
        solution = solve(graph, solver)
        params, runs = solution[vertex], []
        paths = [path._replace(states=solution[x]) for path, x in zip(paths, states, strict=True)]
        for record, path in zip(records, paths, strict=True):
            x = path.states[shooting.measured_nodes(record, path)]
            time = shooting.node_times(path.time)
            inputs = record.inputs[np.searchsorted(record.time, time, side="right") - 1]
            misses = outputs.map(x.T, record.inputs.T, params) - record.outputs.T
            curve = outputs.map(path.states.T, inputs.T, params)
            runs.append(
                FittedRun(record.name, record.time, x.T, record.outputs.T, misses, time, curve)
            )
        share = _accuracy(runs)
        coarse: list[Any] = [
            (shooting.errors(record, path, params) > share * _sizes(path.states)).any(axis=1)
            for record, path in zip(records, paths, strict=True)
        ]
        if not any(which.any() for which in coarse):
            break
        if not left or sum(map(len, coarse)) > _MOST_STEPS:
            warnings.warn(
                "The integration may err by more than a share of the noise.", stacklevel=2
            )
            break
        paths = list(map(shooting.halved, paths, coarse))

    count = sum(np.count_nonzero(~np.isnan(record.outputs)) for record in records)
    count -= np.count_nonzero(~fixed) + sum(np.isnan(record.start).sum() for record in records)
    point = Point(solution.values, solution.multipliers, solution.bound_multipliers)
    places = sensitivity.positions_of(vertex)
    covariance = sensitivity.covariance(graph, point, places, places, warns=False)
    factor = 1.0 if noise is not None else solution.cost / count if count > 0 else np.nan
    names = plant.state_names if measurement is None else tuple(f"y{k + 1}" for k in range(size))
    kept = slice(0 if plant.params is None else None)
    found = Fit(
        params[kept],
        np.where(np.isinf(covariance), np.inf, factor * covariance)[kept, kept],
        solution.cost,
        factor**0.5 * deviations,
        plant if plant.params is None else plant.with_params(params),
        solution,
        tuple(runs),
        names,
        np.inf if noise is not None else int(count),
    )
    if found.undetermined:
        message = (
            f"The data cannot tell the params {list(found.undetermined)} apart, or say nothing"
        )
        warnings.warn(
            f"{message} of them. Fix one, or measure more.", SensitivityWarning, stacklevel=2
        )
    return found


def _outputs(plant: Plant, measurement: Any) -> Function:
    """Return the outputs as a function of (x, u, p)."""
    measurement = (lambda x: x) if measurement is None else measurement
    count = next((k for k in (1, 2, 3) if callable(measurement) and takes(measurement, k)), 0)
    if not count:
        raise ModelError(f"measurement must take (x), (x, u) or (x, u, p), not be {measurement!r}")
    g = Function(measurement)
    return Function(lambda *given: g(*given[:count]), freeze=True, name=g.name)


def _first_states(
    plant: Plant, record: Record, is_direct: bool, outputs: Function, p: Array
) -> Array:
    """Guess the state at each time: from an output that equals it, or else the start's value."""
    start = np.nan_to_num(record.start, nan=0.0 if is_direct else 0.1)
    states = np.tile(start, (len(record.time), 1))
    probes = np.random.default_rng(0).uniform(0.5, 1.0, (plant.n_states, 2))
    seen = outputs.map(probes, record.inputs[0], p)
    for output, state in np.argwhere((seen[:, None] == probes).all(axis=2)).tolist():
        if (known := ~np.isnan(record.outputs[:, output])).any():
            states[:, state] = np.interp(
                record.time, record.time[known], record.outputs[known, output]
            )
    states[0] = np.where(np.isnan(record.start), states[0], record.start)
    return states


def _sizes(states: Array) -> Array:
    sizes = np.ptp(states, axis=0) + 1e-3 * abs(states).max(axis=0)
    return sizes + 1e-6 * sizes.max()


def _accuracy(runs: list[FittedRun]) -> float:
    """Return the share of a state's range by which the integration may err."""
    misses = np.hstack([run.residuals for run in runs])
    ranges = np.ptp(np.hstack([run.curve for run in runs]), axis=1)
    counts = np.count_nonzero(~np.isnan(misses), axis=1)
    used = (counts > 0) & (ranges > 0)
    noise = np.sqrt(np.nansum(misses**2, axis=1)[used] / counts[used]) / ranges[used]
    return float(np.clip(_OF_NOISE * noise.min(initial=1.0), _FLOOR, _OF_RANGE))
