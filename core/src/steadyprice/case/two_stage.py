"""The extensive form of two-stage unit commitment, as a case with series for each scenario."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from attrs import evolve, field, frozen

from steadyprice.arrays import Floats
from steadyprice.case.case import Case
from steadyprice.case.coupling import Coupling
from steadyprice.case.fields import format_names, label_field
from steadyprice.case.network.model import Network
from steadyprice.case.scaling.factors import Scaling
from steadyprice.case.scaling.records import scale_record
from steadyprice.case.units.base import has_audit
from steadyprice.case.units.scenario import (
    SCENARIO_SEPARATOR,
    ScenarioUnit,
    UnauditedScenarioUnit,
    normalize_weights,
    qualify_name,
    split_name,
)
from steadyprice.case.units.thermal.model import ThermalUnit
from steadyprice.case.verification import Audit, weight_audit
from steadyprice.errors import InfeasibleError, InputError, format_suggestion
from steadyprice.formulation import Formulation
from steadyprice.formulation.problem import weight_objective
from steadyprice.runtime.limits import MAX_SCENARIOS

type UnitSchedules = Mapping[str, Mapping[str, Floats]]


@frozen(kw_only=True, repr=False)
class TwoStageCase(Case):
    """Unit commitment under uncertainty: thermal commitments first, then a dispatch by scenario.

    Build it with `from_scenarios`, and solve it like any case. It has every scenario's balances,
    network and couplings, named by `qualify_name`, and its units are `ScenarioUnit`. Amounts are
    not weighted, and each cost is multiplied by the probability of its scenario. So its costs and
    bounds are expectations, and its prices are probabilities times prices per MWh.

    Attributes:
        scenarios: The case of each scenario with a positive probability, by name.
        probabilities: Their probabilities, by name.
    """

    scenarios: Mapping[str, Case] = field(eq=False)
    probabilities: Mapping[str, float] = field(eq=False)

    qualify_name = staticmethod(qualify_name)

    def __attrs_post_init__(self) -> None:
        """Check only the size, as each scenario's case has been validated."""
        self._check_size()

    @classmethod
    def from_scenarios(
        cls,
        scenarios: Mapping[str, Case],
        probabilities: Sequence[float] | None = None,
        *,
        second_stage: Collection[str] = (),
    ) -> Self:
        """Combine cases that have the same horizon, series and units, and any other numbers.

        Args:
            scenarios: Each scenario's case, by name.
            probabilities: Nonnegative weights, which are normalized to a sum of one. By default
                they are equal. A scenario of weight zero is omitted.
            second_stage: The names of the thermal units that commit in each scenario separately.

        Raises:
            InputError: The scenarios or the probabilities do not match.
            InfeasibleError: A unit is forced on in one scenario, and off in another.
        """
        weights = _normalize_probabilities(list(scenarios), probabilities)
        (first_name, first), *others = scenarios.items()
        for name, case in others:
            for difference in _find_differences(first, case):
                raise InputError(f'scenario "{name}" differs from "{first_name}": {difference}')
        thermal_names = [unit.name for unit in first.units if isinstance(unit, ThermalUnit)]
        for name in set(second_stage).difference(thermal_names):
            hint = format_suggestion(str(name), thermal_names)
            raise InputError(f'second_stage names "{name}", which is no thermal unit. {hint}')
        cases = {name: _order_balances(scenarios[name], first.series) for name in weights}
        is_first_stage = {name: name not in second_stage for name in thermal_names}
        case = cls(**_assemble_fields(cases, weights, is_first_stage))
        for unit in case.units:
            if isinstance(unit, ScenarioUnit) and unit.shares_commitment:
                _check_forced_states(unit, case)
        return case

    @cached_property
    def measures(self) -> Floats:
        """The `measures` of each scenario's series."""
        return np.concatenate([case.measures for case in self.scenarios.values()])

    def split_series(self, series: Mapping[str, Floats]) -> dict[str, dict[str, Floats]]:
        """Split amounts by series, such as `demand_shift`, into those of each scenario."""
        groups: dict[str, dict[str, Floats]] = {scenario: {} for scenario in self.scenarios}
        for qualified_name, values in series.items():
            name, scenario = split_name(qualified_name)
            groups[scenario][name] = values
        return groups

    def split_prices(self, prices: Mapping[str, Floats]) -> dict[str, dict[str, Floats]]:
        """Return each scenario's prices in currency/MWh, given the `prices` of a result."""
        return {
            scenario: {
                name: values / self.probabilities[scenario] for name, values in group.items()
            }
            for scenario, group in self.split_series(prices).items()
        }

    def split_flows(self, flows: Mapping[str, Floats]) -> dict[str, dict[str, Floats]]:
        """Split the `flows` of a schedule into those of each scenario."""
        couplings = {c.prefix: c for c in self.couplings if isinstance(c, ScenarioCoupling)}
        groups: dict[str, dict[str, Floats]] = {scenario: {} for scenario in self.scenarios}
        for qualified_name, values in flows.items():
            name, scenario = split_name(qualified_name)
            for index, character in enumerate(qualified_name, start=1):
                if character == "/" and (coupling := couplings.get(qualified_name[:index])):
                    name = coupling.original.prefix + qualified_name[index:]
                    scenario = coupling.scenario
            groups[scenario][name] = values
        return groups

    def split_schedules(self, schedules: UnitSchedules) -> dict[str, dict[str, dict[str, Floats]]]:
        """Split the `units` of a schedule into the unit schedules of each scenario's case."""
        groups: dict[str, dict[str, dict[str, Floats]]] = {name: {} for name in self.scenarios}
        for unit in (unit for unit in self._iterate_scenario_units() if unit.name in schedules):
            copy_schedules = unit.split_series(schedules[unit.name])
            for scenario, copy, series in zip(
                unit.scenarios, unit.copies, copy_schedules, strict=True
            ):
                groups[scenario][copy.name] = series
        return groups

    def join_schedules(
        self, schedules: Mapping[str, UnitSchedules]
    ) -> dict[str, dict[str, Floats]]:
        """Invert `split_schedules`."""
        return {
            unit.name: unit.join_series(
                [schedules[scenario][unit.copies[0].name] for scenario in unit.scenarios]
            )
            for unit in self._iterate_scenario_units()
            if unit.copies[0].name in schedules[unit.scenarios[0]]
        }

    def _iterate_scenario_units(self) -> Iterator[ScenarioUnit]:
        return (unit for unit in self.units if isinstance(unit, ScenarioUnit))


@frozen(kw_only=True, repr=False)
class ScaledTwoStageCase(TwoStageCase):
    """A two-stage case in other units of measure than the user's, as a `ScaledCase` is.

    Its `probabilities` include the ratio between the scenarios' unit of currency and its own.
    """

    original: Case = field(eq=False)
    scaling: Scaling = field(eq=False)


@frozen(kw_only=True)
class ScenarioCoupling(Coupling):
    """A coupling of one scenario, at its weighted cost.

    Attributes:
        original: The coupling in the scenario's case.
        scenario: The name of the scenario.
        weight: The factor on its cost.
        scenario_case: The scenario's case.
    """

    original: Coupling
    scenario: str
    weight: float
    scenario_case: Case = label_field()

    def formulate(self, case: Case) -> Formulation:
        """Return the formulation of the original, on the series of its scenario."""
        formulation = weight_objective(self.original.formulate(self.scenario_case), self.weight)
        return formulation.placed(self._get_rows(case), (len(case.series), case.horizon.periods))

    def audit(self, flows: Mapping[str, Floats], case: Case) -> Audit:
        """Return the audit of the original, on the series of its scenario."""
        audit = weight_audit(self.original.audit(flows, self.scenario_case), self.weight)
        outputs = np.zeros(case.demand.shape)
        outputs[self._get_rows(case)] = audit.outputs
        violations = tuple(f'scenario "{self.scenario}": {text}' for text in audit.violations)
        return evolve(audit, outputs=outputs, violations=violations)

    def why_infeasible(self, runaway: Floats, case: Case) -> str | None:
        """Return the diagnosis of the original."""
        reason = self.original.why_infeasible(runaway[self._get_rows(case)], self.scenario_case)
        return reason and f'in scenario "{self.scenario}", {reason}'

    def describe(self) -> str:
        """Name the original and its scenario."""
        return f'{self.original.describe()} of scenario "{self.scenario}"'

    def _get_rows(self, case: Case) -> list[int]:
        return case.rows_of(qualify_name(name, self.scenario) for name in self.scenario_case.series)


def rescale_two_stage_case(
    case: TwoStageCase, scenarios: Mapping[str, Case], scaling: Scaling
) -> ScaledTwoStageCase:
    """Return `case` with `scenarios` that `scaling` has converted, and weights of a mean near 1."""
    factor = 2.0 ** round(math.log2(len(scenarios)))
    weights = {name: factor * probability for name, probability in case.probabilities.items()}
    is_first_stage = {
        unit.name: unit.shares_commitment
        for unit in case.units
        if isinstance(unit, ScenarioUnit) and isinstance(unit.copies[0], ThermalUnit)
    }
    commodities = dict(scaling.commodities)
    for name, amount in scaling.commodities.items():
        commodities |= {qualify_name(name, scenario): amount for scenario in scenarios}
    return ScaledTwoStageCase(
        **_assemble_fields(scenarios, weights, is_first_stage),
        original=case,
        scaling=Scaling(scaling.money / factor, scaling.power, commodities),
    )


def _assemble_fields(
    cases: Mapping[str, Case], weights: Mapping[str, float], is_first_stage: Mapping[str, bool]
) -> dict[str, Any]:
    """Return the fields of a `TwoStageCase`. The keys of `is_first_stage` are thermal units."""
    first = next(iter(cases.values()))
    cost_scalings = {name: Scaling(money=1 / weight) for name, weight in weights.items()}
    networks = [
        _qualify_network(scale_record(case.network, cost_scalings[name]), name)
        for name, case in cases.items()
        if case.network is not None
    ]
    return {
        "name": first.name,
        "horizon": first.horizon,
        "balances": [
            evolve(
                scale_record(balance, cost_scalings[name]), name=qualify_name(balance.name, name)
            )
            for name, case in cases.items()
            for balance in case.balances
        ],
        "units": list(_build_units(cases, weights, is_first_stage)),
        "network": _join_networks(networks) if networks else None,
        "couplings": [
            ScenarioCoupling(
                name=qualify_name(coupling.name, name),
                original=coupling,
                scenario=name,
                weight=weights[name],
                scenario_case=case,
            )
            for name, case in cases.items()
            for coupling in case.couplings
        ],
        "ignored": _merge_texts(case.ignored for case in cases.values()),
        "simplifications": _merge_texts(case.simplifications for case in cases.values()),
        "currency": first.currency,
        "reader": first.reader,
        "contingencies": first.contingencies,
        "advice": first.advice,
        "scenarios": cases,
        "probabilities": weights,
    }


def _build_units(
    cases: Mapping[str, Case], weights: Mapping[str, float], is_first_stage: Mapping[str, bool]
) -> Iterator[ScenarioUnit]:
    units_by_name = [{unit.name: unit for unit in case.units} for case in cases.values()]
    scenarios = tuple(cases)
    scenario_weights = tuple(weights.values())
    for name, first in units_by_name[0].items():
        copies = [units[name] for units in units_by_name]
        if name in is_first_stage:
            yield ScenarioUnit(
                name=name,
                carrier=first.carrier,
                # Equal copies become one object, which is then formulated and packed once.
                copies=tuple(first if copy == first else copy for copy in copies),
                scenarios=scenarios,
                weights=scenario_weights,
                shares_commitment=is_first_stage[name],
            )
            continue
        for copy, scenario, weight in zip(copies, scenarios, scenario_weights, strict=True):
            kind = ScenarioUnit if has_audit(copy) else UnauditedScenarioUnit
            yield kind(
                name=qualify_name(name, scenario),
                carrier=copy.carrier,
                copies=(copy,),
                scenarios=(scenario,),
                weights=(weight,),
            )


def _qualify_network(network: Network, scenario: str) -> Network:
    def qualify_fields(record: Any, *names: str) -> Any:
        suffix = SCENARIO_SEPARATOR + scenario
        return evolve(record, **{name: getattr(record, name) + suffix for name in names})

    return Network(
        lines=[qualify_fields(line, "name", "source", "target") for line in network.lines],
        links=[qualify_fields(link, "name", "source", "target") for link in network.links],
        interfaces=[
            evolve(
                qualify_fields(interface, "name"),
                crossings=[qualify_fields(crossing, "line") for crossing in interface.crossings],
            )
            for interface in network.interfaces
        ],
        outages=[qualify_fields(outage, "name", "line") for outage in network.outages],
    )


def _join_networks(networks: Sequence[Network]) -> Network:
    return Network(
        lines=[line for network in networks for line in network.lines],
        links=[link for network in networks for link in network.links],
        interfaces=[interface for network in networks for interface in network.interfaces],
        outages=[outage for network in networks for outage in network.outages],
    )


def _merge_texts(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for group in groups for text in group))


def _normalize_probabilities(names: list[str], weights: Sequence[float] | None) -> dict[str, float]:
    """Return the positive probabilities by scenario name."""
    if not 0 < len(names) <= MAX_SCENARIOS:
        raise InputError(f"there are {len(names):,} scenarios; expected 1 to {MAX_SCENARIOS:,}")
    for name in names:
        if not isinstance(name, str) or not name or SCENARIO_SEPARATOR in name:
            expected = f'some text without "{SCENARIO_SEPARATOR}"'
            raise InputError(f"a scenario has the name {name!r}; expected {expected}")
    probabilities = normalize_weights(names, [None] * len(names) if weights is None else weights)
    return {name: value for name, value in zip(names, probabilities, strict=True) if value > 0}


def _find_differences(expected: Case, actual: Case) -> Iterator[str]:
    """Yield the differences in structure, which scenarios may not have."""
    horizons = [(case.horizon.periods, case.horizon.hours) for case in (actual, expected)]
    if horizons[0] != horizons[1]:
        yield "it has {} periods of {:g} h, not {} of {:g} h".format(*horizons[0], *horizons[1])
    yield from _compare_names("series", expected.series, actual.series)
    expected_units = {unit.name: unit for unit in expected.units}
    yield from _compare_names("unit", expected_units, [unit.name for unit in actual.units])
    for unit in actual.units:
        other = expected_units[unit.name]
        if type(unit) is not type(other):
            yield f'unit "{unit.name}" is a {type(unit).__name__}, not a {type(other).__name__}'
        if isinstance(unit, ThermalUnit) and unit.ports != other.ports:
            ports = ", ".join(unit.ports)
            yield f'unit "{unit.name}" supplies {ports}, not {", ".join(other.ports)}'


def _compare_names(noun: str, expected: Collection[str], actual: Collection[str]) -> Iterator[str]:
    if missing := sorted(set(expected).difference(actual)):
        yield f"it lacks the {noun} {format_names(missing)}"
    if extra := sorted(set(actual).difference(expected)):
        yield f"it has the additional {noun} {format_names(extra)}"


def _order_balances(case: Case, series: tuple[str, ...]) -> Case:
    if case.series == series:
        return case
    return evolve(case, balances=[case.balances[row] for row in case.rows_of(series)])


def _check_forced_states(unit: ScenarioUnit, case: Case) -> None:
    """Raise `InfeasibleError` if two copies force a shared commitment to opposite states."""
    states = {
        scenario: copy.allowed_states(case.horizon)
        for index, (scenario, copy) in enumerate(zip(unit.scenarios, unit.copies, strict=True))
        if isinstance(copy, ThermalUnit) and (index == 0 or copy is not unit.copies[0])
    }
    must_run, may_run = np.array(list(states.values())).swapaxes(0, 1)
    for period in np.flatnonzero((must_run & may_run).any(axis=0) & ~may_run.all(axis=0)).tolist():
        on_scenario = list(states)[(must_run & may_run)[:, period].argmax()]
        off_scenario = list(states)[may_run[:, period].argmin()]
        raise InfeasibleError(
            f'unit "{unit.name}" must be on in scenario "{on_scenario}" and off in scenario '
            f'"{off_scenario}" in {case.horizon.describe(period)}, but they share its commitment. '
            "Commit it in the second stage, or give the outage as a max_output of 0"
        )
