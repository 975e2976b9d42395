"""Quadrotors, in the plane and in space."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import pi

from .case import GRAVITY, OWN_PARAMETERS, Case
from .cost_case import CostCase, Waypoint
from .tracking_loop import TrackingLoop


def planar_quadrotor(x: Any, u: Any) -> tuple:
    """States: position (2), pitch, velocity (2). Inputs: thrust per mass, pitch rate."""
    return x[3], x[4], u[1], u[0] * np.sin(x[2]), u[0] * np.cos(x[2]) - GRAVITY


PLANAR_FLIP = Case(
    name="quadrotor flip",
    source=OWN_PARAMETERS,
    dynamics=planar_quadrotor,
    states=5,
    inputs=2,
    start=(0, 0, 0, 0, 0),
    target=(0, 0, 2 * pi, 0, 0),
    u_bounds=((1, -10), (20, 10)),
    tf_guess=1,
    best=0.9125282,
)


class Airframe(NamedTuple):
    """The constants of a quadrotor whose arms form an X.

    Attributes
    ----------
    mass, inertia, drag : float, tuple, float
        The mass, the three principal inertias, and the deceleration per unit of speed.
    yaw_lever : float
        A rotor's torque per unit of its thrust.
    roll_signs, pitch_signs : tuple of int
        The way in which each rotor turns the body.
    """

    mass: float
    inertia: tuple[float, float, float]
    drag: float
    yaw_lever: float
    roll_signs: tuple[int, int, int, int]
    pitch_signs: tuple[int, int, int, int]


def quadrotor(body: Airframe, x: Any, u: Any) -> tuple:
    """States: position (3), velocity (3), quaternion with its scalar part first, body rates (3).

    Inputs: the thrusts of the four rotors.
    """
    w, i, j, k = x[6], x[7], x[8], x[9]
    p, q, r = x[10], x[11], x[12]
    lever = 0.15 / np.sqrt(2)
    roll, pitch, yaw = body.inertia
    lift = (u[0] + u[1] + u[2] + u[3]) / body.mass
    return (
        x[3],
        x[4],
        x[5],
        2 * (i * k + w * j) * lift - body.drag * x[3],
        2 * (j * k - w * i) * lift - body.drag * x[4],
        (1 - 2 * (i * i + j * j)) * lift - body.drag * x[5] - GRAVITY,
        -0.5 * (i * p + j * q + k * r),
        0.5 * (w * p + j * r - k * q),
        0.5 * (w * q + k * p - i * r),
        0.5 * (w * r + i * q - j * p),
        (lever * _signed_sum(body.roll_signs, u) + (pitch - yaw) * q * r) / roll,
        (lever * _signed_sum(body.pitch_signs, u) + (yaw - roll) * r * p) / pitch,
        (body.yaw_lever * (u[0] - u[1] + u[2] - u[3]) + (roll - pitch) * p * q) / yaw,
    )


def _signed_sum(signs: tuple[int, ...], u: Any) -> Any:
    total = u[0] if signs[0] > 0 else -u[0]
    for rotor in (1, 2, 3):
        total = total + u[rotor] if signs[rotor] > 0 else total - u[rotor]
    return total


def hover(position: tuple[float, float, float], scalar_part: float | None = 1.0) -> tuple:
    """Return the state of level rest at a position."""
    return (*position, 0.0, 0.0, 0.0, scalar_part, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


_STANDARD = Airframe(1.0, (0.005, 0.005, 0.010), 0.0, 0.01, (1, 1, -1, -1), (-1, 1, 1, -1))
_STANDARD_SOURCE = "after Foehn, Romero and Scaramuzza (2021); the task is ours"
_RATE_BOUNDS = ((None,) * 10 + (-10,) * 3, (None,) * 10 + (10,) * 3)
# The first gates of the track in uzh-rpg/rpg_time_optimal.
_GATES = ((-1.1, -1.6, 3.6), (9.2, 6.6, 1.0), (9.2, -4.0, 1.2))

SIDESTEP = Case(
    name="quadrotor 3 m",
    source=_STANDARD_SOURCE,
    dynamics=partial(quadrotor, _STANDARD),
    states=13,
    inputs=4,
    start=hover((0, 0, 0)),
    target=hover((3, 0, 0)),
    u_bounds=(0.25, 5),
    x_bounds=_RATE_BOUNDS,
    tf_guess=1,
    best=1.01199,
)
FLIP = replace(
    SIDESTEP,
    name="quadrotor flip in space",
    target=hover((0, 0, 0), -1),
    tf_guess=1.2,
    best=0.8112262,
)
ASCENT = replace(
    SIDESTEP,
    name="quadrotor 2 m up",
    target=hover((0, 0, 2), None),
    best=0.9202048,
    published=0.92009,  # the closed form without a flip
)
THROUGH_GATES = CostCase(
    name="quadrotor waypoints",
    source=_STANDARD_SOURCE,
    dynamics=partial(quadrotor, _STANDARD),
    states=13,
    inputs=4,
    start=hover((-5, 4.5, 1.2)),
    target=(None,) * 13,
    u_bounds=(0.25, 5),
    x_bounds=_RATE_BOUNDS,
    tf=(0.5, 20),
    time_weight=1,
    waypoints=tuple(Waypoint(30 * leg, gate, 0.3) for leg, gate in enumerate(_GATES, start=1)),
    N=90,
    best=3.790853,
)

_RACER = Airframe(0.85, (0.0025, 0.0021, 0.0043), 0.3, 0.02, (1, -1, -1, 1), (-1, -1, 1, 1))

HOVER_LOOP = TrackingLoop(
    name="quadrotor",
    dynamics=partial(quadrotor, _RACER),
    N=30,
    dt=0.03,
    Q=(50.0,) * 3 + (2.0,) * 3 + (10.0,) * 4 + (0.3,) * 3,
    R=(0.5,) * 4,
    start=hover((2, -1, -1)),
    target=hover((0, 0, 0)),
    u_target=(_RACER.mass * GRAVITY / 4,) * 4,
    u_bounds=(0.0, 7.0),
    steps=50,
)
