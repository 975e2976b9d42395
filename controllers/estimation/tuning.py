"""Default noise levels that do not depend on units.

The model is taken to be wrong by a small share of the inputs. The time that such an error takes
to show in the measurements is the estimator's time constant, and within that time each unknown may
drift by about as much as can be seen.
"""

from __future__ import annotations

import math

import numpy as np

from ...hypergraph.arguments import Array
from .model import AugmentedPlant, Sensors

_INPUT_ERROR = 0.02
# An estimator that follows within fewer samples amplifies any lag that the model lacks.
_LEAST_SAMPLES = 2.0
# Most of an error is put down to the inputs, and only this share to the states themselves.
_STATE_SHARE = 0.3
# A state counts as hidden if what can be seen of it is more than the inputs do in so many doublings
# of the time constant.
_HIDDEN = 3
_SHORTEST, _DOUBLINGS = 2.0**-20, 44


class Tuning:
    """The responses of a linearised plant over times that double.

    `A` and `B` are the plant's, with the sample time `dt` if it is discrete, and `C` has the unit
    of the measurements' noise.
    """

    def __init__(self, A: Array, B: Array, C: Array, dt: float | None) -> None:
        from scipy.linalg import expm

        (n, m), self._first = B.shape, dt or _SHORTEST
        block = np.block([[A, B], [np.zeros((m, n)), np.eye(m) * (dt is not None)]])
        power, responses = block if dt else expm(_SHORTEST * block), []
        for _ in range(_DOUBLINGS):
            responses.append(power[:n])
            if not np.abs(power).max() < 1e50:
                break
            power = power @ power
        # By time: how much of each state and input is seen, and how far the inputs move each state.
        seen = np.linalg.norm(C @ responses, axis=1)
        seen[0, :n] = np.maximum(seen[0, :n], np.linalg.norm(C, axis=0))
        self._seen = np.maximum.accumulate(seen)
        self._moved = np.maximum.accumulate(np.abs(responses)[:, :, n:])
        self._n = n

    def drift(self, input_scale: Array, period: float) -> tuple[Array, Array, float]:
        """Return how far states and inputs drift within the time constant, and that time."""
        n, last = self._n, len(self._seen) - 1
        error = _INPUT_ERROR * input_scale
        shows = self._seen[:, n:] * error >= 1
        least = math.ceil(math.log2(max(_LEAST_SAMPLES * period / self._first, 1.0)))
        # The input that shows first sets the pace, since the others may show only far later.
        k = min(max(int(shows.any(axis=1).argmax()), least), last)
        with np.errstate(divide="ignore"):
            visible = 1 / self._seen[k]
        inputs = np.where(error > 0, np.minimum(visible[n:], error), visible[n:])
        inputs[np.isinf(inputs)] = 0.0
        reach = self._moved[min(k + _HIDDEN, last)] @ input_scale
        hidden = np.isinf(visible[:n]) | ((visible[:n] > reach) & (reach > 0))
        states = self._moved[k] @ inputs + np.where(hidden, 0.0, visible[:n])
        return _STATE_SHARE * states, inputs, self._first * 2.0**k


def linearized(
    model: AugmentedPlant, sensors: Sensors, weights: Array, z: Array, u: Array, t: float
) -> Tuning:
    """Return the tuning at a point. Rough slopes serve, and one that is undefined counts as 0."""
    point, n = np.concatenate([z, u]), model.plant.n_states
    steps = 1e-6 * (np.abs(point) + 1e-2)
    points = point[:, None] + np.hstack([np.diag(steps), -np.diag(steps)])
    with np.errstate(all="ignore"):
        rates = model.rates.map(points[: z.size], points[z.size :], t, model.known_params)
        values = np.vstack(
            [rates, weights[:, None] * sensors.outputs.map(points[: z.size + sensors.held])]
        )
        slopes = (values[:, : point.size] - values[:, point.size :]) / (2 * steps)
        slopes[~np.isfinite(slopes)] = 0.0
        return Tuning(slopes[:n, :n], slopes[:n, z.size :], slopes[n:, :n], model.plant.dt)
