"""A record of the values that a function has read from objects, lists and dicts.

A trace holds for as long as reading them again gives the same.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments import Array

Getter = Callable[[Any, Any], Any]
Path = tuple[Any, ...]


class Read:
    """One value: ``get(parent.value, key)``. It is unchanged while it is the same object.

    `path` tells it from all other reads of the function, and is the same in the next trace.
    """

    # Whether the same object may hold something else later.
    mutable = False
    updates = 0

    def __init__(self, parent: Read | None, get: Getter, key: Any, path: Path, value: Any) -> None:
        self.parent, self.get, self.key, self.path, self.value = parent, get, key, path, value

    def accept(self, value: Any) -> bool:
        """Tell whether the trace holds for the value that is there now."""
        is_simple = isinstance(value, str | int | float | slice | range)
        return is_simple and type(value) is type(self.value) and value == self.value


class Holder(Read):
    """An object or a container. It may be replaced, since what it holds has reads of its own."""

    def accept(self, value: Any) -> bool:
        """Go on with the new object, if it is of the same class."""
        if type(value) is not type(self.value):
            return False
        self.value = value
        return True


class Numbers(Read):
    """A number, an array, or a list or tuple of numbers.

    Attributes
    ----------
    memory : ndarray or None
        Where compiled code reads them, if they are not constants of the trace.
    updates : int
        How often that memory has been rewritten.
    """

    def __init__(self, parent: Read | None, get: Getter, key: Any, path: Path, value: Any) -> None:
        super().__init__(parent, get, key, path, value)
        self.mutable = isinstance(value, np.ndarray | list)
        self.memory: Array | None = None
        self._content = _content(value)

    def accept(self, value: Any) -> bool:
        """Compare the contents, and hand new ones to compiled code if it reads them itself."""
        content = _content(value)
        if type(value) is not type(self.value) or content != self._content:
            if self.memory is None or not self.fits(value):
                return False
            self.memory[...] = value
            self.updates += 1
        self.value, self._content = value, content
        return True

    def fits(self, value: Any) -> bool:
        """Tell whether a value differs from this one in its real numbers alone."""
        if not holds_numbers(value) or np.shape(value) != np.shape(self.value):
            return False
        alike = type(value) is type(self.value) or not np.ndim(value)
        return alike and np.asarray(value).dtype.kind in "fiu"


def _content(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return value.copy() if isinstance(value, list) else value


def holds_numbers(value: Any) -> bool:
    """Tell whether this is a number, an array, or a plain list or tuple of numbers."""
    if type(value) in (list, tuple):
        return bool(value) and all(isinstance(item, numbers.Real) for item in value)
    if type(value) is np.ndarray:
        return bool(value.dtype != object)
    return isinstance(value, numbers.Number | np.generic)


class Failure:
    """Stands for the value of a read that raised."""


class Reads:
    """All reads of one trace, each after the read of the object that it came from.

    Attributes
    ----------
    varying : set of paths
        The numbers that have changed before. The next trace leaves them in memory, so that
        their further changes compile nothing.
    updates : int
        How often such a change has been handed to compiled code.
    """

    updates = 0

    def __init__(self, varying: set[Path]) -> None:
        self.by_path: dict[Path, Read] = {}
        self.varying = varying

    def changed(self) -> bool:
        """Read everything again, and tell whether the trace is out of date."""
        changed = False
        for read in self.by_path.values():
            try:
                value = read.get(read.parent and read.parent.value, read.key)
            except Exception:
                value = Failure
            if value is read.value and not read.mutable:
                continue
            try:
                before = read.updates
                if read.accept(value):
                    self.updates += read.updates - before
                    continue
                if isinstance(read, Numbers) and read.fits(value):
                    self.varying.add(read.path)
            except (TypeError, ValueError):
                pass  # Numbers have been replaced by something that cannot be compared with them.
            changed = True
        return changed
