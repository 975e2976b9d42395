"""Seeded dual-mode runs on plants that differ from their models, with noise and a push.

The three machines run on a fixed clock, from a few sensors.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...controllers import (
    Command,
    DualMode,
    Estimator,
    LinearSearch,
    Lqr,
    MinimumTime,
    OutputFeedback,
    Run,
    TimeOptimalMPC,
    simulate,
)
from ...hypergraph.arguments import Array
from ...plants import Plant, ecp220, van_der_pol
from .machines import arm, cart_pole, hover, quadrotor
from .measure import Rows

PLANTS = ("Van der Pol", "ECP")
MACHINES = ("quadrotor", "arm", "cart-pole")
_CLOCK = _DEADLINE = 0.02
_MASS_ERROR, _SENSOR_NOISE = 0.05, 2e-4
_MISMATCH, _NOISE = 0.15, 2e-3
_FINAL_MISS, _MODE_CHANGES, _IN_TIME = 0.01, 5, 0.999
# At the paper's 1 ms, nearly all of the campaign's time would go into simulating the LQR.
_LQR_DT = 0.02
# Seconds before the push, at the least, and after it.
_TIMES = {"Van der Pol": (3.0, 5.0), "ECP": (2.0, 3.5)}


class Trial(NamedTuple):
    """The conditions of one run."""

    plant: Plant
    start: Array
    target: Array
    noise: float
    push: tuple[float, Array]
    duration: float
    seed: int
    clock: float | None = None

    def run(self, controller: Any) -> Run:
        """Simulate the controller under these conditions."""
        ends = (self.start, self.target, self.duration)
        return simulate(
            self.plant,
            controller,
            *ends,
            noise=self.noise,
            seed=self.seed,
            pushes=[self.push],
            clock=self.clock,
            progress=False,
        )


def controller_for(name: str, lqr_dt: float = _LQR_DT) -> DualMode:
    """Return the paper's controller for a plant: an Euler model, and a designed region."""
    if name == "ECP":
        model = ecp220()
        problem = MinimumTime(
            model,
            N=20,
            u_bounds=(-0.5, 0.5),
            x_bounds=([None, -5], [None, 5]),
            dt_bounds=(0.001, None),
            grid="local",
            integrator="euler",
        )
        mpc = TimeOptimalMPC(problem, N_min=2, adaptation=LinearSearch(0.05))
        return DualMode(mpc, Lqr(model, [1, 0.1], 1, lqr_dt, continuous=True))
    model = van_der_pol()
    problem = MinimumTime(
        model, N=50, u_bounds=(-1, 1), dt_bounds=(0.001, 0.05), integrator="euler"
    )
    return DualMode(TimeOptimalMPC(problem, N_min=3), Lqr(model, [2, 0.1], 0.1, lqr_dt))


def draw_trial(name: str, seed: int) -> Trial:
    """Return random conditions for a plant."""
    random = np.random.default_rng([PLANTS.index(name), seed])
    gain, damping = 1 + random.uniform(-_MISMATCH, _MISMATCH, 2)
    angle = random.uniform(0, 2 * np.pi)
    push = random.uniform(0.5, 1) * np.array([np.cos(angle), np.sin(angle)])
    if name == "ECP":
        plant, push = ecp220(gain=gain, damping=damping), 2 * push
        start, target = random.uniform([-5, -4], [8, 4]), np.array([random.uniform(-5, 8), 0.0])
    else:
        plant, push = van_der_pol(gain=gain, damping=damping), 0.4 * push
        start, target = _controllable_start(gain, damping, random), np.zeros(2)
    before, after = _TIMES[name]
    when = before + random.uniform(0, 1)
    noise = random.uniform(0, _NOISE)
    return Trial(plant, start, target, noise, (when, push), when + after, seed)


def _controllable_start(gain: float, damping: float, random: np.random.Generator) -> Array:
    """Run the true oscillator backward from rest, on four fifths of its input."""
    # Reversing time turns the signs of the damping and of x2.
    backward = van_der_pol(gain=gain, damping=-damping)
    times = np.cumsum([0, *random.uniform(0.2, 1.5, 2)])
    inputs = 0.8 * random.choice([-1, 1]) * np.array([[1, -1]])
    return backward.simulate([0, 0], times, inputs)[:, -1] * [1, -1]


def machine_controller(name: str) -> OutputFeedback:
    """Return dual mode on positions and attitudes, with an estimate of the inputs' bias."""
    limits: dict[str, Any] = {"dt_bounds": (_CLOCK, None)}
    if name == "quadrotor":
        model, sensor, start = quadrotor(), _pose, hover()
        limits |= {
            "u_bounds": (0.25, 5),
            "x_bounds": dict.fromkeys(model.state_names[10:], (-10, 10)),
        }
        weights = [*[20] * 3, *[2] * 3, *[5] * 4, *[0.05] * 3], 1.0
    elif name == "arm":
        model, sensor, start = arm(), _two_positions, np.zeros(4)
        limits |= {"u_bounds": ([-40, -15], [40, 15])}
        weights = [100, 100, 1, 1], 0.02
    else:
        model, sensor, start = cart_pole(), _two_positions, np.zeros(4)
        limits |= {"u_bounds": (-10, 10)}
        weights = [10, 10, 1, 0.1], 0.2
    mpc = TimeOptimalMPC(MinimumTime(model, 20, **limits), margin=0.1, deadline=_DEADLINE)
    estimator = Estimator(model, sensor, _SENSOR_NOISE, start, input_bias=True)
    return OutputFeedback(DualMode(mpc, Lqr(model, *weights, _CLOCK)), estimator)


def _pose(x: Array) -> Array:
    return np.concatenate([x[:3], x[6:10]])


def _two_positions(x: Array) -> Array:
    return x[:2]


def draw_machine_trial(name: str, seed: int) -> Trial:
    """Return a random move from rest to rest, for a machine whose mass is off."""
    random = np.random.default_rng([len(PLANTS) + MACHINES.index(name), seed])
    mass = 1 + random.uniform(-_MASS_ERROR, _MASS_ERROR)
    if name == "quadrotor":
        plant, start, target = quadrotor(mass), hover(), hover(*random.uniform(-2, 2, 3))
        push = np.concatenate([np.zeros(3), random.uniform(-0.5, 0.5, 3), np.zeros(7)])
    elif name == "arm":
        start, target = (np.append(random.uniform(-1.5, 1.5, 2), [0, 0]) for _ in range(2))
        plant, push = arm(mass), np.append([0, 0], random.uniform(-1, 1, 2))
    else:
        plant, start = cart_pole(mass), np.array([0, random.uniform(-0.1, 0.1), 0, 0])
        target = np.array([random.uniform(-1.5, 1.5), 0, 0, 0])
        push = np.append([0, 0], random.uniform(-0.3, 0.3, 2))
    when, noise = 2.5 + random.uniform(0, 0.5), random.uniform(0, _SENSOR_NOISE)
    return Trial(plant, start, target, noise, (when, push), when + 3.5, seed, _CLOCK)


def _time_steps(controller: Any) -> list[float]:
    """Return a list that gains the processor time of each of the controller's steps."""
    step, times = controller.step, []

    def timed(*ends: Any, elapsed: float | None = None) -> Command:
        began = time.thread_time()
        command = step(*ends, elapsed=elapsed)
        times.append(time.thread_time() - began)
        return command

    controller.step = timed
    return times


def judge(name: str, seeds: Iterable[int], deadline: float | None = None) -> dict[str, Any]:
    """Run a plant's trials, and count those that break each condition.

    The machines have a `deadline` of their own.
    """
    controller: Any = controller_for(name) if name in PLANTS else machine_controller(name)
    draw, dual = (
        (draw_trial, controller) if name in PLANTS else (draw_machine_trial, controller.controller)
    )
    dual.deadline = dual.deadline or deadline
    lower, upper = (bound[:, None] for bound in dual.u_bounds)
    times = _time_steps(controller)
    misses, changes, out_of_bounds, exceptions = [], [], 0, 0
    for seed in seeds:
        trial = draw(name, seed)
        try:
            controller.reset()
            controller.prepare(trial.start, trial.target)
            run = trial.run(controller)
        except Exception:
            exceptions += 1
            continue
        miss = trial.plant.difference(run.states[:, -1], trial.target)
        # A machine's speeds are never quite zero under noise, so its sensors say if it has arrived.
        measured = miss if name in PLANTS else controller.estimator.measurement(miss)
        misses.append(float(np.linalg.norm(measured)))
        changes.append(run.mode_changes)
        out_of_bounds += int(((run.inputs < lower) | (run.inputs > upper)).sum())
    faults = {
        "exceptions": exceptions,
        "inputs out of bounds": out_of_bounds,
        f"ends beyond {_FINAL_MISS}": sum(not miss <= _FINAL_MISS for miss in misses),
        f"over {_MODE_CHANGES} mode changes": sum(count > _MODE_CHANGES for count in changes),
    }
    in_time = float(np.mean(np.array(times) <= (dual.deadline or np.inf)))
    return {
        "plant": name,
        "runs": len(misses) + exceptions,
        **faults,
        "worst miss": max(misses, default=np.nan),
        "most mode changes": max(changes, default=0),
        "steps": len(times),
        "late steps": round((1 - in_time) * len(times)),
        "verdict": "missed" if any(faults.values()) or in_time < _IN_TIME else "met",
    }


def run(out: Path, quick: bool) -> Rows:
    """Run 200 trials on each of the five plants, with a deadline of 20 ms."""
    from tqdm import tqdm

    seeds = range(2 if quick else 200)
    return [
        judge(name, tqdm(seeds, name, leave=False, disable=None), _DEADLINE)
        for name in (*PLANTS, *MACHINES)
    ]
