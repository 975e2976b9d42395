"""The factorisation against numpy's dense solver and eigenvalues, on matrices built by hand."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from hyperocp.hypergraph.assembly.structs import Arrays
from hyperocp.hypergraph.native import Entry, Floats, Struct
from hyperocp.hypergraph.ordering import choice
from hyperocp.solvers.kkt.analysis import analyse, bind, reserve
from hyperocp.solvers.kkt.factor import REGULAR, SINGULAR, WRONG_INERTIA, Factor, factorize, solve

ROUTES = {
    "narrow": {"_NARROW": 10**6, "_WIDE_EDGE": 10**6, "_LEAST_BUDGET": 10**9},
    "wide": {"_is_narrow": lambda e: False},
    "minimum degree": {"_budget": lambda g: 0, "_DISSECTION_COST": np.inf},
}
if choice.can_dissect():
    ROUTES["dissection"] = {"_budget": lambda g: 0, "approximate_minimum_degree": None}


class Job(Struct):
    f: Factor
    right: Floats
    x: Floats
    tolerance: float
    residual: float


@Entry
def run(job: Job, task: int) -> int:
    if task == 0:
        return factorize(job.f, True, 1e-9, 1e-14)
    job.residual = solve(job.f, job.right, job.x, True, job.tolerance)
    return 0


class System:
    """A KKT matrix from dense H and J, of which any variables and rows can be switched off."""

    def __init__(self, H, J, leading=None, edge=None):
        self.H, self.J = H, J
        self.leading = np.zeros(J.shape, bool) if leading is None else leading
        self.edge = np.arange(len(J)) if edge is None else edge
        self.job, self.p = Job(), Arrays()
        self.f = self.job.f = Factor()
        self.keep(np.ones(len(H), bool), np.ones(len(J), bool))
        reserve(self.f, self.p, len(H) + len(J))

    def keep(self, variables, rows):
        p, H, J = self.p, self.H[variables][:, variables], self.J[rows][:, variables]
        p.m, p.n = J.shape
        p.component, p.row_position = np.flatnonzero(variables), np.flatnonzero(rows)
        p.row_edge = np.searchsorted(self.edge[rows], self.edge[rows])
        p.is_inequality = np.zeros(p.m, bool)
        p.lower, p.upper = np.full(len(self.H), -np.inf), np.full(len(self.H), np.inf)
        p.jacobian_row, p.jacobian_column = map(np.ascontiguousarray, np.nonzero(J))
        p.jacobian, p.is_leading = J[J != 0], self.leading[rows][:, variables][J != 0]
        # Each entry comes as two halves, because triplets at one place add up.
        p.hessian_row, p.hessian_column = (np.tile(k, 2) for k in np.nonzero(np.tril(H)))
        p.hessian = H[p.hessian_row, p.hessian_column] / 2
        p.jacobian_size, p.hessian_size = len(p.jacobian), len(p.hessian)
        self.matrix = np.block([[H, J.T], [J, np.zeros((p.m, p.m))]])

    def analyse(self, route):
        with pytest.MonkeyPatch.context() as patch:
            for name, value in ROUTES[route].items():
                dissect = lambda *graph: choice.nested_dissection(*graph[:3])  # noqa: E731
                patch.setattr(choice, name, dissect if value is None else value)
            assert analyse(self.f, len(self.H), len(self.J)) and bind(self.f)
        assert bool(self.f.wide) == (route != "narrow")
        return self

    def factorize(self, diagonal):
        self.f.diagonal[: len(self.matrix)] = diagonal
        self.shifted = self.matrix + np.diag(self.f.diagonal[: len(self.matrix)])
        return run(self.job, 0)

    def check(self, tolerance=2.0, accuracy=1e-7):
        job, size = self.job, len(self.matrix)
        job.right, job.x, job.tolerance = np.cos(np.arange(size)), np.zeros(size), tolerance
        run(job, 1)
        expected = np.linalg.solve(self.shifted, job.right)
        assert job.residual < 1e-3
        assert np.abs(job.x - expected).max() <= accuracy * np.abs(expected).max()


def chain(rng, states, inputs=2, stages=5, dt=False, rates=False, implicit=False, density=1.0):
    """Variables are (u, x_next) per stage, then dt. The first state is fixed."""
    width = states + inputs
    n, m = stages * width + dt, stages * states
    H, J, leading = np.eye(n), np.zeros((m, n)), np.zeros((m, n), bool)
    for k in range(stages):
        rows, x_next = k * states + np.arange(states), k * width + inputs + np.arange(states)
        read = np.r_[max(0, k * width - states) : k * width + inputs, [n - 1] * dt].astype(int)
        slopes = rng.normal(size=(states, len(read))) / np.sqrt(width)
        J[np.ix_(rows, read)] = slopes * (rng.random(slopes.shape) < density)
        J[np.ix_(rows, x_next)] = implicit * rng.normal(size=(states, states)) / states / 4
        J[rows, x_next], leading[rows, x_next] = rng.uniform(1, 2, states), True
        if rates and k:
            read = np.r_[read, (k - 1) * width]
        root = rng.normal(size=(2, len(read)))
        H[np.ix_(read, read)] += root.T @ root
    return System(H, J, leading, np.repeat(np.arange(stages), states))


def on_rows(system, variables, rows):
    return np.r_[np.broadcast_to(variables, system.p.n), np.broadcast_to(rows, system.p.m)]


chains = st.fixed_dictionaries(
    {
        "states": st.integers(1, 18),
        "inputs": st.integers(1, 5),
        "stages": st.integers(1, 6),
        "density": st.sampled_from([0.2, 1.0]),
    }
    | dict.fromkeys(["dt", "rates", "implicit"], st.booleans())
)
quick = settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])


@pytest.mark.parametrize("route", ROUTES)
@quick
@given(shape=chains, seed=st.integers(0, 1000), softness=st.sampled_from([0.0, 1e-11, 0.1]))
def test_a_chain_is_solved_whole_and_with_nodes_switched_off(route, shape, seed, softness):
    rng = np.random.default_rng(seed)
    system = chain(rng, **shape).analyse(route)
    assert system.factorize(on_rows(system, 0.0, -softness)) == REGULAR
    system.check()
    m, n = system.J.shape
    gone = rng.integers(shape["stages"])
    shorter = np.arange(n) >= gone * (shape["states"] + shape["inputs"]), system.edge >= gone
    for kept, soft in (shorter, softness), ((rng.random(n) < 0.9, rng.random(m) < 0.9), 0.1):
        system.keep(*kept)
        assert bind(system.f)
        if system.p.n:
            assert system.factorize(on_rows(system, 0.0, -soft)) == REGULAR
            system.check()


@pytest.mark.parametrize("route", ROUTES)
@quick
@given(shape=chains, seed=st.integers(0, 1000), shift=st.floats(0.5, 6))
def test_the_verdict_follows_the_eigenvalues(route, shape, seed, shift):
    system = chain(np.random.default_rng(seed), **shape).analyse(route)
    verdict = system.factorize(on_rows(system, -shift - 1e-3 * np.pi, 0.0))
    negative = (np.linalg.eigvalsh(system.shifted) < 0).sum()
    assert verdict == (REGULAR if negative == system.p.m else WRONG_INERTIA)
    if verdict == REGULAR:
        system.check(1e-10, 1e-4)


@pytest.mark.parametrize("route", ROUTES)
@settings(quick, max_examples=15)
@given(n=st.integers(1, 220), m=st.integers(0, 40), links=st.floats(0, 6), seed=st.integers(0, 99))
def test_a_random_graph_is_solved(route, n, m, links, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n)) * (rng.random((n, n)) < links / n)
    J = rng.normal(size=(m, n)) * (rng.random((m, n)) < 4 / n)
    J[:1] = 1.0
    system = System(root @ root.T + np.eye(n), J, rng.random((m, n)) < 0.3).analyse(route)
    assert system.factorize(on_rows(system, 0.0, -0.01)) == REGULAR
    system.check()


@pytest.mark.parametrize("route", ["narrow", "wide"])
def test_a_fixed_last_state_is_regularised_and_then_refined(route):
    whole = chain(np.random.default_rng(0), 6, inputs=3, stages=6)
    free = np.arange(len(whole.H)) < len(whole.H) - 6
    system = System(whole.H[free][:, free], whole.J[:, free], whole.leading[:, free], whole.edge)
    assert system.analyse(route).factorize(0.0) == REGULAR
    system.check(1e-10, 1e-4)


@pytest.mark.parametrize("route", ["narrow", "wide"])
def test_a_huge_diagonal_holds_variables_and_switches_rows_off(route):
    system = chain(np.random.default_rng(1), 8).analyse(route)
    diagonal = on_rows(system, 0.0, -1e-11)
    diagonal[[0, 21, 35]], diagonal[-12] = 1e40, -1e40
    assert system.factorize(diagonal) == REGULAR
    system.check(1e-10, 1e-4)


@pytest.mark.parametrize("route", ROUTES)
def test_a_variable_without_curvature_is_singular(route):
    system = System(np.diag([1.0, 0.0, 2.0]), np.zeros((0, 3))).analyse(route)
    assert system.factorize(0.0) == SINGULAR
    assert system.factorize(np.nan) == SINGULAR


@pytest.mark.parametrize("route", ["narrow", "wide"])
def test_a_layout_with_a_new_entry_is_not_bound(route):
    system = chain(np.random.default_rng(2), 6).analyse(route)
    system.H[0, -1] = system.H[-1, 0] = 0.1
    system.keep(np.ones(len(system.H), bool), np.ones(len(system.J), bool))
    system.f.reserve(system.p.hessian_size, "hessian_slot")
    assert not bind(system.f)


def test_a_large_front_is_split_and_packed():
    root = np.random.default_rng(4).normal(size=(431, 20))
    system = System(root @ root.T + np.eye(431), np.zeros((0, 431))).analyse("minimum degree")
    assert system.factorize(0.0) == REGULAR and system.f.fronts.boundary.max() > 300
    system.check()


def test_an_implicit_stage_is_pivoted_and_a_singular_one_regularised():
    system = chain(np.random.default_rng(5), 7, stages=4, implicit=True)
    everything = np.ones(len(system.H), bool), np.ones(len(system.J), bool)
    system.J[7:14, 11:18] = np.roll(np.eye(7), 3, axis=0) + 1e-13
    system.keep(*everything)
    assert system.analyse("wide").factorize(0.0) == REGULAR
    assert not system.f.fronts.is_expanded.any()
    system.check()
    system.J[8, 11:18] = system.J[7, 11:18]
    system.keep(*everything)
    assert system.factorize(on_rows(system, 0.0, -1e-7)) == REGULAR
    assert system.f.fronts.is_expanded.sum() == 1
    system.check(1e-10, 1e-4)


@pytest.mark.parametrize(("dt", "implicit"), [(False, False), (True, False), (True, True)])
def test_each_stage_of_a_chain_is_one_riccati_step(dt, implicit):
    system = chain(np.random.default_rng(3), 13, 4, 20, dt, implicit=implicit).analyse("wide")
    assert system.factorize(0.0) == REGULAR and system.f.is_stable
    t = system.f.fronts
    assert (
        t.own[: t.count][t.coupled[: t.count] >= 0].tolist() == [26] * 20
        and not t.is_expanded.any()
    )
    assert t.coupled.max() == dt
