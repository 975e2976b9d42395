"""Solve, estimate the errors, and change the mesh until they are small."""

from __future__ import annotations

import itertools
import math
import warnings
from dataclasses import replace

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Mask
from ...solvers import Solver, solve
from ..problem.phase import Phase
from ..problem.plan import Plan, result_of
from ..problem.problem import Problem
from .arcs import NEAR, first_mesh, linear_inputs
from .errors import Errors
from .mesh import HIGH, LOW, Interval, arcs_of
from .plan import MeshPlan
from .program import MeshProgram, own_terms

MOST_INTERVALS, _ROUNDS, _MOST_PARTS = 300, 30, 4
_VANISHED = 1e-6  # an arc's share of its phase


def adapted(problem: Problem, solver: Solver, plan: Plan, tolerance: float) -> Plan:
    """Return the plan in continuous time, or the best one and its error if a limit is reached."""
    if plan.plant is None or not plan.converged or not plan.tf:
        raise ModelError("plan must be a converged plan that takes time, and not one from a file")
    result = result_of(plan)
    if len(result.counts) != len(problem.phases):
        raise ModelError("plan must cover all phases of the problem")
    problem = problem.regridded(result.counts)
    result = result._replace(problem=problem, first=0)
    solver = replace(solver, tolerance=min(max(tolerance / 100, 1e-11), 1e-9))
    mesh, linear, params = [], [], []
    rows = zip(problem.phases, plan.phases, result.scales, result.path(False), strict=True)
    for phase, part, scales, leg in rows:
        own_terms(phase)
        linear.append(linear_inputs(phase, part, scales, leg.states[:-1].T))
        mesh.append(first_mesh(phase, part, scales, linear[-1]))
        params.append(part.params)
    if sum(map(len, mesh)) > MOST_INTERVALS:
        raise ModelError(
            f"plan needs more than {MOST_INTERVALS} intervals; give one of a smaller N"
        )
    best, least, reason = None, math.inf, f"{_ROUNDS} meshes"
    for _ in range(_ROUNDS):
        program = MeshProgram(result, mesh, params)
        solution = solve(program.graph, solver, check=best is None)
        if not solution.converged:
            reason = f"a finer mesh, whose solve ended {solution.status}"
            break
        mesh, params = program.read(solution)
        start, cost = mesh[0][0].states[0], solution.cost
        errors = [
            Errors(*row, start, cost) for row in zip(problem.phases, mesh, params, strict=True)
        ]
        error = max(float(found.largest.max()) for found in errors)
        if best is None or error < least:
            multipliers = [(term, solution.multiplier(edges)) for term, edges in program.edges]
            best, least = MeshPlan(plan, problem.phases, mesh, params, solution, multipliers), error
        if error <= tolerance:
            return best
        changes = zip(problem.phases, mesh, errors, linear, strict=True)
        mesh = [_changed(*row, tolerance) for row in changes]
        if sum(map(len, mesh)) > MOST_INTERVALS:
            reason = f"the limit of {MOST_INTERVALS} intervals"
            break
    assert best is not None
    detail = f"Refinement stopped at {reason}, with an estimated error of {least:.2g}."
    best.solution = replace(best.solution, status="inaccurate", detail=detail)
    warnings.warn(detail, stacklevel=3)
    return best


def _changed(
    phase: Phase, mesh: list[Interval], errors: Errors, is_linear: Mask, tolerance: float
) -> list[Interval]:
    """Raise the degree of each interval that errs, or else split it, and drop vanished arcs."""
    duration, changed = mesh[-1].end - mesh[0].begin, list[Interval]()
    spans = [arc[-1].end - arc[0].begin for arc in arcs_of(mesh) for _ in arc]
    near = NEAR * np.maximum(np.ptp(np.vstack([item.inputs for item in mesh]), axis=0), 1e-300)
    for item, error, is_wrong, span in zip(
        mesh, errors.largest, errors.wrongly_pinned, spans, strict=True
    ):
        if span < _VANISHED * duration:
            continue
        pins = item.pins
        for bound in phase.u_bounds:
            pins = np.where(is_linear & (abs(item.inputs - bound) < near).all(axis=0), bound, pins)
        item = item._replace(pins=np.where(is_wrong, np.nan, pins))
        if error <= tolerance:
            changed.append(item)
        elif item.kind == LOW and not is_wrong.any():
            changed.append(item.part(0.0, 1.0, HIGH))
        else:
            parts = min(max(math.ceil((error / tolerance) ** (1 / 8)), 2), _MOST_PARTS)
            shares = itertools.pairwise(np.linspace(0.0, 1.0, parts + 1).tolist())
            changed += [item.part(*pair, item.kind) for pair in shares]
    ends = [mesh[0].begin, *(item.begin for item in changed[1:]), mesh[-1].end]
    return [i._replace(begin=a, end=b) for i, a, b in zip(changed, ends, ends[1:], strict=False)]
