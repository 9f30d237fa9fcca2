"""Fault-injecting oracles and process helpers for the executors' tests."""

import ctypes
import os
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from attrs import frozen

from steadyprice import CaseWarning, InputError
from steadyprice.case import Horizon, RenewableUnit
from steadyprice.protocols import Answers, Job, OracleCapabilities, Query

TESTS = Path(__file__).resolve().parents[1]


class UnpicklableError(Exception):
    """Pickles, but cannot be unpickled."""

    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


@frozen
class FaultInjectingOracle:
    """Injects the fault that its unit's name selects, and logs its builds and queries."""

    directory: Path
    vectorized = False

    def accepts(self, unit, horizon):
        return True

    def prepare(self, units, horizon):
        append_log(self.directory / "built", units[0].name)
        return FaultInjectingSubproblems(self.directory, units[0].name)


@frozen
class FaultInjectingSubproblems:
    directory: Path
    name: str

    def answer(self, query):
        append_log(self.directory / "queried", self.name)
        match self.name.rstrip("0123456789"):
            case "crash":
                os.kill(os.getpid(), signal.SIGKILL)
            case "crash-once":
                crash_once(self.directory)
            case "hang":
                time.sleep(120)
            case "hang-holding-gil":
                ctypes.PyDLL(None).sleep(120)
            case "wait-for-last":
                wait_until(lambda: "last" in dict(read_log(self.directory / "queried")))
            case "reject":
                raise InputError("invalid value", "reject", "field")
            case "divide":
                return 1 / 0
            case "unpicklable":
                raise UnpicklableError("cannot", "unpickle")
            case "warn":
                print("oracle output")
                warnings.warn("oracle warning", CaseWarning, stacklevel=1)
        total = np.array([query.prices.sum()])
        return Answers(outputs=2 * query.prices, costs=total, bounds=total, commitments=[()])


@frozen
class CrashOnceOracle:
    """Answers as another oracle does, but kills the worker that gets the fifth query of a run."""

    inner: object
    directory: Path
    vectorized = False
    capabilities = OracleCapabilities(relaxation=True)

    def accepts(self, unit, horizon):
        return True

    def prepare(self, units, horizon):
        return CrashOnceOracle(self.inner.prepare(units, horizon), self.directory)

    def answer(self, query):
        append_log(self.directory / "queried", "query")
        if len(read_log(self.directory / "queried")) >= 5:
            crash_once(self.directory)
        return self.inner.answer(query)


def crash_once(directory):
    with suppress(FileExistsError):
        (directory / "killed").touch(exist_ok=False)
        os.kill(os.getpid(), signal.SIGKILL)


def make_jobs(directory, *names):
    """One job for each name."""
    return [
        Job(
            FaultInjectingOracle(Path(directory)),
            (RenewableUnit(name=name, max_output=1.0),),
            Horizon(2),
        )
        for name in names
    ]


def make_queries(indices, base_price=1.0):
    return {index: Query(prices=np.full((1, 1, 2), base_price + index)) for index in indices}


def assert_answered(workforce, queries):
    answers = workforce.answer(queries)
    assert answers.keys() == queries.keys()
    for index, query in queries.items():
        np.testing.assert_array_equal(answers[index].outputs, 2 * query.prices)


def append_log(path, name):
    with path.open("a") as log:
        log.write(f"{name} {os.getpid()}\n")


def read_log(path):
    """The names in a log, each with the process that wrote it."""
    lines = path.read_text().splitlines() if path.exists() else []
    return [(name, int(pid)) for name, pid in map(str.split, lines)]


def wait_until(condition, timeout=90.0):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"the condition is still false after {timeout} s"
        time.sleep(0.02)
    return value


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def start_python(*arguments, **options):
    """Start Python in a new session with `support` importable, and kill it on exit."""
    environment = {**os.environ, "PYTHONPATH": str(TESTS)}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment,
        text=True,
        start_new_session=True,
        **options,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
