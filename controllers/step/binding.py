"""A problem's graph and solvers, laid out for the compiled step."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import Auto, InteriorPoint, Solver
from ...solvers.frame import frame
from ...solvers.interior.driver import interior_iterate
from ...solvers.interior.loop import advance
from ...solvers.realtime import Stepper
from ..planning.accuracy import compare
from ..planning.scales import estimate_scales, survey
from ..problem.horizon import Horizon
from ..problem.parameters import Parameter, Signal
from ..problem.problem import Ends, Problem
from ..problem.softening import SoftPhase, with_slacks
from ..problem.trajectory import Path
from .describing import data_spans, describe_leg, first_place, held, hold, take_limits
from .entry import step
from .solving import ITERATIONS
from .state import (
    Condition,
    Control,
    Leg,
    Memory,
    Plan,
    Reference,
    Series,
    Settings,
    Slack,
    Watchdog,
    Window,
)

_HOST = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)
# The parameters and signals that a step writes, by the field of `Reference` that locates them.
Written = Mapping[str, Parameter | Signal]


def _structure(problem: Problem) -> Any:
    """Return what is equal for problems that need the very same vertices and edges."""
    found: list[Any] = [problem.counts]
    for phase, terms in zip(problem.phases, problem.terms, strict=True):
        found.append((phase.has_fixed_dt, phase.grid, id(phase.param_bounds)))
        for key, term in terms.items():
            sizes = [item._value.size for item in term.arguments if isinstance(item, Parameter)]
            found.append((key, term.edge_type, term.soft, sizes))
    return found


class Binding:
    """The memory of one controller. Its first phase ahead can have up to `settings.N_max` steps.

    The graph holds the problem with its slacks, and is analysed with all of them switched on.

    Attributes
    ----------
    control : Control
    problem : Problem
        Without the slacks.
    signals : list
        Each signal of the user's with the number of its phase and its span.
    """

    def __init__(
        self, problem: Problem, solver: Solver, settings: Settings, written: Written, sample: Path
    ) -> None:
        step.address  # noqa: B018
        self.solver, self.control = solver, Control()
        c, plant = self.control, problem.phases[0].plant
        c.settings, c.states, c.inputs = settings, plant.n_states, plant.n_inputs
        soft, softened = self._softened(problem)
        ends = Ends((sample[0].states[0], *(leg.states[-1] for leg in sample)))
        capacity = settings.N_max if settings.arrives else None
        self.horizon = horizon = Horizon(softened, sample, ends, capacity)
        self.graph, self.layouts = horizon.graph, horizon.layouts
        self._key = _structure(softened)
        scales = estimate_scales(problem, sample, ends)
        rows = zip(horizon.graph_legs, soft, sample, scales, strict=True)
        self.legs = [describe_leg(*row) for row in rows]
        for number, (leg, N) in enumerate(zip(self.legs, problem.counts, strict=True)):
            leg.number, leg.fresh_N, leg.N = number, N, -1
        hold(c, "legs", self.legs)
        horizon.load(sample, ends)
        horizon.set_scales(scales)
        self._switch_all_on()
        self._attach_solvers()
        self._allocate(max(leg.capacity for leg in self.legs))
        self._locate(softened, written)
        self._take(problem, soft, softened, written)

    def _softened(self, problem: Problem) -> tuple[list[SoftPhase], Problem]:
        ends_at_target = bool(self.control.settings.ends_at_target)
        soft = [with_slacks(phase, ends_at_target) for phase in problem.phases]
        return soft, Problem(tuple(part.phase for part in soft), problem.counts)

    def _switch_all_on(self) -> None:
        """Give the graph the largest shape that a step can ask for."""
        lower, upper, fixed = (self.graph.live(name) for name in ("lower", "upper", "fixed"))
        for leg, layout in zip(self.legs, self.layouts, strict=True):
            for window in held(leg, "windows"):
                window.flags[:] = True
            for span in (layout.x, layout.u, *layout.fields.values()):
                part = slice(first_place(span, leg.capacity + (span.surplus or 0)), span.stop)
                fixed[part] = False
                if span in (layout.x, layout.u):
                    lower[part], upper[part] = -math.inf, math.inf
            if leg.t >= 0 and not leg.has_fixed_time:
                fixed[leg.t - leg.capacity - 1 : leg.t] = False
        x = self.layouts[0].x
        fixed[first_place(x, self.legs[0].capacity + 1) :][: x.width] = True
        self.graph.switched()

    def _attach_solvers(self) -> None:
        c, solver, settings = self.control, self.solver, self.control.settings
        is_ours = isinstance(solver, InteriorPoint) and not (solver.log or solver.verbose)
        settings.has_own_solver = not is_ours
        settings.uses_sqp = isinstance(solver, Auto) or bool(settings.iterations)
        options = {"gauss_newton": False} if settings.has_free_time else {}
        self.stepper = Stepper(self.graph, solver, **options)
        self.workspace = workspace = self.stepper.workspace
        self.program = workspace.program
        self.allocations = self.program.allocations
        self.largest = self.program.arrays.n, self.program.arrays.m
        c.s, c.sqp = workspace.scaled, self.stepper.iterate
        c.interior = interior_iterate(workspace, c.sqp.q.f)
        c.sqp.slice = c.interior.slice = math.inf
        c.sqp.keeps_iterate = True
        c.most_iterations = min(solver.max_iterations, ITERATIONS)
        c.run_sqp, c.run_interior, c.run_frame = self.stepper.entry, advance.address, frame.address
        if probe := workspace.python_check.probe():
            c.run_probe, c.probe = probe[0], probe[1].address
        c.run_survey, c.run_comparison = survey.address, compare.address

    def _allocate(self, capacity: int) -> None:
        c, r, legs = self.control, Reference(), len(self.legs)
        n, m = c.states, c.inputs
        c.size, c.rows = map(len, self.graph.births)
        c.given = self.graph.values
        for name in ("lower", "upper", "scale", "fixed"):
            setattr(c, name, self.graph.live(name))
        c.values, c.multipliers, c.bound_multipliers = (
            c.s.values,
            c.s.multipliers,
            c.s.bound_multipliers,
        )
        c.reference, c.memory, c.watchdog = r, Memory(), Watchdog()
        c.plan, c.found, c.spare = Plan(), Plan(), Plan()
        length = 2 * c.size + c.rows + legs * (2 * n + m + 1)
        for plan in (c.plan, c.found, c.spare):
            plan.reserve(length, "data")
        for leg in self.legs:
            leg.comparison.values = c.plan.data
        c.reserve(n, "x target last_target sizes expected")
        c.reserve(m, "u last_input previous_input first_lower first_upper")
        c.reserve(n + m + 2, "present checked_lower checked_upper")
        c.reserve(legs * n, "points")
        c.reserve(legs * (n + m + 1), "scales fresh_scales")
        c.reserve(max(capacity + 1, n), "positions")
        c.checked_lower[:], c.checked_upper[:] = math.inf, -math.inf
        c.phase, c.deadline, c.frees_implied = -1, math.inf, True
        c.a_leg, c.a_series, c.a_slack = Leg(), Series(), Slack()
        c.a_window, c.a_condition = Window(), Condition()
        r.reserve(n, "known is_arbitrary idle wanted misses")
        r.reserve(n + m, "rest point unknowns steps change")
        r.reserve(n * (n + m), "slopes")
        r.reserve((n + m) ** 2, "normal")
        r.reserve(self.legs[-1].model.parameters, "known_params")

    def _locate(self, softened: Problem, written: Written) -> None:
        c, r = self.control, self.control.reference
        spans = data_spans(softened.terms[-1], self.layouts[-1])
        r.rows = self.legs[0].capacity + 1 if isinstance(written.get("goal"), Signal) else 1
        for name in ("goal", "counts", "input_goal", "landing"):
            rows = 1 if name == "landing" else r.rows
            setattr(r, name, first_place(spans.get(written.get(name)), rows))
        r.preview, r.inputs = np.zeros((c.states, r.rows)), np.zeros((c.inputs, r.rows))
        c.start_copy = self.horizon.start_copy.start if self.horizon.start_copy else -1

    def adopt(self, problem: Problem, written: Written) -> bool:
        """Take over a problem's bounds and parameters, unless it differs in more than those."""
        soft, softened = self._softened(problem)
        if _structure(softened) != self._key:
            return False
        self._take(problem, soft, softened, written)
        self.control.memory.is_outdated = True
        return True

    def _take(
        self, problem: Problem, soft: list[SoftPhase], softened: Problem, written: Written
    ) -> None:
        c = self.control
        self.problem = problem
        self.parameters: dict[Parameter, Array] = {}
        self.signals: list[tuple[int, Signal, Array]] = []
        self.written: dict[Any, Array] = {}
        self.params: dict[Any, Array] = {}
        places: list[range] = []
        for k, (leg, layout, phase) in enumerate(
            zip(self.legs, self.layouts, problem.phases, strict=True)
        ):
            take_limits(leg, phase)
            if "params" in layout.data:
                self.params[phase.plant] = layout.data["params"].rows((c.given,), 0)[0]
                if phase.param_bounds is None:
                    places.append(range(leg.model.params, layout.data["params"].stop))
            for item, span in data_spans(softened.terms[k], layout).items():
                rows = span.rows((c.given,), leg.capacity)
                if any(item is own for own in written.values()):
                    self.written[item] = rows
                elif isinstance(item, Signal):
                    self.signals.append((k, item, rows))
                elif all(item is not own for own in soft[k].written.values()):
                    self.parameters[item] = rows[0]
                    places.append(range(first_place(span), span.stop))
        c.parameters = np.array([k for part in places for k in part], dtype=np.int64)
        c.parameter_count = len(c.parameters)
        c.settings.can_soften = any(leg.slack_count for leg in self.legs)
        c.settings.depends_on_time = problem.depends_on_time

    def write_values(self) -> None:
        """Copy the present values of params, parameters and signals that are arrays."""
        for plant, values in self.params.items():
            values[:] = plant.params
        for parameter, values in self.parameters.items():
            values[:] = parameter._value
        if self.signals:
            settings = self.control.settings
            settings.depends_on_time, settings.has_signals = self.problem.depends_on_time, False
            for _, signal, rows in self.signals:
                if callable(signal.value):
                    settings.has_signals = True
                else:
                    signal._fill(rows, bool(settings.arrives))

    def publish(self) -> None:
        """Give the parameters that a step writes their values, for a solve in Python."""
        for item, rows in self.written.items():
            item._value[...] = rows.T if isinstance(item, Signal) else rows[0]

    def attach_host(self, host: Any) -> None:
        """Let the step call ``host(request, number)``, which must not raise."""
        self._callback = _HOST(lambda request, number, _: host(request, number))
        self.control.host = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
