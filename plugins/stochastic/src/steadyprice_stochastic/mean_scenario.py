"""The mean scenario: the deterministic case whose numbers are the scenarios' expectations."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import attrs
import numpy as np
from attrs import evolve

from steadyprice.case import Case, Horizon, ThermalUnit, TwoStageCase, Unit


class _StructureError(Exception):
    """Values differ in more than their numbers, so they have no mean."""


def build_mean_case(case: TwoStageCase) -> Case:
    """Return the mean scenario.

    A field that has no mean, such as a flag, or cost curves with different numbers of points, is
    that of the most probable scenario. A first-stage state that any scenario forces is forced.

    Raises:
        InputError: The means contradict each other, as such a field may make them.
    """
    names = sorted(case.scenarios, key=lambda name: -case.probabilities[name])
    cases = [case.scenarios[name] for name in names]
    probabilities = np.array([case.probabilities[name] for name in names])
    first_stage_names = set(list_first_stage_units(case))

    def average_by_name(groups: Sequence[Sequence[Any]]) -> list[Any]:
        indices = [{record.name: record for record in group} for group in groups]
        return [
            _average_or_first([index.get(record.name) for index in indices], probabilities)
            for record in groups[0]
        ]

    units_by_name = [{unit.name: unit for unit in scenario.units} for scenario in cases]
    units = [
        _merge_forced_states(unit, [units[unit.name] for units in units_by_name], case.horizon)
        if unit.name in first_stage_names
        else unit
        for unit in average_by_name([scenario.units for scenario in cases])
    ]
    return evolve(
        cases[0],
        name="mean scenario",
        units=units,
        balances=average_by_name([scenario.balances for scenario in cases]),
        couplings=average_by_name([scenario.couplings for scenario in cases]),
        network=_average_or_first([scenario.network for scenario in cases], probabilities),
    )


def list_first_stage_units(case: TwoStageCase) -> list[str]:
    """Return the names of the units whose commitment all scenarios share."""
    return [unit.name for unit in case.units if getattr(unit, "shares_commitment", False)]


def _average_or_first(values: Sequence[Any], probabilities: np.ndarray) -> Any:
    try:
        return _average_values(values, probabilities)
    except _StructureError:
        return values[0]


def _average_values(values: Sequence[Any], probabilities: np.ndarray) -> Any:
    """Return the expectation of numbers, of profiles, or field by field of records."""
    first = values[0]
    if all(value is first or value == first for value in values):
        return first
    if attrs.has(type(first)) and all(type(value) is type(first) for value in values):
        fields = {
            field.alias: _average_or_first([getattr(v, field.name) for v in values], probabilities)
            for field in attrs.fields(type(first))
            if field.init
        }
        return evolve(first, **fields)
    if all(map(_is_numeric, values)):
        if len({len(value) for value in values if isinstance(value, tuple)}) > 1:
            raise _StructureError
        samples = np.array(np.broadcast_arrays(*values), float)
        # Rounding must not move the mean outside the samples' range, where it may pass a limit.
        mean = np.clip(probabilities @ samples, samples.min(axis=0), samples.max(axis=0))
        return tuple(mean.tolist()) if np.ndim(mean) else float(mean)
    if all(isinstance(value, tuple) and len(value) == len(first) for value in values):
        return tuple(
            _average_values(entries, probabilities) for entries in zip(*values, strict=True)
        )
    raise _StructureError


def _is_numeric(value: Any) -> bool:
    entries = value if isinstance(value, tuple) else (value,)
    return all(isinstance(entry, Real) and not isinstance(entry, bool) for entry in entries)


def _merge_forced_states(unit: ThermalUnit, copies: Sequence[Unit], horizon: Horizon) -> Unit:
    """Return `unit` with every state that `forced` or the initial state requires of a copy."""
    if all(copy == unit for copy in copies):
        return unit
    states = [copy.allowed_states(horizon) for copy in copies if isinstance(copy, ThermalUnit)]
    must_run = np.any([must_run for must_run, _ in states], axis=0)
    may_run = np.all([may_run for _, may_run in states], axis=0)
    forced = tuple(
        bool(low) if low == high else None for low, high in zip(must_run, may_run, strict=True)
    )
    return evolve(unit, forced=forced)
