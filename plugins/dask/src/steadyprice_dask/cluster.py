"""The worker pool of the executor `dask`."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast
from uuid import uuid4

from distributed import Client, KilledWorker, LocalCluster
from distributed.comm.core import CommClosedError

from steadyprice import InputError, SteadypriceError, WorkersLostError
from steadyprice.protocols import Answers, Job, Query, Subproblems
from steadyprice_dask.timeouts import SchedulerTimeoutError, gather_results, wait_for_any

if TYPE_CHECKING:
    from steadyprice_dask.executor import Dask

_DISCONNECTION_ERRORS = (CancelledError, CommClosedError, SchedulerTimeoutError)


class PreparedJob:
    """A job that stays on a worker between rounds, with its solver models.

    Solver models cannot be pickled. When Dask moves the job, they are rebuilt on the new worker.
    """

    def __init__(self, job: Job) -> None:
        self._job = job

    def answer(self, query: Query) -> Answers:
        """Solve the subproblems with the models of this worker."""
        return self._subproblems.answer(query)

    @cached_property
    def _subproblems(self) -> Subproblems:
        return self._job.prepare()

    def __reduce__(self) -> tuple[type[PreparedJob], tuple[Job]]:
        return PreparedJob, (self._job,)


class Cluster:
    """A connection to a scheduler, and the jobs that live on its workers.

    A job is submitted as a task rather than scattered as data. The scheduler then keeps the
    task definition, and rebuilds the job elsewhere when its worker is lost.
    """

    def __init__(self, settings: Dask, jobs: Sequence[Job], workers: int) -> None:
        self._settings = settings
        self._jobs = jobs
        self._workers = workers
        self._job_futures: dict[int, Any] = {}
        self._exit_stack = ExitStack()

    def answer(self, queries: Mapping[int, Query]) -> dict[int, Answers]:
        """Answer each query with the job of that index, the earlier ones first."""
        client = self._client
        try:
            with self._translate_disconnection():
                return gather_results(client, self._submit_queries(queries), self._settings.timeout)
        except KilledWorker as error:
            _, index = cast("tuple[str, int]", error.task)
            names = ", ".join(f'"{unit.name}"' for unit in self._jobs[index].units)
            raise SteadypriceError(
                f"unit {names}: {error.allowed_failures + 1} Dask workers ended while they held "
                "it. Their logs say why; to debug a crash, use the executor serial"
            ) from error

    def call_each(self, tasks: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        """Call the tasks, the earlier ones first, and yield each value or error as it comes."""
        pending = {
            index: self._client.submit(task, key=f"steadyprice-run-{uuid4().hex}", priority=-index)
            for index, task in enumerate(tasks)
        }
        while pending:
            with self._translate_disconnection():
                wait_for_any(self._client, pending, self._settings.timeout)
            for index in [index for index, future in pending.items() if future.done()]:
                yield index, self._get_outcome(pending.pop(index))

    def close(self) -> None:
        """Release the jobs, and stop the cluster if it was started here."""
        self._exit_stack.close()

    def _get_outcome(self, future: Any) -> Any:
        try:
            with self._translate_disconnection():
                return gather_results(self._client, {0: future}, self._settings.timeout)[0]
        except KilledWorker as error:
            return SteadypriceError(
                f"{error.allowed_failures + 1} Dask workers ended while they held it. Their logs "
                "say why; to debug a crash, use the executor serial"
            )
        except WorkersLostError:
            raise
        except Exception as error:
            return error

    @contextmanager
    def _translate_disconnection(self) -> Iterator[None]:
        """Raise `WorkersLostError` for a lost scheduler, and let a task's own errors pass."""
        try:
            yield
        except KilledWorker:
            raise
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, _DISCONNECTION_ERRORS):
                raise
            raise WorkersLostError(
                f'executor "dask": the scheduler at {self._address} has ended, or can no longer '
                "be reached"
            ) from error

    def _submit_queries(self, queries: Mapping[int, Query]) -> dict[int, Any]:
        return {
            index: self._client.submit(
                PreparedJob.answer,
                self._get_job_future(index),
                query,
                # A group of its own: Dask places a large group's tasks regardless of their data.
                key=(f"steadyprice-answer-{uuid4().hex}", index),
                priority=-rank,
            )
            for rank, (index, query) in enumerate(queries.items())
        }

    def _get_job_future(self, index: int) -> Any:
        if index not in self._job_futures:
            key = (f"steadyprice-job-{uuid4().hex}", index)
            self._job_futures[index] = self._client.submit(PreparedJob, self._jobs[index], key=key)
        return self._job_futures[index]

    @cached_property
    def _address(self) -> str:
        return self._settings.address or self._start_local_cluster()

    @cached_property
    def _client(self) -> Any:
        address = self._address
        timeout = self._settings.timeout
        try:
            client = Client(address, timeout=timeout, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f'executor "dask": no scheduler at {address}: {error}') from error
        self._exit_stack.callback(_close_client, client)
        try:
            client.wait_for_workers(1, timeout)
        except TimeoutError as error:
            raise InputError(
                f'executor "dask": the scheduler at {address} has no worker after {timeout:g} s'
            ) from error
        return client

    def _start_local_cluster(self) -> str:
        cluster = LocalCluster(
            n_workers=self._workers,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        self._exit_stack.callback(cluster.close)
        self._exit_stack.callback(cluster.sync, _close_workers, list(cluster.workers.values()))
        return str(cluster.scheduler_address)


def _close_client(client: Any) -> None:
    """Close `client`, ignoring a lost scheduler so that the run keeps its result."""
    dask_logger = logging.getLogger("distributed.client")

    def is_relevant(record: logging.LogRecord) -> bool:
        """Dask logs a traceback when closing cancels its attempt to reconnect."""
        return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))

    dask_logger.addFilter(is_relevant)
    with suppress(OSError):
        client.close()
    dask_logger.removeFilter(is_relevant)


async def _close_workers(nannies: Sequence[Any]) -> None:
    """Stop the workers with a timeout of 1 s, instead of Dask's 5 s."""
    await asyncio.gather(*(nanny.close(timeout=1) for nanny in nannies), return_exceptions=True)
