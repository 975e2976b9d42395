"""Open pickles of versions 1 and 2, which releases 0.1.0 and 0.2.0 wrote.

A pickle names each class by its module. Importing this package makes the old names resolve: to
the class itself if it has only moved, and otherwise to one that turns into today's as it is read.
"""

from __future__ import annotations

import importlib
import sys
import types
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..plants.compiled import CompiledPlant
from .dual_mode.invariance import TerminalRegion
from .mpc.l1 import L1MPC
from .mpc.receding import Preset
from .mpc.time_optimal import TimeOptimalMPC
from .mpc.tracking import Tompc, TrackingMPC
from .planning.optimal_control import MinimumTime
from .problem.check import PlanCheck
from .problem.layout import Layout, Span
from .problem.phase import Phase
from .problem.plan import Plan
from .problem.problem import Ends, Problem

# Old module, new module, and the classes that a pickle can name.
_MOVED = (
    ("adaptation", "mpc.adaptation", "Shrinking ConstantN EstimateN LinearSearch"),
    ("attraction", "regions.attraction", "Attraction"),
    ("dual_mode", "dual_mode.controller", "DualMode"),
    ("ellipse", "dual_mode.ellipse", "Ellipse"),
    ("integrators", "problem.integrators", "RungeKutta Theta"),
    ("invariance", "dual_mode.invariance", "Designer _Probe"),
    ("lqr", "dual_mode.lqr", "Law Lqr"),
    ("plan", "problem.check", "BrokenBound"),
    ("regions", "regions.controllable", "Inclusion"),
    ("riccati", "dual_mode.riccati", "LinearLoop"),
    ("run", "simulation.run", "Run"),
    ("sampled_set", "regions.sampled_set", "SampledSet"),
    ("scales", "problem.trajectory", "Scales"),
    ("sweep", "sweeps.sweep", "SweepResult"),
    ("switching", "dual_mode.switching", "Switch"),
    ("terms", "problem.terms", "stage Term"),
    ("terms", "problem.parameters", "Parameter"),
)
# The parts of a controller in version 2, which `mpc.version_2` reads.
_LOOP_PARTS = {
    "adaptation": "Schedule",
    "anytime": "AnytimeSearch",
    "draws": "Draws",
    "fallbacks": "UseReserve PreviousPlan LongerHorizon Softened NewSearch StraightLine "
    "RandomStart PreparedPlan Escape",
    "landing": "Landing",
    "memory": "Memory",
    "resting": "Resting",
    "supervisor": "Supervisor",
    "task": "ActivePlan",
    "timing": "Receding Shortening FewestSteps",
    "watchdog": "Watchdog",
}


def _become(item: Any, kind: type) -> Any:
    object.__setattr__(item, "__class__", kind)
    return item


class _Record:
    """Holds the state of a class that no longer exists."""

    state: Any = {}
    # One of them was pickled with this method of its own.
    _solved = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Layout(NamedTuple):
    x: Span
    u: Span
    dt: Span
    others: dict[Any, Span]


def _key(old: Any) -> str:
    return (
        old
        if isinstance(old, str)
        else " ".join(_key(part) for part in old)
        if isinstance(old, tuple)
        else str(old)
    )


class _Model:
    def __setstate__(self, state: dict[str, Any]) -> None:
        kept = ("plant", "dynamics", "integrator", "grid", "terms")
        new = {key: item for key, item in state.items() if key in kept or key.endswith("_bounds")}
        new |= {"time_weight": float(bool(state["time_cost"]))}
        _become(self, Phase).__setstate__(new | {"squared_time": state["time_cost"] == "squared"})


class _MinimumTime(MinimumTime):
    def __setstate__(self, state: dict[str, Any]) -> None:
        state["_phase"] = state.pop("_model")
        _become(self, MinimumTime).__setstate__(state)


class _Plan:
    def __setstate__(self, state: dict[str, Any]) -> None:
        plan, old, plant = _become(self, Plan), state["_layout"], state["plant"]
        series = {_key(key): span for key, span in old.others.items()}
        plan._layouts = (Layout(old.x, old.u, old.dt, series, {}, {}),)
        plan.solution, plan.plant = state["solution"], plant
        plan._first, plan._counts, plan._scales = 0, (state["N"],), (state["_scales"],)
        # Of its problem, such a plan knew only the plant and the bounds of the states.
        phase = MinimumTime(plant, 1, x_bounds=state["_x_bounds"])._phase
        plan._problem = Problem((replace(phase, squared_time=False),), plan._counts)
        plan._measure()
        plan._ends = Ends((plan._path(False)[0].states[0], state["_target"]))


class _PlanCheck:
    def __setstate__(self, state: dict[str, Any]) -> None:
        near = (np.abs(state["misses"]) <= 1e-3 * np.ptp(state["states"], axis=1) + 1e-9).all()
        vars(_become(self, PlanCheck)).update(
            state, passed=bool(near and not state["broken_bounds"])
        )


class _TimeOptimalMPC(TimeOptimalMPC):
    def __setstate__(self, state: dict[str, Any]) -> None:
        options = {name: state[f"_{name}"] for name in ("N_min", "adaptation", "N_max", "deadline")}
        controller = _become(self, TimeOptimalMPC)
        controller.__init__(state["_problem"], **options)
        controller.reset(state["_u"])


class _FixedStep(Preset):
    kind: type

    def __setstate__(self, state: dict[str, Any]) -> None:
        phase, kind = state["_model"], self.kind
        options = {name: getattr(phase, name) for name in ("u_bounds", "x_bounds", "integrator")}
        if kind is L1MPC:
            options["theta"] = state["_theta"]
        else:
            costs = zip("RQP", (state["_input_cost"], *state["_state_costs"]), strict=False)
            roots = {name: cost.state["_full_root"] for name, cost in costs}
            options |= {name: root.T @ root for name, root in roots.items()}
        if kind is Tompc:
            options |= {"N_min": state["_N_min"], "N_max": state["_capacity"]}
        controller = _become(self, kind)
        controller.__init__(
            phase.plant, state["_N"], state["_dt"], solver=state["_solver"], **options
        )
        problem = controller._definition
        problem._become(replace(problem._phase, dynamics=phase.dynamics))


def _fixed_step(kind: type) -> type:
    return type(kind.__name__, (_FixedStep, kind), {"kind": kind})


_CHANGED: dict[str, dict[str, type]] = {
    "adaptation": {"Schedule": _Record},
    "course": {"Course": _Record},
    "horizon": {"Track": Span, "Layout": _Layout},
    "invariance": {"Zone": TerminalRegion, "ManyRates": CompiledPlant},
    "zones": {"Zones": _Record},
    "l1": {"L1MPC": _fixed_step(L1MPC)},
    "minimum_time": {"MinimumTime": _MinimumTime},
    "model": {"Model": _Model},
    "mpc": {"TimeOptimalMPC": _TimeOptimalMPC},
    "pilot": {"Pilot": _Record},
    "plan": {"Plan": _Plan, "PlanCheck": _PlanCheck},
    "steady": {"SteadyInput": _Record},
    "tracking": {
        "_Quadratic": _Record,
        "TrackingMPC": _fixed_step(TrackingMPC),
        "Tompc": _fixed_step(Tompc),
    },
}


def register_old_names() -> None:
    """Put each class under the name that it had."""
    for old, new, names in _MOVED:
        source = importlib.import_module(f"{__package__}.{new}")
        vars(_module(old)).update({name: getattr(source, name) for name in names.split()})
    for old, classes in _CHANGED.items():
        vars(_module(old)).update(classes)
    for old, names in _LOOP_PARTS.items():
        vars(_module(f"mpc.{old}")).update(dict.fromkeys(names.split(), _Record))


def _module(old: str) -> types.ModuleType:
    name = f"{__package__}.{old}"
    return sys.modules.setdefault(name, types.ModuleType(name))
