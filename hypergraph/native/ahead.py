"""Fill the disk cache from a second process, while this one compiles something else.

numba compiles under one lock, so threads would not help. If the process fails, nothing is lost:
each entry point is then compiled where it is needed.
"""

import atexit
import contextlib
import os
import subprocess
import sys
from collections.abc import Sequence

_SCRIPT = """
import importlib, sys
for name in sys.argv[1:]:
    module, _, entry = name.rpartition(".")
    getattr(importlib.import_module(module), entry).address
    print(name, flush=True)
"""
_MARK = "HYPEROCP_COMPILE_IN_PROCESS"


def is_possible() -> bool:
    """Tell whether there is a second core, and an interpreter to start on it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    return (cores or 1) > 1 and is_python and not os.environ.get(_MARK)


class Assistant:
    """A process that compiles the named entry points in turn."""

    def __init__(self, names: Sequence[str]) -> None:
        self._pending: list[str] = []
        self._owner = os.getpid()
        env = os.environ | {_MARK: "1", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        with contextlib.suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SCRIPT, *names],
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
            )
            self._pending = list(names)
            atexit.register(self._stop)

    def wait_for(self, name: str) -> None:
        """Return once the entry point is in the cache, or will not get there."""
        while name in self._pending and os.getpid() == self._owner:
            assert self._process.stdout is not None
            has_ended = not self._process.stdout.readline()
            self._pending = [] if has_ended else self._pending[1:]
            if not self._pending:
                self._stop()

    def _stop(self) -> None:
        if os.getpid() == self._owner:
            with self._process:
                self._process.kill()
