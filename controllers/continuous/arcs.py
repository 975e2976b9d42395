"""The first mesh: the bang and singular arcs that a plan with constant inputs shows."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, Mask
from ..problem.costates import hamiltonian_of
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.trajectory import Scales
from .mesh import LOW, SINGULAR, Interval, input_nodes, state_nodes

NEAR = 1e-3  # of its range, within which a value counts as on its bound
_STEPS_PER_INTERVAL = 5


def linear_inputs(phase: Phase, plan: Plan, scales: Scales, x: Array) -> Mask:
    """Tell which inputs enter the rates and the running cost linearly. Only those switch."""
    t, u = plan.time[:-1], plan.inputs
    weights = np.random.default_rng(0).uniform(0.5, 1.0, (len(x), 1)) / scales.states[:, None]
    found = []
    for step in np.diag(0.1 * scales.inputs)[:, :, None]:
        low, mid, high = (
            hamiltonian_of(phase, t, x, u + k * step, plan.params, weights) for k in (-1, 0, 1)
        )
        found.append((abs(low + high - 2 * mid) <= 1e-9 * (abs(low) + abs(high)).max()).all())
    return np.array(found, dtype=bool)


def _pins(time: Array, u: Array, low: float, high: float, size: float) -> list[tuple[float, float]]:
    """Return the start of each arc of one input, and its bound or NaN."""
    pins = np.where(u - low < NEAR * size, low, np.where(high - u < NEAR * size, high, np.nan))
    runs = [list(run) for _, run in itertools.groupby(range(len(u)), lambda k: str(pins[k]))]
    for window in zip(runs, runs[1:], runs[2:], strict=False):
        if all(len(run) == 1 for run in window):  # It chatters along a singular arc.
            pins[np.concatenate(window)] = np.nan
    runs = [list(run) for _, run in itertools.groupby(range(len(u)), lambda k: str(pins[k]))]
    starts, values = time[[run[0] for run in runs]], pins[[run[0] for run in runs]]
    for k, run in list(enumerate(runs))[1:-1]:
        before, after = values[k - 1], values[k + 1]
        if np.isnan(values[k]) and len(run) <= 2 and before != after:
            # The switch lies where it keeps the area under the input.
            starts[k] += np.diff(time)[run] @ (u[run] - after) / (before - after)
            starts[k + 1], values[k] = starts[k], after
    return list(zip(starts.tolist(), values.tolist(), strict=True))


def first_mesh(phase: Phase, plan: Plan, scales: Scales, is_linear: Mask) -> list[Interval]:
    """Cover one phase with intervals that end on its switches and where state bounds set in."""
    time, size = plan.time, phase.plant.n_states
    arcs: list[Any] = [
        _pins(time, *row) if linear else [(time[0], np.nan)]
        for linear, *row in zip(is_linear, plan.inputs, *phase.u_bounds, scales.inputs, strict=True)
    ]
    x = np.pad(plan.states, ((0, size - len(plan.states)), (0, 0))).T
    active = (np.minimum(x - phase.x_bounds[0], phase.x_bounds[1] - x) < 1e-6 * scales.states)[1:-1]
    limits = time[2:-1][(active[1:] != active[:-1]).any(axis=1)]
    switches = np.unique([*(start for arc in arcs for start, _ in arc), time[0], time[-1]])
    step = _STEPS_PER_INTERVAL * plan.tf / plan.N
    limits = [t for t in limits if abs(switches - t).min() > step / 3]
    intervals = []
    for begin, end in itertools.pairwise(np.union1d(switches, limits)):
        pins = np.array([[value for start, value in arc if start <= begin][-1] for arc in arcs])
        is_singular = (np.isnan(pins) & is_linear).any()
        kind = SINGULAR if is_singular else LOW
        count = 1 + int((end - begin) / step / (3 if is_singular else 1))
        for a, b in itertools.pairwise(np.linspace(begin, end, count + 1).tolist()):
            states = plan.at(a + (b - a) * state_nodes(kind[0]))[0].T
            states = np.pad(states, ((0, 0), (0, size - states.shape[1])))
            inputs = plan.at(a + (b - a) * (0.05 + 0.9 * input_nodes(kind[1])))[1].T
            intervals.append(Interval(a, b, states, inputs, pins, 0 * states))
    return intervals
