"""The kind, inequality and unit of measure of a balance."""

import pytest

import steadyprice
from steadyprice.case import Balance, Case, Horizon, Mismatch, Series
from steadyprice.errors import InputError


def test_balance_kind_defaults_from_its_name():
    for name in ("energy", "energy:north", "reserve", "heat"):
        assert Balance(name, 1).series == Series.named(name)
    assert Series.named("heat") == Series("reserve", at_least=True)


@pytest.mark.parametrize("name", ["case.json", "folder"])
def test_balance_fields_round_trip_through_files(tmp_path, name):
    fuel = Balance("gas", 0, Mismatch(shortage_cost=3), kind="commodity", measure="MMBtu")
    balances = [Balance("energy", (0, 0), at_least=True), fuel]
    case = Case(name="c", horizon=Horizon(2), balances=balances, units=[])
    steadyprice.write_case(case, tmp_path / name)
    assert steadyprice.read_case(tmp_path / name) == case


@pytest.mark.parametrize(
    ("balance", "expected_message"),
    [
        (Balance("heat", 1, kind="energy"), 'must be "energy:heat"'),
        (Balance("energy:heat", 1, kind="reserve"), "that of a bus"),
        (Balance("heat", 1, at_least=False), "may always be exceeded"),
        (Balance("heat", 1, kind="fuel"), "expected energy, reserve or commodity"),
    ],
)
def test_inconsistent_balance_is_rejected(balance, expected_message):
    with pytest.raises(InputError, match=expected_message):
        Case(horizon=Horizon(2), balances=[Balance("energy", 80), balance], units=[])
