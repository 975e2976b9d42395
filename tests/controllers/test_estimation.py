import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyperocp.controllers import (
    Command,
    DualMode,
    Estimator,
    Lqr,
    MinimumTime,
    OutputFeedback,
    TimeOptimalMPC,
    TrackingMPC,
    simulate,
    simulate_many,
)
from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, linear_plant

MASS = Plant(lambda x, u: (x[1], u[0]), ["position", "speed"], ["force"])


def position(x):
    return x[0]


def kalman(steps, C, noise, x, P):
    """Yield the textbook filter's mean and covariance; a step is (A, B u, Q, y)."""
    for A, forced, Q, y in steps:
        x, P = A @ x + forced, A @ P @ A.T + Q
        seen = ~np.isnan(y)
        H = C[seen]
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + noise**2 * np.eye(len(H)))
        x, P = x + gain @ (y[seen] - H @ x), P - gain @ H @ P
        yield x, P


@settings(max_examples=3)
@given(st.integers(0, 999), st.sampled_from([1, 4]))
def test_it_is_the_kalman_filter_on_a_discrete_plant_with_a_bias_and_gaps(seed, N):
    random = np.random.default_rng(seed)
    A, B, C = (
        random.normal(size=(3, 3)) / 2.5,
        random.normal(size=(3, 1)),
        random.normal(size=(2, 3)),
    )
    drift = np.array([0.1, 0, 0.02, 0.05])
    options = {"process_noise": drift[:3], "input_bias": True, "bias_noise": drift[3], "N": N}
    estimator = Estimator(linear_plant(A, B, dt=0.1), lambda x: C @ x, 0.03, **options)
    inputs = random.normal(size=(25, 1))
    states = estimator.plant.simulate([1, 0, -1], 0.1 * np.arange(25), inputs[1:].T + 0.5)
    outputs = states.T @ C.T + 0.03 * random.normal(size=(25, 2))
    outputs[random.random(outputs.shape) < 0.3] = np.nan
    whole = np.block([[A, B], [np.zeros(3), 1]])
    steps = [
        (whole, np.append(B @ u, 0), np.diag(drift**2), y)
        for u, y in zip(inputs, outputs, strict=True)
    ]
    steps[0] = np.eye(4), 0, 0, outputs[0]
    expected = kalman(steps, np.c_[C, [0, 0]], 0.03, np.zeros(4), np.eye(4))
    for u, y, (x, P) in zip(inputs, outputs, expected, strict=True):
        assert [*estimator.update(y, u), *estimator.bias] == pytest.approx(x, abs=1e-6)
        assert estimator.covariance == pytest.approx(P[:3, :3], abs=1e-6)


def test_it_is_the_kalman_filter_on_an_uneven_clock_and_after_pickling():
    random = np.random.default_rng(0)
    estimator = Estimator(MASS, position, 0.01, [1, 0], process_noise=[0, 0.3], x_start_noise=2)
    data = [(dt, *random.normal(size=(2, 1))) for dt in [0, *random.uniform(0, 0.2, 30), 0]]
    steps = [
        (np.array([[1, dt], [0, 1]]), u * [dt**2 / 2, dt], np.diag([0, 0.09 * dt]), y)
        for dt, u, y in data
    ]
    expected = kalman(steps, np.eye(1, 2), 0.01, np.array([1, 0]), 4 * np.eye(2))
    for k, ((dt, u, y), (x, _)) in enumerate(zip(data, expected, strict=True)):
        estimator = pickle.loads(pickle.dumps(estimator)) if k == 15 else estimator
        assert estimator.update(y, u, dt) == pytest.approx(x, abs=1e-6)


def observe(estimator, truth, x, inputs, dt, noise=0.0, sensor=None):
    random, sensor = np.random.default_rng(0), sensor or estimator.measurement
    estimator.update(sensor(np.array(x, dtype=float)))
    for k, u in enumerate(inputs):
        x = truth.advance(x, u, dt, t=k * dt)
        estimator.update(sensor(x) + noise * random.standard_normal(), u, dt)
        assert estimator.status in ("converged", "unfinished")
    return x


@pytest.mark.parametrize("friction", [0.7, 1.3])
def test_it_finds_the_friction_of_the_ecp_drive_from_the_position(friction):
    def drive(x, u, p):
        return x[1], 34.51 * u[0] - 34.13 * u[1] - p[0] * (1.46 * x[1] + 2.53 * np.tanh(5 * x[1]))

    model = Plant(drive, 2, 2, params=[1])
    estimator = Estimator(model, position, 1e-3, free_params={0: (0.1, 5)})
    inputs = np.outer(np.sin(0.1 * np.arange(150)), [0.2, -0.2])
    x = observe(estimator, model.with_params(friction), [0, 0], inputs, 0.02, noise=1e-3)
    assert estimator.params == pytest.approx([friction], rel=0.02) and model.params == [1]
    assert estimator.x == pytest.approx(x, abs=0.05)


def test_a_stiff_plant_that_varies_with_time():
    motor = Plant(
        lambda t, x, u: (x[1] + np.sin(9 * t), 400 * (u[0] - x[1])), 2, 1, time_varying=True
    )
    estimator = Estimator(motor, position, 1e-4)
    x = observe(estimator, motor, [0.2, 0.5], np.cos(np.arange(15))[:, None], 0.02)
    assert estimator.x == pytest.approx(x, abs=1e-3)


def test_bounds_hold():
    estimator = Estimator(MASS, position, 0.01, x_bounds={"speed": (None, 0.5)})
    observe(estimator, MASS, [0, 1], np.zeros((5, 1)), 0.1)
    assert estimator.x[1] == pytest.approx(0.5, abs=1e-5)


def test_a_wrapped_angle_and_a_quaternion_of_either_sign():
    def body(x, u):
        return -0.5 * x[3] * x[5], 0, 0, 0.5 * x[0] * x[5], x[5], u[0]

    def sensor(x):
        return np.append(x[:4] * np.sign(x[0]), np.angle(np.exp(1j * x[4])))

    plant = Plant(body, 6, 1, quaternions=[0], angles=[4])
    estimator = Estimator(plant, lambda x: x[:5], 1e-3, [1, 0, 0, 0, 0, 0])
    x = observe(estimator, plant, [1, 0, 0, 0, 0, 3], np.ones((30, 1)), 0.05, sensor=sensor)
    assert estimator.x == pytest.approx(x, abs=1e-3)


def time_optimal(dt=0.05):
    mpc = TimeOptimalMPC(MinimumTime(MASS, 20, u_bounds=(-1, 1), dt_bounds=(dt, None)))
    return DualMode(mpc, Lqr(MASS, [10, 1], 1, dt=dt))


def test_a_steady_force_leaves_no_offset():
    tracking = TrackingMPC(MASS, 15, 0.1, [10, 1], 0.1, u_bounds=(-1, 1), du_bounds=(-5, 5))
    for inner in (time_optimal(), tracking):
        controller = OutputFeedback(inner, Estimator(MASS, position, 1e-4, input_bias=True))
        run = simulate(MASS, controller, [0, 0], [1, 0], 7, disturbance=[0, 0.2], noise=1e-4)
        assert run.states[0, -1] == pytest.approx(1, abs=2e-3)
        assert controller.estimator.bias == pytest.approx([0.2], abs=0.02)
        assert run.estimates[:, 5:] == pytest.approx(run.states[:, 5:-1], abs=0.02)
        assert np.abs(run.inputs).max() <= 1
    assert np.abs(np.diff(run.inputs)).max() <= 0.5 + 1e-12


@pytest.mark.parametrize("delay", [0.15, 0.07])
def test_a_known_delay_costs_only_itself(delay):
    def run(delay):
        estimator = Estimator(MASS, position, 1e-4, x_start_noise=1e-3)
        controller = OutputFeedback(time_optimal(), estimator, delay)
        return simulate(MASS, controller, [0, 0], [1, 0], 3, clock=0.05, delay=delay)

    times = np.linspace(0, 2.5, 26)
    assert run(delay).at(times + delay)[0] == pytest.approx(run(0).at(times)[0], abs=1e-3)


class Proportional:
    def reset(self):
        pass

    def step(self, x, x_target, *, elapsed=None):
        return Command(np.array([x_target[0] - x[0] - 2 * x[1]]), 0.1, 0, "lqr", "optimal", 0.0)


def test_a_refused_step_is_not_counted_twice():
    spoilt, clean = (OutputFeedback(Proportional(), Estimator(MASS, position, 0.01)) for _ in "ab")
    for y in (0.1, 0.2, 0.25):
        with pytest.raises(TypeError):
            spoilt.step([y], None)
        with pytest.raises(ModelError, match="y must have length 1"):
            spoilt.step([y, y], [1, 0])
        assert spoilt.step([y], [1, 0]).u == clean.step([y], [1, 0]).u


def test_output_feedback_in_a_sweep():
    controller = OutputFeedback(Lqr(MASS, 1, 0.1, dt=0.1), Estimator(MASS, lambda x: x[0], 1e-3))
    case = {"x_start": [0, 0.3], "x_target": [1, 0], "duration": 2, "noise": 1e-3}
    for result in simulate_many(MASS, controller, [case] * 2, executor="serial"):
        assert result.value.states == pytest.approx(simulate(MASS, controller, **case).states)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"measurement": 3}, "measurement must"),
        ({"measurement": lambda x: x[5]}, "IndexError"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": [1, 1]}, "noise must have length 1"),
        ({"x_start": [0]}, "x_start"),
        ({"N": 10**9}, "limit"),
        ({"process_noise": {"spin": 1}}, "process_noise"),
        ({"bias_noise": 1}, "input_bias"),
        ({"free_params": {0: (0, 1)}}, "free_params"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(ModelError, match=cause):
        Estimator(**{"plant": MASS, "measurement": position, "noise": 1, **changes})


def test_a_fit_leaves_a_bound_at_which_the_model_has_no_slope():
    # The reaction 2A -> B, after Haseltine and Rawlings. Its solution has a closed form.
    plant = Plant(lambda x, u: (-0.32 * x[0] ** 2, 0.16 * x[0] ** 2), 2, 1)
    time = 0.1 * np.arange(41)
    first = 3 / (1 + 0.96 * time)
    true = np.array([first, 1 + (3 - first) / 2])
    options = {"x_start_noise": 6, "process_noise": 1e-3, "x_bounds": (0, None)}
    estimator = Estimator(plant, lambda x: x[0] + x[1], 0.1, [0.1, 4.5], **options)
    for y in true.sum(axis=0) + 0.1 * np.random.default_rng(1).standard_normal(41):
        x = estimator.update(y, [0], 0.1)
    assert x == pytest.approx(true[:, -1], abs=0.08)


TANK = Plant(lambda x, u: [u[0] - np.sqrt(x[0])], 1, 1)


def test_an_emptying_tank_is_predicted_within_the_domain_of_its_root():
    # From 0.04, the tank is empty after 0.4 s.
    estimator = Estimator(TANK, position, 1e-3, [0.04], x_bounds=(0, None))
    estimator.update(0.04)
    assert estimator.predict([([0.0], 1.0)]) == pytest.approx([0.0], abs=1e-2)
    for k in range(1, 8):
        level = max(0.2 - 0.05 * k, 0) ** 2
        assert estimator.update(level, [0.0], 0.1) == pytest.approx([level], abs=3e-3)


def test_a_prediction_that_fails_is_left_out_and_named():
    mpc = TrackingMPC(TANK, 10, 0.1, 1, 0.1, u_bounds=(0, 2))
    controller = OutputFeedback(mpc, Estimator(TANK, position, 1e-3, [0.04]), delay=1.0)
    command = controller.step([0.04], [1.0])
    assert command.u[0] > 1 and "within the delay" in command.message
