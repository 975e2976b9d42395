import pickle

import numpy as np
import pytest
from scipy.optimize import brentq

from hyperocp.hypergraph.slopes import slopes
from hyperocp.plants import Plant
from hyperocp.plants.steady import SteadyTargets


def test_a_plant_without_inputs_decays():
    plant = Plant(lambda x, u, p: -p[0] * x[0] + u.sum(), 1, 0, params=[2.0])
    assert plant.simulate(1, [0, 1], None)[0, -1] == pytest.approx(np.exp(-2))
    assert plant.advance(1, [], 1) == pytest.approx(np.exp(-2))
    A, B = plant.linearize(1, [])
    assert (A[0, 0], B.shape) == (pytest.approx(-2), (1, 0))
    assert plant.steady_input(0).shape == (0,)
    assert plant.steady_state([None], near=[3])[0] == pytest.approx(0)


@pytest.mark.parametrize("unit", [1e3, 1, 1e-5, 1e-6, 1e-9])
@pytest.mark.parametrize("z", [0.0, -0.7])
def test_linearize_sees_a_narrow_feature(unit, z):
    plant = Plant(lambda x, u: u[0] - x[0] + 4 * x[0] * np.exp(-((x[0] / unit) ** 2)), 1, 1)
    A, _ = plant.linearize(z * unit, 0)
    assert A[0, 0] == pytest.approx(4 * (1 - 2 * z * z) * np.exp(-z * z) - 1, rel=1e-6)


def test_rounding_inside_a_function_is_no_narrow_feature():
    plant = Plant(lambda x, u: x[0] + ((1e7 + x[0]) - 1e7) + u[0], 1, 1)
    assert plant.linearize(0, 0)[0][0, 0] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("scales", [None, [1, 1e-6]])
def test_slopes_at_many_points_stay_within_bounds(scales):
    def function(points):
        assert (points[0] >= 0).all()
        return np.array([points[0] * np.sin(1e6 * points[1])])

    points = np.array([[0.0, 2.0, 3.0], [1e-6, 0.0, -2e-6]])
    values, found = slopes(function, points, scales, ([0, -np.inf], [np.inf, np.inf]))
    angle = 1e6 * points[1]
    assert values == pytest.approx(function(points))
    assert found[0] == pytest.approx(np.array([np.sin(angle), 1e6 * points[0] * np.cos(angle)]))


@pytest.mark.parametrize("traced", [True, False])
def test_the_version_follows_params_and_what_the_function_reads(traced):
    settings = {"g": 1.0}
    read = (lambda: settings["g"]) if traced else (lambda: float(repr(settings["g"])))
    plant = Plant(lambda x, u, p: p[0] * u[0] - read(), 1, 1, params=[1.0])
    seen = [plant.version]
    assert plant.version == seen[0]
    for settings["g"] in (2.0, 3.0, 4.0):
        seen.append(plant.version)
    plant.params[0] = 2
    seen.append(plant.version)
    assert plant.version == seen[-1]
    seen.append(pickle.loads(pickle.dumps(plant)).version)
    assert (np.diff(seen) > 0).all()


def test_steady_targets_follow_the_model():
    settings = {"spring": 0.0}
    plant = Plant(lambda x, u: (x[1], u[0] - 1 - settings["spring"] * (x[0] - 2)), 2, 1)
    targets = SteadyTargets(plant)
    assert np.hstack(targets([None, 0], [5, 0])) == pytest.approx([5, 0, 1, 1])
    settings["spring"] = 1.0
    assert np.hstack(targets([None, 0], [5, 0])) == pytest.approx([1, 0, 0, 1], abs=1e-8)


def test_an_assignment_takes_effect_or_raises():
    plant = Plant(lambda x, u: u[0], 1, 1)
    for name, value in [("function", np.add), ("dt", 0.1), ("n_states", 2), ("angles", (0,))]:
        with pytest.raises(AttributeError, match=name):
            setattr(plant, name, value)
    plant.state_names = ["level"]
    assert "level" in repr(plant)


def test_an_input_without_a_minimum_leaves_the_steady_state_nearby():
    # The colder the tank, the less flow holds the concentration, without end.
    def tank(x, u):
        return u[0] * (1 - x[0]) - np.exp(20 - 6000 / x[1]) * x[0], u[1] - u[0] * x[1]

    x, u = Plant(tank, 2, 2).steady_state([0.5, None], near=[0.5, 300])
    assert x[1] == pytest.approx(300, abs=5)
    assert u[0] == pytest.approx(brentq(lambda flow: tank(x, [flow, 0])[0], 0, 10))
