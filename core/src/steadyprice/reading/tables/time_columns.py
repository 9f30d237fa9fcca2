"""Parsing the columns `period`, `date` and `time` of a table into labels and timestamps."""

import operator
import re
from collections.abc import Sequence
from datetime import timedelta
from itertools import pairwise

from attrs import Factory, evolve, frozen

from steadyprice.parsing.cells import is_error_value, parse_integer_column, unescape_text
from steadyprice.parsing.sheets import normalize_name
from steadyprice.parsing.units_of_measure import parse_unit
from steadyprice.reading.tables.table import (
    DATE_COLUMN,
    HOUR_HEADINGS,
    PERIOD_COLUMN,
    TIME_COLUMN,
    Table,
)
from steadyprice.reading.tables.timestamps import (
    DAY,
    HOUR,
    NO_DATE,
    TimestampError,
    Timestamps,
    get_interval_starts,
    has_dates,
    has_standard_step,
    is_timestamp,
    parse_serial_timestamps,
    parse_time_offsets,
    parse_timestamps,
    remove_drift,
)

PERIOD_HOURS_REMEDY = "give period_hours in the table of settings"
LABELS_ONLY_REMEDY = f'number the rows in a column "period" and {PERIOD_HOURS_REMEDY}'
_NUMERIC_LABEL = re.compile(
    r"(?:(?:HE|H|hour) ?)?(\d{1,19}(?:[.,]\d{1,20})?)", re.IGNORECASE | re.ASCII
)
_TIME_LIKE_LABEL = re.compile(
    r"\d|^(mon|tue|wed|thu|fri|sat|sun|jan|feb)(day|sday|uary|ruary)?$", re.I
)
# A day with a daylight saving change has 23 or 25 hours.
_NOMINAL_PERIODS_PER_DAY = {
    hours * per_hour: 24 * per_hour for per_hour in (1, 2, 4, 6, 12) for hours in (23, 24, 25)
}


@frozen
class TimeColumns:
    """The parsed time columns of a table.

    Attributes:
        labels: The label of each row for results. Empty if the table has no time column.
        candidates: The interpretations of the labels. Empty if they are not timestamps.
        is_period_index: Whether the rows are numbered within each day.
        ambiguity: Why the period length cannot be inferred, or an empty string.
        error: Why the timestamps are invalid, if they are.
    """

    labels: Sequence[str] = ()
    candidates: Sequence[Timestamps] = Factory(list)
    is_period_index: bool = False
    ambiguity: str = ""
    error: TimestampError | None = None

    @property
    def has_only_row_numbers(self) -> bool:
        """Whether the labels only number the rows, and so give neither times nor a step."""
        return self.is_period_index and not has_dates(self.candidates[0])


def has_daily_period_index(table: Table) -> bool:
    """Return whether the column `period` numbers the rows within each date."""
    if TIME_COLUMN in table.columns or not {DATE_COLUMN, PERIOD_COLUMN} <= table.columns.keys():
        return False
    dates = [table.get_cell(row, DATE_COLUMN) for row in table.rows]
    has_repeats = len(set(dates)) < len(dates)
    return has_repeats and all(dates) and bool(_get_axis_cells(table, PERIOD_COLUMN))


def parse_time_columns(table: Table, period_hours: float | None) -> TimeColumns:
    """Parse the time columns of `table`. `period_hours` is the configured length, if any."""
    dates = _get_axis_cells(table, DATE_COLUMN)
    times = _get_axis_cells(table, TIME_COLUMN)
    try:
        if has_daily_period_index(table):
            periods = _get_axis_cells(table, PERIOD_COLUMN)
            labels = [f"{day} period {period}" for day, period in zip(dates, periods, strict=True)]
            return _parse_period_indices(labels, _parse_date_column(dates), periods, period_hours)
        labels = [" ".join(cells) for cells in zip(*filter(None, (dates, times)), strict=True)]
        numbers = _extract_numbers(times or dates)
        if not numbers:
            return _remove_rounding_errors(_parse_timestamp_columns(labels, dates, times))
        if serials := parse_serial_timestamps(numbers):
            return _remove_rounding_errors(TimeColumns(labels, [serials]))
        days = _parse_date_column(dates) if dates and times else [[NO_DATE] * len(labels)]
        unit = _get_time_unit(table)
        if dates and times and unit is None and _is_counter(numbers):
            return _parse_period_indices(labels, days, numbers, period_hours)
        return _parse_numeric_times(labels, days, numbers, unit)
    except TimestampError as error:
        return TimeColumns(labels, error=error)


def _remove_rounding_errors(time_columns: TimeColumns) -> TimeColumns:
    """Remove rounding errors from the candidates, and from the labels if the dates are certain."""
    candidates = [remove_drift(candidate) for candidate in time_columns.candidates]
    if candidates == list(time_columns.candidates):
        return time_columns
    labels = time_columns.labels
    if len(candidates) == 1 and has_dates(candidates[0]):
        labels = [timestamp.isoformat(" ", "minutes") for timestamp in candidates[0]]
    return evolve(time_columns, labels=labels, candidates=candidates)


def _get_axis_cells(table: Table, axis: str) -> list[str]:
    cells = [table.get_cell(row, axis) for row in table.rows]
    if not any(cells):
        return []
    for row, cell in zip(table.rows, cells, strict=True):
        if not cell:
            table.fail(row, f"the {table.headings[axis]} is blank, unlike in other rows")
        if is_error_value(cell):
            table.fail(row, f'the {table.headings[axis]} is the spreadsheet error "{cell}"')
    return list(map(unescape_text, cells))


def _extract_numbers(cells: Sequence[str]) -> list[str]:
    """Return `cells` as numbers with a decimal point, or an empty list if any is not a number."""
    if any("e" in cell.casefold() for cell in cells[:1]):  # Possibly scientific notation.
        integers = parse_integer_column(cells)
        cells = cells if None in integers else list(map(str, integers))
    numbers = [
        match[1].replace(",", ".") for cell in cells if (match := _NUMERIC_LABEL.fullmatch(cell))
    ]
    if all(number.endswith(".0") for number in numbers):
        numbers = [number.removesuffix(".0") for number in numbers]
    return numbers if len(numbers) == len(cells) else []


def _is_counter(numbers: Sequence[str]) -> bool:
    """Return whether all `numbers` are nonnegative integers, two of which are consecutive."""
    values = sorted({float(number) for number in numbers})
    has_unit_step = any(larger - smaller == 1 for smaller, larger in pairwise(values))
    return has_unit_step and all(number.isdecimal() for number in numbers)


def _get_time_unit(table: Table) -> timedelta | None:
    unit = parse_unit(table.units.get(TIME_COLUMN, ""))
    if unit and unit.dimension == {("time", 1)}:
        return unit.scale * HOUR
    return HOUR if normalize_name(table.headings.get(TIME_COLUMN, "")) in HOUR_HEADINGS else None


def _parse_serial_dates(dates: Sequence[str]) -> Timestamps:
    numbers = _extract_numbers(dates)
    serials = parse_serial_timestamps(numbers) if numbers else None
    return [day.replace(tzinfo=None) for day in serials or ()]


def _parse_date_column(dates: Sequence[str]) -> list[Timestamps]:
    if serials := _parse_serial_dates(dates):
        return [serials]
    return parse_timestamps(dates) if all(map(is_timestamp, dates)) else [[NO_DATE] * len(dates)]


def _parse_timestamp_columns(labels: list[str], dates: list[str], times: list[str]) -> TimeColumns:
    texts = get_interval_starts(times or dates)
    is_single_column = not (dates and times) or (
        all(map(is_timestamp, texts)) and has_dates(parse_timestamps(texts)[0])
    )
    if not is_single_column:
        serials = [str(day.date()) for day in _parse_serial_dates(dates)]
        # A date cell may include the time 00:00.
        days = serials or [re.sub(r"[ T]00:00(:00)?$", "", day) for day in dates]
        texts = [f"{day} {time}" for day, time in zip(days, texts, strict=True)]
    is_valid = list(map(is_timestamp, texts))
    if not any(is_valid):
        return _use_as_labels(labels)
    if not all(is_valid):
        row_index = is_valid.index(False)
        raise TimestampError(
            row_index, f'"{labels[row_index]:.40}" is not a timestamp, unlike the others'
        )
    return TimeColumns(labels, parse_timestamps(texts))


def _use_as_labels(labels: list[str]) -> TimeColumns:
    """Use unparsed text as labels. Unlike `night`, text that resembles a time is ambiguous."""
    if label := next(filter(_TIME_LIKE_LABEL.search, reversed(labels)), None):
        return TimeColumns(labels, ambiguity=f'the time format of "{label:.40}" is not recognized')
    return TimeColumns(labels)


def _parse_period_indices(
    labels: list[str], days: list[Timestamps], cells: list[str], period_hours: float | None
) -> TimeColumns:
    """Parse period numbers that restart on each date, or that continue across dates."""
    if not (numbers := _extract_numbers(cells)) or max(map(float, numbers)) > 1e5:
        raise TimestampError(0, "the periods of each date are not all numbers")
    indices = [round(float(number)) for number in numbers]
    first_index = min(1, *indices)
    if len(set(indices)) == len(indices) and max(indices) - min(indices) == len(indices) - 1:
        first_index_by_day = dict(sorted(zip(days[0], indices, strict=True), reverse=True))
        shift = {
            day: index - first_index
            for day, index in first_index_by_day.items()
            if index > min(indices)
        }
        indices = [index - shift.get(day, 0) for day, index in zip(days[0], indices, strict=True)]
    index_count = max(indices) + 1 - first_index
    periods_per_day = _NOMINAL_PERIODS_PER_DAY.get(index_count)
    if len(set(days[0])) > 1 and not periods_per_day and 1440 % index_count == 0:
        periods_per_day = index_count
    step = min(period_hours, 1e4) * HOUR if period_hours else DAY / (periods_per_day or 24)
    candidates = [
        [day + (index - first_index) * step for day, index in zip(dates, indices, strict=True)]
        for dates in days
    ]
    ambiguity = (
        "" if periods_per_day else "the periods do not fill a day, so their length is not known"
    )
    return TimeColumns(labels, candidates, is_period_index=True, ambiguity=ambiguity)


def _parse_numeric_times(
    labels: list[str], days: list[Timestamps], numbers: list[str], unit: timedelta | None
) -> TimeColumns:
    """Parse numbers as times of day, in the one format that gives a standard step."""
    is_counter = _is_counter(numbers) and unit in (None, HOUR)
    if is_counter and unit is None and len(set(numbers)) < len(numbers):
        return _parse_period_indices(labels, days, numbers, None)
    offsets_by_format = parse_time_offsets(numbers, HOUR if is_counter else unit)
    if is_counter:  # Hour 1 begins at midnight.
        first = min(HOUR, *offsets_by_format.get("hours", [HOUR]))
        offsets_by_format = {
            name: [offset - first for offset in offsets_by_format[name]]
            for name in offsets_by_format.keys() & {"hours"}
        }
    candidates = {
        name: [list(map(operator.add, dates, offsets, strict=True)) for dates in days]
        for name, offsets in offsets_by_format.items()
    }
    if len(numbers) > 1:
        regular = {
            name: timestamps
            for name, timestamps in candidates.items()
            if any(map(has_standard_step, timestamps))
        }
        candidates = regular or {
            name: candidates[name] for name in _select_fallback_format(candidates, numbers, unit)
        }
    if len(candidates) > 1 and max(map(float, numbers)) > 1:
        candidates.pop("fractions of a day", None)
    if len(candidates) > 1 and len(numbers) > 1:
        raise TimestampError(1, f'times such as "{labels[1]}" may be {" or ".join(candidates)}')
    if not candidates:
        return _use_as_labels(labels)
    return TimeColumns(labels, next(iter(candidates.values())), is_period_index=is_counter)


def _select_fallback_format(
    candidates: dict[str, list[Timestamps]], numbers: list[str], unit: timedelta | None
) -> list[str]:
    """Return at most one format name, for numbers whose steps are irregular in every format."""
    if "hours and minutes" in candidates:
        return ["hours and minutes"]
    return ["hours"] if "hours" in candidates and (unit or _is_counter(numbers)) else []
