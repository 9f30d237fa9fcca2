"""`solve_stochastic`: prices, schedules, the two-stage settlement and the VSS."""

import attrs
import numpy as np
import pytest
from attrs import evolve

from steadyprice import (
    CaseWarning,
    InfeasibleError,
    InputError,
    Pipeline,
    check,
    read_result,
    settle_schedule,
    solve,
    solve_stochastic,
    write_result,
)
from steadyprice.api.stochastic import solve as solve_module
from steadyprice.case import Budget, Draw, Mismatch, StorageUnit, ThermalUnit
from steadyprice.results.files import serialize_result
from support.markets import build_random_market, build_single_bus_case, build_thermal_unit
from support.two_stage import build_peaker_scenarios, build_random_scenarios, solve_two_stage_hull

PRICING = Pipeline(workers=1)
RECOVERY = Pipeline(recovery="augmented-lagrangian:gap=0", workers=1)
PROBABILITIES = [0.5, 0.3, 0.2]


def approx(expected):
    return pytest.approx(expected, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize(("power", "hours"), [(1.0, 1.0), (1e6, 0.5)])
def test_peaker_market_matches_the_hand_calculation(power, hours):
    cases = build_peaker_scenarios(power=power, hours=hours)
    result = solve_stochastic(cases, RECOVERY)
    low, high = result.scenarios.values()
    prices = [power * record.prices["energy"][0] for record in (low, high, result)]
    assert prices == approx([20, 70, 32.5])
    assert result.demand["energy"] / power == approx([77.5])

    def assert_amounts(actual, expected):
        assert np.array(actual) / hours == pytest.approx(expected, abs=0.05)

    assert_amounts([result.bound, result.schedule.objective], [2300, 2700])
    assert_amounts([low.schedule.objective, high.schedule.objective], [2000, 4800])
    assert result.schedule.units["Peak"]["on"].tolist() == [1]
    assert result.schedule.units["Peak"]["power"] / power == approx([15])
    # Forward revenue, deviation revenue, cost, profit and make-whole payment.
    assert_amounts(attrs.astuple(low.settlement.units["Peak"]), [487.5, -300, 1000, -812.5, 812.5])
    assert_amounts(attrs.astuple(high.settlement.units["Peak"]), [487.5, 3150, 2800, 837.5, 0])
    assert_amounts(attrs.astuple(low.settlement.units["Base"]), [2031.25, -250, 1000, 781.25, 0])
    assert_amounts([low.settlement.load_payment, high.settlement.load_payment], [1968.75, 8293.75])
    peak = result.settlement.units["Peak"]
    assert_amounts([peak.profit, peak.make_whole, peak.lost_opportunity], [-400, 609.375, 400])
    assert_amounts([result.settlement.total.make_whole, result.settlement.uplift], [609.375, 400])
    # The mean demand of 77.5 MW leaves Peak off, so `high` sheds 60 MW.
    vss = result.vss
    assert_amounts([vss.mean_scenario_cost, *vss.costs.values()], [1550, 1000, 14000])
    assert_amounts([vss.expected_cost, vss.value, vss.bound], [4250, 1550, 1550])
    assert check(cases, result).violations == ()


def test_vss_is_infinite_if_the_mean_commitment_cannot_serve_a_scenario():
    result = solve_stochastic(build_peaker_scenarios(shortage_cost=None), RECOVERY)
    assert (result.vss.value, result.vss.infeasible_scenarios) == (None, ("high",))
    assert result.vss.costs == approx({"low": 1000})
    assert "infinite" in result.describe_vss()[0]
    assert "high (probability 0.25)" in result.describe_vss()[0]


@pytest.mark.parametrize("option", [{"fast_start": 0}, {"second_stage": "Peak"}])
def test_second_stage_unit_commits_in_each_scenario(option):
    cases = build_peaker_scenarios()
    result = solve_stochastic(cases, RECOVERY, **option)
    assert [result.bound, result.schedule.objective] == approx([1850, 1950])
    assert [s.schedule.units["Peak"]["on"][0] for s in result.scenarios.values()] == [0, 1]
    assert result.vss.value == pytest.approx(0, abs=1e-3)
    assert check(cases, result).violations == ()


@pytest.mark.parametrize(("seed", "buses"), [(1, 1), (2, 3)])
def test_random_market_matches_enumeration(seed, buses):
    cases = build_random_scenarios(seed, buses=buses, periods=2, min_up=2)
    result = solve_stochastic(cases, RECOVERY, probabilities=PROBABILITIES)
    hull = solve_two_stage_hull(cases.values(), PROBABILITIES)
    optimum = solve_two_stage_hull(cases.values(), PROBABILITIES, integer=True)
    assert [result.bound, result.schedule.objective] == pytest.approx([hull, optimum], rel=1e-5)
    assert result.settlement.uplift == pytest.approx(optimum - hull, abs=2e-5 * optimum)
    assert check(cases, result).violations == ()
    assert bool(result.binding_limits) == (buses > 1)

    scenarios = result.scenarios.values()
    for name, account in result.settlement.units.items():
        profits = [scenario.settlement.units[name].profit for scenario in scenarios]
        assert np.dot(PROBABILITIES, profits) == pytest.approx(account.profit, abs=1e-6)
        losses = np.maximum(np.negative(profits), 0)
        assert np.dot(PROBABILITIES, losses) == pytest.approx(account.make_whole, abs=1e-6)
    for name, case in cases.items():
        units = [
            evolve(unit, forced=tuple(on > 0.5 for on in result.vss.commitment[unit.name].tolist()))
            if isinstance(unit, ThermalUnit)
            else unit
            for unit in case.units
        ]
        assert result.vss.costs[name] == approx(solve(evolve(case, units=units), PRICING).bound)
    assert result.vss.value > -1e-5 * optimum
    assert result.vss.bound == pytest.approx(result.vss.value, abs=1e-6 * optimum)


@pytest.mark.parametrize(("count", "buses", "stabilizers"), [(1, 1, ()), (2, 3, ()), (2, 1, "tv")])
def test_identical_scenarios_equal_solve(count, buses, stabilizers):
    case = build_random_market(3, buses=buses)
    pipeline = evolve(RECOVERY, stabilizers=stabilizers, compare_plain=True, tolerance=1e-8)
    expected = solve(case, pipeline)
    actual = solve_stochastic([case] * count, pipeline)
    assert actual.stabilized_bound == pytest.approx(expected.stabilized_bound, rel=1e-6)
    assert actual.schedule.objective == pytest.approx(expected.schedule.objective, rel=1e-6)
    assert actual.total_variation == pytest.approx(expected.total_variation, abs=0.05)
    assert actual.settlement.uplift == pytest.approx(expected.settlement.uplift, abs=0.1)
    for record in (actual, *actual.scenarios.values()):
        for name, prices in expected.prices.items():
            np.testing.assert_allclose(record.prices[name], prices, atol=0.02)
        shadow_prices = {(x.line, x.period): x.shadow_price for x in record.binding_limits}
        assert shadow_prices == pytest.approx(
            {(x.line, x.period): x.shadow_price for x in expected.binding_limits}, abs=0.05
        )
    assert (actual.series, actual.branches) == (expected.series, expected.branches)
    assert (actual.plain and actual.plain.prices.keys()) == (
        expected.plain and expected.prices.keys()
    )


def test_automatic_weight_smooths_every_scenario_within_the_loss():
    pipeline = evolve(PRICING, stabilizers="tv:alpha=auto,max_loss=0.01")
    result = solve_stochastic(build_random_scenarios(1, 2, periods=4), pipeline)
    assert 0 < result.plain.loss <= 0.01
    assert result.plain.gain == approx(1 - result.total_variation / result.plain.total_variation)
    assert result.plain.gain > 0.05
    assert solve_stochastic(
        build_peaker_scenarios(), evolve(PRICING, stabilizers="tv")
    ).bound == approx(2300)


def test_stabilizer_limits_the_jumps_of_every_scenario():
    units = [build_thermal_unit("A", 100, 20), build_thermal_unit("B", 100, 60)]
    cases = [build_single_bus_case(demand, units) for demand in ([50, 150], [150, 50])]
    pipeline = evolve(PRICING, stabilizers="max-jump:limit=10")
    result = solve_stochastic(cases, pipeline, probabilities=[0.8, 0.2])
    jumps = [np.diff(scenario.prices["energy"])[0] for scenario in result.scenarios.values()]
    assert jumps == approx([10, -10])
    assert result.total_variation == approx(10)


@pytest.mark.parametrize(("window", "payment"), [("horizon", 0.75 * 812.5 - 150), ("day", 609.375)])
def test_make_whole_window_nets_each_scenario(window, payment):
    """A second day follows that of the peaker market. On it, Peak earns 200 an hour for certain."""
    cases = {}
    for name, case in build_peaker_scenarios().items():
        mismatch = Mismatch(shortage_cost=(200, 42))
        two_days = build_single_bus_case(
            [case.demand[0, 0], 250], case.units, hours=24.0, mismatch=mismatch
        )
        cases[name] = evolve(two_days, scenario_weight=case.scenario_weight)
    result = solve_stochastic(cases, evolve(RECOVERY, make_whole_window=window), vss=False)
    assert result.settlement.total.make_whole == approx(24 * payment)


def test_budgets_and_storage_are_reported_by_scenario():
    units = [
        build_thermal_unit("Coal", 100, 20, draws=[Draw("co2", 1.0)]),
        build_thermal_unit("Gas", 200, 50),
        StorageUnit(name="Battery", max_level=10, max_charge=10, max_discharge=10),
    ]
    budget = Budget(name="co2", limit=120)
    cases = {
        name: evolve(build_single_bus_case(demand, units[1:]), units=units, couplings=[budget])
        for name, demand in (("low", [40, 40]), ("high", [90, 90]))
    }
    result = solve_stochastic(cases, RECOVERY)
    windows = [record.budgets[0] for record in (*result.scenarios.values(), result)]
    assert [window.price for window in windows] == pytest.approx([0, 30, 15], abs=1e-3)
    assert [window.drawn for window in windows] == approx([80, 120, 100])
    assert result.settlement.coupling_rents == approx({"co2": 1800})
    values = [
        record.storage_values["Battery"][0] for record in (*result.scenarios.values(), result)
    ]
    assert values == pytest.approx([20, 50, 35], abs=1e-3)
    assert list(result.settlement.units) == ["Coal", "Gas", "Battery"]
    assert check(cases, result).violations == ()


def test_mismatch_of_one_scenario_does_not_cancel_that_of_another():
    unit = build_thermal_unit("A", 60, 20, min_output=40, forced=True)
    mismatch = Mismatch(shortage_cost=100, surplus_cost=100)
    cases = [build_single_bus_case([mw], [unit], mismatch=mismatch) for mw in (30, 70)]
    assert solve_stochastic(cases, RECOVERY, vss=False).describe_mismatch() == [
        "10 MWh of surplus energy, in period 1 of scenario 1",
        "10 MWh of demand unserved, in period 1 of scenario 2",
    ]


def test_zero_probability_scenario_is_omitted_with_a_warning():
    cases = build_peaker_scenarios(shortage_cost=None)
    with pytest.warns(CaseWarning, match="probability 0.*: high"):
        result = solve_stochastic(cases, RECOVERY, probabilities=[1, 0])
    assert (list(result.scenarios), result.schedule.objective) == (["low"], approx(1000))
    assert check(cases, result).violations == ()


def test_result_files_round_trip(tmp_path):
    cases = build_random_scenarios(2, 2, buses=3, periods=2)
    result = solve_stochastic(cases, RECOVERY)
    names = {path.stem for path in write_result(result, tmp_path)}
    assert names >= {f"scenario_{name}" for name in ("summary", "prices", "schedule", "flows")}
    loaded = read_result(tmp_path)
    assert serialize_result(loaded) == serialize_result(result)
    assert b"@" not in serialize_result(result)
    frames = loaded.to_pandas()
    prices = frames["scenario_prices"].query("scenario == 's1'")["energy:b2"]
    assert prices.tolist() == result.scenarios["s1"].prices["energy:b2"].tolist()
    assert frames["scenario_summary"]["cost"].mean() == approx(result.schedule.objective)
    assert loaded.frames()["scenario_settlement"].loc[("s0", "G1"), "cost"] >= 0
    assert "two-stage" in repr(loaded)


def test_warm_start_from_a_two_stage_or_a_deterministic_result():
    cases = build_random_scenarios(2, 2, buses=3)
    result = solve_stochastic(cases, PRICING)
    restarted = solve_stochastic(cases, evolve(PRICING, max_iterations=1), warm_start=result)
    assert restarted.bound == pytest.approx(result.bound, rel=1e-6)
    restarted = solve_stochastic(cases, PRICING, warm_start=solve(cases["s0"], warm_start=result))
    assert restarted.bound == pytest.approx(result.bound, rel=1e-5)


@pytest.mark.parametrize("error", [KeyboardInterrupt, TimeoutError])
def test_abort_during_the_vss_keeps_the_schedule(monkeypatch, error):
    def raise_error(*_):
        raise error

    monkeypatch.setattr(solve_module, "_solve_dispatch", raise_error)
    result = solve_stochastic(build_peaker_scenarios(), RECOVERY)
    assert result.schedule.objective == approx(2700)
    expected = ("converged", ["unknown: the time limit ran out"])
    if error is KeyboardInterrupt:
        expected = ("interrupted", [])
    assert (result.status, result.describe_vss()) == expected


def test_settle_takes_one_scenario_but_not_the_expectation():
    cases = build_peaker_scenarios()
    result = solve_stochastic(cases, RECOVERY, vss=False)
    with pytest.raises(InputError, match="an expectation over scenarios"):
        settle_schedule(cases["low"], result)
    settled = settle_schedule(cases["low"], result.select_scenario("low"), rules="convex-hull")
    assert settled.settlement.uplift == approx(1000)


@pytest.mark.parametrize(
    "setting",
    [{"rules": "all"}, {"explain": True}, {"ensemble": 3}, {"stabilizers": "tv:alpha=robust"}],
)
def test_unsupported_pipeline_setting_is_rejected(setting):
    with pytest.raises(InputError, match="a two-stage solve does not support"):
        solve_stochastic(build_peaker_scenarios(), Pipeline(**setting))


def test_infeasible_balance_is_named_with_its_scenario():
    unit = build_thermal_unit("only", 100, 20, min_output=50)
    cases = {name: build_single_bus_case([mw], [unit]) for name, mw in (("low", 10), ("high", 80))}
    with pytest.raises(InfeasibleError, match=r'the balance "energy" of scenario "(low|high)"'):
        solve_stochastic(cases, PRICING)


def test_scenarios_in_different_currencies_are_rejected():
    low, high = build_peaker_scenarios().values()
    cases = {"low": evolve(low, currency="€"), "high": evolve(high, currency="USD")}
    with pytest.raises(InputError, match='"low" is in €, and "high" is in USD'):
        solve_stochastic(cases, PRICING)
