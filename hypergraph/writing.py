"""The one way in which files are written: whole, or not at all."""

from __future__ import annotations

import contextlib
import csv
import errno
import io
import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .errors import ModelError

PathLike = str | os.PathLike[str]
# These name a file that the process has open, which must stay the same file.
_OPEN_FILES = ("/dev/std", "/dev/fd/", "/proc/")
_FORMULA_STARTS = ("=", "+", "-", "@")


def as_path(path: Any, name: str = "path") -> Path:
    """Return a file name as a Path."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise ModelError(f"{name} must be a file name, not {path!r}")
    return Path(os.fsdecode(path))


def write_file(path: PathLike, contents: str | bytes) -> None:
    """Write bytes, or text as UTF-8. A file that is there stays whole until the new one is.

    The new file has the old one's permissions, and symbolic links still lead to it. What cannot
    be replaced is written to: a pipe, a device, or a file that is mounted or in a read-only folder.
    """
    given = as_path(path)
    data = contents.encode() if isinstance(contents, str) else contents
    try:
        if not _replace(given, data):
            given.write_bytes(data)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[io.BytesIO]:
    """Give a binary file in memory, which `write_file` writes if the block succeeds."""
    file = io.BytesIO()
    yield file
    write_file(path, file.getvalue())


def write_rows(path: PathLike, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file with distinct columns, and no text that a spreadsheet would run."""
    text = io.StringIO(newline="")
    writer = csv.writer(text)
    writer.writerow(distinct(map(_inert, header)))
    writer.writerows(map(_inert, row) for row in rows)
    write_file(path, text.getvalue())


def distinct(names: Iterable[str]) -> list[str]:
    """Return the names with a number after each repeat, as pandas reads them: N, N.1."""
    given = list(names)
    reserved = set(given)
    chosen: dict[str, None] = {}
    for name in given:
        candidate, number = name, 0
        while candidate in chosen or (number and candidate in reserved):
            number += 1
            candidate = f"{name}.{number}"
        chosen[candidate] = None
    return list(chosen)


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    is_formula = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value


def _replace(path: Path, data: bytes) -> bool:
    """Put a new file in the place of the old one, and tell whether that was possible."""
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    if old and (not stat.S_ISREG(old.st_mode) or os.path.abspath(path).startswith(_OPEN_FILES)):
        return False
    target = Path(os.path.realpath(path))
    if old and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=_private if old else None) as file:
            if old:
                _copy_permissions(target, old, partial)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if old and error.errno in (errno.EACCES, errno.EBUSY, errno.EROFS):
            return False
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return True


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _copy_permissions(source: Path, status: os.stat_result, copy: Path) -> None:
    """Copy the group, the owner, the mode and access lists, as far as the system allows."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(copy, -1, status.st_gid)
            os.chown(copy, status.st_uid, -1)
    with contextlib.suppress(OSError):
        shutil.copystat(source, copy)
        os.utime(copy)


def write_files(folder: Path, files: dict[str, str | bytes]) -> None:
    """Write files that belong together. If one cannot be written, the earlier ones are put back."""
    folder.mkdir(parents=True, exist_ok=True)
    before = {name: (folder / name).read_bytes() for name in files if (folder / name).is_file()}
    written = []
    try:
        for name, contents in files.items():
            written.append(name)
            write_file(folder / name, contents)
    except BaseException:
        for name in written:
            with contextlib.suppress(OSError):
                write_file(folder / name, before[name]) if name in before else (
                    folder / name
                ).unlink()
        raise
