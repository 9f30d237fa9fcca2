"""What explanations, ranges and ensembles cost, and what the rules for weights gain."""

import statistics
import time
import warnings

import numpy as np
import pytest

from steadyprice import Pipeline, read_case, solve
from steadyprice.analysis import sensitivity
from support.data import get_pglib_path, list_pglib_names
from support.sample import RUN_ALL, select_sample

FERC = "ferc/2015-02-01_lw"
REPEATS = 3


def measure_cpu_seconds(case, **settings):
    start_time = time.process_time()
    assert solve(case, Pipeline(workers=1, **settings)).status == "converged"
    return time.process_time() - start_time


@pytest.fixture(scope="module")
def ferc():
    case = read_case(get_pglib_path(FERC))
    measure_cpu_seconds(case, explain=True)  # Loads the kernels and the solvers.
    return case


@pytest.mark.parametrize(
    ("flag", "settings", "max_solves", "aim"),
    [
        ("--explain", {"explain": True}, 1, ""),
        ("--ranges", {"ranges": True}, 30, " (aim 10)"),
        ("--ensemble 20", {"ensemble": 20}, 10, " (aim 5)"),
    ],
)
def test_price_analysis_overhead(ferc, record, flag, settings, max_solves, aim):
    added_solves = statistics.median(
        measure_cpu_seconds(ferc, **settings) / measure_cpu_seconds(ferc) - 1
        for _ in range(REPEATS)
    )
    measure = f"`{flag}` on {FERC}, in solves added on one core"
    record(measure, f"{added_solves:.1f}", f"at most {max_solves}{aim}", added_solves <= max_solves)


def test_degeneracy_check_overhead(ferc, record, monkeypatch):
    durations = []
    find_ties = sensitivity.find_non_unique_prices

    def timed_ties(*arguments):
        start_time = time.process_time()
        ties = find_ties(*arguments)
        durations.append(time.process_time() - start_time)
        return ties

    monkeypatch.setattr(sensitivity, "find_non_unique_prices", timed_ties)
    total_seconds = sum(measure_cpu_seconds(ferc) for _ in range(3))
    share = sum(durations) / total_seconds
    record("The check for ties, as a share of that solve", f"{share:.1%}", "under 3%", share < 0.03)


def measure_distances(case, stabilizers):
    """Each one's mean distance, on fresh draws, from the mean plain prices of the other draws."""
    plain, *others = (
        np.array([member.prices["energy"] for member in solve(case, pipeline).members])
        for stabilizer_specs in ([], *stabilizers)
        for pipeline in [Pipeline(ensemble=12, seed=1, stabilizers=stabilizer_specs, workers=1)]
    )
    means = (plain.sum(axis=0) - plain) / (len(plain) - 1)
    return [np.abs(prices - means).mean() / np.abs(means).mean() for prices in (plain, *others)]


def test_robust_weight_reduces_distance_on_fresh_samples(record):
    rows = []
    for name in select_sample(list_pglib_names("rts_gmlc"), 6):
        case = read_case(get_pglib_path(name))
        with warnings.catch_warnings(action="ignore"):
            chosen = solve(case, Pipeline(stabilizers="tv:alpha=robust", workers=1))
        alpha = chosen.pipeline.stabilizers[0].options["alpha"]
        distances = measure_distances(case, ["tv", *[f"tv:alpha={alpha}"] * (alpha > 0)])
        rows.append((distances[0], distances[-1] if alpha else distances[0], distances[1]))
        print(name, alpha, np.round(rows[-1], 4), flush=True)
    plain, robust, default = np.mean(rows, axis=0)
    gains = [1 - row[1] / row[0] for row in rows]
    days = f"{len(rows)} of the rts_gmlc days"
    record(f"Distance from the mean prices on fresh draws of {days}: plain", f"{plain:.2%}")
    record(
        "The same with `tv:alpha=robust`",
        f"{robust:.2%}, or {1 - robust / plain:.0%} nearer; by day, {min(gains):.0%} to "
        f"{max(gains):.0%}",
        "no farther, over all days",
        robust <= plain if RUN_ALL else None,
    )
    record("The same with `tv` at its default weights", f"{default:.2%}")
