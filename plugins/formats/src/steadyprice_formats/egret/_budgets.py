"""Fuel supplies and security constraints, as budgets with a window of one period."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from steadyprice.case import Draw, Horizon, StorageUnit, ThermalUnit, Unit
from steadyprice.reading import Node, Source
from steadyprice_formats._collectors import BudgetCollector, Diagnostics, format_spelling_hint
from steadyprice_formats._profiles import Floats, read_list, to_profile
from steadyprice_formats.egret._records import find_time_series, read_optional_elements, read_series
from steadyprice_formats.egret._units import read_fuel_draw

_INFINITY_THRESHOLD = 1e12
"""Egret's files write an absent limit as a huge number, such as 1e100."""


def read_fuel_supplies(
    elements: Node,
    units: Sequence[tuple[Node, Unit]],
    horizon: Horizon,
    budgets: BudgetCollector,
    source: Source,
    diagnostics: Diagnostics,
) -> None:
    """Add the limits on the fuel that thermal generators burn in each period."""
    budget_names = {}
    for record in read_optional_elements(elements, "fuel_supply", "fuel-limits", source):
        if record.text("fuel_supply_type") == "instantaneous":
            if "fuel_available" not in record:
                record.fail("fuel_available", "is missing")
            limit = _to_budget_term(_read_optional_series(record, "fuel_available", horizon))
            fields = {"limit": limit, "window": horizon.hours, "measure": "MMBtu"}
            budget_names[record.name] = budgets.add_budget(record.name, "fuel_supply", **fields)
        else:
            diagnostics.add_warning("not used: Egret has only instantaneous supplies", record.where)
            record.skip("fuel_available")
    all_supplies = elements.members.get("fuel_supply") or {}
    for record, unit in units if budget_names else ():
        if not isinstance(unit, ThermalUnit):
            continue
        supply_name = record.text("fuel_supply", "")
        if not supply_name:
            continue
        if supply_name in budget_names:
            budgets.add_draw(
                unit.name,
                read_fuel_draw(record, unit, budget_names[supply_name], horizon, diagnostics),
            )
        elif supply_name not in all_supplies:
            message = f'its fuel is not limited, as there is no fuel_supply "{supply_name}"'
            diagnostics.add_warning(
                message + format_spelling_hint(supply_name, budget_names), record.where
            )


def read_security_constraints(
    elements: Node,
    units: Sequence[tuple[Node, Unit]],
    horizon: Horizon,
    budgets: BudgetCollector,
    source: Source,
) -> None:
    """Add the bounds on weighted sums of the power of generators and storage units."""
    case_names: dict[str, dict[str, str]] = {"generator": {}, "storage": {}}
    for record, unit in units:
        case_names["storage" if isinstance(unit, StorageUnit) else "generator"][record.name] = (
            unit.name
        )
    for record in read_optional_elements(
        elements, "security_constraint", "security-constraints", source
    ):
        if record.text("security_constraint_type", None) != "pg":
            record.refuse("security-constraints", "its security_constraint_type is not pg")
            record.skip(*record.members)
            continue
        lower, upper = (
            _read_optional_series(record, key, horizon) for key in ("lower_bound", "upper_bound")
        )
        for period in np.flatnonzero(lower > upper).tolist():
            record.fail("lower_bound", f"is above upper_bound in {horizon.describe(period)}")
        name = budgets.add_budget(
            record.name,
            "security_constraint",
            minimum=_to_budget_term(horizon.hours * lower),
            limit=_to_budget_term(horizon.hours * upper),
            penalty=_to_budget_term(_read_optional_series(record, "violation_penalty", horizon)),
            window=horizon.hours,
        )
        for unit_name, rates in _read_coefficients(record, case_names, horizon).items():
            budgets.add_draw(unit_name, Draw(name, to_profile(rates)))


def _read_coefficients(
    record: Node, case_names: Mapping[str, Mapping[str, str]], horizon: Horizon
) -> dict[str, Floats]:
    """Return each unit's coefficient by period, by its name in the case.

    Either the whole table `coefs` or a single coefficient may be a time series.

    Args:
        record: The security constraint.
        case_names: Each unit's name in the case, by element kind and Egret name.
        horizon: The periods.
    """
    series_node = find_time_series(record, "coefs")
    tables = series_node.children("values") if series_node else [record.child("coefs")]
    if series_node and len(tables) != horizon.periods:
        series_node.fail("values", f"has {len(tables)} tables for {horizon.periods} periods")
    rates: dict[str, Floats] = {}
    for period, table in enumerate(tables):
        table.skip("data_type")
        periods = period if series_node else slice(None)
        values = table.child("values")
        for kind, names in case_names.items():
            weights = values.child(kind, optional=True)
            for egret_name in weights.members:
                if egret_name not in names:
                    weights.fail(
                        egret_name,
                        f"is no {kind} in service{format_spelling_hint(egret_name, names)}",
                    )
                weight = read_series(weights, egret_name, horizon)[periods]
                rates.setdefault(names[egret_name], horizon.spread(0.0))[periods] = weight
    return rates


def _read_optional_series(record: Node, key: str, horizon: Horizon) -> Floats:
    """Return a value for each period, with NaN where it is absent or infinite."""
    if (series_node := find_time_series(record, key)) is None:
        return horizon.spread(_read_finite_or_nan(record, key))
    values = read_list(series_node, "values", _read_finite_or_nan)
    if len(values) != horizon.periods:
        series_node.fail("values", f"has {len(values)} values for {horizon.periods} periods")
    return np.array(values)


def _read_finite_or_nan(node: Node, key: str) -> float:
    node.skip(key)
    value = node.members.get(key)
    limit: float = value if isinstance(value, int | float) else node.limit(key, default=math.inf)
    return math.nan if abs(limit) >= _INFINITY_THRESHOLD else node.number(key)


def _to_budget_term(values: Floats) -> float | tuple[float | None, ...] | None:
    entries = tuple(None if math.isnan(value) else value for value in values.tolist())
    return entries[0] if len(set(entries)) == 1 else entries
