import importlib
import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.controllers import (
    DualMode,
    Lqr,
    MinimumTime,
    OptimalControl,
    Phases,
    TimeOptimalMPC,
    simulate,
    simulate_many,
    solve_many,
    stage,
)
from hyperocp.hypergraph import ModelError, inequality
from hyperocp.plants import Plant, van_der_pol
from hyperocp.solvers import SolveError

MOVE = {"x_start": [0, 0], "x_target": [1, 0]}
LOOP = MOVE | {"duration": 1.0}


def mass_problem(N=10):
    """A mass with an input gain in its params, and a speed limit as a parameter."""
    plant = Plant(lambda x, u, p: (x[1], p[0] * u[0]), 2, 1, params=[1.0])
    problem = MinimumTime(plant, N=N, u_bounds=(-1, 1))
    limit = problem.add_parameter("limit", 10.0)
    problem.add_stage_edge(inequality(lambda x, limit: x[1] - limit), stage.x, limit)
    return problem


def bits(results):
    """Return all numbers of the plans or runs, apart from measured times."""
    assert [result.error for result in results if not result.ok] == []
    values = [result.value for result in results]
    return [(v.time.tobytes(), v.states.tobytes(), v.inputs.tobytes()) for v in values]


class Call:
    """Calls a function in the process that unpickles it, and arrives as the result."""

    def __init__(self, *call):
        self.call = call

    def __reduce__(self):
        return self.call[0], self.call[1:]


def exit_once(marker):
    """Return a seed of 0 that ends the first worker to receive it."""

    def seed():
        if not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        return 0

    return Call(seed)


def test_settings_hold_for_one_case_and_leave_the_problem_alone():
    problem = mass_problem()
    slow = {"parameters": {"limit": 0.5}}
    cases = [MOVE | {"params": [4]}, MOVE, MOVE | slow, MOVE, MOVE | {"x_target": [2, None]}]
    results = solve_many(problem, iter(cases), executor="serial")
    assert [r.value.tf for r in results] == pytest.approx([1, 2, 2.5, 2, 2], rel=1e-6)
    assert [r.case for r in results] == cases
    assert max(r.value.check().miss for r in results) < 1e-6
    assert problem.plant.params == [1.0]
    assert bits(results)[1][1] == problem.solve(**MOVE).states.tobytes()
    assert repr(results[1]).startswith("SweepResult(Plan(tf=2")


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (MOVE | {"x_start": [np.nan, 0]}, "x_start"),
        ({"x_start": [0, 0]}, "lacks x_target"),
        (MOVE | {"start": 1}, "'start'"),
        (MOVE | {"params": [1, 2]}, "params"),
        (MOVE | {"params": [9], "parameters": {"speed": 1}}, "'speed'.*limit"),
        (MOVE | {"parameters": [1]}, "parameters must be a dict"),
        (MOVE | {"seed": threading.Lock()}, "cannot be pickled"),
        ([0, 0], "must be a dict"),
    ],
)
def test_a_bad_case_fails_alone(case, words):
    bad, good = solve_many(mass_problem(), [case, MOVE], executor="serial")
    assert not bad.ok and bad.value is None and "ModelError" in repr(bad)
    with pytest.raises(ModelError, match=words):
        raise bad.error
    assert good.value.tf == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"problem": van_der_pol()}, "problem"),
        ({"cases": MOVE}, "cases"),
        ({"cases": itertools.repeat(MOVE)}, "limit"),
        ({"executor": "threads"}, "executor"),
        ({"workers": 0}, "workers"),
        ({"chunk": 0.5}, "chunk"),
    ],
)
def test_bad_arguments_are_refused(change, words):
    with pytest.raises(ModelError, match=words):
        solve_many(**{"problem": mass_problem(), "cases": [MOVE]} | change)


def test_no_cases_and_the_progress_bar(capsys):
    assert solve_many(mass_problem(), []) == []
    assert capsys.readouterr().err == ""
    solve_many(mass_problem(), [MOVE] * 3, executor="serial", progress=True)
    assert "3/3" in capsys.readouterr().err


@settings(max_examples=6)
@given(st.permutations(range(5)), st.integers(1, 6))
def test_order_and_chunks_change_nothing(order, chunk):
    cases = [MOVE | {"x_start": [-k, 0.1 * k], "params": [1 + k]} for k in range(5)]
    expected = bits(solve_many(mass_problem(), cases, executor="serial"))
    with ThreadPoolExecutor(2) as pool:
        found = solve_many(mass_problem(), [cases[k] for k in order], executor=pool, chunk=chunk)
    assert bits(found) == [expected[k] for k in order]


def test_a_pool_outlives_failed_solves_and_a_case_that_ends_its_worker():
    cases = [MOVE, MOVE | {"seed": Call(os._exit, 1)}, MOVE | {"parameters": {"limit": -1}}, MOVE]
    first, dead, infeasible, last = solve_many(mass_problem(), cases, workers=2, chunk=4)
    assert [first.value.tf, last.value.tf] == pytest.approx([2, 2])
    assert isinstance(dead.error, BrokenExecutor)
    assert isinstance(infeasible.error, SolveError) and not infeasible.error.solution.converged


def test_a_broken_executor_gives_failed_results():
    cases = [MOVE, MOVE | {"seed": Call(os._exit, 1)}, MOVE]
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        results = solve_many(mass_problem(), cases, executor=pool, chunk=1)
    assert results[0].value.tf == pytest.approx(2)
    assert all(isinstance(result.error, BrokenExecutor) for result in results[1:])


def test_a_worker_unpickles_the_problem_once(tmp_path):
    def note():
        with open(tmp_path / "log", "a") as log:
            print(os.getpid(), file=log)

    problem = mass_problem()
    problem.plant.note = Call(note)
    assert all(result.ok for result in solve_many(problem, [MOVE] * 12, workers=2, chunk=1))
    workers = (tmp_path / "log").read_text().split()
    assert len(workers) == len(set(workers)) == 2 and str(os.getpid()) not in workers


def test_1000_starts_agree_serially_on_processes_and_on_dask_with_a_lost_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    problem, distances = mass_problem(), np.linspace(0.5, 3, 1000)
    cases = [MOVE | {"x_start": [1 - d, 0], "guess": "line", "tf_guess": 2} for d in distances]
    for case in cases[::50]:
        case["guess"] = "search"
    serial = solve_many(problem, cases, executor="serial")
    assert [result.value.tf for result in serial] == pytest.approx(2 * np.sqrt(distances))
    assert bits(solve_many(problem, cases, workers=2)) == bits(serial)

    cases[500]["seed"] = exit_once(tmp_path / "ended")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = client.run(os.getpid).values()
        on_dask = solve_many(problem, cases, executor=client.get_executor())
    assert int((tmp_path / "ended").read_text()) in workers
    assert bits(on_dask) == bits(serial)


def test_simulations_match_new_controllers_and_keep_plant_and_model_apart():
    problem = mass_problem()
    cases = [
        LOOP | {"params": [0.5], "duration": 0.1},
        LOOP | {"model_params": [4], "duration": 0.1},
        LOOP | {"parameters": {"limit": 0.5}},
        LOOP | {"x_target": lambda t: [1 + (t > 0.5), 0], "noise": 1e-3, "seed": 3},
    ]
    mpc = TimeOptimalMPC(problem)
    results = simulate_many(problem.plant, mpc, cases, executor="serial")
    weak, hasty, slow, _ = (result.value for result in results)
    assert (weak.dt[0], weak.states[1, -1]) == pytest.approx((0.2, 0.05))
    assert (hasty.dt[0], hasty.states[1, -1]) == pytest.approx((0.1, 0.1))
    assert slow.states[1].max() == pytest.approx(0.5)
    assert bits(results)[3][1] == simulate(problem.plant, mpc, **cases[3]).states.tobytes()
    assert bits(simulate_many(problem.plant, mpc, cases[::-1], workers=1)) == bits(results)[::-1]


MODEL = """
import numpy as np
GAIN, rates = 1.0, np.zeros(2)

def f(x, u):
    rates[:] = x[1], GAIN * u[0]
    return rates
"""


def test_workers_see_an_imported_module_as_it_is_now(tmp_path, monkeypatch):
    (tmp_path / "swept_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("swept_model")
    model.GAIN = 4.0
    plant = Plant(model.f, 2, 1)
    mpc = TimeOptimalMPC(MinimumTime(plant, N=4, u_bounds=(-1, 1)))
    (result,) = simulate_many(plant, mpc, [MOVE | {"duration": 0.2}])
    assert result.error is None
    assert (result.value.dt[0], result.value.states[1, -1]) == pytest.approx((0.25, 0.8))


def test_a_serial_sweep_leaves_the_callers_classes_alone():
    class Graded:
        def lengths(self, N):
            return factor ** np.arange(N)

    factor = 1.0
    problem = MinimumTime(mass_problem().plant, N=4, u_bounds=(-1, 1), grid=Graded())
    assert solve_many(problem, [MOVE], executor="serial")[0].value.tf == pytest.approx(2)
    factor = 2.0
    assert list(Graded().lengths(3)) == [1, 2, 4]


def dual_mode():
    plant = van_der_pol()
    mpc = TimeOptimalMPC(MinimumTime(plant, N=15, u_bounds=(-1, 1)))
    return plant, DualMode(mpc, Lqr(plant, np.eye(2), 1, dt=0.05))


def test_dual_mode_in_a_sweep():
    cases = [{"x_start": [x, 0], "x_target": [0, 0], "duration": 3} for x in (0.8, -0.5, 0.8)]
    results = simulate_many(*dual_mode(), cases, executor="serial")
    assert [(r.value.mode[0], r.value.mode[-1]) for r in results] == [("mpc", "lqr")] * 3
    assert bits(results)[0] == bits(results)[2]


def test_an_error_that_does_not_pickle_arrives_as_text():
    class Odd(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} {second}")

    def target(t):
        raise Odd("no", "target")

    (result,) = simulate_many(*dual_mode(), [LOOP | {"x_target": target}], executor="serial")
    assert "Odd: no target" in str(result.error)


def copied(item):
    return pickle.loads(pickle.dumps(item))


def test_plans_solutions_and_errors_pickle():
    problem = mass_problem()
    plan = problem.solve(**MOVE)
    assert copied(problem.plant)([0, 2], [3]).tolist() == [2, 3]
    assert (copied(problem).solve(**MOVE).states == plan.states).all()
    assert copied(plan).check().miss == plan.check().miss
    assert (copied(plan.solution).values == plan.solution.values).all()
    assert problem.solve(**MOVE, guess=copied(plan)).tf == pytest.approx(2)
    short = MinimumTime(problem.plant, N=10, u_bounds=(-1, 1), dt_bounds=(0, 0.1))
    undefined = MinimumTime(Plant(lambda x, u: (x[1], np.nan * u[0]), 2, 1), N=10)
    for failing, start in ((short, [0, 0]), (undefined, [0, 0]), (problem, [0])):
        with pytest.raises((SolveError, ModelError)) as caught:
            failing.solve(start, [1, 0])
        error = copied(caught.value)
        assert (type(error), str(error)) == (caught.type, str(caught.value))


@pytest.mark.parametrize("part", [lambda c: c, lambda c: c.mpc, lambda c: c.lqr])
def test_a_controller_pickles_in_the_middle_of_a_run(part):
    plant, controller = dual_mode()
    controller = part(controller)
    run = simulate(plant, controller, [0.8, 0], [0, 0], 0.3, clock=0.1)
    assert (copied(run).states == run.states).all()
    twin, x = copied(controller), run.states[:, -1]
    found, expected = (copied(c.step(x, [0, 0], elapsed=0.1)) for c in (twin, controller))
    assert (found.N, found.status) == (expected.N, expected.status)
    assert [*found.u, found.dt] == pytest.approx([*expected.u, expected.dt], rel=1e-5)


SCRIPT = """
import os, pathlib, time
from hyperocp.controllers import Lqr, simulate_many
from hyperocp.plants import Plant

def target(t):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(60)

print("top level")
plant = Plant(lambda x, u: u, 1, 1)
case = {"x_start": [1], "x_target": target, "duration": 1}
try:
    simulate_many(plant, Lqr(plant, 1, 1), [case] * 9, workers=2)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_ctrl_c_ends_the_workers_of_a_script_that_has_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    script = subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(list(tmp_path.glob("*.pid"))) < 2 and script.poll() is None:
        time.sleep(0.05)
    os.killpg(script.pid, signal.SIGINT)
    lines = script.communicate(timeout=50)[0].splitlines()
    # loky's resource tracker may warn of a semaphore that it and a dying worker both remove.
    assert [line for line in lines if "warn" not in line.lower()] == ["top level", "interrupted"]
    for marker in tmp_path.glob("*.pid"):
        with pytest.raises(ProcessLookupError):
            os.kill(int(marker.stem), 0)


def test_other_costs_signals_and_phases():
    plant = Plant(lambda x, u, p: (x[1], p[0] * u[0]), 2, 1, params=[1.0])
    energy = OptimalControl(plant, 20, tf=1.0, running_cost=lambda x, u: u[0] ** 2)
    ceiling = energy.add_signal("ceiling", lambda t: 9.0)
    energy.add_stage_edge(inequality(lambda x, top: x[1] - top), stage.x, ceiling)
    ends = {"x_start": [0, 0], "x_target": [1, 0]}
    cases = [ends | {"parameters": {"ceiling": lambda t: 1.3}}, ends | {"params": [2]}]
    limited, strong = (result.value for result in solve_many(energy, cases, executor="serial"))
    assert limited.states[1].max() == pytest.approx(1.3)
    assert strong.cost == pytest.approx(12 / 4, rel=0.01) and strong.check()
    halves = Phases([MinimumTime(plant.with_params(1), 4, u_bounds=(-1, 1)) for _ in range(2)])
    (result,) = solve_many(halves, [ends | {"params": [4]}], executor="serial")
    assert result.value.tf == pytest.approx(1) and result.value.check()
