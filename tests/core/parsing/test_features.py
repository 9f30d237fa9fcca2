import numpy as np
import pytest
from attrs import evolve, frozen
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from steadyprice import InputError, read_case, write_case
from steadyprice.case import Balance, Case, Horizon, Mismatch, Tier
from steadyprice.parsing.features import merge_buses
from support.inputs import Smelter, build_varied_case

HORIZON = Horizon(2)


def merge_mismatches(mismatches):
    balances = [Balance(f"energy:{bus}", 1, mismatch) for bus, mismatch in enumerate(mismatches)]
    return merge_buses(Case(horizon=HORIZON, balances=balances, units=())).balances[0].mismatch


def test_ignore_network_merges_all_buses(tmp_path):
    write_case(build_varied_case(), tmp_path / "case.json")
    case = read_case(tmp_path / "case.json", ignore=["network"])
    assert (case.series, case.network) == (("energy", "spinning"), None)
    assert case.demand[0] == pytest.approx([90, 100.5, 1234.567])
    assert {unit.ports[0] for unit in case.units} == {"energy"}
    assert case.units[0].ports == ("energy", "reserve")
    assert case.ignored == ("contingencies", "fuel-limits", "network")


def test_ignore_mismatch_makes_every_balance_exact(tmp_path):
    write_case(build_varied_case(), tmp_path)
    case = read_case(tmp_path, ignore=["mismatch"])
    assert {balance.mismatch for balance in case.balances} == {Mismatch()}
    assert "mismatch" in case.ignored


def test_merge_buses_needs_a_bus_field_in_plugin_units():
    @frozen(kw_only=True)
    class FixedBusSmelter(Smelter):
        ports = ("energy:north",)

    case = evolve(build_varied_case(), units=[Smelter(name="S", draw=1, bus="north")])
    assert merge_buses(case).units == (Smelter(name="S", draw=1),)
    with pytest.raises(InputError, match='unit "R": cannot be taken off the network'):
        merge_buses(evolve(case, units=[FixedBusSmelter(name="R", draw=1)]))


@st.composite
def draw_shortage_mismatch(draw):
    tier_count = draw(st.integers(0, 3))
    costs = st.lists(st.integers(1, 6), min_size=tier_count + 1, max_size=tier_count + 1).map(
        sorted
    )
    *tier_costs, unbounded_cost = zip(draw(costs), draw(costs), strict=True)
    tiers = [Tier(draw(st.integers(0, 4)), cost) for cost in tier_costs]
    return Mismatch(
        shortage_tiers=tiers, shortage_cost=draw(st.sampled_from([None, unbounded_cost]))
    )


def solve_shortage_lp(mismatches, period, shortage):
    bands = [(0.0, 0.0), *(band for mismatch in mismatches for band in mismatch.bands(1))]
    costs = [HORIZON.spread(cost)[period] for _, cost in bands]
    limits = [(0, HORIZON.spread(width)[period]) for width, _ in bands]
    solution = linprog(costs, A_eq=np.ones((1, len(bands))), b_eq=[shortage], bounds=limits)
    return solution.fun if solution.success else np.inf


@given(
    st.lists(draw_shortage_mismatch(), min_size=2, max_size=3),
    st.integers(0, 1),
    st.integers(1, 15),
)
def test_merged_shortage_cost_equals_lp_optimum(mismatches, period, shortage):
    expected = solve_shortage_lp(mismatches, period, shortage)
    assert solve_shortage_lp([merge_mismatches(mismatches)], period, shortage) == pytest.approx(
        expected
    )


def test_merged_quadratic_cost_is_the_harmonic_sum():
    mismatches = [Mismatch(quadratic=2), Mismatch(), Mismatch(quadratic=6)]
    assert merge_mismatches(mismatches).quadratic == pytest.approx(1.5)
    with pytest.raises(InputError, match="give them all one kind"):
        merge_mismatches([*mismatches, Mismatch(shortage_cost=9)])
