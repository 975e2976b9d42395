"""The paper's scheme: Jacobians with a step of 1e-9, and Hessians from two of them, 1e-2 apart.

The steps are absolute. They turn round or shorten only to stay inside the bounds.
"""

from ..native import Floats, scalar_loops, tail
from .differences import displace
from .steps import run_kernel, source_of
from .structs import Arrays, Scratch, Stencil

_JACOBIAN_STEP, _HESSIAN_STEP = 1e-9, 1e-2
# Rounding of 1e-16, divided by the step.
PAPER_NOISE = 1e-7


@scalar_loops
def _slopes(p: Arrays, s: Stencil, w: Scratch, axis: int, result: Floats) -> None:
    """Write the slope of each output along an axis, at `w.inputs`, into `result`."""
    row = tail(w.inputs, s.axis_input[axis] * s.stride)
    centre, width = w.side, w.fallback
    for lane in range(w.lanes):
        centre[lane], width[lane] = row[lane], 0.0
    for k in range(2):
        for lane in range(w.lanes):
            source = source_of(s, w, axis, lane)
            if p.column[source] >= 0:
                moved = centre[lane] + (1 - 2 * k) * _JACOBIAN_STEP
                row[lane] = min(max(moved, p.lower[source]), p.upper[source])
                width[lane] = row[lane] - width[lane]
        run_kernel(s, w, tail(w.probes, k * s.outputs * s.stride))
    for lane in range(w.lanes):
        row[lane] = centre[lane]
    for at in range(0, s.outputs * s.stride, s.stride):
        for lane in range(w.lanes):
            fall = w.probes[s.outputs * s.stride + at + lane] - w.probes[at + lane]
            result[at + lane] = fall / width[lane] if width[lane] != 0 else 0.0


@scalar_loops
def paper_axis(p: Arrays, s: Stencil, w: Scratch, axis: int) -> None:
    """Add the kernel's slopes along an axis, and keep their weighted sum in `w.rise`."""
    slopes, start = tail(w.probes, 2 * s.outputs * s.stride), axis * s.stride
    _slopes(p, s, w, axis, slopes)
    for lane in range(w.lanes):
        source = source_of(s, w, axis, lane)
        x = w.origin[start + lane] = w.inputs[s.axis_input[axis] * s.stride + lane]
        above, below = p.upper[source] - x, x - p.lower[source]
        step = (
            min(_HESSIAN_STEP, above)
            if above >= min(_HESSIAN_STEP, below)
            else -min(_HESSIAN_STEP, below)
        )
        w.step[start + lane] = step if p.column[source] >= 0 else 0.0
        w.rise[start + lane] = 0.0
    for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
        at = s.entry_output[entry] * s.stride
        for lane in range(w.lanes):
            w.slopes[entry * s.stride + lane] += slopes[at + lane]
            w.rise[start + lane] += w.weights[at + lane] * slopes[at + lane]


@scalar_loops
def paper_pair(p: Arrays, s: Stencil, w: Scratch, one: int, other: int) -> None:
    """Write one entry of the weighted Hessian into `w.total`."""
    slopes = tail(w.probes, 2 * s.outputs * s.stride)
    displace(s, w, other, 1.0)
    _slopes(p, s, w, one, slopes)
    displace(s, w, other, 0.0)
    for lane in range(w.lanes):
        change = -w.rise[one * s.stride + lane]
        for at in range(lane, s.outputs * s.stride, s.stride):
            change += w.weights[at] * slopes[at]
        entry = change / w.step[other * s.stride + lane]
        w.total[lane] = entry if entry - entry == 0 else 0.0
