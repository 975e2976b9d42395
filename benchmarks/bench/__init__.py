"""Speed and memory, beside CasADi with IPOPT and with fatrop.

Each table is a module with ``run(out, quick)``, which returns its rows and may draw into `out`.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from ...hypergraph.arguments import as_choice
from ..machine import describe_machine
from ..output import format_table, write_csv

__all__ = ["NAMES", "run"]

_WITH_PEERS = (
    "cold",
    "closed_loop",
    "growth",
    "startup",
    "no_guess",
    "tracking",
    "exported",
    "cops",
    "cutest",
)
NAMES = (
    *_WITH_PEERS,
    "exact",
    "derivatives",
    "edges",
    "structure",
    "graphs",
    "sweeps",
    "campaign",
    "deadline",
    "fallbacks",
)


def run(names: Sequence[str], out: Path, quick: bool) -> bool:
    """Measure the named tables, or all if none is named; print each and write it as CSV.

    Returns
    -------
    bool
        Whether every table could be measured. A missed goal is a result and not a failure.
    """
    chosen = [as_choice(name, "benchmark", NAMES) for name in dict.fromkeys(names or NAMES)]
    machine = describe_machine()
    write_csv(Path(out, "machine.csv"), [machine])
    print(", ".join(f"{key} {value}" for key, value in machine.items()), flush=True)
    failed = [name for name in chosen if not _run_one(name, Path(out), quick)]
    if failed:
        print(f"\nNot measured: {', '.join(failed)}", file=sys.stderr)
    return not failed


def _run_one(name: str, out: Path, quick: bool) -> bool:
    if name in _WITH_PEERS and importlib.util.find_spec("casadi") is None:
        print(f"\n{name} needs CasADi: pip install '.[bench]' in a clone", file=sys.stderr)
        return False
    began = time.perf_counter()
    try:
        module = importlib.import_module(f"{__name__}.{name}")
        print(f"\n{name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
        rows = module.run(out, quick)
        print(format_table(rows))
        path = write_csv(out / f"{name}.csv", rows)
    except Exception as error:
        print(f"{name} failed: {type(error).__name__}: {error}", file=sys.stderr)
        return False
    print(f"Wrote {path} after {time.perf_counter() - began:.0f} s", flush=True)
    return True
