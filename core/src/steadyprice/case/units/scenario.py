"""A unit of a two-stage case: the copies of one unit in one or several scenarios."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from numbers import Real

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Mask
from steadyprice.case.balance import is_energy
from steadyprice.case.horizon import Horizon
from steadyprice.case.units.base import Offer, Unit
from steadyprice.case.units.draws import get_draws
from steadyprice.case.units.thermal.model import ThermalUnit
from steadyprice.case.verification import Audit, Auditor, replace_series, weight_audit
from steadyprice.errors import InputError
from steadyprice.formulation import Formulation
from steadyprice.formulation.problem import weight_objective
from steadyprice.runtime.limits import MAX_MAGNITUDE

SCENARIO_SEPARATOR = "@"


def qualify_name(name: str, scenario: str) -> str:
    """Return the name that a series or a record of `scenario` has in a two-stage case."""
    return f"{'energy:' if name == 'energy' else name}{SCENARIO_SEPARATOR}{scenario}"


def split_name(qualified_name: str) -> tuple[str, str]:
    """Return the name and the scenario that were passed to `qualify_name`."""
    name, _, scenario = qualified_name.rpartition(SCENARIO_SEPARATOR)
    return "energy" if name == "energy:" else name, scenario


def normalize_weights(names: Sequence[str], weights: Sequence[float | None]) -> list[float]:
    """Return the weights of the scenarios `names` divided by their sum, or equal ones for all None.

    Raises:
        InputError: A weight is missing, negative or not a finite number, or all are 0.
    """
    if len(weights) != len(names):
        expected = f"{len(names):,}, one for each scenario"
        raise InputError(f"probabilities has {len(weights):,} values; expected {expected}")
    if all(weight is None for weight in weights):
        return [1 / len(names)] * len(names)
    for name, weight in zip(names, weights, strict=True):
        subject = f'the probability of scenario "{name}"'
        if weight is None:
            raise InputError(f'scenario "{name}" has no probability; give one for all or for none')
        if not isinstance(weight, Real) or not abs(float(weight)) <= MAX_MAGNITUDE:
            raise InputError(f"{subject} is {weight!s:.60}; expected a finite number")
        if weight < 0:
            raise InputError(f"{subject} is {weight:g}; it cannot be negative")
    values = np.array(weights, float).tolist()
    if (total := math.fsum(values)) == 0:
        raise InputError("the probabilities are all 0; expected at least one above 0")
    return [value / total for value in values]


@frozen(kw_only=True)
class ScenarioUnit(Unit):
    """The copies of one unit in some scenarios, at the weighted sum of their costs.

    Port `p * len(copies) + s` is port p of copy s. With several copies, each series of a schedule
    is named `<series>@<scenario>`. With one, the series and the oracle are those of the copy.

    Attributes:
        copies: The unit as each scenario's case has it. All have the same ports.
        scenarios: The name of each copy's scenario.
        weights: The factor on each copy's cost: its probability, in the case's unit of currency.
        shares_commitment: Whether the integer variables are first-stage, so that all copies share
            them. If not, the commitment is the concatenation of those of the copies.
    """

    copies: tuple[Unit, ...]
    scenarios: tuple[str, ...]
    weights: tuple[float, ...]
    shares_commitment: bool = False

    @property
    def exact(self) -> bool:  # type: ignore[override]
        """Whether it has one port, and an exact copy."""
        return self.copies[0].exact and len(self.ports) == 1

    @property
    def ports(self) -> tuple[str, ...]:
        """Each port of the copies, in each scenario."""
        return self._ports

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return the extensive form of the copies' formulations."""
        if len(self.copies) == 1:
            return weight_objective(self.copies[0].formulate(horizon), self.weights[0])
        from steadyprice.formulation.extensive_form import build_extensive_form

        distinct_copies = {id(copy): copy for copy in self.copies}
        formulations = {key: copy.formulate(horizon) for key, copy in distinct_copies.items()}
        parts = [formulations[id(copy)] for copy in self.copies]
        first_stages = [self._mark_first_stage(part, horizon) for part in parts]
        problem, series = build_extensive_form(parts, self.weights, first_stages, horizon.periods)
        return evolve(problem, series=self.join_series(series))

    def split_series[Values](self, schedule: Mapping[str, Values]) -> list[dict[str, Values]]:
        """Return each copy's series of a schedule, under the names that the copy uses."""
        if len(self.copies) == 1:
            supply_names = self._map_supply_names()
            return [{supply_names.get(name, name): values for name, values in schedule.items()}]
        schedules: dict[str, dict[str, Values]] = {scenario: {} for scenario in self.scenarios}
        for qualified_name, values in schedule.items():
            name, scenario = split_name(qualified_name)
            schedules.get(scenario, {})[name] = values
        return list(schedules.values())

    def join_series[Values](self, schedules: list[Mapping[str, Values]]) -> dict[str, Values]:
        """Invert `split_series`."""
        if len(self.copies) == 1:
            supply_names = {name: key for key, name in self._map_supply_names().items()}
            return {supply_names.get(name, name): values for name, values in schedules[0].items()}
        return {
            qualify_name(name, scenario): values
            for scenario, schedule in zip(self.scenarios, schedules, strict=True)
            for name, values in schedule.items()
        }

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit | None:
        """Audit each copy, and check that all have the same `on` if they share the commitment."""
        schedules = [replace_series(schedule, series) for series in self.split_series(schedule)]
        audits = []
        for (copy, _, weight), series in zip(self._iterate_copies(), schedules, strict=True):
            if (audit := copy.audit(series, horizon)) is None:
                return None
            audits.append(weight_audit(audit, weight))
        if len(audits) == 1:
            return audits[0]
        auditor = Auditor({}, horizon)
        commitments = [Auditor(series, horizon).series("on") > 0.5 for series in schedules]
        for scenario, audit, on in zip(self.scenarios, audits, commitments, strict=True):
            for violation in audit.violations:
                auditor.report(f'scenario "{scenario}": {violation}')
            if self.shares_commitment:
                message = f'"on" differs between scenarios "{self.scenarios[0]}" and "{scenario}"'
                auditor.forbid(on != commitments[0], message)
        costs = [
            audit.cost if audit.period_costs is None else audit.period_costs for audit in audits
        ]
        outputs = np.stack([audit.outputs for audit in audits], axis=1)
        return auditor.finish(
            np.array(costs).sum(axis=0), list(outputs.reshape(-1, horizon.periods))
        )

    def offers(self, horizon: Horizon) -> tuple[Offer, ...] | None:
        """Return the weighted offers of a single copy, unless it draws on a bus."""
        copy = self.copies[0]
        if len(self.copies) > 1 or any(is_energy(draw.series) for draw in get_draws(copy)):
            return None
        weight = self.weights[0]
        offers = copy.offers(horizon)
        return offers and tuple(
            Offer(
                price=(
                    weight * offer.price
                    if isinstance(offer.price, float)
                    else tuple((weight * horizon.spread(offer.price)).tolist())
                ),
                least=offer.least,
                most=offer.most,
                start_cost=offer.start_cost and weight * offer.start_cost,
            )
            for offer in offers
        )

    def is_linear(self) -> bool:
        """Return whether it has a single copy, which is linear or exact."""
        return len(self.copies) == 1 and (self.copies[0].is_linear() or self.copies[0].exact)

    def likeness(self) -> Hashable:
        """Return a key that only units with identical copies in the same scenarios share."""
        distinct_copies = {id(copy): copy for copy in self.copies}
        keys = {key: copy.likeness() for key, copy in distinct_copies.items()}
        if None in keys.values():
            return None
        copy_keys = tuple(keys[id(copy)] for copy in self.copies)
        return ScenarioUnit, copy_keys, self.scenarios, self.weights, self.shares_commitment

    def optional_ports(self) -> tuple[str, ...]:
        """Return the optional ports of each copy."""
        return tuple(
            qualify_name(port, scenario)
            for copy, scenario, _ in self._iterate_copies()
            for port in copy.optional_ports()
        )

    def extensions(self) -> tuple[str, ...]:
        """Return the extensions of all copies."""
        return tuple(dict.fromkeys(name for copy in self.copies for name in copy.extensions()))

    def why_infeasible(self, horizon: Horizon) -> str | None:
        """Diagnose the first infeasible copy, or else blame the shared commitment."""
        for copy, scenario, _ in self._iterate_copies():
            if reason := copy.why_infeasible(horizon):
                return f'in scenario "{scenario}", {reason}'
        return "no commitment is feasible in all scenarios" if self.shares_commitment else None

    @property
    def _scenario_count(self) -> int:
        return len(self.copies)

    @cached_property
    def _ports(self) -> tuple[str, ...]:
        return tuple(
            qualify_name(port, scenario)
            for port in self.copies[0].ports
            for scenario in self.scenarios
        )

    def _iterate_copies(self) -> zip[tuple[Unit, str, float]]:
        return zip(self.copies, self.scenarios, self.weights, strict=True)

    def _map_supply_names(self) -> dict[str, str]:
        """Map the `supply:<port>` series of a unit without an audit to those of its copy."""
        ports = zip(self.ports, self.copies[0].ports, strict=True)
        return {f"supply:{port}": f"supply:{copy_port}" for port, copy_port in ports}

    def _mark_first_stage(self, part: Formulation, horizon: Horizon) -> Mask:
        is_first_stage = part.integer & self.shares_commitment
        if self.shares_commitment and self._has_common_transitions:
            is_first_stage[: 3 * horizon.periods] = True
        return is_first_stage

    @cached_property
    def _has_common_transitions(self) -> bool:
        """Whether the copies' first variables, `on`, start-up and shut-down, are all equal."""
        initial_states = {getattr(copy, "initial_on", None) for copy in self.copies}
        methods = {type(copy).formulate for copy in self.copies}
        return len(initial_states) == 1 and methods == {ThermalUnit.formulate}


@frozen(kw_only=True)
class UnauditedScenarioUnit(ScenarioUnit):
    """The copy of a unit whose kind has no audit, and is checked against its formulation."""

    audit = Unit.audit


def unwrap_single_copy(unit: Unit) -> tuple[Unit, float]:
    """Return the copy and the weight of a `ScenarioUnit` with one copy, or else `unit` and 1."""
    if isinstance(unit, ScenarioUnit) and len(unit.copies) == 1:
        return unit.copies[0], unit.weights[0]
    return unit, 1.0


def split_copies(unit: ScenarioUnit) -> list[ScenarioUnit]:
    """Return one unit for each copy, which relaxes a shared commitment."""
    return [
        evolve(unit, copies=(copy,), scenarios=(scenario,), weights=(weight,))
        for copy, scenario, weight in zip(unit.copies, unit.scenarios, unit.weights, strict=True)
    ]
