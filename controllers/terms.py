"""Users' own edges and parameters, described apart from any one graph."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..hypergraph import EdgeType, ModelError
from ..hypergraph.arguments import as_array, as_vector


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
