import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.controllers import Command, DualMode, Lqr, MinimumTime, TimeOptimalMPC, simulate
from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, ecp220, van_der_pol

PAPER_ELLIPSE = [[16.65, 14.03], [14.03, 18.19]]
MASS = Plant(lambda x, u: (x[1], u[0]), 2, 1)


def pair(bounds, size):
    return tuple(np.broadcast_to(np.array(side, dtype=float), size) for side in bounds)


class Sliding:
    """Stands in for an MPC: brakes along the double integrator's switching curve."""

    def __init__(self, plant, u=(-1, 1), x=(-np.inf, np.inf), du=(-np.inf, np.inf)):
        self.plant, self.calls = plant, []
        self.u_bounds, self.du_bounds = pair(u, plant.n_inputs), pair(du, plant.n_inputs)
        self.x_bounds = pair(x, plant.n_states)

    def prepare(self, x, x_target):
        self.calls.append("prepare")

    def reset(self, last_input=None):
        self.calls.append(last_input)

    def step(self, x, x_target, *, elapsed=None):
        surface = x[0] - x_target[0] + x[1] * abs(x[1]) + 0.05 * x[1]
        return Command(np.clip([-60 * surface], -1, 1), 0.01, 9, "mpc", "optimal", 0.0)


def dual(plant=MASS, region=None, Q=(2, 0.1), dt=0.01, **bounds):
    return DualMode(Sliding(plant, **bounds), Lqr(plant, Q, 0.1, dt=dt), region)


def assert_invariant_and_admissible(controller, target, count):
    """Take one accurate step from points on and inside the boundary."""
    ellipse, plant, mpc = controller.region(target), controller.plant, controller.mpc
    offsets = ellipse.boundary(count)
    for offset in np.hstack([offsets, 0.6 * offsets[:, ::4]]).T:
        x = target + offset
        command = controller.lqr.step(x, target)
        for value, (lower, upper) in ((x, mpc.x_bounds), (command.u, mpc.u_bounds)):
            assert (lower - 1e-9 <= value).all() and (value <= upper + 1e-9).all()
        assert ellipse.level(plant.advance(x, command.u, command.dt) - target) < ellipse.level(
            offset
        )


def test_designed_region_is_the_riccati_level_set_that_meets_the_input_bound():
    S = dual(van_der_pol(), dt=1e-3).region([0, 0]).matrix
    assert pytest.approx(np.array([[59.8, 14.4], [14.4, 16.2]]), abs=0.06) == S


@pytest.mark.parametrize(
    ("plant", "target", "options"),
    [
        (van_der_pol(), [0.8, 0], {}),
        (van_der_pol(), [0, 0], {"u": (-100, 100), "dt": 0.2}),
        (van_der_pol(), [0, 0], {"Q": (1, 0), "u": (-np.inf, np.inf)}),
        (ecp220(), [3, 0], {"u": (-0.5, 0.5), "x": ([-np.inf, -5], [np.inf, 5]), "dt": 1e-3}),
        (MASS, [0.99, 0], {"x": (-np.inf, [1, np.inf])}),
        (Plant(lambda x, u: u[0] + x[0] ** 3, 1, 1), [0], {"Q": 1, "u": (-50, 50)}),
        (Plant(lambda x, u: (u[0] + x[0] ** 2, x[0] - x[1]), 2, 1), [0, 0], {"Q": (1, 0)}),
        (Plant(lambda x, u: (-1e6 * (x[0] - x[1]), u[0] + x[0] ** 2), 2, 1), [0, 0], {}),
    ],
)
def test_designed_region_is_invariant_and_admissible(plant, target, options):
    assert_invariant_and_admissible(dual(plant, **options), np.array(target, dtype=float), 101)


@settings(max_examples=8)
@given(st.integers(3, 12), st.integers(0, 100))
def test_designed_region_for_larger_plants(n, seed):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(n, n)) / 2, random.normal(size=(n, 3))
    plant = Plant(lambda x, u: A @ x + B @ u + x * x[::-1], n, 3)
    assert_invariant_and_admissible(dual(plant, Q=1, u=(-20, 20)), np.zeros(n), 200)


def test_region_moves_with_the_target_and_follows_the_bounds():
    controller = dual(x=(-np.inf, [10, np.inf]))
    assert controller.region([5, 0]).matrix == pytest.approx(controller.region([0, 0]).matrix)
    assert controller.region([9.98, 0]).half_widths[0] == pytest.approx(0.02)
    assert controller.step([5.01, 0], [5, 0]).mode == "lqr"
    assert controller.step([5.01, 0], [6, 0]).mode == "mpc"


def test_no_chatter_where_the_papers_ellipse_is_not_invariant():
    controller = dual(van_der_pol(), PAPER_ELLIPSE, Q=(2, 0.01), dt=0.004)
    ellipse, peaks = controller.region([0, 0]), []
    for seed, start in enumerate(0.93 * ellipse.boundary(16).T):
        true = van_der_pol(gain=0.85, damping=1.15)
        run = simulate(true, controller, start, [0, 0], 1.5, noise=2e-3, seed=seed)
        assert set(run.mode) == {"lqr"}
        peaks.append(ellipse.level(run.states).max())
    assert max(peaks) > 1.5


@pytest.mark.parametrize("region", [None, PAPER_ELLIPSE])
def test_mpc_takes_over_after_a_push_and_hands_back(region):
    controller = dual(region=region)
    run = simulate(MASS, controller, [0, 0], [0, 0], 8, noise=1e-3, pushes={1: [0.5, 0]})
    assert run.mode_changes == 2
    assert run.mode[99:101].tolist() == ["lqr", "mpc"]
    assert run.states[:, -1] == pytest.approx([0, 0], abs=0.01)
    assert controller.mpc.calls[1] == "prepare"
    assert controller.mpc.calls[2] == run.inputs[:, 99]


def test_noise_as_large_as_the_region_is_learned():
    run = simulate(MASS, dual(region=[1e5, 1e5]), [0, 0], [0, 0], 10, noise=2e-3)
    assert (run.mode[run.time[:-1] > 3] == "lqr").all()


def test_target_on_a_state_bound():
    controller = dual(x=(-np.inf, [1, np.inf]))
    run = simulate(MASS, controller, [0, 0], [1, 0], 8, noise=1e-3)
    assert run.mode_changes == 1
    assert run.states[0].max() < 1.01
    assert run.states[:, -1] == pytest.approx([1, 0], abs=0.005)
    with pytest.raises(ModelError, match="x_target breaks x_bounds: x1"):
        controller.step([0, 0], [2, 0])


def test_target_that_needs_all_of_the_input():
    command = dual(van_der_pol()).step([1, 0], [1, 0])
    assert (command.mode, command.u[0]) == ("lqr", pytest.approx(1))


def test_lqr_input_keeps_input_and_rate_limits():
    controller = dual(region=[1, 1], du=(-2, 2))
    controller.reset(last_input=1)
    assert controller.step([0.5, 0], [0, 0], elapsed=0.1).u == pytest.approx([0.8])
    assert controller.step([0.5, 0], [0, 0]).u == pytest.approx([0.78])
    assert controller.step([0.5, 0], [0, 0], elapsed=0).u == pytest.approx([0.78])
    assert controller.step([0.5, 0], [0, 0], elapsed=9).u == [-1]


def test_lqr_is_given_time_to_slew():
    controller = dual(du=(-2, 2))
    controller.reset(last_input=0.6)
    x = np.zeros(2)
    for _ in range(500):
        command = controller.step(x, [0, 0])
        assert command.mode == "lqr"
        x = MASS.advance(x, command.u, command.dt)
    assert x == pytest.approx([0, 0], abs=0.005)


def test_a_nan_measurement_spoils_only_its_own_step():
    controller = dual()
    before = controller.step([0.01, 0], [0, 0])
    with pytest.raises(ModelError, match="x contains NaN"):
        controller.step([np.nan, 0], [0, 0])
    assert controller.step([0.01, 0], [0, 0]).u == before.u


def test_pickles_in_use():
    controller = dual()
    expected = controller.step([0.01, 0], [0, 0]).u
    assert pickle.loads(pickle.dumps(controller)).step([0.01, 0], [0, 0]).u == expected


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: DualMode(MASS, Lqr(MASS, 1, 1)), "mpc must"),
        (lambda: DualMode(Sliding(MASS), None), "lqr must"),
        (lambda: DualMode(Sliding(MASS), Lqr(ecp220, 1, 1)), "states and inputs"),
        (lambda: dual(region=[[1, 2], [2, 1]]), "region must be positive definite"),
        (lambda: dual(region=np.eye(3)), "region must be a finite 2 x 2"),
        (lambda: dual(van_der_pol()).step([0, 0], [2, 0]), "within u_bounds"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(ModelError, match=cause):
        attempt()


def cart_pole(x, u, p):
    s, c = np.sin(x[2]), np.cos(x[2])
    a = (p[0] * u[0] + 0.1 * s * (0.5 * x[3] ** 2 - 9.81 * c)) / (1 + 0.1 * s * s)
    return x[1], a, x[3], 2 * (9.81 * s - a * c)


@pytest.mark.parametrize("gain", [0.85, 0.88, 1.15])
def test_the_lqr_takes_a_push_back_from_an_mpc_that_overshoots(gain):
    model, truth = (Plant(cart_pole, 4, 1, params=[p], angles=[2]) for p in (1.0, gain))
    mpc = TimeOptimalMPC(MinimumTime(model, 30, u_bounds=(-10, 10)))
    controller = DualMode(mpc, Lqr(model, 10 * np.eye(4), 1, dt=0.02))
    rest = np.zeros(4)
    run = simulate(truth, controller, rest, rest, 9, noise=1e-3, pushes={1: [0, 0.3, 0, 0]})
    assert run.mode_changes == 2
    assert np.linalg.norm(run.states[:, -1]) < 0.01
