"""Models of three machines for closed-loop runs. The one param of each is a mass, in kg."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...plants import Plant

GRAVITY = 9.81


def _quadrotor(x: Array, u: Array, p: Array) -> tuple[Any, ...]:
    w, i, j, k, roll, pitch, yaw = x[6:]
    lever, across, upright = 0.106, 0.005, 0.01
    lift = (u[0] + u[1] + u[2] + u[3]) / p[0]
    return (
        *x[3:6],
        2 * (i * k + w * j) * lift,
        2 * (j * k - w * i) * lift,
        (1 - 2 * (i * i + j * j)) * lift - GRAVITY,
        -(i * roll + j * pitch + k * yaw) / 2,
        (w * roll + j * yaw - k * pitch) / 2,
        (w * pitch + k * roll - i * yaw) / 2,
        (w * yaw + i * pitch - j * roll) / 2,
        (lever * (u[0] + u[1] - u[2] - u[3]) - (upright - across) * pitch * yaw) / across,
        (lever * (u[1] + u[2] - u[0] - u[3]) + (upright - across) * roll * yaw) / across,
        0.01 * (u[0] - u[1] + u[2] - u[3]) / upright,
    )


def quadrotor(mass: float = 1.0) -> Plant:
    """Return a quadrotor whose inputs are its four thrusts."""
    states = ["x", "y", "z", "vx", "vy", "vz", "qw", "qx", "qy", "qz", "roll", "pitch", "yaw"]
    return Plant(_quadrotor, states, 4, params=[mass], quaternions=["qw"], name="quadrotor")


def hover(x: float = 0.0, y: float = 0.0, z: float = 0.0) -> Array:
    """Return the quadrotor's state of rest at a point."""
    return np.array([x, y, z, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0], dtype=float)


def _arm(x: Array, u: Array, p: Array) -> tuple[Any, ...]:
    # Point masses at the elbow and the hand, links of half a metre, and angles from the horizontal.
    elbow, hand, length = 2.0, p[0], 0.5
    coupling, outer = hand * length**2 * np.cos(x[1]), hand * length**2
    m11, m12 = elbow * length**2 + 2 * (outer + coupling), outer + coupling
    swing = outer * np.sin(x[1])
    weight = hand * GRAVITY * length * np.cos(x[0] + x[1])
    first = u[0] + swing * x[3] * (2 * x[2] + x[3]) - 0.5 * x[2] - weight
    first -= (elbow + hand) * GRAVITY * length * np.cos(x[0])
    second = u[1] - swing * x[2] ** 2 - 0.5 * x[3] - weight
    determinant = m11 * outer - m12 * m12
    return (
        x[2],
        x[3],
        (outer * first - m12 * second) / determinant,
        (m11 * second - m12 * first) / determinant,
    )


def arm(load: float = 1.0) -> Plant:
    """Return an arm with two joints that moves a load in the vertical plane."""
    states = ["shoulder", "elbow", "shoulder rate", "elbow rate"]
    return Plant(_arm, states, ["shoulder torque", "elbow torque"], params=[load], name="arm")


def _cart_pole(x: Array, u: Array, p: Array) -> tuple[Any, ...]:
    bob, length = 0.1, 0.5
    sine, cosine = np.sin(x[1]), np.cos(x[1])
    push = u[0] + bob * sine * (length * x[3] ** 2 - GRAVITY * cosine)
    acceleration = push / (p[0] + bob * sine * sine)
    return x[2], x[3], acceleration, (GRAVITY * sine - acceleration * cosine) / length


def cart_pole(cart: float = 1.0) -> Plant:
    """Return a cart with a pole, whose angle is zero when upright."""
    states = ["position", "angle", "speed", "rate"]
    return Plant(_cart_pole, states, ["force"], params=[cart], angles=["angle"], name="cart-pole")
