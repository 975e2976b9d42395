"""A user's own guess."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_positive, as_vector, by_label
from ..problem.grids import shares
from ..problem.problem import Ends, Problem
from ..problem.trajectory import Path, Trajectory
from .inverse import inputs_for


@dataclass(frozen=True, eq=False)
class Guess:
    """What you know about a solution. All that is left out is filled in.

    Parameters
    ----------
    states, inputs : array_like or dict, optional
        A row per component, or a dict of rows by name, with any number of points that are evenly
        spaced in time. NaN or None marks what is unknown. A vector of inputs acts throughout.
        Inputs that come without states are simulated.
    tf : float or sequence of float, optional
        The duration, or that of each phase.
    """

    states: Any = None
    inputs: Any = None
    tf: Any = None

    def durations(self, phases: int) -> list[float] | None:
        """Return the duration of each phase, if `tf` is given."""
        if self.tf is None:
            return None
        if np.ndim(self.tf) == 0:
            return phases * [as_positive(self.tf, "guess.tf") / phases]
        return [as_positive(tf, "guess.tf") for tf in as_vector(self.tf, "guess.tf", phases)]


def _rows(given: Any, name: str, names: Sequence[str]) -> list[Array]:
    """Return a row per component, with NaN for what is unknown."""
    if given is None or isinstance(given, dict):
        given = by_label(given or {}, name, names, None)
    try:
        rows = [np.array(row, dtype=np.float64).ravel() for row in given]
    except (TypeError, ValueError):
        rows = (
            [np.array([given], dtype=np.float64)] * len(names) if np.isreal(given) is True else []
        )
    if len(names) == 1 and rows and all(row.size == 1 for row in rows):
        rows = [np.concatenate(rows)]
    if len(rows) != len(names) or any(not row.size or np.isinf(row).any() for row in rows):
        raise ModelError(
            f"{name} must have a row of finite numbers or NaN for each of {list(names)}"
        )
    return rows


def _sampled(row: Array, at: Array, default: Array) -> Array:
    """Interpolate the known entries of a row. Unknown ends are those of `default`."""
    known = ~np.isnan(row)
    if not known.any():
        return default
    if len(row) == 1:
        return np.full(len(at), row[0])
    row = row.copy()
    row[[0, -1]] = np.where(known[[0, -1]], row[[0, -1]], default[[0, -1]])
    known[[0, -1]] = True
    return np.interp(at, np.linspace(0.0, 1.0, len(row))[known], row[known])


def filled_in(guess: Guess, problem: Problem, line: Path, ends: Ends) -> tuple[Path, Ends]:
    """Return the path of a guess, and the ends on the turn of each angle that it takes."""
    plant, total = problem.phases[0].plant, sum(leg.time[-1] for leg in line)
    time = np.cumsum(np.concatenate([[0.0], *(leg.steps for leg in line)])) / total
    defaults = np.vstack([line[0].states, *(leg.states[1:] for leg in line[1:])]).T
    rows = _rows(guess.states, "guess.states", plant.state_names)
    states = np.array([_sampled(row, time, own) for row, own in zip(rows, defaults, strict=True)])
    path, points, node = [], [ends.start], 0
    for phase, leg, end in zip(problem.phases, line, ends.points[1:], strict=True):
        nodes = slice(node, node + len(leg.steps) + 1)
        points.append(plant.nearest(end, states[:, nodes.stop - 1]))
        leg = leg._replace(states=states[:, nodes].T.copy()).bent(*points[-2:])
        x, middles = leg.states.T, (time[nodes][1:] + time[nodes][:-1]) / 2
        with np.errstate(all="ignore"):
            slopes, t = np.diff(x) / leg.steps, ends.t_start + total * middles
            fitted = inputs_for(phase, (x[:, 1:] + x[:, :-1]) / 2, slopes, phase.resting_input, t)
        rows = _rows(guess.inputs, "guess.inputs", phase.plant.input_names)
        inputs = [_sampled(row, middles, own) for row, own in zip(rows, fitted, strict=True)]
        path.append(leg._replace(inputs=np.array(inputs).T.copy()))
        node = nodes.stop - 1
    return tuple(path), ends._replace(points=tuple(points))


def respond(path: Path, problem: Problem, t: float) -> Path | None:
    """Return the true plant's response to a path's inputs, unless it escapes."""
    legs, x = [], path[0].states[0]
    for phase, leg in zip(problem.phases, path, strict=True):
        plant = phase.plant if leg.params is None else phase.plant.with_params(leg.params)
        try:
            states = plant.simulate(x, t + leg.time, leg.inputs.T).T
        except ModelError:
            return None
        legs.append(leg._replace(states=states))
        x, t = states[-1], t + leg.time[-1]
    return tuple(legs)


def simulated(path: Path, problem: Problem, ends: Ends) -> Path | None:
    """Return that response within the bounds, and bent to the ends."""
    if (legs := respond(path, problem, ends.t_start)) is None:
        return None
    pairs = zip(legs, problem.phases, strict=True)
    clipped = tuple(leg._replace(states=leg.states.clip(*phase.x_bounds)) for leg, phase in pairs)
    return bent_to(clipped, problem, ends)


def adopted(path: Path, problem: Problem, ends: Ends) -> Path:
    """Return the path of an earlier plan as a warm start."""
    if len(path) != len(problem.phases):
        raise ModelError(f"guess is a plan of {len(path)} phases, not {len(problem.phases)}")
    for leg, phase in zip(path, problem.phases, strict=True):
        sizes = leg.states.shape[1], leg.inputs.shape[1]
        if sizes != (phase.plant.n_states, phase.plant.n_inputs):
            raise ModelError(f"guess is a plan for {sizes[0]} states and {sizes[1]} inputs")
    return bent_to(regridded(path, problem, problem.counts), problem, ends)


def regridded(path: Path, problem: Problem, counts: Sequence[int], always: bool = False) -> Path:
    """Return a path on other numbers of intervals."""
    rows = zip(path, problem.phases[-len(path) :], counts, strict=True)
    return tuple(
        leg.resample(shares(phase.grid, N)) if always or len(leg.steps) != N else leg
        for leg, phase, N in rows
    )


def bent_to(path: Path, problem: Problem, ends: Ends) -> Path:
    """Return a path that meets the ends, after taking whole turns off its angles."""
    plant = problem.phases[0].plant
    if plant.angles or plant.quaternions:
        first = path[0].states[0]
        nearest = plant.nearest(first, ends.start)
        if (nearest != first).any():
            path = tuple(_turned(leg, plant, first, nearest) for leg in path)
    return tuple(map(Trajectory.bent, path, ends.points, ends.points[1:]))


def _turned(leg: Trajectory, plant: Any, first: Array, nearest: Array) -> Trajectory:
    states, angles = leg.states.copy(), list(plant.angles)
    states[:, angles] += (nearest - first)[angles]
    for start in plant.quaternions:
        part = slice(start, start + 4)
        states[:, part] *= np.sign(nearest[part] @ first[part])
    return leg._replace(states=states, fields=None)
