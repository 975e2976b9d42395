import contextlib
import pickle
from unittest import mock

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core import event

from hyperocp.controllers import (
    ConstantN,
    DualMode,
    EstimateN,
    LinearSearch,
    Lqr,
    MinimumTime,
    TimeOptimalMPC,
    simulate,
    stage,
)
from hyperocp.hypergraph import ModelError, inequality
from hyperocp.plants import Plant, van_der_pol

MASS = Plant(lambda x, u: (x[1], u[0]), 2, 1)
STRONG_MASS = Plant(lambda x, u: (x[1], 1.2 * u[0]), 2, 1)
SLOW = (None, [None, 0.5])


def mass(N=20, **options):
    return MinimumTime(MASS, N, u_bounds=(-1, 1), **options)


@contextlib.contextmanager
def watch_compilers():
    """Yield a list that holds, at the end, whatever LLVM or numba has compiled."""
    seen = []
    spy = mock.patch.object(llvm, "create_mcjit_compiler", wraps=llvm.create_mcjit_compiler)
    with spy as engines, event.install_recorder("numba:compile") as recorder:
        yield seen
    seen += engines.call_args_list + recorder.buffer


def drive(controller, x, target, steps, plant=None):
    """Return the commands, and the states that follow them."""
    commands, states = [], [np.array(x, dtype=float)]
    for _ in range(steps):
        commands.append(controller.step(states[-1], target))
        states.append(
            (plant or controller.plant).advance(states[-1], commands[-1].u, commands[-1].dt)
        )
    return commands, np.array(states).T


def test_goes_on_and_says_so_when_the_speed_passes_its_bound():
    mpc = TimeOptimalMPC(mass(x_bounds=SLOW))
    commands, states = drive(mpc, [0, 0], [1, 0], 60, STRONG_MASS)
    over = [c for c, speed in zip(commands, states[1], strict=False) if speed > 0.5001]
    assert over and all("outside x_bounds" in c.message and c.status != "optimal" for c in over)
    assert states[:, -1] == pytest.approx([1, 0], abs=1e-3)


def test_a_state_far_outside_its_bounds_is_softened_back():
    commands, states = drive(TimeOptimalMPC(mass(x_bounds=SLOW)), [0, 1.5], [4, 0], 50)
    assert commands[0].status == "softened" and commands[0].u == pytest.approx(-1, abs=1e-4)
    assert states[:, -1] == pytest.approx([4, 0], abs=1e-3)


def test_a_measurement_just_outside_the_domain_of_the_dynamics():
    plant = Plant(lambda x, u: (x[1], u[0] - 0.1 * np.sqrt(x[1])), 2, 1)
    problem = MinimumTime(
        plant, 20, u_bounds=(-1, 1), x_bounds=([None, 0], None), integrator="euler"
    )
    command = TimeOptimalMPC(problem).step([0, -1e-3], [1, None])
    assert command.status == "outside_bounds" and command.u == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("dual", [False, True])
def test_holds_a_target_at_which_it_starts(dual):
    mpc = TimeOptimalMPC(MinimumTime(van_der_pol(), u_bounds=(-1, 1)))
    controller = DualMode(mpc, Lqr(mpc.plant, 1, 1, 0.01)) if dual else mpc
    run = simulate(mpc.plant, controller, [0.5, 0], [0.5, 0], 2.0)
    assert run.outcome == "finished" and len(run.dt) <= 200 and set(run.status) == {"optimal"}
    assert np.abs(run.states - [[0.5], [0]]).max() < 1e-9


def test_holds_inside_a_target_set():
    problem = mass()
    problem.add_terminal_edge(inequality(lambda x: (x[0] - 1) ** 2 + x[1] ** 2 - 0.01), stage.x)
    run = simulate(MASS, TimeOptimalMPC(problem), [1, 0], [None, None], 1.0)
    assert run.outcome == "finished" and np.abs(run.states - [[1], [0]]).max() < 1e-6


@pytest.mark.parametrize("bad", [[np.nan, 0], [np.inf, 0], [0], "x"])
def test_a_bad_measurement_spoils_only_its_own_step(bad):
    mpc = TimeOptimalMPC(mass())
    _, states = drive(mpc, [0, 0], [1, 0], 3)
    with pytest.raises(ModelError, match=r"^x "):
        mpc.step(bad, [1, 0])
    command = mpc.step(states[:, -1], [1, 0])
    assert (command.status, command.N, command.dt) == ("optimal", 17, pytest.approx(0.1))


def test_dual_mode_rests_under_noise_and_comes_back_after_a_push():
    controller = DualMode(TimeOptimalMPC(mass()), Lqr(MASS, [20, 1], 0.1, 0.01))
    run = simulate(MASS, controller, [1, 0], [1, 0], 6.0, noise=1e-3, pushes={2.0: [0.5, 0]})
    assert run.mode_changes == 2 and set(run.mode[run.time[:-1] < 1.99]) == {"lqr"}
    assert run.N[run.mode == "mpc"][0] == 20
    assert run.states[:, -1] == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize("adaptation", [None, ConstantN()])
def test_N_stays_near_a_fresh_horizon_under_model_error(adaptation):
    plant, options = van_der_pol(), {"dt_bounds": (0.001, 0.05), "integrator": "euler"}
    problem = MinimumTime(plant, 50, u_bounds=(-1, 1), **options)
    commands, states = drive(
        TimeOptimalMPC(problem, adaptation=adaptation), [-1.04, 0.56], [0, 0], 150
    )
    last = [c for c in commands if c.plan][-1]
    assert max(c.N for c in commands) <= 65 and last.N <= (50 if adaptation else 10)
    assert np.abs(states[:, -1]).max() < (0.2 if adaptation else 1e-3)


def test_constant_N_comes_back_after_a_longer_horizon():
    mpc = TimeOptimalMPC(mass(10, dt_bounds=(0, 0.15)), adaptation=ConstantN())
    commands, _ = drive(mpc, [0, 0], [1, 0], 25)
    assert commands[0].status == "longer_horizon" and commands[0].N >= 14
    assert commands[-1].N == 10


def test_a_push_at_the_shortest_horizon_brings_back_a_fine_grid():
    mpc = TimeOptimalMPC(mass())
    _, states = drive(mpc, [0, 0], [1, 0], 19)
    command = mpc.step(states[:, -1] + [1.0, 0], [1, 0])
    assert command.N > 10 and command.plan.tf == pytest.approx(2, abs=0.15)


def test_an_unreachable_target_is_approached_as_far_as_possible():
    plant = Plant(lambda x, u: u[0] - x[0], 1, 1)
    mpc = TimeOptimalMPC(MinimumTime(plant, 10, u_bounds=(-1, 1), dt_bounds=(0.05, 0.2)))
    commands, states = drive(mpc, [0], [3], 40)
    assert {c.status for c in commands} <= {"softened", "previous_plan"}
    assert states[0, -1] > 0.9


@pytest.mark.parametrize("rule", [EstimateN, LinearSearch])
def test_adaptations_reach_the_sample_time(rule):
    commands, states = drive(TimeOptimalMPC(mass(10), adaptation=rule(0.05)), [0, 0], [1, 0], 60)
    first = [c.N for c in commands[:2]]
    assert first == ([10, 40] if rule is EstimateN else [10, 11])
    assert commands[20].dt == pytest.approx(0.05, abs=0.005)
    assert states[:, -1] == pytest.approx([1, 0], abs=1e-3)


def test_says_when_N_max_caps_the_grid():
    commands, _ = drive(
        TimeOptimalMPC(mass(), adaptation=EstimateN(0.01, N_max=30)), [0, 0], [1, 0], 2
    )
    assert (
        commands[1].N == 30
        and "N_max caps the grid at 30 intervals, not 200" in commands[1].message
    )


class Scripted:
    def __init__(self, *sizes):
        self.sizes = list(sizes)

    def next_N(self, N, dt):
        return self.sizes.pop(0)


@settings(max_examples=10)
@given(st.lists(st.integers(-5, 70), min_size=4, max_size=4), st.sampled_from(["global", "local"]))
def test_a_users_adaptation_is_followed_within_the_limits(sizes, grid):
    mpc = TimeOptimalMPC(mass(40, grid=grid), 20, adaptation=Scripted(*sizes), N_max=60)
    commands, _ = drive(mpc, [0, 0], [1, 0], 5)
    assert [c.N for c in commands] == [40, *np.clip(sizes, 20, 60)]
    assert sum(c.dt for c in commands[:-1]) + commands[-1].plan.tf == pytest.approx(2, abs=0.02)


@inequality
def below(x, limit):
    return x[1] - limit


def test_stage_edges_follow_N_and_their_parameter_without_compiling():
    problem = mass()
    limit = problem.add_parameter("limit", 0.6)
    problem.add_stage_edge(below, stage.x, limit)
    mpc = TimeOptimalMPC(problem, adaptation=Scripted(12, 45, 20, 33))
    x, tops = np.zeros(2), []
    mpc.prepare(x, [1, 0])
    with watch_compilers() as compilations:
        for limit.value in (0.6, 0.6, 0.6, 0.5, 0.7):
            command = mpc.step(x, [1, 0])
            tops.append(command.plan.states[1].max())
            x = MASS.advance(x, command.u, command.dt)
    assert tops == pytest.approx([0.6, 0.6, 0.6, 0.5, 0.7], abs=1e-6) and not compilations


def test_an_edge_added_between_steps_counts_at_once():
    problem = mass()
    mpc = TimeOptimalMPC(problem)
    _, states = drive(mpc, [0, 0], [1, 0], 2)
    problem.add_stage_edge(below, stage.x, problem.add_parameter("limit", 0.5))
    assert mpc.step(states[:, -1], [1, 0]).plan.states[1].max() == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(("solver", "deadline"), [("auto", None), ("auto", 0.003), ("sqp", None)])
def test_no_later_step_compiles_even_after_a_start_at_the_target(solver, deadline):
    # Constants of its own keep other tests' kernels from hiding a compilation.
    drag = 0.01 * len(solver) + (deadline or 0)
    plant = Plant(lambda x, u: (x[1], u[0] - drag * x[1]), 2, 1)
    options = {"x_bounds": SLOW, "du_bounds": (-20, 20), "dt_bounds": (0, 0.3), "solver": solver}
    problem = MinimumTime(plant, 10, u_bounds=(-1, 1), **options)
    problem.add_stage_edge(inequality(lambda x, u: u[0] * x[1] - 0.4 - drag), stage.x, stage.u)
    mpc = TimeOptimalMPC(problem, deadline=deadline, N_max=20)
    with watch_compilers() as at_first:
        mpc.step([0, 0], [0, 0])
    jumps = [([0, 0], [1, 0]), ([-1, 0], [1, 0]), ([0, 2], [1, 0]), ([0, 0], [1, None])]
    with watch_compilers() as compilations:
        inputs = [c.u[0] for ends in jumps for c in drive(mpc, *ends, 3)[0]]
    assert np.abs(inputs).max() <= 1
    assert at_first and not compilations
    mpc.deadline = None
    with watch_compilers() as compilations:
        statuses = {c.status for ends in jumps for c in drive(mpc, *ends, 3)[0]}
    assert {"optimal", "softened"} <= statuses and not compilations


@pytest.mark.parametrize("clock", [None, 0.03, lambda t: 0.03 + 0.02 * np.sin(50 * t)])
def test_rate_limits_hold_against_the_input_last_applied(clock):
    mpc = TimeOptimalMPC(mass(du_bounds=(-2, 2), dt_bounds=(0.03, None)))
    run = simulate(STRONG_MASS, mpc, [0, 0], [1, 0], 7.0, clock=clock)
    assert (np.abs(np.diff(run.inputs[0])) <= 2 * np.diff(run.time)[:-1] + 1e-9).all()
    assert run.states[:, -1] == pytest.approx([1, 0], abs=0.03)
    mpc.reset(last_input=[-1])
    assert mpc.step([0, 0], [1, 0], elapsed=0.1).u == pytest.approx(-0.8, abs=1e-5)


def test_a_rate_limited_plant_stays_once_it_has_arrived():
    run = simulate(MASS, TimeOptimalMPC(mass(du_bounds=(-0.7, 0.7))), [0, 0], [1, 0], 5.0)
    assert np.abs(run.states[:, run.time > 3.2] - [[1], [0]]).max() < 0.005


def test_N_follows_the_time_that_has_passed_under_a_fixed_clock():
    run = simulate(
        MASS, TimeOptimalMPC(mass(dt_bounds=(0.02, None))), [0, 0], [1, 0], 2.5, clock=0.02
    )
    assert run.N[50] == pytest.approx(10, abs=1)
    assert run.states[:, -1] == pytest.approx([1, 0], abs=0.01)


def test_an_angle_crosses_the_seam():
    plant = Plant(lambda x, u: (x[1], u[0]), 2, 1, angles=[0])
    mpc = TimeOptimalMPC(MinimumTime(plant, 20, u_bounds=(-1, 1)))
    x = np.array([3.0, 0.0])
    for _ in range(18):
        command = mpc.step([(x[0] + np.pi) % (2 * np.pi) - np.pi, x[1]], [-2.9, 0])
        assert command.status == "optimal"
        assert command.dt == pytest.approx(2 * np.sqrt(2 * np.pi - 5.9) / 20, rel=0.02)
        x = plant.advance(x, command.u, command.dt)
    assert x[0] == pytest.approx(2 * np.pi - 2.9, abs=0.01)


def test_a_new_target_gets_a_fresh_horizon_and_a_drifting_one_is_tracked():
    mpc = TimeOptimalMPC(mass(dt_bounds=(0.02, None)))
    run = simulate(MASS, mpc, [0, 0], lambda t: [1, 0] if t < 1.45 else [-0.1 * t, -0.1], 7.0)
    assert run.N[np.searchsorted(run.time, 1.45)] == 20 and run.N[-1] < 10
    assert run.states[:, -1] == pytest.approx([-0.7, -0.1], abs=0.02)


class Widening:
    def lengths(self, N):
        return np.linspace(1, 2, N)


class Free:
    def lengths(self, N):
        return None


class Midpoint:
    def defect(self, f, x, u, dt, x_next):
        return x_next - x - dt * f((x + x_next) / 2, u)


@pytest.mark.parametrize(
    "options",
    [{"grid": Widening()}, {"grid": Free(), "dt_bounds": (0.01, 0.2)}, {"integrator": Midpoint()}],
)
def test_users_grids_and_integrators_in_closed_loop(options):
    run = simulate(MASS, TimeOptimalMPC(mass(**options)), [0, 0], [1, 0], 2.2)
    assert run.states[:, -1] == pytest.approx([1, 0], abs=2e-3)


def test_pickles_in_use_and_repeats_after_a_reset():
    mpc = TimeOptimalMPC(mass(), adaptation=LinearSearch(0.1))
    commands, states = drive(mpc, [0, 0], [1, 0], 4, STRONG_MASS)
    ours, copied = (c.step(states[:, -1], [1, 0]) for c in (pickle.loads(pickle.dumps(mpc)), mpc))
    assert (ours.N, ours.dt) == (copied.N, pytest.approx(copied.dt))
    mpc.reset()
    assert [c.dt for c in drive(mpc, [0, 0], [1, 0], 4, STRONG_MASS)[0]] == [c.dt for c in commands]


def test_a_deadline_too_short_for_any_solve_still_gives_admissible_inputs():
    mpc = TimeOptimalMPC(mass(), deadline=1e-7)
    commands, states = drive(mpc, [0, 0], [1, 0], 40)
    assert {c.status for c in commands} <= {"optimal", "previous_plan"}
    assert states[:, -1] == pytest.approx([1, 0], abs=1e-4)
    late = mpc.step(states[:, -1], [5, 0])
    assert late.status == "deadline" and abs(late.u[0]) <= 1 and late.dt > 0


def test_dual_mode_spreads_a_design_over_steps_under_a_deadline():
    plant = van_der_pol()
    mpc = TimeOptimalMPC(MinimumTime(plant, 10, u_bounds=(-1, 1)), deadline=1e-7)
    controller = DualMode(mpc, Lqr(plant, 1, 1))
    controller.step([0, 0], [0, 0])
    commands = [controller.step([0.5, 0], [0.5, 0]) for _ in range(5)]
    assert commands[0].mode == "mpc" and commands[-1].mode == "lqr"
    assert commands[-1].u == pytest.approx(0.5) and mpc.deadline == 1e-7


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(*3 * [st.sampled_from([0, 1e-9, -0.3, 1, -40, 1e6])]), min_size=3, max_size=3
    )
)
def test_any_finite_measurement_gets_an_admissible_input(jumps):
    problem = MinimumTime(van_der_pol(), 8, u_bounds=(-1, 1), x_bounds=SLOW, dt_bounds=(0, 1))
    mpc = TimeOptimalMPC(problem, deadline=0.005)
    mpc.step([0, 0], [0.1, 0])
    for x1, x2, goal in jumps:
        command = mpc.step([x1, x2], [goal, 0])
        assert abs(command.u[0]) <= 1 and 0 <= command.dt <= 1


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: TimeOptimalMPC(MASS), "problem must be"),
        (lambda: TimeOptimalMPC(mass(), N_min=21), "N_min"),
        (lambda: TimeOptimalMPC(mass(), adaptation=ConstantN), "adaptation"),
        (lambda: TimeOptimalMPC(mass(), deadline=0), "deadline"),
        (lambda: TimeOptimalMPC(mass()).step([0, 0], [1, 0], elapsed=-1), "elapsed"),
        (
            lambda: drive(TimeOptimalMPC(mass(), adaptation=Scripted(2.5)), [0, 0], [1, 0], 2),
            "next_N",
        ),
        (lambda: LinearSearch(0), "dt_ref"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(ModelError, match=cause):
        attempt()


def test_a_push_that_stays_inside_a_large_designed_region_goes_to_the_mpc():
    mpc = TimeOptimalMPC(MinimumTime(MASS, 20, u_bounds=(-1, 1)))
    controller = DualMode(mpc, Lqr(MASS, 1, 1, dt=0.01))
    assert [0.5, 0] @ controller.region([1, 0]).matrix @ [0.5, 0] < 1
    run = simulate(MASS, controller, [1, 0], [1, 0], 9.0, noise=1e-3, pushes={2.0: [0.5, 0]})
    assert run.mode_changes == 2
    np.testing.assert_allclose(run.states[:, -1], [1, 0], atol=0.01)


@pytest.mark.parametrize("pace", [1e-3, 1.0, 1e3])
def test_a_loop_makes_headway_while_no_plan_exists(pace):
    """On 20 intervals, Euler's rule adds more energy to this oscillator than the input can take."""
    plant = Plant(
        lambda x, u, p: (p[0] * x[1], p[0] * (u[0] - x[0] - x[1] / 20)), 2, 1, params=[pace]
    )
    mpc = TimeOptimalMPC(MinimumTime(plant, 20, u_bounds=(-1, 1), integrator="euler"))
    run = simulate(plant, mpc, [-2.7, -2.7], [0, 0], 15 / pace, progress=False)
    assert run.status[0] == "softened"
    assert np.linalg.norm(run.states[:, -1]) < 0.05
