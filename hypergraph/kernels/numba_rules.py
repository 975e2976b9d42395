"""Compiler passes that give numba Python's rules where its own differ.

numba makes ``2**-1`` zero and lets ``10**21`` overflow; it turns ``v[1:] += v[:-1]`` into a
running sum; it reads an unassigned variable as zero; and it adds truth values as integers.
Nor can its loops be interrupted.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import analysis, errors, ir, types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import AnalysisPass, FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import LiteralUnroll
from numba.extending import overload, register_jitable

# No integer that a model holds overflows at these powers.
_SAFE_EXPONENTS = (0, 1, 2)
# Ctrl-C cannot stop compiled code, so a call fails when its while loops have run this often.
_MOST_TURNS = 1_000_000


def _as_base(base: Any, exponent: Any) -> Any:
    """Return the base of a power, as a float if the power would be one of integers."""


@overload(_as_base)
def _as_base_code(base: Any, exponent: Any) -> Callable[..., Any]:
    if all(isinstance(kind, types.Integer | types.Boolean) for kind in (base, exponent)):
        return _to_float
    return _unchanged


def _to_float(base: Any, exponent: Any) -> Any:
    return 1.0 * base


def _unchanged(base: Any, exponent: Any) -> Any:
    return base


def _unshared(value: Any) -> Any:
    """Return an array's copy, which an operation in place cannot overwrite as it goes."""


@overload(_unshared)
def _unshared_code(value: Any) -> Callable[..., Any]:
    return _copy if isinstance(value, types.Array) else _same


def _copy(value: Any) -> Any:
    return value.copy()


def _same(value: Any) -> Any:
    return value


@register_jitable
def _require(is_assigned: bool) -> None:
    if not is_assigned:
        raise UnboundLocalError


@register_jitable
def _counted(turns: int) -> int:
    if turns >= _MOST_TURNS:
        raise OverflowError
    return turns + 1


def _calling(function: Any, arguments: list[Any], scope: Any) -> list[Any]:
    """Return the statements of a call. The last one's target holds the result."""
    place = arguments[0].loc
    name, result = (scope.redefine(f"${function.__name__}", place) for _ in range(2))
    return [
        ir.Assign(ir.Global(function.__name__, function, place), name, place),
        ir.Assign(ir.Expr.call(name, arguments, (), place), result, place),
    ]


def _operations(statement: Any) -> Any:
    value = getattr(statement, "value", None)
    is_operation = isinstance(value, ir.Expr) and value.op in ("binop", "inplace_binop")
    return value if is_operation else None


@register_pass(mutates_CFG=False, analysis_only=False)
class PythonRules(FunctionPass):
    """Rewrites a function before its types are known. `powers` counts the powers rewritten."""

    _name = "hyperocp_python_rules"
    powers = 0

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        """Rewrite each block."""
        code = state.func_ir
        first = code.blocks[min(code.blocks)]
        code._definitions = build_definitions(code.blocks)
        flags = {
            name: first.scope.redefine("is_assigned", first.loc) for name in _maybe_unassigned(code)
        }
        for block in code.blocks.values():
            body = [new for old in block.body for new in self._mend(old, block.scope, state)]
            block.body = [new for old in body for new in _guard(old, block.scope, flags)]
        first.body[:0] = [ir.Assign(ir.Const(False, x.loc), x, x.loc) for x in flags.values()]
        _limit_while_loops(code, first)
        code._definitions = build_definitions(code.blocks)
        return True

    def _mend(self, statement: Any, scope: Any, state: Any) -> list[Any]:
        operation, before = _operations(statement), []
        if operation is None:
            return [statement]
        if operation.op == "inplace_binop":
            before += _calling(_unshared, [operation.rhs], scope)
            operation.rhs = before[-1].target
        is_power = operation.fn in (operator.pow, operator.ipow)
        if is_power and state.pipeline.float_powers and not _is_safe(operation.rhs, state.func_ir):
            PythonRules.powers += 1
            before += _calling(_as_base, [operation.lhs, operation.rhs], scope)
            operation.lhs = before[-1].target
        return [*before, statement]


def _limit_while_loops(code: Any, first: Any) -> None:
    loops = analysis.compute_cfg_from_blocks(code.blocks).loops()
    headers = [code.blocks[label] for label in loops]
    turns = first.scope.redefine("turns", first.loc)
    first.body.insert(0, ir.Assign(ir.Const(0, first.loc), turns, first.loc))
    for header in headers:
        if not any(header.find_exprs("iternext")):
            counting = _calling(_counted, [turns], header.scope)
            header.body[:0] = [*counting, ir.Assign(counting[-1].target, turns, header.loc)]


def _is_safe(exponent: Any, code: Any) -> bool:
    values = code._definitions.get(exponent.name, ())
    return (
        len(values) == 1 and isinstance(values[0], ir.Const) and values[0].value in _SAFE_EXPONENTS
    )


def _maybe_unassigned(code: Any) -> list[str]:
    """Return the variables that some path reads before it assigns them."""
    uses = analysis.compute_use_defs(code.blocks)
    live = {label: set(names) for label, names in uses.usemap.items()}
    size = -1
    while size < (size := sum(map(len, live.values()))):
        for label, block in code.blocks.items():
            for successor in block.terminator.get_targets():
                live[label] |= live[successor] - uses.defmap[label]
    return sorted(name for name in live[min(code.blocks)] if not name.startswith("$"))


def _guard(statement: Any, scope: Any, flags: dict[str, Any]) -> Iterator[Any]:
    """Test a variable's flag before it is read, and set the flag after it is assigned."""
    used = statement.list_vars()
    target = statement.target if isinstance(statement, ir.Assign) else None
    if target is not None:
        used.remove(target)
    for variable in used:
        if variable.name in flags:
            yield from _calling(_require, [flags[variable.name]], scope)
    yield statement
    if target is not None and target.name in flags:
        yield ir.Assign(ir.Const(True, target.loc), flags[target.name], target.loc)


@register_pass(mutates_CFG=False, analysis_only=True)
class _NoSumsOfTruths(AnalysisPass):
    """Refuses a sum that is 2 among Python's truth values but "or" among numpy's."""

    _name = "hyperocp_no_sums_of_truths"

    def __init__(self) -> None:
        AnalysisPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        statements = (x for block in state.func_ir.blocks.values() for x in block.body)
        for operation in filter(None, map(_operations, statements)):
            kinds = state.typemap[operation.lhs.name], state.typemap[operation.rhs.name]
            is_sum = operation.fn in (operator.add, operator.iadd)
            if is_sum and all(isinstance(kind, types.Boolean) for kind in kinds):
                raise errors.TypingError("it adds two truth values; multiply one of them by 1.0")
        return False


class FloatPowers(CompilerBase):
    """numba's pipeline with Python's rules. A power of integers gives a float."""

    float_powers = True

    def define_pipelines(self) -> list[Any]:
        """Add the two passes to the usual ones."""
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(PythonRules, LiteralUnroll)
        passes.add_pass_after(_NoSumsOfTruths, NopythonTypeInference)
        passes.finalize()
        return [passes]


class IntegerPowers(FloatPowers):
    """The same, for a function that needs its powers to be integers."""

    float_powers = False
