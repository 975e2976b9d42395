"""Edges and what they read, described apart from any one graph."""

from __future__ import annotations

import abc
import enum
import inspect
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, ModelError
from ...hypergraph.admission import as_weight, edge_name
from ...hypergraph.arguments import Array
from ...plants import Plant
from .parameters import Parameter, Signal
from .trajectory import Scales, Trajectory

_LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


class stage(enum.Enum):
    """The vertices of one interval, as arguments for `OptimalControl.add_stage_edge`.

    `t` is the time of `x`, `x_start` the first state of the whole plan, and `params` the plant's.
    `u_previous` is the input of the interval before. At stage 0 it is the one that a controller
    has applied last, or else the admissible one nearest to zero. `z` are the algebraic states.
    """

    x = "x"
    u = "u"
    dt = "dt"
    x_next = "x_next"
    u_next = "u_next"
    u_previous = "u_previous"
    t = "t"
    x_start = "x_start"
    params = "params"
    z = "z"


class Count:
    """Stands for the present number of intervals, as an argument of a term."""


class Field(abc.ABC):
    """Further variables with a vertex per interval, which exist because a term reads them.

    Their guess and scale follow from those of the states and inputs.
    """

    name: str
    labels: Sequence[str] | None = None
    # Whose scales it follows: "states", "inputs" or "", and at what share of an interval its rows
    # are states.
    scaled_like, share = "states", math.nan

    @abc.abstractmethod
    def guess(self, trajectory: Trajectory) -> Array:
        """Return a row per interval."""

    def scale(self, scales: Scales, N: int) -> Array:
        """Return the size of a typical change, in one row or in one for each of N intervals."""
        return scales.states

    def bounds(self, phase: Any) -> tuple[Any, Any]:
        """Return the lower and the upper limits in a phase."""
        return -np.inf, np.inf


class _PreviousInput(Field):
    """What `stage.u_previous` stands for. An equality ties it to the input before."""

    name, scaled_like = "u_previous", "inputs"

    def guess(self, trajectory: Trajectory) -> Array:
        return np.vstack([trajectory.inputs[:1], trajectory.inputs[:-1]])

    def scale(self, scales: Scales, N: int) -> Array:
        return scales.inputs

    def __reduce__(self) -> str:
        return "PREVIOUS_INPUT"


PREVIOUS_INPUT = _PreviousInput()
Argument = stage | Parameter | Signal | Field | Count


@dataclass(frozen=True, eq=False)
class Term:
    """An edge on every stage, or on the last, of whatever horizon is built.

    `labels` names the outputs, and `rank` sorts the rows of one stage. The multipliers are
    proportional to the interval's length to the given `power`. With `after_start`, the edges
    read the nodes 1 to N.
    """

    edge_type: EdgeType
    arguments: tuple[Argument, ...]
    name: str
    terminal: bool = False
    soft: float | tuple[float, float] | None = None
    labels: Sequence[str] | None = None
    rank: int = 3
    power: int = 1
    after_start: bool = False
    # Copies made with `replace` share this, so a user's handle finds them.
    identity: Any = field(default_factory=uuid.uuid4)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"identity": uuid.uuid4()} | state)

    def __repr__(self) -> str:
        return f"Term({self.name!r}, {self.edge_type.kind})"

    @property
    def is_constraint(self) -> bool:
        """Whether it is an equality or an inequality."""
        return self.edge_type.kind in ("equality", "inequality")

    @property
    def is_hard(self) -> bool:
        """Whether it is a constraint that may not be broken."""
        return self.is_constraint and self.soft is None

    @property
    def variables(self) -> set[stage | Field]:
        """Which of a stage's own variables it reads."""
        read = {item for item in self.arguments if isinstance(item, stage | Field)}
        return read - {stage.t, stage.params, stage.x_start}

    @property
    def is_state_constraint(self) -> bool:
        """Whether it holds at every node, and no input can help it there."""
        return self.is_constraint and not self.terminal and self.variables == {stage.x}

    @property
    def first(self) -> int:
        """Its first stage. A constraint on the state alone skips the start, which is given."""
        return int(self.after_start or self.is_state_constraint)

    @property
    def missing(self) -> int:
        """By how many its edges fall short of N; the last interval has no next input."""
        return int(stage.u_next in self.arguments)

    def can_read(self, known: Mapping[Any, Any]) -> bool:
        """Tell whether `known` holds all that `values` needs."""
        return all(isinstance(item, Parameter) or item in known for item in self.arguments)

    def values(self, known: Mapping[Any, Any]) -> Array:
        """Evaluate at many points: a column each, or one vector that all of them share."""
        samples, blocks = [], []
        for item in self.arguments:
            is_present = isinstance(item, Parameter) and item not in known
            array = np.asarray(item.value if is_present else known[item])  # type: ignore[union-attr]
            scalar = is_scalar(item)
            blocks.append(array.reshape(1 if scalar else len(array), -1))
            samples.append(blocks[-1][0, 0] if scalar else blocks[-1][:, 0])
        function: Any = self.edge_type.function
        return function.routine(samples).run(*blocks, count=max(b.shape[1] for b in blocks))

    def misses(self, known: Mapping[Any, Any]) -> Array:
        """Return by how much a constraint is broken at many points."""
        values = self.values(known)
        return np.abs(values) if self.edge_type.kind == "equality" else np.maximum(values, 0.0)

    def costs(self, known: Mapping[Any, Any]) -> Array:
        """Return what a cost or a soft constraint adds to the cost at many points."""
        kind = self.edge_type
        if self.soft is not None:
            linear, quadratic = self.soft if isinstance(self.soft, tuple) else (self.soft, 0.0)
            misses = self.misses(known)
            return (misses * (linear + quadratic * misses)).sum(axis=0)
        if kind.kind == "cost":
            return self.values(known)[0]
        squares = (self.values(known) / kind.f_scale) ** 2
        return kind.f_scale**2 * _LOSSES[kind.loss](squares).sum(axis=0)


def is_scalar(argument: Argument) -> bool:
    """Tell whether an edge receives a float for this argument."""
    if isinstance(argument, Parameter | Signal):
        return argument._scalar
    return argument is stage.dt or argument is stage.t or isinstance(argument, Count)


def make_term(
    edge_type: Any,
    arguments: tuple[Any, ...],
    terminal: bool,
    soft: Any,
    name: str | None,
    parameters: Sequence[Parameter | Signal],
) -> Term:
    """Check what a user has asked for, and freeze the edge type."""
    name = edge_name(edge_type, name)
    allowed = [item for item in stage if not (terminal and item.name.endswith("_next"))]
    for item in arguments:
        if not any(item is known for known in (*allowed, *parameters)):
            choices = ", ".join(map(str, allowed))
            raise ModelError(
                f"{name} can read {choices} and this problem's parameters and signals, not {item!r}"
            )
    if not any(isinstance(item, stage) for item in arguments):
        raise ModelError(f"{name} must read a vertex of the stage, such as stage.x")
    if not takes(edge_type.function, len(arguments)):
        signature = inspect.signature(edge_type.function)
        raise ModelError(f"{edge_type.name}{signature} cannot take {len(arguments)} vertices")
    soft = None if soft is None else as_weight(soft, edge_type, name)
    arguments = tuple(PREVIOUS_INPUT if item is stage.u_previous else item for item in arguments)
    return Term(edge_type.frozen(), arguments, name, terminal, soft)


def takes(function: Any, count: int) -> bool:
    """Tell whether a function can be called with so many arguments, as far as it says."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def try_out(term: Term, plant: Plant) -> None:
    """Refuse a function that is wrong at any point, before it can spoil every later solve."""
    params = plant.params
    if params is None and stage.params in term.arguments:
        raise ModelError(f"{term.name} reads stage.params, but the plant has no params")
    x, u = np.ones(plant.n_states), np.ones(plant.n_inputs)
    made_up: dict[Any, Any] = dict.fromkeys((stage.x, stage.x_next, stage.x_start), x)
    made_up |= {stage.u: u, stage.u_next: u, stage.dt: 1.0, stage.t: 1.0, stage.params: params}
    made_up |= {PREVIOUS_INPUT: u, stage.z: np.ones(len(plant.algebraic_names))}
    for item in term.arguments:
        if isinstance(item, Parameter | Signal):
            made_up[item] = item.value if isinstance(item, Parameter) else item._example
    try:
        with np.errstate(all="ignore"):
            outputs = len(term.edge_type(*[made_up[item] for item in term.arguments]))
    except ModelError as error:
        # Any other failure may be due to the made-up point.
        if isinstance(error.__cause__, IndexError | TypeError | NameError | AttributeError):
            raise ModelError(f"{term.name} at stage {term.first}: {error}") from error.__cause__
    else:
        if term.edge_type.kind == "cost" and outputs != 1:
            raise ModelError(
                f"the cost {term.name} returns an output of length {outputs} instead of 1"
            )
