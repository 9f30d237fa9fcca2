"""Prices that a user gives as numbers, a result or a CSV file."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.case import Case, Span
from steadyprice.errors import InputError, format_suggestion
from steadyprice.parsing.cells import parse_integer_column
from steadyprice.parsing.sheets import Row
from steadyprice.parsing.source import Source
from steadyprice.results.files import read_result

type Prices = float | tuple[float, ...]

_TIME_HEADING = re.compile(r"period|hour|time(stamp)?|date(time)?|snapshot|", re.IGNORECASE)
_COMMENT_HEADING = re.compile(r"notes?|comments?|remarks?|description|#.*", re.IGNORECASE)
_HEADING_WITH_UNIT = re.compile(
    r"(.*?)\s*[(\[]([^()\[\]]*(?:wh|ct|cent)[^()\[\]]*)[)\]]", re.IGNORECASE
)
_PER_MWH = re.compile(r"(?!c?ct|cents?|p\b|k[€$£])[^/]*(/|per) ?MWh", re.IGNORECASE)


def parse_prices(option: object) -> Prices | dict[str, Prices]:
    """Convert an option to plain numbers: prices for all series, or a table of them by series.

    Args:
        option: One price, one for each period, a mapping of those by series, or the path of a
            result or of a CSV file with a row for each period. A path is read at once.
    """
    if isinstance(option, str | os.PathLike):
        path = Path(option)
        is_result = path.is_dir() or path.suffix.casefold() == ".json"
        option = read_result(path).prices if is_result else _read_table(path)
    if isinstance(option, Mapping):
        return {str(name): _parse_profile(values) for name, values in option.items()}
    return _parse_profile(option)


@frozen
class PriceTable:
    """Prices that a user gives in an option, to be matched with the series of a case.

    Attributes:
        prices: Anything that `parse_prices` accepts, in currency per MWh.
    """

    prices: Prices | dict[str, Prices] = field(converter=parse_prices)

    def has_series(self, name: str) -> bool:
        """Return whether the table names the series, or its bus."""
        return isinstance(self.prices, dict) and any(key in self.prices for key in _list_keys(name))

    def get_series_prices(self, name: str, case: Case) -> Floats:
        """Return the price of a series in each period. A bus with no entry uses that of `energy`.

        Raises:
            InputError: The series has no prices, or their number is not that of the periods.
        """
        prices = self.prices
        if isinstance(prices, dict):
            keys = _list_keys(name)
            if (row := case.rows_of([name])[0]) >= 0 and case.balances[row].is_energy:
                keys.append("energy")
            key = next((key for key in keys if key in prices), None)
            if key is None:
                available = ", ".join(list(prices)[:5]) + (", ..." if len(prices) > 5 else "")
                raise InputError(f'prices has none for the series "{name}", only for {available}')
            prices = prices[key]
        _check_length(f'prices of "{name}"', prices, case.horizon.periods)
        return case.horizon.spread(prices)

    def validate_series(self, case: Case) -> None:
        """Raise `InputError` if the table names a series that `case` does not have."""
        valid_keys = {"energy", *(key for name in case.series for key in _list_keys(name))}
        for key in self.prices if isinstance(self.prices, dict) else ():
            if key not in valid_keys:
                hint = format_suggestion(key, case.series)
                raise InputError(f'prices has the series "{key}", which the case lacks. {hint}')

    def slice_to_span(self, span: Span) -> Prices | dict[str, Prices]:
        """Return `prices` for one window of a roll."""

        def slice_profile(label: str, profile: Prices) -> Prices:
            _check_length(label, profile, span.whole.periods)
            return _parse_profile(span.of(profile))

        if isinstance(self.prices, dict):
            return {
                name: slice_profile(f'prices of "{name}"', profile)
                for name, profile in self.prices.items()
            }
        return slice_profile("prices", self.prices)


def _list_keys(series: str) -> list[str]:
    return [series, series.removeprefix("energy:")]


def _check_length(label: str, profile: Prices, period_count: int) -> None:
    if isinstance(profile, tuple) and len(profile) != period_count:
        expected = f"one number, or one for each of the {period_count} periods"
        raise InputError(f"{label} has {len(profile)} values; expected {expected}")


def _parse_profile(profile: object) -> Prices:
    values = np.asarray(profile, float)
    if values.ndim > 1 or not np.isfinite(values).all():
        raise InputError("prices must be one finite number, or one for each period")
    return tuple(values.tolist()) if values.ndim else float(values)


def _read_table(path: Path) -> list[float] | dict[str, list[float]]:
    """Read a row for each period. A single column applies to all series, unless it names one."""
    try:
        columns = _read_columns(Source(path))
    except InputError as error:
        raise InputError(f"prices: {path}: {error}") from error
    (name, prices), *others = columns.items()
    return columns if others or name.startswith(("energy:", "reserve")) else prices


def _read_columns(source: Source) -> dict[str, list[float]]:
    rows = source.rows
    first_data_row = next((index for index, row in enumerate(rows) if _has_numbers(row)), None)
    if first_data_row is None:
        raise InputError("expected a row of prices for each period, and found no numbers")
    header = _find_header(rows[:first_data_row])
    body = rows[first_data_row:]
    for row in body:
        if any(row.cells[len(header) :]):
            raise InputError(f"row {row.number} has more cells than there are headings")
    columns = {}
    for index, heading in enumerate(header):
        cells = [row.cells[index] if index < len(row.cells) else "" for row in body]
        if _TIME_HEADING.fullmatch(heading):
            _check_order(heading, cells)
        if _TIME_HEADING.fullmatch(heading) or _COMMENT_HEADING.fullmatch(heading):
            continue
        if (name := _parse_series_name(heading)) in columns:
            raise InputError(f'two columns are headed "{name}"')
        numbers = source.numbers(cells)
        for row, cell, number in zip(body, cells, numbers, strict=True):
            if number is None:
                raise InputError(f'row {row.number}: {heading} is "{cell}"; expected a number')
        columns[name] = [number for number in numbers if number is not None]
    if not columns:
        raise InputError("it has no column of prices")
    return columns


def _find_header(rows: list[Row]) -> list[str]:
    """Return the headings, below any title. A row of units must be in currency per MWh."""
    multi_column_rows = [row.cells for row in rows if any(row.cells[1:])]
    if not multi_column_rows:
        return list(rows[-1].cells) if rows else ["energy"]
    if len(multi_column_rows) == 1:
        return list(multi_column_rows[0])
    for heading, unit in zip(multi_column_rows[-2], multi_column_rows[-1], strict=False):
        if (
            unit
            and not _TIME_HEADING.fullmatch(heading)
            and not _PER_MWH.fullmatch(unit.strip("()[]"))
        ):
            raise InputError(f'"{heading}" is in {unit}, not in currency per MWh; convert it')
    return list(multi_column_rows[-2])


def _has_numbers(row: Row) -> bool:
    return any(re.fullmatch(r"[-+−]?[\d\s.,']*\d([eE][-+]?\d+)?", cell) for cell in row.cells)


def _check_order(heading: str, cells: list[str]) -> None:
    """Rows are read in order, so reject period numbers or ISO dates that do not ascend."""
    numbers = [number for number in parse_integer_column(cells) if number is not None]
    if len(numbers) == len(cells) and heading.casefold() == "period":
        in_order = numbers == sorted(numbers)
    else:
        in_order = not re.match(r"\d{4}-", cells[0]) or cells[0] <= cells[-1]
    if not in_order:
        raise InputError(f"its rows are not in the order of {heading}; put the earliest first")


def _parse_series_name(heading: str) -> str:
    if (match := _HEADING_WITH_UNIT.fullmatch(heading)) is None:
        name = heading
        unit = "".join(re.findall(r"[kg]wh", heading.casefold()))
    else:
        name = match[1]
        unit = match[2]
    if unit and not _PER_MWH.fullmatch(unit):
        raise InputError(f'"{heading}" is not in currency per MWh; convert it')
    return name
