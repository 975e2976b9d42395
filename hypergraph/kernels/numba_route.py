"""A kernel for a function that cannot be traced, compiled by numba."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numba
import numpy as np

from .numba_rules import FloatPowers, IntegerPowers, PythonRules
from .routes import Kernel, Sizes, count_inputs, places
from .snapshot import Snapshot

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
        is_finite = True
        for k in range({inputs}):
            point[k] = inputs[k * stride + i]
            is_finite &= point[k] - point[k] == 0
        # A roll-out that has diverged would keep a loop such as the wrapping of an angle going.
        failed = not is_finite or fails(point, out)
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
    powers = PythonRules.powers
    try:
        return _compile(request, FloatPowers)
    except Exception:
        if PythonRules.powers == powers:
            raise
        # A power serves as an index or a count, and must remain an integer.
        return _compile(request, IntegerPowers)


def _compile(request: _Request, pipeline: type) -> Any:
    jit = numba.njit(boundscheck=True, error_model="numpy")
    users_jit = numba.njit(boundscheck=True, error_model="numpy", pipeline_class=pipeline)
    arguments = ", ".join(
        f"point[{place}]" if isinstance(place, int) else f"point[{place.start}:{place.stop}]"
        for place in places(request.sizes)
    )
    scope = {"np": np, "function": request.snapshot.rebuild(helper=users_jit)}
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
