"""The two plants of the paper."""

from __future__ import annotations

import numpy as np

from ..hypergraph.arguments import Array, as_vector
from .plant import Plant


def van_der_pol(*, gain: float = 1.0, damping: float = 1.0) -> Plant:
    """Return the oscillator x1' = x2, x2' = damping (1 - x1^2) x2 - x1 + gain u.

    The paper uses the defaults, with the bound ``abs(u) <= 1``.
    """
    b, mu = _number(gain, "gain"), _number(damping, "damping")

    def van_der_pol(x: Array, u: Array) -> tuple[float, float]:
        return x[1], mu * (1.0 - x[0] * x[0]) * x[1] - x[0] + b * u[0]

    return Plant(van_der_pol, ["x1", "x2"], ["u"])


def ecp220(*, gain: float = 1.0, damping: float = 1.0) -> Plant:
    """Return the ECP Model 220 drive, whose two motors turn one load.

    The position follows x'' = gain (34.51 u1 - 34.13 u2) - damping (1.46 x' + 2.53 tanh(5 x')).
    The paper uses the defaults, with the bounds ``abs(u) <= 0.5`` and ``abs(x') <= 5``.
    """
    b, d = _number(gain, "gain"), _number(damping, "damping")

    def ecp220(x: Array, u: Array) -> tuple[float, float]:
        friction = 1.46 * x[1] + 2.53 * np.tanh(5.0 * x[1])
        return x[1], b * (34.51 * u[0] - 34.13 * u[1]) - d * friction

    return Plant(ecp220, ["position", "speed"], ["u1", "u2"])


def _number(value: float, name: str) -> float:
    return float(as_vector(value, name, 1)[0])
