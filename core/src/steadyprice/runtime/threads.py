"""Running solvers on worker threads, so that the main thread can handle Ctrl-C.

HiGHS and Clarabel run through here. The SCIP plugin has its own loop, because SCIP must reuse one
thread and be interrupted from outside. The Dask plugin waits on an event loop instead.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

POLL_INTERVAL_SECONDS = 0.1
"""The timeout of each blocking wait on the main thread. polars, which PyPSA imports, installs a
SIGINT handler with `SA_RESTART`, so Ctrl-C does not end a wait without a timeout."""


def run_interruptibly[T](tasks: Iterable[Callable[[Event], T]], workers: int = 1) -> list[T]:
    """Run `tasks`, `workers` at a time, and return their values.

    Each task receives an event that is set on Ctrl-C, and should then return promptly. The
    `KeyboardInterrupt` is raised once all running tasks have returned.
    """
    stop_event = Event()
    with ThreadPoolExecutor(workers) as executor:
        try:
            futures = [executor.submit(task, stop_event) for task in tasks]
            while wait(futures, timeout=POLL_INTERVAL_SECONDS).not_done:
                pass
            return [future.result() for future in futures]
        finally:
            stop_event.set()
            executor.shutdown(cancel_futures=True)
