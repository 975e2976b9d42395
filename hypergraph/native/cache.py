"""A disk cache of machine code that mends itself."""

import contextlib
import hashlib
import os
import struct
import sys
from pathlib import Path
from typing import NamedTuple

_LENGTHS = struct.Struct("<3Q")
_CHECKSUM_SIZE = 32


class Compilation(NamedTuple):
    """What is kept of an entry point."""

    binary: bytes  # an object file for this processor
    symbols: bytes  # the names of the foreign functions that it calls, with spaces between
    source: bytes  # the LLVM text, compressed


class CacheFile:
    """One entry point's file. A damaged one counts as missing, and is then replaced.

    LLVM would run wrong machine code without a word. The name therefore holds the digest, and a
    checksum covers both the name and the contents.
    """

    def __init__(self, source: Path, name: str) -> None:
        self._paths = [folder / name for folder in _folders(source)]
        self._name = name.encode()

    def exists(self) -> bool:
        """Tell whether there is a file, sound or not."""
        return any(os.path.isfile(path) for path in self._paths)

    def load(self) -> Compilation | None:
        """Return the contents of the first sound file."""
        for path in self._paths:
            with contextlib.suppress(OSError):
                stored = path.read_bytes()
                body = stored[_CHECKSUM_SIZE:]
                if stored[:_CHECKSUM_SIZE] == self._checksum(body):
                    layout = "".join(f"{length}s" for length in _LENGTHS.unpack_from(body))
                    return Compilation(*struct.unpack_from(layout, body, _LENGTHS.size))
        return None

    def save(self, compilation: Compilation) -> None:
        """Write into the first folder that takes the file, if any does."""
        body = _LENGTHS.pack(*map(len, compilation)) + b"".join(compilation)
        for path in self._paths:
            partial = path.with_name(f"{path.name}.{os.urandom(6).hex()}.tmp")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(self._checksum(body) + body)
                partial.replace(path)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()

    def _checksum(self, body: bytes) -> bytes:
        return hashlib.sha256(self._name + body).digest()


def _folders(source: Path) -> list[Path]:
    """Return the folder that the user has chosen, or else the source's and then the user's."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "hyperocp"]
    if sys.platform == "win32":
        users = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        users = "~/Library/Caches"
    else:
        users = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return [source.parent / "__pycache__", Path(os.path.expanduser(users)) / "hyperocp"]
