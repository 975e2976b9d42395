"""A robot from a URDF file. Pinocchio reads the file, and the dynamics are our own."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..hypergraph.arguments import Array, as_vector
from ..hypergraph.errors import ModelError
from .plant import Plant
from .rigid_bodies import ForwardDynamics, FrameFunction, Inertia, Link, Pose, mass_matrix

# Smaller entries of a rotation or a shift are the rounding of our own changes of frame.
_ROUNDING = 1e-15


class Frame(NamedTuple):
    """A named frame, and where it lies in that of a link; -1 is the base."""

    link: int
    position: Array
    rotation: Array


class Robot(Plant):
    """A plant with the states (q, v) and the joint torques as inputs. `from_urdf` makes one.

    Attributes
    ----------
    joints : tuple of str
        The moving joints, in the order of q, v and u.
    u_bounds, x_bounds : (lower, upper)
        The file's limits, to be handed to a problem or a controller.
    """

    def __init__(
        self,
        name: str,
        joints: Sequence[str],
        links: Sequence[Link],
        frames: dict[str, Frame],
        limits: Array,
        angles: Sequence[int],
        gravity: Array,
    ) -> None:
        states = [f"{prefix}_{joint}" for prefix in "qv" for joint in joints]
        function = ForwardDynamics(links, tuple(gravity.tolist()), name)
        super().__init__(function, states, [f"tau_{joint}" for joint in joints], angles=angles)
        self.joints = tuple(joints)
        lower, upper, speed, effort = limits
        self.x_bounds = np.append(lower, -speed), np.append(upper, speed)
        self.u_bounds = -effort, effort.copy()
        self._links, self._frames = tuple(links), frames

    @property
    def frames(self) -> tuple[str, ...]:
        """The names of the links and joints, for `position` and `rotation`."""
        return tuple(self._frames)

    def position(self, frame: str) -> FrameFunction:
        """Return a function of x that gives the origin of a frame, in the base's frame.

        Edges and costs may call it. Given states as columns, it returns a column for each.
        """
        found = self._frame(frame)
        return FrameFunction(self._links, found.link, found.position, f"position of {frame}")

    def rotation(self, frame: str) -> FrameFunction:
        """Return a function of x that gives a matrix whose columns are the axes of a frame."""
        found = self._frame(frame)
        return FrameFunction(self._links, found.link, found.rotation, f"rotation of {frame}")

    def _frame(self, name: str) -> Frame:
        if not isinstance(name, str) or name not in self._frames:
            raise ModelError(f"frame must be one of {list(self._frames)}, not {name!r}")
        return self._frames[name]


def from_urdf(
    path: str | os.PathLike[str], *, locked: Iterable[str] = (), gravity: Any = (0, 0, -9.81)
) -> Robot:
    """Return the plant of a robot on a fixed base. This needs the extra ``robot``.

    Joints may be revolute, continuous, prismatic or fixed, with viscous damping. Dry friction is
    left out, and no mesh is read. A continuous joint has one angle, and is among the `angles`.

    Parameters
    ----------
    path : str or path
        A URDF file, with up to 100 moving joints.
    locked : sequence of str
        Joints that rest at zero. Those that mimic them rest too.
    gravity : array_like
        The acceleration of gravity in the base's frame.

    Returns
    -------
    Robot
        Its states are (q, v) and its inputs the torques, in Pinocchio's order of the joints.

    Raises
    ------
    ModelError
        If the file is damaged, or holds something that cannot be modelled.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be the path of a URDF file, not {path!r}")
    if locked is not None and not np.iterable(locked):
        raise ModelError(f"locked must be a list of names of joints, not {locked!r}")
    gravity = as_vector(gravity, "gravity", 3)
    names = [locked] if isinstance(locked, str) else [] if locked is None else list(locked)
    try:
        return _robot(_read(path, names), gravity)
    except ModelError as error:
        raise ModelError(f"{os.fspath(path)}: {error}") from None


def _read(path: Any, locked: list[str]) -> Any:
    from xml.etree.ElementTree import tostring

    from .urdf import checked_urdf

    text = tostring(checked_urdf(path, locked), encoding="unicode")
    try:
        import pinocchio
    except ImportError as error:
        raise ImportError("from_urdf needs Pinocchio: pip install pin") from error
    try:
        return pinocchio.buildModelFromXML(text)
    except (ValueError, RuntimeError) as error:
        raise ModelError(f"Pinocchio cannot read it: {error}") from None


def _robot(model: Any, gravity: Array) -> Robot:
    import pinocchio

    joints = list(model.names)[1:]
    data, rest = model.createData(), pinocchio.neutral(model)
    # Each has the joint's direction of sliding above its axis of turning.
    motions = [
        pinocchio.computeJointJacobian(model, data, rest, i + 1).reshape(6, -1)[:, i].copy()
        for i in range(len(joints))
    ]
    axes = _link_axes(model, [motion[:3] + motion[3:] for motion in motions])
    links = [_link(model, i, axes, bool(motion[:3].any())) for i, motion in enumerate(motions)]
    _check_masses(joints, links)
    frames = {}
    # A link takes precedence over a joint of the same name.
    for frame in sorted(list(model.frames)[1:], key=lambda x: x.type == pinocchio.FrameType.BODY):
        link, placement = frame.parentJoint - 1, frame.placement
        local = (axes[link].T @ part for part in (placement.translation, placement.rotation))
        frames[frame.name] = Frame(link, *map(_snapped, local))
    angles = [i for i in range(len(joints)) if model.joints[i + 1].nq == 2]
    return Robot(model.name, joints, links, frames, _limits(model, angles), angles, gravity)


def _link_axes(model: Any, directions: list[Array]) -> dict[int, Array]:
    """Choose axes for each link, as columns in Pinocchio's frame, that leave the fewest turns.

    z is the joint's axis, and x is normal to the next joint's too, as with Denavit and Hartenberg.
    """
    axes = {-1: np.eye(3)}
    parents = [parent - 1 for parent in list(model.parents)[1:]]
    for i, z in enumerate(directions):
        candidates = [np.eye(3)[np.abs(z).argmin()]]
        if i in parents:
            child = parents.index(i)
            placement = model.jointPlacements[child + 1]
            normal = np.cross(z, placement.rotation @ directions[child])
            candidates = [normal, placement.translation, *candidates]
        y = next(y for y in np.cross(z, candidates) if np.linalg.norm(y) > 1e-6)
        y = y - z * (y @ z)
        y /= np.linalg.norm(y)
        axes[i] = np.column_stack([np.cross(y, z), y, z])
    return axes


def _link(model: Any, i: int, axes: dict[int, Array], slides: bool) -> Link:
    parent, placement = model.parents[i + 1] - 1, model.jointPlacements[i + 1]
    rotation = axes[parent].T @ placement.rotation @ axes[i]
    x, y, z = _snapped(rotation[:, 2]).tolist()
    lean = math.copysign(math.hypot(x, y), -y)
    swing = (-y / lean, x / lean) if lean else (1.0, 0.0)
    # The first row of what is left of the rotation is that of the last turn about z.
    cos, minus_sin, _ = swing[0] * rotation[0] + swing[1] * rotation[1]
    shift = _snapped(axes[parent].T @ placement.translation).tolist()

    body = model.inertias[i + 1]
    tensor = axes[i].T @ body.inertia @ axes[i]
    tensor[np.abs(tensor) < _ROUNDING * np.abs(tensor).max()] = 0.0
    (xx, xy, zx), (_, yy, yz), (_, _, zz) = tensor.tolist()
    central = Inertia(body.mass, (0.0, 0.0, 0.0), (xx, yy, zz), (yz, zx, xy))
    inertia = central.shifted(tuple(_snapped(axes[i].T @ body.lever).tolist()))
    angle = math.atan2(-minus_sin, cos)
    damping = float(model.damping[i])
    return Link(parent, slides, tuple(shift), swing, (z, lean), angle, inertia, damping)


def _snapped(values: Array) -> Array:
    whole = np.rint(values)
    return np.where(np.abs(values - whole) < _ROUNDING, whole, values)


def _check_masses(joints: list[str], links: list[Link]) -> None:
    """Refuse a singular mass matrix, and name the outermost joint that makes it so."""
    q = np.random.default_rng(0).uniform(0.2, 1.2, len(links)).tolist()
    matrix = np.zeros((len(links), len(links)))
    for i, row in enumerate(mass_matrix(links, list(map(Pose.of, links, q)))):
        matrix[i, list(row)] = matrix[list(row), i] = list(row.values())
    sizes = matrix.diagonal().copy()
    for i in reversed(range(len(links))):
        if not matrix[i, i] > 1e-12 * abs(sizes[i]) + 1e-18 * sizes.max():
            raise ModelError(
                f"the joint {joints[i]!r} moves no mass or inertia of its own, so its acceleration "
                "is undefined; give its link an <inertial>, or put the joint in `locked`"
            )
        matrix -= np.outer(matrix[i], matrix[i] / matrix[i, i])


def _limits(model: Any, angles: list[int]) -> Array:
    """Return rows of lower and upper positions, speeds and efforts."""
    places = [joint.idx_q for joint in list(model.joints)[1:]]
    lower, upper = model.lowerPositionLimit[places], model.upperPositionLimit[places]
    speed, effort = model.velocityLimit.copy(), model.effortLimit.copy()
    # Exporters write zeros for limits that were not given. An effort of zero beside a stated
    # speed is a joint without a motor.
    unlimited = (lower == 0) & (upper == 0)
    unlimited[angles] = True
    lower[unlimited], upper[unlimited] = -np.inf, np.inf
    effort[(effort == 0) & (speed == 0) | (effort > 1e300)] = np.inf
    speed[(speed == 0) | (speed > 1e300)] = np.inf
    return np.array([lower, upper, speed, effort])
