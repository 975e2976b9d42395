"""Recorded data, as users give it and as a fit needs it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_vector
from ...plants import Plant
from ..problem.bounds import as_state


@dataclass(frozen=True, eq=False)
class Experiment:
    """One recorded run of a plant.

    Parameters
    ----------
    time : array_like
        In rising order, with any spacing.
    outputs : array_like or DataFrame
        A column per time, with NaN where nothing was measured. A table has a row per time. Unless
        the fit has a `measurement`, its columns go by the names of the states.
    inputs : array_like or DataFrame, optional
        Likewise. Each is held until the next time, so the last may be left out.
    x_start : array_like or dict, optional
        The state at ``time[0]``. Components that are None or not named are fitted.
    name : str, optional
        What messages and plots call it.
    """

    time: Any
    outputs: Any
    inputs: Any = None
    x_start: Any = None
    name: str | None = None


class Record(NamedTuple):
    """An experiment that has been checked, with a row per time."""

    name: str
    time: Array
    outputs: Array
    inputs: Array
    start: Array


def _rows(given: Any, name: str, labels: Sequence[str] | None, size: int, count: int) -> Array:
    if hasattr(given, "columns"):
        if labels and not set(labels) & set(given.columns):
            raise ModelError(f"{name} must have a column among {list(labels)}")
        given = (given.reindex(columns=list(labels)) if labels else given).T
    try:
        table = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a table of numbers") from None
    if name == "inputs" and table.shape == (size, count - 1):
        table = np.column_stack([table, table[:, -1]])
    if table.shape != (size, count):
        raise ModelError(
            f"{name} must have the shape {size, count}, a column per time, not {table.shape}"
        )
    if np.isinf(table).any():
        raise ModelError(f"{name} must be finite")
    return table.T


def checked(given: Any, number: int, plant: Plant, outputs: int | None) -> Record:
    """Return an experiment as arrays. Without a count of `outputs`, the states are measured."""
    if not isinstance(given, Experiment):
        raise ModelError(f"experiments[{number}] must be an Experiment, not {given!r}")
    name = f"experiment {number}" if given.name is None else str(given.name)
    try:
        time = as_vector(given.time, "time")
        if len(time) < 2 or (np.diff(time) < 0).any() or time[0] == time[-1]:
            raise ModelError("time must hold two or more times, in rising order")
        labels = None if outputs else plant.state_names
        measured = _rows(given.outputs, "outputs", labels, outputs or plant.n_states, len(time))
        inputs = np.zeros((len(time), 0))
        if plant.n_inputs:
            if given.inputs is None:
                raise ModelError(f"inputs must be given, since the plant has {plant.n_inputs}")
            inputs = _rows(given.inputs, "inputs", plant.input_names, plant.n_inputs, len(time))
            inputs[-1] = np.where(np.isnan(inputs[-1]), inputs[-2], inputs[-1])
            if np.isnan(inputs).any():
                raise ModelError(f"inputs must hold all of {list(plant.input_names)} at all times")
        steps = np.diff(time) / (plant.dt or np.inf)
        if (abs(steps - np.rint(steps)) > 1e-6).any():
            raise ModelError(f"time must advance by whole steps of the plant's dt = {plant.dt:g}")
        return Record(
            name, time, measured, inputs, as_state(given.x_start, "x_start", plant.state_names)
        )
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
