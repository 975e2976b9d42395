"""How plain IPOPT fares on the paper's closed-loop problems, with no search and no fallback."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...controllers import Ellipse, MinimumTime
from ...plants import Plant
from ...solvers import Solver
from .measure import TF_GUESS
from .paper import IPOPT, U_BOUNDS, ClosedLoop
from .record import Record, listed

_MODELS = {"euler": "forward Euler", "rk4": "RK4"}


def make_problem(plant: Plant, N: int, integrator: str, solver: str | Solver) -> MinimumTime:
    """Return the paper's closed-loop problem."""
    limits = ClosedLoop.dt_min, ClosedLoop.dt_max
    return MinimumTime(
        plant, N, u_bounds=U_BOUNDS, dt_bounds=limits, integrator=integrator, solver=solver
    )


def judge(record: Record, plant: Plant) -> None:
    """Add the verdicts on the first solves, and on the solves along the true trajectory."""
    _judge_first_solves(record, plant)
    _judge_later_solves(record, plant)


def _judge_first_solves(record: Record, plant: Plant) -> None:
    task = ClosedLoop
    ours, plain = (make_problem(plant, task.N, "euler", solver) for solver in ("auto", IPOPT))
    searched = [ours.solve(start, task.target, check=False) for start in task.starts]
    times = [f"{plan.tf:.4f} s" if plan.converged else "no plan" for plan in searched]
    record.claim(
        f"The starts {', '.join(map(str, task.starts))} can reach the target within N dt_max.",
        f"Our search finds {', '.join(times)}.",
        "all three solves converge",
        all(plan.converged for plan in searched),
    )
    statuses = {
        x: plain.solve(x, task.target, guess="line", tf_guess=TF_GUESS, check=False).solution.status
        for x in task.starts
    }
    record.claim(
        "IPOPT finds the first plans from a straight line. The paper names no guess.",
        f"With a line of {TF_GUESS} s: "
        + "; ".join(f"{status} from {start}" for start, status in statuses.items())
        + ".",
        "all three solves converge",
        set(statuses.values()) == {"converged"},
        ours=True,
    )


def _judge_later_solves(record: Record, plant: Plant) -> None:
    rows = [row for model in _MODELS for row in _shrink(record, plant, model)]
    record.csv(rows, "ipopt")
    findings, failures = [], 0
    for model, name in _MODELS.items():
        steps = [row for row in rows if row["model"] == model]
        failed = sum(row["status"] != "converged" for row in steps)
        arrives = any(row["in_ellipse_after"] for row in steps)
        findings.append(
            f"With {name} as the model, {failed} of {len(steps)} solves fail, and following the "
            f"last good plan there {'reaches' if arrives else 'misses'} the ellipse."
        )
        failures += failed
    record.claim(
        "Every shrinking solve also succeeds against the true differential equation. The paper "
        "proves this only for a plant that equals the model.",
        " ".join(findings),
        f"IPOPT, warm-started, fails no solve on the way from {listed(ClosedLoop.starts[0])}",
        failures == 0,
        ours=True,
    )


def _shrink(record: Record, plant: Plant, model: str) -> list[dict[str, Any]]:
    """Solve once for each N along the true trajectory; after a failure, follow the last plan."""
    task, ellipse = ClosedLoop, Ellipse(ClosedLoop.ellipse)
    x, rows = np.array(task.starts[0]), []
    plan = make_problem(plant, task.N, model, "auto").solve(x, task.target)
    for N in record.track(range(task.N, task.N_min - 1, -1), f"IPOPT, {model}"):
        attempt = make_problem(plant, N, model, IPOPT).solve(
            x, task.target, guess=plan, check=False
        )
        plan = attempt if attempt.converged else plan
        row = {"model": model, "N": N, "x1": x[0], "x2": x[1], "status": attempt.solution.status}
        x = plant.advance(x, plan.inputs[:, plan.N - N], plan.dt)
        rows.append(row | {"in_ellipse_after": ellipse.level(x - task.target) <= 1})
    return rows
