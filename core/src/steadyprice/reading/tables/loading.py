"""Building a case from a CSV directory or a workbook."""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from attrs import asdict

from steadyprice.case import Case, Horizon, is_energy
from steadyprice.errors import InputError, format_suggestion
from steadyprice.parsing.cells import CellError, NumberParser, escape_text, unescape_text
from steadyprice.parsing.features import NETWORK_FIELD_FEATURES
from steadyprice.parsing.sheets import (
    Row,
    Sheet,
    detect_separator,
    find_table_files,
    list_visible_files,
    normalize_name,
    parse_rows,
)
from steadyprice.parsing.source import Source
from steadyprice.reading.native import check_format_version
from steadyprice.reading.native.serialization import structure_case
from steadyprice.reading.tables.dimensions import HOURS, POWER
from steadyprice.reading.tables.layout import (
    BALANCE_TYPE_COLUMNS,
    ORDER_COLUMN,
    TABLE_FORMAT_VERSION,
    CellType,
    TableLayout,
    build_case_layout,
)
from steadyprice.reading.tables.records import Record, RecordReader, build_record_schema
from steadyprice.reading.tables.table import (
    PROFILE_SCHEMA,
    TIME_AXIS_COLUMNS,
    Table,
    TableSchema,
    build_demand_schema,
)
from steadyprice.reading.tables.time_axis import align_periods
from steadyprice.reading.tables.values import NameIndex, ValueParser
from steadyprice.runtime.limits import MAX_UNIT_PERIODS, MAX_UNITS

logger = logging.getLogger(__name__)

_NUMBER_TYPE = CellType.from_annotation(float)
_TEXT_TYPE = CellType.from_annotation(str)
_POWER_TYPE = _NUMBER_TYPE.with_dimension(POWER)
_SETTING_TYPES = {
    "format_version": _NUMBER_TYPE,
    "period_hours": _NUMBER_TYPE.with_dimension(HOURS),
    "base_mva": _POWER_TYPE,
    "scenario_weight": _NUMBER_TYPE,
    "scenario_name": _TEXT_TYPE,
    **dict.fromkeys(("name", "currency", "ignored", "simplification"), _TEXT_TYPE),
}


class TableSource(Protocol):
    """The tables of a case by normalized name: a `CsvDirectory` or a `Workbook`."""

    def load_sheet(self, name: str, is_heading: Callable[[str], object]) -> Sheet | None:
        """Return the cells of the table `name`, or None if it is absent."""

    def describe_unknown_table(self, table_names: Collection[str]) -> str | None:
        """Return a message on a file or sheet that looks like a table but would not be read."""


class CsvDirectory:
    """A directory with one CSV file per table."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._files = find_table_files(path)

    def load_sheet(self, name: str, is_heading: Callable[[str], object]) -> Sheet | None:
        """Return the cells of the table `name`, or None if it is absent."""
        paths = self._files.get(name, [])
        if len(paths) > 1:
            raise InputError(f"{paths[0].name} and {paths[1].name} are the same table; keep one")
        return self.load_file(paths[0], is_heading) if paths else None

    def load_file(self, path: Path, is_heading: Callable[[str], object]) -> Sheet:
        """Parse the file `path`. `is_heading` guides the detection of its delimiter."""
        try:
            text = Source(path).text
            separator = detect_separator(text, is_heading)
            rows = parse_rows(text, separator)
            # A single column has no delimiter to show that its commas are decimal marks.
            is_single_column = separator == "," and "," in text and rows and len(rows[0].cells) == 1
            if is_single_column and is_heading(rows[0].cells[0]) and self._decimal_mark == ",":
                unsplit_rows = parse_rows(text, ";")
                if not any(is_heading(row.cells[0].partition(",")[0]) for row in unsplit_rows[1:]):
                    separator = ";"
                    rows = unsplit_rows
        except InputError as error:
            raise InputError(f"{error} ({path.name})") from error
        return Sheet(path.name, rows, separator, lambda: self._decimal_mark)

    def describe_unknown_table(self, table_names: Collection[str]) -> str | None:
        """Return a message on a CSV file with an unknown name, or a table in another format."""
        for name, paths in self._files.items():
            if name not in table_names:
                hint = format_suggestion(
                    paths[0].name, (f"{table_name}.csv" for table_name in table_names)
                )
                return f"{paths[0].name} is not one of a case's tables. {hint}"
        for path in list_visible_files(self._path):
            name = normalize_name(path.name.partition(".")[0])
            if name in table_names and name not in self._files:
                return f"{path.name} is not in a supported format; save it as {name}.csv."
        return None

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The decimal mark of the multi-column tables, or None if they disagree."""
        marks = set()
        for paths in self._files.values():
            try:
                source = Source(paths[0])
                rows = source.rows
            except InputError:
                continue  # The error is raised when the table is loaded.
            if _has_multiple_columns(rows):
                cells = (cell for row in rows for cell in row.cells)
                marks.add(NumberParser(cells, source.separator).decimal_mark)
        return None if len(marks) > 1 else next(iter(marks), ".")


def _has_multiple_columns(rows: list[Row]) -> bool:
    """Return whether a row has several text cells. Decimal commas split only numeric rows."""
    return any(sum(cell[:1].isalpha() for cell in row.cells) > 1 for row in rows[:20])


class _TableLoader:
    """Loads the tables of a case on demand."""

    def __init__(self, table_source: TableSource, source: Source) -> None:
        self._table_source = table_source
        self._source = source

    def load_table(self, name: str, schema: TableSchema) -> Table | None:
        sheet = self._table_source.load_sheet(name, schema.parse_heading)
        if sheet is None:
            return None
        logger.debug(
            "Loaded %s: %d rows, delimiter %r", sheet.name, len(sheet.rows), sheet.separator
        )
        return Table(sheet, schema, self._source)

    def load_record_table(self, layout: TableLayout) -> Table | None:
        return self.load_table(layout.name, build_record_schema(layout))


def read_table_case(source: Source) -> Case:
    """Read a case from a directory of CSV tables or from a workbook."""
    if source.path.is_dir():
        return _build_case(CsvDirectory(source.path), source)
    from steadyprice.parsing.workbook import Workbook

    workbook = Workbook(source.content)
    try:
        return _build_case(workbook, source)
    except InputError as error:
        message = workbook.replace_file_names(str(error))
        raise InputError(message, error.record, error.field) from error


def _build_case(table_source: TableSource, source: Source) -> Case:
    loader = _TableLoader(table_source, source)
    layout = build_case_layout()
    settings = _read_settings(loader)
    unknown_table = table_source.describe_unknown_table(layout.table_names)
    if unknown_table and not source.ignores("unknown-files"):
        raise InputError(f"{unknown_table} To leave such tables out, add --ignore unknown-files")
    balances = loader.load_record_table(layout.balances)
    balance_names = (
        [unescape_text(balances.get_cell(row, "name")) for row in balances.rows] if balances else []
    )
    demand = loader.load_table("demand", build_demand_schema(list(filter(None, balance_names))))
    if demand is None:
        raise InputError("demand.csv is missing; it has one row for each period")
    profiles = loader.load_table("profiles", PROFILE_SCHEMA)
    horizon = align_periods(demand, profiles, settings.get("period_hours"))
    unit_tables = {kind: loader.load_record_table(table) for kind, table in layout.units.items()}
    _check_size([table for table in unit_tables.values() if table], horizon)

    value_parser = ValueParser(profiles, horizon.hours, settings.get("currency", ""))
    series = [*demand.columns, *balance_names]
    buses = NameIndex(name.removeprefix("energy:") for name in series if name.startswith("energy:"))
    reader = RecordReader(loader.load_table, value_parser, buses, source)
    balance_records = reader.read_records(layout.balances, balances)
    coupling_tables = {
        kind: loader.load_record_table(table) for kind, table in layout.couplings.items()
    }
    document = {
        "name": settings.get("name", source.name),
        "ignored": settings.get("ignored", "").replace(",", " ").split(),
        "simplifications": settings.get("simplifications", []),
        "scenario_name": settings.get("scenario_name", ""),
        "scenario_weight": settings.get("scenario_weight"),
        "horizon": asdict(horizon),
        "balances": _merge_balances(balance_records, demand, value_parser),
        "couplings": _read_kinds(reader, layout.couplings, coupling_tables),
        "units": _read_kinds(reader, layout.units, unit_tables),
    }
    if network := _read_network(loader, reader, layout.network, settings.get("base_mva"), source):
        document["network"] = network
    base_directory = source.path if source.path.is_dir() else source.path.parent
    try:
        case = structure_case(document | {"currency": value_parser.currency}, base_directory)
    except InputError as error:
        raise reader.add_location(error) from None
    value_parser.warn_unused_profiles()
    return case


def _read_settings(loader: _TableLoader) -> dict[str, Any]:
    columns = ("setting", "value")
    table = loader.load_table("settings", TableSchema.from_names(columns, columns))
    if table is None:
        return {}
    table.require_columns(*columns)
    settings: dict[str, Any] = {}
    # Check the version first, since a later version may have unknown settings.
    for row in sorted(table.rows, key=lambda row: "version" not in table.get_cell(row, "setting")):
        name = normalize_name(table.get_cell(row, "setting"))
        cell = table.get_cell(row, "value")
        if name not in _SETTING_TYPES:
            table.fail(
                row, f'there is no setting "{name}". {format_suggestion(name, _SETTING_TYPES)}'
            )
        if name == "simplification":
            if cell:
                settings.setdefault("simplifications", []).append(unescape_text(cell))
            continue
        if name in settings:
            table.fail(row, f"{name} is given twice")
        try:
            if cell:
                settings[name] = ValueParser(None).parse_cell(cell, _SETTING_TYPES[name], table)
            if cell and name == "format_version":
                version = settings[name]
                version = int(version) if version.is_integer() else version
                check_format_version(version, TABLE_FORMAT_VERSION)
        except CellError as error:
            table.fail(row, f"{name} {error}")
        if name in ("period_hours", "base_mva") and settings.get(name, 1) <= 0:
            table.fail(row, f"{name} is {cell}; expected more than 0")
    return settings


def _check_size(tables: list[Table], horizon: Horizon) -> None:
    """Check the size limits before parsing, because each unit gets a copy of its profiles."""
    unit_count = sum(len(table.rows) for table in tables)
    if unit_count > min(MAX_UNITS, MAX_UNIT_PERIODS // horizon.periods):
        raise InputError(
            f"the tables have {unit_count:,} units over {horizon.periods:,} periods, which is "
            f"beyond the limit of {MAX_UNITS:,} units or of {MAX_UNIT_PERIODS:,} unit-periods"
        )


def _merge_balances(
    records: list[Record], demand: Table, value_parser: ValueParser
) -> list[dict[str, Any]]:
    """Join the columns of `demand.csv` with the rows of `balances.csv`."""
    balances: dict[str, dict[str, Any]] = {
        name: {"name": name, "demand": value_parser.parse_column(demand, name, _POWER_TYPE)}
        for name in demand.columns
        if name not in TIME_AXIS_COLUMNS
    }
    column_names = NameIndex(balances)
    for record in records:
        mismatch = {key: value for key, value in record.fields.items() if key != "name"}
        name = record.name
        if "demand" in mismatch:
            if name in balances:
                record.fail("demand", f"is given here and in {demand.name}; keep one")
            balances[name] = {"name": name, "demand": mismatch.pop("demand")}
        elif name not in balances:
            hint = column_names.suggest_name(name)
            record.fail("", f"has no demand, and no column in {demand.name}. {hint}")
        for key in BALANCE_TYPE_COLUMNS:
            if key in mismatch:
                balances[name][key] = mismatch.pop(key)
        balances[name]["mismatch"] = mismatch
    if len(records) == len(balances):
        return [balances[record.name] for record in records]
    return sorted(balances.values(), key=lambda balance: not is_energy(balance["name"]))


def _read_network(
    loader: _TableLoader,
    reader: RecordReader,
    layouts: Iterable[TableLayout],
    base_mva: float | None,
    source: Source,
) -> dict[str, list[dict[str, Any]]]:
    """Read the network tables. Susceptances are multiplied by `base_mva`, giving MW per radian."""
    network: dict[str, list[Record]] = {}
    for layout in layouts:
        table = loader.load_record_table(layout)
        feature = NETWORK_FIELD_FEATURES.get(layout.name)
        records = reader.read_records(layout, table)
        if table and not (records and feature and source.ignores(feature)):
            network[layout.name] = records
    for line in network.get("lines", ()):
        if base_mva is not None:
            line.fields["susceptance"] *= base_mva
        elif np.any(line.fields.get("phase_shift")) and not source.ignores("phase-shifts"):
            line.fail(
                "phase_shift",
                "needs the base of the per-unit reactances; add a row such as base_mva,100 to "
                "settings.csv",
            )
    for interface in network.get("interfaces", ()):
        if not interface.fields["crossings"]:
            interface.fail("", "has no lines; list them in interfaces_crossings.csv")
    return {name: [record.fields for record in records] for name, records in network.items()}


def _read_kinds(
    reader: RecordReader, layouts: Mapping[str, TableLayout], tables: Mapping[str, Table | None]
) -> list[dict[str, Any]]:
    """Read the records of all unit kinds or coupling kinds, sorted by `ORDER_COLUMN`."""
    records = [
        {**record.fields, "kind": kind}
        for kind, layout in layouts.items()
        for record in reader.read_records(layout, tables[kind])
    ]
    return sorted(records, key=lambda fields: fields.pop(ORDER_COLUMN, math.inf))


def build_period_table(horizon: Horizon, source: Source) -> Table:
    """Return the columns `period` and `time` of the demand table for `horizon`."""
    labels = [escape_text(label) for label in horizon.labels] or [""] * horizon.periods
    rows = [Row(period + 1, (str(period), label)) for period, label in enumerate(labels, start=1)]
    return Table(Sheet("the case", [Row(1, ("period", "time")), *rows]), PROFILE_SCHEMA, source)
