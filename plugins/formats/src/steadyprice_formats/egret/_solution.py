"""Reading the schedule that Egret's `solve_unit_commitment` adds to a ModelData."""

import numpy as np

from steadyprice import InputError
from steadyprice.case import Case, FlexibleDemand, Horizon, ThermalUnit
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
from steadyprice_formats._topology import BusIndex
from steadyprice_formats.egret._network import read_fixed_loads, read_shunt_loads
from steadyprice_formats.egret._records import read_elements, read_horizon, read_series
from steadyprice_formats.units.service import ServiceUnit

_FORMER_KEYS = {
    "reserve_supplied": "rg",
    "regulation_provider": "reg_provider",
    "regulation_up_supplied": "reg_up_supplied",
    "regulation_down_supplied": "reg_down_supplied",
    "flexible_ramp_up_supplied": "flex_up_supplied",
    "flexible_ramp_down_supplied": "flex_down_supplied",
    "spinning_reserve_supplied": "spinning_supplied",
    "non_spinning_reserve_supplied": "non_spinning_supplied",
    "supplemental_reserve_supplied": "supplemental_supplied",
}
"""The name that each result has in Egret's earlier releases."""


def read_solution(root: Node, case: Case) -> ExternalSchedule:
    """Return the schedule in the ModelData `root`, for the units and the links of `case`.

    Raises:
        InputError: `root` holds no solution, or has other periods or loads than `case`.
    """
    elements = root.child("elements")
    generators = read_elements(elements, "generator")
    if not any(isinstance(record.members.get("pg"), dict) for record in generators):
        raise InputError(
            "the Egret data are not solved: no generator has a time series pg. "
            "Use the ModelData that solve_unit_commitment returns"
        )
    horizon = case.horizon
    _check_horizon(read_horizon(root.child("system")), horizon)
    _check_loads(elements, case)
    case_units = {unit.name: unit for unit in case.units}
    names = UniqueNames()
    units: dict[str, UnitSeries] = {}
    for record in generators:
        series = {"power": read_series(record, "pg", horizon)}
        if isinstance(unit := case_units.get(record.name), ThermalUnit):
            series |= _read_thermal_series(record, unit, case)
        units[names.reserve_name(record.name, "generator")] = series
    for record in read_elements(elements, "storage"):
        units[names.reserve_name(record.name, "storage")] = _read_storage_series(record, horizon)
    for record in (record for record in read_elements(elements, "load") if "p_price" in record):
        name = names.reserve_name(record.name, "load")
        shed_load = read_series(record, "p_load_shed", horizon)
        served_load = read_series(record, "p_load", horizon) - shed_load
        units[name] = {"power": -served_load}
        if isinstance(unit := case_units.get(name), FlexibleDemand):
            # Egret counts all of the served load as reserve.
            units[name] |= {get_reserve_key(unit, o.series): served_load for o in unit.reserves}
    flows = {} if "network" in case.ignored else _read_link_flows(elements, horizon)
    return ExternalSchedule(units=units, flows=flows)


def _check_horizon(actual: Horizon, expected: Horizon) -> None:
    if actual.periods != expected.periods or not np.isclose(actual.hours, expected.hours):
        raise InputError(
            f"the solution has {actual.periods} periods of {actual.hours:g} h, "
            f"and the case has {expected.periods} of {expected.hours:g} h"
        )


def _check_loads(elements: Node, case: Case) -> None:
    """Refuse the solution of another day, whose imbalance would pass as penalized mismatch."""
    buses = BusIndex(record.name for record in read_elements(elements, "bus"))
    loads = read_fixed_loads(read_elements(elements, "load"), case.horizon, buses)
    total_load = np.sum([*loads.values()], axis=0) + sum(read_shunt_loads(elements, buses).values())
    difference = compute_demand_difference(case, total_load, len(loads))
    for period in np.flatnonzero(difference).tolist():
        raise InputError(
            f"the solution belongs to another case: its load in {case.horizon.describe(period)} "
            f"is {total_load[period]:.6g} MW, and the case's is "
            f"{total_load[period] + difference[period]:.6g} MW"
        )


def _read_result(record: Node, key: str, horizon: Horizon) -> Floats | None:
    """Return a result by period under its current or its former key, or None if it is absent."""
    key = key if key in record else _FORMER_KEYS.get(key, key)
    return read_series(record, key, horizon) if key in record else None


def _read_thermal_series(record: Node, unit: ThermalUnit, case: Case) -> UnitSeries:
    """Return the commitment, the regulation status and the reserves that `record` has."""
    binary_keys = {"on": "commitment"}
    if isinstance(unit, ServiceUnit) and any(service.regulates for service in unit.services):
        binary_keys["regulating"] = "regulation_provider"
    series = {
        name: round_commitment(values, f"{record.where}: {key}", case.horizon)
        for name, key in binary_keys.items()
        if (values := _read_result(record, key, case.horizon)) is not None
    }
    for offer in unit.reserve_offers():
        service = offer.series.partition("@")[0]  # A regional series is `<service>@<regions>`.
        values = _read_result(record, f"{service}_supplied", case.horizon)
        if values is not None and offer.series in case.series:
            series[get_reserve_key(unit, offer.series)] = values
    return series


def _read_storage_series(record: Node, horizon: Horizon) -> UnitSeries:
    charge = read_series(record, "p_charge", horizon)
    discharge = read_series(record, "p_discharge", horizon)
    series = {"power": discharge - charge, "charge": charge, "discharge": discharge}
    if (fraction := _read_result(record, "state_of_charge", horizon)) is not None:
        series["level"] = record.number("energy_capacity") * fraction
    return series


def _read_link_flows(elements: Node, horizon: Horizon) -> dict[str, Floats]:
    """Return the MW on each DC branch that has them, by its name in the case."""
    names = UniqueNames()
    for record in read_elements(elements, "branch"):
        names.reserve_name(record.name, "branch")
    flows = {
        names.reserve_name(record.name, "dc branch"): _read_result(record, "pf", horizon)
        for record in read_elements(elements, "dc_branch")
    }
    return {name: values for name, values in flows.items() if values is not None}
