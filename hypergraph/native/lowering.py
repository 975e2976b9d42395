"""Structs, bare pointers and vectors as numba sees them."""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types as nb
from numba.core.imputils import impl_ret_untracked
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from .records import DTYPES, Flags, Struct, field_label

_SCALARS = {int: nb.int64, float: nb.float64, bool: nb.boolean, type(None): nb.void}
_I64 = ir.IntType(64)


class _StructType(nb.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")


register_model(_StructType)(models.OpaqueModel)


class Value(nb.Type):
    """A value of an LLVM type that numba lacks, such as a vector."""

    def __init__(self, llvm_type: Any) -> None:
        self.llvm_type = llvm_type
        super().__init__(str(llvm_type))


@register_model(Value)
class _ValueModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Value) -> None:
        super().__init__(manager, kind, kind.llvm_type)


def numba_type(kind: Any) -> Any:
    """Return the type that an annotation stands for in compiled code."""
    if kind in DTYPES:
        # numba cannot load a boolean through a pointer, so flags are bytes.
        return nb.CPointer(nb.uint8 if kind == Flags else numba.from_dtype(np.dtype(DTYPES[kind])))
    return _SCALARS[kind] if kind in _SCALARS else _StructType(kind)


class _FieldArray(nb.CPointer):
    """A pointer that remembers its field, so that LLVM need not test arrays for overlap."""

    def __init__(self, dtype: Any, field: str) -> None:
        super().__init__(dtype)
        self.field = self.name = field

    @property
    def key(self) -> Any:
        return self.dtype, self.field

    def can_convert_to(self, _: Any, other: Any) -> Any:
        return Conversion.promote if other == nb.CPointer(self.dtype) else None

    def unify(self, _: Any, other: Any) -> Any:
        same = isinstance(other, nb.CPointer) and other.dtype == self.dtype
        return nb.CPointer(self.dtype) if same else None


register_model(_FieldArray)(models.PointerModel)
lower_cast(_FieldArray, nb.CPointer)(lambda context, builder, given, wanted, value: value)


def _tagged(access: Any, field: str) -> Any:
    """Tell LLVM that a load or store touches no other field's memory."""
    node = access.module.add_metadata
    kind = node([field, node(["hyperocp"]), _I64(0)])
    access.set_metadata("tbaa", node([kind, kind, _I64(0)]))
    return access


@lower_builtin(operator.getitem, _FieldArray, nb.Integer)
def _read_element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    place = builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], nb.intp)])
    return _tagged(builder.load(place), signature.args[0].field)


@lower_builtin(operator.setitem, _FieldArray, nb.Integer, nb.Any)
def _write_element(context: Any, builder: Any, signature: Any, values: Any) -> None:
    place = builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], nb.intp)])
    _tagged(builder.store(values[2], place), signature.args[0].field)


def _field_type(owner: Any, name: str) -> Any:
    kind = numba_type(owner.struct.fields[name])
    return _FieldArray(kind.dtype, f"{owner}.{name}") if isinstance(kind, nb.CPointer) else kind


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, owner: Any, name: str) -> Any:
        kind = nb.int64 if name == "address" else None
        return _field_type(owner, name) if name in owner.struct.fields else kind


def _field(context: Any, builder: Any, owner: Any, value: Any, name: str) -> tuple[Any, Any]:
    kind = _field_type(owner, name)
    offset = 8 * list(owner.struct.fields).index(name)
    place = builder.gep(value, [_I64(offset)])
    return builder.bitcast(place, context.get_value_type(kind).as_pointer()), kind


def _labelled(access: Any, owner: Any, name: str) -> Any:
    """Name the field, so that an export can tell which fields the code reads and writes."""
    access.set_metadata("field", access.module.add_metadata([field_label(owner.struct, name)]))
    return access


@lower_getattr_generic(_StructType)
def _read_field(context: Any, builder: Any, owner: Any, value: Any, name: str) -> Any:
    if name == "address":
        return builder.ptrtoint(value, _I64)
    place, kind = _field(context, builder, owner, value, name)
    loaded = _labelled(builder.load(place), owner, name)
    if isinstance(kind, nb.Number):
        _tagged(loaded, f"{owner}.{name}")
    else:
        # Otherwise each store to an array might have changed this pointer, and no loop vectorises.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return impl_ret_untracked(context, builder, kind, loaded)


@lower_setattr_generic(_StructType)
def _write_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    place, kind = _field(context, builder, signature.args[0], values[0], name)
    value = context.cast(builder, values[1], signature.args[1], kind)
    stored = _labelled(builder.store(value, place), signature.args[0], name)
    _tagged(stored, f"{signature.args[0]}.{name}")
