"""Derivatives of plans, the layer for torch, fits, and what the estimator may be told."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from hyperocp.controllers import (
    Estimator,
    Experiment,
    MinimumTime,
    OptimalControl,
    Phases,
    fit,
    stage,
    torch_layer,
)
from hyperocp.hypergraph import ModelError, least_squares
from hyperocp.plants import Plant, linear_plant
from hyperocp.solvers import Auto, SensitivityWarning


def pendulum():
    return Plant(lambda x, u, p: (x[1], u[0] - p[0] * np.sin(x[0])), 2, 1, params=[0.5])


def reaching():
    options = {"tf": 2, "running_cost": lambda x, u: 0.1 * u[0] ** 2, "u_bounds": (-1, 1)}
    problem = OptimalControl(pendulum(), 8, solver=Auto(tolerance=1e-11), **options)
    goal = problem.add_parameter("goal", [1.0, 0.0])
    problem.add_terminal_edge(least_squares(lambda x, goal: x - goal), stage.x, goal)
    return problem, goal


@pytest.mark.parametrize("by", ["x_start", "x_target", "params"])
def test_sensitivities_match_differences_of_solves(by):
    plant, options = pendulum(), {"running_cost": lambda x, u: u[0] ** 2, "time_weight": 1}
    parts = [OptimalControl(plant, 8, u_bounds=(-0.9, 0.9), **options) for _ in range(2)]
    problem = Phases(parts, solver=Auto(tolerance=1e-11))
    data = {"x_start": np.zeros(2), "x_target": np.array([1.0, 0]), "params": np.array([0.5])}

    def solved(change=0, guess="search"):
        start, target, plant.params = (
            value + change * (k == by) if k == by else value for k, value in data.items()
        )
        return problem.solve(start, target, via=[[0.4, None]], guess=guess)

    plan = solved()
    assert abs(plan.inputs).max() == pytest.approx(0.9)
    pairs = [(solved(step, plan), solved(-step, plan)) for step in 1e-4 * np.eye(len(data[by]))]
    found = plan.sensitivity(by)
    for name in found._fields:
        slopes = [(getattr(a, name) - getattr(b, name)) / 2e-4 for a, b in pairs]
        assert getattr(found, name) == pytest.approx(np.stack(slopes, axis=-1), abs=1e-4)


def test_the_first_input_follows_the_start_by_the_gain_of_the_lqr():
    A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
    problem = OptimalControl(linear_plant(A, B, dt=1), 60, running_cost=lambda x, u: x @ x + u @ u)
    P = solve_discrete_are(A, B, np.eye(2), 1)
    gain = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    plan = problem.solve([1, 0])
    assert plan.sensitivity("x_start").inputs[:, 0] == pytest.approx(-gain, rel=1e-6)
    assert plan.costates[:, 0] == pytest.approx(2 * P[0], rel=1e-6)
    with pytest.raises(ModelError, match="by must be"):
        plan.sensitivity("params")


def test_the_duration_follows_the_target():
    plan = MinimumTime(Plant(lambda x, u: u, 1, 1), 5, u_bounds=(-2, 2)).solve([0], [1])
    assert plan.sensitivity("x_target").tf == pytest.approx([0.5])


def test_the_layer_passes_gradcheck_and_reports_a_failure():
    torch = pytest.importorskip("torch")
    problem, goal = reaching()
    layer = torch_layer(problem, parameters=[goal])
    starts, goals = torch.tensor([[[0, 0.1], [0.3, 0]], [[1.5, 0], [0.2, 0.1]]], dtype=float)
    assert torch.autograd.gradcheck(
        layer, (starts.requires_grad_(), goals.requires_grad_()), eps=1e-4
    )
    assert goal.value == pytest.approx([1, 0])
    problem.x_bounds = (-1, 1)
    with pytest.warns(SensitivityWarning, match=r"samples \[1\]"):
        states, _ = layer(torch.tensor([[0, 0], [0.99, 0.99]]), goals)
    assert states.isnan().any(dim=2).any(dim=1).tolist() == [False, True]


def decay(**options):
    return Plant(
        lambda x, u, p: (-p[0] * x[0], p[0] * x[0] - p[1] * x[1]), ["a", "b"], 0, **options
    )


def decayed(t, a=1.0):
    return np.array([a * np.exp(-2 * t), a * 2 / (0.5 - 2) * (np.exp(-2 * t) - np.exp(-0.5 * t))])


def test_a_fit_of_two_experiments_with_gaps_and_a_table():
    pd = pytest.importorskip("pandas")
    t = np.array([0, 0.1, 0.5, 0.6, 2, 7])
    gaps = np.where([[1, 0, 1, 0, 1, 1], [0, 1, 1, 1, 0, 1]], decayed(t), np.nan)
    table = pd.DataFrame({"note": "x", "b": decayed(t, 3)[1]})
    data = [Experiment(t, gaps, x_start=[1, 0]), Experiment(t, table, x_start={"b": 0})]
    found = fit(decay(params=[0, 0]), data, noise=0.01)
    assert found.params == pytest.approx([2, 0.5], rel=1e-6)
    assert found.runs[1].states[:, 0] == pytest.approx([3, 0], abs=1e-5)
    assert len(found.plot()) == 2
    with pytest.raises(ModelError, match="experiment 1: time must"):
        fit(decay(params=[0, 0]), [data[0], Experiment(t[::-1], gaps)])
    with pytest.raises(ModelError, match="batch: outputs must have the shape"):
        fit(decay(params=[0, 0]), [Experiment(t, gaps.T, name="batch")])


def test_the_intervals_of_a_line_are_those_of_linear_regression():
    from scipy import stats

    t = np.arange(12.0)
    y = 1 + 0.3 * t + np.random.default_rng(0).normal(0, 0.2, 12)
    line = stats.linregress(t, y)
    plant = Plant(lambda x, u, p: p[0] * u[0], 1, 1, params=[0])
    found = fit(plant, Experiment(t, y, np.ones(11)), lambda x: x[0])
    reach = stats.t.ppf(0.975, 10) * line.stderr
    assert found.interval(0.95)[:, 0] == pytest.approx([line.slope - reach, line.slope + reach])
    y[5] += 30
    robust = fit(plant, Experiment(t, y, np.ones(12)), noise=0.2, loss="huber")
    assert robust.params == pytest.approx([0.3], abs=0.04)


def test_params_that_cannot_be_told_apart_are_named():
    t, plant = (
        np.arange(6.0),
        Plant(lambda x, u, p: p[0] * p[1] * x + p[2], 1, 0, params=[1, 1, 0], dt=1),
    )
    with pytest.warns(SensitivityWarning, match=r"params \[0, 1\]"):
        found = fit(plant, Experiment(t, 2 - 0.5**t), noise=0.1)
    assert [found.params[:2].prod(), found.params[2]] == pytest.approx([0.5, 1])


@pytest.mark.parametrize(
    ("first", "width", "expected"), [(1e-3, None, 0.43), (0.1, {0: 1e-6}, 0.1)]
)
def test_the_prior_of_a_param_follows_its_bounds(first, width, expected):
    plant = Plant(lambda x, u, p: -p[0] * x[0] ** 2, 1, 0, params=[first])
    options = {"free_params": {0: (0, 10)}, "process_noise": 0, "params_noise": width}
    estimator = Estimator(plant, lambda x: x[0], 1e-3, [0.054], **options)
    for t in range(0, 121, 20):
        estimator.update(0.054 / (1 + 0.054 * 0.43 * t), elapsed=20)
    assert estimator.params == pytest.approx([expected], abs=0.02)


@pytest.mark.parametrize(
    ("measurement", "angles", "periods"),
    [
        (lambda x: np.degrees(x[0]), [0], None),
        (lambda x: np.degrees(x[0]) % 360, [], None),
        (lambda x: np.degrees(np.arctan2(np.sin(x[0]), np.cos(x[0]))), [], None),
        (lambda x: np.degrees(x[0]), [], {0: 360}),
    ],
)
def test_outputs_that_wrap(measurement, angles, periods):
    plant = Plant(lambda x, u: u[0], 1, 1, angles=angles)
    estimator = Estimator(plant, measurement, 1, [2.5], process_noise=0.02, periods=periods)
    for heading in 2.5 + 0.2 * np.arange(25):
        x = estimator.update(np.degrees(heading) % 360, [2], elapsed=0.1)
        assert np.cos(x[0] - heading) == pytest.approx(1)


def test_a_measurement_reads_the_input():
    estimator = Estimator(Plant(lambda x, u: u, 1, 1), lambda x, u: x + 3 * u, 1e-3)
    inputs = np.sin(np.arange(15.0))
    for x, u in zip(0.7 + 0.1 * np.cumsum(inputs), inputs, strict=True):
        assert estimator.update(x + 3 * u, [u], 0.1) == pytest.approx([x], abs=1e-5)
