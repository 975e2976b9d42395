"""The one loop of all MPCs. Its step is compiled; this is what users see of it."""

from __future__ import annotations

import abc
import copy
import math
import warnings
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_count, as_positive
from ...hypergraph.guard import guarded
from ...plants import Plant
from ...plants.plant import as_time
from ..command import Command
from ..planning.attempts import implicit_twin
from ..planning.guess import Guess, adopted, filled_in
from ..planning.line import straight_line
from ..planning.scales import estimate_scales
from ..planning.search import HURRIED_LANES
from ..planning.solvable import Solvable
from ..planning.starts import LIKELY, Starts
from ..problem.bounds import as_measurement
from ..problem.phase import Phase
from ..problem.plan import Plan, result_of
from ..problem.problem import Ends, Problem
from ..step import plans, state
from ..step.binding import Binding, Written
from ..step.state import STATUSES, Settings
from .running import Running, Saved

if TYPE_CHECKING:
    from ..export.exporting import Exported

# A fifth of the deadline is kept for the check of a result and the command, up to these seconds.
_MOST_RESERVE = 2e-3
_NUMBERS, _FLOAT = (float, int), np.dtype(np.float64)
# The frames from a warning up to the user's call of `step`.
_USER = 5


def _fingerprint(x_target: Any) -> Any:
    """Return what is equal for equal vectors, and for other kinds of target equals nothing."""
    if type(x_target) is np.ndarray:
        return (x_target.dtype, x_target.tobytes()) if x_target.ndim == 1 else object()
    if type(x_target) in (tuple, list):
        for value in x_target:
            if value is not None and not isinstance(value, _NUMBERS):
                return object()
        return tuple(x_target)
    return None if x_target is None else object()


class Loop(abc.ABC):
    """A controller that solves a problem at each step. Subclasses say how the horizon moves."""

    _points_on_the_way: int | None = None
    _adaptation: Any = None
    _running: Running | None = None
    _source: Problem | None = None
    _prepared: Plan | None = None
    _is_implicit = _has_warned = False
    _ends_at_target = True

    def __init__(self, definition: Solvable, deadline: Any, iterations: Any) -> None:
        if any(phase.stated_plant for phase in definition._problem().phases):
            raise ModelError("problem must have the same states in all phases to be run in a loop")
        self._definition, self.deadline = definition, deadline
        self._iterations = (
            None if iterations is None else as_count(iterations, "iterations", 1, 2**31)
        )
        # What the loop remembers, for as long as it has no compiled step.
        self._saved = Saved()

    def __getstate__(self) -> dict[str, Any]:
        saved = self._running.saved() if self._running else self._saved
        return vars(self) | {"_running": None, "_source": None, "_saved": saved._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_supervisor" in state:
            from .version_2 import converted

            state = converted(state)
        vars(self).update(state, _saved=Saved(**state["_saved"]))

    def _recover(self) -> None:
        if (running := self._running) is not None:
            running.control.plan.exists = False
            self._saved = running.saved()
        self._running = self._source = None

    @abc.abstractmethod
    def _configure(self, settings: Settings, problem: Problem) -> None:
        """Say how the horizon moves on."""

    def _capacity(self, problem: Problem) -> int:
        """Return the longest horizon."""
        return problem.counts[0]

    def _derived(self, problem: Problem) -> tuple[Problem, Written]:
        """Return the problem that the loop solves for the stated one, and what a step writes."""
        return problem, {}

    def _ends(self, problem: Problem, start: Array, x_target: Any) -> Ends:
        """Check a target that is no preview, and return the ends through all phases."""
        return problem.ends(start, x_target)

    def _take_preview(self, running: Running | None, x_target: Any) -> Array | None:
        """If the target has a column per node, give it to the step, and return it."""
        return None

    def _stated_phase(self) -> Phase:
        phases = self._definition._problem(self._points_on_the_way).phases
        running = self._running
        number = running.control.memory.phase if running else self._saved.memory.get("phase", 0)
        return phases[min(int(number), len(phases) - 1)]

    @property
    def plant(self) -> Plant:
        """The model."""
        return self._stated_phase().plant

    u_bounds = property(lambda self: self._stated_phase().u_bounds, doc="Lower and upper inputs.")
    x_bounds = property(lambda self: self._stated_phase().x_bounds, doc="Lower and upper states.")
    du_bounds = property(lambda self: self._stated_phase().du_bounds, doc="Lower and upper rates.")

    @property
    def depends_on_time(self) -> bool:
        """Whether the plant, an edge or a signal reads the time."""
        return self._definition._problem(self._points_on_the_way).depends_on_time

    @property
    def iterations(self) -> int | None:
        """How many iterations a warm start may take, or None if it runs to convergence."""
        return self._iterations

    @property
    def deadline(self) -> float | None:
        """The seconds that a step may take, or None. It can be changed between steps."""
        return self._deadline

    @deadline.setter
    def deadline(self, seconds: float | None) -> None:
        self._deadline = None if seconds is None else as_positive(seconds, "deadline")

    @guarded
    def reset(self, last_input: Any = None) -> None:
        """Start again at time 0, with a fresh horizon. Rate limits hold against `last_input`."""
        saved = Saved()
        if last_input is not None:
            u = as_measurement(last_input, "last_input", self._definition.plant.input_names)
            saved = Saved({"has_input": 1}, arrays={"last_input": u})
        self._saved = saved
        if self._running is not None:
            self._running.restore(saved)

    @guarded
    def prepare(self, x: Any, x_target: Any = None, *, guess: Any = None) -> None:
        """Compile everything now, so that not even the first step has to.

        Call it again after adding an edge to the problem. With `deadline`, `iterations` or a
        `guess`, it also finds the plan from which a first step near `x` then starts.

        Parameters
        ----------
        x, x_target : array_like or dict
            As for `step`.
        guess : Plan, Guess or array_like, optional
            Where the solve for that plan begins, in place of a search.
        """
        self._prepare(x, x_target, guess, bool(self._deadline or self._iterations))

    def _prepare(self, x: Any, x_target: Any, guess: Any, plans_ahead: bool) -> Running:
        start = as_measurement(x, "x", self._definition.plant.state_names)
        running = self._up_to_date(start, x_target)
        running.recovery.rehearse(self._sample_ends(running.binding.problem, start, x_target)[0])
        if guess is not None or plans_ahead:
            saved, self._prepared = running.saved(), None
            try:
                running.restore(Saved())
                if guess is not None:
                    self._start_from(running, guess, start, x_target)
                command = self._step(start, x_target, None, None, None, None, math.inf)
            finally:
                running = self._running or running
                running.restore(saved)
            if command.plan is not None and command.plan.converged and command.status != "softened":
                self._prepared = command.plan
        return running

    def export(
        self,
        folder: Any,
        x: Any,
        x_target: Any = None,
        *,
        name: str = "mpc",
        platform: str = "native",
    ) -> Exported:
        """Write the controller as a C library, as it is after `reset` and `prepare`.

        The folder gets a header, a static library, an example that tests itself, and a CMake file.
        The controller itself stays as it is.

        Parameters
        ----------
        folder : path
            It is made if need be. Other files in it are left alone.
        x, x_target : array_like or dict
            A first state and target, as for `prepare`.
        name : str
            The prefix of the files and of all names in C.
        platform : {"native", "aarch64-linux", "armv7-linux", "cortex-m7"}
            "native" is this very processor.

        Returns
        -------
        Exported
            The bytes of `code`, `constants`, `data` and `stack`.

        Raises
        ------
        ModelError
            If something needs Python. It is named, and nothing is written.
        """
        from ..export import exporting

        exporting.check_arguments(folder, name, platform)
        twin, start = self._twin(x, x_target)
        steps = exporting.record(twin, start, twin._aimed_at())
        return exporting.export(
            folder, name, platform, twin._fresh_binding(start, x_target), twin, steps
        )

    def _twin(self, x: Any, x_target: Any) -> tuple[Loop, Array]:
        """Return a copy for an export, which shares the problem and is prepared, and the state."""
        from ..export.exporting import check_binding

        twin, start = copy.copy(self), as_measurement(x, "x", self._definition.plant.state_names)
        twin._saved, twin._deadline = Saved(), None
        running = twin._up_to_date(start, x_target)
        check_binding(running.binding)
        # C has no search, so it needs the plan that one would find.
        guess = self._prepared if self._prepared and self._is_for(start) else None
        twin._prepare(start, x_target, guess, True)
        if not (running.control.settings.searches or self._iterations or self._deadline or guess):
            twin._prepared = None
        return twin, start

    def _example_graph(self) -> Any:
        return self._running.binding.graph if self._running else self._definition._example_graph()

    def _is_for(self, start: Array) -> bool:
        return self._prepared is not None and np.allclose(self._prepared.states[:, 0], start)

    def _aimed_at(self) -> Array:
        assert self._running is not None
        c = self._running.control
        return (c.reference.preview[:, -1] if c.reference.has_preview else c.target).copy()

    def _fresh_binding(self, start: Array, x_target: Any) -> Binding:
        """Return new memory, whose scratch is still zero, that is ready for a first step."""
        target, self._running, self._saved = self._aimed_at(), None, Saved()
        running = self._up_to_date(start, x_target)
        running.control.x[:], running.control.t = start, 0.0
        self._take_target(running, x_target)
        running.control.target[:] = target
        running.find_rest()
        running.make_room()
        if self._prepared is not None:
            running.start_from(self._prepared)
        return running.binding

    def _start_from(self, running: Running, guess: Any, start: Array, x_target: Any) -> None:
        problem = running.binding.problem
        ends, aim = self._sample_ends(problem, start, x_target)
        if isinstance(guess, Plan):
            path = adopted(result_of(guess).path(), problem, ends)
        elif isinstance(guess, str):
            raise ModelError(f"guess must be a Plan, a Guess or an array of states, not {guess!r}")
        else:
            guess = guess if isinstance(guess, Guess) else Guess(states=guess)
            likely = [
                N * leg.likely_dt
                for N, leg in zip(problem.counts, running.binding.legs, strict=True)
            ]
            line = straight_line(
                problem, aim, problem.counts, guess.durations(len(likely)) or likely
            )
            path = filled_in(guess, problem, line, ends)[0]
        scales = estimate_scales(problem, path, ends)
        plans.load_path(running.binding, path, scales, aim, running.control.plan)
        running.control.sizes[:] = scales[0].states
        running.control.memory.is_prepared = True

    def _sample_ends(self, problem: Problem, start: Array, x_target: Any) -> tuple[Ends, Ends]:
        """Return the ends as constraints, and with any target that only the cost knows."""
        preview = self._take_preview(None, x_target)
        start = np.clip(start, *problem.phases[0].x_bounds)
        if preview is None:
            aim = self._ends(problem, start, x_target)
        else:
            aim = Ends((start, preview[:, -1].copy()))
        free = Ends((aim.start, np.full(len(start), np.nan)))
        return aim if self._ends_at_target else free, aim

    def _up_to_date(self, x: Any, x_target: Any) -> Running:
        """Return the compiled step for the problem and the model as they are now."""
        source, running = self._definition._problem(self._points_on_the_way), self._running
        if running is not None and source is self._source and running.follow_model():
            return running
        problem, written = self._derived(source)
        if self._is_implicit:
            problem = implicit_twin(problem) or problem
        has_room = running is not None and running.control.settings.N_max >= self._capacity(problem)
        if not (
            running and has_room and running.adopt(problem, written) and running.follow_model()
        ):
            start = as_measurement(x, "x", source.phases[0].plant.state_names)
            saved = running.saved() if running else self._saved
            running = self._built(problem, written, start, x_target)
            running.restore(saved)
            self._running = running
        self._source = source
        return running

    def _built(self, problem: Problem, written: Written, start: Array, x_target: Any) -> Running:
        ends, aim = self._sample_ends(problem, start, x_target)
        starts = Starts(problem, aim, lanes=HURRIED_LANES)
        if starts.is_stiff and (twin := implicit_twin(problem)):
            problem, self._is_implicit = twin, True
        sample = straight_line(problem, aim, problem.counts, (LIKELY * starts.time_scales).tolist())
        settings, plant = Settings(), problem.phases[0].plant
        settings.iterations, settings.has_python = self._iterations or 0, True
        settings.ends_at_target, settings.has_free_time = (
            self._ends_at_target,
            problem.has_free_time,
        )
        settings.N_min, settings.N_max = problem.counts[0], self._capacity(problem)
        settings.angles = np.array(plant.angles, dtype=np.int64)
        settings.quaternions = np.array(plant.quaternions, dtype=np.int64)
        settings.angle_count, settings.quaternion_count = len(plant.angles), len(plant.quaternions)
        settings.reserve(plant.n_states, "tolerance")
        settings.may_exchange = implicit_twin(problem) is not None
        self._configure(settings, problem)
        binding = Binding(problem, self._definition.solver, settings, written, sample)
        running = Running(binding, self._adaptation)
        running.follow_model()
        if settings.searches or self._deadline:
            running.recovery.rehearse(ends)
        return running

    @guarded
    def step(
        self,
        x: Any,
        x_target: Any = None,
        *,
        elapsed: float | None = None,
        t: float | None = None,
        phase: int | None = None,
        u_reference: Any = None,
    ) -> Command:
        """Return the command for a measured state. Its input is always within the limits.

        Parameters
        ----------
        x, x_target : array_like or dict
            The state, which may be outside its bounds, and the target, with None where free.
        elapsed : float, optional
            The time since the last step, if that was not its command's `dt`.
        t : float, optional
            The present time, for whatever depends on it. By default it counts on from 0, and
            the plans of a problem that does not depend on it all begin at 0.
        phase : int, optional
            For a `TimeOptimalMPC` through phases, the one that the plant is in, counted from 0.
            By default each begins when the plan says so.
        u_reference : array_like, optional
            For a `TrackingMPC`, the inputs from which the cost measures: one vector, or a column
            per interval. By default they follow from the target.

        Raises
        ------
        ModelError
            For a bad argument, such as a NaN in `x`. The controller is then as it was before.
        """
        started = perf_counter()
        deadline = math.inf
        if self._deadline and self._running is not None:
            deadline = started + self._deadline - min(0.2 * self._deadline, _MOST_RESERVE)
        command = self._step(x, x_target, elapsed, t, phase, u_reference, deadline)
        command.cpu_time = perf_counter() - started
        return command

    def _step(
        self, x: Any, x_target: Any, elapsed: Any, t: Any, phase: Any, inputs: Any, deadline: float
    ) -> Command:
        before, running = self._running, self._up_to_date(x, x_target)
        c = running.control
        if type(x) is np.ndarray and x.dtype is _FLOAT and x.shape == c.x.shape:
            c.x[:] = x
        else:
            c.x[:] = as_measurement(x, "x", self.plant.state_names)
        if (key := _fingerprint(x_target)) != running.target_key:
            self._take_target(running, x_target)
            running.target_key = key
        if inputs is not None or c.reference.has_inputs:
            self._take_inputs(running, inputs)
        c.elapsed = math.nan if elapsed is None else as_positive(elapsed, "elapsed", zero=True)
        c.t = math.nan if t is None else as_time(t)
        c.phase = -1 if phase is None else self._phase_number(phase, c.leg_count)
        c.deadline = deadline if running is before else math.inf
        if self._prepared is not None and not (c.plan.exists or c.memory.has_planned):
            running.start_from(self._prepared)
        outcome = running.run()
        if outcome == state.USUAL and running.recovery.race is None:
            return Command(c.u.copy(), c.dt, c.N, "mpc", STATUSES[c.status], 0.0, running.plan())
        if outcome == state.REFUSED:
            self._refuse(x, x_target)
        command = running.finish()
        if running.agrees_with_python() and not self._exchanges_integrator(running):
            return command
        self._saved, self._running = running.before_step(), None
        return self._step(x, x_target, elapsed, t, phase, inputs, math.inf)

    def _take_target(self, running: Running, x_target: Any) -> None:
        running.target_key = object()
        running.control.reference.has_preview = False
        if self._take_preview(running, x_target) is None:
            start = as_measurement(running.control.x, "x", self.plant.state_names)
            running.take_ends(self._ends(running.binding.problem, start, x_target))

    def _take_inputs(self, running: Running, inputs: Any) -> None:
        raise ModelError("u_reference is for a TrackingMPC")

    def _phase_number(self, phase: Any, count: int) -> int:
        raise ModelError("phase is for a TimeOptimalMPC")

    def _refuse(self, x: Any, x_target: Any) -> None:
        """Name the argument that the compiled step has refused."""
        self.plant.normalize(as_measurement(x, "x", self.plant.state_names))
        raise ModelError("x_target must be finite")

    def _exchanges_integrator(self, running: Running) -> bool:
        """Tell whether to exchange an integrator that is far off, or else warn of it once."""
        c = running.control
        if not c.notes & state.FAR_OFF:
            return False
        # An exchange compiles, for which a step with bounded time or work has no room.
        if c.deadline == math.inf and not c.is_bounded and implicit_twin(running.binding.problem):
            self._is_implicit = True
            return True
        if not self._has_warned:
            self._has_warned = True
            advice = "raise N, or choose integrator='radau'"
            error = f"errs by {c.error:.0%} of a state's range in one interval"
            warnings.warn(f"the integrator {error}; {advice}", stacklevel=_USER)
        return False
