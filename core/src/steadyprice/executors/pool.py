"""Worker processes, and the scheduling of oracle jobs and tasks on them."""

import logging
import os
import pickle
import subprocess
import sys
from collections import Counter, deque
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any

from steadyprice.errors import PluginError, SteadypriceError
from steadyprice.executors.ipc import Reply, Request, receive_message, send_message, serialize
from steadyprice.protocols import Answers, Job, Query
from steadyprice.runtime.threads import POLL_INTERVAL_SECONDS

logger = logging.getLogger(__name__)

MAX_ATTEMPTS = 3
"""A job that crashes this many workers in one round fails the run."""

_THREAD_LIMIT_VARIABLES = (
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Worker:
    """A worker process. Its replies go to a queue, followed by None when it exits.

    `multiprocessing` would either run the user's script again or fork a process with threads.

    Attributes:
        job_indices: The indices of the jobs that it has been sent.
    """

    def __init__(self, replies: SimpleQueue[tuple[Worker, Reply | None]]) -> None:
        self.job_indices: set[int] = set()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "steadyprice.executors.worker_main"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={
                **os.environ,
                **dict.fromkeys(_THREAD_LIMIT_VARIABLES, "1"),
                "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            },
            # The terminal's Ctrl-C must reach the parent alone, which then stops its workers.
            start_new_session=True,
        )
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._requests = self._process.stdin
        self._replies = self._process.stdout
        Thread(target=self._read_replies, args=(replies,), daemon=True).start()

    def submit_query(self, index: int, job: Job, query: Query) -> None:
        """Send `query`, and `job` if the worker lacks it, without waiting for the reply."""
        try:
            payload = serialize(Request(index, None if index in self.job_indices else job, query))
        except Exception as error:
            raise PluginError(
                f'unit "{job.units[0].name}" and its oracle {type(job.oracle).__name__} cannot be '
                f"sent to a worker: {error}. Make them picklable, or use the executor serial"
            ) from error
        self.job_indices.add(index)
        self._send_payload(payload)

    def submit_task(self, task: Callable[[], object]) -> None:
        """Send `task` to be called, without waiting for the reply."""
        try:
            payload = serialize(task)
        except Exception as error:
            raise PluginError(
                f"the run cannot be sent to a worker: {error}. Make its components picklable, or "
                "use "
                "the executor serial"
            ) from error
        self._send_payload(payload)

    def stop(self) -> str:
        """Kill the process, and return a description of its exit status."""
        self._process.kill()
        exit_code = self._process.wait()
        with suppress(OSError):
            self._requests.close()
        return f"by signal {-exit_code}" if exit_code < 0 else f"with exit code {exit_code}"

    def _send_payload(self, payload: bytes) -> None:
        with suppress(OSError):  # The worker has died, which its listener reports.
            send_message(self._requests, payload)

    def _read_replies(self, replies: SimpleQueue[tuple[Worker, Reply | None]]) -> None:
        # After a MemoryError the worker must be reported as dead, or the pool would hang.
        with self._replies, suppress(MemoryError):
            while (payload := receive_message(self._replies)) is not None:
                try:
                    replies.put((self, pickle.loads(payload)))
                except Exception as error:
                    replies.put((self, Reply(error)))
        replies.put((self, None))


def wait_for_reply(
    replies: SimpleQueue[tuple[Worker, Reply | None]],
) -> tuple[Worker, Reply | None]:
    """Wait until a worker replies or exits."""
    while True:
        with suppress(Empty):
            return replies.get(timeout=POLL_INTERVAL_SECONDS)


class ProcessPool:
    """A pool of worker processes, which are started on demand."""

    def __init__(self, jobs: Sequence[Job], max_workers: int) -> None:
        self._jobs = jobs
        self._max_workers = max_workers
        self._workers: list[Worker] = []
        self._replies: SimpleQueue[tuple[Worker, Reply | None]] = SimpleQueue()
        self._warning_registry: dict[Any, Any] = {}

    def answer(self, queries: Mapping[int, Query]) -> dict[int, Answers]:
        """Answer the queries, starting them in the given order."""
        try:
            return self._run_round(queries)
        except BaseException:
            # Busy workers would otherwise deliver stale replies in the next round.
            self.close()
            raise

    def close(self) -> None:
        """Stop all workers."""
        while self._workers:
            self._workers.pop().stop()
        self._replies = SimpleQueue()

    def _run_round(self, queries: Mapping[int, Query]) -> dict[int, Answers]:
        pending = list(queries)
        running: dict[Worker, int] = {}
        crash_counts: Counter[int] = Counter()
        answers: dict[int, Answers] = {}
        while pending or running:
            while len(self._workers) < min(self._max_workers, len(pending) + len(running)):
                self._workers.append(Worker(self._replies))
            for worker in self._workers:
                if pending and worker not in running:
                    index = running[worker] = self._select_job(worker, pending)
                    pending.remove(index)
                    worker.submit_query(index, self._jobs[index], queries[index])
            worker, reply = wait_for_reply(self._replies)
            if reply is not None:
                answers[running.pop(worker)] = reply.unwrap(self._warning_registry)
                continue
            self._workers.remove(worker)
            exit_status = worker.stop()
            logger.info("A worker process ended %s; replacing it", exit_status)
            if worker in running:
                index = running.pop(worker)
                crash_counts[index] += 1
                if crash_counts[index] == MAX_ATTEMPTS:
                    raise _make_crash_error(self._jobs[index], exit_status)
                pending.insert(0, index)
        return {index: answers[index] for index in queries}

    def _select_job(self, worker: Worker, pending: Sequence[int]) -> int:
        """Return the first pending job that need not be built twice, or else the first of all.

        `pending` lists the longest job first. A stolen job stays loaded in both workers, which
        balances the load in later rounds.
        """
        for index in pending:
            if index in worker.job_indices or not any(
                index in other.job_indices for other in self._workers
            ):
                return index
        return pending[0]


def _make_crash_error(job: Job, exit_status: str) -> SteadypriceError:
    names = ", ".join(f'"{unit.name}"' for unit in job.units)
    return SteadypriceError(
        f"unit {names}: {MAX_ATTEMPTS} workers in a row crashed while solving it, the last "
        f"{exit_status}. "
        "If memory ran out, use fewer workers; to debug a crash, use the executor serial"
    )


def run_tasks(tasks: Sequence[Callable[[], Any]], max_workers: int) -> Generator[tuple[int, Any]]:
    """Call each task in a fresh process, and yield its index with its value or exception.

    A crash therefore loses one task, and no task's timing profits from an earlier one's imports.
    """
    pending = deque(range(len(tasks)))
    running = dict[Worker, int]()
    replies: SimpleQueue[tuple[Worker, Reply | None]] = SimpleQueue()
    try:
        while pending or running:
            if pending and len(running) < max_workers:
                worker = Worker(replies)
                index = running[worker] = pending.popleft()
                try:
                    worker.submit_task(tasks[index])
                except PluginError as error:
                    replies.put((worker, Reply(error)))
                continue
            worker, reply = wait_for_reply(replies)
            if worker in running:
                exit_status = worker.stop()
                crash = SteadypriceError(f"its process ended {exit_status}")
                yield running.pop(worker), crash if reply is None else reply.outcome
    finally:
        for worker in running:
            worker.stop()
