"""The `reference` stabilizer, and its price files."""

import numpy as np
import pytest

from steadyprice import InputError, Pipeline, solve, sweep, write_result
from steadyprice_tv import Reference
from support.markets import build_single_bus_case, build_thermal_unit
from support.spread import TWO_BUSES

CASE = build_single_bus_case(
    [50, 105, 150],
    [build_thermal_unit("base", 100, 10), build_thermal_unit("peak", 100, 50)],
    hours=0.5,
)


def solve_stabilized(case, stabilizer):
    return solve(case, Pipeline(stabilizers=[stabilizer], tolerance=1e-8, workers=1))


def test_l1_norm_attains_reference_where_weight_covers_imbalance():
    """5 MWh in half an hour are 10 MW, which only the second period is within."""
    result = solve_stabilized(CASE, "reference:prices=[30,30,30],alpha=5")
    assert result.prices["energy"] == pytest.approx([10, 30, 50], abs=1e-3)
    assert result.demand_shift["energy"] == pytest.approx([-10, 5, 10], abs=1e-3)


def test_squared_norm_moves_prices_toward_reference():
    """The second period shifts 2.5 MWh = 2 × 0.25 × (price − 30)."""
    result = solve_stabilized(CASE, "reference:prices=30,alpha=0.25,norm=squares")
    assert result.prices["energy"][1] == pytest.approx(35, abs=1e-2)


@pytest.mark.parametrize("name", ["", "result.json", "prices.csv"])
def test_reference_reads_bus_prices_from_result(tmp_path, name):
    yesterday = solve_stabilized(TWO_BUSES, "tv:alpha=100")
    write_result(yesterday, tmp_path)
    result = solve_stabilized(TWO_BUSES, Reference(prices=str(tmp_path / name), alpha=500))
    for series, prices in yesterday.prices.items():
        assert result.prices[series] == pytest.approx(prices, abs=1e-3)
        assert result.pipeline.stabilizers[0].options["prices"][series] == pytest.approx(prices)


def test_sweep_varies_reference_weight():
    result = sweep(CASE, Pipeline(stabilizers=["reference:prices=30"]), [1, 100])
    assert [row.gain for row in result.sweep] == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "period,price,notes\n,EUR/MWh,\n1,20.5,low\n2,30,\n3,1040,\n",
        "20.5\n30\n1040\n",
        "Prices of 3 May\n\nhour;Price (€/MWh)\n1;20,5\n2;30\n3;1.040,0\n",
        "\ufefftime,price\n2030-05-03 00:00,20.5\n2030-05-03 00:30,30\n2030-05-03 01:00,1040\n",
    ],
)
def test_single_column_applies_to_every_series(tmp_path, text):
    (tmp_path / "day.csv").write_text(text, "utf-8")
    assert Reference(prices=str(tmp_path / "day.csv")).prices == (20.5, 30, 1040)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("price\n1\n2\n", "has 2 values; expected one number, or one for each of the 3"),
        ("period,price\n1,1\n2,\n3,3\n", 'row 3: price is ""; expected a number'),
        ("period,price\n3,1\n2,2\n1,3\n", "not in the order of period"),
        ("price (ct/kWh)\n1\n2\n3\n", "not in currency per MWh"),
        ("north,south\nct/kWh,ct/kWh\n1,1\n2,2\n3,3\n", '"north" is in ct/kWh'),
        ("north,south\n1,1\n2,2\n3,3\n", 'none for the series "energy", only for north, south'),
    ],
)
def test_invalid_price_table_is_rejected(tmp_path, text, message):
    (tmp_path / "day.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        solve_stabilized(CASE, f"reference:prices={tmp_path / 'day.csv'}")


def test_nan_reference_price_is_rejected():
    with pytest.raises(InputError, match="finite"):
        Reference(prices=[1, np.nan])
