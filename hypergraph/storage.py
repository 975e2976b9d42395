"""Flat, growing arrays that hold a graph's numbers."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from .arguments import Array, as_choice
from .edge_types import EdgeType
from .errors import ModelError
from .kernels.routine import Routine


class Table:
    """Columns of equal length. Entries never move, and released ones are used again.

    Every table has these columns: `claimed`; `active`; `owner`, the handle that an entry belongs
    to; and `birth`, the graph's revision when it was added, which tells a reused entry from its
    past.
    """

    def __init__(self, **columns: Any) -> None:
        columns |= {"claimed": np.bool_, "active": np.bool_, "birth": np.int64}
        self._names = tuple(columns)
        for name, dtype in columns.items():
            setattr(self, name, np.zeros(8, dtype=dtype))
        # The garbage collector cannot see into an array of objects, and would free no graph.
        self.owner: list[Any] = []
        self.size = 0
        self._released: dict[int, list[int]] = defaultdict(list)

    if TYPE_CHECKING:

        def __getattr__(self, column: str) -> Any: ...

    def claim(self, length: int, owner: Any, birth: int) -> int:
        """Return the start of `length` adjacent active entries."""
        if self._released.get(length):
            start = self._released[length].pop()
        else:
            start, self.size = self.size, self.size + length
            if self.size > len(self.active):
                self._grow(max(self.size, 2 * len(self.active)))
        span = slice(start, start + length)
        self.claimed[span], self.active[span], self.birth[span] = True, True, birth
        self.owner[span] = [owner] * length
        return start

    def release(self, start: int, length: int) -> None:
        """Give entries back."""
        span = slice(start, start + length)
        self.claimed[span], self.active[span], self.owner[span] = False, False, [None] * length
        self._released[length].append(start)

    def _grow(self, capacity: int) -> None:
        for name in self._names:
            old = getattr(self, name)
            new = np.zeros((capacity, *old.shape[1:]), dtype=old.dtype)
            new[: len(old)] = old
            setattr(self, name, new)


class Batch(Table):
    """All edges of one type whose vertices have the same lengths.

    Row i of `components` lists where edge i finds its inputs. `first_row` is where its
    multipliers are kept.
    """

    def __init__(self, edge_type: EdgeType, routine: Routine, jacobian: Routine | None) -> None:
        super().__init__(components=(np.int64, (routine.inputs,)), first_row=np.int64)
        self.edge_type, self.routine, self.jacobian = edge_type, routine, jacobian
        self.is_constraint = edge_type.kind in ("equality", "inequality")
        self.users = 0
        self.soft_type: EdgeType | None = None
        if edge_type.kind == "cost" and routine.outputs != 1:
            raise ModelError(
                f"the cost {edge_type.name} returns an output of length {routine.outputs} instead "
                "of 1; sum the values, or use least_squares"
            )
        if jacobian and (
            jacobian.outputs % routine.outputs
            or jacobian.outputs > routine.outputs * routine.inputs
        ):
            raise ModelError(
                f"the jacobian of {edge_type.name} returns {jacobian.outputs} numbers, which is no "
                f"matrix of {routine.outputs} rows and at most {routine.inputs} columns"
            )


class Store:
    """The tables of a graph: all that its handles and its programs need of it."""

    def __init__(self) -> None:
        self._components = Table(
            value=np.float64, lower=np.float64, upper=np.float64, scale=np.float64, fixed=np.bool_
        )
        self._rows = Table()
        self._batches: dict[Any, Batch] = {}
        # The arrays of vertices and of edges, in the order in which they were added.
        self._groups: dict[Any, None] = {}
        # Additions and removals count as revisions. Windows, masks and bounds count as switches,
        # which leave every array where it is.
        self._revision = 0
        self._switches = 0

    @property
    def values(self) -> Array:
        """The live, flat array of all values; a vertex's `span` indexes it.

        Writes to it are not checked. Adding a vertex may replace it.
        """
        return self._components.value[: self._components.size]

    @property
    def revision(self) -> int:
        """A count that rises with each addition and removal."""
        return self._revision

    @property
    def births(self) -> tuple[Any, Any]:
        """The revision that added each entry of `values`, and each of a flat multiplier array."""
        return self._components.birth[: self._components.size], self._rows.birth[: self._rows.size]

    def live(self, attribute: str) -> Any:
        """Return the live, flat array of "value", "lower", "upper", "scale" or "fixed".

        This is for loops in which the checks of `Vertex.update` would show. Call `switched`
        after writing to bounds or masks. Adding a vertex may replace the array.
        """
        as_choice(attribute, "attribute", ("value", "lower", "upper", "scale", "fixed"))
        return getattr(self._components, attribute)[: self._components.size]

    def switched(self) -> None:
        """Report that bounds or masks were changed through `live`."""
        self._switches += 1
