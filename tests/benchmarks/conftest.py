"""Fixtures that time things and record figures. Run the benchmarks alone, on an idle machine."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pytest

FIGURE_DIRECTORY = Path(
    os.environ.get("STEADYPRICE_FIGURES", Path(__file__).parents[2] / "build/figures")
)
MONITOR_SCRIPT = """
import os, subprocess, sys, time
start_time = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
seconds = time.perf_counter() - start_time
open(sys.argv[1], "w").write(f"{seconds} {usage.ru_utime + usage.ru_stime} {usage.ru_maxrss}")
sys.exit(os.waitstatus_to_exitcode(status))
"""


class ProcessMeasurement(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    stdout: str


@pytest.fixture
def record(request):
    """`record(measure, measured, target="", met=None, publish=True)` stores one figure.

    `measure` and `measured` become a row of the manual's table, unless `publish` is false. `target`
    describes the requirement in the log, and `met=False` fails the benchmark at its end.
    """
    rows = []
    path = FIGURE_DIRECTORY / f"{request.node.path.stem}.{request.node.name}.json".replace("/", "-")

    def record_figure(measure, measured, target="", met=None, *, publish=True):
        met = None if met is None else bool(met)
        row = {"measure": measure, "measured": measured, "target": target}
        rows.append(row | {"met": met, "publish": publish})
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(rows))
        print(f"{measure}: {measured}" + (f" (target: {target})" if target else ""))

    yield record_figure
    assert not [row for row in rows if row["met"] is False], "a target was missed"


@pytest.fixture(scope="session")
def run_process():
    """`run_process(*command, repeats=1)` gives median times, peak memory and standard output.

    The command "steadyprice" or "python" is this environment's. A small process in between keeps
    pytest's own memory out of the peak.
    """

    def measure_process(program, *arguments, repeats=1):
        command = [Path(sys.executable).with_name(program), *map(str, arguments)]
        # An installed package has its bytecode, so no run may pay for compiling it.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        runs = []
        for _ in range(repeats):
            with tempfile.NamedTemporaryFile("r") as usage:
                monitored_command = [
                    sys.executable,
                    "-S",
                    "-c",
                    MONITOR_SCRIPT,
                    usage.name,
                    *command,
                ]
                process = subprocess.run(
                    monitored_command, capture_output=True, text=True, env=environment
                )
                assert process.returncode == 0, process.stderr
                seconds, cpu_seconds, kilobytes = map(float, usage.read().split())
            runs.append(ProcessMeasurement(seconds, cpu_seconds, kilobytes / 1024, process.stdout))
        seconds, cpu_seconds, megabytes, outputs = zip(*runs, strict=True)
        return ProcessMeasurement(
            statistics.median(seconds), statistics.median(cpu_seconds), max(megabytes), outputs[-1]
        )

    return measure_process


@pytest.fixture(scope="session")
def timed():
    """`timed(function, repeats=1)` gives the median seconds of a call, and its last value."""

    def time_calls(function, repeats=1):
        seconds = []
        for _ in range(repeats):
            start_time = time.perf_counter()
            value = function()
            seconds.append(time.perf_counter() - start_time)
        return statistics.median(seconds), value

    return time_calls
