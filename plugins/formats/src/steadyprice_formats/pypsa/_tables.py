"""Parsing the CSV files and workbook sheets of a network into typed columns.

PyPSA's importer would misread a semicolon, take "no" for true, and turn the names "NA" and "01"
into NaN and 1. This module does not use the row-oriented `Table` of the other readers, because
the columns are open-ended and typed by PyPSA's attribute lists, their headings are case-sensitive
names, and blank, NaN and infinite cells are values.
"""

import io
import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from attrs import frozen

from steadyprice import InputError
from steadyprice.reading import Row, Source
from steadyprice_formats._tables import skip_title_rows

MAX_TITLE_LENGTH = 31
"""Excel truncates a longer sheet title when it saves the workbook."""

_ABBREVIATED_TITLES = {
    "storage_units-soc_set": "storage_units-state_of_charge_set",
    "storage_units-eff_dispatch": "storage_units-efficiency_dispatch",
}
_SHEET_TITLE = re.compile(r'<(?:\w+:)?sheet\s[^>]*?\bname="([^"]*)"')
_MAX_INDEX_BYTES = 2**20


def list_sheet_titles(content: bytes) -> list[str]:
    """Return the sheet titles without importing openpyxl, or none if `content` is no workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)).open("xl/workbook.xml") as index:
            return _SHEET_TITLE.findall(index.read(_MAX_INDEX_BYTES).decode(errors="replace"))
    except KeyError, zipfile.BadZipFile:
        return []


@frozen
class Sheet:
    """One sheet, with the `rows` and `numbers` that a `Source` has for a CSV file."""

    source: Source
    title: str

    @property
    def rows(self) -> list[Row]:
        """The rows that are not blank."""
        return self.source.read_sheet(self.title)

    def numbers(self, cells: Sequence[str]) -> list[float | None]:
        """Return each cell as a number, or None for text."""
        return list(map(_parse_number, cells))


def open_sheets(source: Source) -> Iterator[tuple[str, str, Sheet]]:
    """Yield the table name, the location for messages, and the content of each sheet."""
    for title in list_sheet_titles(source.content):
        name = title.strip().casefold()
        yield _ABBREVIATED_TITLES.get(name, name), f'sheet "{title}"', Sheet(source, title)


def _parse_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


_BOOLEANS = {"true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0}
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE)
_EXTRA_PORT_ATTRIBUTE = re.compile(r"(bus|efficiency|rate|delay|cyclic_delay)\d+")


class TextTable(Protocol):
    """A CSV file or a sheet."""

    @property
    def rows(self) -> list[Row]:
        """The rows that are not blank."""

    def numbers(self, cells: Sequence[str]) -> list[float | None]:
        """Return each cell as a number, or None if it is not numeric."""


@frozen
class ParsedTable:
    """A table with typed columns.

    Attributes:
        index_heading: The heading of the column that names the rows.
        index: The cells of that column.
        columns: The other columns by heading. A blank is NaN among numbers, and true is 1.
    """

    index_heading: str
    index: list[str]
    columns: dict[str, list[str] | list[float]]


def parse_static_table(table: TextTable, types: Mapping[str, type]) -> ParsedTable:
    """Return a table with a column for each attribute. `types` has the known attributes."""
    rows = get_table_rows(table)
    header = [_normalize_heading(cell, types) for cell in rows[0].cells]
    column_types = {heading: _get_attribute_type(heading, types) for heading in header}
    return _parse_columns(table, rows, header, "name", column_types)


def parse_series_table(table: TextTable, value_type: type | None) -> ParsedTable:
    """Return a table with a column for each component and a row for each snapshot."""
    rows = get_table_rows(table)
    header = list(rows[0].cells)
    return _parse_columns(table, rows, header, "snapshot", dict.fromkeys(header, value_type))


def get_table_rows(table: TextTable) -> list[Row]:
    """Return the rows from the header on. A title above it fills only its first cell."""
    rows = table.rows
    if not rows:
        raise InputError("the table is empty")
    rows = list(skip_title_rows(rows, _is_header)) or rows
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells, "
                f"but the header in row {rows[0].number} has {len(rows[0].cells)}"
            )
    return rows


def _is_header(row: Row) -> bool:
    return any(row.cells[1:]) or row.cells[0].casefold() in ("name", "snapshot")


def _parse_columns(
    table: TextTable,
    rows: list[Row],
    header: list[str],
    index_heading: str,
    types: Mapping[str, type | None],
) -> ParsedTable:
    nonempty_columns = [
        column for column in range(len(header)) if any(row.cells[column] for row in rows)
    ]
    index_column = header.index(index_heading) if index_heading in header else nonempty_columns[0]
    data_columns = [column for column in nonempty_columns if column != index_column]
    for heading, count in Counter(header[column] for column in data_columns).items():
        if not heading:
            raise InputError(f"a column after the first has no header in row {rows[0].number}")
        if count > 1:
            raise InputError(f'the column "{heading}" comes {count} times')
    body = rows[1:]
    for row in body:
        if not row.cells[index_column]:
            raise InputError(f"row {row.number} has no name in column {index_column + 1}")
    numeric_columns = [column for column in data_columns if types[header[column]] in (int, float)]
    numbers = _parse_numbers(
        table, [row.cells[column] for row in body for column in numeric_columns]
    )
    columns: dict[str, list[str] | list[float]] = {}
    for column in data_columns:
        heading = header[column]
        cells = [row.cells[column] for row in body]
        if types[heading] in (bool, int, float):
            is_boolean = types[heading] is bool
            columns[heading] = [
                _parse_cell(row, column, heading, None if is_boolean else numbers) for row in body
            ]
        elif types[heading] is None:
            columns[heading] = _parse_custom_column(table, cells)
        else:
            columns[heading] = cells
    return ParsedTable(header[index_column], [row.cells[index_column] for row in body], columns)


def _parse_numbers(table: TextTable, cells: list[str]) -> dict[str, float | None]:
    """Parse the cells as Python floats if all are, and otherwise as locale-formatted numbers."""
    cells = list(filter(None, cells))
    try:
        numbers: dict[str, float | None] = {cell: float(cell) for cell in cells}
    except ValueError:
        numbers = dict(zip(cells, table.numbers(cells), strict=True))
        numbers |= {cell: float(cell) for cell in cells if _NOT_FINITE.fullmatch(cell)}
    return numbers | {"": math.nan}


def _parse_cell(
    row: Row, column: int, heading: str, numbers: Mapping[str, float | None] | None
) -> float:
    """Return a cell's entry in `numbers`, or its boolean value if `numbers` is None."""
    text = row.cells[column]
    if not text:
        return math.nan
    value = _BOOLEANS.get(text.casefold()) if numbers is None else numbers[text]
    if value is None:
        expected = "True or False" if numbers is None else "a number such as 1234.5"
        raise InputError(f'row {row.number}: {heading} is "{text}"; expected {expected}')
    return value


def _parse_custom_column(table: TextTable, cells: list[str]) -> list[str] | list[float]:
    """Return a column unknown to PyPSA, such as an emission factor, as numbers if possible."""
    numbers = _parse_numbers(table, cells)
    values = [value for cell in cells if (value := numbers[cell]) is not None]
    return values if len(values) == len(cells) else cells


def _normalize_heading(heading: str, types: Mapping[str, type]) -> str:
    attribute = "_".join(heading.casefold().split())
    return attribute if _get_attribute_type(attribute, types) else heading


def _get_attribute_type(attribute: str, types: Mapping[str, type]) -> type | None:
    """The attributes of a link's extra ports have the types of those of its port 1."""
    if attribute not in types and (match := _EXTRA_PORT_ATTRIBUTE.fullmatch(attribute)):
        return types.get(f"{match[1]}1", types.get(match[1]))
    return types.get(attribute)
