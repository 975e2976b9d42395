"""The one loop: phases, references, clocks, resting, bounded work, and each status."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pytest

from hyperocp.controllers import (
    L1MPC,
    MPC,
    MinimumTime,
    OptimalControl,
    Phases,
    TimeOptimalMPC,
    TrackingMPC,
    simulate,
    stage,
)
from hyperocp.hypergraph import ModelError, cost, equality, inequality, least_squares
from hyperocp.plants import Plant, van_der_pol
from hyperocp.plants.completion import Completion
from hyperocp.solvers import Sqp

MASS = Plant(lambda x, u: (x[1], u[0]), ["position", "speed"], ["force"])
PLANAR = Plant(lambda x, u: (x[2], x[3], u[0], u[1]), 4, 2)
UNICYCLE = Plant(lambda x, u: (u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]), 3, 2)
WHEELS = {"u_bounds": ([-0.4, -0.3], [0.4, 0.3])}
LIMITED = {"u_bounds": (-1, 1)}


def drive(controller, x, target, steps):
    commands, states = [], [np.array(x, dtype=float)]
    for _ in range(steps):
        commands.append(controller.step(states[-1], target))
        states.append(controller.plant.advance(states[-1], commands[-1].u, commands[-1].dt))
    return commands, np.array(states).T


def through_phases():
    first = MinimumTime(PLANAR, 10, **LIMITED)
    first.add_terminal_edge(equality(lambda x: x[:2] - 1), stage.x)
    return TimeOptimalMPC(Phases([first, MinimumTime(PLANAR, 10, **LIMITED)]))


def through_via():
    problem = MinimumTime(PLANAR, 10, grid="local", **LIMITED)
    return TimeOptimalMPC(problem, via=[[1, 1, None, None]])


@pytest.mark.parametrize("controller", [through_phases, through_via])
def test_a_loop_drops_each_phase_and_keeps_its_first_time(controller):
    commands, states = drive(controller(), [0, 0, 0, 0], [2, 0, 0, 0], 18)
    assert [c.N for c in commands] == list(range(20, 2, -1))
    assert [len(c.plan.phases) for c in commands] == [2] * 10 + [1] * 8
    assert [c.dt for c in commands] == pytest.approx([0.2] * 18, rel=1e-4)
    assert states[:2, 10] == pytest.approx([1, 1], abs=1e-4)


def test_a_loop_through_phases_repeats_its_first_plan():
    mpc = TimeOptimalMPC(MinimumTime(MASS, 8, **LIMITED), via=[[1, None]])
    commands, states = drive(mpc, [0, 0], [-3, 0], 14)
    assert states == pytest.approx(commands[0].plan.states[:, :15], abs=1e-4)
    weak = Plant(lambda x, u: (x[1], 0.95 * u[0]), 2, 1)
    run = simulate(weak, mpc, [0, 0], [-3, 0], 9.0)
    assert run.states[0].max() > 0.95 and run.states[:, -1] == pytest.approx([-3, 0], abs=0.02)


def test_a_reference_over_the_horizon():
    mpc = TrackingMPC(MASS, 20, 0.05, {"position": 10, "speed": 1}, 0.1, u_bounds=(-2, 2))
    run = simulate(MASS, mpc, [0, 1], lambda t: [np.sin(t), np.cos(t)], 3.0, preview=True)
    assert np.abs(run.states[0] - np.sin(run.time)).max() < 1e-3


def test_an_economic_cost_with_a_price_that_varies():
    tank = Plant(lambda x, u: u[0] - 0.25, 1, 1)
    problem = OptimalControl(tank, 4, tf=4, u_bounds=(0, 1), x_bounds=(0, 5))
    price = problem.add_signal("price", lambda t: 1.0 if round(t) % 4 == 0 else 3.0)
    problem.add_stage_edge(least_squares(lambda u: 1e-3 * u), stage.u)
    problem.add_stage_edge(cost(lambda u, p: p * u[0]), stage.u, price)
    run = simulate(tank, MPC(problem), [0], None, 8.0)
    assert run.inputs[0] == pytest.approx([1, 0, 0, 0] * 2, abs=1e-4)


def test_a_discrete_loop_takes_the_fewest_steps():
    plant = Plant(lambda x, u: (x[0] + 0.5 * x[1] + u[0] / 8, x[1] + 0.5 * u[0]), 2, 1, dt=0.5)
    commands, states = drive(TimeOptimalMPC(MinimumTime(plant, 12, **LIMITED)), [0, 0], [2, 0], 8)
    assert [c.N for c in commands[:6]] == [6, 5, 4, 3, 2, 1]
    assert np.abs(states[:, 6:] - [[2], [0]]).max() < 1e-6


def test_the_real_time_iteration_follows_the_converged_loop():
    plant, runs = van_der_pol(), []
    for iterations in (None, 1):
        mpc = TrackingMPC(plant, 15, 0.1, 1, 0.1, iterations=iterations, **LIMITED)
        runs.append(simulate(van_der_pol(gain=0.9), mpc, [1, 1], [0, 0], 3.0))
    assert "unfinished" in runs[1].status and np.abs(runs[1].inputs).max() <= 1
    assert runs[1].states == pytest.approx(runs[0].states, abs=0.02)


def test_a_preset_takes_rate_limits_edges_and_new_bounds():
    mpc = TrackingMPC(MASS, 15, 0.1, [10, 1], 0.01, du_bounds=(-2, 2), **LIMITED)
    mpc.add_stage_edge(inequality(lambda x: x[1] - 0.4), stage.x)
    run = simulate(MASS, mpc, [0, 0], [1, 0], 2.0)
    assert np.abs(np.diff(run.inputs)).max() < 0.2 + 1e-9
    assert run.states[1].max() == pytest.approx(0.4, abs=1e-6)
    running, mpc.u_bounds = mpc._running, (-0.1, 0.1)
    mpc.reset()
    assert mpc.step([0, 0], [1, 0]).plan.inputs.max() == pytest.approx(0.1, abs=1e-6)
    assert mpc._running is running


def test_a_set_point_with_a_free_component_is_reached():
    plant = Plant(lambda x, u: ((u[0] - x[0]) / 2, (2 * x[0] - x[1]) / 5), 2, 1)
    _, states = drive(TrackingMPC(plant, 30, 0.2, 1, 1), [0, 0], [None, 1], 200)
    assert states[:, -1] == pytest.approx([0.5, 1], abs=1e-3)


def test_a_moving_target_under_rate_limits():
    problem = MinimumTime(MASS, 20, du_bounds=(-10, 10), dt_bounds=(0.05, None), **LIMITED)
    run = simulate(
        MASS, TimeOptimalMPC(problem), [0, 0], lambda t: [1 + 0.2 * t, 0.2], 6.0, clock=0.05
    )
    assert run.states[0, -1] == pytest.approx(2.2, abs=0.06)


@pytest.mark.parametrize("distance", [1.0, 2.3])
def test_on_a_clock_N_is_cut_to_what_the_move_needs(distance):
    joint = Plant(lambda x, u: (x[1], 200 * u[0] - x[1]), 2, 1)
    mpc = TimeOptimalMPC(MinimumTime(joint, 40, dt_bounds=(0.02, None), **LIMITED))
    run = simulate(joint, mpc, [0, 0], [distance, 0], 0.5, clock=0.02)
    away = np.flatnonzero((np.abs(run.states.T - [distance, 0]) > [1e-3, 0.05]).any(axis=1))
    assert away[-1] + 1 <= 2 * (distance / 200) ** 0.5 / 0.02 + 3


@pytest.mark.parametrize("start", [[0, 0, 0], [-0.2, 0, 0]])
def test_a_unicycle_rests_within_its_tolerance(start):
    mpc = TimeOptimalMPC(MinimumTime(UNICYCLE, 15, **WHEELS), tolerance=0.02)
    run = simulate(UNICYCLE, mpc, start, [0, 0, 0], 2.0, noise=2e-3, clock=0.02)
    assert not run.inputs[:, -50:].any() and np.abs(run.states[:, -1]).max() < 0.02


def test_a_margin_keeps_a_weak_plant_from_overshooting():
    weak = Plant(lambda x, u: (x[1], 0.9 * u[0]), 2, 1)
    problem = MinimumTime(MASS, 30, dt_bounds=(0.02, None), **LIMITED)
    plain, reserved = (
        simulate(weak, TimeOptimalMPC(problem, margin=margin), [0, 0], [1, 0], 3.0, clock=0.02)
        for margin in (0, 0.2)
    )
    assert plain.states[0].max() > 1.02 and reserved.states[0].max() < 1.005
    assert reserved.states[:, -1] == pytest.approx([1, 0], abs=0.01)


def test_a_loop_that_gets_no_closer_says_so():
    mpc = TimeOptimalMPC(MinimumTime(MASS, 6, **LIMITED))
    commands = [mpc.step([0, 0], [1, 0]) for _ in range(25)]
    assert commands[5].status == "optimal" and commands[-1].status == "no_progress"
    assert "not getting closer" in commands[-1].message


def test_a_controller_backs_out_of_a_forbidden_disc():
    problem = MinimumTime(UNICYCLE, 30, **WHEELS)
    problem.add_stage_edge(
        inequality(lambda x: 1 - (x[0] - 0.5) ** 2 - x[1] ** 2, name="disc"), stage.x
    )
    commands, states = drive(TimeOptimalMPC(problem), [0, 0, 0], [4, 0, 0], 25)
    assert commands[0].status == "outside_bounds" and "'disc'" in commands[0].message
    out = np.argmax(np.hypot(states[0] - 0.5, states[1]) > 0.999)
    assert out and sum(c.dt for c in commands[:out]) < 2 and commands[-1].status == "optimal"


def test_a_stiff_motor_turns_the_right_way():
    def motor(x, u):
        return x[1], 50 * x[2] - 0.1 * x[1], 1000 * (u[0] - x[2] - 0.05 * x[1])

    plant = Plant(motor, 3, 1)
    mpc = TimeOptimalMPC(MinimumTime(plant, 20, u_bounds=(-12, 12)))
    run = simulate(plant, mpc, [0, 0, 0], [50, 0, 0], 0.7)
    assert run.states[0].min() > -1e-6 and run.states[:2, -1] == pytest.approx([50, 0], abs=0.5)


def test_four_threads_share_one_problem():
    problem = MinimumTime(Plant(lambda x, u: (x[1], u[0] - 0.123 * x[1]), 2, 1), 10, **LIMITED)
    with ThreadPoolExecutor(4) as pool:
        commands = list(pool.map(lambda _: TimeOptimalMPC(problem).step([0, 0], [1, 0]), range(4)))
    assert len({(c.u[0], c.dt, c.status) for c in commands}) == 1


@dataclass(frozen=True, kw_only=True)
class Unreliable(Sqp):
    """Ends its next solves with the statuses that are listed."""

    statuses: list = field(default_factory=list, hash=False)

    def attempt(self, *arguments):
        solution = super().attempt(*arguments)
        solution.status = self.statuses.pop(0) if self.statuses else solution.status
        return solution


def test_a_new_search_follows_when_all_else_fails():
    solver = Unreliable()
    mpc = TimeOptimalMPC(MinimumTime(MASS, 10, solver=solver, **LIMITED))
    mpc.step([0, 0], [1, 0])
    solver.statuses.extend(7 * ["infeasible"])
    command = mpc.step([-3, 0], [1, 0])
    assert (command.status, command.plan.tf) == ("new_search", pytest.approx(4))


def test_an_old_plan_is_replayed_only_while_the_plant_follows_it():
    solver = Unreliable()
    mpc = TrackingMPC(MASS, 10, 0.1, 1, 0.1, solver=solver, **LIMITED)
    mpc.step([0, 0], [1, 0])
    solver.statuses.extend(1000 * ["infeasible"])
    assert mpc.step([0.005, 0.1], [1, 0]).status == "previous_plan"
    command = mpc.step([0.02, -1], [1, 0])
    assert (command.status, command.plan, command.u[0]) == ("no_plan", None, 0)


def test_a_solve_that_the_deadline_cuts_short_is_resumed():
    solver = Unreliable()
    mpc = TimeOptimalMPC(MinimumTime(MASS, 10, solver=solver, **LIMITED))
    mpc.step([0, 0], [1, 0])
    solver.statuses.append("time_limit")
    cut, resumed = (mpc.step([-3, 0], [1, 0], elapsed=0.0) for _ in range(2))
    assert (cut.status, resumed.status) == ("deadline", "optimal")
    assert resumed.plan.tf == pytest.approx(4)


def test_a_prepared_guess_is_followed_and_a_deadline_still_finds_the_short_way():
    plant = Plant(lambda x, u: u, 2, 2)
    problem = MinimumTime(plant, 20)
    problem.add_stage_edge(inequality(lambda u: u @ u - 1), stage.u)
    problem.add_stage_edge(inequality(lambda x: 4 - x[0] ** 2 - (x[1] - 1.5) ** 2), stage.x)
    ends = [-3, 0], [3, 0]
    mpc = TimeOptimalMPC(problem, deadline=1e3)
    slow = problem.solve(*ends, guess=[[None] * 3, [0, 4, 0]])
    mpc.prepare(*ends, guess=slow)
    assert mpc.step(*ends).plan.tf == pytest.approx(slow.tf) and slow.tf > 9
    mpc = TimeOptimalMPC(problem, deadline=1e3)
    mpc.step([-3, 0], [-3, 1])
    command = mpc.step([-3, 3], [3, 3])
    # From the straight line, which passes above the centre, the way is as short.
    assert command.plan.tf < 6.2 and command.status in ("optimal", "new_search")


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_softened_step_keeps_the_cost_and_prices_by_it(scale):
    limits = {"x_bounds": (None, [None, 0.5]), **LIMITED}
    command = TrackingMPC(MASS, 30, 0.1, [scale, 0], 0.01 * scale, **limits).step([0, 0.8], [5, 0])
    assert command.status == "softened"
    assert command.plan.states[1, :8] == pytest.approx([0.8, 0.7, 0.6, *5 * [0.5]], abs=1e-4)
    # Without its own cost, this plan would be free to arrive at the last node only.
    command = L1MPC(MASS, 50, 0.1, **limits).step([0, 0.8], [1, 0])
    assert command.status == "softened" and command.plan.states[0, 25] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: MPC(MinimumTime(MASS)), "fixed tf"),
        (lambda: TimeOptimalMPC(OptimalControl(MASS, tf=1)), "free duration"),
        (lambda: TimeOptimalMPC(MinimumTime(MASS), margin=1), "margin"),
        (lambda: TimeOptimalMPC(MinimumTime(MASS), tolerance=[1, 0]), "tolerance"),
        (lambda: TimeOptimalMPC(MinimumTime(MASS), via=[[1]]), "via"),
        (lambda: TrackingMPC(MASS, 5, 0.1, 1, 1, iterations=0), "iterations"),
        (lambda: TrackingMPC(MASS, 5, 0.1, {"height": 1}, 1), "Q names 'height'"),
        (lambda: TrackingMPC(MASS, 5, 0.1, 1, 1).step([0, 0], np.zeros((2, 4))), "6 nodes"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(ModelError, match=cause):
        attempt()


def test_a_loop_that_keeps_missing_its_target_says_so():
    mpc = TimeOptimalMPC(MinimumTime(MASS, 10, **LIMITED))
    statuses = [mpc.step([x, 0], [0, 0]).status for x in (4, 0.5, 4, 0.5, 4)]
    assert "no_progress" not in statuses[:4] and statuses[4] == "no_progress"


def test_a_move_on_a_clock_ends_at_rest():
    joints = Plant(lambda x, u: (x[2], x[3], 200 * u[0] - x[2], 200 * u[1] - x[3]), 4, 2)
    mpc = TimeOptimalMPC(MinimumTime(joints, 15, dt_bounds=(0.02, None), **LIMITED))
    run = simulate(joints, mpc, [0, 0, 0, 0], [2, -2.3, 0, 0], 0.4, clock=0.02)
    assert np.abs(run.states[:, 11:].T - [2, -2.3, 0, 0]).max() < 1e-4


def test_plans_begin_at_zero_unless_time_matters():
    mpc = TimeOptimalMPC(MinimumTime(MASS, 10, **LIMITED))
    assert [c.plan.time[0] for c in drive(mpc, [0, 0], [1, 0], 2)[0]] == [0, 0]
    assert mpc.step([0.1, 0.4], [1, 0], t=7).plan.time[0] == 7


def test_a_target_that_is_no_steady_state_takes_no_search_at_each_step():
    def bicycle(x, u):
        return x[2] * np.cos(x[3]), x[2] * np.sin(x[3]), u[0], x[2] * np.tan(u[1]) / 2.7

    plant = Plant(bicycle, 4, 2)
    mpc = TrackingMPC(plant, 20, 0.1, [0, 1, 1, 1], [0.1, 1], u_bounds=([-3, -0.5], [3, 0.5]))
    original = Completion._search
    with mock.patch.object(Completion, "_search", autospec=True, side_effect=original) as search:
        run = simulate(plant, mpc, [0, 0, 10, 0], [None, 4, 12, 0], 5.0)
    assert run.states[1:, -1] == pytest.approx([4, 12, 0], abs=1e-3) and search.call_count == 1


def test_a_deadline_does_not_slow_a_swing_up():
    plant = Plant(lambda x, u: (x[1], 15 * np.sin(x[0]) + 3 * u[0]), 2, 1, angles=[0])
    arrivals = []
    for deadline in (None, 0.2):
        problem = MinimumTime(plant, 30, u_bounds=(-2, 2), dt_bounds=(0.05, None))
        mpc = TimeOptimalMPC(problem, deadline=deadline)
        run = simulate(plant, mpc, [np.pi - 0.3, 0], [0, 0], 3.0, clock=0.05)
        is_up = (np.cos(run.states[0]) > 0.99) & (np.abs(run.states[1]) < 0.5)
        arrivals.append(np.flatnonzero(is_up)[0])
    assert arrivals[1] <= 1.1 * arrivals[0]
