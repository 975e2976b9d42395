"""A set of states that is known through samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ..plotting import plain, plane

# In units of the samples' own spread: a wider gap between them counts as outside the set.
_WIDEST_GAP = 0.3


@dataclass(frozen=True, eq=False, repr=False)
class SampledSet:
    """States that belong to a set around a target.

    Attributes
    ----------
    points : ndarray, shape (n_states, count)
        The states.
    x_target : ndarray
        The target.
    """

    points: Array
    x_target: Array
    state_names: tuple[str, ...]

    def plot(
        self,
        ax: Any = None,
        *,
        states: tuple[int, int] = (0, 1),
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Draw the outline of the samples, projected on two `states`, and return the axes."""
        ax, pair = plane(ax, states, len(self.points), self.state_names)
        points = self.points[pair]
        outline = _outline(points)
        label = label and plain(label)
        if outline is None:
            ax.plot(*points, ".", markersize=2, color=color, label=label, rasterized=True)
        else:
            (line,) = ax.plot(*outline, color=color, linewidth=1.2, label=label)
            ax.fill(*outline, color=line.get_color(), alpha=0.12, linewidth=0)
        return ax

    def __repr__(self) -> str:
        return f"SampledSet({self.points.shape[1]} points around {self.x_target.tolist()})"


def _outline(points: Array) -> Array | None:
    """Return the outer loops of the points' alpha shape; None if they cover no area."""
    import networkx as nx
    from scipy.spatial import Delaunay

    spread = points.std(axis=1, keepdims=True)
    if points.shape[1] < 50 or not spread.all():
        return None
    centred = (points - points.mean(axis=1, keepdims=True)) / spread
    if 1 - abs(np.mean(centred[0] * centred[1])) < 1e-12:
        return None
    rounded = np.linalg.solve(np.linalg.cholesky(np.cov(centred)), centred).T
    mesh = Delaunay(rounded)
    corners = rounded[mesh.simplices]
    wide = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1) > _WIDEST_GAP
    # Carve wide triangles away from the outside only, so that sparse samples leave no holes.
    gone = np.append(np.zeros_like(wide), True)  # The neighbour -1 is the outside.
    while (exposed := wide & ~gone[:-1] & gone[mesh.neighbors].any(axis=1)).any():
        gone[:-1] |= exposed
    triangle, side = np.nonzero(~gone[:-1, None] & gone[mesh.neighbors])
    if np.unique(mesh.simplices[~gone[:-1]]).size < 0.9 * np.unique(mesh.simplices).size:
        return None
    ends = (mesh.simplices[triangle, (side + turn) % 3].tolist() for turn in (1, 2))
    border = nx.DiGraph(zip(*ends, strict=True))
    loops = []
    for piece in nx.weakly_connected_components(border):
        loop = [start for start, _ in nx.eulerian_circuit(border.subgraph(piece))]
        loops += [points[:, [*loop, loop[0]]], np.full((2, 1), np.nan)]
    return np.hstack(loops[:-1])
