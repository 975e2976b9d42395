"""Closed-loop simulation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, as_positive, as_vector
from ...hypergraph.errors import ModelError
from ...plants import Plant, as_plant
from ...plants.integration import IntegrationError
from ..command import Controller, check_controller, takes_time
from ..estimation.feedback import OutputFeedback
from ..mpc.receding import MPC, Preset
from ..progress import Progress
from .run import Run
from .signals import Reference, Sensor
from .true_plant import TruePlant

MAX_STEPS = 5_000_000
# A few tiny steps are normal at the end of a plan; this many in a row mean that time has stopped.
_TINY_STEPS = 20


def simulate(
    plant: Any,
    controller: Controller,
    x_start: Any,
    x_target: Any,
    duration: float,
    *,
    measurement: Callable[[Array], Any] | None = None,
    preview: bool = False,
    noise: Any = 0.0,
    seed: int = 0,
    disturbance: Any = None,
    pushes: Any = None,
    delay: float = 0.0,
    u_start: Any = 0.0,
    clock: float | Callable[[float], float] | None = None,
    tiny_dt: float | None = None,
    progress: bool | None = None,
) -> Run:
    """Reset a controller and run it against a plant.

    Parameters
    ----------
    plant : Plant
        The true plant, which may differ from the controller's model. It is integrated accurately.
    controller : object
        Anything with ``step(x, x_target, elapsed=...)`` and ``reset()``. It also gets the time,
        if its `step` has the argument ``t``.
    x_start : array_like
        The state at time 0.
    x_target : array_like, callable or None
        The target, or a function of time that returns it. For a controller with a fixed horizon,
        it may have a column for each node.
    duration : float
        The time to simulate, in at most 5,000,000 steps.
    measurement : callable, optional
        ``y = measurement(x)`` is what the controller gets. By default that is the whole state, or
        for an `OutputFeedback` what its estimator expects.
    preview : bool
        Whether a controller with a fixed horizon sees the function `x_target` at all of its
        nodes. By default it gets the present value, and a change comes as a surprise.
    noise : float or array_like
        The standard deviation of Gaussian measurement noise, for all components or for each.
    seed : int
        Seeds the noise.
    disturbance : array_like or callable, optional
        A vector that is added to f, or a function of time that returns one.
    pushes : dict or list of pairs, optional
        ``{time: jump}``: at each time, the jump is added to the state.
    delay : float
        How long an input takes to reach the plant.
    u_start : array_like
        The input that acts until the first command arrives.
    clock : float or callable, optional
        A fixed period between steps, or a function of time that returns the next period. The
        controller learns of it through ``elapsed``. By default each input is held for its dt.
    tiny_dt : float, optional
        After 20 MPC steps in a row with a dt no longer than this, the run ends. If a push, a
        disturbance or a change of target can still come, it goes on instead, and holds each such
        input for a thousandth of `duration`. Defaults to ``5e-6 * duration``.
    progress : bool, optional
        Whether to show a progress bar once the run has taken two seconds. By default it shows
        on terminals and in notebooks.

    Returns
    -------
    Run
        If the plant's state escapes, the run up to that point, with the outcome "diverged".
    """
    plant = as_plant(plant)
    check_controller(controller, plant)
    truth = TruePlant(plant, x_start, u_start, delay, disturbance, pushes)
    if measurement is None and isinstance(controller, OutputFeedback):
        measurement = controller.estimator.measurement
    sensor = Sensor(measurement, noise, seed, truth.x)
    reference = Reference(x_target, plant, controller, preview)
    pace = _Pace(duration, clock, tiny_dt, plant.dt, _has_sample_time(controller))
    log = _Log(plant, truth, keeps_measurements=measurement is not None)
    timed = takes_time(controller)
    controller.reset()
    if isinstance(controller, OutputFeedback):
        controller.assume_input(truth.u)
    elapsed = None
    with Progress("simulating", pace.duration, progress) as bar:
        while truth.t < pace.duration:
            y = sensor(truth.x)
            target, goal = reference.at(truth.t)
            now = {"t": truth.t} if timed else {}
            command = controller.step(y.copy(), target, elapsed=elapsed, **now)
            u = as_vector(command.u, "the controller's input", plant.input_names)
            period = pace.period(command, truth.t)
            if pace.stalled and not (truth.eventful or callable(x_target)):
                return log.run("tiny_dt", f"dt fell to {command.dt:.3g} s, so time stood still")
            try:
                truth.run(u, pace.next_time(truth.t, period))
            except IntegrationError as error:
                return log.run("diverged", f"at t = {truth.t:g}, {error}")
            elapsed = None if clock is None and period == command.dt else period
            log.add(y, u, goal, command)
            bar.show(truth.t)
    return log.run("finished", "")


def _has_sample_time(controller: Any) -> bool:
    """Tell whether a controller, or the one inside it, is an MPC with a fixed dt."""
    inner = getattr(controller, "controller", None) or getattr(controller, "mpc", None)
    return isinstance(controller, MPC | Preset) or (inner is not None and _has_sample_time(inner))


class _Pace:
    """Decides how long each input is held."""

    def __init__(
        self, duration: Any, clock: Any, tiny_dt: Any, plant_dt: float | None, is_sampled: bool
    ) -> None:
        self._is_sampled = is_sampled
        self.duration = as_positive(duration, "duration")
        if plant_dt is not None:
            self._check_steps(self.duration / plant_dt, plant_dt)
        self.stalled = False
        self._clock = clock if clock is None or callable(clock) else as_positive(clock, "clock")
        tiny_dt = 5e-6 * self.duration if tiny_dt is None else tiny_dt
        self._tiny_dt = as_positive(tiny_dt, "tiny_dt", zero=True)
        self._tiny_steps = 0
        self._steps = 0

    def period(self, command: Any, t: float) -> float:
        self._steps += 1
        regular = command.mode == "lqr"
        if callable(self._clock):
            period, regular = as_positive(self._clock(t), "clock(t)"), False
        elif self._clock is not None:
            period, regular = self._clock, True
        else:
            period = as_positive(command.dt, "the controller's dt", zero=True)
            # A fixed sample time may be short, but it is not falling.
            tiny = period <= self._tiny_dt and not regular and not self._is_sampled
            self._tiny_steps = self._tiny_steps + 1 if tiny else 0
            self.stalled = self._tiny_steps > _TINY_STEPS
        self._check_steps(self._steps, period)
        if regular:
            self._check_steps((self.duration - t) / period if period else np.inf, period)
        return max(period, 1e-3 * self.duration) if self.stalled else period

    def _check_steps(self, steps: float, period: float) -> None:
        if steps > MAX_STEPS:
            raise ModelError(
                f"duration = {self.duration:g} in steps of {period:g} is past the limit of "
                f"{MAX_STEPS:,} steps"
            )

    def next_time(self, t: float, period: float) -> float:
        # Rounding in the sum of the periods must not leave a sliver for one more step.
        return self.duration if t + period * (1 + 1e-4) >= self.duration else t + period


class _Log:
    """Collects the steps of a run. It keeps no plans, so its memory stays small."""

    def __init__(self, plant: Plant, truth: TruePlant, keeps_measurements: bool) -> None:
        self._plant, self._truth = plant, truth
        self._numbers = [0.0, *truth.x.tolist()]
        self._held: list[float] = []
        self._words: list[str] = []
        self._measurements: list[Array] | None = [] if keeps_measurements else None
        self._estimates: dict[int, Array] = {}

    def add(self, y: Array, u: Array, target: Array, command: Any) -> None:
        if self._measurements is not None:
            self._measurements.append(y)
        if (estimate := getattr(command, "estimate", None)) is not None:
            self._estimates[len(self._words) // 2] = np.array(estimate, dtype=float)
        self._numbers += self._truth.t, *self._truth.x.tolist()
        self._held += command.N, command.dt, command.cpu_time, *u.tolist(), *target.tolist()
        self._words += command.mode, command.status

    def run(self, outcome: str, message: str) -> Run:
        plant = self._plant
        n, m = plant.n_states, plant.n_inputs
        path = np.array(self._numbers).reshape(-1, 1 + n).T.copy()
        held = np.array(self._held, dtype=float).reshape(-1, 3 + m + n).T.copy()
        estimates = None
        if self._estimates:
            estimates = np.full((n, held.shape[1]), np.nan)
            estimates[:, list(self._estimates)] = np.transpose(list(self._estimates.values()))
        knots, cubics = self._truth.path.cubics(path[0, -1])
        return Run(
            time=path[0],
            states=path[1:],
            inputs=held[3 : 3 + m],
            targets=held[3 + m :],
            N=held[0].astype(np.int64),
            dt=held[1],
            mode=np.array(self._words[0::2], dtype=str),
            status=np.array(self._words[1::2], dtype=str),
            cpu_time=held[2],
            state_names=plant.state_names,
            input_names=plant.input_names,
            outcome=outcome,
            message=message,
            measurements=np.transpose(self._measurements) if self._measurements else None,
            estimates=estimates,
            _knots=knots,
            _cubics=cubics,
        )
