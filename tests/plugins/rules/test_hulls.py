"""`dispatched-hull` and `average-incremental-cost` against LPs over the enumerated commitments."""

import itertools
import warnings

import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import CaseWarning, InputError, Pipeline
from steadyprice.case import CostPoint, StartupCost, ThermalUnit
from support.hull import compute_hull_optimum
from support.markets import build_random_market, build_single_bus_case, build_thermal_unit
from support.recovery import MilpRecovery, list_solver_notes, solve_and_recover
from support.rule_references import compute_dual_value, get_price_array

EPSILON = 0.5
RULES = ["fixed-commitment", "dispatched-hull", f"average-incremental-cost:epsilon={EPSILON}"]


def cap_unit(unit, case, schedule, lmps):
    """Restrict a unit from `build_thermal_unit` as the rule's definition says."""
    first, last = unit.cost_curve
    power = schedule["power"]
    reserve = schedule["reserve"]
    costs = np.interp(power, [first.output, last.output], [first.cost, last.cost])
    revenues = lmps[case.rows_of(unit.ports)[0]] * power + lmps[-1] * reserve
    is_on = schedule["on"] > 0.5
    max_output = np.full(len(power), unit.max_output)
    for is_run, group in itertools.groupby(range(len(power)), is_on.__getitem__):
        periods = list(group)
        profit = case.horizon.hours * (revenues - costs)[periods].sum()
        if is_run and profit - unit.startup_costs[0].cost < -1e-6:
            max_output[periods] = np.minimum(power + reserve + EPSILON, unit.max_output)[periods]
    return evolve(unit, max_output=max_output, forced=[None if on else False for on in is_on])


def assert_maximizes_dual(case, row):
    assert not list_solver_notes(row)
    dual_value = compute_dual_value(case, get_price_array(case, row))
    assert dual_value == pytest.approx(compute_hull_optimum(case), rel=1e-6)


@pytest.mark.parametrize(("seed", "buses"), [(3, 1), (1, 2)])
def test_modified_hulls_maximize_the_dual_of_the_modified_case(seed, buses):
    case = build_random_market(
        seed, buses=buses, periods=4 - buses, startup_costs=[StartupCost(0, 150)]
    )
    result = solve_and_recover(case, MilpRecovery(lp_prices=False), rules=RULES, tolerance=1e-7)
    schedules = result.schedule.units
    dispatched = [unit for unit in case.units if schedules[unit.name]["power"].max() > 1e-6]
    assert_maximizes_dual(evolve(case, units=dispatched), result.rules["dispatched-hull"])

    lmps = get_price_array(case, result.rules["fixed-commitment"])
    capped = [
        cap_unit(unit, case, schedules[unit.name], lmps) if isinstance(unit, ThermalUnit) else unit
        for unit in case.units
    ]
    assert_maximizes_dual(evolve(case, units=capped), result.rules["average-incremental-cost"])


def test_average_incremental_cost_caps_only_the_losing_run():
    """The peaker sets the price in its first run, and is inframarginal in its second."""
    units = [
        build_thermal_unit("base", 100, 10),
        build_thermal_unit("peaker", 40, 20, min_output=5, startup_costs=[StartupCost(0, 60)]),
        build_thermal_unit("oil", 100, 90),
    ]
    case = build_single_bus_case([110, 20, 20, 150], units).change_unit(
        "peaker", forced=[None, False, False, None]
    )
    result = solve_and_recover(case, rules=["average-incremental-cost:epsilon=2"])
    prices = result.rules["average-incremental-cost"].prices["energy"]
    assert prices == pytest.approx([20 + 60 / 12, 10, 10, 90], abs=1e-3)


@frozen(kw_only=True)
class CustomThermalUnit(ThermalUnit):
    """A plugin's kind with its own formulation, which a scaled case wraps."""

    def formulate(self, horizon):
        return super().formulate(horizon)


@pytest.mark.parametrize("kind", [ThermalUnit, CustomThermalUnit])
def test_rules_do_not_depend_on_the_units_of_measure(kind):
    """In watts, the reference oracle receives the modified units in the user's units."""
    watts = 1e6

    def build_unit(name, outputs, no_load, marginal_cost):
        return kind(
            name=name,
            min_output=outputs[0] * watts,
            max_output=outputs[-1] * watts,
            cost_curve=[CostPoint(mw * watts, no_load + marginal_cost * mw) for mw in outputs],
            startup_costs=[StartupCost(0, 100)],
        )

    units = [build_unit("flexible", (10, 50), 0, 50), build_unit("block", (50,), 0, 10)]
    case = build_single_bus_case([35 * watts], units)
    rules = [
        "dispatched-hull",
        f"average-incremental-cost:epsilon={5 * watts}",
        "min-make-whole",
        "zero-make-whole",
    ]
    rows = solve_and_recover(case, rules=rules).rules
    assert rows["dispatched-hull"].prices["energy"] * watts == pytest.approx([50 + 100 / 50])
    assert rows["average-incremental-cost"].prices["energy"] * watts == pytest.approx(
        [50 + 100 / 40]
    )
    for name in rules[2:]:
        assert rows[name].prices["energy"] * watts == pytest.approx([50 + 100 / 35])


def test_modified_hulls_do_not_repeat_the_warnings_of_the_case():
    with pytest.warns(CaseWarning, match="never stop"):
        case = build_single_bus_case(
            [35, 40],
            [
                build_thermal_unit("runs", 50, 50, min_output=10, no_load=9, shutdown_limit=5),
                build_thermal_unit("idle", 50, 90, min_output=10),
            ],
        )
    with warnings.catch_warnings(action="error", category=CaseWarning):
        rows = solve_and_recover(case, rules=RULES).rules
    assert all(row.error is None for row in rows.values())


@pytest.mark.parametrize("epsilon", ["-1", "nan"])
def test_average_incremental_cost_rejects_an_invalid_epsilon(epsilon):
    with pytest.raises(InputError, match="epsilon"):
        Pipeline(rules=[f"average-incremental-cost:epsilon={epsilon}"])
