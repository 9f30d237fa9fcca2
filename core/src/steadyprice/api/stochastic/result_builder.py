"""Converting the result of a two-stage case to expectations and a record for each scenario."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from steadyprice.api.result_builder import collect_labels, get_flow_limits, list_budget_windows
from steadyprice.case import Case, StorageUnit, ThermalUnit, TwoStageCase, Valley
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.case.units.scenario import ScenarioUnit, split_name
from steadyprice.dual.merit_order import MeritOrder
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.results.budgets import BudgetWindow
from steadyprice.results.firmness import Tie
from steadyprice.results.result import BindingLimit, Result
from steadyprice.results.scenarios import ScenarioResult, compute_expectation
from steadyprice.runtime.progress import track_phase


class DistinctScenarios:
    """Merges identical scenarios, whose prices could otherwise differ where they are not unique.

    Attributes:
        cases: The first of each group of identical scenarios, by name.
        probabilities: The total probability of each group.
    """

    def __init__(self, cases: Mapping[str, Case], probabilities: Sequence[float]) -> None:
        self._probabilities = dict(zip(cases, probabilities, strict=True))
        self._case_names = list(dict.fromkeys(case.name for case in cases.values()))
        self._representatives: dict[str, str] = {}
        candidates_by_demand: dict[bytes, list[str]] = {}
        totals: dict[str, float] = {}
        for name, case in cases.items():
            representative = name
            if self._probabilities[name] > 0:
                candidates = candidates_by_demand.setdefault(case.demand.tobytes(), [])
                matches = (other for other in candidates if _is_same_market(cases[other], case))
                representative = self._representatives[name] = next(matches, name)
                if representative == name:
                    candidates.append(name)
            totals[representative] = totals.get(representative, 0.0) + self._probabilities[name]
        self.cases = {name: cases[name] for name in totals}
        self.probabilities = list(totals.values())

    def expand_result(self, result: Result) -> Result:
        """Return a result of `cases` with a record for every scenario of positive probability."""
        pairs = self._representatives.items()
        scenarios = {
            name: evolve(result.scenarios[source], probability=self._probabilities[name])
            for name, source in pairs
        }
        vss = result.vss and evolve(
            result.vss,
            costs={
                name: result.vss.costs[source]
                for name, source in pairs
                if source in result.vss.costs
            },
            infeasible_scenarios=tuple(
                name for name, source in pairs if source in result.vss.infeasible_scenarios
            ),
        )
        title, *others = self._case_names
        if others:
            title += f" and {len(others):,} more"
        return evolve(result, case=title, scenarios=scenarios, vss=vss)


def _is_same_market(first: Case, second: Case) -> bool:
    fields = ("horizon", "units", "balances", "network", "couplings")
    return all(getattr(first, field) == getattr(second, field) for field in fields)


@track_phase("Splitting the result by scenario")
def split_result(joint: Result, case: TwoStageCase) -> Result:
    """Return the result of `solve_stochastic`, given that of solving `case`."""
    probabilities = list(case.probabilities.values())
    scenarios = _build_scenarios(joint, case)
    cases = list(case.scenarios.values())
    expectations = {
        field: compute_expectation([getattr(s, field) for s in scenarios.values()], probabilities)
        for field in ("prices", "demand", "demand_shift", "total_variation", "flows")
    }
    flow_limits = list(map(get_flow_limits, cases))
    limited_lines = set.intersection(*map(set, flow_limits))
    result = evolve(
        joint,
        **expectations,
        **collect_labels(cases[0]),
        flow_limits={
            line: limit
            for line, limit in compute_expectation(flow_limits, probabilities).items()
            if line in limited_lines
        },
        binding_limits=_average_limits(scenarios.values()),
        ties=(),
        scenarios=scenarios,
        second_stage_units=tuple(
            unit.name
            for unit in case.units
            if isinstance(unit, ScenarioUnit)
            if isinstance(unit.copies[0], ThermalUnit) and not unit.shares_commitment
        ),
    )
    if (plain := joint.plain) is not None:
        plain_prices = list(case.split_prices(plain.prices).values())
        plain = evolve(plain, prices=compute_expectation(plain_prices, probabilities))
        result = evolve(result, plain=plain)
    if joint.schedule is not None:
        from steadyprice.settlement.scenarios import add_scenario_schedules

        result = add_scenario_schedules(result, case)
    return _add_budgets(result, case)


def add_water_values(
    result: Result, case: TwoStageCase, pipeline: Pipeline, deadline: float
) -> Result:
    """Add the water and storage values at each scenario's prices, and their expectations."""
    units = next(iter(case.scenarios.values())).units
    if not any(isinstance(unit, Valley | StorageUnit) for unit in units):
        return result
    from steadyprice.analysis.water_values import compute_water_values

    fields = {}
    for name, scenario_case in case.scenarios.items():
        normalized = normalize_case(scenario_case)
        scaling = get_scaling(normalized)
        prices = np.array([result.scenarios[name].prices[series] for series in normalized.series])
        prices *= scaling.get_factors(normalized.series) / scaling.money
        scale = MeritOrder(normalized).compute_scale(prices)
        fields[name] = compute_water_values(
            normalized, prices, scale.price, pipeline, deadline
        )._asdict()
    scenarios = {name: evolve(result.scenarios[name], **fields[name]) for name in fields}
    result = evolve(result, scenarios=scenarios)
    unit_sets = {frozenset((*s.water_values, *s.storage_values)) for s in scenarios.values()}
    if len(unit_sets) > 1:  # An LP failed in some scenario, with a warning.
        return result
    return evolve(
        result, **compute_expectation(list(fields.values()), list(case.probabilities.values()))
    )


def join_warm_start(result: Result, case: TwoStageCase) -> Result:
    """Return `result` with prices for `case`. A scenario that it lacks gets its expected prices."""
    prices = {}
    limits = []
    for name, probability in case.probabilities.items():
        source = result.scenarios.get(name, result)
        for series, values in source.prices.items():
            prices[case.qualify_name(series, name)] = probability * values
        limits += [
            evolve(
                limit,
                line=case.qualify_name(limit.line, name),
                outage=limit.outage and case.qualify_name(limit.outage, name),
            )
            for limit in source.binding_limits
        ]
    return evolve(result, prices=prices, binding_limits=tuple(limits), flows={})


def _build_scenarios(joint: Result, case: TwoStageCase) -> dict[str, ScenarioResult]:
    prices = case.split_prices(joint.prices)
    demand = case.split_series(joint.demand)
    demand_shift = case.split_series(joint.demand_shift)
    flows = case.split_flows(joint.flows)
    limits = _split_limits(joint.binding_limits, case.probabilities)
    ties = _split_ties(joint.ties, case.probabilities)
    return {
        name: ScenarioResult(
            probability=case.probabilities[name],
            prices=prices[name],
            demand=demand[name],
            demand_shift=demand_shift[name],
            total_variation=sum(
                float(np.abs(np.diff(prices[name][balance.name])).sum())
                for balance in scenario_case.balances
                if balance.is_energy
            ),
            flows=flows[name],
            binding_limits=tuple(limits[name]),
            ties=tuple(ties[name]),
        )
        for name, scenario_case in case.scenarios.items()
    }


def _split_limits(
    limits: Iterable[BindingLimit], probabilities: Mapping[str, float]
) -> dict[str, list[BindingLimit]]:
    groups: dict[str, list[BindingLimit]] = {name: [] for name in probabilities}
    for limit in limits:
        line, scenario = split_name(limit.line)
        outage = limit.outage and split_name(limit.outage)[0]
        shadow_price = limit.shadow_price / probabilities[scenario]
        groups[scenario].append(evolve(limit, line=line, outage=outage, shadow_price=shadow_price))
    return groups


def _split_ties(ties: Iterable[Tie], probabilities: Mapping[str, float]) -> dict[str, list[Tie]]:
    groups: dict[str, list[Tie]] = {name: [] for name in probabilities}
    for tie in ties:
        series, scenario = split_name(tie.series)
        low, high = (limit and limit / probabilities[scenario] for limit in (tie.low, tie.high))
        groups[scenario].append(evolve(tie, series=series, low=low, high=high))
    return groups


def _average_limits(scenarios: Iterable[ScenarioResult]) -> tuple[BindingLimit, ...]:
    """Return each limit that binds in some scenario, with its expected shadow price.

    If its MW differ between scenarios, they are averaged so that their product with the shadow
    price is the expected rent.
    """
    groups: dict[tuple[object, ...], list[BindingLimit]] = {}
    for scenario in scenarios:
        for limit in scenario.binding_limits:
            weighted = evolve(limit, shadow_price=scenario.probability * limit.shadow_price)
            key = limit.line, limit.outage, limit.period, limit.direction
            groups.setdefault(key, []).append(weighted)
    averages = []
    for group in groups.values():
        total = sum(limit.shadow_price for limit in group)
        shares = [limit.shadow_price / total for limit in group]
        mean_mw = compute_expectation([limit.limit for limit in group], shares)
        averages.append(evolve(group[0], limit=mean_mw, shadow_price=total))
    return tuple(averages)


def _add_budgets(result: Result, case: TwoStageCase) -> Result:
    """Add each scenario's budgets, and the expectation of the windows that all of them have."""
    scenarios = {}
    groups: dict[tuple[str, int, int], list[BudgetWindow]] = {}
    for name, scenario in result.scenarios.items():
        scenario_case = case.scenarios[name]
        prices = np.array([scenario.prices[series] for series in scenario_case.series])
        windows = list_budget_windows(scenario_case, prices, scenario.schedule)
        scenarios[name] = evolve(scenario, budgets=windows)
        for window in windows:
            key = window.budget, window.first_period, window.last_period
            groups.setdefault(key, []).append(window)
    probabilities = list(case.probabilities.values())
    budgets = []
    for group in (group for group in groups.values() if len(group) == len(scenarios)):
        expectations: dict[str, Any] = {}
        for field in ("minimum", "limit", "price", "drawn"):
            values = [getattr(window, field) for window in group]
            expectations[field] = (
                None if None in values else compute_expectation(values, probabilities)
            )
        budgets.append(evolve(group[0], **expectations))
    return evolve(result, scenarios=scenarios, budgets=tuple(budgets))
