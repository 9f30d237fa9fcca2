"""Start-up costs in the initial prices."""

from itertools import product

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given
from hypothesis import strategies as st

from steadyprice import solve
from steadyprice.case import Balance, Case, CostPoint, Horizon, Mismatch, StartupCost, ThermalUnit
from steadyprice.dual.merit_order import MeritOrder, compute_break_even_prices, find_load_peaks


def build_unit(name, capacity, price, startup_cost):
    curve = [CostPoint(0, 0), CostPoint(capacity, capacity * price)]
    startup_costs = [StartupCost(0, startup_cost)]
    return ThermalUnit(
        name=name, max_output=capacity, cost_curve=curve, startup_costs=startup_costs
    )


def build_market(demand, hours=1.0, start=600, mismatch=None):
    units = [
        evolve(build_unit("base", 100, 10, 0), forced=True),
        build_unit("peaker", 20, 30, start),
    ]
    balances = [Balance("energy", demand, mismatch or Mismatch())]
    return Case(horizon=Horizon(len(demand), hours), balances=balances, units=units)


def compute_initial_prices(case):
    order = MeritOrder(case)
    return order.add_startup_costs(order.compute_prices())


@given(st.lists(st.integers(0, 20), min_size=1, max_size=6), st.integers(0, 20), st.integers(0, 30))
def test_break_even_price_equalizes_on_and_off_profits(prices, marginal_cost, startup_cost):
    prices = np.array(prices, float)
    break_even_prices = compute_break_even_prices(
        np.array([[float(marginal_cost)]]), np.array([float(startup_cost)]), prices
    )[0]
    schedules = np.array(list(product([0, 1], repeat=len(prices))))
    start_counts = (np.diff(schedules, prepend=1) > 0).sum(axis=1)
    for period, price in enumerate(break_even_prices):
        trial = np.where(np.arange(len(prices)) == period, price, prices)
        profits = schedules @ (trial - marginal_cost) - startup_cost * start_counts
        on = schedules[:, period] == 1
        assert profits[on].max() == pytest.approx(profits[~on].max())


@pytest.mark.parametrize(
    ("load", "peaks"), [([5], []), ([3, 2, 1], []), ([1, 2, 2, 1], [1]), ([1, 3, 2, 4], [1, 3])]
)
def test_load_peak_is_where_load_stops_rising(load, peaks):
    assert np.flatnonzero(find_load_peaks(np.array(load, float))).tolist() == peaks


@pytest.mark.parametrize(("hours", "peak"), [(1.0, 60), (0.5, 90)])
def test_isolated_peak_starts_at_convex_hull_price(hours, peak):
    case = build_market([50, 60, 70, 80, 110, 80], hours)
    assert compute_initial_prices(case)[0] == pytest.approx([10, 10, 10, 10, peak, 10])
    assert solve(case).prices["energy"] == pytest.approx(compute_initial_prices(case)[0], rel=1e-5)


@pytest.mark.parametrize(("requirement", "price"), [(0, 0), (5, 30)])
def test_reserve_price_rises_only_with_requirement(requirement, price):
    case = build_market([50, 60, 70, 110, 80])
    case = evolve(case, balances=[*case.balances, Balance("reserve", requirement)])
    assert compute_initial_prices(case)[1] == pytest.approx([0, 0, 0, price, 0])


@pytest.mark.parametrize("mismatch", [Mismatch(shortage_cost=100), Mismatch(quadratic=10)])
@pytest.mark.parametrize("start", [1e6, 1e9, 1e12])
def test_prohibitive_startup_cost_does_not_distort_prices(mismatch, start):
    result = solve(build_market([50, 60, 70, 110, 80], start=start, mismatch=mismatch))
    assert result.status == "converged"
    assert result.prices["energy"][3] == pytest.approx(100, rel=1e-2)
