"""Solve one problem for any ends: choose the start, and judge the integrator."""

from __future__ import annotations

import math
import warnings
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...hypergraph import Graph
from ...solvers import Auto, InteriorPoint, Solver
from ..problem.horizon import Horizon
from ..problem.integrators import RADAU, RungeKutta
from ..problem.phase import Phase
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.trajectory import Path
from .accuracy import FAR_OFF, integration_error, is_stiff_at_ends
from .conserved import Redundancy
from .explanation import broken_at_start, explained
from .guess import Guess, adopted, bent_to, filled_in, regridded
from .line import straight_line
from .planner import completed, solve_from
from .quick_line import QuickLine
from .scales import estimate_scales
from .search import Options, Search
from .starts import likely_durations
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


def _doubt_of_integrator(plan: Plan) -> str:
    """Return what is wrong with an explicit integrator along a plan, or "" if nothing is."""
    if not plan.converged:
        return "is unstable at the plan's dt" if is_stiff_at_ends(plan) else ""
    error = integration_error(plan)
    return f"errs by {error:.0%} of a state's range in one interval" if error > FAR_OFF else ""


class OpenLoop:
    """The graphs on which one problem is solved, kept for the next call.

    `fewest` are the least numbers of steps, if those of a discrete plant are to be chosen.
    """

    def __init__(self, problem: Problem, solver: Solver, fewest: Counts | None = None) -> None:
        self.problem, self._solver, self._fewest = problem, solver, fewest
        self._search, self._redundancy = Search(problem), Redundancy(problem)
        # Each choice of free ends has its graph, so that earlier calls cannot affect this one.
        self._graphs: dict[bytes, tuple[Horizon, QuickLine | None]] = {}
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

    def _solve(self, given: Ends, guess: str | Plan | Guess, options: Options) -> Plan:
        ends, error = self._redundancy.relaxed(given), None
        horizon, quick = self._graphs.get(ends.key()) or self._new_graph(ends, options.tf_guess)
        if guess == "line":
            plan, error = self._from_line(horizon, quick, ends, options.tf_guess)
        elif isinstance(guess, Plan):
            if any(layout.fields.get("x_inner1") for layout in guess._layouts) and self.implicit:
                return self.implicit._solve(given, guess, options)
            plan = solve_from(horizon, self._solver, adopted(guess, self.problem, ends), ends)
        elif isinstance(guess, Guess):
            path, turned = self._filled_in(guess, ends, options.tf_guess)
            plan = solve_from(horizon, self._solver, path, turned)
        else:
            starts = self._search.starts(horizon, ends, options.seed)
            if starts.is_stiff and self.implicit:
                return self.implicit._solve(given, guess, options)
            plan = self._search.run(horizon, self._solver, ends, options, starts)
        if ends.slack and self._redundancy.is_refuted_by(plan):
            return self._solve(given, guess, options)
        if error is not None and (error <= FAR_OFF or (self._has_warned and not self.implicit)):
            return plan
        doubt = _doubt_of_integrator(plan)
        if doubt and self.implicit and plan.solution.status != "time_limit":
            other = self.implicit._solve(given, guess, options)
            if other.converged or not plan.converged:
                return other
        if doubt and not self._has_warned:
            self._has_warned = True
            advice = "raise N, or choose integrator='radau'"
            warnings.warn(f"the integrator {doubt}; {advice}", stacklevel=_USER + 1)
        return plan if plan.converged else explained(horizon, self._solver, plan)

    def _new_graph(self, ends: Ends, tf: float | None) -> tuple[Horizon, QuickLine | None]:
        problem = self.problem
        horizon = Horizon(problem, straight_line(problem, ends, problem.counts, tf or 1.0), ends)
        quick = QuickLine(horizon) if QuickLine.serves(problem, ends) else None
        self._graphs[ends.key()] = horizon, quick
        return horizon, quick

    def _from_line(
        self, horizon: Horizon, quick: QuickLine | None, ends: Ends, tf: float | None
    ) -> tuple[Plan, float | None]:
        """Return the plan, and its `integration_error` if that is known already."""
        problem, solver = self.problem, self._solver
        if quick and (found := quick.solve(solver, ends, tf or 1.0)):
            if found[1] is not None:
                return found
            plan = completed(horizon, solver, found[0], quick.floors, math.inf)
        else:
            line = straight_line(problem, ends, problem.counts, tf or 1.0)
            plan = solve_from(horizon, solver, line, ends)
        if plan.converged or plan.solution.status == "time_limit" or not problem.has_free_time:
            return plan, None
        durations = likely_durations(problem, ends)
        if tf is None or not 1 / _FAR < tf / sum(durations) < _FAR:
            line = straight_line(problem, ends, problem.counts, durations)
            plan = solve_from(horizon, solver, line, ends)
        return plan, None

    def _filled_in(self, guess: Guess, ends: Ends, tf: float | None) -> tuple[Path, Ends]:
        problem = self.problem
        durations = guess.durations(len(problem.phases)) or tf or likely_durations(problem, ends)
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
