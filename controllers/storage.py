"""Results as plain .npz files, as CSV files and as data frames."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..hypergraph.errors import ModelError
from ..hypergraph.writing import PathLike, as_path, distinct, write_rows, writing

# The newest. Only a plan on a mesh, or one whose phases differ in their states, needs more than 1.
FORMAT = 2


class Contents(dict[str, np.ndarray]):
    """The arrays of a file. Asking for one that it lacks is an error that names the file."""

    def __init__(self, path: Path, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__({key: _native(array) for key, array in arrays.items()})
        self.path = path

    def __missing__(self, key: str) -> np.ndarray:
        raise ModelError(f"{self.path} is damaged: it lacks the array {key!r}")

    def checked(self, key: str, kinds: str, *shape: int | None) -> np.ndarray:
        """Return an array of one of numpy's dtype `kinds` and a shape, with None for any length."""
        array = self[key]
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        if array.dtype.kind not in kinds or not fits:
            raise ModelError(
                f"{self.path} is damaged: {key!r} holds {array.dtype} in the shape {array.shape}"
            )
        return array


# For each kind of result, the function that makes it from its arrays. files.py fills this in.
READERS: dict[str, Callable[[Contents], Any]] = {}


def restore(kind: str, arrays: Contents) -> Any:
    """Return the result that the arrays describe."""
    if kind not in READERS:
        raise ModelError(f"{arrays.path} holds a {kind!r}, which is neither a plan nor a run")
    try:
        return READERS[kind](arrays)
    except ModelError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(f"{arrays.path} is damaged: its arrays do not fit together") from error


def write(path: PathLike, kind: str, arrays: Mapping[str, Any], version: int = 1) -> None:
    """Write numbers and text to exactly this path, leaving out each value that is None.

    What `load` would refuse is not written.
    """
    values = {key: np.asarray(value) for key, value in arrays.items() if value is not None}
    for key, value in values.items():
        if value.dtype.hasobject:
            raise ModelError(f"{key} cannot be saved: it is not made of numbers or text")
    contents = Contents(as_path(path), values)
    try:
        restore(kind, contents)
    except ModelError as error:
        reason = str(error).removeprefix(f"{contents.path} is damaged: ")
        raise ModelError(f"the {kind} has been changed, and would not load: {reason}") from None
    header: dict[str, Any] = {"hyperocp_format": version, "kind": kind}
    with writing(path) as file:
        np.savez(file, **{**values, **header})


def read(path: PathLike) -> tuple[str, Contents]:
    """Return what kind of result a file holds, and its arrays. No code in the file is run."""
    source = as_path(path)
    with open(source, "rb") as file:
        if (start := file.read(2)) != b"PK"[: len(start)]:
            raise ModelError(f"{source} was not saved by hyperocp: it is no .npz file")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                if "hyperocp_format" not in archive.files:
                    raise ModelError(f"{source} was not saved by hyperocp: it has no format number")
                version = int(archive["hyperocp_format"])
                if version > FORMAT:
                    raise ModelError(
                        f"{source} has format {version}, from a newer hyperocp; "
                        f"this one reads up to format {FORMAT}"
                    )
                arrays = Contents(source, {key: np.asarray(archive[key]) for key in archive.files})
        except ModelError:
            raise
        except Exception as error:  # zipfile, zlib and numpy each raise several kinds.
            raise ModelError(f"{source} is truncated or damaged: {error}") from error
    kind = str(arrays.checked("kind", "U"))
    del arrays["kind"], arrays["hyperocp_format"]
    return kind, arrays


def write_csv(path: PathLike, columns: Iterable[tuple[str, Any]]) -> None:
    """Write named columns as CSV. Short ones end in empty cells; repeated names are numbered."""
    header, values = zip(*columns, strict=True)
    cells = (np.asarray(column).tolist() for column in values)
    write_rows(path, header, itertools.zip_longest(*cells, fillvalue=""))


def data_frame(columns: Iterable[tuple[str, Any]]) -> Any:
    """Return the table of `write_csv` as a pandas DataFrame, in which short columns end in NaN."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    header, values = zip(*columns, strict=True)
    named = zip(distinct(header), values, strict=True)
    return pd.concat([pd.Series(column, name=name) for name, column in named], axis=1)


def _native(array: np.ndarray) -> np.ndarray:
    """Return a copy as compiled code needs it, whichever machine or program wrote the array."""
    kind = {"f": np.float64, "i": np.int64}.get(array.dtype.kind, array.dtype.newbyteorder("="))
    return array.astype(kind, order="C")
