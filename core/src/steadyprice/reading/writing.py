"""Writing a case as a native JSON file or as a directory of CSV tables."""

import codecs
import gzip
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from steadyprice.case import Case
from steadyprice.errors import InputError
from steadyprice.parsing.cells import escape_text, quote_text
from steadyprice.parsing.sheets import find_table_files
from steadyprice.reading.native import FORMAT, FORMAT_VERSION
from steadyprice.reading.native.serialization import unstructure_case
from steadyprice.reading.tables.dimensions import HOURS, snap_to_minutes
from steadyprice.reading.tables.layout import (
    DERIVED_COLUMNS,
    ORDER_COLUMN,
    TABLE_FORMAT_VERSION,
    CellType,
    TableLayout,
    build_case_layout,
)
from steadyprice.reading.tables.table import build_demand_schema
from steadyprice.runtime.output_kinds import CASE
from steadyprice.runtime.outputs import prepare_output_directory, write_output, write_outputs
from steadyprice.runtime.progress import track_phase
from steadyprice.runtime.spreadsheet import encode_csv, escape_formula

_OTHER_SUFFIXES = (
    *(".csv", ".tsv", ".xls", ".xlsx", ".nc", ".nc4", ".h5", ".mps", ".lp"),
    *(".toml", ".txt", ".yaml", ".yml", ".zip", ".gz"),
)
"""Suffixes of formats that cannot be written, and that are not taken for a directory name."""

_LINE_WIDTH = 100

type Fields = dict[str, Any]


class _TableBuilder:
    """Accumulates the rows of a case's tables, and the profiles that they refer to."""

    def __init__(self, case: Case) -> None:
        self.rows: dict[str, list[Sequence[object]]] = {}
        self.profiles: dict[str, Sequence[object]] = {}
        self._horizon = case.horizon

    def add_records(
        self, layout: TableLayout, records: Sequence[Fields], *extra_columns: str
    ) -> None:
        """Add a top-level table and its child tables. Unused columns are written blank."""
        self.rows[layout.name] = [[*layout.columns, *extra_columns]]
        for record in records:
            if layout.name in DERIVED_COLUMNS:
                DERIVED_COLUMNS[layout.name].collapse_record(record)
            row = self._add_row(layout, record, (), record["name"], record["name"])
            row += [record[column] for column in extra_columns]

    def add_period_table(self, name: str, columns: dict[str, Sequence[object]]) -> None:
        """Add a table with one row for each period."""
        axes: dict[str, Sequence[object]] = {"period": range(1, self._horizon.periods + 1)}
        if self._horizon.labels:
            axes["time"] = [escape_text(label) for label in self._horizon.labels]
        values = ([_format_scalar(value) for value in column] for column in columns.values())
        self.rows[name] = [[*axes, *columns], *zip(*axes.values(), *values, strict=True)]

    def _add_row(
        self, layout: TableLayout, record: Fields, parent_keys: tuple[str, ...], key: str, path: str
    ) -> list[object]:
        row: list[object] = [*map(escape_text, parent_keys)]
        row += [
            self._format_cell(record[column], cell_type, f"{path}.{column}")
            if column in record
            else None
            for column, cell_type in layout.columns.items()
        ]
        self.rows.setdefault(layout.name, [[*layout.parent_columns, *layout.columns]]).append(row)
        for name, child in layout.children.items():
            for position, member in enumerate(record.get(name, ()), start=1):
                child_key = member["name"] if child.is_named else str(position)
                prefix = path if child.is_named else f"{path}.{name}"
                self._add_row(
                    child, member, (*parent_keys, key), child_key, f"{prefix}.{child_key}"
                )
        return row

    def _format_cell(self, value: Any, cell_type: CellType, path: str) -> object:
        if cell_type.dimension == HOURS and isinstance(value, float):
            return _format_duration(value)
        if not isinstance(value, list | tuple | dict):
            return "none" if value is None else _format_scalar(value)
        is_profile = cell_type.period_type and len(value) == self._horizon.periods
        if isinstance(value, dict) or not is_profile:
            return json.dumps(value, ensure_ascii=False)
        # A profile heading must be unique, and must not look like a comment.
        format_heading = quote_text if path.startswith("#") else escape_text
        while (name := format_heading(path)) in self.profiles:
            path += "+"
        self.profiles[name] = value
        return name


def _serialize_tables(
    case: Case, directory: Path, *, blank_tables: bool = False
) -> dict[str, bytes | None]:
    """Return the content of each table by file name, or None for a table that is not needed.

    Args:
        case: The case to write.
        directory: The output directory. File paths in the case are made relative to it.
        blank_tables: Also write a header for each absent unit kind that needs only one table.
    """
    document = unstructure_case(case, directory)
    layout = build_case_layout()
    tables = _TableBuilder(case)
    settings = tables.rows["settings"] = [
        ("setting", "value"),
        ("format_version", TABLE_FORMAT_VERSION),
        ("name", escape_text(case.name)),
        ("period_hours", _format_duration(case.horizon.hours)),
    ]
    if case.currency:
        settings.append(("currency", escape_text(case.currency)))
    if case.scenario_name:
        settings.append(("scenario_name", escape_text(case.scenario_name)))
    if case.scenario_weight is not None:
        settings.append(("scenario_weight", case.scenario_weight))
    if case.ignored:
        settings.append(("ignored", " ".join(case.ignored)))
    settings.extend(("simplification", escape_text(text)) for text in case.simplifications)
    _add_balances(tables, layout.balances, document["balances"])
    _add_kinds(tables, layout.units, document["units"], blank_tables)
    _add_kinds(tables, layout.couplings, document.get("couplings", ()), blank_tables=False)
    if case.network is not None:
        if any(line.phase_shift != 0 for line in case.network.lines):
            settings.append(("base_mva", 1))
        for table in layout.network:
            tables.add_records(table, document["network"].get(table.name, ()))
    if tables.profiles:
        tables.add_period_table("profiles", tables.profiles)
    return {
        f"{name}.csv": _encode_table(tables.rows[name]) if name in tables.rows else None
        for name in layout.table_names
    }


def _add_kinds(
    tables: _TableBuilder,
    layouts: Mapping[str, TableLayout],
    records: Sequence[Fields],
    blank_tables: bool,
) -> None:
    records = [
        {**record, ORDER_COLUMN: position} for position, record in enumerate(records, start=1)
    ]
    by_kind = {kind: [record for record in records if record["kind"] == kind] for kind in layouts}
    is_grouped_by_kind = records == [record for group in by_kind.values() for record in group]
    extra_columns = () if is_grouped_by_kind else (ORDER_COLUMN,)
    for kind, table in layouts.items():
        has_only_optional_children = table.children.keys() <= {"draws", "reserves"}
        needs_one_table = table.name in DERIVED_COLUMNS or has_only_optional_children
        if by_kind[kind] or (blank_tables and needs_one_table):
            tables.add_records(table, by_kind[kind], *extra_columns)


def _add_balances(tables: _TableBuilder, layout: TableLayout, balances: Sequence[Fields]) -> None:
    resolve_heading = build_demand_schema([balance["name"] for balance in balances]).resolve_heading
    columns = {}
    for balance in balances:
        balance |= balance.pop("mismatch", {})
        if isinstance(balance["demand"], list | tuple):
            name = balance["name"]
            heading = escape_text(name)
            if resolve_heading(escape_formula(heading)) != name:
                heading = quote_text(name)
            columns[heading] = balance.pop("demand")
    tables.add_period_table("demand", columns)
    tables.add_records(layout, balances)


def _format_scalar(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return escape_text(value) if isinstance(value, str) else value


def _format_duration(hours: float) -> object:
    """Format `hours`, with trailing zeros if the reader would otherwise snap it to minutes."""
    if snap_to_minutes(hours, repr(hours)) == hours:
        return _format_scalar(hours)
    return f"{hours!r}{0:017}"


def _encode_table(rows: list[Sequence[object]]) -> bytes:
    """Return UTF-8 CSV, with a byte order mark if it is not ASCII, as Excel requires."""
    content = encode_csv(rows)
    return content if content.isascii() else codecs.BOM_UTF8 + content


@track_phase("Writing the case")
def write_case(case: Case, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a case so that `read_case` returns an equal one. A failed write changes no file.

    Args:
        case: The case. Its units must be of registered kinds.
        path: A `.json` or `.json.gz` file for native JSON, or else a directory for CSV tables.
        force: Also replace a case that steadyprice did not write, or that was edited since. A file
            of another type is never replaced.

    Raises:
        InputError: `path` holds a file that may not be replaced.
    """
    target = Path(path)
    name = target.name.casefold()
    if name.endswith((".json", ".json.gz")):
        content = _serialize_native(case, target.parent)
        if name.endswith(".gz"):
            content = gzip.compress(content, mtime=0)
        write_output(target, content, CASE, force=force)
    elif name.endswith(_OTHER_SUFFIXES) and not target.is_dir():
        raise InputError(
            f"cannot write a case as {target.name}; name a .json or .json.gz file, "
            "or a directory for CSV tables"
        )
    else:
        write_table_directory(case, target, force=force)


@track_phase("Writing the tables")
def write_table_directory(
    case: Case, directory: Path, *, blank_tables: bool = False, force: bool = False
) -> None:
    """Write `case` as CSV tables. `blank_tables` adds headers for the absent unit kinds."""
    tables = _serialize_tables(case, directory, blank_tables=blank_tables)
    prepare_output_directory(directory)
    for paths in find_table_files(directory).values():
        for path in paths:
            if path.name not in tables:
                raise InputError(
                    f"{directory} holds {path.name}, which would be read as a table of the case; "
                    "choose another directory"
                )
    contents = {directory / name: content for name, content in tables.items()}
    write_outputs(contents, CASE, force=force)


def _serialize_native(case: Case, directory: Path) -> bytes:
    document = {"format": FORMAT, "format_version": FORMAT_VERSION}
    document |= unstructure_case(case, directory)
    try:
        return f"{format_json(document)}\n".encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"JSON cannot hold this case: {error}") from error


def format_json(value: object, indent: str = "") -> str:
    """Return indented JSON, with each number list and each short record on one line."""
    single_line = json.dumps(value, ensure_ascii=False, allow_nan=False)
    child_indent = f"{indent}  "
    if len(indent) + len(single_line) <= _LINE_WIDTH:
        return single_line
    if isinstance(value, dict):
        lines = [
            f"{format_json(str(key))}: {format_json(entry, child_indent)}"
            for key, entry in value.items()
        ]
    elif isinstance(value, list | tuple) and value and isinstance(value[0], dict):
        lines = [format_json(entry, child_indent) for entry in value]
    else:
        return single_line
    body = f",\n{child_indent}".join(lines)
    return f"{single_line[0]}\n{child_indent}{body}\n{indent}{single_line[-1]}"
