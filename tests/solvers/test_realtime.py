import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from hyperocp.hypergraph import (
    Graph,
    ModelError,
    SlowFunctionWarning,
    cost,
    equality,
    inequality,
    least_squares,
)
from hyperocp.solvers import InteriorPoint, Start, solve
from hyperocp.solvers.realtime import Shift, Stepper

SOLVER = InteriorPoint()
DT = 0.2


@equality
def pendulum(x, u, dt, x_next):
    return x_next[0] - x[0] - dt * x[1], x_next[1] - x[1] - dt * (np.sin(x[0]) + u)


@equality
def mass(x, u, dt, x_next):
    return x_next[0] - x[0] - dt * (x[1] + dt * u / 2), x_next[1] - x[1] - dt * u


@least_squares
def error(x, u, goal):
    return x[0] - goal, 0.3 * x[1], 0.1 * u


@inequality
def power(x, u):
    return (x[1] * u) ** 2 - 0.09


@cost
def duration(dt):
    return dt


class Loop:
    """A pendulum that is kept near a goal angle."""

    def __init__(self, N=15, speed=None, limit_power=False, dynamics=pendulum):
        graph = self.graph = Graph()
        fixed = np.arange(N + 1)[:, None] == 0
        bounds = ([None, -speed], [None, speed]) if speed else ()
        self.x = graph.add_vertices("x", np.tile([0.6, 0], (N + 1, 1)), *bounds, fixed=fixed)
        self.u = graph.add_vertices("u", np.zeros(N), -1, 1)
        self.goal = graph.add_vertex("goal", 0.0, fixed=True)
        dt = graph.add_vertex("dt", DT, fixed=True)
        edges = [graph.add_edges(dynamics, self.x[:-1], self.u, dt, self.x[1:])]
        graph.add_edges(error, self.x[1:], self.u, self.goal)
        if limit_power:
            edges.append(graph.add_edges(power, self.x[1:], self.u))
        components, rows = (np.arange(len(births)) for births in graph.births)
        for index, items in ((components, (self.x, self.u)), (rows, edges)):
            for item in items:
                stages = index[item.span].reshape(len(item), -1)
                stages[:-1] = stages[1:].copy()
        self.shift = Shift(graph, components, rows)
        self.stepper = Stepper(graph, SOLVER)
        self.stepper.load(solve(graph, SOLVER))

    def measure(self, push=0.0):
        self.graph.values[self.x[0].span] = self.stepper.values[self.x[1].span] + push


@pytest.mark.parametrize("options", [{}, {"speed": 0.3}, {"limit_power": True}], ids=str)
def test_each_step_finds_the_optimum_of_a_cold_solve(options):
    loop, noise = Loop(**options), np.random.default_rng(0)
    for step in range(14):
        loop.measure(0.01 * noise.standard_normal(2))
        loop.graph.values[loop.goal.span] = 0.0 if step < 8 else 0.3
        assert loop.stepper.step(loop.shift) == "converged"
        ours, cold = loop.stepper.solution(), solve(loop.graph, "sqp")
        assert ours.converged and ours.cost == pytest.approx(cold.cost, rel=1e-6, abs=1e-9)
        assert ours.values == pytest.approx(cold.values, abs=1e-4)
        assert ours.multipliers == pytest.approx(cold.multipliers, abs=1e-3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_random_quadratic_programs_agree_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    factors, rows = rng.standard_normal((2, 6, 4))
    graph = Graph()
    x = graph.add_vertex("x", np.zeros(4), -1, 1)
    for kind, matrix, offsets in (
        (residual, factors, goals := 3 * rng.standard_normal(6)),
        (half_space, rows, limits := rng.uniform(0, 1, 6)),
    ):
        data = graph.add_vertices("data", np.column_stack([matrix, offsets]), fixed=True)
        graph.add_edges(kind, x, data)
    stepper = Stepper(graph, SOLVER)
    assert stepper.step() == "converged" and stepper.iterations <= 3
    reference = minimize(
        lambda z: np.sum((factors @ z - goals) ** 2),
        np.zeros(4),
        method="SLSQP",
        bounds=[(-1, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda z: limits - rows @ z},
        tol=1e-10,
    )
    assert stepper.solution()[x] == pytest.approx(reference.x, abs=1e-4)


@least_squares
def residual(x, data):
    return x @ data[:4] - data[4]


@inequality
def half_space(x, data):
    return x @ data[:4] - data[4]


def test_single_iterations_stay_within_bounds_and_converge_in_the_end():
    loop = Loop(speed=0.3)
    loop.measure([0.1, 0.05])
    statuses = [loop.stepper.step(loop.shift, iterations=1)]
    first = loop.stepper.solution()
    assert not first.converged and "within its bounds" in first.message
    assert np.abs(first[loop.u]).max() <= 1 and np.abs(first[loop.x][1:, 1]).max() <= 0.3
    while statuses[-1] == "unfinished" and len(statuses) < 20:
        assert loop.stepper.iterations == 1
        statuses.append(loop.stepper.step(iterations=1))
    assert statuses[0] == "unfinished" and statuses[-1] == "converged"
    assert loop.stepper.cost == pytest.approx(solve(loop.graph).cost)
    assert first.cost == pytest.approx(loop.stepper.cost, rel=0.02)


def test_a_shrinking_horizon_of_minimum_time():
    graph, N = Graph(), 20
    ends = np.isin(np.arange(N + 1), (0, N))[:, None]
    x = graph.add_vertices("x", np.linspace([0, 0], [1, 0], N + 1), fixed=ends)
    u, dt = graph.add_vertices("u", np.zeros(N), -1, 1), graph.add_vertex("dt", 0.1, 1e-3)
    edges = graph.add_edges(mass, x[:-1], u, dt, x[1:])
    graph.add_edge(duration, dt)
    stepper = Stepper(graph, SOLVER)
    stepper.load(solve(graph))
    for first in range(1, 8):
        position, speed = stepper.values[x[first].span] * [1, 1.02]
        x.window, u.window, edges.window = (first, N + 1), (first, N), (first, N)
        x[first].update(value=[position, speed], fixed=True)
        assert stepper.step() == "converged"
        # Full push, then full brake; the grid misses the switch by part of an interval.
        least = 2 * np.sqrt(1 - position + speed**2 / 2) - speed
        assert least <= (N - first) * stepper.solution()[dt] <= 1.003 * least


def test_the_exact_hessian_takes_over_where_gauss_newton_diverges():
    # Fletcher's example: for this weight, Gauss-Newton doubles the distance from the optimum at 0.
    graph = Graph()
    x = graph.add_vertex("x", 0.01)
    graph.add_edge(least_squares(lambda x: (x + 1, -2 * x**2 + x - 1)), x)
    stepper = Stepper(graph, SOLVER)
    assert stepper.step() == "converged"
    assert stepper.solution()[x] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("stiffness", [1e2, 1e4])
def test_a_stiff_term_does_not_hide_a_weak_one(stiffness):
    graph = Graph()
    x, goal = graph.add_vertex("x", [0.0, 0.0], scale=1), graph.add_vertex("goal", 0.0, fixed=True)
    graph.add_edge(least_squares(lambda x, goal: (stiffness * x[0], (x[1] - goal) / 10)), x, goal)
    stepper = Stepper(graph, InteriorPoint(tolerance=1e-6))
    assert stepper.step() == "converged" and stepper.iterations == 0
    goal.value = 0.5
    assert stepper.step() == "converged"
    assert stepper.solution()[x] == pytest.approx([0, 0.5], abs=1e-3)


def test_a_failure_leaves_the_shifted_start():
    loop = Loop(speed=0.3)
    before = loop.stepper.start()
    loop.measure([0, 2.0])
    assert loop.stepper.step(loop.shift) == "infeasible" and loop.stepper.iterations == 0
    start = loop.stepper.start()
    assert (start.values[loop.u.span][:-1] == before.values[loop.u.span][1:]).all()
    loop.graph.values[loop.x[0].span] = np.nan
    assert loop.stepper.step() == "invalid_number"
    assert "pendulum" in loop.stepper.solution().message
    loop.graph.values[loop.x[0].span] = before.values[loop.x[1].span]
    assert loop.stepper.step() == "converged"


def test_a_passed_deadline_leaves_time_for_one_subproblem():
    loop = Loop()
    loop.measure(0.05)
    assert loop.stepper.step(loop.shift, deadline=time.perf_counter()) == "time_limit"
    assert loop.stepper.iterations == 1 and loop.stepper.solution().violation < 0.01
    assert loop.stepper.step() == "converged"


def test_a_step_that_leaves_the_domain_is_shortened():
    graph = Graph()
    x = graph.add_vertex("x", 1.0)
    graph.add_edge(least_squares(lambda x: np.log(x) + 3), x)
    stepper = Stepper(graph, SOLVER)
    assert stepper.step(iterations=1) == "unfinished" and 0 < stepper.values[0] < 1
    stepper.load(Start(graph.values))
    assert stepper.step() == "converged" and stepper.values[0] == pytest.approx(np.exp(-3))


def test_a_wrong_jacobian_does_not_pass():
    graph = Graph()
    x = graph.add_vertex("x", [1.0, 1.0])
    graph.add_edge(least_squares(lambda x: x), x)
    graph.add_edge(equality(lambda x: x[0] + 2 * x[1] - 3, jacobian=lambda x: [[1.5, 1.5]]), x)
    assert Stepper(graph, SOLVER).step() == "stalled"


def test_python_callbacks_and_an_interrupt_in_one():
    interrupts = []

    def model(x, u, dt, x_next):
        time.sleep(0)  # which no compiled code can do
        if interrupts:
            raise interrupts.pop()
        return pendulum(x, u, dt, x_next)

    with pytest.warns(SlowFunctionWarning):
        loop = Loop(N=3, dynamics=equality(model))
    loop.measure(0.01)
    interrupts.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        loop.stepper.step(loop.shift)
    assert loop.stepper.step() == "converged"
    assert loop.stepper.cost == pytest.approx(solve(loop.graph).cost)


def test_new_edges_are_followed_and_outdate_a_shift():
    loop = Loop()
    loop.graph.add_edges(power, loop.x[1:], loop.u)
    with pytest.raises(ModelError, match="shift"):
        loop.stepper.step(loop.shift)
    assert loop.stepper.step() == "converged"
    assert loop.stepper.cost == pytest.approx(solve(loop.graph).cost, rel=1e-6)


@pytest.mark.parametrize("components", [[0], [0, 2], [0, -1], [0.0, 1.0], None])
def test_a_bad_shift_is_refused(components):
    graph = Graph()
    graph.add_vertex("x", [0.0, 0.0])
    with pytest.raises(ModelError, match="components"):
        Shift(graph, components, [])
