"""A graph that was reshaped in place equals one that was built for its size."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.controllers import MinimumTime, OptimalControl, Phases, stage
from hyperocp.controllers.planning.line import straight_line
from hyperocp.controllers.planning.scales import estimate_scales
from hyperocp.controllers.problem.horizon import Horizon
from hyperocp.hypergraph import inequality
from hyperocp.hypergraph.sparsity import evaluate
from hyperocp.plants import Plant, van_der_pol
from hyperocp.solvers import InteriorPoint, solve
from hyperocp.solvers.interior.backend import memory_of
from hyperocp.solvers.workspace import Workspace

PLANT, ENDS = van_der_pol(), ([0.1, 0.2], [0.8, None])
DISC = inequality(lambda x: x @ x - 4)
BELOW = inequality(lambda x, limit: x[1] - limit)
DRIVEN = Plant(
    lambda t, x, u, p: (x[1], p[0] * u[0] + 0.1 * np.sin(t)), 2, 1, params=[1], time_varying=True
)


def effort(x, u):
    return 0.1 * u[0] ** 2


def ceiling(t):
    return 0.6 + 0.1 * t


class Widening:
    def lengths(self, N):
        return 1 + np.arange(N) / N


def problem_of(N, grid):
    problem = MinimumTime(
        PLANT, N, u_bounds=(-1, 1), dt_bounds=(1e-3, 2), du_bounds=(-9, 9), grid=grid
    )
    problem.add_stage_edge(DISC, stage.x, soft=10)
    problem.add_terminal_edge(DISC, stage.x)
    return problem


def with_every_field(N, grid):
    """Inner states, times, a signal, an optimised param, slacks and a running cost."""
    problem = OptimalControl(
        DRIVEN, N, running_cost=effort, time_weight=1, u_bounds=(-1, 1), dt_bounds=(1e-3, 2),
        free_params={0: (0.5, 2)}, integrator="radau", grid=grid,
    )  # fmt: skip
    problem.add_stage_edge(BELOW, stage.x, problem.add_signal("ceiling", ceiling), soft=10)
    return problem


def in_two_phases(N, grid):
    return Phases([problem_of(N, grid), problem_of(3, grid)])


@functools.cache
def built(make, N, grid):
    return make(N, grid)


@pytest.mark.parametrize(
    ("make", "grid"),
    [
        *((problem_of, grid) for grid in ("global", "local", Widening())),
        (with_every_field, "global"),
        (with_every_field, "local"),
        (in_two_phases, "global"),
    ],
)
@settings(max_examples=12)
@given(st.lists(st.integers(1, 12), min_size=2, max_size=6))
def test_a_reshaped_graph_equals_a_fresh_one(make, grid, sizes):
    problem = built(make, 12, grid)._problem()
    ends = problem.ends(np.array(ENDS[0]), ENDS[1])
    horizon = Horizon(problem, straight_line(problem, ends, problem.counts, 1.0), ends, 12)
    for N in sizes:
        line = straight_line(problem, ends, (N, *problem.counts[1:]), 1.0)
        horizon.load(line, ends)
        horizon.set_scales(estimate_scales(problem, line, ends))
        reshaped_cost = solve(horizon.graph).cost
    ours, fresh = horizon.graph, built(make, sizes[-1], grid).build(*ENDS)

    assert [edge.name for edge in ours.edges] == [edge.name for edge in fresh.edges]
    for one, other in zip(ours.vertices, fresh.vertices, strict=True):
        for attribute in ("name", "value", "lower", "upper", "fixed", "scale"):
            np.testing.assert_array_equal(getattr(one, attribute), getattr(other, attribute))
    for exact in (False, True):
        assert (ours.jacobian_pattern(exact) != fresh.jacobian_pattern(exact)).nnz == 0
        assert (ours.hessian_pattern(exact) != fresh.hessian_pattern(exact)).nnz == 0
    one, other = evaluate(ours, multipliers=0.7), evaluate(fresh, multipliers=0.7)
    np.testing.assert_array_equal(one.gradient, other.gradient)
    np.testing.assert_array_equal(one.jacobian.toarray(), other.jacobian.toarray())
    np.testing.assert_array_equal(one.hessian.toarray(), other.hessian.toarray())
    assert reshaped_cost == pytest.approx(solve(fresh).cost, rel=1e-6)


@pytest.mark.parametrize("grid", ["global", "local"])
def test_shrinking_reuses_the_analysis_and_the_memory(grid):
    problem = problem_of(30, grid)._problem()
    ends = problem.ends(np.array(ENDS[0]), ENDS[1])
    horizon = Horizon(problem, straight_line(problem, ends, [30], 1.0), ends, 30)
    for N in (30, 29, 10, 25):
        start = horizon.load(straight_line(problem, ends, [N], 1.0), ends)
        assert InteriorPoint().attempt(horizon.graph, start).converged
    workspace = Workspace.of(horizon.graph, True, "accurate")
    assert (workspace.program.allocations, memory_of(workspace).analyses) == (1, 1)
