"""Other costs, phases, time, discrete plants, Radau and guesses, against closed forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds

from hyperocp.controllers import Guess, MinimumTime, OptimalControl, Phases, load, solve_many, stage
from hyperocp.hypergraph import ModelError, equality, inequality, least_squares
from hyperocp.plants import Plant

MASS = Plant(lambda x, u: (x[1], u[0]), ["position", "speed"], ["force"])
PLANAR = Plant(lambda x, u: (x[2], x[3], u[0], u[1]), 4, 2)
STEPPED = Plant(lambda x, u: (x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]), 2, 1, dt=0.1)
LIMITED = {"u_bounds": (-1, 1)}
ENDS = [0, 0], [1, 0]


def effort(x, u):
    return u[0] ** 2


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "interior", "grid": "local"},
        {"solver": "ipopt", "integrator": "trapezoidal"},
        {"solver": "sqp", "integrator": "radau"},
    ],
    ids=str,
)
def test_least_effort_in_fixed_and_free_time(options):
    # With N steps of constant force, the least effort over a unit distance is this over T^3.
    least = 12 / (1 - 1 / 20**2)
    plan = OptimalControl(MASS, 20, tf=2, running_cost=effort, **options).solve(*ENDS)
    assert (plan.tf, plan.cost) == pytest.approx((2, least / 8), rel=1e-6)
    free = OptimalControl(MASS, 20, running_cost=effort, time_weight=3, **options).solve(*ENDS)
    assert free.tf == pytest.approx(least**0.25, rel=1e-5)


def test_a_final_cost_with_a_free_start_and_no_target():
    problem = OptimalControl(
        MASS, 10, tf=(1, 2), final_cost=lambda x: -x[0], x_bounds={"speed": (-3, 3)}, **LIMITED
    )
    plan = problem.solve({"position": 0})
    assert (plan.tf, plan.cost, plan.states[1, 0]) == pytest.approx((2, -6, 3), rel=1e-6)


def test_periodic_ends():
    problem = MinimumTime(MASS, 10, x_bounds=(None, [None, 2]), **LIMITED)
    problem.add_terminal_edge(equality(lambda a, b: b[1] - a[1]), stage.x_start, stage.x)
    plan = problem.solve([0, None], [5, None])
    assert (plan.tf, *plan.states[1, [0, -1]]) == pytest.approx((2.5, 2, 2), rel=1e-6)


def test_an_optimised_param_and_a_check_with_the_plans_own():
    plant = Plant(lambda x, u, p: (x[1], p[1] * p[0] * (2 - p[0]) * u[0]), 2, 1, params=[0.3, 4])
    plan = MinimumTime(plant, 10, free_params={0: (0.1, 20)}, **LIMITED).solve(*ENDS)
    assert (plan.tf, *plan.params) == pytest.approx((1, 1, 4), rel=1e-4)
    plant.params = [0.5, 1]
    assert plan.check() and plan.check().miss < 1e-6


@pytest.mark.parametrize("grid", ["global", "local"])
def test_a_point_on_the_way(grid):
    problem = MinimumTime(PLANAR, 10, grid=grid, **LIMITED)
    plan = problem.solve([0, 0, 0, 0], [2, 0, 0, 0], via=[[1, 1, None, None]])
    assert (plan.tf, plan.N, plan.states.shape) == (pytest.approx(4, rel=1e-6), 20, (4, 21))
    assert plan.phases[1].states[:2, 0] == pytest.approx([1, 1]) and plan.check()
    assert plan.phases[1].time[0] == pytest.approx(2, rel=1e-6)


def test_phases_with_their_own_plants_and_bounds():
    strong = Plant(lambda x, u: (x[1], u[0] + u[1]), 2, 2)
    climb, brake = MinimumTime(MASS, 6, **LIMITED), MinimumTime(strong, 4, **LIMITED)
    climb.add_terminal_edge(inequality(lambda x: 2 - x[0]), stage.x)
    problem = pickle.loads(pickle.dumps(Phases([climb, brake])))
    plan = problem.solve([0, 0], [3, 0])
    assert [part.tf for part in plan.phases] == pytest.approx([2, 1], rel=1e-5)
    assert np.isnan(plan.inputs[1, :6]).all() and plan.at(2.5)[0] == pytest.approx([2.75, 1], 1e-4)
    (swept,) = solve_many(problem, [{"x_start": [0, 0], "x_target": [3, 0]}], executor="serial")
    assert swept.value.check() and swept.value.tf == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("integrator", ["rk4", "radau"])
def test_a_time_varying_plant(integrator):
    plant = Plant(lambda t, x, u: t * u[0], 1, 1, time_varying=True)
    plan = MinimumTime(plant, 8, integrator=integrator, **LIMITED).solve([0], [8], t_start=3)
    assert (plan.tf, plan.time[0]) == pytest.approx((2, 3), rel=1e-6) and plan.check()
    assert plan.at(4)[0] == pytest.approx([3.5], rel=1e-5)


def test_a_signal_in_free_time_is_followed_inside_the_edge():
    problem = MinimumTime(Plant(lambda x, u: u[0], 1, 1), 5, **LIMITED)
    prey = problem.add_signal("prey", lambda t: 1 + 0.5 * t)
    problem.add_terminal_edge(equality(lambda x, at: x[0] - at), stage.x, prey)
    assert problem.solve([0]).tf == pytest.approx(2, rel=1e-6)
    prey.value = lambda t: 3 - 0.5 * t
    assert problem.solve([0], t_start=3.0).tf == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("value", [lambda t: [t * t], [np.linspace(0, 1, 6) ** 2]])
def test_a_signal_in_fixed_time(value):
    problem = OptimalControl(Plant(lambda x, u: u[0], 1, 1), 5, tf=1)
    wanted = problem.add_signal("wanted", value)
    problem.add_stage_edge(least_squares(lambda u, w, t: u - w - t), stage.u, wanted, stage.t)
    t = np.linspace(0, 0.8, 5)
    assert problem.solve([0]).inputs[0] == pytest.approx(t * t + t, abs=1e-6)


def test_a_discrete_plant_takes_the_fewest_steps():
    plan = MinimumTime(STEPPED, 50, **LIMITED).solve(*ENDS)
    assert (plan.N, plan.tf) == (20, pytest.approx(2)) and plan.check()
    # Only every other step can end on this target, which is no steady state.
    flipping = Plant(lambda x, u: -x[0] + u[0], 1, 1, dt=1)
    assert MinimumTime(flipping, 12, u_bounds=(-0.1, 0.1)).solve([1], [-1.25]).N == 3
    plan = OptimalControl(STEPPED, 20, running_cost=effort).solve(*ENDS)
    assert plan.cost == pytest.approx(1.5 / (1 - 1 / 20**2), rel=1e-6)


def test_radau_has_order_five():
    plant = Plant(lambda x, u: (x[1], u[0] - x[0]), 2, 1)

    def error(N):
        problem = OptimalControl(plant, N, tf=3, u_bounds=(0, 0), integrator="radau")
        return np.linalg.norm(
            problem.solve([1, 0], guess="line").states[:, -1] - [np.cos(3), -np.sin(3)]
        )

    assert np.log2(error(4) / error(8)) == pytest.approx(5, abs=0.1)


def test_a_guess_chooses_the_side_of_an_obstacle():
    problem = MinimumTime(Plant(lambda x, u: u, ["east", "north"], 2), 16, **LIMITED)
    problem.add_stage_edge(inequality(lambda x: 1 - (x[0] - 2) ** 2 - x[1] ** 2), stage.x)
    for side in (1, -1):
        array = [[np.nan] * 3, [np.nan, 1.5 * side, np.nan]]
        for guess in (array, Guess({"north": [0, 1.5 * side, 0]}, inputs=[1, 0], tf=5)):
            plan = problem.solve([0, 0], [4, 0], guess=guess)
            assert side * plan.states[1, 8] > 0.99 and plan.search is None


def test_check_looks_at_edges_between_the_nodes_and_refine_mends_them():
    problem = MinimumTime(Plant(lambda x, u: u, 2, 2), 5)
    problem.add_stage_edge(inequality(lambda u: u @ u - 1), stage.u)
    problem.add_stage_edge(inequality(lambda x: 1 - x @ x, name="disc"), stage.x)
    plan = problem.solve([-2, 0], [2, 0], guess=[[None] * 3, [0, 1.5, 0]])
    (broken,) = plan.check().broken_edges
    assert not plan.check() and broken.name == "disc" and broken.amount > 0.1
    fine = problem.refine(plan, 0.01)
    assert fine.check(tolerance=0.01) and problem.N == 5
    assert fine.tf == pytest.approx(2 * 3**0.5 + np.pi / 3, rel=2e-3)
    with pytest.warns(UserWarning, match="x_start breaks the constraint 'disc'"):
        problem.solve([-0.9, 0], [-2, 0], guess="line")


def test_bounds_by_name_and_later():
    problem = MinimumTime(MASS, 10, u_bounds={"force": (-1, 1)})
    assert problem.solve([0, 0], {"position": 1, "speed": 0}).tf == pytest.approx(2)
    problem.u_bounds = Bounds(-4, 4)
    assert problem.solve(*ENDS).tf == pytest.approx(1)
    with pytest.warns(UserWarning, match=r"x_bounds.*read as \(lower, upper\)"):
        problem.x_bounds = [(-9, -8), (7, 6)]
    assert problem.x_bounds[0].tolist() == [-9, -8]
    assert {route.route for route in problem.routes} == {"trace"}


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: OptimalControl(MASS, tf=-1), "tf"),
        (lambda: OptimalControl(MASS, 10, tf=5, dt_bounds=(0, 0.1)), "tf"),
        (lambda: OptimalControl(MASS, running_cost=lambda x: 0), "running_cost"),
        (lambda: OptimalControl(MASS, running_cost=lambda x, u: x), "running_cost"),
        (lambda: OptimalControl(MASS, final_cost=3), "final_cost"),
        (lambda: OptimalControl(MASS, time_weight=-1), "time_weight"),
        (lambda: MinimumTime(MASS, free_params={0: (0, 1)}), "free_params"),
        (lambda: MinimumTime(MASS, u_bounds={"torque": (0, 1)}), "u_bounds names 'torque'"),
        (lambda: MinimumTime(STEPPED, integrator="rk4"), "integrator"),
        (lambda: MinimumTime(MASS).solve(*ENDS, via=[[1]]), r"via\[0\]"),
        (lambda: MinimumTime(MASS).solve(*ENDS, via=3), "via"),
        (lambda: MinimumTime(MASS).solve(*ENDS, t_start="noon"), "t_start"),
        (lambda: MinimumTime(MASS).solve(*ENDS, guess=np.zeros((3, 4))), "guess"),
        (lambda: MinimumTime(MASS).add_signal("s", [1, 2]), "value of s"),
        (lambda: Phases([MinimumTime(MASS), MinimumTime(PLANAR)]), "problems"),
        (lambda: Phases([]), "problems"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(ModelError, match=cause):
        attempt()


KINDS = {
    "time": lambda: (MinimumTime(MASS, 6, grid="local", **LIMITED), {}),
    "via": lambda: (MinimumTime(MASS, 4, **LIMITED), {"via": [[-1, None]]}),
    "radau": lambda: (OptimalControl(MASS, 5, tf=3, running_cost=effort, integrator="radau"), {}),
    "discrete": lambda: (OptimalControl(STEPPED, 9, running_cost=effort), {"t_start": 7.0}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_plan_loads_equal_and_is_a_warm_start(kind, tmp_path):
    (problem, options), path = KINDS[kind](), tmp_path / "plan.npz"

    @settings(max_examples=4)
    @given(st.floats(0.5, 2))
    def saves(distance):
        plan = problem.solve([0, 0], [distance, 0], **options)
        plan.save(path)
        loaded, times = load(path), np.linspace(plan.time[0], plan.time[-1], 7)
        for name in ("time", "states", "inputs", "tf", "N", "cost"):
            np.testing.assert_array_equal(getattr(loaded, name), getattr(plan, name))
        np.testing.assert_array_equal(np.load(path, allow_pickle=False)["states"], plan.states)
        assert loaded.to_pandas().equals(plan.to_pandas())
        if kind != "discrete":
            assert loaded.at(times)[0] == pytest.approx(plan.at(times)[0], abs=1e-6)
        again = problem.solve([0, 0], [distance, 0], guess=loaded, **options)
        assert again.cost == pytest.approx(plan.cost, rel=1e-6) and again.solution.iterations <= 4

    saves()


def test_names_stay_text_in_a_notebook():
    plant = Plant(lambda x, u: u[0], ["<b>x</b>"], 1)
    plan = MinimumTime(plant, 2, **LIMITED).solve([0], [1])
    html = plan._repr_html_()
    plan.solution.detail = "<b>"
    assert "&lt;b&gt;" in plan.solution._repr_html_() and "<b>" not in plan.solution._repr_html_()
    assert "&lt;b&gt;x" in html and "<b>" not in html and "starts agreed" in html
