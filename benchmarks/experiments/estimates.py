"""Figures from timings, each with its spread, and tests that allow for that spread."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .record import INCONCLUSIVE

# Where data lie in memory moves a time by about this share, and repetitions do not show it.
_LEAST_SPREAD = 0.01
_EXPONENTS = np.linspace(0.02, 3.0, 150)
_DRAWS = 400


class Estimate(NamedTuple):
    """A figure, and the range that the spread of its measurements allows. NaN if there are none."""

    value: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ({self.low:{spec}} to {self.high:{spec}})"

    def lies_within(self, least: float, most: float = math.inf) -> Any:
        """Return True or False if the whole range agrees, else INCONCLUSIVE; None without data."""
        if math.isnan(self.value):
            return None
        if least <= self.low and self.high <= most:
            return True
        return False if self.high < least or most < self.low else INCONCLUSIVE


class Growth(NamedTuple):
    """The line ``fixed + slope * size`` through some times, and the best power of the size."""

    fixed: float
    slope: float
    exponent: Estimate


MISSING = Estimate(math.nan, math.nan, math.nan)


def all_hold(results: Iterable[Any]) -> Any:
    """Combine results of `lies_within`. One failure decides; otherwise the least certain does."""
    found = list(results)
    return next((worst for worst in (False, None, INCONCLUSIVE) if worst in found), True)


def quartiles(times: Any) -> Estimate:
    """Return the median of some times, between their quartiles."""
    return Estimate(*np.percentile(times, (50, 25, 75)).tolist()) if len(times) else MISSING


def _widened(time: Estimate) -> Estimate:
    margin = _LEAST_SPREAD * time.value
    return Estimate(
        time.value, min(time.low, time.value - margin), max(time.high, time.value + margin)
    )


def ratio(above: Estimate, below: Estimate) -> Estimate:
    """Return the ratio of two times."""
    above, below = _widened(above), _widened(below)
    return Estimate(above.value / below.value, above.low / below.high, above.high / below.low)


def geometric_mean(ratios: Sequence[Estimate]) -> Estimate:
    """Return the geometric mean of ratios, and those of their limits."""
    return Estimate(*np.exp(np.log(ratios).mean(axis=0)).tolist()) if ratios else MISSING


def fit_growth(sizes: Any, times: Sequence[Estimate]) -> Growth:
    """Fit ``fixed + slope * size ** exponent`` to at least three times.

    A power law alone would take a fixed cost for slow growth. The exponent's range holds eight in
    ten fits to times that are shaken by their quartiles, or by their scatter about the fit.
    """
    if len(times) < 3:
        return Growth(math.nan, math.nan, MISSING)
    medians, low, high = np.transpose([_widened(time) for time in times])
    # Dividing by the medians makes all errors relative.
    powers = np.power.outer(np.asarray(sizes, dtype=float), _EXPONENTS).T
    designs = np.stack([np.ones_like(powers), powers], axis=-1) / medians[:, None]
    inverses = np.linalg.pinv(designs)

    def best_fits(samples: Any) -> tuple[Any, Any]:
        """Return the exponent and the sum of squared errors for each column of samples."""
        terms = inverses @ samples
        errors = np.sum((designs @ terms - samples) ** 2, axis=1)
        best, columns = errors.argmin(axis=0), np.arange(samples.shape[1])
        return np.where(terms[best, 1, columns] > 0, _EXPONENTS[best], 0.0), errors[best, columns]

    ones = np.ones((len(medians), 1))
    (exponent,), (error,) = best_fits(ones)
    scatter = math.sqrt(error / max(len(medians) - 3, 1))
    noise = np.maximum((high - low) / (2 * medians), scatter)[:, None]
    shaken = ones + noise * np.random.default_rng(0).standard_normal((len(medians), _DRAWS))
    least, most = np.percentile(best_fits(shaken)[0], (10, 90))
    slope, fixed = np.polyfit(sizes, medians, 1, w=1 / medians)
    return Growth(fixed, slope, Estimate(exponent, min(least, exponent), max(most, exponent)))
