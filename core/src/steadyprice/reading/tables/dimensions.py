"""The physical dimension of each column, and conversion to the units of the case model."""

import math
import re

from attrs import evolve, frozen

from steadyprice.parsing.cells import CellError
from steadyprice.parsing.units_of_measure import UnitOfMeasure, parse_unit, round_conversion_error


@frozen
class RelativeValue:
    """A multiple of another column in the same row, such as `40%` of `max_output`."""

    factor: float
    base_column: str


@frozen
class ColumnDimension:
    """The units of measure that a column accepts.

    Attributes:
        unit: The unit of the case model. Empty for an amount of an arbitrary commodity.
        base_column: The column that the value may be relative to, if any.
        relative_unit: The unit of a relative value.
        is_compounding: Whether the value is a fractional loss per hour, which compounds.
        remark: Appended to the expected unit in an error.
    """

    unit: str
    base_column: str = ""
    relative_unit: str = "pu"
    is_compounding: bool = False
    remark: str = ""

    def convert_value(
        self, value: float, input_unit: UnitOfMeasure, period_hours: float, is_period_value: bool
    ) -> float | RelativeValue:
        """Convert `value` to the unit of the column.

        Args:
            value: The number as written.
            input_unit: Its unit.
            period_hours: The period length in hours.
            is_period_value: Whether it belongs to a single period, so that MWh mean MWh per period.

        Raises:
            CellError: `input_unit` has an incompatible dimension.
        """
        if not self.unit:
            if input_unit.get_exponent("share"):
                raise CellError(f"is in {input_unit.text}; expected an absolute value")
            return convert_without_dimension(value, input_unit)
        if period_exponent := input_unit.get_exponent("period"):
            period_unit = evolve(_require_unit("h/period"), scale=period_hours)
            input_unit = input_unit.multiply_by(period_unit, period_exponent)
        if self.is_compounding and input_unit.get_exponent("share"):
            return _compute_hourly_loss(value, input_unit)
        for unit in (self.unit, self.relative_unit) if self.base_column else (self.unit,):
            factor = _compute_conversion_factor(input_unit, unit, period_hours, is_period_value)
            if factor is not None:
                value = round_conversion_error(value * factor)
                return value if unit == self.unit else RelativeValue(value, self.base_column)
        expected = self._describe_accepted_units(input_unit, period_hours)
        raise CellError(f"is in {input_unit.text}; expected {expected}{self.remark}")

    def _describe_accepted_units(self, input_unit: UnitOfMeasure, period_hours: float) -> str:
        model_unit = "a fraction or %" if self.unit == "pu" else self.unit.replace("3", "³")
        if _is_per_period(input_unit, self.unit) or _is_per_period(input_unit, self.relative_unit):
            per_period_hint = f', or "{input_unit.text}/period" if that is what you mean'
            return f"{model_unit}, as a period lasts {period_hours:g} h{per_period_hint}"
        if self.base_column:
            return f"{model_unit}, or {self.relative_unit.replace('pu', '%')} of {self.base_column}"
        return model_unit


def convert_without_dimension(value: float, input_unit: UnitOfMeasure) -> float:
    """Convert a value of a column without a declared dimension. Only base units and % are valid."""
    if input_unit.dimension == _require_unit("%").dimension:
        return round_conversion_error(value * input_unit.scale)
    if input_unit.scale != 1 or input_unit.get_exponent("period"):
        raise CellError(
            f"is in {input_unit.text}, which cannot be converted here; use MW, MWh and h"
        )
    return value


def snap_to_minutes(hours: float, cell_text: str) -> float:
    """Return `hours` snapped to whole minutes, if `cell_text` is a rounding of them like `0.1667`.

    Durations are rounded up to periods, so an error in the last digit could add a whole period.
    """
    decimals = cell_text.replace(",", ".").partition(".")[2].rstrip(" h")
    snapped = round(hours * 60) / 60
    looks_rounded = decimals.isdecimal() and len(decimals) > 2
    is_close = abs(hours - snapped) <= 0.5 * 0.1 ** len(decimals)
    return snapped if looks_rounded and is_close else hours


def _require_unit(text: str) -> UnitOfMeasure:
    unit = parse_unit(text)
    assert unit is not None
    return unit


# For each rate, the unit that users write when they mean an amount per period.
_PER_PERIOD_UNITS = {
    "MW": "MWh",
    "m3/s": "hm3",
    "MW/h": "MW",
    "pu/h": "pu",
    "m3/s/h": "m3/s",
    "money/MWh": "money/MW",
}


def _is_per_period(input_unit: UnitOfMeasure, unit: str) -> bool:
    amount_unit = parse_unit(_PER_PERIOD_UNITS.get(unit, ""))
    return amount_unit is not None and input_unit.dimension == amount_unit.dimension


def _compute_conversion_factor(
    input_unit: UnitOfMeasure, unit: str, period_hours: float, is_period_value: bool
) -> float | None:
    target_unit = _require_unit(unit)
    factor = input_unit.scale / target_unit.scale
    per_event = {("event", -1)} if unit in ("money", "money/MW") else set()
    if input_unit.dimension - per_event == target_unit.dimension:
        return factor
    # A bare currency takes the column's denominator. Bare cents probably mean per kWh, so they are
    # rejected.
    is_bare_currency = input_unit.dimension == {("money", 1)} and input_unit.scale >= 1
    if is_bare_currency and target_unit.get_exponent("money"):
        return factor
    if _is_per_period(input_unit, unit):
        is_period_total = is_period_value and unit in ("MW", "m3/s")
        return factor / period_hours if is_period_total or math.isclose(period_hours, 1) else None
    return None


def _compute_hourly_loss(value: float, input_unit: UnitOfMeasure) -> float:
    share = (input_unit.first_factor or input_unit).scale
    if input_unit.dimension - {("time", -1)} != {("share", 1)} or value * share > 1:
        raise CellError(
            f"is {value:g} {input_unit.text}; expected a share of at most 100% per hour"
        )
    is_hourly = math.isclose(input_unit.scale, share)
    return round_conversion_error(
        value * share if is_hourly else 1 - (1 - value * share) ** (input_unit.scale / share)
    )


POWER = ColumnDimension("MW")
HOURS = ColumnDimension("h")
_PRICE = ColumnDimension("money/MWh")
_FLOW = ColumnDimension("m3/s")
_SHARE = ColumnDimension("pu")
_AMOUNT = ColumnDimension("")
_RESERVE_COLUMNS = {"limit": POWER, "price": _PRICE, "hours": HOURS, "output_fraction": _SHARE}

# Each key is a space-separated list of tables, or of columns.
_DIMENSION_GROUPS = {
    "balances": {
        "demand": POWER,
        "shortage_cost surplus_cost": _PRICE,
        "quadratic": ColumnDimension("money/MW2/h"),
    },
    "balances_shortage_tiers balances_surplus_tiers": {"width": POWER, "cost": _PRICE},
    "thermal": {
        "max_output": POWER,
        "min_output initial_output": ColumnDimension("MW", "max_output"),
        "startup_limit shutdown_limit": ColumnDimension("MW", "max_output"),
        "startup_floor shutdown_floor": ColumnDimension("MW", "max_output"),
        "offline_consumption": ColumnDimension("MW", "max_output"),
        "ramp_up ramp_down": ColumnDimension("MW/h", "max_output", "pu/h"),
        "min_up min_down initial_hours": HOURS,
        "marginal_cost": _PRICE,
        "no_load_cost": ColumnDimension("money/h"),
        "quadratic_cost": ColumnDimension("money/MW2/h"),
        "startup_cost shutdown_cost": ColumnDimension("money", "max_output", "money/MW"),
    },
    "thermal_cost_curve": {"output": POWER, "cost": ColumnDimension("money/h")},
    "thermal_startup_costs": {"hours_off": HOURS, "cost": ColumnDimension("money")},
    "renewable": {
        "max_output": POWER,
        "min_output": ColumnDimension("MW", "max_output"),
        "cost": _PRICE,
        "headroom_fraction": _SHARE,
    },
    "storage": {
        "max_level": ColumnDimension("MWh", "max_discharge", "h"),
        "min_level initial_level end_min_level end_max_level": ColumnDimension("MWh", "max_level"),
        "max_charge max_discharge min_power max_power max_throughput inflow": POWER,
        "ramp_up ramp_down": ColumnDimension("MW/h", "max_discharge", "pu/h"),
        "min_charge initial_charge": ColumnDimension("MW", "max_charge"),
        "min_discharge initial_discharge": ColumnDimension("MW", "max_discharge"),
        "charge_ramp_up charge_ramp_down": ColumnDimension("MW/h", "max_charge", "pu/h"),
        "discharge_ramp_up discharge_ramp_down": ColumnDimension("MW/h", "max_discharge", "pu/h"),
        "charge_efficiency discharge_efficiency energy_balance_weight": _SHARE,
        "standing_loss": ColumnDimension("%/h", is_compounding=True),
        "charge_cost discharge_cost spill_cost": _PRICE,
        "holding_cost": ColumnDimension("money/MWh/h"),
    },
    "flexible_demand": {
        "max_demand": POWER,
        "min_demand": ColumnDimension("MW", "max_demand"),
        "value": _PRICE,
    },
    "hydro_reservoirs": {
        "max_volume": ColumnDimension("hm3"),
        "min_volume initial_volume": ColumnDimension("hm3", "max_volume"),
        "end_min_volume end_max_volume": ColumnDimension("hm3", "max_volume"),
        "inflow min_release max_release max_spill in_transit": _FLOW,
        "water_value": ColumnDimension("money/hm3"),
        "delay": HOURS,
    },
    "hydro_plants hydro_pumps": {
        "min_flow max_flow initial_flow": _FLOW,
        "ramp_up ramp_down": ColumnDimension("m3/s/h"),
        "min_hold initial_hours": HOURS,
        "min_power max_power": POWER,
        "cost": _PRICE,
    },
    "hydro_plants_points hydro_pumps_points": {"flow": _FLOW, "power reserve": POWER},
    "hydro_canals": {"max_flow in_transit": _FLOW, "delay": HOURS},
    "thermal_reserves renewable_reserves storage_reserves": _RESERVE_COLUMNS,
    "flexible_demand_reserves hydro_reserves hydro_plants_reserves": _RESERVE_COLUMNS,
    "thermal_draws renewable_draws storage_draws flexible_demand_draws": {"per_start": _AMOUNT},
    "hydro_draws": {"per_start": _AMOUNT},
    "future_cost_cuts": {"cost": ColumnDimension("money")},
    "thermal_draws_curve": {"output": POWER, "amount": _AMOUNT},
    "budgets": {"window": HOURS},
    "lines": {
        "reactance susceptance": _SHARE,
        "limit": POWER,
        "emergency_limit": ColumnDimension("MW", "limit"),
        "overload_cost emergency_cost": _PRICE,
        "phase_shift": ColumnDimension("degrees"),
    },
    "interfaces": {
        "max_flow": POWER,
        "min_flow": ColumnDimension("MW", "max_flow"),
        "overload_cost": _PRICE,
    },
    "interfaces_crossings": {"weight": _SHARE},
    "links": {
        "max_flow": POWER,
        "min_flow": ColumnDimension("MW", "max_flow"),
        "efficiency": _SHARE,
        "cost": _PRICE,
    },
}

COLUMN_DIMENSIONS = {
    table: {column: group[columns] for columns in group for column in columns.split()}
    for tables, group in _DIMENSION_GROUPS.items()
    for table in tables.split()
}
"""By table name and column name."""

_MEASURED_COLUMNS = {
    "budgets": {"limit": "{}", "minimum": "{}", "penalty": "money/{}"},
    "future_cost_cuts_slopes": {"value": "money/{}"},
}
_DRAW_COLUMNS = {"rate": "{}/MWh", "per_start": "{}", "amount": "{}/h"}


def get_measured_columns(table_name: str) -> dict[str, str]:
    """Return the columns whose unit depends on a `measure`, each with a template of that unit."""
    if is_draw_table(table_name):
        return _DRAW_COLUMNS
    return _MEASURED_COLUMNS.get(table_name, {})


def is_draw_table(table_name: str) -> bool:
    """Return whether a table holds the draws of some kind of unit, or their curves."""
    return table_name.endswith(("_draws", "_draws_curve"))


def resolve_measured_unit(template: str, unit: str, measure: str) -> tuple[ColumnDimension, str]:
    """Return the dimension of a column that has a measure, and the part of `unit` to convert.

    Args:
        template: The column's unit of measure, with `{}` for `measure`.
        unit: The unit of measure in its heading, or an empty string.
        measure: The unit of the series, such as `MWh` or `t`. One that `parse_unit` does not
            support cancels against the same text in `unit`.
    """
    expected = template.format(measure)
    remark = f', as the measure is "{measure}"'
    if parse_unit(expected) and (not unit or parse_unit(unit)):
        return ColumnDimension(expected, remark=remark), unit
    numerator, _, denominator = (part.strip() for part in unit.partition("/"))
    if template.startswith("money") and denominator in ("", measure):
        return ColumnDimension("money"), numerator
    if re.sub(r" */ *| per ", "/", unit) not in ("", expected):
        raise CellError(f"is in {unit}; expected {expected}{remark}")
    return _AMOUNT, ""
