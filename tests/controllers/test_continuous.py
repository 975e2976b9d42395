"""Algebraic states, jumps, costates and plans in continuous time, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from hyperocp.controllers import (
    Estimator,
    MinimumTime,
    OptimalControl,
    Phases,
    TimeOptimalMPC,
    TrackingMPC,
    load,
    simulate,
    stage,
)
from hyperocp.hypergraph import ModelError, equality, inequality, least_squares
from hyperocp.plants import Plant, van_der_pol

CART = Plant(lambda x, u: (x[1], u[0]), 2, 1)


def test_switching_times_and_a_constant_hamiltonian(tmp_path):
    problem = MinimumTime(van_der_pol(), 50, u_bounds=(-1, 1))
    fine = problem.refine(problem.solve([0, 0], [0.8, 0]), 1e-8, method="hp")
    # By shooting on the switch and the end.
    assert (fine.tf, *fine.switches) == pytest.approx((1.5295849815, 0.7407334826), abs=1e-8)
    assert fine.hamiltonian == pytest.approx(0, abs=1e-6) and fine.check(1e-7)
    fine.save(tmp_path / "fine.npz")
    for twin in (load(tmp_path / "fine.npz"), pickle.loads(pickle.dumps(fine))):
        assert np.vstack(twin.at([0.3, 1])) == pytest.approx(np.vstack(fine.at([0.3, 1])))
        assert twin.costates == pytest.approx(fine.costates)
        assert (twin.cost, *twin.switches) == (fine.cost, *fine.switches)
        assert problem.solve([0, 0], [0.8, 0], guess=twin).N == 50


@pytest.mark.parametrize("integrator", ["rk4", "radau"])
def test_bryson_denham(integrator):
    options = {"tf": 1, "running_cost": lambda x, u: u[0] ** 2 / 2, "integrator": integrator}
    problem = OptimalControl(CART, 60, **options)
    limit = problem.add_stage_edge(inequality(lambda x: x[0] - 1 / 9), stage.x)
    plan = problem.solve([0, 1], [0, -1])
    assert plan.costates[:, [0, -1]].T.ravel() == pytest.approx([18, 6, -18, 6], rel=5e-3)
    # The first costate falls by the multipliers, from 18 to -18.
    assert plan.multiplier(limit).sum() == pytest.approx(36, rel=5e-3)
    fine = problem.refine(plan, 1e-8, method="hp")
    assert fine.cost == pytest.approx(4, rel=1e-7) and not fine.switches.size
    assert fine.costates[:, 0] == pytest.approx([18, 6], rel=1e-4)
    assert len(fine.plot_costates().lines) == 2 and len(fine.plot()) == 2


def test_a_singular_arc_does_not_chatter():
    # From x = 1, u = -1 until x = 0, and then u = 0; the cost is 1 / 3.
    plant = Plant(lambda x, u: u[0], 1, 1)
    problem = OptimalControl(plant, tf=2.3, running_cost=lambda x, u: x[0] ** 2, u_bounds=(-1, 1))
    fine = problem.refine(problem.solve([1]), 1e-8, method="hp")
    assert fine.cost == pytest.approx(1 / 3, rel=1e-7)
    assert fine.switches == pytest.approx([1], abs=1e-3)
    assert abs(fine.at(np.linspace(1.1, 2.2, 50))[1]).max() < 1e-2


def test_a_boundary_layer_and_the_limit_of_the_mesh(monkeypatch):
    plant = Plant(lambda x, u: u[0], 1, 1)
    problem = OptimalControl(plant, tf=500, running_cost=lambda x, u: x[0] ** 2 + u[0] ** 2)
    plan = problem.solve([1])
    assert problem.refine(plan, 1e-8, method="hp").cost == pytest.approx(math.tanh(500), rel=1e-8)
    monkeypatch.setattr("hyperocp.controllers.continuous.adaptation.MOST_INTERVALS", 12)
    with pytest.warns(UserWarning, match="limit of 12 intervals, with an estimated error"):
        assert not problem.refine(plan, 1e-8, method="hp").converged
    problem.add_stage_edge(least_squares(lambda u: u, name="effort"), stage.u)
    with pytest.raises(ModelError, match="cannot take effort"):
        problem.refine(plan, 1e-8, method="hp")


def test_a_rocket_drops_its_first_stage():
    rocket = Plant(lambda x, u: (u[0] / x[1], -u[0] / 3), ["v", "m"], 1)
    stages = [MinimumTime(rocket, 20, u_bounds=(1, 1)) for _ in range(2)]
    mission = Phases(stages, resets=[lambda x: (x[0], x[1] - 2)])
    plan = mission.solve([0, 10], [None, 1], via=[[None, 6]])
    assert [plan.phases[0].states[1, -1], plan.phases[1].states[1, 0]] == pytest.approx([6, 4])
    gain = 3 * math.log(10 / 6 * 4)
    assert plan.states[0, -1] == pytest.approx(gain, rel=1e-5) and plan.check()
    assert mission.refine(plan, 1e-9, method="hp").states[0, -1] == pytest.approx(gain, rel=1e-8)


def test_a_reset_changes_the_number_of_states(tmp_path):
    # The cart throws a ball at x = 0.5, which then rolls on at twice the cart's speed.
    rolling = Plant(lambda x, u: (u[0],), ["ball"], 1)
    phases = [MinimumTime(CART, 10, u_bounds=(-1, 1)), MinimumTime(rolling, 10, u_bounds=(0, 2))]
    phases[1].add_terminal_edge(equality(lambda x: x - 5), stage.x)
    with pytest.raises(ModelError, match="same number of states or a reset"):
        Phases(phases)
    mission = Phases(phases, resets=[lambda x: x[0] + x[1]])
    plan = mission.solve([0, 0], {}, via=[[0.5, None]])
    assert plan.tf == pytest.approx(1 + 3.5 / 2) and plan.check()
    plan.save(tmp_path / "plan.npz")
    for twin in (plan, load(tmp_path / "plan.npz"), mission.refine(plan, 1e-8, method="hp")):
        assert twin.phases[1].states[:, 0] == pytest.approx([1.5])
        assert twin.at(2)[0] == pytest.approx([3.5, np.nan], nan_ok=True)


def test_a_loop_runs_through_a_reset():
    phases = [MinimumTime(CART, 10, u_bounds=(-1, 1)) for _ in range(2)]
    phases[0].add_terminal_edge(equality(lambda x: x[0] - 0.5), stage.x)
    mpc = TimeOptimalMPC(Phases(phases, resets=[lambda x: (x[0], 0)]))
    assert mpc.step([0, 0], [1.5, 0]).plan.tf == pytest.approx(3, rel=1e-5)
    assert mpc.step([0.5, 0], [1.5, 0], phase=1).plan.tf == pytest.approx(2, rel=1e-5)


def valve(**options):
    """Return a tank whose outflow z solves z + z**3 = x."""
    return Plant(
        lambda x, z, u: u - z, 1, 1, algebraic=1, residual=lambda x, z, u: z + z**3 - x, **options
    )


def outflow(x):
    return brentq(lambda z: z + z**3 - x, -9, 9, xtol=1e-14)


def test_a_dae_works_where_a_plant_does():
    plant = pickle.loads(pickle.dumps(valve(z_guess=5)))
    assert plant.algebraic([10], [0]) == pytest.approx([2])
    assert plant.steady_input([2]) == pytest.approx([1])
    assert plant.linearize([2], [1])[0] == pytest.approx(-1 / 4)
    true = solve_ivp(lambda t, x: 3 - outflow(x[0]), (0, 2), [0], rtol=1e-11, atol=1e-12).y[0, -1]
    assert plant.advance([0], [3], 2) == pytest.approx([true], rel=1e-7)

    problem = MinimumTime(plant, 30, u_bounds=(0, 3))
    plan = problem.solve([0], [true])
    assert plan.check() and plan.algebraic[0] == pytest.approx(list(map(outflow, plan.states[0])))
    assert problem.refine(plan, 1e-8, method="hp").tf == pytest.approx(2, rel=1e-7)
    filling = OptimalControl(
        plant, 20, tf=3, final_cost=lambda x: -x[0], u_bounds=(0, 3), z_bounds=(None, 1)
    )
    assert filling.solve([0]).cost == pytest.approx(-2)

    run = simulate(plant, TrackingMPC(plant, 10, 0.2, 10, 0.1, u_bounds=(0, 3)), [0], [2], 5)
    assert run.states[0, -1] == pytest.approx(2, abs=1e-4)
    estimator = Estimator(plant, lambda x: x, 1e-3)
    assert [estimator.update([2], [1], 0.1)[0] for _ in range(3)] == pytest.approx(
        [2] * 3, abs=1e-3
    )


def test_a_dae_that_has_no_solution_says_why():
    options = {"states": 1, "inputs": 1, "algebraic": 1, "z_guess": 1}
    rootless = Plant(lambda x, z, u: z, residual=lambda x, z, u: z * z + 1 + x * x, **options)
    with pytest.raises(ModelError, match="no root"):
        rootless([0], [0])
    pinned = Plant(lambda x, z, u: z + u, residual=lambda x, z, u: x - 1, **options)
    with pytest.raises(ModelError, match="index is above 1"):
        MinimumTime(pinned, 5, u_bounds=(0, 1)).solve([1], [2])


@pytest.mark.parametrize("integrator", ["rk4", "trapezoidal", "radau"])
def test_the_first_costate_is_the_slope_of_the_cost_whatever_the_edges_read(integrator, tmp_path):
    options = {"tf": 3, "running_cost": lambda t, x, u: (1 + t) * u[0] ** 2, "du_bounds": (-1, 1)}
    problem = OptimalControl(CART, 12, integrator=integrator, **options)
    wave, limit = problem.add_signal("wave", np.sin), problem.add_parameter("limit", 0.6)
    mixed = inequality(lambda x, u, limit: u[0] + 0.3 * x[1] - limit)
    problem.add_stage_edge(mixed, stage.x, stage.u, limit)
    problem.add_stage_edge(inequality(lambda x, u: x[1] + u[0] - 0.6), stage.x, stage.u, soft=0.1)
    misfit = least_squares(lambda x, x_next, wave, a, b: (x_next[0] + x[1] - wave, a[0] - b[0]))
    problem.add_stage_edge(misfit, stage.x, stage.x_next, wave, stage.u_previous, stage.u_next)
    plan = problem.solve([0, 0], [1, 0])
    costs = [
        [problem.solve(k * x, [1, 0], guess=plan).cost for k in (-1e-4, 1e-4)] for x in np.eye(2)
    ]
    plan.save(tmp_path / "plan.npz")
    slopes = np.diff(costs)[:, 0] / 2e-4
    assert load(tmp_path / "plan.npz").costates[:, 0] == pytest.approx(slopes, rel=1e-3)
