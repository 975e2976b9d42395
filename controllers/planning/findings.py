"""What a search has found so far, and whether enough of its starts agree."""

from __future__ import annotations

import math

from ..problem.plan import Plan, SearchReport
from .accuracy import FAR_OFF, integration_error

# Costs that differ by less than the first share are one optimum; on two grids, by the second.
_SAME, _SAME_ON_ANOTHER_GRID = 1e-4, 1e-3
# A coarse grid misjudges an optimum's cost by up to about this share.
_WORTH_REFINING = 0.06
# An optimum says nothing about the plant if an interval errs by this share of a state's range.
_MADE_UP = 0.5
_MOST_REFINED, _MOST_COMPARED = 4, 8
# How many starts must agree: if all do; once a second optimum has shown up; and if the plan is so
# slow that it may make detours. In any case they must be the last share of all that converged.
_UNANIMOUS, _MAJORITY, _SUSPICIOUS, _LEAST_SHARE = 8, 24, 60, 0.4


def _cost(plan: Plan) -> float:
    return plan.solution.cost


def _same(one: float, other: float, share: float = _SAME) -> bool:
    return abs(one - other) <= share * max(abs(one), abs(other)) + 1e-300


def _distance(plan: Plan) -> float:
    """Rank failures by their violation in the user's units, since their scales differ.

    A point of least violation explains a failure better than one at which the solver gave up.
    """
    return plan.solution.violation * (0.1 if plan.solution.status == "infeasible" else 1.0)


class Findings:
    """The plans of one search. Each list holds converged ones, the cheapest first.

    Attributes
    ----------
    tried : int
        The number of starts.
    coarse : list of Plan
        The optima of starts on a coarse grid.
    direct : list of Plan
        Those of starts on the fine or the real grid.
    fine : list of Plan
        All optima on the fine grid, where they are compared.
    nearest : Plan or None
        The result that came closest to being feasible.
    """

    def __init__(self) -> None:
        self.tried = 0
        self.coarse: list[Plan] = []
        self.direct: list[Plan] = []
        self.fine: list[Plan] = []
        self.nearest: Plan | None = None
        self._refined_costs: list[float] = []

    def note_starts(self, plans: list[Plan], into: list[Plan]) -> None:
        """Count the results of new starts, and sort those that converged into a list."""
        self.tried += len(plans)
        self.keep(plans, into)
        for plan in plans:
            if _distance(plan) < (math.inf if self.nearest is None else _distance(self.nearest)):
                self.nearest = plan

    def note_coarse_starts(self, plans: list[Plan]) -> None:
        """Do so for a coarse grid, but leave out the optima that its own error has made."""
        made_up = [plan for plan in plans if plan.converged and integration_error(plan) > _MADE_UP]
        self.tried += len(made_up)
        self.note_starts([plan for plan in plans if plan not in made_up], self.coarse)

    @staticmethod
    def keep(plans: list[Plan], into: list[Plan]) -> None:
        """Sort the plans that converged into a list."""
        into += [plan for plan in plans if plan.converged]
        into.sort(key=_cost)

    def worth_refining(self) -> list[Plan]:
        """Return the best coarse optima that have not been returned before."""
        chosen: list[Plan] = []
        for plan in self.coarse:
            best = _cost((self.fine or self.coarse)[0])
            is_far = _cost(plan) > best + _WORTH_REFINING * abs(best)
            if len(chosen) == _MOST_REFINED or (is_far and (self.fine or len(chosen) > 1)):
                break
            if not any(_same(_cost(plan), other) for other in self._refined_costs):
                self._refined_costs.append(_cost(plan))
                chosen.append(plan)
        return chosen

    @property
    def is_confirmed(self) -> bool:
        """Whether three solves on the fine grid have ended at the best optimum."""
        return len(self.fine) >= 3 and _same(_cost(self.fine[0]), _cost(self.fine[2]))

    def _agreeing(self) -> int:
        return sum(_same(_cost(plan), _cost(self.coarse[0])) for plan in self.coarse)

    def agree(self, effort: float, is_suspicious: bool) -> bool:
        """Tell whether so many starts have ended at the best optimum that the search may stop."""
        agreeing = self._agreeing()
        is_one = agreeing == len(self.coarse) and _same(_cost(self.fine[0]), _cost(self.fine[-1]))
        needed = _SUSPICIOUS if is_suspicious else _UNANIMOUS if is_one else _MAJORITY
        return agreeing >= max(needed * effort, _LEAST_SHARE * len(self.coarse))

    def best_first(self) -> list[Plan]:
        """Put those optima last that owe their cost to an error of the integrator."""
        plans = self.fine[:_MOST_COMPARED]
        if not _same(_cost(plans[0]), _cost(plans[-1])):
            errors = {plan: integration_error(plan) for plan in plans}
            limit = max(FAR_OFF, 10 * min(errors.values()))
            plans.sort(key=lambda plan: errors[plan] > limit)
        # The line's plan on the real grid needs no refining, which could lead to a worse one.
        best = _cost(plans[0]) + _SAME_ON_ANOTHER_GRID * abs(_cost(plans[0]))
        lines = [plan for plan in self.direct if plan.N != plans[0].N and _cost(plan) < best]
        return lines[:1] + plans

    def report(self) -> SearchReport:
        """Count the starts, and those that led to the best plan as far as their grid can tell."""
        converged = len(self.coarse) + len(self.direct)
        if not self.fine:
            return SearchReport(self.tried, converged, 0)
        best = _cost(self.fine[0])
        agreed = sum(_same(_cost(plan), best, _SAME_ON_ANOTHER_GRID) for plan in self.direct)
        if self.coarse and _cost(self.coarse[0]) <= best + _WORTH_REFINING * abs(best):
            agreed += self._agreeing()
        return SearchReport(self.tried, converged, max(agreed, 1))
