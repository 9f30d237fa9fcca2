"""Reading the JSON that `UnitCommitment.solution` gives in the releases 0.2 to 0.4."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from steadyprice import InputError
from steadyprice.case import Case, Horizon
from steadyprice.protocols import ExternalSchedule
from steadyprice.reading import Node
from steadyprice_formats._collectors import UniqueNames
from steadyprice_formats._profiles import Floats
from steadyprice_formats._schedules import (
    UnitSeries,
    compute_demand_difference,
    get_reserve_key,
    round_commitment,
)
from steadyprice_formats.ucjl._units import get_flexiramp_series, get_spinning_series

_PRODUCTION_KEYS = ("Production (MW)", "Thermal production (MW)", "Profiled production (MW)")
_CURTAILMENT_KEY = "Load curtail (MW)"
_LATER_FORMAT_KEY = "Thermal: Production (MW)"
"""Release 0.5 renames all sections."""

_STORAGE_KEYS = {
    "charge": "Storage charging rates (MW)",
    "discharge": "Storage discharging rates (MW)",
    "level": "Storage level (MWh)",
}
_FLEXIRAMP_KEYS = {"up": "Up-flexiramp (MW)", "down": "Down-flexiramp (MW)"}
_MAX_LISTED_SCENARIOS = 5


def is_solution(document: Mapping[str, Any]) -> bool:
    """Return whether `document` is the solution of one scenario, or maps names to several."""
    return _is_scenario(document) or (bool(document) and all(map(_is_scenario, document.values())))


def _is_scenario(document: object) -> bool:
    keys = (*_PRODUCTION_KEYS, _LATER_FORMAT_KEY)
    return isinstance(document, Mapping) and any(key in document for key in keys)


def read_solution(root: Node, case: Case) -> ExternalSchedule:
    """Return the schedule in the solution `root`, or in its scenario that belongs to `case`.

    Raises:
        InputError: The solution is invalid or serves another load, or its scenario is ambiguous.
    """
    if not _is_scenario(root.members):
        return ExternalSchedule(units=_select_scenario(root, case))
    units = _read_units(root, case)
    imbalance = _compute_imbalance(root, units, case)
    # The case would accept a deficit as shed load. It refuses a surplus itself, with more detail.
    for period in np.flatnonzero(imbalance > 0).tolist():
        raise InputError(
            f"the outputs and {_CURTAILMENT_KEY} are {imbalance[period]:.6g} MW below the case's "
            f"load in {case.horizon.describe(period)}, so the solution belongs to another case "
            "or lacks a unit"
        )
    return ExternalSchedule(units=units)


def _select_scenario(root: Node, case: Case) -> dict[str, UnitSeries]:
    """Return the units of the scenario that serves the load of `case`. Its name breaks a tie."""
    candidates = {}
    for name in root.members:
        scenario = root.child(name)
        units = _read_units(scenario, case)
        if not _compute_imbalance(scenario, units, case).any():
            candidates[name] = units
    if case.name in candidates:
        return candidates[case.name]
    if len(candidates) == 1:
        return next(iter(candidates.values()))
    names = [f'"{name}"' for name in candidates or root.members]
    if len(names) > _MAX_LISTED_SCENARIOS:
        names[_MAX_LISTED_SCENARIOS:] = ["..."]
    if not candidates:
        raise InputError(f"none of the scenarios {', '.join(names)} serves the case's load")
    raise InputError(
        f"the scenarios {', '.join(names)} all serve the case's load; to select one, name the "
        f'case file after it, as in "{next(iter(candidates))}.json"'
    )


def _compute_imbalance(scenario: Node, units: Mapping[str, UnitSeries], case: Case) -> Floats:
    """Return the MW of load that are neither served nor curtailed, by period.

    They are 0 if `scenario` reports no curtailment, because any deficit may then be curtailed.
    """
    curtailments = _read_section(scenario, _CURTAILMENT_KEY, case.horizon)
    terms = [*curtailments.values(), *(series["power"] for series in units.values())]
    imbalance = compute_demand_difference(case, np.sum(terms, axis=0), len(terms))
    return imbalance if _CURTAILMENT_KEY in scenario else imbalance.clip(max=0.0)


def _read_section(parent: Node, key: str, horizon: Horizon) -> dict[str, Floats]:
    """Return the series by name in the optional object `key`."""
    section = parent.child(key, optional=True)
    return {
        name: horizon.spread(section.profile(name, horizon.periods)) for name in section.members
    }


def _read_units(scenario: Node, case: Case) -> dict[str, UnitSeries]:
    if _LATER_FORMAT_KEY in scenario.members:
        raise InputError(
            f'the section "{_LATER_FORMAT_KEY}" is of UnitCommitment.jl 0.5 or later; expected a '
            "solution of 0.2 to 0.4"
        )
    horizon = case.horizon
    names = UniqueNames()
    units = {
        names.reserve_name(name, "generator"): {"power": power}
        for key in _PRODUCTION_KEYS
        for name, power in _read_section(scenario, key, horizon).items()
    }
    for name, values in _read_section(scenario, "Is on", horizon).items():
        if name not in units:
            raise InputError(f'unit "{name}" is in the section Is on, but has no production')
        units[name]["on"] = round_commitment(values, f'unit "{name}": Is on', horizon)
    _add_reserves(scenario, units, case)
    storage = {name: _read_section(scenario, key, horizon) for name, key in _STORAGE_KEYS.items()}
    for name in dict.fromkeys([*storage["charge"], *storage["discharge"]]):
        series = {key: section[name] for key, section in storage.items() if name in section}
        for key in {"charge", "discharge"} - series.keys():
            raise InputError(f'storage unit "{name}" is missing from {_STORAGE_KEYS[key]}')
        series["power"] = series["discharge"] - series["charge"]
        units[names.reserve_name(name, "storage")] = series
    for name, load in _read_section(scenario, "Price-sensitive loads (MW)", horizon).items():
        units[names.reserve_name(name, "load")] = {"power": -load}
    return units


def _add_reserves(scenario: Node, units: Mapping[str, UnitSeries], case: Case) -> None:
    """Add each unit's reserves to its series. `--ignore` may have removed some from `case`."""
    case_units = {unit.name: unit for unit in case.units}
    for series, amounts in _iterate_reserves(scenario, case.horizon):
        for name, values in amounts.items():
            if name not in units:
                raise InputError(f'unit "{name}" has reserve, but no production')
            if (unit := case_units.get(name)) is None:
                continue  # The core reports an unknown unit, with the nearest name.
            if series in unit.ports and series in case.series:
                units[name][get_reserve_key(unit, series)] = values
            elif series in case.series and values.round(2).any() and not case.ignored:
                raise InputError(f'unit "{name}" supplies "{series}", but is not eligible for it')


def _iterate_reserves(scenario: Node, horizon: Horizon) -> Iterator[tuple[str, dict[str, Floats]]]:
    """Yield the case's name of each reserve series, with the MW of each unit."""
    yield "reserve", _read_section(scenario, "Reserve (MW)", horizon)
    products = scenario.child("Spinning reserve (MW)", optional=True)
    for product in products.members:
        series = get_spinning_series(product, len(products.members))
        yield series, _read_section(products, product, horizon)
    for direction, key in _FLEXIRAMP_KEYS.items():
        products = scenario.child(key, optional=True)
        for product in products.members:
            amounts = _read_section(products, product, horizon)
            for values in amounts.values():
                values[-1] = 0.0  # The tool leaves the last step unconstrained.
            yield get_flexiramp_series(product, direction), amounts
