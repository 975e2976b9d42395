"""The dynamics and kinematics of a tree of rigid bodies on a fixed base, for floats or tracers.

Newton-Euler gives the bias forces, composite bodies give the mass matrix, and an L'DL
factorisation that follows the tree gives the accelerations (Featherstone, Rigid Body Dynamics
Algorithms). Every joint acts along its own z axis. Vectors are tuples, so that zeros in the
geometry drop out of the trace.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..hypergraph.kernels.snapshot import Opaque
from ..hypergraph.kernels.tape import Tracer, simplified

Vector = tuple[Any, Any, Any]
# The cosine and the sine of an angle.
Turn = tuple[Any, Any]
_ZERO: Vector = (0.0, 0.0, 0.0)


class Inertia(NamedTuple):
    """A body's mass, its first moment, and its second moments about the frame's origin."""

    mass: Any
    moment: Vector
    diagonal: Vector  # xx, yy, zz
    products: Vector  # yz, zx, xy

    def plus(self, other: Inertia) -> Inertia:
        """Return the inertia of both bodies together."""
        return Inertia(self.mass + other.mass, *map(_add, self[1:], other[1:]))

    def turned(self, axis: int, turn: Turn) -> Inertia:
        """Return the inertia after a turn of the body about a coordinate axis."""
        i, j = (axis + 1) % 3, (axis + 2) % 3
        cos, sin = turn
        diagonal, products = list(self.diagonal), list(self.products)
        excess, product = diagonal[i] - diagonal[j], products[axis]
        moved = sin * sin * excess + 2 * (cos * sin) * product
        diagonal[i], diagonal[j] = diagonal[i] - moved, diagonal[j] + moved
        products[axis] = cos * sin * excess + (1 - 2 * (sin * sin)) * product
        products[j], products[i] = (
            cos * products[j] - sin * products[i],
            sin * products[j] + cos * products[i],
        )
        moment = _turn(axis, turn, self.moment)
        return Inertia(self.mass, moment, _vector(diagonal), _vector(products))

    def shifted(self, by: Vector) -> Inertia:
        """Return the inertia after a shift of the body."""
        x, y, z = by
        a, b, c = _add(self.moment, _scale(self.mass / 2, by))
        diagonal = 2 * (y * b + z * c), 2 * (z * c + x * a), 2 * (x * a + y * b)
        products = y * c + z * b, z * a + x * c, x * b + y * a
        moment = _add(self.moment, _scale(self.mass, by))
        return Inertia(
            self.mass, moment, _add(self.diagonal, diagonal), _subtract(self.products, products)
        )

    def times(self, v: Vector) -> Vector:
        """Return the product of the inertia tensor and a vector."""
        (xx, yy, zz), (yz, zx, xy) = self.diagonal, self.products
        x, y, z = v
        return xx * x + xy * y + zx * z, xy * x + yy * y + yz * z, zx * x + yz * y + zz * z


class Link(NamedTuple):
    """A joint and the body that it moves.

    From the parent's frame, a shift and turns about z, x and z lead to this one. The joint adds
    to the last turn, or slides along its axis.
    """

    parent: int  # -1 for the base
    slides: bool
    shift: Vector
    swing: Turn
    tilt: Turn
    angle: float
    inertia: Inertia
    damping: float


class Pose(NamedTuple):
    """Where a link's frame lies in that of its parent."""

    shift: Vector
    swing: Turn
    tilt: Turn
    spin: Turn

    @staticmethod
    def of(link: Link, q: Any) -> Pose:
        """Return the pose at a position of the joint."""
        if not link.slides:
            return Pose(link.shift, link.swing, link.tilt, turn_by(q + link.angle))
        pose = Pose(link.shift, link.swing, link.tilt, turn_by(link.angle))
        return pose._replace(shift=_add(link.shift, pose.up((0.0, 0.0, q))))

    def up(self, v: Vector) -> Vector:
        """Return a direction in the parent's axes."""
        return _turn(2, self.swing, _turn(0, self.tilt, _turn(2, self.spin, v)))

    def down(self, v: Vector) -> Vector:
        """Return one of the parent's directions in the link's axes."""
        return _unturn(2, self.spin, _unturn(0, self.tilt, _unturn(2, self.swing, v)))

    def load_up(self, force: Vector, torque: Vector) -> tuple[Vector, Vector]:
        """Return a force and a torque as they act at the parent's origin."""
        force = self.up(force)
        return force, _add(self.up(torque), _cross(self.shift, force))

    def inertia_up(self, inertia: Inertia) -> Inertia:
        """Return an inertia in the parent's frame."""
        turned = inertia.turned(2, self.spin).turned(0, self.tilt).turned(2, self.swing)
        return turned.shifted(self.shift)


def turn_by(angle: Any) -> Turn:
    """Return the cosine and the sine."""
    if isinstance(angle, Tracer):
        traced: Any = angle
        return np.cos(traced), np.sin(traced)
    return (math.cos(angle), math.sin(angle)) if math.isfinite(angle) else (math.nan, math.nan)


def _vector(items: Sequence[Any]) -> Vector:
    return items[0], items[1], items[2]


def _add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def _subtract(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


def _scale(factor: Any, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _turn(axis: int, turn: Turn, v: Vector) -> Vector:
    """Turn a vector about the x axis (0) or the z axis (2)."""
    (cos, sin), (x, y, z) = turn, v
    if axis == 0:
        return x, cos * y - sin * z, cos * z + sin * y
    return cos * x - sin * y, cos * y + sin * x, z


def _unturn(axis: int, turn: Turn, v: Vector) -> Vector:
    (cos, sin), (x, y, z) = turn, v
    if axis == 0:
        return x, cos * y + sin * z, cos * z - sin * y
    return cos * x + sin * y, cos * y - sin * x, z


def regrouped(links: Sequence[Link]) -> tuple[Link, ...]:
    """Move to each parent the part of a body's inertia that its joint's turn does not change.

    The dynamics stay the same, with fewer operations (the base parameters of Gautier and Khalil).
    """
    found = list(links)
    for i in reversed(range(len(found))):
        link = found[i]
        if link.slides:
            continue
        mass, (hx, hy, hz), (xx, yy, zz), products = link.inertia
        kept = Inertia(0.0, (hx, hy, 0.0), (xx - yy, 0.0, zz), products)
        found[i] = link._replace(inertia=kept)
        if link.parent >= 0:
            moved = Pose.of(link, 0.0).inertia_up(Inertia(mass, (0, 0, hz), (yy, yy, 0), _ZERO))
            parent = found[link.parent]
            found[link.parent] = parent._replace(inertia=parent.inertia.plus(moved))
    return tuple(found)


def _bias(links: Sequence[Link], poses: list[Pose], v: Sequence[Any], gravity: Vector) -> list[Any]:
    """Return the torques that would keep all joints from accelerating."""
    # The base accelerates upward, which stands for gravity.
    motions = {-1: (_ZERO, _ZERO, _scale(-1.0, gravity))}
    loads = []
    for i, (link, pose) in enumerate(zip(links, poses, strict=True)):
        spin, spin_rate, acceleration = motions[link.parent]
        acceleration = pose.down(_add(acceleration, _carried(spin, spin_rate, pose.shift)))
        spin, spin_rate = pose.down(spin), pose.down(spin_rate)
        along = (0.0, 0.0, v[i])
        if link.slides:
            acceleration = _add(acceleration, _scale(2.0, _cross(spin, along)))
        else:
            spin_rate = _add(spin_rate, _cross(spin, along))
            spin = _add(spin, along)
        motions[i] = spin, spin_rate, acceleration
        body = link.inertia
        force = _add(_scale(body.mass, acceleration), _carried(spin, spin_rate, body.moment))
        torque = _add(body.times(spin_rate), _cross(spin, body.times(spin)))
        loads.append((force, _add(torque, _cross(body.moment, acceleration))))
    for i in reversed(range(len(links))):
        if (parent := links[i].parent) >= 0:
            force, torque = poses[i].load_up(*loads[i])
            loads[parent] = _add(loads[parent][0], force), _add(loads[parent][1], torque)
    return [_along_joint(link, *load) for link, load in zip(links, loads, strict=True)]


def _carried(spin: Vector, spin_rate: Vector, point: Vector) -> Vector:
    """Return the acceleration of a point of a turning body, relative to its origin."""
    return _add(_cross(spin_rate, point), _cross(spin, _cross(spin, point)))


def _along_joint(link: Link, force: Vector, torque: Vector) -> Any:
    return force[2] if link.slides else torque[2]


def mass_matrix(links: Sequence[Link], poses: list[Pose]) -> list[dict[int, Any]]:
    """Return for each joint its entries with itself and its ancestors, the nearest first."""
    composite = [link.inertia for link in links]
    rows: list[dict[int, Any]] = [{} for _ in links]
    for i in reversed(range(len(links))):
        body, axis = composite[i], (0.0, 0.0, 1.0)
        if links[i].slides:
            load = _scale(body.mass, axis), _cross(body.moment, axis)
        else:
            load = _cross(axis, body.moment), body.times(axis)
        rows[i][i] = _along_joint(links[i], *load)
        j = i
        while links[j].parent >= 0:
            load = poses[j].load_up(*load)
            j = links[j].parent
            rows[i][j] = _along_joint(links[j], *load)
        if (parent := links[i].parent) >= 0:
            composite[parent] = composite[parent].plus(poses[i].inertia_up(body))
    return rows


def _solve(rows: list[dict[int, Any]], right: list[Any]) -> list[Any]:
    """Eliminate from the leaves to the root, which fills nothing in. The arguments are spent."""
    for i in reversed(range(len(rows))):
        row = rows[i]
        inverse = 1.0 / row.pop(i)
        for j, entry in row.items():
            share = entry * inverse
            for k in rows[j]:
                rows[j][k] = rows[j][k] - share * row[k]
            right[j] = right[j] - share * right[i]
            row[j] = share
        right[i] = right[i] * inverse
    for i, row in enumerate(rows):
        for j, share in row.items():
            right[i] = right[i] - share * right[j]
    return right


class ForwardDynamics(Opaque):
    """The rates of x = (q, v) under the joint torques u."""

    def __init__(self, links: Sequence[Link], gravity: Vector, name: str) -> None:
        self.links, self.gravity, self.__name__ = regrouped(links), gravity, name

    def __call__(self, x: Any, u: Any) -> Any:
        """Return (v, v')."""
        return simplified(self._rates, x, u)

    def _rates(self, x: list[Any], u: list[Any]) -> list[Any]:
        links = self.links
        q, v = x[: len(links)], x[len(links) :]
        poses = [Pose.of(link, position) for link, position in zip(links, q, strict=True)]
        bias = _bias(links, poses, v, self.gravity)
        net = [u[i] - links[i].damping * v[i] - bias[i] for i in range(len(links))]
        return [*v, *_solve(mass_matrix(links, poses), net)]


class FrameFunction(Opaque):
    """Takes a point, or a matrix of directions, from a link's frame to that of the base."""

    def __init__(self, links: Sequence[Link], link: int, local: Any, name: str) -> None:
        self.links, self.link, self.local, self.__name__ = tuple(links), link, local, name

    def __call__(self, x: Any) -> Any:
        """Return it for a state, or with one more axis for states that are columns."""
        if np.ndim(x) == 2:
            return np.stack([self(column) for column in np.transpose(x)], axis=-1)
        if np.shape(x) not in ((len(self.links),), (2 * len(self.links),)):
            raise ValueError(f"{self.__name__} takes a state of length {2 * len(self.links)}")
        found = simplified(self._in_base, x)
        return found if self.local.ndim == 1 else found.reshape(3, 3).T

    def _in_base(self, q: list[Any]) -> list[Any]:
        vectors = [_vector(column) for column in self.local.T.reshape(-1, 3).tolist()]
        i = self.link
        while i >= 0:
            pose = Pose.of(self.links[i], q[i])
            shift = pose.shift if self.local.ndim == 1 else _ZERO
            vectors = [_add(pose.up(vector), shift) for vector in vectors]
            i = self.links[i].parent
        return [item for vector in vectors for item in vector]
