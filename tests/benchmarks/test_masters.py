"""The masters of `steadyprice-classic` on the pglib-uc reference values."""

import statistics

import pytest

from steadyprice import Pipeline, read_case, solve
from support.data import get_pglib_path, read_expected_values
from support.sample import select_sample


def iter_reference_values():
    for name, value in select_sample(list(read_expected_values()["pglib_dual_optimum"].items()), 6):
        yield name, [], value
    for row in select_sample(read_expected_values()["pglib_tv"], 2):
        yield row["case"], [f"tv:alpha={row['alpha']}"], row["stabilized_bound"]


@pytest.mark.parametrize(
    ("master", "accuracy"),
    [("boxstep", "1e-6"), ("doubly-stabilized", "1e-6"), ("subgradient", "1e-3")],
)
def test_master_meets_reference_values(record, master, accuracy):
    errors = []
    call_counts = []
    for name, stabilizers, value in iter_reference_values():
        pipeline = Pipeline(master=master, stabilizers=stabilizers, tolerance=float(accuracy))
        result = solve(read_case(get_pglib_path(name)), pipeline)
        errors.append(abs(result.stabilized_bound / value - 1))
        call_counts.append(result.oracle_calls)
    record(
        f"`{master}` on {len(errors)} pglib-uc reference values",
        f"within {max(errors):.1e}; oracle calls: median {statistics.median(call_counts):g}, "
        f"maximum {max(call_counts)}",
        accuracy,
        max(errors) <= float(accuracy),
    )
