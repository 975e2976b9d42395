import csv
import importlib.util
import math
import sys
from types import SimpleNamespace

import pytest

from hyperocp.benchmarks import bench
from hyperocp.benchmarks.bench import edges, measure, no_guess, structure
from hyperocp.benchmarks.problems import VAN_DER_POL
from hyperocp.hypergraph import ModelError

needs_casadi = pytest.mark.skipif(not importlib.util.find_spec("casadi"), reason="needs CasADi")


@pytest.fixture
def table(tmp_path):
    def quick_rows(name):
        assert bench.run([name], tmp_path, quick=True)
        return list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))

    return quick_rows


def test_every_name_is_a_module():
    assert all(importlib.util.find_spec(f"{bench.__name__}.{name}") for name in bench.NAMES)


def test_an_unknown_name_is_refused_before_any_work(tmp_path):
    with pytest.raises(ModelError, match="closed_loop"):
        bench.run(["edges", "warm"], tmp_path, quick=True)
    assert not list(tmp_path.iterdir())


def test_a_failure_and_missing_casadi_lose_nothing_else(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "casadi", None)
    monkeypatch.setattr(edges, "run", lambda out, quick: 1 / 0)
    assert not bench.run(["cold", "edges", "exact"], tmp_path, quick=True)
    printed = capsys.readouterr()
    assert ".[bench]" in printed.err and "ZeroDivisionError" in printed.err
    assert "Hessian exact" in printed.out
    assert {path.name for path in tmp_path.iterdir()} == {"exact.csv", "machine.csv"}


def test_calls_take_turns():
    order = []
    times = measure.in_turns([lambda: order.append("a"), lambda: order.append("b")], 0, least=3)
    assert "".join(order) == "ababab" and len(times) == 2


@pytest.mark.parametrize(
    ("converged", "tf", "seconds", "verdict"),
    [
        (True, 2, 5, "won, goal of 4 met"),
        (True, 2, 3, "won, goal of 4 missed"),
        (True, 2, 0.5, "lost, goal of 4 missed"),
        (True, 2.01, 5, "not counted: optima differ: 2 and 2.01"),
        (False, 2, 5, "not counted: the peer failed"),
    ],
)
def test_a_row_counts_only_at_the_same_optimum(converged, tf, seconds, verdict):
    ours, theirs = (
        SimpleNamespace(converged=True, tf=2),
        SimpleNamespace(converged=converged, tf=tf),
    )
    row = measure.race(1, seconds, 4, measure.disagreement(ours, theirs))
    assert row["verdict"] == verdict
    assert math.isnan(row["speed-up"]) == verdict.startswith("not")


def test_a_short_plan_that_is_not_feasible_is_not_the_best():
    plan = VAN_DER_POL.build().solve(VAN_DER_POL.start, VAN_DER_POL.target)
    hasty = SimpleNamespace(
        converged=True, tf=0.9 * plan.tf, states=plan.states, inputs=plan.inputs
    )
    assert [no_guess._judge(VAN_DER_POL, p) for p in (plan, hasty)] == ["best", "not feasible"]


@needs_casadi
@pytest.mark.parametrize(("name", "races"), [("cold", 6), ("closed_loop", 2)])
def test_we_and_the_peers_solve_the_same_problems(table, tmp_path, monkeypatch, name, races):
    compared = []

    def spy(ours, theirs):
        compared.append((ours.tf, theirs.tf))
        return measure.disagreement(ours, theirs)

    monkeypatch.setattr(f"{bench.__name__}.{name}.disagreement", spy)
    rows = [row for row in table(name) if row["speed-up"]]
    # Van der Pol on 50 Euler intervals, as CasADi and IPOPT solve it.
    assert compared[0] == pytest.approx((1.5418402, 1.5418402), rel=1e-5)
    assert all(ours == pytest.approx(theirs, rel=1e-4) for ours, theirs in compared)
    assert len(rows) == races
    for row in rows:
        ratio = float(row["peer ms"]) / float(row["ours ms"])
        assert float(row["speed-up"]) == pytest.approx(ratio)
        assert row["verdict"].startswith("won" if ratio > 1 else "lost")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@needs_casadi
def test_growth(table):
    small, large = table("growth")
    assert float(large["tf"]) == pytest.approx(VAN_DER_POL.best, rel=1e-3)
    assert 5 < float(large["allocated MB"]) / float(small["allocated MB"]) <= 14


@needs_casadi
def test_no_guess(table):
    mass, total, _ = table("no_guess")
    assert float(mass["our tf"]) == pytest.approx(25)
    assert [total[tool] for tool in ("ours", "ipopt", "fatrop")] == ["1"] * 3


@needs_casadi
def test_startup(table):
    ours, *peers, first_plan, script, _ = table("startup")
    assert 50 < float(script["MB"]) < 500
    assert ours["verdict"] == ""
    quicker = [float(ours["seconds"]) < float(peer["seconds"]) for peer in peers]
    assert [peer["verdict"] for peer in peers] == ["we won" if q else "we lost" for q in quicker]
    assert len(peers) == 2
    assert first_plan["verdict"].endswith("met" if float(first_plan["seconds"]) <= 3 else "missed")


def test_a_users_copy_of_an_edge_takes_the_same_steps(table, monkeypatch):
    monkeypatch.setattr(edges, "in_turns", lambda calls, budget: [1.0, 1.2])
    (row,) = table("edges")
    assert row["built-in iterations"] == row["copy's iterations"]
    assert row["verdict"] == "limit of 1.1 missed"


def test_structure_and_sweeps(table, monkeypatch):
    monkeypatch.setattr(structure, "_N", 20)
    assert [row["N"] for row in table("structure")] == ["20", "200"]
    (row,) = table("sweeps")
    assert row["solved"] == row["cases"] == "20" and row["verdict"] == "too short to hide start-up"


def test_exact_derivatives_and_differences_reach_one_optimum(table):
    (row,) = table("derivatives")
    assert row["verdict"] == "same optimum"
    assert float(row["tf exact"]) == pytest.approx(VAN_DER_POL.best, rel=1e-3)
