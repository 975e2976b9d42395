import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, ecp220, linear_plant, van_der_pol

scales = st.integers(-6, 6).map(lambda power: 10.0**power)
MASS = Plant(lambda x, u: (x[1], u[0]), 2, 1)


def test_bang_bang_response_on_and_between_grid_points():
    assert MASS.simulate([0, 0], [0, 1, 2], [1, -1]) == pytest.approx(
        np.array([[0, 0.5, 1], [0, 1, 0]]), abs=1e-8
    )
    between = MASS.simulate([0, 0], [0, 1, 1, 2], [1, 9, -1], at=[1.5, 0, 0.5, 1.5, 1e-17])
    assert between[0] == pytest.approx([0.875, 0, 0.125, 0.875, 0], abs=1e-8)


@given(scales, scales)
def test_simulation_is_accurate_in_any_units(length, period):
    plant = Plant(lambda x, u: (x[1], (u[0] - x[0]) / period**2), 2, 1)
    x = plant.advance([0, 0], length, 5 * period)
    assert x / [length, length / period] == pytest.approx([1 - np.cos(5), np.sin(5)], abs=1e-6)


def test_an_offset_costs_little_accuracy():
    plant = Plant(lambda x, u: (x[1], 1e6 - x[0]), 2, 1)
    assert plant.advance([1e6 + 1, 0], 0, 5) == pytest.approx(
        [1e6 + np.cos(5), -np.sin(5)], abs=1e-5
    )


def test_stiff_plant():
    plant = linear_plant([[-1e9, 1e9], [0, -1]], [0, 1])
    assert plant.advance([5, 0], 1, 2) == pytest.approx([1 - np.exp(-2)] * 2, rel=1e-7)


def test_dry_friction_stops_a_mass():
    plant = Plant(lambda x, u: (x[1], u[0] - np.sign(x[1])), 2, 1)
    assert plant.advance([1, 0.01], 0, 0.02) == pytest.approx([1.00005, 0], abs=1e-5)


@pytest.mark.parametrize("function", [lambda x, u: x[0] ** 2, lambda x, u: -1 - np.sqrt(x[0])])
def test_escape_is_an_error_that_names_the_interval(function):
    with pytest.raises(ModelError, match="interval 1.*cannot be integrated"):
        Plant(function, 1, 1).simulate(1, [0, 0.1, 2], 0)


def test_errors_and_interrupts_pass_through_the_integrator():
    def interrupted(x, u):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Plant(interrupted, 1, 1).advance(0, 0, 1)
    with pytest.raises(ModelError, match="raised ValueError"):
        Plant(lambda x, u: math.sqrt(x[0]), 1, 1).advance(-1, 0, 1)
    with pytest.raises(ModelError, match="returned NaN"):
        Plant(lambda x, u: np.sqrt(x[0]), 1, 1).advance(-1, 0, 1)


@pytest.mark.parametrize(
    ("time", "inputs", "at", "cause"),
    [([1, 0], 0, None, "time"), ([0, 1], [1, 2], None, "inputs"), ([0, 1], 0, [2], "at")],
)
def test_bad_simulation_arguments(time, inputs, at, cause):
    with pytest.raises(ModelError, match=f"^{cause} must"):
        MASS.simulate([0, 0], time, inputs, at=at)


def test_ecp_linearisation():
    A, B = ecp220().linearize([3, 0], [0, 0])
    assert np.hstack([A, B]) == pytest.approx(np.array([[0, 1, 0, 0], [0, -14.11, 34.51, -34.13]]))


@given(scales, st.sampled_from([0.0, 0.3, 1e6]))
def test_linearisation_in_any_units(scale, at):
    plant = Plant(lambda x, u: np.sin(x[0] / scale) + np.tanh(u[0] / scale), 1, 1)
    A, B = plant.linearize(at * scale, 0)
    assert [A.item() * scale, B.item() * scale] == pytest.approx([np.cos(at), 1], rel=1e-5)


def test_linearisation_at_the_edge_of_the_domain():
    A, _ = Plant(lambda x, u: math.sqrt(x[0]) ** 4 + 2 * x[0], 1, 1).linearize(0, 0)
    assert A.item() == pytest.approx(2, rel=1e-4)


@given(scales, st.floats(-2, 2))
def test_steady_input_of_van_der_pol(gain, position):
    u = van_der_pol(gain=gain).steady_input([position, 0])
    assert u * gain == pytest.approx([position], abs=1e-9)


def test_steady_input_has_least_norm_within_its_bounds():
    plant = Plant(lambda x, u: u[0] + 2 * u[1] - x[0], 1, 2)
    assert plant.steady_input(5) == pytest.approx([1, 2])
    assert plant.steady_input(5, (None, [9, 1.5])) == pytest.approx([2, 1.5])
    assert plant.steady_input(5, ([3, -9], [3, 9])) == pytest.approx([3, 1])


def test_steady_input_where_the_slope_at_zero_vanishes():
    rotor = Plant(lambda x, u: (x[1], 1e-5 * u[0] ** 2 - 10), 2, 1)
    assert rotor.steady_input([1, 0], (0, None)) == pytest.approx([1000])


def test_no_steady_state():
    with pytest.raises(ModelError, match=r"no steady state.*d\(x1\)/dt = 1e-06"):
        van_der_pol().steady_input([0, 1e-6])
    with pytest.raises(ModelError, match="within u_bounds: holding it takes"):
        van_der_pol().steady_input([2, 0], (-1, 1))


def test_a_steady_state_a_whole_turn_away():
    def hovering(x, u):
        return u[0] * np.sin(x[2]), u[0] * np.cos(x[2]) - 9.81, u[1]

    np.testing.assert_allclose(
        Plant(hovering, 3, 2).steady_input([0, 0, 2 * np.pi]), [9.81, 0], atol=1e-9
    )
