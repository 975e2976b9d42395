import pickle

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.controllers import Lqr, simulate
from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, ecp220, linear_plant, van_der_pol


def test_gains_of_the_paper():
    assert Lqr(van_der_pol, [2, 0.1], 0.1).gain([0, 0])[0] == pytest.approx(
        [3.5734, 4.0231], abs=1e-4
    )
    assert Lqr(van_der_pol, [2, 0.01], 0.1).gain([0, 0])[0] == pytest.approx(
        [3.5737, 3.8711], abs=1e-4
    )
    K = Lqr(ecp220, np.diag([1, 0.1]), np.eye(2), continuous=True).gain([3, 0])
    assert pytest.approx(np.array([[0.711, 0.131], [-0.703, -0.130]]), abs=5e-4) == K


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(1, 3))
def test_discrete_gain_agrees_with_python_control(seed, n, m):
    random = np.random.default_rng(seed)
    system = control.ss(random.normal(size=(n, n)), random.normal(size=(n, m)), np.eye(n), 0)
    expected = control.dlqr(system.sample(0.1), np.eye(n), 2 * np.eye(m))[0]
    assert Lqr(system, 1, 2, dt=0.1).gain(np.zeros(n)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_gain_does_not_depend_on_earlier_targets(continuous):
    def new():
        return Lqr(van_der_pol(), [2, 0.1], 0.1, continuous=continuous)

    used = new()
    for position in (0, 0.05, 0.8, 5, -0.3):
        assert used.gain([position, 0]) == pytest.approx(new().gain([position, 0]), rel=1e-7)


def test_holds_a_target_that_needs_an_input():
    run = simulate(van_der_pol, Lqr(van_der_pol, [2, 0.1], 0.1, dt=0.02), [0, 0], [0.5, 0], 10)
    assert [*run.states[:, -1], run.inputs[0, -1]] == pytest.approx([0.5, 0, 0.5], abs=1e-5)


def test_clips_and_wraps():
    lqr = Lqr(Plant(lambda x, u: u, 1, 1, angles=[0]), 1, 1, continuous=True, u_bounds=(-1, 1))
    assert lqr.step(3.1, -3.1).u == pytest.approx([2 * np.pi - 6.2])
    assert pickle.loads(pickle.dumps(lqr)).step(2, 0).u == [-1]


def test_follows_params_edited_in_place():
    plant = Plant(lambda x, u, p: u[0] - p[0], 1, 1, params=[1])
    lqr = Lqr(plant, 1, 1)
    assert lqr.step(0, 0).u == pytest.approx([1])
    plant.params[0] = 2
    assert lqr.step(0, 0).u == pytest.approx([2])


def test_memory_is_bounded_under_a_moving_target():
    lqr, sizes = Lqr(ecp220, 1, 1), []
    for start in (0, 200):
        for position in range(start, start + 200):
            lqr.step([0, 0], [position, 0])
        sizes.append(len(pickle.dumps(lqr)))
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: Lqr(van_der_pol, [1, 2, 3], 1), "Q must have length 2"),
        (lambda: Lqr(van_der_pol, [[1, 2], [0, 1]], 1), "Q must be symmetric"),
        (lambda: Lqr(van_der_pol, -1, 1), "Q must be positive"),
        (lambda: Lqr(van_der_pol, 1, 0), "R must be positive definite"),
        (lambda: Lqr(van_der_pol, 1, 1, dt=0), "dt"),
        (lambda: Lqr(van_der_pol, 1, 1).gain([0, 1]), "no steady state"),
        (lambda: Lqr(van_der_pol, 1, 1).gain([0, None]), "whole steady state"),
        (lambda: Lqr(linear_plant(np.eye(2), [0, 1]), 1, 1).gain([0, 0]), "not stabilisable"),
        (lambda: Lqr(ecp220, 1, 1, dt=0.5, continuous=True).gain([0, 0]), "held for dt"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(ModelError, match=cause):
        attempt()
