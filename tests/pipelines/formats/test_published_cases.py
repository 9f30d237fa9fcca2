"""Pricing the published cases of other tools."""

import pytest

import steadyprice
from steadyprice import Pipeline, solve
from support.data import get_data_path, read_expected_values
from support.formats import REAL_FILES, read_without_warnings

WITH_SERVICES = [
    f"tiny_uc_{suffix}.json" for suffix in ("1", "6", "10", "11", "tc", "tc_2", "tc_7")
]
IN_BENCHMARKS = ("UC_168h", "UC_24h", "matpower", *WITH_SERVICES)


@pytest.mark.parametrize("name", ["test_case_1", "test_case_2", "test_case_3"])
def test_egrets_cases_converge_to_dual_optima(name):
    result = solve(read_without_warnings(get_data_path(f"egret/{name}.json"), ignore=["mismatch"]))
    assert (result.status, result.ignored) == ("converged", ("mismatch",))
    assert result.bound == pytest.approx(
        read_expected_values()["egret"][name]["dual_optimum"], rel=1e-6
    )


@pytest.mark.parametrize(
    "name", [name for name in REAL_FILES if not any(part in name for part in IN_BENCHMARKS)]
)
def test_published_file_converges(name):
    case = read_without_warnings(get_data_path(name), ignore=REAL_FILES[name])
    result = solve(case, Pipeline(workers=1))
    assert result.status == "converged"
    assert result.bound == pytest.approx(result.estimate, rel=1e-6)


def test_market_with_all_of_egrets_services_starts_near_its_optimum():
    case = read_without_warnings(get_data_path("egret/tiny_uc_tc.json"))
    result = solve(case, Pipeline(max_iterations=2, workers=1))
    optimum = read_expected_values()["egret_stored_optimum"]["tiny_uc_tc"]
    assert 0.99 * optimum <= result.bound <= optimum


@pytest.mark.parametrize(
    ("number", "prices"),
    [(1, [50, 50]), (2, [50, 60]), (3, [50, 70, 100]), (4, [50, 70, 90])],
)
def test_lmp_examples_have_their_published_prices_and_a_schedule(number, prices):
    case = read_without_warnings(get_data_path(f"ucjl/lmp_simple_test_{number}.json.gz"))
    result = solve(case, Pipeline(recovery="augmented-lagrangian", workers=1))
    assert result.status == "converged"
    assert [series[0] for series in result.prices.values()] == pytest.approx(prices, abs=0.01)
    assert steadyprice.check(case, result)
    assert result.schedule.gap < 0.005
