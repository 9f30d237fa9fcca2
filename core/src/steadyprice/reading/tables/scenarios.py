"""The table of scenarios: demand and renewable output by scenario and period."""

import copy
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from steadyprice.case import Horizon
from steadyprice.errors import InputError
from steadyprice.parsing.cells import CellError, is_number, unescape_text
from steadyprice.parsing.sheets import Row, Sheet, is_workbook, normalize_name
from steadyprice.parsing.source import Source
from steadyprice.reading.tables.dimensions import POWER
from steadyprice.reading.tables.layout import CellType
from steadyprice.reading.tables.loading import CsvDirectory, build_period_table
from steadyprice.reading.tables.table import PROFILE_SCHEMA, TIME_AXIS_COLUMNS, Table, TableSchema
from steadyprice.reading.tables.time_axis import align_with_horizon
from steadyprice.reading.tables.values import ValueParser

TOTAL_KEY = "demand"
PROBABILITY_KEY = "probability"

_SCENARIO_COLUMN = "#scenario"
_SCENARIO_HEADINGS = ("scenario", "scenario_name")
_NUMBER_TYPE = CellType.from_annotation(float)
_POWER_TYPE = _NUMBER_TYPE.with_dimension(POWER)

type ScenarioValues = dict[str, float | tuple[float, ...]]
"""One scenario as `Pipeline.scenarios` takes it: MW by series or unit, and its probability."""


def _resolve_long_heading(heading: str) -> str | None:
    if normalize_name(heading) in _SCENARIO_HEADINGS:
        return _SCENARIO_COLUMN
    return PROFILE_SCHEMA.resolve_heading(heading)


_LONG_SCHEMA = TableSchema(
    ("scenario", "period", "time"),
    _resolve_long_heading,
    (_SCENARIO_COLUMN, *TIME_AXIS_COLUMNS),
    unescape_text,
)


def read_scenario_table(path: str, horizon: Horizon, max_count: int) -> dict[str, ScenarioValues]:
    """Read a CSV file, or a workbook's only sheet or its sheet `scenarios`.

    A table with a column `scenario` has a row for each scenario and period. Any other has a row for
    each period, and the headings `<scenario>` for total energy demand or `<scenario>/<key>`.

    Raises:
        InputError: The table is invalid, or has more than `max_count` scenarios.
    """
    if not Path(path).is_file():
        raise InputError(f"there is no file {path}; expected a CSV table or workbook of scenarios")
    source = Source(path)
    sheet = _load_sheet(source)
    reader = _ScenarioTableReader(horizon, source, max_count)
    table = Table(sheet, _LONG_SCHEMA, source)
    if _SCENARIO_COLUMN not in table.columns:
        return reader.read_wide(table)
    cells = [table.get_cell(row, _SCENARIO_COLUMN) for row in table.rows]
    if len(cells) == horizon.periods and all(map(is_number, cells)) and set(cells) - {"0", "1"}:
        # The column holds the demand of a scenario that is named "scenario".
        return reader.read_wide(Table(sheet, PROFILE_SCHEMA, source))
    return reader.read_long(table)


def _load_sheet(source: Source) -> Sheet:
    if not is_workbook(source.content):
        return CsvDirectory(source.path.parent).load_file(source.path, _LONG_SCHEMA.parse_heading)
    from steadyprice.parsing.workbook import Workbook

    try:
        return Workbook(source.content).load_main_sheet("scenarios")
    except InputError as error:
        raise InputError(f"{error} ({source.path.name})") from error


def _parse_name(cell: str) -> str:
    return unicodedata.normalize("NFC", unescape_text(cell))


def _is_probability_label(text: str) -> bool:
    return normalize_name(text) in ("probability", "probabilities", "weight")


class _ScenarioTableReader:
    """Parses either layout for one horizon."""

    def __init__(self, horizon: Horizon, source: Source, max_count: int) -> None:
        self._horizon = horizon
        self._max_count = max_count
        self._period_table = build_period_table(horizon, source)
        self._value_parser = ValueParser(None, horizon.hours)

    def read_wide(self, table: Table) -> dict[str, ScenarioValues]:
        """Read a row for each period, and optionally one that is labelled `probability`."""
        columns: dict[str, dict[str, str]] = {}
        spellings: dict[str, str] = {}
        for heading, column in _map_headings(table).items():
            name, separator, key = (word.strip() for word in heading.partition("/"))
            if not name or (separator and not key):
                raise InputError(
                    f'{table.name} has the heading "{heading}"; expected scenario/name'
                )
            if not key and _is_probability_label(name):
                raise InputError(
                    f'{table.name} has a column "{heading}", but its rows are periods. Give the '
                    'probabilities in a row labelled "probability" in the column "period"'
                )
            key = key or TOTAL_KEY
            # Names that differ only in letter case are one scenario, unless they repeat a key.
            first_spelling = spellings.setdefault(name.casefold(), name)
            if name not in columns and key not in columns.get(first_spelling, ()):
                name = first_spelling
            if columns.setdefault(name, {}).setdefault(key, column) != column:
                raise InputError(f'{table.name} has two columns for "{heading}"; keep one')
        self._check_count(table, len(columns))
        probability_rows = [
            row
            for row in table.rows
            if any(_is_probability_label(table.get_cell(row, axis)) for axis in TIME_AXIS_COLUMNS)
        ]
        table.rows = [row for row in table.rows if row not in probability_rows]
        align_with_horizon(table, self._horizon, self._period_table)
        return {
            name: self._parse_scenario(table, name, scenario_columns, probability_rows)
            for name, scenario_columns in columns.items()
        }

    def read_long(self, table: Table) -> dict[str, ScenarioValues]:
        """Read a row for each scenario and period."""
        columns = _map_headings(table)
        rows_by_name: dict[str, list[Row]] = {}
        for row in table.rows:
            name = _parse_name(table.get_cell(row, _SCENARIO_COLUMN))
            if not name:
                table.fail(row, "the scenario is blank; expected its name in every row")
            rows_by_name.setdefault(name, []).append(row)
        self._check_count(table, len(rows_by_name))
        has_period_columns = sum(map(is_number, columns)) == self._horizon.periods > 1
        if has_period_columns and len(table.rows) == len(rows_by_name):
            raise InputError(
                f"{table.name} has a row for each scenario and a column for each period; transpose "
                'it, and head its first column "period"'
            )
        scenarios = {}
        for name, rows in rows_by_name.items():
            scenario_table = copy.copy(table)
            scenario_table.rows = rows
            try:
                align_with_horizon(scenario_table, self._horizon, self._period_table)
            except InputError as error:
                raise InputError(f'scenario "{name}": {error}') from error
            scenarios[name] = self._parse_scenario(scenario_table, name, columns, [])
        return scenarios

    def _check_count(self, table: Table, count: int) -> None:
        if count == 0:
            raise InputError(f"{table.name} has no rows; expected one for each scenario and period")
        if count > self._max_count:
            raise InputError(
                f"{table.name} has {count:,} scenarios; the limit is {self._max_count:,}"
            )

    def _parse_scenario(
        self, table: Table, name: str, columns: dict[str, str], probability_rows: list[Row]
    ) -> ScenarioValues:
        """Parse the `columns` of one scenario, which are given by key."""
        values: ScenarioValues = {}
        cells = [(row, column, "") for row in probability_rows for column in columns.values()]
        for key, column in columns.items():
            if _is_probability_label(key):
                cells += [(row, column, table.units[column]) for row in table.rows]
            else:
                values[key] = self._value_parser.parse_column(table, column, _POWER_TYPE)
        if (probability := self._parse_probability(table, name, cells)) is not None:
            values[PROBABILITY_KEY] = probability
        return values

    def _parse_probability(
        self, table: Table, name: str, cells: Iterable[tuple[Row, str, str]]
    ) -> float | None:
        """Return the one value of the non-blank `cells`: each a row, a column and its unit."""
        probability = None
        for row, column, unit in cells:
            if not (cell := table.get_cell(row, column)):
                continue
            try:
                value = self._value_parser.parse_cell(cell, _NUMBER_TYPE, table, unit)
            except CellError as error:
                table.fail(row, f'the probability of "{name}" {error}')
            if probability not in (None, value):
                table.fail(row, f'the probability of "{name}" is both {probability:g} and {cell}')
            probability = value
        return probability


def _map_headings(table: Table) -> dict[str, str]:
    """Return the columns of values, by their headings without units."""
    columns: dict[str, str] = {}
    for column in table.columns:
        if column not in _LONG_SCHEMA.text_columns:
            heading = _parse_name(table.headings[column])
            if columns.setdefault(heading, column) != column:
                raise InputError(f"{table.name} has two columns that differ only in their units")
    if not columns:
        raise InputError(f"{table.name} has no scenario; expected a column of MW for each")
    return columns
