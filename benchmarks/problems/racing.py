"""Cars at the limit of their grip."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import pi

from .case import GRAVITY, Case
from .cost_case import CostCase

_MASS, _YAW_INERTIA = 1239.0, 1752.0
_TO_FRONT, _TO_REAR = 1.19016, 1.37484
_GEARS, _FINAL_DRIVE, _WHEEL_RADIUS = (3.91, 2.002, 1.33, 1.0, 0.805), 3.91, 0.302
_AIR_DRAG = 0.5 * 0.3 * 1.249512 * 1.4378946874


def single_track_car(x: Any, u: Any) -> tuple:
    """Gerdts's car, with its choice of gear relaxed to shares.

    States: position (2), speed, steering angle, side slip, yaw, yaw rate.
    Inputs: steering rate, braking force, pedal, and the shares of the first four of five gears.
    """
    speed, steering, slip, yaw, yaw_rate = x[2], x[3], x[4], x[5], x[6]
    rolling = 9e-3 + 7.2e-5 * speed + 5.038848e-10 * speed**4
    rolling = rolling * _MASS * GRAVITY / (_TO_FRONT + _TO_REAR)
    front = -2 / 3 * u[1] - rolling * _TO_REAR
    rear = _drive(speed, u) - u[1] / 3 - rolling * _TO_FRONT - _AIR_DRAG * speed**2

    sin, cos = np.sin(slip), np.cos(slip)
    front_slip = steering - np.arctan((_TO_FRONT * yaw_rate - speed * sin) / (speed * cos))
    rear_slip = np.arctan((_TO_REAR * yaw_rate + speed * sin) / (speed * cos))
    front_side = 4560.40 * _magic_formula(10.96 * front_slip)
    rear_side = 3947.81 * _magic_formula(12.67 * rear_slip)

    wheel_sin, wheel_cos = np.sin(steering + slip), np.cos(steering + slip)
    along = rear * cos - rear_side * sin + front * wheel_cos - front_side * wheel_sin
    across = rear * sin + rear_side * cos + front * wheel_sin + front_side * wheel_cos
    front_turn = front_side * np.cos(steering) + front * np.sin(steering)
    return (
        speed * np.cos(yaw - slip),
        speed * np.sin(yaw - slip),
        along / _MASS,
        u[0],
        yaw_rate - across / (_MASS * speed),
        yaw_rate,
        (_TO_FRONT * front_turn - _TO_REAR * rear_side) / _YAW_INERTIA,
    )


def _drive(speed: Any, u: Any) -> Any:
    """Return the engine's force at the rear wheels."""
    throttle = 1 - np.exp(-3 * u[2])
    shares = (u[3], u[4], u[5], u[6], 1 - u[3] - u[4] - u[5] - u[6])
    force = 0.0
    for share, gear in zip(shares, _GEARS, strict=True):
        ratio = gear * _FINAL_DRIVE / _WHEEL_RADIUS
        revs = ratio * speed
        full, idle = -37.8 + revs * (1.54 - 0.0019 * revs), -34.9 - 0.04775 * revs
        force = force + share * ratio * (idle + throttle * (full - idle))
    return force


def _magic_formula(slip: Any) -> Any:
    """Return Pacejka's side force as a share of its peak, for a slip angle times the stiffness."""
    return np.sin(1.3 * np.arctan(1.5 * slip - 0.5 * np.arctan(slip)))


def _smooth_step(at: Any) -> Any:
    """Rise from 0 to 1 between 0 and 1, in two cubic pieces."""
    first, second = np.minimum(np.maximum(at, 0.0), 0.5), np.minimum(np.maximum(at, 0.5), 1.0)
    return 0.5 + 4 * (first**3 - (1 - second) ** 3)


def within_cones(x: Any, u: Any) -> tuple:
    """Keep a car 1.5 m wide between the cones, and the share of the fifth gear positive."""
    right = 3.5 * (_smooth_step(x[0] - 44) - _smooth_step(x[0] - 70))
    left = 1.9 + 3.65 * _smooth_step(x[0] - 15) - 3.35 * _smooth_step(x[0] - 94)
    return right + 0.75 - x[1], x[1] + 0.75 - left, u[3] + u[4] + u[5] + u[6] - 1


DOUBLE_LANE_CHANGE = Case(
    name="double lane change",
    source="after Gerdts (2005), with gears relaxed as by Kirches et al. (2010); the car of mintOC",
    dynamics=single_track_car,
    states=7,
    inputs=7,
    start=(-30, 0.95, 10, 0, 0, 0, 0),
    target=(140, None, None, None, None, 0, None),
    u_bounds=((-0.5, 0, 0, 0, 0, 0, 0), (0.5, 15000, 1, 1, 1, 1, 1)),
    x_bounds=((None, None, 1, None, None, None, None), None),
    path=within_cones,
    N=80,
    tf_guess=7,
    best=6.78877,
)

_LAP = 600.0


def car_on_track(x: Any, u: Any) -> tuple:
    """States: distance along the centre line, offset, heading error, speed.

    Inputs: the accelerations along and across the car.
    """
    curvature = 2 * pi / _LAP * (1 + 2.5 * np.cos(4 * pi / _LAP * x[0]))
    progress = x[3] * np.cos(x[2]) / (1 - curvature * x[1])
    turn = u[1] / x[3] - curvature * progress
    return progress, x[3] * np.sin(x[2]), turn, u[0] - 0.001 * x[3] ** 2


def grip_and_power(x: Any, u: Any) -> tuple:
    """Keep the acceleration within 10 m/s², and the power within 150 W/kg."""
    return u[0] ** 2 + u[1] ** 2 - 100, u[0] * x[3] - 150


PERIODIC_LAP = CostCase(
    name="periodic lap",
    source="coordinates after Perantoni and Limebeer (2014); the track and the car are ours",
    dynamics=car_on_track,
    states=4,
    inputs=2,
    start=(0, None, None, None),
    target=(_LAP, None, None, None),
    u_bounds=(-10, 10),
    x_bounds=((None, -4, -1, 1), (None, 4, 1, 80)),
    path=grip_and_power,
    tf=(5, 100),
    time_weight=1,
    periodic=(1, 2, 3),
    N=100,
    best=24.33581,
)
