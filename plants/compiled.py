"""A plant's function as machine code, for many points at once."""

from __future__ import annotations

from typing import Any

from ..hypergraph import Function
from ..hypergraph.arguments import Array
from .plant import Plant


class CompiledPlant:
    """A plant's function, frozen now and compiled on first use. It follows the plant's params."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._function = Function(plant.function, outputs=plant.n_states)

    def __call__(self, states: Array, inputs: Array, t: Any = 0.0) -> Array:
        """Return f for each column of states and inputs, with NaN where the function fails."""
        plant = self._plant
        time = (t,) if plant.time_varying else ()
        params = () if plant.params is None else (plant.params,)
        return self._function.map(*time, states, inputs, *params)
