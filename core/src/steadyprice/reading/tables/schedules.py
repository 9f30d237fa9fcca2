"""Reading a schedule from a table of unit outputs, in long or wide form."""

import copy
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case, Horizon
from steadyprice.errors import InputError
from steadyprice.parsing.cells import is_number, parse_integer_column, unescape_text
from steadyprice.parsing.sheets import (
    Row,
    Sheet,
    detect_separator,
    is_workbook,
    normalize_name,
    parse_rows,
)
from steadyprice.parsing.source import Source
from steadyprice.protocols import ExternalSchedule
from steadyprice.reading.tables.dimensions import POWER, ColumnDimension
from steadyprice.reading.tables.layout import CellType
from steadyprice.reading.tables.loading import build_period_table
from steadyprice.reading.tables.table import (
    MAX_TITLE_ROWS,
    PERIOD_COLUMN,
    PROFILE_SCHEMA,
    TIME_AXIS_COLUMNS,
    Table,
    TableSchema,
)
from steadyprice.reading.tables.time_axis import align_with_horizon
from steadyprice.reading.tables.values import NameIndex, ValueParser

_UNIT_COLUMN = "#unit"
_PART_COLUMN = "#part"
_UNIT_HEADINGS = ("unit", "units", "unit_name", "name", "generator", "gen", "resource")
_LABEL_COLUMNS = ("#bus", "#carrier", "#fuel", "#technology")
_TEXT_COLUMNS = (_UNIT_COLUMN, _PART_COLUMN, *_LABEL_COLUMNS, *TIME_AXIS_COLUMNS)

_NUMBER_TYPE = CellType.from_annotation(float | None)
_POWER_TYPE = _NUMBER_TYPE.with_dimension(POWER)
_CELL_TYPES = {
    **dict.fromkeys(("power", "reserve", "charge", "discharge"), _POWER_TYPE),
    "level": _NUMBER_TYPE.with_dimension(ColumnDimension("MWh")),
    "on": CellType.from_annotation(bool | None),
}
_COLUMNS_BY_HEADING = {
    **{name: name for name in _CELL_TYPES},
    **{column.removeprefix("#"): column for column in (_PART_COLUMN, *_LABEL_COLUMNS)},
    **dict.fromkeys(_UNIT_HEADINGS, _UNIT_COLUMN),
    **dict.fromkeys(("output", "dispatch", "generation", "p", "mw"), "power"),
    **dict.fromkeys(("commitment", "committed", "status"), "on"),
}


def _resolve_long_heading(heading: str) -> str | None:
    return PROFILE_SCHEMA.resolve_heading(heading) or _COLUMNS_BY_HEADING.get(
        normalize_name(heading)
    )


def _normalize_series_name(heading: str) -> str:
    quantity, separator, part = unescape_text(heading).partition(":")
    return normalize_name(quantity) + separator + part.strip()


_LONG_SCHEMA = TableSchema(
    ("unit", "period", "time", *_CELL_TYPES),
    _resolve_long_heading,
    _TEXT_COLUMNS,
    _normalize_series_name,
)
_UNIT_ROWS_SCHEMA = TableSchema(
    ("unit",),
    lambda heading: _UNIT_COLUMN if normalize_name(heading) in _UNIT_HEADINGS else None,
    _TEXT_COLUMNS,
    unescape_text,
)


class ScheduleTableReader:
    """Reads a table with a row for each unit and period, for each period, or for each unit."""

    def __init__(self, case: Case, source: Source) -> None:
        self._horizon = case.horizon
        self._source = source
        self._unit_names = NameIndex(unit.name for unit in case.units)
        self._value_parser = ValueParser(None, case.horizon.hours)
        self._unit_columns_schema = TableSchema(
            ("period", "time", *(unit.name for unit in case.units)),
            lambda heading: PROFILE_SCHEMA.resolve_heading(heading) or self._find_unit(heading),
            TIME_AXIS_COLUMNS,
            unescape_text,
        )

    def read_file(self) -> ExternalSchedule:
        """Read the source: a CSV file, or a workbook's only sheet or its sheet `schedule`."""
        source = self._source
        if not is_workbook(source.content):
            return self.read_text(source.text, source.path.name)
        from steadyprice.parsing.workbook import Workbook

        return self._read_sheet(Workbook(source.content).load_main_sheet("schedule"))

    def read_text(self, text: str, name: str) -> ExternalSchedule:
        """Read the CSV `text`, which messages call `name`."""
        separator = detect_separator(text, self._is_heading)
        return self._read_sheet(Sheet(name, parse_rows(text, separator), separator))

    def _find_unit(self, cell: str) -> str | None:
        return self._unit_names.find_name(unescape_text(cell))

    def _is_heading(self, cell: str) -> bool:
        schemas = _LONG_SCHEMA, self._unit_columns_schema
        return any(schema.parse_heading(cell) for schema in schemas)

    def _read_sheet(self, sheet: Sheet) -> ExternalSchedule:
        sheet = self._name_index_column(sheet)
        for row in sheet.rows[:MAX_TITLE_ROWS]:
            headings = [_LONG_SCHEMA.parse_heading(cell) for cell in row.cells]
            columns = {heading.column for heading in headings if heading}
            if _UNIT_COLUMN in columns and sum(map(bool, row.cells)) > 1:
                if columns.isdisjoint((*TIME_AXIS_COLUMNS, "power")):
                    return self._read_unit_rows(Table(sheet, _UNIT_ROWS_SCHEMA, self._source))
                return self._read_long(Table(sheet, _LONG_SCHEMA, self._source))
            if sum(self._find_unit(cell) is not None for cell in row.cells) > 1:
                break
        return self._read_unit_columns(Table(sheet, self._unit_columns_schema, self._source))

    def _name_index_column(self, sheet: Sheet) -> Sheet:
        """Rename a first column that has no heading, or that has unit names under another one."""
        rows = list(sheet.rows)
        is_full = (len(row.cells) > 1 and all(row.cells[1:]) for row in rows[:MAX_TITLE_ROWS])
        index = next((index for index, is_header in enumerate(is_full) if is_header), None)
        if index is None or self._is_heading(rows[index].cells[0]):
            return sheet
        header = rows[index]
        cells = [row.cells[0] for row in rows[index + 1 :] if row.cells[0]]
        has_unit_column = any(normalize_name(cell) in _UNIT_HEADINGS for cell in header.cells)
        is_by_period = len(cells) == self._horizon.periods and any(
            map(self._find_unit, header.cells)
        )
        if not (has_unit_column or is_by_period) and any(map(self._find_unit, cells)):
            heading = "unit"
        elif header.cells[0] or not cells:
            return sheet
        elif has_unit_column:
            heading = "#index"
        else:
            heading = "period" if all(map(is_number, cells)) else "time"
        rows[index] = Row(header.number, (heading, *header.cells[1:]))
        return evolve(sheet, rows=rows)

    def _read_long(self, table: Table) -> ExternalSchedule:
        if table.columns.keys().isdisjoint(TIME_AXIS_COLUMNS) and self._horizon.periods > 1:
            raise InputError(f'{table.name} needs a column "period" or "time"')
        quantities = [column for column in table.columns if column not in _TEXT_COLUMNS]
        if not quantities:
            raise InputError(f'{table.name} needs a column "power"')
        row_indices: dict[tuple[str, str], list[int]] = {}
        for index, row in enumerate(table.rows):
            part = unescape_text(table.get_cell(row, _PART_COLUMN))
            row_indices.setdefault((self._get_row_unit(table, row), part), []).append(index)
        periods = self._find_row_periods(table)
        columns = {name: self._parse_column(table, name, name) for name in quantities}
        units: dict[str, dict[str, Floats]] = {}
        for (unit, part), indices in row_indices.items():
            _, first_indices = np.unique(periods[indices], return_index=True)
            for index in np.delete(indices, first_indices):
                period = self._horizon.describe(periods[index])
                table.fail(table.rows[index], f'unit "{unit}" has a second row for {period}')
            for quantity, column in columns.items():
                values = np.full(self._horizon.periods, np.nan)
                values[periods[indices]] = column[indices]
                if not np.isnan(values).all():
                    units.setdefault(unit, {})[f"{quantity}:{part}" if part else quantity] = values
        return ExternalSchedule(units=units)

    def _read_unit_columns(self, table: Table) -> ExternalSchedule:
        names = [column for column in table.columns if column not in TIME_AXIS_COLUMNS]
        for name in names:
            if self._unit_names.find_name(name) is None:
                raise InputError(self._describe_unknown_unit(table.headings[name]))
        self._align_rows(table)
        return ExternalSchedule(
            units={name: {"power": self._parse_column(table, name, "power")} for name in names}
        )

    def _read_unit_rows(self, table: Table) -> ExternalSchedule:
        columns = [column for column in table.columns if column != _UNIT_COLUMN]
        labels = [table.headings[column] for column in columns]
        numbers = parse_integer_column(labels)
        # Among period numbers, a text is reported as an invalid number, and a fraction is a time.
        others = [label for label, number in zip(labels, numbers, strict=True) if number is None]
        heading = "time" if len(others) == len(labels) or any(map(is_number, others)) else "period"
        rows = [Row(number, (label,)) for number, label in enumerate([heading, *labels], start=1)]
        sheet = Sheet(f"the transposed header of {table.name}", rows)
        period_table = Table(sheet, PROFILE_SCHEMA, self._source)
        self._align_rows(period_table)
        columns = [columns[row.number - 2] for row in period_table.rows]
        powers = np.transpose([self._parse_column(table, column, "power") for column in columns])
        units: dict[str, dict[str, Floats]] = {}
        for row, power in zip(table.rows, powers, strict=True):
            if (name := self._get_row_unit(table, row)) in units:
                table.fail(row, f'unit "{name}" has a second row')
            units[name] = {"power": power}
        return ExternalSchedule(units=units)

    def _get_row_unit(self, table: Table, row: Row) -> str:
        cell = table.get_cell(row, _UNIT_COLUMN)
        name = self._find_unit(cell)
        if name is None:
            table.fail(row, self._describe_unknown_unit(cell) if cell else "the unit is blank")
        return name

    def _describe_unknown_unit(self, cell: str) -> str:
        return f'the case has no unit "{cell:.80}". {self._unit_names.suggest_name(cell)}'

    def _parse_column(self, table: Table, column: str, series: str) -> Floats:
        """Return the values of `column` in the unit of measure of `series`. A blank is NaN."""
        cell_type = _CELL_TYPES.get(series.partition(":")[0], _NUMBER_TYPE)
        values = self._value_parser.parse_column(table, column, cell_type)
        for row, value in zip(table.rows, values, strict=True):
            if not isinstance(value, int | float | None):
                table.fail(row, f'"{table.headings[column]}" must be one number')
        return np.array(values, float)

    def _find_row_periods(self, table: Table) -> Indices:
        """Return the period index of each row of a long table."""
        keys = [
            tuple(table.get_cell(row, axis) for axis in TIME_AXIS_COLUMNS) for row in table.rows
        ]
        first_rows: dict[tuple[str, ...], Row] = {}
        for key, row in zip(keys, table.rows, strict=True):
            first_rows.setdefault(key, row)
        period_table = copy.copy(table)
        period_table.rows = list(first_rows.values())
        self._align_rows(period_table)
        periods = {row.number: period for period, row in enumerate(period_table.rows)}
        return np.array([periods[first_rows[key].number] for key in keys], np.intp)

    def _align_rows(self, table: Table) -> None:
        """Sort the rows of `table`, which has one for each period, as the case's periods are."""
        horizon = self._horizon
        if len(table.rows) != horizon.periods:
            cells = [
                [table.get_cell(row, axis) for row in table.rows] for axis in TIME_AXIS_COLUMNS
            ]
            raise InputError(
                f"{table.name} has {len(table.rows)} periods, and the case has {horizon.periods}"
                + _describe_missing_period(
                    dict(zip(TIME_AXIS_COLUMNS, cells, strict=True)), horizon
                )
            )
        align_with_horizon(table, horizon, build_period_table(horizon, self._source))


def _describe_missing_period(axis_cells: dict[str, Sequence[str]], horizon: Horizon) -> str:
    """Name the first absent period, if the table has the case's period numbers or labels."""
    axis_cells[PERIOD_COLUMN] = list(map(str, parse_integer_column(axis_cells[PERIOD_COLUMN])))
    first_number = 0 if "0" in axis_cells[PERIOD_COLUMN] else 1
    numbers = [str(first_number + period) for period in range(horizon.periods)]
    for expected in (numbers, horizon.labels):
        for cells in axis_cells.values():
            if cells and set(cells) < set(expected):
                period = min(map(expected.index, set(expected) - set(cells)))
                return f": {horizon.describe(period)} is missing"
    return ""
