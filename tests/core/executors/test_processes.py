"""The executor `processes`: scheduling, crashes, errors and signals."""

import os
import signal
import threading
from contextlib import closing

import pytest
from attrs import evolve

from steadyprice import CaseWarning, InputError, PluginError, SteadypriceError
from steadyprice.executors.local import Processes
from support.workforce import (
    assert_answered,
    is_alive,
    make_jobs,
    make_queries,
    read_log,
    start_python,
    wait_until,
)


def start_pool(directory, *names, workers=2):
    return closing(Processes().start(make_jobs(directory, *names), workers))


def test_models_persist_and_workers_exit_on_close(tmp_path):
    with start_pool(tmp_path, "a", "b") as workforce:
        for base_price in range(5):
            assert_answered(workforce, make_queries([0, 1], base_price))
            assert_answered(workforce, make_queries([1, 0], base_price))
    built = read_log(tmp_path / "built")
    workers = {pid for _, pid in built}
    assert len(built) == len(workers) == 2
    assert not any(map(is_alive, workers))


def test_jobs_start_in_order_and_idle_worker_steals(tmp_path):
    with start_pool(tmp_path, "wait-for-last", "last", "b", "c") as workforce:
        assert_answered(workforce, make_queries([0, 3, 2, 1]))
        order = [name for name, _ in read_log(tmp_path / "queried") if name != "wait-for-last"]
        assert order == ["c", "b", "last"]

        # Only the second worker holds these two.
        (tmp_path / "queried").unlink()
        assert_answered(workforce, make_queries([2, 3]))
    assert len({pid for _, pid in read_log(tmp_path / "queried")}) == 2


@pytest.mark.parametrize(("names", "workers"), [(["a"], 8), (["a", "b"], 1)])
def test_pool_stays_in_process_for_one_job_or_worker(tmp_path, names, workers):
    with start_pool(tmp_path, *names, workers=workers) as workforce:
        assert_answered(workforce, make_queries(range(len(names))))
    assert {pid for _, pid in read_log(tmp_path / "queried")} == {os.getpid()}


def test_dead_workers_are_replaced(tmp_path):
    with start_pool(tmp_path, "crash-once", "b", "c") as workforce:
        assert_answered(workforce, make_queries(range(3)))
        os.kill(dict(read_log(tmp_path / "queried"))["crash-once"], signal.SIGKILL)
        assert_answered(workforce, make_queries(range(3), base_price=5.0))


def test_repeated_crash_names_unit(tmp_path):
    with (
        start_pool(tmp_path, "crash", "b") as workforce,
        pytest.raises(SteadypriceError, match=r'unit "crash": 3 workers .* by signal 9'),
    ):
        workforce.answer(make_queries([0, 1]))


def test_input_error_propagates_without_stale_answers(tmp_path):
    with start_pool(tmp_path, "reject", "hang", "c", "d") as workforce:
        with pytest.raises(InputError, match=r"^invalid value$") as caught:
            workforce.answer(make_queries([0, 1]))
        assert (caught.value.record, caught.value.field) == ("reject", "field")
        assert_answered(workforce, make_queries([2, 3]))


@pytest.mark.parametrize(
    ("name", "error", "text"),
    [
        ("divide", ZeroDivisionError, "return 1 / 0"),
        ("unpicklable", PluginError, "cannot unpickle"),
    ],
)
def test_unexpected_error_includes_traceback(tmp_path, name, error, text):
    with start_pool(tmp_path, name, "b") as workforce, pytest.raises(error, match=text):
        workforce.answer(make_queries([0]))


def test_warnings_propagate_and_prints_go_to_stderr(tmp_path, capfd):
    with (
        start_pool(tmp_path, "warn", "b") as workforce,
        pytest.warns(CaseWarning, match="oracle warning"),
    ):
        assert_answered(workforce, make_queries([0]))
    assert tuple(capfd.readouterr()) == ("", "oracle output\n")


def test_unpicklable_oracle_is_reported(tmp_path):
    jobs = [evolve(job, oracle=threading.Lock()) for job in make_jobs(tmp_path, "a", "b")]
    with (
        closing(Processes().start(jobs, 2)) as workforce,
        pytest.raises(PluginError, match=r'unit "a".*use the executor serial'),
    ):
        workforce.answer(make_queries([0]))


UNGUARDED_SCRIPT = """
import os
from steadyprice.executors.local import Processes
from steadyprice.protocols import Job

class ScriptOracle:
    def prepare(self, units, horizon):
        return self
    def answer(self, query):
        return os.environ["OPENBLAS_NUM_THREADS"]

print("once")
print(Processes().start([Job(ScriptOracle(), (), None)] * 2, 2).answer({0: None, 1: None}))
"""


def test_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    with start_python(tmp_path / "script.py") as script:
        assert script.communicate(timeout=90) == ("once\n{0: '1', 1: '1'}\n", "")


HANGING_SCRIPT = """
import signal, sys
from steadyprice.executors.local import Processes
from support.workforce import make_jobs, make_queries

signal.siginterrupt(signal.SIGINT, False)  # As polars does: an interrupted wait starts again.
try:
    Processes().start(make_jobs(sys.argv[1], "hang", sys.argv[2]), 2).answer(make_queries([0, 1]))
except KeyboardInterrupt:
    pass
"""


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_workers_exit_with_parent(tmp_path, signal_number):
    second = "hang-holding-gil" if os.uname().sysname == "Linux" else "hang2"
    with start_python("-c", HANGING_SCRIPT, tmp_path, second) as parent:
        wait_until(lambda: len(read_log(tmp_path / "queried")) == 2)
        os.killpg(parent.pid, signal_number)
        assert parent.communicate(timeout=60) == ("", "")
    wait_until(
        lambda: not any(is_alive(pid) for _, pid in read_log(tmp_path / "queried")), timeout=20
    )
