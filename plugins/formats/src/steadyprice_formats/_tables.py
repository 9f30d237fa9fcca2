"""CSV tables with fixed columns, on top of `Source.rows`. Errors name the file, row and column."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NoReturn

from steadyprice import InputError
from steadyprice.reading import Row, Source
from steadyprice_formats._collectors import format_spelling_hint

type Column = str | int
"""A heading, or a zero-based column index."""

_MISSING_VALUES = ("", "na", "n/a", "nan")


@lru_cache(maxsize=4096)
def normalize_heading(heading: str) -> str:
    """Return a heading in lower case, with one space for each run of punctuation and spaces."""
    return re.sub(r"[\W_]+", " ", heading).strip().casefold()


def read_rows(source: Source, preferred_separator: str | None = None) -> list[Row]:
    """Return a CSV file's non-blank rows, split at `preferred_separator` if the file has any."""
    try:
        if preferred_separator and preferred_separator in source.text:
            source.separator = preferred_separator
        return source.rows
    except InputError as error:
        raise InputError(f"{source.path.name}: {error}") from error


def skip_title_rows(rows: Sequence[Row], is_header: Callable[[Row], bool]) -> Sequence[Row]:
    """Return the rows from the first that satisfies `is_header`, or no rows if none does."""
    return next((rows[index:] for index, row in enumerate(rows) if is_header(row)), ())


class Table:
    """The rows below a header. A format overrides `find_column` and `parse_number` as needed.

    Attributes:
        name: The file name.
        headings: The cells of the header.
        records: The data rows.
    """

    def __init__(self, source: Source, headings: Sequence[str], rows: Iterable[Row]) -> None:
        self.name = source.path.name
        self.headings = headings
        self.records = [Record(self, row) for row in rows]
        self._source = source
        self._indices: dict[str, int] = {}
        self._normalized_indices: dict[str, int] = {}
        for index, heading in enumerate(headings):
            self._indices.setdefault(heading, index)
            self._normalized_indices.setdefault(normalize_heading(heading), index)

    def __contains__(self, heading: str) -> bool:
        return self.find_column(heading) is not None

    def find_column(self, heading: str) -> int | None:
        """Return a column's index, or None. The exact spelling takes precedence."""
        if heading in self._indices:
            return self._indices[heading]
        return self._normalized_indices.get(normalize_heading(heading))

    def get_column_index(self, column: Column) -> int:
        """Return the index of a required column."""
        index = column if isinstance(column, int) else self.find_column(column)
        if index is None:
            hint = format_spelling_hint(str(column), self.headings)
            raise InputError(f'{self.name} has no column "{column}"{hint}')
        return index

    def parse_number(self, cell: str) -> float | None:
        """Return the number in a cell of `records`, or None if it holds no number.

        Raises:
            ValueError: An override may raise this with the remedy for an ambiguous cell.
        """
        return self._numbers_by_cell.get(cell)

    @cached_property
    def _numbers_by_cell(self) -> dict[str, float | None]:
        # All cells are parsed in one call, because together they determine the decimal mark.
        cells = list({cell for record in self.records for cell in record.row.cells})
        return dict(zip(cells, self._source.numbers(cells), strict=True))


class Record:
    """A data row. `text` and `fail` have the signatures of `Node.text` and `Node.fail`."""

    def __init__(self, table: Table, row: Row) -> None:
        self.table = table
        self.row = row

    def __contains__(self, heading: str) -> bool:
        """Return whether the column exists and this row has a value in it."""
        return heading in self.table and self.text(heading).casefold() not in _MISSING_VALUES

    @property
    def location(self) -> str:
        """The file and row, such as `gen.csv, row 9`."""
        return f"{self.table.name}, row {self.row.number}"

    def fail(self, column: Column, problem: str) -> NoReturn:
        """Raise the error `"<column>" <problem> (<file>, row <number>)`."""
        label = f'"{column}"' if isinstance(column, str) else f"column {column + 1}"
        self.fail_row(f"{label} {problem}")

    def fail_row(self, problem: str) -> NoReturn:
        """Raise an error about the row as a whole."""
        raise InputError(f"{problem} ({self.location})")

    def text(self, column: Column) -> str:
        """Return a cell, with no-break spaces replaced by plain ones."""
        return self._get_cell(column).replace("\N{NO-BREAK SPACE}", " ")

    def read_number(self, column: Column, default: float | None = None) -> float:
        """Return a finite number. `default` replaces a missing value under a heading."""
        if default is not None and isinstance(column, str) and column not in self:
            return default
        cell = self._get_cell(column)
        try:
            value = self.table.parse_number(cell)
        except ValueError as error:
            self.fail(column, f'is "{cell}", {error}')
        if value is None or not math.isfinite(value):
            self.fail(column, f'is "{cell:.40}"; expected a finite number')
        return value

    def read_numbers(self, start_index: int, count: int) -> list[float]:
        """Return the numbers in `count` consecutive columns."""
        return [self.read_number(index) for index in range(start_index, start_index + count)]

    def read_names(self, column: Column) -> list[str]:
        """Return the entries of a comma-separated list, such as `(1,2,3)` or `1,2,`."""
        entries = self.text(column).split(",")
        if entries[0].startswith("("):
            entries[0] = entries[0].lstrip("(")
            entries[-1] = entries[-1].rstrip(")")
        return [entry.strip() for entry in entries if entry.strip()]

    def validate_name(
        self, column: Column, name: str, valid_names: Collection[str], noun: str
    ) -> None:
        """Raise an error about `column` unless `name` is among `valid_names`."""
        if name not in valid_names:
            hint = format_spelling_hint(name, valid_names)
            self.fail(column, f'names the unknown {noun} "{name}"{hint}')

    def _get_cell(self, column: Column) -> str:
        index = self.table.get_column_index(column)
        return self.row.cells[index] if index < len(self.row.cells) else ""
