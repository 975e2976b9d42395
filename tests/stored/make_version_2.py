"""Write version_2.zip. Run it with commit 230ebe8 installed, on Python 3.11."""

import pickle
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from hyperocp import plants
from hyperocp.controllers import (
    L1MPC,
    MPC,
    DualMode,
    Estimator,
    Guess,
    LinearSearch,
    Lqr,
    MinimumTime,
    OptimalControl,
    OutputFeedback,
    Phases,
    TimeOptimalMPC,
    Tompc,
    TrackingMPC,
    controllable_set,
    simulate,
    solve_many,
    stage,
)
from hyperocp.hypergraph import Function, Graph, inequality, least_squares
from hyperocp.plants import Plant, linear_plant, van_der_pol
from hyperocp.solvers import Auto, InteriorPoint, Ipopt, Sqp, solve

stored = {}
mass = Plant(lambda x, u, p: (x[1], u[0] / p[0]), ["position", "speed"], ["force"], params=[1])
sampled = Plant(lambda x, u: (x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]), 2, 1, dt=0.1)
bounds = {"u_bounds": (-1, 1)}
ends = [0, 0], [1, 0]
clock = 0.1


def keep(name, item):
    """Store a pickle. Its functions name their files, so the folders are blanked out."""
    stored[name] = pickle.dumps(item)
    for folder in (Path(plants.__file__).parents[2], Path(__file__).parent):
        stored[name] = stored[name].replace(bytes(folder), b"_" * len(bytes(folder)))


def keep_file(name, result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, name))
        stored[name] = Path(folder, name).read_bytes()


def least_time(N=10, **options):
    return MinimumTime(mass, N, **bounds, **options)


def on_clock():
    return TimeOptimalMPC(least_time(dt_bounds=(clock, None)), margin=0.1)


def estimator(**options):
    return Estimator(mass, lambda x: x[0], noise=1e-4, x_start=[0, 0], N=4, **options)


def regulator():
    return OptimalControl(
        mass, 10, tf=1, running_cost=lambda x, u: 20 * (x[0] - 1) ** 2 + x[1] ** 2, **bounds
    )


mass.linearize([0, 0], [0]), mass.advance([0, 0], [1], 1), mass.steady_input([1, 0])
keep("plants", [mass, sampled, van_der_pol(), linear_plant([[0, 1], [0, 0]], [0, 1])])
keep("solvers", [Auto(), InteriorPoint(), Sqp(), Ipopt()])
keep("function", Function(lambda a: a * a))
keep("guess", Guess(states={"position": [0, np.nan, 1]}))

graph = Graph()
points = graph.add_vertices("p", np.zeros(3))
graph.add_edges(least_squares(lambda a, b: b - a - 1), points[:-1], points[1:])
graph.add_edge(least_squares(lambda a: np.sin(a) if a < 9 else a), points[0])
keep("fresh graph", (graph, points))
keep("graph", (graph, points, solve(graph)))

limited = least_time(du_bounds=(-90, 90), grid="local", solver=Sqp())
limited.add_stage_edge(
    inequality(lambda x, top: x[1] - top), stage.x, limited.add_parameter("top", 0.5), soft=100
)
timed = least_time()
timed.add_stage_edge(
    inequality(lambda x, top: x[1] - top), stage.x, timed.add_signal("top", lambda t: 5 + t)
)
problems = {
    "least time": (least_time(), {}),
    "via": (least_time(), {"via": [{"position": 0.5}]}),
    "radau": (least_time(integrator="radau"), {}),
    "limited": (limited, {}),
    "signal": (timed, {}),
    "design": (least_time(free_params={0: (0.25, 4)}), {}),
    "discrete": (MinimumTime(sampled, 30, **bounds), {}),
    "effort": (OptimalControl(mass, 10, tf=2, running_cost=lambda x, u: u[0] ** 2), {}),
    "phases": (Phases([least_time(5), least_time(5)]), {"via": [{"position": 0.5}]}),
}
for name, (problem, options) in problems.items():
    keep(f"fresh problem {name}", (problem, options))
    plan = problem.solve(*ends, **options)
    keep(f"problem {name}", (problem, options))
    keep(f"plan {name}", (plan, plan.time, plan.states, plan.inputs, plan.cost))
    keep_file(f"{name}.npz", plan)
keep("check", problems["least time"][0].solve(*ends).check())
swing = MinimumTime(van_der_pol(), 10, **bounds).solve([0, 0], [0.8, 0])
print("search:", swing.search)
keep("searched", (swing, tuple(swing.search)))
keep_file("searched.npz", swing)
keep("failure", least_time(4, dt_bounds=(0, 0.1)).solve(*ends, check=False))

controllers = {
    "time-optimal": on_clock(),
    "linear search": TimeOptimalMPC(least_time(), adaptation=LinearSearch(0.2), tolerance=0.02),
    "via": TimeOptimalMPC(least_time(), via=[{"position": 0.5}], tolerance=0.02),
    "mpc": MPC(regulator()),
    "tracking": TrackingMPC(mass, 10, clock, [10, 1], 0.01, P=10, **bounds),
    "tompc": Tompc(mass, 25, clock, **bounds),
    "l1": L1MPC(mass, 25, clock, **bounds),
    "lqr": Lqr(mass, [10, 1], 1, dt=clock),
    "dual mode": DualMode(on_clock(), Lqr(mass, [10, 1], 1, dt=clock)),
    "output feedback": OutputFeedback(on_clock(), estimator(input_bias=True)),
}
for name, controller in controllers.items():
    keep(f"fresh controller {name}", controller)
    run = simulate(mass, controller, *ends, 4 * clock, clock=clock)
    x = run.states[:, -1]
    reading = x[:1] if name == "output feedback" else x
    paused = pickle.dumps(controller)
    command = pickle.loads(paused).step(reading, ends[1], elapsed=clock)
    keep(f"controller {name}", (controller, x, reading, command))
    if name in ("dual mode", "output feedback"):
        keep(f"run {name}", run)
        keep_file(f"run {name}.npz", run)

# The readings are those of a mass of 2 under a force of 1.
fit = estimator(free_params={0: (0.5, 4)})
keep("fresh estimator", fit)
fit.update(0)
for k in range(1, 8):
    fit.update((k * clock) ** 2 / 4, 1, elapsed=clock)
keep("estimator", fit)

cases = [{"x_start": [0, 0], "x_target": [x, 0]} for x in (1, 4, "far")]
keep("sweep", solve_many(least_time(), cases, executor="serial"))
reached = controllable_set(mass, [0, 0], 2, 0.2, samples=60, **bounds)
keep("regions", [controllers["dual mode"].region([1, 0]), reached])

with zipfile.ZipFile(Path(__file__).with_name("version_2.zip"), "w", zipfile.ZIP_LZMA) as archive:
    for name, contents in stored.items():
        archive.writestr(name, contents)
