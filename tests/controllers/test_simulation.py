import csv
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.controllers import Command, simulate
from hyperocp.hypergraph import ModelError
from hyperocp.plants import Plant, van_der_pol

INTEGRATOR = Plant(lambda x, u: u, 1, 1)


class Constant:
    def __init__(self, u=1.0, dt=0.1):
        self.u, self.dt = u, dt

    def reset(self):
        self.seen = []

    def step(self, x, x_target, *, elapsed=None):
        self.seen.append((x[0], x_target, elapsed))
        return Command(np.array([self.u]), self.dt, 5, "mpc", "optimal", 0.0)


def test_a_run_holds_one_column_per_step_and_ends_on_time():
    run = pickle.loads(pickle.dumps(simulate(INTEGRATOR, Constant(), 0, [None], 1.0)))
    assert run.states[0] == pytest.approx(np.linspace(0, 1, 11))
    assert run.time[-1] == 1
    assert run.inputs.shape == run.targets.shape == (1, 10)
    assert run.N.tolist() == [5] * 10
    assert "finished" in repr(run)


@given(st.floats(0, 0.9), st.floats(0, 0.9), st.floats(0.03, 2))
def test_delay_push_and_disturbance_add_up(delay, when, dt):
    options = {"delay": delay, "u_start": -1, "pushes": {when: 5}, "disturbance": lambda t: 2 * t}
    run = simulate(INTEGRATOR, Constant(dt=dt), 0, 0, 1.0, **options)
    assert run.states[0, -1] == pytest.approx((1 - delay) - delay + 5 + 1, abs=1e-6)


def test_noise_is_seeded_and_only_measured():
    def measured(seed):
        controller = Constant(0.0, 0.002)
        assert not simulate(INTEGRATOR, controller, 0, 0, 1, noise=0.1, seed=seed).states.any()
        return [x for x, _, _ in controller.seen]

    assert measured(1) == measured(1) != measured(2)
    assert np.std(measured(1)) == pytest.approx(0.1, rel=0.15)


def test_clock_and_moving_target():
    controller = Constant()
    run = simulate(INTEGRATOR, controller, 0, lambda t: 2 * t, 0.75, clock=0.25)
    assert [seen[1:] for seen in controller.seen] == [(0, None), (0.5, 0.25), (1, 0.25)]
    assert run.targets.tolist() == [[0, 0.5, 1]]
    jittered = simulate(INTEGRATOR, controller, 0, 0, 7, clock=lambda t: t + 1)
    assert jittered.time.tolist() == [0, 1, 3, 7]


@pytest.mark.parametrize("dt", [0.0, 1e-9])
def test_tiny_dt_ends_the_run_unless_something_is_yet_to_happen(dt):
    run = simulate(INTEGRATOR, Constant(0.0, dt), 0, 0, 5)
    assert run.outcome == "tiny_dt"
    assert run.dt.size < 50
    assert simulate(INTEGRATOR, Constant(0.0, dt), 0, 0, 5, pushes={1: 2}).states[0, -1] == 2


def test_an_escaping_plant_gives_the_run_so_far():
    run = simulate(Plant(lambda x, u: x**2, 1, 1), Constant(dt=0.3), 1, 0, 5)
    assert run.outcome == "diverged"
    assert run.states[0, -1] == pytest.approx(10)


def test_progress_appears_in_a_long_run(monkeypatch, capsys):
    ticks = iter(range(1000))
    monkeypatch.setattr("hyperocp.controllers.progress.perf_counter", lambda: next(ticks))
    simulate(INTEGRATOR, Constant(), 0, 0, 1, progress=True)
    assert "simulating" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"controller": print}, "controller"),
        ({"controller": Constant(u=np.nan)}, "controller's input"),
        ({"controller": Constant(dt=-1.0)}, "controller's dt"),
        ({"plant": van_der_pol}, "x_start"),
        ({"x_target": [1, 2]}, "x_target"),
        ({"duration": np.inf}, "duration"),
        ({"clock": 1e-9}, "limit"),
        ({"noise": -1}, "noise"),
        ({"delay": -1}, "delay"),
        ({"pushes": [1, 2]}, "pushes"),
        ({"disturbance": lambda t: [1, 2]}, "disturbance"),
    ],
)
def test_refusals(changes, cause):
    usual = {
        "plant": INTEGRATOR,
        "controller": Constant(),
        "x_start": 0,
        "x_target": 0,
        "duration": 1,
    }
    with pytest.raises(ModelError, match=cause):
        simulate(**{**usual, **changes})


def test_names_stay_text_in_csv_and_plots(tmp_path):
    plant = Plant(lambda x, u: u, ["=1+1"], ["_$\\oops$"])
    run = simulate(plant, Constant(-1.0, 0.5), 0, 0, 1)
    run.to_csv(tmp_path / "run.csv")
    rows = list(csv.reader((tmp_path / "run.csv").read_text().splitlines()))
    assert rows[0][:4] == ["time", "'=1+1", "_$\\oops$", "'=1+1_target"]
    assert [row[2] for row in rows[1:]] == ["-1.0", "-1.0", ""]
    axes = run.plot()
    axes[0].figure.canvas.draw()
    assert "oops" in axes[1].get_legend().get_texts()[0].get_text()
    single = plt.subplots()[1]
    assert run.plot(single) is single
    plt.close("all")


MASS = Plant(lambda x, u: (x[1], u[0]), ["position", "speed"], 1)


class Timed(Constant):
    preview = np.array([0, 0.1, 0.2])

    def step(self, x, x_target, *, elapsed=None, t=None):
        self.seen.append((x, x_target, t))
        return Command(np.array([self.u]), self.dt, 5, "mpc", "optimal", 0.0, estimate=x[:1] + 1)


def test_time_reaches_the_plant_and_the_controller():
    controller, plant = Timed(dt=0.5), Plant(lambda t, x, u: t * u, 1, 1, time_varying=True)
    run = simulate(plant, controller, 0, None, 2)
    assert run.states[0] == pytest.approx(run.time**2 / 2)
    assert [seen[1:] for seen in controller.seen] == [(None, t) for t in (0, 0.5, 1, 1.5)]
    assert np.isnan(run.targets).all()


def test_a_reference_is_previewed_only_on_request():
    controller = Timed(dt=1)
    simulate(INTEGRATOR, controller, 0, lambda t: 2 * t, 2)
    assert controller.seen[1][1] == 2
    for target, preview in ((lambda t: 2 * t, True), (lambda t: [2 * (t + Timed.preview)], False)):
        run = simulate(INTEGRATOR, controller, 0, target, 2, preview=preview)
        assert np.array(controller.seen[1][1]) == pytest.approx(np.array([[2, 2.2, 2.4]]))
        assert run.targets.tolist() == [[0, 2]]
    with pytest.raises(ModelError, match="preview needs"):
        simulate(INTEGRATOR, Constant(), 0, np.sin, 1, preview=True)


@pytest.mark.parametrize("period", [0.1, 0.3, 0.04, 0.25])
def test_a_discrete_plant_steps_on_its_own_clock(period):
    counter = Plant(lambda x, u: x + u, 1, 1, dt=0.1)
    run = simulate(counter, Constant(dt=period), 0, 0, 30, delay=0.2, u_start=-1, disturbance=1)
    assert run.states[0, -1] == 2 * 298
    assert run.at([0.25, 0.3, 0.39, 30])[0].tolist() == [[0, 2, 2, 596]]


def test_measurements_and_estimates_are_recorded_and_drawn():
    run = simulate(INTEGRATOR, Timed(), 0, 0, 1, measurement=lambda x: (2 * x, np.nan))
    assert run.measurements[0] == pytest.approx(2 * run.time[:-1])
    assert run.estimates[0] == pytest.approx(2 * run.time[:-1] + 1)
    state, estimate, _ = run.plot()[0].lines
    assert estimate.get_color() == state.get_color()
    assert estimate.get_ydata() == pytest.approx(run.estimates[0])
    plt.close("all")
    with pytest.raises(ModelError, match="measurement <lambda>.*IndexError"):
        simulate(INTEGRATOR, Timed(), 0, 0, 1, measurement=lambda x: x[3])


def test_a_run_between_its_steps():
    run = simulate(MASS, Constant(dt=1), [0, 0], {"speed": 0}, 2, delay=0.5, pushes={1.7: [3, 0]})
    times = np.linspace(0, 2, 21)
    moving = np.maximum(times - 0.5, 0)
    states, inputs = run.at(times)
    assert states == pytest.approx(np.array([moving**2 / 2 + 3 * (times > 1.69), moving]))
    assert inputs.shape == (1, 21) and run.at(1.0)[0] == pytest.approx(run.states[:, 1])
    stiff = simulate(Plant(lambda x, u: 1e3 * (u - x), 1, 1), Constant(dt=1), 0, 0, 2)
    assert stiff.at(times)[0].max() < 1.001
    with pytest.raises(ModelError, match="times must"):
        run.at(2.1)


def test_a_run_as_a_frame_and_in_a_notebook():
    run = simulate(Plant(lambda x, u: u, ["<b>&"], ["dt"]), Timed(dt=0.5), 0, 3, 1)
    frame = run.to_pandas()
    assert frame["<b>&"].tolist() == pytest.approx([0, 0.5, 1])
    assert frame["<b>&_estimate"].tolist() == pytest.approx([1, 1.5, np.nan], nan_ok=True)
    assert frame.columns.is_unique and frame.filter(regex="^dt").iloc[0].tolist() == [1, 0.5]
    assert "&lt;b&gt;&amp;" in run._repr_html_() and "<b>" not in run._repr_html_()
