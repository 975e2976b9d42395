"""Estimate how far an explicit integrator is from the true equation along a plan.

This follows every solve, so it is compiled.
"""

import itertools
import math
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.kernels.interrupts import interruptible
from ...hypergraph.native import Entry, Floats, Struct, scalar_loops, tail
from ..problem.integrators import RK4, RungeKutta
from ..problem.layout import Layout
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.stepping import Lanes, take_step

# An integrator is far off if one interval errs by this share of a state's range.
FAR_OFF = 0.03
# RK4 is stable while dt times the rate of the fastest mode stays below 2.78.
STABLE = 2.78
_LANES = 64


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
    error: float

    def locate(self, layout: Layout, N: int) -> None:
        """Take the places of a phase that has N intervals."""
        x, u, dt, self.N = layout.x, layout.u, layout.dt, N
        self.x, self.u = x.stop - (N + 1) * x.width, u.stop - N * u.width
        self.dt, self.dt_stride = (dt.stop - 1, 0) if dt.surplus is None else (dt.stop - N, 1)


@scalar_loops
def _load(c: Comparison, first: int) -> None:
    s = c.lanes
    inputs = tail(s.point, (s.timed + s.states) * s.stride)
    for lane in range(s.count):
        k = first + lane
        dt = c.values[c.dt + k * c.dt_stride]
        s.t[lane], s.dt[lane] = c.t, dt / 2
        c.t += dt
        for i in range(s.states):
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
    for first in range(0, c.N, _LANES):
        s.count = min(_LANES, c.N - first)
        _load(c, first)
        take_step(s)
        take_step(s)
        for i in range(s.states):
            for lane in range(s.count):
                miss = abs(s.x[i * s.stride + lane] - x[(first + lane + 1) * s.states + i])
                # NaN comes of a stage just outside the function's domain, and says nothing.
                c.error = miss / c.sizes[i] if miss > c.error * c.sizes[i] else c.error
    return 0


def comparison_for(phase: Phase) -> Comparison:
    """Return a comparison with room for the phase's plant."""
    c = Comparison()
    c.lanes = Lanes()
    c.lanes.prepare(phase, RK4, _LANES)
    c.reserve(phase.plant.n_states, "sizes")
    return c


class _Comparer:
    def __init__(self, phase: Phase) -> None:
        self.comparison = comparison_for(phase)
        self.routine: Any = None


def integration_error(plan: Plan) -> float:
    """Return the largest error of one interval, as a share of a state's range.

    It is 0 for an implicit rule, which no explicit one can judge on a stiff plant.
    """
    assert plan._problem is not None
    worst, t, values = 0.0, plan._ends.t_start, plan.solution.values
    for k, layout in enumerate(plan._layouts):
        phase, N = plan._problem.phases[plan._first + k], plan._counts[k]
        if type(phase.integrator) is RungeKutta and phase.plant.dt is None:
            kept = phase.scratch(_Comparer)
            c, x, u = kept.comparison, layout.x, layout.u
            c.values, c.t, c.sizes[:] = values, t, plan._scales[k].states
            c.locate(layout, N)
            params = (
                layout.data["params"].rows((values,), N)[0] if "params" in layout.data else None
            )
            if kept.routine is None:
                sample = values[c.x : c.x + x.width], values[c.u : c.u + u.width]
                kept.routine = phase.dynamics.routine(phase.arguments(*sample, t))
            with interruptible(c.lanes.attach(kept.routine, params)):
                compare(c)
            worst = max(worst, c.error)
        if k + 1 < len(plan._layouts):
            t += layout.duration(values, N)
    return worst


def linearized(phase: Phase, x: Array, u: Array, t: float) -> Array:
    """Return df/dx, with 0 where it does not exist."""
    steps = 1e-7 * (1e-3 + np.abs(x))
    steps[x + steps > phase.x_bounds[1]] *= -1
    points = x[:, None] + np.eye(len(x), len(x) + 1, 1) * steps[:, None]
    rates = phase.rates(points, u, t)
    slopes = (rates[:, 1:] - rates[:, :1]) / steps
    return np.where(np.isfinite(slopes), slopes, 0.0)


def fastest_decay(slopes: Array) -> float:
    """Return the rate of the fastest mode that does not grow."""
    if not np.abs(slopes).max() < math.inf:
        return 0.0
    modes = np.linalg.eigvals(slopes)
    return float(np.abs(modes[modes.real <= 0]).max(initial=0.0))


def is_stiff_at_ends(plan: Plan) -> bool:
    """Tell whether an explicit integrator is unstable at a plan's ends, under some input.

    Only the ends of a failed plan are sure to be states that the plant can have.
    """
    assert plan._problem is not None
    for phase, leg in zip(plan._problem.phases[plan._first :], plan._path(False), strict=False):
        if type(phase.integrator) is RungeKutta and phase.plant.dt is None:
            rest = phase.resting_input
            limits = [np.where(np.isfinite(u), u, rest) for u in phase.u_bounds]
            for x, u in itertools.product(leg.states[[0, -1]], [rest, *limits]):
                with np.errstate(all="ignore"):
                    decay = fastest_decay(linearized(phase, x, u, plan._ends.t_start))
                if decay * leg.steps.max() > STABLE:
                    return True
    return False
