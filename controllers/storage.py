"""Results as plain .npz files, as data frames, and as tables in a notebook."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..hypergraph.errors import ModelError

FORMAT = 1
PathLike = str | os.PathLike[str]


class Contents(dict[str, np.ndarray]):
    """The arrays of a file. Asking for one that it lacks is an error that names the file."""

    def __init__(self, path: Path, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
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


def write(path: PathLike, kind: str, arrays: Mapping[str, Any]) -> None:
    """Write numbers and text to exactly this path, leaving out each value that is None.

    A file that is there already stays whole until the new one is.
    """
    target = Path(os.path.realpath(_as_path(path)))
    values = {key: np.asarray(value) for key, value in arrays.items() if value is not None}
    for key, value in values.items():
        if value.dtype.hasobject:
            raise ModelError(f"{key} cannot be saved: it is not made of numbers or text")
    contents: dict[str, Any] = {**values, "hyperocp_format": FORMAT, "kind": kind}
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def read(path: PathLike) -> tuple[str, Contents]:
    """Return what kind of result a file holds, and its arrays. No code in the file is run."""
    source = _as_path(path)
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


def data_frame(columns: Iterable[tuple[str, Any]]) -> Any:
    """Return a pandas DataFrame of named columns. Names may repeat, and short ones end in NaN."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"path must be a file name, not {path!r}")
    return Path(path)
