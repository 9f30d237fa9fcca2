"""Carriers and coordinates reach files and results, and change nothing else."""

import pytest
from attrs import evolve, frozen

from steadyprice import read_case, read_result, solve, write_case, write_result
from steadyprice.api.fingerprint import compute_fingerprint
from steadyprice.case import ThermalUnit
from support.inputs import build_varied_case
from support.markets import build_random_market, build_thermal_unit


def add_labels(case):
    return evolve(
        case,
        units=[evolve(unit, carrier=f"={unit.name}, é") for unit in case.units],
        balances=[
            evolve(balance, longitude=-3.25 * index, latitude=40.5) if balance.is_bus else balance
            for index, balance in enumerate(case.balances)
        ],
    )


def get_labels(case):
    return [balance.carrier for balance in case.units], [
        (balance.longitude, balance.latitude) for balance in case.balances
    ]


@pytest.mark.parametrize("name", ["case.json", "tables"])
def test_labels_round_trip_through_files(tmp_path, name):
    case = add_labels(build_varied_case())
    write_case(case, tmp_path / name)
    assert (
        get_labels(read_case(tmp_path / name))
        == get_labels(case)
        != get_labels(build_varied_case())
    )


def test_labels_change_no_fingerprint():
    assert compute_fingerprint(add_labels(build_varied_case())) == compute_fingerprint(
        build_varied_case()
    )


def test_carrier_does_not_separate_identical_units():
    coal, gas = (build_thermal_unit(name, 50, 20, carrier=name) for name in ("coal", "gas"))
    assert coal.likeness() == gas.likeness() != build_thermal_unit("oil", 50, 21).likeness()


def test_numeric_plugin_field_named_carrier_is_not_a_label():
    @frozen(kw_only=True)
    class Shipped(ThermalUnit):
        carrier: int

    curve = build_thermal_unit("a", 50, 20).cost_curve
    one, two = (Shipped(name="a", max_output=50, cost_curve=curve, carrier=n) for n in (1, 2))
    assert one.likeness() != two.likeness()


def test_labels_are_in_a_stored_result(tmp_path):
    write_result(solve(add_labels(build_random_market(0, buses=2, periods=1))), tmp_path)
    result = read_result(tmp_path)
    assert result.carriers["wind"] == "=wind, é"
    assert result.coordinates == {"energy:b0": (0, 40.5), "energy:b1": (-3.25, 40.5)}
    link = result.branches["K"]
    assert (link.source, link.target, link.efficiency) == ("energy:b0", "energy:b1", 0.9)
