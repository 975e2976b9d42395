"""Orders of the fallbacks, compared on the same seeded runs with model error, noise and a push."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

from ...controllers import TimeOptimalMPC
from ...controllers.mpc.fallbacks import (
    Escape,
    Fallback,
    LongerHorizon,
    NewSearch,
    PreviousPlan,
    Softened,
    UseReserve,
)
from ...controllers.mpc.timing import Shortening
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
_KINDS = {
    "previous_plan": (UseReserve, PreviousPlan, Escape),
    "longer_horizon": (LongerHorizon,),
    "softened": (Softened,),
    "new_search": (NewSearch,),
}
_CHEAP = tuple(_KINDS)[:-1]
_N, _PUSHED_STEP, _MOST_STEPS = 30, 10, 300
# In shares of each state's range along the nominal plan.
_NOISE, _PUSH, _ARRIVED = 1e-3, 0.03, 0.03
# A run that has not arrived after this many nominal durations counts with this time.
_PATIENCE = 3.0


def run(out: Path, quick: bool) -> Rows:
    """Try each order of the cheap fallbacks ahead of the search, and the search first."""
    from tqdm import tqdm

    cases = [VAN_DER_POL, *(case for case in (*PUBLISHED, *AWKWARD) if case.name in _CASES)]
    scenarios = [_Scenario(case) for case in cases[: 2 if quick else None]]
    orders = [(*order, "new_search") for order in itertools.permutations(_CHEAP)]
    orders.append(("new_search", *_CHEAP))
    rows: Rows = []
    for order in tqdm(orders, "fallbacks", leave=False, disable=None):
        seeds = range(1 if quick else 6)
        times, cpu, fallbacks = np.array([c.run(order, s) for c in scenarios for s in seeds]).T
        rows.append(
            {
                "order": " > ".join(order),
                "runs": len(times),
                "arrived": int((times < _PATIENCE).sum()),
                "mean time / nominal": float(times.mean()),
                "fallbacks per run": float(fallbacks.mean()),
                "cpu ms per run": 1e3 * float(cpu.mean()),
                "in use": "yes" if _arranged(order) == Shortening.fallbacks else "",
            }
        )
    return rows


def _arranged(order: tuple[str, ...]) -> tuple[Fallback, ...]:
    return tuple(f for name in order for f in Shortening.fallbacks if isinstance(f, _KINDS[name]))


class _Scenario:
    """One problem, with its controller and a true plant whose inputs have another gain."""

    def __init__(self, case: Case) -> None:
        self._case, self._mpc = case, TimeOptimalMPC(case.build(_N))
        nominal = self._mpc.problem.solve(case.start, case.target)
        self._tf, self._ranges = nominal.tf, np.ptp(nominal.states, axis=1)
        self._goal = np.array(case.target, dtype=float)
        self._plant = Plant(case.dynamics, case.states, case.inputs)

    def run(self, order: tuple[str, ...], seed: int) -> tuple[float, float, int]:
        """Return the arrival time over the nominal one, the later steps' seconds, and a count."""
        case, mpc, random = self._case, self._mpc, np.random.default_rng(seed)
        mpc.reset()
        mpc._supervisor.timing.fallbacks = _arranged(order)
        gain, x = random.uniform(0.9, 1.1), np.array(case.start, dtype=float)
        time, cpu, fallbacks = 0.0, 0.0, 0
        for step in range(_MOST_STEPS):
            noise, push = self._ranges * random.standard_normal((2, case.states))
            command = mpc.step(x + _NOISE * noise, case.target)
            cpu += command.cpu_time if step else 0.0
            fallbacks += command.status in order
            try:
                x = self._plant.advance(x, gain * command.u, command.dt)
            except IntegrationError:
                break
            x, time = x + (step == _PUSHED_STEP) * _PUSH * push, time + command.dt / self._tf
            if time >= _PATIENCE:
                break
            if np.nanmax(np.abs(case.wrap(x - self._goal)) / self._ranges) < _ARRIVED:
                return time, cpu, fallbacks
        return _PATIENCE, cpu, fallbacks
