"""C-callable kernels, from a trace or from a Python callback; `numba_route` has the third way.

All have the calling convention of `vector_code`. A point where the function fails gives NaN.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from ..native import kernel_code
from .interrupts import defer, interrupted, interruptible
from .locking import COMPILING
from .tape import Node, reachable
from .vector_code import WIDTH, write_kernel

PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)

# The length of each argument, or None where it is a float.
Sizes = tuple[int | None, ...]


class Kernel(NamedTuple):
    """Machine code, whatever must stay alive for it, and whether it calls back into Python.

    The address is valid for as long as this object is held.
    """

    address: int
    owner: Any
    calls_python: bool = False


def places(sizes: Sizes) -> list[int | slice]:
    """Return where each argument lies in the flat vector of inputs."""
    found: list[int | slice] = []
    start = 0
    for size in sizes:
        found.append(start if size is None else slice(start, start + size))
        start += 1 if size is None else size
    return found


def count_inputs(sizes: Sizes) -> int:
    """Return the length of the flat vector of inputs."""
    return sum(1 if size is None else size for size in sizes)


def from_tape(nodes: list[Node], outputs: list[int]) -> Kernel:
    """Compile the given outputs of a tape."""
    used = [nodes[position] for position in reachable(nodes, outputs)]
    tables = [node[1] for node in used if node[0] == "gather"]
    with COMPILING:
        called = [node[1].kernel() for node in used if node[0] == "call"]
        code = kernel_code(write_kernel(nodes, outputs), [table.values for table in tables])
    return Kernel(
        code.address, (code, called, tables), any(kernel.calls_python for kernel in called)
    )


def run(kernel: Kernel, blocks: Sequence[Array], count: int, outputs: int) -> Array:
    """Evaluate at `count` points. The blocks, stacked, have a row per input."""
    stride = max(-(-count // WIDTH), 1) * WIDTH
    given, taken = np.zeros((sum(map(len, blocks)), stride)), np.empty((outputs, stride))
    row = 0
    for block in blocks:
        given[row : row + len(block), :count] = block
        row += len(block)
    with interruptible(kernel.calls_python):
        PROTOTYPE(kernel.address)(given.ctypes.data, taken.ctypes.data, count, stride)
    return taken[:, :count]


def _matrix(address: int, rows: int, stride: int) -> Array:
    memory = (ctypes.c_double * (rows * stride)).from_address(address)
    return np.frombuffer(memoryview(memory)).reshape(rows, stride)


def from_python(evaluate: Callable[[Sequence[Any]], Any], sizes: Sizes, outputs: int) -> Kernel:
    """Wrap a function that takes the list of arguments and returns `outputs` numbers."""
    where, inputs = places(sizes), count_inputs(sizes)

    def kernel(given: int, taken: int, count: int, stride: int) -> int:
        try:
            results = _matrix(taken, outputs, stride)
            results[:] = np.nan
            with np.errstate(all="ignore"):
                for lane, point in enumerate(_matrix(given, inputs, stride)[:, :count].T.copy()):
                    if interrupted():
                        break
                    try:
                        results[:, lane] = evaluate([point[place] for place in where])
                    except Exception:
                        continue
        except BaseException as stop:
            defer(stop)
        return 0

    callback = PROTOTYPE(kernel)
    return Kernel(ctypes.cast(callback, ctypes.c_void_p).value or 0, callback, calls_python=True)
