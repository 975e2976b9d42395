"""Write a tape as LLVM code that evaluates eight points at a time.

A kernel is ``int64 kernel(double *inputs, double *outputs, int64 count, int64 stride)``. Input k
of point i is ``inputs[k * stride + i]``, and outputs are stored likewise. The stride is a
multiple of `WIDTH`; entries between `count` and the stride may be read and overwritten.
"""

from __future__ import annotations

import math
import struct
from typing import Any

from .tape import Node, Table, operands, reachable

WIDTH = 8
_V = f"<{WIDTH} x double>"
_BITS = f"<{WIDTH} x i64>"
_MASK = f"<{WIDTH} x i1>"
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs", "floor": "floor", "ceil": "ceil"}
# The arguments of calls lie on the stack up to this many rows, which is 16 kB, or else on the heap.
_STACK_ROWS = 256
_SHORTEST_RUN = 16

# Adding this rounds to a whole number and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# pi / 2 and ln 2 in pieces whose leading ones have short mantissas, so that whole multiples of
# them are exact (the method of Cody and Waite).
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)


def _splat(value: float) -> str:
    bits = struct.unpack("<Q", struct.pack("<d", value))[0]
    return "<" + ", ".join([f"double 0x{bits:016X}"] * WIDTH) + ">"


def _whole(value: int) -> str:
    return "<" + ", ".join([f"i64 {value}"] * WIDTH) + ">"


class _Arithmetic:
    """Collects instructions; each method returns the name of its result."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._names: dict[str, str] = {}

    def emit(self, text: str) -> str:
        # Sharing equal instructions lets the sine and cosine of one angle share their work.
        if text not in self._names:
            self._names[text] = f"%v{len(self._names)}"
            self.lines.append(f"{self._names[text]} = {text}")
        return self._names[text]

    def arithmetic(self, operation: str, left: str, right: str | float) -> str:
        return self.emit(
            f"{operation} {_V} {left}, {right if isinstance(right, str) else _splat(right)}"
        )

    def intrinsic(self, name: str, *values: str) -> str:
        function = f"{_V} @llvm.{name}.v{WIDTH}f64"
        self.declarations.add(f"declare {function}({', '.join([_V] * len(values))})")
        return self.emit(f"call {function}({', '.join(f'{_V} {value}' for value in values)})")

    def select(self, mask: str, yes: str, no: str) -> str:
        return self.emit(f"select {_MASK} {mask}, {_V} {yes}, {_V} {no}")

    def clamp(self, value: str, low: float, high: float) -> str:
        value = self.select(self.arithmetic("fcmp olt", value, low), _splat(low), value)
        return self.select(self.arithmetic("fcmp ogt", value, high), _splat(high), value)

    def per_lane(self, name: str, *values: str) -> str:
        """Call the C library once for each point."""
        self.declarations.add(f"declare double @{name}({', '.join(['double'] * len(values))})")
        result = _splat(0.0)
        for lane in range(WIDTH):
            items = [self.emit(f"extractelement {_V} {value}, i32 {lane}") for value in values]
            item = self.emit(f"call double @{name}({', '.join(f'double {x}' for x in items)})")
            result = self.emit(f"insertelement {_V} {result}, double {item}, i32 {lane}")
        return result

    def series(self, x: str, coefficients: list[float]) -> str:
        total = _splat(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.intrinsic("fmuladd", total, x, _splat(coefficient))
        return total

    def reduce(self, x: str, period: tuple[float, ...]) -> tuple[str, str]:
        """Write x as k * period + rest; return k, in the lowest bits, and the rest."""
        shifted = self.intrinsic("fmuladd", x, _splat(1 / sum(period)), _splat(_ROUNDER))
        turns = self.arithmetic("fsub", shifted, _ROUNDER)
        for piece in period:
            x = self.intrinsic("fmuladd", turns, _splat(-piece), x)
        return self.emit(f"bitcast {_V} {shifted} to {_BITS}"), x

    def sine(self, x: str, quarter_turns: int) -> str:
        turns, rest = self.reduce(x, _HALF_PI)
        rest = self.clamp(rest, -1.0, 1.0)
        square = self.arithmetic("fmul", rest, rest)
        odd = self.series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)])
        even = self.series(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
        turns = self.emit(f"add {_BITS} {turns}, {_whole(quarter_turns)}")
        swap, flip = (
            self.emit(
                f"icmp ne {_BITS} {self.emit(f'and {_BITS} {turns}, {_whole(bit)}')}, {_whole(0)}"
            )
            for bit in (1, 2)
        )
        value = self.select(swap, even, self.arithmetic("fmul", odd, rest))
        return self.select(flip, self.emit(f"fneg {_V} {value}"), value)

    def exponential(self, x: str) -> tuple[str, str]:
        """Return 2**(k - 1) and e**rest - 1, where x = k ln 2 + rest."""
        turns, rest = self.reduce(x, _LN2)
        series = self.series(rest, [1 / math.factorial(k + 1) for k in range(13)])
        biased = self.emit(f"add {_BITS} {turns}, {_whole(1022)}")
        power = self.emit(f"shl {_BITS} {biased}, {_whole(52)}")
        return self.emit(f"bitcast {_BITS} {power} to {_V}"), self.arithmetic("fmul", series, rest)

    def exp(self, x: str) -> str:
        # At the lower clamp the power's exponent field is zero, so the result is 0.
        half, excess = self.exponential(self.clamp(x, -708.4, 710.0))
        return self.arithmetic("fmul", self.intrinsic("fmuladd", half, excess, half), 2.0)

    def tanh(self, x: str) -> str:
        half, excess = self.exponential(self.arithmetic("fmul", self.clamp(x, -20.0, 20.0), 2.0))
        rise = self.intrinsic("fmuladd", half, excess, self.arithmetic("fsub", half, 0.5))
        return self.arithmetic("fdiv", rise, self.arithmetic("fadd", rise, 1.0))

    def operation(self, name: str, values: list[str]) -> str:
        x, last = values[0], values[-1]
        if name in _ARITHMETIC:
            return self.arithmetic(_ARITHMETIC[name], x, last)
        if name in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[name], x)
        if name in ("sin", "cos"):
            return self.sine(x, int(name == "cos"))
        if name == "tan":
            return self.arithmetic("fdiv", self.sine(x, 0), self.sine(x, 1))
        if name in ("exp", "tanh"):
            return self.exp(x) if name == "exp" else self.tanh(x)
        if name in ("less", "less_equal"):
            mask = self.arithmetic("fcmp olt" if name == "less" else "fcmp ole", x, last)
            return self.select(mask, _splat(1.0), _splat(0.0))
        if name in ("maximum", "minimum"):
            wins = self.arithmetic("fcmp ogt" if name == "maximum" else "fcmp olt", x, last)
            return self.select(self.arithmetic("fcmp uno", x, x), x, self.select(wins, x, last))
        if name == "sign":
            above = self.select(self.arithmetic("fcmp ogt", x, 0.0), _splat(1.0), x)
            return self.select(self.arithmetic("fcmp olt", x, 0.0), _splat(-1.0), above)
        if name == "floor_divide":
            return self.floor_divide(x, last)
        if name == "where":
            return self.select(self.arithmetic("fcmp une", x, 0.0), values[1], last)
        return self.per_lane(name.replace("arc", "a").replace("power", "pow"), *values)

    def floor_divide(self, x: str, y: str) -> str:
        """Round the exact quotient down; the rounded one may have reached a whole number."""
        whole = self.intrinsic("floor", self.arithmetic("fdiv", x, y))
        rest = self.intrinsic("fma", self.emit(f"fneg {_V} {whole}"), y, x)
        overshot = self.arithmetic("fcmp olt", self.arithmetic("fdiv", rest, y), 0.0)
        return self.select(overshot, self.arithmetic("fsub", whole, 1.0), whole)

    def gather(self, table: Table, index: str) -> str:
        start = self.emit(f"inttoptr i64 {table.values.ctypes.data} to ptr")
        # NaN fails the first comparison, and so reads the first entry.
        index = self.select(self.arithmetic("fcmp ogt", index, 0.0), index, _splat(0.0))
        last = len(table.values) - 1.0
        index = self.select(self.arithmetic("fcmp olt", index, last), index, _splat(last))
        whole = self.emit(f"fptosi {_V} {index} to <{WIDTH} x i32>")
        result = _splat(0.0)
        for lane in range(WIDTH if last else 1):
            offset = self.emit(f"extractelement <{WIDTH} x i32> {whole}, i32 {lane}") if last else 0
            place = self.emit(f"getelementptr double, ptr {start}, i32 {offset}")
            item = self.emit(f"load double, ptr {place}")
            result = self.emit(f"insertelement {_V} {result}, double {item}, i32 {lane}")
        everywhere = f"shufflevector {_V} {result}, {_V} poison, <{WIDTH} x i32> zeroinitializer"
        return result if last else self.emit(everywhere)


class _Kernel(_Arithmetic):
    """Writes the nodes of one tape, with the memory in which it calls other kernels."""

    def __init__(self, nodes: list[Node]) -> None:
        super().__init__()
        self.nodes = nodes
        self.results: dict[int, Any] = {}
        self.rows = 0
        # For each routine called, its first row of arguments and the nodes that stand there.
        self._arguments: dict[Any, tuple[int, Node]] = {}

    def value(self, position: int) -> str:
        """Inputs are loaded when first needed, so that they do not wait on the stack."""
        node = self.nodes[position]
        if node[0] == "input":
            return self.emit(f"load {_V}, ptr {self.row('%inputs', node[1])}, align 8")
        return _splat(node[1]) if node[0] == "constant" else self.results[position]

    def row(self, array: str, index: int) -> str:
        start = self.emit(f"add i64 {self.emit(f'mul i64 %stride, {index}')}, %first")
        return self.emit(f"getelementptr double, ptr {array}, i64 {start}")

    def memory(self, row: int) -> str:
        return self.emit(f"getelementptr {_V}, ptr %memory, i64 {row}")

    def reserve(self, rows: int) -> int:
        self.rows += rows
        return self.rows - rows

    def call(self, routine: Any, given: Node) -> int:
        """Hand the live points to another kernel; return the first row of its outputs."""
        start, before = self._arguments.get(routine) or (self.reserve(len(given)), ())
        self._arguments[routine] = start, given
        # Arguments that the last call had too, such as params, are in their place already.
        new = [k for k, position in enumerate(given) if before[k : k + 1] != (position,)]
        for run in self._runs(new, given):
            if len(run) < _SHORTEST_RUN:
                for k in run:
                    place = self.memory(start + k)
                    self.lines.append(f"store {_V} {self.value(given[k])}, ptr {place}, align 8")
                continue
            source = self.row("%inputs", self.nodes[given[run[0]]][1])
            self.declarations.add(_COPY_ROWS)
            self.lines.append(
                f"call void @copy_rows(ptr {self.memory(start + run[0])}, ptr {source}, "
                f"i64 {len(run)}, i64 %stride)"
            )
        taken = self.reserve(routine.outputs)
        kernel = self.emit(f"inttoptr i64 {routine.kernel().address} to ptr")
        places = f"ptr {self.memory(start)}, ptr {self.memory(taken)}"
        self.emit(f"call i64 {kernel}({places}, i64 %live, i64 {WIDTH})")
        return taken

    def _runs(self, places: list[int], given: Node) -> list[list[int]]:
        """Group the places so that successive inputs, which one loop can copy, stay together."""
        runs: list[list[int]] = []
        for k in places:
            node = self.nodes[given[k]]
            follows = runs and runs[-1][-1] == k - 1 and node[0] == "input"
            if follows and self.nodes[given[k - 1]] == ("input", node[1] - 1):
                runs[-1].append(k)
            else:
                runs.append([k])
        return runs

    def write(self, position: int) -> None:
        node = self.nodes[position]
        result: Any = None
        if node[0] == "call":
            result = self.call(node[1], node[2:])
        elif node[0] == "result":
            place = self.memory(self.results[node[1]] + node[2])
            result = self.emit(f"load {_V}, ptr {place}, align 8")
        elif node[0] == "gather":
            result = self.gather(node[1], self.value(node[2]))
        elif operands(node):
            result = self.operation(node[0], [self.value(k) for k in node[1:]])
        self.results[position] = result


_COPY_ROWS = f"""
define internal void @copy_rows(ptr %to, ptr %from, i64 %rows, i64 %stride) nounwind {{
start:
br label %copy
copy:
%k = phi i64 [0, %start], [%next, %copy]
%offset = mul i64 %k, %stride
%source = getelementptr double, ptr %from, i64 %offset
%target = getelementptr {_V}, ptr %to, i64 %k
%row = load {_V}, ptr %source, align 8
store {_V} %row, ptr %target, align 8
%next = add i64 %k, 1
%more = icmp slt i64 %next, %rows
br i1 %more, label %copy, label %done
done:
ret void
}}"""

_HEAP = """
declare ptr @malloc(i64)
declare void @free(ptr)
declare ptr @memset(ptr, i32, i64)"""


def _allocation(rows: int, outputs: int) -> list[str]:
    """Get `%memory`. Without it all bits of the outputs are set, which makes them NaN."""
    if rows <= _STACK_ROWS:
        return [f"%memory = alloca {_V}, i64 {rows}", "br label %points"]
    return [
        f"%memory = call ptr @malloc(i64 {8 * WIDTH * rows})",
        "%refused = icmp eq ptr %memory, null",
        "br i1 %refused, label %fail, label %points",
        "fail:",
        f"%bytes = mul i64 %stride, {8 * outputs}",
        "call ptr @memset(ptr %outputs, i32 255, i64 %bytes)",
        "ret i64 0",
    ]


def _order(nodes: list[Node], outputs: list[int]) -> list[int]:
    """Return the nodes in the order in which to compute them.

    numpy finishes each step for a whole array before the next, and a long array's results would
    wait on the stack. With many inputs, each node is therefore computed just before its first use.
    """
    needed = reachable(nodes, outputs)
    if sum(nodes[position][0] == "input" for position in needed) <= _STACK_ROWS:
        return needed
    order: dict[int, None] = {}
    pending = [(position, False) for position in reversed(outputs)]
    while pending:
        position, is_ready = pending.pop()
        if is_ready:
            order[position] = None
        elif position not in order:
            pending.append((position, True))
            pending += [(operand, False) for operand in reversed(operands(nodes[position]))]
    return list(order)


def write_kernel(nodes: list[Node], outputs: list[int]) -> str:
    """Return an LLVM module that defines ``kernel``."""
    writer = _Kernel(nodes)
    for position in _order(nodes, outputs):
        writer.write(position)
    for index, output in enumerate(outputs):
        place = writer.row("%outputs", index)
        writer.lines.append(f"store {_V} {writer.value(output)}, ptr {place}, align 8")
    on_heap = writer.rows > _STACK_ROWS
    return "\n".join(
        [
            *sorted(writer.declarations),
            _HEAP if on_heap else "",
            "define i64 @kernel(ptr %inputs, ptr %outputs, i64 %count, i64 %stride) nounwind {",
            "start:",
            *_allocation(writer.rows, len(outputs)),
            "points:",
            "%first = phi i64 [0, %start], [%next, %points]",
            "%left = sub i64 %count, %first",
            f"%more = icmp sgt i64 %left, {WIDTH}",
            f"%live = select i1 %more, i64 {WIDTH}, i64 %left",
            *writer.lines,
            f"%next = add i64 %first, {WIDTH}",
            "br i1 %more, label %points, label %done",
            "done:",
            "call void @free(ptr %memory)" if on_heap else "",
            "ret i64 0",
            "}",
        ]
    )
