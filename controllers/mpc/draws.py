"""A search that is spread over steps: its guesses, drawn a few at a time."""

from __future__ import annotations

import time

import numpy as np

from ..planning.guess import regridded
from ..planning.starts import Starts
from ..problem.trajectory import Path
from .replanner import HURRIED_LANES, Replanner
from .task import WORTH_STARTING, Task

_GUESSES, _STEPS, _PIECES = 3, 16, 5
# With no plan to beat, the longest guess lasts so many time scales, in turn.
_STRETCHES = (3.0, 6.0, 12.0)


class Draws:
    """Roll-outs from wherever the state is when the last ones are used up."""

    def __init__(self) -> None:
        self._seed, self._seconds = 0, 0.0
        self._starts: Starts | None = None
        self._drawn: list[Path] = []

    def next_guess(
        self, planner: Replanner, task: Task, to_beat: float | None = None
    ) -> Path | None:
        """Return a guess, or None if the step has too little time left to get one."""
        # Only the lack of a plan is a reason to overrun the deadline.
        least = WORTH_STARTING if to_beat is None else max(WORTH_STARTING, planner.draw_seconds)
        while not self._drawn:
            # The estimate decays, so that even a deadline too short for a draw lets one through.
            self._seconds *= 0.9
            if task.time_left < max(self._seconds, least):
                return None
            started = time.perf_counter()
            with np.errstate(all="ignore"):
                self._draw_half(planner, task, to_beat)
            self._seconds = max(self._seconds, time.perf_counter() - started)
            if self._starts is None and not self._drawn:
                return None
        guess = self._drawn.pop(0)[1 - len(task.ends.points) :]
        N = planner.covering(task, guess[0].steps.sum(), planner.fresh_N(task))
        return planner.fitted(regridded(guess, planner.problem, planner.counts(task, N)), task, N)

    def _draw_half(self, planner: Replanner, task: Task, to_beat: float | None) -> None:
        if self._starts is None:
            self._seed += 1
            N = planner.fresh_N(task) if self._seed % 2 else planner.N_max
            self._starts = Starts(planner.remainder(task, N), task.aim, self._seed, HURRIED_LANES)
            return
        scales = self._starts.time_scales
        shortest, longest = 0.7 * scales, _STRETCHES[(self._seed - 1) % len(_STRETCHES)] * scales
        if to_beat is not None:
            longest = to_beat * scales / scales.sum()
            shortest = 0.4 * longest
        steps = len(scales) * [_STEPS]
        self._drawn = self._starts.rolled_out(_GUESSES, steps, shortest, longest, _PIECES)
        self._starts = None
