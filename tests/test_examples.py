"""Each example runs as a script, and its result is compared with one found without hyperocp."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares, linprog

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"))

    yield run
    plt.close("all")


def true_end(f, plan):
    x = plan.states[:, 0]
    for u, dt in zip(plan.inputs.T, np.diff(plan.time), strict=True):
        x = solve_ivp(lambda t, x, u: f(x, u), (0, dt), x, args=(u,), rtol=1e-12, atol=1e-13)
        x = x.y[:, -1]
    return x


def way_round(start, target, disc):
    """Return the length of two tangents and the arc between them."""
    a, b, radius = start - disc[:2], target - disc[:2], disc[2]
    far = np.linalg.norm([a, b], axis=1)
    arc = np.arccos(a @ b / far.prod()) - np.arccos(radius / far).sum()
    assert arc > 0
    return np.sqrt(far**2 - radius**2).sum() + radius * arc


def test_moving_obstacle(example):
    e = example("moving_obstacle")
    for k in (0, 5, 10, 15, 20):
        expected = way_round(e.path[k], e.target, e.discs[k])
        assert e.commands[k].plan.tf == pytest.approx(expected, rel=2e-4)
    assert e.discs[15][1] > e.discs[0][1] + 0.2
    assert np.linalg.norm(np.array(e.path) - e.discs[-1][:2], axis=1).min() > 0.5 - 1e-6
    assert e.path[-1] == pytest.approx(e.target, abs=1e-6)


def test_time_and_energy(example):
    plans = example("time_and_energy").plans
    assert plans[0.0].tf == pytest.approx(2, rel=1e-6)
    # Off the bounds, N constant pieces need the energy 12 / tf^3 / (1 - 1 / N^2).
    for weight in (2.0, 8.0):
        assert plans[weight].tf == pytest.approx((36 * weight / (1 - 50**-2)) ** 0.25, rel=1e-6)
    assert plans[0.0].tf < plans[0.5].tf < plans[2.0].tf


def test_hermite_simpson(example):
    e = example("hermite_simpson")
    bang_bang = 1 + 2 * np.log(1 + np.sqrt(1 - np.exp(-1)))
    assert e.plans[40].tf == pytest.approx(bang_bang, rel=5e-4)
    misses = [np.linalg.norm(true_end(e.damped_mass, e.plans[N]) - e.target) for N in (5, 10, 20)]
    assert -np.diff(np.log2(misses)) == pytest.approx([4, 4], abs=0.4)
    assert list(e.run.N[:38]) == list(range(40, 2, -1))
    assert e.run.states[:, -1] == pytest.approx(e.target, abs=1e-4)


def test_nonuniform_grid(example):
    e = example("nonuniform_grid")
    shares = 1.1 ** np.arange(30) / (1.1 ** np.arange(30)).sum()
    # The farthest rest-to-rest move in unit time is a linear program, and it grows with tf^2.
    reach = shares * (1 - shares.cumsum() + shares / 2)
    farthest = -linprog(-reach, A_eq=[shares], b_eq=[0], bounds=(-1, 1)).fun
    assert np.diff(e.plan.time) == pytest.approx(shares / np.sqrt(farthest), rel=1e-6)
    assert e.run.dt[:28] == pytest.approx(shares[:28] / np.sqrt(farthest), rel=1e-4)
    assert e.run.states[:, -1] == pytest.approx(e.target, abs=1e-4)


def test_pose_graph(example):
    e = example("pose_graph")
    i, j = np.transpose(list(e.measured))
    seen = np.array(list(e.measured.values()))

    def residuals(free):
        x, y, heading = np.vstack([e.truth[0], free.reshape(-1, 3)]).T
        z = x + 1j * y
        miss = (z[j] - z[i]) * np.exp(-1j * heading[i]) - seen[:, 0] - 1j * seen[:, 1]
        turn = 2 * np.sin((heading[j] - heading[i] - seen[:, 2]) / 2)
        return np.concatenate([miss.real, miss.imag, turn])

    expected = least_squares(residuals, e.truth[1:].ravel(), "3-point", ftol=1e-15, gtol=1e-13)
    assert e.estimate[1:].ravel() == pytest.approx(expected.x, abs=1e-4)
    assert e.solution.cost == pytest.approx(2 * expected.cost, rel=1e-6)
    assert abs(e.estimate - e.truth).max() < 0.5 * abs(e.guess - e.truth).max()


def test_hanging_chain(example):
    e = example("hanging_chain")
    a = brentq(lambda a: 2 * a * np.sinh(1 / a) - e.LENGTH, 0.1, 10)
    x, y = e.shape.T
    assert y == pytest.approx(a * (np.cosh(x / a) - np.cosh(1 / a)), abs=2e-4)
    assert np.hypot(np.diff(x), np.diff(y)).sum() == pytest.approx(e.LENGTH, rel=1e-7)


def oscillator(x, u):
    return x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]


def test_time_map(example):
    e = example("time_map", "5")
    assert e.times[2, 2] == pytest.approx(0, abs=1e-5)
    assert e.times == pytest.approx(e.times[::-1, ::-1], rel=1e-4, abs=1e-5)
    for result in e.results[:12]:
        plan = result.value
        assert plan.states[:, 0] == pytest.approx(result.case["x_start"])
        assert true_end(oscillator, plan) == pytest.approx([0, 0], abs=2e-3)
        assert plan.tf == pytest.approx(bang_bang_time(plan), rel=2e-3)


def bang_bang_time(plan):
    """Return the time of the one-switch law that scipy's shooting finds from near a plan."""
    first = np.sign(plan.inputs[0, 0])
    switch = plan.dt * (1 + first * plan.inputs).sum() / 2

    def end(times):
        x = plan.states[:, 0]
        for u, span in zip((first, -first), times, strict=True):
            x = solve_ivp(lambda t, x, u: oscillator(x, [u]), (0, span), x, args=(u,), rtol=1e-9)
            x = x.y[:, -1]
        return x

    shot = least_squares(end, [switch, plan.tf - switch], diff_step=1e-5)
    assert abs(shot.fun).max() < 1e-5
    return shot.x.sum()


def test_gymnasium_pendulum(example):
    pytest.importorskip("gymnasium")
    e = example("gymnasium_pendulum")
    assert abs(e.states[0][0]) > 2.5 and e.modes.index("lqr") < 55
    assert np.abs(e.states[60:]).max() < 0.01


def test_mujoco_cart_pole(example):
    pytest.importorskip("gymnasium")
    pytest.importorskip("mujoco")
    e = example("mujoco_cart_pole")
    assert np.array(e.positions)[100:, 0] == pytest.approx(0.5, abs=0.005)
    assert e.forces[-1] == pytest.approx(5, abs=0.05)


def test_staged_rocket(example):
    e = example("staged_rocket")
    x = np.array([0.0, 0, 1])
    for part in e.fine.phases:
        for span in zip(part.time, part.time[1:], strict=False):
            # Just inside the interval, since the thrust jumps at its ends.
            inside = np.array(span) + [1e-9, -1e-9]
            rate = lambda t, x, p=part, i=inside: e.rocket(x, p.at(np.clip(t, *i))[1])  # noqa: E731
            x = solve_ivp(rate, span, x, rtol=1e-10, atol=1e-12).y[:, -1]
        height, x = x[0], np.array(e.drop_stage(x))
    assert -e.fine.cost == pytest.approx(height, rel=1e-6) and e.fine.cost < e.plan.cost


def test_learned_model(example):
    runs = example("learned_model").runs
    assert abs(runs["learned"].states[0, -1] - 1) < 0.05 < abs(runs["nominal"].states[0, -1] - 1)


def test_scenario_tree(example):
    e = example("scenario_tree")
    # Each node takes the largest input that the higher gain leaves within the limit.
    expected = np.minimum(0.5, (1 - e.states[: 2**4 - 1]) / 1.4)
    assert e.solution[e.u][: 2**4 - 1] == pytest.approx(expected, abs=1e-3)
