"""Dynamics and path constraints of the further problems, in SI units where they have units."""

from __future__ import annotations

from typing import Any

import numpy as np

GRAVITY = 9.81


def cart_pole(x: Any, u: Any) -> tuple:
    """States: position, angle from hanging, and their rates. Input: force on the cart."""
    cart, bob, length = 1.0, 0.3, 0.5
    sin, cos = np.sin(x[1]), np.cos(x[1])
    push = (u[0] + bob * sin * (length * x[3] ** 2 + GRAVITY * cos)) / (cart + bob * sin**2)
    return x[2], x[3], push, -(push * cos + GRAVITY * sin) / length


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


def quadrotor(x: Any, u: Any) -> tuple:
    """States: position (2), pitch, velocity (2). Inputs: thrust per mass, pitch rate."""
    return x[3], x[4], u[1], u[0] * np.sin(x[2]), u[0] * np.cos(x[2]) - GRAVITY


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


def solar_orbit(x: Any, u: Any) -> tuple:
    """States: radius, radial and tangential speed, mass. Input: thrust angle from the tangent."""
    sun, thrust, exhaust_speed = 1.32712e20, 3.75, 56000.0
    return (
        x[1],
        x[2] ** 2 / x[0] - sun / x[0] ** 2 + thrust * np.sin(u[0]) / x[3],
        -x[1] * x[2] / x[0] + thrust * np.cos(u[0]) / x[3],
        -thrust / exhaust_speed,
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


def crane(x: Any, u: Any) -> tuple:
    """States: trolley, rope length, swing, and their rates. Inputs: two accelerations."""
    swing = -(u[0] * np.cos(x[2]) + GRAVITY * np.sin(x[2]) + 2 * x[4] * x[5]) / x[1]
    return x[3], x[4], x[5], u[0], u[1], swing


def bead(x: Any, u: Any) -> tuple:
    """States: distance, depth, speed. Input: slope of the wire, downward."""
    return x[2] * np.cos(u[0]), x[2] * np.sin(u[0]), GRAVITY * np.sin(u[0])


def above_wall(x: Any, u: Any) -> tuple:
    """Keep the bead above a sloping wall."""
    return (x[1] - 0.5 * x[0] - 0.1,)


def lander(x: Any, u: Any) -> tuple:
    """States: range, height, their rates, mass. Inputs: thrust, its tilt from the vertical."""
    push = u[0] / x[4]
    return x[2], x[3], push * np.sin(u[1]), push * np.cos(u[1]) - 1.62, -u[0] / 3050


def dubins_car(x: Any, u: Any) -> tuple:
    """States: position (2), heading. Input: curvature."""
    return np.cos(x[2]), np.sin(x[2]), u[0]


def triple_integrator(x: Any, u: Any) -> tuple:
    """States: position, speed, acceleration. Input: jerk."""
    return x[1], x[2], u[0]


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


def stirred_tank(x: Any, u: Any) -> tuple:
    """States: concentration, temperature. Input: coolant flow. All are dimensionless."""
    reaction = 300 * x[0] * np.exp(-5 / x[1])
    cooling = 0.117 * u[0] * (x[1] - 0.38158)
    return (1 - x[0]) / 20 - reaction, (0.3947 - x[1]) / 20 + reaction - cooling


def free_flyer(x: Any, u: Any) -> tuple:
    """States: position (2), heading, and their rates. Inputs: two parallel thrusters."""
    thrust = u[0] + u[1]
    return x[3], x[4], x[5], thrust * np.cos(x[2]), thrust * np.sin(x[2]), 0.2 * (u[0] - u[1])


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


def point_car(x: Any, u: Any) -> tuple:
    """States: position (2), velocity (2). Inputs: acceleration (2)."""
    return x[2], x[3], u[0], u[1]


def grip_and_kerb(x: Any, u: Any) -> tuple:
    """Keep the acceleration within 8 m/s², and the car outside a round kerb."""
    return (u[0] ** 2 + u[1] ** 2) / 8**2 - 1, 1 - ((x[0] - 10) ** 2 + (x[1] - 50) ** 2) / 45**2


def buck_converter(x: Any, u: Any) -> tuple:
    """States: coil current, output voltage. Input: duty cycle."""
    supply, coil, capacitor, load = 12.0, 47e-6, 22e-6, 5.0
    return (supply * u[0] - x[1]) / coil, (x[0] - x[1] / load) / capacitor
