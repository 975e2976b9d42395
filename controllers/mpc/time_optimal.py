"""Time-optimal model predictive control that always has an input to give."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import ModelError, inequality
from ...hypergraph.arguments import Array, as_count, as_positive, as_vector, by_label
from ..planning.optimal_control import check_size
from ..planning.solvable import Solvable, as_via
from ..problem.parameters import Parameter
from ..problem.phase import Phase, finite_limits
from ..problem.problem import Ends, Problem
from ..problem.terms import Term, stage
from ..step import state
from ..step.binding import Written
from ..step.describing import LANDING
from ..step.state import Settings
from .adaptation import Adaptation, ConstantN, EstimateN, LinearSearch, Shrinking
from .loop import Loop

_RULES = {
    Shrinking: state.SHRINKING,
    ConstantN: state.CONSTANT,
    EstimateN: state.ESTIMATE,
    LinearSearch: state.LINEAR_SEARCH,
}


class TimeOptimalMPC(Loop):
    """Solve a minimum-time problem at each step, and apply its first input for its own dt.

    `step` returns an input within the bounds and rate limits whatever happens.
    ``command.status`` says how it was found:

    ================  ======================================================================
    optimal           from the problem as stated
    unfinished        from a warm start that `iterations` has ended
    outside_bounds    the measured state breaks `x_bounds` or a constraint on the state
    no_progress       from the problem as stated, but the loop is not getting closer
    previous_plan     from the rest of the last plan
    longer_horizon    with more time or intervals than the warm start had
    softened          from a plan that may miss state constraints and the target
    new_search        from a search, after the warm start failed or in a deadline's spare time
    deadline          from a solve that the deadline cut short, and that the next step resumes
    no_plan           nothing worked; it is the steady input at the target, or the nearest to 0
    ================  ======================================================================

    Under rate limits, a plan to a steady state ends on an input that its steady input can follow.

    Parameters
    ----------
    problem : MinimumTime, OptimalControl or Phases
        Its duration must be free, and its N is that of a fresh horizon. Its parameters, bounds
        and edges may change between steps. Each phase is dropped once it is passed.
    N_min : int, optional
        The shortest horizon; by default 3, or 1 for a discrete plant. By default too, a plan whose
        dt rests on its lower bound is followed to its end while the plant keeps to it.
    adaptation : Adaptation, optional
        Chooses N for the next step, in the last phase. The default is `Shrinking`.
    N_max : int, optional
        The longest horizon. Defaults to that of the adaptation, or to four times the problem's N.
    deadline : float, optional
        Seconds within which each step returns, apart from the first, which compiles.
    iterations : int, optional
        Ends each warm start after so many iterations: the real-time iteration.
    via : sequence, optional
        Points to pass on the way, as in `OptimalControl.solve`. `reset` begins with them anew.
    tolerance : float, array_like or dict, optional
        Within this distance of the target in every state, rest on the steady input.
    margin : float
        The share of the inputs' bounds that a plan keeps in reserve after its first interval, for
        a plant that is weaker than its model.
    """

    _finishes = False

    def __init__(
        self,
        problem: Solvable,
        N_min: int | None = None,
        *,
        adaptation: Adaptation | None = None,
        N_max: int | None = None,
        deadline: float | None = None,
        iterations: int | None = None,
        via: Any = None,
        tolerance: Any = None,
        margin: float = 0.0,
    ) -> None:
        if not isinstance(problem, Solvable):
            raise ModelError(f"problem must be a MinimumTime or Phases, not {problem!r}")
        self._via = as_via(via)
        self._points_on_the_way = len(self._via) if self._via else None
        stated = problem._problem(self._points_on_the_way)
        plant, N = stated.phases[-1].plant, stated.counts[-1]
        if not (stated.has_free_time or stated.is_minimum_time or problem._fewest_steps(stated)):
            raise ModelError("problem must have a free duration; use MPC for a fixed one")
        if len({phase.plant.n_inputs for phase in stated.phases}) > 1:
            raise ModelError("problem must have the same number of inputs in all phases")
        adaptation = Shrinking() if adaptation is None else adaptation
        if isinstance(adaptation, type) or not isinstance(adaptation, Adaptation):
            raise ModelError(f"adaptation must be an object with next_N(N, dt), not {adaptation!r}")
        self._adaptation = adaptation
        longest = max(stated.counts)
        if N_max is None:
            N_max = getattr(adaptation, "N_max", longest + min(3 * longest, 1000))
        self._N_max = most = check_size(plant, N_max, "N_max")
        usual = min(1 if plant.dt else 3, N, most)
        self._N_min = usual if N_min is None else as_count(N_min, "N_min")
        self._finishes = N_min is None
        if self.N_min > min(N, most):
            raise ModelError(
                f"N_min = {self.N_min} exceeds the problem's N, {N}, or N_max, {N_max}"
            )
        self._tolerance = None if tolerance is None else _as_tolerance(tolerance, plant.state_names)
        self._margin = as_positive(margin, "margin", zero=True)
        if self._margin >= 1:
            raise ModelError(f"margin must be a share below 1, such as 0.1, not {margin!r}")
        super().__init__(problem, deadline, iterations)
        if self._via:
            stated.ends(np.full(plant.n_states, np.nan), None, self._via)

    def __repr__(self) -> str:
        return f"TimeOptimalMPC({self.problem!r}, N_min={self.N_min}, {self.adaptation!r})"

    problem = property(lambda self: self._definition, doc="The problem that each step solves.")
    adaptation = property(lambda self: self._adaptation, doc="The rule that chooses N.")
    N_min = property(lambda self: self._N_min, doc="The shortest horizon.")
    N_max = property(lambda self: self._N_max, doc="The longest horizon.")
    margin = property(lambda self: self._margin, doc="The share of the inputs kept in reserve.")

    tolerance = property(lambda self: self._tolerance, doc="How near the target it rests.")

    def _configure(self, settings: Settings, problem: Problem) -> None:
        settings.arrives = settings.searches = settings.watches = True
        settings.N_min, settings.finishes = self._N_min, self._finishes
        settings.margin, settings.rests = self._margin, self._tolerance is not None
        if self._tolerance is not None:
            settings.tolerance[:] = self._tolerance
        # A discrete plant takes the fewest steps, whatever the rule.
        rule: Any = self._adaptation if problem.has_free_time else Shrinking()
        settings.rule = _RULES.get(type(rule), state.OWN_RULE)
        if settings.rule in (state.ESTIMATE, state.LINEAR_SEARCH):
            settings.dt_ref, settings.hysteresis = rule.dt_ref, rule.hysteresis

    def _capacity(self, problem: Problem) -> int:
        """Return the longest horizon that can occur, which spares memory."""
        is_unlimited = all(phase.dt_bounds[1] == np.inf for phase in problem.phases)
        never_grows = is_unlimited and type(self._adaptation) in (Shrinking, ConstantN)
        return max(problem.counts) if never_grows else self._N_max

    def _derived(self, problem: Problem) -> tuple[Problem, Written]:
        counts = tuple(min(N, self._N_max) for N in problem.counts)
        *earlier, last = problem.phases
        if not last.limits_rates:
            return problem if counts == problem.counts else Problem(problem.phases, counts), {}
        term = _landing(last)
        last = replace(last, terms=(*last.terms, term))
        return Problem((*earlier, last), counts), {"landing": term.arguments[2]}  # type: ignore[dict-item]

    def _ends(self, problem: Problem, start: Array, x_target: Any) -> Ends:
        return problem.ends(start, x_target, self._via)

    def _phase_number(self, phase: Any, count: int) -> int:
        return as_count(phase, "phase", 0, count - 1)


def _landing(phase: Phase) -> Term:
    """Return the condition that the rate limits let the steady input follow a plan's last input.

    A plan that arrived on a saturated input would be carried past its target, time after time.
    """
    limits = finite_limits(phase.du_bounds)
    sides = tuple((i, sign) for i, sign, _ in limits)

    @inequality(linear=True, name=LANDING)
    def lands(u: Any, dt: Any, steady: Any, rates: Any) -> Any:
        # The last entry of `steady` switches the rows on, or else keeps them from their limit.
        return [
            steady[-1] * sign * (steady[i] - u[i] - rates[k] * dt) + steady[-1] - 1.0
            for k, (i, sign) in enumerate(sides)
        ]

    steady = Parameter("steady input", np.zeros(phase.plant.n_inputs + 1))
    arguments = stage.u, stage.dt, steady, Parameter("du_bounds", [rate for _, _, rate in limits])
    return Term(phase.shared((LANDING, sides), lands.frozen), arguments, LANDING, True)


def _as_tolerance(given: Any, names: tuple[str, ...]) -> Array:
    listed = by_label(given, "tolerance", names, None) if isinstance(given, dict) else given
    options: dict[str, Any] = {"missing": np.inf, "broadcast": True, "finite": False}
    tolerance = as_vector(listed, "tolerance", len(names), **options)
    if not (tolerance > 0).all():
        raise ModelError(f"tolerance must be positive, not {given!r}")
    tolerance.flags.writeable = False
    return tolerance
