"""A plan whose states and inputs are polynomials."""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...hypergraph import ModelError
from ...hypergraph.arguments import Array, Indices
from ...solvers import Solution
from .. import storage
from ..plotting import plot_trajectory
from ..problem.check import PlanCheck
from ..problem.derived import derived
from ..problem.phase import Phase
from ..problem.plan import Plan, is_copy, joined, stacked
from ..problem.terms import Term
from .check import check_mesh
from .mesh import Interval, Mesh, input_nodes, to_legendre

_JUMP = 1e-2  # of an input's range


class MeshPlan(Plan):
    """What ``refine(plan, tolerance, method="hp")`` returns.

    `N` counts the intervals of its mesh, `time` holds their ends, and `inputs` their means.
    """

    def __init__(
        self,
        coarse: Plan,
        phases: tuple[Phase, ...] | None,
        mesh: Mesh,
        params: list[Any],
        solution: Solution,
        multipliers: list[tuple[Term, Array]],
    ) -> None:
        vars(self).update(coarse.__getstate__(), search=None, attempts=())
        self._coarse, self._own_phases, self._mesh, self._params = coarse, phases, mesh, params
        self.solution, self._multipliers = solution, multipliers
        self._counts = tuple(map(len, mesh))

    def _on_a_grid(self) -> Plan:
        return self._coarse

    def _phases(self) -> tuple[Phase, ...]:
        return self._own_phases or super()._phases()

    def _durations(self) -> list[float]:
        return [float(intervals[-1].end - intervals[0].begin) for intervals in self._mesh]

    def _part(self, k: int) -> Plan:
        phases = self._own_phases and self._own_phases[k : k + 1]
        own = self._mesh[k : k + 1], self._params[k : k + 1]
        part = MeshPlan(self._coarse.phases[k], phases, *own, self.solution, self._multipliers)
        nodes = slice(sum(self._counts[:k]), sum(self._counts[: k + 1]) + 1)
        part._saved_rows = {name: rows[:, nodes] for name, rows in self._saved_rows.items()}
        return part

    def _at_nodes(self, name: str) -> list[Array]:
        """Return each phase's states, inputs or costates at the ends of its intervals."""
        return [
            np.transpose([*(getattr(item, name)[0] for item in mesh), getattr(mesh[-1], name)[-1]])
            for mesh in self._mesh
        ]

    @derived
    def dt(self) -> float:
        """The length of the first interval."""
        return float(self._mesh[0][0].length)

    @property
    def cost(self) -> float:
        """The value of the cost; NaN for one phase of several."""
        return math.nan if self._is_part else self.solution.cost

    @derived
    def params(self) -> Array | None:
        """The plant's params in this plan."""
        return copy.copy(self._params[0])

    @derived
    def time(self) -> Array:
        """The N + 1 points of the mesh."""
        begins = [item.begin for item in itertools.chain(*self._mesh)]
        return np.array([*begins, self._mesh[-1][-1].end])

    @derived
    def states(self) -> Array:
        """The states at the points of the mesh; before the jump, where there is one."""
        return joined([x[:n] for x, n in zip(self._at_nodes("states"), self._sizes(), strict=True)])

    @derived
    def inputs(self) -> Array:
        """The mean input on each interval."""
        means = [
            [to_legendre(input_nodes(item.kind[1]))[0] @ item.inputs for item in intervals]
            for intervals in self._mesh
        ]
        return stacked(list(map(np.transpose, means)))

    @derived
    def switches(self) -> Array:
        """The times at which an input jumps."""
        intervals = list(itertools.chain(*self._mesh))
        before, after = (stacked([item.inputs[k][:, None] for item in intervals]) for k in (-1, 0))
        both = np.hstack([before, after])
        ranges = np.nanmax(both, axis=1) - np.nanmin(both, axis=1) + 1e-6 * np.nanmax(abs(both), 1)
        jumps = abs(after[:, 1:] - before[:, :-1]) > _JUMP * ranges[:, None]
        return self.time[1:-1][jumps.any(axis=0)]

    def _sample(self, k: Indices, share: Array) -> tuple[Array, Array]:
        states, inputs = (
            np.full((len(rows), len(k)), np.nan) for rows in (self.states, self.inputs)
        )
        numbers = np.repeat(np.arange(len(self._mesh)), self._counts)
        intervals = list(itertools.chain(*self._mesh))
        for index in np.unique(k).tolist():
            _, x, u = intervals[index].at(share[k == index])
            if self._own_phases:
                u = np.clip(u.T, *self._own_phases[numbers[index]].u_bounds).T
            size = self._sizes()[numbers[index]]
            states[:size, k == index], inputs[: len(u), k == index] = x[:size], u
        return states, inputs

    def _nodes(self) -> list[tuple[Phase, Array, Array, Array, Array | None]]:
        times = [np.array([*(item.begin for item in mesh), mesh[-1].end]) for mesh in self._mesh]
        values = self._at_nodes("states"), self._at_nodes("inputs")
        return list(zip(self._phases(), times, *values, self._params, strict=True))

    def _costates(self) -> list[Array]:
        return self._at_nodes("costates")

    def multiplier(self, term: Term) -> Array:
        """Return the multipliers of a terminal edge, or of a stage edge at all its points."""
        found = [rows.T for own, rows in self._multipliers if is_copy(own, term) and rows.size]
        if not found:
            raise ModelError(f"term must be a constraint of this plan, not {term!r}")
        return found[-1][:, 0].copy() if term.terminal else np.hstack(found)

    def sensitivity(self, by: Any) -> Any:
        """Refuse, since the mesh moves too."""
        raise ModelError("a plan on an adaptive mesh has no sensitivity; ask the one it came from")

    def _checked(self, samples: int, tolerance: float | None) -> PlanCheck:
        points = self._ends.points[1:]
        return check_mesh(self._phases(), self._mesh, self._params, points, samples, tolerance)

    def plot(self, ax: Any = None) -> Any:
        """Draw the polynomials, with a dot at each point of the mesh, and return the axes."""
        k, share = np.repeat(np.arange(self.N), 60), np.tile(np.linspace(0.0, 1.0, 60), self.N)
        time = self.time[k] + share * np.diff(self.time)[k]
        states, inputs = self._sample(k, share)
        ax = plot_trajectory(time, states, inputs[:, :-1], *self._labels(), ax=ax)
        np.ravel(ax)[0].plot(self.time, self.states.T, "k.", markersize=3)
        return ax

    def _arrays(self) -> dict[str, Any]:
        intervals = list(itertools.chain(*self._mesh))
        arrays = {f"grid_{key}": value for key, value in self._coarse._arrays().items()}
        arrays |= {name: getattr(self, name) for name in ("time", "states", "inputs", "tf", "cost")}
        arrays |= {"counts": self._counts, "kinds": [item.kind for item in intervals]}
        for name in ("states", "inputs", "costates"):
            arrays[f"node_{name}"] = np.concatenate([getattr(i, name).ravel() for i in intervals])
        arrays |= self._rows_to_save()
        arrays["widths"] = [(item.states.shape[1], item.inputs.shape[1]) for item in intervals]
        return arrays | {
            "params": self.params,
            "verdict": [self.solution.status, self.solution.detail],
        }


def restore_mesh(arrays: storage.Contents, coarse: Plan) -> Plan:
    """Return the plan that `_arrays` describes, given the one that it was refined from."""
    counts = arrays.checked("counts", "i", len(coarse.phases)).tolist()
    time = arrays.checked("time", "f", sum(counts) + 1).tolist()
    kinds, widths = (arrays.checked(name, "i", sum(counts), 2) for name in ("kinds", "widths"))
    if not (2 <= kinds.min() <= kinds.max() <= 20):
        raise ValueError("kinds")

    def rows(name: str, column: int) -> list[Array]:
        lengths = kinds[:, column] + 1 - column
        sizes = lengths * widths[:, column]
        parts = np.split(arrays.checked(f"node_{name}", "f", sizes.sum()), np.cumsum(sizes)[:-1])
        return [part.reshape(length, -1) for part, length in zip(parts, lengths, strict=True)]

    pins = [np.full(width, np.nan) for width in widths[:, 1]]
    nodes = rows("states", 0), rows("inputs", 1), pins, rows("costates", 0)
    intervals = map(Interval, time, time[1:], *nodes)
    mesh = [list(itertools.islice(intervals, count)) for count in counts]
    status, detail = arrays.checked("verdict", "U", 2).tolist()
    cost = float(arrays.checked("cost", "f"))
    solution = replace(coarse.solution, status=status, detail=detail, cost=cost)
    return MeshPlan(coarse, None, mesh, len(mesh) * [arrays.get("params")], solution, [])
