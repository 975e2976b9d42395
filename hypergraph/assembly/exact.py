"""Decide which batches get exact derivatives, and write the code for those.

The code reads rows of inputs, then of the outputs' weights, then two per axis that tell
whether it is free and whether it is on a bound. It writes a row of slopes per entry of the
stencil, and then the rows that its purpose adds.
"""

from __future__ import annotations

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np

from ..derivatives.code import NOTHING, Code, Term, TooLong
from ..derivatives.elimination import Elimination
from ..derivatives.linearisation import Linearisation, NoRule, inlined
from ..derivatives.machine import Schedule
from ..derivatives.rules import Output
from ..derivatives.schedule import schedule
from ..derivatives.taylor import along_axes
from ..derivatives.ties import ties
from ..kernels.tape import Node, Tape
from .stencil import Recipe

DERIVATIVES = ("auto", "exact", "differences")
# Each purpose is a field of `Stencil`. The second adds a row per curved pair, and the third each
# entry's second derivative along its own axis.
FOR_SLOPES, FOR_CURVATURES, FOR_LENGTHS = "exact_slopes", "exact_curvatures", "exact_lengths"

# Writing an instruction takes about 10 microseconds and 300 bytes.
_MOST_INSTRUCTIONS = {"auto": 300_000, "exact": 3_000_000}
# One product of the machine takes about as long as this many operations of a kernel.
_SLOWER = 3
# Choosing, placing and combining a difference point, in the same operations.
_PROBE_OVERHEAD = 20

_known: weakref.WeakKeyDictionary[Tape, dict[Any, Schedule | None]] = weakref.WeakKeyDictionary()


def exact_schedule(recipe: Recipe, purpose: str, choice: str) -> Schedule | None:
    """Return code for a batch's derivatives, or None if they are left to differences."""
    tape = recipe.batch.routine.tape
    if choice == "differences" or tape is None or not recipe.reads.any():
        return None
    if purpose == FOR_CURVATURES and not recipe.curved.any():
        purpose = FOR_SLOPES
    key = recipe.axes.tobytes(), recipe.split is None, purpose, choice
    known = _known.setdefault(tape, {})
    if key not in known:
        try:
            known[key] = _choose(recipe, tape, purpose, choice)
        except (NoRule, TooLong):
            known[key] = None
    return known[key]


class _Wanted(NamedTuple):
    """All that the code depends on, so that a new graph with an old function finds it written."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    inputs: int
    axes: tuple[int, ...]
    entries: tuple[tuple[int, int], ...]
    linear_slopes: tuple[float, ...]
    pairs: tuple[tuple[int, int], ...]
    purpose: str
    limit: int


def _choose(recipe: Recipe, tape: Tape, purpose: str, choice: str) -> Schedule | None:
    routine, limit = recipe.batch.routine, _MOST_INSTRUCTIONS[choice]
    pairs = np.tril(recipe.curved & (purpose == FOR_CURVATURES))
    if pairs.sum() + recipe.entries.sum() > limit:
        return None
    results = recipe.split.remainders if recipe.split else routine.results
    nodes, outputs = inlined(tape.nodes, results, limit)
    wanted = _Wanted(
        tuple(nodes),
        tuple(outputs),
        routine.inputs,
        tuple(recipe.axes.tolist()),
        _places(recipe.entries),
        tuple(recipe.slopes[recipe.entries].tolist()),
        _places(pairs),
        purpose,
        limit,
    )
    made = _write(wanted)
    if any(isinstance(node[0], Output) for node in nodes):
        return made
    probes = 4 * recipe.reads.any(axis=1).sum() + 2 * pairs.sum()
    differenced = probes * (len(nodes) + routine.inputs + routine.outputs + _PROBE_OVERHEAD)
    return made if choice == "exact" or _SLOWER * len(made.words) < differenced else None


@functools.lru_cache(maxsize=16)
def _write(wanted: _Wanted) -> Schedule:
    code, first = Code(wanted.limit), wanted.inputs + len(wanted.outputs)
    graph = Linearisation(code, list(wanted.nodes), list(wanted.outputs), list(wanted.axes))
    rows = _rows(wanted, graph)
    flags = [code.load(first + k) for k in range(2 * len(wanted.axes))]
    tied = None if wanted.purpose == FOR_LENGTHS else ties(graph, flags[::2], flags[1::2])
    made = schedule(code, rows + ([tied.term] if tied else []))
    made.watches_ties = tied is not None
    return made


def _rows(wanted: _Wanted, graph: Linearisation) -> list[Term]:
    code = graph.code
    if wanted.purpose == FOR_LENGTHS:
        along = along_axes(graph)
        both = [along.get(entry, (NOTHING, NOTHING)) for entry in wanted.entries]
        slopes, further = [slope for slope, _ in both], [bend for _, bend in both]
    else:
        weights = [code.load(wanted.inputs + k).term for k in range(len(wanted.outputs))]
        found = Elimination(graph, weights if wanted.purpose == FOR_CURVATURES else None)
        slopes = [found.jacobian.get(entry, NOTHING) for entry in wanted.entries]
        further = [found.hessian.get(pair, NOTHING) for pair in wanted.pairs]
    linear = [code.constant(slope).term for slope in wanted.linear_slopes]
    return [*map(code.add, slopes, linear), *further]


def _places(mask: Any) -> tuple[tuple[int, int], ...]:
    return tuple((row, column) for row, column in np.argwhere(mask).tolist())
