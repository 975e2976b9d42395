"""Dual mode with a real MPC: the LQR takes over only where it does no harm."""

import control
import numpy as np
import pytest

from hyperocp.benchmarks.bench.machines import hover, quadrotor
from hyperocp.controllers import (
    DualMode,
    Lqr,
    MinimumTime,
    TimeOptimalMPC,
    controllable_set,
    region_of_attraction,
    simulate,
)
from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, as_plant

MASS = Plant(lambda x, u, p: (x[1], p[0] * u[0]), 2, 1, params=1)
PROBLEM = MinimumTime(MASS, 30, u_bounds=(-1, 1))
SAMPLED = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0).sample(0.1)


def arrival(run, misses):
    return run.time[np.flatnonzero(misses)[-1] + 1]


@pytest.mark.parametrize(("move", "noise"), [(1, 0), (1, 1e-3), (0.2, 0), (0.5, 0), (25, 1e-3)])
def test_a_gentle_lqr_neither_delays_a_move_nor_overshoots(move, noise):
    controller = DualMode(TimeOptimalMPC(PROBLEM), Lqr(MASS, 1, 1, dt=0.1))
    least = 2 * np.sqrt(move)
    run = simulate(MASS, controller, [0, 0], [move, 0], least + 4, noise=noise)
    assert run.states[0].max() < 1.01 * move
    assert arrival(run, run.states[0] < 0.98 * move) < 0.96 * least
    assert run.mode_changes == 1 and (run.mode[run.time[:-1] > 1.3 * least] == "lqr").all()


def test_the_mpc_takes_a_new_target_inside_the_region_and_recovers_a_weak_plant():
    controller = DualMode(TimeOptimalMPC(PROBLEM), Lqr(MASS, 1, 1, dt=0.1))
    run = simulate(MASS.with_params(0.9), controller, [0, 0], lambda t: [0.2 * (t > 0.15), 0], 3)
    assert run.mode_changes == 2 and arrival(run, abs(run.states[0] - 0.2) > 0.004) < 1.5


def test_a_given_region_is_kept():
    controller = DualMode(TimeOptimalMPC(PROBLEM), Lqr(MASS, 1, 1, dt=0.1), region=[4, 4])
    run = simulate(MASS, controller, [0, 0], [1, 0], 3)
    inside = np.hypot(run.states[0, :-1] - 1, run.states[1, :-1]) <= 0.5
    assert (run.mode == "lqr").argmax() == inside.argmax() > 0


def test_an_lqr_has_three_degrees_of_freedom_for_a_quaternion():
    plant = quadrotor()
    lqr = Lqr(plant, 10, 1, dt=0.02)
    A, B = plant.linearize(hover(), [9.81 / 4] * 4)
    reduced = control.ss(np.delete(np.delete(A, 6, 0), 6, 1), np.delete(B, 6, 0), np.eye(12), 0)
    expected = control.dlqr(reduced.sample(0.02), 10 * np.eye(12), np.eye(4))[0]
    assert lqr.gain(hover()) == pytest.approx(np.insert(expected, 6, 0, axis=1), abs=1e-6)
    turned = hover(0.3)
    turned[6:10] = -0.7071, 0, 0, -0.7071
    run = simulate(plant, lqr, hover(), turned, 9)
    assert plant.difference(run.states[:, -1], turned) == pytest.approx(np.zeros(13), abs=0.02)
    assert np.abs(run.states[9]).max() < 0.75


def test_the_region_of_an_attitude_is_invariant():
    def body(x, u):
        w, v, rate = x[3], x[:3], x[4:]
        return 0.5 * (w * rate + np.cross(v, rate)), -0.5 * v @ rate, u

    plant, target = Plant(body, 7, 3, quaternions=[0]), np.array([0.6, 0, 0, 0.8, 0, 0, 0])
    lqr = Lqr(plant, 1, 1, dt=0.1)
    region = DualMode(TimeOptimalMPC(MinimumTime(plant, 9, u_bounds=(-1, 1))), lqr).region(target)
    for x in plant.normalize(target[:, None] + 0.9 * region.boundary(40)).T:
        command = lqr.step(x, target)
        before, after = (region.level(y - target) for y in (x, plant.advance(x, command.u, 0.1)))
        assert before > 1 or (after < before and np.abs(command.u).max() <= 1.001)


@pytest.mark.parametrize("steps", [1, 3])
def test_the_lqr_of_a_discrete_plant(steps):
    held = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0).sample(0.1 * steps)
    lqr = Lqr(SAMPLED, 1, 1, dt=None if steps == 1 else 0.3)
    assert lqr.gain([1, 0]) == pytest.approx(control.dlqr(held, np.eye(2), 1)[0])
    twin = Lqr(MASS, 1, 1, dt=0.1 * steps)
    found = (region_of_attraction(item, [0, 0], u_bounds=(-1, 1), rays=20) for item in (lqr, twin))
    assert next(found).ellipse.matrix == pytest.approx(next(found).ellipse.matrix, rel=0.02)


def test_the_controllable_set_of_a_discrete_plant():
    reached = controllable_set(SAMPLED, [0, 0], 20, 1.0, u_bounds=(-1, 1), samples=500)
    assert np.abs(reached.points).max(axis=1) == pytest.approx([0.5, 1])


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: Lqr(SAMPLED, 1, 1, dt=0.15), "whole multiple"),
        (lambda: Lqr(as_plant(SAMPLED), 1, 1, continuous=True), "continuous must"),
        (lambda: Lqr(Plant(lambda t, x, u: u, 1, 1, time_varying=True), 1, 1), "vary with time"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(ModelError, match=cause):
        attempt()


def test_a_quadrotor_of_another_mass_flies_and_then_hovers():
    model = quadrotor()
    rates = dict.fromkeys(("roll", "pitch", "yaw"), (-10, 10))
    problem = MinimumTime(model, 20, u_bounds=(0.25, 5), x_bounds=rates)
    controller = DualMode(TimeOptimalMPC(problem), Lqr(model, [100] * 3 + [1] * 10, 1, dt=0.02))
    run = simulate(quadrotor(1.05), controller, hover(), hover(3), 2.5)
    misses = np.linalg.norm(run.states[:3] - hover(3)[:3, None], axis=0) > 0.06
    assert arrival(run, misses) < 1.3 * 1.012  # CasADi and IPOPT's least time, at N = 50
    assert (run.mode[run.time[:-1] > 1.5] == "lqr").all()


def test_a_plant_that_no_lqr_holds_rests_within_its_tolerance():
    unicycle = Plant(lambda x, u: (u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]), 3, 2)
    problem, lqr = MinimumTime(unicycle, 15, u_bounds=(-0.4, 0.4)), Lqr(unicycle, 1, 1)
    controller = DualMode(TimeOptimalMPC(problem, tolerance=0.02), lqr)
    run = simulate(unicycle, controller, [0, 0, 0], [0, 0, 0], 1, noise=2e-3, clock=0.02)
    assert not run.inputs.any() and controller.step([0.2, 0, 0], [0, 0, 0]).u[0] < -0.39
    with pytest.raises(ModelError, match="no LQR stabilises.*tolerance"):
        DualMode(TimeOptimalMPC(problem), lqr).step([0, 0, 0], [0, 0, 0])
