"""Seeded dual-mode runs on plants that differ from their models, with noise and a push."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...controllers import DualMode, LinearSearch, Lqr, MinimumTime, Run, TimeOptimalMPC, simulate
from ...hypergraph.arguments import Array
from ...plants import Plant, ecp220, van_der_pol
from .measure import Rows

PLANTS = ("Van der Pol", "ECP")
_MISMATCH, _NOISE = 0.15, 2e-3
_FINAL_MISS, _MODE_CHANGES = 0.01, 5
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

    def run(self, controller: DualMode) -> Run:
        """Simulate the controller under these conditions."""
        ends = (self.start, self.target, self.duration)
        return simulate(
            self.plant,
            controller,
            *ends,
            noise=self.noise,
            seed=self.seed,
            pushes=[self.push],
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


def judge(name: str, seeds: Iterable[int]) -> dict[str, str | int | float]:
    """Run a plant's trials, and count those that break each condition."""
    controller = controller_for(name)
    lower, upper = (bound[:, None] for bound in controller.mpc.u_bounds)
    runs, misses, exceptions = [], [], 0
    for seed in seeds:
        trial = draw_trial(name, seed)
        try:
            runs.append(trial.run(controller))
        except Exception:
            exceptions += 1
        else:
            misses.append(float(np.linalg.norm(runs[-1].states[:, -1] - trial.target)))
    changes = [run.mode_changes for run in runs]
    faults = {
        "exceptions": exceptions,
        "inputs out of bounds": sum(
            int(((run.inputs < lower) | (run.inputs > upper)).sum()) for run in runs
        ),
        f"ends beyond {_FINAL_MISS}": sum(miss > _FINAL_MISS for miss in misses),
        f"over {_MODE_CHANGES} mode changes": sum(count > _MODE_CHANGES for count in changes),
    }
    return {
        "plant": name,
        "runs": len(runs) + exceptions,
        **faults,
        "worst miss": max(misses, default=np.nan),
        "most mode changes": max(changes, default=0),
        "verdict": "missed" if any(faults.values()) else "met",
    }


def run(out: Path, quick: bool) -> Rows:
    """Run 100 trials on each of the paper's two plants."""
    from tqdm import tqdm

    seeds = range(5 if quick else 100)
    return [judge(name, tqdm(seeds, name, leave=False, disable=None)) for name in PLANTS]
