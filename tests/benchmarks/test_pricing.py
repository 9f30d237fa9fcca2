"""Pricing the pglib-uc cases: reference values, iterations, and HiGHS on the LP relaxation."""

import json
import statistics
import subprocess
import sys

import pytest

from steadyprice import Pipeline, read_case, solve
from support import solve_times
from support.data import get_data_path, get_pglib_path, list_pglib_names, read_expected_values
from support.highs_baseline import time_highs_relaxation
from support.released import get_release_python
from support.sample import RUN_ALL, select_sample

PEER_TIMEOUT_FACTOR = 330 if RUN_ALL else 120
"""HiGHS is stopped after this multiple of steadyprice's time."""


def time_highs(name, seconds, bound):
    peer_seconds, method, lp_value = time_highs_relaxation(
        get_pglib_path(name), PEER_TIMEOUT_FACTOR * seconds
    )
    assert lp_value is None or lp_value <= bound * (1 + 2e-6)
    return peer_seconds, method


@pytest.mark.parametrize("name", select_sample(["ferc/2015-01-01_lw", "ferc/2015-07-01_hw"], 1))
def test_ferc_pricing_against_highs(record, run_process, name):
    run_process("steadyprice", "solve", get_pglib_path(name))
    run = run_process("steadyprice", "solve", get_pglib_path(name), "--json", repeats=7)
    record(f"{name}, peak memory", f"{run.megabytes:.0f} MB", "400 MB", run.megabytes < 400)
    peer_seconds, method = time_highs(name, run.seconds, json.loads(run.stdout)["bound"])
    outcome = (
        f"{peer_seconds / run.seconds:.0f}× ({run.seconds:.2f} s against {peer_seconds:.1f} s, "
        f"{method})"
    )
    stopped = f"over {PEER_TIMEOUT_FACTOR}× ({run.seconds:.2f} s; stopped at {peer_seconds:.0f} s)"
    record(
        f"{name}, whole process, against HiGHS on the LP relaxation",
        outcome if method else stopped,
        "100×",
        peer_seconds / run.seconds >= 100,
    )


@pytest.mark.parametrize(("family", "target"), [("ca", 25), ("rts_gmlc", 10)])
def test_small_case_pricing_against_highs(record, timed, family, target):
    ratios = []
    for name in select_sample(list_pglib_names(family), 5):
        seconds, result = timed(lambda name=name: solve(read_case(get_pglib_path(name))), repeats=5)
        ratios.append(time_highs(name, seconds, result.bound)[0] / seconds)
    record(
        f"{len(ratios)} {family} cases, inside the process with reading, against the same",
        f"median {statistics.median(ratios):.0f}×, worst {min(ratios):.0f}×",
        f"{target}× at the median",
        statistics.median(ratios) >= target,
    )


def test_pricing_time_against_last_release(record):
    families = {
        family: [get_pglib_path(name) for name in select_sample(list_pglib_names(family), 3)]
        for family in ("ferc", "ca", "rts_gmlc")
    }
    families["MATPOWER"] = [
        get_data_path(f"ucjl/matpower-case{buses}.json.gz") for buses in (30, 118)
    ]
    for family, paths in families.items():
        # The two alternate, so that both run under the same machine load.
        timings = [
            [
                _time_solves(python, paths)
                for python in (sys.executable, get_release_python("6d4e668"))
            ]
            for _ in range(3)
        ]
        current_seconds, release_seconds = map(min, zip(*timings, strict=True))
        record(
            f"{len(paths)} {family} cases, inside the process, against release 0.1.1",
            f"{current_seconds / release_seconds:.2f} times the time ({current_seconds:.2f} s "
            f"against {release_seconds:.2f} s)",
            "at most 1.05",
            current_seconds <= 1.05 * release_seconds,
            publish=False,
        )


def _time_solves(python, paths):
    command = [python, "-P", solve_times.__file__, *paths]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def test_pglib_cases_converge_to_reference_values(record):
    references = read_expected_values()
    iterations = []
    errors = []
    for path in sorted(get_pglib_path("ferc/2015-01-01_lw").parents[1].glob("*/*.json")):
        result = solve(read_case(path))
        assert result.status == "converged", path
        iterations.append(result.iterations)
        if optimum := references["pglib_dual_optimum"].get(f"{path.parent.name}/{path.stem}"):
            errors.append(abs(result.bound / optimum - 1))
    for row in references["pglib_tv"]:
        pipeline = Pipeline(stabilizers=f"tv:alpha={row['alpha']}")
        result = solve(read_case(get_pglib_path(row["case"])), pipeline)
        errors.append(abs(result.stabilized_bound / row["stabilized_bound"] - 1))
    median = statistics.median(iterations)
    worst = max(iterations)
    record("pglib-uc cases that converge", str(len(iterations)), "56", len(iterations) == 56)
    record(
        f"Largest relative error on {len(errors)} reference values, plain and under `tv`",
        f"{max(errors):.1e}",
        "1e-6",
        max(errors) <= 1e-6,
    )
    record(
        "Iterations, each of one master problem and two oracle rounds: median, worst",
        f"{median:g}, {worst}",
        "25, 50",
        median <= 25 and worst <= 50,
    )
