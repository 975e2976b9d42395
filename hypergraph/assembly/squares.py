"""Turn the residuals of least-squares edges into a cost, with or without a robust loss.

A residual r costs ``f_scale**2 * rho(z)`` with ``z = (r / f_scale)**2``. Gauss-Newton weighs its
row of the Jacobian by rho'(z) alone. All the losses are concave in z, so that model lies above
the loss and is never indefinite; it is iteratively reweighted least squares.
"""

import math

from ..derivatives.blocks import add_product, load_block, multiply, spread, store_block
from ..edge_types import CAUCHY, HUBER, SOFT_L1
from ..kernels.vector_code import WIDTH
from ..native import Floats, scalar_loops, tail
from .structs import FULL_CURVATURE, Arrays, Scratch, Stencil


@scalar_loops
def robust_cost(p: Arrays, s: Stencil, w: Scratch, at: int) -> float:
    """Return the cost of the residual `w.values[at]`, and set its `pull` and `gain`."""
    value = w.values[at]
    z = (value / s.f_scale) * (value / s.f_scale)
    # The last of the three is rho' + 2 z rho''.
    if s.loss == SOFT_L1:
        root = math.sqrt(1 + z)
        rho, slope, bend = 2 * z / (root + 1), 1 / root, 1 / (root * (1 + z))
    elif s.loss == HUBER:
        root = math.sqrt(max(z, 1.0))
        rho, slope, bend = min(z, 1.0) + 2 * (root - 1), 1 / root, 1.0 * (z <= 1)
    elif s.loss == CAUCHY:
        slope = 1 / (1 + z)
        rho, bend = math.log1p(z), slope * (2 * slope - 1)
    else:
        slope = 1 / (1 + z * z)
        rho, bend = math.atan(z), slope * (4 * slope - 3)
    w.pull[at] = 2 * slope * value
    w.gain[at] = 2 * (bend if p.curvature == FULL_CURVATURE else slope)
    return s.f_scale * s.f_scale * rho


@scalar_loops
def add_products(s: Stencil, w: Scratch, one: int, other: int, factor: float, to: Floats) -> None:
    """Add one entry of the weighted J'J to a row."""
    a, b = s.entry_start[one], s.entry_start[other]
    while a < s.entry_start[one + 1] and b < s.entry_start[other + 1]:
        gap = s.entry_output[a] - s.entry_output[b]
        if gap == 0:
            left, right = tail(w.slopes, a * s.stride), tail(w.slopes, b * s.stride)
            gain = tail(w.gain, s.entry_output[a] * s.stride)
            for at in range(0, w.lanes, WIDTH):
                weight = multiply(spread(factor), load_block(gain, at))
                weighted = multiply(weight, load_block(left, at))
                store_block(
                    to, at, add_product(load_block(to, at), weighted, load_block(right, at))
                )
        a += gap <= 0
        b += gap >= 0
