"""Rules that choose the number of intervals for the next step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from ...hypergraph.arguments import as_count, as_positive


@runtime_checkable
class Adaptation(Protocol):
    """Any object with this method is a rule. An attribute `N_max`, if it has one, caps N."""

    def next_N(self, N: int, dt: float) -> int:
        """Return the N that should follow a plan of N intervals of length `dt`.

        The controller keeps the result between `N_min` and `N_max`.
        """


@dataclass(frozen=True)
class Shrinking:
    """One interval fewer at each step, so that the rest of a plan stays feasible."""

    def next_N(self, N: int, dt: float) -> int:
        """Return N - 1."""
        return N - 1


@dataclass(frozen=True)
class ConstantN:
    """The same N at each step. dt then shrinks, and recursive feasibility is lost."""

    def next_N(self, N: int, dt: float) -> int:
        """Return N."""
        return N


@dataclass(frozen=True)
class _TowardSampleTime:
    dt_ref: float
    hysteresis: float | None = None
    N_max: int = 200

    def __post_init__(self) -> None:
        dt_ref = as_positive(self.dt_ref, "dt_ref")
        band = 0.1 * dt_ref if self.hysteresis is None else self.hysteresis
        band = as_positive(band, "hysteresis", zero=True)
        vars(self).update(dt_ref=dt_ref, hysteresis=band, N_max=as_count(self.N_max, "N_max"))

    def _is_near(self, dt: float) -> bool:
        return abs(dt - self.dt_ref) <= (self.hysteresis or 0.0)


class EstimateN(_TowardSampleTime):
    """Shrink while dt is near `dt_ref`, and otherwise jump to the N that would give `dt_ref`.

    Parameters
    ----------
    dt_ref : float
        The desired sample time.
    hysteresis : float, optional
        How far dt may be from it, in the same unit. Defaults to a tenth of `dt_ref`.
    N_max : int
        The longest horizon.
    """

    def next_N(self, N: int, dt: float) -> int:
        """Return N - 1, or N dt / dt_ref."""
        return N - 1 if self._is_near(dt) else math.floor(N * dt / self.dt_ref + 0.5)


class LinearSearch(_TowardSampleTime):
    """Add an interval while dt is too long, and otherwise drop one.

    It takes the parameters of `EstimateN`.
    """

    def next_N(self, N: int, dt: float) -> int:
        """Return N + 1 or N - 1."""
        return N + 1 if dt > self.dt_ref and not self._is_near(dt) else N - 1
