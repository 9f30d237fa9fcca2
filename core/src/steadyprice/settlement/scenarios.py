"""The schedule of each scenario of a two-stage run, and its settlement in two stages."""

import math
from collections.abc import Mapping

import attrs
import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.case import Audit, Case, TwoStageCase
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.case.units.scenario import ScenarioUnit, split_name
from steadyprice.protocols import Recovered
from steadyprice.results.result import Result
from steadyprice.results.scaling import unscale_result
from steadyprice.results.scenarios import (
    ScenarioAccount,
    ScenarioResult,
    ScenarioSettlement,
    compute_expectation,
)
from steadyprice.results.schedule import Account, Alternative, Schedule, Settlement
from steadyprice.settlement.accounts import sum_accounts
from steadyprice.settlement.audit import ScheduleAudit, audit_schedule
from steadyprice.settlement.make_whole import MakeWholeCalculator
from steadyprice.settlement.recovery_run import build_schedule, scale_recovered
from steadyprice.settlement.verification import compute_relative_gap

NOT_COMPARED = Alternative(missing="a two-stage run compares no other pricing rules")

EXPECTED_SCHEDULE_FIELDS = ("cost", "objective", "costs", "mismatch", "imbalance", "units", "flows")
"""The fields of `Result.schedule` that are expectations of those of the scenarios' schedules."""


def audit_scenario(case: Case, recovered: Recovered) -> tuple[Schedule, ScheduleAudit]:
    """Return a schedule of one scenario's `case`, and its audit, in the user's units of measure.

    Only the `units` of the audit are converted to them.
    """
    normalized = normalize_case(case)
    scaled = scale_recovered(recovered, normalized)
    audit = audit_schedule(normalized, (), scaled)
    schedule = unscale_result(build_schedule(normalized, (), scaled, audit, None), normalized)
    scaling = get_scaling(normalized)
    unit_audits = tuple(
        evolve(
            unit_audit,
            cost=unit_audit.cost * scaling.money,
            outputs=unit_audit.outputs * scaling.get_factors(unit.ports),
            period_costs=None
            if unit_audit.period_costs is None
            else unit_audit.period_costs * scaling.money,
        )
        for unit, unit_audit in zip(case.units, audit.units, strict=True)
    )
    return schedule, evolve(audit, units=unit_audits)


def add_scenario_schedules(result: Result, case: TwoStageCase) -> Result:
    """Split the schedule and the settlement of `case` among `result.scenarios`.

    `result` has its scenarios and expected prices already. Its `schedule` and `settlement`, which
    use the qualified names of `case`, are replaced by expectations under the scenarios' own names.
    """
    joint = result.schedule
    assert joint is not None
    units = case.split_schedules(joint.units)
    flows = case.split_flows(joint.flows)
    scenarios = {}
    audits = {}
    for name, scenario_case in case.scenarios.items():
        recovered = Recovered(units=units[name], flows=flows[name], shifts=None)
        schedule, audits[name] = audit_scenario(scenario_case, recovered)
        scenarios[name] = evolve(result.scenarios[name], schedule=schedule)
    schedule = _build_expected_schedule(joint, scenarios, result.best_bound)
    result = evolve(result, schedule=schedule, scenarios=scenarios)
    if result.settlement is None or not schedule.feasible:
        return evolve(result, settlement=None)
    settlements = _settle_scenarios(result, case, audits)
    return evolve(
        result,
        settlement=_build_expected_settlement(result.settlement, case, settlements),
        scenarios={
            name: evolve(scenario, settlement=settlements[name])
            for name, scenario in scenarios.items()
        },
    )


def _build_expected_schedule(
    joint: Schedule, scenarios: Mapping[str, ScenarioResult], bound: float | None
) -> Schedule:
    probabilities = [scenario.probability for scenario in scenarios.values()]
    schedules = {
        name: scenario.schedule for name, scenario in scenarios.items() if scenario.schedule
    }
    fields = {
        field: compute_expectation([getattr(s, field) for s in schedules.values()], probabilities)
        for field in (*EXPECTED_SCHEDULE_FIELDS, "demand_shift")
    }
    violations = tuple(
        f'scenario "{name}": {violation}'
        for name, schedule in schedules.items()
        for violation in schedule.violations
    )
    violations = violations or joint.violations
    gap = None if violations else compute_relative_gap(fields["objective"], bound)
    return evolve(joint, **fields, feasible=not violations, violations=violations, gap=gap)


def _settle_scenarios(
    result: Result, case: TwoStageCase, audits: Mapping[str, ScheduleAudit]
) -> dict[str, ScenarioSettlement]:
    """Pay the expected output at the expected prices, and each deviation at its scenario's."""
    outputs = [
        {
            unit.name: dict(zip(unit.ports, audit.outputs, strict=True))
            for unit, audit in zip(scenario_case.units, audits[name].units, strict=True)
        }
        for name, scenario_case in case.scenarios.items()
    ]
    expected_outputs = compute_expectation(outputs, list(case.probabilities.values()))
    return {
        name: _settle_scenario(result, result.scenarios[name], c, audits[name], expected_outputs)
        for name, c in case.scenarios.items()
    }


def _settle_scenario(
    result: Result,
    scenario: ScenarioResult,
    case: Case,
    audit: ScheduleAudit,
    expected_outputs: Mapping[str, Mapping[str, Floats]],
) -> ScenarioSettlement:
    """Settle one scenario. `expected_outputs` are MW by unit and series."""
    assert scenario.schedule is not None
    assert result.schedule is not None

    def stack_series(values: Mapping[str, Floats]) -> Floats:
        return np.array([values[name] for name in case.series])

    hours = case.horizon.hours
    prices = stack_series(scenario.prices)
    expected_prices = stack_series(result.prices)
    revenues = []
    hedged_audits = []
    for unit, unit_audit in zip(case.units, audit.units, strict=True):
        forward = np.zeros(case.horizon.periods)
        forward_at_scenario_prices = np.zeros(case.horizon.periods)
        for series, output in expected_outputs[unit.name].items():
            forward += hours * result.prices.get(series, 0.0) * output
            forward_at_scenario_prices += hours * scenario.prices.get(series, 0.0) * output
        spot_revenue = hours * sum(
            scenario.prices[series] @ output
            for series, output in zip(unit.ports, unit_audit.outputs, strict=True)
            if series in scenario.prices
        )
        revenues.append((forward.sum(), spot_revenue - forward_at_scenario_prices.sum()))
        # The two revenues equal the whole output at the scenario's prices, plus this amount.
        forward_gains = forward - forward_at_scenario_prices
        hedged_audits.append(_subtract_from_cost(unit_audit, forward_gains))
    payments = MakeWholeCalculator(
        case,
        evolve(audit, units=tuple(hedged_audits)),
        scenario.schedule.units,
        result.pipeline.make_whole_window,
    ).compute_unit_payments(prices)
    accounts = {
        unit.name: ScenarioAccount(
            forward_revenue=float(forward),
            deviation_revenue=float(deviation),
            cost=unit_audit.cost,
            profit=float(forward + deviation - unit_audit.cost),
            make_whole=payment,
        )
        for unit, unit_audit, (forward, deviation), payment in zip(
            case.units, audit.units, revenues, payments, strict=True
        )
    }
    totals = {
        field: math.fsum(getattr(account, field) for account in accounts.values())
        for field in attrs.fields_dict(ScenarioAccount)
    }
    served = case.demand - stack_series(scenario.schedule.mismatch)
    expected_served = stack_series(result.demand) - stack_series(result.schedule.mismatch)
    payment = np.vdot(expected_prices, expected_served) + np.vdot(prices, served - expected_served)
    return ScenarioSettlement(
        units=accounts, total=ScenarioAccount(**totals), load_payment=hours * float(payment)
    )


def _subtract_from_cost(audit: Audit, amounts: Floats) -> Audit:
    period_costs = None if audit.period_costs is None else audit.period_costs - amounts
    return evolve(audit, cost=audit.cost - float(amounts.sum()), period_costs=period_costs)


def _build_expected_settlement(
    joint: Settlement, case: TwoStageCase, settlements: Mapping[str, ScenarioSettlement]
) -> Settlement:
    """Return the accounts of `joint`, which are weighted already, under the units' own names.

    The expectation of the two revenues is that of output times price, as in `joint`. Make-whole
    payments differ: `joint` nets a loss in one scenario against a profit in another.
    """
    groups: dict[str, list[Account]] = {}
    for unit in case.units:
        assert isinstance(unit, ScenarioUnit)
        groups.setdefault(unit.copies[0].name, []).append(joint.units[unit.name])
    probabilities = list(case.probabilities.values())
    accounts = {}
    for name, group in groups.items():
        account = sum_accounts(group)
        payments = [settlement.units[name].make_whole for settlement in settlements.values()]
        accounts[name] = evolve(
            account,
            revenue=_sum_over_scenarios(account.revenue),
            make_whole=compute_expectation(payments, probabilities),
        )
    return evolve(
        joint,
        units=accounts,
        total=sum_accounts(list(accounts.values())),
        coupling_rents=_sum_over_scenarios(joint.coupling_rents),
        fixed_commitment=NOT_COMPARED,
        lp_relaxation=NOT_COMPARED,
    )


def _sum_over_scenarios(amounts: Mapping[str, float]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for qualified_name, amount in amounts.items():
        name, _ = split_name(qualified_name)
        totals[name] = totals.get(name, 0.0) + amount
    return totals
