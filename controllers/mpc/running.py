"""A controller's compiled step for one structure of its problem, with the Python round it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.native import Struct
from ...plants.plant import is_constant
from ...plants.steady import SteadyTargets
from ..command import Command
from ..planning.accuracy import linearized
from ..planning.conserved import Conserved
from ..problem.plan import Plan, result_of
from ..problem.problem import Ends, Problem
from ..step import plans, state
from ..step.binding import Binding, Written
from ..step.describing import held
from ..step.entry import step
from .host import Host
from .recovery import Recovery

_MESSAGES = {
    state.PREVIOUS_PLAN: "The solve failed or ran out of time.",
    state.DEADLINE: "The solve ran out of time, and goes on at the next step.",
    state.NO_PLAN: "No plan was found.",
}
_NOT_CLOSER = "The loop is not getting closer to its target; the model may be off, see margin."
_MISSED = "The plan misses the target, which a conserved quantity puts out of reach."
_ARRAYS = ("last_input", "last_target", "sizes")


class Saved(NamedTuple):
    """What a loop remembers, as plain data. The default is the state before the first step."""

    memory: dict[str, float] = {}
    watchdog: dict[str, float] = {}
    arrays: dict[str, Array] = {}
    plan: Plan | None = None
    age: float = 0.0
    status: str = "optimal"


def _numbers(struct: Struct) -> dict[str, float]:
    return {name: getattr(struct, name) for name in struct.fields}


class Running:
    """Keeps a binding up to date with its model, and reads its commands."""

    def __init__(self, binding: Binding, adaptation: Any) -> None:
        self.binding, self.control = binding, binding.control
        self.host = Host(binding, adaptation)
        self.recovery = Recovery(binding, self.host)
        self._plants = list(dict.fromkeys(phase.plant for phase in binding.problem.phases))
        self._steady = SteadyTargets(self._plants[-1])
        self._versions = [plant.version for plant in self._plants]
        self._plan: tuple[int, Plan | None] = -1, None
        self._conserved: Conserved | None = None
        self._address = self.control.address
        self._follow_problem()

    def adopt(self, problem: Problem, written: Written) -> bool:
        """Take over a problem's bounds and parameters, unless it differs in more than those."""
        before = self.binding.problem.phases[-1]
        if not self.binding.adopt(problem, written):
            return False
        self._follow_problem()
        last = problem.phases[-1]
        if last.u_bounds is not before.u_bounds or last.x_bounds is not before.x_bounds:
            self._renew_rest(at_once=not self.control.reference.holds)
        return True

    def _follow_problem(self) -> None:
        self._shape = plans.Shape.of(self.binding)
        self.recovery.follow_problem()
        self.target_key: Any = object()
        binding = self.binding
        # Most steps need no guard against Ctrl-C in a callback, and have no model to follow.
        self._direct = None if self.host.calls_python or binding.signals else step.native
        self._is_changeable = binding.program.follows_values or not all(
            map(is_constant, self._plants)
        )

    def _renew_rest(self, at_once: bool) -> None:
        r = self.control.reference
        r.is_known = 0 if at_once or not r.is_known else 2

    def follow_model(self) -> bool:
        """Take the present params and parameters. Return False if a function was built anew."""
        binding, c = self.binding, self.control
        binding.write_values()
        if not self._is_changeable:
            return True
        binding.program.refresh()
        if binding.program.allocations != binding.allocations:
            return False
        versions = [plant.version for plant in self._plants]
        if versions != self._versions:
            self._versions, self._conserved, self.target_key = versions, None, object()
            c.memory.is_outdated = True
            c.checked_lower[:], c.checked_upper[:] = math.inf, -math.inf
            self._renew_rest(at_once=c.reference.goal >= 0)
        return True

    def take_ends(self, ends: Ends) -> None:
        """Take a new target and the points on the way, with what conserved quantities imply."""
        c = self.control
        c.target[:] = ends.target
        slack: Any = ()
        if c.settings.ends_at_target:
            self._conserved = self._conserved or Conserved(self.binding.problem)
            # A measured state is off the manifold by its noise, so the target speaks for itself.
            with np.errstate(all="ignore"):
                slack = self._conserved.relaxed(ends.starting_at(np.nan_to_num(ends.target))).slack
        for k, leg in enumerate(self.binding.legs, 1):
            leg.point[:] = ends.points[k]
            leg.slack[:] = slack[k] if slack and slack[k] is not None else 0.0
            for first in c.settings.quaternions.tolist():
                leg.slack[first : first + 4] = 0.0

    def run(self) -> int:
        """Make a step from the arguments in `control`, and return its outcome."""
        outcome = (
            self._direct(self._address, state.STEP) if self._direct else self.host.run(state.STEP)
        )
        if outcome == state.NEEDS_REST:
            self.find_rest()
            return self.run()
        return outcome

    def find_rest(self) -> None:
        """Search for the steady state, which the compiled step then follows."""
        c, r, phase = self.control, self.control.reference, self.binding.problem.phases[-1]
        target = r.preview[:, -1].copy() if r.has_preview else c.target.copy()
        t = c.memory.t if math.isnan(c.t) else c.t
        self._steady.u_bounds, self._steady.x_bounds = phase.u_bounds, phase.x_bounds
        x, u, holds = self._steady(target, c.x, t)
        r.rest[: c.states], r.rest[c.states :], r.known[:] = x, u, target
        r.is_arbitrary[:], r.holds, r.is_known, r.is_written = self._steady.idle, holds, 1, False
        if phase.plant.params is not None:
            r.known_params[:] = phase.plant.params
        if c.settings.rests:
            x = np.where(np.isnan(target), c.x, target)
            r.idle[:] = ~linearized(phase, x, phase.resting_input, t).any(axis=0)

    def make_room(self) -> None:
        """Enlarge the factor for each shape that a step can ask for, which C could not do."""
        for N in range(
            1 if self.control.settings.arrives else self.control.settings.N_max,
            self.control.settings.N_max + 1,
        ):
            self.control.memory.N = N
            self.host.run(state.TRY_SHAPES)
        self.control.memory.N = 0

    def start_from(self, prepared: Plan) -> None:
        """Offer the next step a plan that was made ahead of it."""
        c, result = self.control, result_of(prepared)
        plans.load(self.binding, result, c.plan, result.path())
        c.sizes[:] = np.maximum(c.sizes, result.scales[0].states)
        c.memory.is_prepared = True

    def agrees_with_python(self) -> bool:
        """Compare the compiled functions with Python's. One that differs takes another route."""
        return self.binding.workspace.python_check.passes()

    def finish(self) -> Command:
        """Do what the step has left to Python, and return the command."""
        c, recovery = self.control, self.recovery
        self.host.raise_any()
        if c.notes & state.WANTS_REST:
            self._renew_rest(at_once=True)
        wants_escape = c.notes & state.BROKEN and c.notes & state.WANTS_ESCAPE
        may_escape = c.settings.arrives and c.settings.has_free_time and not c.is_bounded
        if wants_escape and may_escape and (way_out := recovery.escape()):
            plan = Plan.of(way_out)
            c.last_input[:] = np.clip(plan.inputs[:, 0], c.first_lower, c.first_upper)
            leg = self.binding.legs[c.memory.phase]
            c.memory.dt = min(max(plan.dt, 0.1 * c.dt, leg.shortest), leg.longest)
            c.status, c.plan.exists, c.memory.usual_dt = state.OUTSIDE_BOUNDS, False, 0.0
            rest = "mpc", "outside_bounds", 0.0, plan, self.message()
            return Command(c.last_input.copy(), c.memory.dt, plan.N, *rest)
        recovery.search()
        followed = self.plan() if c.has_plan else None
        if followed is not None and (race := recovery.finished) is not None:
            followed.search, followed.attempts = race.search, tuple(race.reports)
        recovery.finished = None
        status = state.STATUSES[c.status]
        return Command(c.u.copy(), c.dt, c.N, "mpc", status, 0.0, followed, self.message())

    def before_step(self) -> Saved:
        """Return the state from which to make the last step again, without its plan."""
        c, saved = self.control, self.saved()
        saved.arrays["last_input"] = c.previous_input.copy()
        saved.memory.update(has_input=c.had_input, has_planned=0, dt=c.held, is_running=0)
        return saved._replace(plan=None)

    def plan(self) -> Plan | None:
        """Return the plan that is being followed."""
        plan = self.control.plan
        if not plan.exists:
            return None
        if plan.serial != self._plan[0]:
            self._plan = plan.serial, plans.copy_of(self._shape, plan)
        return self._plan[1]

    def message(self) -> str:
        """Say what was unusual about the last step."""
        c, said = self.control, []
        if c.notes & state.OUTSIDE:
            phase, margin = self.binding.problem.phases[c.memory.phase], 1e-6 * c.sizes
            outside = (c.x < phase.x_bounds[0] - margin) | (c.x > phase.x_bounds[1] + margin)
            names = ", ".join(np.array(phase.plant.state_names)[outside])
            said.append(f"The measured {names} is outside x_bounds.")
        for condition in held(self.binding.legs[c.memory.phase], "conditions"):
            if condition.is_broken:
                said.append(f"The measured state breaks {vars(condition)['name']!r}.")
        said += [_NOT_CLOSER] * bool(c.notes & state.STUCK) + [_MISSED] * bool(
            c.notes & state.MISSED
        )
        if c.status in _MESSAGES:
            said.append(_MESSAGES[c.status])
        elif not c.has_plan:
            said.append("The target is reached.")
        elif c.notes & state.CAPPED:
            most, wanted = c.settings.N_max, c.memory.wanted_N
            said.append(f"N_max caps the grid at {most} intervals, not {wanted}.")
        return " ".join(said)

    def saved(self) -> Saved:
        """Return what the loop remembers."""
        c = self.control
        arrays = {name: getattr(c, name).copy() for name in _ARRAYS}
        plan = self.plan(), c.plan.age, state.STATUSES[c.plan.status]
        return Saved(_numbers(c.memory), _numbers(c.watchdog), arrays, *plan)

    def restore(self, saved: Saved) -> None:
        """Take that on, from this binding or from another."""
        c = self.control
        for struct, numbers in ((c.memory, saved.memory), (c.watchdog, saved.watchdog)):
            for name in struct.fields:
                setattr(struct, name, numbers.get(name, 0))
        for name in _ARRAYS:
            getattr(c, name)[:] = saved.arrays.get(name, 0.0)
        c.plan.exists = c.plan.status = 0
        c.s.cost_weight, c.sqp.exact_steps, c.frees_implied = 0.0, 0, True
        self.recovery.forget()
        if saved.plan is not None:
            result = result_of(saved.plan)
            plans.load(self.binding, result, c.plan, result.path())
            c.plan.age, c.plan.status = saved.age, state.STATUSES.index(saved.status)
            c.plan.gives_way = saved.status == "softened"
            c.memory.is_outdated |= result.problem is not self.binding.problem
            self._plan = c.plan.serial, saved.plan
