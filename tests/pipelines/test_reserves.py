"""Markets with several reserves: their prices, their files, and what is refused."""

import functools
import itertools

import numpy as np
import pytest
from attrs import evolve, frozen
from scipy.optimize import linprog

import steadyprice
from steadyprice import InputError, Pipeline, solve
from steadyprice.case import (
    Balance,
    Case,
    FlexibleDemand,
    Horizon,
    Mismatch,
    Nesting,
    RenewableUnit,
    ReserveOffer,
    StartupCost,
    StorageUnit,
    ThermalUnit,
)
from steadyprice.protocols import OracleCapabilities
from steadyprice_dp import DynamicProgramme
from support.markets import build_thermal_unit
from support.thermal import audit_outputs


def build_thermal(name, low, high, fixed, rate, reserves, **limits):
    limits |= {"reserve": None, "reserves": reserves}
    return build_thermal_unit(name, high, rate, min_output=low, no_load=fixed, **limits)


DOWNWARD = ReserveOffer(series="brake", direction="down")
NORTH = ReserveOffer(series="fast:north", limit=1, price=1)
FAST = ReserveOffer(series="fast", price=2)
OFFLINE = ReserveOffer(series="slow", offline=True, limit=1)
MARKET = Case(
    name="market",
    horizon=Horizon(2),
    balances=[
        Balance("energy", (4, 5.5)),
        Balance("fast:north", 0),
        Balance("north", 0.5, Mismatch(shortage_cost=90)),
        Balance("fast", (1.2, 0.7)),
        Balance("slow", (1, 1.5), Mismatch(shortage_cost=40)),
        Balance("brake", (0.8, 0.5), direction="down"),
    ],
    units=[
        build_thermal("coal", 2, 4, 20, 10, [NORTH, DOWNWARD], ramp_up=1, ramp_down=1, min_up=2),
        build_thermal("gas", 1, 3, 15, 25, [FAST, DOWNWARD], startup_costs=[StartupCost(0, 30)]),
        build_thermal("oil", 1, 2, 25, 50, [FAST, OFFLINE], startup_limit=1),
    ],
    couplings=[
        Nesting(name="fast:north", counts_toward=["north", "fast"]),
        Nesting(name="fast", counts_toward=["slow"]),
    ],
)
COUNTS = {
    "energy": ["energy"],
    "north": ["fast:north"],
    "fast": ["fast:north", "fast"],
    "slow": ["fast:north", "fast", "slow"],
    "brake": ["brake"],
}


def enumerate_integer_schedules(unit, horizon):
    """Every schedule in integer MW that passes the audit. They span the unit's convex hull."""
    span = range(int(unit.max_output - unit.min_output) + 1)
    periods = [(0, 0, 0, 0), (0, 0, 0, 1)]
    periods += [(1, unit.min_output + p, a, b) for p, a, b in itertools.product(span, repeat=3)]
    for picks in itertools.product(periods, repeat=horizon.periods):
        on, *outputs = np.array(picks, float).T
        if not (audit := audit_outputs(unit, horizon, on, outputs)).violations:
            yield audit.cost, dict(zip(unit.ports, audit.outputs, strict=True))


@functools.cache
def compute_hull_optimum():
    """One LP over all schedules, with the nested requirements written as sums."""
    demand = dict(zip(MARKET.series, MARKET.demand, strict=True))
    none = np.zeros(2)
    demand["slow"] = demand["slow"] + demand["fast"]
    columns = [
        (
            cost,
            [sum(outputs.get(entry, none) for entry in counted) for counted in COUNTS.values()],
            unit,
        )
        for unit in MARKET.units
        for cost, outputs in enumerate_integer_schedules(unit, MARKET.horizon)
    ]
    for (name, cost), period in itertools.product([("north", 90), ("slow", 40)], np.eye(2)):
        columns.append((cost, [period * (entry == name) for entry in COUNTS], None))
    rows = np.array([np.ravel(supply) for _, supply, _ in columns]).T
    requirements = np.ravel([demand[name] for name in COUNTS])
    weights = [[owner is unit for *_, owner in columns] for unit in MARKET.units]
    equal = np.vstack([rows[:2], weights]), [*requirements[:2], 1, 1, 1]
    return linprog([cost for cost, *_ in columns], -rows[2:], -requirements[2:], *equal).fun


def test_reserve_bound_equals_the_hull_and_uplift_equals_the_gap():
    result = solve(MARKET, Pipeline(tolerance=1e-8, recovery="augmented-lagrangian"))
    assert [oracle.name for oracle in result.pipeline.oracles] == ["dp"]
    assert result.bound == pytest.approx(compute_hull_optimum(), rel=1e-7)
    assert steadyprice.check(MARKET, result).violations == ()
    gap = result.schedule.objective - result.bound
    assert gap > 1
    assert result.settlement.uplift == pytest.approx(gap)
    prices = result.prices
    assert prices["fast:north"] == pytest.approx(prices["north"] + prices["fast"], abs=1e-4)
    assert (prices["fast"] >= prices["slow"] - 1e-4).all()


@pytest.mark.parametrize("stabilizer", ["tv:alpha=0.2", "tv:alpha=0.2,series=brake"])
def test_stabilizers_and_demand_shifts_work_with_reserves(stabilizer):
    result = solve(MARKET, Pipeline(stabilizers=[stabilizer], recovery="augmented-lagrangian"))
    moved = [name for name, shift in result.demand_shift.items() if shift.any()]
    assert moved == ["brake" if "brake" in stabilizer else "energy"]
    assert result.stabilized_bound < compute_hull_optimum()
    assert steadyprice.check(MARKET, result).violations == ()
    gap = result.schedule.objective - result.bound
    assert result.settlement.uplift == pytest.approx(gap)


OTHERS = [
    RenewableUnit(name="wind", max_output=(1, 2), reserves=[evolve(FAST, limit=(0.3, 0.1))]),
    FlexibleDemand(name="kiln", max_demand=1, value=30, reserves=[FAST, DOWNWARD]),
    StorageUnit(
        name="battery",
        max_level=1,
        max_charge=1,
        max_discharge=1,
        reserves=[evolve(FAST, hours=0.5, within="slow"), ReserveOffer(series="slow", limit=0.4)],
    ),
]


def test_reserves_of_other_kinds_lower_the_bound_and_are_recovered():
    case = evolve(MARKET, units=[*MARKET.units, *OTHERS])
    result = solve(case, Pipeline(recovery="augmented-lagrangian", workers=1))
    assert result.status == "converged"
    assert result.bound < compute_hull_optimum() - 10
    assert steadyprice.check(case, result).violations == ()
    gap = result.schedule.objective - result.bound
    assert result.settlement.uplift == pytest.approx(gap, rel=1e-5)


@pytest.mark.parametrize("name", ["case.json", "folder"])
def test_reserves_round_trip_through_files(tmp_path, name):
    case = evolve(MARKET, units=[*MARKET.units, *OTHERS])
    steadyprice.write_case(case, tmp_path / name)
    assert steadyprice.read_case(tmp_path / name) == case


@frozen
class OracleWithoutReserves(DynamicProgramme):
    capabilities = OracleCapabilities()

    def accepts(self, unit, horizon):
        return isinstance(unit, ThermalUnit)

    def prepare(self, units, horizon):
        assert [unit.name for unit in units] == ["plain"]
        return super().prepare(units, horizon)


def test_oracle_without_reserve_support_gets_only_units_without_offers():
    case = evolve(MARKET, units=[*MARKET.units, build_thermal("plain", 1, 2, 900, 90, [])])
    result = solve(case, Pipeline(oracles=[OracleWithoutReserves()]))
    assert len(result.pipeline.oracles) == 2
    assert result.bound == pytest.approx(compute_hull_optimum(), rel=1e-5)


@pytest.mark.parametrize("name", ["reserve:down", "RegDn", "aFRR_neg", "flexdown", "footroom"])
def test_downward_name_with_upward_offers_is_rejected(name):
    def market(**traits):
        unit = evolve(MARKET.units[0], reserve=name, reserves=[])
        balances = [Balance("energy", 3), Balance(name, 1, **traits)]
        return Case(horizon=Horizon(1), balances=balances, units=[unit])

    with pytest.raises(InputError, match="the name suggests a downward reserve"):
        market()
    with pytest.raises(InputError, match="upward, but its balance says that it is downward"):
        market(direction="down")
    assert market(direction="up").series == ("energy", name)


@pytest.mark.parametrize(
    ("offers", "expected_message"),
    [
        (
            [ReserveOffer(series="fast:nort")],
            'reserves needs the balance "fast:nort".*"fast:north"',
        ),
        ([evolve(FAST, direction="down")], 'but unit "new" holds it downward'),
        ([evolve(FAST, within="slo"), ReserveOffer(series="slow")], 'leads to "slo".*"slow"'),
        ([evolve(FAST, within="fast")], "forms a cycle"),
        ([evolve(FAST, within="brake"), DOWNWARD], "whose direction differs"),
        ([FAST, FAST], "offer to a reserve once"),
        ([evolve(DOWNWARD, offline=True)], "cannot supply less"),
        ([evolve(FAST, hours=1)], "only to a storage unit"),
        ([evolve(FAST, limit=-1)], r"reserves\[1\].limit is -1"),
        ([ReserveOffer(series="energy")], "which is not a reserve"),
    ],
)
def test_invalid_offer_is_named(offers, expected_message):
    with pytest.raises(InputError, match=expected_message):
        evolve(MARKET, units=[build_thermal("new", 1, 2, 0, 0, offers), *MARKET.units])


@pytest.mark.parametrize(
    ("name", "targets", "expected_message"),
    [
        ("north", ["slov"], 'needs the balance "slov".*"slow"'),
        ("north", ["slow"], "would count twice"),
        ("slow", ["fast"], "would count twice"),
        ("slow", ["brake"], 'the downward "brake"'),
        ("slow", ["energy"], "which is not a reserve"),
    ],
)
def test_invalid_nesting_is_named(name, targets, expected_message):
    with pytest.raises(InputError, match=expected_message):
        evolve(MARKET, couplings=[*MARKET.couplings, Nesting(name=name, counts_toward=targets)])
