"""The KKT matrix of an active set: its factors, and what it leaves undetermined.

The solvers' own factorisation has fixed pivots and regularises at 1e-9. That suits a Newton step,
but cannot tell a singular matrix from an ill-conditioned one, so this uses SuperLU.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..hypergraph.arguments import Array
from ..hypergraph.assembly.structs import Arrays

# An eigenvalue counts as zero if the shift is more than this share of it.
_SINGULAR = 1e-2
# Smaller entries of a null vector, relative to its largest, are rounding.
_ROUNDING = 1e-6
_EQUILIBRATIONS = 2


class Pattern:
    """Where a program's triplets lie in the symmetric matrix of its variables and then its rows."""

    def __init__(self, p: Arrays) -> None:
        self.size = size = p.n + p.m
        first = np.concatenate(
            [p.hessian_row[: p.hessian_size], p.n + p.jacobian_row[: p.jacobian_size]]
        )
        second = np.concatenate(
            [p.hessian_column[: p.hessian_size], p.jacobian_column[: p.jacobian_size]]
        )
        mirrored = np.flatnonzero(first != second)
        self._sources = np.concatenate([np.arange(len(first)), mirrored])
        keys = [np.arange(size) * (size + 1), second * size + first]
        keys.append(first[mirrored] * size + second[mirrored])
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        self._slots = slots[size:]
        self.columns, self.rows = np.divmod(entries, max(size, 1))
        self.starts = np.searchsorted(self.columns, np.arange(size + 1))
        self.diagonal = slots[:size]
        # Pivoting on a row that reads all stages, as a global dt's does, would fill the factors.
        self.is_dense = np.diff(self.starts) > max(40, 4 * np.sqrt(size))

    def matrix(self, p: Arrays) -> Any:
        """Return the matrix of the last evaluation."""
        from scipy.sparse import csc_array

        triplets = np.concatenate([p.hessian[: p.hessian_size], p.jacobian[: p.jacobian_size]])
        entries = np.bincount(self._slots, triplets[self._sources], len(self.rows))
        return csc_array((entries, self.rows, self.starts), shape=(self.size, self.size))

    def largest(self, entries: Array) -> Array:
        """Return the largest of the entries in each column."""
        return np.maximum.reduceat(entries, self.starts[:-1]) if self.size else entries


class ActiveSystem:
    """The equations of the `live` variables and rows. All others are held at zero.

    `scale` is a first guess of the size of each unknown. The matrix is equilibrated from there.
    Then `shifts`, one per unknown, is added to its diagonal, and refinement corrects for that.
    """

    def __init__(
        self, pattern: Pattern, matrix: Any, live: Any, scale: Array, shifts: Array
    ) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        rows, columns = pattern.rows, pattern.columns
        scale = scale * live
        entries = matrix.data * scale[rows] * scale[columns]
        for _ in range(_EQUILIBRATIONS):
            largest = pattern.largest(np.abs(entries))
            factor = 1 / np.sqrt(np.where(largest > 0, largest, 1.0))
            scale *= factor
            entries *= factor[rows] * factor[columns]
        self.scale, self._shifts = scale, (shifts * live)[:, None]
        entries[pattern.diagonal] += np.where(live, shifts, 1.0)
        priority = np.where(pattern.is_dense, 2.0**-30, 1.0)
        self._priority = priority[:, None]
        entries *= priority[rows]
        kept = np.flatnonzero(entries)
        starts = np.searchsorted(kept, pattern.starts).astype(np.int32)
        reduced = csc_array((entries[kept], rows[kept].astype(np.int32), starts), matrix.shape)
        if (shifts < 0).any():
            self._factors = splu(reduced, "COLAMD", 0.1, relax=1, panel_size=1)
        else:
            self._factors = splu(reduced, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def _substitute(self, right: Array) -> Array:
        return self._factors.solve(self._priority * right)

    def solve(self, right: Array, refinements: int = 5) -> Array:
        """Solve for each column of `right`. Parts in the null space are arbitrary."""
        total = change = self._substitute(self.scale[:, None] * right)
        for _ in range(refinements):
            change = self._substitute(self._shifts * change)
            total = total + change
            if np.abs(change).max() <= 1e-6 * np.abs(total).max():
                break
        return self.scale[:, None] * total

    def null_vector(self, threshold: float = _SINGULAR, seed: int = 0) -> Array | None:
        """Return a random vector of the null space in the units `scale`, or None if there is none.

        Inverse iteration finds it. It counts if the shift is `threshold` of its eigenvalue or more.
        """
        vector = _random(len(self.scale), seed)
        for iteration in range(6):
            vector = self._substitute(self._shifts * vector)
            length = np.abs(vector).max()
            # A null vector with one entry has only a small share in the first, random vector.
            if length < threshold * (1.0 if iteration else 1e-3):
                return None
            vector /= length
        return np.where(np.abs(vector[:, 0]) > _ROUNDING, vector[:, 0], 0.0)


@functools.lru_cache(maxsize=4)
def _random(size: int, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    return (rng.uniform(0.3, 1, size) * rng.choice([-1, 1], size))[:, None]
