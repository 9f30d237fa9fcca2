"""The case of one day: its load, renewable generation and thermal units."""

import re

import numpy as np

from steadyprice import InfeasibleError, InputError
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Horizon,
    Mismatch,
    RenewableUnit,
    StartupCost,
    ThermalUnit,
)
from steadyprice.reading import Source
from steadyprice_formats._profiles import Floats, compact_flags, to_profile
from steadyprice_formats._tables import Record, Table
from steadyprice_formats.sptpy._hydro import read_valleys
from steadyprice_formats.sptpy._tables import (
    LOAD_FILE,
    PLANTS_FILE,
    ROUNDING_DIGITS,
    Section,
    count_cells,
    index_all_names,
    index_by_name,
    load_file,
    load_table,
    read_bounds,
)

_PERIOD_HOURS = 0.5
_SURPLUS_COST_RATIO = 0.25
"""SPTpy's surplus cost as a fraction of its deficit cost. It is in SPTpy's code, not its files."""

_SUPPORTED_SECTIONS = ("begin", "hydro plants", "thermal plants", "deficit cost")


def read_day(source: Source, max_point_count: int, relax: bool) -> Case:
    """Return the case of a day's directory, and record each simplification in `source`."""
    load = _read_system_total(source, LOAD_FILE)
    renewable_output = _read_system_total(source, "renewable generation")
    horizon = Horizon(len(load), _PERIOD_HOURS)
    plants = load_file(source.path, PLANTS_FILE)
    _refuse_unknown_sections(source, plants)
    cost_records = plants.get_section("Deficit cost").read_table().records
    if not cost_records:
        raise InputError(f"{plants.file_name} gives no deficit cost")
    deficit_cost = cost_records[0].read_number(0)
    source.simplify("there is no network, so all load and generation are at one bus")
    mismatch = Mismatch(shortage_cost=deficit_cost, surplus_cost=_SURPLUS_COST_RATIO * deficit_cost)
    thermal_table = plants.get_section("Thermal plants").read_table()
    hydro_table = plants.get_section("Hydro plants").read_table()
    return Case(
        name=source.name,
        horizon=horizon,
        balances=(Balance("energy", load, mismatch),),
        units=(
            *_read_thermal_units(source, thermal_table, horizon),
            *read_valleys(source, hydro_table, horizon, max_point_count, relax),
            RenewableUnit(
                name="renewables", min_output=renewable_output, max_output=renewable_output
            ),
        ),
    )


def _refuse_unknown_sections(source: Source, plants: Section) -> None:
    """Refuse a section such as `<Wind farms>` if it has any row below its header."""
    for record in plants.list_records():
        match = re.fullmatch(r"<([^/].*)>", record.text(0))
        if match is None or match[1].casefold() in _SUPPORTED_SECTIONS:
            continue
        if any(len(section.rows) > 1 for section in plants.iterate_sections(match[1])):
            source.refuse("unknown-sections", f"{match[0]} ({record.location})")


def _read_system_total(source: Source, title: str) -> tuple[float, ...]:
    """Return MW by period, summed over the buses."""
    table = load_table(source.path, title)
    period_count = count_cells(table.headings) - 1
    total = np.zeros(period_count)
    for bus_record in table.records:
        total += bus_record.read_numbers(1, period_count)
    return tuple(total.tolist())


def _read_thermal_units(source: Source, table: Table, horizon: Horizon) -> list[ThermalUnit]:
    """Return the units, with the day's costs, initial states and generation bounds."""
    records = index_by_name(table, "Name")
    state_table = load_table(source.path, "initialStateOfThermalPowerPlants")
    states = index_all_names(state_table, "Name", records)
    costs = {name: record.read_number("Unitary linear cost") for name, record in records.items()}
    cost_table = load_table(source.path, "reset generation costs of thermal units")
    for name, record in index_by_name(cost_table, "Name", records).items():
        costs[name] = record.read_number("New gen")
    limits = _compute_implied_limits(source, index_by_name(table, "ID"), horizon)
    source.simplify(
        "thermal units have no start-up or shut-down trajectories; "
        "they go between zero and their minimum output in one period"
    )
    return [
        _build_thermal_unit(record, states[name], costs[name], limits[record.text("ID")], horizon)
        for name, record in records.items()
    ]


def _compute_implied_limits(
    source: Source, records_by_id: dict[str, Record], horizon: Horizon
) -> dict[str, Floats]:
    """Return the MW limits that the group bounds imply, of shape (2, periods), by unit ID."""
    capacities = {
        unit_id: record.read_number("Maximum power") for unit_id, record in records_by_id.items()
    }
    limits = {
        unit_id: np.outer([0, capacity], np.ones(horizon.periods))
        for unit_id, capacity in capacities.items()
    }
    title = "bounds on generation of groups of thermal units"
    bounds = read_bounds(source.path, title, records_by_id, horizon)
    relaxed_count = 0
    for bound in bounds:
        total = round(sum(capacities[member] for member in bound.members), ROUNDING_DIGITS)
        for member in bound.members:
            lower, upper = limits[member][:, bound.periods]
            np.maximum(lower, bound.min_output - (total - capacities[member]), out=lower)
            np.minimum(upper, bound.max_output, out=upper)
        can_bind = 0 < bound.min_output < total or 0 < bound.max_output < total
        if can_bind and len(bound.members) > 1:
            relaxed_count += 1
    if relaxed_count:
        source.simplify(
            f"{relaxed_count} of the {len(bounds)} bounds on thermal generation tie several units "
            "together; each unit keeps only the limits that they imply for it alone"
        )
    return {unit_id: limit.round(ROUNDING_DIGITS) for unit_id, limit in limits.items()}


def _build_thermal_unit(
    record: Record, state: Record, marginal_cost: float, implied_limits: Floats, horizon: Horizon
) -> ThermalUnit:
    name = record.text("Name")
    minimum = round(record.read_number("Minimum power"), ROUNDING_DIGITS)
    maximum = round(record.read_number("Maximum power"), ROUNDING_DIGITS)
    if minimum > maximum:
        record.fail_row(
            f'unit "{name}": minimum output {minimum:g} MW is above its maximum of {maximum:g} MW'
        )
    lower, upper = implied_limits
    min_output = np.maximum(lower, minimum)
    must_run = lower > 0
    is_unavailable = upper < min_output
    for period in np.flatnonzero(must_run & is_unavailable):
        raise InfeasibleError(
            f'unit "{name}": the bounds on generation require at least {min_output[period]:g} MW '
            f"and at most {upper[period]:g} MW in {horizon.describe(int(period))}"
        )
    forced = tuple(
        True if on else False if off else None
        for on, off in zip(must_run, is_unavailable, strict=True)
    )
    # SPTpy charges its constant cost per committed period, not per hour.
    no_load_cost = record.read_number("Constant cost") / horizon.hours
    if state.read_number("State in") not in (0, 1):
        state.fail_row(f'the state of unit "{name}" is {state.text("State in")}; expected 0 or 1')
    initial_on = state.read_number("State in") == 1
    initial_output = round(max(state.read_number("Generation in"), minimum), ROUNDING_DIGITS)
    return ThermalUnit(
        name=name,
        min_output=to_profile(min_output),
        max_output=to_profile(np.where(is_unavailable, maximum, upper)),
        cost_curve=tuple(
            CostPoint(output, no_load_cost + marginal_cost * output)
            for output in sorted({minimum, maximum})
        ),
        startup_costs=(StartupCost(0, record.read_number("Start-up cost")),),
        shutdown_cost=record.read_number("Shut-down cost"),
        ramp_up=record.read_number("Ramp-up"),
        ramp_down=record.read_number("Ramp-down"),
        startup_limit=to_profile(min_output),
        shutdown_limit=to_profile(min_output),
        min_up=record.read_number("Minimum up-time"),
        min_down=record.read_number("Minimum down-time"),
        initial_on=initial_on,
        initial_hours=state.read_number("Number of hours"),
        initial_output=initial_output if initial_on else None,
        forced=compact_flags(forced),
        reserve=None,
    )
