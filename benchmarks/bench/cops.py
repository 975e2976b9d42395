"""COPS 3.0 at its published sizes: "interior" alone beside CasADi + IPOPT."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...solvers import solve
from ..problems.cops import PROBLEMS, Model
from .measure import Rows, in_turns, race

# The optima are published with six digits, the last of which is cut off.
_SAME_OPTIMUM = 2e-5


def run(out: Path, quick: bool) -> Rows:
    """Time both solvers in turns, from the standard start.

    "first ms" is our first solve of a new graph, with its ordering and without compilation.
    """
    cases = [(name, size) for name, entry in PROBLEMS.items() for size in entry.sizes]
    return [compare(*case) for case in ([("chain", 200)] if quick else cases)]


def compare(name: str, size: int) -> dict[str, Any]:
    """Return the row of one problem."""
    entry = PROBLEMS[name]
    model = entry.model(size)
    graph, peer = model.build(), with_ipopt(model)
    ours = solve(graph, "interior", check=False)
    converged, cost, iterations = peer()
    void = ""
    if not (ours.converged and converged):
        void = "the peer failed" if ours.converged else "we failed"
    elif not math.isclose(ours.cost, cost, rel_tol=_SAME_OPTIMUM):
        void = "optima differ"
    times = in_turns([lambda: solve(graph, "interior", check=False), peer], 0.3, 3)
    return {
        "problem": f"{name} {size}",
        "cost": f"{ours.cost:.7g}",
        "peer cost": f"{cost:.7g}",
        "published": f"{entry.optimum:.6g}" if size == entry.sizes[0] else "",
        "iterations": ours.iterations,
        "peer iterations": iterations,
        "first ms": 1e3 * ours.total_time,
        **race(times[0], times[1], 1, void),
    }


def with_ipopt(model: Model) -> Callable[[], tuple[bool, float, int]]:
    """Build CasADi's IPOPT on an SX graph. The call tells success, cost and iterations."""
    import casadi

    start, lower, upper = (
        np.concatenate([array.ravel() for array in arrays])
        for arrays in zip(*model.blocks.values(), strict=True)
    )
    free = np.flatnonzero(lower < upper)
    x, flat = casadi.SX.sym("x", len(free)), casadi.SX(start)
    flat[free.tolist()] = x
    columns, offset = {}, 0
    for name, block in model.blocks.items():
        columns[name] = flat[offset : offset + block.start.size].reshape(block.start.shape[::-1])
        offset += block.start.size

    parts: dict[str, list[Any]] = {"cost": [], "equality": [], "inequality": []}
    for kind, function, arguments in model.terms:
        read = [columns[name][:, rows.tolist()] for name, rows in arguments]
        symbols = [casadi.SX.sym("argument", matrix.size1()) for matrix in read]
        values = function(*map(_as_objects, symbols))
        values = values if isinstance(values, casadi.SX) else casadi.vertcat(*values)
        if kind == "least_squares":
            kind, values = "cost", casadi.sumsqr(values)
        edge = casadi.Function("edge", symbols, [values])
        parts[kind].append(casadi.vec(edge.map(read[0].size2())(*read)))

    cost, equalities, inequalities = (casadi.vertcat(*part) for part in parts.values())
    nlp = {"x": x, "f": casadi.sum1(cost), "g": casadi.vertcat(equalities, inequalities)}
    # Relaxed by the default 1e-8, camshape's rows would let the cost fall by a thousandth.
    settings = {"tol": 1e-8, "bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}
    solver = casadi.nlpsol("peer", "ipopt", nlp, {"ipopt": settings, "print_time": False})
    least = np.r_[np.zeros(equalities.numel()), np.full(inequalities.numel(), -math.inf)]
    given = {"x0": start[free], "lbx": lower[free], "ubx": upper[free], "lbg": least, "ubg": 0}
    given = {key: casadi.DM(value) for key, value in given.items()}

    def call() -> tuple[bool, float, int]:
        found, report = solver(**given), solver.stats()
        return report["success"], float(found["f"]), report["iter_count"]

    return call


def _as_objects(symbol: Any) -> Any:
    entries = np.empty(symbol.numel(), dtype=object)
    for k in range(len(entries)):
        entries[k] = symbol[k]
    return entries
