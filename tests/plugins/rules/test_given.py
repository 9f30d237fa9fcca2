"""`given`: reading the prices, and the lost opportunity cost at arbitrary ones."""

import json
import math

import numpy as np
import pytest

from steadyprice import InputError, read_result, write_result
from steadyprice_rules import Given
from support.markets import build_single_bus_case, build_thermal_unit, compute_enumerated_optimum
from support.meshes import build_random_mesh
from support.recovery import (
    MISMATCHES,
    MilpRecovery,
    make_single_bus_case,
    make_triangle_case,
    solve_and_recover,
)
from support.rescaled import Units, build_market
from support.rule_references import compute_dual_value, get_price_array


def settle_at_prices(case, price_arrays):
    rules = [Given(dict(zip(case.series, prices, strict=True))) for prices in price_arrays]
    result = solve_and_recover(case, MilpRecovery(lp_prices=False), rules=rules, max_iterations=1)
    return result, list(result.rules.values())


def assert_matches_dual_value(case, result, row):
    expected = result.schedule.objective - compute_dual_value(case, get_price_array(case, row))
    if math.isinf(expected):
        assert row.lost_opportunity is None
        assert "infinite" in row.notes[-1]
    else:
        assert row.lost_opportunity == pytest.approx(expected, rel=1e-6)
    assert row.load_payment == pytest.approx(
        row.generator_revenue + row.congestion_rent + row.coupling_rent
    )


@pytest.mark.parametrize("seed", range(3))
def test_given_lost_opportunity_on_a_mesh_with_contingencies(seed):
    case = build_random_mesh(seed)
    random = np.random.default_rng(seed)
    arrays = [30 + spread * random.normal(size=case.demand.shape) for spread in (0, 0.3, 20)]
    result, rows = settle_at_prices(case, arrays)
    for row in rows:
        assert_matches_dual_value(case, result, row)


@pytest.mark.parametrize("mismatch", ["exact", "linear", "tiers"])
def test_given_lost_opportunity_with_each_kind_of_mismatch(mismatch):
    case = make_single_bus_case(MISMATCHES[mismatch])
    energy_prices = ([30, 45, -5, 0], [30, 46, 0, 0], [30, 10, -6, 0])
    result, rows = settle_at_prices(case, [[prices, [2, 0, 1, 0]] for prices in energy_prices])
    for row in rows:
        assert_matches_dual_value(case, result, row)
    if mismatch == "linear":
        assert rows[1].notes == (
            'the lost opportunity cost is infinite: the price of "energy" is above its cap in '
            "period 2",
        )
        assert "below its floor in period 3" in rows[2].notes[0]


def test_given_lost_opportunity_with_budget_and_storage_in_a_scaled_case():
    units = Units(power=1e3, money=1e-3, co2=1e3)
    plain_case = build_market(0, with_valley=False)
    by_series = {"energy:a": 30, "energy:b": 38, "energy:c": 41, "energy:oil": 9, "reserve": 1}
    by_series |= {"fast": 3, "co2": 12}
    prices = np.array([[by_series[name]] * 3 for name in plain_case.series], float)
    factors = np.array([[units.money / units.get_amount(name)] for name in plain_case.series])
    result, (row,) = settle_at_prices(build_market(0, units, with_valley=False), [prices * factors])
    expected = result.schedule.objective / units.money - compute_dual_value(plain_case, prices)
    assert row.lost_opportunity / units.money == pytest.approx(expected, rel=1e-6)


def test_given_infinite_lost_opportunity_is_strict_json(tmp_path):
    """Bus b is behind unlimited lines, so a higher price there pays an unbounded rent."""
    result, (row,) = settle_at_prices(make_triangle_case(), [[10, 50, 10, 50]])
    assert "an unlimited flow" in row.notes[0]
    write_result(result, tmp_path / "out")
    json.loads((tmp_path / "out" / "result.json").read_text(), parse_constant=pytest.fail)
    stored = read_result(tmp_path / "out").rules["given"]
    assert stored.lost_opportunity is None
    assert stored.make_whole == row.make_whole


def test_given_reads_a_result_and_its_csv_file(tmp_path):
    case = build_random_mesh(5)
    result = solve_and_recover(case)
    write_result(result, tmp_path)
    expected = result.schedule.objective - compute_enumerated_optimum(case)
    from_result = Given(tmp_path)
    for name, prices in Given(tmp_path / "prices.csv").prices.items():
        assert prices == pytest.approx(from_result.prices[name])
    rules = [f"given:prices={tmp_path / 'prices.csv'}"]
    row = solve_and_recover(case, rules=rules, max_iterations=1).rules["given"]
    assert row.lost_opportunity == pytest.approx(expected, abs=0.02)


def test_given_single_profile_prices_only_the_energy():
    row = solve_and_recover(make_single_bus_case(), rules=[Given([1, 2, 3, 4])]).rules["given"]
    assert row.prices["energy"].tolist() == [1, 2, 3, 4]
    assert not row.prices["reserve"].any()
    assert row.notes == ("no prices were given for reserve; they count as zero",)


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        ([1, 2, 3], "has 3 values; expected one number, or one for each of the 2 periods"),
        ({"energy": 1, "resreve": 2}, 'Did you mean "reserve"'),
        ({"reserve": 2}, 'none for the series "energy"'),
        ({"energy": 1, "reserve": [0, -2]}, "is -2 in period 2; expected at least 0"),
    ],
)
def test_given_rejects_prices_that_do_not_fit_the_case(prices, message):
    case = build_single_bus_case([5, 6], [build_thermal_unit("G", 10, 1)], reserve=1)
    with pytest.raises(InputError, match=message):
        solve_and_recover(case, rules=[Given(prices)])
