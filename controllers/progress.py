"""A progress bar that appears only once a task has proved long."""

from __future__ import annotations

import math
import sys
from time import perf_counter
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """Counts up to `total`. If `wanted` is None, it shows on terminals and in notebooks."""

    def __init__(self, task: str, total: float, wanted: bool | None) -> None:
        if wanted is None:
            wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._due = perf_counter() + _QUIET_SECONDS if wanted else math.inf
        self._task, self._total = task, total
        self._bar: Any = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, done: float) -> None:
        """Report how much is done."""
        done = min(done, self._total)
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif perf_counter() >= self._due:
            from tqdm import tqdm

            layout = self._task + " {percentage:3.0f}%|{bar}| {elapsed}"
            self._bar = tqdm(total=self._total, initial=done, bar_format=layout, leave=False)
