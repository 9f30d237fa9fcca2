"""Hydro cascades. SPTpy's continuous plants and pumps get discrete operating points.

A site is a row of the section `<Hydro plants>`: a reservoir with its turbines or pumps.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from steadyprice import InfeasibleError, InputError
from steadyprice.case import Canal, Horizon, OperatingPoint, Plant, Profile, Pump, Reservoir, Valley
from steadyprice.reading import Source
from steadyprice_formats._profiles import Floats
from steadyprice_formats._tables import Record, Table
from steadyprice_formats.sptpy._tables import (
    ROUNDING_DIGITS,
    count_cells,
    index_all_names,
    index_by_name,
    load_file,
    load_table,
    read_bounds,
)

_DOWNSTREAM_COLUMN = "Name of downriver reservoir"
_TRANSFER_COLUMN = "Downriver plant of transfer"
_PUMP_SOURCE_COLUMN = "Downriver reservoir of pump"
_PUMP_TARGET_COLUMN = "Upriver reservoir of pump"


def read_valleys(
    source: Source, table: Table, horizon: Horizon, max_point_count: int, relax: bool
) -> list[Valley]:
    """Return one valley for each set of reservoirs that rivers, canals and pumps connect."""
    sites = index_by_name(table, "Name")
    cascades = _find_cascades(sites)
    reservoirs = _read_reservoirs(source, sites, horizon)
    machines = _read_machines(source, table)
    plants, pumps = _read_stations(source, sites, machines, reservoirs, horizon, max_point_count)
    canals = [
        _read_canal(site) for site in sites.values() if _read_connection(site, _TRANSFER_COLUMN)
    ]
    if relax:
        source.simplify(
            "hydro is relaxed: a plant or pump may run at any mix of its operating points"
        )
    valleys = []
    for cascade in cascades:
        cascade_plants = tuple(plant for plant in plants if plant.reservoir in cascade)
        cascade_pumps = tuple(pump for pump in pumps if pump.reservoir in cascade)
        stations: list[Plant | Pump] = [*cascade_plants, *cascade_pumps]
        if not stations:
            source.simplify(f'the cascade of "{min(cascade)}" is left out, as it makes no power')
            continue
        largest_station = max(stations, key=lambda station: station.points[-1].power)
        valleys.append(
            Valley(
                name=f"{largest_station.name} cascade",
                reservoirs=tuple(
                    reservoir for reservoir in reservoirs if reservoir.name in cascade
                ),
                plants=cascade_plants,
                pumps=cascade_pumps,
                canals=tuple(canal for canal in canals if canal.reservoir in cascade),
                relax=relax,
            )
        )
    return valleys


def _read_connection(site: Record, column: str) -> str | None:
    """Return the reservoir that a column names. The files write 0 for none."""
    return None if site.text(column) in ("0", "") else site.text(column)


def _find_cascades(sites: Mapping[str, Record]) -> list[frozenset[str]]:
    """Return the connected components of the graph of reservoirs."""
    columns = (_DOWNSTREAM_COLUMN, _TRANSFER_COLUMN, _PUMP_SOURCE_COLUMN, _PUMP_TARGET_COLUMN)
    cascade_by_name = {name: frozenset([name]) for name in sites}
    for name, site in sites.items():
        for neighbour in filter(None, (_read_connection(site, column) for column in columns)):
            if neighbour not in sites:
                site.fail_row(f'"{name}" is linked to the unknown reservoir "{neighbour}"')
            merged_cascade = cascade_by_name[name] | cascade_by_name[neighbour]
            cascade_by_name |= dict.fromkeys(merged_cascade, merged_cascade)
    return list(dict.fromkeys(cascade_by_name.values()))


def _read_reservoirs(
    source: Source, sites: Mapping[str, Record], horizon: Horizon
) -> list[Reservoir]:
    table = load_table(source.path, "initial reservoir volumes")
    initial_volumes = {
        name: record.read_number("Initial reservoir volume")
        for name, record in index_all_names(table, "Name", sites).items()
    }
    table = load_file(source.path, "inflows").read_table(has_header=False)
    inflows = index_all_names(table, 0, sites)
    table = load_table(source.path, "previous water discharges of hydro plants")
    past_discharges = index_all_names(table, "Name", sites)
    table = load_table(source.path, "reset bounds on reservoir volumes")
    volume_overrides = index_by_name(table, "Name", sites)
    water_values = _read_water_values(source, sites, initial_volumes)
    reservoirs = []
    for name, site in sites.items():
        limits = volume_overrides.get(name, site)
        prefix = "New " if name in volume_overrides else ""
        downstream = _read_connection(site, _DOWNSTREAM_COLUMN)
        delay = site.read_number("Water travelling time") if downstream else 0.0
        reservoirs.append(
            Reservoir(
                name=name,
                initial_volume=initial_volumes[name],
                min_volume=limits.read_number(f"{prefix}minimum reservoir volume"),
                max_volume=limits.read_number(f"{prefix}maximum reservoir volume"),
                inflow=tuple(inflows[name].read_numbers(1, horizon.periods)),
                water_value=water_values[name],
                max_spill=site.read_number("Maximum spillage (m3/s)"),
                downstream=downstream,
                delay=delay,
                in_transit=_read_water_in_transit(past_discharges[name], delay, horizon),
            )
        )
    return reservoirs


def _read_water_in_transit(discharges: Record, delay_hours: float, horizon: Horizon) -> Profile:
    """Return the m³/s arriving in each period, from a row that ends with the latest discharge."""
    delay_periods = horizon.covering(delay_hours)
    if not delay_periods:
        return 0.0
    start_index = count_cells(discharges.row.cells) - delay_periods
    if start_index < 2:  # The first two columns are the ID and the name.
        discharges.fail_row(
            f"expected the discharges of at least the {delay_periods} periods of travel"
        )
    arrivals = discharges.read_numbers(start_index, delay_periods) + [0.0] * horizon.periods
    return tuple(arrivals[: horizon.periods])


def _read_water_values(
    source: Source, sites: Mapping[str, Record], volumes: Mapping[str, float]
) -> dict[str, float]:
    """Return the slopes of the cut `future cost ≥ RHS − slopes · volumes` that is active."""
    table = load_table(source.path, "cost-to-go function")
    cuts = table.records
    if not cuts:
        raise InputError(f"{table.name} has no cuts")
    columns = [site.text("Name DECOMP") for site in sites.values()]
    for column in set(columns).difference(table.headings):  # A prefix must not match here.
        raise InputError(f'{table.name} has no column "{column}"')
    slopes = np.array([[cut.read_number(column) for column in columns] for cut in cuts])
    intercepts = np.array([cut.read_number("RHS") for cut in cuts])
    active_index = int(np.argmax(intercepts - slopes @ [volumes[name] for name in sites]))
    source.simplify(
        f"water values are fixed at those of cut {cuts[active_index].text(0)} of {len(cuts)}, "
        "which is active at the initial volumes; the cost counts the water used, not the whole "
        "future cost"
    )
    source.simplify(
        "water still in transit at the end has the value of the reservoir it is bound for"
    )
    return dict(zip(sites, slopes[active_index].tolist(), strict=True))


def _read_canal(site: Record) -> Canal:
    return Canal(
        name=f"{site.text('Name')} transfer",
        reservoir=site.text("Name"),
        downstream=_read_connection(site, _TRANSFER_COLUMN),
        max_flow=site.read_number("Maximum transfer discharge"),
        delay=site.read_number("Water travel time in the transfer"),
    )


def _read_machines(source: Source, site_table: Table) -> dict[str, list[Record]]:
    """Return the turbines and pumps of each site."""
    sites_by_id = index_by_name(site_table, "ID")
    machines: dict[str, list[Record]] = {site.text("Name"): [] for site in site_table.records}
    for machine in load_table(source.path, "dataOfGeneratingUnits").records:
        site_id = machine.text("Hydro plant ID")
        if site_id not in sites_by_id:
            machine.fail_row(f'no hydro plant has the ID "{site_id}"')
        machines[sites_by_id[site_id].text("Name")].append(machine)
    return machines


def _read_stations(
    source: Source,
    sites: Mapping[str, Record],
    machines: Mapping[str, Sequence[Record]],
    reservoirs: Sequence[Reservoir],
    horizon: Horizon,
    max_point_count: int,
) -> tuple[list[Plant], list[Pump]]:
    """Return the plants and the pumps."""
    function_file = load_file(source.path, "aggregated_3Dim")
    power_functions = {
        name_record.text(0): section
        for section in function_file.iterate_sections("Hydro")
        for name_record in section.list_records()[1:2]
    }
    min_generation = _read_min_generation(source, sites, horizon)
    plants = []
    pumps = []
    for reservoir in reservoirs:
        name = reservoir.name
        pump_units = [row for row in machines[name] if row.text("Turbine or").casefold() == "pump"]
        turbines = [row for row in machines[name] if row.read_number("Maximum generation") > 0]
        if pump_units and not set(turbines) <= set(pump_units):
            source.refuse(
                "mixed-plants", f'plant "{name}" has pumps and turbines (if ignored, pumps)'
            )
        if pump_units:
            pumps.append(_build_pump(sites[name], pump_units, max_point_count))
        elif turbines:
            function = power_functions.get(name)
            planes = function.get_section("HPF").read_table().records if function else []
            if not planes:
                raise InputError(
                    f'{function_file.file_name} has no hydropower function for "{name}"'
                )
            if points := _compute_operating_points(turbines, planes, reservoir.initial_volume):
                plants.append(
                    _build_plant(source, name, points, max_point_count, min_generation.get(name))
                )
    source.simplify(
        f"each plant is stopped or at one of up to {max_point_count} operating points, "
        "at which a whole number of its turbines run at full load"
    )
    source.simplify("power follows the hydropower function at the initial volume and with no spill")
    if pumps:
        source.simplify(
            f"pumps run in {max_point_count} equal steps, and their water takes no time on the way"
        )
    return plants, pumps


def _read_min_generation(
    source: Source, sites: Mapping[str, Record], horizon: Horizon
) -> dict[str, Floats]:
    """Return the minimum MW by period of each plant that has bounds on its turbine groups."""
    title = "bounds on generation of groups of hydro plants"
    bounds = read_bounds(source.path, title, sites, horizon)
    minimum_by_group: dict[tuple[str, str], Floats] = {}
    for bound in bounds:
        is_single_group = len(bound.members) == 1 and "," not in bound.turbine_groups
        if not is_single_group or bound.max_output < np.inf:
            kind = "an upper bound" if is_single_group else "a bound on several groups of turbines"
            source.refuse("hydro-generation-bounds", f'plant "{bound.members[0]}" has {kind}')
        if is_single_group:
            group = (bound.members[0], bound.turbine_groups)
            minimum = minimum_by_group.setdefault(group, horizon.spread(0.0))
            minimum[bound.periods] = minimum[bound.periods].clip(min=bound.min_output)
    minimum_by_plant: dict[str, Floats] = {}
    for (plant_name, _), minimum in minimum_by_group.items():
        minimum_by_plant[plant_name] = minimum_by_plant.get(plant_name, 0.0) + minimum
    return minimum_by_plant


def _compute_operating_points(
    turbines: list[Record], planes: list[Record], volume: float
) -> list[OperatingPoint]:
    """Return a point for each number of turbines at full load, started in the file's order.

    Power is the minimum over the planes of `a · flow + b · volume + c · spill + d`. Full load is
    the maximum flow or the maximum power, whichever is reached first.
    """
    flow_slopes, volume_slopes, _, constants = np.array(
        [row.read_numbers(0, 4) for row in planes]
    ).T
    intercepts = volume_slopes * volume + constants
    is_increasing = flow_slopes > 0
    max_flows = np.cumsum([row.read_number("Maximum turbine discharge") for row in turbines])
    capacities = np.cumsum([row.read_number("Maximum generation") for row in turbines])
    points = [OperatingPoint(0, 0)]
    for max_flow, capacity in zip(max_flows, capacities, strict=True):
        flows_at_capacity = (capacity - intercepts[is_increasing]) / flow_slopes[is_increasing]
        flow = min(max_flow, flows_at_capacity.max(initial=0))
        point = OperatingPoint(round(flow, 3), round((flow_slopes * flow + intercepts).min(), 3))
        if point.flow > points[-1].flow and point.power > points[-1].power:
            points.append(point)
    return points[1:]


def _build_plant(
    source: Source,
    name: str,
    points: list[OperatingPoint],
    point_count: int,
    min_power: Floats | None,
) -> Plant:
    """Select `point_count` evenly spaced points, and the first that reaches each `min_power`."""
    selected_points = {
        points[math.ceil(step * len(points) / point_count) - 1]
        for step in range(1, point_count + 1)
    }
    min_flow: Profile = 0.0
    if min_power is not None:
        min_power = min_power.round(ROUNDING_DIGITS)  # A sum, which may equal a point's power.
        if min_power.max() > points[-1].power:
            raise InfeasibleError(
                f'plant "{name}": the bounds on generation require {min_power.max():g} MW, '
                f"but it gives at most {points[-1].power:g} MW at its initial volume"
            )
        min_points = [
            next(point for point in points if point.power >= power) for power in min_power
        ]
        selected_points.update(
            point for point, power in zip(min_points, min_power, strict=True) if power
        )
        min_flow = tuple(np.where(min_power > 0, [point.flow for point in min_points], 0.0))
        source.simplify(
            "the lower bounds on its groups of turbines are added up, and it gains points with "
            "the fewest turbines that meet them",
            f'plant "{name}"',
        )
    sorted_points = tuple(point for point in points if point in selected_points)
    return Plant(name=name, reservoir=name, points=sorted_points, min_flow=min_flow)


def _build_pump(site: Record, pump_units: list[Record], point_count: int) -> Pump:
    max_flow = sum(unit.read_number("Maximum turbine discharge") for unit in pump_units)
    power_per_flow = pump_units[-1].read_number("Conversion rate")
    flows = np.linspace(0, max_flow, point_count + 1)[1:]
    return Pump(
        name=f"{site.text('Name')} pump",
        reservoir=site.text(_PUMP_TARGET_COLUMN),
        source=site.text(_PUMP_SOURCE_COLUMN),
        points=tuple(map(OperatingPoint, flows, power_per_flow * flows, strict=True)),
        exclusive=False,
    )
