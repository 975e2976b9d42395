"""Write version_1.zip. Run it with release 0.1.0 (commit 8c24876) installed, on Python 3.11."""

import pickle
import zipfile
from pathlib import Path

import numpy as np

from hyperocp.controllers import (
    L1MPC,
    DualMode,
    LinearSearch,
    Lqr,
    MinimumTime,
    TimeOptimalMPC,
    Tompc,
    TrackingMPC,
    controllable_set,
    simulate,
    solve_many,
    stage,
)
from hyperocp.hypergraph import Graph, inequality, least_squares
from hyperocp.plants import Plant, linear_plant, van_der_pol
from hyperocp.solvers import Ipopt, Sqp, solve


class Rising:
    def lengths(self, N):
        return np.linspace(1, 2, N)


mass = Plant(lambda x, u, p: (x[1], u[0] / p[0]), ["position", "speed"], ["force"], params=[1])
bounds = {"u_bounds": (-1, 1)}
ends = [0, 0], [1, 0]
problem = MinimumTime(mass, 10, **bounds)
limited = MinimumTime(mass, 10, du_bounds=(-9, 9), grid="local", solver=Sqp(), **bounds)
limit = limited.add_parameter("limit", 0.5)
limited.add_stage_edge(inequality(lambda x, top: x[1] - top), stage.x, limit, soft=100)
own = MinimumTime(
    linear_plant([[0, 1], [0, 0]], [0, 1]), 6, grid=Rising(), integrator="trapezoidal", **bounds
)
graph = Graph()
points = graph.add_vertices("p", np.zeros(3))
graph.add_edges(least_squares(lambda a, b: b - a - 1), points[:-1], points[1:])
graph.add_edge(least_squares(lambda a: np.sin(a) if a < 9 else a), points[0])
mpc = TimeOptimalMPC(problem, adaptation=LinearSearch(0.2))
command = mpc.step(*ends)
dual = DualMode(TimeOptimalMPC(problem), Lqr(mass, 1, 1, dt=0.05))
tracking = TrackingMPC(mass, 10, 0.1, [1, 0.1], 0.01, P=1, **bounds)
tracking.step(*ends)
plan = problem.solve(*ends)
cases = [{"x_start": [0, 0], "x_target": [x, 0]} for x in (1, 4, "far")]

stored = {
    "plants": [mass, van_der_pol()],
    "problems": [problem, limited, own, MinimumTime(mass, 10, solver=Ipopt(), **bounds)],
    "plans": [plan, limited.solve(*ends), own.solve(*ends), tracking.solve(*ends)],
    "check": plan.check(),
    "failure": MinimumTime(mass, 4, dt_bounds=(0, 0.1), **bounds).solve(*ends, check=False),
    "graph": (graph, points, solve(graph)),
    "run": simulate(mass, dual, *ends, duration=2),
    "command": command,
    "controllers": [
        mpc,
        dual,
        tracking,
        Tompc(mass, 10, 0.25, **bounds),
        L1MPC(mass, 10, 0.25, **bounds),
    ],
    "sweep": solve_many(problem, cases, executor="serial"),
    "regions": [dual.region([1, 0]), controllable_set(mass, [0, 0], 2, 0.2, samples=60, **bounds)],
}
with zipfile.ZipFile(Path(__file__).with_name("version_1.zip"), "w", zipfile.ZIP_LZMA) as archive:
    for name, item in stored.items():
        archive.writestr(name, pickle.dumps(item))
