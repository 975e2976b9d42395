"""Numbers that edges read and users change: one value for all stages, or one for each."""

from __future__ import annotations

from typing import Any

import cloudpickle
import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_array, as_vector
from .trajectory import interpolate_rows


def _as_name(name: Any) -> str:
    if not isinstance(name, str):
        raise ModelError(f"name must be a string, not {name!r}")
    return name


class Parameter:
    """A number or vector that edges read. A change counts from the next solve or step on."""

    def __init__(self, name: str, value: Any) -> None:
        self.name = _as_name(name)
        self._scalar = as_array(value, f"value of {name}").ndim == 0
        self._value = as_vector(value, f"value of {name}")

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {np.asarray(self.value).tolist()})"

    @property
    def value(self) -> Any:
        """A float or an array. Assign a new one of the same length, or edit it in place."""
        return float(self._value[0]) if self._scalar else self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._value = as_vector(value, f"value of {self.name}", self._value.size)


class Signal:
    """A parameter with a value per stage. Make one with `OptimalControl.add_signal`."""

    def __init__(self, name: str, value: Any, N: int) -> None:
        self.name, self._N = _as_name(name), N
        self._value, self._example = self._checked(value)
        self._scalar = np.ndim(self._example) == 0

    def __repr__(self) -> str:
        return f"Signal({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_value": cloudpickle.dumps(self._value, protocol=4)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _value=cloudpickle.loads(state["_value"]))

    @property
    def value(self) -> Any:
        """A function of time, or an array with a column per node. It can be assigned."""
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        value, example = self._checked(value)
        if np.size(example) != np.size(self._example):
            raise ModelError(
                f"value of {self.name} must have {np.size(self._example)} numbers per stage, "
                f"not {np.size(example)}"
            )
        self._value = value

    def _checked(self, value: Any) -> tuple[Any, Any]:
        """Return the clean value, and what an edge would receive at one stage."""
        if callable(value):
            return value, self._call(value, 0.0)[()]
        table = as_array(value, f"value of {self.name}")
        if table.ndim not in (1, 2) or table.shape[-1] not in (self._N, self._N + 1):
            raise ModelError(
                f"value of {self.name} must be a function of time, or an array with a column for "
                f"each of the {self._N + 1} nodes or {self._N} intervals, not shape {table.shape}"
            )
        if np.isinf(table).any():
            raise ModelError(f"value of {self.name} must be finite")
        return table, table[..., 0][()]

    def _call(self, function: Any, t: float) -> Array:
        try:
            result = function(t)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ModelError(f"the signal {self.name}({t:g}) raised {cause}") from error
        vector = as_vector(result, f"the signal {self.name}({t:g})")
        return vector.reshape(()) if np.isscalar(result) or _is_0d(result) else vector

    def _at_start(self, t: float) -> Array:
        return self._call(self._value, t) if callable(self._value) else self._value[..., 0]

    def _fill(self, rows: Array, shrinking: bool) -> None:
        """Write an array into the rows of a graph. Room for a longer horizon gets its first."""
        count = min(len(rows), self._N + 1) if shrinking else len(rows)
        rows[-count:] = self._rows(rows[-count:, 0], shrinking)
        rows[:-count] = rows[-count]

    def _rows(self, time: Array, shrinking: bool = False) -> Array:
        """Return a row for each node.

        An array for another N is spread over the horizon. A `shrinking` one keeps its last columns.
        """
        if callable(self._value):
            values = [self._call(self._value, t) for t in time.tolist()]
            if any(value.size != np.size(self._example) for value in values):
                raise ModelError(f"the signal {self.name} must always return as many numbers")
            return np.array(values).reshape(len(time), -1)
        rows = self._value.T if self._value.ndim == 2 else self._value[:, None]
        if len(rows) == self._N:
            rows = np.vstack([rows, rows[-1:]])
        if len(time) == len(rows) or (shrinking and len(time) < len(rows)):
            return rows[-len(time) :]
        return interpolate_rows(rows, np.linspace(0, self._N, len(time)))


def _is_0d(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not value.ndim
