"""The dialect of our compiled code: structs of flat arrays, typed functions, cached entry points.

A `Struct` travels as one pointer, and its arrays arrive as bare pointers. Compiled code
therefore counts no references and cannot allocate, a call from Python costs under a
microsecond, and numba has little to compile. Indices are not checked and must not be negative.
"""

from .addresses import Address, Addresses
from .compiler import Entry, compiled, scalar_loops
from .lowering import call, struct_at, tail
from .records import Flags, Floats, Ints, Struct

__all__ = [
    "Address",
    "Addresses",
    "Entry",
    "Flags",
    "Floats",
    "Ints",
    "Struct",
    "call",
    "compiled",
    "scalar_loops",
    "struct_at",
    "tail",
]
