"""Completing, projecting and refusing schedules that were cleared elsewhere."""

import json

import numpy as np
import pytest
from attrs import evolve, frozen

import steadyprice
from steadyprice import InputError, Pipeline, settle_schedule
from steadyprice.case import (
    Balance,
    Case,
    Horizon,
    Line,
    Mismatch,
    Network,
    RenewableUnit,
    StartupCost,
    StorageUnit,
)
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.formulation.solvers import solve_to_optimality
from steadyprice.protocols import ExternalSchedule, Recovered
from steadyprice.recovery import Market
from steadyprice.settlement.audit import audit_schedule
from steadyprice.settlement.external.completion import complete_schedule
from support.commands import make_cli_runner
from support.inputs import register_component
from support.markets import build_random_market, build_single_bus_case, build_thermal_unit
from support.plants import write_milp_case
from support.rescaled import Units, build_market

SERIAL = Pipeline(workers=1)
OUTPUTS = {"coal": [60, 100, 70], "gas": [0, 30, 0]}


def build_case(demand=(60, 130, 70), extra_units=(), gas_fields=None, **options):
    coal = build_thermal_unit("coal", 100, 20, min_output=40, no_load=100, ramp_up=45)
    gas = build_thermal_unit("gas", 50, 50, min_output=10, no_load=200, **(gas_fields or {}))
    return build_single_bus_case(list(demand), [coal, gas, *extra_units], **options)


def complete_outputs(case, outputs):
    units = {name: {"power": power} for name, power in outputs.items()}
    completed = complete_schedule(normalize_case(case), ExternalSchedule(units=units))
    return completed.recovered, completed.max_adjustment


def solve_milp(case):
    """Return the optimal schedules, their flows and their cost."""
    market = Market.of(case)
    values = solve_to_optimality(market.formulation)
    return market.schedules(values), market.flows(values), market.formulation.cost_of(values)


def compute_objective(case, recovered):
    scaled = normalize_case(case)
    audit = audit_schedule(scaled, (), recovered)
    assert not audit.violations
    return get_scaling(scaled).money * audit.objective


def test_settle_schedule_returns_a_checkable_result_with_all_rules(tmp_path):
    case = build_case()
    result = settle_schedule(case, OUTPUTS, pipeline=SERIAL)
    assert result.schedule.cost == pytest.approx(20 * 230 + 300 + 50 * 30 + 200)
    assert result.schedule.units["gas"]["on"].tolist() == [0, 1, 0]
    assert {"convex-hull", "fixed-commitment", "zero-make-whole"} <= result.rules.keys()
    assert result.rules["fixed-commitment"].prices["energy"] == pytest.approx([20, 50, 20])
    assert result.settlement.fixed_commitment.prices["energy"] == pytest.approx([20, 50, 20])
    assert result.pipeline.recovery is None
    steadyprice.write_result(result, tmp_path)
    stored = steadyprice.read_result(tmp_path)
    assert (stored.schedule.source, stored.schedule.max_adjustment) == ("a Python dict", 0)
    assert not steadyprice.check(case, stored).violations
    for source in (result, tmp_path, tmp_path / "result.json", tmp_path / "schedule.csv"):
        again = settle_schedule(case, source, rules=["convex-hull"], pipeline=SERIAL)
        assert list(again.rules) == ["convex-hull"]
        assert again.settlement.fixed_commitment.prices is None
        assert again.schedule.cost == result.schedule.cost


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("decimals", [2, 12])
def test_completion_of_optimal_outputs_has_the_optimal_cost(seed, decimals):
    case = build_random_market(seed, buses=3)
    schedules, _, optimum = solve_milp(case)
    outputs = {name: series["power"].round(decimals) for name, series in schedules.items()}
    recovered, adjustment = complete_outputs(case, outputs)
    assert adjustment <= 0.5 * 10.0**-decimals + 1.1e-4
    assert compute_objective(case, recovered) == pytest.approx(optimum, rel=1e-3 / decimals**2)


@pytest.mark.parametrize("units", [Units(), Units(1e3, 1e2, 1e3, 1e-2), Units(power=1e-3)])
def test_completion_covers_storage_valleys_reserves_and_budgets_at_any_scale(units):
    schedules, _, optimum = solve_milp(build_market(0))
    case = build_market(0, units)
    factors = {unit.name: units.get_amount(unit.ports[0]) for unit in case.units}
    decimals = 3 if units.power >= 1 else 6
    outputs = {name: (factors[name] * schedules[name]["power"]).round(decimals) for name in factors}
    recovered, _ = complete_outputs(case, outputs)
    assert compute_objective(case, recovered) == pytest.approx(units.money * optimum, rel=1e-4)


def test_completion_covers_a_unit_without_an_audit(tmp_path):
    write_milp_case(tmp_path)
    case = steadyprice.read_case(tmp_path / "case.json")
    case = evolve(case, balances=case.balances[:1])
    outputs = {"own": [0, 80, 60], "imports": [20, 10, 0]}
    result = settle_schedule(case, outputs, rules=["fixed-commitment"], pipeline=SERIAL)
    assert result.schedule.units["own"]["on"] == pytest.approx([0, 1, 1])
    assert result.rules["fixed-commitment"].error is None


@pytest.mark.parametrize(
    ("startup_cost", "reserve", "expected"),
    [(0, 0, [1, 0, 1]), (500, 0, [1, 1, 1]), (0, [0, 60, 0], [1, 1, 1])],
)
def test_commitment_at_zero_output_is_the_cheapest_feasible_one(startup_cost, reserve, expected):
    starts = [StartupCost(0, startup_cost)]
    peaker = build_thermal_unit("peaker", 50, 90, no_load=10, startup_costs=starts)
    coal = build_thermal_unit("coal", 100, 20, min_output=40)
    case = build_single_bus_case([110, 60, 110], [coal, peaker], reserve=reserve)
    recovered, _ = complete_outputs(case, {"coal": [100, 60, 100], "peaker": [10, 0, 10]})
    assert recovered.units["peaker"]["on"] == pytest.approx(expected)


@pytest.mark.parametrize("mismatch", [None, Mismatch(shortage_cost=1e3, surplus_cost=1e3)])
def test_rounding_is_projected_and_leaves_no_mismatch(mismatch):
    case = build_case([60.004, 130.003, 69.996], mismatch=mismatch)
    recovered, adjustment = complete_outputs(case, OUTPUTS)
    assert adjustment == pytest.approx(0.004)
    assert recovered.units["coal"]["power"] == pytest.approx([60.004, 100, 69.996])
    assert recovered.units["gas"]["power"] == pytest.approx([0, 30.003, 0])


def test_real_shortage_leaves_the_outputs_unchanged():
    case = build_case([60, 140, 70], mismatch=Mismatch(shortage_cost=1e3))
    recovered, adjustment = complete_outputs(case, OUTPUTS)
    assert adjustment == 0
    assert compute_objective(case, recovered) == pytest.approx(6600 + 10 * 1e3)


STORE = StorageUnit(name="store", max_level=20, initial_level=5, max_charge=20, max_discharge=20)


@pytest.mark.parametrize(
    ("case", "changes", "expected"),
    [
        (
            build_case(),
            {"coal": [60, 110, 70]},
            r'"coal".* 110 is above max_output \(100\) in period 2',
        ),
        (build_case(), {"coal": [60, 100.05, 70]}, r'"coal": power of 100.05 in period 2 is 0.05 '),
        (build_case(), {"gas": [5, 30, 0]}, r'"gas".* 5 is below min_output \(10\) in period 1'),
        (build_case(), {"coal": [50, 100, 70]}, r'"coal".* 50 is above ramp_up \(45\) in period 2'),
        (build_case(gas_fields={"min_up": 2}), {}, r'"gas": stops after 1 h.* in period 3'),
        (build_case(), {"gas": [0, 25, 0]}, r'"energy": supply is 5 MW too low in period 2'),
        (build_case(reserve=[0, 30, 0]), {}, r'"reserve": supply is 10 MW too low in period 2'),
        (
            build_case(extra_units=[STORE]),
            {"store": [0, 8, 0]},
            r'"store": power of . in period . is 3 ',
        ),
        (build_case(), {"gass": [0, 0, 0]}, r'no unit "gass". Did you mean "gas"\?'),
        (build_case(), {"gas": [0, 30]}, r'"gas": power has the shape \(2,\); expected 3'),
        (build_case(), {"gas": [0, np.inf, 0]}, r'"gas": power is inf in period 2'),
        (build_case(), {"gas": [0, np.nan, 0]}, r'Unit "gas" has no output for period 2'),
        (
            build_case(mismatch=Mismatch(shortage_cost=1e3)),
            {"gas": [0, np.nan, 0]},
            r'"gas" has no output for period 2, and the other outputs miss the demand by 30 MW',
        ),
    ],
)
def test_invalid_schedule_is_refused_with_its_location(case, changes, expected):
    with pytest.raises(InputError, match=expected):
        complete_outputs(case, OUTPUTS | changes)


def test_schedule_of_commitments_dispatches_the_other_units_at_least_cost():
    case = build_case(extra_units=[RenewableUnit(name="wind", max_output=15)])
    commitments = {"coal": {"on": [1, 1, 1]}, "gas": {"on": [0, 1, 0]}}
    units = complete_schedule(case, ExternalSchedule(units=commitments)).recovered.units
    # Wind is curtailed in period 1, so that coal can ramp up to its maximum in period 2.
    assert units["wind"]["power"] == pytest.approx([5, 15, 15])
    assert units["coal"]["power"] == pytest.approx([55, 100, 55])
    with pytest.raises(InputError, match='unit "gas" has no commitment'):
        complete_schedule(case, ExternalSchedule(units={"coal": commitments["coal"]}))


def test_rule_names_in_other_spellings_are_accepted_or_suggested():
    assert Pipeline(rules="ALL").rules == Pipeline(rules="all").rules
    with pytest.raises(InputError, match='Did you mean "fixed-commitment"'):
        Pipeline(rules="LMP")


def test_result_with_another_period_length_is_refused():
    result = settle_schedule(build_case(), OUTPUTS, rules="convex-hull", pipeline=SERIAL)
    with pytest.raises(InputError, match="periods of 1 h, and the case has periods of 2 h"):
        settle_schedule(evolve(build_case(), horizon=Horizon(3, 2.0)), result)


def test_overloaded_line_is_refused():
    case = Case(
        horizon=Horizon(1),
        balances=[Balance("energy:a", 0), Balance("energy:b", 50)],
        units=[RenewableUnit(name=bus, bus=bus, max_output=60) for bus in "ab"],
        network=Network(lines=[Line(name="ab", source="a", target="b", susceptance=1, limit=30)]),
    )
    with pytest.raises(InputError, match=r'"ab": flow of 45 is above its limit \(30\) in period 1'):
        complete_outputs(case, {"a": [45], "b": [5]})


def test_missing_unit_is_off_or_at_its_only_output():
    must_take = RenewableUnit(name="river", min_output=5, max_output=5)
    recovered, _ = complete_outputs(build_case([65, 95, 75], [must_take]), {"coal": [60, 90, 70]})
    assert recovered.units["gas"]["power"].tolist() == [0, 0, 0]
    assert recovered.units["river"]["power"].tolist() == [5, 5, 5]


def test_recovery_without_commitments_gets_fixed_commitment_prices():
    case = build_case(extra_units=[evolve(STORE, exclusive=True, max_discharge=2)])
    schedules, flows, _ = solve_milp(case)

    @frozen
    class StoredRecovery:
        def recover(self, problem):
            return Recovered(units=schedules, flows=flows, shifts=None)

    result = steadyprice.solve(case, evolve(SERIAL, recovery=StoredRecovery()))
    assert result.settlement.fixed_commitment.prices["energy"] == pytest.approx([20, 50, 20])


def test_reader_plugin_supplies_a_schedule(monkeypatch, tmp_path):
    schedule = ExternalSchedule(units={name: {"power": power} for name, power in OUTPUTS.items()})

    @frozen
    class SolutionReader:
        def recognizes(self, source):
            return False

        def read(self, source):
            raise NotImplementedError

        def read_schedule(self, source, case):
            return schedule if source.content == b"solution" else None

        def convert_schedule(self, model, case):
            return schedule if model is Ellipsis else None

    register_component(monkeypatch, "reader", "solution", SolutionReader, priority=1)
    (tmp_path / "day.sol").write_bytes(b"solution")
    for source in (tmp_path / "day.sol", ...):
        result = settle_schedule(build_case(), source, rules=["convex-hull"], pipeline=SERIAL)
        assert result.schedule.cost == pytest.approx(6600)


def test_settle_command_prints_a_result_and_protects_its_input(tmp_path, capsys):
    run_command = make_cli_runner(capsys)
    steadyprice.write_case(build_case(), tmp_path / "case.json")
    table = tmp_path / "out" / "schedule.csv"
    table.parent.mkdir()
    table.write_text("period,coal,gas\n1,60,0\n2,100.004,30\n3,70,0\n")
    arguments = "settle", tmp_path / "case.json", "--schedule", table, "--workers", 1
    document = json.loads(run_command(*arguments, "--json").stdout)
    assert document["schedule"]["max_adjustment"] == pytest.approx(0.004)
    assert "convex-hull" in document["rules"]
    assert run_command(*arguments, "--out", table.parent).exit_code == 2
    assert table.read_text().startswith("period,coal,gas")
    table.write_text("period,coal,gaz\n1,60,0\n2,100,30\n3,70,0\n")
    refused = run_command(*arguments)
    assert refused.exit_code == 2
    assert 'Did you mean "gas"?' in refused.stderr
