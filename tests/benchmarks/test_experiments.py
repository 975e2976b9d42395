"""Expected numbers are closed forms, or were computed with CasADi and IPOPT."""

import csv
import importlib
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyperocp.benchmarks.experiments import ecp, record, timing
from hyperocp.benchmarks.experiments.estimates import Estimate, fit_growth
from hyperocp.benchmarks.experiments.measure import settling_time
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


@given(st.floats(0.3, 2.5), st.floats(1e-3, 1e3), st.floats(0, 5))
def test_the_fit_recovers_an_exponent_beside_a_fixed_cost(exponent, factor, fixed):
    sizes = np.arange(5, 85, 15)
    times = factor * (fixed + (sizes / 80) ** exponent)
    growth = fit_growth(sizes, [Estimate(time, time, time) for time in times])
    assert growth.exponent.value == pytest.approx(exponent, abs=0.021)
    assert growth.exponent.low < exponent < growth.exponent.high


def test_settling_waits_for_the_last_excursion():
    assert settling_time([0, 1, 2, 3], [1, 0, 1, 0], 0.5) == 3
    assert settling_time([0, 1], [0, 0], 0.5) == 0
    assert settling_time([0, 1], [0, 1], 0.5) == math.inf


def judged(law, local_factor=1.0, spread=0.0):
    """Return the verdicts on made-up times of IPOPT and SQP; the interior point fails."""
    rows = [
        {
            "solver": solver,
            "grid": grid,
            "N": N,
            "tf": 1.0,
            "median_ms": factor * law(N),
            "lower_quartile_ms": factor * law(N) * (1 - spread),
            "upper_quartile_ms": factor * law(N) * (1 + spread),
            "status": "stalled" if solver == "interior point" else "converged",
        }
        for solver in ("IPOPT", "SQP", "interior point")
        for grid, factor in (("global", 1), ("local", local_factor))
        for N in range(5, 85, 5)
    ]
    found = Record("timing", Path(), quick=True)
    timing.judge(found, rows)
    return found


@pytest.mark.parametrize(
    ("law", "spread", "expected"),
    [
        (lambda N: 2 + 0.1 * N, 0.02, "confirmed"),
        (lambda N: 2 + 0.1 * N**2, 0.02, "differs"),
        (lambda N: N**0.37, 0.02, "differs"),
        (lambda N: 20 + 0.01 * N, 0.05, "inconclusive"),
        (lambda N: 3.0, 0.0, "inconclusive"),
    ],
)
def test_linear_growth_is_tested_on_both_sides(law, spread, expected):
    assert verdict(judged(law, spread=spread), "SQP grows") == expected


@pytest.mark.parametrize(
    ("factor", "spread", "ahead", "same"),
    [
        (1.2, 0.02, "confirmed", "confirmed"),
        (1.01, 0.0, "inconclusive", "confirmed"),
        (1.2, 0.15, "inconclusive", "inconclusive"),
        (0.9, 0.02, "differs", "confirmed"),
        (2.0, 0.02, "differs", "differs"),
    ],
)
def test_a_lead_must_be_larger_than_the_spread(factor, spread, ahead, same):
    found = judged(lambda N: N, factor, spread)
    assert (verdict(found, "slightly ahead"), verdict(found, "the same time")) == (ahead, same)


def test_failed_solves_give_no_times():
    found = judged(lambda N: 2 + 0.1 * N)
    assert "2.00 ms and 100.0 µs" in claim(found, "IPOPT grows")["measured"]
    assert verdict(found, "same optimum") == "differs"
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
