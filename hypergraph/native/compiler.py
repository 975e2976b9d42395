"""Turn annotated functions into machine code. Only an empty cache needs this, and numba."""

import functools
import gc
import sys
import types
import zlib
from collections.abc import Callable
from typing import Any, get_type_hints

import llvmlite.binding as llvm
from numba.core import config
from numba.core import types as nb
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.typing.typeof import typeof_impl
from numba.extending import intrinsic

from . import machine_code
from .cache import Compilation
from .dialect import Compiled, Intrinsic
from .lowering import Value, numba_type

_OPTIONS = {
    "nopython": True,
    "error_model": "numpy",
    "_nrt": False,
    "boundscheck": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_TYPES = types.SimpleNamespace(
    int64=nb.int64, float64=nb.float64, boolean=nb.boolean, void=nb.void, of=Value
)
# numba's functions return a status, and write their result and any exception through pointers.
_WRAPPER = """
declare i32 @"{inner}"(ptr, ptr, ptr, i64)
define i64 @entry(ptr %struct, i64 %task) nounwind {{
  %result = alloca i64
  %exception = alloca ptr
  store i64 0, ptr %result
  call i32 @"{inner}"(ptr %result, ptr %exception, ptr %struct, i64 %task)
  %returned = load i64, ptr %result
  ret i64 %returned
}}
"""
# These serve arrays, closures and literals, of which compiled code here has none. They would take
# a tenth of the time.
_IDLE_PASSES = (
    "WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "DeadBranchPrune",
    "MakeFunctionToJitFunction", "InlineInlinables", "FindLiterallyCalls", "LiteralUnroll",
    "LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites",
)  # fmt: skip


def _signature(function: Callable[..., Any]) -> Any:
    kinds = {name: numba_type(kind) for name, kind in get_type_hints(function).items()}
    return kinds.pop("return")(*kinds.values())


class _Fragment(JITCodeLibrary):
    """Code that is optimised and assembled once, as part of its entry point.

    numba would do both again at each level of calls, which doubles the first run's wait.
    """

    scalar = False

    def add_llvm_module(self, module: Any) -> None:
        for function in module.functions if self.scalar else ():
            if not function.is_declaration:
                function.add_function_attribute("optsize")
                function.add_function_attribute("noinline")
        self._final_module.link_in(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Pipeline(Compiler):
    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        manager.passes = [item for item in manager.passes if item[0].__name__ not in _IDLE_PASSES]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.library = _Fragment(context.codegen(), function.__name__)
        self.state.library.scalar = getattr(function, "scalar", False)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        context.insert_user_function(function, result.fndesc, [result.library])
        return result._replace(entry_point=function)


class _Dispatcher(CPUDispatcher):
    """Compiles once, for the annotated types; numba would compile anew for each literal."""

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def result(self) -> Any:
        if not self.overloads:
            self.compile(_signature(self.py_func))
            self.disable_compile()
        return next(iter(self.overloads.values()))

    def get_call_template(self, args: Any, kws: Any) -> Any:
        self.result()
        return super().get_call_template(args, kws)


@functools.cache
def _dispatcher(function: Callable[..., Any]) -> _Dispatcher:
    return _Dispatcher(function, targetoptions=_OPTIONS, pipeline_class=_Pipeline)


@typeof_impl.register(Compiled)
def _type_of_compiled(value: Compiled, _: Any) -> Any:
    return nb.Dispatcher(_dispatcher(value.function))


@functools.cache
def _intrinsic_type(definition: Callable[..., Any]) -> Any:
    @functools.wraps(definition)
    def with_types(_: Any, *arguments: Any) -> Any:
        return definition(_TYPES, *arguments)

    made = intrinsic(with_types)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(made)


@typeof_impl.register(Intrinsic)
def _type_of_intrinsic(value: Intrinsic, _: Any) -> Any:
    return _intrinsic_type(value.function)


@functools.cache
def _announce() -> None:
    print("hyperocp: compiling for this machine, once ...", file=sys.stderr)


def load_helpers() -> None:
    """Make numba's C functions known to LLVM's linker."""
    cpu_target.target_context.refresh()


def _translate(function: Callable[[Any, int], int]) -> Any:
    """Return an unoptimised LLVM module that defines ``entry``."""
    _announce()
    # The compiler makes millions of objects, and collecting them takes a fifth of its time.
    collecting = gc.isenabled()
    gc.disable()
    with global_compiler_lock:
        # NUMBA_DISABLE_JIT is for debugging one's own code. Ours cannot run as Python.
        disabled = config.DISABLE_JIT
        config.DISABLE_JIT = False
        try:
            result = _dispatcher(function).result()
        finally:
            config.DISABLE_JIT = disabled
            if collecting:
                gc.enable()
        module = result.library._get_module_for_linking().clone()
    wrapper = llvm.parse_assembly(_WRAPPER.format(inner=result.fndesc.llvm_func_name))
    wrapper.triple = module.triple
    wrapper.data_layout = module.data_layout
    module.link_in(wrapper)
    return module


def compile_entry(function: Callable[[Any, int], int]) -> Compilation:
    """Compile an entry point and all that it calls."""
    module = _translate(function)
    machine = machine_code.host_machine(level=3)
    machine_code.hide(module, ["entry"])
    # These passes keep the labels of fields, which an export reads.
    machine_code.run_passes(module, machine, "sroa aggressive_dce global_dead_code_eliminate")
    source = zlib.compress(str(module).encode(), 3)
    machine_code.optimise(module, machine)
    symbols = " ".join(machine_code.foreign_symbols(module)).encode()
    return Compilation(machine.emit_object(module), symbols, source)
