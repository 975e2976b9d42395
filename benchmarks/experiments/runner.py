"""`hyperocp reproduce`: run experiments, and keep the report up to date after each."""

from __future__ import annotations

import contextlib
import importlib
import time
import traceback
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..machine import describe_machine
from ..output import format_table
from . import TITLES
from .record import Record
from .report import section, tally, write_report


def run(names: Sequence[str], out: Path, quick: bool, task: Any = None) -> list[str]:
    """Run the experiments one after the other, and return the names of those that failed.

    The report keeps the folder's earlier results of other experiments, if they come from the same
    hardware and versions. `task` replaces the paper's in the timing experiment.
    """
    machine = describe_machine()
    records = _earlier(out, machine, names)
    for count, name in enumerate(names, 1):
        print(f"[{count}/{len(names)}] {name}: {TITLES[name]}", flush=True)
        started = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
        record = records[name] = Record(name, out, quick, machine, started)
        try:
            _measure(record, *([task] if task else []))
        finally:
            record.save()
            report = write_report([records[n] for n in TITLES if n in records], machine, out)
            if record.outcome == "interrupted":
                print(f"\nThe results so far are in {report}")
        print(f"      {record.outcome} after {record.seconds:.1f} s {record.error}".rstrip())
    print(f"\n{format_table([{'experiment': name, **tally(records[name])} for name in names])}")
    print(f"\nWrote {report}, with the figures and CSV files beside it")
    return [name for name in names if records[name].outcome == "failed"]


def _earlier(out: Path, machine: dict[str, str], names: Sequence[str]) -> dict[str, Record]:
    records = {}
    for name in TITLES.keys() - set(names):
        # A record that is missing or damaged, or has lost a picture, is just left out.
        with contextlib.suppress(OSError, ValueError, TypeError, LookupError, AttributeError):
            record = Record.load(out, name)
            if record.machine == machine and section(record):
                records[name] = record
    return records


def _measure(record: Record, *arguments: Any) -> None:
    started, log = time.perf_counter(), record.out / f"{record.name}_traceback.txt"
    log.unlink(missing_ok=True)
    try:
        with warnings.catch_warnings():
            # The paper's smallest grids are coarse on purpose, and their error is measured.
            warnings.filterwarnings("ignore", ".*errs by .* in one interval", UserWarning)
            importlib.import_module(f".{record.name}", __package__).run(record, *arguments)
    except KeyboardInterrupt:
        record.outcome = "interrupted"
        raise
    except Exception as error:
        record.outcome = "failed"
        record.error = " ".join(f"{type(error).__name__}: {error}".split())
        log.write_text(traceback.format_exc(), encoding="utf-8")
        record.data.append(log.name)
    finally:
        record.seconds = time.perf_counter() - started
