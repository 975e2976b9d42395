"""The transcription against the paper's table, and the arguments of a solve."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hyperocp.controllers import MinimumTime, stage
from hyperocp.hypergraph import ModelError, cost, equality, inequality
from hyperocp.plants import Plant, ecp220, van_der_pol
from hyperocp.solvers import InteriorPoint, Ipopt, SolveError, Sqp, solve

SOLVERS = ["interior", "ipopt", "sqp"]
# Van der Pol from (0, 0) to (0.8, 0), computed with CasADi and IPOPT.
SIZES = (5, 16, 25, 50, 80)
TABLE = {
    "euler": (1.7094974, 1.5735140, 1.5557951, 1.5418402, 1.5370896),
    "backward_euler": (1.4852622, 1.5008569, 1.5098540, 1.5188810, 1.5226748),
    "trapezoidal": (1.5669137, 1.5325697, 1.5304608, 1.5298716, 1.5297055),
    "rk4": (1.5530323, 1.5313414, 1.5299452, 1.5297440, 1.5296561),
}
LIMIT = 1.52959


def mass(x, u):
    return x[1], u[0]


MASS = Plant(mass, ["position", "speed"], ["force"])


def oscillator(N=50, **options):
    return MinimumTime(van_der_pol(), N, u_bounds=(-1, 1), **options)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("grid", ["global", "local"])
@pytest.mark.parametrize("integrator", TABLE)
def test_the_line_guess_gives_the_checked_times(solver, grid, integrator):
    for N, tf in zip(SIZES, TABLE[integrator], strict=True):
        problem = oscillator(N, solver=solver, grid=grid, integrator=integrator)
        plan = problem.solve([0, 0], [0.8, 0], guess="line")
        assert plan.tf == pytest.approx(tf, abs=2e-5)
        assert plan.solution.solver == solver


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("grid", ["global", "local"])
def test_very_short_and_long_horizons(solver, grid):
    short, long = (
        oscillator(N, solver=solver, grid=grid).solve([0, 0], [0.8, 0], guess="line")
        for N in (3, 200)
    )
    assert short.tf == pytest.approx(LIMIT, rel=0.1)
    assert long.tf == pytest.approx(LIMIT, abs=1e-4)


@pytest.mark.parametrize("grid", ["global", "local"])
@pytest.mark.parametrize("kind", [Ipopt, lambda **options: Sqp(hessian="objective", **options)])
@pytest.mark.parametrize("guess", ["line", "search"])
def test_the_papers_solver_setups(kind, grid, guess):
    solver = kind(differences="paper", exact=False)
    plan = oscillator(25, solver=solver, grid=grid, integrator="euler").solve(
        [0, 0], [0.8, 0], guess=guess
    )
    assert plan.tf == pytest.approx(TABLE["euler"][2], abs=2e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("start", "tf"), [((-1.04, 0.56), 2.2224621), ((0.1, -0.5), 1.3395531), ((0.6, 0.6), 2.2899336)]
)
def test_the_papers_closed_loop_starts(solver, start, tf):
    problem = oscillator(solver=solver, integrator="euler", dt_bounds=(0.001, 0.05))
    assert problem.solve(start, [0, 0]).tf == pytest.approx(tf, abs=2e-5)


@pytest.mark.parametrize(("position", "tf"), [(1, 0.3461660), (3, 0.7444574), (7, 1.5441950)])
def test_the_ecp_times(position, tf):
    problem = MinimumTime(
        ecp220(),
        20,
        u_bounds=(-0.5, 0.5),
        x_bounds=([None, -5], [None, 5]),
        grid="local",
        integrator="euler",
    )
    assert problem.solve([0, 0], [position, 0]).tf == pytest.approx(tf, abs=2e-5)


def test_a_plan_has_time_on_its_last_axis():
    plan = MinimumTime(MASS, 10, u_bounds=(-1, 1)).solve([0, 0], [1, 0])
    np.testing.assert_allclose(plan.time, np.linspace(0, 2, 11), atol=1e-6)
    np.testing.assert_allclose(plan.inputs, [[1] * 5 + [-1] * 5], atol=1e-6)
    np.testing.assert_allclose(plan.states[1], 1 - np.abs(plan.time - 1), atol=1e-6)
    assert plan.dt == pytest.approx(0.2)
    assert [line.get_label() for line in plan.plot()[0].lines] == ["position", "speed"]


def test_the_built_graph_is_the_problem():
    graph = oscillator(16).build([0, 0], [0.8, 0])
    assert [vertex.name for vertex in graph.vertices[:4]] == ["x_0", "u_0", "x_1", "u_1"]
    assert solve(graph).cost == pytest.approx(TABLE["rk4"][1], abs=2e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_earlier_plan_is_a_warm_start_for_any_N(solver):
    problem = oscillator(solver=solver)
    plan = problem.solve([0, 0], [0.8, 0], guess="line")
    assert problem.solve([0, 0], [0.8, 0], guess=plan).solution.iterations <= 2
    finer = oscillator(80, solver=solver, grid="local").solve([0, 0], [0.8, 0], guess=plan)
    assert finer.tf == pytest.approx(TABLE["rk4"][4], abs=2e-5)


def test_plant_parameters_change_between_solves():
    plant = Plant(lambda x, u, p: (x[1], p[0] * u[0]), 2, 1, params=[1])
    problem = MinimumTime(plant, 10, u_bounds=(-1, 1))
    assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(2)
    plant.params = [4]
    assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(1)


def test_a_changed_global_counts_in_a_new_problem():
    cell = {"gain": 1.0}
    exec("def f(x, u):\n    return x[1], gain * u[0]", cell)
    plant = Plant(cell["f"], 2, 1)
    assert MinimumTime(plant, 10, u_bounds=(-1, 1)).solve([0, 0], [1, 0]).tf == pytest.approx(2)
    cell["gain"] = 4.0
    assert MinimumTime(plant, 10, u_bounds=(-1, 1)).solve([0, 0], [1, 0]).tf == pytest.approx(1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_stage_edges_of_all_kinds(solver):
    problem = MinimumTime(MASS, 40, u_bounds=(-1, 1), solver=solver)
    limit = problem.add_parameter("limit", 0.5)
    term = problem.add_stage_edge(inequality(lambda x, v: x[1] - v), stage.x, limit)
    assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(2.5, rel=1e-6)
    limit.value = 2
    assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(2, rel=1e-6)
    problem.remove_edge(term)
    # Time plus w times the integral of u^2 is least at (36 w)^(1/4), if u stays inside its bounds.
    problem.add_stage_edge(cost(lambda u, dt: 9 * dt * u[0] ** 2), stage.u, stage.dt)
    assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(18**0.5, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_terminal_edges_give_target_sets(solver):
    plant = Plant(lambda x, u: u, 2, 2)
    problem = MinimumTime(plant, 10, solver=solver)
    problem.add_stage_edge(inequality(lambda u: u @ u - 4), stage.u)
    problem.add_terminal_edge(inequality(lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2 - 1), stage.x)
    assert problem.solve([0, 0], [None, None]).tf == pytest.approx(2, rel=1e-6)
    assert problem.solve([3, 3.5], [None, None]).tf == pytest.approx(0, abs=1e-7)
    problem.add_terminal_edge(equality(lambda x: x[0] - 3), stage.x)
    assert problem.solve([0, 0], [None, None]).tf == pytest.approx(18**0.5 / 2, rel=1e-6)


def test_a_soft_edge_is_broken_only_if_that_is_cheaper():
    def top_speed(price):
        problem = MinimumTime(MASS, 40, u_bounds=(-1, 1))
        problem.add_stage_edge(inequality(lambda x: x[1] - 0.5), stage.x, soft=price)
        return problem.solve([0, 0], [1, 0]).states[1].max()

    assert top_speed(100) == pytest.approx(0.5, abs=1e-6)
    assert top_speed(1e-4) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("grid", ["global", "local"])
def test_a_start_on_the_target_takes_no_time(grid):
    assert oscillator(grid=grid).solve([0.3, 0], [0.3, 0]).tf == pytest.approx(0, abs=1e-7)


def test_check_integrates_the_true_equation():
    plan = MinimumTime(MASS, 4, u_bounds=(-1, 1), integrator="euler").solve([0, 0], [1, None])
    # Under u = 1, Euler covers 6 dt^2 in four steps, and the plant 8 dt^2. The last input is free.
    last = plan.inputs[0, -1]
    assert plan.check().miss == pytest.approx((7.5 + last / 2) / 6 - 1, abs=1e-6)


def test_check_finds_a_bound_broken_between_grid_points():
    problem = MinimumTime(MASS, 1, u_bounds=(-1, 1), x_bounds=(None, [0.1, None]), dt_bounds=(2, 2))
    (broken,) = problem.solve([0, 1], [0, None]).check().broken_bounds
    assert (broken.state, broken.side) == ("position", "upper")
    assert (broken.time, broken.amount) == pytest.approx((1, 0.4), abs=1e-6)


@pytest.mark.parametrize(
    ("start", "target", "bounds"),
    [
        ((0, 0), (1, 0), [-1, 1]),
        (np.zeros((2, 1)), np.float32([1, 0]), (np.int64(-1), np.float32(1))),
        (np.zeros(2, dtype=int), np.array([[1, 0]]), np.array([[-1], [1]])),
    ],
)
def test_arguments_as_people_type_them(start, target, bounds):
    clean = MinimumTime(MASS, 10, u_bounds=(-1.0, 1.0)).solve(np.zeros(2), np.array([1.0, 0.0]))
    typed = MinimumTime(
        MASS, np.int32(10), u_bounds=bounds, x_bounds=(None, np.inf), dt_bounds=(None, None)
    )
    np.testing.assert_array_equal(typed.solve(start, target).states, clean.states)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u_bounds": (1, -1)}, "u_bounds.*crossed"),
        ({"x_bounds": ([0, 0, 0], 1)}, "x_bounds must have length 2"),
        ({"dt_bounds": (-1, 1)}, "dt_bounds"),
        ({"du_bounds": (1, 2)}, "du_bounds"),
        ({"solver": "gurobi"}, "'auto', 'interior', 'ipopt', 'sqp'"),
        ({"grid": "fine"}, "'global', 'local'"),
        ({"integrator": "rk45"}, "'rk4', 'euler', 'backward_euler', 'trapezoidal'"),
        ({"N": 0}, "N must be at least 1"),
        ({"N": 2.5}, "N must be a whole number"),
        ({"N": 10**12}, "limit of 1,000,000"),
    ],
)
def test_a_bad_problem_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        MinimumTime(MASS, **options)


def test_a_bad_call_is_refused_and_leaves_the_problem_usable():
    problem = MinimumTime(MASS, 10, u_bounds=(-1, 1))
    foreign = MinimumTime(MASS).add_parameter("p", 1)
    for call, message in [
        (lambda: problem.solve([np.nan, 0], [1, 0]), "x_start contains NaN"),
        (lambda: problem.solve([0, 0], [np.nan, 0]), "x_target contains NaN"),
        (lambda: problem.solve([0], [1, 0]), "x_start"),
        (lambda: problem.solve([0, 0], [1]), "x_target must have length 2"),
        (lambda: problem.solve([0, 0], [1, 0], guess="best"), "'search', 'line'"),
        (lambda: problem.solve([0, 0], [1, 0], tf_guess=-1), "tf_guess"),
        (lambda: problem.solve([0, 0], [1, 0], effort=1e9), "effort"),
        (lambda: problem.add_stage_edge(mass, stage.x, stage.u), "decorate"),
        (lambda: problem.add_stage_edge(equality(mass), stage.x), "cannot take 1"),
        (lambda: problem.add_stage_edge(equality(mass), stage.x, foreign), "this problem's"),
        (lambda: problem.add_stage_edge(equality(mass), stage.x, stage.u, soft=1), "soft"),
        (lambda: problem.add_stage_edge(equality(lambda x: x[7]), stage.x), "IndexError"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()
    assert problem.solve([0, 0], [1, 0]).tf == pytest.approx(2)


def test_limits_end_a_solve_with_their_status():
    with pytest.raises(SolveError) as failure:
        oscillator(solver=InteriorPoint(max_iterations=2)).solve([0, 0], [0.8, 0], guess="line")
    assert failure.value.solution.status == "iteration_limit"
    plan = oscillator(solver=InteriorPoint(time_limit=1e-9)).solve([0, 0], [0.8, 0], check=False)
    assert plan.solution.status == "time_limit"


def test_the_same_call_gives_the_same_plan():
    problem = oscillator(30)
    first = problem.solve([0, 0], [0.8, 0])
    problem.solve([1, 1], [None, 0])
    with ThreadPoolExecutor(2) as pool:
        twins = [problem, problem, pickle.loads(pickle.dumps(problem))]
        for plan in pool.map(lambda twin: twin.solve([0, 0], [0.8, 0]), twins):
            np.testing.assert_array_equal(plan.states, first.states)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("grid", ["global", "local"])
@pytest.mark.parametrize(("force", "tf_guess"), [(1, 1e-7), (1, 1e10), (1e9, 1e8)])
def test_a_wild_guess_of_the_time_never_gives_a_wrong_plan(solver, grid, force, tf_guess, capsys):
    problem = MinimumTime(MASS, 20, u_bounds=(-force, force), grid=grid, solver=solver)
    plan = problem.solve([0, 0], [1e-3, 0], guess="line", tf_guess=tf_guess, check=False)
    assert plan.converged and plan.tf == pytest.approx(2 * (1e-3 / force) ** 0.5, rel=1e-4)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_move_that_fits_within_the_tolerance_must_still_be_made(solver):
    limits = {"x_bounds": (-1.5, 1.5), "du_bounds": (-3, 3), "dt_bounds": (1e-3, None)}
    problem = MinimumTime(MASS, 30, u_bounds=(-1e9, 1e9), solver=solver, **limits)
    plan = problem.solve([-7e-6, -1e-5], [0, 0], guess="line", tf_guess=1e-4, check=False)
    assert plan.converged and plan.check().miss < 1e-7
