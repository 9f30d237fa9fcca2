"""Draws and budgets, against the convex hull of a market with enumerated schedules."""

import cvxpy
import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import InfeasibleError, InputError, Pipeline, check, read_case, solve, write_case
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    Draw,
    DrawPoint,
    FlexibleDemand,
    Horizon,
    RenewableUnit,
    StartupCost,
    StorageUnit,
    ThermalUnit,
)
from steadyprice_dp import DynamicProgramme
from support import enumerated
from support.enumerated import DEMAND, PERIODS, RESERVE, UNITS
from support.formats import solve_milp
from support.markets import build_thermal_unit

RATES = {"coal": 1.0, "gas": 0.4, "oil": 0.3}
FUEL = [DrawPoint(60, 70), DrawPoint(100, 100), DrawPoint(140, 150)]
BUDGETS = {
    "horizon": {"limit": 560},
    "windows": {"limit": (300, 290), "window": 2},
    "short last window": {"limit": (400, None), "window": 3},
    "periods": {"limit": 170, "window": 1, "penalty": (None, 5, 5, 30)},
    "penalty": {"limit": 300, "penalty": 12},
    "minimum": {"minimum": (380, 0), "limit": (400, 250), "window": 2, "penalty": (9, None)},
    "slack": {"limit": 5000},
}


def build_capped_case(curved=False, **terms):
    draws = {name: [Draw("co2", rate)] for name, rate in RATES.items()}
    if curved:
        draws |= {"coal": [Draw("co2", curve=FUEL)], "gas": [Draw("co2", 0.4, per_start=25)]}
    units = [evolve(unit, draws=draws.get(unit.name, ())) for unit in UNITS]
    return evolve(
        enumerated.CASE, units=units, couplings=[Budget(name="co2", measure="t", **terms)]
    )


def compute_emissions(unit, power, curved):
    if curved and unit.name == "coal":
        return np.interp(power, [0, 60, 100, 140], [0, 70, 100, 150])
    starts = np.diff(power > 0, axis=1, prepend=False) & (power > 0)
    return RATES.get(unit.name, 0) * power + 25 * starts * (curved and unit.name == "gas")


def compute_hull_optimum(curved=False, shift=0, rules=(), *, window=PERIODS, **terms):
    """The minimum cost of a convex combination of the enumerated schedules."""
    enumerated_schedules = [enumerated._enumerate_schedules(unit) for unit in UNITS]
    weights = [cvxpy.Variable(len(costs), nonneg=True) for costs, _, _ in enumerated_schedules]
    cost, power, reserve = (
        sum(
            combination @ schedules[part]
            for combination, schedules in zip(weights, enumerated_schedules, strict=True)
        )
        for part in range(3)
    )
    drawn = sum(
        combination @ compute_emissions(unit, schedules[1], curved)
        for unit, combination, schedules in zip(UNITS, weights, enumerated_schedules, strict=True)
    )
    rules = [*rules, power == DEMAND - shift, reserve >= RESERVE]
    rules += [cvxpy.sum(combination) == 1 for combination in weights]
    for at, first in enumerate(range(0, PERIODS, window)):
        schedules = {
            key: entry[at] if isinstance(entry, tuple) else entry for key, entry in terms.items()
        }
        total = cvxpy.sum(drawn[first : first + window])
        if schedules.get("penalty") is not None:
            cost += schedules["penalty"] * cvxpy.pos(total - schedules["limit"])
            cost += schedules["penalty"] * cvxpy.pos(schedules.get("minimum", 0) - total)
        elif schedules["limit"] is not None:
            rules += [schedules.get("minimum", 0) <= total, total <= schedules["limit"]]
    return cvxpy.Problem(cvxpy.Minimize(cost), rules).solve(cvxpy.CLARABEL)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("name", BUDGETS)
def test_budget_bound_equals_the_hull_and_uplift_equals_the_gap(name, curved):
    terms = BUDGETS[name]
    if curved and "minimum" in terms:
        with pytest.raises(InputError, match="price may be negative"):
            build_capped_case(curved, **terms)
        return
    case = build_capped_case(curved, **terms)
    recovery = "primal-proximal" if curved else "augmented-lagrangian"
    result = solve(case, Pipeline(recovery=recovery, tolerance=1e-8, workers=1))
    assert result.status == "converged"
    assert result.bound == pytest.approx(compute_hull_optimum(curved, **terms), rel=1e-7)
    assert (name == "slack") == (np.abs(result.prices["co2"]).max() < 1e-6)
    for first in range(0, PERIODS, length := terms.get("window", PERIODS)):
        assert np.ptp(result.prices["co2"][first : first + length]) == 0
    assert not check(case, result).violations
    gap = result.schedule.objective - result.bound
    assert result.settlement.uplift == pytest.approx(gap, abs=1e-3)
    coal = result.settlement.units["coal"]
    assert coal.commodity_revenue == coal.revenue["co2"]
    assert coal.reserve_revenue == coal.revenue["reserve"]


@pytest.mark.parametrize("measure", [1e-6, 1e3])
def test_budget_unit_of_measure_changes_only_its_price(measure):
    case = build_capped_case(limit=560 * measure)
    units = [
        evolve(unit, draws=[Draw("co2", measure * draw.rate) for draw in unit.draws])
        for unit in case.units
    ]
    scaled = evolve(case, units=units)
    result = solve(scaled, Pipeline(recovery="augmented-lagrangian", workers=1))
    assert result.bound == pytest.approx(compute_hull_optimum(limit=560), rel=2e-6)
    assert result.budgets[0].drawn <= 560 * measure * (1 + 1e-6)
    assert not check(scaled, result).violations


def test_stabilizer_does_not_penalize_the_budget_price():
    case = build_capped_case(True, limit=560)
    alpha = 15.0
    dual = cvxpy.Variable(PERIODS - 1)
    pipeline = Pipeline(
        stabilizers=[f"tv:alpha={alpha}"], recovery="augmented-lagrangian", workers=1
    )
    result = solve(case, pipeline)
    shift = np.diff(np.eye(PERIODS), axis=0).T @ dual
    optimum = compute_hull_optimum(True, shift, rules=[cvxpy.abs(dual) <= alpha], limit=560)
    assert result.stabilized_bound == pytest.approx(optimum, rel=2e-6)
    assert not result.demand_shift["co2"].any()
    assert not check(case, result).violations
    gap = result.schedule.objective - result.bound
    assert result.settlement.uplift == pytest.approx(gap, abs=1e-2)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"limit": 200}, "met: at any price, the units draw more than its limit of 200 t"),
        ({"limit": (400, 50), "window": 2}, "met in period 3 to period 4: .* limit of 50 t"),
        ({"minimum": (350, 0), "window": 2}, "met in period 1 .* less than its minimum of 350"),
    ],
)
def test_infeasible_budget_is_named(terms, message):
    with pytest.raises(InfeasibleError, match=f'the budget "co2" cannot be {message}'):
        solve(build_capped_case(**terms), Pipeline(max_iterations=80))


def test_shortage_is_not_attributed_to_a_feasible_budget():
    case = build_capped_case(limit=700)
    balances = [case.balances[0], Balance("reserve", (30, 50, 10, 200)), case.balances[2]]
    with pytest.raises(InfeasibleError, match=r"the balance .* period 4"):
        solve(evolve(case, balances=balances))


def build_mixed_case():
    """Every kind of unit that can draw, with heat as a second commodity."""
    storage = {"max_level": 20, "initial_level": 20, "max_charge": 9, "max_discharge": 9}
    fuel = Draw("gas", curve=[DrawPoint(0, 5), DrawPoint(20, (25, 30)), DrawPoint(50, 90)])
    return Case(
        name="mixed",
        horizon=Horizon(2, 0.5),
        balances=[Balance("energy", (40, 70)), Balance("heat", 6, kind="commodity")],
        units=[
            build_thermal_unit(
                "chp", 50, 20, draws=[evolve(fuel, per_start=2), Draw("heat", -0.5)]
            ),
            RenewableUnit(name="engine", max_output=90, cost=60, draws=[Draw("gas", (0.2, 0.3))]),
            FlexibleDemand(name="dryer", max_demand=30, value=70, draws=[Draw("heat", -1)]),
            StorageUnit(name="cell", **storage, draws=[Draw("cycles", 1, of="discharge")]),
        ],
        couplings=[
            Budget(name="gas", limit=(None, 25), window=0.5, penalty=900, measure="MMBtu"),
            Budget(name="cycles", limit=4),
        ],
    )


def test_draws_of_every_kind_agree_across_oracles():
    case = build_mixed_case()
    result = solve(case, Pipeline(recovery="augmented-lagrangian", workers=1))
    assert result.bound == pytest.approx(solve(case, Pipeline(oracles=["scip:gap=0"])).bound, 2e-6)
    assert result.schedule.objective == pytest.approx(solve_milp(case), rel=1e-6)
    assert [entry.drawn for entry in result.budgets[1:]] == pytest.approx([25, 4])
    assert result.settlement.congestion_rent == 0
    assert result.settlement.coupling_rents["cycles"] == pytest.approx(4 * result.budgets[2].price)
    result.schedule.flows["cycles/supply"][0] += 1
    assert 'budget "cycles": 4.5 MWh is above limit (4)' in check(case, result).violations


@pytest.mark.parametrize("name", ["case.json", "tables"])
def test_draws_and_budgets_round_trip_through_files(tmp_path, name):
    starts = [StartupCost(0, 5), StartupCost(2, 9)]
    unit = evolve(UNITS[1], startup_costs=starts, draws=[Draw("co2", per_start=(1, 2))])
    by_category = evolve(build_capped_case(**BUDGETS["short last window"]), units=[unit])
    for case in (build_mixed_case(), build_capped_case(True, **BUDGETS["periods"]), by_category):
        write_case(case := evolve(case, name="named"), tmp_path / name)
        assert read_case(tmp_path / name) == case


@frozen
class OracleWithoutDraws:
    """An oracle that does not model draws, but accepts any thermal unit."""

    vectorized = True

    def accepts(self, unit, horizon):
        assert not unit.draws
        return isinstance(unit, ThermalUnit)

    def prepare(self, units, horizon):
        return DynamicProgramme().prepare(units, horizon)


def test_oracle_without_draw_support_drops_no_draw():
    result = solve(build_capped_case(True, limit=560), Pipeline(oracles=[OracleWithoutDraws()]))
    assert [oracle.name for oracle in result.pipeline.oracles] == ["OracleWithoutDraws", "dp"]
    assert result.bound == pytest.approx(compute_hull_optimum(True, limit=560), rel=2e-6)


@pytest.mark.parametrize(
    ("draw", "terms", "message"),
    [
        (Draw("c02", 1), {}, 'draws.1..series is "c02", which is no budget .* mean "co2"'),
        (Draw("reserve", 1), {}, "a reserve; to draw on it"),
        (Draw("co2", (1, 2)), {}, "draws.1..rate has 2 values"),
        (Draw("co2", 1, of="level"), {}, 'draws.1..of is "level"'),
        (Draw("co2", per_start=(1, 2)), {}, "per_start has 2 values"),
        (Draw("co2", curve=FUEL[:2]), {}, "curve runs from 60 to 100 MW"),
        (Draw("co2", curve=[*FUEL[:2], DrawPoint(140, 101)]), {}, "curve is not convex"),
        (Draw("co2", 1), {"window": 1.5}, 'budget "co2": window is 1.5 h'),
        (Draw("co2", 1), {"limit": (1, 2)}, "limit has 2 values; .* the 1 windows"),
        (Draw("co2", 1), {"limit": 1, "minimum": 2}, "minimum of 2 is above its limit of 1"),
    ],
)
def test_invalid_draw_or_budget_is_named(draw, terms, message):
    unit = evolve(UNITS[0], draws=[draw])
    budget = Budget(name="co2", **terms)
    with pytest.raises(InputError, match=message):
        evolve(enumerated.CASE, units=[unit], couplings=[budget])
