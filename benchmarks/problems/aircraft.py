"""Fixed-wing aircraft."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import pi

from . import climb_tables
from .case import GRAVITY, Case


def interceptor(x: Any, u: Any) -> tuple:
    """States: height, speed, path angle, mass. Input: angle of attack."""
    density = np.exp(-x[0] / 8000)  # as a share of that at sea level
    mach = x[1] / (295 + 45 * np.exp(-x[0] / 5000))
    supersonic = 0.5 + 0.5 * np.tanh((mach - 0.98) / 0.08)
    lift_slope = 3.44 - 0.5 * supersonic * (mach - 1)
    drag = 0.013 + 0.027 * supersonic + (0.54 + 0.3 * supersonic) * lift_slope * u[0] ** 2
    pressure = 0.5 * 1.225 * density * x[1] ** 2 * 49.2  # times the wing area
    thrust = 1.3e5 * density * (1 + 0.55 * mach**2)
    return (
        x[1] * np.sin(x[2]),
        (thrust * np.cos(u[0]) - pressure * drag) / x[3] - GRAVITY * np.sin(x[2]),
        ((thrust * np.sin(u[0]) + pressure * lift_slope * u[0]) / x[3] - GRAVITY * np.cos(x[2]))
        / x[1],
        -thrust / (GRAVITY * 1600),
    )


SMOOTH_CLIMB = Case(
    name="aircraft climb",
    source="an interceptor with our own smooth data, in SI units",
    dynamics=interceptor,
    states=4,
    inputs=1,
    start=(100, 136, 0, 19030),
    target=(20000, 295, 0, None),
    u_bounds=(-0.14, 0.14),
    x_bounds=((100, 10, -1.5, 10000), (21000, None, 1.5, None)),
    tf_guess=300,
    best=597.1681,
)


def f8(x: Any, u: Any) -> tuple:
    """States: angle of attack, pitch, pitch rate. Input: tail deflection, as a share of 3°.

    The input blends the two full deflections, so the dynamics are affine in it.
    """
    attack, tail = x[0], 0.05236
    lift = attack * (-0.877 + attack * (0.47 + 3.846 * attack) + 0.47 * tail**2)
    moment = attack * (-4.208 - attack * (0.47 + 3.564 * attack) + 46 * tail**2)
    tail_lift = tail * (0.215 - 0.28 * attack**2 - 0.63 * tail**2)
    tail_moment = tail * (20.967 - 6.265 * attack**2 - 61.4 * tail**2)
    return (
        lift + x[2] * (1 - 0.088 * attack - attack**2) - 0.019 * x[1] ** 2 - tail_lift * u[0],
        x[2],
        moment - 0.396 * x[2] - tail_moment * u[0],
    )


F8_STALL_RECOVERY = Case(
    name="F-8 stall recovery",
    source="Kaya and Noakes; the model as fast-cma-es quotes it from mintOC",
    dynamics=f8,
    states=3,
    inputs=1,
    start=(0.4655, 0, 0),
    target=(0, 0, 0),
    u_bounds=(-1, 1),
    tf_guess=4,
    best=3.782799,
)


_GRAVITY_IN_FEET = 32.174


def tabulated_interceptor(x: Any, u: Any) -> tuple:
    """States: height (ft), speed (ft/s), path angle, mass (slug). Input: angle of attack."""
    speed, path_angle, mass, attack = x[1], x[2], x[3], u[0]
    mach = speed / climb_tables.speed_of_sound(x[0])
    thrust = climb_tables.thrust(mach, x[0])
    pressure = 0.5 * climb_tables.density(x[0]) * speed**2 * 530  # times the wing area
    lift = climb_tables.lift_slope(mach) * attack
    drag = climb_tables.zero_lift_drag(mach) + climb_tables.induced_drag(mach) * lift * attack
    along = (thrust * np.cos(attack) - pressure * drag) / mass
    across = (thrust * np.sin(attack) + pressure * lift) / mass
    return (
        speed * np.sin(path_angle),
        along - _GRAVITY_IN_FEET * np.sin(path_angle),
        (across - _GRAVITY_IN_FEET * np.cos(path_angle)) / speed,
        -thrust / (_GRAVITY_IN_FEET * 1600),
    )


BRYSON_CLIMB = Case(
    name="Bryson climb",
    source="Bryson, Desai and Hoffman (1969); the tables and the value as YAPSS has them",
    dynamics=tabulated_interceptor,
    states=4,
    inputs=1,
    start=(0, 424.26, 0, 42000 / _GRAVITY_IN_FEET),
    target=(65600, 968.148, 0, None),
    u_bounds=(-pi / 4, pi / 4),
    x_bounds=((0, 1, -2 * pi / 9, 10), (69000, 2000, 2 * pi / 9, 45000 / _GRAVITY_IN_FEET)),
    tf_guess=300,
    best=320.7221,
    published=320.45,
)
