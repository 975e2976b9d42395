"""Say which bounds and constraints of an infeasible problem are in conflict."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..hypergraph import Graph
from ..hypergraph.kinks import describe_kinks
from .interior.backend import LeastViolation
from .solution import Conflict, Solution, Start
from .workspace import Workspace

# A bound or row with less than this share of the largest multiplier is a bystander.
_SHARE = 1e-3
_SHOWN = 6
_MOST_ENTRIES = 20_000


def diagnose(
    graph: Graph, solution: Solution, deadline: float, ignore: tuple[str, str] | None = None
) -> None:
    """Fill in the `diagnosis` and `detail` of a solution that ended at an infeasible point.

    At a point of least violation, the multipliers that do not vanish belong to exactly those
    bounds and constraints that keep the violation from falling further. `ignore` is the kind and
    name of a bound that the caller has added itself.
    """
    failure = solution.detail
    with graph.lock:
        least = LeastViolation(max_iterations=300).attempt(graph, Start(solution.values), deadline)
        if least.status == "converged" or least.infeasibility < 1e-7:
            solution.status = "stalled"
            solution.detail = f"There is a feasible point nearby. {solution.detail}".strip()
            return
        if least.status != "infeasible" and solution.status != "infeasible":
            return
        if failure and least.detail and least.status != "infeasible":
            # The search for a feasible point ended at the edge of a function's domain.
            solution.status = "stalled"
            return
        solution.status = "infeasible"
        s = Workspace.of(graph, True, "accurate", "auto").scaled
        p = s.p
        bounds = _conflicts(graph, p.component[: p.n], s.z[: p.n], bounds=True)
        rows = _conflicts(graph, p.row_position[: p.m], s.lam[: p.m], bounds=False)
    bounds = [bound for bound in bounds if (bound.kind, bound.name) != ignore]
    solution.diagnosis = (*bounds, *rows)
    listed = "; ".join(str(conflict) for conflict in (*bounds[:_SHOWN], *rows[:_SHOWN]))
    more = len(solution.diagnosis) - len(bounds[:_SHOWN]) - len(rows[:_SHOWN])
    ending = f"; and {more} more." if more else "."
    solution.detail = f"{failure} In conflict: {listed}{ending}".strip()


def name_kinks(graph: Graph, solution: Solution) -> None:
    """Add to the `detail` of a failed solution on which kinks of its functions it sits."""
    with graph.lock:
        program = Workspace.of(graph, True, "accurate").program
        program.load(solution.values)
        program.evaluate()
        solution.detail = f"{solution.detail} {describe_kinks(program)}".strip()


def _conflicts(graph: Graph, positions: Any, multipliers: Any, bounds: bool) -> list[Conflict]:
    """Group the multipliers that matter by array, component and side."""
    sizes = np.nan_to_num(np.abs(multipliers))
    # The barrier leaves about 1e-9 on every bound, however far away.
    chosen = np.flatnonzero(sizes > max(_SHARE * sizes.max(initial=0.0), 1e-6))
    groups: dict[Any, list[tuple[Any, float]]] = defaultdict(list)
    for k in chosen[np.argsort(-sizes[chosen])][:_MOST_ENTRIES]:
        handle, part = (graph.vertex_at if bounds else graph.edge_at)(positions[k])
        kind = "constraint" if not bounds else "upper" if multipliers[k] > 0 else "lower"
        groups[handle if handle.array is None else handle.array, part, kind].append(
            (handle, sizes[k])
        )
    totals = {key: sum(size for _, size in members) for key, members in groups.items()}
    return [
        _conflict(key, [handle for handle, _ in groups[key]], totals[key] / max(totals.values()))
        for key in sorted(groups, key=lambda key: -totals[key])
    ]


def _conflict(key: Any, handles: list[Any], weight: float) -> Conflict:
    owner, part, kind = key
    first = handles[0]
    text = first.describe(part)
    numbers = () if first.array is None else tuple(sorted(handle.number for handle in handles))
    if numbers:
        text = text.removesuffix(str(first.number)) + ", ".join(_runs(numbers))
    if kind != "constraint":
        text = f"{kind} bound of {text} ({np.ravel(getattr(first, kind))[part]:g})"
    return Conflict(kind, owner.name, numbers, float(weight), text)


def _runs(numbers: tuple[int, ...]) -> Iterator[str]:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    for run in runs[:_SHOWN]:
        yield f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0])
    if len(runs) > _SHOWN:
        yield "..."
