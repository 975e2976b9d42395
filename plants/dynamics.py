"""The user's function, called with one signature and blamed by name when it fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.errors import ModelError


class Dynamics(NamedTuple):
    """What it takes to evaluate a plant in Python. Its methods expect checked arguments."""

    function: Callable[..., Any]
    params: Array | None
    time_varying: bool
    dt: float | None
    name: str
    state_names: tuple[str, ...]

    def __call__(self, x: Array, u: Array, t: float) -> Array:
        """Return f: the rates, or the next state in discrete time."""
        # The function gets copies, since it may write to them.
        arguments: tuple[Any, ...] = (x.copy(), u.copy())
        if self.time_varying:
            arguments = (t, *arguments)
        if self.params is not None:
            arguments += (self.params.copy(),)
        try:
            result = self.function(*arguments)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ModelError(f"{self.describe(x, u, t)} raised {cause}") from error
        value = flatten(result)
        if value is None:
            raise ModelError(f"{self.describe(x, u, t)} returned {result!r}, not real numbers")
        if value.size != x.size:
            raise ModelError(
                f"{self.describe(x, u, t)} returned a result of length {value.size}, "
                f"but the plant has {x.size} states"
            )
        return value

    def finite(self, x: Array, u: Array, t: float) -> Array:
        """Return f, and refuse NaN and inf."""
        with np.errstate(all="ignore"):
            value = self(x, u, t)
        if not np.isfinite(value).all():
            raise ModelError(f"{self.describe(x, u, t)} returned NaN or inf: {value.tolist()}")
        return value

    def describe(self, x: Array, u: Array, t: float) -> str:
        """Name the call, for an error message."""
        values = f"x={x.tolist()}, u={u.tolist()}"
        if self.time_varying:
            values = f"t={t:g}, {values}"
        if self.params is not None:
            values += f", p={self.params.tolist()}"
        return f"the dynamics {function_name(self.function)}({values})"


def function_name(function: Callable[..., Any]) -> str:
    """Return the name of a function, or of a callable object's class."""
    return getattr(function, "__name__", type(function).__name__)


def flatten(result: Any) -> Array | None:
    """Return a function's result as a vector, or None if it is not made of real numbers."""
    try:
        array = np.array(result)
    except ValueError:  # A mix of scalars and arrays, such as (x[1], u).
        parts = [flatten(part) for part in result]
        vectors = [part for part in parts if part is not None]
        return np.concatenate(vectors) if len(vectors) == len(parts) else None
    if array.dtype.kind not in "fiub":
        return None
    return array.astype(np.float64, copy=False).ravel()
