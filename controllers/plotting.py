"""Drawing shared by plans, runs and regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..hypergraph.arguments import Array, as_count
from ..hypergraph.errors import ModelError


def plot_trajectory(
    time: Array,
    states: Array,
    inputs: Array,
    state_names: Sequence[str],
    input_names: Sequence[str],
    ax: Any = None,
) -> Any:
    """Draw states as lines and inputs as steps, over time.

    `ax` is a pair of axes, for states and inputs, or one for both. By default a figure with a
    pair is made. Returns `ax`, or the new pair.
    """
    if ax is None:
        ax = stacked_axes([3, 2])
    panels = np.ravel(ax)
    if len(panels) not in (1, 2) or not all(hasattr(panel, "plot") for panel in panels):
        raise ModelError("ax must be one matplotlib Axes or a pair of them")
    top, bottom = panels[0], panels[-1]
    for values, name in zip(states, state_names, strict=True):
        top.plot(time, values, label=plain(name))
    for values, name in zip(inputs, input_names, strict=True):
        held = np.append(values, values[-1:])
        bottom.plot(time[: held.size], held, drawstyle="steps-post", label=plain(name))
    bottom.set_xlabel("time (s)")
    titles = ["states", "inputs"] if len(panels) == 2 else ["states and inputs"]
    for panel, title in zip(panels, titles, strict=True):
        panel.set_ylabel(title)
        panel.grid(alpha=0.3)
        panel.margins(x=0)
        add_legend(panel)
    return ax


def stacked_axes(heights: Sequence[float]) -> Any:
    """Return the axes of a new figure, one above the other, with a common time axis."""
    import matplotlib.pyplot as plt

    size = (6.4, 0.6 + 0.75 * sum(heights))
    return plt.subplots(
        len(heights), sharex=True, height_ratios=heights, figsize=size, layout="constrained"
    )[1]


def add_legend(ax: Any) -> None:
    """Put the legend beside the axes, where it hides no data."""
    columns = 1 + len(ax.lines) // 9
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, ncols=columns)


def plane(ax: Any, states: Any, size: int, names: Sequence[str] = ()) -> tuple[Any, list[int]]:
    """Return axes for a phase plane, and the indices of the two states that span it."""
    if size < 2:
        raise ModelError("a phase plane needs at least two states")
    if np.shape(states) != (2,) or states[0] == states[1]:
        raise ModelError(f"states must be two different indices, not {states!r}")
    pair = [as_count(index, "states", 0, size - 1) for index in states]
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    across, up = (plain(names[i]) if names else f"x{i + 1}" for i in pair)
    ax.set_xlabel(ax.get_xlabel() or across)
    ax.set_ylabel(ax.get_ylabel() or up)
    return ax, pair


def plain(text: str) -> str:
    """Keep matplotlib from reading `text` as mathematics, or hiding it from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
