"""The small CUTEst problems: "auto" beside plain IPOPT, judged by their own derivatives."""

from __future__ import annotations

import math
import multiprocessing
import types
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize

from ... import hypergraph
from ...hypergraph.arguments import Array
from ...solvers import Auto, solve
from ..output import write_csv
from .cutest_problems import Problem, names
from .measure import Rows, at_most

_MOST_VARIABLES = 30
_QUICK = ("BEALE", "BT1", "HS71", "HS100")
# Seconds for one solve, and for all of one problem, with its translation and compilation.
_SOLVE_LIMIT, _PROBLEM_LIMIT = 20.0, 180.0
# Both solvers stop at 1e-8, each by a measure of its own. The judge leaves room for that.
_FEASIBLE, _STATIONARY, _NEARLY_ACTIVE = 1e-6, 1e-5, 1e-2
# A point that is right to this share of its size is not blamed for the slope that remains.
_DIGITS = 1e-10
_MOST_LOST = 3


def run(out: Path, quick: bool) -> Rows:
    """Solve each problem with both solvers, write a row for each, and return the counts."""
    rows = compare_all(_QUICK if quick else names(_MOST_VARIABLES))
    write_csv(out / "cutest_problems.csv", rows)
    return summary(rows)


def compare_all(chosen: Sequence[str]) -> Rows:
    """Compare in another process, which is replaced if a problem exceeds its time."""
    rows: Rows = []
    while len(rows) < len(chosen):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            for name in chosen[len(rows) :]:
                try:
                    rows.append(pool.apply_async(compare, (name,)).get(_PROBLEM_LIMIT))
                except multiprocessing.TimeoutError:
                    rows.append({"problem": name, "not run": "out of time"})
                    break
    return rows


def compare(name: str) -> dict[str, Any]:
    """Return both solvers' results on one problem."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            problem = Problem(name)
            check_translation(problem)
        except Exception as error:
            return {"problem": name, "not run": f"{type(error).__name__}: {error}"}
        return {"problem": name, **with_ours(problem), **with_ipopt(problem)}


def check_translation(problem: Problem) -> None:
    """Raise unless the written functions give S2MPJ's values beside the start."""
    offset = np.random.default_rng(0).uniform(0, 1e-3, len(problem.start))
    x = np.clip(problem.start + offset, problem.lower, problem.upper)
    values = [(kind, function(x)) for kind, function in problem.functions()]
    cost = sum(value[0] for kind, value in values if kind == "cost")
    found = np.hstack([cost, *(value for kind, value in values if kind != "cost")])
    expected = np.hstack([problem.cost(x)[0], problem.constraints(x)[0]])
    if not np.allclose(found, expected, rtol=1e-7, atol=1e-7, equal_nan=True):
        raise ValueError("its translation gives other values")


def build(problem: Problem) -> tuple[hypergraph.Graph, hypergraph.Vertex]:
    """Return the problem as a graph on one vertex, with no scale and no derivative given."""
    graph = hypergraph.Graph()
    x = graph.add_vertex("x", problem.start, lower=problem.lower, upper=problem.upper)
    for kind, function in problem.functions():
        graph.add_edge(getattr(hypergraph, kind)(function), x)
    return graph, x


def with_ours(problem: Problem) -> dict[str, Any]:
    """Solve with "auto"."""
    try:
        graph, x = build(problem)
        solution = solve(graph, Auto(time_limit=_SOLVE_LIMIT), check=False)
    except hypergraph.ModelError:
        return {"status": "refused", "point": "undefined"}
    return {
        "status": solution.status,
        "point": judge(problem, solution[x]),
        "cost": solution.cost,
        "iterations": solution.iterations,
        "answered by": solution.solver,
    }


def with_ipopt(problem: Problem) -> dict[str, Any]:
    """Solve with CasADi's IPOPT, with its default options and exact derivatives."""
    import casadi

    renamed = {f"arc{name}": getattr(casadi, f"a{name}") for name in ("sin", "cos", "tan", "tan2")}
    numpy = types.SimpleNamespace(**vars(casadi) | renamed | {"where": casadi.if_else})
    x = casadi.SX.sym("x", len(problem.start))
    parts: dict[str, list[Any]] = {"cost": [], "equality": [], "inequality": []}
    for kind, function in problem.functions(numpy):
        parts[kind] += function(x)
    rows = casadi.SX(casadi.vertcat(*parts["equality"], *parts["inequality"]))
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    options = quiet | {"ipopt": {"print_level": 0, "sb": "yes", "max_cpu_time": _SOLVE_LIMIT}}
    nlp = {"x": x, "f": casadi.SX(sum(parts["cost"])), "g": casadi.densify(rows)}
    peer = casadi.nlpsol("peer", "ipopt", nlp, options | {"inputs_check": False})
    least = [0.0] * len(parts["equality"]) + [-math.inf] * len(parts["inequality"])
    found = peer(x0=problem.start, lbx=problem.lower, ubx=problem.upper, lbg=least, ubg=0)
    return {
        "IPOPT status": "converged" if peer.stats()["success"] else peer.stats()["return_status"],
        "IPOPT point": judge(problem, np.ravel(found["x"])),
        "IPOPT cost": float(found["f"]),
        "IPOPT iterations": peer.stats()["iter_count"],
    }


def judge(problem: Problem, x: Array) -> str:
    """Call a point "optimal", "feasible", "infeasible" or "undefined".

    No multiplier is taken from a solver. They are fitted here, with their signs and with a
    penalty on each one's product with its slack.
    """
    gradient = problem.cost(x)[1]
    values, jacobian, is_equality = problem.constraints(x)
    values = np.hstack([values, problem.lower - x, x - problem.upper])
    jacobian = np.vstack([jacobian, -np.eye(len(x)), np.eye(len(x))])
    is_equality = np.hstack([is_equality, np.zeros(2 * len(x), dtype=bool)])
    if not (np.isfinite(gradient).all() and np.isfinite(jacobian).all()):
        return "undefined"
    sizes = np.maximum(1.0, np.abs(jacobian) @ np.abs(x))
    if not (np.where(is_equality, np.abs(values), values) <= _FEASIBLE * sizes).all():
        return "infeasible"
    near = values > -_NEARLY_ACTIVE * sizes
    normals = np.vstack([jacobian[near], -jacobian[is_equality]]).T
    slacks = np.where(is_equality, 0.0, np.maximum(-values, 0.0) / sizes)
    slacks = np.hstack([slacks[near], np.zeros(is_equality.sum())])
    allowed = _STATIONARY * np.maximum(1.0, np.abs(gradient))
    if _balances(gradient, normals, slacks, allowed):
        return "optimal"
    allowed += _DIGITS * np.nan_to_num(np.abs(problem.hessian(x))) @ np.abs(x)
    return "optimal" if _balances(gradient, normals, slacks, allowed) else "feasible"


def _balances(gradient: Array, normals: Array, slacks: Array, allowed: Array) -> bool:
    """Tell whether non-negative multipliers of the normals cancel the gradient."""
    if not normals.size:
        return bool((np.abs(gradient) <= allowed).all())
    columns = normals / allowed[:, None]
    columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
    matrix = np.vstack([columns, np.diag(slacks)[slacks > 0]])
    right = np.hstack([-gradient / allowed, np.zeros(len(matrix) - len(gradient))])
    multipliers = scipy.optimize.nnls(matrix, right, maxiter=100 * len(slacks))[0]
    return bool(
        (np.abs(matrix @ multipliers - right) <= 1 + 1e-8 * abs(matrix) @ multipliers).all()
    )


def summary(rows: Rows) -> Rows:
    """Count the outcomes, and name the problems behind the bad ones."""
    ran = [row for row in rows if "not run" not in row]

    def solved(row: dict[str, Any], who: str = "") -> bool:
        return (row[f"{who}status"], row[f"{who}point"]) == ("converged", "optimal")

    def is_feasible(row: dict[str, Any]) -> bool:
        return not {row["point"], row["IPOPT point"]}.isdisjoint({"optimal", "feasible"})

    def called(status: str, who: str = "") -> Rows:
        return [row for row in ran if row[f"{who}status"] == status]

    peers = [row for row in ran if solved(row, "IPOPT ")]
    ours = [row for row in ran if solved(row)]
    counts: dict[str, tuple[Rows, int | None]] = {
        "problems run": (ran, None),
        "not run": ([row for row in rows if row not in ran], None),
        "solved by auto": (ours, None),
        "solved by IPOPT": (peers, None),
        "solved by auto alone": ([row for row in ours if row not in peers], None),
        "solved by IPOPT alone": ([row for row in peers if row not in ours], _MOST_LOST),
        "auto: false converged": ([row for row in called("converged") if row not in ours], 0),
        "auto: false infeasible": (list(filter(is_feasible, called("infeasible"))), 0),
        "IPOPT: false converged": (
            [row for row in called("converged", "IPOPT ") if row not in peers],
            None,
        ),
    }
    return [
        {
            "outcome": outcome,
            "count": len(found),
            "verdict": "" if limit is None else at_most(len(found), limit),
            "problems": " ".join(str(row["problem"]) for row in found) if len(found) < 13 else "",
        }
        for outcome, (found, limit) in counts.items()
    ]
