"""Published cases against values from an independent code. The benchmarks cover all of them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InfeasibleError, Pipeline, read_case, solve
from steadyprice.case import StartupCost
from support.data import get_data_path, get_pglib_path, read_expected_values
from support.markets import (
    build_random_market,
    build_single_bus_case,
    build_thermal_unit,
    compute_enumerated_optimum,
)

SAMPLE = [
    "rts_gmlc/2020-01-27",
    "rts_gmlc/2020-04-03",
    "ca/2014-09-01_reserves_0",
    "ca/2015-06-01_reserves_5",
    "ferc/2015-01-01_lw",
    "ferc/2015-07-01_hw",
]


@pytest.mark.parametrize("name", SAMPLE)
def test_pglib_dual_optimum(name):
    optimum = read_expected_values()["pglib_dual_optimum"][name]
    result = solve(read_case(get_pglib_path(name)))
    assert result.status == "converged"
    assert optimum * (1 - 1e-6) <= result.bound <= optimum * (1 + 2e-8)


@pytest.mark.parametrize("oracle", ["dp", "scip:gap=0"])
@pytest.mark.parametrize("name", ["hua-baldick-1", "hua-baldick-2", "scarf-61"])
def test_textbook_prices(name, oracle):
    reference = read_expected_values()["textbook"][name]
    result = solve(
        read_case(get_data_path(f"textbook/{name}.json")), Pipeline(oracles=oracle, workers=1)
    )
    assert result.bound == pytest.approx(reference["dual_optimum"], rel=1e-6)
    assert result.prices["energy"] == pytest.approx(reference["prices"], abs=0.01)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_intertemporal_units_match_the_lp_over_all_commitments(seed, buses):
    case = build_random_market(seed, buses=buses, min_up=2, startup_costs=[StartupCost(0, 900)])
    assert solve(case).bound == pytest.approx(compute_enumerated_optimum(case), rel=1e-6)


@pytest.mark.parametrize("master", ["proximal", "level", "boxstep", "subgradient"])
@pytest.mark.parametrize("oracle", ["dp", "scip"])
def test_ramp_infeasible_demand_names_the_period(oracle, master):
    unit = build_thermal_unit(
        "G", 100, 10, ramp_up=20, initial_on=True, initial_output=30, forced=True
    )
    with pytest.raises(InfeasibleError, match=r"period 2.*mismatch cost"):
        solve(build_single_bus_case([50, 71, 60], [unit]), Pipeline(oracles=oracle, master=master))
