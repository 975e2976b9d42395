"""The CUTEst benchmark: its translation, its judge and its counts."""

import importlib.util

import numpy as np
import pytest

from hyperocp.benchmarks.bench import cutest
from hyperocp.benchmarks.bench.cutest_problems import Problem

needs_extras = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ("optiprofiler", "casadi"))), reason="needs the extras"
)


@needs_extras
def test_both_solvers_reach_a_published_optimum():
    row = cutest.compare("HS71")
    assert (row["status"], row["point"], row["IPOPT point"]) == ("converged", "optimal", "optimal")
    assert [row["cost"], row["IPOPT cost"]] == pytest.approx([17.0140173] * 2, rel=1e-6)


@needs_extras
def test_the_judge_tells_three_kinds_of_point_apart():
    # Hock and Schittkowski's number 6: min (1 - x)^2 on the parabola y = x^2.
    verdicts = [cutest.judge(Problem("HS6"), np.array(x)) for x in ([1.0, 1], [2.0, 4], [1.0, 2])]
    assert verdicts == ["optimal", "feasible", "infeasible"]


def test_false_verdicts_and_losses_are_counted():
    def row(name, status, point, peer):
        ours = {"problem": name, "status": status, "point": point}
        return ours | {"IPOPT status": "converged", "IPOPT point": peer}

    rows = [
        row("A", "converged", "optimal", "feasible"),
        row("B", "converged", "feasible", "optimal"),
        row("C", "infeasible", "infeasible", "optimal"),
    ]
    found = {line["outcome"]: line["problems"] for line in cutest.summary(rows)}
    assert (found["auto: false converged"], found["auto: false infeasible"]) == ("B", "C")
    assert (found["solved by IPOPT alone"], found["IPOPT: false converged"]) == ("B C", "A")
