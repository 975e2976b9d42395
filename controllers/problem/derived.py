"""Attributes of a result that are worked out when they are first read, and never change."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

_T = TypeVar("_T")


class derived(Generic[_T]):
    """A cached property that refuses assignment. If it is an array, that is read-only."""

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, owner: Any, kind: Any = None) -> _T:
        if owner is None:
            return self  # type: ignore[return-value]
        kept = vars(owner)
        if self._name not in kept:
            value = self._compute(owner)
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            kept[self._name] = value
        return kept[self._name]

    def __set__(self, owner: Any, value: Any) -> None:
        raise AttributeError(
            f"{self._name} of a {type(owner).__name__} cannot be assigned. Edit a copy of it; "
            "a Guess takes such copies as the start of a new solve."
        )


def without_derived(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return an object's attributes but those that can be worked out again."""
    return {k: v for k, v in state.items() if not isinstance(getattr(kind, k, None), derived)}
