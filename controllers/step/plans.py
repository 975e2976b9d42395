"""Plans on their way out of the compiled step, and into it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...hypergraph.arguments import Array
from ...solvers import Solution
from ...solvers.realtime.state import CONVERGED, STATUSES, UNFINISHED
from ..problem.layout import Layout
from ..problem.plan import Plan
from ..problem.problem import Ends, Problem
from ..problem.result import Result
from ..problem.trajectory import Path, Scales
from . import state
from .binding import Binding
from .describing import write_path

_RESIDUALS = ("violation", "infeasibility", "stationarity", "complementarity")


class Shape(NamedTuple):
    """What it takes to read the plans of one binding, without holding on to its memory."""

    problem: Problem
    layouts: tuple[Layout, ...]
    size: int
    rows: int
    solvers: tuple[str, str, str]
    graph: tuple[int, int]

    @classmethod
    def of(cls, binding: Binding) -> Shape:
        """Describe a binding as it is now."""
        c, graph = binding.control, binding.graph
        solvers = "realtime", "interior", binding.solver.name
        return cls(
            binding.problem,
            binding.layouts,
            c.size,
            c.rows,
            solvers,
            (graph.identity, graph.revision),
        )

    def parts(self, data: Array) -> list[Array]:
        """Return a plan's three flat arrays, and then its points and its scales by phase."""
        count, n = len(self.layouts), self.layouts[0].x.width
        *flats, points, scales = np.split(
            data, np.cumsum([self.size, self.rows, self.size, count * n])
        )
        return [*flats, points.reshape(count, n), scales.reshape(count, -1)]

    def result(self, header: bytes, data: Array) -> Result:
        """Read a copy of a compiled plan."""
        plan, n = state.Plan.from_buffer_copy(header), self.layouts[0].x.width
        *flats, points, scales = self.parts(data)
        first, layouts = plan.first, self.layouts[plan.first :]
        verdict = STATUSES[plan.outcome], self.solvers[plan.solver], plan.cost, plan.iterations
        numbers: list[Any] = [*verdict, *(getattr(plan, name) for name in _RESIDUALS), *flats]
        solution = Solution(*numbers, plan.seconds, plan.derivative_seconds, self.graph)  # type: ignore[call-arg]
        ends = Ends((layouts[0].x.rows(flats, plan.N)[0], *points[first:]), plan.t_start)
        sizes = tuple(Scales(row[:n], row[n:-1], row.item(-1)) for row in scales[first:])
        counts = plan.N, *self.problem.counts[first + 1 :]
        return Result(self.problem, first, layouts, counts, sizes, ends, solution)


class _UnreadPlan(Plan):
    """Turns into a `Plan` when it is first read, which most plans of a loop never are."""

    def __getattr__(self, name: str) -> Any:
        self._read()
        return getattr(self, name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        self._read()
        return self.__reduce_ex__(protocol)

    def _read(self) -> None:
        if (unread := vars(self).get("_unread")) is not None:
            self._hold(Shape.result(*unread))
            self.__class__ = Plan  # type: ignore[assignment]
            vars(self).pop("_unread", None)


def copy_of(shape: Shape, plan: state.Plan) -> Plan:
    """Return a user's plan that later steps leave as it is."""
    copy = _UnreadPlan.__new__(_UnreadPlan)
    copy._unread = shape, bytes(plan), plan.data.copy()  # type: ignore[attr-defined]
    return copy


def load_path(
    binding: Binding, path: Path, sizes: tuple[Scales, ...], ends: Ends, into: state.Plan
) -> None:
    """Write a path whose phases are the last of the binding's, and whose N it has room for."""
    c, first = binding.control, len(binding.legs) - len(path)
    *flats, points, scales = Shape.of(binding).parts(into.data)
    into.data[:] = 0.0
    flats[0][:], points[first:] = c.given, ends.points[1:]
    for k, (leg, own) in enumerate(zip(path, sizes, strict=True), first):
        write_path(binding.legs[k], binding.layouts[k], binding.problem.terms[k], leg, flats)
        scales[k] = *own.states, *own.inputs, own.dt
    c.serial += 1
    into.exists, into.serial, into.age, into.status = True, c.serial, 0.0, state.OPTIMAL
    into.is_soft = into.gives_way = False
    into.first, into.N, into.dt = first, len(path[0].steps), path[0].steps[0]
    into.tf, into.t_start = sum(leg.steps.sum() for leg in path), ends.t_start
    into.outcome, into.solver, into.iterations = UNFINISHED, state.BY_INTERIOR, 0


def load(binding: Binding, result: Result, into: state.Plan, path: Path) -> None:
    """Write a result, on the grid of `path`."""
    load_path(binding, path, result.scales, result.ends, into)
    into.outcome = CONVERGED if result.converged else UNFINISHED
    for name in ("cost", *_RESIDUALS):
        setattr(into, name, getattr(result.solution, name))
