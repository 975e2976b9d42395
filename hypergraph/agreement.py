"""Hold a program's compiled functions against Python at the point where a solve has ended."""

import numpy as np

from .assembly.program import Program
from .kernels.comparison import Coverage
from .kernels.routine import Routine
from .kernels.vector_code import WIDTH
from .native import Entry, Flags, Floats, Ints, Struct, call, compiled, struct_at, tail
from .storage import Batch


class _Edges(Struct):
    """One batch, and the `Coverage` of its function. Address 0 means no signature."""

    slots: int
    inputs: int
    active: Flags
    components: Ints
    low: Floats
    high: Floats
    signature: int
    seen: Flags
    lanes: Floats
    signatures: Floats
    is_new: int


class _Survey(Struct):
    point: Floats
    count: int
    batches: Ints
    edges: _Edges  # gives `struct_at` its type


@compiled
def _leaves_box(e: _Edges, point: Floats) -> bool:
    outside = False
    for edge in range(e.slots):
        if e.active[edge]:
            sources = tail(e.components, edge * e.inputs)
            for j in range(e.inputs):
                value = point[sources[j]]
                outside |= (value < e.low[j]) | (value > e.high[j])
    return outside


@compiled
def _takes_new_branches(e: _Edges, point: Floats) -> bool:
    lanes = 0
    for edge in range(e.slots):
        if e.active[edge]:
            for j in range(e.inputs):
                e.lanes[j * WIDTH + lanes] = point[e.components[edge * e.inputs + j]]
            lanes += 1
        if lanes == WIDTH or (lanes and edge == e.slots - 1):
            call(e.signature, (e.lanes, e.signatures, lanes, WIDTH))
            for lane in range(lanes):
                if not e.seen[int(e.signatures[lane])]:
                    return True
            lanes = 0
    return False


@Entry
def _find_news(s: _Survey, task: int) -> int:
    """Mark the batches that have an edge where Python has not been asked, and count them."""
    count = 0
    for batch in range(s.count):
        e = struct_at(s.batches[batch], s.edges)
        e.is_new = _leaves_box(e, s.point) or (e.signature != 0 and _takes_new_branches(e, s.point))
        count += e.is_new
    return count


class PythonCheck:
    """Tells whether the functions of a program give what they give in Python.

    numba's code is compared at every edge, each time. A trace is compared at the edges whose
    inputs have a sign or a size, or take a combination of branches, that it has not been
    compared for. Finding that there are none takes about a microsecond.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._survey = _Survey()
        self._parts: list[tuple[Batch, Routine, int, Coverage, _Edges]] = []
        self._allocations, self._always = -1, False
        # This compiles it now, and not in the middle of a timed solve.
        self._survey.batches = np.array([_find_news.address])[:0]

    def passes(self) -> bool:
        """Compare at the point of the last evaluation.

        If this returns False, the function at fault has warned and taken its next route. Then
        refresh the program and solve again.
        """
        if self._allocations != self._program.allocations:
            self._attach()
        if not _find_news(self._survey) and not self._always:
            return True
        for batch, routine, version, coverage, edges in self._parts:
            if routine.version != version:
                return False
            if edges.is_new or coverage.always:
                live = batch.components[: batch.size][batch.active[: batch.size]]
                points = self._survey.point[live]
                if len(points) and not coverage.compare(routine, points, bool(edges.is_new)):
                    return False
        return True

    def probe(self) -> tuple[int, Struct] | None:
        """Return code that gives 0 where `passes` would be true at once, and its argument."""
        self._attach()
        return None if self._always else (_find_news.address, self._survey)

    def _attach(self) -> None:
        program, survey = self._program, self._survey
        self._parts = [
            (batch, routine, version, *_cover(batch, routine))
            for batch, (recipe, _) in program._parts.items()
            for routine, version in recipe.versions.items()
        ]
        survey.point, survey.count = program.arrays.point, len(self._parts)
        survey.batches = np.array([part[-1].address for part in self._parts], dtype=np.int64)
        self._always = any(part[3].always for part in self._parts)
        self._allocations = program.allocations


def _cover(batch: Batch, routine: Routine) -> tuple[Coverage, _Edges]:
    coverage, edges = Coverage.of(routine), _Edges()
    edges.slots, edges.inputs = batch.size, routine.inputs
    edges.active, edges.components = batch.active, batch.components
    edges.low, edges.high, edges.seen = coverage.low, coverage.high, coverage.seen
    if coverage.signature:
        edges.signature = coverage.signature.address
        edges.reserve(WIDTH * routine.inputs, "lanes")
        edges.reserve(WIDTH, "signatures")
    return coverage, edges
