"""A chain of masses on springs, after Wirsching, Bock and Diehl (2006)."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .case import GRAVITY, Case
from .tracking_loop import TrackingLoop

_MASS, _STIFFNESS, _REST_LENGTH = 0.033, 1.0, 0.033


def chain(masses: int, x: Any, u: Any) -> tuple:
    """Free masses between a wall and an end that is moved by hand.

    States: the positions of the masses and of the end, then the velocities of the masses.
    Inputs: the velocity of the end.
    """
    positions = 3 * (masses + 1)
    points = [(0.0, 0.0, 0.0), *((x[i], x[i + 1], x[i + 2]) for i in range(0, positions, 3))]
    pulls = [_pull(near, far) for near, far in zip(points, points[1:], strict=False)]
    accelerations = []
    for back, ahead in zip(pulls, pulls[1:], strict=False):
        accelerations += [ahead[0] - back[0], ahead[1] - back[1], ahead[2] - back[2] - GRAVITY]
    velocities = [x[positions + i] for i in range(3 * masses)]
    return (*velocities, u[0], u[1], u[2], *accelerations)


def at_rest(masses: int, end: tuple[float, float, float]) -> tuple[float, ...]:
    """Return the state in which the chain hangs still from the wall and from `end`."""
    # At rest each spring pulls as the one before it does, plus one weight. So the first
    # pull decides the shape; iterating on it contracts, since slack is short beside stretch.
    weights = np.outer(np.arange(masses + 1), (0, 0, GRAVITY))
    compliance = _MASS / _STIFFNESS
    springs = np.zeros_like(weights)
    first = np.zeros(3)
    for _ in range(60):
        first += (end - springs.sum(axis=0)) / (compliance * len(springs))
        pulls = first + weights
        directions = pulls / np.linalg.norm(pulls, axis=1, keepdims=True)
        springs = compliance * pulls + _REST_LENGTH * directions
    inner = np.cumsum(springs, axis=0)[:-1].ravel().tolist()
    return (*inner, *end, *[0.0] * len(inner))


def _pull(near: tuple, far: tuple) -> list:
    """Return the force per mass with which a spring pulls its near end."""
    span = [b - a for a, b in zip(near, far, strict=True)]
    length = np.sqrt(span[0] * span[0] + span[1] * span[1] + span[2] * span[2])
    tension = _STIFFNESS / _MASS * (1 - _REST_LENGTH / length)
    return [tension * part for part in span]


def _loop(masses: int) -> TrackingLoop:
    return TrackingLoop(
        name=f"chain of {masses} masses",
        dynamics=partial(chain, masses),
        N=40,
        dt=0.1,
        Q=(2.0,) * (3 * masses) + (25.0,) * 3 + (1.0,) * (3 * masses),
        R=(0.1, 0.1, 0.1),
        start=at_rest(masses, (0.3, 0.6, 0.3)),
        target=at_rest(masses, (0.9, 0.0, 0.0)),
        u_target=(0.0, 0.0, 0.0),
        u_bounds=(-1.0, 1.0),
        steps=40,
    )


SHORT_LOOP = _loop(3)
LONG_LOOP = _loop(5)

REST_TO_REST = Case(
    name="chain of masses",
    source="Wirsching, Bock and Diehl, with the constants of acados's example; the task is ours",
    dynamics=partial(chain, 4),
    states=27,
    inputs=3,
    start=at_rest(4, (1.0, 0.0, 0.0)),
    target=at_rest(4, (0.5, 0.8, 0.3)),
    u_bounds=(-1, 1),
    tf_guess=2,
    best=1.866971,
)
