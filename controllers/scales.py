"""The size of a typical change of each state and input, in whatever units the user has chosen."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..hypergraph.arguments import Array
from .model import Model
from .trajectory import Trajectory

_PROBES = 16


class Scales(NamedTuple):
    """What `Horizon.set_scales` takes."""

    states: Array
    inputs: Array
    dt: float

    def suit(self, other: Scales) -> bool:
        """Tell whether these differ too little from the other for a solver's tolerance to suffer."""
        ratios = [
            *(self.states / other.states).tolist(),
            *(self.inputs / other.inputs).tolist(),
            self.dt / other.dt,
        ]
        return min(ratios) > 1e-3 and max(ratios) < 50


@functools.cache
def _signs(rows: int) -> Array:
    """Return a fixed, irregular pattern of -1 and 1 with both signs at each point of a guess."""
    half = np.random.default_rng(rows).choice([-1.0, 1.0], (rows, _PROBES // 2))
    return np.hstack([half, -half])


@functools.lru_cache(maxsize=256)
def _picks(N: int) -> Array:
    return np.tile(np.linspace(0, N - 1, _PROBES // 2).round().astype(np.intp), 2)


def input_scales(model: Model, inputs: Array) -> Array:
    """Return half the range that the bounds allow, or what a guess uses where there are none."""
    half = model.input_half_range
    if model.inputs_bounded:
        return half
    used = np.abs(inputs).max(axis=0)
    return np.where(np.isfinite(half), half, np.where(used > 1e-9, used, 1.0))


def estimate_scales(model: Model, guess: Trajectory, share: float = 0.25) -> Scales:
    """Scale each state by its range in a guess, or by a `share` of how far it could move.

    The second matters where a guess holds a state still that the solution will move.
    """
    N, states = len(guess.steps), guess.states
    tf = max(float(guess.steps.sum()), 1e-300)
    inputs = input_scales(model, guess.inputs)
    picks = _picks(N)
    x, u = states[picks].T, guess.inputs[picks].T
    lower, upper = model.u_bounds
    u = np.minimum(np.maximum(u + inputs[:, None] * _signs(len(u)), lower[:, None]), upper[:, None])
    scales = states.max(axis=0) - states.min(axis=0)
    # Each pass reaches one integrator further down a chain.
    for _ in range(min(len(x), 6)):
        rates = np.abs(model.dynamics.map(x, u, *model.params))
        reach = share * tf * np.fmax.reduce(rates, axis=1)
        scales = np.fmax(scales, np.where(reach < np.inf, reach, 0.0))
        if scales.all():
            break
        x = states[picks].T + scales[:, None] * _signs(len(x) + 1)[1:]
        x = np.clip(x, model.x_bounds[0][:, None], model.x_bounds[1][:, None])
    scales = np.minimum(scales, model.state_range)
    # A change much smaller than this is lost in the rounding of the value itself.
    scales = np.maximum(np.where(scales > 0, scales, 1.0), 1e-9 * np.abs(states[0]))
    return Scales(scales, inputs, tf / N)
