"""Verification of a two-stage result: each scenario, the shared commitment and the expectations."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from steadyprice.case import Case, ThermalUnit
from steadyprice.errors import InputError
from steadyprice.reading.scenarios import ScenarioCases, collect_cases
from steadyprice.results.formatting import format_count, format_list
from steadyprice.results.result import Result
from steadyprice.results.scenarios import compute_expectation
from steadyprice.results.schedule import Schedule
from steadyprice.settlement.scenarios import EXPECTED_SCHEDULE_FIELDS
from steadyprice.settlement.verification import Verdict, check, find_misstated_gap

EXPECTATION_REL_TOL = 1e-7
"""Relative to the largest absolute value of a series."""

_MAX_LISTED_NAMES = 5


def check_scenarios(
    cases: ScenarioCases, result: Result, table: str | os.PathLike[str] | Mapping[str, Any] | None
) -> Verdict:
    """Implement `check` for a result of `solve_stochastic` that has a schedule."""
    assert result.schedule is not None
    if isinstance(table, os.PathLike):
        table = os.fspath(table)
    if table is None and isinstance(cases, Case):
        table = result.pipeline.scenarios
        if table is not None and not Path(table).is_file():
            raise InputError(f"the result's table {table} is not here; name it with --scenarios")
    scenario_cases = _match_cases(collect_cases(cases, table), result)
    verdicts = {}
    for name, case in scenario_cases.items():
        try:
            verdicts[name] = check(case, result.select_scenario(name))
        except InputError as error:
            raise InputError(f'scenario "{name}": {error}') from error
    schedules = {name: s.schedule for name, s in result.scenarios.items() if s.schedule}
    first_stage_units = [
        unit.name
        for unit in next(iter(scenario_cases.values())).units
        if isinstance(unit, ThermalUnit) and unit.name not in result.second_stage_units
    ]
    violations = [
        f'scenario "{name}": {violation}'
        for name, verdict in verdicts.items()
        for violation in verdict.violations
    ]
    violations += _find_unshared_commitments(first_stage_units, schedules, result)
    if not violations:  # Otherwise a series may have another length, and the cause is known.
        violations += _find_misstated_expectations(result, list(schedules.values()))
    notes = list(dict.fromkeys(note for verdict in verdicts.values() for note in verdict.notes))
    if not violations:
        notes.append(
            f"Checked {format_count(len(verdicts), 'scenario')}, with one commitment of "
            f"{format_count(len(first_stage_units), 'thermal unit')}."
        )
    if names := list(result.second_stage_units):
        notes.append(f"Committed in each scenario: {format_list(names, _MAX_LISTED_NAMES)}.")
    probabilities = [scenario.probability for scenario in result.scenarios.values()]
    return Verdict(
        violations=tuple(violations),
        notes=tuple(notes),
        cost=compute_expectation([v.cost for v in verdicts.values()], probabilities),
        objective=compute_expectation([v.objective for v in verdicts.values()], probabilities),
    )


def _match_cases(cases: Mapping[str, Case], result: Result) -> dict[str, Case]:
    """Return the case of each scenario of `result`: by name if all are found, or else in order."""
    if cases.keys() >= result.scenarios.keys():
        return {name: cases[name] for name in result.scenarios}
    if len(cases) == len(result.scenarios):
        return dict(zip(result.scenarios, cases.values(), strict=True))
    names = format_list(list(result.scenarios), _MAX_LISTED_NAMES)
    raise InputError(
        f"the result has {format_count(len(result.scenarios), 'scenario')} ({names}), and the "
        f"input has {len(cases):,}; give the case of each, or one case with its table of scenarios"
    )


def _find_unshared_commitments(
    unit_names: list[str], schedules: Mapping[str, Schedule], result: Result
) -> Iterator[str]:
    (first_name, first), *others = schedules.items()
    for unit in unit_names:
        expected = first.units[unit].get("on")
        for name, schedule in others:
            actual = schedule.units[unit].get("on")
            if expected is None or actual is None or np.shape(expected) != np.shape(actual):
                continue  # The unit's audit has reported it.
            if periods := np.flatnonzero((expected > 0.5) != (actual > 0.5)).tolist():
                period = result.horizon.describe(periods[0])
                yield (
                    f'unit "{unit}": the commitment is not shared: "on" differs between the '
                    f'scenarios "{first_name}" and "{name}" in {period}'
                )


def _find_misstated_expectations(result: Result, schedules: list[Schedule]) -> Iterator[str]:
    assert result.schedule is not None
    scenarios = result.scenarios.values()
    probabilities = [scenario.probability for scenario in scenarios]
    if not math.isclose(total := math.fsum(probabilities), 1.0):
        yield f"the probabilities add up to {total:.12g}; expected 1"
    expected_prices = compute_expectation([s.prices for s in scenarios], probabilities)
    yield from _compare_values("prices", result.prices, expected_prices)
    for field in EXPECTED_SCHEDULE_FIELDS:
        expected = compute_expectation([getattr(s, field) for s in schedules], probabilities)
        yield from _compare_values(f"schedule.{field}", getattr(result.schedule, field), expected)
    yield from find_misstated_gap(result.schedule, result.best_bound)


def _compare_values(path: str, stated: Any, expected: Any) -> Iterator[str]:
    """Compare numbers, arrays or nested mappings of those."""
    if isinstance(stated, Mapping) and isinstance(expected, Mapping):
        for key in {**expected, **stated}:
            yield from _compare_values(f'{path}["{key}"]', stated.get(key), expected.get(key))
    elif stated is None or expected is None or np.shape(stated) != np.shape(expected):
        yield f"{path} does not match the scenarios"
    elif not np.all(np.abs(stated - expected) <= EXPECTATION_REL_TOL * np.max(np.abs(expected))):
        amounts = "" if np.ndim(stated) else f": it is {stated:.12g}, not {expected:.12g}"
        yield f"{path} is not the expectation over the scenarios{amounts}"
