"""What release 0.1.0 pickled opens whole. stored/make_version_1.py shows what the archive holds."""

import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from hyperocp.controllers import MinimumTime, Plan, Run, SweepResult, TimeOptimalMPC, simulate
from hyperocp.hypergraph import ModelError
from hyperocp.solvers import Ipopt, solve

pytestmark = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="the pickles hold functions as Python 3.11's bytecode"
)
ENDS = [0, 0], [1, 0]


def stored(name):
    with zipfile.ZipFile(Path(__file__).parent / "stored" / "version_1.zip") as archive:
        return pickle.loads(archive.read(name))


def test_plants():
    mass, oscillator = stored("plants")
    assert mass.state_names == ("position", "speed") and mass.params.tolist() == [1]
    assert mass.advance([0, 0], [1], 2) == pytest.approx([2, 2])
    assert oscillator([1, 2], [3]) == pytest.approx([2, 2])


def test_problems_give_their_stored_plans():
    *problems, on_ipopt = stored("problems")
    assert isinstance(on_ipopt.solver, Ipopt)
    for problem, plan in zip(problems, stored("plans"), strict=False):
        assert type(problem) is MinimumTime and problem.N == plan.N
        assert problem.solve(*ENDS).tf == pytest.approx(plan.tf, rel=1e-5)
        assert problem.solve(*ENDS, guess=plan).tf == pytest.approx(plan.tf, rel=1e-5)
        assert pickle.loads(pickle.dumps(problem)).solve(*ENDS).tf == pytest.approx(plan.tf, 1e-5)
    assert TimeOptimalMPC(problems[0]).step(*ENDS).dt == pytest.approx(0.2)


def test_plans():
    plan, limited, own, tracking = stored("plans")
    assert type(plan) is Plan and plan.converged
    assert (plan.N, plan.tf, plan.dt) == (10, pytest.approx(2), pytest.approx(0.2))
    assert plan.inputs[0] == pytest.approx([1] * 5 + [-1] * 5, abs=1e-6)
    assert plan.check().miss < 1e-6 and stored("check").miss < 1e-6
    assert limited.states[1].max() == pytest.approx(0.5, abs=1e-6)
    assert np.diff(own.time) / own.dt == pytest.approx(np.linspace(1, 2, 6))
    assert tracking.time[-1] == pytest.approx(1)
    assert pickle.loads(pickle.dumps(plan)).states == pytest.approx(plan.states)
    failure = stored("failure")
    assert not failure.converged and "upper bound of dt" in failure.solution.message


def test_a_graph_and_its_solution():
    graph, points, solution = stored("graph")
    assert solution[points] == pytest.approx([0, 1, 2], abs=1e-6)
    assert solve(graph)[points] == pytest.approx([0, 1, 2], abs=1e-6)
    assert solve(graph, start=solution).converged


def test_runs_commands_sweeps_and_regions(tmp_path):
    run, command, sweep = map(stored, ("run", "command", "sweep"))
    assert type(run) is Run and run.time[-1] == 2 and run.inputs[0, 0] == pytest.approx(1)
    run.to_csv(tmp_path / "run.csv")
    assert command.plan.tf == pytest.approx(2) and command.u == pytest.approx([1])
    assert all(type(result) is SweepResult for result in sweep)
    assert [result.value.tf for result in sweep[:2]] == pytest.approx([2, 4])
    assert isinstance(sweep[2].error, ModelError)
    ellipse, reached = stored("regions")
    assert ellipse.matrix.shape == (2, 2) and reached.x_target.tolist() == [0, 0]


def test_controllers():
    for controller in stored("controllers"):
        run = simulate(controller.plant, controller, *ENDS, duration=2.0)
        assert run.inputs[0, 0] > 0.5 and run.states[0, -1] == pytest.approx(1, abs=0.15)
