"""The time that an analysis takes, and its limit."""

import math
import time

from ..native import Entry


class OutOfTime(Exception):
    """The limit was reached while a large graph was being ordered."""


class Stopwatch:
    """Counts the seconds spent inside ``with`` blocks, compilation left out."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit, self.seconds = limit, 0.0
        self._started = time.perf_counter()

    def __enter__(self) -> None:
        self._started = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.perf_counter() - self._started

    def load(self, *entries: Entry) -> None:
        """Compile entry points, or read them from the cache, while the watch stands still."""
        began = time.perf_counter()
        for entry in entries:
            entry.address  # noqa: B018
        self._started += time.perf_counter() - began

    def left(self) -> float:
        """Return the seconds until the limit."""
        return self.limit - self.seconds - (time.perf_counter() - self._started)

    def check(self) -> None:
        """Raise `OutOfTime` at the limit."""
        if self.left() < 0:
            raise OutOfTime
