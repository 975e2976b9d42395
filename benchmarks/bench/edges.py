"""A user's copy of the Euler edge beside the built-in one, on Van der Pol."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...hypergraph import Graph, cost, equality
from ...solvers import solve
from ..problems import VAN_DER_POL
from .measure import Rows, at_most, in_turns

# "As fast", with room for the noise of a timer.
_LIMIT = 1.1
_f = VAN_DER_POL.dynamics


@equality
def _euler(x: Any, u: Any, dt: Any, x_next: Any) -> Any:
    return x_next - x - dt * np.array(_f(x, u))


@cost(linear=True)
def _time(dt: Any, N: Any) -> Any:
    return N * dt


def run(out: Path, quick: bool) -> Rows:
    """Solve the built-in graph in turns with one that is written edge by edge."""
    return [_compare(N, 0.1 if quick else 1.0) for N in ((50,) if quick else (50, 500))]


def _users_graph(N: int) -> Graph:
    """Return the problem as a user would write it, with the straight line as its values."""
    graph, dt_guess = Graph(), VAN_DER_POL.tf_guess / N
    line = np.linspace(VAN_DER_POL.start, np.array(VAN_DER_POL.target), N + 1)
    x = [graph.add_vertex(f"x{k}", line[k], fixed=k in (0, N)) for k in range(N + 1)]
    u = [graph.add_vertex(f"u{k}", [0.0], lower=-1, upper=1) for k in range(N)]
    dt = graph.add_vertex("dt", dt_guess, lower=0)
    for k in range(N):
        graph.add_edge(_euler, x[k], u[k], dt, x[k + 1])
    graph.add_edge(_time, dt, graph.add_vertex("N", N, fixed=True))
    return graph


def _compare(N: int, budget: float) -> dict[str, Any]:
    case = VAN_DER_POL
    built_in = case.build(N, "euler").build(case.start, case.target, tf_guess=case.tf_guess)
    copy = _users_graph(N)
    # With the same scales, both take the same steps, and only the edges differ.
    copy.live("scale")[:] = built_in.live("scale")
    calls = [partial(solve, graph, "interior") for graph in (built_in, copy)]
    first, second = (call() for call in calls)
    ours, users = in_turns(calls, budget)
    same = math.isclose(first.cost, second.cost, rel_tol=1e-6)
    return {
        "N": N,
        "built-in iterations": first.iterations,
        "copy's iterations": second.iterations,
        "built-in ms": 1e3 * ours,
        "copy ms": 1e3 * users,
        "ratio": users / ours,
        "verdict": at_most(users / ours, _LIMIT) if same else "not counted: optima differ",
    }
