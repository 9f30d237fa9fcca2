"""Scenarios, as changes to one case or as a case for each, and their names and probabilities."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Mask
from steadyprice.case import Case, Network, RenewableUnit, Unit
from steadyprice.case.units.scenario import SCENARIO_SEPARATOR, normalize_weights
from steadyprice.errors import CaseWarning, InputError, format_suggestion
from steadyprice.parsing.units_of_measure import is_same_currency
from steadyprice.reading.tables.scenarios import PROBABILITY_KEY, TOTAL_KEY, read_scenario_table
from steadyprice.reading.tables.values import NameIndex
from steadyprice.runtime.limits import MAX_MAGNITUDE, MAX_SCENARIO_PERIODS, MAX_SCENARIOS

PROBABILITY_SUM_TOLERANCE = 1e-6

_UNIT_PREFIX = "unit:"
_TOTAL_KEYS = (TOTAL_KEY, "load", "energy")

type ScenarioCases = Case | Sequence[Case] | Mapping[str, Case]


class Scenario(NamedTuple):
    """A scenario, stored as changes to the forecast because a network has many series.

    Attributes:
        name: For messages and results.
        factors: The multiplier of the energy demand at every bus, for each period.
        overrides: MW that replace the forecast demand, by series index.
        outputs: MW that replace the available power of renewable units, by unit index.
        probability: As it was given, if it was.
    """

    name: str
    factors: Floats
    overrides: Mapping[int, Floats] = {}
    outputs: Mapping[int, Floats] = {}
    probability: float | None = None

    def compute_demand(self, case: Case) -> Floats:
        """Return the demand in MW, of shape (series, periods)."""
        demand = case.demand * np.where(_mark_energy_series(case)[:, None], self.factors, 1.0)
        for row, values in self.overrides.items():
            demand[row] = values
        return demand

    def build_units(self, case: Case) -> list[Unit]:
        """Return the units of `case` with `outputs`. A must-take unit stays must-take."""
        units = list(case.units)
        for index, output in self.outputs.items():
            unit = units[index]
            assert isinstance(unit, RenewableUnit)
            lower = case.horizon.spread(unit.min_output)
            is_must_take = lower.any() and (lower == case.horizon.spread(unit.max_output)).all()
            min_output = output if is_must_take else np.minimum(lower, output)
            units[index] = evolve(unit, min_output=min_output, max_output=output)
        return units

    def build_case(self, case: Case) -> Case:
        """Return a copy of `case` with this scenario's demand, units and name."""
        demands = zip(case.balances, case.demand, self.compute_demand(case), strict=True)
        balances = [
            balance if np.array_equal(forecast, demand) else evolve(balance, demand=demand)
            for balance, forecast, demand in demands
        ]
        with warnings.catch_warnings(action="ignore", category=CaseWarning):  # Emitted already.
            return evolve(
                case,
                balances=balances,
                units=self.build_units(case),
                scenario_name=self.name,
                scenario_weight=self.probability,
            )


def load_scenarios(source: str | Mapping[str, Any], case: Case, max_count: int) -> list[Scenario]:
    """Return the scenarios of `Pipeline.scenarios`: the path of a table, or values by name.

    Raises:
        InputError: A scenario does not fit `case`, or there are more than `max_count`.
    """
    location = ""
    if isinstance(source, str):
        location = f" ({source})"
        source = read_scenario_table(source, case.horizon, max_count)
    if len(source) > max_count:
        raise InputError(f"there are {len(source):,} scenarios; the limit is {max_count:,}")
    parser = _ScenarioParser(case)
    scenarios = []
    for name, values in source.items():
        try:
            scenarios.append(parser.parse_scenario(str(name), values))
        except InputError as error:
            raise InputError(f'scenario "{name}": {error}{location}') from error
    return scenarios


def collect_cases(cases: ScenarioCases, table: str | Mapping[str, Any] | None) -> dict[str, Case]:
    """Return the case of each scenario by name: `cases`, or those that `table` makes of one.

    Raises:
        InputError: `cases` or `table` is invalid, or beyond a limit.
    """
    if isinstance(cases, Case):
        cases = [cases]
    case_list = list(cases.values() if isinstance(cases, Mapping) else cases)
    if isinstance(cases, str) or not case_list or not all(isinstance(c, Case) for c in case_list):
        raise InputError(f"cases is {cases!r:.60}; expected a Case for each scenario")
    first = case_list[0]
    if table is None:
        check_scenario_count(len(case_list), first)
        named_cases = dict(cases) if isinstance(cases, Mapping) else name_cases(case_list)
        _check_currencies(named_cases)
        return named_cases
    if len(case_list) > 1:
        raise InputError(
            f"there are {len(case_list):,} cases and a table of scenarios; give one case with the "
            "table, or a case for each scenario without it"
        )
    scenarios = load_scenarios(table, first, MAX_SCENARIOS)
    check_scenario_count(len(scenarios), first)
    return {scenario.name: scenario.build_case(first) for scenario in scenarios}


def _check_currencies(cases: Mapping[str, Case]) -> None:
    currencies = [(name, case.currency) for name, case in cases.items() if case.currency]
    for (name, currency), (other_name, other) in pairwise(currencies):
        if not is_same_currency(currency, other):
            raise InputError(
                f'scenario "{name}" is in {currency}, and "{other_name}" is in {other}; convert '
                "all costs to one currency"
            )


def name_cases(cases: Sequence[Case], *fallbacks: Sequence[str]) -> dict[str, Case]:
    """Return `cases` by the first distinct names: `scenario_name`, `fallbacks`, `name`, numbers."""
    candidates = [[c.scenario_name for c in cases], *fallbacks, [c.name for c in cases]]
    for candidate in candidates:
        names = [name.replace(SCENARIO_SEPARATOR, " at ").strip() for name in candidate]
        if all(names) and len(set(names)) == len(cases):
            return dict(zip(names, cases, strict=True))
    return {str(number): case for number, case in enumerate(cases, start=1)}


def check_scenario_count(count: int, case: Case | None = None) -> None:
    """Raise `InputError` if `count` scenarios of the size of `case` are beyond a limit."""
    if count > MAX_SCENARIOS:
        raise InputError(f"there are {count:,} scenarios; the limit is {MAX_SCENARIOS:,}")
    if case is None:
        return
    network = case.network or Network()
    record_count = len(case.units) + len(case.balances) + len(network.lines) + len(network.links)
    max_count = MAX_SCENARIO_PERIODS // (record_count * case.horizon.periods)
    if count > max(max_count, 1):
        raise InputError(
            f"there are {count:,} scenarios; the limit is {max(max_count, 1):,} for this case: "
            f"scenarios times its {record_count:,} units, balances and branches times its "
            f"{case.horizon.periods:,} periods may be at most {MAX_SCENARIO_PERIODS:,}"
        )


def select_probabilities(
    cases: Mapping[str, Case], probabilities: Sequence[float] | None, *, is_table: bool
) -> list[float]:
    """Return the normalized `probabilities` or, if that is None, the cases' `scenario_weight`.

    Unless the cases come from a table, their weights are relative, and a missing one is 1.
    """
    names = list(cases)
    if probabilities is not None:
        return normalize_probabilities(names, list(probabilities))
    weights = [case.scenario_weight for case in cases.values()]
    if is_table:
        return normalize_probabilities(names, weights)
    return normalize_weights(names, [1.0 if weight is None else weight for weight in weights])


def normalize_probabilities(names: Sequence[str], weights: Sequence[float | None]) -> list[float]:
    """Return the `normalize_weights` of probabilities, and warn if they do not add up to 1."""
    probabilities = normalize_weights(names, weights)
    total = math.fsum(weight for weight in weights if weight is not None)
    if total and abs(total - 1) > PROBABILITY_SUM_TOLERANCE:
        message = f"the probabilities add up to {total:g}, so each is divided by that sum"
        warnings.warn(message, CaseWarning, stacklevel=2)
    return probabilities


def _mark_energy_series(case: Case) -> Mask:
    return np.array([balance.is_energy for balance in case.balances])


class _ScenarioParser:
    """Resolves the keys of scenarios to the series and the units of one case."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._bus_rows = np.flatnonzero(_mark_energy_series(case))
        self._series_names = NameIndex(case.series)
        self._unit_indices = {unit.name: index for index, unit in enumerate(case.units)}
        self._unit_names = NameIndex(self._unit_indices)

    def parse_scenario(self, name: str, values: Any) -> Scenario:
        """Parse `values`, which are the total energy demand, or map keys to MW."""
        if not isinstance(values, Mapping):
            values = {TOTAL_KEY: values}
        profiles: dict[str, dict[int, Floats]] = {"total": {}, "series": {}, "unit": {}}
        probability = None
        for key, value in values.items():
            if key == PROBABILITY_KEY:
                probability = value
                continue
            kind, index = self._resolve_key(str(key))
            if index in profiles[kind]:
                raise InputError(f'"{key}" is given twice, under two names; keep one')
            profiles[kind][index] = self._parse_profile(key, value)
        for index, output in profiles["unit"].items():
            self._check_output(self._case.units[index], output)
        overrides = profiles["series"]
        factors = np.ones(self._case.horizon.periods)
        for total in profiles["total"].values():
            if bus_rows := overrides.keys() & set(self._bus_rows.tolist()):
                raise InputError(
                    f'both the total demand and "{self._case.series[min(bus_rows)]}" are given; '
                    "give either the total or the series"
                )
            if len(self._bus_rows) == 1:
                overrides[int(self._bus_rows[0])] = total
            else:
                factors = self._compute_factors(total)
        return Scenario(name, factors, overrides, profiles["unit"], probability)

    def _resolve_key(self, key: str) -> tuple[str, int]:
        """Return `total`, `series` or `unit`, and the index of the series or the unit."""
        case = self._case
        if series := self._series_names.find_name(key):
            return "series", case.rows_of([series])[0]
        if key.casefold() in _TOTAL_KEYS:
            return "total", 0
        bus = self._series_names.find_name(f"energy:{key}")
        unit = self._unit_names.find_name(key)
        if unit is None and key.casefold().startswith(_UNIT_PREFIX):
            unit = self._unit_names.find_name(key[len(_UNIT_PREFIX) :].strip())
        if bus and unit:
            raise InputError(
                f'"{key}" is both a bus and a unit; write "{bus}" or "{_UNIT_PREFIX}{unit}"'
            )
        if bus:
            return "series", case.rows_of([bus])[0]
        if unit:
            return "unit", self._unit_indices[unit]
        hint = format_suggestion(key, self._valid_keys)
        raise InputError(f'the case has no series "{key}", and no such bus or unit. {hint}')

    @cached_property
    def _valid_keys(self) -> list[str]:
        renewables = [unit.name for unit in self._case.units if isinstance(unit, RenewableUnit)]
        return [TOTAL_KEY, *self._case.series, *renewables]

    def _parse_profile(self, key: object, values: Any) -> Floats:
        period_count = self._case.horizon.periods
        try:
            profile = np.array(values, float)
        except TypeError, ValueError:
            profile = np.empty(0)
        if profile.shape != (period_count,) or not (np.abs(profile) <= MAX_MAGNITUDE).all():
            raise InputError(
                f'"{key}" is {values!r:.60}; expected {period_count} finite numbers, '
                "one for each period"
            )
        return profile

    def _check_output(self, unit: Unit, output: Floats) -> None:
        if not isinstance(unit, RenewableUnit):
            raise InputError(
                f'unit "{unit.name}" is a {type(unit).__name__}, and only the output of a '
                "renewable unit can be set here; give one case for each scenario instead"
            )
        horizon = self._case.horizon
        is_negative = output < np.minimum(horizon.spread(unit.min_output), 0.0)
        if is_negative.any():
            period = int(is_negative.argmax())
            raise InputError(
                f'the output of "{unit.name}" is {output[period]:g} MW in '
                f"{horizon.describe(period)}; expected at least 0"
            )

    def _compute_factors(self, total: Floats) -> Floats:
        """Return the multipliers that distribute `total` among the buses as the forecast does."""
        forecast = self._case.demand[self._bus_rows].sum(axis=0)
        if zero_periods := np.flatnonzero((forecast == 0) & (total != 0)).tolist():
            raise InputError(
                f"the forecast is zero in {self._case.horizon.describe(zero_periods[0])}, so it "
                "cannot distribute a total among the buses; give each bus's demand"
            )
        return np.asarray(total / np.where(forecast == 0, 1.0, forecast))
