"""The setters of an exported controller, and the root that ties them to its step."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...hypergraph.native import Struct
from ..problem.parameters import Parameter
from ..step.binding import Binding
from ..step.describing import hold
from ..step.entry import step
from . import runtime
from .dual import Dual, Region
from .runtime import BOUNDS, FINITE, NUMBER, PARTIAL, WEIGHTS, WHOLE_NUMBER, Library, Setter


class Function(NamedTuple):
    """A setter as C sees it. `size` says how long its arrays are."""

    name: str
    summary: str
    size: str
    setter: Setter


def _addresses(values: Array) -> list[int]:
    """Return the address of each number of a view, in the view's own order."""
    offsets = np.tensordot(values.strides, np.indices(values.shape), 1)
    return (values.ctypes.data + offsets).ravel().tolist()


def _field(struct: Struct, name: str) -> list[int]:
    return [struct.address + 8 * list(struct.fields).index(name)]


def _setter(
    kind: int, length: int, pairs: Sequence[tuple[int, int]], flag: Sequence[int] = (0,)
) -> Setter:
    setter = Setter()
    setter.kind, setter.length, setter.count, setter.flag = kind, length, len(pairs), flag[0]
    setter.sources, setter.targets = np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy()
    return setter


def _in_order(kind: int, targets: list[int], flag: Sequence[int] = (0,)) -> Setter:
    return _setter(kind, len(targets), list(enumerate(targets)), flag)


def _bounds(
    binding: Binding, fields: Sequence[str], present: Any, parameter_name: str, users: Any = ()
) -> Setter:
    """Return a setter of the legs' arrays, and of the parameters that list the finite bounds."""
    pairs: list[Any] = []
    for leg in binding.legs:
        for name in fields:
            sides = getattr(leg, f"{name}_lower"), getattr(leg, f"{name}_upper")
            pairs += enumerate([*_addresses(sides[0]), *_addresses(sides[1])])
    is_finite = np.isfinite(present).ravel()
    for parameter, values in binding.parameters.items():
        if parameter.name == parameter_name and parameter not in users:
            pairs += zip(np.flatnonzero(is_finite).tolist(), _addresses(values), strict=True)
    setter = _setter(BOUNDS, len(present[0]), pairs)
    setter.is_finite, setter.keeps_sides = is_finite, bool(parameter_name)
    return setter


def _weights(binding: Binding, root: Parameter, size: int) -> Setter:
    targets = _addresses(binding.parameters[root])
    diagonal = np.arange(size) if len(targets) == size else np.diag(np.arange(size) + 1) - 1
    return _setter(WEIGHTS, size, list(zip(diagonal.ravel().tolist(), targets, strict=True)))


def _timing(binding: Binding) -> list[Function]:
    c, after = binding.control, "for the next step alone"
    found = [
        Function("time", f"The present time, {after}.", "", _in_order(NUMBER, _field(c, "t"))),
        Function(
            "elapsed",
            f"The time since the last step if that was not its dt, {after}.",
            "",
            _in_order(NUMBER, _field(c, "elapsed")),
        ),
        Function(
            "last_input",
            "The input that is acting, against which rate limits and R_delta hold.",
            "N_INPUTS",
            _in_order(FINITE, _addresses(c.last_input), _field(c.memory, "has_input")),
        ),
    ]
    if c.leg_count > 1 and c.settings.arrives:
        setter = _in_order(WHOLE_NUMBER, _field(c, "phase"))
        found.append(Function("phase", f"The phase that the plant is in, {after}.", "", setter))
    r = c.reference
    if r.rows > 1:
        summary = f"A target for each node, with NAN where it is free, {after}."
        setter = _in_order(PARTIAL, _addresses(r.preview.T), _field(r, "has_preview"))
        found.append(Function("preview", summary, "(MAX_N + 1) * N_STATES", setter))
        summary = f"The inputs from which the cost measures on each interval, {after}."
        setter = _in_order(FINITE, _addresses(r.inputs.T[:-1]), _field(r, "has_inputs"))
        found.append(Function("u_reference", summary, "MAX_N * N_INPUTS", setter))
    return found


def _limits(binding: Binding, x_bounds: Any, users: Any) -> list[Function]:
    phase, kept = binding.problem.phases[0], "Those that are infinite must stay so, and no others."
    for other in binding.problem.phases:
        for name in ("u_bounds", "x_bounds", "du_bounds"):
            if not np.array_equal(getattr(other, name), getattr(phase, name)):
                return []
    setter = _bounds(binding, ["u"], phase.u_bounds, "")
    found = [Function("u_bounds", "The limits on the inputs.", "N_INPUTS", setter)]
    if np.isfinite(x_bounds).any():
        setter = _bounds(
            binding, ["x", "end"] if phase.bounds_states else [], x_bounds, "bounds", users
        )
        found.append(Function("x_bounds", f"The limits on the states. {kept}", "N_STATES", setter))
    if phase.limits_rates:
        setter = _bounds(binding, ["du"], phase.du_bounds, "du_bounds", users)
        summary = f"The limits on the inputs' rates. {kept}"
        found.append(Function("du_bounds", summary, "N_INPUTS", setter))
    return found


def _data(binding: Binding, roots: dict[str, Parameter], users: Any) -> list[Function]:
    c, found = binding.control, []
    for name, root in roots.items():
        size, count = ("N_STATES", c.states) if name in ("Q", "P") else ("N_INPUTS", c.inputs)
        summary = f"The weights {name}, as the diagonal of their matrix."
        found.append(Function(name, summary, size, _weights(binding, root, count)))
    for plant, values in binding.params.items():
        summary = f"The params of the plant {plant.name}."
        found.append(
            Function("params", summary, str(len(values)), _in_order(FINITE, _addresses(values)))
        )
    for item in users:
        if item in binding.parameters:
            targets = _addresses(binding.parameters[item])
            setter, summary = _in_order(FINITE, targets), f"The parameter {item.name}."
            found.append(Function(f"parameter_{item.name}", summary, str(len(targets)), setter))
        elif tables := [rows[-item._N - 1 :] for _, own, rows in binding.signals if own is item]:
            pairs = [pair for rows in tables for pair in enumerate(_addresses(rows))]
            setter, summary = (
                _setter(FINITE, tables[0].size, pairs),
                f"The signal {item.name}, node by node.",
            )
            found.append(Function(f"signal_{item.name}", summary, str(setter.length), setter))
    return found


def functions_of(binding: Binding, mpc: Any) -> list[Function]:
    """Return the setters that a controller needs, under distinct names that C accepts."""
    found: dict[str, Function] = {}
    users, roots = mpc._definition._parameters, getattr(mpc._definition, "roots", {})
    for function in (
        *_timing(binding),
        *_limits(binding, mpc.x_bounds, users),
        *_data(binding, roots, users),
    ):
        name = stem = "set_" + re.sub(r"[^0-9A-Za-z]+", "_", function.name)[:48]
        while name in found:
            name = f"{stem}_{len(found)}" if name == stem else f"{name}_"
        found[name] = function._replace(name=name)
    return list(found.values())


def describe_dual(regions: Sequence[Any], dt: float, heeds_pushes: bool, states: int) -> Dual:
    """Return the switch for some `TerminalRegion`s; with none, the MPC is alone."""
    dual, described = Dual(), []
    for law, S, room in regions:
        basis, (energy, decay) = law.tangent.basis, law.loop.lyapunov
        described.append(region := Region())
        region.target, region.steady = law.x_f.copy(), law.u_f.copy()
        region.gain = np.ascontiguousarray(law.loop.K @ basis.T)
        region.shape, region.energy = (
            np.ascontiguousarray(basis @ M @ basis.T) for M in (S, energy)
        )
        region.lower, region.upper = (side.copy() for side in law.u_bounds)
        region.room, region.decay = room, decay
        region.contraction, region.growth = law.loop.contraction, law.loop.growth
    hold(dual, "regions", described)
    dual.dt, dual.heeds_pushes = dt, heeds_pushes
    dual.reserve(states, "offset last_offset work")
    return dual


def library_of(binding: Binding, functions: list[Function], dual: Dual) -> Library:
    """Return the root for a binding, which from now on asks nothing of Python."""
    root, c = Library(), binding.control
    root.serve, root.run_step, root.budget = runtime.serve.address, step.address, math.inf
    root.control, root.dual = c, dual
    root.setters = np.array([function.setter.address for function in functions], dtype=np.int64)
    c.host = c.run_probe = c.probe = c.settings.has_python = c.settings.may_exchange = 0
    c.elapsed = c.t = math.nan
    c.reference.has_preview = c.has_plan = 0
    c.s.clock.counter = c.s.clock.writes = 0
    return root
