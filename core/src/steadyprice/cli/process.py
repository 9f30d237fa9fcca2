"""Process-wide settings of the command line: signal handlers, memory allocation and streams."""

import contextlib
import ctypes
import gc
import io
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from types import FrameType

EXIT_INTERRUPTED = 130
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def get_startup_seconds() -> float:
    """Return the CPU time so far, which equals the wall-clock time during start-up."""
    return time.process_time()


@contextlib.contextmanager
def tune_process() -> Iterator[None]:
    """Apply the process-wide settings that a library must not impose on its caller."""
    # BLAS would busy-wait on every core, and slow down the oracles' workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and parsing allocate many objects but few reference cycles.
    gc.set_threshold(700_000)
    _tune_malloc()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        yield
    finally:
        gc.freeze()  # Skips the full garbage collections at interpreter exit.
        _discard_broken_streams()


def interrupt_on_sigterm() -> contextlib.AbstractContextManager[None]:
    """Return a context in which SIGTERM raises `KeyboardInterrupt`."""
    return _set_signal_handler(signal.default_int_handler, signal.SIGTERM)


def ignore_interrupts() -> contextlib.AbstractContextManager[None]:
    """Return a context that ignores SIGINT and SIGTERM, so that a second one loses no result."""
    return _set_signal_handler(signal.SIG_IGN, signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def _set_signal_handler(
    handler: Callable[[int, FrameType | None], object] | signal.Handlers, *signal_numbers: int
) -> Iterator[None]:
    previous_handlers = {number: signal.signal(number, handler) for number in signal_numbers}
    try:
        yield
    finally:
        for number, previous_handler in previous_handlers.items():
            signal.signal(number, previous_handler)


def _tune_malloc() -> None:
    """Raise glibc's thresholds, so that each iteration reuses freed memory without page faults."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Other C libraries.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)


def _discard_broken_streams() -> None:
    """Redirect a closed pipe to the null device, or Python reports the failed flush at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
