"""Time-varying and discrete plants, and those with quaternions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant


def spin(x, u):
    w, v = x[0], x[1:4]
    return -0.5 * v @ u, 0.5 * (w * u + np.cross(v, u)), u[2]


BODY = Plant(spin, 5, 3, quaternions=[0], angles=[4])


def test_a_time_varying_plant_sees_absolute_times():
    plant = Plant(lambda t, x, u, p: p[0] * np.cos(t) * u, 1, 1, params=2, time_varying=True)
    assert plant(0, 1, t=np.pi) == pytest.approx([-2])
    assert plant.advance(0, 1, 2, t=1) == pytest.approx(2 * (np.sin([3]) - np.sin(1)))
    time = np.array([5, 5.001, 7])
    assert plant.simulate(0, time, 1)[0] == pytest.approx(2 * (np.sin(time) - np.sin(5)))
    assert plant.linearize(0, 0, t=1)[1].item() == pytest.approx(2 * np.cos(1))
    ramp = Plant(lambda t, x, u: u - t, 1, 1, time_varying=True)
    assert ramp.steady_input(0, t=3) == pytest.approx([3])
    with pytest.raises(ModelError, match=r"\(t=2, x=\[0.0\].*IndexError"):
        Plant(lambda t, x, u: x[1], 1, 1, time_varying=True)(0, 0, 2)


def test_a_discrete_plant_takes_whole_steps():
    plant = Plant(lambda x, u: 2 * x + u, 1, 1, dt=0.1)
    assert [plant.advance(1, 0, dt).item() for dt in (0.05, 0.1, 0.3, 0.39)] == [1, 2, 8, 8]
    states = plant.simulate(0, [0.7, 0.8, 1.0], [1, 5], at=[1.0, 0.75, 0.8, 0.95])
    assert states.tolist() == [[19, 0, 1, 7]]
    assert np.ravel(plant.linearize(3, 1)) == pytest.approx([2, 1])
    assert plant.steady_input(3) == pytest.approx([-3])
    with pytest.raises(ModelError, match="NaN or inf in step 1023"):
        plant.advance(1, 0, 200)
    with pytest.raises(ModelError, match="past the limit"):
        plant.advance(0, 0, 1e12)
    clock = Plant(lambda t, x, u: x + t, 1, 1, dt=0.5, time_varying=True)
    assert clock.advance(0, 0, 1.5, t=2) == pytest.approx([2 + 2.5 + 3])


def test_quaternions_keep_unit_length():
    x = BODY.advance([2, 0, 0, 0, 0], [0, 0, 1], 1.0)
    assert x == pytest.approx([np.cos(0.5), 0, 0, np.sin(0.5), 1])
    assert BODY.normalize([None, 3, 0, 0, 7])[1:].tolist() == [3, 0, 0, 7]
    with pytest.raises(ModelError, match="x1, x2, x3, x4.*zero"):
        BODY.normalize(np.zeros(5))


@given(st.floats(-3, 3), st.integers(-3, 3), st.sampled_from([-1, 1]))
def test_nearest_undoes_turns_and_signs(angle, turns, sign):
    x = np.array([np.cos(angle / 2), np.sin(angle / 2), 0, 0, angle])
    written = np.append(sign * x[:4], angle + 2 * np.pi * turns)
    origin = np.array([1, 0, 0, 0, 0])
    assert BODY.nearest(written, origin) == pytest.approx(x)
    assert BODY.difference(np.c_[written, x], origin).T == pytest.approx(np.array([x - origin] * 2))
    assert BODY.nearest(written, np.full(5, np.nan)).tolist() == written.tolist()


def test_a_twin_has_its_own_params():
    plant = Plant(lambda x, u, p: p * u, 1, 1, params=2)
    twin = plant.with_params(3)
    assert (plant(0, 1), twin(0, 1), twin.function) == ([2], [3], plant.function)
