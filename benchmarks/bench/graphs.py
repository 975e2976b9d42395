"""Large graphs: pose graphs beside GTSAM's Levenberg-Marquardt, meshes beside CasADi + IPOPT."""

from __future__ import annotations

import importlib.util
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...hypergraph import Program
from ...hypergraph.ordering.choice import choose
from ...hypergraph.ordering.tree import Tree, size_of
from ..problems.meshes import Torsion
from ..problems.pose_graphs import PoseGraph, read, serpentine
from .graph_peers import cost_of, with_gtsam, with_hyperocp, with_ipopt
from .growth import peak_bytes
from .measure import Rows, at_most, in_fresh_process, race

_CHILD = f"import sys; from {__name__} import _report; _report(*sys.argv[1:])"
_SOLVERS: dict[str, Any] = {"hyperocp": with_hyperocp, "gtsam": with_gtsam, "casadi": with_ipopt}
# GTSAM stops when a step gains less than 1e-5 of the cost, and IPOPT's barrier leaves as much.
_SAME_MINIMUM = 1e-3


def _public(file: str, information: tuple[float, ...], poses: int) -> Callable[[], PoseGraph]:
    """Return a reader of the first poses of a graph in the gtsam wheel's data folder."""

    def load() -> PoseGraph:
        spec: Any = importlib.util.find_spec("gtsam")
        return read(Path(spec.origin).with_name("Data") / file, information, poses)

    return load


# Those of the graph in g2o's format, as GTSAM reads that.
_SPHERE = (10, 10, 10, 400, 400, 100)
_POSE_GRAPHS = {
    "w10000, first 1000": _public("w10000.graph", (1, 1, 1), 1000),
    "sphere2500, first 1000": _public("sphere2500.txt", _SPHERE, 1000),
    "sphere2500": _public("sphere2500.txt", _SPHERE, 2500),
    "sphere_smallnoise": _public("sphere_smallnoise.graph", _SPHERE, 2200),
    "w10000": _public("w10000.graph", (1, 1, 1), 10_000),
    "w20000, first 2000": _public("w20000.txt", (10, 10, 25), 2000),
}
_MESHES = {
    "torsion 50^2": lambda: Torsion(50, 2),
    "torsion 200^2": lambda: Torsion(200, 2),
    "torsion 20^3": lambda: Torsion(20, 3),
    "torsion 30^3": lambda: Torsion(30, 3),
}
# The heading of both starts is 1 rad off at the last pose.
_GRIDS = {
    "grid 100^2": lambda: serpentine(100, 1e-4, 0.01)[0],
    "grid 316^2": lambda: serpentine(316, 1e-5, 0.01)[0],
}
_PROBLEMS: dict[str, Callable[[], Any]] = {**_POSE_GRAPHS, **_MESHES, **_GRIDS}


def run(out: Path, quick: bool) -> Rows:
    """Measure each solver on each graph in a fresh process, from the graph's own start.

    "solve s" is the first solve of a newly built graph, so it includes the ordering; it is the
    least of three. "warm-up s" is a tiny graph of the same kind before that, which pays for
    imports and for compiling our edges. "MB" is what the process has grown by since.
    """
    rows: Rows = []
    for peer, problems in (("gtsam", _POSE_GRAPHS), ("casadi", _MESHES)):
        if importlib.util.find_spec(peer) is None:
            print(f"graphs: the rows beside {peer} need it installed", file=sys.stderr)
            continue
        for name in list(problems)[: 1 if quick else None]:
            ours, theirs = (_measure(name, solver, quick) for solver in ("hyperocp", peer))
            rows += [theirs, ours | _verdict(ours, theirs)]
    if not quick:
        small, large = (_measure(name, "hyperocp", quick) for name in _GRIDS)
        rows += [small, large | {"verdict": _growth(small, large)}]
    return rows


def _measure(name: str, solver: str, quick: bool) -> dict[str, Any]:
    return in_fresh_process(_CHILD, name, solver, 1 if quick else 3, timeout=1200)


def _verdict(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    if not ours["converged"]:
        return {"verdict": "lost: we failed"}
    excess = (ours["cost"] - theirs["cost"]) / abs(theirs["cost"])
    if excess > _SAME_MINIMUM:
        return {"verdict": "lost: our minimum is higher"}
    result = race(ours["solve s"], theirs["solve s"], None)
    note = ", and our minimum is lower" if excess < -_SAME_MINIMUM else ""
    return {"speed-up": result["speed-up"], "verdict": result["verdict"] + note}


def _growth(small: dict[str, Any], large: dict[str, Any]) -> str:
    """Compare the growth of time with that of the factor's work, and of memory with its size."""
    keys = ("solve s", "factor Gflop", "MB", "factor MB")
    seconds, work, memory, size = (large[key] / small[key] for key in keys)
    return (
        f"time x {seconds:.1f}, {at_most(seconds, work)}; "
        f"memory x {memory:.1f}, {at_most(memory, size)}"
    )


def _report(name: str, solver: str, repeats: str) -> None:
    """Print one row. This runs in the fresh process."""
    problem, build = _PROBLEMS[name](), _SOLVERS[solver]
    began = time.perf_counter()
    build(problem.head(100) if isinstance(problem, PoseGraph) else problem._replace(side=10))()
    warm_up, before = time.perf_counter() - began, peak_bytes()
    building = solving = memory = math.inf
    for _ in range(int(repeats)):
        began = time.perf_counter()
        solve = build(problem)
        built = time.perf_counter()
        result = solve()
        building, solving = min(building, built - began), min(solving, time.perf_counter() - built)
        memory = min(memory, peak_bytes() - before)
    row = {"graph": name, "solver": solver, "converged": result.converged}
    row["cost"] = math.nan if name in _GRIDS else cost_of(problem, result.values())
    row |= {"iterations": result.iterations, "warm-up s": warm_up, "build s": building}
    row |= {"solve s": solving, "MB": memory / 1e6}
    print(json.dumps(row | (_factor(problem) if solver == "hyperocp" else {})))


def _factor(problem: PoseGraph | Torsion) -> dict[str, float]:
    program = Program(problem.build()[0])
    program.refresh()
    tree = choose(program.arrays)
    entries, products = size_of(tree) if isinstance(tree, Tree) else (math.nan, math.nan)
    return {"factor MB": 8e-6 * entries, "factor Gflop": 2e-9 * products}
