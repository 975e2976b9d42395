"""Compare a routine with Python at the points of a solution, and reject the route at fault."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arguments import Array
from . import audit, routes
from .locking import COMPILING
from .routine import Routine
from .tape import COMPARISONS, Node, Tape

# Signatures of branches are folded into this many classes, which bounds the work of comparing.
SIGNATURES = 4096
# The signature covers the conditions among this many operations, so that it compiles quickly.
_MOST_OPERATIONS = 4000


def whole_tape(routine: Routine) -> tuple[Tape, list[int]]:
    """Return a traced routine's tape and results, with long inner functions written out too."""
    with COMPILING:
        assert routine.tape is not None
        if whole_tape not in routine.derived:
            routine.derived[whole_tape] = routine.tape, routine.results
            if any(node[0] == "call" and node[1].tape for node in routine.tape.nodes):
                tape = Tape(limit=math.inf)
                inputs = tape.inputs(routine.inputs)
                results = tape.replay(routine.tape, routine.results, inputs, inline=True)
                routine.derived[whole_tape] = tape, [result.position for result in results]
        return routine.derived[whole_tape]


class Coverage:
    """Where one version of a routine has been compared with Python.

    Attributes
    ----------
    low, high : ndarray
        A box of inputs. It takes in the sign and the size of each value that was compared.
    signature : Kernel or None
        Gives a number below `SIGNATURES` that depends on the branches which a point takes.
    seen : ndarray of bool
        The signatures that were compared.
    always : bool
        Whether part of it is numba's code, whose branches are unknown.
    """

    def __init__(self, routine: Routine) -> None:
        self.low, self.high = np.full(routine.inputs, np.inf), np.full(routine.inputs, -np.inf)
        self.seen = np.zeros(SIGNATURES, dtype=np.bool_)
        self.signature: routes.Kernel | None = None
        self.always = routine.route().route == "numba"
        self._calls: list[Node] = []
        self._branches_on_calls = False
        if routine.tape is None:
            self.low, self.high = self.high, self.low
            return
        tape, _ = whole_tape(routine)
        calls = {k: node for k, node in enumerate(tape.nodes) if node[0] == "call"}
        self._calls = [node for node in calls.values() if node[1].route().route == "numba"]
        conditions = sorted(k for k in tape.kinks if tape.nodes[k][0] in COMPARISONS)
        first_call = min(calls, default=math.inf)
        self._branches_on_calls = any(k > first_call for k in conditions)
        self.always = bool(self._calls) or self._branches_on_calls
        last = min(first_call, routine.inputs + _MOST_OPERATIONS)
        if conditions := [k for k in conditions if k < last]:
            self.signature = _signature_kernel(tape, conditions)

    @staticmethod
    def of(routine: Routine) -> Coverage:
        """Return the coverage of the routine's present version."""
        with COMPILING:
            if Coverage not in routine.derived:
                routine.derived[Coverage] = Coverage(routine)
            return routine.derived[Coverage]

    def compare(self, routine: Routine, points: Array, is_new: bool) -> bool:
        """Compare at those rows of `points` that need it, and tell whether all agree.

        `is_new` says that some of them lie outside the box or take new branches.
        """
        if routine.tape is None:
            return _agrees(routine, points)
        if not self._calls_agree(routine, points):
            return False
        chosen = set(range(len(points)) if self._branches_on_calls else ())
        if not is_new:
            return not chosen or _agrees(routine, points)
        low, high = np.fmin.reduce(points), np.fmax.reduce(points)
        extremes = (points == low) & (low < self.low), (points == high) & (high > self.high)
        for is_extreme in extremes:
            chosen.update(is_extreme.argmax(axis=0)[is_extreme.any(axis=0)].tolist())
        signatures: Any = []
        if self.signature:
            values = routes.run(self.signature, [points.T], len(points), 1)[0]
            signatures, first = np.unique(values.astype(np.intp), return_index=True)
            chosen.update(first[~self.seen[signatures]].tolist())
        if chosen and not _agrees(routine, points[sorted(chosen)]):
            return False
        # With room to spare, a closed loop leaves the box only a few times.
        reach = 4 * np.fmax(np.fmax(-low, high), 1.0)
        np.copyto(self.low, np.where(low < 0, -reach, 0.0), where=low < self.low)
        np.copyto(self.high, np.where(high > 0, reach, 0.0), where=high > self.high)
        self.seen[signatures] = True
        return True

    def _calls_agree(self, routine: Routine, points: Array) -> bool:
        """Compare the numba functions that a trace calls, at the arguments that it gives them."""
        if not self._calls:
            return True
        wanted = [position for node in self._calls for position in node[2:]]
        values = audit.interpret(whole_tape(routine)[0].nodes, wanted, points.T[:, None])
        for inner in dict.fromkeys(node[1] for node in self._calls):
            blocks = [
                audit.stack([values[k] for k in node[2:]], (1, len(points)))[:, 0]
                for node in self._calls
                if node[1] is inner
            ]
            if not _agrees(inner, np.hstack(blocks).T):
                return False
        return True


def _signature_kernel(tape: Tape, conditions: list[int]) -> routes.Kernel:
    copy = Tape(limit=math.inf)
    inputs = copy.inputs(sum(node[0] == "input" for node in tape.nodes))
    weights = np.random.default_rng(0).integers(1, SIGNATURES, len(conditions)).tolist()
    truths = copy.replay(tape, conditions, inputs)
    total = sum(weight * truth for weight, truth in zip(weights, truths, strict=True))
    return routes.from_tape(copy.nodes, [copy.position(total % SIGNATURES)])


def _agrees(routine: Routine, points: Array) -> bool:
    """Compare at the points; on a difference reject the innermost function that has one."""
    version = routine.version
    point = _differing_point(routine, points)
    if point is None:
        return version == routine.version
    with COMPILING:
        if version != routine.version:
            return False  # Another thread has been here first.
        for function, arguments in routine.function.inner_calls(routine.arguments(point)):
            flat = np.hstack(arguments, dtype=np.float64)
            inner = function.routine(arguments)
            if _differing_point(inner, flat[None]) is not None:
                inner.reject(flat)
                routine.forget()
                return False
        if routine.function.freeze and routine.function.snapshot.obstacle:
            return True  # Python sees the changes that `freeze` has shut out.
        routine.reject(point)
    return False


def _differing_point(routine: Routine, points: Array) -> Array | None:
    tape, results = routine.tape, routine.results
    if tape is None and routine.kernel().calls_python:
        return None
    expected = audit.in_python(routine.function, routine.sizes, points, routine.outputs)
    if tape is None:
        differs = audit.kernel_differences(routine.kernel(), points, expected)
    else:
        found = routine.compiled_values(points)
        # Most results agree so closely that there is no need to estimate their rounding.
        rounding = 1e-14 * np.minimum(np.abs(points).max(axis=1), 100.0)
        if found is not None and not audit.differences(found[:, None], expected, rounding).any():
            return None
        copies = audit.disturbed(tape.nodes, results, points)
        if found is not None:
            # The same drift about the compiled values, whose own error must not widen it.
            with np.errstate(all="ignore"):
                shift = np.nan_to_num(found - copies[:, 0], nan=0.0, posinf=0.0, neginf=0.0)
            copies += shift[:, None]
            copies[:, 0] = found
        differs = audit.differences(copies, expected)
    return points[differs.any(axis=0).argmax()] if differs.any() else None
