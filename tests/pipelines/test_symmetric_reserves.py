"""A market with symmetric reserves in proportion to output, and consumption while off."""

import pytest
from attrs import evolve

from steadyprice import InputError, Pipeline, check, read_case, solve, write_case
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    CostPoint,
    Draw,
    Horizon,
    ReserveOffer,
    ThermalUnit,
)


def build_unit(name, marginal_cost, **fields):
    curve = [CostPoint(output, marginal_cost * output) for output in (40, 200)]
    fields |= {"min_output": 40, "max_output": 200, "cost_curve": curve}
    return ThermalUnit(name=name, **fields)


PRIMARY = ReserveOffer(series="primary", direction="symmetric", output_fraction=0.1)
BASE = build_unit("base", 10, forced=True, reserves=[PRIMARY])
PEAKER = build_unit("peaker", 50, offline_consumption=5, reserves=[PRIMARY])
CASE = Case(
    horizon=Horizon(2, 0.5),
    balances=[Balance("energy", 150), Balance("primary", [10, 15.25], direction="symmetric")],
    units=[BASE, PEAKER],
)
RECOVERY = Pipeline(recovery="augmented-lagrangian", workers=1)


def test_offline_consumption_raises_output_and_with_it_reserve():
    """With the peaker off, the base unit gives 155 MW, of which a tenth covers 15.25 MW."""
    result = solve(CASE, RECOVERY)
    assert check(CASE, result).violations == ()
    assert (result.bound, result.schedule.objective) == pytest.approx([1550, 1550], rel=1e-5)
    assert result.schedule.units["base"]["power"] == pytest.approx([155, 155])
    assert result.schedule.units["peaker"]["power"] == pytest.approx([0, 0])


def test_offline_consumption_earns_no_emission_credit():
    """The base unit needs 155 t, and a credit for the peaker's 5 MWh would save the penalty."""
    units = [
        evolve(unit, draws=[Draw("co2", rate=1.0)], forced=unit is BASE) for unit in CASE.units
    ]
    case = evolve(CASE, units=units, couplings=[Budget(name="co2", limit=150, penalty=20)])
    assert solve(case, Pipeline(workers=1)).bound == pytest.approx(1550 + 5 * 20, rel=1e-5)


@pytest.mark.parametrize("name", ["case.json", "tables"])
def test_stored_case_keeps_the_fields(tmp_path, name):
    write_case(CASE, tmp_path / name)
    assert read_case(tmp_path / name) == CASE


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"offline": True}, "cannot supply less"),
        ({"direction": "up"}, 'hold "primary" upward, but its balance says that it is symmetric'),
        ({"direction": "both"}, "expected up, down or symmetric"),
        ({"output_fraction": -0.1}, "output_fraction"),
    ],
)
def test_invalid_offer_is_rejected(changes, message):
    with pytest.raises(InputError, match=message):
        evolve(CASE, units=[evolve(BASE, reserves=[evolve(PRIMARY, **changes)])])
