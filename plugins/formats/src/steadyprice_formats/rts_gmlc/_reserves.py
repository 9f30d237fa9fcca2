"""Reserve requirements, and the units that may meet them.

RTS-GMLC's own `reserves.csv` states each product's timeframe, direction and eligible units. A
directory written for Egret has only names such as `Spin_Up_R1`, which select Egret's services.
"""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from attrs import evolve

from steadyprice import InputError
from steadyprice.case import Balance, Horizon, Mismatch, ReserveOffer, ThermalUnit, Unit
from steadyprice.reading import Node, Source
from steadyprice_formats._collectors import Diagnostics
from steadyprice_formats._profiles import Floats, to_profile
from steadyprice_formats._tables import Record
from steadyprice_formats.egret._services import PRODUCTS, AncillaryServices
from steadyprice_formats.rts_gmlc._series import TimeSeries
from steadyprice_formats.rts_gmlc._tables import find_simulation_parameter, read_optional_records
from steadyprice_formats.rts_gmlc._units import encode_series

_DIRECTIONS: dict[str, Literal["up", "down"]] = {"up": "up", "down": "down"}
_EGRET_SERVICES = {
    "Spin_Up": "spinning_reserve",
    "Reg_Up": "regulation_up",
    "Reg_Down": "regulation_down",
    "Flex_Up": "flexible_ramp_up",
    "Flex_Down": "flexible_ramp_down",
}
_ELIGIBILITY_COLUMNS = (
    "Timeframe (sec)",
    "Direction",
    "Eligible Regions",
    "Eligible Device SubCategories",
)
_UNKNOWN_NAME = (
    f"skipped, as in Egret; expected one of {', '.join(_EGRET_SERVICES)}, "
    "with an optional suffix _R<area>"
)


class Requirement(NamedTuple):
    """A reserve of the day-ahead market.

    Attributes:
        name: Its `Reserve Product`.
        demand: MW by period.
        record: Its row of `reserves.csv`, or None if it has only a time series.
    """

    name: str
    demand: Floats
    record: Record | None


class Product(NamedTuple):
    """A requirement, with the areas and the categories of unit that may meet it.

    With `categories` of None, all thermal units may.
    """

    balance: Balance
    minutes: float
    areas: Collection[str]
    categories: Collection[str] | None


def read_requirements(
    directory: Path, series: TimeSeries, areas: Collection[str]
) -> list[Requirement]:
    """Return the reserves that have a day-ahead series, or that `Reserve_Products` schedules."""
    product_list = find_simulation_parameter(directory, "Reserve_Products")
    scheduled_names = (
        None
        if product_list is None
        else set(map(str.casefold, product_list.read_names("DAY_AHEAD")))
    )
    requirements = []
    for record in read_optional_records(directory, "reserves.csv", "Reserve Product"):
        name = record.text("Reserve Product")
        demand = series.consume_series("Reserve", name, "Requirement")
        spellings = {name.casefold(), name.partition("_R")[0].casefold()}
        if demand is None and (scheduled_names is None or spellings & scheduled_names):
            demand = series.horizon.spread(record.read_number("Requirement (MW)"))
        if demand is not None:
            requirements.append(Requirement(name, demand, record))
    for name in series.list_objects("Reserve"):
        if _parse_egret_name(name, areas):
            demand = series.consume_series("Reserve", name, "Requirement")
            if demand is not None:
                requirements.append(Requirement(name, demand, None))
    return requirements


def has_eligibility_data(
    requirements: Sequence[Requirement],
    generators: Sequence[Record],
    areas: Collection[str],
    diagnostics: Diagnostics,
) -> bool:
    """Return whether the tables state each reserve's eligible units. If not, Egret's rules apply.

    Raises:
        InputError: Only some of the columns exist, and Egret does not know a reserve's name.
    """
    record = next((requirement.record for requirement in requirements if requirement.record), None)
    if record is None or not any(column in record.table for column in _ELIGIBILITY_COLUMNS):
        return False
    missing = [
        f'reserves.csv has no column "{column}"'
        for column in _ELIGIBILITY_COLUMNS
        if column not in record.table
    ]
    if generators and "Category" not in generators[0].table:
        missing.append('gen.csv has no column "Category"')
    if not missing:
        return True
    for requirement in requirements:
        if not _parse_egret_name(requirement.name, areas):
            raise InputError(f'{missing[0]}, which the reserve "{requirement.name}" needs')
    diagnostics.add_warning("each reserve follows Egret's rules for its name", missing[0])
    return False


def build_products(
    requirements: Sequence[Requirement], areas: Collection[str], shortfall_cost: float
) -> list[Product]:
    """Return the products of a `reserves.csv` that states eligibility, fastest first."""
    products = []
    for name, demand, record in requirements:
        balance = Balance(name, to_profile(demand), Mismatch(shortage_cost=shortfall_cost))
        if record is not None:
            direction = record.text("Direction").casefold()
            record.validate_name("Direction", direction, _DIRECTIONS, "direction")
            balance = evolve(balance, direction=_DIRECTIONS[direction])
            regions = record.read_names("Eligible Regions")
            for region in regions:
                record.validate_name("Eligible Regions", region, areas, "area")
            categories = set(map(str.casefold, record.read_names("Eligible Device SubCategories")))
            minutes = record.read_number("Timeframe (sec)") / 60
            products.append(Product(balance, minutes, regions, categories))
        elif parsed := _parse_egret_name(name, areas):
            service, area = parsed
            balance = evolve(balance, direction=PRODUCTS[service].direction)
            minutes = PRODUCTS[service].minutes
            products.append(Product(balance, minutes, [area] if area else areas, None))
    return sorted(products, key=lambda product: product.minutes)


def build_offers(
    unit: Unit, record: Record, area: str, products: Sequence[Product]
) -> Iterator[ReserveOffer]:
    """Yield a unit's offers. The ramp in each timeframe limits that offer plus faster ones."""
    eligible = [
        product
        for product in products
        if area in product.areas
        and (
            isinstance(unit, ThermalUnit)
            if product.categories is None
            else record.text("Category").casefold() in product.categories
        )
    ]
    for index, product in enumerate(eligible, start=1):
        direction = product.balance.direction or "up"
        slower_series = (
            slower.balance.name
            for slower in eligible[index:]
            if slower.balance.direction == direction
        )
        limit = product.minutes * record.read_number("Ramp Rate MW/Min")
        yield ReserveOffer(
            series=product.balance.name,
            direction=direction,
            limit=limit if limit < record.read_number("PMax MW") else None,
            shares_ramp=False,
            within=next(slower_series, None),
        )


def build_egret_services(
    requirements: Sequence[Requirement],
    areas: Collection[str],
    horizon: Horizon,
    shortfall_cost: float,
    source: Source,
    diagnostics: Diagnostics,
) -> AncillaryServices:
    """Return the ancillary services that Egret's parser makes of the requirements' names."""
    system: dict[str, Any] = {
        f"{product.family}_penalty_price": shortfall_cost for product in PRODUCTS.values()
    }
    area_records: dict[str, dict[str, Any]] = {area: {} for area in areas}
    for name, demand, _ in requirements:
        if parsed := _parse_egret_name(name, areas):
            service, area = parsed
            members = area_records[area] if area else system
            members[f"{service}_requirement"] = encode_series(demand)
        else:
            diagnostics.add_repair(_UNKNOWN_NAME, f'reserve "{name}"')
    return AncillaryServices(
        Node(system, source.refuse),
        Node({"area": area_records}, source.refuse),
        horizon,
        mismatch_cost=0.0,  # It only sets default penalties, and `system` states them all.
        source=source,
        rename=_rename_series,
    )


def _parse_egret_name(name: str, areas: Collection[str]) -> tuple[str, str] | None:
    """Return Egret's service and the area, which is "" for the system, or None if it has none."""
    product, separator, area = name.partition("_R")
    if product not in _EGRET_SERVICES or (separator and area not in areas):
        return None
    return _EGRET_SERVICES[product], area


def _rename_series(series: str) -> str:
    """Convert a name such as `spinning_reserve:area_1` to the directory's `Spin_Up_R1`."""
    for product, service in _EGRET_SERVICES.items():
        if series.startswith(service):
            return product + series.removeprefix(service).replace(":area_", "_R", 1)
    return series
