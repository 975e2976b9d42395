"""Table I: time and accuracy of TOMPC, the l1 norm and the local grid."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...controllers import L1MPC, MinimumTime, Plan, Tompc
from ...plants import Plant, van_der_pol
from ..output import new_figure
from .estimates import all_hold, ratio
from .measure import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    TF_GUESS,
    Timed,
    settling_time,
    time_in_turns,
    time_of,
)
from .paper import IPOPT, REPETITIONS, U_BOUNDS, OpenLoop
from .record import Record, agrees, listed

Table = dict[tuple[str, int], dict[str, Any]]

_TOMPC, _LOCAL = "TOMPC", "local grid"
_L1 = {f"l1, theta {theta}": theta for theta in OpenLoop.thetas}
_COLOURS = dict(zip(OpenLoop.table, (GREY, GREEN, PURPLE, ORANGE, BLUE), strict=True))
_REFERENCE_N, _QUADRATURE_POINTS = 1000, 2001
_TOMPC_WEIGHTS = {"Q": 1.0, "R": 1.0}
_ARRIVED = 1e-4


def run(record: Record) -> None:
    """Solve the task with each method and N, and set the results beside the printed table."""
    plant, repetitions = van_der_pol(), 3 if record.quick else REPETITIONS
    record.settings |= {
        "task": f"Van der Pol, forward Euler, {OpenLoop.start} to {OpenLoop.target}",
        "solver": "IPOPT in the paper's set-up, cold from the straight line",
        "time": f"the whole call of solve; median of {repetitions}, each after an untimed one",
        "baselines": f"dt = {OpenLoop.dt} s; TOMPC starts its search at N, with the weights "
        + " and ".join(f"{name} = {value:g}" for name, value in _TOMPC_WEIGHTS.items()),
        "error": "the integral of the distance between the reference and the true response to a "
        "plan's inputs. The paper's upper limit can be read as the plan's arrival or as the "
        "reference's, so both are measured; the figure shows the first",
        "reference": f"RK4 with N = {_REFERENCE_N}, held at the target after its end",
    }
    fine = MinimumTime(plant, _REFERENCE_N, u_bounds=U_BOUNDS)
    reference = fine.solve(OpenLoop.start, OpenLoop.target)
    calls = {(name, N): _call(plant, name, N) for name in OpenLoop.table for N in OpenLoop.sizes}
    timings = time_in_turns(record, calls, repetitions)
    table = {key: _row(*key, timed, reference) for key, timed in timings.items()}
    record.csv(list(table.values()))
    record.figure(
        _draw(table),
        "Bars are measured, with whiskers between the quartiles of time. Black marks are the "
        "paper's values. A cross stands for a problem that was not solved.",
    )
    record.table([_overview(row) for row in table.values()], "Table I, measured and printed")
    _judge_feasibility(record, table)
    _judge_times(record, table)
    _judge_errors(record, table)


def _call(plant: Plant, method: str, N: int) -> Callable[[], Plan]:
    shared: dict[str, Any] = {"u_bounds": U_BOUNDS, "integrator": "euler", "solver": IPOPT}
    solve: Callable[..., Plan]
    if method == _LOCAL:
        problem = MinimumTime(plant, N, grid="local", **shared)
        solve = partial(problem.solve, guess="line", tf_guess=TF_GUESS)
    elif method == _TOMPC:
        solve = Tompc(plant, N, OpenLoop.dt, *_TOMPC_WEIGHTS.values(), **shared).solve
    else:
        solve = L1MPC(plant, N, OpenLoop.dt, theta=_L1[method], **shared).solve
    return partial(solve, OpenLoop.start, OpenLoop.target, check=False)


def _row(method: str, N: int, timed: Timed, reference: Plan) -> dict[str, Any]:
    plan = timed.results[0]
    lower, median, upper = np.percentile(timed.ms, (25, 50, 75))
    paper_ms, paper_error = OpenLoop.table[method][OpenLoop.sizes.index(N)] or (None, None)
    steps = _arrival_step(plan) if plan.converged else None
    shorter = min(plan.tf, reference.tf)
    return {
        "method": method,
        "N": N,
        "status": plan.solution.status,
        "arrival_step": steps,
        "median_ms": median,
        "lower_quartile_ms": lower,
        "upper_quartile_ms": upper,
        "error": None if steps is None else integral_error(plan, reference, plan.time[steps]),
        "short_error": None if steps is None else integral_error(plan, reference, shorter),
        "paper_ms": paper_ms,
        "paper_error": paper_error,
    }


def _arrival_step(plan: Plan) -> int:
    distance = np.linalg.norm(plan.states.T - OpenLoop.target, axis=1)
    return int(settling_time(range(plan.N + 1), distance, _ARRIVED))


def integral_error(plan: Plan, reference: Plan, until: float) -> float:
    """Integrate the distance between a reference and the true response to a plan's inputs."""
    time = np.linspace(0, until, _QUADRATURE_POINTS)
    response = plan.plant.simulate(plan.states[:, 0], plan.time, plan.inputs, at=time)
    wanted = [np.interp(time, reference.time, state) for state in reference.states]
    return float(np.trapezoid(np.linalg.norm(response - wanted, axis=0), time))


def _overview(row: dict[str, Any]) -> dict[str, Any]:
    digits = OpenLoop.error_digits + 1
    return {
        **{key: row[key] for key in ("method", "N", "status")},
        "arrives at step": row["arrival_step"],
        "time (ms)": row["median_ms"],
        "paper: time (ms)": row["paper_ms"],
        "error": row["error"] and round(row["error"], digits),
        "error to the reference's end": row["short_error"] and round(row["short_error"], digits),
        "paper: error": row["paper_error"],
    }


def _solved(row: dict[str, Any]) -> bool:
    return bool(row["status"] == "converged")


def _judge_feasibility(record: Record, table: Table) -> None:
    least = OpenLoop.least_N
    short = [N for N in OpenLoop.sizes if least > N]
    tompc = [table[_TOMPC, N]["arrival_step"] for N in OpenLoop.sizes]
    l1 = [table[name, N]["arrival_step"] for name in _L1 for N in OpenLoop.sizes if least <= N]
    record.claim(
        f"At dt = {OpenLoop.dt} s, the baselines need {least} steps.",
        f"TOMPC's searches end at N = {_distinct(tompc)}. The l1 plans arrive at step "
        f"{_distinct(l1)}.",
        "every plan arrives at that step",
        set(tompc + l1) == {least},
    )
    fixed = [table[name, N] for name in _L1 for N in short]
    variable = [table[_LOCAL, N] for N in short]
    record.claim(
        "With fewer intervals the l1 problem is infeasible, while the local grid finds a plan.",
        f"At N = {_distinct(short)}, l1 ends as {_distinct([row['status'] for row in fixed])} "
        f"and the local grid as {_distinct([row['status'] for row in variable])}.",
        "no l1 solve converges, and the local grid's does",
        not any(map(_solved, fixed)) and all(map(_solved, variable)),
    )


def _distinct(values: list[Any]) -> str:
    return " or ".join(dict.fromkeys("(no plan)" if v is None else str(v) for v in values))


def _judge_times(record: Record, table: Table) -> None:
    times = {key: row["median_ms"] if _solved(row) else np.inf for key, row in table.items()}
    winners = {N: min(OpenLoop.table, key=lambda name: times[name, N]) for N in OpenLoop.sizes}
    leads = [
        _solved(table[_LOCAL, N]) and ratio(time_of(row), time_of(table[_LOCAL, N])).lies_within(1)
        for (name, N), row in table.items()
        if name != _LOCAL and _solved(row)
    ]
    record.claim(
        "The local grid is the fastest method at every N.",
        "The fastest are: " + "; ".join(f"{name} at N = {N}" for N, name in winners.items()) + ".",
        "its upper quartile is below the lower one of each other solve that converges",
        all_hold(leads) if leads else None,
    )
    N = OpenLoop.sizes[-1]
    rows = [table[name, N] for name in _L1]
    slower = ratio(time_of(rows[-1]), time_of(rows[0])).lies_within(1)
    record.claim(
        "A large theta makes the l1 problem slower to solve at large N.",
        f"At N = {N}, theta = {OpenLoop.thetas} takes "
        f"{listed([row['median_ms'] for row in rows], '.1f')} ms.",
        "the largest theta's lower quartile is above the smallest's upper quartile",
        slower if all(map(_solved, rows)) else None,
    )


def _judge_errors(record: Record, table: Table) -> None:
    for title, methods in (("TOMPC", [_TOMPC]), ("the l1 norm", _L1), ("the local grid", [_LOCAL])):
        rows = [
            r for r in table.values() if r["method"] in methods and r["paper_error"] is not None
        ]
        printed = [row["paper_error"] for row in rows]
        both = np.array([(row["error"], row["short_error"]) for row in rows], dtype=float).T
        fits = any(agrees(errors, printed, OpenLoop.error_digits) for errors in both)
        record.claim(
            f"The integral error of {title} is {_span(printed, '.2f')}.",
            f"It is {_span(both[0], '.3f')} up to the plan's arrival, and "
            f"{_span(both[1], '.3f')} up to the reference's.",
            "with one of these limits, every value rounds to the printed one",
            None if np.isnan(both).any() else fits,
        )
    errors = np.array([table[_LOCAL, N]["error"] for N in OpenLoop.sizes], dtype=float)
    record.claim(
        "The local grid's error falls as N grows.",
        f"For N = {OpenLoop.sizes} it is {listed(errors, '.3f')}.",
        "each value is below the one before",
        None if np.isnan(errors).any() else (np.diff(errors) < 0).all(),
    )


def _span(values: Any, spec: str) -> str:
    return ", ".join(dict.fromkeys(format(value, spec) for value in values))


def _draw(table: Table) -> Any:
    figure, (times, errors) = new_figure(1, 2, size=(10, 3.9))
    width = 0.85 / len(_COLOURS)
    for index, (method, colour) in enumerate(_COLOURS.items()):
        rows = [table[method, N] for N in OpenLoop.sizes]
        at = np.arange(len(rows)) + (index - (len(_COLOURS) - 1) / 2) * width
        solved = np.array([_solved(row) for row in rows])
        column = {
            key: np.array([row[key] for row in rows], dtype=float)
            for key in rows[0]
            if key.endswith(("ms", "error"))
        }
        median = np.where(solved, column["median_ms"], np.nan)
        spread = median - column["lower_quartile_ms"], column["upper_quartile_ms"] - median
        whiskers = {"yerr": spread, "error_kw": {"ecolor": "0.2", "linewidth": 0.8}}
        times.bar(at, median, width, color=colour, alpha=0.75, label=method, **whiskers)
        errors.bar(at, column["error"], width, color=colour, alpha=0.75)
        for ax, printed in ((times, "paper_ms"), (errors, "paper_error")):
            ax.plot(at, column[printed], "kD", markersize=3.5, clip_on=False)
            floor = np.full(np.sum(~solved), 0.025)
            ax.plot(at[~solved], floor, "x", color=colour, transform=ax.get_xaxis_transform())
    times.plot([], [], "kD", markersize=3.5, label="the paper")
    times.set(yscale="log", ylabel="solve time (ms)")
    times.set_ylim(bottom=times.get_ylim()[0] / 2)
    errors.set(ylabel="integral error")
    for ax in (times, errors):
        ax.set_xticks(range(len(OpenLoop.sizes)), [f"N = {N}" for N in OpenLoop.sizes])
        ax.grid(False, axis="x")
    figure.legend(loc="outside lower center", ncols=len(_COLOURS) + 1, frameon=False, fontsize=9)
    return figure
