"""Reading an .xlsx workbook with one sheet per table. Cells are converted to their CSV text."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from itertools import product
from typing import IO, Any
from xml.etree import ElementTree

from attrs import Factory, define
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.utils.datetime import to_excel

from steadyprice.errors import InputError, format_suggestion
from steadyprice.parsing.sheets import Row, Sheet, is_comment_heading, is_workbook, normalize_name
from steadyprice.parsing.units_of_measure import looks_like_unit, parse_unit, round_conversion_error
from steadyprice.runtime import limits

_FORMAT_LITERAL = re.compile(r'"([^"]*)"|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|\\(.)|([$€£¥])')
_AMBIGUOUS_NUMBER = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_NAMESPACE = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_MAX_ELAPSED_DAYS = 1000
"""A date this near to the workbook's epoch is a time of day that has run past midnight."""

type _Coordinate = tuple[int, int]
"""The row and the column of a cell, both counted from 1."""

type _CellFormatter = Callable[[Any, datetime.datetime], str]
"""Turns an openpyxl cell into text, given the workbook's epoch."""


@define
class _SheetIndex:
    """What openpyxl's read-only mode does not report about a sheet.

    Its normal mode does, but allocates every cell of a merged range, however large.

    Attributes:
        title: The name of the sheet.
        row_count: The last row with a value or a formula. Formatting alone does not count.
        column_count: The last such column.
        merged_ranges: References such as `A1:C1`.
        uncalculated: The formulas without a valid stored result.
    """

    title: str
    row_count: int = 0
    column_count: int = 0
    merged_ranges: list[str] = Factory(list)
    uncalculated: list[_Coordinate] = Factory(list)

    def check_size(self, row_count: int, column_count: int) -> None:
        """Reject an extent beyond `MAX_SHEET_CELLS`."""
        if row_count * column_count > limits.MAX_SHEET_CELLS:
            raise InputError(
                f'sheet "{self.title}" spans A1:{get_column_letter(column_count)}{row_count}, '
                f"which is beyond the limit of {limits.MAX_SHEET_CELLS:,} cells; delete its "
                "unused rows and columns"
            )


class Workbook:
    """The sheets of a workbook by normalized name, except empty sheets and comment sheets."""

    def __init__(self, content: bytes) -> None:
        if not is_workbook(content):
            raise InputError("expected a directory of CSV tables, or an .xlsx workbook")
        self._sheets: dict[str, _SheetIndex] = {}
        with _translate_errors():
            _check_unpacked_size(content)
            reader = ExcelReader(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            reader.read()
            self._workbook = reader.wb
            properties = ElementTree.fromstring(reader.archive.read("xl/workbook.xml"))
            calculation = properties.find(f"{_NAMESPACE}calcPr")
            settings = {} if calculation is None else calculation.attrib
            for sheet, relationship in reader.parser.find_sheets():
                name = _get_table_name(sheet.name)
                is_comment = is_comment_heading(sheet.name) or name in ("readme", "read_me")
                if is_comment or relationship.target not in reader.valid_files:
                    continue
                with reader.archive.open(relationship.target) as xml:
                    index = _index_sheet(sheet.name, xml, settings)
                if index.row_count and (first := self._sheets.setdefault(name, index)) is not index:
                    raise InputError(
                        f'the sheets "{first.title}" and "{sheet.name}" are the same table; keep '
                        "one"
                    )

    def load_sheet(self, name: str, is_heading: Callable[[str], object]) -> Sheet | None:
        """Return the sheet `name`, with the stored results of its formulas, or None."""
        return self._read_sheet(name, _format_cell)

    def load_main_sheet(self, name: str) -> Sheet:
        """Return the only sheet, or else the sheet `name`. Raise `InputError` without either."""
        names = list(self._sheets)
        sheet = self._read_sheet(names[0] if len(names) == 1 else name, _format_cell)
        if sheet is None:
            raise InputError(f'the workbook has {len(names)} sheets; name one of them "{name}"')
        return sheet

    def read_raw_rows(self, title: str) -> list[Row]:
        """Return the stored values of a sheet, ignoring number formats. Raise on any cell error."""
        if (sheet := self._read_sheet(_get_table_name(title), _format_raw_cell)) is None:
            return []
        for message in sheet.cell_errors.values():
            raise InputError(message)
        return sheet.rows

    def _read_sheet(self, name: str, format_cell: _CellFormatter) -> Sheet | None:
        if (index := self._sheets.get(name)) is None:
            return None
        index.check_size(index.row_count, index.column_count)
        with _translate_errors():
            cells = self._read_cells(index, format_cell)
        cell_errors = {}
        for row, column in index.uncalculated:
            cells[row, column] = "="
            cell_errors[row, column - 1] = (
                f"the formula in cell {get_column_letter(column)}{row} has no stored result; open "
                "the workbook in a spreadsheet program, recalculate it and save it"
            )
        column_count = max((column for _, column in cells), default=0)
        rows = [
            Row(row, tuple(cells.get((row, column), "") for column in range(1, column_count + 1)))
            for row in sorted({row for (row, _), text in cells.items() if text})
        ]
        return Sheet(f'sheet "{index.title}"', rows, cell_errors=cell_errors) if rows else None

    def describe_unknown_table(self, table_names: Collection[str]) -> str | None:
        """Return a message on the first sheet that is not in `table_names`, or None."""
        for name, sheet in self._sheets.items():
            if name not in table_names:
                return (
                    f'sheet "{sheet.title}" is not one of a case\'s tables. '
                    f"{format_suggestion(name, table_names)} "
                    "To keep a sheet of your own, begin its name with #."
                )
        return None

    def replace_file_names(self, message: str) -> str:
        """Return `message` with each CSV file name replaced by the name of its sheet."""

        def format_sheet_name(match: re.Match[str]) -> str:
            index = self._sheets.get(match[1])
            return f'sheet "{index.title if index else match[1]}"' if match[1] else match[0]

        return re.sub(r'"[^"]*"|(\w+)\.csv', format_sheet_name, message)

    def _read_cells(
        self, index: _SheetIndex, format_cell: _CellFormatter
    ) -> dict[_Coordinate, str]:
        """Return the text of each cell that has a value, with merged ranges expanded."""
        sheet = self._workbook[index.title]
        stored_cells = {
            (cell.row, cell.column): cell
            for row in sheet.iter_rows(max_row=index.row_count, max_col=index.column_count)
            for cell in row
            if cell.value is not None
        }
        epoch = self._workbook.epoch
        cells = {coordinate: format_cell(cell, epoch) for coordinate, cell in stored_cells.items()}
        row_count = index.row_count
        column_count = index.column_count
        for reference in index.merged_ranges:
            min_column, min_row, max_column, max_row = range_boundaries(reference)
            if (anchor := stored_cells.get((min_row, min_column))) is None:
                continue
            # Text that spans columns is a title. Any other value applies to every merged cell.
            if isinstance(anchor.value, str):
                max_column = min(max_column, index.column_count)
            row_count = max(row_count, max_row)
            column_count = max(column_count, max_column)
            index.check_size(row_count, column_count)
            text = format_cell(anchor, epoch)
            rows = range(min_row, max_row + 1)
            for row, column in product(rows, range(min_column, max_column + 1)):
                is_covered = column == min_column or not isinstance(anchor.value, str)
                cells[row, column] = text if is_covered else ""
        return cells


@contextlib.contextmanager
def _translate_errors() -> Iterator[None]:
    """Report any failure to parse the archive or its XML as an `InputError`."""
    try:
        # openpyxl warns of styles and extensions that it would lose in saving.
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError, InputError:
        raise
    except Exception as error:
        raise InputError(f"the workbook is damaged or cut short: {error}") from error


def _check_unpacked_size(content: bytes) -> None:
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    if size > limits.MAX_WORKBOOK_BYTES:
        raise InputError(
            f"the workbook holds more than {limits.MAX_WORKBOOK_BYTES // 2**20} MiB when unpacked, "
            "which is the limit; save its sheets as CSV files in one directory"
        )


def _index_sheet(title: str, xml: IO[bytes], calculation: dict[str, str]) -> _SheetIndex:
    """Scan a sheet's XML. `calculation` holds the attributes of the workbook's `calcPr`."""
    index = _SheetIndex(title)
    row = 0
    for _, element in ElementTree.iterparse(xml):
        if element.tag == f"{_NAMESPACE}mergeCell":
            index.merged_ranges.append(element.attrib["ref"])
        elif element.tag == f"{_NAMESPACE}row":
            row = int(float(element.get("r", row + 1)))
            column = 0
            for cell in element:
                reference = cell.get("r")
                column = coordinate_to_tuple(reference)[1] if reference else column + 1
                has_formula = cell.find(f"{_NAMESPACE}f") is not None
                if has_formula and not _has_valid_result(cell, calculation):
                    index.uncalculated.append((row, column))
                if has_formula or any(cell.itertext()):
                    index.row_count = max(index.row_count, row)
                    index.column_count = max(index.column_count, column)
            element.clear()
    return index


def _has_valid_result(cell: ElementTree.Element, calculation: dict[str, str]) -> bool:
    """Return whether a formula cell stores a calculated result.

    Libraries that write formulas store nothing or the placeholder 0, and set `fullCalcOnLoad`.
    In manual mode without `calcOnSave`, any result may be stale.
    """
    if calculation.get("calcMode") == "manual" and calculation.get("calcOnSave") in ("0", "false"):
        return False
    result = cell.findtext(f"{_NAMESPACE}v", "")
    if calculation.get("fullCalcOnLoad") in ("1", "true"):
        return result not in ("", "0", "0.0")
    return bool(result) or cell.get("t") in ("str", "inlineStr")


def _get_table_name(title: str) -> str:
    return normalize_name(re.sub(r"(?i)\.csv$", "", title))


def _format_raw_cell(cell: Any, epoch: datetime.datetime) -> str:
    if cell.data_type == "e":
        raise InputError(f"cell {cell.coordinate} holds the error {cell.value}")
    return str(cell.value).strip()


def _format_cell(cell: Any, epoch: datetime.datetime) -> str:
    """Return the text that a spreadsheet displays for `cell`, but at full precision."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return _format_number(value, cell.number_format)
    if isinstance(value, datetime.datetime):
        timestamp = (value + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
        if (elapsed_days := to_excel(timestamp, epoch)) < _MAX_ELAPSED_DAYS:
            return _format_time(datetime.timedelta(days=elapsed_days))
        is_date_only = (
            timestamp.time() == datetime.time() and "h" not in cell.number_format.casefold()
        )
        return str(timestamp.date()) if is_date_only else str(timestamp).removesuffix(":00")
    if isinstance(value, datetime.time):
        return _format_time(
            datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
        )
    if isinstance(value, datetime.timedelta):
        return _format_time(value)
    return str(value).strip()


def _format_number(value: float, number_format: str) -> str:
    """Return `value` with the percent sign, currency or unit that `number_format` displays."""
    positive_format = number_format.partition(";")[0]
    unit = "".join("".join(parts) for parts in _FORMAT_LITERAL.findall(positive_format)).strip()
    if "%" in _FORMAT_LITERAL.sub("", positive_format):
        value = round_conversion_error(value * 100)
        unit = f"%{unit}"
    # Trailing commas scale the display by 1000, so its unit is not that of the stored value.
    is_scaled = re.search(r"[0#],+(?![0#,])", positive_format)
    # Keep an unsupported price unit such as €/GJ, so that the cell is rejected.
    is_price = looks_like_unit(unit) and "/" in unit and parse_unit(unit.partition("/")[0])
    if is_scaled or not (parse_unit(unit) or is_price):
        unit = ""
    digits = repr(value).removesuffix(".0")
    if _AMBIGUOUS_NUMBER.fullmatch(digits):
        digits += "0"  # Otherwise the point could be read as a thousands separator.
    return f"{digits} {unit}".strip()


def _format_time(elapsed: datetime.timedelta) -> str:
    minutes, seconds = divmod(round(elapsed.total_seconds()), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
