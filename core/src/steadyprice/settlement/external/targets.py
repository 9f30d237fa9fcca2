"""The given values of an external schedule, validated and scaled, with their tolerances."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Mask
from steadyprice.case import Horizon, ThermalUnit, Unit
from steadyprice.case.scaling.factors import get_original_case, get_scaling
from steadyprice.case.scaling.normalization import build_flow_factors, get_series_factor
from steadyprice.errors import InputError, format_suggestion
from steadyprice.formulation import Expression
from steadyprice.formulation.problem import get_output_coo
from steadyprice.protocols import ExternalSchedule
from steadyprice.recovery.market import PooledMarket, get_supply_series_name
from steadyprice.runtime.limits import MAX_MAGNITUDE

MAX_ADJUSTMENT = 0.01
"""The largest change of a given value that counts as rounding, in scaled MW."""

SOLVER_ERROR = 1e-4
"""The error to expect in a value that another solver wrote in full, in scaled MW."""

RELATIVE_ERROR = 1e-5
"""The error of a value with six significant digits, which `MAX_ADJUSTMENT` does not include."""

_DECIMAL_COUNTS = range(2, 7)


@frozen(eq=False)
class Target:
    """One given series of a unit or a coupling, in the units of measure of the scaled case.

    Attributes:
        part: The index of its formulation in `PooledMarket.parts`.
        name: The name of the series.
        expression: The series in the variables of that formulation.
        values: The given values, with NaN where there is none.
        factor: Converts `values` to the user's units of measure.
    """

    part: int
    name: str
    expression: Expression
    values: Floats
    factor: float

    @property
    def is_provided(self) -> Mask:
        """The mask of the entries that have a value."""
        return ~np.isnan(self.values)


class Targets:
    """All given series of an external schedule.

    Attributes:
        series: The series of the units in the case's order, and then those of the couplings.
        assumed_off: For each unit with missing outputs, the periods in which 0 MW is assumed.
        resolution: The place value of the last decimal of the outputs, in the user's units: at
            most 0.01, and 0 if they have more than six decimals.
    """

    def __init__(self, market: PooledMarket, schedule: ExternalSchedule) -> None:
        """Raise `InputError` if a name or a value of `schedule` does not fit `market.case`."""
        self._market = market
        self._case = market.case
        self._original = get_original_case(market.case)
        self._scaling = get_scaling(market.case)
        self.series: list[Target] = []
        self.assumed_off: dict[str, Mask] = {}
        _check_names("the case has no unit", schedule.units, [u.name for u in self._case.units])
        is_dispatch_open = any(
            isinstance(unit, ThermalUnit) and "power" not in schedule.units[unit.name]
            for unit in self._original.units
            if unit.name in schedule.units
        )
        for part, unit in enumerate(self._original.units):
            # With thermal outputs to choose, the demand could not confirm an assumed 0 MW.
            if is_dispatch_open and unit.name not in schedule.units:
                _check_absent_unit(unit, self._case.horizon)
            else:
                self._add_unit(part, unit, schedule.units.get(unit.name))
        self._add_flows(schedule.flows)
        self.resolution = _detect_resolution(
            target.factor * target.values[target.is_provided]
            for target in self.series
            if target.name == "power" and self._case.units[target.part].name in schedule.units
        )
        self._add_thermal_commitments()

    def get_tolerance(self, target: Target, *, is_tight: bool = False) -> Floats:
        """Return the largest scaled adjustment of each of `target.values`.

        If `is_tight`, it is only what `resolution` and a solver's error explain.
        """
        if target.name == "on":
            return np.zeros(len(target.values))
        resolution = self.resolution / target.factor
        if is_tight:
            return np.full(len(target.values), resolution / 2 + SOLVER_ERROR)
        return max(MAX_ADJUSTMENT, resolution) + RELATIVE_ERROR * np.nan_to_num(abs(target.values))

    def group_by_part(self) -> dict[int, dict[str, Target]]:
        """Return `series` by part index and then by name."""
        groups: dict[int, dict[str, Target]] = {}
        for target in self.series:
            groups.setdefault(target.part, {})[target.name] = target
        return groups

    def _add_unit(self, part: int, unit: Unit, provided: Mapping[str, Any] | None) -> None:
        horizon = self._case.horizon
        expressions = dict(self._market.parts[part].series)
        power_name = "power" if "power" in expressions else get_supply_series_name(unit.ports[0])
        if provided is None:
            provided = {"power": np.full(horizon.periods, np.nan)}
        provided = {power_name if name == "power" else name: provided[name] for name in provided}
        factors = {name: get_series_factor(unit, name, self._scaling) for name in provided}
        for port, row in zip(unit.ports, self._case.rows_of(unit.ports), strict=True):
            name = get_supply_series_name(port)
            if name in provided and name not in expressions and row >= 0:
                expressions[name] = self._build_output_expression(part, row)
                factors[name] = self._scaling.get_factor(port)
        _check_names(f'unit "{unit.name}" has no series', provided, expressions)
        for name, raw_values in provided.items():
            values = _convert_values(f'unit "{unit.name}": {name}', raw_values, expressions[name])
            if name == power_name and (is_missing := np.isnan(values)).any():
                fixed_output = _get_fixed_output(unit, horizon)
                values = np.where(is_missing, np.nan_to_num(fixed_output), values)
                if (is_assumed := is_missing & np.isnan(fixed_output)).any():
                    self.assumed_off[unit.name] = is_assumed
            if name == "on":
                is_integer = np.abs(values - np.rint(values)) <= MAX_ADJUSTMENT
                values = np.where(is_integer, np.rint(values), values)
            factor = factors[name]
            self.series.append(Target(part, name, expressions[name], values / factor, factor))

    def _build_output_expression(self, part: int, row: int) -> Expression:
        """Return the supply of a part to the series with index `row`."""
        period_count = self._case.horizon.periods
        outputs = get_output_coo(self._market.parts[part]).csr
        block = outputs[row * period_count : (row + 1) * period_count]
        lengths = np.diff(block.indptr)
        is_entry = np.arange(lengths.max()) < lengths[:, None]
        columns = np.zeros(is_entry.shape, np.intp)
        coefficients = np.zeros(is_entry.shape)
        columns[is_entry] = block.indices
        coefficients[is_entry] = block.data
        return Expression(columns, coefficients, np.zeros(period_count))

    def _add_flows(self, flows: Mapping[str, Any]) -> None:
        case = self._case
        parts = self._market.parts
        first = len(case.units) + len(case.balances)
        owners = {name: part for part in range(first, len(parts)) for name in parts[part].series}
        lines = () if case.network is None else case.network.lines
        _check_names("the case has no flow", flows, [*owners, *(line.name for line in lines)])
        get_factor = build_flow_factors(self._original, self._scaling)
        # The flows on lines follow from the injections, so the given ones bind nothing.
        for name in filter(owners.__contains__, flows):
            expression = parts[owners[name]].series[name]
            factor = get_factor(name)
            values = _convert_values(f'the flow "{name}"', flows[name], expression) / factor
            self.series.append(Target(owners[name], name, expression, values, factor))

    def _add_thermal_commitments(self) -> None:
        """Give each thermal unit the values of `on` that follow from its output."""
        for part, targets in self.group_by_part().items():
            unit = self._original.units[part] if part < len(self._case.units) else None
            expression = self._market.parts[part].series.get("on")
            if not isinstance(unit, ThermalUnit) or "power" not in targets or expression is None:
                continue
            power = targets["power"]
            tolerance = self.get_tolerance(power)
            min_output = self._case.horizon.spread(unit.min_output) / power.factor
            on = np.full(len(expression), np.nan)
            on[power.values + tolerance < min_output] = 0.0
            on[power.values > tolerance] = 1.0
            if "on" in targets:
                np.copyto(targets["on"].values, on, where=~targets["on"].is_provided)
            else:
                self.series.append(Target(part, "on", expression, on, 1.0))


def _check_names(message: str, names: Iterable[str], valid_names: Iterable[str]) -> None:
    valid = set(valid_names)
    for name in names:
        if name not in valid:
            raise InputError(f'{message} "{name:.80}". {format_suggestion(name, valid)}')


def _check_absent_unit(unit: Unit, horizon: Horizon) -> None:
    """Reject a thermal unit that a schedule of commitments omits. Any other unit is dispatched."""
    if isinstance(unit, ThermalUnit) and not np.array_equal(*unit.allowed_states(horizon)):
        raise InputError(
            f'unit "{unit.name}" has no commitment; give it "on" or "power", even if 0', unit.name
        )


def _convert_values(subject: str, raw_values: Any, expression: Expression) -> Floats:
    try:
        values = np.array(raw_values, float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"{subject} must hold numbers: {error}") from error
    if values.shape != (len(expression),):
        raise InputError(
            f"{subject} has the shape {values.shape}; expected {len(expression)} values, one for "
            "each period"
        )
    for index in np.flatnonzero(np.abs(values) > MAX_MAGNITUDE):
        raise InputError(
            f"{subject} is {values[index]:g} in period {index + 1}; expected a finite number "
            f"below {MAX_MAGNITUDE:g}"
        )
    return values


def _get_fixed_output(unit: Unit, horizon: Horizon) -> Floats:
    """Return the output in each period where the unit's data allow only one, and NaN elsewhere."""
    if (offers := unit.offers(horizon)) is None:
        return np.full(horizon.periods, np.nan)
    lower = sum((horizon.spread(offer.least) for offer in offers), np.zeros(horizon.periods))
    upper = sum((horizon.spread(offer.most) for offer in offers), np.zeros(horizon.periods))
    return np.where(lower == upper, lower, np.nan)


def _detect_resolution(outputs: Iterable[Floats]) -> float:
    values = np.concatenate([np.empty(0), *outputs])
    for decimal_count in _DECIMAL_COUNTS:
        if np.allclose(values, values.round(decimal_count), rtol=1e-14, atol=1e-12):
            return float(10.0**-decimal_count)
    return 0.0
