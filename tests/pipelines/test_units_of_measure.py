"""No result depends on the units of measure of power, of the currency or of a commodity."""

import functools
import re
import warnings
from pathlib import Path

import highspy
import numpy as np
import pytest
from attrs import evolve
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from steadyprice import CaseWarning, Pipeline, check, read_case, roll, solve, sweep
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    CostPoint,
    Draw,
    Horizon,
    Link,
    Network,
    RenewableUnit,
    StorageUnit,
    ThermalUnit,
)
from steadyprice.formulation.solvers import compute_optimal_cost
from steadyprice.recovery import Market, write_mps
from steadyprice.results.budgets import build_budget_windows
from support.big_m_markets import build_mixed_market
from support.rescaled import Units, build_market
from support.sample import select_sample

FAULTS = Path(__file__).parents[1] / "faults"
RECOVERY = "augmented-lagrangian"
TINY_POWER = Units(power=1e-9, money=1e9, co2=1e9, oil=1e-9)
HUGE_POWER = Units(power=1e9, money=1e-9, co2=1e-9, oil=1e9)

any_units = st.builds(Units, *[st.sampled_from(10.0 ** np.arange(9, -10, -1)).map(float)] * 4)


def use_seeded_examples(example_count):
    phases = [Phase.explicit, Phase.generate]
    return settings(max_examples=example_count, derandomize=True, deadline=None, phases=phases)


def solve_serially(case, **options):
    return solve(case, Pipeline(executor="serial", workers=1, **options))


@functools.cache
def solve_reference(seed, **options):
    return solve_serially(build_market(seed), **options)


@functools.cache
def compute_optimum():
    return compute_optimal_cost(Market.of(build_market(0)).formulation)


def assert_same_prices(result, reference, units, tolerance):
    for name, expected in reference.prices.items():
        prices = result.prices[name] * units.get_amount(name) / units.money
        np.testing.assert_allclose(prices, expected, rtol=tolerance, atol=100 * tolerance)


def solve_mps(path):
    """Return the optimum under HiGHS's default settings, times the factor that the file states."""
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) == highspy.HighsStatus.kOk
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    factor = re.search(r"^\* objective (\S+)$", path.read_text(), re.MULTILINE)
    return solver.getObjectiveValue() * (float(factor[1]) if factor else 1.0)


@pytest.mark.parametrize("master", ["proximal", "level", "doubly-stabilized", "boxstep"])
@use_seeded_examples(2)
@example(seed=0, units=TINY_POWER)
@given(seed=st.integers(0, 1), units=any_units)
def test_prices_are_the_same_in_any_units(master, seed, units):
    reference = solve_reference(seed, tolerance=1e-8)
    result = solve_serially(build_market(seed, units), master=master, tolerance=1e-8)
    assert result.status == "converged"
    assert result.bound / units.money == pytest.approx(reference.bound, rel=1e-7)
    assert result.budgets[0].price * units.co2 / units.money == pytest.approx(
        reference.budgets[0].price, rel=1e-3
    )
    # Some prices are not unique, so the others must give the optimal value of the reference.
    prices = {name: p * units.get_amount(name) / units.money for name, p in result.prices.items()}
    pipeline = Pipeline(executor="serial", workers=1, max_iterations=1, accuracy="fixed")
    evaluated = solve(build_market(seed), pipeline, warm_start=evolve(reference, prices=prices))
    assert evaluated.history[0].estimate == pytest.approx(reference.bound, rel=1e-7)


@pytest.mark.parametrize("units", select_sample([TINY_POWER, HUGE_POWER], 1))
def test_subgradient_master_reaches_the_same_prices_in_any_units(units):
    result = solve_serially(build_capped_case(units), master="subgradient", tolerance=1e-4)
    assert result.bound / units.money == pytest.approx(5600, rel=1e-3)
    assert result.prices["energy"] / units.price == pytest.approx(65, rel=2e-2)


@pytest.mark.parametrize("units", [TINY_POWER, HUGE_POWER])
def test_recovery_and_check_verdict_are_the_same_in_any_units(units):
    reference = solve_reference(0, recovery=RECOVERY)
    case = build_market(0, units)
    result = solve_serially(case, recovery=RECOVERY)
    schedule = result.schedule
    assert schedule.objective / units.money == pytest.approx(reference.schedule.objective, rel=2e-4)
    assert result.settlement.uplift / units.money == pytest.approx(
        reference.settlement.uplift, rel=1e-2
    )
    assert schedule.describe_mismatch(case.horizon, result.series) == []
    verdict = check(case, result)
    assert verdict.violations == ()
    assert verdict.objective == pytest.approx(schedule.objective, rel=1e-9, abs=0)

    drawn = result.budgets[0].drawn
    tighter_budget = evolve(case.couplings[0], limit=0.9999 * drawn)
    tighter_case = evolve(case, couplings=[tighter_budget, case.couplings[1]])
    [violation] = check(tighter_case, result).violations
    assert f"is above limit ({0.9999 * drawn:.9g})" in violation
    # The tank empties in any one of the periods, at the same cost.
    limits = [("wind", "max_output", "power"), ("tank", "max_discharge", "discharge")]
    for name, field, series in limits:
        limit = 0.9999 * schedule.units[name][series]
        violations = check(case.change_unit(name, **{field: limit}), result).violations
        first_limit = limit[limit > 1e-6 * limit.max()][0]
        assert any(f"is above {field} ({first_limit:.9g})" in text for text in violations)
    violations = check(case.scale_demand(1.0001, "energy:a"), result).violations
    assert any("mismatch is stated as" in text for text in violations)


@use_seeded_examples(2)
@example(units=TINY_POWER)
@example(units=HUGE_POWER)
@given(units=any_units)
def test_exported_optimum_is_the_same_in_any_units(tmp_path_factory, units):
    path = tmp_path_factory.mktemp("export") / "case.mps"
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_mps(build_market(0, units), path)
    assert solve_mps(path) / units.money == pytest.approx(compute_optimum(), rel=2e-4)
    assert bool(caught) == ("* objective" in path.read_text()) == (units.money < 1e-6)


@pytest.mark.parametrize("units", [TINY_POWER, HUGE_POWER])
@pytest.mark.parametrize(
    "build_stabilizer",
    [
        lambda units: f"tv:alpha={8 * units.power}",
        lambda units: f"tv:limit={10 * units.price}",
        lambda units: f"squared-jump:alpha={0.3 * units.power / units.price}",
    ],
    ids=["weight", "limit", "squares"],
)
def test_stabilizer_options_are_in_the_users_units(units, build_stabilizer):
    def build_case(units):
        return evolve(
            build_capped_case(units), couplings=[Budget(name="co2", limit=1e3 * units.co2)]
        ).scale_demand([1, 1.5])

    reference = solve_serially(
        build_case(Units()), stabilizers=build_stabilizer(Units()), tolerance=1e-8
    )
    assert np.abs(reference.demand_shift["energy"]).min() > 1
    case = build_case(units)
    result = solve_serially(
        case, stabilizers=build_stabilizer(units), tolerance=1e-8, recovery=RECOVERY
    )
    assert result.stabilized_schedule.feasible
    assert result.stabilized_bound / units.money == pytest.approx(
        reference.stabilized_bound, rel=1e-6
    )
    assert_same_prices(result, reference, units, 2e-3)
    assert check(case, result).violations == ()


def test_observer_checkpoint_and_warm_start_use_the_users_units(tmp_path):
    case = build_market(0, HUGE_POWER, with_valley=False)
    pipeline = Pipeline(workers=1)
    path = tmp_path / "checkpoint.npz"
    iterations = []
    result = solve(case, pipeline, observer=iterations.append, checkpoint=path)
    assert tuple(iterations) == result.history
    assert iterations[-1].estimate == pytest.approx(result.estimate, rel=1e-9, abs=0)
    with np.load(path) as archive:
        np.testing.assert_array_equal(archive["prices"], list(result.prices.values()))
    resumed = solve(case, pipeline, checkpoint=path, resume=True)
    assert resumed.history[: len(iterations)] == result.history
    assert resumed.bound == pytest.approx(result.bound, rel=1e-6, abs=0)
    warm = solve(case, pipeline, warm_start=result)
    assert warm.history[0].estimate == pytest.approx(result.estimate, rel=1e-6, abs=0)


def test_price_analysis_and_sweep_use_the_users_units():
    def run_analysis(units):
        scenarios = {"high": {"energy:a": np.full(3, 95 * units.power)}}
        pipeline = Pipeline(workers=1, explain=True, ranges=True, scenarios=scenarios)
        return sweep(build_market(0, units, with_valley=False), pipeline, [5 * units.power])

    units = TINY_POWER
    reference = run_analysis(Units())
    result = run_analysis(units)
    assert_same_prices(result.sweep[0], reference.sweep[0], units, 2e-3)
    assert_same_prices(result.members[0], reference.members[0], units, 2e-3)
    assert result.price_ranges["energy:a"].high / units.price == pytest.approx(
        reference.price_ranges["energy:a"].high, rel=1e-2
    )
    assert result.flow_limits["engine"] == pytest.approx(40 * units.oil, abs=0)
    assert [(b.line, b.limit / units.power) for b in result.binding_limits] == [
        (b.line, pytest.approx(b.limit)) for b in reference.binding_limits
    ]
    explanation = next(e for e in result.explanations if e.series == "energy:a")
    assert explanation.price == result.prices[explanation.series][0]
    assert sum(part.amount for part in explanation.parts) == pytest.approx(explanation.price)
    assert explanation.sentence.startswith(f"{explanation.price:,.2f}")


def test_roll_costs_the_same_in_any_units():
    def compute_cost(units):
        case = build_market(0, units, with_valley=False)
        schedule = roll(case, Pipeline(workers=1, recovery=RECOVERY), window=4).schedule
        assert schedule.feasible
        return schedule.objective / units.money

    assert compute_cost(TINY_POWER) == pytest.approx(compute_cost(Units()), rel=1e-3)


@pytest.mark.parametrize("seed", [1, 2])
def test_recovery_succeeds_with_large_costs_on_mixed_markets(seed):
    reference = solve_serially(build_mixed_market(seed), recovery=RECOVERY)
    currency_factor = (1e2, 1e4)[seed % 2]
    result = solve_serially(build_mixed_market(seed, currency_factor), recovery=RECOVERY)
    assert result.schedule.feasible
    assert result.schedule.objective / currency_factor == pytest.approx(
        reference.schedule.objective, rel=1e-3
    )


@pytest.mark.parametrize("shortage_factor", [1, 1e5, 1e8])
def test_recovery_solves_a_quadratic_dispatch_with_large_costs(shortage_factor):
    case = read_case(FAULTS / "recovery-lp-fails.json")
    bus = case.balances[0]
    mismatch = evolve(bus.mismatch, shortage_cost=shortage_factor * bus.mismatch.shortage_cost)
    case = evolve(case, balances=[evolve(bus, mismatch=mismatch), *case.balances[1:]])
    result = solve_serially(case, recovery=RECOVERY)
    assert result.schedule.cost == pytest.approx(159_440_000, rel=1e-6)
    assert check(case, result)


def build_capped_case(units):
    def build_plant(name, min_output, marginal_cost, rate):
        low = min_output * units.power
        high = 100 * units.power
        curve = [CostPoint(output, marginal_cost * units.price * output) for output in (low, high)]
        draws = [Draw("co2", rate * units.co2 / units.power)]
        return ThermalUnit(
            name=name, min_output=low, max_output=high, cost_curve=curve, draws=draws
        )

    return Case(
        horizon=Horizon(2),
        balances=[Balance("energy", np.array([40, 100]) * units.power)],
        units=[build_plant("coal", 30, 20, 0.9), build_plant("gas", 20, 45, 0.4)],
        couplings=[Budget(name="co2", limit=70 * units.co2)],
    )


def test_budget_in_megatonnes_is_enforced():
    case = build_capped_case(Units(co2=1e-6))
    result = solve_serially(case, recovery=RECOVERY)
    assert result.bound == pytest.approx(5600)
    assert result.schedule.cost == pytest.approx(6300)
    assert result.budgets[0].drawn == pytest.approx(56e-6)


def test_check_and_budget_table_show_an_excess_in_megatonnes():
    case = build_capped_case(Units(co2=1e-6))
    loose_case = evolve(case, couplings=[Budget(name="co2", limit=71e-6)])
    result = solve_serially(loose_case, recovery=RECOVERY)
    schedule = evolve(
        result.schedule,
        flows={"co2/supply": result.schedule.flows["co2/supply"] - 0.5e-6},
        mismatch=result.schedule.mismatch | {"co2": result.schedule.mismatch["co2"] + 0.5e-6},
    )
    violations = check(case, evolve(result, schedule=schedule)).violations
    assert 'balance "co2": supply is 5e-07 MW too low in period 1' in violations
    [window] = build_budget_windows(case, np.zeros((2, 2)), schedule)
    assert window.drawn == pytest.approx(71e-6)


def test_budget_beside_a_large_pypsa_store_gets_its_price():
    result = solve_serially(read_case(FAULTS / "budget-large-store"), recovery=RECOVERY)
    assert result.status == "converged"
    assert result.bound == pytest.approx(5000)
    assert result.schedule.cost == pytest.approx(5000)
    assert result.budgets[0].price == pytest.approx(80, rel=1e-5)


def build_oil_case(tank, link_limit, oil=1.0, cap=50.0):
    return Case(
        horizon=Horizon(3),
        balances=[Balance("energy:hub", 40), Balance("energy:oil", 0, kind="commodity")],
        units=[RenewableUnit(name="imports", bus="hub", max_output=50, cost=75), tank],
        network=Network(
            links=[
                Link(
                    name="engine",
                    source="oil",
                    target="hub",
                    max_flow=link_limit,
                    efficiency=0.4 / oil,
                )
            ]
        ),
        couplings=[Budget(name="cap", limit=cap)],
    )


@pytest.mark.parametrize("size", [4e3, 1e5, 1e9])
def test_budget_on_the_final_level_of_a_large_store_gets_its_price(size):
    tank = StorageUnit(
        name="tank",
        bus="oil",
        max_level=size,
        initial_level=size,
        max_charge=0,
        max_discharge=size,
        discharge_cost=10,
        draws=[Draw("cap", [0, 0, -0.25], of="level")],
    )
    result = solve_serially(build_oil_case(tank, 200, cap=50 - 0.25 * size))
    assert (result.status, result.bound) == ("converged", pytest.approx(5000))
    assert result.prices["cap"] == pytest.approx(80, rel=1e-5)


@pytest.mark.parametrize("oil", [1e-9, 1e9])
def test_unlimited_capacity_does_not_bind_in_any_unit_of_a_commodity(oil):
    draws = [Draw("cap", 0.25 / oil)]
    well = RenewableUnit(name="well", bus="oil", max_output=np.inf, cost=10 / oil, draws=draws)
    result = solve_serially(build_oil_case(well, np.inf, oil))
    assert (result.status, result.bound) == ("converged", pytest.approx(5000))


def test_export_keeps_coefficients_below_the_solvers_threshold(tmp_path):
    case = Case(
        horizon=Horizon(3, 1000.0),
        balances=[Balance("energy", [60_000, 140_000, 90_000])],
        units=[
            RenewableUnit(name="cheap", max_output=1e5, cost=20, draws=[Draw("cap", 7.5e-10)]),
            RenewableUnit(name="peak", max_output=5e5, cost=100),
        ],
        couplings=[Budget(name="cap", limit=0.1)],
    )
    with warnings.catch_warnings(action="error", category=CaseWarning):
        write_mps(case, tmp_path / "case.mps")
    assert solve_mps(tmp_path / "case.mps") == pytest.approx(18_333_333_333.33, rel=1e-9)
