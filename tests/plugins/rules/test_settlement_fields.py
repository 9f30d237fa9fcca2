"""The fields `fixed_commitment` and `lp_relaxation` of a settlement, which this plugin fills."""

import numpy as np
import pytest

from steadyprice.case import Balance, Case, Horizon
from steadyprice.recovery import PooledMarket
from support.meshes import build_random_mesh
from support.recovery import (
    MISMATCHES,
    MilpRecovery,
    make_single_bus_case,
    make_thermal_unit,
    make_time_coupled_case,
    make_triangle_case,
    solve_and_recover,
)

CASES = {
    "coupled": make_time_coupled_case(),
    "network": make_triangle_case(),
    "contingencies": build_random_mesh(0),
    **{name: make_single_bus_case(MISMATCHES[name]) for name in ("exact", "linear", "tiers")},
}


def test_alternative_prices_match_manual_calculation():
    units = [
        make_thermal_unit("cheap", 0, 60, 0, 10),
        make_thermal_unit("expensive", 20, 50, 400, 30),
    ]
    case = Case(horizon=Horizon(1, 2.0), balances=[Balance("energy", 70)], units=units)
    settlement = solve_and_recover(case).settlement
    marginal = settlement.fixed_commitment
    assert marginal.prices["energy"] == pytest.approx([10])
    assert (marginal.make_whole, marginal.uplift) == pytest.approx((1600, 1600))
    assert settlement.lp_relaxation.prices["energy"] == pytest.approx([38])


@pytest.mark.parametrize("name", CASES)
def test_convex_hull_prices_minimize_uplift(name):
    settlement = solve_and_recover(CASES[name]).settlement
    relaxation = settlement.lp_relaxation
    assert settlement.fixed_commitment.uplift > settlement.uplift
    assert relaxation.uplift >= settlement.uplift - 1e-2 * (name == "contingencies") - 1e-4
    energy_prices = [prices for series, prices in relaxation.prices.items() if series != "reserve"]
    assert relaxation.total_variation == pytest.approx(np.abs(np.diff(energy_prices)).sum())


def test_lp_prices_leave_no_uplift_in_convex_market():
    settlement = solve_and_recover(build_random_mesh(3, convex=True)).settlement
    assert settlement.lp_relaxation.uplift == pytest.approx(0, abs=1e-3)


def test_skipped_lp_prices_give_reason():
    result = solve_and_recover(make_single_bus_case(), MilpRecovery(lp_prices=False))
    skipped = result.settlement.lp_relaxation
    assert (skipped.prices, skipped.uplift) == (None, None)
    assert "lp_prices" in skipped.missing


def test_failed_relaxation_gives_reason(monkeypatch):
    monkeypatch.setattr(PooledMarket, "dispatch", lambda *_, **__: None)
    failed = solve_and_recover(make_single_bus_case()).settlement.lp_relaxation
    assert failed.prices is None
    assert failed.missing == "the LP solver failed"
