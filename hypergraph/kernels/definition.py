"""A user's function as Python runs it, which is what all compiled code must equal."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arguments import Array
from ..errors import ModelError
from .snapshot import Opaque, Snapshot
from .tape import flatten


class _Watch(threading.local):
    """While a failure is being explained, the calls of inner functions and their results."""

    calls: list[Any] | None = None


_watch = _Watch()


def name_of(function: Any) -> str:
    """Return what a user calls a function, a partial or a callable object."""
    inner = getattr(function, "func", function)
    return (
        inner.name
        if isinstance(inner, Definition)
        else str(getattr(inner, "__name__", type(inner).__name__))
    )


class Definition(Opaque):
    """The part of a `Function` that needs no compiler: its values, and errors that name it."""

    jacobian: Definition | None = None
    # The arguments that the blocks of `jacobian` belong to; all by default.
    differentiated: Sequence[int] | None = None

    def __init__(
        self, function: Callable[..., Any], outputs: int | None, freeze: bool, name: str | None
    ) -> None:
        if not callable(function):
            raise ModelError(f"function must be callable, not {function!r}")
        self.name = name or name_of(function)
        self.outputs, self.freeze = outputs, freeze
        self.original, self.snapshot = function, Snapshot(function)
        self.warned = False
        self._python = function if self.snapshot.obstacle else self.snapshot.rebuild()
        self._latest: tuple[Sequence[Any], int | None] = (), outputs

    def call(self, arguments: Sequence[Any]) -> Array:
        """Evaluate, and keep the arguments as a sample."""
        result = None
        try:
            result = self.evaluate(arguments, self.outputs)
        finally:
            if _watch.calls is not None:
                _watch.calls.append((self, [np.array(item)[()] for item in arguments], result))
        self._latest = arguments, len(result)
        return result

    def evaluate(self, arguments: Sequence[Any], length: int | None = None) -> Array:
        """Call the Python function and check that it returns `length` real numbers."""
        given = [np.array(item, dtype=np.float64)[()] for item in arguments]
        try:
            returned = self._python(*given)
        except ModelError:
            raise
        except Exception as error:
            if "read-only" in str(error) and self._python is not self.original:
                # Frozen arrays refuse writes, so it needs its own, live ones.
                self.snapshot.obstacle = "it writes to an array outside itself"
                self._python = self.original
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

    def evaluate_all(self, columns: Sequence[Array]) -> Array | None:
        """Call the function for each row of the columns, without the checks of `evaluate`.

        Return None unless all calls give real numbers in one regular shape.
        """
        if self.snapshot.obstacle:
            return None  # It may return one array every time, or count its calls.
        try:
            results = np.array(list(map(self._python, *[column.copy() for column in columns])))
        except Exception:
            return None
        return results.astype(np.float64) if results.dtype.kind in "fiub" else None

    def jacobian_places(self, arguments: Sequence[Any], outputs: int) -> dict[Any, int]:
        """Tell where the slope of each (output, input) stands in what `jacobian` returns."""
        assert self.jacobian is not None
        starts = np.cumsum([0, *map(np.size, arguments)])
        chosen = self.differentiated or range(len(arguments))
        blocks = [list(range(starts[k], starts[k + 1])) for k in chosen]
        self.jacobian.evaluate(arguments, outputs * sum(map(len, blocks)))
        returned = self.jacobian._python(*[np.array(item, float)[()] for item in arguments])
        shapes = [(outputs, len(block)) for block in blocks]

        def fit(parts: Any, shapes: Any) -> bool:
            return len(parts) == len(shapes) and all(
                np.shape(part) == shape or (1 in shape and np.size(part) == shape[0] * shape[1])
                for part, shape in zip(parts, shapes, strict=True)
            )

        if not (isinstance(returned, tuple | list) and fit(returned, shapes)):
            blocks = [[column for block in blocks for column in block]]
            whole = outputs, len(blocks[0])
            is_array = (
                isinstance(returned, np.ndarray | float) or len(set(map(np.shape, returned))) < 2
            )
            if not (is_array and fit([returned], [whole])):
                wanted = f"matrices of the shapes {shapes}, or one of the shape {whole}"
                raise self.jacobian.blame(f"must return {wanted}", arguments)
        entries = [(row, k) for block in blocks for row in range(outputs) for k in block]
        return {entry: place for place, entry in enumerate(entries)}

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
        calls = self._watched(arguments, length, [])
        if isinstance(calls, ModelError):
            return calls
        for function, given, result in calls:
            if not np.isfinite(result).all():
                kind = "NaN" if np.isnan(result).any() else "inf"
                return function.blame(f"returned {kind}: {result}", given)
        return None

    def blame_derivative(self, arguments: Sequence[Any]) -> ModelError:
        """Blame the first function called for values that are finite here but not nearby."""
        calls = self._watched(arguments, None, [])
        if isinstance(calls, ModelError):
            return calls
        what = "overflows here, or gives NaN at all points nearby, so that it has no derivative"
        return calls[0][0].blame(what, calls[0][1])

    def inner_calls(self, arguments: Sequence[Any]) -> list[tuple[Any, Sequence[Any]]]:
        """Run in Python, and return the functions that it calls and their arguments."""
        calls: list[Any] = []
        self._watched(arguments, None, calls)
        return [(function, given) for function, given, _ in calls]

    def _watched(
        self, arguments: Sequence[Any], length: int | None, calls: list[Any]
    ) -> list[Any] | ModelError:
        _watch.calls = calls
        try:
            with np.errstate(all="ignore"):
                result = self.evaluate(arguments, length)
            return [*[call for call in calls if call[2] is not None], (self, arguments, result)]
        except ModelError as error:
            return error
        finally:
            _watch.calls = None
