"""Any controller, driven by measurements."""

from __future__ import annotations

import copy
import math
from collections import deque
from time import perf_counter
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_bounds, as_positive, as_vector
from ...plants import Plant
from ...plants.plant import as_partial, as_time
from ..command import Command, check_controller, step_within_deadline, takes_time
from ..limits import Bounds, clip, rate_window
from .estimator import Estimator
from .window import FITTED


class OutputFeedback:
    """Feeds a controller with an estimator's state, and removes the estimated bias from its input.

    The input stays within the controller's bounds and rate limits. The estimator's time counts
    toward the controller's deadline.

    Parameters
    ----------
    controller : object
        Anything with ``step(x, x_target, elapsed=...)`` and ``reset()``.
    estimator : Estimator
        It is reset now, and from then on updated by each step.
    delay : float
        The time from a measurement until the input that answers it acts. The controller is given
        the state that is predicted for that moment.
    """

    def __init__(self, controller: Any, estimator: Estimator, delay: float = 0.0) -> None:
        if not isinstance(estimator, Estimator):
            raise ModelError(f"estimator must be an Estimator, not {estimator!r}")
        check_controller(controller, estimator.plant)
        self._controller, self._estimator = controller, estimator
        self._delay = as_positive(delay, "delay", zero=True)
        if (dt := estimator.plant.dt) and abs(self._delay / dt - round(self._delay / dt)) > 1e-6:
            raise ModelError(f"delay must be a whole multiple of the plant's dt = {dt:g}")
        self._timed = takes_time(controller)
        self._unbounded = as_bounds(None, "u_bounds", estimator.plant.n_inputs)
        self._forget(None)

    def __repr__(self) -> str:
        return f"OutputFeedback({self._controller!r}, {self._estimator!r}, delay={self._delay:g})"

    @property
    def controller(self) -> Any:
        """The controller that works on the state."""
        return self._controller

    @property
    def estimator(self) -> Estimator:
        """The estimator."""
        return self._estimator

    @property
    def delay(self) -> float:
        """The time from a measurement until its input acts."""
        return self._delay

    @property
    def plant(self) -> Plant:
        """The estimator's model."""
        return self._estimator.plant

    @property
    def preview(self) -> Array | None:
        """The times of a reference's columns from the present step, if the controller takes one."""
        preview = getattr(self._controller, "preview", None)
        return None if preview is None else preview + self._delay

    def reset(self, last_input: Any = None) -> None:
        """Forget all earlier steps. `last_input`, or zero, acts until the first command does."""
        if last_input is None:
            self._controller.reset()
        else:
            last_input = as_vector(last_input, "last_input", self.plant.input_names)
            self._controller.reset(last_input)
        self._forget(last_input)

    def assume_input(self, u: Any) -> None:
        """Say which input acts until the first command does, with no effect on rate limits."""
        self._sent[0] = (-math.inf, as_vector(u, "u", self.plant.input_names, broadcast=True))

    def _forget(self, last_input: Array | None) -> None:
        sizes = np.abs(self._u_bounds())
        # People write huge bounds for none, and those say nothing of an input's size.
        self._estimator.reset(input_scale=np.where(sizes < 1e6, sizes, 0.0).max(axis=0))
        acting = np.zeros(self.plant.n_inputs) if last_input is None else last_input
        # Each input that acts or will act, with the time from which it does.
        self._sent: deque[tuple[float, Array]] = deque([(-math.inf, acting)])
        self._last_input, self._last_dt = last_input, 0.0
        # The times of the last command and the last estimate, on a clock of this object's own.
        self._commanded: float | None = None
        self._estimated: float | None = None
        self._t = 0.0

    def prepare(self, x: Any, x_target: Any = None) -> None:
        """Compile everything now, for a first state near `x`, so that no step has to."""
        if hasattr(self._controller, "prepare"):
            self._controller.prepare(x, x_target)
        if self._estimated is None:
            self._estimator.update(None)
            acting = self._sent[0]
            self._forget(self._last_input)
            self._sent[0] = acting

    def step(
        self, y: Any, x_target: Any = None, *, elapsed: float | None = None, t: float | None = None
    ) -> Command:
        """Return the command for a measurement, with the estimated state as its `estimate`.

        Parameters
        ----------
        y : array_like
            The measurement, with NaN for what is missing.
        x_target : array_like
            Whatever the controller takes.
        elapsed : float, optional
            The time since the last step, if that was not its command's `dt`.
        t : float, optional
            The present time, for whatever depends on it. By default it counts on from 0.
        """
        started = perf_counter()
        y = None if y is None else as_partial(y, "y", self._estimator.n_outputs)
        held = self._last_dt if elapsed is None else as_positive(elapsed, "elapsed", zero=True)
        is_first = self._commanded is None
        now = 0.0 if self._commanded is None else self._commanded + held
        t = (0.0 if is_first else self._t + held) if t is None else as_time(t)
        estimate = self._estimate(y, now, t)
        x, remarks = estimate.copy(), []
        if self._estimator.status not in FITTED:
            remarks.append("The estimator's fit failed, so it predicts.")
        if self._delay:
            predicted = self._estimator.predict(self._inputs(now, now + self._delay))
            if np.isfinite(predicted).all():
                x = predicted
            else:
                remarks.append("The dynamics fail within the delay, so it is not allowed for.")
        timing = {"elapsed": elapsed, "t": t + self._delay} if self._timed else {"elapsed": elapsed}
        command = copy.copy(step_within_deadline(self._controller, started, x, x_target, **timing))
        wanted = as_vector(command.u, "the controller's input", self.plant.input_names)
        window = self._u_bounds()
        if self._last_input is not None and not is_first and hasattr(self._controller, "du_bounds"):
            window = rate_window(self._last_input, held, self._controller.du_bounds, window)
        u = clip(wanted - self._estimator.bias, *window)
        self._sent.append((now + self._delay, u))
        self._last_input, self._last_dt, self._commanded, self._t = u, command.dt, now, t
        command.u, command.estimate = u.copy(), estimate
        if remarks:
            command.message = " ".join([*remarks, command.message]).strip()
        command.cpu_time = perf_counter() - started
        return command

    def _estimate(self, y: Array | None, now: float, t: float) -> Array:
        """Bring the estimator up to the present. A step that the controller refused has done so."""
        estimator, before = self._estimator, self._estimated
        if before is None:
            estimator.update(y, t=t)
        elif now > before or before == self._commanded:
            *earlier, (u, span) = self._inputs(before, now)
            for piece in earlier:
                estimator.update(None, *piece)
            estimator.update(y, u, span, t=t)
        self._estimated = max(now, before or 0.0)
        while len(self._sent) > 1 and self._sent[1][0] <= now:
            self._sent.popleft()
        return estimator.x

    def _inputs(self, start: float, stop: float) -> list[tuple[Array, float]]:
        """Return each input that acts between two times, and for how long."""
        rounding = 1e-6 * (stop - start)
        pieces, acting = [], self._sent[0][1]
        for begins, u in self._sent:
            if begins > stop - rounding:
                break
            if begins > start + rounding:
                pieces.append((acting, begins - start))
                start = begins
            acting = u
        return [*pieces, (acting, stop - start)]

    def _u_bounds(self) -> Bounds:
        return getattr(self._controller, "u_bounds", self._unbounded)
