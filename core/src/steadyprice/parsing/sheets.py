"""Tables as rows of text cells: finding table files, and parsing CSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from pathlib import Path

from attrs import Factory, frozen

from steadyprice.errors import InputError
from steadyprice.runtime.limits import MAX_TABLE_ROWS

_TABLE_FILE_NAME = re.compile(r"(.*?)\.[ct]sv(?:\.gz)?", re.IGNORECASE)
_SEPARATORS = ",;\t|"
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_CODE_FENCE = re.compile(r"```\w*")
_COMMENT_HEADINGS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")


@frozen
class Row:
    """A non-blank row of a table.

    Attributes:
        number: The 1-based row number, as a spreadsheet shows it.
        cells: The text of each cell, stripped of surrounding whitespace.
    """

    number: int
    cells: tuple[str, ...]


@frozen
class Sheet:
    """The raw cells of a CSV file or a worksheet.

    Attributes:
        name: The name for messages.
        rows: The non-blank rows.
        separator: The CSV delimiter. Empty for a worksheet.
        get_fallback_mark: Returns the decimal mark of the case's other tables, if they agree.
        cell_errors: The message for each cell without a usable value, by row number and column
            index.
    """

    name: str
    rows: list[Row]
    separator: str = ""
    get_fallback_mark: Callable[[], str | None] = lambda: "."
    cell_errors: Mapping[tuple[int, int], str] = Factory(dict)


def is_comment_heading(heading: str) -> bool:
    """Return whether `heading` marks a column or sheet of comments, which is not read."""
    return heading.startswith("#") or heading.casefold() in _COMMENT_HEADINGS


def normalize_name(text: str) -> str:
    """Return a table, column or setting name in lower case, with `_` for spaces and hyphens."""
    return re.sub(r"[\s_-]+", "_", text.strip().casefold())


def find_table_files(directory: Path) -> dict[str, list[Path]]:
    """Return the CSV and TSV files in `directory`, by normalized table name."""
    tables: dict[str, list[Path]] = {}
    for path in list_visible_files(directory):
        if match := _TABLE_FILE_NAME.fullmatch(path.name):
            tables.setdefault(normalize_name(match[1]), []).append(path)
    return tables


def is_workbook(content: bytes) -> bool:
    """Return whether `content` is an .xlsx workbook."""
    return content.startswith(b"PK") and b"xl/workbook.xml" in content


def list_visible_files(directory: Path) -> list[Path]:
    """Return the files in `directory`, except hidden files and spreadsheet lock files."""
    try:
        paths = sorted(directory.iterdir())
        return [
            path for path in paths if not path.name.startswith((".", "~")) and not path.is_dir()
        ]
    except OSError as error:
        raise InputError(f"cannot list the directory: {error.strerror or error}") from error


def parse_rows(text: str, separator: str) -> list[Row]:
    """Parse CSV text, skipping blank rows and Markdown code fences."""
    if declared := _DECLARED_SEPARATOR.match(text):
        text = text[declared.end() :].removeprefix("\r").removeprefix("\n")
    if max(text.count("\n"), text.count("\r")) > MAX_TABLE_ROWS:
        raise InputError(f"the table has more than {MAX_TABLE_ROWS:,} rows, which is the limit")
    rows: list[Row] = []
    number = 0
    cells = list[str]()
    try:
        # The appended blank line is the last row, unless a quotation mark is unclosed.
        for number, cells in enumerate(_create_csv_reader(f"{text}\n\n", separator), start=1):
            is_fence = len(cells) == 1 and _CODE_FENCE.fullmatch(cells[0])
            if not is_fence and any(trimmed := tuple(map(str.strip, cells))):
                rows.append(Row(number, trimmed))
    except (csv.Error, ValueError) as error:
        raise InputError(f"row {number + 1} is not CSV: {error}") from error
    if cells:
        raise InputError(f"row {number} opens a quotation mark that is never closed")
    return rows


def detect_separator(text: str, is_heading: Callable[[str], object] = lambda _: False) -> str:
    """Return the delimiter that a first line `sep=;` declares, or else the best-scoring one.

    The score is the number of recognized headings in one row, then the number of rows of equal
    length. A decimal comma splits the data rows but not the header, so it scores below the true
    delimiter. The comma also loses ties.
    """
    if declared := _DECLARED_SEPARATOR.match(text):
        return declared[1]

    def score_separator(separator: str) -> tuple[int, int, bool]:
        try:
            rows = list(islice(_create_csv_reader(text[: 2**20], separator), 30))
        except csv.Error:
            rows = []
        heading_counts = (sum(bool(is_heading(cell.strip())) for cell in row[:30]) for row in rows)
        width_counts = Counter(len(row) for row in rows if len(row) > 1)
        uniform_row_count = max(width_counts.values(), default=0)
        wins_tie = uniform_row_count > 0 and separator != ","
        return max(heading_counts, default=0), uniform_row_count, wins_tie

    return max(_SEPARATORS, key=score_separator)


def _create_csv_reader(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
