"""A function for arguments of given lengths: its trace, its output length and its kernels."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..arguments import Array
from ..errors import ModelError, SlowFunctionWarning
from . import audit, routes
from .definition import Definition
from .locking import COMPILING
from .primitives import Route
from .reads import Reads
from .routes import Kernel, Sizes
from .split import Split, split_linear
from .tape import MAX_NODES, Tape, Tracer, Untraceable, flatten, reachable
from .tracing import Trace, trace


class Slopes(NamedTuple):
    """The routine of a user's Jacobian, and the place among its results of each entry."""

    routine: Routine
    places: dict[tuple[int, int], int]  # by output and input


class Routine:
    """One `Function`, specialised to the lengths of its arguments.

    It is rebuilt in place when a value that it has read changes, or when its route is rejected.

    Attributes
    ----------
    outputs : int
        How many numbers it returns.
    tape : Tape or None
        Its trace, if it has one.
    untraced : str
        Why all or part of it has no trace; empty if it is traced throughout.
    version : int
        How often it has been rebuilt.
    rebuilds : int
        The same for all routines together, which makes a quick test for any change.
    """

    rebuilds: ClassVar[int] = 0
    tape: Tape | None
    results: list[int]
    version = 0
    is_flat = False  # see `Primitive`
    _reads: Reads | None = None
    _sources: tuple[tuple[Routine, int], ...] = ()
    _is_stale = False
    _rejected: tuple[str, ...] = ()
    _uncompiled = ""

    def __init__(
        self,
        function: Definition,
        sizes: Sizes,
        samples: Sequence[Sequence[Any]],
        known: int | None,
    ) -> None:
        self.function, self.sizes = function, sizes
        self.inputs, self.outputs = routes.count_inputs(sizes), 0
        flat = [flatten(sample) for sample in samples]
        self._samples = np.array(flat, dtype=np.float64).reshape(len(flat), self.inputs)
        self._build(known)

    def __getstate__(self) -> dict[str, Any]:
        # Machine code does not travel. The tape does, because it holds what `freeze` has frozen.
        is_stale = self._is_stale or self._reads is not None
        return vars(self) | {"_kernels": {}, "derived": {}, "_reads": None, "_is_stale": is_stale}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, derived={})

    def _build(self, known: int | None) -> None:
        # The sample comes first, because it tells inner functions their output lengths.
        length, error = self._sample()
        traced, untraced = self._trace()
        length = len(traced.results) if traced else length or known or 0
        if not length or (error and untraced):
            raise error or Untraceable(f"the output length of {self.function.name} is unknown")
        if self.outputs not in (0, length):
            raise ModelError(
                f"{self.function.name} now returns {length} values instead of {self.outputs}"
            )
        self.outputs, self.untraced, self._is_stale = length, untraced, False
        self.tape, self.results, self._reads = traced or (None, [], None)
        self._sources = tuple(traced.tape.sources.items()) if traced else ()
        self._kernels: dict[bool, Kernel] = {}
        # What other modules have worked out from this version.
        self.derived: dict[Any, Any] = {}
        vars(self).pop("split", None)

    def arguments(self, point: Array) -> list[Any]:
        """Split a flat vector of inputs into the function's arguments."""
        return [point[place] for place in routes.places(self.sizes)]

    def _sample(self) -> tuple[int, ModelError | None]:
        error = None
        for sample in self._samples:
            try:
                with np.errstate(all="ignore"):
                    return len(self.function.call(self.arguments(sample))), None
            except ModelError as failure:
                error = error or failure
        return 0, error

    def _trace(self) -> tuple[Trace | None, str]:
        if "trace" in self._rejected:
            return None, "its trace gave other values than Python at a solution"
        varying = self._reads.varying if self._reads else set()
        try:
            traced = trace(self.function, self.sizes, self._samples, varying)
        except Untraceable as refusal:
            return None, str(refusal)
        called = (node[1] for node in traced.tape.nodes if node[0] == "call")
        inner = next((routine for routine in called if isinstance(routine, Routine)), None)
        return traced, f"it calls {inner.function.name}, and {inner.untraced}" if inner else ""

    @property
    def is_live(self) -> bool:
        """Whether it, or a function that it calls, follows values outside itself."""
        return bool(self._reads or self._is_stale or any(x.is_live for x, _ in self._sources))

    def follow(self) -> int:
        """Rebuild if anything that the trace rests on has changed, and return the version."""
        version = self.version
        is_stale = self._is_stale or (self._reads is not None and self._reads.changed())
        for source, seen in self._sources:
            is_stale |= source.follow() != seen
        if is_stale:
            with COMPILING:
                if version == self.version:
                    self._rebuild()
        return self.version

    def revision(self) -> Hashable:
        """Follow, and return a value that differs after any change of what the trace has read."""
        version = self.follow()
        inner = [source.revision() for source, _ in self._sources]
        return version, self._reads.updates if self._reads else 0, *inner

    @property
    def hides_reads(self) -> bool:
        """Whether it, or a function that it calls, may read values that `follow` cannot see."""
        if self.tape is None:
            return not self.function.snapshot.is_constant
        return any(source.hides_reads for source, _ in self._sources)

    def _rebuild(self) -> None:
        self._is_stale = True
        try:
            self._build(self.outputs)
        finally:
            self.version += 1
            Routine.rebuilds += 1

    def forget(self) -> None:
        """Have the next `follow` rebuild it."""
        self._is_stale = True

    def reject(self, point: Array) -> None:
        """Leave the present route, which differs from Python at `point`, and warn once."""
        function = self.function
        with COMPILING:
            left = self.route().route
            self._rejected += (left,)
            self._samples = np.vstack([self._samples, point])
            warned, function.warned = function.warned, True
            self._rebuild()
            way = "with numba" if self.route().route == "numba" else "through a Python callback"
        if not warned:
            code = "trace" if left == "trace" else "numba code"
            what = f"gives other values in Python than its {code} does"
            message = f"{function.blame(what, self.arguments(point))}. It now runs {way}, which is"
            warnings.warn(f"{message} slower.", SlowFunctionWarning, stacklevel=_depth_of_user())

    def route(self) -> Route:
        """Tell how it runs, and why. This compiles it if it has no trace."""
        if self.tape:
            return Route(self.function.name, "trace", "")
        if self.kernel().calls_python:
            return Route(self.function.name, "python", self._uncompiled)
        return Route(self.function.name, "numba", self.untraced)

    def routes(self) -> list[Route]:
        """Return its `route`, and those of the functions that its trace calls."""
        self.follow()
        return [self.route(), *[route for inner, _ in self._sources for route in inner.routes()]]

    @property
    def split(self) -> Split | None:
        """The linear part and the remainder, if the function is traced."""
        with COMPILING:
            if "split" not in vars(self):
                try:
                    vars(self)["split"] = self.tape and split_linear(self.tape, self.results)
                except Untraceable:
                    vars(self)["split"] = None
            return vars(self)["split"]

    @property
    def slopes(self) -> Slopes | None:
        """The user's own first derivatives, if there are any."""
        jacobian = self.function.jacobian
        if jacobian is None or not len(self._samples):
            return None
        if Slopes not in self.derived:
            arguments = self.arguments(self._samples[0])
            places = self.function.jacobian_places(arguments, self.outputs)
            routine = Routine(jacobian, self.sizes, [arguments], len(places))
            self.derived[Slopes] = Slopes(routine, places)
        return self.derived[Slopes]

    def record(self, tape: Tape, inputs: list[Any]) -> list[Tracer]:
        """Put this function on another function's tape: inline if short, or else as a call."""
        tape.sources[self] = self.version
        # An integrator calls it several times, and all of the copies must fit on the tape.
        if self.tape and len(reachable(self.tape.nodes, self.results)) < MAX_NODES // 8:
            return tape.replay(self.tape, self.results, inputs)
        self.untraced = self.untraced or "it is too long to be inlined"
        call = tape.record("call", self, *[tape.position(item) for item in inputs])
        return [tape.record("result", call.position, k) for k in range(self.outputs)]

    def kernel(self, remainder: bool = False) -> Kernel:
        """Return machine code for the function, or for the remainder of its `split`."""
        if kernel := self._kernels.get(remainder):
            return kernel
        with COMPILING:
            if remainder not in self._kernels and self.tape:
                results = self.split.remainders if remainder and self.split else self.results
                self._kernels[remainder] = routes.from_tape(self.tape.nodes, results)
            elif remainder not in self._kernels:
                self._kernels = dict.fromkeys((False, True), self._untraced_kernel())
            return self._kernels[remainder]

    def compiled_values(self, points: Array) -> Array | None:
        """Evaluate at the rows of `points` as a solver does, if that needs no compilation."""
        kernels, split = self._kernels, vars(self).get("split")
        if not (split and True in kernels):
            kernel = kernels.get(False)
            return kernel and routes.run(kernel, [points.T], len(points), self.outputs)
        values = np.zeros((self.outputs, len(points)))
        with np.errstate(all="ignore"):
            for output, given, slope in split.terms:
                values[output] += slope * points[:, given]
            values += np.array(split.constants)[:, None]
            return values + routes.run(kernels[True], [points.T], len(points), self.outputs)

    def run(self, *blocks: Array, count: int | None = None) -> Array:
        """Evaluate at `count` points. The blocks, stacked, have a row per input."""
        if sum(map(len, blocks)) != self.inputs:
            raise ModelError(f"{self.function.name} takes {self.inputs} numbers at each point")
        self.follow()
        count = blocks[0].shape[1] if count is None else count
        return routes.run(self.kernel(), blocks, count, self.outputs)

    def _untraced_kernel(self) -> Kernel:
        function, outputs = self.function, self.outputs
        found = self._numba_kernel()
        if isinstance(found, Kernel):
            return found
        self._uncompiled = found if found == self.untraced else f"{self.untraced}; {found}"
        if not function.warned:
            function.warned = True
            warnings.warn(
                f"{function.name} cannot be compiled ({self._uncompiled}). It runs through a "
                "Python callback, which makes a solve about 100 to 1000 times slower. Functions "
                "of numbers, arrays, numpy and math that write to nothing outside them compile.",
                SlowFunctionWarning,
                stacklevel=_depth_of_user(),
            )
        return routes.from_python(
            lambda arguments: function.evaluate(arguments, outputs), self.sizes, outputs
        )

    def _numba_kernel(self) -> Kernel | str:
        """Return numba's kernel, or why there is none."""
        snapshot, points = self.function.snapshot, self._samples
        if reason := snapshot.needs_python or snapshot.obstacle:
            return reason
        if "numba" in self._rejected:
            return "numba's code gave other values than Python at a solution"
        from .numba_route import from_numba  # Importing numba takes longer than most solves.

        try:
            kernel = from_numba(snapshot, self.sizes, self.outputs)
        except Exception as error:
            return f"numba reports: {_first_sentence(error)}"
        expected = audit.in_python(self.function, self.sizes, points, self.outputs)
        if audit.kernel_differences(kernel, points, expected).any():
            return "numba's code gives other values than Python"
        return kernel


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
