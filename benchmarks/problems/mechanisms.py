"""Underactuated mechanisms: pendulums and a crane."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import pi

from .case import GRAVITY, OWN_PARAMETERS, OWN_PROBLEM, Case
from .tracking_loop import TrackingLoop


def pendulum(x: Any, u: Any) -> tuple:
    """States: angle from hanging, its rate. Input: torque."""
    return x[1], u[0] - np.sin(x[0])


PENDULUM_SWING_UP = Case(
    name="pendulum swing-up",
    source=OWN_PROBLEM,
    dynamics=pendulum,
    states=2,
    inputs=1,
    start=(0, 0),
    target=(pi, 0),
    u_bounds=(-0.5, 0.5),
    tf_guess=5,
    best=7.592992,
)


def cart_pole(x: Any, u: Any) -> tuple:
    """States: position, angle from hanging, and their rates. Input: force on the cart."""
    cart, bob, length = 1.0, 0.3, 0.5
    sin, cos = np.sin(x[1]), np.cos(x[1])
    push = (u[0] + bob * sin * (length * x[3] ** 2 + GRAVITY * cos)) / (cart + bob * sin**2)
    return x[2], x[3], push, -(push * cos + GRAVITY * sin) / length


CART_POLE_SWING_UP = Case(
    name="cart-pole swing-up",
    source=OWN_PARAMETERS,
    dynamics=cart_pole,
    states=4,
    inputs=1,
    start=(0, 0, 0, 0),
    target=(0, pi, 0, 0),
    u_bounds=(-20, 20),
    x_bounds=((-0.8, None, None, None), (0.8, None, None, None)),
    angles=(1,),
    tf_guess=2,
    best=1.046506,
)


def acrobot(x: Any, u: Any) -> tuple:
    """States: shoulder and elbow angles, and their rates. Input: elbow torque."""
    # Both links weigh 1 kg, are 1 m long, and have an inertia of 1 about their middle.
    sin, cos = np.sin(x[1]), np.cos(x[1])
    upper, coupling, lower = 3.5 + cos, 1.25 + 0.5 * cos, 1.25
    weight = 0.5 * GRAVITY * np.sin(x[0] + x[1])
    shoulder = 0.5 * sin * x[3] * (2 * x[2] + x[3]) - 1.5 * GRAVITY * np.sin(x[0]) - weight
    elbow = u[0] - 0.5 * sin * x[2] ** 2 - weight
    determinant = upper * lower - coupling**2
    return (
        x[2],
        x[3],
        (lower * shoulder - coupling * elbow) / determinant,
        (upper * elbow - coupling * shoulder) / determinant,
    )


ACROBOT_SWING_UP = Case(
    name="acrobot swing-up",
    source=OWN_PARAMETERS,
    dynamics=acrobot,
    states=4,
    inputs=1,
    start=(0, 0, 0, 0),
    target=(pi, 0, 0, 0),
    u_bounds=(-15, 15),
    x_bounds=((None, -pi, None, None), (None, pi, None, None)),
    tf_guess=3,
    best=3.737805,
)


def crane(x: Any, u: Any) -> tuple:
    """States: trolley, rope length, swing, and their rates. Inputs: two accelerations."""
    swing = -(u[0] * np.cos(x[2]) + GRAVITY * np.sin(x[2]) + 2 * x[4] * x[5]) / x[1]
    return x[3], x[4], x[5], u[0], u[1], swing


CONTAINER_CRANE = Case(
    name="container crane",
    source=OWN_PARAMETERS,
    dynamics=crane,
    states=6,
    inputs=2,
    start=(0, 22, 0, 0, 0, 0),
    target=(10, 14, 0, 0, 0, 0),
    u_bounds=((-0.6, -0.7), (0.6, 0.7)),
    x_bounds=((None, 5, -0.06, -2.5, -1, None), (None, 25, 0.06, 2.5, 1, None)),
    tf_guess=10,
    best=10.92048,
)


def double_pendulum(x: Any, u: Any) -> tuple:
    """States: cart position, two angles from upright, and their rates. Input: acceleration."""
    inner_mass, outer_mass, inner_length, friction = 0.853, 0.510, 0.323, 0.005
    inner_centre, outer_centre = 0.215, 0.223
    inner_inertia = 0.0126 + inner_mass * inner_centre**2 + outer_mass * inner_length**2
    outer_inertia = 0.0185 + outer_mass * outer_centre**2
    inner_moment = inner_mass * inner_centre + outer_mass * inner_length
    outer_moment = outer_mass * outer_centre
    coupling = outer_moment * inner_length * np.cos(x[1] - x[2])
    swirl = outer_moment * inner_length * np.sin(x[1] - x[2])
    joint = friction * (x[4] - x[5])
    inner = inner_moment * (GRAVITY * np.sin(x[1]) + u[0] * np.cos(x[1]))
    inner = inner - swirl * x[5] ** 2 - friction * x[4] - joint
    outer = outer_moment * (GRAVITY * np.sin(x[2]) + u[0] * np.cos(x[2]))
    outer = outer + swirl * x[4] ** 2 + joint
    determinant = inner_inertia * outer_inertia - coupling**2
    return (
        x[3],
        x[4],
        x[5],
        u[0],
        (outer_inertia * inner - coupling * outer) / determinant,
        (inner_inertia * outer - coupling * inner) / determinant,
    )


DOUBLE_PENDULUM_SWING_UP = Case(
    name="double pendulum swing-up",
    source="after Graichen, Treuer and Zeitz (2007); minimum time is ours",
    dynamics=double_pendulum,
    states=6,
    inputs=1,
    start=(0, -pi, -pi, 0, 0, 0),
    target=(0, 0, 0, 0, 0, 0),
    u_bounds=(-20, 20),
    x_bounds=((-0.7, None, None, -2.2, None, None), (0.7, None, None, 2.2, None, None)),
    tf_guess=2.2,
    best=1.660549,
)


def upright_cart_pole(x: Any, u: Any) -> tuple:
    """States: position, angle from upright, and their rates. Input: force on the cart."""
    cart, bob, length = 1.0, 0.1, 0.8
    sin, cos = np.sin(x[1]), np.cos(x[1])
    push = (u[0] + bob * sin * (GRAVITY * cos - length * x[3] ** 2)) / (cart + bob * sin**2)
    return x[2], x[3], push, (push * cos + GRAVITY * sin) / length


CART_POLE_LOOP = TrackingLoop(
    name="cart-pole",
    dynamics=upright_cart_pole,
    N=20,
    dt=0.05,
    Q=(100.0, 100.0, 0.1, 0.1),
    R=(0.02,),
    start=(1.5, 0.4, 0.0, 0.0),
    target=(0.0, 0.0, 0.0, 0.0),
    u_target=(0.0,),
    u_bounds=(-25.0, 25.0),
    steps=40,
)
