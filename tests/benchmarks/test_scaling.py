"""How time and memory grow with units and periods."""

import json
import time
from functools import partial

import numpy as np
import pytest

from steadyprice import Pipeline, read_case, solve
from support.data import get_pglib_path
from support.long_horizon import build_long_market

FERC = "ferc/2015-01-01_lw"


def replicate_units(copies):
    """Copies of every unit, each with its own size and costs, for as many times the demand."""
    case = json.loads(get_pglib_path(FERC).read_text())
    random = np.random.default_rng(0)
    scaled_key_prefixes = ("power_output", "ramp_")
    units = {}
    for name, unit in case["thermal_generators"].items():
        for copy in range(copies):
            size, cost = random.uniform(0.97, 1.03, 2)
            units[f"{name}-{copy}"] = unit | {
                **{
                    key: size * value
                    for key, value in unit.items()
                    if key.startswith(scaled_key_prefixes)
                },
                "name": f"{name}-{copy}",
                "piecewise_production": [
                    {"mw": size * point["mw"], "cost": size * cost * point["cost"]}
                    for point in unit["piecewise_production"]
                ],
            }
    return _transform_series(case, lambda values: copies * values) | {"thermal_generators": units}


def extend_horizon(periods):
    """Repeat the two days, mirrored so that no ramp is violated, with a slow modulation."""
    case = json.loads(get_pglib_path(FERC).read_text())
    modulation = 1 - 0.03 * np.sin(np.arange(periods) / 50) ** 2
    extended_case = _transform_series(
        case, lambda values: np.resize([*values, *values[::-1]], periods) * modulation
    )
    return extended_case | {"time_periods": periods}


def _transform_series(case, transform):
    renewables = case["renewable_generators"].values()
    for record in (case, *renewables):
        for key in {"demand", "reserves", "power_output_minimum", "power_output_maximum"} & {
            *record
        }:
            record[key] = transform(np.array(record[key])).tolist()
    return case


@pytest.fixture
def run_solve(run_process, tmp_path):
    def measure_solve(case, *flags, repeats=1):
        if isinstance(case, dict):
            (tmp_path / "case.json").write_text(json.dumps(case))
            case = tmp_path / "case.json"
        measurement = run_process("steadyprice", "solve", case, "--json", *flags, repeats=repeats)
        assert json.loads(measurement.stdout)["status"] == "converged"
        return measurement

    return measure_solve


def test_growth_with_units(record, run_solve):
    baseline = run_solve(get_pglib_path(FERC), repeats=5)
    replicated = run_solve(replicate_units(10), repeats=3)
    time_ratio = replicated.seconds / baseline.seconds
    memory_ratio = replicated.megabytes / baseline.megabytes
    record(
        f"Ten times the units of {FERC}, none identical: time, memory",
        f"{time_ratio:.1f}× ({replicated.seconds:.1f} s), {memory_ratio:.1f}× "
        f"({replicated.megabytes:.0f} MB)",
        "13×, 10×",
        time_ratio <= 13 and memory_ratio <= 10,
    )


def test_growth_with_ferc_periods(record, run_solve):
    two_days = run_solve(get_pglib_path(FERC), repeats=5)
    week = run_solve(extend_horizon(168), repeats=3)
    ratio = week.seconds / two_days.seconds
    record("168 periods against 48", f"{ratio:.1f}× ({week.seconds:.1f} s)", "10×", ratio <= 10)
    run = run_solve(extend_horizon(480))
    record(
        "480 periods", f"{run.megabytes:.0f} MB, {run.seconds:.0f} s", "4 GB", run.megabytes < 4096
    )


def measure_cpu_seconds(case, repeats):
    """Return the minimum CPU time of a solve. The first one also loads the kernels."""
    seconds = []
    for _ in range(repeats):
        start_time = time.process_time()
        assert solve(case, Pipeline(workers=1)).status == "converged"
        seconds.append(time.process_time() - start_time)
    return min(seconds)


@pytest.mark.parametrize("day", ["2020-05-05", "2020-09-20", "2020-07-06"])
def test_growth_with_rts_gmlc_periods(record, tmp_path, day):
    """The methods were developed on other days than the second. The third grows the most."""
    path = get_pglib_path(f"rts_gmlc/{day}")
    case = _transform_series(json.loads(path.read_text()), lambda values: np.resize(values, 480))
    (tmp_path / "case.json").write_text(json.dumps(case | {"time_periods": 480}))
    short_seconds = measure_cpu_seconds(read_case(path), 4)
    seconds = measure_cpu_seconds(read_case(tmp_path / "case.json"), 2)
    record(
        f"rts_gmlc/{day} repeated over 480 periods, against its 48: CPU time inside the process",
        f"{seconds / short_seconds:.0f}× ({seconds:.1f} s)",
        "15×",
        seconds <= 15 * short_seconds,
    )


def test_growth_with_generated_periods(record, timed):
    solve(build_long_market(24))
    (short_seconds, _), (long_seconds, result) = (
        timed(partial(solve, build_long_market(period_count)), 3) for period_count in (96, 960)
    )
    assert result.status == "converged"
    measured = f"{long_seconds / short_seconds:.0f}× ({long_seconds:.2f} s)"
    name = "Thirty units over 960 periods against 96, inside the process"
    record(name, measured, "25×; aim 12", long_seconds <= 25 * short_seconds)


def test_convergence_over_a_year(record, timed):
    seconds, result = timed(partial(solve, build_long_market(8760, units=5)))
    measured = f"{result.status} in {result.iterations} iterations, {seconds:.0f} s"
    record("Five units over 8,760 periods", measured, "converges", result.status == "converged")
