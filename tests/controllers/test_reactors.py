"""Reactors: a fixed duration, a free end, and rates that explode outside the model's range."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hyperocp.controllers import Guess, OptimalControl
from hyperocp.hypergraph import Graph, least_squares
from hyperocp.plants import Plant
from hyperocp.solvers import solve


def stirred_tank(x, u):
    reaction = (x[1] + 0.5) * np.exp(25 * x[0] / (x[0] + 2))
    return reaction - (2 + u[0]) * (x[0] + 0.25), 0.5 - x[1] - reaction


def tank_problem(N):
    return OptimalControl(
        Plant(stirred_tank, 2, 1), N, tf=0.78, running_cost=lambda x, u: x @ x + 0.1 * u @ u
    )


def test_the_search_finds_the_better_optimum_of_the_stirred_tank():
    # After Luus, whose optimum is 0.133094. A second one lies at 0.2444.
    plan = tank_problem(80).solve([0.09, 0.09])
    assert plan.cost == pytest.approx(0.133094, rel=1e-3)
    assert plan.search.agreed > plan.search.starts / 4


def test_a_guess_near_a_pole_of_the_model_gets_scales_of_its_own_size():
    guess = Guess(states=[[0.09, -1.25, 0.1], [0.09, 1.5, 0.0]])
    plan = tank_problem(20).solve([0.09, 0.09], guess=guess, check=False)
    assert plan.solution.iterations > 0 and plan._scales[0].states.max() < 1e3


def test_a_scale_whose_square_overflows_hides_no_slope():
    graph = Graph()
    x, y = graph.add_vertex("x", 0.0, scale=1e200), graph.add_vertex("y", 3.0, scale=1.0)
    graph.add_edge(least_squares(lambda x, y: [x, y - 1]), x, y)
    assert solve(graph, "interior", check=False).status == "inaccurate"


def secreted_protein(x, u):
    secreted, protein, cells, glucose, volume = x
    growth = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5))
    made, dilution = glucose * np.exp(-5 * glucose) / (0.1 + glucose), u[0] / volume
    return (
        4.75 * growth / (0.12 + growth) * (protein - secreted) - dilution * secreted,
        made * cells - dilution * protein,
        (growth - dilution) * cells,
        dilution * (20 - glucose) - 7.3 * growth * cells,
        u[0],
    )


def test_a_fed_batch_that_a_coarse_grid_cannot_follow():
    # After Park and Ramirez. The best known yield for a feed of at most 2 is 32.69.
    plant = Plant(secreted_protein, 5, 1)
    problem = OptimalControl(plant, 150, tf=15, final_cost=lambda x: -x[0] * x[4], u_bounds=(0, 2))
    assert problem.solve([0, 0, 1, 5, 1]).cost == pytest.approx(-32.69, rel=2e-3)


def series_reactions(x, u):
    slow, fast = np.exp(-3000 / u[0]), np.exp(-6000 / u[0])
    made, used = 1e3 * slow * x[0], 10 * slow * x[1]
    return -made - 1e7 * fast * x[0], made - used - 1e-3 * x[1], used


def test_a_plant_that_is_stiff_only_when_hot_gets_the_implicit_rule():
    plant = Plant(series_reactions, 3, 1)
    problem = OptimalControl(plant, 25, tf=1000, final_cost=lambda x: -x[2], u_bounds=(273, 415))
    plan = problem.solve([1, 0, 0], effort=0.25)

    def product(temperatures):
        x = [1.0, 0.0, 0.0]
        for held in temperatures:
            rates = lambda t, x, u: series_reactions(x, u)  # noqa: E731
            x = solve_ivp(rates, (0, 40), x, "LSODA", args=([held],), rtol=1e-8).y[:, -1]
        return x[2]

    assert product(plan.inputs[0]) == pytest.approx(-plan.cost, rel=5e-3)
    assert -plan.cost > max(product([273] * k + [415] * (25 - k)) for k in range(2, 12))
