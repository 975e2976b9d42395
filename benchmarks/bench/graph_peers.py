"""Large graphs as each solver takes them. Each function builds, and returns the solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import solve
from ..problems.meshes import Torsion
from ..problems.pose_graphs import PoseGraph


class Result(NamedTuple):
    """What a solve found. `values` returns the poses or the mesh's values, and is not timed."""

    converged: bool
    iterations: int
    values: Callable[[], Array]


def with_hyperocp(problem: PoseGraph | Torsion) -> Callable[[], Result]:
    """Use our default solver."""
    graph, unknowns = problem.build()

    def run() -> Result:
        found = solve(graph, check=False)

        def values() -> Array:
            given = np.array(found[unknowns])
            return problem.poses(given) if isinstance(problem, PoseGraph) else given

        return Result(found.converged, found.iterations, values)

    return run


def _gtsam_pose(pose: Array) -> Any:
    import gtsam

    if len(pose) == 3:
        return gtsam.Pose2(*pose)
    return gtsam.Pose3(gtsam.Rot3.Quaternion(*pose[3:]), pose[:3])


def _gtsam_values(poses: Array) -> Any:
    import gtsam

    values = gtsam.Values()
    for key, pose in enumerate(poses):
        values.insert(key, _gtsam_pose(pose))
    return values


def _gtsam_graph(problem: PoseGraph) -> Any:
    import gtsam

    graph = gtsam.NonlinearFactorGraph()
    between = gtsam.BetweenFactorPose2 if problem.is_planar else gtsam.BetweenFactorPose3
    for first, second, measured, weights in zip(*problem[1:], strict=True):
        # GTSAM lists a spatial rotation before the translation.
        noise = gtsam.noiseModel.Diagonal.Sigmas(1 / np.roll(weights, 3))
        graph.add(between(first, second, _gtsam_pose(measured), noise))
    return graph


def with_gtsam(problem: PoseGraph) -> Callable[[], Result]:
    """Use GTSAM's Levenberg-Marquardt with its default settings, and a prior on the first pose."""
    import gtsam

    graph, start = _gtsam_graph(problem), _gtsam_values(problem.start)
    prior = gtsam.PriorFactorPose2 if problem.is_planar else gtsam.PriorFactorPose3
    noise = gtsam.noiseModel.Isotropic.Sigma(problem.weights.shape[1], 1e-3)
    graph.add(prior(0, _gtsam_pose(problem.start[0]), noise))

    def run() -> Result:
        settings = gtsam.LevenbergMarquardtParams()
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start, settings)
        found = optimizer.optimize()

        def values() -> Array:
            if problem.is_planar:
                return gtsam.utilities.extractPose2(found)
            poses = [found.atPose3(key) for key in range(len(problem.start))]
            turns = [np.roll(pose.rotation().toQuaternion().coeffs(), 1) for pose in poses]
            return np.c_[[pose.translation() for pose in poses], turns]

        iterations = optimizer.iterations()
        return Result(iterations < settings.getMaxIterations(), iterations, values)

    return run


def with_ipopt(problem: Torsion) -> Callable[[], Result]:
    """Use CasADi's IPOPT with MUMPS, at our tolerance, told that the Hessian is constant."""
    import casadi

    distances, (first, second) = problem.distances(), problem.links()
    inner = np.flatnonzero(distances)
    x, v = casadi.MX.sym("v", len(inner)), casadi.MX.zeros(len(distances))
    v[inner.tolist()] = x
    stiffness, torque = problem.weights
    cost = stiffness * casadi.sumsqr(v[second.tolist()] - v[first.tolist()]) - torque * casadi.sum1(
        x
    )
    settings = {"tol": 1e-8, "print_level": 0, "sb": "yes", "hessian_constant": "yes"}
    solver = casadi.nlpsol(
        "mesh", "ipopt", {"x": x, "f": cost}, {"ipopt": settings, "print_time": 0}
    )

    def run() -> Result:
        found = solver(x0=distances[inner], lbx=-distances[inner], ubx=distances[inner])

        def values() -> Array:
            everywhere = np.zeros(len(distances))
            everywhere[inner] = found["x"].full().ravel()
            return everywhere

        return Result(solver.stats()["success"], solver.stats()["iter_count"], values)

    return run


def cost_of(problem: PoseGraph | Torsion, values: Array) -> float:
    """Judge a result without our code: by GTSAM's sum of squares, or by the mesh's formula."""
    if isinstance(problem, PoseGraph):
        return 2 * _gtsam_graph(problem).error(_gtsam_values(values))
    (first, second), (stiffness, torque) = problem.links(), problem.weights
    return float(stiffness * np.sum((values[second] - values[first]) ** 2) - torque * values.sum())
