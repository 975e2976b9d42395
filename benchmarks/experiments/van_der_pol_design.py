"""The design behind the paper's dual mode: its gain, its ellipse and the regions P."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...controllers import (
    DualMode,
    Ellipse,
    Lqr,
    MinimumTime,
    SampledSet,
    TimeOptimalMPC,
    check_inclusion,
    controllable_set,
    region_of_attraction,
    worst_case_set,
)
from ...controllers.regions.controllable import runge_kutta
from ...plants import Plant
from ...plants.compiled import CompiledPlant
from .paper import U_BOUNDS, ClosedLoop
from .record import Record, agrees, listed

# Shares: what sampling may miss of a level, of a corner's distance, and of an area.
_LEVEL_SLACK, _CORNER_SLACK, _AREA_SLACK = 1e-3, 0.05, 0.1
_MUCH_SMALLER = 0.5
_BOUNDARY_STARTS = 200
_CSV_POINTS = 2_000


class Regions(NamedTuple):
    """The sets of the phase plane. `P` is keyed by N_min."""

    feasible: SampledSet
    P: dict[int, SampledSet]
    printed: Ellipse
    invariant: Ellipse


def find_regions(problem: MinimumTime, lqr: Lqr, samples: int) -> Regions:
    """Sample the paper's regions, and design our own ellipse beside the printed one."""
    task, plant = ClosedLoop, lqr.plant
    options: dict[str, Any] = {"u_bounds": U_BOUNDS, "integrator": "euler", "samples": samples}
    return Regions(
        controllable_set(plant, task.target, task.N, task.N * task.dt_max, **options),
        {
            N_min: worst_case_set(plant, task.target, N_min, task.dt_max, **options)
            for N_min in (task.N_min, task.compared_N_min)
        },
        Ellipse(task.ellipse),
        DualMode(TimeOptimalMPC(problem), lqr).region(task.target),
    )


def region_rows(regions: Regions) -> list[dict[str, Any]]:
    """Return points of each region: samples of the sets, and the ellipses' boundaries."""
    points = {
        "feasible": regions.feasible.points,
        **{f"P, N_min {N_min}": reached.points for N_min, reached in regions.P.items()},
        "the paper's ellipse": regions.printed.boundary(),
        "invariant ellipse": regions.invariant.boundary(),
    }
    return [
        {"region": name, "x1": x1, "x2": x2}
        for name, columns in points.items()
        for x1, x2 in columns.T[:_CSV_POINTS].tolist()
    ]


def judge(record: Record, lqr: Lqr, regions: Regions) -> None:
    """Add the verdicts on the gain, the conditions of Corollary 1, and the drawn regions."""
    as_printed = _judge_gain(record, lqr)
    _judge_invariance(record, lqr, regions)
    _judge_ellipse(record, as_printed, regions)
    _judge_small_region(record, lqr.plant, regions)


def _judge_gain(record: Record, lqr: Lqr) -> Lqr:
    """Compare the gains, and return the LQR whose second weight explains the printed one."""
    from scipy.optimize import minimize_scalar

    task = ClosedLoop

    def with_weight(weight: float) -> Lqr:
        return Lqr(lqr.plant, (task.Q[0], weight), task.R, lqr.dt)

    def misfit(weight: float) -> float:
        return float(np.sum((with_weight(weight).gain(task.target) - task.K) ** 2))

    weight = minimize_scalar(misfit, bounds=(0, 10 * task.Q[1]), options={"xatol": 1e-8}).x
    gain, as_printed = lqr.gain(task.target)[0], with_weight(weight)
    record.claim(
        f"Q = diag{listed(task.Q)} and R = {task.R} give the gain K = {task.K}.",
        f"They give K = {listed(gain, '.4f')}. The printed gain fits best to Q = "
        f"diag{listed((task.Q[0], weight), '.2g')}, which gives "
        f"{listed(as_printed.gain(task.target)[0], '.4f')}.",
        "the printed Q gives the printed digits",
        agrees(gain, task.K, task.K_digits),
    )
    return as_printed


def peak_level(plant: Plant, K: Any, ellipse: Ellipse, dt: float, duration: float) -> float:
    """Return the highest level that u = -K x, held for dt, reaches from an ellipse's boundary."""
    rates, x, peak = CompiledPlant(plant), ellipse.boundary(_BOUNDARY_STARTS), 0.0
    for _ in range(round(duration / dt)):
        x = runge_kutta(rates, x, -np.atleast_2d(K) @ x, dt, 1)
        peak = np.maximum(peak, ellipse.level(x).max())
    return float(peak)


def _largest_input(K: Any, ellipse: Ellipse) -> float:
    return float(np.sqrt(np.ravel(K) @ np.linalg.solve(ellipse.matrix, np.ravel(K))))


def _judge_invariance(record: Record, lqr: Lqr, regions: Regions) -> None:
    task, gain = ClosedLoop, lqr.gain(ClosedLoop.target)
    test = f"from {_BOUNDARY_STARTS} starts on its boundary, x'Sx stays below {1 + _LEVEL_SLACK}"
    printed = peak_level(lqr.plant, task.K, regions.printed, lqr.dt, task.duration / 2)
    record.claim(
        f"The ellipse x'Sx ≤ 1 with S = {task.ellipse} serves as the region of Corollary 1, "
        "which has to be invariant.",
        f"Under the printed K, x'Sx peaks at {printed:.2f}. Above 1, a switch on this ellipse "
        "alone hands control back to the MPC.",
        test,
        printed < 1 + _LEVEL_SLACK,
    )
    ours = peak_level(lqr.plant, gain, regions.invariant, lqr.dt, task.duration / 2)
    largest = _largest_input(gain, regions.invariant)
    holds = check_inclusion(regions.P[task.N_min], regions.invariant).holds
    record.claim(
        "The largest admissible Riccati level set meets all conditions of Corollary 1.",
        f"It has S = {listed(regions.invariant.matrix)}. x'Sx peaks at {ours:.3f}, |u| at "
        f"{largest:.3f}, and P lies {'inside' if holds else 'partly outside'}.",
        f"{test}; the input keeps its bound; P is inside",
        ours < 1 + _LEVEL_SLACK and largest <= U_BOUNDS[1] + _LEVEL_SLACK and holds,
        ours=True,
    )


def _judge_ellipse(record: Record, as_printed: Lqr, regions: Regions) -> None:
    task = ClosedLoop
    largest = _largest_input(task.K, regions.printed)
    inclusion = check_inclusion(regions.P[task.N_min], regions.printed)
    record.claim(
        "In the ellipse the LQR's input is admissible, and the ellipse contains P.",
        f"Under the printed K, |u| reaches {largest:.3f}. The farthest sample of P lies at "
        f"{1 - inclusion.margin:.0%} of the way to the boundary.",
        "the input keeps its bound, and all samples of P are inside",
        largest <= U_BOUNDS[1] and inclusion.holds,
    )
    found = region_of_attraction(as_printed, task.target, u_bounds=U_BOUNDS).ellipse
    share = np.sqrt(np.linalg.det(regions.printed.matrix) / np.linalg.det(found.matrix))
    record.claim(
        "The ellipse is the largest inside the LQR's region of attraction, simulated on a grid "
        f"of width {task.attraction_grid}.",
        f"For the printed K, and with finer sampling, we find "
        f"S = {listed(found.matrix, '.2f')}, with {share:.2f} times the area.",
        f"the areas agree to {_AREA_SLACK:.0%}",
        abs(share - 1) <= _AREA_SLACK,
    )


def _judge_small_region(record: Record, plant: Plant, regions: Regions) -> None:
    from scipy.spatial import ConvexHull

    task, N_min = ClosedLoop, ClosedLoop.compared_N_min
    small, large = (ConvexHull(regions.P[n].points.T).volume for n in (N_min, task.N_min))
    record.claim(
        f"P is much smaller for N_min = {N_min} than for {task.N_min}.",
        f"Its convex hull has {small / large:.2f} times the area.",
        f"the factor is below {_MUCH_SMALLER}",
        small / large < _MUCH_SMALLER,
    )
    longer = controllable_set(
        plant, task.target, N_min, N_min * task.dt_max, u_bounds=U_BOUNDS, integrator="euler"
    )
    stated, other = (_nearest(reached, task.corner) for reached in (regions.P[N_min], longer))
    record.claim(
        f"P is the set that arrives within (N_min − 1) dt_max. Drawn for N_min = {N_min}, it has "
        f"a corner at {task.corner}.",
        f"The point of that set nearest to the corner is {listed(stated)}. With N_min dt_max "
        f"in the formula, it is {listed(other)}.",
        f"the stated set meets the corner, to {_CORNER_SLACK:.0%} of its distance from the target",
        np.linalg.norm(stated - task.corner) <= _CORNER_SLACK * np.linalg.norm(task.corner),
    )


def _nearest(reached: SampledSet, point: Any) -> Any:
    return reached.points[:, np.linalg.norm(reached.points.T - point, axis=1).argmin()]
