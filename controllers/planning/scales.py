"""The size of a typical change of each state and input, in whatever units the user has chosen.

A state's scale is its range in a guess, or a share of how far it could move if that is more.
The second matters where a guess holds a state still that the solution will move. This runs
before every cold solve, so it is compiled.
"""

import math
import threading
import weakref
from typing import NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.kernels.interrupts import interruptible
from ...hypergraph.native import Entry, Floats, Struct, call, compiled, scalar_loops, tail
from ..problem.model import WIDE, Model
from ..problem.trajectory import Trajectory

# Eight points of the guess, each with a pattern of extreme inputs and with its opposite.
_PROBES = 16
# A guess may be too quick by up to 1.5 to this power.
_STRETCHINGS = 12


class Scales(NamedTuple):
    """What `Horizon.set_scales` takes."""

    states: Array
    inputs: Array
    dt: float

    def suit(self, other: "Scales") -> bool:
        """Tell whether these are near enough to the other for a solver's tolerance to hold."""
        mine, theirs = ([*s.states.tolist(), *s.inputs.tolist(), s.dt] for s in (self, other))
        return all(1e-3 * b < a < 50 * b for a, b in zip(mine, theirs, strict=True))


class _Survey(Struct):
    """Vectors have an entry for each state and then for each input."""

    kernel: int
    states: int
    inputs: int
    parameters: int
    params: Floats
    lower: Floats
    upper: Floats
    signs: Floats
    least: Floats  # for each input only

    N: int
    steps: Floats
    x: Floats
    u: Floats
    share: float
    duration: float

    extent: Floats
    shift: Floats  # by how much the probes leave the guess
    scale: Floats
    points: Floats
    rates: Floats
    other_rates: Floats


@scalar_loops
def _probe(s: _Survey, rates: Floats) -> None:
    """Evaluate the dynamics round the guess, within the bounds."""
    for i in range(s.states + s.inputs):
        for lane in range(_PROBES):
            k, at = (lane % 8) * (s.N - 1) // 7, i * _PROBES + lane
            value = s.x[k * s.states + i] if i < s.states else s.u[k * s.inputs + i - s.states]
            s.points[at] = min(max(value + s.shift[i] * s.signs[at], s.lower[i]), s.upper[i])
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
def _measure_guess(s: _Survey) -> None:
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
            used = s.least[i - s.states]
            for k in range(s.N):
                used = max(used, abs(s.u[k * s.inputs + i - s.states]))
            if 1e-9 < used < 0.01 * scale or scale == math.inf:
                scale = used if used > 1e-9 else 1.0
        s.scale[i] = s.shift[i] = scale if scale > 0 else 1.0
    parameters = tail(s.points, (s.states + s.inputs) * _PROBES)
    for at in range(s.parameters * _PROBES):
        parameters[at] = s.params[at // _PROBES]


@compiled
def _reach(s: _Survey, i: int, duration: float) -> float:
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
def _scale_states(s: _Survey, duration: float) -> bool:
    """Set the states' scales, and tell whether each could cover its extent in that time."""
    for i in range(s.states):
        s.scale[i], s.shift[i] = s.extent[i], 0.0
    # Each pass reaches one integrator further down a chain.
    for depth in range(min(s.states, 8)):
        _probe(s, s.rates)
        still = False
        for i in range(s.states):
            if depth == 0 or s.scale[i] == 0:
                s.scale[i] = max(s.scale[i], _reach(s, i, duration))
            still |= s.scale[i] == 0
        for i in range(s.states):
            s.shift[i] = s.scale[i]
        if not still:
            break
    _probe(s, s.rates)
    covered = True
    for i in range(s.states):
        covered &= _most(s.rates, s.rates, 0.0, i) * duration >= s.extent[i]
    return covered


@Entry
def _survey(s: _Survey, stretchings: int) -> int:
    """Find the scales. If the guess is far too quick, they are those of a time that could do."""
    _measure_guess(s)
    duration = s.duration
    for attempt in range(stretchings + 2):
        if _scale_states(s, duration) or attempt > stretchings or not stretchings:
            break
        duration = 1.5 * duration if attempt < stretchings else s.duration
    s.duration = duration
    for i in range(s.states):
        # A change much smaller than this is lost in the rounding of the value itself.
        s.scale[i] = max(s.scale[i] if s.scale[i] > 0 else 1.0, 1e-11 * abs(s.x[i]))
    return 0


class _Surveys(threading.local):
    def __init__(self) -> None:
        self.of: weakref.WeakKeyDictionary[Model, tuple[_Survey, bool]] = (
            weakref.WeakKeyDictionary()
        )


_surveys = _Surveys()


def _new_survey(model: Model, guess: Trajectory) -> tuple[_Survey, bool]:
    s, plant = _Survey(), model.plant
    routine = model.dynamics.routine([guess.states[0], guess.inputs[0], *model.params])
    kernel, size = routine.kernel(), plant.n_states + plant.n_inputs
    s.kernel, s.states, s.inputs = kernel.address, plant.n_states, plant.n_inputs
    s.parameters = routine.inputs - size
    s.lower, s.upper = np.hstack([model.x_bounds, model.u_bounds])
    half = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES // 2))
    s.signs = np.hstack([half, -half])
    s.reserve(0, "steps x u")
    s.reserve(plant.n_inputs, "least")
    s.reserve(size, "extent shift scale")
    s.reserve(routine.inputs * _PROBES, "points rates other_rates")
    return s, kernel.calls_python


def estimate_scales(
    model: Model, guess: Trajectory, solved: bool = False, least: Array | None = None
) -> Scales:
    """Return the scales for a guess or, if `solved`, for a trajectory that obeys the dynamics.

    An input with wide bounds takes its scale from its use, or from `least` if that is more.
    """
    s, calls_python = _surveys.of.get(model) or _surveys.of.setdefault(
        model, _new_survey(model, guess)
    )
    for params in model.params:
        s.params = params
    if s.x is not guess.states or s.u is not guess.inputs or s.steps is not guess.steps:
        s.N = len(guess.steps)
        s.steps, s.x, s.u = map(np.ascontiguousarray, guess[:3])
    if model.has_wide_inputs:
        s.least[:] = 0.0 if least is None else least
    s.share = 0.05 if solved else 0.25
    with interruptible(calls_python):
        _survey(s, 0 if solved or guess.series else _STRETCHINGS)
    scale = s.scale.copy()
    return Scales(scale[: s.states], scale[s.states :], s.duration / s.N)
