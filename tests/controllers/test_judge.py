"""A converged plan solves the problem as stated, whatever was changed in order to find it."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.controllers import Guess, MinimumTime, OptimalControl, TrackingMPC, stage
from hyperocp.hypergraph import ModelError, inequality
from hyperocp.plants import Plant
from hyperocp.solvers import SolveError

MASS = Plant(lambda x, u: (x[1], u[0]), 2, 1)
SETTINGS = {"leak": 0.0}


def tanks(x, u, p):
    """The sum of both levels is conserved, unless there is a leak."""
    return -p[0] * u[0] - SETTINGS["leak"] * u[1] ** 2, p[0] * u[0]


def rotor(x, u, p):
    """So is the length of the vector."""
    return -p[0] * u[0] * x[1] - SETTINGS["leak"] * u[1] * x[0], p[0] * u[0] * x[0]


def problems_of(function):
    plant, bounds = Plant(function, 2, 2, params=[1.0]), {"u_bounds": (-1, 1)}
    effort = {"tf": 4, "running_cost": lambda x, u: u @ u}
    return (
        MinimumTime(plant, 12, **bounds),
        OptimalControl(plant, 12, **effort, **bounds),
        OptimalControl(plant, 12, **effort, free_params={0: (0.5, 2)}, **bounds),
    )


PROBLEMS = [*problems_of(tanks), *problems_of(rotor)]
CHANGES = st.tuples(
    st.sampled_from([0.0, 0.0, 0.3]),
    st.floats(0.2, 0.8),
    st.sampled_from([0.0, 0.0, 0.02, -0.2]),
    st.sampled_from(["none", "none", "start", "target"]),
)


@settings(max_examples=30)
@given(
    st.sampled_from(PROBLEMS), st.sampled_from([0, 1e5]), st.lists(CHANGES, min_size=2, max_size=3)
)
def test_no_converged_plan_misses_its_ends_or_bounds(problem, offset, changes):
    is_rotor = problem.plant.function is rotor
    offset = 0 if is_rotor else offset
    problem.x_bounds = (offset - 2, offset + 1.5)
    for SETTINGS["leak"], way, off, free in changes:
        start = offset + np.array([1.0, 0.0])
        end = np.array([math.cos(way), math.sin(way)] if is_rotor else [1 - way, way])
        ends = {"start": start.tolist(), "target": (offset + end + [off, 0]).tolist()}
        if free in ends:
            ends[free][1] = None
        plan = problem.solve(*ends.values(), guess="line", effort=0.1, check=False)
        assert plan.converged or off or SETTINGS["leak"]
        if plan.converged:
            stated = np.array(list(ends.values()), dtype=float)
            assert np.nanmax(np.abs(plan.states[:, [0, -1]].T - stated)) < 1e-4
            assert offset - 2 <= plan.states.min() and plan.states.max() <= offset + 1.5
            assert np.abs(plan.inputs).max() <= 1 and plan.check().miss < 1e-3


def test_a_drift_that_starts_late_is_no_conserved_quantity():
    def late(t, x, u):
        return u[0], np.maximum(t - 1800, 0) * 1e-6 * (u[1] + 0.3)

    plant = Plant(late, 2, 2, time_varying=True)
    problem = OptimalControl(plant, 20, tf=600, running_cost=lambda x, u: u @ u)
    for t_start in (0.0, 3000.0):
        plan = problem.solve([0, 1], [1, 1], t_start=t_start)
        assert plan.states[:, -1] == pytest.approx([1, 1], abs=1e-6)
    assert [attempt.status for attempt in plan.attempts].count("inaccurate") > 0
    assert plan.attempts[-1].variant != "implied components free"


def test_a_conserved_quantity_refuses_no_target_on_its_own():
    plant = Plant(lambda x, u: (u[0], np.maximum(0, 1 - (x[0] - 5) ** 2) ** 3 * u[1]), 2, 2)
    guess = Guess(states=[[0, 5, 1], [1, 1.25, 1.5]], tf=10)
    plan = MinimumTime(plant, 60, u_bounds=(-1, 1)).solve([0, 1], [1, 1.5], guess=guess)
    assert plan.check().miss < 1e-2


def test_a_failure_tells_what_was_tried():
    problem = MinimumTime(Plant(lambda x, u: (-u[0], u[0]), 2, 1), 10, u_bounds=(-1, 1))
    with pytest.raises(SolveError, match=r"conserve.*plan.attempts lists \d+ solves") as failure:
        problem.solve([101325, 101325], [101300, 101500], effort=0.1)
    assert isinstance(failure.value, ModelError)


def test_a_cost_that_falls_without_limit_is_not_converged():
    plant = Plant(lambda x, u: 0.5 * x[0] - u[0], 1, 1)
    options = {"running_cost": lambda t, x, u: -np.exp(-0.33 * t) * np.log(u[0])}
    problem = OptimalControl(plant, 100, tf=10, u_bounds=(0.01, None), **options)
    assert problem.solve([10], check=False).solution.status in ("unbounded", "iteration_limit")


@pytest.mark.filterwarnings("ignore:the integrator errs")
def test_check_and_refine_see_a_free_end():
    lag = Plant(lambda x, u: u[0] - x[0], 1, 1)
    options = {"final_cost": lambda x: -x[0], "u_bounds": (0, 1), "integrator": "euler"}
    problem, true = OptimalControl(lag, 4, tf=2, **options), 1 - math.exp(-2)
    plan = problem.solve([0])
    report = plan.check(1e-6)
    assert not report.passed and report.cost_error == pytest.approx(1 - 0.5**4 - true, abs=1e-6)
    assert report.state_error == pytest.approx(math.exp(-1) - 0.25, abs=1e-6)
    assert problem.refine(plan, 1e-8).cost == pytest.approx(-true, abs=1e-7)


def test_check_integrates_the_running_cost():
    ramp = Plant(lambda x, u: u[0], 1, 1)
    options = {"running_cost": lambda x, u: x[0] ** 2, "integrator": "euler"}
    plan = OptimalControl(ramp, 2, tf=1, u_bounds=(1, 1), **options).solve([0], guess="line")
    assert plan.check().cost_error == pytest.approx(1 / 3 - 1 / 8)


def test_a_guess_of_inputs_is_simulated():
    problem = OptimalControl(MASS, 10, tf=1, running_cost=lambda x, u: (u[0] - 1) ** 2)
    plan = problem.solve([0, 0], guess=Guess(inputs=[1.0]))
    assert plan.attempts[0].guess == "simulated guess" and plan.states[0, -1] == pytest.approx(0.5)


def test_a_grid_need_only_serve_its_own_N():
    class Samples:
        def lengths(self, N):
            return np.linspace(1, 2, 80)

    problem = OptimalControl(MASS, 80, tf=1, grid=Samples(), running_cost=lambda x, u: u[0] ** 2)
    assert problem.solve([0, 0], [1, 0]).cost == pytest.approx(12, rel=1e-3)


def test_a_terminal_edge_need_not_read_the_state():
    sprint = MinimumTime(MASS, 20, u_bounds=(-1, 1))
    sprint.add_terminal_edge(inequality(lambda t: t - 5), stage.t)
    assert sprint.solve([0, 0], [2, None]).tf == pytest.approx(2)


def test_an_assignment_takes_effect_or_raises():
    problem = OptimalControl(MASS, 10, tf=2, running_cost=lambda x, u: u[0] ** 2)
    problem.tf = 4
    assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(4)
    for name in ("running_cost", "final_cost", "grid", "integrator", "N", "solver", "plant"):
        with pytest.raises(AttributeError):
            setattr(problem, name, None)


def test_radau_is_remembered_for_a_stiff_plant():
    plant = Plant(lambda x, u: (x[1], 1e4 * (u[0] - x[1])), 2, 1)
    problem = OptimalControl(plant, 10, tf=1, running_cost=lambda x, u: u[0] ** 2)
    first, second = (problem.solve([0, 0], [1, None], guess="line") for _ in range(2))
    assert first.attempts[0].variant == "as stated" and first.attempts[-1].variant == "Radau"
    assert {attempt.variant for attempt in second.attempts} == {"Radau"}


@pytest.mark.parametrize(("N", "dt"), [(10, 0.03), (50, 0.04), (80, 0.1)])
def test_a_long_horizon_leaves_the_scales_of_an_unstable_plant_sane(N, dt):
    from hyperocp.benchmarks.problems.quadrotors import HOVER_LOOP as loop

    plant = Plant(loop.dynamics, 13, 4)
    controller = TrackingMPC(plant, N, dt, loop.Q, loop.R, u_bounds=loop.u_bounds)
    plan = controller.solve(loop.start, loop.target)
    assert plan.solution.iterations < 30 and plan._scales[0].states.max() < 100


def test_a_detour_finds_the_short_way_through_a_field_of_discs():
    x, y = np.random.default_rng(0).uniform([1, -4], [9, 4], (70, 2)).T
    problem = MinimumTime(Plant(lambda x, u: u, 2, 2), 60, u_bounds=(-1, 1))
    problem.add_stage_edge(inequality(lambda p: 0.36 - (p[0] - x) ** 2 - (p[1] - y) ** 2), stage.x)
    problem.add_stage_edge(inequality(lambda u: u @ u - 1), stage.u)
    path = problem.solve([0, 0], [10, 0]).states
    # Without detours, the search ends at 15.4.
    assert np.hypot(*np.diff(path)).sum() < 14.5
    assert np.hypot(path[0, 1:, None] - x, path[1, 1:, None] - y).min() > 0.6 - 1e-6
