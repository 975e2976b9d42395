"""Robot arms."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy import pi

from .case import Case
from .serial_arm import Arm, Link, serial_arm


def two_link_arm(x: Any, u: Any) -> tuple:
    """States: the rates of both links, elbow angle, shoulder angle. Inputs: two torques."""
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


TWO_LINK_ARM = Case(
    name="two-link arm",
    source="Luus (a coarse value)",
    dynamics=two_link_arm,
    states=4,
    inputs=2,
    start=(0, 0, 0.5, 0),
    target=(0, 0, 0.5, 0.522),
    u_bounds=(-1, 1),
    tf_guess=3,
    best=2.98263,
    published=2.9887,
)


def robot_arm(x: Any, u: Any) -> tuple:
    """States: length, azimuth, polar angle, and their rates. Inputs: a force and two torques."""
    inertia = (x[0] ** 3 + (5 - x[0]) ** 3) / 3
    return x[3], x[4], x[5], u[0] / 5, u[1] / (inertia * np.sin(x[2]) ** 2), u[2] / inertia


ROBOT_ARM = Case(
    name="robot arm",
    source="COPS",
    dynamics=robot_arm,
    states=6,
    inputs=3,
    start=(4.5, 0, pi / 4, 0, 0, 0),
    target=(4.5, 2 * pi / 3, pi / 4, 0, 0, 0),
    u_bounds=(-1, 1),
    x_bounds=((0, -pi, 0, None, None, None), (5, pi, pi, None, None, None)),
    tf_guess=1,
    best=9.143368,
    published=9.140936,
)


_ALIGNED = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
_ORIGIN = (0.0, 0.0, 0.0)
# The source's joints turn about x, so our axes (x, y, z) are its (y, z, x).
_MANUTEC = Arm(
    links=(
        Link(_ALIGNED, _ORIGIN, 0.0, _ORIGIN, (_ORIGIN, _ORIGIN, (0.0, 0.0, 1.16))),
        Link(
            mounting=((0.0, 0.0, 1.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)),
            origin=_ORIGIN,
            mass=56.5,
            centre=(0.0, 0.205, 0.172),
            inertia=((2.73, 0.0, 0.0), (0.0, 0.64, -0.46), (0.0, -0.46, 2.58)),
        ),
        Link(
            mounting=_ALIGNED,
            origin=(0.0, 0.5, 0.0),
            mass=60.3,
            centre=(0.0, 0.202, 0.028),
            inertia=((5.6, 0.0, 0.0), (0.0, 0.39, 0.33), (0.0, 0.33, 5.41)),
        ),
    ),
    rotors=((14.3325, 0.0, 0.0), (0.0, 57.33, 0.078), (0.0, 0.078, 4.68)),
    gains=(-126.0, 252.0, 72.0),
)

MANUTEC = Case(
    name="Manutec r3",
    source="after von Stryk and Schlemmer (1994); Otter and Türk's bodies as PSOPT has them",
    dynamics=partial(serial_arm, _MANUTEC),
    states=6,
    inputs=3,
    start=(0, -1.5, 0, 0, 0, 0),
    target=(1, -1.95, 1, 0, 0, 0),
    u_bounds=(-7.5, 7.5),
    x_bounds=((-2.97, -2.01, -2.86, -3, -1.5, -5.2), (2.97, 2.01, 2.86, 3, 1.5, 5.2)),
    tf_guess=0.5,
    best=0.4952685,
)
