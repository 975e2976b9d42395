"""The compiled step: bounded work, feedback under a deadline, weights, and changes of the model."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from hyperocp.benchmarks.problems.quadrotors import HOVER_LOOP
from hyperocp.controllers import (
    DualMode,
    Lqr,
    MinimumTime,
    OptimalControl,
    TimeOptimalMPC,
    TrackingMPC,
    simulate,
    stage,
)
from hyperocp.hypergraph import ModelError, inequality, least_squares
from hyperocp.hypergraph.native.machine_code import CODES
from hyperocp.plants import Plant, van_der_pol

MASS = Plant(lambda x, u: (x[1], u[0]), ["position", "speed"], ["force"])
TANK = Plant(lambda x, u: u[0], 1, 1)


def drive(controller, x, target, steps, plant=None):
    commands, x = [], np.array(x, dtype=float)
    for _ in range(steps):
        commands.append(controller.step(x, target))
        x = (plant or controller.plant).advance(x, commands[-1].u, commands[-1].dt)
    return commands, x


def test_moves_are_weighed_from_the_input_last_applied():
    N, dt, last, wanted = 6, 0.5, 0.7, np.linspace(0.1, 0.6, 6)
    mpc = TrackingMPC(TANK, N, dt, 4, 0.25, R_delta=9)
    mpc.reset([last])
    plan = mpc.step([0], [1], u_reference=wanted).plan
    rows = np.vstack([2 * dt * np.tri(N), 0.5 * np.eye(N), 3 * (np.eye(N) - np.eye(N, k=-1))])
    right = np.concatenate([np.full(N, 2.0), 0.5 * wanted, 3 * last * np.eye(N)[0]])
    assert plan.inputs[0] == pytest.approx(lsq_linear(rows, right).x, abs=1e-6)


def test_an_edge_reads_the_previous_input_in_open_loop_and_through_phases():
    problem = OptimalControl(TANK, 2, tf=2)
    problem.add_stage_edge(least_squares(lambda u, before: u - before), stage.u, stage.u_previous)
    # The least a^2 + (b - a)^2 with a + b = 1.
    assert problem.solve([0], [1]).inputs[0] == pytest.approx([0.4, 0.6], abs=1e-6)
    plan = problem.solve([0], [3], via=[[None]])
    assert (
        plan.cost == pytest.approx((np.diff(plan.inputs[0], prepend=0) ** 2).sum()) and plan.check()
    )


def test_soft_bounds_cost_their_prices():
    # The least (x - 2)^2 + (x - 1) + 2 (x - 1)^2 lies at 7 / 6.
    mpc = TrackingMPC(TANK, 1, 1, 1, 0, x_bounds=(None, 1), soft_x_bounds=(1, 2))
    command = mpc.step([0], [2])
    assert (command.status, command.u[0]) == ("optimal", pytest.approx(7 / 6, abs=1e-6))
    mpc.x_bounds = (None, 1.2)
    assert mpc.step([0], [2]).u[0] == pytest.approx(1.3, abs=1e-6)


def test_weights_and_bounds_change_without_compilation():
    options = {"P": 1, "R_delta": 0.1, "du_bounds": (-50, 50)}
    mpc = TrackingMPC(MASS, 20, 0.1, 1, 1, **options)
    mpc.step([1, 0], [0, 0])
    running, codes = mpc._running, set(CODES)
    mpc.Q, mpc.R, mpc.P, mpc.R_delta, mpc.du_bounds = 100, 2, [3, 4], 0.5, (-20, 20)
    mpc.reset([0])
    changed = mpc.step([1, 0], [0, 0])
    assert mpc._running is running and set(CODES) <= codes
    fresh = TrackingMPC(MASS, 20, 0.1, 100, 2, P=[3, 4], R_delta=0.5, du_bounds=(-20, 20))
    fresh.reset([0])
    assert changed.plan.inputs == pytest.approx(fresh.step([1, 0], [0, 0]).plan.inputs, abs=1e-5)
    mpc.Q = fresh.Q = [[2, 1], [1, 2]]
    assert mpc.step([1, 0], [0, 0]).u == pytest.approx(fresh.step([1, 0], [0, 0]).u, abs=1e-5)
    with pytest.raises(ModelError, match="Q"):
        mpc.Q = -1


@pytest.mark.parametrize("iterations", [None, 1])
def test_one_absurd_reading_spoils_no_later_step(iterations):
    mpc = TrackingMPC(MASS, 10, 0.1, [10, 1], 1, u_bounds=(-1, 1), iterations=iterations)
    _, x = drive(mpc, [0, 0], [0.5, 0], 30)
    assert abs(mpc.step([x[0], 2**31 - 1], [0.5, 0]).u[0]) <= 1
    assert drive(mpc, x, [0.5, 0], 100)[1] == pytest.approx([0.5, 0], abs=1e-3)


@pytest.mark.parametrize("options", [{"iterations": 1}, {"deadline": 1e-7}, {}])
def test_a_gust_past_a_speed_limit_is_answered(options):
    loop, plant = HOVER_LOOP, Plant(HOVER_LOOP.dynamics, 13, 4, quaternions=[6])
    limits = {"u_bounds": loop.u_bounds, "x_bounds": dict.fromkeys((3, 4, 5), (-2, 2))}
    mpc = TrackingMPC(plant, 20, 0.04, loop.Q, loop.R, **limits, **options)
    mpc.prepare(loop.target, loop.target)
    gust = np.r_[0, 0, 0, 3, -3, 3, 0, 0, 0, 0, 2, -1, 1]
    run = simulate(plant, mpc, loop.target, loop.target, 4, pushes={0.19: gust})
    assert not {"previous_plan", "no_plan"} & set(run.status)
    assert np.abs(run.states[:3, -1]).max() < 0.05


def test_bounded_steps_reach_a_new_target_without_the_slower_solver():
    mpc = TimeOptimalMPC(
        MinimumTime(van_der_pol(), 20, u_bounds=(-1, 1), dt_bounds=(0.02, 0.3)), iterations=2
    )
    _, x = drive(mpc, [0, 0], [0.8, 0], 8)
    commands, x = drive(mpc, x, [-0.5, 0], 120)
    plans = [c.plan for c in commands if c.plan]
    assert {plan.solution.solver for plan in plans} == {"realtime"}
    assert max(plan.solution.iterations for plan in plans) <= 6
    assert x == pytest.approx([-0.5, 0], abs=0.02)


def test_a_kink_gives_the_best_iterate():
    plant = Plant(lambda x, u: (x[1], u[0] - 0.5 * np.sign(x[1]) - abs(x[0])), 2, 1)
    commands, x = drive(TrackingMPC(plant, 10, 0.1, [10, 1], 0.1), [1, 0.3], [0, 0], 40, MASS)
    assert "no_plan" not in {c.status for c in commands} and abs(x[0]) < 0.5


def test_controllers_follow_a_dict_that_the_plant_reads():
    settings = {"g": 1.0}
    plant = Plant(lambda x, u: (x[1], u[0] - settings["g"]), 2, 1)
    mpc = TimeOptimalMPC(MinimumTime(plant, 10, u_bounds=(-4, 4)))
    lqr = Lqr(plant, 1, 1, dt=0.1)
    for controller in (lqr, DualMode(mpc, lqr), TrackingMPC(plant, 20, 0.1, 1, 1)):
        for settings["g"] in (1.0, 2.0, 3.0):
            assert controller.step([1, 0], [1, 0]).u == pytest.approx(settings["g"], abs=1e-6)


def test_an_error_that_saturated_inputs_cannot_correct_brings_in_radau():
    def tank(x, u):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return 1 - x[0] - rate, 350 - x[1] + 5e4 / 239 * rate + 5e4 / 23900 * (u[0] - x[1])

    plant = Plant(tank, ["c", "T"], ["jacket"])
    limits = {"u_bounds": (250, 350), "x_bounds": {"T": (250, 400), "c": (0, 1)}}
    mpc = TrackingMPC(plant, 20, 0.1, {"T": 1}, 1e-4, **limits)
    # RK4 errs by a thousandth per interval, and the tank then overshoots to 391 K.
    assert simulate(plant, mpc, [0.87725, 324.475], {"T": 370}, 2).states[1].max() < 375


def test_a_target_that_a_conserved_quantity_forbids_is_not_called_optimal():
    plant = Plant(lambda x, u: (-10 * u[0], 10 * u[0]), 2, 1)
    command = TimeOptimalMPC(MinimumTime(plant, 20, u_bounds=(-1, 1))).step([20, 10], [10, 24])
    assert command.status == "softened" and "conserved" in command.message


def test_a_short_sample_time_does_not_end_a_simulation():
    run = simulate(MASS, TrackingMPC(MASS, 5, 0.001, 1, 1), [0, 0], [1, 0], 0.05, tiny_dt=0.002)
    assert run.outcome == "finished"


def test_an_error_in_a_signal_leaves_the_controller_usable():
    mpc, limits = TrackingMPC(MASS, 5, 0.1, 1, 1), [0.1]
    mpc.add_stage_edge(
        inequality(lambda x, top: x[1] - top), stage.x, mpc.add_signal("top", lambda t: limits[0])
    )
    mpc.step([0, 0], [9, 0])
    limits.clear()
    with pytest.raises(ModelError, match="top.*IndexError"):
        mpc.step([0, 0], [9, 0])
    limits.append(0.05)
    assert mpc.step([0, 0], [9, 0]).plan.states[1].max() == pytest.approx(0.05, abs=1e-6)


def test_one_iteration_does_not_swing_between_the_bounds_on_a_curved_model():
    rng = np.random.default_rng(0)
    first, offset = rng.normal(size=(32, 5)) / 5**0.5, 0.1 * rng.normal(size=32)
    second, shift = rng.normal(size=(32, 32)) / 32**0.5, 0.1 * rng.normal(size=32)
    last = 0.3 * rng.normal(size=(2, 32)) / 32**0.5

    def ramp(z):
        return (z + np.sqrt(z * z + 1e-3)) / 2

    def pole(x, u):
        sine, cosine = np.sin(x[1]), np.cos(x[1])
        push = (u[0] + 0.1 * sine * (0.8 * x[3] ** 2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
        net = last @ ramp(second @ ramp(first @ np.concatenate((x, u)) + offset) + shift)
        return x[2], x[3], push + net[0], (9.81 * sine - push * cosine) / 0.8 + net[1]

    plant, weights = Plant(pole, 4, 1), ([10, 10, 0.1, 0.1], 0.01)
    controller = TrackingMPC(plant, 20, 0.05, *weights, u_bounds=(-10, 10), iterations=1)
    run = simulate(plant, controller, [0.5, 0.2, 0, 0], np.zeros(4), 2.5)
    assert abs(run.inputs[0, -10:]).max() < 3 and abs(run.states[1, -1]) < 0.1
