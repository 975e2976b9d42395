"""Fourth-order slopes and second-order curvatures for one group of lanes.

The Hessian is that of the outputs' weighted sum. Its diagonal comes from the points that gave
the slopes, and each mixed entry costs two more. A low-order evaluation, for iterates far from a
solution, takes half of these points and loses an order or two.
"""

from ..native import compiled, scalar_loops, tail
from .lengths import note_lengths
from .steps import EPSILON, probe_axis, run_kernel
from .structs import Arrays, Scratch, Stencil

_ATTEMPTS = 7


@compiled
def _add_entry(s: Stencil, w: Scratch, axis: int, entry: int) -> None:
    """Add one output's part to the slopes, the rises and the curvature along an axis."""
    at, row, block = axis * s.stride, s.entry_output[entry] * s.stride, s.outputs * s.stride
    slopes, coarse = tail(w.slopes, entry * s.stride), w.probe_count == 2
    for lane in range(w.lanes):
        k = row + lane
        f, h, weight = w.base[k], w.step[at + lane], w.weights[k]
        d1, d2 = w.probes[k] - f, w.probes[k + block] - f
        d3, d4 = w.probes[k + 2 * block] - f, w.probes[k + 3 * block] - f
        if w.central[at + lane]:
            first = 6 * (d1 - d2) if coarse else 8 * (d1 - d2) - (d3 - d4)
            second, far = 12 * (d1 + d2) if coarse else 16 * (d1 + d2) - (d3 + d4), d3
        else:
            first = 24 * d1 - 6 * d2 if coarse else 48 * d1 - 36 * d2 + 16 * d3 - 3 * d4
            second = 12 * d2 - 24 * d1 if coarse else 114 * d2 - 104 * d1 - 56 * d3 + 11 * d4
            far = d2
        inverse = 1 / (12 * h) if h != 0 else 0.0
        slopes[lane] += first * inverse
        w.total[lane] = 12 * second * inverse * inverse
        w.curvature[at + lane] += weight * w.total[lane]
        w.rise[at + lane] += weight * d1
        w.far_rise[at + lane] += weight * far


@compiled
def difference_axis(p: Arrays, s: Stencil, w: Scratch, axis: int) -> None:
    """Add the kernel's slopes along an axis, and keep what the Hessian needs."""
    probe_axis(p, s, w, axis)
    for at in range(axis * s.stride, axis * s.stride + w.lanes):
        w.curvature[at] = w.rise[at] = w.far_rise[at] = 0.0
    for entry in range(s.entry_start[axis], s.entry_start[axis + 1]):
        _add_entry(s, w, axis, entry)
        if w.notes_lengths:
            note_lengths(p, s, w, axis, entry, True)


@compiled
def displace(s: Stencil, w: Scratch, axis: int, steps: float) -> None:
    """Put an axis a number of steps from its origin."""
    at, row = axis * s.stride, tail(w.inputs, s.axis_input[axis] * s.stride)
    for lane in range(w.lanes):
        row[lane] = w.origin[at + lane] + steps * w.step[at + lane]


@compiled
def _weighted_rise(s: Stencil, w: Scratch, row: int) -> None:
    """Write the weighted change of the outputs into a row of `total`."""
    run_kernel(s, w, w.probes)
    total = tail(w.total, row * s.stride)
    for lane in range(w.lanes):
        total[lane] = 0.0
    for at in range(0, s.outputs * s.stride, s.stride):
        for lane in range(w.lanes):
            total[lane] += w.weights[at + lane] * (w.probes[at + lane] - w.base[at + lane])


@scalar_loops
def _shorten_flat_axes(s: Stencil, w: Scratch, a: int, b: int) -> bool:
    """Shorten steps that the two corners show to be too long, and tell whether there were any.

    Along an axis on which the function is flat, as ``x * exp(y)`` is at x = 0, the probes could
    not judge the step. Its rises stay zero for any other.
    """
    shortened = False
    for lane in range(w.lanes):
        near = w.total[lane] - w.rise[a + lane] - w.rise[b + lane]
        far = w.total[s.stride + lane] - w.far_rise[a + lane] - w.far_rise[b + lane]
        rounding = 0.0
        for at in range(lane, s.outputs * s.stride, s.stride):
            rounding += EPSILON * abs(w.weights[at] * w.base[at])
        if not abs(near - far / 4) <= 3e-3 * abs(near) + 1e3 * rounding:
            for at in (a + lane, b + lane):
                step = (w.origin[at] + w.step[at] / 16) - w.origin[at]
                if w.rise[at] == 0 and w.far_rise[at] == 0 and step != 0:
                    w.step[at], shortened = step, True
    return shortened


@compiled
def difference_pair(p: Arrays, s: Stencil, w: Scratch, one: int, other: int) -> None:
    """Write one entry of the weighted Hessian into `w.total`."""
    a, b = one * s.stride, other * s.stride
    if one == other:
        for lane in range(w.lanes):
            w.total[lane] = w.curvature[a + lane]
        return
    coarse = p.low_order != 0
    for attempt in range(_ATTEMPTS):
        for corner in range(2 - coarse):
            displace(s, w, one, 1.0 + corner)
            displace(s, w, other, 1.0 + corner)
            _weighted_rise(s, w, corner)
        if p.all_scaled or attempt == _ATTEMPTS - 1 or not _shorten_flat_axes(s, w, a, b):
            break
    displace(s, w, one, 0.0)
    displace(s, w, other, 0.0)
    for lane in range(w.lanes):
        near = w.total[lane] - w.rise[a + lane] - w.rise[b + lane]
        far = w.total[s.stride + lane] - w.far_rise[a + lane] - w.far_rise[b + lane]
        # Extrapolation from one side, which is of second order next to a bound too.
        entry = (near if coarse else 2 * near - far / 4) / (w.step[a + lane] * w.step[b + lane])
        # A corner may lie outside the function's domain. Newton's method survives a missing entry.
        w.total[lane] = entry if entry - entry == 0 else 0.0
