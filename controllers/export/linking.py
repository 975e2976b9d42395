"""Join the machine code and the memory image in one LLVM module, and assemble it for a platform."""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from ...hypergraph.native import COMPILING, Code, machine_code
from ...hypergraph.native.machine_code import CODES
from . import runtime
from .image import FUNCTION, Image, Relocation
from .interface import Function
from .stack import stack_bytes


class Platform(NamedTuple):
    """What LLVM needs to know of a target, and whether its code should be small."""

    triple: str
    cpu: str
    features: str
    is_small: bool = False


PLATFORMS = {
    "native": Platform(*machine_code.processor()),
    "aarch64-linux": Platform("aarch64-unknown-linux-gnu", "generic", ""),
    "armv7-linux": Platform("armv7-unknown-linux-gnueabihf", "generic", "+vfp3d16,-neon,-d32"),
    "cortex-m7": Platform("thumbv7em-none-unknown-eabihf", "cortex-m7", "", is_small=True),
}
_ADDRESS = re.compile(r"inttoptr i64 (\d+) to ptr")
_MALLOC = re.compile(r"call ptr @malloc\(i64 (\d+)\)")

_RESET = """
declare void @llvm.memset.p0.i32(ptr, i8, i32, i1)
declare void @llvm.memcpy.p0.p0.i32(ptr, ptr, i32, i1)
define internal i64 @no_clock() nounwind {{
  ret i64 0
}}
define void @{name}_reset(ptr %memory) nounwind optsize {{
start:
  call void @llvm.memset.p0.i32(ptr %memory, i8 0, i32 {size}, i1 false)
  br label %copy
copy:
  %k = phi i32 [0, %start], [%next, %copy]
  %from = phi ptr [@initial, %start], [%after, %copy]
  %offset.at = getelementptr [2 x i32], ptr @runs, i32 %k, i32 0
  %length.at = getelementptr [2 x i32], ptr @runs, i32 %k, i32 1
  %offset = load i32, ptr %offset.at
  %length = load i32, ptr %length.at
  %to = getelementptr i8, ptr %memory, i32 %offset
  call void @llvm.memcpy.p0.p0.i32(ptr %to, ptr %from, i32 %length, i1 false)
  %after = getelementptr i8, ptr %from, i32 %length
  %next = add i32 %k, 1
  %more = icmp ult i32 %next, {runs}
  br i1 %more, label %copy, label %relocate
relocate:
  %j = phi i32 [0, %copy], [%later, %relocate]
  %place.at = getelementptr [3 x i32], ptr @relocations, i32 %j, i32 0
  %base.at = getelementptr [3 x i32], ptr @relocations, i32 %j, i32 1
  %value.at = getelementptr [3 x i32], ptr @relocations, i32 %j, i32 2
  %place = load i32, ptr %place.at
  %number = load i32, ptr %base.at
  %value = load i32, ptr %value.at
  %listed.at = getelementptr ptr, ptr @bases, i32 %number
  %listed = load ptr, ptr %listed.at
  %is.memory = icmp eq i32 %number, 0
  %base = select i1 %is.memory, ptr %memory, ptr %listed
  %address = getelementptr i8, ptr %base, i32 %value
  %word = getelementptr i8, ptr %memory, i32 %place
  store ptr %address, ptr %word
  %later = add i32 %j, 1
  %further = icmp ult i32 %later, {relocations}
  br i1 %further, label %relocate, label %done
done:
  ret void
}}
"""


def _blob(name: str, data: bytes) -> str:
    text = "\\" + data.hex("\\") if data else ""
    return f'@{name} = internal constant [{len(data)} x i8] c"{text}", align 8'


def _table(name: str, rows: Sequence[Sequence[int]]) -> str:
    return _blob(name, b"".join(struct.pack(f"<{len(row)}I", *row) for row in rows))


def _wrapper(name: str, task: int, kinds: Sequence[str], root: int, clock: int) -> str:
    """Return a C function that stores its arguments in the root, and calls `runtime.serve`."""
    fields = list(runtime.Library.fields)
    lines: list[str] = []
    given = "0"

    def store(value: str, offset: int) -> None:
        lines.append(f"%at{len(lines)} = getelementptr i8, ptr %memory, i32 {offset}")
        lines.append(f"store {value}, ptr %at{len(lines) - 1}")

    for k, kind in enumerate(kinds):
        if kind == "clock":
            lines.append(f"%has{k} = icmp ne ptr %a{k}, null")
            lines.append(f"%clock = select i1 %has{k}, ptr %a{k}, ptr @no_clock")
            store("ptr %clock", clock)
        elif kind == "ptr":
            store(f"ptr %a{k}", root + 8 * (fields.index("first") + k))
            lines.append(f"%has{k} = icmp ne ptr %a{k}, null")
            lines.append(f"%bit{k} = select i1 %has{k}, i64 {1 << k}, i64 0")
            lines.append(f"%given{k} = or i64 {given}, %bit{k}")
            given = f"%given{k}"
        else:
            lines.append(
                f"%number = {'sitofp i32' if kind == 'i32' else 'bitcast double'} %a{k} to double"
            )
            store("double %number", root + 8 * fields.index("number"))
    store(f"i64 {given}", root + 8 * fields.index("given"))
    arguments = "".join(f", {kind.replace('clock', 'ptr')} %a{k}" for k, kind in enumerate(kinds))
    # The call goes through memory, so that LLVM cannot move the callee's loads before the stores.
    return "\n".join(
        [
            f"define i32 @{name}(ptr %memory{arguments}) nounwind {{",
            *lines,
            f"%root = getelementptr i8, ptr %memory, i32 {root}",
            "%serve = load volatile ptr, ptr %root",
            f"%result = call i64 %serve(ptr %root, i64 {task})",
            "%short = trunc i64 %result to i32",
            "ret i32 %short",
            "}",
        ]
    )


def argument_kinds(function: Function) -> list[str]:
    """Return the LLVM types of a setter's arguments after the memory."""
    special = {
        runtime.BOUNDS: ["ptr", "ptr"],
        runtime.NUMBER: ["double"],
        runtime.WHOLE_NUMBER: ["i32"],
    }
    return special.get(function.setter.kind, ["ptr"])


def _front(name: str, image: Image, functions: list[Function], root: Any) -> tuple[str, list[str]]:
    """Return the module with the data and the C functions, and the names of those."""
    places = image.offset(root.address), image.offset(root.control.s.clock.address)
    runs = image.runs()
    relocations = [*image.relocations, Relocation(places[1], FUNCTION, len(image.codes))]
    rows = [(r.place, 2 + r.value, 0) if r.kind == FUNCTION else r for r in relocations]
    symbols = [f"@code{code.address}" for code in image.codes]
    bases = ["null", "@constants", *symbols, "@no_clock"]
    tasks = {
        "step": (runtime.TAKE_STEP, 4 * ["ptr"]),
        "plan": (runtime.READ_PLAN, 3 * ["ptr"]),
        "set_deadline": (runtime.SET_DEADLINE, ["clock", "double"]),
    }
    tasks |= {
        f.name: (runtime.FIRST_SETTER + k, argument_kinds(f)) for k, f in enumerate(functions)
    }
    parts = [
        *(f"declare i64 {symbol}()" for symbol in symbols),
        _blob("initial", b"".join(image.memory[start : start + length] for start, length in runs)),
        _blob("constants", image.constants),
        _table("runs", runs),
        _table("relocations", rows),
        f"@bases = internal constant [{len(bases)} x ptr] [{', '.join(f'ptr {b}' for b in bases)}]",
        _RESET.format(name=name, size=len(image.memory), runs=len(runs), relocations=len(rows)),
        *(_wrapper(f"{name}_{key}", task, kinds, *places) for key, (task, kinds) in tasks.items()),
    ]
    return "\n".join(parts), [f"{name}_{key}" for key in ("reset", *tasks)]


def _relocatable(code: Code) -> tuple[str, list[Code]]:
    """Return a function's module without addresses and heap, and the functions that it calls."""
    arrays = {array.ctypes.data: array for array in code.arrays}
    added, called = dict[int, str](), list[Code]()

    def symbol(match: re.Match[str]) -> str:
        address = int(match[1])
        if address in arrays:
            added[address] = _blob(f"code{address}", arrays[address].tobytes())
        elif address not in added:
            added[address] = f"declare i64 @code{address}(ptr, ptr, i64, i64)"
            called.append(CODES[address])
        return f"getelementptr i8, ptr @code{address}, i32 0"

    text = code.source()
    if code.symbol == "kernel":
        text = _MALLOC.sub(r"alloca i8, i32 \1, align 8", _ADDRESS.sub(symbol, text))
        text = text.replace("call void @free(ptr %memory)", "")
    text = text.replace(f"@{code.symbol}(", f"@code{code.address}(")
    return "\n".join([text, *added.values()]), called


def _machine(platform: Platform) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    options = {"reloc": "static" if platform.is_small else "pic", "codemodel": "small"}
    target = llvm.Target.from_triple(platform.triple)
    return target.create_target_machine(platform.cpu, platform.features, opt=2, **options)


def assemble(
    name: str, image: Image, functions: list[Function], root: Any, platform: Platform
) -> tuple[bytes, list[str], int]:
    """Return the object file, its public functions, and the most bytes of stack that they use."""
    with COMPILING:
        machine = _machine(platform)
        text, public = _front(name, image, functions, root)
        module, pending = machine_code.parse(text, machine), list(image.codes)
        kinds: dict[str, str] = {}
        while pending:
            code = pending.pop()
            if f"code{code.address}" not in kinds:
                kinds[f"code{code.address}"] = code.symbol
                text, called = _relocatable(code)
                module.link_in(machine_code.parse(text, machine))
                pending += called
        machine_code.hide(module, public)
        for function in module.functions:
            if platform.is_small and not function.is_declaration:
                function.add_function_attribute("optsize")
            if function.name in kinds:
                function.add_function_attribute("noinline")
        machine_code.optimise(module, machine, unroll=not platform.is_small)
        machine_code.run_passes(module, machine, "merge_functions global_dead_code_eliminate")
        stack = stack_bytes(machine.emit_assembly(module.clone()), kinds, public)
        return machine.emit_object(module), public, stack


def archive(member: str, contents: bytes, symbols: Sequence[str]) -> bytes:
    """Return a static library of one object file, in the format of System V's ar."""

    def entry(name: str, data: bytes) -> bytes:
        header = f"{name:<16}{0:<12}{0:<6}{0:<6}{644:<8}{len(data):<10}`\n"
        return header.encode() + data + b"\n" * (len(data) % 2)

    def index(offset: int) -> bytes:
        numbers = struct.pack(f">{len(symbols) + 1}I", len(symbols), *len(symbols) * [offset])
        return entry("/", numbers + b"".join(symbol.encode() + b"\0" for symbol in symbols))

    return b"!<arch>\n" + index(8 + len(index(0))) + entry(f"{member}/", contents)


def section_bytes(contents: bytes) -> tuple[int, int]:
    """Return how many bytes of an object file are code, and how many are constants."""
    code = constants = 0
    for section in llvm.ObjectFileRef.from_data(contents).sections():
        name = (section.name() or b"").decode()
        if section.is_text():
            code += section.size()
        elif (
            any(part in name for part in ("rodata", "rel.ro", "const", "rdata"))
            and ".rela" not in name[:5]
        ):
            constants += section.size() * (not name.startswith(".rel."))
    return code, constants
