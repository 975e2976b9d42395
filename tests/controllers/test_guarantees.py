"""The paper's statements about feedback, and its closed-loop figures."""

import numpy as np
import pytest
from scipy.optimize import fsolve

from hyperocp.benchmarks.bench.campaign import PLANTS, controller_for, judge
from hyperocp.controllers import (
    ConstantN,
    DualMode,
    Lqr,
    MinimumTime,
    TimeOptimalMPC,
    check_inclusion,
    simulate,
    worst_case_set,
)
from hyperocp.plants import van_der_pol

PLANT = van_der_pol()
END_WEIGHT = {"euler": 0.0, "trapezoidal": 0.5, "backward_euler": 1.0}


def problem(N=50, dt_bounds=(0.001, 0.05), integrator="euler", **options):
    return MinimumTime(
        PLANT, N, u_bounds=(-1, 1), dt_bounds=dt_bounds, integrator=integrator, **options
    )


def perfect_loop(controller, x, target, steps, integrator="euler"):
    """Close the loop on the model's own difference equation."""
    weight, commands, states = END_WEIGHT[integrator], [], [np.array(x, dtype=float)]

    def defect(after, x, command):
        slope = weight * PLANT(after, command.u) + (1 - weight) * PLANT(x, command.u)
        return after - x - command.dt * slope

    for _ in range(steps):
        commands.append(controller.step(states[-1], target))
        known = (states[-1], commands[-1])
        states.append(fsolve(defect, states[-1], known, xtol=1e-14, full_output=True)[0])
    return commands, np.array(states).T


@pytest.mark.parametrize("grid", ["global", "local"])
@pytest.mark.parametrize(
    ("start", "tf"), [([-1.04, 0.56], 2.2224621), ([0.1, -0.5], 1.3395531), ([0.6, 0.6], 2.2899336)]
)
def test_proposition_1_the_shrinking_loop_repeats_its_first_plan(start, tf, grid):
    commands, states = perfect_loop(TimeOptimalMPC(problem(grid=grid), N_min=3), start, [0, 0], 48)
    first = commands[0].plan
    assert first.tf == pytest.approx(tf, abs=1e-6)
    assert [c.N for c in commands] == list(range(50, 2, -1))
    assert [c.dt for c in commands] == pytest.approx(48 * [tf / 50], rel=1e-3)
    assert states == pytest.approx(first.states[:, :49], abs=1e-3)


def test_proposition_1_needs_the_shrinking():
    mpc = TimeOptimalMPC(problem(), adaptation=ConstantN())
    commands, states = perfect_loop(mpc, [0.1, -0.5], [0, 0], 48)
    assert commands[-1].dt < 0.5 * commands[0].dt and np.abs(states[:, -1]).max() > 0.1


@pytest.mark.parametrize("solver", ["interior", "ipopt", "sqp"])
@pytest.mark.parametrize("integrator", END_WEIGHT)
def test_proposition_3_one_interval_reaches_the_target_and_holds_it(integrator, solver):
    mpc = TimeOptimalMPC(problem(8, (0.01, None), integrator, solver=solver), N_min=1)
    commands, states = perfect_loop(mpc, [0, 0], [0.8, 0], 14, integrator)
    assert [c.N for c in commands] == [8, 7, 6, 5, 4, 3, 2] + 7 * [1]
    assert np.abs(states[:, 8:] - [[0.8], [0]]).max() < 1e-6
    for command in commands[8:]:
        assert command.status == "optimal"
        assert (command.dt, command.u[0]) == pytest.approx((0.01, 0.8), abs=1e-4)


def test_proposition_3_needs_N_min_of_one():
    _, states = perfect_loop(TimeOptimalMPC(problem(8, (0.01, None)), N_min=3), [0, 0], [0.8, 0], 8)
    assert np.abs(states[:, 8] - [0.8, 0]).max() > 0.01


@pytest.mark.parametrize("given", [True, False])
def test_corollary_1_a_region_that_holds_P_is_entered_and_never_left(given):
    lqr = Lqr(PLANT, [2, 0.1], 0.1, 0.01)
    controller = DualMode(TimeOptimalMPC(problem(), N_min=3), lqr)
    region, P = controller.region([0, 0]), worst_case_set(PLANT, [0, 0], 3, 0.05, u_bounds=(-1, 1))
    assert check_inclusion(P, region).holds
    controller = DualMode(controller.mpc, lqr, region) if given else controller
    commands, states = perfect_loop(controller, [0.6, 0.6], [0, 0], 700)
    modes = [c.mode for c in commands]
    entry = modes.index("lqr")
    assert (region.level(states[:, 48:]) <= 1).all() and set(modes[entry:]) == {"lqr"}
    # In a region of the controller's own design, the MPC first finishes its move.
    assert entry <= (48 if given else 60)
    assert (np.diff(region.level(states[:, entry:])) < 0).all()
    assert np.abs(states[:, -1]).max() < 1e-4

    small = DualMode(TimeOptimalMPC(problem(), N_min=3), lqr, 100 * region.matrix)
    assert not check_inclusion(P, small.region([0, 0])).holds
    assert {c.mode for c in perfect_loop(small, [0.6, 0.6], [0, 0], 49)[0]} == {"mpc"}


@pytest.mark.parametrize(("goal", "tf"), [(1, 0.3461660), (3, 0.7444574), (7, 1.5441950)])
def test_first_plans_of_the_ecp(goal, tf):
    assert controller_for("ECP").step([0, 0], [goal, 0]).plan.tf == pytest.approx(tf, abs=1e-6)


def test_the_ecp_follows_a_stepping_target_in_the_papers_region():
    paper = controller_for("ECP", lqr_dt=0.01)
    controller = DualMode(paper.mpc, paper.lqr, [[2.2, 0.38], [0.38, 0.11]])
    run = simulate(paper.plant, controller, [0, 0], lambda t: [7 if t < 4 else -2, 0], 8.0)
    assert run.mode_changes == 3 and np.abs(run.states[1]).max() < 5.05
    assert run.states[:, -1] == pytest.approx([-2, 0], abs=0.01)


@pytest.mark.parametrize("name", PLANTS)
def test_a_slice_of_the_campaign(name):
    row = judge(name, range(1000, 1004))
    assert (row["runs"], row["verdict"]) == (4, "met"), row
