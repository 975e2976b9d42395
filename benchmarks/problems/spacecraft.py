"""Rockets and spacecraft."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import pi

from .case import OWN_PARAMETERS, Case
from .cost_case import CostCase


def rocket(x: Any, u: Any) -> tuple:
    """States: range, height, their rates, mass. Input: direction of the thrust."""
    thrust, gravity = 2.1e6, 9.80665
    drag = 0.25 * 7.069 * 1.225 * np.exp(-x[1] / 8440)
    return (
        x[2],
        x[3],
        (thrust * np.cos(u[0]) - drag * x[2] ** 2) / x[4],
        (thrust * np.sin(u[0]) - drag * x[3] ** 2) / x[4] - gravity,
        -thrust / (gravity * 265.2),
    )


LAUNCH = Case(
    name="launch",
    source="Dymos (a coarse value)",
    dynamics=rocket,
    states=5,
    inputs=1,
    start=(0, 0, 0, 0, 117000),
    target=(None, 185000, 7796.6961, 0, None),
    u_bounds=(-1.57, 1.57),
    x_bounds=((None, None, None, None, 1), None),
    tf_guess=100,
    best=143.5626,
    published=143.0,
)


def solar_orbit(x: Any, u: Any) -> tuple:
    """States: radius, radial and tangential speed, mass. Input: thrust angle from the tangent."""
    sun, thrust, exhaust_speed = 1.32712e20, 3.75, 56000.0
    return (
        x[1],
        x[2] ** 2 / x[0] - sun / x[0] ** 2 + thrust * np.sin(u[0]) / x[3],
        -x[1] * x[2] / x[0] + thrust * np.cos(u[0]) / x[3],
        -thrust / exhaust_speed,
    )


EARTH_MARS_TRANSFER = Case(
    name="Earth-Mars transfer",
    source="a low-thrust spiral with our own parameters, in SI units",
    dynamics=solar_orbit,
    states=4,
    inputs=1,
    start=(1.496e11, 0, 29784.5, 4500),
    target=(2.279e11, 0, 24131.5, None),
    tf_guess=15000000.0,
    best=1.665113e7,
)


def equinoctial(x: Any, u: Any) -> tuple:
    """States: orbital elements P, ex, ey, hx, hy and L, and mass. In Mm, hours and kg, at 12 N."""
    P, ex, ey, hx, hy, longitude, mass = (x[i] for i in range(7))
    thrust, root = 155.52, np.sqrt(P / 5165.8620912)
    cos, sin = np.cos(longitude), np.sin(longitude)
    w, z = 1 + ex * cos + ey * sin, hx * sin - hy * cos
    radial, along = thrust / mass * root * u[0], thrust / mass * root * u[1]
    normal = thrust / mass * root * u[2] / w
    tilting = normal * (1 + hx * hx + hy * hy) / 2
    return (
        2 * P * along / w,
        radial * sin + along * (cos + (ex + cos) / w) - normal * z * ey,
        -radial * cos + along * (sin + (ey + sin) / w) + normal * z * ex,
        tilting * cos,
        tilting * sin,
        w * w / (P * root) + normal * z,
        -1.42e-2 * thrust,
    )


def within_thrust(x: Any, u: Any) -> tuple:
    """The thrust lies in the unit ball."""
    return (u[0] ** 2 + u[1] ** 2 + u[2] ** 2 - 1,)


LOW_THRUST = Case(
    name="low-thrust spiral",
    source="after Caillau, Gergaud and Noailles (2003)",
    dynamics=equinoctial,
    states=7,
    inputs=3,
    start=(11.625, 0.75, 0, 0.0612, 0, pi, 1500),
    target=(42.165, 0, 0, 0, 0, None, None),
    u_bounds=(-1, 1),
    x_bounds=((1, -1, -1, None, None, None, 100), (None, 1, 1, None, None, None, None)),
    path=within_thrust,
    N=200,
    tf_guess=70,
    best=70.279,
)


def rigid_body(x: Any, u: Any) -> tuple:
    """States: quaternion with its scalar part last, body rates. Inputs: three torques."""
    roll, pitch, yaw = 5621.0, 4547.0, 2364.0
    return (
        0.5 * (x[4] * x[3] - x[5] * x[2] + x[6] * x[1]),
        0.5 * (x[4] * x[2] + x[5] * x[3] - x[6] * x[0]),
        0.5 * (x[5] * x[0] - x[4] * x[1] + x[6] * x[3]),
        -0.5 * (x[4] * x[0] + x[5] * x[1] + x[6] * x[2]),
        (u[0] + (pitch - yaw) * x[5] * x[6]) / roll,
        (u[1] + (yaw - roll) * x[4] * x[6]) / pitch,
        (u[2] + (roll - pitch) * x[4] * x[5]) / yaw,
    )


REORIENTATION = Case(
    name="spacecraft reorientation",
    source="Betts, problem asyq01; the value as TrajectoLab's examples quote it",
    dynamics=rigid_body,
    states=7,
    inputs=3,
    start=(0, 0, 0, 1, 0, 0, 0),
    target=(np.sin(5 * pi / 12), 0, 0, None, 0, 0, 0),
    u_bounds=(-50, 50),
    tf_guess=30,
    best=28.63883,
    published=28.6304077,
)


def lander(x: Any, u: Any) -> tuple:
    """States: range, height, their rates, mass. Inputs: thrust, its tilt from the vertical."""
    push = u[0] / x[4]
    return x[2], x[3], push * np.sin(u[1]), push * np.cos(u[1]) - 1.62, -u[0] / 3050


MOON_LANDING = Case(
    name="Moon landing",
    source=OWN_PARAMETERS,
    dynamics=lander,
    states=5,
    inputs=2,
    start=(0, 1000, 200, -45, 8500),
    target=(4000, 0, 0, 0, None),
    u_bounds=((4500, -pi / 2), (45000, pi / 2)),
    x_bounds=((None, 0, None, None, 7000), None),
    tf_guess=60,
    best=54.12216,
)


def free_flyer(x: Any, u: Any) -> tuple:
    """States: position (2), heading, and their rates. Inputs: two parallel thrusters."""
    thrust = u[0] + u[1]
    return x[3], x[4], x[5], thrust * np.cos(x[2]), thrust * np.sin(x[2]), 0.2 * (u[0] - u[1])


FREE_FLYING_ROBOT = Case(
    name="free-flying robot",
    source=OWN_PARAMETERS,
    dynamics=free_flyer,
    states=6,
    inputs=2,
    start=(-10, -10, pi / 2, 0, 0, 0),
    target=(0, 0, 0, 0, 0, 0),
    u_bounds=(-1, 1),
    tf_guess=10,
    best=10.07089,
)


_DEGREE = pi / 180


def sounding_rocket(x: Any, u: Any) -> tuple:
    """States: height (ft), speed (ft/s), mass (slug). Input: thrust (lb)."""
    drag = 5.49153484923381e-5 * np.exp(-x[0] / 23800) * x[1] ** 2
    return x[1], (u[0] - drag) / x[2] - 32.174, -u[0] / 1580.9425279876559


def _lost_height(x: Any) -> Any:
    return -x[0]


GODDARD = CostCase(
    name="Goddard rocket",
    source="Betts; the constants and the value as YAPSS has them",
    dynamics=sounding_rocket,
    states=3,
    inputs=1,
    start=(0, 0, 3),
    target=(None, None, 1),
    u_bounds=(0, 193.044),
    x_bounds=((0, 0, 1), (30000, 15000, 3)),
    tf=(20, 100),
    final_cost=_lost_height,
    N=100,
    best=-18550.86,
    published=-18550.8718638,
)


def shuttle(x: Any, u: Any) -> tuple:
    """States: height (ft), longitude, latitude, speed (ft/s), path angle, azimuth.

    Inputs: angle of attack, bank angle.
    """
    latitude, speed, path_angle, azimuth = x[2], x[3], x[4], x[5]
    radius, attack = 20902900 + x[0], u[0] / _DEGREE
    gravity = 0.14076539e17 / radius**2
    area_per_mass = 2690 * 32.174 / 203000
    pressure = 0.5 * 0.002378 * np.exp(-x[0] / 23800) * speed**2 * area_per_mass
    lift = pressure * (0.029244 * attack - 0.20704)
    drag = pressure * (0.07854 + attack * (0.621408e-3 * attack - 0.61592e-2))
    level = np.cos(path_angle)
    ground_rate = speed * level / radius
    eastward = ground_rate * np.sin(azimuth)
    return (
        speed * np.sin(path_angle),
        eastward / np.cos(latitude),
        ground_rate * np.cos(azimuth),
        -drag - gravity * np.sin(path_angle),
        (lift * np.cos(u[1]) - gravity * level) / speed + ground_rate,
        lift * np.sin(u[1]) / (speed * level) + eastward * np.tan(latitude),
    )


def _lost_cross_range(x: Any) -> Any:
    return -x[2] / _DEGREE


SHUTTLE_REENTRY = CostCase(
    name="shuttle re-entry",
    source="Betts, without the limit on heating; the value as PSOPT has it",
    dynamics=shuttle,
    states=6,
    inputs=2,
    start=(260000, 0, 0, 25600, -_DEGREE, pi / 2),
    target=(80000, None, None, 2500, -5 * _DEGREE, None),
    u_bounds=((-pi / 2, -89 * _DEGREE), (pi / 2, _DEGREE)),
    x_bounds=(
        (0, None, -89 * _DEGREE, 1, -89 * _DEGREE, None),
        (None, None, 89 * _DEGREE, None, 89 * _DEGREE, None),
    ),
    tf=(1000, 4000),
    final_cost=_lost_cross_range,
    N=100,
    best=-34.14074,
    published=-34.14119,
)
