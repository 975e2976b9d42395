"""Lay out all memory that a root struct reaches, so that it can be rebuilt at another address."""

from __future__ import annotations

import bisect
import ctypes
from collections.abc import Iterator
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from ...hypergraph.native import Address, Addresses, Code, Struct
from ...hypergraph.native.machine_code import CODES
from ...hypergraph.native.records import STRUCTS

# Where an address leads: into the caller's memory, into the constants, or to a function.
MEMORY, CONSTANTS, FUNCTION = range(3)
# A gap of so many zeros takes less room than a further entry in the list of runs.
_SHORTEST_GAP = 3

# The arrays that compiled code only reads, which can stay in flash; by module and class.
_CONSTANT = {
    "machine.Schedule": "load_row load_register run_end run_operands run_result words factors",
    "structs.Stencil": "constant term_output term_input term_slope axis_input is_axis axis_curved "
    "entry_start entry_output entry_slope entry_leads pair_first pair_second pair_curved "
    "components first_row",
    "structs.Factor": "component_place row_place start rows target_start targets",
    "structs.Fronts": "all_first all_start all_rows all_kinds",
    "state.Series": "factors",
    "state.Condition": "sources strides",
    "state.Control": "parameters",
    "scales.Survey": "signs",
    "dual.Region": "target steady gain shape energy lower upper",
    "runtime.Setter": "sources is_finite",
}
# Those that Python has made long enough for all components, though only variables have entries.
_PER_VARIABLE = {
    "scaled.Scaled": "failed_x centre unit low high z own_size",
    "structs.Arrays": "component x gradient steps is_central log_length length_count sharpest",
    "subproblem.Subproblem": "low high",
}
# The same, for variables and rows.
_PER_NODE = {
    "subproblem.Subproblem": "dual residual slack_of side step new_dual right solution",
    "structs.Factor": "place diagonal diagonal_slot residual",
    "interior.Limits": "error",
    "state.Iterate": "origin change",
}
_PER_LIMIT = {"interior.Limits": "node sign room slack price miss excess slack_change price_change"}
# The interior-point methods for a subproblem and for the whole program never run together, and
# neither reads what it left before. So the first works in these arrays of the second.
_GUESTS = {"interior.Limits": _PER_LIMIT["interior.Limits"] + " error"}
_HOSTS = {
    "state.Iterate": "bound_variable bound_sign gap z step_z gradient dual curvature step trial"
}


class Relocation(NamedTuple):
    """A word of the memory that holds an address: its kind, and an offset or a number."""

    place: int
    kind: int
    value: int


class Image(NamedTuple):
    """The caller's memory after a reset, as bytes without their addresses, and all it refers to."""

    memory: bytes
    constants: bytes
    relocations: list[Relocation]
    codes: list[Code]
    offset: Any  # gives the place in `memory` of an address in this process

    def runs(self) -> list[tuple[int, int]]:
        """Return the start and the length, in bytes, of each stretch that is not all zeros."""
        used = np.flatnonzero(np.frombuffer(self.memory, dtype=np.int64))
        ends = np.flatnonzero(np.diff(used) > _SHORTEST_GAP)
        firsts, lasts = used[np.r_[0, ends + 1]], used[np.r_[ends, -1]]
        return list(zip((8 * firsts).tolist(), (8 * (lasts + 1 - firsts)).tolist(), strict=True))


def _listed(table: dict[str, str], struct: Struct, name: str) -> bool:
    kind = type(struct)
    return name in table.get(f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}", "").split()


class _Walk:
    """Finds the stretches of memory, and the words in them that hold addresses."""

    def __init__(self, variables: int, rows: int) -> None:
        self._lengths = (
            (_PER_VARIABLE, variables),
            (_PER_NODE, variables + rows),
            (_PER_LIMIT, 2 * variables + rows),
        )
        self.stretches: list[tuple[int, int, bool]] = []
        self.pointers: dict[int, int] = {}
        self._seen: set[int] = set()
        self._guests: list[tuple[int, int, int]] = []
        self._hosts: list[tuple[int, int]] = []

    def house_guests(self) -> None:
        """Point each array of `_GUESTS` at a host that is long enough, or else keep it."""
        for place, start, size in self._guests:
            host = next((host for host in self._hosts if host[1] >= size), None)
            if host is None:
                self.stretches.append((start, start + size, False))
            else:
                self._hosts.remove(host)
                self.pointers[place] = host[0]

    def visit(self, struct: Struct) -> None:
        if struct.address in self._seen:
            return
        self._seen.add(struct.address)
        self.stretches.append((struct.address, struct.address + ctypes.sizeof(struct), False))
        kinds = get_type_hints(type(struct), include_extras=True)
        for number, name in enumerate(struct.fields):
            place, held = struct.address + 8 * number, vars(struct).get(name)
            if kinds[name] == Address:
                self._follow(place, getattr(struct, name))
            elif isinstance(held, np.ndarray):
                self._take_array(struct, name, held, place)
                for k, address in enumerate(
                    held.ravel().tolist() if kinds[name] == Addresses else ()
                ):
                    self._follow(held.ctypes.data + 8 * k, address)
            elif held is not None:
                # A field that only lends its type to `struct_at` is never followed.
                is_example = name.startswith("a_") or name in ("stencil", "schedule", "no_map")
                self._follow(place, 0 if is_example else held.address)

    def _take_array(self, struct: Struct, name: str, array: Any, place: int) -> None:
        limits = [length for table, length in self._lengths if _listed(table, struct, name)]
        size, start = min([array.size, *limits]) * array.itemsize, array.ctypes.data
        self.pointers[place] = start if size else 0
        if _listed(_HOSTS, struct, name):
            self._hosts.append((start, size))
        if size and _listed(_GUESTS, struct, name):
            self._guests.append((place, start, size))
        elif size:
            self.stretches.append((start, start + size, _listed(_CONSTANT, struct, name)))

    def _follow(self, place: int, address: int) -> None:
        self.pointers[place] = address
        if address in STRUCTS:
            self.visit(STRUCTS[address])


def _merged(stretches: list[tuple[int, int, bool]]) -> Iterator[tuple[int, int, bool]]:
    """Join the stretches that overlap, as views of one array do."""
    (start, stop, is_constant), *later = sorted(stretches)
    for first, last, constant in later:
        if first < stop:
            stop, is_constant = max(stop, last), is_constant and constant
        else:
            yield start, stop, is_constant
            start, stop, is_constant = first, last, constant
    yield start, stop, is_constant


def image_of(root: Struct, variables: int, rows: int, alignment: int) -> Image:
    """Copy what `root` reaches. Its program has at most so many variables and rows.

    Long arrays keep their place within `alignment` bytes.
    """
    walk = _Walk(variables, rows)
    walk.visit(root)
    walk.house_guests()
    blocks = list(_merged(walk.stretches))
    starts, areas, offsets = [block[0] for block in blocks], (bytearray(), bytearray()), []
    for start, stop, is_constant in blocks:
        area = areas[is_constant]
        area += bytes((start - len(area)) % (alignment if stop - start > 512 else 8))
        offsets.append(len(area))
        area += ctypes.string_at(start, stop - start)

    def located(address: int) -> tuple[int, int]:
        k = bisect.bisect_right(starts, address) - 1
        if k < 0 or address >= blocks[k][1]:
            raise LookupError(address)
        return CONSTANTS if blocks[k][2] else MEMORY, offsets[k] + address - starts[k]

    memory, relocations, codes = areas[0], [], dict[int, int]()
    for place, address in walk.pointers.items():
        offset = located(place)[1]
        memory[offset : offset + 8] = bytes(8)
        if address in CODES:
            relocations.append(Relocation(offset, FUNCTION, codes.setdefault(address, len(codes))))
        elif address:
            relocations.append(Relocation(offset, *located(address)))
    memory += bytes(-len(memory) % 8)
    found = [CODES[address] for address in codes]
    return Image(bytes(memory), bytes(areas[1]), relocations, found, lambda a: located(a)[1])
