"""What a fit has found."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, as_positive
from ...plants import Plant
from ...solvers import Solution
from ..plotting import add_legend, plain, stacked_axes


class FittedRun(NamedTuple):
    """One experiment, with a column per time. `curve` holds the outputs at `curve_time`."""

    name: str
    time: Array
    states: Array
    measured: Array
    residuals: Array
    curve_time: Array
    curve: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes
    ----------
    params : ndarray
        All of the plant's, the fitted ones among them.
    covariance : ndarray
        Theirs, by Gauss-Newton. It is zero for those that are fixed or on a bound.
    cost : float
        The weighted sum of squares.
    noise : ndarray
        The standard deviation of each output, as given or estimated.
    plant : Plant
        A twin of the model with these params.
    solution : Solution
    runs : tuple
        For each experiment, its `time`, and the `states` and `residuals` with a column per time.
    """

    params: Array
    covariance: Array = field(repr=False)
    cost: float
    noise: Array = field(repr=False)
    plant: Plant = field(repr=False)
    solution: Solution = field(repr=False)
    runs: tuple[FittedRun, ...] = field(repr=False)
    _names: tuple[str, ...] = field(repr=False)
    _freedom: float = field(repr=False)

    @property
    def undetermined(self) -> tuple[int, ...]:
        """The indices of the params that the data cannot tell apart, or say nothing of."""
        return tuple(np.flatnonzero(np.isinf(self.covariance.diagonal())).tolist())

    def interval(self, level: float = 0.95) -> Array:
        """Return the lower and the upper ends of each param's confidence interval, as two rows.

        They are those of the linearised model, by Student's t if the noise was estimated.
        """
        from scipy.special import ndtri, stdtrit

        if as_positive(level, "level") >= 1:
            raise ModelError(f"level must lie between 0 and 1, not {level!r}")
        share = (1 + level) / 2
        factor = ndtri(share) if math.isinf(self._freedom) else stdtrit(self._freedom, share)
        return self.params + np.outer([-factor, factor], np.sqrt(self.covariance.diagonal()))

    def plot(self, ax: Any = None) -> Any:
        """Draw measurements and model into the first of two axes, and residuals into the second."""
        ax = stacked_axes([3, 1.5]) if ax is None else ax
        if np.shape(ax) != (2,):
            raise ModelError("ax must be a pair of matplotlib Axes")
        for run in self.runs:
            rows = zip(self._names, run.curve, run.measured, run.residuals, strict=True)
            for name, curve, measured, residuals in rows:
                label = f"{name}, {run.name}" if len(self.runs) > 1 else name
                color = ax[0].plot(run.curve_time, curve, label=plain(label))[0].get_color()
                ax[0].plot(run.time, measured, ".", color=color)
                ax[1].plot(run.time, residuals, ".", color=color)
        ax[0].set(ylabel="outputs")
        ax[1].set(xlabel="time (s)", ylabel="residuals")
        ax[1].axhline(0.0, color="0.5", linewidth=0.8)
        add_legend(ax[0])
        return ax
