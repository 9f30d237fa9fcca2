"""A real Dask scheduler and workers, each a process of its own, on loopback only."""

import json
import subprocess
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import pytest

from support.workforce import start_python, wait_until

SCHEDULER = """
import asyncio, json, sys, dask, distributed
async def serve():
    dask.config.set({f"distributed.scheduler.{k}": v for k, v in json.loads(sys.argv[2]).items()})
    async with distributed.Scheduler(
        host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0",
        scheduler_file=sys.argv[1],
    ) as scheduler:
        await scheduler.finished()
asyncio.run(serve())
"""

WORKER = """
import asyncio, sys, distributed
async def serve():
    async with distributed.Worker(
        sys.argv[1], host="127.0.0.1", nthreads=1, dashboard=False, local_directory=sys.argv[2],
        dashboard_address="127.0.0.1:0",
    ) as worker:
        print("ready", flush=True)
        await worker.finished()
asyncio.run(serve())
"""


class Cluster(NamedTuple):
    address: str
    workers: list[subprocess.Popen]
    scheduler: subprocess.Popen


@contextmanager
def start_loopback_cluster(directory, workers, **settings):
    """`settings` are those of Dask's scheduler, such as `allowed_failures`."""
    pytest.importorskip("distributed")
    scheduler_file = directory / "scheduler.json"
    with ExitStack() as stack:

        def start(*arguments):
            return stack.enter_context(start_python("-c", *arguments, stderr=subprocess.DEVNULL))

        scheduler = start(SCHEDULER, scheduler_file, json.dumps(settings))
        wait_until(lambda: scheduler_file.exists() and scheduler_file.read_text().endswith("}"))
        address = json.loads(scheduler_file.read_text())["address"]
        processes = [start(WORKER, address, directory) for _ in range(workers)]
        assert all(worker.stdout.readline() == "ready\n" for worker in processes)
        yield Cluster(address, processes, scheduler)
