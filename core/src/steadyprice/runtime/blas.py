"""Limiting BLAS threads, which busy-wait and so take cores from the solvers."""

import functools
import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def limit_blas_threads() -> AbstractContextManager[object]:
    """Return a context that limits BLAS to one thread, unless the environment already does."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()
    limit: AbstractContextManager[object] = _get_threadpool_controller().limit(
        limits=1, user_api="blas"
    )
    return limit


@functools.cache
def _get_threadpool_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
