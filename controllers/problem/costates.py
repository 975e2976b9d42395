"""What the multipliers of a solve say about the optimal control problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.slopes import slopes
from .check import PlannedPhase, term_arguments
from .parameters import Parameter
from .phase import Phase
from .terms import Field, stage
from .trajectory import Scales


def _slopes(part: PlannedPhase, key: str, by: stage, start: Array, scales: Scales) -> Array:
    """Return the slope of a term's part of the Lagrangian by one state, for each of its edges."""
    term, series = part.terms[key], part.path.series or {}
    known = term_arguments(part, key, part.time, part.path.states.T, start, at_stages=True)
    count, fields = known[by].shape[1], (a for a in term.arguments if isinstance(a, Field))
    known |= {item: part.data[item.name][:count].T for item in fields}

    def lagrangian(points: Array) -> Array:
        copies = points.shape[1] // count
        moved = {item: _repeated(item, known[item], copies) for item in term.arguments}
        if not term.is_constraint:
            return term.costs(moved | {by: points})[None]
        weights = np.tile(series[key].rows.T, copies)
        return (weights * term.values(moved | {by: points})).sum(axis=0, keepdims=True)

    return slopes(lagrangian, known[by], scales.states, part.phase.x_bounds)[1][0]


def _repeated(item: Any, values: Any, copies: int) -> Any:
    is_shared = item in (stage.params, stage.x_start) or type(item) is Parameter
    return values if is_shared else np.tile(values, copies)


def costates_of(part: PlannedPhase, start: Array, scales: Scales) -> Array:
    """Return the slope of the cost to go at each node of a phase.

    At the first it is that of the first interval's terms. At a later one, optimality makes it
    equal and opposite to that of the interval before.
    """
    found = np.zeros(part.path.states.T.shape)
    for key, term in part.terms.items():
        if not term.terminal and term.missing < len(part.path.steps):
            if stage.x in term.arguments and not term.first:
                found[:, 0] += _slopes(part, key, stage.x, start, scales)[:, 0]
            if stage.x_next in term.arguments:
                before = _slopes(part, key, stage.x_next, start, scales)
                found[:, 1 : 1 + before.shape[1]] -= before
    return found


def hamiltonian_of(phase: Phase, t: Array, x: Array, u: Array, params: Any, costates: Array) -> Any:
    """Return the cost per time plus the costates times the rates, at points that are columns."""
    value = phase.time_weight + (costates * phase.rates(x, u, t, params)).sum(axis=0)
    if phase.running_cost is None:
        return value
    known = {stage.t: t, stage.x: x, stage.u: u, stage.params: params}
    return value + phase.running_cost.term.values(known)[0]
