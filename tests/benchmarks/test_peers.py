import tempfile
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from hyperocp.benchmarks.bench import peer_solvers
from hyperocp.benchmarks.bench.peers import SOLVERS, ClosedLoopPeer, Peer, solve_apart
from hyperocp.benchmarks.problems import AWKWARD, FURTHER, PUBLISHED, VAN_DER_POL
from hyperocp.hypergraph.errors import ModelError

CASES = {case.name: case for case in (*PUBLISHED, *AWKWARD, *FURTHER)}


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "name", ["particle steering", "robot arm", "rate-limited mass", "brachistochrone with a wall"]
)
def test_peer_reaches_the_best_known_time(name, solver):
    case = CASES[name]
    result = Peer(case, solver).solve()
    assert result.converged
    assert result.tf == pytest.approx(case.best, rel=1e-5)
    assert case.violation(result.tf, result.states, result.inputs) < 1e-5


@pytest.mark.parametrize("solver", SOLVERS)
def test_peer_is_silent_tidy_and_cold_each_time(solver, tmp_path, monkeypatch, capfd, recwarn):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    peer = Peer(VAN_DER_POL, solver, N=80, integrator="euler")
    first, second = peer.solve(), peer.solve()
    assert first.tf == pytest.approx(1.5370896, rel=1e-6)
    assert first.u == pytest.approx([1], abs=1e-4)
    assert first.iterations == second.iterations > 5
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    assert not recwarn


def test_fatrop_says_when_it_is_not_compiled(no_compiler):
    peer = Peer(VAN_DER_POL, "fatrop", N=16)
    assert "no C compiler" in peer.label
    assert peer.solve().tf == pytest.approx(1.5313414, rel=1e-6)


@pytest.mark.parametrize("N", [1, 4])
@pytest.mark.parametrize(
    "name", ["rate-limited mass", "cornering on a friction circle", "robot arm"]
)
def test_stagewise_derivatives_equal_those_of_the_whole_problem(name, N):
    nlp, callbacks = peer_solvers._Stage(CASES[name], "rk4").chain(N)
    w, g = nlp["x"], nlp["g"]
    rng = np.random.default_rng(0)
    point, weights = rng.uniform(0.5, 1, w.numel()), rng.normal(size=g.numel())
    hessian, gradient = ca.hessian(0.7 * nlp["f"] + ca.dot(weights, g), w)
    whole = ca.Function("whole", [w], [g, ca.jacobian(g, w), gradient, hessian])(point)
    staged = (*callbacks["nlp_jac_g"](point, []), *callbacks["nlp_hess_l"](point, [], 0.7, weights))
    for ours, expected in zip(staged, whole, strict=True):
        np.testing.assert_allclose(ours.full(), expected.full(), atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
def test_closed_loop_repeats_the_first_plan_on_an_exact_model(solver, no_compiler):
    peer = ClosedLoopPeer(VAN_DER_POL, solver, N=25, N_min=20, integrator="euler")
    x, results = np.zeros(2), []
    for _ in range(7):
        results.append(peer.step(x))
        x = x + results[-1].dt * np.array(VAN_DER_POL.dynamics(x, results[-1].u))
    assert all(result.converged for result in results)
    assert [result.inputs.shape[1] for result in results] == [25, 24, 23, 22, 21, 20, 20]
    assert [result.dt for result in results[:6]] == pytest.approx([1.5557951 / 25] * 6, rel=1e-5)
    assert max(result.iterations for result in results[1:6]) < results[0].iterations
    peer.reset()
    assert peer.step([0, 0]).iterations == results[0].iterations


def test_closed_loop_follows_the_last_plan_after_a_failure():
    peer = ClosedLoopPeer(VAN_DER_POL, "ipopt", N=16, N_min=14, dt_bounds=(0.01, 0.1))
    first, failed = peer.step([0, 0]), peer.step([-2, 0])
    assert first.converged and not failed.converged
    np.testing.assert_array_equal(failed.inputs, first.inputs[:, 1:])


def test_angles_go_the_short_way_round():
    ends = {"start": (3.1,), "target": (-3.1,), "angles": (0,)}
    case = replace(VAN_DER_POL, dynamics=lambda x, u: (u[0],), states=1, **ends)
    assert Peer(case, "ipopt", N=5).solve().tf == pytest.approx(2 * np.pi - 6.2, rel=1e-5)


@pytest.mark.parametrize("wrong", [{"solver": "acados"}, {"integrator": "heun"}, {"N": 0}])
def test_bad_arguments_are_named(wrong):
    with pytest.raises(ModelError, match=next(iter(wrong))):
        Peer(VAN_DER_POL, **({"solver": "ipopt"} | wrong))


def test_solve_apart_returns_the_result_or_the_error():
    assert solve_apart(VAN_DER_POL, "ipopt", timeout=120).tf == pytest.approx(1.529744, rel=1e-6)
    with pytest.raises(ModelError, match="solver"):
        solve_apart(VAN_DER_POL, "acados", timeout=120)


def test_solve_apart_gives_up_on_a_peer_that_never_ends():
    def endless(x, u):
        while True:
            pass

    assert solve_apart(replace(VAN_DER_POL, dynamics=endless), "ipopt", timeout=1) is None
