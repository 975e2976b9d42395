"""What one interval reads and keeps: its own side of a jump, and the state bounds."""

import copy
import pickle

import numpy as np
import pytest

from hyperocp.controllers import MinimumTime, OptimalControl, load
from hyperocp.plants import Plant

TARIFF = np.array([7.0, 90.0, 3.0, 40.0, 11.0, 60.0, 5.0, 80.0, 2.0, 30.0])


def tariff(t):
    return TARIFF[min(int(t * 10), 9)]


@pytest.mark.parametrize("integrator", ["rk4", "euler", "backward_euler", "trapezoidal", "radau"])
def test_an_interval_reads_its_own_side_of_a_jump(integrator):
    # Ten steps of 0.1 also fall short of some jumps by rounding.
    problem = OptimalControl(
        Plant(lambda t, x, u: tariff(t) * u[0], 1, 1, time_varying=True),
        10,
        tf=1,
        running_cost=lambda t, x, u: tariff(t) * (u[0] - 1) ** 2 + tariff(t),
        integrator=integrator,
    )
    plan = problem.solve([0], guess="line")
    assert plan.cost == pytest.approx(TARIFF.sum() / 10, rel=1e-7)
    assert plan.states[0, 1:] == pytest.approx(np.cumsum(TARIFF) / 10, rel=1e-5)
    assert plan.at(0.15)[0][0] == pytest.approx(0.7 + 4.5, rel=1e-5)


def test_state_bounds_hold_at_the_inner_points_of_radau():
    cart = Plant(lambda x, u: (x[1], u[0]), 2, 1)
    problem = OptimalControl(cart, 5, tf=1, running_cost=lambda x, u: u[0] ** 2, integrator="radau")
    inner = (np.arange(5)[:, None] + (4 + np.array([-1, 1]) * np.sqrt(6)) / 10).ravel() / 5
    for wall in (0.2, 0.15):
        problem.x_bounds = {"x1": (None, wall)}
        plan = problem.solve([0, 1], [0, -1], guess="line")
        assert plan.at(inner)[0][0].max() == pytest.approx(wall, abs=1e-6)


def test_a_plan_refuses_changes(tmp_path):
    cart = Plant(lambda x, u: (x[1], u[0]), 2, 1)
    plan = MinimumTime(cart, 10, u_bounds=(-1, 1)).solve([0, 0], [1, 0], guess="line")
    assert plan.states[0, -1] == 1
    for twin in (plan, copy.deepcopy(plan), pickle.loads(pickle.dumps(plan))):
        for name in ("time", "states", "inputs"):
            with pytest.raises(ValueError, match="read-only"):
                getattr(twin, name)[..., 0] = 5
        for name in ("time", "states", "inputs", "params", "N", "dt", "tf", "cost", "phases"):
            with pytest.raises(AttributeError):
                setattr(twin, name, 1)
    plan.solution.values[:] *= 2
    plan.save(tmp_path / "plan.npz")
    assert load(tmp_path / "plan.npz").states[0, -1] == 2
