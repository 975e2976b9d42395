import pickle
import warnings

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.hypergraph import ModelError
from hyperocp.plants import as_plant
from hyperocp.plants.compiled import CompiledPlant

TIME = np.linspace(0, 2, 5)


def assert_same_steps(system, plant):
    for j, u in enumerate(np.eye(system.ninputs)):
        states = plant.simulate(np.zeros(plant.n_states), TIME, u)
        for i, name in enumerate(system.output_labels):
            expected = control.step_response(system[i, j], TIME).outputs
            assert states[plant.state_names.index(name)] == pytest.approx(expected, abs=1e-6)


@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([0, 0.5]))
def test_the_first_state_of_a_transfer_function_is_its_output(seed, order, dt):
    random = np.random.default_rng(seed)
    system = control.tf(random.normal(size=order), [2, *random.normal(size=order)], dt)
    assert_same_steps(system, as_plant(system))


def test_outputs_that_share_poles_share_states():
    system = control.tf(
        [[[3], [1]], [[3, 0], [1, 0]]],
        [[[1, 3, 2], [1, 1]], [[1, 3, 2], [1, 1]]],
        outputs=["a", "b"],
    )[:, 0]
    assert as_plant(system).state_names == ("a", "b")
    assert_same_steps(system, as_plant(system))
    square = control.tf([[[1], [2]], [[1], [0]]], [[[1, 1], [1, 3, 2]], [[1, 1], [1]]])
    assert as_plant(square).n_states == 3
    assert_same_steps(square, as_plant(square))


def test_names_and_scipys_systems():
    motor = as_plant(control.tf(4, [1, 2, 0], inputs="volts", outputs="angle"))
    assert (motor.state_names, motor.input_names) == (("angle", "angle'"), ("volts",))
    for system in (scipy.signal.lti(4, [1, 2, 0]), scipy.signal.lti([], [0, -2], 4)):
        assert as_plant(system)([5, 1], 1) == pytest.approx([1, 2])
    assert as_plant(scipy.signal.dlti(1, [1, -0.5], dt=0.2)).advance(4, 1, 0.2) == [3]
    for system, cause in ((control.tf([1, 0], 1), "more zeros"), (control.tf(2, 1), "no state")):
        with pytest.raises(ModelError, match=cause):
            as_plant(system)


def cart(t, x, u, params):
    return np.array([x[1], (u[0] - params.get("drag", 0) * x[1]) / params["mass"]])


def test_a_nonlinear_system_keeps_its_names_and_params_and_compiles():
    params = {"mass": 2, "label": "cart", "drag": 0.5}
    system = control.nlsys(cart, states=["s", "v"], inputs=["F"], params=params, name="cart")
    plant = pickle.loads(pickle.dumps(as_plant(system)))
    assert repr(plant) == "Plant('cart', states=['s', 'v'], inputs=['F'], params=[2.0, 0.5])"
    plant.params[0] = 4
    with warnings.catch_warnings(action="error"):
        assert CompiledPlant(plant)(np.c_[[0, 2]], np.c_[[3]]).ravel().tolist() == [2, 0.5]


def test_nonlinear_systems_with_time_counts_and_parts():
    def powers(t, x, u, params):
        return sum(t**k for k in range(params["terms"])) * u * params["gain"]

    system = control.nlsys(powers, states=1, inputs=1, params={"terms": 3, "gain": 2.0}, dt=0.1)
    plant = as_plant(system)
    assert (plant.time_varying, plant.dt, plant(0, 1, t=2)) == (True, 0.1, [14])
    free = control.nlsys(cart, states=2, inputs=1, outputs=2, params={"mass": 2.0})
    lagged = as_plant(control.series(control.ss(-1, 1, 1, 0), free))
    assert (lagged.time_varying, lagged([4, 0, 1], 0).tolist()) == (False, [-4, 1, 2])
