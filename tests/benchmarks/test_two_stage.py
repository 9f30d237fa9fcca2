"""Two-stage pricing: WECC-240 against its reference values and HiGHS, and RTS-GMLC with wind."""

import functools
import resource
import time

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Pipeline, read_case, solve
from steadyprice.case import TwoStageCase
from support.data import get_data_path, read_expected_values
from support.highs_baseline import time_highs_relaxation

HIGHS_TIMEOUT_FACTOR = 21


def measure_pricing(cases):
    """Return the two-stage case, its result, and the CPU seconds to build and solve it."""
    scenarios = {str(index): case for index, case in enumerate(cases)}
    # This loads the kernels and the libraries, and compiles them if need be.
    solve(TwoStageCase.from_scenarios(dict.fromkeys("ab", cases[0])), Pipeline(max_iterations=3))
    start_time = time.process_time()
    case = TwoStageCase.from_scenarios(scenarios)
    result = solve(case, Pipeline(workers=1))
    assert result.status == "converged"
    return case, result, time.process_time() - start_time


@functools.cache
def measure_wecc_pricing(scenario_count):
    paths = sorted(get_data_path(f"wecc/{scenario_count}-scenarios").glob("*.json.gz"))
    return measure_pricing([read_case(path) for path in paths])


@pytest.mark.parametrize("scenario_count", [3, 10, 25, 100])
def test_wecc_bound(record, scenario_count):
    _, result, seconds = measure_wecc_pricing(scenario_count)
    expected = read_expected_values()["wecc_stochastic"][str(scenario_count)]
    lower_excess, upper_excess = (result.bound / expected[key] - 1 for key in ("lower", "upper"))
    record(
        f"WECC with {scenario_count} scenarios: the bound against mpi-sppy's bound and cost",
        f"{lower_excess:+.4%} and {upper_excess:+.4%}; "
        f"{result.iterations} iterations, {seconds:.1f} s",
        "within 0.1% of the bound, and at most the cost",
        abs(lower_excess) <= 1e-3 and upper_excess <= 0,
    )


def test_growth_with_scenarios(record):
    ratio = measure_wecc_pricing(100)[2] / measure_wecc_pricing(10)[2]
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    record(
        "100 scenarios against 10: time, and peak memory",
        f"{ratio:.1f}×, {gigabytes:.1f} GB",
        "at most 20×, in 4 GB; the aim is 10×",
        ratio <= 20 and gigabytes <= 4,
    )


def test_wecc_pricing_against_highs(record):
    case, result, seconds = measure_wecc_pricing(10)
    timeout = HIGHS_TIMEOUT_FACTOR * seconds
    peer_seconds, method, value = time_highs_relaxation(case, timeout, clock=time.process_time)
    assert value is None or result.bound >= value * (1 - 1e-5)
    record(
        "10 scenarios, against HiGHS on the LP relaxation",
        f"{'' if method else 'over '}{peer_seconds / seconds:.0f}× ({seconds:.1f} s; "
        f"{method or 'stopped'} at {peer_seconds:.0f} s)",
        "20×; the aim is 100×",
        peer_seconds >= 20 * seconds,
    )


def perturb_wind(rng, case):
    """Add a random walk to the forecast of each wind farm."""
    units = []
    for unit in case.units:
        if unit.carrier != "Wind":
            units.append(unit)
            continue
        forecast = np.array(unit.max_output)
        errors = rng.normal(0, 0.08, len(forecast)).cumsum() + rng.normal(0, 0.2)
        peak = forecast.max()
        units.append(evolve(unit, max_output=(forecast + peak * errors).clip(0, peak)))
    return evolve(case, units=units)


@pytest.mark.parametrize("day", ["2020-01-27"])
def test_rts_gmlc_with_wind_scenarios(record, day):
    case = read_case(get_data_path("rts-gmlc"), reader=f"rts-gmlc:start={day},days=1")
    rng = np.random.default_rng(0)
    cases = [perturb_wind(rng, case) for _ in range(10)]
    _, result, seconds = measure_pricing(cases)
    _, _, single_seconds = measure_pricing(cases[:1])
    record(
        f"RTS-GMLC on {day}, with its network, seven reserves and 10 wind scenarios",
        f"{result.iterations} iterations, {seconds:.1f} s; {single_seconds:.1f} s for one",
    )
