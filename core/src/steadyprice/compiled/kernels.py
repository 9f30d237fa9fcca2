"""Declaring kernels, and calling them."""

import ctypes
import logging
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from steadyprice.errors import PluginError, is_out_of_memory

logger = logging.getLogger(__name__)

_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


def kernel[Function: Callable[..., object]](function: Function) -> Function:
    """Mark a function that only other kernels call. It may neither allocate nor raise."""
    import numba

    # With `_nrt` off, numba counts no references to arrays, and refuses to allocate any.
    compiler = numba.njit(
        _nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
    )
    return cast("Function", compiler(function))


class Kernels:
    """A package of kernels, linked into this process. It is compiled if no cache holds it.

    The package has a module `entry` with a function `main(address, shape)`. That gets the address
    of each array, and its shape padded to four numbers, for `numba.carray`. Any change to a file of
    the package, or of a package of kernels that contains it, recompiles it. If the machine code
    needs numba's runtime, then numba compiles the package in this process, with a warning.

    Args:
        package: Its full name. Importing it must not import numba.
        purpose: Its description in messages, such as `the oracle "dp"`.

    Raises:
        PluginError: It could not be compiled.
    """

    def __init__(self, package: str, purpose: str) -> None:
        self._owner, address = _load_machine_code(package, purpose)
        self._main = _PROTOTYPE(address)

    def bind(self, arrays: Sequence[np.ndarray]) -> Callable[[], None]:
        """Return a function that runs `main` on these contiguous arrays, without the GIL."""
        if not all(array.flags.c_contiguous for array in arrays):
            raise ValueError("every array passed to kernels must be C-contiguous")
        addresses = np.array([array.ctypes.data for array in arrays], np.uintp)
        shapes = np.array([(*array.shape, 0, 0, 0, 0)[:4] for array in arrays], np.int64)
        arguments = addresses.ctypes.data, shapes.ctypes.data

        def run_main(_references: object = (tuple(arrays), addresses, shapes)) -> None:
            self._main(*arguments)

        return run_main


def _load_machine_code(package: str, purpose: str) -> tuple[object, int]:
    """Return the owner of the code, which must stay alive, and the address of its entry point."""
    from steadyprice.compiled import compiler as linking
    from steadyprice.compiled import machine_code

    try:
        return linking.link_object_file(machine_code.get_machine_code(package, purpose))
    except Exception as error:  # Extracting machine code relies on numba internals.
        extraction_error = error
    from steadyprice.compiled.compiler import compile_with_numba

    try:
        compiled = compile_with_numba(package)
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        raise PluginError(f"{purpose} could not be compiled: {error}. Reinstall numba") from error
    logger.warning(
        "Every run will compile %s again, as its machine code cannot be cached: %s. "
        "Another version of numba may help.",
        purpose,
        extraction_error,
    )
    return compiled, compiled.address
