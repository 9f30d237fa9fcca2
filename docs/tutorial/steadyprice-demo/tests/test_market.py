"""The new parts work together with the installed ones."""

from importlib.util import find_spec
from pathlib import Path

import pytest

import steadyprice

MARKET = Path(__file__).parents[1] / "market.json"


def test_interruptible_unit_is_read_priced_and_recovered():
    case = steadyprice.read_case(MARKET)
    result = steadyprice.solve(case, steadyprice.Pipeline(recovery="monolithic"))
    assert result.prices["energy"] == pytest.approx([20, 200, 180, 150], abs=0.01)
    assert result.schedule.units["smelter"]["called"] == pytest.approx([0, 1, 1, 0])
    assert result.schedule.cost == pytest.approx(380 * 20 + 40 * 60 + 10 * 200 + 5 * 180 + 15 * 150)
    assert steadyprice.check(case, result)


def test_boiler_links_heat_and_energy_prices():
    case = steadyprice.read_case(MARKET.with_name("heat.json"))
    result = steadyprice.solve(case, steadyprice.Pipeline(recovery="monolithic"))
    assert result.prices["heat"] == pytest.approx([20, 90], abs=0.01)
    assert result.schedule.flows["B1/taken"] == pytest.approx([20, 0])
    assert steadyprice.check(case, result)


def test_anchor_moves_prices_to_its_reference():
    pipeline = steadyprice.Pipeline(stabilizers=["anchor:price=100,alpha=12"])
    result = steadyprice.solve(steadyprice.read_case(MARKET), pipeline)
    assert result.prices["energy"] == pytest.approx([20, 100, 100, 100], abs=0.01)


def test_invalid_field_is_named(tmp_path):
    faulty = tmp_path / "market.json"
    faulty.write_text(MARKET.read_text().replace('"power": 20', '"power": [20, 20]'))
    with pytest.raises(steadyprice.InputError, match='unit "smelter": power has 2 values'):
        steadyprice.read_case(faulty)


@pytest.mark.skipif(
    not (find_spec("steadyprice_scip") and find_spec("steadyprice_auglag")),
    reason="needs steadyprice-scip and steadyprice-auglag",
)
@pytest.mark.parametrize("oracle", ["scip", "best-calls"])
def test_first_party_plugins_take_the_new_parts_as_they_are(oracle):
    case = steadyprice.read_case(MARKET)
    pipeline = steadyprice.Pipeline(
        oracles=[oracle], stabilizers=["anchor:price=100,alpha=12"], recovery="augmented-lagrangian"
    )
    result = steadyprice.solve(case, pipeline)
    assert steadyprice.check(case, result)
    # The anchor takes 12 MWh in period 1 and gives 10, 5 and 12 MWh later, all at 100.
    expected_objective = 392 * 20 + 40 * 60 + 15 * 100 + 3 * 150
    assert result.stabilized_schedule.objective == pytest.approx(expected_objective)
