"""A result as flat tables, for CSV files and for pandas."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import inf, isnan
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats
from steadyprice.results.schedule import Account, Schedule

if TYPE_CHECKING:
    from steadyprice.case import Horizon
    from steadyprice.results.result import Result

_INDEX_COLUMNS = {
    "settlement": ["unit"],
    "rules": ["rule"],
    "rule_settlement": ["rule", "unit"],
    "scenario_summary": ["scenario"],
    "scenario_settlement": ["scenario", "unit"],
}
_RULE_TOTALS = (
    "load_payment",
    "generator_revenue",
    "congestion_rent",
    "make_whole",
    "lost_opportunity",
    "total_variation",
    "coupling_rent",
)


@frozen
class Table:
    """Named columns, and rows of text, numbers and None."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]


def build_tables(result: Result) -> dict[str, Table]:
    """Return the tables for which `result` has data, by name."""
    return {name: table for name, tabulate in TABLE_BUILDERS.items() if (table := tabulate(result))}


def build_dataframes(result: Result) -> dict[str, Any]:
    """Return a `pandas.DataFrame` for each of the result's CSV tables, by name."""
    from steadyprice.case.display import import_pandas

    pandas = import_pandas()
    return {
        name: pandas.DataFrame(list(table.rows), columns=list(table.header))
        for name, table in build_tables(result).items()
    }


def build_indexed_dataframes(result: Result) -> dict[str, Any]:
    """Return the DataFrames of `build_dataframes`, indexed by time, rule or unit."""
    from steadyprice.case.display import build_time_index

    frames = build_dataframes(result)
    time_index = build_time_index(result.horizon)
    for name, frame in frames.items():
        columns = list(frame.columns)
        if key := next((key for key in ("period", "first_period") if key in columns), None):
            # Columns are selected by position, since a line or a series may be named `time`.
            position = columns.index(key)
            frame.index = time_index[frame.iloc[:, position].to_numpy() - 1]
            dropped = {position} if key == "period" else set()
            if result.horizon.labels and columns[position + 1 : position + 2] == ["time"]:
                dropped.add(position + 1)
            frames[name] = frame.iloc[:, sorted(set(range(len(columns))) - dropped)]
        elif name in _INDEX_COLUMNS:
            frames[name] = frame.set_index(_INDEX_COLUMNS[name])
    return frames


def _tabulate_by_period(series: Mapping[str, Floats], horizon: Horizon) -> Table | None:
    """One row for each period, and one column for each series."""
    if not series:
        return None
    time_columns = _build_time_columns(horizon)
    columns = [*time_columns.values(), *(values.tolist() for values in series.values())]
    return Table([*time_columns, *series], list(zip(*columns, strict=True)))


def _build_time_columns(horizon: Horizon) -> dict[str, Sequence[object]]:
    columns: dict[str, Sequence[object]] = {"period": range(1, horizon.periods + 1)}
    return columns | {"time": horizon.labels} if horizon.labels else columns


def _tabulate_records(records: Sequence[Any]) -> Table | None:
    """One row for each attrs object, and one column for each field that fits in a cell."""
    return _tabulate_mappings(
        [attrs.asdict(record, recurse=False, filter=_is_scalar_field) for record in records]
    )


def _tabulate_mappings(rows: Sequence[Mapping[str, object]]) -> Table | None:
    return Table(list(rows[0]), [list(row.values()) for row in rows]) if rows else None


def _is_scalar_field(_: object, value: object) -> bool:
    return not isinstance(value, Mapping | tuple)


def _tabulate_plain_prices(result: Result) -> Table | None:
    return _tabulate_by_period(result.plain.prices if result.plain else {}, result.horizon)


def _tabulate_price_shift(result: Result) -> Table | None:
    """Tabulate the prices' demand shift. A last column marks it if a schedule has no such shift."""
    table = _tabulate_by_period(result.demand_shift, result.horizon)
    if table is None or result.schedule is None or not result.pipeline.stabilizers:
        return table
    return Table([*table.header, "applies_to"], [(*row, "prices") for row in table.rows])


def _tabulate_stabilized_shift(result: Result) -> Table | None:
    schedule = result.stabilized_schedule
    return None if schedule is None else _tabulate_by_period(schedule.demand_shift, result.horizon)


def _tabulate_costs(result: Result) -> Table | None:
    if result.schedule is None or not result.schedule.costs:
        return None
    return Table(["kind", "cost"], list(result.schedule.costs.items()))


def _tabulate_schedule(schedule: Schedule | None, horizon: Horizon) -> Table | None:
    """One row for each unit and period, and one column for each quantity.

    A series named like `volume:Upper` goes to rows of its own, with `Upper` in the column `part`.
    """
    if schedule is None:
        return None
    parts: dict[tuple[str, str], dict[str, list[float]]] = {}
    for unit, series in schedule.units.items():
        for name, values in series.items():
            quantity, _, part = name.partition(":")
            if values.shape == (horizon.periods,):  # A plugin's other series are in JSON.
                parts.setdefault((unit, part), {})[quantity] = values.tolist()
    key_columns = ["unit", "part"] if any(part for _, part in parts) else ["unit"]
    quantities = list(dict.fromkeys(quantity for columns in parts.values() for quantity in columns))
    time_columns = _build_time_columns(horizon)
    blank = [None] * horizon.periods
    rows: list[Sequence[object]] = []
    for key, columns in parts.items():
        value_columns = [columns.get(quantity, blank) for quantity in quantities]
        for cells in zip(*time_columns.values(), *value_columns, strict=True):
            rows.append((*key[: len(key_columns)], *cells))
    return Table([*key_columns, *time_columns, *quantities], rows)


def _tabulate_mismatch(result: Result) -> Table | None:
    schedule = result.schedule
    if schedule is None or not schedule.describe_mismatch(result.horizon, result.series):
        return None
    return _tabulate_by_period(schedule.mismatch, result.horizon)


def _tabulate_flows(result: Result) -> Table | None:
    """Tabulate the schedule's flows or, without a schedule, those of the convexified solution."""
    return _tabulate_by_period((result.schedule or result).flows, result.horizon)


def _tabulate_settlement(result: Result) -> Table | None:
    if result.settlement is None:
        return None
    columns = _list_account_columns(result)
    get_cells = attrgetter(*columns)
    rows = [(name, *get_cells(account)) for name, account in result.settlement.units.items()]
    return Table(["unit", *columns], rows)


def _list_account_columns(result: Result) -> list[str]:
    columns = [name for name in attrs.fields_dict(Account) if name != "revenue"]
    if not result.names_of("commodity"):
        columns.remove("commodity_revenue")
    return columns


def _tabulate_rules(result: Result) -> Table | None:
    """One row for each pricing rule. A rule without prices has only its error, under `notes`."""
    get_totals = attrgetter(*_RULE_TOTALS)
    rows = [
        (name, *get_totals(row), "; ".join(row.list_remarks()))
        for name, row in result.rules.items()
    ]
    return Table(["rule", *_RULE_TOTALS, "notes"], rows) if rows else None


def _tabulate_rule_prices(result: Result) -> Table | None:
    """One row for each pricing rule and period, and one column for each series."""
    header: Sequence[str] = ()
    rows: list[Sequence[object]] = []
    for name, row in result.rules.items():
        if table := _tabulate_by_period(row.prices or {}, result.horizon):
            header = ["rule", *table.header]
            rows += [(name, *cells) for cells in table.rows]
    return Table(header, rows) if rows else None


def _tabulate_rule_settlement(result: Result) -> Table | None:
    """One row for each pricing rule and unit."""
    columns = _list_account_columns(result)
    get_cells = attrgetter(*columns)
    rows = [
        (rule_name, unit_name, result.carriers.get(unit_name), *get_cells(account))
        for rule_name, row in result.rules.items()
        for unit_name, account in row.units.items()
    ]
    return Table(["rule", "unit", "carrier", *columns], rows) if rows else None


def _tabulate_revenue(result: Result) -> Table | None:
    """One row for each unit and series, unless `settlement.csv` has a column for every series."""
    has_more_series = len(result.names_of("reserve")) > 1 or result.names_of("commodity")
    if result.settlement is None or not has_more_series:
        return None
    accounts = result.settlement.units.items()
    rows = [(name, *cells) for name, account in accounts for cells in account.revenue.items()]
    return Table(["unit", "series", "revenue"], rows)


def _tabulate_by_series(records: Mapping[str, Any], horizon: Horizon) -> Table | None:
    """One row for each series and period, and a column for each field. Infinity is blank."""
    if not records:
        return None
    time_columns = _build_time_columns(horizon)
    fields = attrs.fields_dict(type(next(iter(records.values()))))
    rows: list[Sequence[object]] = []
    for name, record in records.items():
        value_columns = [getattr(record, field).tolist() for field in fields]
        for cells in zip(*time_columns.values(), *value_columns, strict=True):
            rows.append((name, *(None if cell in (inf, -inf) else cell for cell in cells)))
    return Table(["series", *time_columns, *fields], rows)


def _tabulate_water_values(result: Result) -> Table | None:
    """One row for each reservoir or storage unit, and period. An undefined value is blank."""
    undefined = np.full(result.horizon.periods, np.nan)
    groups: dict[tuple[str, str | None], tuple[Floats, ...]] = {}
    for valley, reservoirs in result.water_values.items():
        for name, values in reservoirs.items():
            state = result.reservoirs[valley][name]
            groups[valley, name] = values, state.value_per_mwh, state.marginal_cost
    for unit, values in result.storage_values.items():
        groups[unit, None] = undefined, values, undefined
    time_columns = _build_time_columns(result.horizon)
    rows: list[Sequence[object]] = []
    for key, arrays in groups.items():
        columns = [[None if isnan(cell) else cell for cell in array.tolist()] for array in arrays]
        rows += [(*key, *cells) for cells in zip(*time_columns.values(), *columns, strict=True)]
    value_columns = ("value_per_hm3", "value_per_mwh", "marginal_cost")
    return Table(["unit", "reservoir", *time_columns, *value_columns], rows) if rows else None


def _tabulate_setters(result: Result) -> Table | None:
    """One row for each component of each price."""
    time_columns = _build_time_columns(result.horizon)
    rows = []
    for explanation in result.explanations:
        time_cells = [column[explanation.period - 1] for column in time_columns.values()]
        shares = {setter.name: setter.share for setter in explanation.setters}
        price_cells = (explanation.series, *time_cells, explanation.price)
        for part in explanation.parts:
            share = shares.get(part.setter or "")
            part_cells = (part.setter, share, part.kind, part.cause, part.amount)
            rows.append((*price_cells, *part_cells, explanation.sentence))
    part_columns = ("setter", "share", "kind", "cause", "amount")
    header = ["series", *time_columns, "price", *part_columns, "sentence"]
    return Table(header, rows) if rows else None


def _tabulate_scenarios(result: Result) -> Table | None:
    """One row for each scenario, with the totals that the result has."""
    rows = []
    for name, scenario in result.scenarios.items():
        row: dict[str, object] = {"scenario": name, "probability": scenario.probability}
        row["total_variation"] = scenario.total_variation
        if scenario.schedule is not None:
            row["cost"] = scenario.schedule.objective
        if (settlement := scenario.settlement) is not None:
            row["load_payment"] = settlement.load_payment
            for column in ("forward_revenue", "deviation_revenue", "make_whole"):
                row[column] = getattr(settlement.total, column)
        if (vss := result.vss) is not None:
            cost = "infeasible" if name in vss.infeasible_scenarios else vss.costs.get(name)
            row["mean_commitment_cost"] = cost
        rows.append(row)
    return _tabulate_mappings(rows)


def _tabulate_scenario_settlement(result: Result) -> Table | None:
    """One row for each scenario and unit."""
    rows = [
        {"scenario": name, "unit": unit, **attrs.asdict(account)}
        for name, scenario in result.scenarios.items()
        if scenario.settlement is not None
        for unit, account in scenario.settlement.units.items()
    ]
    return _tabulate_mappings(rows)


def _stack_scenarios(tabulate: Callable[[Result], Table | None], result: Result) -> Table | None:
    """Join each scenario's table, with the scenario's name in a first column."""
    tables = {
        name: table
        for name in result.scenarios
        if (table := tabulate(result.select_scenario(name)))
    }
    if not tables:
        return None
    # A scenario may have other columns, such as further lines, or have them in another order.
    header = max((table.header for table in tables.values()), key=len)
    others = (
        column for table in tables.values() if table.header != header for column in table.header
    )
    columns = [*header, *(column for column in dict.fromkeys(others) if column not in header)]
    rows: list[Sequence[object]] = []
    for name, table in tables.items():
        is_aligned = table.header == columns
        for cells in table.rows:
            by_column = {} if is_aligned else dict(zip(table.header, cells, strict=True))
            rows.append((name, *(cells if is_aligned else map(by_column.get, columns))))
    return Table(["scenario", *columns], rows)


TABLE_BUILDERS: dict[str, Callable[[Result], Table | None]] = {
    "prices": lambda result: _tabulate_by_period(result.prices, result.horizon),
    "plain_prices": _tabulate_plain_prices,
    "demand_shift": _tabulate_price_shift,
    "setters": _tabulate_setters,
    "price_ranges": lambda result: _tabulate_by_series(result.price_ranges, result.horizon),
    "ensemble": lambda result: _tabulate_by_series(result.ensemble, result.horizon),
    "unpriced_members": lambda result: _tabulate_records(result.unpriced_members),
    "history": lambda result: _tabulate_records(result.history),
    "sweep": lambda result: _tabulate_records(result.sweep),
    "windows": lambda result: _tabulate_records(result.windows),
    "terminal_values": lambda result: _tabulate_records(result.terminal_values),
    "schedule": lambda result: _tabulate_schedule(result.schedule, result.horizon),
    "costs": _tabulate_costs,
    "mismatch": _tabulate_mismatch,
    "flows": _tabulate_flows,
    "binding_limits": lambda result: _tabulate_records(result.binding_limits),
    "budgets": lambda result: _tabulate_records(result.budgets),
    "water_values": _tabulate_water_values,
    "settlement": _tabulate_settlement,
    "revenue": _tabulate_revenue,
    "rules": _tabulate_rules,
    "rule_prices": _tabulate_rule_prices,
    "rule_settlement": _tabulate_rule_settlement,
    "stabilized_schedule": lambda result: _tabulate_schedule(
        result.stabilized_schedule, result.horizon
    ),
    "stabilized_schedule_shift": _tabulate_stabilized_shift,
}
TABLE_BUILDERS |= {
    "scenario_summary": _tabulate_scenarios,
    **{
        f"scenario_{name}": partial(_stack_scenarios, TABLE_BUILDERS[name])
        for name in (
            "prices",
            "schedule",
            "mismatch",
            "flows",
            "binding_limits",
            "budgets",
            "water_values",
        )
    },
    "scenario_ties": partial(_stack_scenarios, lambda result: _tabulate_records(result.ties)),
    "scenario_settlement": _tabulate_scenario_settlement,
}
