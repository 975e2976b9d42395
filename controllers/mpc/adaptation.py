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


class Schedule:
    """Applies a rule once for each interval that has passed, and keeps N within its limits.

    Attributes
    ----------
    message : str
        Says so if `N_max` has capped the last N.
    """

    def __init__(self, rule: Adaptation, N_min: int, N_max: int) -> None:
        self._rule, self.N_min, self._N_max = rule, N_min, N_max
        self.start(N_min)

    def start(self, N: int) -> None:
        """Begin a fresh horizon of N intervals, or of as many as are allowed."""
        self.N, self._credit, self._borrowed = self._limited(N), 0.0, 0

    def _limited(self, wanted: int) -> int:
        self.message = ""
        if wanted > self._N_max:
            self.message = f"N_max caps the grid at {self._N_max} intervals, not {wanted}."
        return min(max(wanted, self.N_min), self._N_max)

    def advance(self, intervals: float, dt: float) -> int:
        """Return the N that follows, after this many intervals of length `dt`."""
        passed = min(self._credit + intervals, self._N_max)
        count, N = math.floor(passed + 0.5), self.N
        for _ in range(count):
            wanted = self._rule.next_N(N, dt)
            if type(wanted) is not int:
                name = f"the result of {type(self._rule).__name__}.next_N"
                wanted = as_count(wanted, name, -(2**62))
            if self._borrowed:
                # A rule that keeps N would keep for ever what a fallback has added.
                wanted, self._borrowed = wanted - (wanted == N), self._borrowed - 1
            before, N = N, self._limited(wanted)
            dt *= max(before - 1, 1) / N
        self.N, self._credit = N, passed - count
        return N

    @property
    def only_shrinks(self) -> bool:
        """Whether one more interval would simply take one off N."""
        is_plain = type(self._rule) is Shrinking and not (self._borrowed or self.message)
        return is_plain and self.N > self.N_min

    def would_shrink(self, N: int, dt: float) -> bool:
        """Tell whether the rule lets go of intervals of this length."""
        return bool(self._rule.next_N(N, dt) < N)

    def follow(self, N: int, borrowed: bool) -> None:
        """Go on from the N of a new plan; `borrowed` if a fallback has chosen it."""
        self._borrowed, self.N = max(self._borrowed + N - self.N, 0) if borrowed else 0, N
