"""A peer that tries the straight line and then random starts, for as long as it is given."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array, as_bounds
from ..problems import Case
from .peers import Peer, PeerResult

_CHILD = f"import sys; from {__name__} import _work; _work(sys.argv[1])"
FEASIBLE = 1e-5


class Restarts(NamedTuple):
    """The quickest feasible plan, or else the first; the number of starts; and their CPU time."""

    best: PeerResult
    starts: int
    seconds: float


def restarted(
    case: Case, solver: str, seconds: float, compiled: bool, timeout: float
) -> Restarts | None:
    """Begin new solves until `seconds` of CPU time are spent. The last one may overrun.

    A peer can loop forever inside one iteration, so it runs in a process of its own. What it has
    found when `timeout` ends that process still counts.
    """
    import cloudpickle

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "job").write_bytes(cloudpickle.dumps((case, solver, seconds, compiled)))
        command, env = [sys.executable, "-P", "-c", _CHILD, folder], os.environ | {"TMPDIR": folder}
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(command, env=env, timeout=timeout)
        answer = Path(folder, "answer")
        return pickle.loads(answer.read_bytes()) if answer.exists() else None


def is_feasible(case: Case, plan: PeerResult) -> bool:
    """Tell whether a plan passes the case's own check."""
    return plan.tf >= 0 and case.violation(plan.tf, plan.states, plan.inputs) <= FEASIBLE


def _work(folder: str) -> None:
    case, solver, seconds, compiled = pickle.loads(Path(folder, "job").read_bytes())
    peer, random = Peer(case, solver, case.N, compiled=compiled), np.random.default_rng(0)
    best, least, starts, spent = None, np.inf, 0, 0.0
    while best is None or spent < seconds:
        began = time.process_time()
        plan = peer.solve()
        starts, spent = starts + 1, spent + time.process_time() - began
        if plan.converged and plan.tf < least and is_feasible(case, plan):
            best, least = plan, plan.tf
        best = best or plan
        Path(folder, "draft").write_bytes(pickle.dumps(Restarts(best, starts, spent)))
        Path(folder, "draft").replace(Path(folder, "answer"))
        peer.start_at(*_random_guess(case, random))


def _random_guess(case: Case, random: np.random.Generator) -> tuple[float, Array, Array]:
    """Return a duration near the case's guess, a bent line, and inputs of four random levels."""
    start, target = np.array(case.start, dtype=float), np.array(case.target, dtype=float)
    way, progress = case.wrap(np.nan_to_num(target - start)), np.linspace(0.0, 1.0, case.N + 1)
    bends = 0.5 * random.standard_normal(case.states) * np.where(way, way, 1.0)
    states = start[:, None] + np.outer(way, progress) + np.outer(bends, np.sin(np.pi * progress))
    lower, upper = as_bounds(case.u_bounds, "u_bounds", case.inputs)
    lower = np.where(np.isinf(lower), np.minimum(upper, 1.0) - 2, lower)
    levels = random.uniform(lower, np.where(np.isinf(upper), lower + 2, upper), (4, case.inputs))
    return (
        case.tf_guess * 3 ** random.uniform(-1.0, 1.0),
        states.T.clip(*as_bounds(case.x_bounds, "x_bounds", case.states)).T,
        levels[4 * np.arange(case.N) // case.N].T,
    )
