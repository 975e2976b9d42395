"""Beyond the paper's figures: constant against shrinking N, and reshaping against rebuilding."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...controllers import Adaptation, Command, ConstantN, Plan, Shrinking, TimeOptimalMPC
from ...plants import Plant, van_der_pol
from ..output import new_figure
from .estimates import all_hold, quartiles, ratio
from .measure import BLUE, GREEN, ORANGE
from .paper import REPETITIONS, ClosedLoop
from .record import Record, listed
from .van_der_pol_solves import make_problem

Rows = list[dict[str, Any]]

_RULES: dict[str, Adaptation] = {"shrinking N": Shrinking(), "constant N": ConstantN()}
_WAYS = {"reshape": BLUE, "rebuild": ORANGE}
# Errors below this, in seconds or in the states' units, are put down to the solver's tolerance.
_NOISE = 1e-5
_CONSTANT_DT = 1e-3
_MAX_STEPS = 2_000


def run(record: Record) -> None:
    """Run both rules against the model itself, and time both ways to get the next graph."""
    plant, repetitions = van_der_pol(), 3 if record.quick else REPETITIONS
    record.settings |= {
        "problem": f"the closed-loop Van der Pol problem, forward Euler, first N = {ClosedLoop.N}",
        "plant": "the model itself, so there is no model error",
        "end of a run": f"when no more than {ClosedLoop.N_min} of the first intervals are left",
        "reshape": "a step of TimeOptimalMPC",
        "rebuild": "a new graph and analysis, started at the plan that reshaping found; "
        "nothing is compiled",
        "time": f"median of {repetitions} runs from {ClosedLoop.starts[0]}",
    }
    cases = [(rule, start) for rule in _RULES for start in ClosedLoop.starts]
    rows = [row for case in record.track(cases, "simulating") for row in _trace(plant, *case)]
    record.csv(rows, "guarantee")
    record.figure(
        _draw_guarantee(rows),
        "With shrinking N, the rest of each plan is the next plan. With constant N, the grid "
        "moves under it: the old inputs, averaged over the new intervals, miss the target, and "
        "the promised time of arrival drifts.",
        "guarantee",
    )
    _judge_guarantee(record, rows)
    costs = _time_steps(record, plant, repetitions)
    record.csv(costs, "reshaping")
    record.figure(
        _draw_costs(costs), "The median time of a step, as the horizon shrinks.", "reshaping"
    )
    _judge_costs(record, costs)


def _nominal_steps(mpc: TimeOptimalMPC, start: Any) -> Iterator[tuple[Any, Command]]:
    """Yield each state and its command, with the model's own Euler step as the plant."""
    x, first_dt = np.array(start), 0.0
    mpc.reset()
    for _ in range(_MAX_STEPS):
        command = mpc.step(x, ClosedLoop.target)
        if command.plan is None:
            raise RuntimeError(f"no plan from {listed(x)}: {command.message}")
        yield x, command
        first_dt = first_dt or command.dt
        if command.N * command.dt <= ClosedLoop.N_min * first_dt * (1 + _CONSTANT_DT):
            return
        x = x + command.dt * mpc.plant(x, command.u)
    raise RuntimeError(f"the run from {start} did not arrive in {_MAX_STEPS} steps")


def _controller(plant: Plant, rule: Adaptation) -> TimeOptimalMPC:
    problem = make_problem(plant, ClosedLoop.N, "euler", "auto")
    return TimeOptimalMPC(problem, ClosedLoop.N_min, adaptation=rule, N_max=ClosedLoop.N)


def _trace(plant: Plant, rule: str, start: Any) -> Rows:
    rows, now = [], 0.0
    for _, command in _nominal_steps(_controller(plant, _RULES[rule]), start):
        rows.append(
            {
                "rule": rule,
                "start": listed(start),
                "time": now,
                "N": command.N,
                "dt": command.dt,
                "status": command.status,
                "promised_arrival": now + command.N * command.dt,
                "miss_of_rest": miss_of_rest(
                    command.plan, _RULES[rule].next_N(command.N, command.dt)
                ),
            }
        )
        now += command.dt
    return rows


def miss_of_rest(plan: Plan, N: int) -> float:
    """Return by how far a plan misses its end when all but its first interval is cut into N.

    Proposition 1 rests on this candidate being feasible for the next problem.
    """
    grid = np.linspace(plan.time[1], plan.tf, N + 1)
    dt, x = grid[1] - grid[0], plan.states[:, 1]
    integrals = np.cumsum(np.pad(plan.inputs * plan.dt, ((0, 0), (1, 0))), axis=1)
    inputs = np.diff([np.interp(grid, plan.time, integral) for integral in integrals]) / dt
    for u in inputs.T:
        x = x + dt * plan.plant(x, u)
    return float(np.linalg.norm(x - plan.states[:, -1]))


def _runs(rows: Rows, rule: str) -> list[dict[str, Any]]:
    """Return the columns of each of a rule's runs."""
    runs = (
        [row for row in rows if (row["rule"], row["start"]) == (rule, listed(start))]
        for start in ClosedLoop.starts
    )
    return [{key: np.array([row[key] for row in run]) for key in run[0]} for run in runs]


def _judge_guarantee(record: Record, rows: Rows) -> None:
    shrinking, constant = (_runs(rows, rule) for rule in _RULES)
    drift = max(np.ptp(run["dt"]) / run["dt"][0] for run in shrinking)
    kept, lost = (max(run["miss_of_rest"].max() for run in some) for some in (shrinking, constant))
    counted = all((np.diff(run["N"]) == -1).all() for run in shrinking)
    record.claim(
        "With shrinking N and no model error, the closed loop repeats its first plan at a "
        "constant dt (Proposition 1).",
        f"dt varies by {drift:.1e} of its value, and the rest of a plan misses the target by at "
        f"most {kept:.1e}. The runs end at N = {listed([run['N'][-1] for run in shrinking])}.",
        f"N falls by one at each step, dt is constant to {_CONSTANT_DT:.1%}, and the miss is "
        f"below {_NOISE:g}",
        counted and drift <= _CONSTANT_DT and kept < _NOISE,
    )
    rises = np.concatenate([np.diff(run["promised_arrival"]) for run in constant])
    steps = [[len(run["N"]) for run in some] for some in (constant, shrinking)]
    record.claim(
        "With constant N, that guarantee is lost.",
        f"The rest of a plan misses by up to {lost:.1e}, and {np.sum(rises > _NOISE)} of "
        f"{rises.size} steps postpone the arrival. The runs take {listed(steps[0])} steps in "
        f"place of {listed(steps[1])}.",
        f"the miss exceeds {_NOISE:g}, and so does a postponement in seconds",
        lost > _NOISE and rises.max() > _NOISE,
    )


def _draw_guarantee(rows: Rows) -> Any:
    figure, (step, miss, arrival) = new_figure(1, 3, size=(10, 3.7), sharex=True)
    for rule, line in zip(_RULES, ("-", "--"), strict=True):
        for run, colour in zip(_runs(rows, rule), (BLUE, ORANGE, GREEN), strict=True):
            style = {"linestyle": line, "color": colour, "linewidth": 1.3}
            step.plot(run["time"], 1e3 * run["dt"], label=f"{rule} from {run['start'][0]}", **style)
            miss.semilogy(run["time"], np.maximum(run["miss_of_rest"], 1e-16), **style)
            promised = run["promised_arrival"]
            arrival.plot(run["time"], 1e3 * (promised - promised[0]), **style)
    step.set(ylabel="dt (ms)", ylim=(0, None))
    miss.set_ylabel("distance from the target")
    arrival.set_ylabel("change since the first plan (ms)")
    titles = "Sampling period", "Miss of the old plan's rest", "Promised time of arrival"
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set_title(title, fontsize=11)
        ax.set_xlabel("time (s)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _time_steps(record: Record, plant: Plant, repetitions: int) -> Rows:
    mpc, samples = _controller(plant, Shrinking()), dict[tuple[str, int], list[Any]]()
    for _ in record.track(range(repetitions), "timing"):
        for x, command in list(_nominal_steps(mpc, ClosedLoop.starts[0]))[1:]:
            # With no model error this plan is the rest of the last, so both start equally warm.
            both = (command.cpu_time, command.plan), _rebuild(plant, x, command.N, command.plan)
            for way, (seconds, plan) in zip(_WAYS, both, strict=True):
                outside = seconds - plan.solution.total_time
                sample = 1e3 * seconds, 1e3 * outside, plan.solution.iterations, plan.tf
                samples.setdefault((way, command.N), []).append(sample)
    names = "step_ms", "outside_solver_ms", "iterations", "tf"
    return [
        {"way": way, "N": N, **dict(zip(names, np.median(found, axis=0), strict=True))}
        for (way, N), found in samples.items()
    ]


def _rebuild(plant: Plant, x: Any, N: int, guess: Plan) -> tuple[float, Plan]:
    problem = make_problem(plant, N, "euler", "auto")
    # Fairness: a rebuilding controller would keep its edge types, so they are made untimed.
    problem.build(x, ClosedLoop.target).hessian_pattern(exact=True)
    started = time.perf_counter()
    plan = problem.solve(x, ClosedLoop.target, guess=guess)
    return time.perf_counter() - started, plan


def _column(costs: Rows, way: str, name: str) -> Any:
    return np.array([row[name] for row in costs if row["way"] == way])


def _judge_costs(record: Record, costs: Rows) -> None:
    step, outside = (
        [quartiles(_column(costs, way, name)) for way in _WAYS]
        for name in ("step_ms", "outside_solver_ms")
    )
    gap = np.abs(_column(costs, "reshape", "tf") - _column(costs, "rebuild", "tf")).max()
    record.claim(
        "Reshaping the graph in place is faster than rebuilding it, and gives the same plans.",
        f"A step takes {step[0]:.2f} ms against {step[1]:.2f} ms, of which {outside[0]:.2f} ms "
        f"against {outside[1]:.2f} ms lie outside the solver. The rebuilt graph moves the final "
        f"time by at most {gap:.1g} s.",
        f"both times are lower, and the final times agree to {_NOISE:g} s",
        all_hold([gap <= _NOISE, *(ratio(b, a).lies_within(1) for a, b in (step, outside))]),
        ours=True,
    )


def _draw_costs(costs: Rows) -> Any:
    figure, axes = new_figure(1, 2, size=(10, 3.2), sharex=True, sharey=True)
    titles = {"step_ms": "The whole step", "outside_solver_ms": "The part outside the solver"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        for way, colour in _WAYS.items():
            points = _column(costs, way, "N"), _column(costs, way, name)
            ax.plot(*points, "o-", markersize=3, color=colour, label=way)
        ax.set_title(title, fontsize=11)
        ax.set(xlabel="number of intervals N", xlim=(ClosedLoop.N, 0))
    axes[0].set(ylabel="time (ms)", yscale="log")
    axes[1].legend(fontsize=9, loc="center right")
    return figure
