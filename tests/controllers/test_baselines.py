import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from hyperocp.controllers import L1MPC, DualMode, Lqr, Tompc, TrackingMPC, simulate
from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, van_der_pol
from hyperocp.solvers import SolveError

MASS = Plant(lambda x, u: (x[1], u[0]), 2, 1)
PAPER = {"u_bounds": (-1, 1), "integrator": "euler"}
KINDS = {
    "tracking": lambda plant, **options: TrackingMPC(plant, 20, 0.1, [10, 1], 0.1, **options),
    "tompc": lambda plant, **options: Tompc(plant, 20, 0.1, **options),
    "l1": lambda plant, **options: L1MPC(plant, 35, 0.1, **options),
}


@pytest.mark.parametrize(
    ("N", "solver"), [(5, "auto"), (16, "ipopt"), (25, "sqp"), (50, "interior")]
)
def test_tompc_finds_the_papers_shortest_horizon(N, solver):
    plan = Tompc(van_der_pol(), N, 0.1, solver=solver, **PAPER).solve([0, 0], [0.8, 0])
    assert (plan.N, plan.tf) == (16, pytest.approx(1.6))


@pytest.mark.parametrize("theta", [1.01, 1.1, 1.5])
@pytest.mark.parametrize("N", [16, 25, 50])
def test_l1_arrives_at_step_16(N, theta):
    plan = L1MPC(van_der_pol(), N, 0.1, theta, **PAPER).solve([0, 0], [0.8, 0])
    distance = np.abs(plan.states - [[0.8], [0]]).sum(axis=0)
    assert distance[15] > 0.01 and distance[16:].max() < 1e-5


def test_too_short_a_horizon_fails_in_open_loop_and_is_softened_in_closed_loop():
    for controller in (L1MPC(MASS, 15, 0.1, **PAPER), Tompc(MASS, 10, 0.1, N_max=15, **PAPER)):
        with pytest.raises(SolveError):
            controller.solve([0, 0], [1, 0])
        assert not controller.solve([0, 0], [1, 0], check=False).converged
        run = simulate(MASS, controller, [0, 0], [1, 0], 5.0)
        assert run.status[0] == "softened"
        assert run.states[:, -1] == pytest.approx([1, 0], abs=0.03)


@settings(max_examples=10)
@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(0.1, 10), st.integers(1, 15))
def test_tracking_with_the_riccati_end_weight_is_the_lqr(position, speed, r, N):
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    Q, x = np.array([[2, 0.5], [0.5, 1]]), np.array([position, speed])
    P = solve_discrete_are(A, B, Q, r)
    K = B.T @ P @ A / (r + B.T @ P @ B)
    command = TrackingMPC(MASS, N, 0.1, Q, r, P=P - Q).step(x, [1, 0])
    assert command.u == pytest.approx(-K @ (x - [1, 0]), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_holds_a_target_that_needs_an_input(kind):
    run = simulate(
        van_der_pol(), KINDS[kind](van_der_pol(), u_bounds=(-1, 1)), [0, 0], [0.5, 0], 4.0
    )
    assert set(run.status) == {"optimal"}
    assert run.states[:, -1] == pytest.approx([0.5, 0], abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_survives_model_error_and_a_push_past_a_bound(kind):
    controller = KINDS[kind](MASS, u_bounds=(-1, 1), x_bounds=(None, [None, 0.5]))
    true = Plant(lambda x, u: (x[1], 1.2 * u[0]), 2, 1)
    run = simulate(true, controller, [0, 0], [1, 0], 6.0, pushes={0.65: [0, 0.3]})
    assert "softened" in run.status and np.abs(run.inputs).max() <= 1
    assert run.states[:, -1] == pytest.approx([1, 0], abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_free_target_pickle_and_dual_mode(kind):
    controller = KINDS[kind](MASS, u_bounds=(-1, 1))
    assert controller.step([0, 0], [None, 0.9]).u > 0.5
    with pytest.raises(ModelError, match="NaN"):
        controller.step([np.nan, 0], [1, 0])
    dual = DualMode(pickle.loads(pickle.dumps(controller)), Lqr(MASS, [20, 1], 0.1, 0.02))
    run = simulate(MASS, dual, [0, 0], [1, 0], 4.0)
    assert run.mode_changes == 1 and run.states[:, -1] == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: L1MPC(MASS, 10, 0.1, theta=0.9), "theta"),
        (lambda: L1MPC(MASS, 10, 0), "dt"),
        (lambda: Tompc(MASS, 10, 0.1, N_max=5), "N_max"),
        (lambda: TrackingMPC(MASS, 10, 0.1, [1, -1], 1), "Q"),
        (lambda: TrackingMPC(MASS, 0, 0.1, 1, 1), "N"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(ModelError, match=cause):
        attempt()


@pytest.mark.parametrize("kind", KINDS)
def test_comes_to_rest_under_wide_bounds_where_the_dynamics_cancel(kind):
    def spring(x, u, p):
        return x[1], p[0] * u[0] - 2 * np.sqrt(x[0] + 4) + 4

    model, truth = (Plant(spring, 2, 1, params=[gain]) for gain in (1.0, 0.9))
    run = simulate(truth, KINDS[kind](model, u_bounds=(-1e3, 1e3)), [0.3, 0], [0, 0], 10.0)
    assert set(run.status) == {"optimal"}
    assert run.states[:, -1] == pytest.approx([0, 0], abs=1e-3)
