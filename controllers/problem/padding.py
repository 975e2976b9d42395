"""Phases with fewer states than the others, filled up with states that rest at zero."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import Function
from ...plants import Plant
from .algebraic import around
from .phase import Phase
from .terms import Term, stage

_STATES = (stage.x, stage.x_next, stage.x_start)


def _shortened(function: Any, lengths: tuple[int | None, ...], zeros: int = 0) -> Any:
    def shortened(*given: Any) -> Any:
        values = function(
            *[x if n is None else x[:n] for x, n in zip(given, lengths, strict=False)]
        )
        return np.array([*values, *zeros * [0.0]])

    return shortened


class _Padded(Plant):
    """A plant with further states. It has the params of the given one."""

    def __init__(self, plant: Plant, dynamics: Function, size: int) -> None:
        n = plant.n_states
        lengths = (*[None] * plant.time_varying, n, None, None)
        self._plant, self.rates = plant, _shortened(dynamics, lengths, size - n)
        super().__init__(
            _shortened(Function(plant.function), lengths, size - n),
            [*plant.state_names, *(f"unused state {k + 1}" for k in range(n, size))],
            plant.input_names,
            params=plant.params,
            angles=plant.angles,
            quaternions=plant.quaternions,
            time_varying=plant.time_varying,
            dt=plant.dt,
            name=plant.name,
        )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"rates": None}

    @property
    def params(self) -> Any:
        """Those of the given plant, unless this is a twin with its own."""
        return self._params if self._plant is None else self._plant.params

    @params.setter
    def params(self, values: Any) -> None:
        self._plant, self._params = None, np.array(values, float)  # type: ignore[assignment]


def padded(phase: Phase, size: int, first_size: int) -> Phase:
    """Return a phase with `size` states, in a problem whose start has `first_size`."""
    n = phase.plant.n_states
    sizes: dict[Any, int] = {stage.x: n, stage.x_next: n, stage.x_start: first_size}

    def term_for(term: Term) -> Term:
        lengths = tuple(sizes[item] if item in _STATES else None for item in term.arguments)
        if all(length in (None, size) for length in lengths):
            return term
        kind = around(term.edge_type, _shortened(term.edge_type.function, lengths))
        return replace(term, edge_type=kind)

    phase = replace(phase, terms=tuple(map(term_for, phase.terms)))
    if n == size:
        return phase
    plant, running = _Padded(phase.plant, phase.dynamics, size), phase.running_cost
    if running is not None:
        function = _shortened(running.function, (*[None] * running.reads_time, n, None, None))
        running = running._replace(function=Function(function, freeze=True, name="running_cost"))
    lower, upper = np.hstack([phase.x_bounds, np.full((2, size - n), [[-np.inf], [np.inf]])])
    return replace(
        phase,
        plant=plant,
        dynamics=Function(plant.rates, outputs=size, freeze=True, name=phase.dynamics.name),
        x_bounds=(lower, upper),
        running_cost=running,
        stated_plant=phase.plant,
        _built={},
    )


def padded_reset(reset: Any, before: int, after: int, size: int) -> Function:
    """Return a reset map between states of the full size."""
    function = Function(reset, outputs=after)
    whole = _shortened(function, (before,), size - after)
    return Function(whole, outputs=size, freeze=True, name=function.name)
