"""Structs as Python sees them."""

import ctypes
import weakref
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# The address of a struct or of machine code, or 0 for none. An export relocates these.
Address = Annotated[int, "address"]
Addresses = Annotated[Ints, "address"]

DTYPES: dict[Any, Any] = {Floats: np.float64, Ints: np.int64, Flags: np.bool_}
_NUMBERS: dict[Any, Any] = {int: ctypes.c_int64, float: ctypes.c_double}

if TYPE_CHECKING:
    from _ctypes import _PyCStructType as _StructureType
else:
    _StructureType = type(ctypes.Structure)


class _Layout(_StructureType):
    """Gives each annotated field eight bytes, which hold a number or an address."""

    def __init__(cls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> None:
        super().__init__(name, bases, members)
        if ctypes.Structure in bases:
            return
        hints = get_type_hints(cls)
        cls.fields = {field: kind for field, kind in hints.items() if field != "fields"}
        cls._fields_ = [
            (field, _NUMBERS[kind]) if kind in _NUMBERS else (f"_at_{field}", ctypes.c_int64)
            for field, kind in cls.fields.items()
        ]
        for field, kind in cls.fields.items():
            if kind not in _NUMBERS:
                setattr(cls, field, _Pointer(field, kind))


class Struct(ctypes.Structure, metaclass=_Layout):
    """A record that Python and compiled code share.

    Annotate each field as int, float, Address, Floats, Ints, Flags, Addresses or another Struct.
    Compiled code may assign numbers and array elements; only Python may replace an array or a
    nested struct. Memory that compiled code writes must belong to one field only.
    """

    fields: ClassVar[dict[str, Any]]

    def __init__(self) -> None:
        self.address = ctypes.addressof(self)
        STRUCTS[self.address] = self

    def __reduce__(self) -> Any:
        raise TypeError(f"{type(self).__name__} holds addresses and cannot be pickled")

    def reserve(self, size: int, names: str) -> None:
        """Give the arrays in the space-separated `names` room for `size` entries each."""
        for name in names.split():
            held = self.__dict__.get(name)
            if held is None or len(held) < size:
                setattr(self, name, np.zeros(size, dtype=DTYPES[self.fields[name]]))


# Each living struct, by its address.
STRUCTS: weakref.WeakValueDictionary[int, Struct] = weakref.WeakValueDictionary()


def field_label(struct: type[Struct], name: str) -> str:
    """Return the label that marks each access to a field in LLVM code."""
    return f"{struct.__module__}.{struct.__name__}.{name}"


def _address(array: Any) -> int:
    try:
        # Several times as quick as numpy's own way, but only for writable, non-empty arrays.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data


class _Pointer:
    """Keeps the object alive in the instance, where reads find it, and stores its address."""

    def __init__(self, name: str, kind: Any) -> None:
        self.name, self.slot, self.dtype = name, f"_at_{name}", DTYPES.get(kind)

    def __set__(self, struct: Struct, value: Any) -> None:
        if self.dtype is not None and (value.dtype != self.dtype or not value.flags.c_contiguous):
            raise TypeError(f"{self.name} must be a contiguous array of {self.dtype.__name__}")
        struct.__dict__[self.name] = value
        setattr(struct, self.slot, value.address if self.dtype is None else _address(value))
