"""A graph in the form that solvers need."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..admission import check_edge_size
from ..arguments import Array, as_choice
from ..errors import ModelError
from ..handles import Edge
from ..kernels.following import Follower
from ..kernels.interrupts import interruptible
from ..kernels.locking import COMPILING
from ..kernels.vector_code import WIDTH
from ..storage import Batch, Store
from . import layout
from .evaluation import CURVATURES, SLOPES, evaluate
from .exact import DERIVATIVES, FOR_CURVATURES, FOR_LENGTHS, FOR_SLOPES, exact_schedule
from .stencil import Recipe, attach_edges, attach_kernels, build_stencil, routines_of
from .structs import FULL_CURVATURE, GAUSS_NEWTON_COST_ONLY, LANES, Arrays, Scratch, Stencil

DIFFERENCES = ("accurate", "paper")
# Automatic scaling takes two evaluations a solve. For fewer edges, differences make them sooner
# than exact code is written.
_MANY_EDGES = 2000


class Program:
    """A graph's cost, constraints and derivatives as vectors and sparse triplets.

    Columns and rows are in storage order, not in that of the graph's patterns. Call `refresh`
    after the graph has changed, then `load` and `evaluate`, and read the results from `arrays`.
    Each program has its own memory, so that several can work on one graph in threads.

    Parameters
    ----------
    graph : Graph
        The problem.
    exact : bool
        Leave out the derivatives that are known to be zero. Otherwise each edge has dense blocks.
    differences : {"accurate", "paper"}
        Fourth-order steps that follow each variable's scale, or the paper's absolute steps.
    derivatives : {"differences", "exact", "auto"}
        "exact" differentiates each function's trace, and "auto" does so where that is cheaper.
        Both use differences for a function that has no trace, and at points where an exact
        derivative is not finite or a comparison is tied. With the paper's steps, "auto" means
        differences.

    Attributes
    ----------
    arrays : Arrays
        The layout, and the inputs and results of an evaluation. Its arrays may be longer than
        the sizes `n`, `m`, `jacobian_size` and `hessian_size`.
    allocations, layouts : int
        How often the arrays have been replaced, and how often the layout has changed.
    calls_python : bool
        Whether an edge runs through a Python callback; known after `compile`.
    """

    def __init__(
        self,
        graph: Store,
        *,
        exact: bool = True,
        differences: str = "accurate",
        derivatives: str = "differences",
    ) -> None:
        self.graph: Any = graph
        self.exact = exact
        self.derivatives = as_choice(derivatives, "derivatives", DERIVATIVES)
        if (derivatives, differences) == ("auto", "paper"):
            self.derivatives = "differences"
        self.arrays = Arrays()
        self.arrays.differenced = self.derivatives == "differences"
        self.arrays.paper_steps = as_choice(differences, "differences", DIFFERENCES) == "paper"
        self.arrays.trust_jacobians = self.arrays.notes_lengths = 1
        self.arrays.cost_factor = 1.0
        self.arrays.scratch, self.arrays.stencil = Scratch(), Stencil()
        self.allocations = self.layouts = 0
        self.calls_python = False
        self._parts: dict[Batch, tuple[Recipe, Stencil]] = {}
        self._revision = self._switches = self._compiled = -1
        self._follower = Follower(())
        self._prepared: set[tuple[int, int]] = set()

    @property
    def has_jacobians(self) -> bool:
        """Whether an edge brings its own Jacobian."""
        return any(batch.jacobian for batch in self._parts)

    @property
    def follows_values(self) -> bool:
        """Whether a function reads objects, lists or dicts, whose changes `refresh` picks up."""
        return any(item.is_live for batch in self._parts for item in routines_of(batch))

    @property
    def has_curved_cost(self) -> bool:
        """Whether a cost or least-squares edge has second derivatives."""
        return any(part[1].pairs and not batch.is_constraint for batch, part in self._parts.items())

    @property
    def has_least_squares(self) -> bool:
        """Whether an edge is a sum of squares."""
        return any(batch.edge_type.kind == "least_squares" for batch in self._parts)

    @property
    def has_curved_residuals(self) -> bool:
        """Whether Gauss-Newton leaves out any second derivative of a least-squares edge."""
        return any(
            batch.edge_type.kind == "least_squares" and (stencil.loss or stencil.pair_curved.any())
            for batch, (_, stencil) in self._parts.items()
        )

    def set_curvature(self, curvature: int) -> None:
        """Choose the Hessian's second derivatives, as `layout.set_curvature` does."""
        p = self.arrays
        p.curvature = curvature
        cost_only = curvature == GAUSS_NEWTON_COST_ONLY
        p.hessian_size = p.cost_hessian_size if cost_only else p.full_hessian_size

    def refresh(self) -> None:
        """Follow the graph, and the objects that its functions read.

        After a change of windows, masks or bounds this allocates nothing.
        """
        if self._follower.changed():
            self._revision = -1
        self._follow_graph()

    def _follow_graph(self) -> None:
        graph = self.graph
        if self._revision != graph._revision:
            self._allocate()
        if self._switches != graph._switches:
            while (outcome := layout.lay_out(self.arrays)) == layout.NEW_AXIS:
                self._allocate()
            self.layouts += 1
            if outcome == layout.DANGLING:
                edge = self._failed_edge().describe()
                raise ModelError(f"{edge} reads a vertex that is outside its array's window")
            self._switches = graph._switches

    def compile(self, order: int = CURVATURES, curvature: int = FULL_CURVATURE) -> None:
        """Refresh, and write the code that is missing for derivatives up to `order`.

        Exact second derivatives are written only as far as `curvature` needs them.
        Compiled code that later asks for more gets differences.
        """
        self.refresh()
        self.write_code(order, curvature)

    def write_code(self, order: int = CURVATURES, curvature: int = FULL_CURVATURE) -> None:
        """Do that without following the graph, as is safe between a solver's iterations."""
        if self._compiled != self.allocations:
            with COMPILING:
                self.refresh()
                slow = [attach_kernels(stencil, recipe) for recipe, stencil in self._parts.values()]
            self.calls_python, self._compiled = any(slow), self.allocations
            self._prepared.clear()
        if order >= SLOPES and (need := (order, curvature)) not in self._prepared:
            with COMPILING:
                for recipe, stencil in self._parts.values():
                    if recipe.is_current:
                        self._attach_schedules(recipe, stencil, order, curvature)
            self._prepared.add(need)

    def _attach_schedules(
        self, recipe: Recipe, stencil: Stencil, order: int, curvature: int
    ) -> None:
        second_order, batch = order == CURVATURES, recipe.batch
        if batch.is_constraint:
            second_order &= curvature != GAUSS_NEWTON_COST_ONLY
        elif batch.edge_type.kind == "least_squares":
            second_order &= curvature == FULL_CURVATURE
        p = self.arrays
        lengths = batch.size >= _MANY_EDGES and not p.scale[p.component[: p.n]].all()
        for purpose in [FOR_SLOPES] + [FOR_CURVATURES] * second_order + [FOR_LENGTHS] * lengths:
            if code := exact_schedule(recipe, purpose, self.derivatives):
                setattr(stencil, purpose, code.address)
                recipe.schedules[purpose] = code
                _reserve_aligned(self.arrays.scratch, code.rows * stencil.stride, "slopes")
                _reserve_aligned(self.arrays.scratch, code.registers * WIDTH, "registers")

    def _part(self, batch: Batch) -> tuple[Recipe, Stencil]:
        live = batch.components[: batch.size][batch.claimed[: batch.size]]
        is_axis = ~self.graph._components.fixed[live].all(axis=0)
        if batch in self._parts and self._parts[batch][0].is_current:
            known = self._parts[batch][0].is_axis
            if not (is_axis & ~known).any():
                return self._parts[batch]
            is_axis |= known
        check_edge_size(int(is_axis.sum()), batch.edge_type.name)
        recipe = Recipe(batch, is_axis, self.exact)
        return recipe, build_stencil(recipe)

    def _allocate(self) -> None:
        graph, p = self.graph, self.arrays
        # Costs come first, so that their Hessian triplets can stand without the constraints'.
        batches = sorted(graph._batches.values(), key=lambda batch: batch.is_constraint)
        batches = [batch for batch in batches if batch.users]
        with COMPILING:
            self._follower = Follower(item for batch in batches for item in routines_of(batch))
            self._parts = {batch: self._part(batch) for batch in batches}
        table = graph._components
        p.size, p.lower, p.upper, p.scale = table.size, table.lower, table.upper, table.scale
        p.fixed, p.active = table.fixed, table.active
        slopes = curvatures = 0
        for batch, (recipe, stencil) in self._parts.items():
            attach_edges(stencil, batch)
            _reserve_scratch(p.scratch, stencil, recipe)
            slopes += batch.is_constraint * batch.size * len(stencil.entry_output)
            curvatures += batch.size * stencil.pairs
        p.batches = len(self._parts)
        p.stencils = np.array([part[1].address for part in self._parts.values()], dtype=np.int64)
        p.reserve(
            table.size,
            "point column component x gradient steps is_central log_length length_count sharpest",
        )
        p.reserve(graph._rows.size, "row_position row_edge is_inequality multipliers constraints")
        # Derivatives are stored in whole blocks, of which the last may overshoot.
        p.reserve(slopes + WIDTH, "jacobian_row jacobian_column is_leading jacobian")
        p.reserve(curvatures + WIDTH, "hessian_row hessian_column hessian_edge hessian")
        self.allocations += 1
        self._revision, self._switches = graph._revision, -1

    def load(self, values: Array | None = None) -> None:
        """Take the parameters from the graph, and the variables from `values` or else the graph.

        `values` is flat, like `Graph.values`.
        """
        self.refresh()
        p, table = self.arrays, self.graph._components
        pinned = np.where(table.fixed, table.value, table.lower)
        p.point[: p.size] = pinned[: p.size]
        p.x[: p.n] = (table.value if values is None else values)[p.component[: p.n]]

    def evaluate(self, order: int = 0) -> bool:
        """Evaluate at `arrays.x`, with derivatives up to `order`; tell whether all is finite."""
        # Functions are not followed here, since a solver relies on the layout between its steps.
        self._follow_graph()
        self.write_code(order, self.arrays.curvature)
        with interruptible(self.calls_python):
            return bool(evaluate(self.arrays, order))

    def _failed_edge(self) -> Edge:
        batch = list(self._parts)[self.arrays.failed_batch]
        group = batch.owner[self.arrays.failed_edge]
        return group[self.arrays.failed_edge - group._start]

    def explain_failure(self) -> ModelError:
        """Name the edge, function and input values of the last evaluation that failed."""
        edge = self._failed_edge()
        arguments = [vertex.pick(self.arrays.point) for vertex in edge.vertices]
        function: Any = edge.type.function
        error = function.explain(arguments, edge.size)
        if error is None and edge.type.jacobian is not None:
            error = edge.type.jacobian.explain(arguments, None)  # type: ignore[attr-defined]
        error = error or function.blame_derivative(arguments)
        named = ModelError(f"{edge.describe()}: {error}")
        named.__cause__ = error.__cause__
        return named


def _reserve_scratch(w: Scratch, stencil: Stencil, recipe: Recipe) -> None:
    stride, batch = stencil.stride, recipe.batch
    _reserve_aligned(w, stride * (stencil.inputs + stencil.outputs + 2 * stencil.axes), "inputs")
    _reserve_aligned(w, stride * stencil.outputs, "base values weights pull gain")
    w.reserve(stride * stencil.outputs * 4, "probes")
    w.reserve(stride * (batch.jacobian.outputs if batch.jacobian else 0), "given")
    rows = [len(stencil.entry_output), *[code.rows for code in recipe.schedules.values()]]
    _reserve_aligned(w, stride * max(rows), "slopes")
    w.reserve(stride * stencil.axes, "origin step central rise far_rise curvature")
    w.reserve(2 * LANES, "total trend side fallback")


def _reserve_aligned(w: Scratch, size: int, names: str) -> None:
    """Reserve arrays whose blocks each fill one cache line, with a spare block at the end."""
    for name in names.split():
        if len(vars(w).get(name, ())) < size + WIDTH:
            memory = np.zeros(size + 2 * WIDTH)
            setattr(w, name, memory[-memory.ctypes.data // 8 % WIDTH :])
