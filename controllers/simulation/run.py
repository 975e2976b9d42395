"""The record of a closed-loop simulation."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...hypergraph.arguments import Array, as_array
from ...hypergraph.errors import ModelError
from ...hypergraph.notebook import html_table
from .. import storage
from ..plotting import add_legend, plot_trajectory, stacked_axes

_COMMAND_FIELDS = ("N", "dt", "mode", "status", "cpu_time")


@dataclass(eq=False, repr=False)
class Run:
    """What happened in the K steps of a closed loop.

    Attributes
    ----------
    time : ndarray, shape (K + 1,)
        The time of each step, and the end of the run.
    states : ndarray, shape (n_states, K + 1)
        The true states, without measurement noise.
    inputs : ndarray, shape (n_inputs, K)
        The commanded inputs. With a delay, they reach the plant that much later.
    targets : ndarray, shape (n_states, K)
        The target of each step; NaN for a free component.
    N, dt, mode, status, cpu_time : ndarray, shape (K,)
        The fields of each step's `Command`.
    outcome : str
        "finished" if the whole duration was simulated, otherwise "tiny_dt" or "diverged".
    message : str
        Why the run ended early, if it did.
    measurements : ndarray, shape (n_outputs, K), or None
        What the controller was given, if the run had a measurement function.
    estimates : ndarray, shape (n_states, K), or None
        The controller's estimate of the state at each step, if it makes one.
    """

    time: Array
    states: Array
    inputs: Array
    targets: Array
    N: NDArray[np.int64]
    dt: Array
    mode: NDArray[np.str_]
    status: NDArray[np.str_]
    cpu_time: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    outcome: str = "finished"
    message: str = ""
    measurements: Array | None = None
    estimates: Array | None = None
    # Between two knots, the state is a cubic in the share of that stretch which has passed.
    _knots: Array | None = None
    _cubics: Array | None = None

    @property
    def mode_changes(self) -> int:
        """How often control passed between the MPC and the LQR."""
        return int(np.count_nonzero(self.mode[1:] != self.mode[:-1]))

    def at(self, times: Any) -> tuple[Array, Array]:
        """Return the true states and the commanded inputs at any times within the run.

        Between steps, the states are cubics that match the plant's rates at both ends. A single
        time gives two vectors, and several give a column each.
        """
        given = as_array(times, "times")
        end = self.time[-1]
        if given.ndim > 1 or (given < -1e-12 * end).any() or (given > end * (1 + 1e-12)).any():
            raise ModelError(f"times must be a number or a list of numbers from 0 to {end:g}")
        if self.dt.size == 0:
            raise ModelError(f"the run has no steps: {self.message}")
        t = np.clip(given, 0.0, end)
        knots, cubics = self._knots, self._cubics
        if knots is None or cubics is None:
            knots, cubics = self.time, np.array([self.states[:, :-1], np.diff(self.states)])
        piece = _interval(knots, t)
        share = (t - knots[piece]) / np.maximum(np.diff(knots)[piece], np.finfo(float).tiny)
        states = sum(part[:, piece] * share**power for power, part in enumerate(cubics))
        final = self.states[:, -1].reshape(-1, *[1] * t.ndim)
        return np.where(t >= end * (1 - 1e-12), final, states), self.inputs[
            :, _interval(self.time, t)
        ].copy()

    def plot(self, ax: Any = None) -> Any:
        """Draw states, inputs and horizon over time, with the LQR's periods shaded.

        Estimates are dashed, in the colours of their states.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for states and inputs together, two for one each, or three to add the horizon.

        Returns
        -------
        Axes or array of Axes
            `ax`, or the axes of the new figure.
        """
        if ax is None:
            ax = stacked_axes([3, 2, 1.5] if self.N.any() else [3, 2])
        panels = np.ravel(ax)
        names = self.state_names, self.input_names
        main = panels[:2] if len(panels) == 3 else panels
        drawn = len(getattr(panels[0], "lines", ())) if len(panels) else 0
        plot_trajectory(self.time, self.states, self.inputs, *names, main)
        self._plot_estimates(panels[0], panels[0].lines[drawn:])
        self._plot_targets(panels[0])
        if len(panels) == 3:
            panels[1].set_xlabel("")
            self._plot_horizon(panels[2])
        if self.mode_changes:
            self._shade_lqr(panels)
        add_legend(panels[0])
        return ax

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row per step, and a last one with only the final time and state."""
        storage.write_csv(path, self._columns())

    def to_pandas(self) -> Any:
        """Return a DataFrame with the rows and columns of `to_csv`."""
        return storage.data_frame(self._columns())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to an .npz file, which `load` and `numpy.load` read."""
        arrays = {item.name.lstrip("_"): getattr(self, item.name) for item in fields(self)}
        storage.write(path, "run", arrays)

    def _repr_html_(self) -> str:
        statuses = Counter(self.status.tolist()).most_common()
        rows: list[tuple[str, Any]] = [
            ("outcome", f"{self.outcome}: {self.message}" if self.message else self.outcome),
            ("duration (s)", self.time[-1]),
            ("steps", ", ".join(f"{count} {status}" for status, count in statuses) or 0),
            ("mode changes", self.mode_changes),
            ("longest step (ms)", 1e3 * self.cpu_time.max(initial=0.0)),
        ]
        finals = zip(self.state_names, self.states[:, -1], strict=True)
        return html_table("Run", [*rows, *((f"final {name}", x) for name, x in finals)])

    def __repr__(self) -> str:
        end = ", ".join(f"{value:.4g}" for value in self.states[:, -1])
        return (
            f"Run({self.outcome} at t={self.time[-1]:.4g} in ({end}), steps={self.dt.size}, "
            f"mode_changes={self.mode_changes}, fallbacks={(self.status != 'optimal').sum()})"
        )

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        """Return the columns of a table. Those after the states lack the last row."""
        names = self.state_names
        columns = [("time", self.time), *zip(names, self.states, strict=True)]
        columns += zip(self.input_names, self.inputs, strict=True)
        columns += [(f"{name}_target", row) for name, row in zip(names, self.targets, strict=True)]
        columns += [(name, getattr(self, name)) for name in _COMMAND_FIELDS]
        if self.estimates is not None:
            columns += zip((f"{name}_estimate" for name in names), self.estimates, strict=True)
        if self.measurements is not None:
            columns += [(f"y{i + 1}", row) for i, row in enumerate(self.measurements)]
        return columns

    def _plot_estimates(self, ax: Any, state_lines: Any) -> None:
        for i, values in enumerate(() if self.estimates is None else self.estimates):
            color, label = state_lines[i].get_color(), "_estimate" if i else "estimate"
            ax.plot(self.time[:-1], values, "--", color=color, lw=1, label=label)

    def _plot_targets(self, ax: Any) -> None:
        label = "target"
        for values in self.targets:
            if np.isfinite(values).any():
                held = np.append(values, values[-1])
                ax.step(self.time, held, ":", where="post", color="0.3", lw=1, label=label)
                label = "_target"

    def _plot_horizon(self, ax: Any) -> None:
        horizon = np.where(self.N > 0, self.N, np.nan)
        ax.step(self.time, np.append(horizon, horizon[-1:]), where="post")
        ax.set(xlabel="time (s)", ylabel="horizon N", ylim=(0, 1.1 * self.N.max(initial=1)))
        ax.locator_params(axis="y", integer=True, nbins=4)
        ax.grid(alpha=0.3)
        ax.margins(x=0)

    def _shade_lqr(self, panels: Any) -> None:
        changes = np.flatnonzero(np.diff(self.mode == "lqr", prepend=False, append=False))
        for count, (start, end) in enumerate(self.time[changes].reshape(-1, 2)):
            for panel in panels:
                label = "LQR" if count == 0 and panel is panels[0] else None
                panel.axvspan(start, end, color="0.92", linewidth=0, zorder=0, label=label)


def restore_run(arrays: storage.Contents) -> Run:
    """Return the run that `Run.save` wrote."""
    checked = arrays.checked
    states, inputs = (checked(f"{kind}_names", "U", None) for kind in ("state", "input"))
    n, steps = states.size, checked("dt", "f", None).size

    def optional(key: str, *shape: int | None) -> Array | None:
        return checked(key, "f", *shape) if key in arrays else None

    knots = optional("knots", None)
    return Run(
        time=checked("time", "f", steps + 1),
        states=checked("states", "f", n, steps + 1),
        inputs=checked("inputs", "f", inputs.size, steps),
        targets=checked("targets", "f", n, steps),
        N=checked("N", "i", steps),
        dt=arrays["dt"],
        mode=checked("mode", "U", steps),
        status=checked("status", "U", steps),
        cpu_time=checked("cpu_time", "f", steps),
        state_names=tuple(states.tolist()),
        input_names=tuple(inputs.tolist()),
        outcome=str(checked("outcome", "U")),
        message=str(checked("message", "U")),
        measurements=optional("measurements", None, steps),
        estimates=optional("estimates", n, steps),
        _knots=knots,
        _cubics=None if knots is None else checked("cubics", "f", 4, n, knots.size - 1),
    )


def _interval(limits: Array, t: Array) -> Any:
    """Return the interval that holds each time. One within rounding of a limit lies after it."""
    found = np.searchsorted(limits, t * (1 + 1e-12), side="right") - 1
    return np.clip(found, 0, limits.size - 2)
