"""A user's function, frozen and compiled."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np

from ..arguments import Array
from ..errors import ModelError
from .routes import Sizes
from .routine import Routine, flatten
from .snapshot import Opaque, Snapshot
from .tape import Tracer


class _Watch(threading.local):
    """While a failure is being explained, the calls of inner functions and their results."""

    calls: list[Any] | None = None


_watch = _Watch()


def name_of(function: Any) -> str:
    """Return what a user calls a function, a partial or a callable object."""
    inner = getattr(function, "func", function)
    return (
        inner.name
        if isinstance(inner, Function)
        else str(getattr(inner, "__name__", type(inner).__name__))
    )


class Function(Opaque):
    """A plain Python function, frozen as it is now and compiled on demand.

    An edge's function may call a `Function`. Then only the inner function needs numba or a
    Python callback if it cannot be traced, and errors name the inner function.

    Parameters
    ----------
    function : callable
        Takes floats and 1-D arrays, and returns a scalar, tuple, list or array.
    outputs : int, optional
        How many numbers it must return.
    freeze : bool
        Compile it even if it reads objects, lists or dicts, with their values at first use.
        Without this, such a function runs through Python and sees them change.
    name : str, optional
        What messages call it.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        outputs: int | None = None,
        freeze: bool = False,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"function must be callable, not {function!r}")
        self.name = name or name_of(function)
        self.outputs, self.freeze = outputs, freeze
        self.snapshot = Snapshot(function)
        self.warned = False
        self._python = function if self.snapshot.obstacle else self.snapshot.rebuild()
        self._routines: dict[Sizes, Routine] = {}
        self._original = function
        self._latest: tuple[Sequence[Any], int | None] = (), outputs

    def __repr__(self) -> str:
        return f"Function({self.name})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Protocol 5 would keep frozen arrays read-only, and leave the copy none to write to.
        code = cloudpickle.dumps(self._python, protocol=4)
        return _unpickle, (code, self.outputs, self.freeze, self.name)

    def __call__(self, *arguments: Any) -> Array:
        """Evaluate in Python and return a 1-D array; a failure raises `ModelError`."""
        flat = flatten(arguments)
        tape = next((item.tape for item in flat if isinstance(item, Tracer)), None)
        if tape is None:
            result = self.evaluate(arguments, self.outputs)
            self._latest = arguments, len(result)
            if _watch.calls is not None:
                _watch.calls.append((self, arguments, result))
            return result
        sizes = _sizes(arguments)
        if sizes not in self._routines:
            # The outer function has just run on numbers, which left a sample here.
            sample, length = self._latest
            samples = [sample] if _sizes(sample) == sizes else []
            self._routines[sizes] = Routine(self, sizes, samples, length)
        return np.array(self._routines[sizes].record(tape, flat))

    def evaluate(self, arguments: Sequence[Any], length: int | None = None) -> Array:
        """Call the Python function and check that it returns `length` real numbers."""
        given = [np.array(item, dtype=np.float64)[()] for item in arguments]
        try:
            returned = self._python(*given)
        except ModelError:
            raise
        except Exception as error:
            if "read-only" in str(error) and self._python is not self._original:
                # Frozen arrays refuse writes, so it needs its own, live ones.
                self.snapshot.obstacle = "it writes to an array outside itself"
                self._python = self._original
                return self.evaluate(arguments, length)
            raise self.blame(f"raised {type(error).__name__}: {error}", arguments) from error
        try:
            result = np.array(flatten(returned))
        except ValueError:
            result = np.array([None])
        if result.dtype.kind not in "fiub" or not result.size:
            raise self.blame(f"returned {returned!r} instead of real numbers", arguments)
        if length not in (None, result.size):
            raise self.blame(
                f"returned an output of length {result.size} instead of {length}", arguments
            )
        return result.astype(np.float64, copy=False).ravel()

    def blame(self, what: str, arguments: Sequence[Any]) -> ModelError:
        """Return an error that names the function, what it did and its input values."""
        try:
            names = inspect.getfullargspec(self._python).args[inspect.ismethod(self._python) :]
        except TypeError:
            names = []
        labels = [f"{name}=" for name in names] + [""] * len(arguments)
        values = ", ".join(
            label + np.array2string(np.asarray(item, dtype=float), separator=", ", threshold=30)
            for label, item in zip(labels, arguments, strict=False)
        )
        return ModelError(f"{self.name}({values}) {what}")

    def explain(self, arguments: Sequence[Any], length: int | None = None) -> ModelError | None:
        """Run in Python and, if that fails, blame the innermost function that is at fault."""
        calls = self._watched(arguments, length)
        if isinstance(calls, ModelError):
            return calls
        for function, given, result in calls:
            if not np.isfinite(result).all():
                kind = "NaN" if np.isnan(result).any() else "inf"
                return function.blame(f"returned {kind}: {result}", given)
        return None

    def blame_derivative(self, arguments: Sequence[Any]) -> ModelError:
        """Blame the first function called for values that are finite here but not nearby."""
        calls = self._watched(arguments, None)
        if isinstance(calls, ModelError):
            return calls
        what = "overflows here, or gives NaN at all points nearby, so that it has no derivative"
        return calls[0][0].blame(what, calls[0][1])

    def _watched(self, arguments: Sequence[Any], length: int | None) -> list[Any] | ModelError:
        calls: list[Any] = []
        _watch.calls = calls
        try:
            with np.errstate(all="ignore"):
                result = self.evaluate(arguments, length)
            return [*calls, (self, arguments, result)]
        except ModelError as error:
            return error
        finally:
            _watch.calls = None

    def routine(self, *samples: Sequence[Any]) -> Routine:
        """Specialise to arguments like those of the samples, which are tried in turn."""
        sizes = _sizes(samples[0])
        if sizes not in self._routines:
            self._routines[sizes] = Routine(self, sizes, samples, self.outputs)
        return self._routines[sizes]

    def map(self, *arguments: Any) -> Array:
        """Evaluate the compiled function at many points.

        Parameters
        ----------
        *arguments : array_like
            Each has the shape (size, count), or is a vector or a float that all points share.

        Returns
        -------
        ndarray of shape (outputs, count)
            NaN where the function fails.
        """
        arrays = [np.asarray(item, dtype=np.float64) for item in arguments]
        counts = {array.shape[1] for array in arrays if array.ndim == 2} or {1}
        if len(counts) > 1 or any(array.ndim > 2 for array in arrays):
            shapes = [array.shape for array in arrays]
            raise ModelError(f"the arguments of {self.name} do not fit together: {shapes}")
        count = counts.pop()
        routine = self.routine([a[:, :1].sum(axis=1) if a.ndim == 2 else a for a in arrays])
        blocks = [array if array.ndim == 2 else array.reshape(-1, 1) for array in arrays]
        return routine.run(*blocks, count=count)


def _sizes(arguments: Sequence[Any]) -> Sizes:
    return tuple(len(item) if np.ndim(item) else None for item in arguments)


def _unpickle(code: bytes, outputs: int | None, freeze: bool, name: str) -> Function:
    return Function(cloudpickle.loads(code), outputs=outputs, freeze=freeze, name=name)
