"""Turn arguments, as people type them, into clean values, or refuse them by name."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import ModelError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
_FLOAT = np.dtype(np.float64)
_UNLABELLED = (np.ndarray, list, tuple)
_REQUIRED = object()
_MISSING = {"lower": -np.inf, "upper": np.inf, "scale": 0.0}


def as_array(value: Any, name: str, missing: float | None = None) -> Array:
    """Return a new float array of any shape, with `missing` in place of None.

    NaN is refused, and so is None unless `missing` is given.
    """
    try:
        raw = np.array(value)
    except ValueError:
        raise ModelError(f"{name} must be a regular array of numbers, not {value!r}") from None
    absent = None
    if raw.dtype == object:
        absent = np.array([item is None for item in raw.flat], dtype=bool).reshape(raw.shape)
        if missing is None and absent.any():
            raise ModelError(f"{name} must hold numbers, not None")
        raw[absent] = 0.0
    try:
        if raw.dtype.kind not in "fiubO":
            raise TypeError
        array = raw.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must hold real numbers, not {value!r}") from None
    if np.isnan(array).any():
        raise ModelError(f"{name} contains NaN: {array}")
    if absent is not None:
        array[absent] = missing
    return array


def by_label(value: Any, name: str, names: Sequence[str], default: Any = None) -> Any:
    """Return a labelled vector as a list in the order of `names`, and anything else as it is.

    A dict's keys are names or indices. A pandas Series or a named tuple goes by its labels if any
    is among the names; it may have further ones, as a row of a table has, if it lacks no name.
    `default` stands for what is not given.
    """
    given = value if isinstance(value, Mapping) else _labelled(value, name, names)
    if given is None:
        return value
    places = {label: place for place, label in enumerate(names)}
    listed = [default] * len(names)
    for key, item in given.items():
        is_index = isinstance(key, numbers.Integral) and 0 <= int(key) < len(names)
        if not is_index and key not in places:
            raise ModelError(f"{name} names {key!r}, which is none of {list(names)}")
        listed[key if is_index else places[key]] = item
    if lacking := [label for label, item in zip(names, listed, strict=True) if item is _REQUIRED]:
        raise ModelError(f"{name} must hold numbers, not None: it lacks {lacking}")
    return listed


def _labelled(value: Any, name: str, names: Sequence[str]) -> dict[Any, Any] | None:
    """Return the items of a Series or a named tuple, or None if their order is all that counts."""
    is_series = getattr(value, "ndim", None) == 1 and hasattr(value, "iloc")
    labels = list(value.index if is_series else getattr(value, "_fields", ()))
    known = set(names)
    matches = [(place, label) for place, label in enumerate(labels) if label in known]
    in_order = len(labels) == len(names) and all(names[place] == label for place, label in matches)
    if not matches or in_order:
        return None
    matched = {label for _, label in matches}
    if len(matched) < len(matches):
        raise ModelError(f"the labels of {name} must differ, but are {labels}")
    pairs = zip(labels, value, strict=True)
    return {label: item for label, item in pairs if label in known or matched != known}


def as_vector(
    value: Any,
    name: str,
    size: int | Sequence[str] | None = None,
    *,
    missing: float | None = None,
    broadcast: bool = False,
    finite: bool = True,
) -> Array:
    """Return a new 1-D float array from a scalar, a sequence, a row or a column.

    Parameters
    ----------
    value : array_like
        What the user passed.
    name : str
        The argument's name, for error messages.
    size : int or sequence of str, optional
        The required length, or the names of the components. With names, a labelled value goes by
        its labels; see `by_label`.
    missing : float, optional
        What None stands for. Without it, None is refused.
    broadcast : bool
        Whether a single number serves for all components.
    finite : bool
        Whether to refuse infinite entries.
    """
    if size is not None and not isinstance(size, int | np.integer):
        if type(value) not in _UNLABELLED:
            value = by_label(value, name, size, None if missing is not None else _REQUIRED)
        size = len(size)
    # Clean vectors arrive on every controller step, where the general checks would show.
    items = value.tolist() if type(value) is np.ndarray else value
    if type(items) in (list, tuple) and len(items) == size:
        for item in items:
            if type(item) not in (float, int) or not -1e308 < item < 1e308:
                break
        else:
            as_given = items is not value and value.dtype is _FLOAT
            return value.copy() if as_given else np.array(items, _FLOAT)
    array = as_array(value, name, missing)
    if array.ndim > 1 and array.size != max(array.shape):
        raise ModelError(f"{name} must be a vector, but has the shape {array.shape}")
    array = array.reshape(-1)
    if broadcast and size is not None and array.size == 1:
        array = np.repeat(array, size)
    if size is not None and array.size != size:
        raise ModelError(f"{name} must have length {size}, but has length {array.size}")
    if finite and np.isinf(array).any():
        raise ModelError(f"{name} must be finite, but is {array}")
    return array


def as_bounds(bounds: Any, name: str, size: int | Sequence[str]) -> tuple[Array, Array]:
    """Return lower and upper limits from a pair; None or inf stands for no bound.

    `size` is that of `as_vector`.
    """
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a pair (lower, upper), not {bounds!r}") from None
    lower, upper = (
        as_vector(
            limit, f"the {side} bound of {name}", size, missing=none, broadcast=True, finite=False
        )
        for limit, side, none in ((low, "lower", -np.inf), (high, "upper", np.inf))
    )
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise ModelError(f"{name}: the bounds are crossed, lower {lower} exceeds upper {upper}")
    return lower, upper


def as_attribute(column: str, given: Any, owner: str, shape: tuple[int, ...]) -> Array:
    """Check one attribute of a vertex or of an array of them, and return it flat."""
    name = f"{column} of {owner}"
    array = as_array(given, name, _MISSING.get(column))
    if column == "fixed" and np.asarray(given).dtype != bool:
        _check_mask(array, name, shape)
    if array.shape != shape:
        if len(shape) < 2 and array.size == max(array.shape, default=1):
            array = array.reshape(-1) if array.size != 1 else array.reshape(())
        try:
            if column == "value" and len(shape) == 1 and array.size != shape[0]:
                raise ValueError
            array = np.broadcast_to(array, shape)
        except ValueError:
            raise ModelError(f"{name} must have the shape {shape}, not {array.shape}") from None
    if column in ("value", "scale") and np.isinf(array).any():
        raise ModelError(f"{name} must be finite, but is {array}")
    if column == "scale" and (array < 0).any():
        raise ModelError(f"{name} must be positive, but is {array}")
    return array.reshape(-1)


def _check_mask(array: Array, name: str, shape: tuple[int, ...]) -> None:
    """Refuse a list of indices, which would otherwise pass for a mask."""
    lone = array.shape == (1,) and shape[-1:] > (1,)
    if lone or not np.isin(array, (0, 1)).all():
        raise ModelError(f"{name} must be True, False or one of them per component, not {array}")


def as_indices(given: Any, count: int, owner: str) -> NDArray[np.int64]:
    """Return new, non-negative indices into `count` members, from whole numbers or a mask."""
    try:
        indices = np.array(given)
    except ValueError:
        raise ModelError(f"indices into {owner} must be a regular array, not {given!r}") from None
    if indices.ndim != 1:
        raise ModelError(f"indices into {owner} must be 1-D, not of the shape {indices.shape}")
    if indices.dtype == bool:
        if len(indices) != count:
            raise ModelError(f"a mask for {owner} must have length {count}, not {len(indices)}")
        return np.flatnonzero(indices)
    if indices.size and indices.dtype.kind not in "iu":
        raise ModelError(f"indices into {owner} must be integers, not {indices.dtype}")
    for index in (int(indices.min()), int(indices.max())) if indices.size else ():
        if not -count <= index < count:
            raise ModelError(f"{owner} has {count} members, so none at {index}")
    return indices.astype(np.int64) % count


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """Return a whole number from `least` to `most`."""
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if not whole or isinstance(value, bool):
        raise ModelError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ModelError(f"{name} must be at least {least}, not {value}")
    if most is not None and value > most:
        raise ModelError(f"{name} = {int(value):,} is past the limit of {most:,}")
    return int(value)


def as_positive(value: Any, name: str, *, zero: bool = False) -> float:
    """Return a finite number above zero; `zero` admits zero as well."""
    clean = type(value) is float and math.isfinite(value)
    number = value if clean else float(as_vector(value, name, 1)[0])
    if number < 0 or (number == 0 and not zero):
        raise ModelError(f"{name} must be {'at least 0' if zero else 'positive'}, not {value!r}")
    return number


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return one of the `choices`, or list them in the error."""
    if not isinstance(value, str) or value not in choices:
        valid = ", ".join(repr(choice) for choice in choices)
        raise ModelError(f"unknown {name} {value!r}; the valid ones are {valid}")
    return value
