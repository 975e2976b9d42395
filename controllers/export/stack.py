"""Bound the stack that a library uses, from the frames and calls in its assembly."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence

_LABEL = re.compile(r'^"?_?([A-Za-z_][\w.$]*)"?:')
_CALL = re.compile(r'^\s+(?:callq?|jmp|bl|b|b\.w)\s+"?_?([A-Za-z_][\w.$]*)')
# What x86, AArch64 and 32-bit ARM take from the stack in one instruction or directive.
_GROWTH = re.compile(
    r"subq\s+\$(\d+), %rsp|andq\s+\$-(\d+), %rsp|\[sp, #-(\d+)\]!|\.pad\s+#(\d+)"
    r"|sub\s+(?:sp|x9), (?:sp|x9), #(\d+)(?:, lsl #(\d+))?\s*(?://.*)?$"
)
# A return address, alignment, and the 128 bytes below the stack pointer that x86 may use.
_PER_CALL, _RED_ZONE = 16, 128


def _growth(line: str) -> int:
    if line.lstrip().startswith("pushq"):
        return 8
    if registers := re.match(r"\s+\.(v?)save\s+\{(.*)\}", line):
        return (8 if registers[1] else 4) * len(registers[2].split(","))
    found = _GROWTH.search(line)
    if not found:
        return 0
    return int(next(filter(None, found.groups()))) << int(found[6] or 0)


def stack_bytes(assembly: str, kinds: dict[str, str], public: Sequence[str]) -> int:
    """Return a bound, without what libm needs.

    `kinds` tells the entry points from the kernels, both of which are called through pointers. No
    code is recursive, so at worst all entry points and one kernel are under way at once.
    """
    frames, calls, name = {"": 0}, {"": set[str]()}, ""
    is_arm32 = ".eabi_attribute" in assembly
    for line in assembly.splitlines():
        if label := _LABEL.match(line):
            name = label[1]
            frames[name], calls[name] = _PER_CALL, set()
        elif called := _CALL.match(line):
            calls[name].add(called[1])
        elif not (is_arm32 and line.lstrip().startswith(("sub", "str", "push"))):
            frames[name] += _growth(line)

    @functools.cache
    def depth(name: str) -> int:
        below = (depth(other) for other in calls.get(name, ()) if other != name)
        return frames.get(name, 0) + max(below, default=0)

    entries = sum(depth(name) for name, kind in kinds.items() if kind != "kernel")
    kernels = (depth(name) for name, kind in kinds.items() if kind == "kernel")
    return max(map(depth, public)) + entries + max(kernels, default=0) + _RED_ZONE
