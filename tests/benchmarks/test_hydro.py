"""Hydro valleys: time and oracle error, against SCIP used directly and against release 0.1.1."""

import functools
import json
import math
import statistics
import sys
import time
from contextlib import closing

import numpy as np
import psutil
import pytest
from attrs import evolve

import steadyprice
from steadyprice import Pipeline
from steadyprice.case import Horizon, Valley
from steadyprice.protocols import Query, values_of
from steadyprice.recovery import write_mps
from steadyprice_dask import Dask
from steadyprice_scip import Scip
from steadyprice_valley import ValleyOracle
from support.cluster import start_loopback_cluster
from support.cold_scip import ColdScip, read_into_scip
from support.data import get_data_path
from support.hydro import solve_unit
from support.released import get_release_python, measure_solve
from support.sample import RUN_ALL, select_sample, skip_in_sample
from support.valley_features import FEATURES, sample_valley_prices, sample_valley_with
from support.workforce import make_jobs

EXAMPLE = "example:hydro-thermal"
MAX_RELATIVE_ERROR = 3e-3
TIME_LIMIT_SECONDS = 30
SOLVE_COUNT = 500
TINY_VALLEY_COUNT = 200
PEER_TIMEOUT_FACTOR = 3
"""The peer is stopped after this multiple of steadyprice's time."""

DAYS = (3, 4, 5, 6, "case 10", "case 1")
"""The solver's settings were chosen on the generated days 1 and 2, and on Brazil's case 10."""


def run_solve_command(run_process, case, *options):
    run = run_process("steadyprice", "solve", case, "--workers", 2, "--json", *options)
    return run.seconds, json.loads(run.stdout)


def compute_relative_error(result):
    return result["oracle_error"] / abs(result["estimate"])


def solve_monolithic_milp(case, seconds, directory):
    """Return SCIP's dual and primal bound after `seconds`, not counting reading."""
    write_mps(steadyprice.read_case(case), directory / "monolithic.mps")
    model = read_into_scip(directory / "monolithic.mps")
    model.setParam("limits/time", seconds)
    model.optimize()
    return model.getDualbound(), model.getPrimalbound()


measure_current = functools.partial(measure_solve, sys.executable)


@pytest.fixture
def measure_release():
    return functools.partial(measure_solve, get_release_python("6d4e668"))


def get_source(day, *, relax=False):
    if isinstance(day, int):
        return f"{EXAMPLE}:seed={day}" + ",relax=true" * relax
    return str(get_data_path(f"brazil/{day}"))


def describe_day(day):
    return f"Generated day {day}" if isinstance(day, int) else f"Brazil, {day}"


def compute_lp_optimum(day):
    case = steadyprice.read_case(get_source(day))
    units = [evolve(unit, relax=True) if isinstance(unit, Valley) else unit for unit in case.units]
    return steadyprice.solve(evolve(case, units=units), Pipeline(workers=2)).bound


def format_speedup(baseline, current):
    return (
        f"{baseline.cpu / current.cpu:.1f} times ({current.cpu:.0f} s against {baseline.cpu:.0f} s)"
    )


def test_pricing_time_and_oracle_error(record):
    for day in DAYS:
        current = measure_current(get_source(day))
        record(
            f"{describe_day(day)}: time, oracle error and `best_bound`",
            f"{current.cpu:.1f} s; {1e3 * current.error:.2f}‰; {current.best_bound:,.0f}",
        )


@skip_in_sample
def test_pricing_against_the_release(record, measure_release):
    speedups = []
    error_ratios = []
    for day in DAYS:
        baseline = measure_release(get_source(day))
        current = measure_current(get_source(day))
        speedups.append(baseline.cpu / current.cpu)
        error_ratios.append(current.error / baseline.error)
        record(
            f"{describe_day(day)}: speed, oracle error and `best_bound`, against release 0.1.1",
            f"{format_speedup(baseline, current)}; {1e3 * current.error:.2f}‰ against "
            f"{1e3 * baseline.error:.2f}‰; {current.best_bound:,.0f} against "
            f"{baseline.best_bound:,.0f}",
            publish=False,
        )
    speedup = statistics.geometric_mean(speedups)
    error_ratio = statistics.geometric_mean(error_ratios)
    record(
        f"Geometric mean over {len(DAYS)} days",
        f"{speedup:.1f} times faster, at {error_ratio:.2f} times the error",
        "5 times faster, at 1.1 times the error",
        speedup >= 5 and error_ratio <= 1.1,
        publish=False,
    )


@pytest.mark.parametrize("day", select_sample(DAYS, 2))
def test_best_bound_against_the_optimum_with_lp_valleys(record, day):
    best_bound = measure_current(get_source(day)).best_bound
    lp_optimum = compute_lp_optimum(day)
    record(
        f"{describe_day(day)}: `best_bound`, and the optimum with LP valleys",
        f"{best_bound:,.0f}; {lp_optimum:,.0f}",
        "no lower than that, less 1e-4 of it",
        best_bound >= lp_optimum * (1 - 1e-4),
        publish=False,
    )


@pytest.mark.parametrize("has_feature", [False, True])
def test_dynamic_programme_gap_on_tiny_valleys(record, has_feature):
    horizon = Horizon(6, 0.5)
    random = np.random.default_rng(0)
    feature_names = [name for name in FEATURES if name != "relax_valley"]
    gaps = []
    while len(gaps) < TINY_VALLEY_COUNT:
        valley = sample_valley_with(random.choice(feature_names, int(has_feature)), random, horizon)
        if valley is None:
            continue
        query = Query(prices=sample_valley_prices(random, valley, horizon)[None])
        if optimum := solve_unit(valley, horizon, query.prices[0]):
            answers = ValleyOracle(defer=False).prepare([valley], horizon).answer(query)
            value = values_of(answers.outputs, answers.costs, query, horizon)[0]
            outputs = np.maximum(abs(optimum[2]), abs(answers.outputs[0]))
            gross_revenue = horizon.hours * float((abs(query.prices[0]) * outputs).sum())
            gaps.append((value - optimum[0]) / (gross_revenue or 1.0))
    finite_gaps = np.array(gaps)[np.isfinite(gaps)]
    assert finite_gaps.min() > -1e-6
    kind = " with one more feature, such as reserves" if has_feature else ""
    record(
        f"{len(gaps)} tiny random valleys{kind}: gap to the MILP optimum",
        f"{(finite_gaps < 1e-6).sum()} optimal; mean {finite_gaps.mean():.2%}, at most "
        f"{finite_gaps.max():.0%}; {len(gaps) - len(finite_gaps)} without a schedule",
    )


@skip_in_sample
def test_lp_valley_pricing_time(record, measure_release):
    baseline, current = (
        solve(get_source(DAYS[0], relax=True)) for solve in (measure_release, measure_current)
    )
    assert current.bound == pytest.approx(baseline.bound, rel=2e-6)
    met = baseline.cpu >= 2 * current.cpu
    record(
        f"{describe_day(DAYS[0])} with LP valleys",
        format_speedup(baseline, current),
        "2 times",
        met,
        publish=False,
    )


@pytest.mark.parametrize("day", DAYS if RUN_ALL else DAYS[-1:])
def test_price_distance_from_ten_times_the_effort(record, day):
    default_run = measure_current(get_source(day))
    long_run = measure_current(get_source(day), tolerance=1e-9, time_limit=10 * default_run.seconds)
    distance = np.abs(np.subtract(default_run.prices, long_run.prices)).mean() / np.mean(
        long_run.prices
    )
    record(
        f"{describe_day(day)}: mean distance from the prices of up to ten times the effort",
        f"{distance:.1%} of the mean price, after {long_run.seconds / default_run.seconds:.1f} "
        "times as long",
        "at most 2%",
        distance <= 0.02,
    )


@skip_in_sample
def test_recovery_time(record, measure_release):
    recovery = "augmented-lagrangian:gap=0.003,lp_prices=false"
    baseline, current = (
        solve(get_source(DAYS[0]), recovery=recovery)
        for solve in (measure_release, measure_current)
    )
    record(
        f"{describe_day(DAYS[0])}: pricing and recovering to 0.3%",
        f"{format_speedup(baseline, current)}; a gap of {current.gap:.2%} against "
        f"{baseline.gap:.2%}",
        "5 times",
        baseline.cpu >= 5 * current.cpu and current.gap <= 0.003,
        publish=False,
    )


@skip_in_sample
@pytest.mark.parametrize("day", [3, "case 1", "case 10"])
def test_bound_against_scip_on_the_monolithic_milp(record, tmp_path, day):
    current = measure_current(get_source(day))
    timeout = PEER_TIMEOUT_FACTOR * current.seconds
    peer_bound, peer_cost = solve_monolithic_milp(get_source(day), timeout, tmp_path)
    assert current.best_bound <= peer_cost * (1 + 1e-6)
    # SCIP reports a missing bound as ±1e20.
    bound_text = f"bound {peer_bound:,.0f}" if abs(peer_bound) < 1e19 else "no bound"
    cost_text = f"best schedule {peer_cost:,.0f}" if abs(peer_cost) < 1e19 else "no schedule"
    record(
        f"{describe_day(day)}: SCIP on the monolithic MILP, on one core for three times as long",
        f"{bound_text}, {cost_text}; our `best_bound` is {current.best_bound:,.0f}",
    )


@skip_in_sample
def test_worker_speedup(record):
    case = steadyprice.read_case(EXAMPLE)
    pairs = []
    for _ in range(5):
        one, two = (
            steadyprice.solve(case, Pipeline(oracles=["dp", "scip"], workers=n, max_iterations=4))
            for n in (1, 2)
        )
        assert (one.bound, one.estimate) == (two.bound, two.estimate)
        pairs.append((one.seconds.total / two.seconds.total, one.seconds.total, two.seconds.total))
    (min_ratio, *_), _, (ratio, slow, fast), _, (max_ratio, *_) = sorted(pairs)
    record(
        "Four rounds of day 1 with `scip`, two workers against one, median of five pairs",
        f"{ratio:.2f} times faster ({fast:.0f} s against {slow:.0f} s), with the same result; "
        f"{min_ratio:.2f} to {max_ratio:.2f} over the pairs",
        "at least 1.7 times",
        ratio >= 1.7,
    )


def solve_to_accuracy(case, pipeline):
    """Return the first iteration with error and predicted decrease within 3‰, and the result."""
    accurate_iterations = []

    def stop_when_accurate(iteration):
        errors = iteration.oracle_error, iteration.predicted
        if (
            not iteration.relaxed
            and None not in errors
            and max(errors) <= MAX_RELATIVE_ERROR * abs(iteration.estimate)
        ):
            accurate_iterations.append(iteration)
            raise KeyboardInterrupt

    try:
        result = steadyprice.solve(case, pipeline, observer=stop_when_accurate)
    except TimeoutError:
        return None, None
    return (accurate_iterations[0] if accurate_iterations else None), result


@skip_in_sample
def test_time_to_three_per_mille_against_cold_scip(record, tmp_path):
    case = steadyprice.read_case(EXAMPLE)
    iteration, result = solve_to_accuracy(case, Pipeline(workers=2))
    prices = np.array([result.prices[name] for name in case.series])
    valleys = [unit for unit in case.units if isinstance(unit, Valley)]
    subproblems = Scip(node_limit=0).prepare(valleys, case.horizon)
    bounds = subproblems.answer(
        Query(prices=np.array([prices] * len(valleys)), slack=math.inf)
    ).bounds
    # The loosest gap that guarantees the error: all valleys' shares add up to 3‰ of the estimate.
    gap = MAX_RELATIVE_ERROR * abs(result.estimate) / abs(bounds).sum()
    limit = PEER_TIMEOUT_FACTOR * iteration.seconds
    oracles = ["dp", ColdScip(gap, tmp_path)]
    peer = Pipeline(oracles=oracles, accuracy="fixed", workers=2, time_limit=limit)
    start_time = time.perf_counter()
    peer_iteration, _ = solve_to_accuracy(case, peer)
    seconds = peer_iteration.seconds if peer_iteration else time.perf_counter() - start_time
    record(
        f"Time to 3‰ in both oracle error and predicted gain, against cold SCIP at gap {gap:.1%}",
        f"{'' if peer_iteration else 'at least '}{seconds / iteration.seconds:.1f} times faster "
        f"({iteration.seconds:.0f} s against {'' if peer_iteration else 'over '}{seconds:.0f} s)",
        "at least 2 times",
        seconds >= 2 * iteration.seconds,
    )


@skip_in_sample
def test_time_limit_overrun(record, run_process):
    oracles = "--oracle", "dp", "--oracle", "scip:gap=0"
    seconds, result = run_solve_command(
        run_process, EXAMPLE, *oracles, "--time-limit", TIME_LIMIT_SECONDS
    )
    record(
        f"The generated day with exact subproblems and `--time-limit {TIME_LIMIT_SECONDS}`",
        f"{seconds:.1f} s, oracle error {1e3 * compute_relative_error(result):.1f}‰",
        f"at most {1.1 * TIME_LIMIT_SECONDS:.0f} s",
        seconds <= 1.1 * TIME_LIMIT_SECONDS,
    )


def test_memory_growth(record):
    case = steadyprice.read_case(f"{EXAMPLE}:size=tiny")
    valley = [unit for unit in case.units if isinstance(unit, Valley)][-1]
    subproblems = Scip(node_limit=1).prepare([valley], case.horizon)
    random = np.random.default_rng(0)
    megabytes = []
    for _ in range(SOLVE_COUNT):
        prices = random.uniform([[30], [0]], [[70], [10]], (1, 2, case.horizon.periods))
        subproblems.answer(Query(prices=prices))
        megabytes.append(psutil.Process().memory_info().rss / 2**20)
    growth = max(megabytes[-SOLVE_COUNT // 5 :]) - max(megabytes[: SOLVE_COUNT // 5])
    record(
        f"Growth of memory over {SOLVE_COUNT} solves of one valley, last fifth against first",
        f"{growth:.1f} MB",
        "under 20 MB",
        growth < 20,
    )


def test_dask_overhead(record, timed, tmp_path):
    def time_round(workforce, count):
        queries = {job: Query(prices=np.ones((1, 2, 96))) for job in range(count)}
        assert workforce.answer(queries).keys() == queries.keys()
        return timed(lambda: workforce.answer(queries), repeats=7)[0]

    jobs = make_jobs(tmp_path, *(f"unit{index}" for index in range(100)))
    with (
        start_loopback_cluster(tmp_path, workers=2) as cluster,
        closing(Dask(address=cluster.address).start(jobs, 2)) as workforce,
    ):
        seconds_for_20 = time_round(workforce, 20)
        seconds_for_100 = time_round(workforce, 100)
    record(
        "Dask's overhead for each round, two workers on loopback",
        f"{1e3 * seconds_for_20:.0f} ms for 20 units, {1e3 * seconds_for_100:.0f} ms for 100",
        "at most linear in the unit count",
        seconds_for_100 <= 5 * seconds_for_20,
    )
