"""Vehicles on the ground."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import pi

from .case import OWN_PARAMETERS, OWN_PROBLEM, Case


def unicycle(x: Any, u: Any) -> tuple:
    """States: position (2), heading. Inputs: speed, turn rate."""
    return u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]


UNICYCLE_SIDEWAYS = Case(
    name="unicycle sideways",
    source=OWN_PROBLEM,
    dynamics=unicycle,
    states=3,
    inputs=2,
    start=(0, 0, 0),
    target=(0, 1, 0),
    u_bounds=((-0.4, -0.3), (0.4, 0.3)),
    tf_guess=5,
    best=7.708284,
)


def outside_disc(x: Any, u: Any) -> tuple:
    """Keep the vehicle outside a disc that lies on the straight way."""
    return (0.5**2 - (x[0] - 2) ** 2 - x[1] ** 2,)


UNICYCLE_ROUND_DISC = Case(
    name="unicycle round a disc",
    source=OWN_PROBLEM,
    dynamics=unicycle,
    states=3,
    inputs=2,
    start=(0, 0, 0),
    target=(4, 0, 0),
    u_bounds=((-0.4, -0.3), (0.4, 0.3)),
    path=outside_disc,
    tf_guess=10,
    best=10.351966,
)


def car(x: Any, u: Any) -> tuple:
    """States: position (2), heading. Inputs: speed, steering angle."""
    return u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1])


CAR_PARKING = Case(
    name="car parking",
    source=OWN_PROBLEM,
    dynamics=car,
    states=3,
    inputs=2,
    start=(0, 0, 0),
    target=(0, 1, 0),
    u_bounds=((-1, -0.5), (1, 0.5)),
    tf_guess=3,
    best=3.793064,
)


def dubins_car(x: Any, u: Any) -> tuple:
    """States: position (2), heading. Input: curvature."""
    return np.cos(x[2]), np.sin(x[2]), u[0]


DUBINS_U_TURN = Case(
    name="Dubins U-turn",
    source="closed form",
    dynamics=dubins_car,
    states=3,
    inputs=1,
    start=(0, 0, 0),
    target=(0, 0, pi),
    u_bounds=(-1, 1),
    angles=(2,),
    tf_guess=5,
    best=7.333719,
    published=7 * pi / 3,
)


def truck(x: Any, u: Any) -> tuple:
    """States: hitch position (2), headings of truck and trailer. Inputs: speed, steering angle."""
    wheelbase, trailer = 3.6, 8.0
    return (
        u[0] * np.cos(x[2]),
        u[0] * np.sin(x[2]),
        u[0] * np.tan(u[1]) / wheelbase,
        u[0] * np.sin(x[2] - x[3]) / trailer,
    )


def no_jackknife(x: Any, u: Any) -> tuple:
    """Keep the angle at the hitch within 0.5 rad."""
    return x[2] - x[3] - 0.5, x[3] - x[2] - 0.5


TRUCK_AND_TRAILER = Case(
    name="truck and trailer",
    source=OWN_PARAMETERS,
    dynamics=truck,
    states=4,
    inputs=2,
    start=(0, 0, 0, 0),
    target=(-25, 8, 0, 0),
    u_bounds=((-2, -0.6), (2, 0.6)),
    path=no_jackknife,
    tf_guess=20,
    best=14.19976,
)


def point_car(x: Any, u: Any) -> tuple:
    """States: position (2), velocity (2). Inputs: acceleration (2)."""
    return x[2], x[3], u[0], u[1]


def grip_and_kerb(x: Any, u: Any) -> tuple:
    """Keep the acceleration within 8 m/s², and the car outside a round kerb."""
    return (u[0] ** 2 + u[1] ** 2) / 8**2 - 1, 1 - ((x[0] - 10) ** 2 + (x[1] - 50) ** 2) / 45**2


CORNERING = Case(
    name="cornering on a friction circle",
    source=OWN_PARAMETERS,
    dynamics=point_car,
    states=4,
    inputs=2,
    start=(0, 0, 20, 0),
    target=(60, 60, 0, None),
    path=grip_and_kerb,
    tf_guess=5,
    best=4.310216,
)
