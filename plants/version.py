"""Notice when a plant's model changes, so that facts derived from it can be renewed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError
from ..hypergraph.kernels.function import Function
from ..hypergraph.kernels.routine import Routine


class ReadValues:
    """Watches what a function reads from objects, lists and dicts.

    A trace lists those values. Without one, the function's result at one point stands for them.
    """

    def __init__(self, function: Callable[..., Any], samples: Sequence[Sequence[Any]]) -> None:
        self._function = Function(function)
        self._routine: Routine | None = None
        self._sample: Sequence[Any] | None = None
        if self._function.snapshot.is_constant:
            return
        with contextlib.suppress(ModelError):
            self._routine = self._function.routine(*samples)
        if self._routine is None or self._routine.hides_reads:
            self._sample = next((x for x in samples if np.isfinite(self._result(x)).all()), None)

    @property
    def is_constant(self) -> bool:
        """Whether it reads nothing that could change."""
        return self._sample is None and not (self._routine and self._routine.is_live)

    def state(self) -> Hashable:
        """Return a value that differs from the last one if the function has changed."""
        revision = self._routine.revision() if self._routine else 0
        return revision, b"" if self._sample is None else self._result(self._sample).tobytes()

    def _result(self, sample: Sequence[Any]) -> Array:
        try:
            with np.errstate(all="ignore"):
                return self._function.evaluate(sample)
        except ModelError:
            return np.array([np.nan])
