"""`zero-make-whole` and `min-make-whole` against direct LPs over the enumerated commitments."""

import functools

import numpy as np
import pytest
from scipy.optimize import linprog

from steadyprice import InputError, Pipeline
from steadyprice.case import (
    Balance,
    Case,
    FlexibleDemand,
    Horizon,
    Line,
    Mismatch,
    Network,
)
from support.markets import build_random_market, build_single_bus_case, build_thermal_unit
from support.meshes import build_random_mesh
from support.recovery import (
    MilpRecovery,
    list_solver_notes,
    make_time_coupled_case,
    solve_and_recover,
)
from support.rescaled import build_market
from support.rule_references import (
    compute_dual_value,
    compute_lexicographic_optimum,
    compute_penalized_optimum,
    get_price_array,
)


def build_capped_case():
    """The unit's average cost is 70, and the price cap is 60."""
    unit = build_thermal_unit("G", 100, 50, no_load=700, forced=True)
    return build_single_bus_case([35], [unit], mismatch=Mismatch(shortage_cost=60))


def build_shutdown_case():
    """A unit pays 80 to stop at once, and has no output."""
    units = [
        build_thermal_unit("stops", 50, 90, min_output=20, initial_on=True, shutdown_cost=80),
        build_thermal_unit("runs", 100, 10, no_load=200),
    ]
    return build_single_bus_case([40], units)


def build_consumer_case(network=None):
    """The generator needs a price of 40, and the consumer one of at most 30."""
    buses = ("a", "b") if network else (None, None)
    units = [
        build_thermal_unit("G", 100, 20, no_load=1000, bus=buses[0]),
        FlexibleDemand(name="mill", max_demand=20, value=30, bus=buses[1]),
    ]
    balances = [Balance("energy", 30)]
    if network:
        balances = [Balance("energy:a", 30), Balance("energy:b", 0)]
    return Case(horizon=Horizon(1), balances=balances, units=units, network=network)


def build_two_bus_case(**line_fields):
    line = Line(name="ab", source="a", target="b", susceptance=1, **line_fields)
    return build_consumer_case(Network(lines=[line]))


def build_unrequired_reserve_case():
    """A unit with no energy output holds a reserve without demand, whose price must pay it."""
    units = [
        build_thermal_unit("idle", 20, 90, no_load=60, forced=True),
        build_thermal_unit("runs", 100, 10, reserve=None),
    ]
    return build_single_bus_case([40], units, reserve=0)


class SpareReserveRecovery(MilpRecovery):
    """Makes the unit `idle`, if there is one, hold 10 MW of reserve."""

    def recover(self, problem):
        recovered = super().recover(problem)
        if "idle" in recovered.units:
            recovered.units["idle"]["reserve"] = np.array([10.0])
        return recovered


CASES = {
    "single bus": lambda: build_random_market(0),
    "network": lambda: build_random_market(1, buses=3, periods=2),
    "contingencies": lambda: build_random_mesh(2),
    "ramps": make_time_coupled_case,
    "storage, valley and budget": lambda: build_market(0),
    "price cap": build_capped_case,
    "no output": build_shutdown_case,
    "consumer": build_consumer_case,
    "unlimited line": build_two_bus_case,
    "slack line": lambda: build_two_bus_case(limit=50),
    "soft line": lambda: build_two_bus_case(limit=50, overload_cost=4),
    "unrequired reserve": build_unrequired_reserve_case,
    "tiny output": lambda: build_single_bus_case(
        [100.01],
        [build_thermal_unit("base", 100, 10), build_thermal_unit("peak", 5, 20, no_load=50)],
    ),
}


@functools.cache
def solve_case(name):
    case = CASES[name]()
    rules = ["fixed-commitment", "zero-make-whole", "min-make-whole"]
    result = solve_and_recover(
        case, SpareReserveRecovery(lp_prices=False), rules=rules, tolerance=1e-7
    )
    return case, result, compute_lexicographic_optimum(case, result.schedule)


@pytest.mark.parametrize("name", CASES)
def test_zero_make_whole_equals_the_lexicographic_lp(name):
    _, result, (payments, lost_opportunity) = solve_case(name)
    row = result.rules["zero-make-whole"]
    assert row.make_whole == pytest.approx(payments, abs=1e-7)
    assert row.lost_opportunity == pytest.approx(lost_opportunity, rel=1e-6, abs=1e-2)
    expected_note = (
        "no prices avoid all make-whole payments; these minimize them, then the lost opportunity"
    )
    assert list_solver_notes(row) == ([expected_note] if payments > 1e-7 else [])


@pytest.mark.parametrize("name", CASES)
def test_min_make_whole_attains_the_least_payments(name):
    case, result, (payments, _) = solve_case(name)
    row = result.rules["min-make-whole"]
    assert row.make_whole == pytest.approx(payments, abs=1e-7)
    assert ("no prices avoid all make-whole payments" in row.notes) == (payments > 1e-7)
    dual_value = compute_dual_value(case, get_price_array(case, row))
    assert row.lost_opportunity == pytest.approx(result.schedule.objective - dual_value, abs=1e-2)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("price cap", 350),
        ("no output", 80),
        ("consumer", 200),
        ("unlimited line", 200),
        ("slack line", 0),
        ("soft line", 120),
        ("unrequired reserve", 0),
        ("tiny output", 0),
    ],
)
def test_zero_make_whole_leaves_only_unavoidable_payments(name, expected):
    assert solve_case(name)[1].rules["zero-make-whole"].make_whole == pytest.approx(
        expected, abs=1e-7
    )


def test_min_make_whole_is_nearest_to_the_lmps():
    case, result, _ = solve_case("ramps")
    audits = [unit.audit(result.schedule.units[unit.name], case.horizon) for unit in case.units]
    energies = np.array([audit.outputs.ravel() for audit in audits])
    weights = energies.sum(axis=0)
    lmps = get_price_array(case, result.rules["fixed-commitment"]).ravel()
    losses = [audit.cost for audit in audits] - energies @ lmps
    has_surplus = np.ravel([result.schedule.mismatch[name] for name in case.series]) < -1e-6
    # Prices only need to rise, since no unit consumes.
    bounds = [(0, 0 if is_fixed else None) for is_fixed in has_surplus]
    expected = linprog(weights, A_ub=-energies, b_ub=-losses, bounds=bounds).fun
    prices = get_price_array(case, result.rules["min-make-whole"]).ravel()
    assert expected > 0
    assert weights @ np.abs(prices - lmps) == pytest.approx(expected)


def test_min_make_whole_prices_a_slack_line_only_to_lower_the_payments():
    assert "leave the flows" in solve_case("slack line")[1].rules["min-make-whole"].notes[0]
    case = build_two_bus_case(limit=50)
    case = case.change_unit("mill", value=45)
    row = solve_and_recover(case, rules=["min-make-whole"], tolerance=1e-7).rules["min-make-whole"]
    assert get_price_array(case, row).ravel() == pytest.approx([40, 40])
    assert not row.notes


def test_zero_make_whole_weight_trades_payments_for_lost_opportunity():
    case = build_random_market(0)
    weights = (0, 0.2, 1.5)
    rules = [f"zero-make-whole:weight={weight}" for weight in weights]
    result = solve_and_recover(case, rules=rules)
    rows = list(result.rules.values())
    for weight, row in zip(weights, rows, strict=True):
        optimum = compute_penalized_optimum(case, result.schedule, weight)
        expected = result.schedule.objective - optimum
        assert row.lost_opportunity + weight * row.make_whole == pytest.approx(expected, abs=1e-3)
    assert rows[0].make_whole > rows[-1].make_whole + 1


@pytest.mark.parametrize("weight", ["-1", "nan", "inf"])
def test_zero_make_whole_rejects_an_invalid_weight(weight):
    with pytest.raises(InputError, match="weight"):
        Pipeline(rules=[f"zero-make-whole:weight={weight}"])
