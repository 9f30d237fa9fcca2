"""Water and storage values, against difference quotients of the system's bound."""

import csv
import os

import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import InputError, Pipeline, read_result, roll, solve, sweep, write_result
from steadyprice.case import (
    Balance,
    Canal,
    Case,
    CostCut,
    CutSlope,
    Draw,
    FutureCost,
    Horizon,
    Line,
    Mismatch,
    Network,
    OperatingPoint,
    Plant,
    Pump,
    RenewableUnit,
    Reservoir,
    StorageUnit,
    Valley,
)
from support.markets import build_thermal_unit
from support.rescaled import Units, build_market

SEED_COUNT = int(os.environ.get("STEADYPRICE_WATER_SEEDS", "4"))
DEFAULT = Pipeline(workers=1)
HM3_PER_HOUR = 0.0036
MWH_PER_HM3 = 1 / HM3_PER_HOUR
"""The productivity of a plant that makes 1 MW from 1 m³/s."""


def build_plant(reservoir, flow, power, kind=Plant, **fields):
    points = [OperatingPoint(0, 0), OperatingPoint(flow, power)]
    fields = {"name": f"{reservoir} {kind.__name__}", "points": points, **fields}
    return kind(reservoir=reservoir, continuous=True, **fields)


def build_lake_case(demand=(80, 130, 130), **fields):
    """Coal has 100 MW at 20, gas is at 50, and the lake holds 40 MWh."""
    lake = Reservoir(
        **{"name": "lake", "initial_volume": 40 / MWH_PER_HM3, "max_volume": 1} | fields
    )
    units = [
        RenewableUnit(name="coal", max_output=100, cost=20),
        RenewableUnit(name="gas", max_output=500, cost=50),
        Valley(name="river", reservoirs=[lake], plants=[build_plant("lake", 60, 60)]),
    ]
    return Case(horizon=Horizon(len(demand)), balances=[Balance("energy", demand)], units=units)


def replace_valley(case, **changes):
    return evolve(case, units=[*case.units[:-1], evolve(case.units[-1], **changes)])


def sample_cascade(random, name, horizon, buses):
    """Return an LP valley with ramps, fractional delays, a canal and a pump, and little water."""
    reservoirs = []
    plants = []
    for reservoir, downstream in (("top", "middle"), ("middle", "bottom"), ("bottom", None)):
        capacity = random.uniform(20, 120) * HM3_PER_HOUR * horizon.hours
        reservoirs.append(
            Reservoir(
                name=reservoir,
                initial_volume=random.choice([0, 0.5, 1]) * capacity,
                max_volume=capacity,
                inflow=random.uniform(1, 12, horizon.periods),
                water_value=random.uniform(0, 8000),
                downstream=downstream,
                delay=random.choice([0, 0.4, 1, 1.75]) * horizon.hours,
            )
        )
        slope = random.uniform(0.6, 1.4)
        points = [OperatingPoint(20, 20 * slope), OperatingPoint(45, 40 * slope)]
        ramp = random.uniform(26, 40) / horizon.hours
        plants.append(
            Plant(
                name=reservoir,
                reservoir=reservoir,
                points=points,
                ramp_up=ramp,
                bus=random.choice(buses),
            )
        )
    pump = build_plant("top", 15, 24, Pump, source="middle", bus=buses[0])
    canal = Canal(name="canal", reservoir="top", downstream="bottom", max_flow=3, delay=0.5)
    return Valley(
        name=name, reservoirs=reservoirs, plants=plants, pumps=[pump], canals=[canal], relax=True
    )


def sample_future_cost(random, valleys):
    """Return tangents of a convex function of the top reservoirs' total volume."""
    capacity = sum(valley.reservoirs[0].max_volume for valley in valleys)
    curvature = random.uniform(2e4, 5e4) / capacity
    cuts = []
    for volume in np.linspace(0, capacity, 5):
        value = curvature * (capacity - volume)
        cost = value * (capacity - volume) / 2 + value * volume
        cuts.append(CostCut(cost, [CutSlope(valley.name, value) for valley in valleys]))
    return FutureCost(name="future", cuts=cuts)


def sample_system(seed):
    """Return two valleys, a battery and nonconvex thermal units.

    Odd seeds have a network, and every third has end-of-horizon cuts on the top reservoirs.
    """
    random = np.random.default_rng(seed)
    horizon = Horizon(5, random.choice([0.5, 1, 2]))
    buses = ["a", "b", "c"] if seed % 2 else [None]
    units = [sample_cascade(random, name, horizon, buses) for name in ("east", "west")]
    units.append(
        StorageUnit(
            name="battery",
            max_level=25,
            initial_level=5,
            max_charge=10,
            max_discharge=10,
            charge_efficiency=0.9,
            standing_loss=0.01,
            bus=buses[-1],
        )
    )
    for index, cost in enumerate(random.uniform([15, 30, 60], [30, 60, 120])):
        unit = build_thermal_unit(f"thermal {index}", 90, cost, min_output=30, no_load=200)
        units.append(evolve(unit, bus=buses[index % len(buses)]))
    balances = [
        Balance(
            f"energy:{bus}" if bus else "energy",
            random.uniform(60, 380, horizon.periods) / len(buses),
            Mismatch(shortage_cost=500, surplus_cost=20),
        )
        for bus in buses
    ]
    lines = [
        Line(name=a + b, source=a, target=b, susceptance=500, limit=random.uniform(10, 30))
        for a, b in ("ab", "bc", "ca")
    ]
    network = Network(lines=lines) if seed % 2 else None
    couplings = []
    if seed % 3 == 0:
        couplings.append(sample_future_cost(random, units[:2]))
        units[:2] = [
            evolve(valley, draws=[Draw(valley.name, 1.0, of="depletion:top")])
            for valley in units[:2]
        ]
    return Case(
        horizon=horizon, balances=balances, units=units, network=network, couplings=couplings
    )


def add_inflow(case, unit_index, reservoir_index, inflow):
    units = list(case.units)
    unit = units[unit_index]
    if isinstance(unit, StorageUnit):
        retention = (1 - unit.standing_loss) ** case.horizon.hours
        units[unit_index] = evolve(unit, initial_level=unit.initial_level + inflow / retention)
    else:
        reservoirs = list(unit.reservoirs)
        reservoir = reservoirs[reservoir_index]
        reservoirs[reservoir_index] = evolve(reservoir, inflow=reservoir.inflow + inflow)
        units[unit_index] = evolve(unit, reservoirs=reservoirs)
    return evolve(case, units=units)


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_water_values_lie_between_the_one_sided_derivatives_of_the_bound(seed):
    case = sample_system(seed)
    pipeline = evolve(DEFAULT, stabilizers=["tv:alpha=15"] if seed % 4 > 1 else [])
    result = solve(case, evolve(pipeline, oracles=["dp", "scip"] if seed % 3 == 1 else []))
    accurate = evolve(pipeline, tolerance=1e-9)
    bound = solve(case, accurate).stabilized_bound
    step = 0.05

    def check_value(value, tolerance, unit_index, reservoir_index, inflow):
        more, less = (
            solve(add_inflow(case, unit_index, reservoir_index, sign * inflow), accurate)
            for sign in (step, -step)
        )
        assert (bound - more.stabilized_bound) / step <= value + tolerance
        assert (less.stabilized_bound - bound) / step >= value - tolerance

    random = np.random.default_rng(seed)
    for unit_index, reservoir_index in enumerate(random.integers(3, size=2)):
        valley = case.units[unit_index]
        reservoir = valley.reservoirs[reservoir_index]
        period = random.integers(case.horizon.periods)
        value = result.water_values[valley.name][reservoir.name][period] - reservoir.water_value
        inflow = (np.arange(case.horizon.periods) == period) / case.horizon.hours
        check_value(value * HM3_PER_HOUR, 0.01, unit_index, reservoir_index, inflow)
    check_value(result.storage_values["battery"][0], 0.01, 2, None, 1.0)


@pytest.mark.parametrize(
    ("demand", "fields", "expected"),
    [
        ((80, 130, 130), {}, [50, 50, 50]),
        ((80, 110, 110), {}, [20, 20, 20]),
        ((80, 110, 110), {"water_value": 35 * MWH_PER_HM3}, [35, 35, 35]),
        # The reservoir is full after period 1, and empty after period 3.
        ((80, 130, 130, 80), {"inflow": [50, 0, 0, 5], "max_volume": 0.18}, [20, 50, 50, 20]),
        # It is always empty, so less water is infeasible, and any higher value is a dual too.
        ((130, 80, 80), {"initial_volume": 0}, [50, 20, 20]),
        # It can neither spill nor store, so more water is infeasible.
        (
            (130, 80),
            {"initial_volume": 0, "max_volume": 0, "max_spill": 0, "inflow": [9, 60]},
            [50],
        ),
    ],
)
def test_water_value_is_the_cost_of_the_displaced_energy(demand, fields, expected):
    result = solve(build_lake_case(demand, **fields), DEFAULT)
    per_mwh = result.water_values["river"]["lake"] / MWH_PER_HM3
    assert per_mwh[: len(expected)] == pytest.approx(expected, abs=1e-2)
    assert result.reservoirs["river"]["lake"].value_per_mwh == pytest.approx(per_mwh)


def build_cascade_case():
    """The upper plant breaks even at 30 per MWh, and the lower one at 40."""
    reservoirs = [
        Reservoir(
            name=name,
            initial_volume=5,
            max_volume=10,
            end_min_volume=1,
            water_value=value * MWH_PER_HM3,
            downstream=downstream,
            delay=1.5,
        )
        for name, value, downstream in (
            ("upper", 100, "lower"),
            ("lower", 40, "sea"),
            ("sea", 0, None),
        )
    ]
    plants = [build_plant("upper", 10, 20), build_plant("lower", 20, 20)]
    pumps = [build_plant("lower", 5, 20, Pump, exclusive=False)]
    case = replace_valley(
        build_lake_case((110, 130, 0)), reservoirs=reservoirs, plants=plants, pumps=pumps
    )
    wind = RenewableUnit(name="wind", max_output=[0, 0, 10])
    return evolve(case, units=[wind, *case.units])


def test_water_values_table_has_values_per_mwh_and_storage(tmp_path):
    case = build_cascade_case()
    battery = StorageUnit(name="battery", max_level=1, max_charge=1, max_discharge=1)
    result = solve(evolve(case, units=[*case.units, battery]), DEFAULT)
    write_result(result, tmp_path)
    with (tmp_path / "water_values.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["period"] == "1"]
    columns = ("value_per_hm3", "value_per_mwh", "marginal_cost")
    actual = {
        row["reservoir"] or row["unit"]: [float(row[key]) if row[key] else None for key in columns]
        for row in rows
    }
    assert actual == {
        "upper": pytest.approx([100 * MWH_PER_HM3, 100 / 3, 30]),
        "lower": pytest.approx([40 * MWH_PER_HM3, 40, 40]),
        "sea": [0, None, None],
        "battery": pytest.approx([None, 30, None], abs=1e-2),
    }
    state = read_result(tmp_path).reservoirs["river"]["upper"]
    assert state.min_volume == pytest.approx([0, 0, 1])
    assert state.max_volume == pytest.approx([10, 10, 10])


def test_read_result_rejects_water_values_of_another_length(tmp_path):
    result = solve(build_lake_case(), DEFAULT)
    write_result(evolve(result, water_values={}, storage_values={}), tmp_path)
    file = tmp_path / "result.json"
    text = file.read_text().replace('"water_values":{}', '"water_values":{"river":{"lake":[1]}}')
    file.write_text(text)
    with pytest.raises(InputError, match=r'water_values\["river"\]\["lake"\] needs 3 numbers'):
        read_result(file)


@pytest.mark.parametrize("oracles", [[], ["scip"]], ids=["easy component", "cuts"])
def test_explanation_names_the_marginal_reservoir_and_its_water_value(oracles):
    result = solve(build_cascade_case(), evolve(DEFAULT, explain=True, oracles=oracles))
    expected = [
        ("upper", "releases water from reservoir upper at a water value of 27,777.78 per hm³"),
        ("lower", "releases water from reservoir lower at a water value of 11,111.11 per hm³"),
        ("lower", "pumps less water into reservoir lower at a water value of 11,111.11 per hm³"),
    ]
    for explanation, (reservoir, action) in zip(result.explanations, expected, strict=True):
        assert [setter.reservoir for setter in explanation.setters] == [reservoir]
        assert f"marginal unit river {action}" in explanation.sentence


def test_water_value_includes_the_slope_of_the_future_cost():
    cuts = [CostCut(0.0, [CutSlope("water", 60 * MWH_PER_HM3)])]
    case = build_lake_case()
    valley = evolve(case.units[-1], draws=[Draw("water", 1.0, of="depletion:lake")])
    couplings = [FutureCost(name="future", cuts=cuts)]
    result = solve(evolve(case, units=[*case.units[:-1], valley], couplings=couplings), DEFAULT)
    assert result.water_values["river"]["lake"] == pytest.approx(60 * MWH_PER_HM3, rel=1e-5)


def test_water_values_of_discrete_points_are_those_of_the_convex_hull():
    points = [OperatingPoint(30, 30), OperatingPoint(60, 54)]
    plant = Plant(name="dam", reservoir="lake", points=points)
    result = solve(replace_valley(build_lake_case((80, 200, 200)), plants=[plant]), DEFAULT)
    assert result.water_values["river"]["lake"] == pytest.approx(50 * MWH_PER_HM3, rel=1e-4)


@frozen(kw_only=True)
class CustomValley(Valley):
    """Its own `formulate` makes the scaling wrap it in an adapter."""

    def formulate(self, horizon):
        return super().formulate(horizon)


@pytest.mark.parametrize("kind", [Valley, CustomValley])
def test_water_values_are_in_the_users_units_of_measure(kind):
    def solve_market(units):
        case = build_market(0, units)
        valley = case.units[-1]
        valley = kind(name="river", reservoirs=valley.reservoirs, plants=valley.plants, relax=True)
        return solve(evolve(case, units=[*case.units[:-1], valley]), DEFAULT)

    units = Units(power=3e6, money=7e-5, co2=1e-3, oil=40.0)
    expected = solve_market(Units())
    actual = solve_market(units)
    for read_values, factor in (
        (lambda result: result.water_values["river"]["lake"], units.money),
        (lambda result: result.reservoirs["river"]["lake"].value_per_mwh, units.price),
        (lambda result: result.reservoirs["river"]["lake"].max_volume, 1.0),
        (lambda result: result.storage_values["battery"], units.price),
        (lambda result: result.storage_values["tank"], units.money / units.oil),
    ):
        assert read_values(expected).min() > 0
        assert read_values(actual) / factor == pytest.approx(read_values(expected), rel=1e-3)


def test_sweep_has_the_water_values_of_each_weight():
    case = build_lake_case((80, 80, 130), initial_volume=0)
    result = sweep(case, evolve(DEFAULT, stabilizers=["tv"]), [0, 1000])
    plain, flat = (row.water_values["river"]["lake"] / MWH_PER_HM3 for row in result.sweep)
    assert plain == pytest.approx([50, 50, 50], abs=1e-2)
    assert flat == pytest.approx([20, 20, 20], abs=1e-2)


def test_roll_concatenates_the_water_values(tmp_path):
    demand = (130, 130, 80, 80, 130)
    case = build_lake_case(demand, initial_volume=0, max_volume=0, inflow=5)
    write_result(roll(case, DEFAULT, window=2, look_ahead=1), tmp_path)
    result = read_result(tmp_path)
    per_mwh = result.water_values["river"]["lake"] / MWH_PER_HM3
    assert per_mwh == pytest.approx([50, 50, 20, 20, 50], abs=1e-2)
    assert result.reservoirs["river"]["lake"].marginal_cost == pytest.approx(per_mwh)


def test_roll_includes_the_terminal_value_in_the_water_values():
    result = roll(build_lake_case((80, 80, 130, 130)), DEFAULT, window=2)
    assert result.water_values["river"]["lake"] == pytest.approx(50 * MWH_PER_HM3, rel=0.02)
