"""Large models, other costs, quaternions, obstacles and stiffness, all solved with no guess."""

import numpy as np
import pytest

from hyperocp.benchmarks.problems import OTHER_COSTS, REAL_SIZE
from hyperocp.benchmarks.problems.processes import VAN_DE_VUSSE, van_de_vusse
from hyperocp.benchmarks.problems.quadrotors import ASCENT, SIDESTEP
from hyperocp.benchmarks.problems.racing import DOUBLE_LANE_CHANGE
from hyperocp.benchmarks.problems.vehicles import UNICYCLE_SIDEWAYS
from hyperocp.controllers import MinimumTime, stage
from hyperocp.hypergraph import ModelError, inequality
from hyperocp.plants import Plant


@pytest.mark.parametrize("case", OTHER_COSTS, ids=lambda case: case.name)
def test_other_costs_reach_their_best(case):
    tolerance = 1e-2 if case.waypoints else 1e-3
    assert case.solve().solution.cost == pytest.approx(case.best, rel=tolerance)


@pytest.mark.parametrize("case", REAL_SIZE, ids=lambda case: case.name)
def test_real_size_problems_reach_their_best(case):
    plan = case.build(integrator=None).solve(case.start, case.target)
    assert plan.tf <= 1.002 * case.best
    assert case.violation(plan.tf, plan.states, plan.inputs) < 1e-5


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_no_seed_does_worse_than_the_straight_line(seed):
    plan = ASCENT.build().solve(ASCENT.start, ASCENT.target, seed=seed, effort=0.1)
    assert plan.tf <= 1.0001 * ASCENT.best


def test_a_declared_quaternion_may_be_whole_in_the_target():
    plant = Plant(SIDESTEP.dynamics, 13, 4, quaternions=[6])
    problem = MinimumTime(plant, u_bounds=SIDESTEP.u_bounds, x_bounds=SIDESTEP.x_bounds)
    assert problem.solve(SIDESTEP.start, SIDESTEP.target).tf <= 1.002 * SIDESTEP.best


def attitude(x, u):
    w, i, j, k, p, q, r = x
    spin = (
        -i * p - j * q - k * r,
        w * p + j * r - k * q,
        w * q + k * p - i * r,
        w * r + i * q - j * p,
    )
    return *(part / 2 for part in spin), u[0], u[1], u[2]


def turn(w, k, **options):
    plant = Plant(attitude, ["qw", "qx", "qy", "qz", "p", "q", "r"], 3, **options)
    return MinimumTime(plant, u_bounds=(-1, 1)).solve([1, 0, 0, 0, 0, 0, 0], [w, 0, 0, k, 0, 0, 0])


@pytest.mark.parametrize("typed", [0.7071, 0.707])
def test_a_quarter_turn_typed_to_a_few_digits(typed):
    # Bilimoria and Wie (1993). The turn about the fixed axis takes 2.5066.
    assert turn(typed, typed).tf == pytest.approx(2.4214, rel=1e-3)


@pytest.mark.parametrize("quaternions", [(), (0,)])
def test_a_target_far_off_the_unit_sphere_is_refused(quaternions):
    with pytest.raises(ModelError, match="x_target.*qw"):
        turn(0.5, 0.5, quaternions=quaternions)


def among_discs(count):
    across, along = np.random.default_rng(1).uniform([1, -5], [9, 5], (count, 2)).T
    problem = UNICYCLE_SIDEWAYS.build()
    clear = inequality(lambda x: 0.4**2 - (x[0] - across) ** 2 - (x[1] - along) ** 2)
    problem.add_stage_edge(clear, stage.x)
    return problem


def test_a_way_through_fifty_discs():
    assert among_discs(50).solve([0, 0, 0], [10, 0, 0]).tf <= 26.14


def test_a_crowded_scene_gets_few_starts():
    plan = among_discs(200).solve([0, 0, 0], [10, 0, 0], effort=0.2, check=False)
    assert plan.search.starts <= 20


def motor(x, u):
    return x[1], 50 * x[2] - 0.1 * x[1], 1000 * (u[0] - x[2] - 0.05 * x[1])


def test_a_stiff_motor_gets_an_implicit_rule(recwarn):
    plan = MinimumTime(Plant(motor, 3, 1), u_bounds=(-12, 12)).solve([0, 0, 0], [50, 0, 0])
    assert plan.tf == pytest.approx(0.62, rel=0.02)
    assert abs(plan.check().misses[0]) < 0.05
    assert not recwarn


def test_rk4_on_a_stiff_motor_is_warned_of():
    problem = MinimumTime(Plant(motor, 3, 1), u_bounds=(-12, 12), integrator="rk4")
    with pytest.warns(UserWarning, match="integrator.*radau"):
        problem.solve([0, 0, 0], [50, 0, 0], effort=0.2, check=False)


def test_lags_do_not_make_a_reactor_quicker():
    def lagging(x, u):
        return *van_de_vusse(x[:4], x[4:]), 3600 * (u[0] - x[4]), 3600 * (u[1] - x[5])

    case, steady = VAN_DE_VUSSE, (14.19, -1113.5)
    bounds = tuple((*side, None, None) for side in case.x_bounds)
    problem = MinimumTime(Plant(lagging, 6, 2), u_bounds=case.u_bounds, x_bounds=bounds)
    plan = problem.solve((*case.start, *steady), (*case.target, None, None))
    assert case.best < plan.tf < 1.005 * case.best
    report = plan.check()
    # The lags settle within a ninth of an interval, which even Radau does not follow.
    assert report.miss < 0.02 and report.state_error > 100 and not report.passed


def test_a_coarse_lane_change_leaves_the_lane_between_nodes():
    case = DOUBLE_LANE_CHANGE
    report = case.build(N=40).solve(case.start, case.target, effort=0.2).check()
    assert not report
    assert max(edge.amount for edge in report.broken_edges) > 0.1


@pytest.mark.parametrize("unit", [1e-14, 1e-8, 1e-2, 1e2, 1e6])
def test_a_free_state_takes_up_a_conserved_quantity_in_any_unit(unit):
    geared = MinimumTime(Plant(lambda x, u: (u[0], unit * u[0]), 2, 1), 10, u_bounds=(-1, 1))
    for target in ([1, None], [None, unit], [1, unit]):
        assert geared.solve([0, 0], target).tf == pytest.approx(1, rel=1e-6)


def test_a_term_that_dominates_far_from_the_ends_is_no_conserved_quantity():
    def dynamics(x, u):
        cube = (x[0] / 1e-5) ** 3
        return 1e-5 * (x[1] - cube), u[0] + 0.1 * cube

    plant = Plant(dynamics, 2, 1)
    target = plant.advance([0, 0], [0.5], 1.0)
    plan = MinimumTime(plant, 20, u_bounds=(-1, 1)).solve([0, 0], target)
    assert plan.tf < 1 and plan.states[:, -1] == pytest.approx(target, rel=1e-9)
