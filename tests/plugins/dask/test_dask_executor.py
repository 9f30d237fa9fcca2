"""The executor `dask`, on loopback clusters."""

import os
import signal
import socket
import sys
import threading
from contextlib import ExitStack, closing

import psutil
import pytest

from steadyprice import (
    InputError,
    Pipeline,
    SteadypriceError,
    WorkersLostError,
    compare,
    read_case,
    solve,
)
from steadyprice_dask import Dask
from support.cluster import start_loopback_cluster
from support.workforce import (
    assert_answered,
    is_alive,
    make_jobs,
    make_queries,
    read_log,
    start_python,
    wait_until,
)


def test_missing_extra_gives_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install distributed"):
        Dask().start(make_jobs(tmp_path, "a"), 2)


def test_models_persist_and_are_rebuilt_after_worker_loss(tmp_path):
    jobs = make_jobs(tmp_path, "a", "b", "reject", "crash-once", "crash")
    with (
        start_loopback_cluster(
            tmp_path, workers=3, allowed_failures=1, work_stealing=False
        ) as cluster,
        closing(Dask(address=cluster.address).start(jobs, 1)) as workforce,
    ):
        for base_price in range(20):
            assert_answered(workforce, make_queries([0, 1], base_price))
        assert sorted(name for name, _ in read_log(tmp_path / "built")) == ["a", "b"]

        with pytest.raises(InputError, match="invalid value"):
            workforce.answer(make_queries([2]))

        assert_answered(workforce, make_queries([3]))
        assert len({pid for name, pid in read_log(tmp_path / "built") if name == "crash-once"}) == 2
        assert_answered(workforce, make_queries([0, 1, 3], base_price=9.0))

        with pytest.raises(SteadypriceError, match='unit "crash": 2 Dask workers ended'):
            workforce.answer(make_queries([4]))


def test_compare_continues_after_worker_crash(tmp_path):
    class Crashing:
        def start(self, step):
            os._exit(1)

    case = read_case("example:synthetic")
    pipelines = [Pipeline(), Pipeline(master=Crashing())]
    with start_loopback_cluster(tmp_path, workers=2, allowed_failures=0) as cluster:
        runs = compare(case, pipelines, executor=Dask(address=cluster.address))
    assert [run.status for run in runs] == ["converged", "failed"]
    assert runs[0].result.bound == pytest.approx(solve(case).bound)
    assert "Dask workers ended" in runs[1].message


def test_lost_workers_and_scheduler_are_reported(tmp_path):
    with start_loopback_cluster(tmp_path, workers=1) as cluster, ExitStack() as stack:
        executor = Dask(address=cluster.address, timeout=2)
        busy, late, waiting, between_rounds = (
            stack.enter_context(closing(executor.start(make_jobs(tmp_path, "a", "crash"), 1)))
            for _ in range(4)
        )
        for workforce in (busy, waiting, between_rounds):
            assert_answered(workforce, make_queries([0]))
        with pytest.raises(WorkersLostError, match="lost its last worker"):
            busy.answer(make_queries([1]))
        with pytest.raises(InputError, match="has no worker after 2 s"):
            late.answer(make_queries([0]))

        threading.Timer(0.3, cluster.scheduler.kill).start()
        for workforce in (waiting, between_rounds):
            with pytest.raises(WorkersLostError, match=f"scheduler at {cluster.address} has ended"):
                workforce.answer(make_queries([0]))


def test_address_without_scheduler_is_reported(tmp_path):
    pytest.importorskip("distributed")
    with socket.socket() as unused_socket:
        unused_socket.bind(("127.0.0.1", 0))
        executor = Dask(address=f"tcp://127.0.0.1:{unused_socket.getsockname()[1]}", timeout=0.3)
        with (
            closing(executor.start(make_jobs(tmp_path, "a"), 1)) as workforce,
            pytest.raises(InputError, match="no scheduler at tcp://127"),
        ):
            workforce.answer(make_queries([0]))


HANGING_SCRIPT = """
import sys
from contextlib import closing, suppress
from steadyprice_dask import Dask
from support.workforce import make_jobs, make_queries

jobs = make_jobs(sys.argv[1], "hang")
with suppress(KeyboardInterrupt), closing(Dask().start(jobs, 2)) as workforce:
    workforce.answer(make_queries([0]))
"""


def test_local_cluster_binds_loopback_and_exits_quietly_on_sigint(tmp_path):
    pytest.importorskip("distributed")
    with start_python("-c", HANGING_SCRIPT, tmp_path) as parent:
        wait_until(lambda: read_log(tmp_path / "queried"))
        processes = [psutil.Process(parent.pid), *psutil.Process(parent.pid).children(True)]
        assert {
            connection.laddr.ip for process in processes for connection in process.net_connections()
        } == {"127.0.0.1"}
        os.killpg(parent.pid, signal.SIGINT)
        assert parent.communicate(timeout=60) == ("", "")
    wait_until(lambda: not any(is_alive(process.pid) for process in processes), timeout=20)
