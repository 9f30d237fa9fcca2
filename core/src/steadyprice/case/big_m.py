"""Replacing infinite limits by finite big-M values.

The dual function is infinite at any price at which an unbounded unit makes a profit, and a binary
variable can switch only a bounded one. So each infinite limit becomes a value that cannot bind.
"""

import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from attrs import define

from steadyprice.case.balance import Balance, get_energy_series
from steadyprice.case.horizon import Horizon
from steadyprice.case.network.components import Line, Link
from steadyprice.case.network.model import Network
from steadyprice.case.scaling.factors import IDENTITY, Scaling
from steadyprice.case.scaling.selection import choose_amount_scaling
from steadyprice.case.units.base import Unit
from steadyprice.case.units.curves import extend_curve
from steadyprice.case.units.thermal.model import ThermalUnit
from steadyprice.runtime.limits import MAX_MAGNITUDE

if TYPE_CHECKING:
    from steadyprice.case.case import Case

_SAFETY_FACTOR = 100.0
"""The minimum ratio of the big-M to the total demand plus all finite capacities."""

_MIN_BIG_M = 1e4
_MAX_BIG_M = 1e9
"""In scaled MW. Only the demand can raise the big-M above this."""

_POWER_QUANTITIES = ("output", "demand", "charge", "discharge", "power", "flow")
_POWER_FIELDS = [f"{bound}_{name}" for bound in ("min", "max") for name in _POWER_QUANTITIES]
_RAMP_FIELDS = [
    f"{prefix}ramp_{direction}"
    for prefix in ("", "charge_", "discharge_")
    for direction in ("up", "down")
]
_LEVEL_FIELDS = ("min_level", "max_level", "end_min_level", "end_max_level")
_UPPER_LIMIT_FIELDS = [
    *(f"max_{name}" for name in _POWER_QUANTITIES),
    *("max_level", "end_max_level", "width"),
    *("limit", "emergency_limit", "startup_limit", "shutdown_limit"),
    *_RAMP_FIELDS,
]
_LOWER_LIMIT_FIELDS = ("min_output", "min_power", "min_flow", "min_level", "end_min_level")
_INFINITY_BY_FIELD = {
    **dict.fromkeys(_UPPER_LIMIT_FIELDS, math.inf),
    **dict.fromkeys(_LOWER_LIMIT_FIELDS, -math.inf),
}


def has_infinite_limit(record: object) -> bool:
    """Return whether a unit, a branch or a tier has an infinite limit."""
    record_type: type = type(record)
    return any(_is_infinite(record, name) for name in _list_limit_fields(record_type))


@define
class BigM:
    """The finite replacement for the infinite limits of one case.

    Attributes:
        power: In scaled MW. It also bounds a ramp per period, and stored energy per hour.
        horizon: The case's periods.
        scaling: Powers of ten that convert `power` to the unit of measure of each series.
        is_used: Whether any limit has been replaced by the big-M, rather than by None.
    """

    power: float
    horizon: Horizon
    scaling: Scaling
    is_used: bool = False

    @classmethod
    def from_case(cls, case: Case, components: Iterable[object]) -> BigM:
        """Choose a power of ten above the demand and the finite limits of units and branches."""
        scaling = _choose_decimal_scaling(case)
        total_demand = sum(
            _get_finite_magnitude(balance, "demand") / scaling.get_factor(balance.name)
            for balance in case.balances
        )
        total_power = total_demand
        for record in components:
            power = max(_get_finite_magnitude(record, name) for name in (*_POWER_FIELDS, "inflow"))
            power += _get_finite_magnitude(record, "max_level") / case.horizon.hours
            total_power += power / scaling.get_factor(_get_series(record))
        minimum = max(
            _SAFETY_FACTOR * total_demand, min(_SAFETY_FACTOR * total_power, _MAX_BIG_M), _MIN_BIG_M
        )
        return cls(10.0 ** math.ceil(math.log10(minimum)), case.horizon, scaling)

    def format_mw(self) -> str:
        """Format the big-M of energy and reserves, in the user's MW."""
        power = self.power * self.scaling.power
        return f"{power:,.0f}" if power >= 1 else f"{power:g}"

    def bound_record[Record](self, record: Record, series: str | None = None) -> Record:
        """Replace the infinite limits of a record by the big-M, or by None where that is valid.

        Args:
            record: A unit, a branch or a tier.
            series: For a tier, the name of its balance.
        """
        record_type: type = type(record)
        power = self.power * self.scaling.get_factor(series or _get_series(record))
        changes: dict[str, Any] = {
            name: self._bound_field(record, name, power)
            for name in _list_limit_fields(record_type)
            if _is_infinite(record, name)
        }
        if isinstance(record, ThermalUnit) and "max_output" in changes:
            changes["cost_curve"] = extend_curve(record.cost_curve, power)
        if changes.get("emergency_limit", 0) is None:
            changes["monitored"] = False  # None alone would mean the normal limit.
        untyped_record: Any = record
        return attrs.evolve(untyped_record, **changes) if changes else record

    def bound_balance(self, balance: Balance) -> Balance:
        """Replace the infinite widths of a balance's tiers."""
        bound_tier = functools.partial(self.bound_record, series=balance.name)
        mismatch = attrs.evolve(
            balance.mismatch,
            shortage_tiers=[bound_tier(tier) for tier in balance.mismatch.shortage_tiers],
            surplus_tiers=[bound_tier(tier) for tier in balance.mismatch.surplus_tiers],
        )
        return attrs.evolve(balance, mismatch=mismatch)

    def bound_network(self, network: Network) -> Network:
        """Replace the infinite limits of a network's branches and interfaces."""
        return attrs.evolve(
            network,
            lines=tuple(map(self.bound_record, network.lines)),
            links=tuple(map(self.bound_record, network.links)),
            interfaces=tuple(map(self.bound_record, network.interfaces)),
        )

    def _bound_field(self, record: Any, name: str, magnitude: float) -> object:
        value = getattr(record, name)
        infinity = _INFINITY_BY_FIELD[name]
        if value == infinity and attrs.fields_dict(type(record))[name].default is None:
            return None
        self.is_used = True
        if name in _LEVEL_FIELDS:
            magnitude *= self.horizon.periods * self.horizon.hours
            magnitude *= max(_get_finite_magnitude(record, "energy_balance_weight"), 1.0)
            magnitude += _get_finite_magnitude(record, "initial_level")
        elif name in _RAMP_FIELDS:
            magnitude /= self.horizon.hours
        bound = math.copysign(magnitude, infinity)
        if isinstance(value, tuple):
            return tuple(bound if entry == infinity else entry for entry in value)
        return bound


def _choose_decimal_scaling(case: Case) -> Scaling:
    """Return the scaling of a case that is not validated yet, rounded to powers of ten."""
    try:
        scaling = choose_amount_scaling(case)
    except ArithmeticError, AttributeError, LookupError, TypeError, ValueError:
        return IDENTITY  # The validation that follows names the invalid field.
    factors = {name: _round_to_power_of_ten(f) for name, f in scaling.commodities.items()}
    return Scaling(1.0, _round_to_power_of_ten(scaling.power), factors)


def _round_to_power_of_ten(factor: float) -> float:
    return 10.0 ** round(math.log10(factor))


def _get_series(record: object) -> str:
    """Return the series whose unit of measure applies to the limits of a unit or a branch."""
    if isinstance(record, Line | Link):
        return get_energy_series(record.source)
    return get_energy_series(getattr(record, "bus", None) if isinstance(record, Unit) else None)


@functools.cache
def _list_limit_fields(record_type: type) -> list[str]:
    """The fields that a plugin adds are skipped, because their units of measure are unknown."""
    for base in record_type.__mro__:
        if base.__module__.startswith("steadyprice.case.") and attrs.has(base):
            return [field.name for field in attrs.fields(base) if field.name in _INFINITY_BY_FIELD]
    return []


def _is_infinite(record: object, name: str) -> bool:
    value = getattr(record, name)
    infinity = _INFINITY_BY_FIELD[name]
    return infinity in value if type(value) is tuple else value == infinity


def _get_finite_magnitude(record: object, name: str) -> float:
    """Return the largest finite magnitude in a field that may be missing or invalid, or 0."""
    value = getattr(record, name, None)
    entries = value if isinstance(value, tuple) else (value,)
    magnitudes = np.abs([entry for entry in entries if isinstance(entry, float)])
    return float(magnitudes[magnitudes <= MAX_MAGNITUDE].max(initial=0.0))
