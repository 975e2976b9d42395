"""The dynamics of a serial arm by the recursive Newton-Euler method, on floats or symbols."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .case import GRAVITY

Vector = tuple[Any, ...]
Matrix = tuple[Vector, ...]
_ZERO = (0.0, 0.0, 0.0)


class Link(NamedTuple):
    """A rigid body that turns about the z axis of its joint's frame.

    `mounting` and `origin` place that frame in the link before. `inertia` is about `centre`.
    """

    mounting: Matrix
    origin: Vector
    mass: float
    centre: Vector
    inertia: Matrix


class Arm(NamedTuple):
    """Links in a row, each with a motor.

    `rotors` is what the motors add to the mass matrix, and `gains` their torques per volt.
    """

    links: tuple[Link, ...]
    rotors: Matrix
    gains: Vector


def serial_arm(arm: Arm, x: Any, u: Any) -> tuple:
    """States: joint angles, then their rates. Inputs: motor voltages."""
    joints = range(len(arm.links))
    turns = [_about_z(x[i]) for i in joints]
    rates, still = [x[len(joints) + i] for i in joints], [0.0 for _ in joints]
    bias = _torques(arm, turns, rates, still, GRAVITY)
    rows = []
    for i in joints:
        column = _torques(arm, turns, still, [float(i == j) for j in joints], 0.0)
        rows.append((*_add(column, arm.rotors[i]), arm.gains[i] * u[i] - bias[i]))
    return (*rates, *_solve(rows))


def _torques(arm: Arm, turns: list, rates: list, accelerations: list, gravity: float) -> Vector:
    """Return the joint torques that a motion needs."""
    spin: Vector = _ZERO
    spin_rate: Vector = _ZERO
    push: Vector = (0.0, 0.0, gravity)
    loads = []
    for link, turn, rate, gain in zip(arm.links, turns, rates, accelerations, strict=True):
        push = _at_offset(push, spin, spin_rate, link.origin)
        push, spin, spin_rate = (
            _unrotate(turn, _unrotate(link.mounting, v)) for v in (push, spin, spin_rate)
        )
        spin_rate = _add(spin_rate, (rate * spin[1], -rate * spin[0], gain))
        spin = (spin[0], spin[1], spin[2] + rate)
        force = tuple(link.mass * a for a in _at_offset(push, spin, spin_rate, link.centre))
        gyroscopic = _cross(spin, _rotate(link.inertia, spin))
        moment = _add(_rotate(link.inertia, spin_rate), gyroscopic)
        loads.append((link, turn, force, _add(moment, _cross(link.centre, force))))

    force, moment, torques = _ZERO, _ZERO, []
    for link, turn, own_force, own_moment in reversed(loads):
        force, moment = _add(force, own_force), _add(moment, own_moment)
        torques.append(moment[2])
        force, moment = (_rotate(link.mounting, _rotate(turn, v)) for v in (force, moment))
        moment = _add(moment, _cross(link.origin, force))
    return tuple(reversed(torques))


def _about_z(angle: Any) -> Matrix:
    sin, cos = np.sin(angle), np.cos(angle)
    return (cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0)


def _at_offset(push: Vector, spin: Vector, spin_rate: Vector, offset: Vector) -> Vector:
    """Return the acceleration of a point of a body, given that of the body's origin."""
    return _add(push, _add(_cross(spin_rate, offset), _cross(spin, _cross(spin, offset))))


def _add(a: Vector, b: Vector) -> Vector:
    return tuple(left + right for left, right in zip(a, b, strict=True))


def _cross(a: Vector, b: Vector) -> Vector:
    return tuple(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3))


def _rotate(matrix: Matrix, v: Vector) -> Vector:
    return tuple(row[0] * v[0] + row[1] * v[1] + row[2] * v[2] for row in matrix)


def _unrotate(matrix: Matrix, v: Vector) -> Vector:
    return _rotate(tuple(zip(*matrix, strict=True)), v)


def _solve(rows: list[Vector]) -> list:
    """Solve a positive definite system, whose rows end with their right-hand sides."""
    if not rows:
        return []
    pivot = [entry / rows[0][0] for entry in rows[0][1:]]
    rest = _solve(
        [tuple(a - row[0] * b for a, b in zip(row[1:], pivot, strict=True)) for row in rows[1:]]
    )
    first = pivot[-1]
    for weight, value in zip(pivot, rest, strict=False):
        first = first - weight * value
    return [first, *rest]
