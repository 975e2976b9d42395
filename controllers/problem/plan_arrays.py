"""A plan's solution and its table of spans as plain arrays, and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...solvers import Solution
from ..storage import Contents
from .layout import Layout, Span

_TEXT = ("status", "solver", "detail")
_NUMBERS = (
    "cost", "violation", "infeasibility", "stationarity", "complementarity", "total_time",
    "derivative_time",
)  # fmt: skip
_FLATS = ("values", "multipliers", "bound_multipliers")
# Stands for None in a table of whole numbers.
_NONE = -99


def solution_arrays(solution: Solution) -> dict[str, Any]:
    """Return all of a solution but its log and its diagnosis, which `detail` sums up."""
    names = (*_TEXT, *_NUMBERS, *_FLATS, "iterations")
    return {f"solution_{name}": getattr(solution, name) for name in names}


def restore_solution(arrays: Contents) -> Solution:
    """Return a solution that belongs to no graph."""
    found: dict[str, Any] = {name: str(arrays.checked(f"solution_{name}", "U")) for name in _TEXT}
    found |= {name: float(arrays.checked(f"solution_{name}", "f")) for name in _NUMBERS}
    found |= {name: arrays.checked(f"solution_{name}", "f", None) for name in _FLATS}
    iterations = int(arrays.checked("solution_iterations", "i"))
    return Solution(**found, iterations=iterations, _graph=(0, 0))


def layout_arrays(layouts: Sequence[Layout]) -> dict[str, Any]:
    """Return a name for each span, and a row: its phase, its place in `Layout`, and its numbers."""
    names, rows = [], []
    for phase, layout in enumerate(layouts):
        for place, part in enumerate(layout):
            for name, span in part.items() if isinstance(part, dict) else [("", part)]:
                names.append(name)
                rows.append([phase, place, *(_NONE if item is None else item for item in span)])
    return {"span_names": names, "spans": np.array(rows, dtype=np.int64)}


def restore_layouts(arrays: Contents, phases: int) -> tuple[Layout, ...]:
    """Return the layouts that `layout_arrays` has listed."""
    names = arrays.checked("span_names", "U", None).tolist()
    parts: list[list[dict[str, Span]]] = [[{} for _ in Layout._fields] for _ in range(phases)]
    rows = arrays.checked("spans", "i", len(names), 2 + len(Span._fields)).tolist()
    for name, (phase, place, *numbers) in zip(names, rows, strict=True):
        parts[phase][place][name] = Span._make(None if n == _NONE else n for n in numbers)
    return tuple(Layout(x[""], u[""], dt[""], *tables) for x, u, dt, *tables in parts)
