"""Explicit Runge-Kutta steps in compiled code, for many trajectories side by side."""

from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.kernels.interrupts import interruptible
from ...hypergraph.kernels.vector_code import WIDTH
from ...hypergraph.native import Address, Entry, Floats, Struct, call, compiled, tail
from .integrators import RK4, RungeKutta
from .phase import Phase


class Lanes(Struct):
    """A state, an input, a time and a dt for each trajectory. Rows are `stride` long."""

    kernel: Address
    states: int
    inputs: int
    timed: int  # 1 if the kernel's first row is the time
    margin: float  # `Phase.time_margin`
    stages: int
    tableau: Floats  # the rows of the method, and then its weights
    count: int
    stride: int

    x: Floats
    t: Floats
    dt: Floats
    point: Floats  # the kernel's arguments; the caller fills in inputs and params
    slopes: Floats
    # If `damped`, the slopes are multiplied by a matrix for each lane, which tames stiff modes.
    damped: int
    damping: Floats
    rates: Floats

    def prepare(self, phase: Phase, rule: RungeKutta, count: int) -> None:
        """Make room for so many trajectories."""
        plant, stages = phase.plant, len(rule.weights)
        self.states, self.inputs, self.timed = plant.n_states, plant.n_inputs, plant.time_varying
        self.stages, self.count, self.stride = stages, count, -(-count // WIDTH) * WIDTH
        self.margin = phase.time_margin
        tableau = np.zeros((stages + 1, stages))
        for k, row in enumerate((*rule.rows, rule.weights), 1):
            tableau[k, : len(row)] = row
        self.tableau = tableau
        params = 0 if plant.params is None else len(plant.params)
        self.point = np.zeros((self.timed + self.states + self.inputs + params, self.stride))
        self.x, self.rates = np.zeros((2, self.states, self.stride))
        self.t, self.dt = np.zeros((2, self.stride))
        self.slopes = np.zeros((stages, self.states, self.stride))

    def attach(self, routine: Any, params: Array | None) -> bool:
        """Take the present code of the dynamics, and tell whether it calls back into Python."""
        self.code = current_kernel(routine)
        self.kernel = self.code.address
        if params is not None:
            self.point[-len(params) :] = params[:, None]
        return self.code.calls_python


def current_kernel(routine: Any) -> Any:
    """Return machine code that sees every change of what the function reads."""
    routine.follow()
    return routine.kernel()


@compiled
def _add_slopes(s: Lanes, into: Floats, row: int) -> None:
    """Add what a row of the tableau makes of the slopes."""
    for stage in range(min(row, s.stages)):
        weight = s.tableau[row * s.stages + stage]
        for i in range(s.states if weight != 0 else 0):
            slope, total = tail(s.slopes, (stage * s.states + i) * s.stride), i * s.stride
            for lane in range(s.count):
                into[total + lane] += weight * s.dt[lane] * slope[lane]


@compiled
def _damp(s: Lanes, slopes: Floats) -> None:
    for i in range(s.states):
        row = tail(slopes, i * s.stride)
        for lane in range(s.count):
            row[lane] = 0.0
        for j in range(s.states):
            factors = tail(s.damping, (i * s.states + j) * s.stride)
            for lane in range(s.count):
                row[lane] += factors[lane] * s.rates[j * s.stride + lane]


@compiled
def take_step(s: Lanes) -> None:
    """Advance `x` and `t` by `dt`."""
    size, state = s.states * s.stride, tail(s.point, s.timed * s.stride)
    for stage in range(s.stages):
        share = 0.0
        for k in range(stage):
            share += s.tableau[stage * s.stages + k]
        share = s.margin + (1.0 - 2.0 * s.margin) * share
        for lane in range(s.count * s.timed):
            s.point[lane] = s.t[lane] + share * s.dt[lane]
        for at in range(size):
            state[at] = s.x[at]
        _add_slopes(s, state, stage)
        slopes = tail(s.slopes, stage * size)
        if s.damped:
            call(s.kernel, (s.point, s.rates, s.count, s.stride))
            _damp(s, slopes)
        else:
            call(s.kernel, (s.point, slopes, s.count, s.stride))
    _add_slopes(s, s.x, s.stages)
    for lane in range(s.count):
        s.t[lane] += s.dt[lane]


class _RollOut(Struct):
    """Inputs and states are (time, component, lane), with `lanes.count` lanes to a row."""

    lanes: Lanes
    steps: int
    inputs: Floats
    states: Floats
    lower: Floats  # of the states, and then of the inputs' rates
    upper: Floats


@compiled
def _take_input(r: _RollOut, k: int) -> None:
    s = r.lanes
    for i in range(s.inputs):
        given = tail(r.inputs, (k * s.inputs + i) * s.count)
        held = tail(s.point, (s.timed + s.states + i) * s.stride)
        slowest, fastest = r.lower[s.states + i], r.upper[s.states + i]
        for lane in range(s.count if k and fastest - slowest < np.inf else 0):
            change = min(max(given[lane] - held[lane], slowest * s.dt[lane]), fastest * s.dt[lane])
            given[lane] = held[lane] + change
        for lane in range(s.count):
            held[lane] = given[lane]


@Entry
def _roll(r: _RollOut, task: int) -> int:
    s = r.lanes
    for k in range(r.steps):
        _take_input(r, k)
        take_step(s)
        for i in range(s.states):
            x, stored = tail(s.x, i * s.stride), tail(r.states, ((k + 1) * s.states + i) * s.count)
            low, high = r.lower[i], r.upper[i]
            for lane in range(s.count):
                value = x[lane]
                x[lane] = stored[lane] = low if value < low else high if value > high else value
    return 0


def roll_out(
    phase: Phase,
    start: Array,
    inputs: Array,
    dt: Array,
    t: Array | float = 0.0,
    *,
    rule: RungeKutta = RK4,
    params: Array | None = None,
    bounded: bool = False,
    damping: Array | None = None,
) -> Array:
    """Return the states (time, component, lane) under inputs of that layout.

    If `bounded`, states are clipped to their bounds, and `inputs`, in place, to the rate limits.
    `damping` holds a matrix for each lane, (row, column, lane), that multiplies the rates.
    """
    steps, _, count = inputs.shape
    r, s = _RollOut(), Lanes()
    s.prepare(phase, rule, count)
    r.lanes, r.steps, r.inputs = s, steps, inputs
    r.states = np.empty((steps + 1, s.states, count))
    r.states[0] = s.x[:, :count] = start.reshape(s.states, -1)
    s.t[:count], s.dt[:count] = t, dt
    limits = np.hstack([phase.x_bounds, phase.du_bounds])
    r.lower, r.upper = limits if bounded else np.full_like(limits, np.inf) * [[-1], [1]]
    if damping is not None:
        s.damped, s.damping = 1, np.zeros((s.states, s.states, s.stride))
        s.damping[..., :count] = damping
    params = phase.plant.params if params is None else params
    routine = phase.dynamics.routine(phase.arguments(s.x[:, 0], inputs[0, :, 0], s.t[0], params))
    with interruptible(s.attach(routine, params)):
        _roll(r)
    return r.states
