"""Turn the dynamics, the costs and the rate limits of a phase into ordinary terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, Function, ModelError, cost, equality, inequality
from ...hypergraph.arguments import Array
from ...hypergraph.kernels.domain import Domain, domain_of, within
from ...plants import Plant
from ...plants.plant import function_of
from . import grids
from .integrators import RungeKutta, inner_nodes
from .parameters import Parameter, Signal
from .phase import Bounds, Integrand, Phase, finite_limits
from .terms import Argument, Count, Field, Term, stage
from .trajectory import Trajectory


class InnerState(Field):
    """The state at a share of each interval."""

    def __init__(self, number: int, share: float, labels: tuple[str, ...]) -> None:
        self.name, self.share, self.labels = f"x_inner{number}", share, labels

    def guess(self, trajectory: Trajectory) -> Array:
        """Interpolate between the nodes."""
        states = trajectory.states
        return states[:-1] + self.share * (states[1:] - states[:-1])

    def bounds(self, phase: Phase) -> Bounds:
        """Keep the state bounds. The solver would else exploit the dynamics beyond them."""
        return phase.x_bounds


def freeze_dynamics(plant: Plant) -> Function:
    """Return the `dynamics` of a phase."""
    f, dt, place = function_of(plant), plant.dt, plant.time_varying
    if dt is None:
        return f

    def change_per_time(*arguments: Any) -> Any:
        return (f(*arguments) - arguments[place]) / dt

    return Function(change_per_time, outputs=plant.n_states, freeze=True, name=f.name)


def terms_of(phase: Phase, free_time: bool) -> dict[str, Term]:
    """Return all terms of a phase, under keys that name the same term in any other phase.

    With `free_time` the times of the nodes are variables, so signals are evaluated inside edges.
    """
    terms = {"dynamics": phase.transition or dynamics_term(phase)}
    if phase.time_weight:
        terms["time"] = _time_term(phase)
    if phase.running_cost is not None:
        terms["running cost"] = _running_term(phase, phase.running_cost)
    if phase.limits_rates:
        terms["rate"] = _rate_limit(phase)
    for index, term in enumerate(phase.terms):
        terms[f"{index} {term.name}"] = with_signals_inside(phase, term) if free_time else term
    return terms


def dynamics_term(phase: Phase) -> Term:
    """Return the equality on (x, u, dt, x_next), then any inner states, t and the params."""
    domain = _domain(phase)

    def make() -> Term:
        defect, arguments = _interval(phase, None, domain)
        names = phase.plant.state_names
        inner = len(inner_nodes(phase.integrator))
        labels = [f"{name} (inner state {k + 1})" for k in range(inner) for name in names]
        labels += names
        name = f"{type(phase.integrator).__name__}.defect"
        function = Function(defect, outputs=len(labels), freeze=True, name=name)
        edge_type = equality(function, name="dynamics")
        return Term(edge_type, arguments, "dynamics", labels=labels, rank=0, power=0)

    return phase.shared(("dynamics", id(phase.integrator), domain), make)


def _running_term(phase: Phase, integrand: Integrand) -> Term:
    domain = _domain(phase)

    def make() -> Term:
        integral, arguments = _interval(phase, integrand, domain)
        function = Function(integral, outputs=1, freeze=True, name="integral of running_cost")
        return Term(cost(function, name="running cost"), arguments, "running cost")

    return phase.shared(("running cost", id(phase.integrator), domain), make)


def _domain(phase: Phase) -> Domain:
    """Find the state bounds beyond which the dynamics fail.

    The inner stages of an explicit rule overstep the bounds, and are held within these.
    """
    rule = phase.integrator
    if not (phase.bounds_states and isinstance(rule, RungeKutta) and rule.rows):
        return ()
    try:
        return domain_of(lambda x: phase.rates(x, phase.resting_input), *phase.x_bounds)
    except ModelError:
        return ()  # The graph reports this, with the stage and the user's own values.


def _interval(
    phase: Phase, integrand: Integrand | None, domain: Domain
) -> tuple[Callable[..., Any], tuple[Argument, ...]]:
    """Return the defect of one interval, or the integral over it, and what that function reads.

    Time and the integral join the state as further components, with the rates 1 and the
    integrand. So every integrator serves for them, a user's too. See `Phase.time_margin` for
    why that time falls just short of both ends.
    """
    plant, rule, f = phase.plant, phase.integrator, phase.dynamics
    n, varying, nodes = plant.n_states, plant.time_varying, inner_nodes(rule)
    running, cost_reads_time, cost_reads_params = integrand or (None, False, False)
    timed, count = varying or cost_reads_time, len(nodes)
    margin = phase.time_margin
    pace = 1.0 - 2 * margin

    def plain(x: Any, u: Any, dt: Any, x_next: Any, *rest: Any) -> Any:
        def rates(x: Any, u: Any) -> Any:
            return f(within(domain, x), u, *rest[count:])

        return rule.defect(rates, x, u, dt, x_next, *rest[:count])

    def extended(x: Any, u: Any, dt: Any, x_next: Any, *rest: Any) -> Any:
        p = rest[count + timed :]

        def point(state: Any, share: float) -> Any:
            time = [rest[count] + (margin + pace * share) * dt] if timed else []
            return np.array([*state, *time] if running is None else [*state, *time, 0.0])

        def rates(z: Any, u: Any) -> Any:
            time, state = (z[n],) if timed else (), within(domain, z[:n])
            found = [*f(*time[:varying], state, u, *p), *[pace for _ in time]]
            if running is not None:
                found += [*running(*time[:cost_reads_time], state, u, *p[:cost_reads_params])]
            return np.array(found)

        inner = [point(rest[k], nodes[k]) for k in range(count)]
        rows = np.array(rule.defect(rates, point(x, 0.0), u, dt, point(x_next, 1.0), *inner))
        # The integral was put as 0 at both ends, so its defect is minus its value.
        return rows.reshape(count + 1, -1)[:, :n] if running is None else -rows[-1]

    states = phase.shared(
        ("inner states", nodes),
        lambda: [InnerState(k + 1, share, plant.state_names) for k, share in enumerate(nodes)],
    )
    arguments: list[Argument] = [stage.x, stage.u, stage.dt, stage.x_next, *states]
    arguments += [stage.t] * timed + [stage.params] * (plant.params is not None)
    return extended if timed or running is not None else plain, tuple(arguments)


def _time_term(phase: Phase) -> Term:
    whole, weight = phase.grid == "global", phase.time_weight
    if phase.squared_time:
        kind = grids.total_time_squared if whole else grids.interval_time_squared
    else:
        kind = grids.total_time if whole else grids.interval_time
    if weight != 1:
        kind = phase.shared(("time", kind, weight), lambda: _weighted(kind, weight))
    arguments = (stage.dt, Count()) if whole else (stage.dt,)
    return Term(kind, arguments, "time", terminal=whole, rank=2)


def _weighted(kind: EdgeType, weight: float) -> EdgeType:
    return cost(lambda *arguments: weight * kind(*arguments), linear=True, name="time").frozen()


def _rate_limit(phase: Phase) -> Term:
    """Return the rate limits. Their values are a parameter, so that new ones compile nothing."""
    limits, names = finite_limits(phase.du_bounds), phase.plant.input_names
    sides = tuple((i, sign) for i, sign, _ in limits)

    @inequality(linear=True, name="rate limit (du_bounds)")
    def rate(u: Any, u_next: Any, dt: Any, limit: Any) -> Any:
        return [sign * (u_next[i] - u[i] - limit[k] * dt) for k, (i, sign) in enumerate(sides)]

    values = Parameter("du_bounds", [limit for _, _, limit in limits])
    labels = [f"{'rising' if sign > 0 else 'falling'} {names[i]}" for i, sign in sides]
    edge_type, arguments = (
        phase.shared(("rate", sides), rate.frozen),
        (stage.u, stage.u_next, stage.dt, values),
    )
    return Term(edge_type, arguments, rate.name, labels=labels, power=0)


def with_signals_inside(phase: Phase, term: Term) -> Term:
    """Return a term that reads `stage.t`, and calls the signals that are functions of time."""
    sources = tuple(
        item.value if isinstance(item, Signal) and callable(item.value) else None
        for item in term.arguments
    )
    if not any(source is not None for source in sources):
        return term

    def make() -> tuple[Any, EdgeType]:
        function = term.edge_type.function
        # For each argument: the signal to call on it, and how to index the result.
        calls = tuple(
            None if source is None else (Function(source), 0 if item._scalar else slice(None))  # type: ignore[union-attr]
            for item, source in zip(term.arguments, sources, strict=True)
        )

        def at_its_time(*given: Any) -> Any:
            pairs = zip(calls, given, strict=True)
            return function(*[v if call is None else call[0](v)[call[1]] for call, v in pairs])

        inside = Function(at_its_time, freeze=True, name=term.name)
        # The sources are kept, so that no other object can come to have their ids.
        return sources, EdgeType(inside, term.edge_type.kind, term.edge_type.name)

    edge_type = phase.shared((term.edge_type, *map(id, sources)), make)[1]
    pairs = zip(term.arguments, sources, strict=True)
    arguments = tuple(item if source is None else stage.t for item, source in pairs)
    return replace(term, edge_type=edge_type, arguments=arguments)
