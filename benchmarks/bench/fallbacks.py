"""How often each fallback is needed, on seeded runs with model error, noise and a push."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ...controllers import TimeOptimalMPC
from ...plants import Plant
from ...plants.integration import IntegrationError
from ..problems import AWKWARD, PUBLISHED, VAN_DER_POL
from ..problems.case import Case
from .measure import Rows

_CASES = (
    "speed-limited mass",
    "particle steering",
    "two-link arm",
    "pendulum swing-up",
    "rate-limited mass",
)
_KINDS = ("previous_plan", "longer_horizon", "softened", "new_search")
_N, _PUSHED_STEP, _MOST_STEPS = 30, 10, 300
# In shares of each state's range along the nominal plan.
_NOISE, _PUSH, _ARRIVED = 1e-3, 0.03, 0.03
# A run that has not arrived after this many nominal durations counts with this time.
_PATIENCE = 3.0


def run(out: Path, quick: bool) -> Rows:
    """Run each problem with several seeds."""
    cases = [VAN_DER_POL, *(case for case in (*PUBLISHED, *AWKWARD) if case.name in _CASES)]
    rows: Rows = []
    for case in cases[: 2 if quick else None]:
        scenario, statuses = _Scenario(case), Counter[str]()
        times, cpu = np.array([scenario.run(s, statuses) for s in range(1 if quick else 6)]).T
        row: dict[str, Any] = {
            "problem": case.name,
            "runs": len(times),
            "arrived": int((times < _PATIENCE).sum()),
        }
        row |= {"mean time / nominal": float(times.mean()), "cpu ms per run": 1e3 * cpu.mean()}
        rows.append(row | {kind: statuses[kind] for kind in _KINDS})
    return rows


class _Scenario:
    """One problem, with its controller and a true plant whose inputs have another gain."""

    def __init__(self, case: Case) -> None:
        self._case, self._mpc = case, TimeOptimalMPC(case.build(_N))
        nominal = self._mpc.problem.solve(case.start, case.target)
        self._tf, self._ranges = nominal.tf, np.ptp(nominal.states, axis=1)
        self._goal = np.array(case.target, dtype=float)
        self._plant = Plant(case.dynamics, case.states, case.inputs)

    def run(self, seed: int, statuses: Counter[str]) -> tuple[float, float]:
        """Return the arrival time over the nominal one, and the later steps' seconds."""
        case, mpc, random = self._case, self._mpc, np.random.default_rng(seed)
        mpc.reset()
        gain, x = random.uniform(0.9, 1.1), np.array(case.start, dtype=float)
        time = cpu = 0.0
        for step in range(_MOST_STEPS):
            noise, push = self._ranges * random.standard_normal((2, case.states))
            command = mpc.step(x + _NOISE * noise, case.target)
            cpu += command.cpu_time if step else 0.0
            statuses[command.status] += 1
            try:
                x = self._plant.advance(x, gain * command.u, command.dt)
            except IntegrationError:
                break
            x, time = x + (step == _PUSHED_STEP) * _PUSH * push, time + command.dt / self._tf
            if time >= _PATIENCE:
                break
            if np.nanmax(np.abs(case.wrap(x - self._goal)) / self._ranges) < _ARRIVED:
                return time, cpu
        return _PATIENCE, cpu
