"""The root of a residual as a function that can be traced, with exact derivatives.

A compiled loop finds the root and the inverse of the residual's slopes there. Both count as
constants. Two more steps with that inverse are traced: they leave the value as it is, and give it
the first and second derivatives of the implicit function.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arguments import Array
from ..errors import ModelError
from . import routes
from .elementwise import below, choose
from .function import Function
from .primitives import Primitive
from .routine import Routine
from .snapshot import Opaque
from .tape import Tape, Tracer, flatten, reachable, tape_of
from .vector_code import WIDTH

_ITERATIONS, _TOLERANCE, _STEP = 60, 1e-8, 1e-5
_V = f"<{WIDTH} x double>"


def _inverse(matrix: list[list[Any]], name: str) -> list[list[Any]]:
    """Invert with pivots chosen by selection. An entry that is the number 0 costs nothing."""
    size = len(matrix)
    rows = [[*row, *np.eye(size)[i].tolist()] for i, row in enumerate(matrix)]

    def is_zero(entry: Any) -> bool:
        return not isinstance(entry, Tracer) and entry == 0

    for k in range(size):
        candidates = [i for i in range(k, size) if not is_zero(rows[i][k])]
        if not candidates:
            raise ModelError(
                f"{name} does not determine all algebraic states, so the index is above 1. "
                "Differentiate its equations in time until it does."
            )
        rows[k], rows[candidates[0]] = rows[candidates[0]], rows[k]
        for i in candidates[1:]:
            swap = below(rows[k][k] * rows[k][k], rows[i][k] * rows[i][k])
            for j, (a, b) in enumerate(zip(rows[k], rows[i], strict=True)):
                if not (is_zero(a) and is_zero(b)):
                    rows[k][j], rows[i][j] = choose(swap, b, a), choose(swap, a, b)
        pivot = 1.0 / rows[k][k]
        rows[k] = [0.0 if j <= k else entry * pivot for j, entry in enumerate(rows[k])]
        for i in (i for i in range(size) if i != k and not is_zero(rows[i][k])):
            factor = rows[i][k]
            rows[i] = [a - factor * b for a, b in zip(rows[i], rows[k], strict=True)]
            rows[i][k] = 0.0
    return [row[size:] for row in rows]


def _newton_step(
    residual: Routine, first: int, sizes: Array
) -> tuple[routes.Kernel, list[tuple[int, int]]]:
    """Compile one damped step, and list the places of the inverse's entries.

    It reads the other arguments and the state: the trial, the best point, the step from there, and
    the best norm. It writes the next state, 1 until it has converged, and the results.
    """
    tape, n = Tape(limit=math.inf), len(sizes)
    tape.simplifies, others = True, residual.inputs - n
    inputs = tape.inputs(others + 3 * n + 1)
    trial, best, step = (inputs[others + k * n :][:n] for k in range(3))

    def at(z: list[Any]) -> list[Tracer]:
        given = [*inputs[:first], *z, *inputs[first:others]]
        if residual.tape:
            return tape.replay(residual.tape, residual.results, given)
        return residual.record(tape, given)

    slopes: list[list[Any]] = [[] for _ in range(n)]
    for k, z in enumerate(trial):
        h = _STEP * (abs(z) + 1e-2 * sizes[k])
        ahead, behind = (at([*trial[:k], z + side, *trial[k + 1 :]]) for side in (h, -h))
        for row, a, b in zip(slopes, ahead, behind, strict=True):
            row.append(0.0 if a.position == b.position else (a - b) * (0.5 / h))
    inverse, values = _inverse(slopes, residual.function.name), at(trial)
    newton = [sum(m * g for m, g in zip(row, values, strict=True)) for row in inverse]
    length = sum(abs(d) / (abs(z) + 1e-2 * s) for d, z, s in zip(newton, trial, sizes, strict=True))
    norm, is_done = sum(g * g for g in values), below(length, _TOLERANCE)
    is_better = below(norm, inputs[-1])
    best = [choose(is_better, z, old) for z, old in zip(trial, best, strict=True)]
    step = [choose(is_better, d, 0.5 * old) for d, old in zip(newton, step, strict=True)]
    following = [choose(is_done, z, b - d) for z, b, d in zip(trial, best, step, strict=True)]
    places = [(i, j) for i in range(n) for j in range(n) if isinstance(inverse[i][j], Tracer)]
    outputs = [*following, *best, *step, choose(is_better, norm, inputs[-1]), 1.0 - is_done]
    outputs += [*(choose(is_done, z, math.nan) for z in trial), *(inverse[i][j] for i, j in places)]
    return routes.from_tape(tape.nodes, list(map(tape.position, outputs))), places


def _copy(to: str, to_row: int, source: str, row: int, rows: int) -> str:
    """Return LLVM lines that copy rows; those of the kernel's own arguments are a stride apart."""
    lines = []
    for k in range(rows):
        name = f"{to}.{source}.{k}"
        for label, array, at in (("a", to, to_row + k), ("b", source, row + k)):
            stride = "%stride" if array in ("given", "taken") else WIDTH
            lines.append(f"%{name}.{label}.offset = mul i64 {stride}, {at}")
            lines.append(
                f"%{name}.{label} = getelementptr double, ptr %{array}, i64 %{name}.{label}.offset"
            )
        lines.append(f"%{name} = load {_V}, ptr %{name}.b, align 8")
        lines.append(f"store {_V} %{name}, ptr %{name}.a, align 8")
    return "\n".join(lines)


def _solver(residual: Routine, first: int, guess: Array) -> Primitive:
    """Return the loop, whose results are the root and the entries of the inverse at `places`."""
    n, others = len(guess), residual.inputs - len(guess)
    step, places = _newton_step(residual, first, np.where(guess == 0, 1.0, np.abs(guess)))
    state, results = 3 * n + 1, n + len(places)
    start = np.repeat(np.concatenate([guess, guess, 0 * guess, [math.inf]]), WIDTH)
    text = f"""declare double @llvm.vector.reduce.fmax.v{WIDTH}f64({_V})
define i64 @kernel(ptr %inputs, ptr %outputs, i64 %count, i64 %stride) nounwind {{
start:
%old = alloca {_V}, i64 {others + state}
%new = alloca {_V}, i64 {state + 1 + results}
%guess = inttoptr i64 {start.ctypes.data} to ptr
%step = inttoptr i64 {step.address} to ptr
br label %points
points:
%first = phi i64 [0, %start], [%next, %found]
%given = getelementptr double, ptr %inputs, i64 %first
%taken = getelementptr double, ptr %outputs, i64 %first
%left = sub i64 %count, %first
%more = icmp sgt i64 %left, {WIDTH}
%live = select i1 %more, i64 {WIDTH}, i64 %left
{_copy("old", 0, "given", 0, others)}
{_copy("old", others, "guess", 0, state)}
br label %newton
newton:
%k = phi i64 [1, %points], [%later, %newton]
call i64 %step(ptr %old, ptr %new, i64 %live, i64 {WIDTH})
{_copy("old", others, "new", 0, state)}
%flags.at = getelementptr {_V}, ptr %new, i64 {state}
%flags = load {_V}, ptr %flags.at, align 8
%one = insertelement <{WIDTH} x i64> poison, i64 %live, i32 0
%all = shufflevector <{WIDTH} x i64> %one, <{WIDTH} x i64> poison, <{WIDTH} x i32> zeroinitializer
%is.live = icmp sgt <{WIDTH} x i64> %all, <{", ".join(f"i64 {k}" for k in range(WIDTH))}>
%open = select <{WIDTH} x i1> %is.live, {_V} %flags, {_V} zeroinitializer
%any = call double @llvm.vector.reduce.fmax.v{WIDTH}f64({_V} %open)
%is.open = fcmp ogt double %any, 0.0
%later = add i64 %k, 1
%may = icmp slt i64 %k, {_ITERATIONS}
%again = and i1 %is.open, %may
br i1 %again, label %newton, label %found
found:
{_copy("taken", 0, "new", state + 1, results)}
%next = add i64 %first, {WIDTH}
br i1 %more, label %points, label %done
done:
ret i64 0
}}"""
    maker = _solver, (residual, first, guess)
    made: Primitive = Primitive(
        lambda point: made.run(point[:, None]), "Newton's method", (results, others), maker
    )
    made.is_flat, made.places = True, places
    return made.assemble(text, [start], step)


class Root(Opaque):
    """The z at which ``residual(..., z, ...)`` is zero, as a function of the other arguments.

    z is the argument number `place`. Newton's method begins at `guess` for each point.
    """

    def __init__(self, residual: Any, place: int, guess: Array) -> None:
        self.residual = Function(residual, outputs=len(guess))
        self._place, self._guess = place, guess

    def _with(self, z: Any, others: Sequence[Any]) -> list[Any]:
        return [*others[: self._place], z, *others[self._place :]]

    def _routine(self, others: Sequence[Any]) -> tuple[Routine, Primitive]:
        sample = [np.ones(np.shape(item))[()] for item in others] if tape_of(*others) else others
        routine = self.residual.routine(self._with(self._guess, sample))
        if Root not in routine.derived:
            first = sum(map(np.size, others[: self._place]))
            routine.derived[Root] = _solver(routine, first, self._guess)
        return routine, routine.derived[Root]

    def __call__(self, *others: Any) -> Any:
        """Return the root; for numbers, raise `ModelError` if none is found."""
        (routine, solver), flat, n = self._routine(others), flatten(others), len(self._guess)
        tape = tape_of(*flat)
        found: Any = solver.record(flat) if tape else solver.run(np.array([flat], float).T)[:, 0]
        z = np.array(found[:n])
        if not tape and not np.isfinite(found).all():
            what = "has no root that can be found from this z_guess, or its index is above 1 there"
            raise self.residual.blame(what, self._with(self._guess, others))
        for _ in range(2 if tape else 1):
            arguments = self._with(z, others)
            values = routine.record(tape, flatten(arguments)) if tape else self.residual(*arguments)
            for (i, j), entry in zip(solver.places, found[n:], strict=True):
                z[i] = z[i] - entry * values[j]
        return z

    def reads(self, others: Sequence[Any], argument: int) -> bool:
        """Tell whether the root may depend on one of the other arguments."""
        routine, n = self._routine(others)[0], len(self._guess)
        start = sum(map(np.size, others[:argument])) + n * (argument >= self._place)
        if routine.tape is None:
            return True
        nodes, wanted = routine.tape.nodes, range(start, start + np.size(others[argument]))
        used = (nodes[k] for k in reachable(nodes, routine.results))
        return any(node[0] == "input" and node[1] in wanted for node in used)
