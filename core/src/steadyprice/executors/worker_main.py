"""The entry point of a worker process, which serves requests until its parent exits."""

import ctypes
import os
import pickle
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import IO

from steadyprice.errors import PluginError, SteadypriceError, is_out_of_memory
from steadyprice.executors.ipc import (
    Reply,
    Request,
    WarningRecord,
    receive_message,
    send_message,
    serialize,
)
from steadyprice.protocols import Subproblems

_PR_SET_PDEATHSIG = 1


def serve_requests() -> None:
    """Answer each request on standard input with a reply on standard output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        # This works even while a solver holds the interpreter lock, when `_read_requests` cannot
        # run.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # An oracle's prints must not corrupt the reply stream.
    requests: SimpleQueue[bytes] = SimpleQueue()
    Thread(target=_read_requests, args=(os.fdopen(os.dup(0), "rb"), requests), daemon=True).start()
    prepared: dict[int, Subproblems] = {}
    while True:
        reply = _handle_request(requests.get(), prepared)
        sys.stdout.flush()
        try:
            send_message(replies, reply)
        except OSError:
            os._exit(0)


def _read_requests(pipe: IO[bytes], requests: SimpleQueue[bytes]) -> None:
    """Queue the requests from `pipe`, which closes when the parent exits for any reason."""
    try:
        while (payload := receive_message(pipe)) is not None:
            requests.put(payload)
    finally:  # If only this thread died, such as by a MemoryError, the pool would hang.
        os._exit(0)


def _handle_request(payload: bytes, prepared: dict[int, Subproblems]) -> bytes:
    outcome: object
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            outcome = _execute_request(pickle.loads(payload), prepared)
        except Exception as error:
            outcome = _make_picklable(error)
    assert caught is not None
    records = (
        WarningRecord(str(warning.message), warning.category, warning.filename, warning.lineno)
        for warning in caught
    )
    return serialize(Reply(outcome, tuple(records)))


def _execute_request(
    request: Request | Callable[[], object], prepared: dict[int, Subproblems]
) -> object:
    if not isinstance(request, Request):
        return request()
    if request.job is not None:
        prepared[request.index] = request.job.prepare()
    return prepared[request.index].answer(request.query)


def _make_picklable(error: Exception) -> Exception:
    """Return `error`, or its text if it cannot be pickled. An unexpected one gets its traceback."""
    if is_out_of_memory(error):
        return MemoryError(str(error))
    traceback_text = "".join(traceback.format_exception(error))
    try:
        pickle.loads(serialize(error))
    except Exception:
        return PluginError(f"an oracle failed in a worker:\n{traceback_text}")
    if not isinstance(error, SteadypriceError):
        error.add_note(f"In the worker:\n{traceback_text}")
    return error


if __name__ == "__main__":
    serve_requests()
