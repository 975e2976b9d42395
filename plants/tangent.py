"""Offsets from a state, with three components for each unit quaternion."""

from __future__ import annotations

import numpy as np

from ..hypergraph.arguments import Array


class Tangent:
    """Coordinates around a state. Without quaternions, they are the plain differences.

    Those of a quaternion are the vector part of its turn from the centre, if the scalar part comes
    first. Any other order only permutes them.

    Attributes
    ----------
    basis : ndarray, shape (n_states, degrees of freedom)
        Orthonormal directions in which the state can move.
    """

    def __init__(self, center: Array, quaternions: tuple[int, ...] = ()) -> None:
        self._center, self._quaternions = center, quaternions
        basis = np.eye(center.size)
        for start in quaternions:
            w, x, y, z = center[start : start + 4]
            basis[start : start + 4, start + 1 : start + 4] = [
                [-x, -y, -z],
                [w, -z, y],
                [z, w, -x],
                [-y, x, w],
            ]
        self.basis = np.delete(basis, quaternions, axis=1)

    def offset(self, difference: Array) -> Array:
        """Return the coordinates of a difference of states, or of each column."""
        return self.basis.T @ difference if self._quaternions else difference

    def states(self, offsets: Array) -> Array:
        """Return the state for each column of coordinates; NaN beyond half a turn."""
        if not self._quaternions:
            return self._center[:, None] + offsets
        moves = self.basis @ offsets
        states = self._center[:, None] + moves
        for start in self._quaternions:
            part = slice(start, start + 4)
            cosine = np.sqrt(1 - (moves[part] ** 2).sum(axis=0))
            states[part] = moves[part] + cosine * self._center[part, None]
        return states

    def restrict(self, matrix: Array) -> Array:
        """Return a square matrix on the states as one on the coordinates."""
        return self.basis.T @ matrix @ self.basis if self._quaternions else matrix

    def extend(self, matrix: Array) -> Array:
        """Return a definite matrix on the coordinates as a definite one on the states."""
        if not self._quaternions:
            return matrix
        # A unit quaternion hardly moves along itself, so any weight serves in that direction.
        return self.basis @ (matrix - np.eye(len(matrix))) @ self.basis.T + np.eye(len(self.basis))
