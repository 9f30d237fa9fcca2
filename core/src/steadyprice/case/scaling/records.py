"""The physical dimension of each numeric field of the built-in records.

Converting the fields of the built-in records, and checking their range.
"""

import functools
from collections.abc import Mapping, Sequence
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, NamedTuple

import attrs

from steadyprice.case.balance import Balance, Mismatch, get_energy_series
from steadyprice.case.coupling import Coupling
from steadyprice.case.network.components import Interface, Line, Link
from steadyprice.case.network.model import Network
from steadyprice.case.scaling.factors import Scaling
from steadyprice.case.units.base import Unit, is_data_only_subclass
from steadyprice.case.units.draws import Draw
from steadyprice.runtime.limits import MAX_SCALED_MAGNITUDE


class Dimension(NamedTuple):
    """The exponents of a field's unit of measure. Time is never scaled.

    Attributes:
        money: Of the currency.
        amount: Of the series that the record belongs to, such as the bus of a unit.
        target: Of the series that a draw takes from, or that a link supplies.
    """

    money: int = 0
    amount: int = 0
    target: int = 0


AMOUNT = Dimension(amount=1)
MONEY = Dimension(money=1)
PRICE = Dimension(money=1, amount=-1)
PRICE_SLOPE = Dimension(money=1, amount=-2)
TARGET_AMOUNT = Dimension(target=1)
CONVERSION_RATE = Dimension(amount=-1, target=1)

_FIELDS: dict[str, dict[Dimension, str]] = {
    "Balance": {AMOUNT: "demand"},
    "Mismatch": {PRICE: "shortage_cost surplus_cost", PRICE_SLOPE: "quadratic"},
    "Tier": {AMOUNT: "width", PRICE: "cost"},
    "ThermalUnit": {
        AMOUNT: "max_output min_output ramp_up ramp_down startup_limit shutdown_limit "
        "startup_floor shutdown_floor initial_output offline_consumption",
        MONEY: "shutdown_cost",
    },
    "CostPoint": {AMOUNT: "output", MONEY: "cost"},
    "StartupCost": {MONEY: "cost"},
    "RenewableUnit": {AMOUNT: "max_output min_output", PRICE: "cost"},
    "FlexibleDemand": {AMOUNT: "max_demand min_demand", PRICE: "value"},
    "StorageUnit": {
        AMOUNT: "max_level min_level initial_level end_min_level end_max_level max_charge "
        "max_discharge min_charge min_discharge min_power max_power inflow charge_ramp_up "
        "charge_ramp_down discharge_ramp_up discharge_ramp_down initial_charge initial_discharge "
        "max_throughput ramp_up ramp_down",
        PRICE: "charge_cost discharge_cost spill_cost holding_cost",
    },
    "Valley": {},
    "Reservoir": {MONEY: "water_value"},
    "Plant": {AMOUNT: "min_power max_power", PRICE: "cost"},
    "Station": {PRICE: "cost"},
    "Canal": {},
    "OperatingPoint": {AMOUNT: "power reserve"},
    "ReserveOffer": {AMOUNT: "limit", PRICE: "price"},
    "Draw": {CONVERSION_RATE: "rate", TARGET_AMOUNT: "per_start"},
    "DrawPoint": {AMOUNT: "output", TARGET_AMOUNT: "amount"},
    "Network": {},
    "Line": {AMOUNT: "susceptance limit emergency_limit", PRICE: "overload_cost emergency_cost"},
    "Link": {AMOUNT: "max_flow min_flow", CONVERSION_RATE: "efficiency", PRICE: "cost"},
    "Interface": {AMOUNT: "min_flow max_flow", PRICE: "overload_cost"},
    "Crossing": {},
    "Outage": {},
    "Budget": {AMOUNT: "limit minimum", PRICE: "penalty"},
    "Nesting": {},
}
"""By class name, so that a case imports only the kinds that it has."""


@functools.cache
def get_dimensions(kind: type) -> dict[str, Dimension]:
    """Return the dimension of each field of a record that scaling changes."""
    base = _find_listed_base(kind)
    fields = {} if base is None else _FIELDS[base.__name__]
    return {name: dimension for dimension, names in fields.items() for name in names.split()}


def is_scaled_by_fields(record: object) -> bool:
    """Return whether converting the listed fields converts all that a unit or coupling does."""
    kind: type = type(record)
    base = _find_listed_base(kind)
    return base is not None and (_is_built_in(kind) or is_data_only_subclass(kind, base))


@functools.cache
def _find_listed_base(kind: type) -> type | None:
    listed = (base for base in kind.__mro__ if _is_built_in(base) and base.__name__ in _FIELDS)
    return next(listed, None)


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("steadyprice.case.")


def scale_record[Record](record: Record, scaling: Scaling) -> Record:
    """Return a unit, a balance or a coupling in the scaled units of measure."""
    return _RecordScaler(scaling, record).convert_record(record, scaling.power, scaling.power)


def find_oversized_field(records: Sequence[object]) -> str | None:
    """Return the path of a field above `MAX_SCALED_MAGNITUDE` in any of the records, if one is.

    It reads each field of all records of a kind at once, which is several times faster.
    """
    for kind, group in groupby(records, type):
        members = list(group)
        for name in get_dimensions(kind):
            values = filter(None, _collect_values(members, name))
            if max(map(abs, values), default=0.0) > MAX_SCALED_MAGNITUDE:
                return name
        for name in _get_nested_fields(kind):
            if path := find_oversized_field(_collect_values(members, name)):
                return f"{name}.{path}"
    return None


def _collect_values(records: Sequence[object], name: str) -> list[Any]:
    """Return the values of one field of several records, with tuples unpacked."""
    values = list(map(attrgetter(name), records))
    if tuple not in set(map(type, values)):
        return values
    return list(chain.from_iterable(v if isinstance(v, tuple) else (v,) for v in values))


class _RecordScaler:
    def __init__(self, scaling: Scaling, root: object) -> None:
        self._scaling = scaling
        lines = root.lines if isinstance(root, Network) else ()
        self._line_sources = {line.name: get_energy_series(line.source) for line in lines}

    def convert_record[Record](self, record: Record, amount: float, target: float) -> Record:
        """Convert a record, given the factors of the one that holds it."""
        kind: type = type(record)
        amount, target = self._select_factors(record, amount, target)
        changes = {
            name: _divide_field(
                getattr(record, name), self._compute_factor(dimension, amount, target)
            )
            for name, dimension in get_dimensions(kind).items()
        }
        for name in _get_nested_fields(kind):
            value = getattr(record, name)
            if isinstance(value, tuple):
                changes[name] = tuple(
                    self.convert_record(member, amount, target) for member in value
                )
            else:
                changes[name] = self.convert_record(value, amount, target)
        untyped: Any = record
        return attrs.evolve(untyped, **changes) if changes else record

    def _select_factors(self, record: object, amount: float, target: float) -> tuple[float, float]:
        get_factor = self._scaling.get_factor
        match record:
            case Unit():
                return get_factor(record.ports[0]), target
            case Balance() | Coupling():
                return get_factor(record.name), target
            case Draw(of=quantity) if quantity.startswith("depletion:"):  # Water is never scaled.
                return 1.0, get_factor(record.series)
            case Draw():
                return amount, get_factor(record.series)
            case Line() | Link():
                source_factor = get_factor(get_energy_series(record.source))
                return source_factor, get_factor(get_energy_series(record.target))
            case Interface(crossings=(crossing, *_)):
                return get_factor(self._line_sources[crossing.line]), target
        return amount, target

    def _compute_factor(self, dimension: Dimension, amount: float, target: float) -> float:
        currency = self._scaling.money
        return float(
            currency**dimension.money * amount**dimension.amount * target**dimension.target
        )


@functools.cache
def _get_nested_fields(kind: type) -> tuple[str, ...]:
    fields: Mapping[str, Any] = attrs.fields_dict(kind)
    return tuple(
        name
        for name, field in fields.items()
        if "records" in field.metadata or isinstance(field.default, Mismatch)
    )


def _divide_field(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(None if entry is None else entry / factor for entry in value)
    return None if value is None else value / factor
