"""Numba kernels that segment cuts and solve master QPs. They are used only if numba is installed.

Python code imports only this module and `records`, since the other modules import numba.
"""

import functools
import importlib.util
import logging
from contextlib import AbstractContextManager, nullcontext

from steadyprice.compiled import Kernels
from steadyprice.errors import PluginError

logger = logging.getLogger(__name__)

_PURPOSE = "the solver of master problems"


@functools.cache
def load_kernels() -> Kernels | None:
    """Return the kernels, compiling them on the first run, or None without a working numba."""
    try:
        return Kernels(__name__, _PURPOSE) if _is_numba_installed() else None
    except (PluginError, ImportError, OSError) as error:
        logger.warning("Master problems will be slower: %s", error)
        return None


def compile_kernels_in_background() -> AbstractContextManager[None]:
    """Return a context during which a subprocess compiles the kernels, unless they are cached."""
    if load_kernels.cache_info().currsize or not _is_numba_installed():
        return nullcontext()
    from steadyprice.compiled.machine_code import compile_in_background

    return compile_in_background(__name__, _PURPOSE)


def _is_numba_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("llvmlite", "numba"))
