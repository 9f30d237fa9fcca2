import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InfeasibleError, InputError, solve
from steadyprice.case import Balance, Case, Horizon, Line, Network
from support.markets import (
    build_random_market,
    build_single_bus_case,
    build_thermal_unit,
    compute_enumerated_optimum,
)

seeds = st.integers(0, 10**6)


def build_line(source, target, susceptance=1.0, **fields):
    return Line(
        name=source + target, source=source, target=target, susceptance=susceptance, **fields
    )


def build_network_case(demand, units, lines):
    balances = [Balance(f"energy:{bus}", load) for bus, load in demand.items()]
    return Case(horizon=Horizon(2), balances=balances, units=units, network=Network(lines=lines))


TRIANGLE = build_network_case(
    {"a": 0, "b": 0, "c": (60, 120)},
    [build_thermal_unit("cheap", 200, 10, bus="a"), build_thermal_unit("dear", 200, 30, bus="b")],
    [build_line("a", "b"), build_line("b", "c"), build_line("a", "c", limit=60)],
)


@settings(max_examples=25)
@given(seeds, st.integers(2, 6))
def test_bound_equals_the_lp_over_all_commitments(seed, buses):
    case = build_random_market(seed, buses=buses, periods=2)
    result = solve(case)
    optimum = compute_enumerated_optimum(case)
    assert result.status == "converged"
    assert optimum * (1 - 1e-6) <= result.bound <= optimum * (1 + 1e-9)
    assert case.network.audit(result.flows, case).violations == ()


def test_loop_flow_raises_an_lmp_above_every_offer():
    """One more MW at c takes two from b and one less from a: 2·30 − 10."""
    result = solve(TRIANGLE)
    prices = np.array([result.prices[f"energy:{bus}"] for bus in "abc"])
    assert prices == pytest.approx(np.array([[10, 10], [10, 30], [10, 50]]), abs=1e-3)
    assert result.flows["ac"] == pytest.approx([40, 60], abs=1e-3)


@settings(max_examples=10)
@given(seeds)
def test_uncongested_network_has_the_single_bus_price(seed):
    case = build_random_market(seed, buses=4, limit_factor=1e4, reserve=None)
    case = evolve(case, balances=case.balances[:-1], network=evolve(case.network, links=()))
    merged = build_single_bus_case(
        case.demand.sum(axis=0),
        [evolve(unit, bus=None) for unit in case.units],
        hours=case.horizon.hours,
        mismatch=case.balances[0].mismatch,
    )
    price = solve(merged).prices["energy"]
    for prices in solve(case).prices.values():
        assert prices == pytest.approx(price, rel=1e-3)


def test_islands_have_separate_prices():
    units = [
        build_thermal_unit("west", 100, 10, bus="a"),
        build_thermal_unit("east", 100, 70, bus="c"),
    ]
    result = solve(build_network_case({"a": 5, "b": 20, "c": 30}, units, [build_line("a", "b")]))
    assert [prices[0] for prices in result.prices.values()] == pytest.approx([10, 10, 70], abs=1e-3)


def test_infeasible_island_is_named():
    case = build_network_case(
        {"a": 5, "b": 0, "c": (0, 30)},
        [build_thermal_unit("G", 100, 10, bus="a")],
        [build_line("b", "c")],
    )
    with pytest.raises(InfeasibleError, match=r'island with buses "b", "c" .* period 2'):
        solve(case)


def test_infeasible_bus_behind_a_congested_line_is_named():
    lines = [build_line("a", "b", limit=25)]
    case = build_network_case(
        {"a": 5, "b": (20, 30)}, [build_thermal_unit("G", 100, 10, bus="a")], lines
    )
    with pytest.raises(InfeasibleError, match=r'"energy:b" cannot be met in period 2.*network'):
        solve(case)


@pytest.mark.parametrize(
    ("invalid_line", "message"),
    [
        (build_line("a", "z"), 'line "az": target is the unknown bus "z"'),
        (build_line("a", "b", 0), 'line "ab": susceptance is zero'),
        (build_line("a", "b", np.inf), 'line "ab": susceptance is inf'),
        (build_line("a", "a"), "the same bus as its source"),
    ],
)
def test_invalid_line_is_named(invalid_line, message):
    with pytest.raises(InputError, match=message):
        build_network_case(
            {"a": 5, "b": 5}, [build_thermal_unit("G", 100, 10, bus="a")], [invalid_line]
        )


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ({"ab": 40, "bc": 40, "ac": 80}, 'line "ac": flow of 80 is above its limit (60)'),
        ({"ab": 0, "bc": 0, "ac": 60}, 'line "ac": flow of 60 is not the DC power flow (40)'),
    ],
)
def test_audit_detects_overloads_and_impossible_loop_flows(flows, message):
    audit = TRIANGLE.network.audit({name: np.full(2, mw) for name, mw in flows.items()}, TRIANGLE)
    assert f"{message} in period 1" in audit.violations


def test_negative_reactance_drives_flows_far_above_the_demand():
    lines = [build_line("a", "b", 1), evolve(build_line("a", "b", -0.95), name="capacitor")]
    units = [
        build_thermal_unit("cheap", 100, 10, bus="a"),
        build_thermal_unit("dear", 100, 90, bus="b"),
    ]
    result = solve(build_network_case({"a": 0, "b": 100}, units, lines))
    assert result.bound == pytest.approx(2000, rel=1e-6)
    assert result.flows["ab"] == pytest.approx([2000, 2000], rel=1e-4)
