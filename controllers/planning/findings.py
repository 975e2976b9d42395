"""What a search has found so far, and whether enough of its starts agree."""

from __future__ import annotations

import math

from ..problem.plan import SearchReport
from ..problem.result import Result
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


def _cost(result: Result) -> float:
    return result.cost


def _same(one: float, other: float, share: float = _SAME) -> bool:
    return abs(one - other) <= share * max(abs(one), abs(other)) + 1e-300


def _distance(result: Result) -> float:
    """Rank failures by their violation in the user's units, since their scales differ.

    A point of least violation explains a failure better than one at which the solver gave up.
    """
    return result.solution.violation * (0.1 if result.status == "infeasible" else 1.0)


def keep(results: list[Result], into: list[Result]) -> None:
    """Sort the results that converged into a list."""
    into += [result for result in results if result.converged]
    into.sort(key=_cost)


class Findings:
    """The results of one search. Each list holds converged ones, the cheapest first.

    Attributes
    ----------
    tried : int
        The number of starts.
    coarse : list of Result
        The optima of starts on a coarse grid.
    direct : list of Result
        Those of starts on the fine or the stated grid.
    fine : list of Result
        All optima on the fine grid, where they are compared.
    nearest : Result or None
        The result that came closest to being feasible.
    """

    def __init__(self) -> None:
        self.tried = 0
        self.coarse: list[Result] = []
        self.direct: list[Result] = []
        self.fine: list[Result] = []
        self.nearest: Result | None = None
        self._refined_costs: list[float] = []

    def note_starts(self, results: list[Result], into: list[Result]) -> None:
        """Count the results of new starts, and sort those that converged into a list."""
        self.tried += len(results)
        keep(results, into)
        for result in results:
            if _distance(result) < (math.inf if self.nearest is None else _distance(self.nearest)):
                self.nearest = result

    def note_coarse_starts(self, results: list[Result]) -> None:
        """Do so for a coarse grid, but leave out the optima that its own error has made."""
        sound = [r for r in results if not (r.converged and integration_error(r) > _MADE_UP)]
        self.tried += len(results) - len(sound)
        self.note_starts(sound, self.coarse)

    def worth_refining(self) -> list[Result]:
        """Return the best coarse optima that have not been returned before."""
        chosen: list[Result] = []
        for result in self.coarse:
            best = (self.fine or self.coarse)[0].cost
            is_far = result.cost > best + _WORTH_REFINING * abs(best)
            if len(chosen) == _MOST_REFINED or (is_far and (self.fine or len(chosen) > 1)):
                break
            if not any(_same(result.cost, other) for other in self._refined_costs):
                self._refined_costs.append(result.cost)
                chosen.append(result)
        return chosen

    def _agreeing(self) -> int:
        return sum(_same(result.cost, self.coarse[0].cost) for result in self.coarse)

    def agree(self, effort: float, is_suspicious: bool) -> bool:
        """Tell whether so many starts have ended at the best optimum that the search may stop."""
        agreeing = self._agreeing()
        is_one = agreeing == len(self.coarse) and _same(self.fine[0].cost, self.fine[-1].cost)
        needed = _SUSPICIOUS if is_suspicious else _UNANIMOUS if is_one else _MAJORITY
        return agreeing >= max(needed * effort, _LEAST_SHARE * len(self.coarse))

    def report(self) -> SearchReport:
        """Count the starts, and those that led to the best plan as far as their grid can tell."""
        converged = len(self.coarse) + len(self.direct)
        if not self.fine:
            return SearchReport(self.tried, converged, 0)
        best = self.fine[0].cost
        agreed = sum(_same(result.cost, best, _SAME_ON_ANOTHER_GRID) for result in self.direct)
        if self.coarse and self.coarse[0].cost <= best + _WORTH_REFINING * abs(best):
            agreed += self._agreeing()
        return SearchReport(self.tried, converged, max(agreed, 1))


def ranked(results: list[Result]) -> list[Result]:
    """Order converged results by cost, with those last that owe it to their integrator's error."""
    results = sorted(results, key=_cost)[:_MOST_COMPARED]
    if not results or _same(results[0].cost, results[-1].cost):
        return results
    errors = [integration_error(result) for result in results]
    limit = max(FAR_OFF, 10 * min(errors))
    order = sorted(range(len(results)), key=lambda k: errors[k] > limit)
    return [results[k] for k in order]
