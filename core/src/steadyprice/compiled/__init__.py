"""Kernels that numba compiles once, and that later runs call without importing numba.

Importing numba and loading its cache would take longer than pricing a large market. So numba runs
once, in a subprocess, and every later run links the cached machine code. A package that uses this
module depends on numba and llvmlite; the core does not.
"""

from steadyprice.compiled.kernels import Kernels, kernel

__all__ = ["Kernels", "kernel"]
