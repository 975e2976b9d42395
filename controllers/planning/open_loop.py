"""Solve one problem for any ends: choose the start, judge the integrator, explain a failure."""

from __future__ import annotations

import math
import warnings
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...hypergraph import Graph
from ...solvers import Auto, InteriorPoint, Solver
from ...solvers.diagnosis import diagnose
from ...solvers.dispatch import conclude
from ..problem.horizon import Horizon
from ..problem.integrators import RADAU, RungeKutta
from ..problem.parameters import Signal
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.terms import Term, stage
from ..problem.trajectory import Path
from .accuracy import FAR_OFF, integration_error, is_stiff_along
from .conserved import Redundancy
from .guess import Guess, adopted, bent_to, filled_in, regridded
from .line import straight_line
from .planner import solve_from
from .scales import estimate_scales
from .search import Options, Search
from .starts import LIKELY, Starts
from .steps import Counts, best_steps, can_wait

# The frames from a warning up to the user's call of `solve`.
_USER = 4
# A guess of the duration that is off by this factor is not what the user knows.
_FAR = 100.0


def without_second_solver(solver: Solver) -> Solver:
    """Take IPOPT out of "auto", for code that expects failures and has better remedies."""
    if isinstance(solver, Auto):
        return InteriorPoint(**{f.name: getattr(solver, f.name) for f in fields(solver)})
    return solver


def _is_exchangeable(phase: Phase) -> bool:
    return not phase.named_integrator and isinstance(phase.integrator, RungeKutta)


def implicit_twin(problem: Problem) -> Problem | None:
    """Return the problem with Radau for each integrator that the user left open, if any."""
    if not any(map(_is_exchangeable, problem.phases)):
        return None
    return problem.mapped(lambda p: replace(p, integrator=RADAU) if _is_exchangeable(p) else p)


def broken_at_start(phase: Phase, ends: Ends) -> list[tuple[Term, float]]:
    """Return the constraints on the state that a whole start breaks, and by how much."""
    known: dict[Any, Any] = {stage.x: ends.start, stage.x_start: ends.start, stage.t: ends.t_start}
    known[stage.params], found = phase.plant.params, []
    for term in phase.state_constraints:
        for item in term.arguments:
            if isinstance(item, Signal):
                known[item] = item._at_start(ends.t_start)
        # A start on the boundary, taken from an earlier plan, is off by the solver's tolerance.
        if (amount := float(term.misses(known).max())) > 1e-6:
            found.append((term, amount))
    return found


def _why_no_optimum(phase: Phase) -> str:
    """Return what the problem leaves open that could let its cost fall for ever."""
    loose = ", ".join(np.array(phase.plant.input_names)[np.isinf(phase.u_bounds).any(axis=0)])
    if not phase.time_weight and phase.dt_bounds[1] == math.inf:
        return "No best duration may exist while it has no cost and no limit; give tf."
    if loose and phase.time_weight and not phase.has_fixed_dt:
        return f"No shortest time may exist while u_bounds leaves {loose} unbounded."
    if loose and phase.running_cost is None:
        return f"No optimum may exist while u_bounds leaves {loose} unbounded."
    return ""


class OpenLoop:
    """The graphs on which one problem is solved, kept for the next call.

    `fewest` are the least numbers of steps, if those of a discrete plant are to be chosen.
    """

    def __init__(self, problem: Problem, solver: Solver, fewest: Counts | None = None) -> None:
        self.problem, self._solver, self._fewest = problem, solver, fewest
        self._search, self._redundancy = Search(problem), Redundancy(problem)
        # Each choice of free ends has its graph, so that earlier calls cannot affect this one.
        self._horizons: dict[Any, Horizon] = {}
        self._has_warned = False

    @cached_property
    def implicit(self) -> OpenLoop | None:
        """The same with Radau in place of RK4, unless the user has named the integrator."""
        twin = implicit_twin(self.problem)
        return None if twin is None else OpenLoop(twin, self._solver)

    def build(self, ends: Ends, tf: float) -> Graph:
        """Return a new graph, with the straight line as its values."""
        ends = self._redundancy.relaxed(ends)
        line = straight_line(self.problem, ends, self.problem.counts, tf)
        horizon = Horizon(self.problem, line, ends)
        horizon.load(line, ends)
        horizon.set_scales(estimate_scales(self.problem, line, ends))
        return horizon.graph

    def solve(self, ends: Ends, guess: str | Plan | Guess, options: Options) -> Plan:
        """Return the plan, with a diagnosis if it has failed."""
        if self.problem.phases[0].state_constraints:
            for term, amount in broken_at_start(self.problem.phases[0], ends):
                message = f"x_start breaks the constraint {term.name!r} by {amount:.3g}"
                warnings.warn(f"{message}; the plan keeps it from node 1 on", stacklevel=_USER)
        plan = self._solve(ends, guess, options)
        if self._fewest is not None:
            plan = self._with_fewest_steps(plan)
        return plan

    def _solve(self, ends: Ends, guess: str | Plan | Guess, options: Options) -> Plan:
        problem, solver, given = self.problem, self._solver, ends
        ends = self._redundancy.relaxed(ends)
        line = straight_line(problem, ends, problem.counts, options.tf_guess or 1.0)
        horizon = self._horizon(line, ends)
        if isinstance(guess, Plan):
            if any(layout.fields.get("x_inner1") for layout in guess._layouts) and self.implicit:
                return self.implicit._solve(given, guess, options)
            plan = solve_from(horizon, solver, adopted(guess, problem, ends), ends)
        elif isinstance(guess, Guess):
            plan = solve_from(horizon, solver, *self._filled_in(guess, ends, options.tf_guess))
        elif guess == "search":
            starts = self._search.starts(horizon, ends, options.seed)
            if starts.is_stiff and self.implicit:
                return self.implicit._solve(given, guess, options)
            plan = self._search.run(horizon, solver, ends, options, starts)
        else:
            plan = solve_from(horizon, solver, line, ends)
            if not plan.converged and plan.solution.status != "time_limit":
                plan = self._at_likely_pace(horizon, ends, options.tf_guess) or plan
        if plan.converged:
            error = integration_error(plan)
            doubt = f"errs by {error:.0%} of a state's range in one interval" * (error > FAR_OFF)
        else:
            doubt = "is unstable at the plan's dt" * is_stiff_along(plan)
        if doubt and self.implicit and plan.solution.status != "time_limit":
            other = self.implicit._solve(given, guess, options)
            if other.converged or not plan.converged:
                return other
        if doubt and not self._has_warned:
            self._has_warned = True
            advice = "raise N, or choose integrator='radau'"
            warnings.warn(f"the integrator {doubt}; {advice}", stacklevel=_USER + 1)
        if not plan.converged:
            self._explain(horizon, plan)
        return plan

    def _horizon(self, sample: Path, ends: Ends) -> Horizon:
        key = ends.key()
        if key not in self._horizons:
            self._horizons[key] = Horizon(self.problem, sample, ends)
        return self._horizons[key]

    def _likely_durations(self, ends: Ends) -> list[float]:
        return (LIKELY * Starts(self.problem, ends).time_scales).tolist()

    def _at_likely_pace(self, horizon: Horizon, ends: Ends, tried: float | None) -> Plan | None:
        """Solve from a line whose duration suits the plant, unless the user's did."""
        problem = self.problem
        if not problem.has_free_time:
            return None
        durations = self._likely_durations(ends)
        if tried is not None and 1 / _FAR < tried / sum(durations) < _FAR:
            return None
        line = straight_line(problem, ends, problem.counts, durations)
        return solve_from(horizon, self._solver, line, ends)

    def _filled_in(self, guess: Guess, ends: Ends, tf: float | None) -> tuple[Path, Ends]:
        problem = self.problem
        durations = guess.durations(len(problem.phases)) or tf or self._likely_durations(ends)
        return filled_in(
            guess, problem, straight_line(problem, ends, problem.counts, durations), ends
        )

    def _with_fewest_steps(self, first: Plan) -> Plan:
        assert self._fewest is not None
        ends, solver = first._ends, without_second_solver(self._solver)
        solver = replace(solver, max_iterations=min(solver.max_iterations, 150))
        # The first phase shrinks in place, unless edges have to follow a start that is not given.
        capacity = None if np.isnan(ends.start).any() else self.problem.counts[0]

        def solve(counts: Counts, near: Plan | None) -> Plan:
            problem = Problem(self.problem.phases, counts)
            guesses = [straight_line(problem, ends, counts, 1.0)]
            if near is not None:
                path = bent_to(regridded(near._path(False), problem, counts), problem, ends)
                pairs = zip(path, guesses[0], strict=True)
                guesses.insert(0, tuple(leg._replace(steps=line.steps) for leg, line in pairs))
            key = ends.key(), counts[bool(capacity) :]
            if key not in self._horizons:
                self._horizons[key] = Horizon(problem, guesses[0], ends, capacity)
            for guess in guesses:
                plan = solve_from(self._horizons[key], solver, guess, ends)
                if plan.converged:
                    break
            return plan

        plan = best_steps(first, solve, self._fewest, can_wait(self.problem, ends))
        plan.search = first.search
        return plan

    def _explain(self, horizon: Horizon, plan: Plan) -> None:
        """Diagnose a failure, and add what a free duration suggests about it."""
        solution, detail = plan.solution, plan.solution.detail
        conclude(horizon.graph, solution, False, self._solver.time_limit)
        leg, phase = horizon.legs[0], self.problem.phases[0]
        collapsed = any(c.kind == "lower" and c.name == "dt" for c in solution.diagnosis)
        if collapsed and not phase.dt_bounds[0]:
            # With no time at all, no input matters, and so none would be named.
            floor, longest = self._likely_durations(plan._ends)[0] / leg.N, phase.dt_bounds[1]
            leg.limit_dt(min(floor, longest / 2), longest)
            try:
                solution.detail = detail
                diagnose(horizon.graph, solution, math.inf, ignore=("lower", "dt"))
            finally:
                leg.limit_dt(*phase.dt_bounds)
        endless = solution.status in ("iteration_limit", "stalled", "inaccurate", "unbounded")
        if endless and (hint := _why_no_optimum(phase)):
            solution.detail = f"{solution.detail} {hint}".strip()
        for term, _ in broken_at_start(phase, plan._ends):
            solution.detail = f"x_start breaks the constraint {term.name!r}. {solution.detail}"
