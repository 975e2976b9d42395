"""Small problems from the textbooks: oscillators, integrators, beads on a wire."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import pi

from .case import GRAVITY, OWN_PROBLEM, Case
from .cost_case import CostCase


def van_der_pol(x: Any, u: Any) -> tuple:
    """States: position, speed. Input: force."""
    return x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]


VAN_DER_POL = Case(
    name="Van der Pol",
    source="Rösmann, Makarow and Bertram",
    dynamics=van_der_pol,
    states=2,
    inputs=1,
    start=(0, 0),
    target=(0.8, 0),
    u_bounds=(-1, 1),
    tf_guess=1.5,
    best=1.529744,
)


def mass(x: Any, u: Any) -> tuple:
    """States: position, speed. Input: acceleration."""
    return x[1], u[0]


SPEED_LIMITED_MASS = Case(
    name="speed-limited mass",
    source="closed form",
    dynamics=mass,
    states=2,
    inputs=1,
    start=(0, 0),
    target=(100, 0),
    u_bounds=(-1, 1),
    x_bounds=((None, -5), (None, 5)),
    tf_guess=20,
    best=25.0,
    published=25.0,
)


RATE_LIMITED_MASS = Case(
    name="rate-limited mass",
    source=OWN_PROBLEM,
    dynamics=mass,
    states=2,
    inputs=1,
    start=(0, 0),
    target=(1, 0),
    u_bounds=(-1, 1),
    du_bounds=(-2, 2),
    tf_guess=2,
    best=2.081943,
)


def triple_integrator(x: Any, u: Any) -> tuple:
    """States: position, speed, acceleration. Input: jerk."""
    return x[1], x[2], u[0]


TRIPLE_INTEGRATOR = Case(
    name="triple integrator",
    source="closed form",
    dynamics=triple_integrator,
    states=3,
    inputs=1,
    start=(0, 0, 0),
    target=(1, 0, 0),
    u_bounds=(-1, 1),
    tf_guess=2,
    best=3.176497,
    published=32 ** (1 / 3),
)


def bead_from_height(x: Any, u: Any) -> tuple:
    """States: distance, height, speed. Input: slope of the wire, from straight down."""
    return x[2] * np.sin(u[0]), -x[2] * np.cos(u[0]), 9.80665 * np.cos(u[0])


BRACHISTOCHRONE = Case(
    name="brachistochrone",
    source="Dymos",
    dynamics=bead_from_height,
    states=3,
    inputs=1,
    start=(0, 10, 0),
    target=(10, 5, None),
    u_bounds=(0.01 * pi / 180, 179.9 * pi / 180),
    tf_guess=2,
    best=1.801696,
    published=1.8016,
)


def bead(x: Any, u: Any) -> tuple:
    """States: distance, depth, speed. Input: slope of the wire, downward."""
    return x[2] * np.cos(u[0]), x[2] * np.sin(u[0]), GRAVITY * np.sin(u[0])


def above_wall(x: Any, u: Any) -> tuple:
    """Keep the bead above a sloping wall."""
    return (x[1] - 0.5 * x[0] - 0.1,)


_WALL_ANGLE = np.arctan(0.5)
# A cycloid down to the wall, a slide along it, and a second cycloid; the wall has cot = 2.
_WALL_TIME = float(
    np.sqrt(2 / 9.81 * (1 + 0.1 * 2) * (_WALL_ANGLE + 2))
    - np.sqrt(2 / 9.81 * 0.1 * 2 * (_WALL_ANGLE + 2 - pi / 2))
)


BRACHISTOCHRONE_WITH_WALL = Case(
    name="brachistochrone with a wall",
    source="closed form",
    dynamics=bead,
    states=3,
    inputs=1,
    start=(0, 0, 0),
    target=(1, None, None),
    u_bounds=(0, pi / 2),
    path=above_wall,
    tf_guess=1,
    best=0.5855899,
    published=_WALL_TIME,
)


def boat(x: Any, u: Any) -> tuple:
    """States: position (2) in a shear current. Input: heading."""
    return np.cos(u[0]) - x[1], np.sin(u[0])


ZERMELO = Case(
    name="Zermelo",
    source="Betts",
    dynamics=boat,
    states=2,
    inputs=1,
    start=(3.5, -1.8),
    target=(0, 0),
    tf_guess=5,
    best=5.265366,
    published=5.264932,
)


def particle(x: Any, u: Any) -> tuple:
    """States: position (2), velocity (2). Input: direction of the thrust."""
    return x[2], x[3], 100 * np.cos(u[0]), 100 * np.sin(u[0])


PARTICLE_STEERING = Case(
    name="particle steering",
    source="COPS",
    dynamics=particle,
    states=4,
    inputs=1,
    start=(0, 0, 0, 0),
    target=(None, 5, 45, 0),
    u_bounds=(-pi / 2, pi / 2),
    tf_guess=1,
    best=0.554595,
    published=0.554571,
)


def cubic_decay(x: Any, u: Any) -> tuple:
    """One state, which decays with its cube. Input: its rate."""
    return (u[0] - x[0] ** 3,)


def _half_squares(x: Any, u: Any) -> Any:
    return (x[0] ** 2 + u[0] ** 2) / 2


def _half_effort(x: Any, u: Any) -> Any:
    return u[0] ** 2 / 2


def _squares(x: Any, u: Any) -> Any:
    return x[0] ** 2 + x[1] ** 2 + u[0] ** 2


HYPERSENSITIVE = CostCase(
    name="hypersensitive",
    source="Rao and Mease (2000); the duration and the value as PSOPT has them",
    dynamics=cubic_decay,
    states=1,
    inputs=1,
    start=(1.5,),
    target=(1,),
    u_bounds=(-50, 50),
    x_bounds=(-50, 50),
    tf=50.0,
    running_cost=_half_squares,
    N=500,
    best=1.333954,
    published=1.330826,
)

BRYSON_DENHAM = CostCase(
    name="Bryson-Denham",
    source="Bryson, Denham and Dreyfus (1963); the closed form is 4 / (9 l), with l = 1 / 9",
    dynamics=mass,
    states=2,
    inputs=1,
    start=(0, 1),
    target=(0, -1),
    x_bounds=(None, (1 / 9, None)),
    tf=1.0,
    running_cost=_half_effort,
    N=60,
    best=4.002503,
    published=4.0,
)

VAN_DER_POL_QUADRATIC = CostCase(
    name="Van der Pol quadratic",
    source="after Vassiliadis (1993)",
    dynamics=van_der_pol,
    states=2,
    inputs=1,
    start=(1, 0),
    target=(None, None),
    u_bounds=(-0.3, 1),
    tf=5.0,
    running_cost=_squares,
    N=100,
    best=2.867781,
)
