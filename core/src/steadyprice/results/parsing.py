"""Converts a JSON document to a `Result`. It is separate because cattrs imports slowly."""

import functools
import math
from typing import Any

import attrs
import cattrs
import numpy as np

from steadyprice.arrays import Floats
from steadyprice.errors import InputError
from steadyprice.results.result import Result


def parse_result(document: dict[str, Any]) -> Result:
    """Return the result that a document holds, or raise `InputError` naming the invalid keys.

    Keys that this release does not know are skipped, and absent ones take their defaults.
    """
    try:
        result = _build_converter().structure(document, Result)
    except cattrs.BaseValidationError as error:
        raise InputError("; ".join(cattrs.transform_error(error, path="result")[:3])) from error
    _validate_series(result)
    _validate_scenarios(result)
    if "schedule_is_shifted" not in document and result.schedule and result.schedule.shifts:
        # Releases up to 0.1.1 stored the stabilized schedule as `schedule`, and settled it.
        return attrs.evolve(result, schedule_is_shifted=True)
    return result


@functools.cache
def _build_converter() -> cattrs.Converter:
    """It generates code on first use, which takes longer than parsing a window of a roll."""
    converter = cattrs.Converter()
    converter.register_structure_hook(float, _parse_float)
    converter.register_structure_hook_func(lambda annotation: annotation == Floats, _parse_array)
    return converter


def _parse_float(value: Any, _: type) -> float:
    return math.nan if value is None else float(value)


def _parse_array(values: Any, _: type) -> Floats:
    array = np.array(values, float)
    if array.ndim == 0:
        raise TypeError("expected a list")
    return array


def _validate_water_values(result: Result) -> None:
    arrays = {f'storage_values["{unit}"]': [array] for unit, array in result.storage_values.items()}
    for valley, reservoirs in result.water_values.items():
        for name, values in reservoirs.items():
            if (state := result.reservoirs.get(valley, {}).get(name)) is None:
                raise InputError(f'reservoirs["{valley}"] lacks the reservoir "{name}"')
            arrays[f'water_values["{valley}"]["{name}"]'] = [values]
            arrays[f'reservoirs["{valley}"]["{name}"]'] = list(attrs.astuple(state))
    period_count = result.horizon.periods
    for path, group in arrays.items():
        if any(array.shape != (period_count,) for array in group):
            raise InputError(f"{path} needs {period_count} numbers")


def _validate_series(result: Result) -> None:
    groups = {"prices": result.prices, "demand": result.demand, "demand_shift": result.demand_shift}
    if result.plain is not None:
        groups["plain.prices"] = result.plain.prices
    for name, row in result.rules.items():
        if row.prices is not None:
            groups[f'the prices of the rule "{name}"'] = row.prices
    if not result.names_of("energy"):
        raise InputError("it has no energy prices")
    period_count = result.horizon.periods
    for key, group in groups.items():
        for name in {*result.prices, *group}:
            if name not in group or group[name].shape != (period_count,):
                raise InputError(f'{key} needs {period_count} numbers for the series "{name}"')
    for name, prices in result.prices.items():
        if not np.isfinite(prices).all():
            raise InputError(f'the prices of "{name}" are not all numbers')
    for key, records in (("price_ranges", result.price_ranges), ("ensemble", result.ensemble)):
        for name, record in records.items():
            if any(values.shape != (period_count,) for values in attrs.astuple(record)):
                raise InputError(f'{key} needs {period_count} numbers for the series "{name}"')
    _validate_water_values(result)
    if not all(1 <= explanation.period <= period_count for explanation in result.explanations):
        raise InputError(f"explanations needs periods from 1 to {period_count}")
    for name, branch in result.branches.items():
        if not {branch.source, branch.target} <= result.prices.keys():
            raise InputError(f'an end of the branch "{name}" has no prices')
    if not all(
        0 <= window.kept.start < window.kept.stop <= period_count for window in result.windows
    ):
        raise InputError(f"windows needs periods from 1 to {period_count}")


def _validate_scenarios(result: Result) -> None:
    for name, scenario in result.scenarios.items():
        try:
            if not 0 < scenario.probability <= 1:
                raise InputError(f"probability is {scenario.probability:g}; expected 0 < p ≤ 1")
            if scenario.prices.keys() != result.prices.keys():
                raise InputError("its series are not those of the result")
            if (scenario.schedule is None) != (result.schedule is None):
                raise InputError("only one of it and the result has a schedule")
            _validate_series(result.select_scenario(name))
        except InputError as error:
            raise InputError(f'scenario "{name}": {error}') from error
    if (vss := result.vss) and not {*vss.costs, *vss.infeasible_scenarios} <= set(result.scenarios):
        raise InputError("vss names a scenario that the result lacks")
