import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, ecp220, linear_plant, van_der_pol
from hyperocp.plants.steady import SteadyTargets

LAGS = Plant(lambda x, u: ((u[0] - x[0]) / 2, (2 * x[0] - x[1]) / 5), 2, 1)
MASS = Plant(lambda x, u: (x[1], u[0]), 2, 1)
CAR = Plant(
    lambda x, u: (x[2] * np.cos(x[3]), x[2] * np.sin(x[3]), u[0] - 0.01 * x[2] ** 2, x[2] * u[1]),
    4,
    2,
)


def hovering(x, u):
    w, v = x[3], x[4:7]
    up = 2 * (w * v[1] + v[0] * v[2]), 2 * (v[1] * v[2] - w * v[0]), 1 - 2 * v[:2] @ v[:2]
    spin = -0.5 * v @ u[1:], 0.5 * (w * u[1:] + np.cross(v, u[1:]))
    return u[0] * np.array(up) - np.array([0, 0, 9.81]), *spin


@pytest.mark.parametrize(
    ("plant", "target", "state", "u"),
    [
        (LAGS, [None, 1], [0.5, 1], [0.5]),
        (LAGS, [np.nan, np.nan], [0, 0], [0]),
        (MASS, [None, None], [0.3, 0], [0]),
        (van_der_pol(), [0.5, None], [0.5, 0], [0.5]),
        (CAR, [None, 4, 12, 0], [0.3, 4, 12, 0], [1.44, 0]),
        (CAR, [None, 4, 12, None], [0.3, 4, 12, 0], [1.44, 0]),
        (Plant(lambda x, u: (x[0] / 2 + u[0], x[0]), 2, 1, dt=1), [None, 4], [4, 4], [2]),
        (Plant(lambda x, u: (x[1], u[0] ** 2 - 9 - x[1]), 2, 1), [1, None], [1, 0], [3]),
        (Plant(lambda x, u: (u[0] - np.sqrt(x[0]), x[0] - x[1]), 2, 1), [None, 4], [4, 4], [2]),
        (
            Plant(hovering, 7, 4, quaternions=[3]),
            [0, 0, 0, None, None, None, 0.6],
            [0, 0, 0, 0.8, 0, 0, 0.6],
            [9.81, 0, 0, 0],
        ),
    ],
)
def test_free_states_and_input_are_found_together(plant, target, state, u):
    near = np.full(plant.n_states, 0.3)
    expected = pytest.approx([*state, *u], abs=1e-7)
    assert np.concatenate(plant.steady_state(target, (-10, 10), near)) == expected
    *found, holds = SteadyTargets(plant, (-10, 10))(target, near)
    assert holds and np.concatenate(found) == expected


@given(st.integers(0, 999), st.integers(-3, 3))
def test_linear_plants_against_their_static_gain(seed, power):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(4, 4)), random.normal(size=(4, 2)) * 10.0**power
    gain = -np.linalg.solve(A, B)
    x, u = linear_plant(A, B).steady_state([2, None, None, None])
    least = np.linalg.pinv(gain[:1]) @ [2]
    assert u == pytest.approx(least, abs=1e-5 * np.abs(least).max())
    assert x == pytest.approx(gain @ u, abs=1e-6 * np.abs(x).max())


def test_a_target_that_cannot_be_held_gets_the_best_input():
    targets = SteadyTargets(ecp220(), (-0.5, 0.5))
    for speed in (0.2, 1.0, 0.0):
        _, u, holds = targets([1, speed], [0, 0])
        assert holds == (speed == 0)
        assert ecp220()([1, speed], u)[1] == pytest.approx(0, abs=1e-8)
    _, u, holds = SteadyTargets(LAGS, (-1, 1))([None, 4], [0, 0])
    assert (u.tolist(), holds) == ([1], False)
    with pytest.raises(ModelError, match=r"no steady state.*d\(x\d\)/dt"):
        LAGS.steady_state([None, 4], (-1, 1))


def test_targets_follow_time_params_and_bounds():
    plant = Plant(lambda t, x, u, p: u[0] + u[1] - p[0] * t, 1, 2, params=1, time_varying=True)
    targets = SteadyTargets(plant)
    assert targets([0], [0], 2.0)[1] == pytest.approx([1, 1])
    plant.params[0] = 2
    assert targets([0], [0], 2.0)[1] == pytest.approx([2, 2])
    targets.u_bounds = (None, [1, 9])
    assert pickle.loads(pickle.dumps(targets))([0], [0], 3.0)[1] == pytest.approx([1, 5])


def test_a_warm_start_does_not_stick_where_the_slope_vanishes():
    targets = SteadyTargets(Plant(lambda x, u: u[0] ** 2 - x[0], 1, 1), (0, 9))
    assert not targets([-1], [0])[2]
    assert targets([4], [0])[1:] == (pytest.approx([2]), True)
