"""One table: header detection, units of measure, and access to cells by column name."""

from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import pairwise
from typing import NoReturn

from attrs import frozen

from steadyprice.errors import InputError, format_suggestion
from steadyprice.parsing.cells import (
    BOOLEAN_WORDS,
    TOTAL_LABELS,
    NumberParser,
    is_error_value,
    is_number,
    is_quoted,
    unescape_text,
)
from steadyprice.parsing.sheets import Row, Sheet, is_comment_heading, normalize_name
from steadyprice.parsing.source import Source
from steadyprice.parsing.units_of_measure import (
    find_units_in_title,
    iter_unit_suffixes,
    looks_like_unit,
    parse_unit,
    split_bracketed_suffix,
    split_custom_heading,
)
from steadyprice.reading.native.introspection import suggest_field
from steadyprice.reading.tables.timestamps import is_timestamp

MAX_TITLE_ROWS = 20
_UNITLESS = ("", "-", "–", "—", "n/a", "unit", "units", "text", "name", "bool", "yes/no", "0/1")


@frozen
class TableSchema:
    """The columns that a table may have.

    Attributes:
        column_names: The valid names, for suggestions.
        resolve_heading: Maps a heading without a unit to its column, or to None.
        text_columns: The non-numeric columns, which are excluded from decimal mark detection.
        resolve_custom_heading: Maps an unrecognized heading to a column, if the table allows that.
        custom_unit_columns: The columns whose unit of measure may be any text, such as `t`.
    """

    column_names: Collection[str]
    resolve_heading: Callable[[str], str | None]
    text_columns: Collection[str]
    resolve_custom_heading: Callable[[str], str] | None = None
    custom_unit_columns: Collection[str] = ()

    @classmethod
    def from_names(
        cls, column_names: Collection[str], text_columns: Collection[str]
    ) -> TableSchema:
        """Return a schema that matches headings to `column_names`, ignoring case and spacing."""
        names = {normalize_name(name): name for name in column_names}
        return cls(column_names, lambda heading: names.get(normalize_name(heading)), text_columns)

    def parse_heading(self, heading: str) -> Heading | None:
        """Return the column and the unit suffix of `heading`, or None if it is not recognized."""
        if column := self.resolve_heading(heading):
            return Heading(column, heading, "")
        name, unit = split_bracketed_suffix(heading)
        if unit and (column := self.resolve_heading(name)):
            has_unit = (
                parse_unit(unit) or looks_like_unit(unit) or column in self.custom_unit_columns
            )
            if has_unit or unit.casefold() in _UNITLESS or column.startswith("#"):
                return Heading(column, name, _extract_unit(unit))
        for name, unit in iter_unit_suffixes(heading):
            if column := self.resolve_heading(name):
                return Heading(column, name, unit)
        return None


@frozen
class Heading:
    """A parsed header cell: its canonical column, its name as written, and its unit."""

    column: str
    name: str
    unit: str


class Table:
    """The data rows below a header, without title rows and comment columns.

    Attributes:
        name: The name for messages, such as `thermal.csv`.
        columns: The cell index of each column that is present.
        headings: The heading of each column as written, without its unit.
        units: The unit of each column, from its heading or a unit row, or an empty string.
        title_units: The row number of each unit that a title row mentions.
        rows: The data rows.
        number_parser: The parser for the table's numbers.
    """

    def __init__(self, sheet: Sheet, schema: TableSchema, source: Source) -> None:
        self.name = sheet.name
        rows = sheet.rows
        if not rows:
            raise InputError(f"{self.name} is empty; expected a header row at least")
        header_index = self._find_header(rows, schema)
        self._header = rows[header_index]
        self.rows = rows[header_index + 1 :]
        self._last_header_row = self._header
        self._check_cell_errors(sheet.cell_errors)
        self._check_titles(rows[:header_index])
        headings = self._read_header(schema, source)
        self.columns = {heading.column: position for position, heading in headings.items()}
        self.headings = {heading.column: heading.name for heading in headings.values()}
        self.units = {heading.column: heading.unit for heading in headings.values()}
        titles = rows[:header_index]
        if titles and self._is_unit_row(titles[-1], schema.text_columns, is_above_header=True):
            self._apply_unit_row(titles.pop())
        self.title_units = {
            unit: row.number for row in titles for unit in find_units_in_title(" ".join(row.cells))
        }
        if self.rows and self._is_unit_row(self.rows[0], schema.text_columns):
            self._last_header_row = self.rows.pop(0)
            self._apply_unit_row(self._last_header_row)
        self._check_widths(sheet.separator)
        self._check_totals()
        # A row with only comment cells counts as blank.
        self.rows = [
            row for row in self.rows if any(self.get_cell(row, key) for key in self.columns)
        ]
        separator = sheet.separator if len(self._header.cells) > 1 else ""
        self.number_parser = NumberParser(
            self._iter_numeric_cells(schema.text_columns), separator, sheet.get_fallback_mark
        )

    def get_cell(self, row: Row, column: str) -> str:
        """Return the text of a cell, or an empty string if the row or table lacks `column`."""
        position = self.columns.get(column, len(row.cells))
        return row.cells[position] if position < len(row.cells) else ""

    def format_location(self, row: Row) -> str:
        """Return the location of `row`, such as `thermal.csv, row 9`."""
        return f"{self.name}, row {row.number}"

    def fail(self, row: Row, message: str) -> NoReturn:
        """Raise an `InputError` with `message` and the location of `row`."""
        raise InputError(f"{message} ({self.format_location(row)})")

    def require_columns(self, *columns: str) -> None:
        """Raise an `InputError` unless the table has all of `columns`."""
        for column in columns:
            if column not in self.columns:
                self.fail(self._header, f'the column "{column}" is missing')

    def find_first_gap(self) -> int | None:
        """Return the index of the first data row after a blank row, or None if evenly spaced."""
        gaps = [
            row.number - previous.number
            for previous, row in pairwise([self._last_header_row, *self.rows])
        ]
        spacing = min(gaps) if len(gaps) > 1 else 1
        return next((index for index, gap in enumerate(gaps) if gap > spacing), None)

    def _find_header(self, rows: list[Row], schema: TableSchema) -> int:
        scores = [
            sum(schema.parse_heading(cell) is not None for cell in row.cells)
            for row in rows[:MAX_TITLE_ROWS]
        ]
        if not max(scores):
            if schema.resolve_custom_heading and (index := _find_custom_header(rows)) is not None:
                return index
            first = rows[0].cells[0]
            raise InputError(
                f'{self.name} has no header row: it begins with "{first:.40}", which is not the '
                f"name of a column. {format_suggestion(first, schema.column_names)}"
            )
        return scores.index(max(scores))

    def _check_cell_errors(self, cell_errors: Mapping[tuple[int, int], str]) -> None:
        """Reject an error value in the header, and a cell error outside the comment columns."""
        headings = self._header.cells
        for (row_number, index), message in cell_errors.items():
            if not is_comment_heading(headings[index]):
                raise InputError(f"{message} ({self.name}, row {row_number})")
        for index, heading in enumerate(headings):
            if is_error_value(heading):
                self.fail(
                    self._header,
                    f'the heading of column {index + 1} is the spreadsheet error "{heading}"; '
                    "restore the name of the column",
                )

    def _check_titles(self, titles: list[Row]) -> None:
        width = sum(map(bool, self._header.cells))
        for row in titles:
            filled = [cell for cell in row.cells if cell]
            value_count = sum(is_number(cell) or is_timestamp(cell) for cell in filled)
            is_wide = 2 * len(filled) > width
            if value_count >= min(2, width) and is_wide and any(map(is_number, filled)):
                problem = f"this row looks like data, above the header in row {self._header.number}"
                self.fail(row, f"{problem}; move it below the header, or remove it")

    def _read_header(self, schema: TableSchema, source: Source) -> dict[int, Heading]:
        headings: dict[int, Heading] = {}
        positions: dict[str, int] = {}
        for position, heading in enumerate(self._header.cells):
            parsed = schema.parse_heading(heading)
            if parsed is None and (not heading or is_comment_heading(heading)):
                continue
            if parsed is None and (resolve := schema.resolve_custom_heading):
                name, unit = (heading, "") if is_quoted(heading) else split_custom_heading(heading)
                parsed = Heading(resolve(heading), resolve(name), unit)
            if parsed is None:
                if source.ignores("unknown-columns"):
                    continue
                recognized = filter(None, map(schema.parse_heading, self._header.cells))
                present = [match.column for match in recognized]
                hint = suggest_field(heading, schema.column_names, present)
                self.fail(
                    self._header,
                    f'there is no column "{heading:.80}". {hint} '
                    "To keep a column of your own, begin its name with #",
                )
            if positions.setdefault(parsed.column, position) != position:
                first = self._header.cells[positions[parsed.column]]
                self.fail(
                    self._header, f'the columns "{first}" and "{heading}" are the same; keep one'
                )
            headings[position] = parsed
        return headings

    def _is_unit_row(
        self, row: Row, text_columns: Collection[str], *, is_above_header: bool = False
    ) -> bool:
        """Return whether `row` holds units of measure, and neither names nor numbers."""
        cells = []
        for column in self.columns:
            cell = self.get_cell(row, column)
            if not _extract_unit(cell) or cell == self.headings[column]:
                continue
            if is_number(cell) or (column in text_columns and not _is_time_format(column, cell)):
                return False
            cells.append(cell)
        if is_above_header:  # A title such as "Day" or "Prices in EUR" is not a unit.
            return any(map(looks_like_unit, cells)) and all(map(parse_unit, cells))
        if not cells:  # Without a text column, a row of dashes may be missing values.
            return any(column in text_columns for column in self.columns)
        return any(parse_unit(cell) or looks_like_unit(cell) for cell in cells)

    def _apply_unit_row(self, row: Row) -> None:
        for column, heading_unit in self.units.items():
            cell = self.get_cell(row, column)
            name = self.headings[column]
            unit = "" if cell == name else _extract_unit(cell)
            if unit and heading_unit and parse_unit(unit) != parse_unit(heading_unit):
                self.fail(row, f'"{name}" is in {unit} here, but in {heading_unit} by its heading')
            self.units[column] = heading_unit or unit

    def _check_widths(self, separator: str) -> None:
        headed_positions = {index for index, heading in enumerate(self._header.cells) if heading}
        hint = ""
        if separator == ",":
            hint = ". A decimal comma needs quotes, or semicolons between cells"
        width = len(self._header.cells)
        # A trailing delimiter is harmless in all rows, but in some rows it suggests a decimal
        # comma.
        has_trailing_separators = all(len(row.cells) > width for row in self.rows)
        for row in self.rows:
            if len(row.cells) > width and not has_trailing_separators and separator == ",":
                self.fail(row, f"there are {len(row.cells)} cells for {width} columns{hint}")
            for position, cell in enumerate(row.cells):
                if cell and position not in headed_positions:
                    self.fail(row, f'"{cell:.40}" in column {position + 1} has no heading{hint}')

    def _check_totals(self) -> None:
        if len(self.rows) < 2:
            return
        label = next(filter(None, self.rows[-1].cells))
        if label.casefold() in TOTAL_LABELS:
            self.fail(
                self.rows[-1],
                f"this looks like a row of totals; remove it, or if {label} is a name, "
                "type it in quotation marks",
            )

    def _iter_numeric_cells(self, text_columns: Collection[str]) -> Iterator[str]:
        for column in self.columns:
            if column not in text_columns:
                yield from (self.get_cell(row, column) for row in self.rows)


def _find_custom_header(rows: list[Row]) -> int | None:
    """Return the index of a header with only user-defined names: the row above the first data row.

    Return None if the first column holds timestamps or period numbers under an unknown heading,
    because it would be read as a series.
    """
    is_data = [
        any(is_number(cell) or cell.casefold() in BOOLEAN_WORDS for cell in row.cells)
        for row in rows[:MAX_TITLE_ROWS]
    ]
    if not any(is_data):
        return None
    index = is_data.index(True)
    first_column = [row.cells[0] for row in rows[index:]]
    counters = ([str(start + offset) for offset in range(len(first_column))] for start in (0, 1))
    if index == 0 or is_timestamp(first_column[0]) or first_column in counters:
        return None
    units = [unit for cell in rows[index - 1].cells if (unit := _extract_unit(cell))]
    has_unit_row = index > 1 and all(parse_unit(unit) or looks_like_unit(unit) for unit in units)
    return index - 2 if has_unit_row else index - 1


def _extract_unit(cell: str) -> str:
    """Return the unit in `cell` without enclosing brackets. A unitless marker gives `""`."""
    name, bracketed = split_bracketed_suffix(cell)
    unit = cell if name else bracketed
    return "" if unit.casefold() in _UNITLESS else unit


def _is_time_format(column: str, cell: str) -> bool:
    """Return whether `cell` describes the format of a time column, like `hh:mm` or `UTC+1`."""
    return column.startswith("#") and not is_timestamp(cell)


# Headings that begin with # are comments, so these keys cannot collide with a series or a profile.
PERIOD_COLUMN, DATE_COLUMN, TIME_COLUMN = TIME_AXIS_COLUMNS = ("#period", "#date", "#time")

HOUR_HEADINGS = ("hour", "hour_ending", "hour_beginning")
_TIME_HEADINGS = ("time", "timestamp", "time_stamp", "datetime", "date_time", "snapshot")
_AXIS_BY_HEADING = dict.fromkeys(("period", "settlement_period"), PERIOD_COLUMN)
_AXIS_BY_HEADING |= dict.fromkeys(("date", "settlement_date"), DATE_COLUMN)
_AXIS_BY_HEADING |= dict.fromkeys((*_TIME_HEADINGS, *HOUR_HEADINGS), TIME_COLUMN)
_SERIES_BY_HEADING = dict.fromkeys(("energy", "demand", "load"), "energy")
_SERIES_BY_HEADING |= dict.fromkeys(("reserve", "reserves"), "reserve")

PROFILE_SCHEMA = TableSchema(
    ("period", "time"),
    lambda heading: _AXIS_BY_HEADING.get(normalize_name(heading)),
    TIME_AXIS_COLUMNS,
    unescape_text,
)


def build_demand_schema(balance_names: Collection[str]) -> TableSchema:
    """Return the schema of `demand.csv`, given the names in `balances.csv`.

    Other headings are rejected. Otherwise a misspelt `energy` would define a new reserve.
    """
    by_normalized_name = {normalize_name(name): name for name in balance_names}

    def resolve_heading(heading: str) -> str | None:
        text = unescape_text(heading)
        normalized = normalize_name(heading)
        if normalized in _AXIS_BY_HEADING:
            return _AXIS_BY_HEADING[normalized]
        if is_quoted(heading) or text in balance_names:
            return text
        kind, _, location = text.partition(":")
        series = _SERIES_BY_HEADING.get(normalize_name(kind))
        if series and location.strip():
            series = None if split_custom_heading(text)[1] else f"{series}:{location.strip()}"
        return by_normalized_name.get(normalize_name(series or normalized), series)

    column_names = ("period", "time", "energy", "reserve", "demand", *balance_names)
    return TableSchema(column_names, resolve_heading, TIME_AXIS_COLUMNS)
