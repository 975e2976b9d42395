"""The size of a typical change of each state and input, in whatever units the user has chosen.

A state's scale is its range in a guess, or a share of how far it could move if that is more.
The second matters where a guess holds a state still that the solution will move. This runs
before every cold solve, so it is compiled.
"""

import math
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.kernels.interrupts import interruptible
from ...hypergraph.native import Address, Entry, Floats, Struct, call, compiled, scalar_loops, tail
from ..problem.phase import WIDE, Phase
from ..problem.problem import Ends, Problem
from ..problem.result import Result
from ..problem.stepping import current_kernel
from ..problem.trajectory import Path, Scales, Trajectory

# Eight points of the guess, each with a pattern of extreme inputs and with its opposite.
_PROBES = 16
# A guess may be too quick by up to 1.5 to this power.
STRETCHINGS = 12
# The share of its reach that a state is expected to use, in a guess and in a feasible path.
COLD_SHARE, SOLVED_SHARE = 0.25, 0.05
# A state that covers less than this share of its reach moves by mere noise.
_STILL = 1e-3
# Scales are out of proportion if nonlinear terms would carry a state so many times as far again.
_FEEDBACK = 16.0
# A rate that grows by more when the probes move twice as far has left the model's sensible range.
_EXPLOSIVE, _HALVINGS = 64.0, 30
# Scales plainly suit a result whose ranges lie between these shares of them.
_SMALLEST_SHARE, _LARGEST_SHARE = 0.02, 1e3
# A smaller change is left over from rounding, and its inverse could overflow.
_NONE = 1e-100


class Survey(Struct):
    """Vectors have an entry for each state and then for each input."""

    kernel: Address
    states: int
    inputs: int
    timed: int  # 1 if the kernel's first row is the time
    parameters: int
    params: Floats
    lower: Floats
    upper: Floats
    signs: Floats

    N: int
    steps: Floats
    x: Floats
    u: Floats
    t_start: float
    share: float
    duration: float

    extent: Floats
    shift: Floats  # by how much the probes leave the guess
    scale: Floats
    points: Floats
    rates: Floats
    other_rates: Floats


@scalar_loops
def _probe(s: Survey, rates: Floats) -> None:
    """Evaluate the dynamics round the guess, within the bounds."""
    points = tail(s.points, s.timed * _PROBES)
    for i in range(s.states + s.inputs):
        for lane in range(_PROBES):
            k, at = (lane % 8) * (s.N - 1) // 7, i * _PROBES + lane
            value = s.x[k * s.states + i] if i < s.states else s.u[k * s.inputs + i - s.states]
            points[at] = min(max(value + s.shift[i] * s.signs[at], s.lower[i]), s.upper[i])
    call(s.kernel, (s.points, rates, _PROBES, _PROBES))


@scalar_loops
def _most(rates: Floats, others: Floats, weight: float, i: int) -> float:
    """Return the largest finite ``|rates - weight * others|`` of a state."""
    most = 0.0
    for at in range(i * _PROBES, (i + 1) * _PROBES):
        size = abs(rates[at] - weight * others[at])
        most = size if most < size < math.inf else most
    return most


@scalar_loops
def _measure_guess(s: Survey) -> None:
    s.duration = 1e-300
    for k in range(s.N):
        s.duration += s.steps[k]
    for i in range(s.states):
        low = high = s.x[i]
        for k in range(s.N + 1):
            low, high = min(low, s.x[k * s.states + i]), max(high, s.x[k * s.states + i])
        s.extent[i] = high - low
    for i in range(s.states, s.states + s.inputs):
        scale = (s.upper[i] - s.lower[i]) / 2
        if scale > WIDE:
            used = 0.0
            for k in range(s.N):
                used = max(used, abs(s.u[k * s.inputs + i - s.states]))
            if 1e-9 < used < 0.01 * scale or scale == math.inf:
                scale = used if used > 1e-9 else 1.0
        s.scale[i] = s.shift[i] = scale if scale > 0 else 1.0
    for lane in range(s.timed * _PROBES):
        s.points[lane] = s.t_start + s.duration * (lane % 8) / 8
    parameters = tail(s.points, (s.timed + s.states + s.inputs) * _PROBES)
    for at in range(s.parameters * _PROBES):
        parameters[at] = s.params[at // _PROBES]


@compiled
def _reach(s: Survey, i: int, duration: float) -> float:
    """Return how far a state gets at its rate, which a stiff one keeps up only briefly."""
    rate = _most(s.rates, s.rates, 0.0, i)
    reach = s.share * duration * rate
    if reach > 0:
        before = s.shift[i]
        s.shift[i] += 1e-6 * reach
        _probe(s, s.other_rates)
        s.shift[i] = before
        damping = _most(s.rates, s.other_rates, 1.0, i) / (1e-6 * reach)
        reach = min(reach, 4 * rate / damping)
    return min(reach, s.upper[i] - s.lower[i])


@scalar_loops
def _probe_at_scales(s: Survey) -> None:
    """Probe as far from the guess as the scales reach, or as the rates stay moderate.

    An exponential at a negative concentration, say, would otherwise pass for a quick state.
    """
    for i in range(s.states):
        s.shift[i] = s.scale[i]
    for _ in range(_HALVINGS):
        _probe(s, s.rates)
        for i in range(s.states):
            s.shift[i] /= 2
        _probe(s, s.other_rates)
        explodes = False
        for i in range(s.states):
            nearer = _most(s.other_rates, s.rates, 0.0, i)
            explodes |= _most(s.rates, s.rates, 0.0, i) > _EXPLOSIVE * nearer > 0
        if not explodes:
            break
    for i in range(s.states):
        s.shift[i] *= 2


@scalar_loops
def _scale_states(s: Survey, duration: float) -> bool:
    """Set the states' scales, and tell whether each could cover its extent in that time."""
    for i in range(s.states):
        s.scale[i], s.shift[i] = s.extent[i], 0.0
    # Each pass reaches one integrator further down a chain.
    _probe(s, s.rates)
    for depth in range(min(s.states, 8)):
        has_grown = False
        for i in range(s.states):
            is_still = s.scale[i] <= _STILL * s.share * duration * _most(s.rates, s.rates, 0.0, i)
            reach = _reach(s, i, duration) if depth == 0 or is_still else 0.0
            if depth == 0 or s.scale[i] < _STILL * reach:
                s.scale[i], has_grown = max(s.scale[i], reach), True
        if not has_grown:
            break
        _probe_at_scales(s)
    covered = True
    for i in range(s.states):
        covered &= _most(s.rates, s.rates, 0.0, i) * duration >= s.extent[i]
    return covered


@scalar_loops
def _feeds_back(s: Survey, duration: float) -> bool:
    """Tell whether nonlinear terms, at the present scales, would call for far larger ones."""
    for i in range(s.states):
        s.shift[i] = s.scale[i] / 2
    _probe(s, s.other_rates)
    for i in range(s.states):
        s.shift[i] = s.scale[i]
    _probe(s, s.rates)
    for i in range(s.states):
        rate = _most(s.rates, s.rates, 0.0, i)
        is_nonlinear = rate > 2.5 * _most(s.other_rates, s.rates, 0.0, i)
        reach = min(s.share * duration * rate, s.upper[i] - s.lower[i])
        if is_nonlinear and reach > _FEEDBACK * s.scale[i]:
            return True
    return False


@Entry
def survey(s: Survey, stretchings: int) -> int:
    """Find the scales. If the guess is far too quick, they are those of a time that could do."""
    _measure_guess(s)
    duration = s.duration
    for attempt in range(stretchings + 2):
        if _scale_states(s, duration) or attempt > stretchings or not stretchings:
            break
        duration = 1.5 * duration if attempt < stretchings else s.duration
    s.duration = duration
    # No good plan of an unstable plant applies extreme inputs throughout a long horizon.
    for _ in range(_HALVINGS):
        if not _feeds_back(s, duration):
            break
        duration /= 2
        _scale_states(s, duration)
    for i in range(s.states):
        # A change much smaller than this is lost in the rounding of the value itself.
        s.scale[i] = max(s.scale[i] if s.scale[i] > _NONE else 1.0, 1e-11 * abs(s.x[i]))
    return 0


def survey_for(phase: Phase) -> Survey:
    """Return a survey with the phase's sizes and bounds, and no guess yet."""
    s, plant = Survey(), phase.plant
    s.states, s.inputs, s.timed = plant.n_states, plant.n_inputs, plant.time_varying
    size, s.parameters = s.states + s.inputs, 0 if plant.params is None else len(plant.params)
    s.lower, s.upper = np.hstack([phase.x_bounds, phase.u_bounds])
    half = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES // 2))
    # Unequal moves of the states, since a single one may be whole turns of an angle.
    half[: s.states] *= np.linspace(1.0, 0.3, _PROBES // 2)
    s.signs = np.hstack([half, -half])
    s.reserve(size, "extent shift scale")
    s.reserve((s.timed + size + s.parameters) * _PROBES, "points rates other_rates")
    return s


class _Estimator:
    """A phase's survey, for one thread."""

    def __init__(self, phase: Phase) -> None:
        self._survey = survey_for(phase)
        self._routine: Any = None

    def scales(self, phase: Phase, guess: Trajectory, t_start: float, solved: bool) -> Scales:
        s, params = self._survey, phase.plant.params
        if self._routine is None:
            sample = phase.arguments(guess.states[0], guess.inputs[0], t_start)
            self._routine = phase.dynamics.routine(sample)
        self._code = current_kernel(self._routine)
        if params is not None:
            s.params = params if guess.params is None or not phase.param_bounds else guess.params
        s.kernel, s.N, s.t_start = self._code.address, len(guess.steps), t_start
        s.steps, s.x, s.u = map(np.ascontiguousarray, guess[:3])
        s.share = SOLVED_SHARE if solved else COLD_SHARE
        stretchings = 0 if solved or guess.series or phase.has_fixed_dt else STRETCHINGS
        with interruptible(self._code.calls_python):
            survey(s, stretchings)
        scale: Array = s.scale.copy()
        return Scales(scale[: s.states], scale[s.states :], s.duration / s.N)


def estimate_scales(
    problem: Problem, guess: Path, ends: Ends, solved: bool = False
) -> tuple[Scales, ...]:
    """Return the scales of each phase for a guess or, if `solved`, for a path that is feasible.

    An input with wide bounds takes its scale from its use.
    """
    t, found = ends.t_start, []
    for phase, leg in zip(problem.ahead(ends), guess, strict=True):
        found.append(phase.scratch(_Estimator).scales(phase, leg, t, solved))
        t += len(leg.steps) * found[-1].dt
    if len(found) == 1:
        return (found[0],)
    # A state that rests in one phase, or a phase that takes no time, must not ask for more digits.
    states = np.max([scales.states for scales in found], axis=0)
    least_dt = 0.1 * max(scales.dt for scales in found)
    return tuple(
        Scales(np.maximum(scales.states, 0.1 * states), scales.inputs, max(scales.dt, least_dt))
        for scales in found
    )


def plainly_suit(result: Result) -> bool:
    """A quick test of a result's scales, on a few grid points, that passes most plans."""
    if len(result.counts) > 1 or result.phases[0].has_wide_inputs:
        return False
    N, layout, scales = result.counts[0], result.layouts[0], result.scales[0]
    values, width = result.solution.values, layout.x.width
    first, stride = layout.x.stop - (N + 1) * width, (N // 5 + 1) * width
    for i, scale in enumerate(scales.states.tolist()):
        x = values[first + i : layout.x.stop : stride].tolist()
        if not _SMALLEST_SHARE < (max(x) - min(x)) / scale < _LARGEST_SHARE:
            return False
    return _SMALLEST_SHARE < layout.duration(values, N) / N / scales.dt < _LARGEST_SHARE
