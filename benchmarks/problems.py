"""Minimum-time problems with known answers, for the tests and the benchmarks.

`PUBLISHED` holds standard problems from the literature, `AWKWARD` small ones on which a straight
line is a bad guess, and `FURTHER` a wider range of models and scales.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import pi

from .case import Case
from .further_problems import FURTHER

__all__ = ["AWKWARD", "FURTHER", "PUBLISHED", "VAN_DER_POL", "Case"]

_OURS = "our own problem"


def _van_der_pol(x: Any, u: Any) -> tuple:
    return x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]


def _mass(x: Any, u: Any) -> tuple:
    return x[1], u[0]


def _bead(x: Any, u: Any) -> tuple:
    return x[2] * np.sin(u[0]), -x[2] * np.cos(u[0]), 9.80665 * np.cos(u[0])


def _boat(x: Any, u: Any) -> tuple:
    return np.cos(u[0]) - x[1], np.sin(u[0])


def _dipole(x: Any, u: Any) -> tuple:
    return u[0] * (x[1] - 0.75 * u[0]), u[0] - x[1]


def _particle(x: Any, u: Any) -> tuple:
    return x[2], x[3], 100 * np.cos(u[0]), 100 * np.sin(u[0])


def _two_link_arm(x: Any, u: Any) -> tuple:
    sin, cos = np.sin(x[2]), np.cos(x[2])
    determinant = 31 / 36 + 2.25 * sin**2
    inner = u[0] - u[1] + 1.5 * sin * x[1] ** 2
    outer = u[1] - 1.5 * sin * x[0] ** 2
    return (
        (4 / 3 * inner - 1.5 * cos * outer) / determinant,
        (7 / 3 * outer - 1.5 * cos * inner) / determinant,
        x[1] - x[0],
        x[0],
    )


def _robot_arm(x: Any, u: Any) -> tuple:
    inertia = (x[0] ** 3 + (5 - x[0]) ** 3) / 3
    return x[3], x[4], x[5], u[0] / 5, u[1] / (inertia * np.sin(x[2]) ** 2), u[2] / inertia


def _rocket(x: Any, u: Any) -> tuple:
    thrust, gravity = 2.1e6, 9.80665
    drag = 0.25 * 7.069 * 1.225 * np.exp(-x[1] / 8440)
    return (
        x[2],
        x[3],
        (thrust * np.cos(u[0]) - drag * x[2] ** 2) / x[4],
        (thrust * np.sin(u[0]) - drag * x[3] ** 2) / x[4] - gravity,
        -thrust / (gravity * 265.2),
    )


def _unicycle(x: Any, u: Any) -> tuple:
    return u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]


def _outside_disc(x: Any, u: Any) -> tuple:
    return (0.5**2 - (x[0] - 2) ** 2 - x[1] ** 2,)


def _car(x: Any, u: Any) -> tuple:
    return u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1])


def _pendulum(x: Any, u: Any) -> tuple:
    return x[1], u[0] - np.sin(x[0])


VAN_DER_POL = Case(
    name="Van der Pol",
    source="Rösmann, Makarow and Bertram",
    dynamics=_van_der_pol,
    states=2,
    inputs=1,
    start=(0, 0),
    target=(0.8, 0),
    u_bounds=(-1, 1),
    tf_guess=1.5,
    best=1.529744,
)

PUBLISHED = (
    Case(
        name="speed-limited mass",
        source="closed form",
        dynamics=_mass,
        states=2,
        inputs=1,
        start=(0, 0),
        target=(100, 0),
        u_bounds=(-1, 1),
        x_bounds=((None, -5), (None, 5)),
        tf_guess=20,
        best=25.0,
        published=25.0,
    ),
    Case(
        name="brachistochrone",
        source="Dymos",
        dynamics=_bead,
        states=3,
        inputs=1,
        start=(0, 10, 0),
        target=(10, 5, None),
        u_bounds=(0.01 * pi / 180, 179.9 * pi / 180),
        tf_guess=2,
        best=1.801696,
        published=1.8016,
    ),
    Case(
        name="Zermelo",
        source="Betts",
        dynamics=_boat,
        states=2,
        inputs=1,
        start=(3.5, -1.8),
        target=(0, 0),
        tf_guess=5,
        best=5.265366,
        published=5.264932,
    ),
    Case(
        name="dielectrophoresis",
        source="Chang, Petit and Rouchon",
        dynamics=_dipole,
        states=2,
        inputs=1,
        start=(1, 0),
        target=(2, None),
        u_bounds=(-1, 1),
        tf_guess=5,
        best=7.813806,
        published=7.811293,
    ),
    Case(
        name="particle steering",
        source="COPS",
        dynamics=_particle,
        states=4,
        inputs=1,
        start=(0, 0, 0, 0),
        target=(None, 5, 45, 0),
        u_bounds=(-pi / 2, pi / 2),
        tf_guess=1,
        best=0.554595,
        published=0.554571,
    ),
    Case(
        name="two-link arm",
        source="Luus (a coarse value)",
        dynamics=_two_link_arm,
        states=4,
        inputs=2,
        start=(0, 0, 0.5, 0),
        target=(0, 0, 0.5, 0.522),
        u_bounds=(-1, 1),
        tf_guess=3,
        best=2.98263,
        published=2.9887,
    ),
    Case(
        name="robot arm",
        source="COPS",
        dynamics=_robot_arm,
        states=6,
        inputs=3,
        start=(4.5, 0, pi / 4, 0, 0, 0),
        target=(4.5, 2 * pi / 3, pi / 4, 0, 0, 0),
        u_bounds=(-1, 1),
        x_bounds=((0, -pi, 0, None, None, None), (5, pi, pi, None, None, None)),
        tf_guess=1,
        best=9.143368,
        published=9.140936,
    ),
    Case(
        name="launch",
        source="Dymos (a coarse value)",
        dynamics=_rocket,
        states=5,
        inputs=1,
        start=(0, 0, 0, 0, 117000),
        target=(None, 185000, 7796.6961, 0, None),
        u_bounds=(-1.57, 1.57),
        x_bounds=((None, None, None, None, 1), None),
        tf_guess=100,
        best=143.5626,
        published=143.0,
    ),
)

AWKWARD = (
    Case(
        name="unicycle sideways",
        source=_OURS,
        dynamics=_unicycle,
        states=3,
        inputs=2,
        start=(0, 0, 0),
        target=(0, 1, 0),
        u_bounds=((-0.4, -0.3), (0.4, 0.3)),
        tf_guess=5,
        best=7.708284,
    ),
    Case(
        name="unicycle round a disc",
        source=_OURS,
        dynamics=_unicycle,
        states=3,
        inputs=2,
        start=(0, 0, 0),
        target=(4, 0, 0),
        u_bounds=((-0.4, -0.3), (0.4, 0.3)),
        path=_outside_disc,
        tf_guess=10,
        best=10.351966,
    ),
    Case(
        name="car parking",
        source=_OURS,
        dynamics=_car,
        states=3,
        inputs=2,
        start=(0, 0, 0),
        target=(0, 1, 0),
        u_bounds=((-1, -0.5), (1, 0.5)),
        tf_guess=3,
        best=3.793064,
    ),
    Case(
        name="pendulum swing-up",
        source=_OURS,
        dynamics=_pendulum,
        states=2,
        inputs=1,
        start=(0, 0),
        target=(pi, 0),
        u_bounds=(-0.5, 0.5),
        tf_guess=5,
        best=7.592992,
    ),
    Case(
        name="rate-limited mass",
        source=_OURS,
        dynamics=_mass,
        states=2,
        inputs=1,
        start=(0, 0),
        target=(1, 0),
        u_bounds=(-1, 1),
        du_bounds=(-2, 2),
        tf_guess=2,
        best=2.081943,
    ),
)
