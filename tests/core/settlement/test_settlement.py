"""Settlement against manual calculation, brute force and duality."""

import numpy as np
import pytest
from attrs import evolve, frozen
from threadpoolctl import threadpool_info, threadpool_limits

from steadyprice import CaseWarning, PluginError
from steadyprice.case import Balance, Case, Horizon
from steadyprice.testing.samples import SampleTotalVariation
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
    **{name: make_single_bus_case(MISMATCHES[name]) for name in ("exact", "linear", "tiers")},
}


def test_settlement_matches_manual_calculation():
    """The hull price is the expensive unit's average cost at full load: (400 + 30 × 50) / 50."""
    units = [
        make_thermal_unit("cheap", 0, 60, 0, 10),
        make_thermal_unit("expensive", 20, 50, 400, 30),
    ]
    result = solve_and_recover(
        Case(horizon=Horizon(1, 2.0), balances=[Balance("energy", 70)], units=units)
    )
    settlement = result.settlement
    approx = pytest.approx
    assert result.prices["energy"] == approx([38])

    cheap = settlement.units["cheap"]
    expensive = settlement.units["expensive"]
    assert (cheap.energy_revenue, cheap.cost, cheap.profit) == approx((3800, 1000, 2800))
    assert (cheap.make_whole, cheap.lost_opportunity) == approx((0, 2 * 10 * 28))
    assert (expensive.energy_revenue, expensive.cost, expensive.profit) == approx(
        (1520, 2000, -480)
    )
    assert (expensive.make_whole, expensive.lost_opportunity) == approx((480, 480))
    assert (settlement.total.make_whole, settlement.uplift) == approx((480, 1040))


@pytest.mark.parametrize(
    "stabilizers", [[], [SampleTotalVariation(alpha=3.0)]], ids=["plain", "stabilized"]
)
@pytest.mark.parametrize("name", CASES)
def test_lost_opportunity_plus_surplus_reserve_equals_duality_gap(name, stabilizers):
    result = solve_and_recover(CASES[name], stabilizers=stabilizers)
    settlement = result.settlement
    gap = result.schedule.objective - result.bound
    components = [
        sum(account.lost_opportunity for account in settlement.units.values()),
        settlement.surplus_reserve,
        settlement.network_lost_opportunity,
        settlement.mismatch_loss,
    ]
    assert gap > 1
    assert sum(components) == pytest.approx(gap, abs=1e-4)
    assert min(components) > -1e-4
    assert settlement.uplift == pytest.approx(sum(components))
    assert settlement.uplift_bound == pytest.approx(settlement.uplift)
    if name in ("coupled", "exact") and not stabilizers:
        assert sum(components[:2]) == pytest.approx(gap, abs=1e-4)


@frozen
class MaxReserveRecovery(MilpRecovery):
    """Holds all spare capacity as reserve."""

    def recover(self, problem):
        recovered = MilpRecovery().recover(problem)
        for unit in problem.units:
            series = recovered.units[unit.name]
            series["reserve"] = unit.max_output * series["on"] - series["power"]
        return recovered


def test_surplus_reserve_is_valued_at_its_price():
    result = solve_and_recover(make_single_bus_case(), MaxReserveRecovery())
    reserve = sum(series.get("reserve", 0) for series in result.schedule.units.values())
    value = 0.5 * result.prices["reserve"] @ (reserve - 18)
    assert value > 1
    assert result.settlement.surplus_reserve == pytest.approx(value)
    gap = result.schedule.objective - result.bound
    assert result.settlement.total.lost_opportunity + value == pytest.approx(gap)


def test_congestion_rent_equals_payments_minus_revenues():
    result = solve_and_recover(make_triangle_case())
    payment = 0.5 * sum(result.prices[name] @ demand for name, demand in result.demand.items())
    assert result.settlement.congestion_rent > 100
    assert result.settlement.congestion_rent == pytest.approx(
        payment - result.settlement.total.energy_revenue
    )


def test_lost_opportunity_bounds_hold_with_inexact_oracle():
    case = make_single_bus_case()
    result = solve_and_recover(case, oracles=["noisy:error=0.05"])
    energy = result.prices["energy"]
    reserve = result.prices["reserve"]
    assert result.settlement.uplift_bound > result.settlement.uplift + 1
    for unit in (unit for unit in case.units if not unit.exact):
        profits = [
            energy * point.output + reserve * (unit.max_output - point.output) - point.cost
            for point in unit.cost_curve
        ]
        account = result.settlement.units[unit.name]
        exact_loss = 0.5 * np.maximum(np.max(profits, axis=0), 0).sum() - account.profit
        assert (
            account.lost_opportunity - 1e-6 <= exact_loss <= account.lost_opportunity_bound + 1e-6
        )


@frozen
class CorruptingRecovery:
    fields: dict

    def recover(self, problem):
        return evolve(MilpRecovery().recover(problem), **self.fields)


def test_recovery_with_infeasible_schedule_is_detected():
    with pytest.warns(CaseWarning, match='no feasible schedule.*unit "base"'):
        result = solve_and_recover(make_single_bus_case(), CorruptingRecovery({"units": {}}))
    assert (result.schedule.feasible, result.schedule.gap, result.settlement) == (False, None, None)


def test_recovery_with_too_many_shifts_raises_plugin_error():
    with pytest.raises(PluginError, match="CorruptingRecovery returned shifts"):
        solve_and_recover(make_single_bus_case(), CorruptingRecovery({"shifts": [np.zeros(4)]}))


def test_blas_uses_one_thread_during_recovery(monkeypatch):
    def get_min_thread_count():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        # cvxpy brings a BLAS that is built without threads.
        return min(p["num_threads"] for p in pools if p.get("threading_layer") != "disabled")

    @frozen
    class ThreadCountingRecovery(MilpRecovery):
        def recover(self, problem):
            thread_counts.append(get_min_thread_count())
            return super().recover(problem)

    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    thread_counts = []
    with threadpool_limits(2, "blas"):
        solve_and_recover(make_time_coupled_case(), ThreadCountingRecovery())
        assert (thread_counts, get_min_thread_count()) == ([1], 2)
