"""Stabilizers across plugins: under the level master, as black boxes, together, and on buses."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Pipeline, read_case, solve
from steadyprice.case import Balance, Case
from support.data import get_pglib_path, read_expected_values
from support.stabilized import (
    ORDER_AND_NORM,
    LinearMarket,
    assert_solves_the_stabilized_problems,
    build_random_penalty,
    solve_stabilized_dual,
    solve_stabilized_primal,
)

masters = pytest.mark.parametrize("master", ["proximal", "level"])


@pytest.mark.parametrize("name", ORDER_AND_NORM)
@pytest.mark.parametrize("constrained", [False, True], ids=["penalty", "limit"])
def test_level_equals_direct_solves_of_the_dual_and_the_primal(name, constrained):
    assert_solves_the_stabilized_problems(name, constrained, master="level")


@masters
@pytest.mark.parametrize("name", ["tv", "max-jump", "squared-curvature"])
def test_aggregate_cuts_attain_stabilized_optimum(master, name):
    market = LinearMarket.generate(seed=1, periods=5, units=6)
    term, stabilizer = build_random_penalty(name, constrained=False, periods=5)
    result = solve(market.case, Pipeline(stabilizers=[stabilizer], master=master, aggregate=True))
    assert result.stabilized_bound == pytest.approx(solve_stabilized_dual(market, [term]), rel=2e-6)


@masters
def test_combined_penalties_and_limits_match_direct_solves(master):
    market = LinearMarket.generate(seed=2)
    chosen = [("tv", False), ("squared-curvature", False), ("max-jump", True), ("curvature", True)]
    terms, stabilizers = zip(*(build_random_penalty(*choice) for choice in chosen), strict=True)
    result = solve(market.case, Pipeline(stabilizers=stabilizers, master=master))
    assert result.stabilized_bound == pytest.approx(solve_stabilized_dual(market, terms), rel=1e-6)
    assert result.stabilized_bound == pytest.approx(
        solve_stabilized_primal(market, terms), rel=1e-6
    )


def build_two_island_case(north, south):
    markets = {"north": north, "south": south}
    return Case(
        horizon=north.case.horizon,
        balances=[Balance(f"energy:{bus}", market.demand) for bus, market in markets.items()],
        units=[
            evolve(unit, name=f"{unit.name} {bus}", bus=bus)
            for bus, market in markets.items()
            for unit in market.case.units
        ],
    )


def test_shift_option_bounds_every_bus_by_its_demand():
    north = LinearMarket.generate(1, units=18)
    south = LinearMarket.generate(2, units=4)
    pipeline = Pipeline(stabilizers=["tv:shift=0.05"])
    result = solve(build_two_island_case(north, south), pipeline)
    separate_bounds = [solve(market.case, pipeline).stabilized_bound for market in (north, south)]
    assert result.stabilized_bound == pytest.approx(sum(separate_bounds), rel=2e-6)
    for bus, market in (("north", north), ("south", south)):
        assert 0.03 < abs(result.demand_shift[f"energy:{bus}"] / market.demand).max() < 0.050001


def test_series_option_excludes_other_buses():
    case = build_two_island_case(LinearMarket.generate(1), LinearMarket.generate(2))
    result = solve(case, Pipeline(stabilizers=["max-jump:limit=0,series=[energy:south]"]))
    assert np.ptp(result.prices["energy:south"]) < 1e-6 < np.ptp(result.prices["energy:north"])
    assert not result.demand_shift["energy:north"].any()


@pytest.mark.parametrize("row", range(4))
def test_tv_meets_the_pglib_reference_values(row):
    reference = read_expected_values()["pglib_tv"][row]
    pipeline = Pipeline(stabilizers=[{"name": "tv", "alpha": reference["alpha"]}])
    result = solve(read_case(get_pglib_path(reference["case"])), pipeline)
    assert result.stabilized_bound == pytest.approx(reference["stabilized_bound"], rel=1e-6)


def test_huge_weights_converge_to_same_constant_prices():
    case = read_case(get_pglib_path("rts_gmlc/2020-01-27"))
    results = [
        solve(case, Pipeline(stabilizers=[stabilizer], max_iterations=200))
        for stabilizer in ("tv:alpha=1e5", "tv:alpha=1e7", "max-jump:alpha=1e7")
    ]
    for result in results:
        assert result.status == "converged"
        assert np.ptp(result.prices["energy"]) < 1e-4
        assert result.stabilized_bound == pytest.approx(results[0].stabilized_bound, rel=2e-6)


@pytest.mark.parametrize("name", ["rts_gmlc/2020-01-27", "rts_gmlc/2020-07-06"])
def test_level_reaches_pglib_optimum_within_three_times_proximal_iterations(name):
    case = read_case(get_pglib_path(name))
    optimum = read_expected_values()["pglib_dual_optimum"][name]
    result = solve(case, Pipeline(master="level"))
    assert result.bound == pytest.approx(optimum, rel=1e-6)
    assert result.dual_ceiling >= optimum * (1 - 1e-9)
    assert result.iterations <= 3 * solve(case).iterations


@pytest.mark.parametrize("name", ["max-jump", "max-curvature"])
def test_max_norm_needs_no_fallback_solver(name):
    result = solve(read_case(get_pglib_path("ferc/2015-01-01_lw")), Pipeline(stabilizers=name))
    assert (result.status, list(result.master_solvers)) == ("converged", ["kernels"])
