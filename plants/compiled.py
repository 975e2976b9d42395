"""A plant's function as machine code, for many points at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..hypergraph.arguments import Array
from .plant import Plant, function_of


class CompiledPlant:
    """A plant's function, frozen now and compiled on first use. It follows the plant's params."""

    _routine: Any = None

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._function = function_of(plant)

    def __call__(self, states: Array, inputs: Array, t: float = 0.0) -> Array:
        """Return f for each column of states and inputs, with NaN where the function fails."""
        plant = self._plant
        blocks = (
            [states, inputs] if plant.params is None else [states, inputs, plant.params[:, None]]
        )
        if self._routine is None:
            sample = [block[:, :1].sum(axis=1) for block in blocks]
            self._routine = self._function.routine([t, *sample] if plant.time_varying else sample)
        if plant.time_varying:
            blocks.insert(0, np.array([[t]]))
        return self._routine.run(*blocks, count=states.shape[1])
