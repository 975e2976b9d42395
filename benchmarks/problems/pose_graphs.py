"""Pose graphs: find poses in the plane or in space from noisy measurements between pairs of them.

A planar pose is (x, y, heading). A spatial one is a position and a unit quaternion (w, x, y, z).
The residual of a measurement is the logarithm of the motion that it fails to explain.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import EdgeType, Graph, VertexArray, least_squares
from ...hypergraph.arguments import Array
from ...hypergraph.native import Ints

# Added under a square root, so that a rotation of exactly zero has derivatives.
_TINY = 1e-12


def planar_between(a: Any, b: Any) -> Any:
    """Return the pose b in the frame of the pose a."""
    cos, sin, dx, dy = np.cos(a[2]), np.sin(a[2]), b[0] - a[0], b[1] - a[1]
    return np.array([cos * dx + sin * dy, cos * dy - sin * dx, b[2] - a[2]])


def planar_residual(a: Any, b: Any, measured: Any, weights: Any) -> Any:
    """Return the weighted miss in position and heading."""
    x, y, turn = planar_between(measured, planar_between(a, b))
    return weights * np.array([x, y, turn - 2 * np.pi * np.floor(turn / (2 * np.pi) + 0.5)])


def _cross(a: Any, b: Any) -> Any:
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


def _product(p: Any, q: Any) -> Any:
    scalar = p[0] * q[0] - p[1] * q[1] - p[2] * q[2] - p[3] * q[3]
    return np.array([scalar, *(p[0] * q[1:] + q[0] * p[1:] + _cross(p[1:], q[1:]))])


def _rotate(q: Any, vector: Any) -> Any:
    twice = 2 * _cross(q[1:], vector)
    return vector + q[0] * twice + _cross(q[1:], twice)


def spatial_between(a: Any, b: Any) -> Any:
    """Return the pose b in the frame of the pose a."""
    back = np.array([a[3], *-a[4:]])
    return np.concatenate([_rotate(back, b[:3] - a[:3]), _product(back, b[3:])])


def normalised(pose: Any) -> Any:
    """Return a spatial pose with its quaternion scaled to unit length."""
    length = np.sqrt(pose[3] ** 2 + pose[4] ** 2 + pose[5] ** 2 + pose[6] ** 2)
    return np.concatenate([pose[:3], pose[3:] / length])


def spatial_residual(a: Any, b: Any, measured: Any, weights: Any) -> Any:
    """Return the weighted miss in translation and rotation."""
    miss = spatial_between(measured, spatial_between(normalised(a), normalised(b)))
    sine = np.sqrt(miss[4:] @ miss[4:] + _TINY)
    half_angle = np.arctan(sine / miss[3])
    rotation = 2 * half_angle / sine * miss[4:]
    swept = _cross(rotation, miss[:3])
    bend = (1 - half_angle * miss[3] / sine) / (4 * half_angle**2)
    translation = miss[:3] - swept / 2 + bend * _cross(rotation, swept)
    return weights * np.concatenate([translation, rotation])


_PLANAR, _SPATIAL = least_squares(planar_residual), least_squares(spatial_residual)


@least_squares
def _unit_length(pose: Any) -> Any:
    """Settle the quaternion's length, which no measurement sees. This vanishes at any minimum."""
    return np.sqrt(pose[3:] @ pose[3:]) - 1


class PoseGraph(NamedTuple):
    """A start, and for each measurement its two poses, its value and its components' weights."""

    start: Array
    first: Ints
    second: Ints
    measured: Array
    weights: Array

    @property
    def is_planar(self) -> bool:
        """Whether the poses lie in the plane."""
        return self.start.shape[1] == 3

    def build(self, edge: EdgeType | None = None) -> tuple[Graph, VertexArray]:
        """Return the graph, with its first pose fixed, and the poses."""
        graph, fixed = Graph(), (np.arange(len(self.start)) == 0)[:, None]
        poses = graph.add_vertices("pose", self.start, fixed=fixed)
        ends = poses[self.first], poses[self.second]
        if not self.is_planar:
            graph.add_edges(_unit_length, poses[1:])
        measured = graph.add_vertices("measured", self.measured, fixed=True)
        weights = graph.add_vertices("weights", self.weights, fixed=True)
        graph.add_edges(edge or (_PLANAR if self.is_planar else _SPATIAL), *ends, measured, weights)
        return graph, poses

    def poses(self, unknowns: Array) -> Array:
        """Return the poses for the values of the unknowns."""
        return unknowns if self.is_planar else normalised(unknowns.T).T

    def head(self, count: int) -> PoseGraph:
        """Return the part that has the first `count` poses."""
        kept = np.maximum(self.first, self.second) < count
        ends = self.first[kept], self.second[kept]
        return PoseGraph(self.start[:count], *ends, self.measured[kept], self.weights[kept])


def dead_reckoning(steps: Array) -> Array:
    """Return the poses that a row of motions leads through, from the origin."""
    if steps.shape[1] == 3:
        heading = np.r_[0, np.cumsum(steps[:, 2])]
        place = np.r_[0, np.cumsum((steps[:, 0] + 1j * steps[:, 1]) * np.exp(1j * heading[:-1]))]
        return np.column_stack([place.real, place.imag, heading])
    poses = [np.eye(7)[3]]
    for step in steps:
        place, attitude = poses[-1][:3], poses[-1][3:]
        poses.append(np.r_[place + _rotate(attitude, step[:3]), _product(attitude, step[3:])])
    return np.array(poses)


def serpentine(side: int, drift: float = 0.0, noise: float = 0.0) -> tuple[PoseGraph, Array]:
    """Return a square grid of planar poses in which all neighbours are measured, and its truth.

    The start is the odometry along a serpentine, whose heading drifts by `drift` at each step.
    """
    number = np.arange(side * side).reshape(side, side)
    number[1::2] = number[1::2, ::-1]
    y, x = np.divmod(np.argsort(number.ravel()), side)
    truth = np.column_stack([x, y, np.zeros(side * side)])
    pairs = [np.stack([part[:-1].ravel(), part[1:].ravel()]) for part in (number, number.T)]
    first, second = np.sort(np.hstack(pairs), axis=0)
    measured = truth[second] - truth[first]
    measured += np.random.default_rng(0).normal(0, noise, measured.shape)
    start = dead_reckoning(np.diff(truth, axis=0) + [0, 0, drift])
    return PoseGraph(start, first, second, measured, np.ones_like(measured)), truth


def read(path: Path, information: Any, count: int) -> PoseGraph:
    """Read the first `count` poses of a file in TORO's text format, and their measurements.

    Public files disagree on what their trailing columns mean, so the diagonal of the
    `information` matrix is given, translation first. Without poses, the start is the odometry.
    """
    from scipy.spatial.transform import Rotation

    lines = [line.split() for line in path.read_text().splitlines() if line.strip()]
    size = len(information)

    def poses(numbers: Any) -> Array:
        values = np.array(numbers, dtype=float)
        if size == 3:
            return values
        turns = Rotation.from_euler("xyz", values[:, 3:]).as_quat()
        return np.column_stack([values[:, :3], np.roll(turns, 1, axis=1)])

    edges = [words[1:] for words in lines if "EDGE" in words[0]]
    edges = [words for words in edges if max(int(words[0]), int(words[1])) < count]
    first, second = np.array([words[:2] for words in edges], dtype=np.int64).T
    measured = poses([words[2 : 2 + size] for words in edges])
    given = [words[2 : 2 + size] for words in lines if "VERTEX" in words[0]]
    if given:
        start = poses(given[:count])
    else:
        odometry = np.flatnonzero(second == first + 1)
        start = dead_reckoning(measured[odometry[np.unique(first[odometry], return_index=True)[1]]])
    return PoseGraph(start, first, second, measured, np.tile(np.sqrt(information), (len(first), 1)))
