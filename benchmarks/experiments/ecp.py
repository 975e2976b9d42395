"""The ECP Model 220 drive, simulated: input, states and solve time while the target steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...controllers import (
    L1MPC,
    DualMode,
    LinearSearch,
    Lqr,
    MinimumTime,
    Run,
    TimeOptimalMPC,
    Tompc,
    simulate,
)
from ...plants import Plant, ecp220
from ..output import new_figure
from .estimates import Estimate, quartiles, ratio
from .measure import BLUE, GREEN, ORANGE, finished, input_travel, settling_time, step_rows
from .paper import IPOPT, Ecp
from .record import Record, agrees, listed

_PURE, _DUAL, _L1 = "local grid", "dual mode", "l1 norm"
_COLOURS = {_L1: GREEN, _PURE: BLUE, _DUAL: ORANGE}
# The paper does not print its steps. Ours stay in its plot's range and the l1 horizon's reach.
_STEPS = {0.0: 3.0, 1.5: 7.0, 3.5: -1.0, 6.5: -4.0, 8.5: 2.0}
_QUICK_DURATION = 6.5
_THETA = 1.1
_MODEL: dict[str, Any] = {
    "u_bounds": (-Ecp.u_max, Ecp.u_max),
    "x_bounds": ((None, -Ecp.speed_max), (None, Ecp.speed_max)),
    "integrator": "euler",
}
_ARRIVED, _LAST_SECONDS = 0.05, 0.3
_NOISE, _HOLD_SECONDS = 1e-3, 0.5
# What counts as very similar, as comparable, and as chatter (in swings of the input per second).
_SIMILAR, _COMPARABLE, _CHATTER = 0.15, 3.0, 10.0
_A22_SLACK = 0.01


def run(record: Record) -> None:
    """Let the three controllers follow the same steps, and check the printed LQR design."""
    plant = ecp220()
    duration = _QUICK_DURATION if record.quick else Ecp.duration
    record.settings |= {
        "plant": f"a simulation of the true differential equation, without noise, for {duration} s",
        "target": ", ".join(f"{x:g} from {t:g} s" for t, x in _STEPS.items() if t < duration)
        + " (our choice)",
        _PURE: f"forward Euler, first N = {Ecp.N}, N_min = {Ecp.N_min}, linear search toward "
        f"dt = {Ecp.dt_ref} s, dt at least {Ecp.dt_min} s",
        _DUAL: f"the same, with the continuous-time LQR at {Ecp.dt_min} s in the printed ellipse",
        _L1: f"N = {Ecp.l1_N}, dt = {Ecp.dt_ref} s, theta = {_THETA} (our choice)",
        "solver": "our default for all three",
        "arrival": f"the position stays within {_ARRIVED} of its target",
        "chatter": f"the inputs' travel in the last {_LAST_SECONDS} s under each target",
    }
    runs = {
        name: _simulate(plant, name, _target, duration)
        for name in record.track(_COLOURS, "simulating")
    }
    record.csv([row for name, run in runs.items() for row in step_rows(run, controller=name)])
    record.figure(
        _draw(runs),
        "The CSV file also has the second input. The dotted line is the target. The solve time of "
        "dual mode drops while the LQR is in control.",
    )
    record.table([_overview(name, run) for name, run in runs.items()], "The runs")
    _judge_motion(record, runs)
    _judge_holding(record, plant, runs)
    _judge_effort(record, runs)
    _judge_tompc(record, plant)
    _judge_design(record, plant)


def _target(t: float) -> tuple[float, float]:
    # Rounding in the sum of the periods must not make a controller see a step one period late.
    return _STEPS[max(start for start in _STEPS if start <= t + 1e-9)], 0.0


def _simulate(plant: Plant, name: str, target: Any, duration: float, noise: float = 0.0) -> Run:
    controller: Any
    if name == _L1:
        controller = L1MPC(plant, Ecp.l1_N, Ecp.dt_ref, theta=_THETA, **_MODEL)
    else:
        problem = MinimumTime(plant, Ecp.N, dt_bounds=(Ecp.dt_min, None), grid="local", **_MODEL)
        controller = TimeOptimalMPC(problem, Ecp.N_min, adaptation=LinearSearch(Ecp.dt_ref))
    if name == _DUAL:
        lqr = Lqr(plant, Ecp.Q, Ecp.R, Ecp.dt_min, continuous=True)
        controller = DualMode(controller, lqr, Ecp.ellipse)
    controller.prepare((0, 0), _target(0))
    run = simulate(plant, controller, (0, 0), target, duration, noise=noise, progress=False)
    return finished(run, name)


def _transitions(run: Run) -> list[Any]:
    """Return the indices of the steps under each target."""
    return np.split(np.arange(run.dt.size), 1 + np.flatnonzero(np.diff(run.targets[0])))


def _arrivals(run: Run) -> Any:
    """Return how long each transition takes, from the step at which the controller sees it."""
    distance = np.abs(run.states[0, :-1] - run.targets[0])
    return np.array(
        [
            settling_time(run.time[k] - run.time[k[0]], distance[k], _ARRIVED)
            for k in _transitions(run)
        ]
    )


def _chatter(run: Run) -> float:
    """Return the inputs' travel per second just before each new target, in full swings."""
    last = [k[run.time[k] > run.time[k[-1] + 1] - _LAST_SECONDS] for k in _transitions(run)]
    swing = 2 * Ecp.u_max * len(run.inputs)
    return input_travel(run, np.concatenate(last)) / swing / (_LAST_SECONDS * len(last))


def _moving_ms(run: Run, chosen: Any = True) -> Estimate:
    """Return the time of the chosen MPC steps that are still on their way."""
    away = np.abs(run.states[0, :-1] - run.targets[0]) > _ARRIVED
    return quartiles(1e3 * run.cpu_time[chosen & away & (run.mode == "mpc")])


def _overview(name: str, run: Run) -> dict[str, Any]:
    return {
        "controller": name,
        "arrivals (s)": listed(_arrivals(run), ".2f"),
        "top speed": np.abs(run.states[1]).max(),
        "median step on the way (ms)": _moving_ms(run).value,
        "longest step (ms)": 1e3 * run.cpu_time.max(),
        "steps": run.dt.size,
        "fallbacks": np.sum(run.status != "optimal"),
    }


def _judge_motion(record: Record, runs: dict[str, Run]) -> None:
    pure, l1 = _arrivals(runs[_PURE]), _arrivals(runs[_L1])
    record.claim(
        "The local grid and the l1 norm perform very similarly.",
        f"The transitions take {listed(pure, '.2f')} s against {listed(l1, '.2f')} s.",
        f"all arrive, and each pair agrees to {_SIMILAR:.0%}",
        np.isfinite([pure, l1]).all() and (np.abs(pure - l1) <= _SIMILAR * l1).all(),
    )


def _judge_holding(record: Record, plant: Plant, runs: dict[str, Run]) -> None:
    """Hold the target under sensor noise, which the rig has and the runs above do not."""
    noisy = {name: _simulate(plant, name, (0, 0), _HOLD_SECONDS, _NOISE) for name in (_PURE, _DUAL)}
    record.csv([r for name, run in noisy.items() for r in step_rows(run, controller=name)], "noise")

    def measured(name: str) -> str:
        return (
            f"At the target, the inputs travel {_chatter(noisy[name]):.3g} full swings per second "
            f"under sensor noise of {_NOISE:g}, and {_chatter(runs[name]):.2g} without noise."
        )

    record.claim(
        "Without dual mode, the rig is held at its target by a chattering input.",
        measured(_PURE),
        f"under noise, more than {_CHATTER:g} swings per second",
        _chatter(noisy[_PURE]) > _CHATTER,
    )
    record.claim(
        "Dual mode comes to rest smoothly.",
        measured(_DUAL),
        f"all transitions arrive, and under noise fewer than {_CHATTER:g} swings per second",
        np.isfinite(_arrivals(runs[_DUAL])).all() and _chatter(noisy[_DUAL]) < _CHATTER,
    )


def _judge_effort(record: Record, runs: dict[str, Run]) -> None:
    pure, l1, dual = _moving_ms(runs[_PURE]), _moving_ms(runs[_L1]), runs[_DUAL]
    record.claim(
        "The solve times of the local grid and the l1 norm are comparable.",
        f"On the way to a target, the median step takes {pure:.2f} ms against {l1:.2f} ms.",
        f"they are within a factor of {_COMPARABLE:g}",
        ratio(pure, l1).lies_within(1 / _COMPARABLE, _COMPARABLE),
    )
    lqr = quartiles(1e3 * dual.cpu_time[dual.mode == "lqr"])
    record.claim(
        "The solve time drops while the LQR is active.",
        f"Its median step takes {lqr:.3f} ms, against {_moving_ms(dual):.3f} ms for the MPC.",
        "the LQR's time is lower",
        ratio(_moving_ms(dual), lqr).lies_within(1),
    )
    run, half = runs[_PURE], Ecp.N // 2
    long, short = _moving_ms(run, half < run.N), _moving_ms(run, half >= run.N)
    record.claim(
        "The local grid's solve time falls as its grid adapts.",
        f"On the way to a target, the median step takes {long:.3f} ms above N = {half}, and "
        f"{short:.3f} ms from there down.",
        "the second is lower",
        ratio(long, short).lies_within(1),
    )


def _judge_tompc(record: Record, plant: Plant) -> None:
    tompc = Tompc(plant, Ecp.N, Ecp.dt_ref, solver=IPOPT, **_MODEL)
    start, target = (_target(t) for t in list(_STEPS)[1:3])
    tompc.prepare(start, target)
    command = tompc.step(start, target)
    record.claim(
        "TOMPC cannot run in real time here.",
        f"With IPOPT in the paper's set-up, its first step from {start[0]:g} to {target[0]:g} "
        f"moves N from {Ecp.N} to {command.N} and takes {1e3 * command.cpu_time:.0f} ms.",
        f"that is longer than the sample time of {1e3 * Ecp.dt_ref:g} ms",
        command.cpu_time > Ecp.dt_ref if command.status == "optimal" else None,
    )


def _judge_design(record: Record, plant: Plant) -> None:
    discrete, continuous = (
        Lqr(plant, Ecp.Q, Ecp.R, Ecp.dt_min, continuous=kind).gain((0, 0)) for kind in (False, True)
    )
    fits = "matches" if agrees(continuous, Ecp.K, Ecp.K_digits) else "does not match"
    record.claim(
        f"Q = diag{listed(Ecp.Q)} and R = I give K = {listed(Ecp.K, '.3f')}. The only design "
        "that the paper describes is discrete in time.",
        f"The discrete design at {Ecp.dt_min} s gives {listed(discrete, '.3f')}. The "
        f"continuous one gives {listed(continuous, '.3f')}, which {fits}.",
        "the discrete design gives the printed digits",
        agrees(discrete, Ecp.K, Ecp.K_digits),
    )
    (a, b, c), speeds = Ecp.A22, np.linspace(-1, 1, 41)
    true = np.array([plant.linearize((0, speed), (0, 0))[0][1, 1] for speed in speeds])
    printed, squared = (np.abs(a * np.tanh(b * speeds) ** n - c - true).max() for n in (1, 2))
    at_rest = true[np.abs(speeds).argmin()]
    record.claim(
        f"The linearisation has A22 = {a} tanh({b:g} x2) − {c}.",
        f"At rest A22 is {at_rest:.2f}. For |x2| ≤ {speeds[-1]:g}, the formula is off by up to "
        f"{printed:.2f}; with a square on tanh, by {squared:.2f}.",
        f"it is off by less than {_A22_SLACK:.0%} of the value at rest",
        printed < _A22_SLACK * abs(at_rest),
    )


def _draw(runs: dict[str, Run]) -> Any:
    figure, (inputs, position, speed, effort) = new_figure(4, size=(10, 7.6), sharex=True)
    for name, run in runs.items():
        style = {"color": _COLOURS[name], "linewidth": 1.1}
        inputs.stairs(run.inputs[0], run.time, baseline=None, **style)
        position.plot(run.time, run.states[0], label=name, **style)
        speed.plot(run.time, run.states[1], **style)
        dots = {"color": _COLOURS[name], "markersize": 2, "rasterized": True}
        effort.semilogy(run.time[:-1], 1e3 * run.cpu_time, ".", **dots)
    run = runs[_DUAL]
    position.stairs(run.targets[0], run.time, baseline=None, color="black", linestyle=":")
    for ax, label in zip(
        figure.axes, ("input $u_1$", "position", "speed", "solve time (ms)"), strict=True
    ):
        ax.set_ylabel(label)
    effort.set(xlabel="time (s)", xlim=(0, run.time[-1]))
    figure.align_ylabels()
    figure.legend(loc="outside upper center", ncols=len(runs), frameon=False)
    return figure
