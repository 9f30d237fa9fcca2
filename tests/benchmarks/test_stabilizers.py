"""What stabilizers, sweeps and the level master cost beside a plain proximal solve."""

import statistics
from functools import partial

import pytest

from steadyprice import Pipeline, read_case, solve, sweep
from support.data import get_pglib_path, read_expected_values

FERC = "ferc/2015-01-01_lw"
STABILIZER_NAMES = [
    "tv",
    "max-jump",
    "squared-jump",
    "curvature",
    "max-curvature",
    "squared-curvature",
]


@pytest.fixture(scope="module")
def ferc():
    case = read_case(get_pglib_path(FERC))
    solve(case)  # Loads the kernels.
    return case


def measure_median_ratio(time_variant, time_baseline, repeats):
    """Alternate the two, so that a drift in machine speed affects both."""
    return statistics.median(time_variant() / time_baseline() for _ in range(repeats))


def format_fixed_weights(name, case):
    """Return the stabilizer `name` with the weights that let 2% of the demand shift."""
    (stabilizer,) = Pipeline(stabilizers=name).stabilizers
    demand = case.demand[case.series.index("energy")]
    weights = stabilizer.weights_within(0.02 * case.horizon.hours * abs(demand))
    return f"{name}:alpha=[{','.join(map(str, weights.tolist()))}]"


def test_stabilizer_overhead(ferc, record, run_process, timed):
    def time_process(*flags):
        return run_process("steadyprice", "solve", get_pglib_path(FERC), *flags).seconds

    def time_solve(*stabilizers):
        seconds, result = timed(lambda: solve(ferc, Pipeline(stabilizers=stabilizers)))
        assert result.status == "converged"
        return seconds

    def measure_ratios(name):
        return (
            measure_median_ratio(partial(time_process, "--stabilizer", name), time_process, 5),
            measure_median_ratio(partial(time_solve, name), time_solve, 3),
        )

    names = [format_fixed_weights(name, ferc) for name in STABILIZER_NAMES]
    names += ["tv:alpha=500", "tv:alpha=5000"]
    ratios, in_process_ratios = zip(*map(measure_ratios, names), strict=True)
    record(
        f"{len(STABILIZER_NAMES)} stabilizers with fixed weights on {FERC}, against the plain "
        "solve, whole process",
        f"{min(ratios):.1f} to {max(ratios):.1f} times the time ({min(in_process_ratios):.1f} to "
        f"{max(in_process_ratios):.1f} inside the process)",
        "at most 1.5",
        max(ratios) <= 1.5,
    )
    ratio, in_process_ratio = measure_ratios("tv")
    record(
        "`tv` with `alpha=auto`, which adds the plain solve and the search for a weight",
        f"{ratio:.1f} times the time ({in_process_ratio:.1f} inside the process)",
        "at most 2",
        ratio <= 2,
    )


def test_sweep_overhead(ferc, record, run_process, timed):
    def time_process(command, *flags):
        return run_process("steadyprice", command, get_pglib_path(FERC), *flags).seconds

    ratio = measure_median_ratio(
        partial(time_process, "sweep"),
        partial(time_process, "solve", "--stabilizer", "tv:shift=0.02"),
        5,
    )
    record(
        f"`sweep` over ten weights on {FERC}, against one cold solve, whole process",
        f"{ratio:.1f} times the time",
        "at most 3",
        ratio <= 3,
    )
    single_seconds, single_result = timed(
        lambda: solve(ferc, Pipeline(stabilizers=["tv:shift=0.02"])), repeats=3
    )
    seconds, result = timed(lambda: sweep(ferc), repeats=3)
    assert [row.status for row in result.sweep] == ["converged"] * 10
    record(
        "The same sweep, inside the process",
        f"{seconds / single_seconds:.1f} times the time, "
        f"{result.iterations / single_result.iterations:.1f} times "
        f"the rounds, for gains of {result.sweep[0].gain:.0%} to {result.sweep[-1].gain:.0%}",
    )


def test_level_master_accuracy_and_iterations(record):
    runs = [
        (name, [], value) for name, value in read_expected_values()["pglib_dual_optimum"].items()
    ]
    for row in read_expected_values()["pglib_tv"]:
        runs.append((row["case"], [f"tv:alpha={row['alpha']}"], row["stabilized_bound"]))
    ratios = []
    errors = []
    for name, stabilizers, value in runs:
        case = read_case(get_pglib_path(name))
        level = solve(case, Pipeline(master="level", stabilizers=stabilizers))
        proximal = solve(case, Pipeline(stabilizers=stabilizers))
        ratios.append(level.iterations / proximal.iterations)
        errors += [abs(result.stabilized_bound / value - 1) for result in (level, proximal)]
    record(
        f"Both masters on {len(runs)} pglib-uc reference values",
        f"within {max(errors):.1e}",
        "1e-6",
        max(errors) <= 1e-6,
    )
    record(
        "Iterations of `level` against `proximal` on those",
        f"{min(ratios):.1f} to {max(ratios):.1f} times",
        "at most 3",
        max(ratios) <= 3,
    )
