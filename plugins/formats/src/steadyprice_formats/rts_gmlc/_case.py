"""Assembly of the case, with the buses, loads and branches."""

from pathlib import Path
from typing import TYPE_CHECKING

from attrs import evolve

from steadyprice.case import (
    Balance,
    Case,
    Line,
    Link,
    Mismatch,
    Nesting,
    Network,
    RenewableUnit,
    Tier,
    Unit,
)
from steadyprice.reading import Source, field_names
from steadyprice_formats._collectors import Diagnostics
from steadyprice_formats._profiles import Floats, to_profile
from steadyprice_formats._tables import Record
from steadyprice_formats._topology import BusIndex
from steadyprice_formats.rts_gmlc._reserves import (
    build_egret_services,
    build_offers,
    build_products,
    has_eligibility_data,
    read_requirements,
)
from steadyprice_formats.rts_gmlc._series import TimeSeries
from steadyprice_formats.rts_gmlc._tables import load_table, read_optional_records
from steadyprice_formats.rts_gmlc._units import GeneratorReader

if TYPE_CHECKING:
    from steadyprice_formats.rts_gmlc import RtsGmlcReader

_BASE_MVA = 100.0
_SOURCE_FIELD_NAMES = {
    "min_output": "PMin MW",
    "max_output": "PMax MW",
    "cost_curve": "heat rate curve",
    "startup_costs": "start heats",
    "min_up": "Min Up Time Hr",
    "min_down": "Min Down Time Hr",
    "limit": "Cont Rating",
    "emergency_limit": "STE Rating",
}
_COLUMNS_BY_EGRET_KEY = {
    "p_min": "PMin MW",
    "p_max": "PMax MW",
    "p_cost": "heat rate curve",
}
_UNUSED_SHUNT = '"MW Shunt G" is not used, as in Egret, because there is no column "MVAR Shunt B"'
_UNASSIGNED_LOAD = 'its load series is not used, as in Egret, because no bus there has a "MW Load"'


def read_case(directory: Path, settings: RtsGmlcReader, source: Source) -> Case:
    """Return the case of the directory `SourceData`."""
    diagnostics = Diagnostics(source)
    series = TimeSeries(directory, settings.start, settings.days, diagnostics)
    bus_records = load_table(directory, "bus.csv", "Bus ID").records
    area_by_bus = {record.text("Bus ID"): record.text("Area") for record in bus_records}
    areas = dict.fromkeys(area_by_bus.values())
    buses = BusIndex(area_by_bus)
    loads = _read_loads(bus_records, series, diagnostics)
    balances = [
        _build_balance(record, buses, load, settings.mismatch_cost, diagnostics)
        for record, load in zip(bus_records, loads, strict=True)
    ]
    records = load_table(directory, "gen.csv", "GEN UID").records
    requirements = read_requirements(directory, series, areas)
    has_eligibility = has_eligibility_data(requirements, records, areas, diagnostics)
    products = (
        build_products(requirements, areas, settings.shortfall_cost) if has_eligibility else []
    )
    generators = GeneratorReader(directory, records, series, source, diagnostics)
    units: list[Unit] = []
    nestings: list[Nesting] = []
    with field_names(_COLUMNS_BY_EGRET_KEY):
        for record in records:
            bus = buses.read_unit_bus(record, "Bus ID")
            area = area_by_bus[record.text("Bus ID")]
            unit = generators.read_unit(record, bus, area)
            if unit is None:
                continue
            if "Fuel" in record:
                unit = evolve(unit, carrier=record.text("Fuel"))
            if settings.renewable_reserves or not isinstance(unit, RenewableUnit):
                unit = evolve(unit, reserves=tuple(build_offers(unit, record, area, products)))
            units.append(unit)
        if has_eligibility:
            balances += [product.balance for product in products]
        else:
            services = build_egret_services(
                requirements, areas, series.horizon, settings.shortfall_cost, source, diagnostics
            )
            units = services.attach_offers(units, generators.egret_records, diagnostics)
            balances += services.balances
            nestings = services.nestings
        objects = {
            "area": areas,
            "generator": {unit.name for unit in units},
            "reserve": {requirement.name for requirement in requirements},
        }
        series.check_unused(objects, source, diagnostics)
        diagnostics.emit_warnings()
    with field_names(_SOURCE_FIELD_NAMES):
        return Case(
            name=f"{source.name} from {series.horizon.labels[0][:10]}",
            horizon=series.horizon,
            balances=balances,
            units=units,
            network=_read_network(directory, buses) if len(area_by_bus) > 1 else None,
            couplings=nestings,
            currency="$",
        )


def _read_loads(buses: list[Record], series: TimeSeries, diagnostics: Diagnostics) -> list[Floats]:
    """Return each bus's MW by period. It has the same share of its area's load in every period."""
    totals: dict[str, float] = {}
    for bus in buses:
        totals[bus.text("Area")] = totals.get(bus.text("Area"), 0.0) + bus.read_number("MW Load")
    scales = dict.fromkeys(totals, series.horizon.spread(1.0))
    for area, total in totals.items():
        load = series.consume_series("Area", area, "MW Load", expected=total != 0)
        if load is None:
            continue
        if total:
            scales[area] = load / total
        elif load_buses := [
            bus for bus in buses if bus.text("Area") == area and bus.read_number("MW Load")
        ]:
            load_buses[0].fail(
                "MW Load", f'sums to 0 in area "{area}", so its series has no shares'
            )
        elif load.any():
            diagnostics.add_repair(_UNASSIGNED_LOAD, f'area "{area}"')
    return [bus.read_number("MW Load") * scales[bus.text("Area")] for bus in buses]


def _build_balance(
    record: Record, buses: BusIndex, load: Floats, cost: float, diagnostics: Diagnostics
) -> Balance:
    """Return a bus's balance. Its `load` can be shed at `cost`, but its shunt's MW cannot."""
    shunt = record.read_number("MW Shunt G", 0.0)
    if shunt and "MVAR Shunt B" not in record.table:
        diagnostics.add_repair(_UNUSED_SHUNT, f'bus "{record.text("Bus ID")}"')
        shunt = 0.0
    tiers = (Tier(to_profile(load.clip(0.0)), cost),) if (load > 0).any() else ()
    mismatch = Mismatch(shortage_tiers=tiers, surplus_cost=cost)
    name = buses.get_series_name(record.text("Bus ID"))
    balance = Balance(name, to_profile(load + shunt), mismatch)
    if "lng" not in record or "lat" not in record:
        return balance
    return evolve(balance, longitude=record.read_number("lng"), latitude=record.read_number("lat"))


def _read_network(directory: Path, buses: BusIndex) -> Network:
    lines = []
    links = []
    for record in load_table(directory, "branch.csv", "UID").records:
        source_bus, target_bus = buses.read_terminals(record, "From Bus", "To Bus")
        reactance = record.read_number("X") * (record.read_number("Tr Ratio", 0.0) or 1.0)
        if not reactance:
            record.fail("X", "is 0; expected a nonzero reactance")
        # The column is required. A blank or zero rating means no limit.
        record.table.get_column_index("Cont Rating")
        line = Line(
            name=record.text("UID"),
            source=source_bus,
            target=target_bus,
            susceptance=_BASE_MVA / reactance,
            limit=record.read_number("Cont Rating", 0.0) or None,
            emergency_limit=record.read_number("STE Rating", 0.0) or None,
        )
        lines.append(line)
    for record in read_optional_records(directory, "dc_branch.csv", "UID"):
        source_bus, target_bus = buses.read_terminals(record, "From Bus", "To Bus")
        capacity = record.read_number("MW Load")
        name = record.text("UID")
        links.append(
            Link(
                name=name,
                source=source_bus,
                target=target_bus,
                min_flow=-capacity,
                max_flow=capacity,
            )
        )
    return Network(lines=tuple(lines), links=tuple(links))
