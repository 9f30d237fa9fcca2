"""Waiting for futures, with a timeout on the loss of the scheduler or of all workers.

The work runs in the client's event loop, so this wait is separate from the core's wait on threads.
"""

import asyncio
import time
from collections.abc import Awaitable, Mapping
from concurrent.futures import wait
from typing import Any

import distributed

from steadyprice import WorkersLostError

MAX_CHECK_INTERVAL_SECONDS = 1.0
"""The longest interval between two health checks of the cluster."""


class SchedulerTimeoutError(Exception):
    """The scheduler did not respond to a health check."""


def gather_results(client: Any, futures: Mapping[int, Any], timeout: float) -> dict[int, Any]:
    """Return the futures' results, however long their work takes.

    Raises:
        WorkersLostError: The scheduler has had no worker for nearly `timeout` seconds.
        SchedulerTimeoutError: The scheduler has not responded for as long.
    """
    return dict(_run_monitored(client, _gather_results(client, futures), timeout))


def wait_for_any(client: Any, futures: Mapping[int, Any], timeout: float) -> None:
    """Wait until one of the futures is done, or raise as `gather_results` does."""
    _run_monitored(client, _wait_for_first(client, futures), timeout)


def _run_monitored(client: Any, work: Awaitable[Any], timeout: float) -> Any:
    future = asyncio.run_coroutine_threadsafe(
        _await_or_time_out(client, work, timeout), client.loop.asyncio_loop
    )
    try:
        # Under the SIGINT handler of polars, Ctrl-C does not end a wait without a timeout.
        while wait([future], timeout=0.1).not_done:
            pass
        return future.result()
    finally:
        future.cancel()


async def _await_or_time_out(client: Any, work: Awaitable[Any], timeout: float) -> Any:
    work_task = asyncio.ensure_future(work)
    monitor_task = asyncio.ensure_future(_monitor_workers(client, timeout))
    try:
        await asyncio.wait([work_task, monitor_task], return_when=asyncio.FIRST_COMPLETED)
        return (work_task if work_task.done() else monitor_task).result()
    finally:
        work_task.cancel()
        monitor_task.cancel()
        # asyncio would print the traceback of an exception that was never retrieved.
        await asyncio.gather(work_task, monitor_task, return_exceptions=True)


async def _gather_results(client: Any, futures: Mapping[int, Any]) -> Any:
    # Waiting inside `gather` would leave a traceback on the terminal after Ctrl-C.
    with client.as_current():
        await distributed.wait(list(futures.values()))
    return await client.gather(futures, asynchronous=True)


async def _wait_for_first(client: Any, futures: Mapping[int, Any]) -> None:
    with client.as_current():
        await distributed.wait(list(futures.values()), return_when="FIRST_COMPLETED")


async def _monitor_workers(client: Any, timeout: float) -> None:
    interval = min(MAX_CHECK_INTERVAL_SECONDS, timeout / 10)
    grace_period = (
        timeout - 2 * interval
    )  # The rest is for the last check, and for saving the prices.
    deadline = time.monotonic() + grace_period
    while time.monotonic() < deadline:
        await asyncio.sleep(interval)
        try:
            async with asyncio.timeout(max(deadline - time.monotonic(), interval)):
                workers = await client.nthreads(asynchronous=True)
        except OSError as error:
            raise SchedulerTimeoutError from error
        if workers:
            deadline = time.monotonic() + grace_period
    raise WorkersLostError(
        f'executor "dask": the cluster has lost its last worker, and none joined within the '
        f"timeout of {timeout:g} s. The workers' logs may say why"
    )
