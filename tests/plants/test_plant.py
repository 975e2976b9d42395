import math
import pickle

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, as_plant, ecp220, linear_plant, van_der_pol


def cart(x, u):
    return x[1], u[0]


def test_built_in_models_follow_their_equations():
    assert van_der_pol()([2, 3], 1) == pytest.approx([3, -10])
    assert van_der_pol(gain=2, damping=0.5)([2, 3], 1) == pytest.approx([3, -4.5])
    friction = 1.46 * 0.2 + 2.53 * math.tanh(1)
    assert ecp220(gain=2, damping=3)([0, 0.2], [1, 1]) == pytest.approx([0.2, 0.76 - 3 * friction])


@pytest.mark.parametrize("x", [[1, 2], (1.0, 2), np.float32([1, 2]), [[1], [2]]])
def test_arguments_as_people_type_them(x):
    assert Plant(lambda x, u: (x[1], u), 2, 1)(x, 3).tolist() == [2, 3]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"function": 3}, "function"),
        ({"states": 0}, "states"),
        ({"states": 10**12}, "limit"),
        ({"states": "xy"}, "states"),
        ({"states": ["a", "a"]}, "differ"),
        ({"inputs": [1]}, "inputs"),
        ({"angles": [2]}, "angles"),
        ({"angles": ["theta"]}, "angles"),
        ({"params": [np.nan]}, "params"),
        ({"dt": 0}, "dt"),
        ({"time_varying": "no"}, "time_varying"),
        ({"quaternions": [0]}, "quaternions"),
        ({"states": 9, "quaternions": [0, 1, 2, 3]}, "only the first"),
        ({"states": 4, "quaternions": [0], "angles": [2]}, "x3 is in angles"),
    ],
)
def test_bad_definitions_are_refused_by_name(changes, cause):
    with pytest.raises(ModelError, match=cause):
        Plant(**{"function": cart, "states": 2, "inputs": 1, **changes})


@pytest.mark.parametrize(
    ("body", "cause"),
    [(lambda x: x[5], "IndexError"), (lambda x: x[0], "length 1"), (lambda x: None, "None")],
)
def test_a_faulty_function_is_named_with_its_values(body, cause):
    def faulty(x, u):
        return body(x)

    with pytest.raises(ModelError, match=rf"faulty\(x=\[1.0, 2.0\], u=\[3.0\]\).*{cause}"):
        Plant(faulty, 2, 1)([1, 2], 3)


def test_params_change_and_survive_a_bad_value():
    plant = Plant(lambda x, u, p: p[0] * u[0], 1, 1, params=2)
    plant.params = [3]
    with pytest.raises(ModelError, match="params"):
        plant.params = [1, 2]
    plant.params[0] += 1
    assert plant(0, 1) == [4]


@given(st.floats(-3, 3), st.integers(-5, 5))
def test_difference_takes_the_short_way_round(gap, turns):
    plant = Plant(cart, ["angle", "rate"], 1, angles=["angle"])
    far = gap + 2 * np.pi * turns
    assert plant.difference([1 + far, far], [1, 0]) == pytest.approx([gap, far])
    assert plant.difference(np.full((2, 3), far), [0, 0])[0] == pytest.approx([gap] * 3)


def test_closures_pickle():
    gain = 3.0
    plant = pickle.loads(pickle.dumps(Plant(lambda x, u, p: gain * p * u, 1, 1, params=[2])))
    assert plant(0, 1) == [6]


MATRICES = [[0, 1], [-2, -3]], [[0], [1]], [[1, 0]], [[0]]


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_state_space_objects(make):
    assert as_plant(make(*MATRICES))([1, 2], 4).tolist() == [2, -4]
    discrete = as_plant(make(*MATRICES, dt=0.1))
    assert (discrete.dt, discrete.advance([1, 2], 4, 0.1).tolist()) == (0.1, [2, -4])


def test_conversions():
    assert as_plant(van_der_pol).name == "van_der_pol"
    assert linear_plant(MATRICES[0], [0, 1])([1, 2], 4).tolist() == [2, -4]
    with pytest.raises(ModelError, match="Plant\\(function"):
        as_plant(cart)
    with pytest.raises(ModelError, match="B must have 2 rows"):
        linear_plant(MATRICES[0], [0, 1, 2])
