"""The Kalman filter's recursion in square roots, which gives the arrival cost.

A lower triangular `spread` S stands for the covariance S S'. The slopes of a function along its
columns are the function's Jacobian times S, so that no Jacobian has to be formed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import Function, ModelError
from ...hypergraph.arguments import Array
from ...hypergraph.kernels.interrupts import interruptible
from ...hypergraph.kernels.vector_code import WIDTH
from ...hypergraph.native import Entry, Floats, Struct, call, compiled, scalar_loops, tail

# Differences reach this share of a standard deviation.
_STEP = 1e-2


class _Filter(Struct):
    """Matrices have `size` columns, except the kernel's, whose rows are `stride` long."""

    kernel: int
    size: int
    count: int  # of the measured outputs
    data: int  # the number of the kernel's arguments after z
    stride: int
    error: float

    given: Floats  # z, the other arguments, the outputs' weights, the noise, and then the spread
    points: Floats
    values: Floats  # the next z, its error, the outputs there, and the outputs at z
    slopes: Floats
    stack: Floats
    found: Floats  # the next spread, the prior's root, the next z, its outputs, and its scale


@scalar_loops
def _triangularize(matrix: Floats, rows: int, size: int) -> None:
    """Leave R of the QR decomposition in the first rows, by Givens rotations."""
    for column in range(size):
        pivot = tail(matrix, column * size)
        for row in range(column + 1, rows):
            other = tail(matrix, row * size)
            if other[column] != 0:
                length = math.sqrt(pivot[column] ** 2 + other[column] ** 2)
                cosine, sine = pivot[column] / length, other[column] / length
                for k in range(column, size):
                    first, second = pivot[k], other[k]
                    pivot[k] = cosine * first + sine * second
                    other[k] = cosine * second - sine * first
                other[column] = 0.0


@scalar_loops
def _evaluate(f: _Filter, spread: Floats) -> None:
    """Find the slopes from points on either side of z; on one side at the edge of a domain."""
    n = f.size
    for row in range(n + f.data):
        point = tail(f.points, row * f.stride)
        for lane in range(2 * n + 1):
            point[lane] = f.given[row]
        for k in range(n if row < n else 0):
            point[1 + k] += _STEP * spread[row * n + k]
            point[1 + n + k] -= _STEP * spread[row * n + k]
    call(f.kernel, (f.points, f.values, 2 * n + 1, f.stride))
    for row in range(2 * (n + f.count)):
        value = tail(f.values, row * f.stride)
        for k in range(n):
            ahead, behind = value[1 + k] - value[0], value[0] - value[1 + n + k]
            ahead = ahead if math.isfinite(ahead) else behind if math.isfinite(behind) else 0.0
            behind = behind if math.isfinite(behind) else ahead
            f.slopes[row * n + k] = (ahead + behind) / (2 * _STEP)


@scalar_loops
def _measure(f: _Filter, weights: Floats, spread: Floats) -> None:
    """Narrow the slopes by the measurement at z, and invert the narrowed spread.

    With T'T = I + (weighted slopes of the outputs)'(the same), the spread becomes S / T.
    """
    n = f.size
    seen, root = tail(f.slopes, (2 * n + f.count) * n), tail(f.found, n * n)
    for k in range(n * n):
        f.stack[k] = 1.0 if k % (n + 1) == 0 else 0.0
    for k in range(f.count * n):
        f.stack[n * n + k] = weights[k // n] * seen[k]
    _triangularize(f.stack, n + f.count, n)
    for row in range(2 * n):
        slope = tail(f.slopes, row * n)
        for k in range(n):
            slope[k] /= f.stack[k * n + k]
            for later in range(k + 1, n):
                slope[later] -= slope[k] * f.stack[k * n + later]
    for row in range(n):
        for k in range(n - 1, -1, -1):
            total = f.stack[row * n + k]
            for later in range(k + 1, n):
                total -= root[row * n + later] * spread[later * n + k]
            root[row * n + k] = total / spread[k * n + k]


@scalar_loops
def _largest(row: Floats, size: int) -> float:
    largest = 0.0
    for k in range(size):
        largest = max(largest, abs(row[k]))
    return largest


@scalar_loops
def _add_noise(f: _Filter, noise: Floats) -> None:
    n = f.size
    for i in range(n):
        for k in range(n):
            f.stack[k * n + i], f.stack[(n + k) * n + i] = f.slopes[i * n + k], 0.0
        # The least noise keeps the covariance definite when the dynamics are singular.
        f.stack[(n + i) * n + i] = max(noise[i], 1e-7 * _largest(tail(f.slopes, i * n), n) + 1e-30)
    _triangularize(f.stack, 2 * n, n)
    for i in range(n):
        for k in range(n):
            f.found[i * n + k] = f.stack[k * n + i]


@compiled
def _report(f: _Filter) -> None:
    n, result = f.size, tail(f.found, 2 * f.size**2)
    f.error = 0.0
    for i in range(n):
        result[i] = f.values[i * f.stride]
        deviation = _largest(tail(f.found, i * n), n)
        # Rounding must stay far below the solver's tolerance, however sure the estimate is.
        result[n + f.count + i] = deviation + 1e-6 * abs(result[i])
        error = abs(f.values[(n + i) * f.stride]) + _largest(tail(f.slopes, (n + i) * n), n)
        share = error / (deviation + 1e-9 * abs(result[i]))
        f.error = max(f.error, share) if math.isfinite(share + deviation) else math.inf
    for i in range(f.count):
        result[n + i] = f.values[(2 * n + i) * f.stride]


@Entry
def _step(f: _Filter, task: int) -> int:
    weights = tail(f.given, f.size + f.data)
    noise = tail(weights, f.count)
    spread = tail(noise, f.size)
    _evaluate(f, spread)
    _measure(f, weights, spread)
    _add_noise(f, noise)
    _report(f)
    return 0


class Belief(NamedTuple):
    """The estimate at a node. The `weights` of its measurement are not yet in `spread`.

    `outputs` are those that were expected, and `scale` is the size of a likely correction.
    """

    z: Array
    spread: Array
    weights: Array
    outputs: Array
    scale: Array


class Propagator:
    """Carries a belief over an interval.

    ``probe(z, data)`` returns the next z, the error of that, the outputs there, and those at z.
    """

    def __init__(self, probe: Function) -> None:
        self._probe = probe
        self._live: tuple[_Filter, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_live": None}

    def __call__(self, belief: Belief, data: Array, noise: Array) -> tuple[Belief, Array, float]:
        """Return the next belief, the inverse of this one's final spread, and the step's error.

        The error counts in standard deviations, and is infinite if the dynamics fail.
        """
        z, spread, weights, _, _ = belief
        f, routine = self._live or self._build(z, data, weights.size)
        routine.follow()
        kernel, n = routine.kernel(), z.size
        f.kernel = kernel.address
        np.concatenate((z, data, weights, noise, spread.ravel()), out=f.given)
        with interruptible(kernel.calls_python):
            _step(f)
        found = f.found.copy()
        matrices, vectors = found[: 2 * n * n].reshape(2, n, n), found[2 * n * n :]
        unmeasured = np.zeros(weights.size)
        following = Belief(vectors[:n], matrices[0], unmeasured, vectors[n:-n], vectors[-n:])
        return following, matrices[1], f.error

    def explain(self, z: Array, data: Array) -> ModelError:
        """Return the error for a step that has failed."""
        return self._probe.explain((z, data)) or ModelError(f"the estimate {z} has escaped")

    def _build(self, z: Array, data: Array, count: int) -> tuple[_Filter, Any]:
        f, n = _Filter(), z.size
        f.size, f.count, f.data, f.stride = n, count, data.size, -(-(2 * n + 1) // WIDTH) * WIDTH
        f.given = np.zeros(2 * n + data.size + count + n * n)
        f.points = np.zeros((n + data.size, f.stride))
        f.values = np.zeros((2 * (n + count), f.stride))
        f.slopes, f.stack = np.zeros((2, 2 * (n + count), n))
        f.found = np.zeros(2 * n * n + 2 * n + count)
        self._live = f, self._probe.routine((z, data))
        return self._live
