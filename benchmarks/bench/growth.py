"""Growth with N of time and memory: Van der Pol, Euler, cold, each in a fresh process."""

from __future__ import annotations

import json
import math
import sys
import tracemalloc
from pathlib import Path
from typing import Any

from ..output import new_figure, save_figure
from .measure import Rows, at_most, in_fresh_process, in_turns
from .peers import Peer
from .workloads import OSCILLATOR

_CHILD = f"import sys; from {__name__} import _report; _report(sys.argv[1], int(sys.argv[2]))"
_SMALL, _LARGE, _HUGE = 500, 5000, 100_000
_GROWTH_LIMIT, _MEMORY_LIMIT_MB = 14, 1000


def run(out: Path, quick: bool) -> Rows:
    """Measure each solver at each N.

    "allocated" is the peak of Python's and numpy's allocations while the problem is built and
    solved, which a peer's C++ escapes. "process" is the peak resident size, libraries included.
    A peer's process has imported this package too, which adds a constant to its size.
    """
    jobs = [("interior", N) for N in ((_SMALL, _LARGE) if quick else (50, _SMALL, _LARGE, _HUGE))]
    if not quick:
        jobs += [(peer, N) for peer in ("fatrop", "ipopt") for N in (50, _SMALL, _LARGE)]
    rows: Rows = [in_fresh_process(_CHILD, *job) for job in jobs]
    ours = {row["N"]: row for row in rows if row["solver"] == "interior"}
    ours[_LARGE]["verdict"] = _growth(ours[_SMALL], ours[_LARGE])
    if _HUGE in ours:
        ours[_HUGE]["verdict"] = "MB: " + at_most(
            float(ours[_HUGE]["process MB"]), _MEMORY_LIMIT_MB
        )
    for row in rows:
        if math.isnan(float(row["tf"])):
            row["verdict"] = "not solved"
    _draw(rows, out / "growth")
    return rows


def _growth(small: dict[str, Any], large: dict[str, Any]) -> str:
    time, memory = (large[key] / small[key] for key in ("ms per iteration", "allocated MB"))
    verdict = at_most(max(time, memory), _GROWTH_LIMIT)
    return f"time x {time:.1f} and memory x {memory:.1f} from N = {_SMALL}: {verdict}"


def _report(solver: str, N: int) -> None:
    """Print one row. This runs in the fresh process."""
    result: Any
    if solver == "interior":
        OSCILLATOR.solve_call(solver)()
        tracemalloc.start()
        call: Any = OSCILLATOR._replace(N=N).solve_call(solver)
        result = call()
        allocated = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        iterations = result.solution.iterations
    else:
        peer = Peer(OSCILLATOR.case, solver, N, OSCILLATOR.integrator)
        solver, call, result, allocated = peer.label, peer.run, peer.solve(), math.nan
        iterations = result.iterations
    (time,) = in_turns([call], 0.5, 1 if N == _HUGE else 3)
    row = {
        "solver": solver,
        "N": N,
        "tf": result.tf if result.converged else math.nan,
        "iterations": iterations,
        "ms": 1e3 * time,
        "ms per iteration": 1e3 * time / max(iterations, 1),
        "allocated MB": allocated,
        "process MB": peak_bytes() / 1e6,
    }
    print(json.dumps(row))


def peak_bytes() -> float:
    """Return the peak resident size of this process, or NaN where that is not known."""
    if sys.platform == "linux":
        # Here getrusage would report the parent's peak if that is higher.
        status = Path("/proc/self/status").read_text()
        return 1024 * float(status.partition("VmHWM:")[2].split()[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return math.nan


def _draw(rows: Rows, path: Path) -> None:
    figure, axes = new_figure(1, 2)
    labels = {"ms per iteration": "time per iteration (ms)", "process MB": "peak memory (MB)"}
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        for solver in dict.fromkeys(row["solver"] for row in rows):
            points = [(row["N"], row[key]) for row in rows if row["solver"] == solver]
            ax.plot(*zip(*points, strict=True), "o-", label=solver)
        ax.set(xscale="log", xlabel="intervals N", ylabel=label)
    axes[0].set_yscale("log")
    axes[1].set_ylim(bottom=0)
    axes[0].legend()
    save_figure(figure, path)
