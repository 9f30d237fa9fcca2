"""Compiling kernels to an object file, and linking it into this process.

Run as a program, it writes the object file of the package named in its argument to standard output.
"""

import importlib
import os
import sys
from threading import Thread
from typing import Any

from steadyprice.errors import is_out_of_memory

ENTRY_SYMBOL = "steadyprice_main"

NO_CODE_PREFIX = b"no machine code: "
"""Precedes the reason, in place of an object file, if the kernels need numba's runtime."""


def link_object_file(object_file: bytes) -> tuple[object, int]:
    """Return the engine that owns the linked code, which must stay alive, and its entry address."""
    if object_file.startswith(NO_CODE_PREFIX):
        raise RuntimeError(object_file.removeprefix(NO_CODE_PREFIX).decode())
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), create_target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY_SYMBOL)):
        raise RuntimeError(f"the object file has no symbol {ENTRY_SYMBOL}")
    return engine, address


def create_target_machine() -> Any:
    """Return a target for this architecture with a generic CPU, so a cluster can share a cache."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(opt=3, jit=True)


def compile_with_numba(package: str) -> Any:
    """Return the package's `main` as a numba `cfunc`, which is valid only in this process."""
    from numba import cfunc, types

    shape = types.UniTuple(types.int64, 4)
    signature = types.void(types.CPointer(types.voidptr), types.CPointer(shape))
    return cfunc(signature, error_model="numpy")(importlib.import_module(f"{package}.entry").main)


def extract_object_file(compiled: Any) -> bytes:
    """Return a `cfunc` as an object file that needs nothing from numba."""
    import llvmlite.binding as llvm

    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = ENTRY_SYMBOL
    # With internal linkage, LLVM proves that no kernel raises, and drops the calls into Python.
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != ENTRY_SYMBOL:
            symbol.linkage = "internal"
    machine = create_target_machine()
    for level in (1, 3):
        tuning = llvm.create_pipeline_tuning_options(speed_level=level)
        passes = llvm.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
    declared = [function.name for function in module.functions if function.is_declaration]
    if external := [name for name in declared if not name.startswith("llvm.")]:
        raise RuntimeError(f"the kernels call {', '.join(external)}, which only numba can supply")
    return bytes(machine.emit_object(module))


def _compile_to_stdout(package: str) -> None:
    # On Windows, loading a library can wait for a pending read of standard input itself.
    parent_pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    Thread(target=_exit_with_parent, args=(parent_pipe,), daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as output:
        os.dup2(2, 1)  # Keep anything that an import prints out of the object file.
        compiled = compile_with_numba(package)
        try:
            output.write(extract_object_file(compiled))
        except Exception as error:
            if is_out_of_memory(error):
                raise
            # The next run would fail in the same way, so the failure is cached too.
            output.write(NO_CODE_PREFIX + str(error).encode(errors="replace"))


def _exit_with_parent(parent_pipe: int) -> None:
    """Exit when `parent_pipe` closes. The parent never writes to it, so that means it has ended."""
    os.read(parent_pipe, 1)
    os._exit(1)


if __name__ == "__main__":
    _compile_to_stdout(sys.argv[1])
