"""Infinite capacities, in cases made in Python and in the core's own formats."""

import json
import math

import pytest

import steadyprice
from steadyprice import InputError
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    FlexibleDemand,
    Horizon,
    Line,
    Link,
    Mismatch,
    Network,
    RenewableUnit,
    StorageUnit,
    ThermalUnit,
    Tier,
)
from support.formats import read_document, solve_milp

DEMAND = Balance("energy", [80, 150, 230])
GAS = RenewableUnit(name="gas", max_output=200, cost=40)
SHORT_BY_30 = 430 * 40 + 30 * 5000
CURVE = (CostPoint(0, 0), CostPoint(1, 5000))
UNLIMITED_UNITS = dict.fromkeys(("max_level", "max_charge", "max_discharge"), math.inf)


def build_case(*units, balance=DEMAND):
    return Case(horizon=Horizon(3), balances=[balance], units=[GAS, *units])


@pytest.mark.parametrize(
    ("unit", "optimum"),
    [
        (RenewableUnit(name="u", max_output=math.inf, cost=5000), SHORT_BY_30),
        (RenewableUnit(name="u", max_output=(0, 0, math.inf), cost=5000), SHORT_BY_30),
        (ThermalUnit(name="u", max_output=math.inf, cost_curve=CURVE, min_up=2), SHORT_BY_30),
        (StorageUnit(name="u", **UNLIMITED_UNITS), 460 * 40),
        (StorageUnit(name="u", initial_level=1e9, **UNLIMITED_UNITS), 0),
    ],
)
def test_unlimited_unit_gives_the_expected_optimum(unit, optimum):
    case = build_case(unit)
    assert solve_milp(case) == pytest.approx(optimum)
    assert "no limit counts as" in case.simplifications[0]


def test_big_m_exceeds_the_capacity_of_other_units():
    source = RenewableUnit(name="source", max_output=math.inf, cost=10)
    sink = FlexibleDemand(name="sink", max_demand=3e7, value=11)
    assert solve_milp(build_case(source, sink)) == pytest.approx(460 * 10 - 3 * 3e7)


def test_unlimited_tier_and_link_are_accepted():
    shedding = Mismatch(shortage_tiers=[Tier(math.inf, 5000)])
    link = Link(name="link", source="b", target="a", min_flow=-math.inf, max_flow=math.inf)
    case = Case(
        horizon=Horizon(3),
        balances=[Balance("energy:a", 0), Balance("energy:b", DEMAND.demand, shedding)],
        units=[RenewableUnit(name="gas", bus="a", max_output=200, cost=40)],
        network=Network(links=[link]),
    )
    assert steadyprice.solve(case).bound == pytest.approx(SHORT_BY_30, rel=1e-6)


def test_optional_limit_needs_no_big_m():
    line = Line(name="line", source="a", target="b", susceptance=1, limit=math.inf)
    unit = ThermalUnit(name="u", bus="a", max_output=1, cost_curve=CURVE, ramp_up=math.inf)
    balances = [Balance("energy:a", 0), Balance("energy:b", 1)]
    case = Case(horizon=Horizon(1), balances=balances, units=[unit], network=Network(lines=[line]))
    assert (case.units[0].ramp_up, case.network.lines[0].limit) == (None, None)
    assert case.simplifications == ()


@pytest.mark.parametrize("field", ["cost", "min_output"])
def test_infinity_is_rejected_outside_limits(field):
    with pytest.raises(InputError, match=f"{field} is inf; expected a finite number"):
        build_case(RenewableUnit(name="u", max_output=math.inf, **{field: math.inf}))


@pytest.mark.parametrize("spelling", [math.inf, "inf", "Infinity", [0, 0, math.inf]])
def test_native_format_reads_infinity(tmp_path, spelling):
    steadyprice.write_case(build_case(), tmp_path / "plain.json")
    document = json.loads((tmp_path / "plain.json").read_text())
    document["units"].append(
        {"kind": "renewable", "name": "u", "max_output": spelling, "cost": 5000}
    )
    case = read_document(tmp_path, document)
    assert solve_milp(case) == pytest.approx(SHORT_BY_30)
    steadyprice.write_case(case, tmp_path / "again.json")
    assert steadyprice.read_case(tmp_path / "again.json") == case


@pytest.mark.parametrize("spelling", ["inf", "INF", "∞"])
def test_tables_read_infinity(tmp_path, spelling):
    (tmp_path / "demand.csv").write_text("energy\n80\n150\n230\n")
    thermal = f"name,max_output,marginal_cost\ngas,200,40\nunserved,{spelling},5000\n"
    (tmp_path / "thermal.csv").write_text(thermal, "utf-8")
    result = steadyprice.solve(steadyprice.read_case(tmp_path))
    assert result.bound == pytest.approx(SHORT_BY_30, rel=1e-6)
    assert result.prices["energy"] == pytest.approx([40, 40, 5000], rel=1e-3)


def test_limits_crossed_by_rounding_are_accepted():
    low = 57.0
    high = 100 * 0.57
    units = [
        RenewableUnit(name="r", min_output=low, max_output=high),
        ThermalUnit(name="t", min_output=low, max_output=high, cost_curve=[CostPoint(low, 9)]),
    ]
    assert low > high
    assert solve_milp(build_case(*units)) == pytest.approx((460 - 5 * 57) * 40 + 2 * 9)
    assert steadyprice.solve(build_case(*units)).status == "converged"
