"""The notes of a rule whose prices a penalty sets."""

import numpy as np
import pytest

from steadyprice import read_result, write_result
from steadyprice.case import Balance, Case, Horizon, Line, Mismatch, Network, Outage, Tier
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.settlement.scarcity import describe_penalty_prices
from support.recovery import make_thermal_unit, solve_and_recover


def settle_under_rules(case):
    return solve_and_recover(case, rules=["fixed-commitment", "convex-hull"])


def describe_mismatch(balances, prices, mismatch):
    case = Case(horizon=Horizon(2), balances=balances, units=[make_thermal_unit("G", 0, 9, 0, 1)])
    return describe_penalty_prices(case, np.array(prices), NO_LIMIT_KEYS, np.array(mismatch), {})


@pytest.mark.parametrize("size", [1, 1e5])
def test_note_appears_only_under_rule_whose_price_is_the_penalty(tmp_path, size):
    """Being 2 MW short costs less than the peaker, which sets the convex hull price instead."""
    demand = size * np.array([80, 92, 92])
    balances = [
        Balance("energy", demand),
        Balance("reserve", 10 * size, Mismatch(shortage_cost=300)),
    ]
    units = [
        make_thermal_unit("base", 0, 100 * size, 0, 10),
        make_thermal_unit("peak", 30 * size, 90 * size, 900 * size, 20),
    ]
    result = settle_under_rules(Case(horizon=Horizon(3, 0.5), balances=balances, units=units))
    expected = (
        'the shortfall penalty of balance "reserve" sets prices in periods 2 and 3, '
        f"where the schedule has {2 * size:,.2f} MWh of shortfall"
    )
    assert result.rules["fixed-commitment"].prices["energy"] == pytest.approx([10, 310, 310])
    assert result.rules["fixed-commitment"].notes == (expected,)
    assert result.rules["convex-hull"].notes == ()
    write_result(result, tmp_path / "out")
    assert read_result(tmp_path / "out").rules["fixed-commitment"].notes == (expected,)
    assert "sets prices in periods 2 and 3" in (tmp_path / "out/rules.csv").read_text("utf-8")


@pytest.mark.parametrize("has_outage", [False, True])
def test_note_names_overloaded_line(has_outage):
    """The line "weak" carries half of the import, or all of it after the outage."""
    limit = 100 if has_outage else 50
    lines = [
        Line(name="weak", source="a", target="b", susceptance=1, limit=limit, overload_cost=200),
        Line(name="strong", source="a", target="b", susceptance=1),
    ]
    outages = [Outage(name="loss", line="strong")] if has_outage else []
    case = Case(
        horizon=Horizon(2),
        balances=[Balance("energy:a", 0.0), Balance("energy:b", (80, 104))],
        units=[
            make_thermal_unit("remote", 0, 200, 0, 10, bus="a"),
            make_thermal_unit("local", 30, 90, 900, 20, bus="b"),
        ],
        network=Network(lines=lines, outages=outages),
    )
    rules = settle_under_rules(case).rules
    assert rules["fixed-commitment"].notes == (
        'the overload penalty of line "weak" sets prices in period 2, '
        f"where the schedule has {4 if has_outage else 2}.00 MWh of overload",
    )
    assert rules["convex-hull"].notes == ()


@pytest.mark.parametrize(
    ("mismatch", "price", "amount", "expected"),
    [
        (Mismatch(surplus_cost=50), -50, -3, "3.00 MWh of surplus"),
        (Mismatch(shortage_tiers=[Tier(5, 40), Tier(5, 90)]), 90, 7, "7.00 MWh of shortfall"),
        (Mismatch(shortage_tiers=[Tier(5, 40), Tier(5, 90)]), 60, 5, None),
        (Mismatch(quadratic=3), 12, 4, "4.00 MWh of shortfall"),
        (Mismatch(shortage_cost=500), 500, 0, "no shortfall"),
        (Mismatch(surplus_cost=0), 0, -3, None),
    ],
)
def test_note_requires_price_equal_to_marginal_penalty(mismatch, price, amount, expected):
    notes = describe_mismatch([Balance("energy", 10, mismatch)], [[1, price]], [[0, amount]])
    endings = [note.partition("in period 2, where the schedule has ")[2] for note in notes]
    assert endings == ([expected] if expected else [])


def test_notes_list_largest_shortfalls_and_count_the_others():
    names = ["energy", *(f"reserve {index}" for index in range(1, 9))]
    balances = [Balance(name, 10, Mismatch(shortage_cost=500)) for name in names]
    notes = describe_mismatch(balances, [[1, 500]] * 9, [[0, index] for index in range(9)])
    assert [note.split('"')[1] for note in notes[:-1]] == names[:3:-1]
    assert notes[-1] == "prices are also set by 3 more of the penalties"
