"""Tracking loops with state limits, a long horizon, stiff dynamics or a moving reference."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from .mechanisms import CART_POLE_LOOP, upright_cart_pole
from .quadrotors import HOVER_LOOP
from .tracking_loop import SoftBox, TrackingLoop

SOFT_SPEED_LIMITS = replace(
    HOVER_LOOP,
    name="quadrotor, soft speed limits",
    soft_box=SoftBox(states=(3, 4, 5), limit=1.0, price=100.0),
    steps=70,
)
LONG_HORIZON = replace(HOVER_LOOP, name="quadrotor, N = 100", N=100, dt=0.01, steps=60)


def omnidirectional_robot(x: Any, u: Any) -> tuple:
    """States: position (2), heading. Inputs: speeds ahead and to the left, rate of turn."""
    sin, cos = np.sin(x[2]), np.cos(x[2])
    return u[0] * cos - u[1] * sin, u[0] * sin + u[1] * cos, u[2]


def inside_disc(x: Any) -> tuple:
    """Positive within 0.8 of the point (-2, 0.25)."""
    east, north = x[0] + 2, x[1] - 0.25
    return (0.64 - east**2 - north**2,)


ROUND_A_DISC = TrackingLoop(
    name="robot round a disc",
    dynamics=omnidirectional_robot,
    N=30,
    dt=0.1,
    Q=(5.0,) * 3,
    R=(1.0,) * 3,
    start=(-4.0, 0.0, 0.5),
    target=(0.0,) * 3,
    u_target=(0.0,) * 3,
    u_bounds=((-1.0, -0.5, -1.0), (1.0, 0.5, 1.0)),
    steps=45,
    keep_out=inside_disc,
)


def belt_driven_cart_pole(x: Any, u: Any) -> tuple:
    """States: those of the cart-pole, the belt's stretch, the motor's speed and its force.

    Input: the motor's voltage, in units of force. The winding's time constant is 0.2 ms.
    """
    stretch, motor_speed, force = x[4], x[5], x[6]
    slip = motor_speed - x[2]
    tension = 2e4 * stretch + 40 * slip
    winding = (u[0] - force - 2 * motor_speed) / 2e-4
    return (*upright_cart_pole(x, (tension,)), slip, (force - tension) / 0.2, winding)


STIFF_CART = replace(
    CART_POLE_LOOP,
    name="stiff driven cart",
    dynamics=belt_driven_cart_pole,
    Q=(*CART_POLE_LOOP.Q, 0.1, 0.1, 1e-3),
    start=(1.0, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0),
    target=(0.0,) * 7,
    is_stiff=True,
    noise=(1.0, 1.0, 1.0, 1.0, 0.01, 1.0, 1.0),
)


def figure_of_eight(times: Array) -> Array:
    """Return the states of a level quadrotor that flies a lap in 3 s, with a column per time."""
    states = np.repeat(np.array(HOVER_LOOP.target, dtype=float)[:, None], len(times), axis=1)
    for axis, (amplitude, period) in enumerate(((1.5, 3.0), (0.75, 1.5))):
        rate = 2 * np.pi / period
        states[axis] = amplitude * np.sin(rate * times)
        states[3 + axis] = amplitude * rate * np.cos(rate * times)
    return states


FIGURE_OF_EIGHT = replace(
    HOVER_LOOP,
    name="quadrotor, figure of eight",
    start=HOVER_LOOP.target,
    path=figure_of_eight,
    steps=100,
)
