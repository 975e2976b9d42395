"""Every solver on every problem whose answer is known."""

import functools

import numpy as np
import pytest
import scipy.optimize
from known_nlps import PROBLEMS, build

from hyperocp.benchmarks.problems import PUBLISHED
from hyperocp.controllers import MinimumTime, TimeOptimalMPC
from hyperocp.plants import van_der_pol
from hyperocp.solvers import Ipopt, Sqp, solve

# Runs that end in another local optimum, whose cost scipy's SLSQP confirms below.
KNOWN_MISSES = {("sqp", 15): 360.379767}

# Van der Pol from (0, 0) to (0.8, 0), by CasADi and IPOPT at a tolerance of 1e-9.
FINAL_TIMES = {
    "euler": {5: 1.7094974, 16: 1.5735140, 50: 1.5418402, 80: 1.5370896},
    "backward_euler": {5: 1.4852622, 50: 1.5188810},
    "trapezoidal": {5: 1.5669137, 50: 1.5298716},
    "rk4": {5: 1.5530323, 50: 1.5297440},
}

built = functools.cache(build)


def final_time(solver, N, grid="global", integrator="euler"):
    problem = MinimumTime(
        van_der_pol(), N=N, u_bounds=(-1, 1), grid=grid, integrator=integrator, solver=solver
    )
    return problem.solve([0, 0], [0.8, 0], guess="line", tf_guess=1.5).tf


@pytest.mark.parametrize("problem", PROBLEMS, ids=repr)
def test_hock_schittkowski(solver, problem):
    graph, z = built(problem)
    solution = solve(graph, solver)
    found = problem.cost(solution[z])
    # The constraints of number 106 are sums of terms of a million.
    assert problem.violation(solution[z]) < (1e-3 if problem.number == 106 else 1e-6)
    assert solution.cost == pytest.approx(found, rel=1e-12, abs=1e-12)
    allowed = (problem.best, KNOWN_MISSES.get((solver, problem.number), problem.best))
    assert found in [pytest.approx(value, rel=1e-6, abs=1e-6) for value in allowed]


def test_the_known_miss_is_a_local_optimum():
    problem = next(problem for problem in PROBLEMS if problem.number == 15)
    limits = {"type": "ineq", "fun": lambda z: -np.array(problem.ineq(z))}
    other = scipy.optimize.minimize(problem.cost, [-0.79, -1.26], constraints=limits, tol=1e-9)
    assert other.fun == pytest.approx(KNOWN_MISSES["sqp", 15], rel=1e-6)


@pytest.mark.parametrize("integrator", FINAL_TIMES)
@pytest.mark.parametrize("grid", ["global", "local"])
def test_van_der_pol(solver, grid, integrator):
    for N, expected in FINAL_TIMES[integrator].items():
        assert final_time(solver, N, grid, integrator) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("N", [3, 200])
def test_the_grids_agree_on_very_short_and_long_horizons(solver, N):
    expected = final_time("ipopt", N)
    for grid in ("global", "local"):
        assert final_time(solver, N, grid) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("grid", ["global", "local"])
@pytest.mark.parametrize(
    "paper",
    [
        Ipopt(differences="paper", exact=False),
        Sqp(differences="paper", exact=False, hessian="objective"),
    ],
    ids=["ipopt", "sqp"],
)
def test_the_two_set_ups_of_the_paper(paper, grid):
    for N, expected in FINAL_TIMES["euler"].items():
        assert final_time(paper, N, grid) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("case", [c for c in PUBLISHED if c.states < 5], ids=lambda c: c.name)
def test_sqp_solves_nonlinear_minimum_time_from_the_straight_line(case):
    problem = case.build(solver="sqp")
    plan = problem.solve(case.start, case.target, guess="line", tf_guess=case.tf_guess)
    assert plan.tf == pytest.approx(case.best, rel=1e-5)
    assert case.violation(plan.tf, plan.states, plan.inputs) < 1e-6


@pytest.mark.parametrize("integrator", ["euler", "backward_euler", "trapezoidal"])
def test_one_interval_holds_a_steady_state(solver, integrator):
    problem = MinimumTime(
        van_der_pol(),
        N=1,
        u_bounds=(-1, 1),
        dt_bounds=(1e-3, 0.5),
        integrator=integrator,
        solver=solver,
    )
    plan = problem.solve([0.8, 0], [0.8, 0], guess="line", tf_guess=0.2)
    assert plan.tf == pytest.approx(1e-3, rel=1e-4)
    np.testing.assert_allclose(plan.inputs, 0.8, atol=1e-4)


@pytest.mark.parametrize("grid", ["global", "local"])
@pytest.mark.parametrize("backend", ["ipopt", "sqp"])
def test_warm_starts_on_a_shrinking_horizon_repeat_the_first_plan(backend, grid):
    # On the last saturated arc, the feasible set has no interior.
    problem = MinimumTime(
        van_der_pol(),
        N=50,
        u_bounds=(-1, 1),
        dt_bounds=(0.001, 0.05),
        integrator="euler",
        grid=grid,
        solver=backend,
    )
    mpc, x = TimeOptimalMPC(problem, N_min=3), np.array([-1.04, 0.56])
    for N in range(50, 2, -1):
        command = mpc.step(x, [0, 0])
        assert (command.N, command.status) == (N, "optimal")
        assert command.dt == pytest.approx(2.2224621 / 50, rel=1e-5)
        x = x + command.dt * np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + command.u[0]])
