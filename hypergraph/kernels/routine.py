"""A function for arguments of given lengths: its trace, its output length and its kernels."""

from __future__ import annotations

import functools
import re
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import Array
from ..errors import ModelError, SlowFunctionWarning
from . import audit, routes
from .interrupts import interruptible
from .routes import Kernel, Sizes
from .split import Split, split_linear
from .stand_ins import stand_in
from .tape import MAX_NODES, Tape, Tracer, Untraceable
from .vector_code import WIDTH

if TYPE_CHECKING:
    from .function import Function


def flatten(result: Any) -> list[Any]:
    """List the numbers in a scalar, an array or nested sequences of them."""
    if isinstance(result, np.ndarray):
        return np.asarray(result).ravel().tolist()
    if isinstance(result, list | tuple):
        return [number for item in result for number in flatten(item)]
    return [result]


class Routine:
    """One `Function`, specialised to the lengths of its arguments.

    Attributes
    ----------
    outputs : int
        How many numbers it returns.
    tape : Tape or None
        Its trace, if it has one.
    untraced : str
        Why all or part of it has no trace; empty if it is traced throughout.
    """

    def __init__(
        self, function: Function, sizes: Sizes, samples: Sequence[Sequence[Any]], known: int | None
    ) -> None:
        self.function, self.sizes = function, sizes
        self.inputs = routes.count_inputs(sizes)
        flat = [flatten(sample) for sample in samples]
        self._samples = np.array(flat, dtype=np.float64).reshape(len(flat), self.inputs)
        self.tape: Tape | None = None
        self.results: list[int] = []
        self._kernels: dict[bool, Kernel] = {}
        # The sample comes first, because it tells inner functions their output lengths.
        length, error = self._sample(samples)
        self.untraced = self._trace()
        length = len(self.results) if self.tape else length or known or 0
        if not length or (error and self.untraced):
            raise error or Untraceable(f"the output length of {function.name} is unknown")
        self.outputs = length

    def __getstate__(self) -> dict[str, Any]:
        # Machine code does not travel. The tape does, because it holds what `freeze` has frozen.
        return vars(self) | {"_kernels": {}}

    def _sample(self, samples: Sequence[Sequence[Any]]) -> tuple[int, ModelError | None]:
        error = None
        for sample in samples:
            try:
                with np.errstate(all="ignore"):
                    return len(self.function(*sample)), None
            except ModelError as failure:
                error = error or failure
        return 0, error

    def _trace(self) -> str:
        function, tape = self.function, Tape()
        snapshot = function.snapshot
        if snapshot.needs_python:
            return snapshot.needs_python
        if not function.freeze and (snapshot.obstacle or not snapshot.traceable):
            return snapshot.obstacle or "it inspects, prints or loads values"
        try:
            flat = np.array([tape.record("input", k) for k in range(self.inputs)])
            arguments = [flat[place] for place in routes.places(self.sizes)]
            with np.errstate(all="ignore"):
                returned = flatten(snapshot.rebuild(library=stand_in)(*arguments))
            results = [tape.position(item) for item in returned]
        except (Exception, Untraceable) as error:
            return tape.refusal or f"tracing it raised {type(error).__name__}: {error}"
        if tape.refusal or not results or function.outputs not in (None, len(results)):
            return tape.refusal or "it returns the wrong number of values"
        inner = next((node[1] for node in tape.nodes if node[0] == "call"), None)
        # A function that is traced throughout and reads only frozen values can be tried anywhere.
        points = self._samples
        if not inner and not snapshot.obstacle and snapshot.traceable:
            points = np.vstack([points, audit.probes(self.inputs)])
        expected = audit.in_python(function.evaluate, self.sizes, points, len(results))
        if not audit.trace_agrees(tape.nodes, results, points, expected):
            return "its trace gives other values than it does in Python"
        self.tape, self.results = tape, results
        return f"it calls {inner.function.name}, and {inner.untraced}" if inner else ""

    @functools.cached_property
    def split(self) -> Split | None:
        """The linear part and the remainder, if the function is traced."""
        try:
            return split_linear(self.tape, self.results) if self.tape else None
        except Untraceable:
            return None

    def record(self, tape: Tape, inputs: list[Any]) -> list[Tracer]:
        """Put this function on another function's tape: inline if short, or else as a call."""
        # An integrator calls it several times, and all of the copies must fit on the tape.
        if self.tape and len(self.tape.nodes) < MAX_NODES // 8:
            return tape.replay(self.tape.nodes, self.results, inputs)
        self.untraced = self.untraced or "it is too long to be inlined"
        call = tape.record("call", self, *[tape.position(item) for item in inputs])
        return [tape.record("result", call.position, k) for k in range(self.outputs)]

    def kernel(self, remainder: bool = False) -> Kernel:
        """Return machine code for the function, or for the remainder of its `split`."""
        if remainder not in self._kernels:
            if self.tape:
                results = self.split.remainders if remainder and self.split else self.results
                self._kernels[remainder] = routes.from_tape(self.tape.nodes, results)
            else:
                self._kernels = dict.fromkeys((False, True), self._untraced_kernel())
        return self._kernels[remainder]

    def run(self, *blocks: Array, count: int | None = None) -> Array:
        """Evaluate at `count` points. The blocks, stacked, have a row per input."""
        return self._run(self.kernel(), blocks, blocks[0].shape[1] if count is None else count)

    def _run(self, kernel: Kernel, blocks: Sequence[Array], count: int) -> Array:
        stride = max(-(-count // WIDTH), 1) * WIDTH
        inputs, outputs = np.zeros((self.inputs, stride)), np.empty((self.outputs, stride))
        row = 0
        for block in blocks:
            inputs[row : row + len(block), :count] = block
            row += len(block)
        with interruptible(kernel.calls_python):
            routes.PROTOTYPE(kernel.address)(inputs.ctypes.data, outputs.ctypes.data, count, stride)
        return outputs[:, :count]

    def _untraced_kernel(self) -> Kernel:
        function = self.function
        reason = function.snapshot.obstacle or function.snapshot.needs_python
        if not reason:
            try:
                kernel = routes.from_numba(function.snapshot, self.sizes, self.outputs)
            except Exception as error:
                reason = f"numba reports: {_first_sentence(error)}"
            else:
                points = self._samples
                expected = audit.in_python(function.evaluate, self.sizes, points, self.outputs)
                if audit.kernel_agrees(
                    self._run(kernel, [points.T], len(points)), points, expected
                ):
                    return kernel
                reason = "numba's code gives other values than Python"
        if not function.warned:
            warnings.warn(
                f"{function.name} cannot be compiled ({reason}). It runs through a Python "
                "callback, which makes a solve about 100 to 1000 times slower. Plain functions "
                "of numbers, arrays, tuples, numpy and math compile.",
                SlowFunctionWarning,
                stacklevel=_depth_of_user(),
            )
            function.warned = True
        return routes.from_python(
            lambda arguments: function.evaluate(arguments, self.outputs), self.sizes, self.outputs
        )


def _first_sentence(error: Exception) -> str:
    lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()
    telling = (line.strip() for line in lines if line.strip() and "Failed in nopython" not in line)
    return next(telling, type(error).__name__)[:200]


def _depth_of_user() -> int:
    """Return the stack level of the nearest caller outside this project."""
    project = __name__.partition(".")[0]
    depth, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == project:
        depth, frame = depth + 1, frame.f_back
    return depth
