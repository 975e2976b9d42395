"""The input that holds a target, and the rate limit on the way into it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import ModelError, inequality
from ...hypergraph.arguments import Array
from ..dual_mode.lqr import fingerprint
from ..problem.model import Model, finite_limits
from ..problem.terms import Parameter, Term, stage


class SteadyInput:
    """The input that holds a target, or else the admissible one nearest to zero.

    Attributes
    ----------
    last : ndarray
        The last result.
    holds : bool
        Whether it holds its target.
    """

    def __init__(self) -> None:
        self._key, self.last, self.holds = b"", np.empty(0), False

    def __call__(self, model: Model, start: Array, target: Array) -> Array:
        """Return it, with the target's free components taken from the start."""
        x = np.where(target == target, target, start)
        key = fingerprint(x, *model.params)
        if key != self._key:
            try:
                self.last, self.holds = model.plant.steady_input(x, model.u_bounds), True
            except ModelError:
                self.last, self.holds = model.resting_input, False
            self._key = key
        return self.last


class Landing:
    """Makes a plan's last input one that the rate limits let the steady input follow.

    A plan that arrived on a saturated input would be carried past its target, time after time.

    Attributes
    ----------
    model : Model
        The given model with this condition, if it has rate limits.
    """

    def __init__(self, model: Model) -> None:
        self.model, self._steady = model, SteadyInput()
        self._input = Parameter("steady input", model.resting_input)
        self._active = Parameter("target is steady", 0.0)
        limits = finite_limits(model.du_bounds)

        @inequality(linear=True, name="rate limit into the steady input")
        def lands(u: Any, dt: Any, steady: Any, active: Any) -> Any:
            # The last term keeps rows that are switched off away from their limit.
            return [
                active * sign * (steady[i] - u[i] - rate * dt) + active - 1.0
                for i, sign, rate in limits
            ]

        if limits:
            arguments = (stage.u, stage.dt, self._input, self._active)
            term = Term(lands.frozen(), arguments, lands.name, terminal=True)
            self.model = replace(model, terms=(*model.terms, term))

    def aim(self, target: Array) -> None:
        """Switch the condition on if the target is a whole steady state, and otherwise off."""
        whole = bool((target == target).all())
        if whole:
            self._input.value = self._steady(self.model, target, target)
        self._active.value = float(whole and self._steady.holds)
