"""The rate limit on the way into the input that holds a target."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import inequality
from ...hypergraph.arguments import Array
from ..problem.parameters import Parameter
from ..problem.phase import finite_limits
from ..problem.problem import Problem
from ..problem.terms import Term, stage


class Landing:
    """Makes a plan's last input one that the rate limits let the steady input follow.

    A plan that arrived on a saturated input would be carried past its target, time after time.
    """

    NAME = "rate limit into the steady input"

    def __init__(self, inputs: int) -> None:
        self._input = Parameter("steady input", np.zeros(inputs))
        self._active = Parameter("target is steady", 0.0)

    def added_to(self, problem: Problem) -> Problem:
        """Return the problem with this condition, if it ends under rate limits."""
        last = problem.phases[-1]
        if not (limits := finite_limits(last.du_bounds)):
            return problem

        @inequality(linear=True, name=Landing.NAME)
        def lands(u: Any, dt: Any, steady: Any, active: Any) -> Any:
            # The last term keeps rows that are switched off away from their limit.
            return [
                active * sign * (steady[i] - u[i] - rate * dt) + active - 1.0
                for i, sign, rate in limits
            ]

        arguments = (stage.u, stage.dt, self._input, self._active)
        term = Term(last.shared(("landing", limits), lands.frozen), arguments, lands.name, True)
        last = replace(last, terms=(*last.terms, term))
        return Problem((*problem.phases[:-1], last), problem.counts)

    def aim(self, steady_input: Array | None) -> None:
        """Switch the condition on for the input that holds the target, or off if there is none."""
        self._active._value[0] = steady_input is not None
        if steady_input is not None:
            self._input._value[:] = steady_input
