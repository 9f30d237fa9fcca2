"""The CPU time of options and analyses, as multiples of the plain solve with one worker."""

import time

import pytest

from steadyprice import Pipeline, read_case, solve
from steadyprice.analysis import water_values
from support.data import get_data_path
from support.sample import select_sample

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")

NETWORK_OPTIONS = {
    "`--master level`": ({"master": "level"}, 2.5),
    "`tv:shift=0.02`": ({"stabilizers": ["tv:shift=0.02"]}, 2),
    "`--ranges`": ({"ranges": True}, 8),
}
HYDRO_OPTIONS = {
    "`tv:alpha=auto`": ({"stabilizers": ["tv"]}, 2),
    "`--ranges`": ({"ranges": True}, 8),
    "`--recovery augmented-lagrangian`": ({"recovery": "augmented-lagrangian"}, 8),
}
HYDRO_SEEDS = (4, 5)
"""The methods were developed on the seeds 1 to 3, and on case1888rte."""


def measure_cpu_seconds(case, **settings):
    start_time = time.process_time()
    result = solve(case, Pipeline(workers=1, **settings))
    assert result.status in ("converged", "noise_limited")
    return time.process_time() - start_time


def load_caches(case):
    solve(case, Pipeline(workers=1, max_iterations=2))
    return case


def record_ratios(record, label, case, options):
    plain_seconds = measure_cpu_seconds(load_caches(case))
    for option, (settings, target) in options.items():
        seconds = measure_cpu_seconds(case, **settings)
        record(
            f"{label}: {option}",
            f"{seconds / plain_seconds:.1f} times ({seconds:.1f} s against {plain_seconds:.1f} s)",
            f"{target} times",
            seconds <= target * plain_seconds,
        )


@pytest.mark.parametrize("name", select_sample(["case1888rte", "case1354pegase", "case2848rte"], 1))
def test_network_options(record, name):
    case = read_case(get_data_path(f"ucjl/secure/{name}.json.gz"))
    record_ratios(record, f"{name} with contingencies", case, NETWORK_OPTIONS)


@pytest.mark.parametrize("seed", HYDRO_SEEDS)
def test_hydro_options(record, seed):
    case = read_case(f"example:hydro-thermal:seed={seed},size=small")
    record_ratios(record, f"Small generated day {seed}", case, HYDRO_OPTIONS)


@pytest.mark.parametrize("start", ["2020-07-01", "2020-04-10"])
def test_ten_days_with_a_network(record, start):
    day, ten_days = (
        read_case(get_data_path("rts-gmlc"), reader=f"rts-gmlc:start={start},days={count}")
        for count in (1, 10)
    )
    day_seconds = measure_cpu_seconds(load_caches(day))
    seconds = measure_cpu_seconds(ten_days)
    record(
        f"Ten days of RTS-GMLC from {start}, with its network, against the first",
        f"{seconds / day_seconds:.1f} times ({seconds:.1f} s against {day_seconds:.1f} s)",
        "12 times",
        seconds <= 12 * day_seconds,
    )


def test_water_value_time(record, monkeypatch):
    durations = []
    compute_values = water_values.compute_water_values

    def compute_and_measure(*arguments):
        start_time = time.process_time()
        values = compute_values(*arguments)
        durations.append(time.process_time() - start_time)
        return values

    monkeypatch.setattr(water_values, "compute_water_values", compute_and_measure)
    for label, source in (
        ("generated day 4", "example:hydro-thermal:seed=4"),
        ("Brazil's case 1", get_data_path("brazil/case 1")),
    ):
        seconds = measure_cpu_seconds(read_case(source))
        record(
            f"The water values of {label}, as a part of its solve",
            f"{durations[-1] / seconds:.0%} ({durations[-1]:.2f} s of {seconds:.1f} s)",
        )
