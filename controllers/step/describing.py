"""Describe one leg of a graph to the compiled step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.handles import price_span, switches_of
from ...hypergraph.kernels.vector_code import WIDTH
from ...hypergraph.native import Struct
from ..planning.accuracy import comparison_for, is_explicit
from ..planning.scales import survey_for
from ..problem import leg as in_graph
from ..problem.layout import Layout, Span
from ..problem.parameters import Parameter, Signal
from ..problem.phase import Phase
from ..problem.softening import SoftPhase
from ..problem.stepping import current_kernel
from ..problem.terms import PREVIOUS_INPUT, Field, Term, is_scalar, stage
from ..problem.trajectory import Scales, Trajectory
from .state import Condition, Leg, Model, Series, Slack, Window

LANDING = "rate limit into the steady input"
# A typical violation, as a share of its row's size.
_SLACK_SCALE = 0.02
_MOST_LANES = 64


def hold(owner: Struct, name: str, items: list[Any]) -> None:
    """Give a struct a list of others: their addresses, and their number in the field before."""
    fields = list(owner.fields)
    setattr(owner, fields[fields.index(name) - 1], len(items))
    setattr(owner, name, np.array([item.address for item in items], dtype=np.int64))
    vars(owner)[f"{name}_held"] = items


def held(owner: Struct, name: str) -> list[Any]:
    """Return such a list."""
    return vars(owner)[f"{name}_held"]


def first_place(span: Span | None, rows: int = 1) -> int:
    """Return where the last so many rows of a span begin, or -1 if there is none."""
    return -1 if span is None else span.stop - rows * span.width


def data_spans(terms: dict[str, Term], layout: Layout) -> dict[Any, Span]:
    """Return the span of each parameter and signal that a phase reads."""
    return {
        item: layout.data[f"{key} {position}"]
        for key, term in terms.items()
        for position, item in enumerate(term.arguments)
        if isinstance(item, Parameter | Signal)
    }


def describe_leg(source: in_graph.Leg, soft: SoftPhase, sample: Trajectory, scales: Scales) -> Leg:
    """Return all that does not change with the bounds. The functions are tried on `sample`."""
    leg, layout, phase, capacity = Leg(), source.layout(), source.phase, source.capacity
    n, m = phase.plant.n_states, phase.plant.n_inputs
    leg.capacity, leg.likely_dt = capacity, sample.steps[0]
    leg.x, leg.u, leg.dt = layout.x.stop, layout.u.stop, layout.dt.stop
    leg.previous_u, leg.t, leg.ratios = (
        source.arrays[key].span.stop if key in source.arrays else -1
        for key in (PREVIOUS_INPUT, stage.t, "ratio")
    )
    leg.count = -1 if source.count is None else source.count.span.start
    leg.dt_stride, leg.has_free_lengths = not source.is_global, source.is_free
    leg.has_own_grid = not (isinstance(phase.grid, str) or source.is_free)
    leg.has_fixed_time = leg.t >= 0 and bool(np.all(source.arrays[stage.t].fixed))
    spans = data_spans(source.terms, layout)
    for name, parameter in soft.written.items():
        setattr(leg, name, first_place(spans.get(parameter)))
    leg.reserve(capacity * leg.has_own_grid, "shares")
    leg.reserve(n, "x_lower x_upper end_lower end_upper point slack")
    leg.reserve(m, "u_lower u_upper du_lower du_upper")
    _describe_dynamics(leg, phase, layout, sample)
    hold(leg, "series", _series(source, layout))
    hold(leg, "slacks", _slacks(source, soft, sample, scales))
    hold(leg, "windows", _windows(source, soft))
    stated = {key: term for key, term in source.terms.items() if key[0].isdigit()}
    stated = {key: term for key, term in stated.items() if term not in soft.added}
    at_end = [term for term in stated.values() if term.terminal and term.name != LANDING]
    checked = [
        t for t in stated.values() if t.is_state_constraint and (t.is_hard or t in soft.relaxed)
    ]
    leg.can_arrive = all(term.is_constraint for term in at_end)
    terms = checked + (at_end if leg.can_arrive else [])
    hold(leg, "conditions", [_condition(term, phase, spans, leg, sample) for term in terms])
    return leg


def take_limits(leg: Leg, phase: Phase) -> None:
    """Copy a phase's bounds."""
    leg.x_lower[:], leg.x_upper[:] = phase.x_bounds
    leg.end_lower[:], leg.end_upper[:] = phase.end_bounds or phase.x_bounds
    leg.u_lower[:], leg.u_upper[:] = phase.u_bounds
    leg.du_lower[:], leg.du_upper[:] = phase.du_bounds
    leg.shortest, leg.longest = phase.dt_bounds


def _describe_dynamics(leg: Leg, phase: Phase, layout: Layout, sample: Trajectory) -> None:
    plant, model = phase.plant, Model()
    routine = phase.dynamics.routine(phase.arguments(sample.states[0], sample.inputs[0]))
    vars(model)["code"] = code = current_kernel(routine)
    model.kernel, model.states, model.inputs = code.address, plant.n_states, plant.n_inputs
    model.timed, model.is_discrete = plant.time_varying, plant.dt is not None
    model.parameters = 0 if plant.params is None else len(plant.params)
    model.params = max(first_place(layout.data.get("params")), 0)
    model.stride = min(-(-(plant.n_inputs + 1) // WIDTH) * WIDTH, _MOST_LANES)
    model.reserve(routine.inputs * model.stride, "points")
    model.reserve(plant.n_states * model.stride, "rates")
    leg.model, leg.survey = model, survey_for(phase)
    leg.survey.kernel = code.address
    leg.survey.reserve(model.parameters, "params")
    for name, width in (("steps", 1), ("x", plant.n_states), ("u", plant.n_inputs)):
        leg.survey.reserve((leg.capacity + 1) * width, name)
    leg.is_explicit, leg.comparison = is_explicit(phase), comparison_for(phase, WIDTH)
    leg.comparison.dt_stride = leg.dt_stride
    leg.comparison.lanes.attach(routine, plant.params)


def _series(source: in_graph.Leg, layout: Layout) -> list[Series]:
    """List the arrays that follow N, but for the intervals and the times."""
    n, m = layout.x.width, layout.u.width
    rows: list[tuple[Span, float, int, Array]] = [
        (layout.x, 0.0, 0, np.ones(source.capacity + 1)),
        (layout.u, math.nan, n, np.ones(source.capacity)),
    ]
    for field in (key for key in source.arrays if isinstance(key, Field)):
        span = layout.fields[field.name]
        scale = field.scale(Scales(np.ones(n), np.ones(m), 1.0), source.capacity)
        factors = np.broadcast_to(scale, (source.capacity, span.width))
        source.rows("scale", field)[:] = factors
        first = {"states": 0, "inputs": n}.get(field.scaled_like, -1)
        rows.append((span, field.share, first, factors[:, 0].copy()))
    following = (span for span in layout.series.values() if span.surplus is not None)
    rows += [(span, math.nan, -1, np.ones(0)) for span in following]
    found = []
    for span, share, scaled_like, factors in rows:
        found.append(series := Series())
        series.flat, series.stop, series.width = span[:3]
        series.surplus, series.power = span.surplus or 0, span.power or 0
        series.share, series.scaled_like, series.factors = share, scaled_like, factors
    return found


def _row_size(term: Term, phase: Phase, sample: Trajectory, scales: Scales) -> float:
    """Return by how much a typical change of a state or an input changes a constraint."""
    n, sizes = len(scales.states), np.concatenate(scales[:2])
    centre = np.concatenate([sample.states[0], sample.inputs[0]])
    points = centre[:, None] + np.hstack([np.zeros((len(sizes), 1)), 0.1 * np.diag(sizes)])
    x, u = points[:n], points[n:]
    known: dict[Any, Any] = dict.fromkeys((stage.x, stage.x_next, stage.x_start), x)
    known |= {stage.u: u, stage.dt: scales.dt, stage.t: 0.0, stage.params: phase.plant.params}
    known |= {item: item._example for item in term.arguments if isinstance(item, Signal)}
    if not term.can_read(known):
        return 1.0
    values = term.values(known)
    size = 10 * float(np.abs(np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0.0)).max())
    return size if 0 < size < math.inf else 1.0


def _slacks(
    source: in_graph.Leg, soft: SoftPhase, sample: Trajectory, scales: Scales
) -> list[Slack]:
    """Scale all slacks, and list those that only a softened plan may use."""
    found, graph_scales = [], source.graph.live("scale")
    for key, term in source.terms.items():
        if term.soft is None or key not in source.edges:
            continue
        edges = source.edges[key]
        size = 1.0 if term in soft.added else _row_size(term, source.phase, sample, scales)
        graph_scales[edges.slack.span] = _SLACK_SCALE * size
        if term in soft.added or term in soft.relaxed:
            found.append(slack := Slack())
            own, prices = edges.slack.span, price_span(edges)
            slack.stop, slack.size, slack.unit = own.stop, own.stop - own.start, size
            slack.prices, slack.rows = prices.stop, prices.stop - prices.start
    return found


def _windows(source: in_graph.Leg, soft: SoftPhase) -> list[Window]:
    terms = {id(edges): source.terms.get(key) for key, edges in source.edges.items()}
    following = [array for array, _ in source.windows]
    singles = [edges for edges in source.edges.values() if all(edges is not a for a in following)]
    found = []
    for group in (*following, *singles):
        term = terms.get(id(group))
        for number, flags in enumerate(switches_of(group)):
            found.append(window := Window())
            window.flags, (window.members, window.width) = flags.reshape(-1), flags.shape
            window.follows_N = all(group is not single for single in singles)
            # After the edges come their slacks, their prices, and the edges that charge those.
            window.only_softened = term in soft.added or (term in soft.relaxed and number == 3)
    return found


def _condition(
    term: Term, phase: Phase, spans: dict[Any, Span], leg: Leg, sample: Trajectory
) -> Condition:
    n, m = phase.plant.n_states, phase.plant.n_inputs
    present: dict[Any, range] = dict.fromkeys((stage.x, stage.x_start), range(n))
    present |= dict.fromkeys((stage.u, PREVIOUS_INPUT), range(n, n + m))
    present |= {stage.dt: range(n + m, n + m + 1), stage.t: range(n + m + 1, n + m + 2)}
    point = np.concatenate([sample.states[0], sample.inputs[0], [sample.steps[0], 0.0]])
    sources, strides, samples = list[int](), list[int](), []
    for item in term.arguments:
        if item in present:
            places, values = [-1 - k for k in present[item]], point[present[item]]
        else:
            is_params = item is stage.params
            first = leg.model.params if is_params else first_place(spans[item])
            width = leg.model.parameters if is_params else spans[item].width
            places = list(range(first, first + width))
            values = np.ravel(_example(item, phase))
        sources += places
        strides += [len(places) * isinstance(item, Signal)] * len(places)
        samples.append(values[0] if is_scalar(item) else values)
    function: Any = term.edge_type.function
    routine, condition = function.routine(samples), Condition()
    vars(condition).update(code=current_kernel(routine), name=term.name)
    condition.kernel = vars(condition)["code"].address
    condition.inputs, condition.outputs = len(sources), routine.outputs
    condition.is_equality, condition.is_terminal = term.edge_type.kind == "equality", term.terminal
    condition.sources, condition.strides = np.array([sources, strides], dtype=np.int64)
    condition.reserve(len(sources) * WIDTH, "points")
    condition.reserve(routine.outputs * WIDTH, "values")
    return condition


def _example(item: Any, phase: Phase) -> Any:
    if item is stage.params:
        return phase.plant.params
    return item._example if isinstance(item, Signal) else item.value


def write_path(
    leg: Leg, layout: Layout, terms: dict[str, Term], path: Trajectory, flats: Any
) -> None:
    """Put a trajectory, with any multipliers that fit, into a plan's three flat arrays."""
    N = len(path.steps)
    layout.x.rows(flats, N)[:], layout.u.rows(flats, N)[:] = path.states, path.inputs
    layout.dt.rows(flats, N)[:, 0] = path.steps[: N if leg.dt_stride else 1]
    for field in {a for term in terms.values() for a in term.arguments if isinstance(a, Field)}:
        known = (path.fields or {}).get(field.name)
        layout.fields[field.name].rows(flats, N)[:] = field.guess(path) if known is None else known
    for key, (rows, _) in (path.series or {}).items():
        span = layout.series.get(key)
        if span is not None and span.rows(flats, N).shape == rows.shape:
            span.rows(flats, N)[:] = rows
    if path.params is not None and "params" in layout.data:
        layout.data["params"].rows(flats, N)[:] = path.params
