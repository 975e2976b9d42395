"""List, once per edge type, the derivatives that can be non-zero."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..derivatives.machine import Schedule
from ..edge_types import KINDS, LEAST_SQUARES, LOSSES
from ..kernels.routine import Routine
from ..kernels.split import Split, bits, dependence
from ..kernels.vector_code import WIDTH
from ..storage import Batch
from .structs import LANES, Stencil


def routines_of(batch: Batch) -> list[Routine]:
    """Return the batch's function, and its Jacobian if it has one."""
    return [batch.routine, batch.jacobian] if batch.jacobian else [batch.routine]


class Recipe:
    """What to difference for one batch, given which of its inputs can be free.

    With `exact`, this follows the function's trace as far as it has one. Otherwise the blocks
    are dense, and the whole function is differenced.
    """

    def __init__(self, batch: Batch, is_axis: Any, exact: bool) -> None:
        self.batch, self.is_axis = batch, is_axis
        self.axes = np.flatnonzero(is_axis)
        self.versions = {routine: routine.version for routine in routines_of(batch)}
        # The code for exact derivatives that is in use, by its purpose.
        self.schedules: dict[str, Schedule] = {}
        routine, size = batch.routine, len(self.axes)
        self.split = routine.split if exact else None
        split = self.split or Split([0.0] * routine.outputs, [], [])
        self.constants, self.terms = split.constants, split.terms
        axis_of = {int(given): axis for axis, given in enumerate(self.axes)}

        self.reads = np.full((size, routine.outputs), self.split is None)
        self.curved = np.full((size, size), self.split is None)
        if self.split and routine.tape:
            reads, partners = dependence(routine.tape.nodes, split.remainders, axis_of)
            for output, mask in enumerate(reads):
                self.reads[list(bits(mask)), output] = True
            for axis, mask in partners.items():
                self.curved[axis, list(bits(mask))] = True
        if batch.edge_type.linear:
            self.curved[:] = False

        self.slopes = np.zeros((size, routine.outputs))
        for output, given, slope in self.terms:
            if given in axis_of:
                self.slopes[axis_of[given], output] = slope
        self.entries = self.reads | (self.slopes != 0)
        self.pairs = self.curved.copy()
        if batch.edge_type.kind == KINDS[LEAST_SQUARES]:
            touches = self.entries.astype(np.float32)
            self.pairs |= touches @ touches.T > 0

    @property
    def is_current(self) -> bool:
        """Whether the batch's functions are still those that it was made from."""
        return all(routine.version == version for routine, version in self.versions.items())

    def needs_kernel(self) -> bool:
        """Tell whether anything is left once the linear part is taken out."""
        tape = self.batch.routine.tape
        if self.split is None or tape is None:
            return True
        return any(tape.nodes[position][0] != "constant" for position in self.split.remainders)


def build_stencil(recipe: Recipe) -> Stencil:
    """Put a recipe into compiled code's terms. Its kernels are left for `attach_kernels`."""
    batch, stencil = recipe.batch, Stencil()
    stencil.kind = KINDS.index(batch.edge_type.kind)
    stencil.loss, stencil.f_scale = LOSSES.index(batch.edge_type.loss), batch.edge_type.f_scale
    stencil.inputs, stencil.outputs = batch.routine.inputs, batch.routine.outputs
    stencil.constant = np.array(recipe.constants, dtype=np.float64)
    terms = np.array(recipe.terms, dtype=np.float64).reshape(-1, 3).T
    stencil.terms = len(recipe.terms)
    stencil.term_output, stencil.term_input = terms[:2].astype(np.int64, order="C")
    stencil.term_slope = terms[2].copy()

    stencil.axes = len(recipe.axes)
    stencil.axis_input, stencil.is_axis = recipe.axes, recipe.is_axis
    stencil.axis_curved = np.asarray(recipe.reads.any(axis=1))
    stencil.entry_start = np.concatenate([[0], np.cumsum(recipe.entries.sum(axis=1))]).astype(
        np.int64
    )
    stencil.entry_output = np.nonzero(recipe.entries)[1].copy()
    stencil.entry_slope = recipe.slopes[recipe.entries]
    linear = recipe.slopes != 0
    later = np.cumsum(linear[::-1], axis=0)[::-1]
    stencil.entry_leads = ((linear & (later == 1)) | ~linear.any(axis=0))[recipe.entries]

    first, second = np.nonzero(np.tril(recipe.pairs))
    stencil.pairs, stencil.pair_first, stencil.pair_second = len(first), first.copy(), second.copy()
    stencil.pair_curved = recipe.curved[first, second]
    return stencil


def attach_edges(stencil: Stencil, batch: Batch) -> None:
    """Point a stencil at the present arrays of its batch."""
    stencil.slots = batch.size
    stencil.stride = min(LANES, -(-max(batch.size, 1) // WIDTH) * WIDTH)
    stencil.active, stencil.components = batch.active, batch.components
    stencil.first_row = batch.first_row
    stencil.reserve(batch.size, "members")
    stencil.reserve(batch.size * stencil.inputs, "sources")
    stencil.reserve(batch.size * stencil.axes, "columns")
    stencil.reserve(-(-batch.size // LANES) * stencil.axes, "free_from free_to")


def attach_kernels(stencil: Stencil, recipe: Recipe) -> bool:
    """Compile what the stencil calls, and tell whether any of it calls back into Python."""
    batch, kernels = recipe.batch, []
    if recipe.needs_kernel():
        kernels.append(batch.routine.kernel(remainder=recipe.split is not None))
        stencil.kernel = kernels[-1].address
    if batch.jacobian:
        kernels.append(batch.jacobian.kernel())
        stencil.jacobian_kernel = kernels[-1].address
        stencil.jacobian_columns = batch.jacobian.outputs // stencil.outputs
    vars(stencil)["owners"] = kernels  # They keep the machine code alive.
    return any(kernel.calls_python for kernel in kernels)
