"""What commit 230ebe8 stored opens whole and goes on working. See stored/make_version_2.py."""

import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from hyperocp.controllers import OutputFeedback, Plan, Run, load, simulate
from hyperocp.hypergraph import ModelError
from hyperocp.solvers import solve

ARCHIVE = Path(__file__).parent / "stored" / "version_2.zip"
ENDS, CLOCK = ([0, 0], [1, 0]), 0.1
# A unit mass moves by 1 under a force of at most 1.
DURATIONS = {
    "least time": 2,
    "via": 2,
    "radau": 2,
    "limited": 2.5,  # at a speed of at most 0.5
    "signal": 2,
    "design": 1,  # with a quarter of the mass
    "discrete": 2,
    "effort": 2,
    "phases": 2,
}
CONTROLLERS = [
    "time-optimal",
    "linear search",
    "via",
    "mpc",
    "tracking",
    "tompc",
    "l1",
    "lqr",
    "dual mode",
    "output feedback",
]


def stored(name):
    if sys.version_info[:2] != (3, 11):
        pytest.skip("the pickles hold functions as Python 3.11's bytecode")
    with zipfile.ZipFile(ARCHIVE) as archive:
        return pickle.loads(archive.read(name))


def loaded(name, folder):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return load(archive.extract(f"{name}.npz", folder))


def whole(item):
    """Read every public attribute, and return the item after another trip through pickle."""
    repr(item)
    for name in dir(item):
        if not name.startswith("_"):
            getattr(item, name)
    return pickle.loads(pickle.dumps(item))


def test_plants_and_functions():
    mass, sampled, oscillator, linear = map(whole, stored("plants"))
    assert mass.state_names == ("position", "speed") and mass.params.tolist() == [1]
    assert mass.advance([0, 0], [1], 2) == pytest.approx([2, 2])
    assert mass.linearize([0, 0], [0])[1].ravel() == pytest.approx([0, 1])
    assert mass.steady_input([1, 0]) == pytest.approx([0], abs=1e-9)
    assert sampled.advance([0, 0], [1], 0.2) == pytest.approx([0.02, 0.2])
    assert oscillator([1, 2], [3]) == pytest.approx([2, 2])
    assert linear([1, 2], [3]) == pytest.approx([2, 3])
    assert whole(stored("function"))(np.array([2.0, 3.0])) == pytest.approx([4, 9])


def test_graphs_solutions_and_solvers():
    graph, points, solution = stored("graph")
    whole(graph), whole(solution)
    assert solution[points] == pytest.approx([0, 1, 2], abs=1e-6)
    assert solve(graph, start=solution).converged
    graph, points = stored("fresh graph")
    *own, on_ipopt = map(whole, stored("solvers"))
    assert type(on_ipopt).__name__ == "Ipopt"
    for solver in own:
        assert solve(graph, solver=solver)[points] == pytest.approx([0, 1, 2], abs=1e-5)


@pytest.mark.parametrize("name", DURATIONS)
def test_problems(name):
    plan, *_, cost = stored(f"plan {name}")
    problem, options = stored(f"fresh problem {name}")
    assert whole(problem).solve(*ENDS, **options).tf == pytest.approx(DURATIONS[name], rel=1e-2)
    problem, options = stored(f"problem {name}")
    assert problem.solve(*ENDS, guess=plan, **options).cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize("name", DURATIONS)
def test_plans(name, tmp_path):
    plan, time, states, inputs, cost = stored(f"plan {name}")
    assert plan.check().passed
    plan.save(tmp_path / "again.npz")
    for copy in (plan, whole(plan), loaded(name, tmp_path), load(tmp_path / "again.npz")):
        assert type(copy) is Plan and copy.converged and copy.cost == cost
        assert copy.time == pytest.approx(time) and copy.states == pytest.approx(states)
        assert copy.inputs == pytest.approx(inputs)
        assert sum(leg.tf for leg in copy.phases) == pytest.approx(plan.tf)


def test_a_file_serves_as_a_guess(tmp_path):
    problem, _ = stored("fresh problem radau")
    for guess in (loaded("radau", tmp_path), loaded("effort", tmp_path), stored("guess")):
        assert problem.solve(*ENDS, guess=guess).tf == pytest.approx(2, rel=1e-5)


def test_searches_checks_and_failures(tmp_path):
    plan, search = stored("searched")
    assert tuple(whole(plan).search) == tuple(loaded("searched", tmp_path).search) == search
    assert whole(stored("check")).passed
    failure = whole(stored("failure"))
    assert not failure.converged and "upper bound of dt" in failure.solution.message


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_fresh_controller_reaches_the_target(name):
    mass = stored("plants")[0]
    run = simulate(mass, whole(stored(f"fresh controller {name}")), *ENDS, 2.5, clock=CLOCK)
    assert run.inputs[0, 0] > 0.5 and run.states[0, -1] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_controller_goes_on_in_mid_run(name):
    mass = stored("plants")[0]
    controller, x, reading, expected = stored(f"controller {name}")
    whole(controller), whole(expected)
    command = controller.step(reading, ENDS[1], elapsed=CLOCK)
    assert command.u == pytest.approx(expected.u, abs=1e-3)
    for _ in range(20):
        x = mass.advance(x, command.u, CLOCK)
        reading = x[:1] if isinstance(controller, OutputFeedback) else x
        command = controller.step(reading, ENDS[1], elapsed=CLOCK)
    assert x[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("name", "first"), [("fresh estimator", 0), ("estimator", 8)])
def test_estimators_find_a_mass_of_two(name, first):
    estimator = stored(name)
    if first:
        assert whole(estimator).params == pytest.approx([2], rel=0.05)
    else:
        estimator.update(0)
    for k in range(max(first, 1), 12):
        x = estimator.update((k * CLOCK) ** 2 / 4, 1, elapsed=CLOCK)
    assert x == pytest.approx([1.1**2 / 4, 1.1 / 2], abs=5e-3)
    assert estimator.params == pytest.approx([2], rel=0.05)


@pytest.mark.parametrize("name", ["run dual mode", "run output feedback"])
def test_runs(name, tmp_path):
    from_file, pickled = loaded(name, tmp_path), stored(name)
    for run in (from_file, pickled, whole(from_file), whole(pickled)):
        assert type(run) is Run and run.time == pytest.approx(CLOCK * np.arange(5))
        assert run.states[:, -1] == pytest.approx([0.072, 0.36], abs=0.041)
        assert np.array_equal(run.inputs, pickled.inputs)
        run.to_csv(tmp_path / "run.csv")
        run.save(tmp_path / "run.npz")
        assert np.array_equal(load(tmp_path / "run.npz").states, run.states)


def test_sweeps_and_regions():
    sweep = stored("sweep")
    assert [result.value.tf for result in sweep[:2]] == pytest.approx([2, 4])
    assert isinstance(sweep[2].error, ModelError)
    ellipse, reached = map(whole, stored("regions"))
    assert ellipse.matrix.shape == (2, 2) and reached.x_target.tolist() == [0, 0]
