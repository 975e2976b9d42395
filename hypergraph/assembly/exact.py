"""Decide which batches get exact derivatives, and write the code for those."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from ..derivatives.code import NOTHING, Code, TooLong
from ..derivatives.elimination import Elimination
from ..derivatives.kinks import nearness
from ..derivatives.linearisation import Linearisation, NoRule, inlined
from ..derivatives.machine import Schedule
from ..derivatives.schedule import schedule
from ..kernels.tape import Tape
from .stencil import Recipe

DERIVATIVES = ("auto", "exact", "differences")

# Writing an instruction takes about 10 microseconds and 300 bytes.
_MOST_INSTRUCTIONS = {"auto": 300_000, "exact": 3_000_000}
# One instruction of the machine takes about as long as this many operations of a kernel.
_SLOWER = 3
# Choosing, placing and combining a difference point, in the same operations.
_PROBE_OVERHEAD = 20

_known: weakref.WeakKeyDictionary[Tape, dict[Any, Schedule | None]] = weakref.WeakKeyDictionary()


def exact_schedule(recipe: Recipe, second_order: bool, choice: str) -> Schedule | None:
    """Return code for a batch's derivatives, or None if they are left to differences.

    The code reads rows of inputs, then of the outputs' weights, then of the axes' steps. It
    writes a row per entry of the stencil, and if `second_order`, one per curved pair.
    """
    tape = recipe.batch.routine.tape
    if choice == "differences" or tape is None or not recipe.reads.any():
        return None
    second_order = second_order and bool(recipe.curved.any())
    key = recipe.axes.tobytes(), recipe.split is None, second_order, choice
    known = _known.setdefault(tape, {})
    if key not in known:
        try:
            known[key] = _write(recipe, tape, second_order, choice)
        except (NoRule, TooLong):
            known[key] = None
    return known[key]


def _write(recipe: Recipe, tape: Tape, second_order: bool, choice: str) -> Schedule | None:
    routine, limit = recipe.batch.routine, _MOST_INSTRUCTIONS[choice]
    pairs = np.argwhere(np.tril(recipe.curved)) if second_order else np.zeros((0, 2), dtype=int)
    if len(pairs) + recipe.entries.sum() > limit:
        return None
    results = recipe.split.remainders if recipe.split else routine.results
    nodes, outputs = inlined(tape.nodes, results, limit)
    code = Code(limit)
    graph = Linearisation(code, nodes, outputs, recipe.axes.tolist())
    weights = [code.load(routine.inputs + k).term for k in range(routine.outputs)]
    found = Elimination(graph, weights if second_order else None)

    linear = map(code.constant, recipe.slopes[recipe.entries].tolist())
    rows = [
        code.add(found.jacobian.get((axis, output), NOTHING), slope.term)
        for (axis, output), slope in zip(np.argwhere(recipe.entries).tolist(), linear, strict=True)
    ]
    rows += [found.hessian.get((one, other), NOTHING) for one, other in pairs.tolist()]
    first_step = routine.inputs + routine.outputs
    steps = [code.load(first_step + axis) for axis in range(len(recipe.axes))]
    near = nearness(graph, steps) if choice == "auto" else None
    made = schedule(code, rows + ([near.term] if near else []))
    made.watches_kinks = near is not None

    probes = 4 * recipe.reads.any(axis=1).sum() + 2 * len(pairs)
    differenced = probes * (len(nodes) + routine.inputs + routine.outputs + _PROBE_OVERHEAD)
    return made if choice == "exact" or _SLOWER * len(made.words) < differenced else None
