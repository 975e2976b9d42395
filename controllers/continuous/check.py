"""Hold a plan on a mesh against an accurate integration under its polynomial inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array
from ..problem.check import PlanCheck, broken_bounds, verdict, worst
from ..problem.phase import Phase
from ..problem.terms import stage
from .mesh import Interval, Mesh, radau, sampled, state_nodes
from .program import own_terms


def _running(phase: Phase, params: Any, t: Any, x: Array, u: Array) -> Array:
    if phase.running_cost is None:
        return np.zeros(np.size(t))
    known = {stage.t: t, stage.x: x, stage.u: u, stage.params: params}
    return phase.running_cost.term.values(known)[0]


def _respond(phase: Phase, params: Any, item: Interval, x: Array, shares: Array) -> Array:
    """Return the true states and the running cost so far, at some shares of an interval."""
    from scipy.integrate import solve_ivp

    def rate(share: float, y: Array) -> Array:
        t, _, u = item.at([share])
        u, state = np.clip(u.T, *phase.u_bounds).T, y[:-1, None]
        rates = phase.rates(state, u, t, params), _running(phase, params, t, state, u)
        return item.length * np.append(*rates)

    floor = 1e-13 * np.append(abs(item.states).max(axis=0) + 1e-3, 1.0)
    found = solve_ivp(rate, (0, 1), [*x, 0.0], "LSODA", shares, rtol=1e-11, atol=floor)
    if not (found.success and np.isfinite(found.y).all()):
        raise ModelError(f"{phase.plant.name} cannot be integrated from t = {item.begin:g} on")
    return found.y


def check_mesh(
    phases: Sequence[Phase],
    mesh: Mesh,
    params: list[Any],
    ends: Sequence[Array],
    samples: int,
    tolerance: float | None,
) -> PlanCheck:
    """Integrate one interval after another, and look at everything that should hold."""
    x = start = mesh[0][0].states[0]
    shares, times, responses, found = np.linspace(0.0, 1.0, samples + 1), [], [], list[Any]()
    errors, cost_error, cost_size = np.zeros(len(x)), 0.0, 0.0
    for number, (phase, intervals, p) in enumerate(zip(phases, mesh, params, strict=True)):
        x, blocks = phase.entered(x) if number else x, list[Array]()
        for item in intervals:
            response, points = _respond(phase, p, item, x, shares), item.kind[0]
            x, blocks = response[:-1, -1], [*blocks, response[:-1]]
            errors = np.maximum(errors, abs(x - item.states[-1]))
            rates = _running(phase, p, *item.at(state_nodes(points)[1:]))
            claimed = float(rates @ radau(points).rows[-1])
            cost_error += response[-1, -1] - item.length * claimed
            cost_size += item.length * (abs(claimed) + phase.time_weight)
        (t, planned, u), states = sampled(intervals, shares), np.hstack(blocks)
        known = {stage.t: t, stage.x: states, stage.u: u, stage.params: p, stage.x_start: start}
        found += broken_bounds(phase, t, states)
        for term in own_terms(phase):
            if term.is_hard:
                found += worst(term, known)
            else:
                final = float(term.costs(known | {stage.x: planned})[-1])
                cost_error += float(term.costs(known)[-1]) - final
                cost_size += abs(final)
        misses = np.nan_to_num(phase.plant.difference(x, ends[number]))
        times.append(t)
        responses.append(states)
    return verdict(times, responses, misses, errors, (cost_error, cost_size), found, tolerance)
