"""Estimate how far an explicit integrator is from the true equation along a plan.

This follows every solve, so it is compiled.
"""

import itertools
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.kernels.interrupts import interruptible
from ...hypergraph.native import Entry, Floats, Struct, scalar_loops, tail
from ...hypergraph.slopes import slopes
from ..problem.integrators import RK4, RungeKutta
from ..problem.layout import Layout
from ..problem.phase import Phase
from ..problem.result import Result
from ..problem.stepping import Lanes, take_step

# An integrator is far off if one interval errs by this share of a state's range.
FAR_OFF = 0.03
# RK4 is stable while dt times the rate of the fastest mode stays below 2.78.
STABLE = 2.78
_LANES = 64
# The tasks of `compare`. With the second, errors add up for as long as all inputs are on their
# bounds, since feedback cannot correct them there and an unstable plant magnifies them.
BY_INTERVAL, ALONG_SATURATION = range(2)


class Comparison(Struct):
    """A phase in a solution's flat values, in which its arrays start at `x`, `u` and `dt`."""

    lanes: Lanes
    values: Floats
    N: int
    x: int
    u: int
    dt: int
    dt_stride: int
    t: float
    sizes: Floats  # the states' scales, and then their ranges
    lower: Floats  # of the inputs
    upper: Floats
    error: float

    def locate(self, layout: Layout, N: int) -> None:
        """Take the places of a phase that has N intervals."""
        x, u, dt, self.N = layout.x, layout.u, layout.dt, N
        self.x, self.u = x.stop - (N + 1) * x.width, u.stop - N * u.width
        self.dt, self.dt_stride = (dt.stop - 1, 0) if dt.surplus is None else (dt.stop - N, 1)


@scalar_loops
def _is_saturated(c: Comparison, k: int) -> bool:
    saturated = True
    for i in range(c.lanes.inputs):
        u = c.values[c.u + k * c.lanes.inputs + i]
        saturated &= min(u - c.lower[i], c.upper[i] - u) < 1e-6 * abs(u)
    return saturated


@scalar_loops
def _load(c: Comparison, first: int, carries: bool) -> None:
    s = c.lanes
    inputs = tail(s.point, (s.timed + s.states) * s.stride)
    for lane in range(s.count):
        k = first + lane
        dt = c.values[c.dt + k * c.dt_stride]
        s.t[lane], s.dt[lane] = c.t, dt / 2
        c.t += dt
        for i in range(0 if carries else s.states):
            s.x[i * s.stride + lane] = c.values[c.x + k * s.states + i]
        for i in range(s.inputs):
            inputs[i * s.stride + lane] = c.values[c.u + k * s.inputs + i]


@Entry
def compare(c: Comparison, task: int) -> int:
    """Take each interval in two steps of RK4, and find the largest relative difference."""
    s, x = c.lanes, tail(c.values, c.x)
    for i in range(s.states):
        low = high = x[i]
        for k in range(c.N + 1):
            low, high = min(low, x[k * s.states + i]), max(high, x[k * s.states + i])
        # A state that is the same at all nodes may well move between them.
        c.sizes[i] = max(high - low, 0.2 * c.sizes[i])
    c.error = 0.0
    lanes = s.stride if task == BY_INTERVAL else 1
    for first in range(0, c.N, lanes):
        s.count = min(lanes, c.N - first)
        _load(c, first, task == ALONG_SATURATION and first > 0 and _is_saturated(c, first))
        take_step(s)
        take_step(s)
        for i in range(s.states):
            for lane in range(s.count):
                miss = abs(s.x[i * s.stride + lane] - x[(first + lane + 1) * s.states + i])
                # NaN comes of a stage just outside the function's domain, and says nothing.
                c.error = miss / c.sizes[i] if miss > c.error * c.sizes[i] else c.error
    return 0


def comparison_for(phase: Phase, lanes: int) -> Comparison:
    """Return a comparison that takes so many intervals at a time, and has no plan yet."""
    c = Comparison()
    c.lanes = Lanes()
    c.lanes.prepare(phase, RK4, lanes)
    c.reserve(phase.plant.n_states, "sizes")
    c.reserve(phase.plant.n_inputs, "lower upper")
    return c


class _Comparer:
    """A phase's comparison, for one thread."""

    def __init__(self, phase: Phase) -> None:
        self._comparison = comparison_for(phase, _LANES)
        self._routine: Any = None

    def error(self, phase: Phase, result: Result, k: int, t: float) -> float:
        c, layout, N, values = (
            self._comparison,
            result.layouts[k],
            result.counts[k],
            result.solution.values,
        )
        c.values, c.t, c.sizes[:] = values, t, result.scales[k].states
        c.locate(layout, N)
        params = layout.data["params"].rows((values,), N)[0] if "params" in layout.data else None
        if self._routine is None:
            x, u = (span.rows((values,), N)[0] for span in (layout.x, layout.u))
            self._routine = phase.dynamics.routine(phase.arguments(x, u, t))
        with interruptible(c.lanes.attach(self._routine, params)):
            compare(c)
        return c.error


def is_explicit(phase: Phase) -> bool:
    """Tell whether a phase has an explicit Runge-Kutta rule."""
    return type(phase.integrator) is RungeKutta and phase.plant.dt is None


def integration_error(result: Result) -> float:
    """Return the largest error of an explicit rule in one interval, as a share of a state's range.

    It is 0 for an implicit rule, which no explicit one can judge on a stiff plant.
    """
    worst, t = 0.0, result.ends.t_start
    for k, phase in enumerate(result.phases):
        if k:
            t += result.layouts[k - 1].duration(result.solution.values, result.counts[k - 1])
        if is_explicit(phase):
            worst = max(worst, phase.scratch(_Comparer).error(phase, result, k, t))
    return worst


def linearized(phase: Phase, x: Array, u: Array, t: float) -> Array:
    """Return df/dx, with 0 where it does not exist."""
    scales = 1e-2 * (1e-3 + np.abs(x))
    found = slopes(lambda points: phase.rates(points, u, t), x, scales, phase.x_bounds)[1]
    return np.where(np.isfinite(found), found, 0.0)


def fastest_decay(jacobian: Array) -> float:
    """Return the rate of the fastest mode that does not grow."""
    modes = np.linalg.eigvals(jacobian)
    return float(np.abs(modes[modes.real <= 0]).max(initial=0.0))


def is_stiff_at_ends(result: Result, phases: tuple[Phase, ...] | None = None) -> bool:
    """Tell whether an explicit integrator is unstable at a result's ends, under some input.

    Only the ends of a failed plan are sure to be states that the plant can have. The integrators
    are those of `phases`, or else the result's own.
    """
    for phase, leg in zip(phases or result.phases, result.path(False), strict=True):
        if is_explicit(phase):
            rest = phase.resting_input
            limits = [np.where(np.isfinite(u), u, rest) for u in phase.u_bounds]
            for x, u in itertools.product(leg.states[[0, -1]], [rest, *limits]):
                with np.errstate(all="ignore"):
                    decay = fastest_decay(linearized(phase, x, u, result.ends.t_start))
                if decay * leg.steps.max() > STABLE:
                    return True
    return False
