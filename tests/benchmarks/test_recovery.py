"""Proven gaps of recovered schedules, and what HiGHS reaches on the monolithic MILP."""

import functools
import resource
import statistics
import sys
import time
from typing import NamedTuple

import pytest

import steadyprice
from steadyprice.case import TwoStageCase
from steadyprice.formulation import load_highs
from steadyprice.recovery import Market
from support.data import get_data_path, get_pglib_path, list_pglib_names, read_expected_values
from support.released import get_release_python, measure_solve
from support.sample import RUN_ALL, select_sample, skip_in_sample

MAX_GAPS = {"ferc": 2e-4, "ca": 1e-3, "rts_gmlc": 1e-2}
SECURE_CASES = ["case1354pegase", "case1888rte", "case2848rte", "case3375wp"]
RTS_GMLC_DAYS = ["2020-03-17", "2020-06-23", "2020-11-08"]
"""The polish was developed on January 15, April 10, July 1 and October 20."""

DEFAULT_RECOVERY = "augmented-lagrangian"
UNPOLISHED_RECOVERY = "augmented-lagrangian:polish=false,lp_prices=false"
PEER_TIMEOUT_FACTOR = 12
"""HiGHS is stopped after this multiple of steadyprice's time on the two-stage case."""


class RecoveryMeasurement(NamedTuple):
    gap: float
    seconds: float
    bound: float
    has_lp_prices: bool


def measure_recovery(source, recovery, **reader_options):
    """Time reading, pricing, recovery and settlement. An infeasible schedule has gap infinity."""
    start_time = time.process_time()
    case = steadyprice.read_case(source, **reader_options)
    result = steadyprice.solve(case, steadyprice.Pipeline(recovery=recovery, workers=1))
    seconds = time.process_time() - start_time
    if not steadyprice.check(case, result):
        return RecoveryMeasurement(float("inf"), seconds, result.bound, False)
    has_lp_prices = result.settlement.lp_relaxation.prices is not None
    return RecoveryMeasurement(result.schedule.gap, seconds, result.bound, has_lp_prices)


def select_pglib_names(family):
    return select_sample(list_pglib_names(family), 12 if family == "rts_gmlc" else 8)


@functools.cache
def measure_pglib_recovery(name, recovery):
    return measure_recovery(get_pglib_path(name), recovery)


def format_median_and_worst(values, format_spec):
    return f"median {statistics.median(values):{format_spec}}, worst {max(values):{format_spec}}"


@pytest.mark.parametrize("family", MAX_GAPS)
def test_gap_with_default_settings(family, record):
    gaps, seconds, _, has_lp_prices = zip(
        *(measure_pglib_recovery(name, DEFAULT_RECOVERY) for name in select_pglib_names(family)),
        strict=True,
    )
    cases = f"{len(gaps)} {family} cases"
    target = MAX_GAPS[family]
    record(
        f"Proven gap, {cases}",
        format_median_and_worst(gaps, ".4%"),
        f"at most {target:.2%}",
        max(gaps) <= target,
    )
    record(
        f"Seconds to price, recover and settle, {cases}",
        f"{format_median_and_worst(seconds, '.1f')}; {sum(has_lp_prices)} with LP-relaxation "
        "prices",
        "at most 60; all",
        max(seconds) <= 60 and all(has_lp_prices),
    )


def test_gap_without_polish(record):
    all_gaps = []
    for family in MAX_GAPS:
        gaps, seconds, _, _ = zip(
            *(
                measure_pglib_recovery(name, UNPOLISHED_RECOVERY)
                for name in select_pglib_names(family)
            ),
            strict=True,
        )
        measured = (
            f"{format_median_and_worst(gaps, '.4%')}; median {statistics.median(seconds):.1f} s"
        )
        record(f"Proven gap with `polish=false`, {family}", measured)
        all_gaps += gaps
    feasible = sum(gap < float("inf") for gap in all_gaps)
    median = statistics.median(all_gaps)
    record(
        "Feasible with `polish=false`, and the median gap",
        f"{feasible} of {len(all_gaps)}; {median:.4%}",
        "all; under 0.5%",
        feasible == len(all_gaps) and median < 0.005,
    )


@pytest.mark.parametrize("seed", select_sample([3, 1, 2], 1))
def test_gap_on_hydro_thermal_day(seed, record):
    run = measure_recovery(f"example:hydro-thermal:seed={seed}", DEFAULT_RECOVERY)
    measured = f"{run.gap:.3%} in {run.seconds:.0f} s"
    record(f"Proven gap, hydro-thermal day {seed}", measured, "at most 0.5%", run.gap <= 0.005)


@pytest.mark.parametrize("day", RTS_GMLC_DAYS)
def test_recovery_of_rts_gmlc_day_against_the_release(day, record):
    def measure_day(python):
        source = str(get_data_path("rts-gmlc"))
        # This solve compiles the kernels, if necessary.
        measure_solve(python, "example:synthetic", max_iterations=2)
        reader = f"rts-gmlc:start={day},days=1"
        return measure_solve(python, source, reader=reader, recovery=DEFAULT_RECOVERY)

    baseline = measure_day(get_release_python("6d4e668"))
    current = measure_day(sys.executable)
    record(
        f"RTS-GMLC with network and reserves, {day}: default recovery against release 0.1.1",
        f"{baseline.cpu / current.cpu:.1f} times faster ({current.cpu:.1f} s against "
        f"{baseline.cpu:.1f} s); a gap of {current.gap:.3%} against {baseline.gap:.3%}",
        "5 times faster, at a gap within the default `gap` option of 0.01%",
        baseline.cpu >= 5 * current.cpu and current.gap <= baseline.gap + 1e-4,
    )


@pytest.mark.parametrize("buses", [30, 118, 300])
def test_gap_on_networks(buses, record):
    source = get_data_path(f"ucjl/matpower-case{buses}.json.gz")
    run = measure_recovery(source, DEFAULT_RECOVERY, ignore=["contingencies"])
    measured = f"{run.gap:.4%} in {run.seconds:.1f} s"
    record(f"Proven gap, MATPOWER with {buses} buses", measured, "under 0.5%", run.gap < 0.005)


@pytest.mark.parametrize("name", SECURE_CASES)
def test_gap_with_contingencies(name, record):
    source = get_data_path(f"ucjl/secure/{name}.json.gz")
    run = measure_recovery(source, f"{DEFAULT_RECOVERY}:lp_prices=false")
    peer_gap = 1 - run.bound / read_expected_values()["secure"][name]["ucjl_schedule_cost"]
    record(
        f"Proven gap, {name} with contingencies",
        f"{run.gap:.3%} in {run.seconds:.0f} s; UnitCommitment.jl's stored cost: {peer_gap:.3%}",
        "at most 1.5%",
        run.gap <= 0.015,
    )


def test_gap_on_committable_scigrid(record):
    run = measure_recovery(
        get_data_path("pypsa/scigrid-de-committable.nc"), f"{DEFAULT_RECOVERY}:lp_prices=false"
    )
    measured = f"{run.gap:.3%} in {run.seconds:.0f} s"
    record("Proven gap, committable SciGRID", measured, "a schedule", run.gap < float("inf"))


@skip_in_sample
@pytest.mark.parametrize("name", ["ferc/2015-01-01_lw", "ferc/2015-04-01_hw", "ferc/2015-07-01_hw"])
def test_recovery_against_highs_on_the_monolithic_milp(name, record):
    run = measure_pglib_recovery(name, DEFAULT_RECOVERY)
    solver = load_highs(Market.of(steadyprice.read_case(get_pglib_path(name))).formulation)
    solver.setOptionValue("time_limit", 10 * run.seconds)
    solver.run()
    assert run.gap < float("inf")
    peer_outcome = "no schedule"
    if solver.getSolution().value_valid:
        gap = 1 - run.bound / solver.getObjectiveValue()
        assert gap >= -1e-6
        peer_outcome = (
            f"a gap of {gap:.4%} to our bound ({solver.getInfo().mip_gap:.4%} to its own)"
        )
    record(
        f"HiGHS on the MILP of {name} in ten times our time",
        f"{peer_outcome} after {solver.getRunTime():.0f} s; ours {run.gap:.4%} in "
        f"{run.seconds:.1f} s",
    )


def read_wecc_scenarios(scenario_count):
    paths = sorted(get_data_path(f"wecc/{scenario_count}-scenarios").glob("*.json.gz"))
    return [steadyprice.read_case(path) for path in paths]


@functools.cache
def measure_wecc_recovery(scenario_count):
    """Return the result of `solve_stochastic` on one worker, and its CPU and wall seconds."""
    scenarios = read_wecc_scenarios(scenario_count)
    pipeline = steadyprice.Pipeline(recovery=f"{DEFAULT_RECOVERY}:gap=0.001", workers=1)
    start_cpu_time = time.process_time()
    start_time = time.perf_counter()
    result = steadyprice.solve_stochastic(scenarios, pipeline, vss=False)
    return result, time.process_time() - start_cpu_time, time.perf_counter() - start_time


@pytest.mark.parametrize("scenario_count", [3, 10, 25, 100] if RUN_ALL else [10, 100])
def test_two_stage_schedule_against_stored_cost(scenario_count, record):
    result, cpu_seconds, _ = measure_wecc_recovery(scenario_count)
    stored_cost = read_expected_values()["wecc_stochastic"][str(scenario_count)]["upper"]
    excess = result.schedule.objective / stored_cost - 1
    peak_gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    assert result.schedule.feasible
    record(
        f"WECC with {scenario_count} scenarios: expected cost against mpi-sppy's",
        f"{excess:+.4%}, proven gap {result.schedule.gap:.4%}; {cpu_seconds:.1f} CPU s with "
        f"pricing, {peak_gigabytes:.1f} GB",
        "within 0.1%, in 4 GB",
        abs(excess) <= 1e-3 and peak_gigabytes <= 4,
    )


def test_two_stage_recovery_against_highs_on_the_extensive_milp(record):
    result, cpu_seconds, seconds = measure_wecc_recovery(10)
    assert result.schedule.gap <= 1e-3
    scenarios = {str(index): case for index, case in enumerate(read_wecc_scenarios(10))}
    solver = load_highs(Market.of(TwoStageCase.from_scenarios(scenarios)).formulation)
    solver.setOptionValue("mip_rel_gap", 1e-3)
    solver.setOptionValue("time_limit", PEER_TIMEOUT_FACTOR * seconds)
    start_cpu_time = time.process_time()
    solver.run()
    ratio = (time.process_time() - start_cpu_time) / cpu_seconds
    outcome = "solved" if solver.getModelStatus().name == "kOptimal" else "stopped, unfinished,"
    record(
        "WECC with 10 scenarios: HiGHS on the extensive MILP, to a gap of 0.1%",
        f"{outcome} after {ratio:.1f} times our {cpu_seconds:.1f} CPU s",
        "at least 10 times",
        ratio >= 10,
    )
