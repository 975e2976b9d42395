"""Three routes to a C-callable kernel: a trace, numba, and a Python callback.

All have the calling convention of `vector_code`. A point where the function fails gives NaN.
"""

from __future__ import annotations

import ctypes
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ..arguments import Array
from .interrupts import defer, interrupted
from .snapshot import Snapshot
from .tape import Node
from .vector_code import write_kernel

PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)

# The length of each argument, or None where it is a float.
Sizes = tuple[int | None, ...]


class Kernel(NamedTuple):
    """Machine code, whatever must stay alive for it, and whether it calls back into Python."""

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


# Each entry holds most of a megabyte.
@functools.lru_cache(maxsize=128)
def _machine_code(text: str) -> Any:
    with global_compiler_lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=features, opt=2, jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        engine.finalize_object()
        return engine


def from_tape(nodes: list[Node], outputs: list[int]) -> Kernel:
    """Compile the given outputs of a tape."""
    called = [node[1].kernel() for node in nodes if node[0] == "call"]
    engine = _machine_code(write_kernel(nodes, outputs))
    slow = any(kernel.calls_python for kernel in called)
    return Kernel(engine.get_function_address("kernel"), (engine, called), slow)


_WRAPPER = """
def evaluate(point, out):
    result = np.asarray(function({arguments}), dtype=np.float64).ravel()
    if result.size != out.size:
        raise ValueError
    for k in range(out.size):
        out[k] = result[k]

# From Python 3.12 on, numba misses a handler that stands inside a loop.
def fails(point, out):
    try:
        evaluate(point, out)
    except Exception:
        return True
    return False

def kernel(inputs, outputs, count, stride):
    point, out = np.empty({inputs}), np.empty({outputs})
    for i in range(count):
        for k in range({inputs}):
            point[k] = inputs[k * stride + i]
        failed = fails(point, out)
        for k in range({outputs}):
            outputs[k * stride + i] = np.nan if failed else out[k]
    return 0
"""


class _Request:
    """Compares by what is computed, so that the cache finds a function that has not changed."""

    def __init__(self, snapshot: Snapshot, sizes: Sizes, outputs: int) -> None:
        self.snapshot, self.sizes, self.outputs = snapshot, sizes, outputs
        self._key = (snapshot.key, sizes, outputs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Request) and self._key == other._key


@functools.lru_cache(maxsize=512)
def _numba_code(request: _Request) -> Any:
    jit = numba.njit(boundscheck=True, error_model="numpy")
    arguments = ", ".join(
        f"point[{place}]" if isinstance(place, int) else f"point[{place.start}:{place.stop}]"
        for place in places(request.sizes)
    )
    scope = {"np": np, "function": request.snapshot.rebuild(helper=jit)}
    inputs = count_inputs(request.sizes)
    exec(_WRAPPER.format(arguments=arguments, inputs=inputs, outputs=request.outputs), scope)
    scope.update({name: jit(scope[name]) for name in ("evaluate", "fails")})
    pointer = numba.types.CPointer(numba.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        signature = numba.int64(pointer, pointer, numba.int64, numba.int64)
        return numba.cfunc(signature, error_model="numpy")(scope["kernel"])


def from_numba(snapshot: Snapshot, sizes: Sizes, outputs: int) -> Kernel:
    """Compile a function and its helpers with numba, with index checks."""
    code = _numba_code(_Request(snapshot, sizes, outputs))
    return Kernel(code.address, code)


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
