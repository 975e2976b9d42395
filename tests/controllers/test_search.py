"""Problems with known answers, solved with no guess, and failures that explain themselves."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BarycentricInterpolator

from hyperocp.benchmarks.problems import AWKWARD, FURTHER, PUBLISHED
from hyperocp.controllers import MinimumTime
from hyperocp.controllers.planning import race, solving
from hyperocp.hypergraph import ModelError, SlowFunctionWarning
from hyperocp.plants import Plant
from hyperocp.solvers import Auto, SolveError

SOLVERS = ["interior", "ipopt", "sqp"]


def mass(x, u):
    return x[1], u[0]


def mass_problem(function=mass, **options):
    plant = Plant(function, ["position", "speed"], ["force"])
    return MinimumTime(plant, **{"u_bounds": (-1, 1), **options})


@pytest.mark.parametrize("case", [*PUBLISHED, *AWKWARD, *FURTHER], ids=lambda case: case.name)
def test_the_search_finds_the_best_known_plan(case):
    plan = case.build().solve(case.start, case.target)
    assert plan.tf <= 1.0001 * case.best
    assert case.violation(plan.tf, plan.states, plan.inputs) < 1e-6


@pytest.mark.parametrize("way", ["differences", "exact"])
def test_the_whole_search_takes_the_derivatives_that_the_solver_names(way, monkeypatch):
    taken, solve_once = set(), solving.solve_once

    def watched(horizon, solver, *arguments):
        taken.add(solver.derivatives)
        return solve_once(horizon, solver, *arguments)

    monkeypatch.setattr(solving, "solve_once", watched)
    plan = mass_problem(N=20, solver=Auto(derivatives=way)).solve([0, 0], [1, 0])
    assert plan.tf == pytest.approx(2.0) and taken == {way}


def test_threads_do_not_change_the_plan(monkeypatch):
    case, plans = AWKWARD[0], []
    monkeypatch.setattr(race, "_WORTH_A_THREAD", -1.0)
    for threads in (1, 3):
        monkeypatch.setattr(race._threads, "most", threads)
        plans.append(case.build().solve(case.start, case.target))
    np.testing.assert_array_equal(plans[0].inputs, plans[1].inputs)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("guess", ["search", "line"])
@pytest.mark.parametrize(
    ("offset", "length", "force", "tf"),
    [(1e6, 1, 1, 2), (0, 1e-6, 1e-6, 2), (0, 1, 1e12, 2e-6), (0, 1, 1e-12, 2e6)],
)
def test_units_and_offsets_of_the_mass(solver, guess, offset, length, force, tf):
    problem = mass_problem(u_bounds=(-force, force), solver=solver)
    plan = problem.solve([offset, 0], [offset + length, 0], guess=guess)
    assert plan.tf == pytest.approx(tf, rel=1e-5)


units = st.integers(-6, 6).map(lambda power: 10.0**power)
offsets = st.sampled_from([0.0, 1.0, -1e3, 1e6])


@given(
    st.tuples(units, units, units, units),
    st.tuples(offsets, offsets, offsets),
    st.sampled_from(SOLVERS),
)
def test_only_the_unit_of_time_changes_the_final_time(unit, offset, solver):
    a, b, c, second = unit
    p, q, r = (shift * size for shift, size in zip(offset, unit, strict=False))

    def oscillator(x, u):
        x1, x2, force = (x[0] - p) / a, (x[1] - q) / b, (u[0] - r) / c
        return a * x2 / second, b * ((1 - x1**2) * x2 - x1 + force) / second

    problem = MinimumTime(Plant(oscillator, 2, 1), 16, u_bounds=(r - c, r + c), solver=solver)
    assert problem.solve([p, q], [p + 0.8 * a, q]).tf / second == pytest.approx(1.5313414, rel=1e-4)


def test_an_angle_goes_the_short_way_round():
    problem = MinimumTime(Plant(lambda x, u: u, 1, 1, angles=[0]), u_bounds=(-1, 1))
    plan = problem.solve([3.1], [-3.1])
    assert plan.tf == pytest.approx(2 * math.pi - 6.2, rel=1e-6)
    assert plan.check().miss < 1e-6
    across = problem.solve([-3.13], [-3.1], guess=plan)
    assert across.tf == pytest.approx(0.03, rel=1e-6)


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt])
@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
def test_dynamics_that_are_undefined_outside_a_bound(root, solver):
    problem = mass_problem(
        lambda x, u: (x[1], u[0] - 0.1 * root(x[1])), x_bounds=([None, 0], None), solver=solver
    )
    plan = problem.solve([0, 0], [1, None])
    # Full force throughout, integrated with scipy at a tolerance of 1e-12.
    assert plan.tf == pytest.approx(1.460866, rel=1e-3)


def test_a_stiff_plant_with_an_implicit_rule():
    plant = Plant(lambda x, u: (np.sin(x[1]), 1e6 * (u[0] - x[1])), 2, 1)
    problem = MinimumTime(plant, 20, u_bounds=(-1, 1), integrator="backward_euler")
    assert problem.solve([0, 0], [1, None]).tf == pytest.approx(1 / math.sin(1), rel=1e-4)


@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
@pytest.mark.parametrize("grid", ["global", "local"])
def test_too_short_a_horizon_blames_the_bound_of_dt(solver, grid):
    problem = mass_problem(dt_bounds=(0, 0.03), solver=solver, grid=grid)
    with pytest.raises(SolveError, match="upper bound of dt") as failure:
        problem.solve([0, 0], [1, 0])
    solution = failure.value.solution
    assert solution.status == "infeasible"
    assert (solution.diagnosis[0].kind, solution.diagnosis[0].name) == ("upper", "dt")


def test_a_conflict_is_named_in_the_users_words():
    problem = mass_problem(x_bounds=(None, [1.2, None]), dt_bounds=(0, 0.2))
    message = problem.solve([0, 2], [1, 0], check=False).solution.message
    assert "lower bound of force at stage" in message
    assert "dynamics of" in message


def test_an_input_that_cannot_brake_is_named():
    solution = (
        mass_problem(u_bounds=(0, 1), N=10).solve([0, 0], [1, 0], effort=0.2, check=False).solution
    )
    assert solution.status == "infeasible"
    assert "lower bound of force" in solution.message
    assert "bound of dt" not in solution.message


def test_huge_bounds_may_stand_for_none():
    def zermelo(x, u):
        return np.cos(u[0]) - x[1], np.sin(u[0])

    plan = mass_problem(zermelo, u_bounds=(-1e6, 1e6)).solve([3.5, -1.8], [0, 0])
    assert plan.tf == pytest.approx(5.265366, rel=1e-5)
    # With the first and last input free, the rate limit alone allows t_f = 6^(1/3) for many stages.
    plan = mass_problem(u_bounds=(-1e9, 1e9), du_bounds=(-2, 2)).solve([0, 0], [1, 0])
    assert plan.tf == pytest.approx(6 ** (1 / 3), rel=1e-3)


def test_without_input_bounds_there_is_no_shortest_time():
    with pytest.raises(SolveError, match="leaves force unbounded"):
        mass_problem(u_bounds=None, N=10).solve([0, 0], [1, 0])


def test_a_target_outside_the_bounds_is_refused():
    with pytest.raises(ModelError, match="upper bound of position"):
        mass_problem(x_bounds=(None, [0.8, None])).solve([0, 0], [1, 0])


def gives_nan(x, u):
    return x[1], u[0] + np.sqrt(-1 - x[0] ** 2)


def gives_nan_later(x, u):
    return x[1], u[0] + 0.01 * np.log(0.5 - x[0])


def raises(x, u):
    raise RuntimeError("no model")


def raises_later(x, u):
    if x[0] > 0.5:
        raise RuntimeError("too far")
    return x[1], u[0]


def reads_too_far(x, u):
    return x[2], u[0]


def too_long(x, u):
    return x[1], u[0], 0.0


@pytest.mark.parametrize("guess", ["search", "line"])
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (gives_nan, "NaN"),
        (gives_nan_later, "NaN|inf"),
        (raises, "no model"),
        (raises_later, "too far"),
        (reads_too_far, "IndexError"),
        (too_long, "length 3"),
    ],
)
def test_a_failing_function_is_named_with_its_stage_and_values(function, cause, guess):
    pattern = rf"stage \d+.*{function.__name__}\(x=\[.*\], u=\[.*\]\).*({cause})"
    with pytest.raises((ModelError, SolveError), match=pattern):
        mass_problem(function).solve([0, 0], [1, 0], guess=guess)


def test_an_interpolant_runs_through_python_with_one_warning():
    gain = BarycentricInterpolator([-5, 0, 1, 5], [4, 4, 4, 4])
    with pytest.warns(SlowFunctionWarning, match="gain.*slower") as caught:
        problem = mass_problem(lambda x, u: (x[1], gain(x[0]) * u[0]), N=10)
        assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(1, rel=1e-6)
    assert len(caught) == 1


def test_dynamics_that_branch_compile_without_a_warning(recwarn):
    def brakes_harder(x, u):
        if x[0] > 100:
            return x[1], 0.0
        return x[1], u[0]

    assert mass_problem(brakes_harder).solve([0, 0], [1, 0]).tf == pytest.approx(2, rel=1e-6)
    assert not recwarn
