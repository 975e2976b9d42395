"""The paper's timing figure: solve time over N, for each solver and grid."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...controllers import MinimumTime
from ...plants import Plant, van_der_pol
from ...solvers import InteriorPoint
from ..output import new_figure
from .estimates import Estimate, all_hold, fit_growth, geometric_mean, ratio
from .measure import BLUE, ORANGE, TF_GUESS, Timed, time_in_turns, time_of
from .paper import GRIDS, IPOPT, REPETITIONS, SQP, U_BOUNDS, OpenLoop
from .record import Record, listed

Rows = list[dict[str, Any]]

_OURS = "interior point"
_SOLVERS = {"IPOPT": IPOPT, "SQP": SQP, _OURS: InteriorPoint()}
_COLOURS = dict(zip(GRIDS, (BLUE, ORANGE), strict=True))
_ALMOST_LINEAR = (0.7, 1.3)
_ABOUT_EQUAL, _SAME_OPTIMUM = 1.5, 1e-4


class Task(NamedTuple):
    """A move of least time."""

    plant: Plant
    start: Any
    target: Any
    u_bounds: Any

    def problem(self, N: int, **options: Any) -> MinimumTime:
        """Return the problem with forward Euler, or with the steps of a discrete plant."""
        rule = "euler" if self.plant.dt is None else None
        return MinimumTime(self.plant, N, u_bounds=self.u_bounds, integrator=rule, **options)


def run(record: Record, own: Task | None = None) -> None:
    """Time cold solves and draw them. On the paper's task, judge its claims too."""
    task = own or Task(van_der_pol(), OpenLoop.start, OpenLoop.target, U_BOUNDS)
    # A search tells how long a user's move takes, as the paper's guess does for its own.
    tf = float(f"{own.problem(50).solve(own.start, own.target).tf:.2g}") if own else TF_GUESS
    name = task.plant.name if own else "Van der Pol"
    stride, repetitions = (15, 5) if record.quick else (5, REPETITIONS)
    sizes = range(5, OpenLoop.largest_N + 1, stride)
    record.settings |= {
        "task": f"{name}, forward Euler, {task.start} to {task.target}",
        "N": ", ".join(map(str, sizes)),
        "time": f"the whole call of solve; median of {repetitions}, each after an untimed one",
        "guess": f"cold: the straight line with zero input, over {tf} s",
        "IPOPT": "the paper's differences and dense blocks, with the Lagrangian's Hessian",
        "SQP": "the same differences; OSQP, squared dt terms, the objective's Hessian",
        _OURS: "our defaults: accurate differences and exact patterns",
    }
    rows = _measure(record, task, tf, sizes, repetitions)
    record.csv(rows)
    record.figure(
        _draw(rows),
        "Left: median solve time, with a band between the quartiles. Right: the part spent on "
        "values and derivatives, and the part spent in the solver. A cross marks a failed solve.",
    )
    last = [
        _overview(_series(rows, solver, grid), not own) for solver in _SOLVERS for grid in GRIDS
    ]
    record.table(last, f"{name} at N = {sizes[-1]}")
    if not own:
        judge(record, rows)


def _measure(record: Record, task: Task, tf: float, sizes: range, repetitions: int) -> Rows:
    calls = {}
    for name, solver in _SOLVERS.items():
        for N in sizes:
            for grid in GRIDS:
                problem = task.problem(N, grid=grid, solver=solver)
                solve = partial(problem.solve, task.start, task.target, guess="line")
                calls[name, grid, N] = partial(solve, tf_guess=tf, check=False)
    return [_row(*key, timed) for key, timed in time_in_turns(record, calls, repetitions).items()]


def _row(solver: str, grid: str, N: int, timed: Timed) -> dict[str, Any]:
    solutions = [plan.solution for plan in timed.results]
    lower, median, upper = np.percentile(timed.ms, (25, 50, 75))
    return {
        "solver": solver,
        "grid": grid,
        "N": N,
        "status": next((s.status for s in solutions if not s.converged), "converged"),
        "tf": timed.results[0].tf,
        "iterations": solutions[0].iterations,
        "median_ms": median,
        "lower_quartile_ms": lower,
        "upper_quartile_ms": upper,
        "derivatives_ms": 1e3 * np.median([s.derivative_time for s in solutions]),
        "solver_ms": 1e3 * np.median([s.solver_time for s in solutions]),
        "repetitions": len(solutions),
    }


def _series(rows: Rows, solver: str, grid: str) -> Rows:
    return [row for row in rows if (row["solver"], row["grid"]) == (solver, grid)]


def _solved(rows: Rows, solver: str, grid: str) -> dict[int, Estimate]:
    series = _series(rows, solver, grid)
    return {row["N"]: time_of(row) for row in series if row["status"] == "converged"}


def _overview(series: Rows, with_paper: bool) -> dict[str, Any]:
    last = series[-1]
    axis = {"paper: the axis ends at (ms)": OpenLoop.axis_ms.get(last["solver"])}
    return {
        **{key: last[key] for key in ("solver", "grid", "status", "iterations")},
        "median (ms)": last["median_ms"],
        "derivatives (ms)": last["derivatives_ms"],
        "solver (ms)": last["solver_ms"],
        **(axis if with_paper else {}),
    }


def judge(record: Record, rows: Rows) -> None:
    """Add the verdicts. Failed solves count against the optimum, and never as a time."""
    for solver in _SOLVERS:
        _judge_growth(record, rows, solver)
    ipopt, sqp = (_ratio(rows, (name, "local"), (name, "global")) for name in ("IPOPT", "SQP"))
    record.claim(
        "The two grids take about the same time.",
        f"The local grid takes {ipopt:.2f} times as long as the global one under IPOPT, and "
        f"{sqp:.2f} times under SQP (geometric means over N).",
        f"both are within a factor of {_ABOUT_EQUAL}",
        all_hold(factor.lies_within(1 / _ABOUT_EQUAL, _ABOUT_EQUAL) for factor in (ipopt, sqp)),
    )
    record.claim(
        "Under SQP, the global grid is slightly ahead.",
        f"The local grid takes {sqp:.2f} times as long.",
        f"the factor is above 1 and at most {_ABOUT_EQUAL}",
        sqp.lies_within(1, _ABOUT_EQUAL),
    )
    _judge_optima(record, rows)
    gains = [_ratio(rows, ("IPOPT", grid), (_OURS, grid)) for grid in GRIDS]
    record.claim(
        "Our interior point is faster than IPOPT in the paper's set-up.",
        f"It is {gains[0]:.1f} times as fast on the global grid, and {gains[1]:.1f} on the local.",
        "both factors are above 1",
        all_hold(gain.lies_within(1) for gain in gains),
        ours=True,
    )


def _judge_growth(record: Record, rows: Rows, solver: str) -> None:
    curves = [_solved(rows, solver, grid) for grid in GRIDS]
    fits = [fit_growth(list(times), list(times.values())) for times in curves]
    record.claim(
        f"The time of {'our ' * (solver == _OURS)}{solver} grows almost linearly with N.",
        " ".join(
            f"On the {grid} grid, a line gives {fit.fixed:.2f} ms and {1e3 * fit.slope:.1f} µs per "
            f"interval; the best exponent is {fit.exponent:.2f}."
            for grid, fit in zip(GRIDS, fits, strict=True)
        ),
        "in a fit of a fixed cost plus a power of N, both exponents are from {} to {}".format(
            *_ALMOST_LINEAR
        ),
        all_hold(fit.exponent.lies_within(*_ALMOST_LINEAR) for fit in fits),
        ours=solver == _OURS,
    )


def _judge_optima(record: Record, rows: Rows) -> None:
    optima: dict[int, list[float]] = {}
    for row in rows:
        if row["status"] == "converged":
            optima.setdefault(row["N"], []).append(row["tf"])
    solved = sum(map(len, optima.values()))
    spread = max((np.ptp(times) for times in optima.values()), default=np.nan)
    record.claim(
        "Both grids have the same optimum (Proposition 2).",
        f"{solved} of {len(rows)} cases converge. At equal N, the final times of all grids and "
        f"solvers differ by at most {listed(spread, '.1e')} s.",
        f"all converge, and agree to {_SAME_OPTIMUM:g} s",
        solved == len(rows) and spread <= _SAME_OPTIMUM,
    )


def _ratio(rows: Rows, above: tuple[str, str], below: tuple[str, str]) -> Estimate:
    first, second = _solved(rows, *above), _solved(rows, *below)
    return geometric_mean([ratio(first[N], second[N]) for N in first if N in second])


def _draw(rows: Rows) -> Any:
    figure, axes = new_figure(len(_SOLVERS), 2, size=(10, 7.6), sharex=True, sharey="row")
    for solver, (whole, parts) in zip(_SOLVERS, axes, strict=True):
        for grid in GRIDS:
            _draw_series(whole, parts, _series(rows, solver, grid))
        origin = "ours" if solver == _OURS else "the paper's set-up"
        whole.set_title(f"{solver[0].upper()}{solver[1:]} ({origin})", fontsize=11)
        parts.set_title("Derivatives and solver", fontsize=11)
        whole.set(ylabel="time (ms)", ylim=(0, None), xlim=(0, None))
    for first, last in zip(axes[0], axes[-1], strict=True):
        first.legend(fontsize=9, loc="upper left", ncols=2)
        last.set_xlabel("number of intervals N")
    return figure


def _draw_series(whole: Any, parts: Any, series: Rows) -> None:
    grid = series[0]["grid"]
    column = {key: np.array([row[key] for row in series]) for key in series[0]}
    N, colour, failed = column["N"], _COLOURS[grid], column["status"] != "converged"
    band = column["lower_quartile_ms"], column["upper_quartile_ms"]
    whole.fill_between(N, *band, color=colour, alpha=0.18, linewidth=0)
    whole.plot(N, column["median_ms"], "o-", color=colour, markersize=3, label=f"{grid} grid")
    whole.plot(N[failed], column["median_ms"][failed], "kx", markersize=8)
    parts.plot(N, column["solver_ms"], color=colour, label=f"solver, {grid}")
    parts.plot(N, column["derivatives_ms"], "--", color=colour, label=f"derivatives, {grid}")
