"""A disk cache that mends itself."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _CacheFiles(IndexDataCacheFile):
    """Files with a checksum, since LLVM would run damaged machine code without a word."""

    def _save_data(self, name: str, data: Any) -> None:
        packed = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(packed).digest() + packed)

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        checksum, packed = stored[:32], stored[32:]
        return pickle.loads(packed) if hashlib.sha256(packed).digest() == checksum else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:
            return {}


class Cache(FunctionCache):
    """Takes a damaged file for a missing one, so that the next compilation replaces it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CacheFiles(self._cache_path, self._impl.filename_base, stamp)

    @property
    def is_empty(self) -> bool:
        """Whether no code has been stored."""
        return not self._cache_file._load_index()

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store the code if the disk takes it."""
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)
