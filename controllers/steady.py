"""The input that a controller gives when it has no plan, or needs none."""

from __future__ import annotations

import numpy as np

from ..hypergraph import ModelError
from ..hypergraph.arguments import Array
from .lqr import fingerprint
from .model import Model


class SteadyInput:
    """The input that holds a target, or else the admissible one nearest to zero."""

    def __init__(self) -> None:
        self._key, self.last = b"", np.empty(0)

    def __call__(self, model: Model, start: Array, target: Array) -> Array:
        """Return it, with the target's free components taken from the start."""
        x = np.where(target == target, target, start)
        key = fingerprint(x, *model.params)
        if key != self._key:
            try:
                self.last = model.plant.steady_input(x, model.u_bounds)
            except ModelError:
                self.last = model.resting_input
            self._key = key
        return self.last
