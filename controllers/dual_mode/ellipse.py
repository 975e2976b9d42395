"""Ellipses around a target."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...hypergraph.arguments import Array, as_array, as_count, as_vector
from ...hypergraph.errors import ModelError
from ..plotting import plain, plane


class Ellipse:
    """The offsets e = x - x_target with e' S e <= 1, in any number of states.

    Parameters
    ----------
    matrix : array_like
        S, which is symmetric and positive definite, or its diagonal.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = as_quadratic(matrix, "the ellipse's matrix")
        # The columns are conjugate semi-axes: they map the unit ball onto the ellipse.
        self._axes = np.linalg.inv(np.linalg.cholesky(self._matrix)).T

    @property
    def matrix(self) -> Array:
        """A copy of S."""
        return self._matrix.copy()

    @property
    def half_widths(self) -> Array:
        """How far the ellipse reaches along each state."""
        return np.linalg.norm(self._axes, axis=1)

    def level(self, offsets: Any) -> Any:
        """Return e' S e for one offset, or for each column. It is at most 1 inside."""
        e = np.atleast_1d(as_array(offsets, "offsets"))
        if e.ndim > 2 or len(e) != len(self._matrix):
            raise ModelError(f"offsets must have {len(self._matrix)} rows, not the shape {e.shape}")
        return quadratic(self._matrix, e)

    def boundary(self, count: int = 200) -> Array:
        """Return `count` offsets on the boundary, one per column; in order, for two states."""
        return self._axes @ directions(len(self._axes), as_count(count, "count", 1, 10**6))

    def plot(
        self,
        ax: Any = None,
        *,
        center: Any = 0.0,
        states: tuple[int, int] = (0, 1),
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Draw the ellipse around `center`, projected on two `states`, and return the axes."""
        size = len(self._axes)
        center = as_vector(center, "center", size, broadcast=True)
        ax, pair = plane(ax, states, size)
        shadow = np.linalg.cholesky(self._axes[pair] @ self._axes[pair].T) @ directions(2, 200)
        outline = center[pair, None] + np.hstack([shadow, shadow[:, :1]])
        ax.plot(*outline, color=color, label=label and plain(label))
        return ax

    def __repr__(self) -> str:
        rows = [[float(f"{entry:.4g}") for entry in row] for row in self._matrix]
        return f"Ellipse({rows})"


def as_ellipse(region: Any, size: int) -> Ellipse:
    """Return the argument `region`, an ellipse or its matrix, as an ellipse in `size` states."""
    matrix = region.matrix if isinstance(region, Ellipse) else region
    return Ellipse(as_quadratic(matrix, "region", size))


def as_quadratic(
    value: Any, name: str, size: int | None = None, *, singular: bool = False
) -> Array:
    """Return a positive definite matrix from a matrix, a diagonal or a scalar.

    With `singular`, a semidefinite one will do.
    """
    matrix = as_array(value, name)
    if matrix.ndim < 2:
        matrix = np.diag(as_vector(matrix, name, size, broadcast=True))
    size = size or max(len(matrix), 1)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise ModelError(f"{name} must be a finite {size} x {size} matrix, not {matrix.tolist()}")
    # With a unit diagonal, the tests below do not depend on the states' units.
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    unit = matrix / np.outer(scale, scale)
    if np.abs(unit - unit.T).max() > 1e-6:
        raise ModelError(f"{name} must be symmetric, but is {matrix.tolist()}")
    if np.linalg.eigvalsh(unit + unit.T)[0] < (-1e-9 if singular else 1e-14):
        kind = "semidefinite" if singular else "definite"
        raise ModelError(f"{name} must be positive {kind}, but is {matrix.tolist()}")
    return (matrix + matrix.T) / 2


def quadratic(matrix: Array, offsets: Array) -> Any:
    """Return e' S e for each column e."""
    return (offsets * (matrix @ offsets)).sum(axis=0)


def directions(size: int, count: int, seed: int = 0) -> Array:
    """Return unit vectors as columns: evenly spaced up to two dimensions, seeded beyond."""
    if size == 1:
        return np.resize([1.0, -1.0], (1, count))
    if size == 2:
        angles = 2 * np.pi * (np.arange(count) + 0.618 * seed) / count
        return np.array([np.cos(angles), np.sin(angles)])
    vectors = np.random.default_rng(seed).standard_normal((size, count))
    return vectors / np.linalg.norm(vectors, axis=0)
