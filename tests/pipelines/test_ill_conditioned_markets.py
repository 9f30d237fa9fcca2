"""Mixed markets and extreme numbers, against the hull of all commitments."""

import os
from pathlib import Path
from typing import ClassVar

import pytest
from attrs import frozen

from steadyprice import Pipeline, PluginError, read_case, solve
from steadyprice.case import RenewableUnit
from support.big_m_markets import BIG_M_KINDS, build_big_m_market, build_mixed_market
from support.hull import compute_hull_optimum
from support.markets import build_single_bus_case, build_thermal_unit

SEED_COUNT = int(os.environ.get("STEADYPRICE_DRAWS", 12))


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_bound_is_the_hull_optimum_at_any_scale(seed):
    cost_factor = (1.0, 1e-4, 1e6)[seed % 3]
    big_m = (2e3, 1e6, 1e9, 1e12)[seed // 3 % 4]
    optimum = cost_factor * compute_hull_optimum(build_mixed_market(seed))
    pipeline = Pipeline(master=("proximal", "level")[seed % 2], executor="serial")
    result = solve(build_mixed_market(seed, cost_factor, big_m), pipeline)
    assert result.status == "converged"
    assert -3e-6 <= (result.bound - optimum) / abs(optimum) <= 1e-8
    if result.pipeline.master.name == "level":
        assert result.dual_ceiling >= optimum - 1e-7 * abs(optimum)
    else:
        assert result.dual_ceiling is None


@pytest.mark.parametrize("kind", BIG_M_KINDS)
def test_big_m_capacity_converges_about_as_fast_as_a_moderate_one(kind):
    moderate = solve(build_big_m_market(kind, 2e3))
    for size in (1e6, 1e9, 1e12):
        # The hull spreads the cost of a start over the capacity, so there the size counts.
        optimum = compute_hull_optimum(build_big_m_market(kind, 1e7 if "started" in kind else 2e3))
        result = solve(build_big_m_market(kind, size))
        assert (result.status, result.bound) == ("converged", pytest.approx(optimum, rel=2e-6))
        assert result.iterations <= 1.5 * moderate.iterations + 2


@pytest.mark.parametrize(
    ("name", "master", "optimum"),
    [
        ("stall-wide-link", "proximal", 14_171.59),
        ("backstop-never-converges.json", "proximal", 80_888.2927),
        ("level-stalls.json", "level", 29_810_421.52),
    ],
)
def test_cases_with_extreme_numbers_reach_their_optimum(name, master, optimum):
    result = solve(read_case(Path(__file__).parent / "extremes" / name), Pipeline(master=master))
    assert (result.status, result.bound) == ("converged", pytest.approx(optimum, rel=1e-6))
    assert result.iterations <= 25


@frozen(kw_only=True)
class UnitWithoutOffers(RenewableUnit):
    exact: ClassVar[bool] = True

    def offers(self, horizon):
        return None


def test_exact_unit_without_offers_is_rejected():
    case = build_single_bus_case(
        [50, 90], [build_thermal_unit("G", 100, 70), UnitWithoutOffers(name="wind", max_output=60)]
    )
    with pytest.raises(
        PluginError, match=r'"wind": its kind UnitWithoutOffers sets exact = True.*no offers'
    ):
        solve(case)


def test_unit_far_larger_than_demand_converges_at_tight_tolerance():
    """The unit's cut is large, and its average cost of 30 at full output is the optimal price."""
    case = build_single_bus_case([30], [build_thermal_unit("G", 100, 20, no_load=1000)])
    result = solve(case, Pipeline(tolerance=1e-8))
    assert (result.status, result.bound) == ("converged", pytest.approx(900, rel=1e-8))
