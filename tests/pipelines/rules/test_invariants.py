"""What holds under every pricing rule, on seeded tiny markets."""

import functools

import numpy as np
import pytest
from attrs import evolve

from steadyprice import settle_schedule, write_case
from steadyprice.case import Budget, Draw, StartupCost, StorageUnit, ThermalUnit
from steadyprice.testing.reference import compute_optimal_schedules
from support.commands import make_cli_runner
from support.hull import compute_hull_optimum
from support.markets import build_random_market
from support.meshes import build_random_mesh

RELATIVE_TOLERANCE = 3e-6
"""A fraction of the schedule's cost: a few times the tolerance of the dual solves."""


def add_storage(case):
    battery = StorageUnit(
        name="battery", max_level=25, max_charge=15, max_discharge=20, bus=case.units[0].bus
    )
    return evolve(case, units=[*case.units, battery])


def add_budget(case):
    units = [
        evolve(unit, draws=[Draw("co2", rate=0.5)]) if isinstance(unit, ThermalUnit) else unit
        for unit in case.units
    ]
    limit = 0.35 * case.horizon.hours * case.demand[0].sum()
    return evolve(case, units=units, couplings=[Budget(name="co2", limit=limit, penalty=40)])


CASE_BUILDERS = {
    "starts": lambda: build_random_market(1, min_up=1, startup_costs=[StartupCost(0, 300)]),
    "storage": lambda: add_storage(build_random_market(2, ramp_up=30, ramp_down=30)),
    "budget": lambda: add_budget(build_random_market(3)),
    "network and storage": lambda: add_storage(build_random_market(4, buses=3)),
    "contingencies": lambda: build_random_mesh(5),
}


@functools.cache
def settle_under_all_rules(case_name):
    case = CASE_BUILDERS[case_name]()
    result = settle_schedule(case, compute_optimal_schedules(case), rules="all")
    assert {name: row.error for name, row in result.rules.items() if row.error} == {}
    return case, result


@pytest.mark.parametrize("case_name", CASE_BUILDERS)
def test_convex_hull_has_the_least_lost_opportunity(case_name):
    case, result = settle_under_all_rules(case_name)
    tolerance = RELATIVE_TOLERANCE * result.schedule.objective
    duality_gap = result.schedule.objective - compute_hull_optimum(case)
    assert result.rules["convex-hull"].lost_opportunity == pytest.approx(duality_gap, abs=tolerance)
    assert result.rules["fixed-commitment"].lost_opportunity > duality_gap + tolerance
    for name, row in result.rules.items():
        assert row.lost_opportunity >= duality_gap - tolerance, name


@pytest.mark.parametrize("case_name", CASE_BUILDERS)
def test_payments_balance_under_every_rule(case_name):
    """The units' accounts are recomputed from the schedule and the prices."""
    case, result = settle_under_all_rules(case_name)
    tolerance = RELATIVE_TOLERANCE * result.schedule.objective
    audits = [unit.audit(result.schedule.units[unit.name], case.horizon) for unit in case.units]
    costs = np.array([audit.cost for audit in audits])
    for name, row in result.rules.items():
        revenues = case.horizon.hours * np.array(
            [
                compute_hourly_revenue(*pair, row.prices)
                for pair in zip(case.units, audits, strict=True)
            ]
        )
        receipts = revenues.sum() + row.congestion_rent + row.coupling_rent
        payments = (costs - revenues).clip(0).sum()
        assert row.generator_revenue == pytest.approx(revenues.sum(), abs=tolerance), name
        assert row.load_payment == pytest.approx(receipts, abs=tolerance), name
        assert row.make_whole == pytest.approx(payments, abs=tolerance), name
        assert case.network or row.congestion_rent == 0, name


def compute_hourly_revenue(unit, audit, prices):
    outputs = zip(unit.ports, audit.outputs, strict=True)
    return sum(prices[port] @ output for port, output in outputs if port in prices)


@pytest.mark.parametrize("command", ["solve", "settle"])
@pytest.mark.parametrize(
    ("rule", "unknown_name", "nearest_name"),
    [
        ("zero-makewhole", "zero-makewhole", "zero-make-whole"),
        ("fast-start:units=[wnd]", "wnd", "wind"),
    ],
)
def test_unknown_name_exits_2_with_the_nearest_one(
    command, rule, unknown_name, nearest_name, tmp_path, capsys
):
    case_path = tmp_path / "case.json"
    write_case(build_random_market(0, periods=1), case_path)
    schedule_path = tmp_path / "schedule.csv"
    schedule_path.write_text("period,G0,G1,G2,G3,wind\n1,0,0,0,0,0\n")
    options = ["--schedule", schedule_path] if command == "settle" else []
    outcome = make_cli_runner(capsys)(command, case_path, "--rule", rule, *options)
    assert outcome.exit_code == 2
    assert f'"{unknown_name}"' in outcome.stderr
    assert f'Did you mean "{nearest_name}"' in outcome.stderr
