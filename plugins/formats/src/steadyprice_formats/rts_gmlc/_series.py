"""The day-ahead time series that `timeseries_pointers.csv` points to."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from operator import itemgetter
from pathlib import Path

import numpy as np

from steadyprice import InputError
from steadyprice.case import Horizon
from steadyprice.reading import Source
from steadyprice_formats._collectors import Diagnostics
from steadyprice_formats._profiles import Floats
from steadyprice_formats._tables import Record, Table
from steadyprice_formats.rts_gmlc._tables import find_simulation_parameter, load_table

_SECONDS_PER_DAY = 86_400
_POINTER_COLUMNS = ("Category", "Object", "Parameter")


class TimeSeries:
    """The series of the selected days. A file has one row per period, or one row per day.

    Attributes:
        horizon: The periods, labelled with their start times.
    """

    def __init__(
        self, directory: Path, start: str | None, days: int, diagnostics: Diagnostics
    ) -> None:
        self._directory = directory
        self._pointers = {
            _make_key(*map(record.text, _POINTER_COLUMNS)): record
            for record in load_table(directory, "timeseries_pointers.csv", "Simulation").records
            if record.text("Simulation").upper() == "DAY_AHEAD"
        }
        if not self._pointers:
            raise InputError("timeseries_pointers.csv points to no DAY_AHEAD series")
        self._tables: dict[str, tuple[Table, dict[date, list[Record]]]] = {}
        self._missing: set[tuple[str, str]] = set()
        # A load series defines the horizon, if there is one.
        reference_key = min(self._pointers, key=lambda key: key[0] != "area")
        table, by_day = self._load_table(self._pointers[reference_key])
        first_day = min(by_day) if start is None else _parse_day(start)
        last_day = max(by_day)
        if first_day < min(by_day) or (last_day - first_day).days < days - 1:
            raise InputError(
                f"start={first_day} and days={days} go beyond the data, "
                f"which run from {min(by_day)} to {last_day} ({table.name})"
            )
        longest_day = _count_periods(table, max(by_day.values(), key=len))
        self._periods_per_day = _read_periods_per_day(directory) or longest_day
        self._period_counts = {
            first_day + timedelta(offset): self._periods_per_day for offset in range(days)
        }
        final_count = _count_periods(table, by_day[last_day])
        if last_day in self._period_counts and final_count < self._periods_per_day:
            self._period_counts[last_day] = final_count
            diagnostics.add_warning(
                f"the horizon ends with the data, in period {final_count} of {last_day}", table.name
            )
        hours = 24 / self._periods_per_day
        midnight = datetime.combine(first_day, time())
        labels = tuple(
            f"{midnight + timedelta(hours=hours * period):%Y-%m-%d %H:%M}"
            for period in range(sum(self._period_counts.values()))
        )
        self.horizon = Horizon(len(labels), hours, labels)

    def consume_series(
        self, category: str, name: str, parameter: str, *aliases: str, expected: bool = False
    ) -> Floats | None:
        """Return a series and mark its pointer as used, or return None if it has no pointer.

        Args:
            category: The pointer's `Category`.
            name: The pointer's `Object`, which is also the heading of the series' column.
            parameter: The pointer's `Parameter`.
            aliases: Other headings that the column may have.
            expected: Whether such an object normally has this series. See `check_unused`.
        """
        pointer = self._pointers.pop(_make_key(category, name, parameter), None)
        if pointer is None:
            if expected:
                self._missing.add((category.casefold(), parameter.casefold()))
            return None
        table, by_day = self._load_table(pointer)
        for day in self._period_counts:
            if day not in by_day:
                raise InputError(f"{table.name} has no data for {day}")
        # Only these rows are parsed as numbers.
        table.records = [record for day in self._period_counts for record in by_day[day]]
        column = next((heading for heading in (name, *aliases) if heading in table), name)
        values = []
        for day, period_count in self._period_counts.items():
            records = by_day[day]
            if "Period" in table:
                values += [
                    record.read_number(column) for record in self._sort_periods(records, day)
                ]
                continue
            if len(records) > 1:
                records[1].fail("Day", f"repeats {day}")
            if (excess := str(self._periods_per_day + 1)) in records[0]:
                records[0].fail(excess, f"lies beyond a day's {self._periods_per_day} periods")
            values += [records[0].read_number(str(period + 1)) for period in range(period_count)]
        return np.array(values)

    def list_objects(self, category: str) -> list[str]:
        """Return the objects of a category that have unused pointers."""
        return list(
            dict.fromkeys(key[1] for key in self._pointers if key[0] == category.casefold())
        )

    def check_unused(
        self, objects: Mapping[str, Collection[str]], source: Source, diagnostics: Diagnostics
    ) -> None:
        """Refuse unused pointers as `other-series`, unless their object is not in the case.

        A pointer to an unknown object is refused too if another object lacks that series, because
        its name is then probably mistyped.

        Args:
            objects: The names in the case, by lower-case category.
            source: Collects the refusals.
            diagnostics: Collects the warnings.
        """
        for (category, name, parameter), pointer in self._pointers.items():
            location = f"timeseries_pointers.csv: {' '.join(map(pointer.text, _POINTER_COLUMNS))}"
            if category not in objects or name in objects[category]:
                source.refuse("other-series", location)
            elif (category, parameter) in self._missing:
                cause = f'there is no {category} "{name}", and another one lacks this series'
                source.refuse("other-series", f"{location} ({cause})")
            else:
                diagnostics.add_warning(
                    f"not used, because the case has no such {category}", location
                )

    def _sort_periods(self, records: list[Record], day: date) -> list[Record]:
        by_period = {record.read_number("Period"): record for record in records}
        period_count = self._period_counts[day]
        row_count = min(max(len(records), period_count), self._periods_per_day)
        if len(records) != row_count or by_period.keys() != set(range(1, row_count + 1)):
            records[0].fail("Period", f"must run from 1 to {row_count} on {day}, once each")
        return [by_period[period + 1] for period in range(period_count)]

    def _load_table(self, pointer: Record) -> tuple[Table, dict[date, list[Record]]]:
        if (relative_path := pointer.text("Data File")) not in self._tables:
            table = load_table(self._directory, relative_path, "Year")
            get_date_cells = itemgetter(*map(table.get_column_index, ("Year", "Month", "Day")))
            by_day = defaultdict(list)
            for record in table.records:
                try:
                    by_day[_parse_date_cells(get_date_cells(record.row.cells))].append(record)
                except ValueError, IndexError, OverflowError:
                    record.fail("Year", "with Month and Day is not a valid date")
            if not by_day:
                raise InputError(f"{table.name} has no rows below its headings")
            self._tables[relative_path] = table, dict(by_day)
        return self._tables[relative_path]


def _make_key(category: str, name: str, parameter: str) -> tuple[str, str, str]:
    return category.casefold(), name, parameter.casefold()


@lru_cache(maxsize=1024)
def _parse_date_cells(cells: tuple[str, str, str]) -> date:
    """Return the date of the cells `Year`, `Month` and `Day`, which many rows share."""
    return date(*(int(cell.removesuffix(".0")) for cell in cells))


def _count_periods(table: Table, day_records: list[Record]) -> int:
    """Return the number of periods in the rows of one day."""
    if "Period" in table:
        return len(day_records)
    return max(sum(heading.isdigit() for heading in table.headings), 1)


def _read_periods_per_day(directory: Path) -> int | None:
    """Return what `Period_Resolution` implies, or None if the directory does not state it."""
    record = find_simulation_parameter(directory, "Period_Resolution")
    if record is None:
        return None
    seconds = record.read_number("DAY_AHEAD")
    if seconds < 60 or _SECONDS_PER_DAY % seconds:
        expected = f"a Period_Resolution of at least 60 seconds that divides {_SECONDS_PER_DAY}"
        record.fail("DAY_AHEAD", f"is {seconds:g}; expected {expected}")
    return round(_SECONDS_PER_DAY / seconds)


def _parse_day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InputError(f'start is "{text}"; expected a day such as 2020-07-01') from None
