"""Users' own edges and parameters, described apart from any one graph."""

from __future__ import annotations

import enum
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...hypergraph import EdgeType, ModelError
from ...hypergraph.admission import as_weight, edge_name
from ...hypergraph.arguments import Array, as_array, as_vector


class stage(enum.Enum):
    """The vertices of one interval, as arguments for `MinimumTime.add_stage_edge`."""

    x = "x"
    u = "u"
    dt = "dt"
    x_next = "x_next"
    u_next = "u_next"


class Parameter:
    """A number or vector that edges read. A change counts from the next solve or step on."""

    def __init__(self, name: str, value: Any) -> None:
        if not isinstance(name, str):
            raise ModelError(f"name must be a string, not {name!r}")
        self.name = name
        self._scalar = as_array(value, f"value of {name}").ndim == 0
        self._value = as_vector(value, f"value of {name}")

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {np.asarray(self.value).tolist()})"

    @property
    def value(self) -> Any:
        """A float or an array. Assign a new one of the same length, or edit it in place."""
        return float(self._value[0]) if self._scalar else self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._value = as_vector(value, f"value of {self.name}", self._value.size)


@dataclass(frozen=True, eq=False)
class Term:
    """An edge on every stage, or on the last, of whatever horizon is built."""

    edge_type: EdgeType
    arguments: tuple[stage | Parameter, ...]
    name: str
    terminal: bool = False
    soft: float | None = None

    def __repr__(self) -> str:
        return f"Term({self.name!r}, {self.edge_type.kind})"

    @property
    def is_constraint(self) -> bool:
        """Whether it is an equality or an inequality."""
        return self.edge_type.kind in ("equality", "inequality")

    @property
    def first(self) -> int:
        """Its first stage. A constraint on the state alone skips the start, which is given."""
        stages = {item for item in self.arguments if isinstance(item, stage)}
        return int(self.is_constraint and stages == {stage.x})

    @property
    def missing(self) -> int:
        """By how many its edges fall short of N; the last interval has no next input."""
        return int(stage.u_next in self.arguments)

    def values(self, known: dict[stage, Array]) -> Array:
        """Evaluate at many points: a column each, or one vector that all of them share."""
        samples, blocks = [], []
        for item in self.arguments:
            array = np.asarray(item.value if isinstance(item, Parameter) else known[item])
            scalar = item is stage.dt or not array.ndim
            blocks.append(array.reshape(1 if scalar else len(array), -1))
            samples.append(blocks[-1][0, 0] if scalar else blocks[-1][:, 0])
        function: Any = self.edge_type.function
        return function.routine(samples).run(*blocks, count=max(b.shape[1] for b in blocks))

    def misses(self, known: dict[stage, Array]) -> Array:
        """Return by how much a constraint is broken at many points."""
        values = self.values(known)
        return np.abs(values) if self.edge_type.kind == "equality" else np.maximum(values, 0.0)


def make_term(
    edge_type: Any,
    arguments: tuple[Any, ...],
    terminal: bool,
    soft: Any,
    name: str | None,
    parameters: list[Parameter],
) -> Term:
    """Check what a user has asked for, and freeze the edge type."""
    name = edge_name(edge_type, name)
    allowed = [stage.x, stage.u, stage.dt] if terminal else list(stage)
    for item in arguments:
        if not any(item is known for known in (*allowed, *parameters)):
            choices = ", ".join(map(str, allowed))
            raise ModelError(
                f"{name} can read {choices} and this problem's parameters, not {item!r}"
            )
    if not any(isinstance(item, stage) for item in arguments):
        raise ModelError(f"{name} must read a vertex of the stage, such as stage.x")
    _check_arity(edge_type, len(arguments))
    soft = None if soft is None else as_weight(soft, edge_type, name)
    return Term(edge_type.frozen(), arguments, name, terminal, soft)


def _check_arity(edge_type: EdgeType, count: int) -> None:
    try:
        signature = inspect.signature(edge_type.function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(count))
    except TypeError as error:
        raise ModelError(
            f"{edge_type.name}{signature} cannot take {count} vertices: {error}"
        ) from None


def try_out(term: Term, states: int, inputs: int) -> None:
    """Refuse a function that is wrong at any point, before it can spoil every later solve."""
    x, u = np.ones(states), np.ones(inputs)
    made_up = {stage.x: x, stage.x_next: x, stage.u: u, stage.u_next: u, stage.dt: 1.0}
    values = [
        item.value if isinstance(item, Parameter) else made_up[item] for item in term.arguments
    ]
    try:
        with np.errstate(all="ignore"):
            outputs = len(term.edge_type(*values))
    except ModelError as error:
        # Any other failure may be due to the made-up point.
        if isinstance(error.__cause__, IndexError | TypeError | NameError | AttributeError):
            raise ModelError(f"{term.name} at stage {term.first}: {error}") from error.__cause__
    else:
        if term.edge_type.kind == "cost" and outputs != 1:
            raise ModelError(
                f"the cost {term.name} returns an output of length {outputs} instead of 1"
            )
