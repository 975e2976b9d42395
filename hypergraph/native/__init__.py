"""The dialect of our compiled code: structs of flat arrays, typed functions, cached entry points.

A `Struct` travels as one pointer, and its arrays arrive as bare pointers. Compiled code
therefore counts no references and cannot allocate, a call from Python costs under a
microsecond, and numba has little to compile. Indices are not checked and must not be negative.
"""

from .dialect import call, compiled, intrinsic, scalar_loops, struct_at, tail
from .entry import Entry
from .machine_code import COMPILING, Code, kernel_code
from .records import Address, Addresses, Flags, Floats, Ints, Struct

__all__ = [
    "COMPILING",
    "Address",
    "Addresses",
    "Code",
    "Entry",
    "Flags",
    "Floats",
    "Ints",
    "Struct",
    "call",
    "compiled",
    "intrinsic",
    "kernel_code",
    "scalar_loops",
    "struct_at",
    "tail",
]
