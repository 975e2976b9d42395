"""LLVM code, optimised and assembled for this processor, and loaded into this process."""

import functools
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm

# The one lock under which functions are traced and compiled. numba's own is taken inside it.
COMPILING = threading.RLock()
# Virtual machines that name this processor may report vector instructions that they lack.
_WITHOUT_AVX = "nocona"


class Code:
    """A function in machine code. Its address is valid for as long as this object is held.

    Attributes
    ----------
    address : int
    symbol : str
        The function's name in its LLVM module.
    source : callable
        Returns the text of that module, which an export compiles for another processor.
    arrays : sequence of arrays
        The constant arrays whose addresses the text holds, each as ``inttoptr i64 N to ptr``.
        Any other such address is that of another `Code`.
    """

    def __init__(self, binary: bytes, symbol: str, source: Callable[[], str]) -> None:
        self.symbol = symbol
        self.source = source
        self.arrays: Sequence[Any] = ()
        with COMPILING:
            self._engine = _new_engine()
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(symbol)
            CODES[self.address] = self


# All living machine code, by its address.
CODES: weakref.WeakValueDictionary[int, Code] = weakref.WeakValueDictionary()


def kernel_code(text: str, arrays: Sequence[Any] = ()) -> Code:
    """Assemble the function ``kernel`` as it is written; `arrays` is as in `Code`."""
    with COMPILING:
        code = _assembled(text)
        code.arrays = arrays
    return code


@functools.lru_cache(maxsize=128)
def _assembled(text: str) -> Code:
    machine = host_machine(level=2)
    return Code(machine.emit_object(parse(text, machine)), "kernel", lambda: text)


@functools.cache
def processor() -> tuple[str, str, str]:
    """Return the triple, the name and the features to compile for. numba's settings hold."""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        # A processor that the user names brings its own features.
        features = "" if os.environ.get("NUMBA_CPU_NAME") else _host_features()
    if os.environ.get("NUMBA_ENABLE_AVX", str(int(name != _WITHOUT_AVX))) == "0":
        features = f"{features},-avx".lstrip(",")
    return llvm.get_process_triple(), name, features


def _host_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _new_machine(level: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=name, features=features, opt=level, jit=True)


@functools.cache
def host_machine(level: int) -> Any:
    """Return the code generator for this process. Use it under `COMPILING`."""
    return _new_machine(level)


def _new_engine() -> Any:
    # An engine takes its machine with it when it goes, so it cannot have the shared one.
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_machine(0))


def are_known(symbols: Sequence[str]) -> bool:
    """Tell whether the linker would find these functions; else it would end the process."""
    if not CODES:
        _new_engine()  # The first engine opens the process's own symbols.
    return all(llvm.address_of_symbol(symbol) for symbol in symbols)


def parse(text: str, machine: Any) -> Any:
    """Return the module that `text` describes, set up for a machine."""
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    return module


def hide(module: Any, visible: Sequence[str]) -> None:
    """Make all other definitions internal, so that LLVM may change or drop them."""
    for item in (*module.functions, *module.global_variables):
        if not item.is_declaration and item.name not in visible:
            item.linkage = "internal"


def run_passes(module: Any, machine: Any, names: str) -> None:
    """Run the passes in the space-separated `names`, as llvmlite calls them."""
    manager = llvm.create_new_module_pass_manager()
    for name in names.split():
        getattr(manager, f"add_{name}_pass")()
    manager.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


def optimise(module: Any, machine: Any, unroll: bool = True) -> None:
    """Run LLVM's whole pipeline."""
    options = llvm.create_pipeline_tuning_options(speed_level=3 if unroll else 2)
    options.loop_vectorization = options.loop_unrolling = unroll
    options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


def foreign_symbols(module: Any) -> list[str]:
    """Return the functions that a module calls and does not define."""
    declared = [function.name for function in module.functions if function.is_declaration]
    return [name for name in declared if not name.startswith("llvm.")]
