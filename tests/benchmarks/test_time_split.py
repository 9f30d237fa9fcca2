"""The breakdown of a whole process's time by phase."""

import json

import pytest

from support.data import get_pglib_path


@pytest.mark.parametrize(
    "name", ["ferc/2015-01-01_lw", "ca/2014-09-01_reserves_3", "rts_gmlc/2020-07-06"]
)
def test_time_breakdown(record, run_process, name):
    runs = [run_process("steadyprice", "solve", get_pglib_path(name), "--json") for _ in range(5)]
    run = sorted(runs)[len(runs) // 2]
    seconds = json.loads(run.stdout)["seconds"]
    phases = {
        "imports and reading": run.seconds - seconds["total"],
        "master": seconds["master"],
        "oracles": seconds["oracle"],
        "set-up and cuts": seconds["total"] - seconds["master"] - seconds["oracle"],
    }
    assert min(phases.values()) > 0
    shares = ", ".join(
        f"{phase} {duration / run.seconds:.0%}" for phase, duration in phases.items()
    )
    record(f"{name}, {run.seconds:.2f} s", shares)
