"""Expected numbers are closed forms, or were computed with CasADi and IPOPT."""

import csv
import importlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.benchmarks.experiments import ecp, record, timing
from hyperocp.benchmarks.experiments.measure import fitted_exponent, settling_time
from hyperocp.benchmarks.experiments.paper import ClosedLoop, OpenLoop
from hyperocp.benchmarks.experiments.record import Record


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an experiment. Its figures are built but not rendered, which would take longest."""
    monkeypatch.setattr(record, "save_figure", lambda figure, path: None)

    def call(name):
        found = Record(name, tmp_path, quick=True)
        importlib.import_module(f"hyperocp.benchmarks.experiments.{name}").run(found)
        assert found.figures and found.settings
        found.save()
        return found

    return call


def claim(found, words):
    [match] = [entry for entry in found.claims if words in entry["statement"]]
    return match


def verdict(found, words):
    return claim(found, words)["verdict"]


def read(found, name):
    with (found.out / name).open(newline="") as file:
        return list(csv.DictReader(file))


@given(st.floats(0.2, 3), st.floats(1e-3, 1e3))
def test_the_fit_recovers_an_exponent(exponent, factor):
    sizes = np.array([10, 20, 50, 80])
    assert fitted_exponent(sizes, factor * sizes**exponent) == pytest.approx(exponent)


def test_settling_waits_for_the_last_excursion():
    assert settling_time([0, 1, 2, 3], [1, 0, 1, 0], 0.5) == 3
    assert settling_time([0, 1], [0, 0], 0.5) == 0
    assert settling_time([0, 1], [0, 1], 0.5) == math.inf


def test_timing_verdicts_follow_the_data(tmp_path):
    laws = {"IPOPT": lambda N: N**2, "SQP": lambda N: N, "interior point": lambda N: 1e-3}
    rows = [
        {
            "solver": solver,
            "grid": grid,
            "N": N,
            "tf": 1.0,
            "median_ms": factor * law(N),
            "status": "stalled" if solver == "interior point" else "converged",
        }
        for solver, law in laws.items()
        for grid, factor in (("global", 1), ("local", 0.9))
        for N in (20, 40, 80)
    ]
    found = Record("timing", tmp_path, quick=True)
    timing.judge(found, rows)
    assert verdict(found, "IPOPT grows") == "differs"
    assert "2.00" in claim(found, "IPOPT grows")["measured"]
    assert verdict(found, "SQP grows") == verdict(found, "about the same time") == "confirmed"
    assert verdict(found, "slightly ahead") == verdict(found, "same optimum") == "differs"
    assert verdict(found, "faster than IPOPT") == verdict(found, "point grows") == "not measured"


def test_timing_solves_the_papers_problem(run, monkeypatch):
    monkeypatch.setattr(OpenLoop, "largest_N", 50)
    rows = [row for row in read(run("timing"), "timing.csv") if row["N"] == "50"]
    assert [float(row["tf"]) for row in rows] == pytest.approx([1.5418402] * 6, abs=2e-5)


def test_comparison_finds_the_checked_errors(run):
    found = run("comparison")
    rows = [row for row in read(found, "comparison.csv") if row["method"] == "local grid"]
    errors = [float(row["error"]) for row in rows]
    assert errors == pytest.approx([0.127, 0.042, 0.027, 0.014], abs=6e-4)
    assert verdict(found, "error of the local grid") == "differs"
    assert verdict(found, "error of the l1 norm") == "confirmed"
    assert verdict(found, "need 16 steps") == verdict(found, "is infeasible") == "confirmed"


def test_patterns_are_the_papers(run):
    found = run("patterns")
    assert {entry["verdict"] for entry in found.claims} == {"confirmed"}
    entries = read(found, "patterns_hessians.csv")
    assert len(entries) == 239 + 284
    assert sum(row["can_be_nonzero"] == "True" for row in entries) == 2 * 83


def test_van_der_pol_measures_the_known_differences(run, monkeypatch):
    monkeypatch.setattr(ClosedLoop, "duration", 2.6)
    found = run("van_der_pol")
    for words, measured in [
        ("give the gain", "(3.5734, 4.0231)"),
        ("give the gain", "diag(2, 0.01)"),
        ("has to be invariant", "1.52"),
        ("a corner at", "(0.0025, -0.0975)"),
        ("Every shrinking solve", "of 48 solves fail"),
    ]:
        assert verdict(found, words) == "differs"
        assert measured in claim(found, words)["measured"]
    assert "((59.8, 14.4), (14.4, 16.2))" in claim(found, "Riccati")["measured"]
    assert "2.2225 s, 1.3396 s, 2.2899 s" in claim(found, "The starts")["measured"]
    assert verdict(found, "alone stabilises") == "confirmed"


def test_ecp_follows_its_steps_and_measures_the_known_differences(run, monkeypatch):
    monkeypatch.setattr(ecp, "_STEPS", {0.0: 3.0, 1.2: 0.0, 2.4: 3.0})
    monkeypatch.setattr(ecp, "_QUICK_DURATION", 2.4)
    found = run("ecp")
    assert verdict(found, "A22") == verdict(found, "give K") == "differs"
    assert "-14.11" in claim(found, "A22")["measured"]
    assert "which matches" in claim(found, "give K")["measured"]
    ends = {row["controller"]: float(row["position"]) for row in read(found, "ecp.csv")}
    assert list(ends.values()) == pytest.approx([0, 0, 0], abs=0.05)


def test_horizon_shows_the_guarantee_and_its_loss(run):
    found = run("horizon")
    assert verdict(found, "Proposition 1") == verdict(found, "is lost") == "confirmed"
    rows = read(found, "horizon_guarantee.csv")[:48]
    assert [float(row["dt"]) for row in rows] == pytest.approx([2.2224621 / 50] * 48, rel=1e-3)
