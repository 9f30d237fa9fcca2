"""Parsing and escaping the numbers and text in table cells."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from steadyprice.parsing.units_of_measure import UnitOfMeasure, parse_unit
from steadyprice.runtime.limits import MAX_MAGNITUDE
from steadyprice.runtime.spreadsheet import unescape_formula

NONE_TEXT = "none"
TOTAL_LABELS = ("total", "totals", "total:", "grand total", "sum")
BOOLEAN_WORDS = {"true": True, "yes": True, "on": True, "1": True}
BOOLEAN_WORDS |= {"false": False, "no": False, "off": False, "0": False}

_GROUP_SEPARATOR = r"[ '’\u00a0\u202f\u2009]"
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"(?P<sign>[+\-−]?)(?=[.,]?\d)(?P<integer>\d*|[1-9]\d{{0,2}}(?:(?:\{other}|{_GROUP_SEPARATOR})\d{{3}})+)"
        rf"(?:\{mark}(?P<fraction>\d*))?(?P<exponent>[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_UNAMBIGUOUS_NUMBER = re.compile(r"-?(?:\d+|\d+\.(?:\d{1,2}|\d{4,}))", re.ASCII)
_NUMBER_WITH_UNIT = re.compile(
    rf"(?P<sign>[+\-−]?)(?P<before>[^\d\s.,+\-−]{{0,4}})\s?"
    rf"(?P<number>[+\-−]?[.,]?\d(?:[\d.,]|{_GROUP_SEPARATOR}(?=\d{{3}}))*(?:[eE][+-]?\d+)?)\s*(?P<after>.*)"
)
_ACCOUNTING_NEGATIVE = re.compile(r"^\(([$€£]? ?\d[\d.,]* ?[$€£]?)\)$|^(\d[\d.,]*)-$")
_ERROR_VALUE = re.compile(r"#[¡¿]?[^\W\d_a-z]+(?:/0)?[!?]|#N/?[ABDV]|Err:5\d\d")
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_DECIMAL_MARK_BY_SEPARATOR = {",": ".", ";": ","}


class CellError(Exception):
    """An invalid cell. The message is a predicate for the column name: `is "x"; expected ...`."""


class NumberParser:
    """Parses the numbers of one table, whose decimal mark may be a point or a comma.

    Only numbers such as `1.234` and `1,234` are ambiguous. They take the decimal mark of the
    table's unambiguous numbers. If there are none, a comma delimiter implies a decimal point, and a
    semicolon a decimal comma.

    Args:
        cells: The numeric cells of the table. They are consumed only if a number is ambiguous.
        separator: The CSV delimiter. Empty for a worksheet or a single-column table.
        get_fallback_mark: Returns the decimal mark to use if `separator` is empty.
    """

    def __init__(
        self,
        cells: Iterable[str],
        separator: str,
        get_fallback_mark: Callable[[], str | None] = str,
    ) -> None:
        self._cells = cells
        self._separator = separator
        self._get_fallback_mark = get_fallback_mark

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark of the table, or None if it is mixed or unknown."""
        if self._observed_marks:
            return next(iter(self._observed_marks)) if len(self._observed_marks) == 1 else None
        return _DECIMAL_MARK_BY_SEPARATOR.get(self._separator)

    def parse_number(self, cell: str) -> float | None:
        """Return the number in `cell`, or None if it is not numeric.

        Raises:
            CellError: The number is ambiguous, or exceeds `MAX_MAGNITUDE`.
        """
        if _UNAMBIGUOUS_NUMBER.fullmatch(cell):
            value = float(cell)
        elif not (candidates := _parse_candidates(cell)):
            return None
        elif len(set(candidates.values())) == 1:
            value = next(iter(candidates.values()))
        else:
            value = candidates[self._resolve_decimal_mark(cell, candidates)]
        if abs(value) > MAX_MAGNITUDE:
            raise CellError(f"is {value:g}; expected a finite number below {MAX_MAGNITUDE:g}")
        return value

    @cached_property
    def _observed_marks(self) -> set[str]:
        """The decimal marks of the unambiguous numbers."""
        numbers = (split_unit(cell)[0] for cell in self._cells if "." in cell or "," in cell)
        candidate_sets = map(_parse_candidates, numbers)
        return {
            mark for candidates in candidate_sets if len(candidates) == 1 for mark in candidates
        }

    def _resolve_decimal_mark(self, cell: str, candidates: dict[str, float]) -> str:
        cell_mark = "." if "." in cell else ","
        has_evidence = self._observed_marks or self._separator
        mark = self.decimal_mark if has_evidence else self._get_fallback_mark()
        # With decimal commas, a point separates thousands. A comma in a single-column table may be
        # a delimiter.
        if mark and (
            self._observed_marks or cell_mark == mark or (not self._separator and mark == ",")
        ):
            return mark
        small, large = sorted(candidates.values(), key=abs)
        cause = "use both decimal marks" if self._observed_marks else "do not show the decimal mark"
        raise CellError(
            f'is "{cell}", which may mean {small:g} or {large:g}, as the table\'s other numbers '
            f"{cause}; write {cell}0 or {large:g}"
        )


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return bool(_parse_candidates(split_unit(cell)[0]))


def parse_integer_column(cells: Sequence[str]) -> list[int | None]:
    """Parse a column of period numbers or positions, such as `7`, `7,0`, `7E+00` or `1,000`.

    A cell that is not a nonnegative integer gives None. Of the two decimal marks, the one that
    gives more distinct integers applies, and otherwise the one that gives smaller ones.
    """
    cell_candidates = list(map(_parse_candidates, cells))
    columns = []
    for mark in _NUMBER_BY_DECIMAL_MARK:
        values = (candidates.get(mark, -1.0) for candidates in cell_candidates)
        columns.append([int(v) if v >= 0 and v.is_integer() else None for v in values])
    return max(columns, key=lambda column: (len({*column} - {None}), -sum(filter(None, column))))


def is_error_value(cell: str) -> bool:
    """Return whether a cell is a spreadsheet's error, such as `#REF!`, `#N/A` or `#BEZUG!`."""
    return bool(_ERROR_VALUE.fullmatch(cell))


def split_unit(cell: str) -> tuple[str, UnitOfMeasure | None]:
    """Split a cell such as `500 kW`, `-$5/MWh` or `($5)` into its number and its unit, if any."""
    if _UNAMBIGUOUS_NUMBER.fullmatch(cell):
        return cell, None
    cell = _ACCOUNTING_NEGATIVE.sub(r"-\1\2", cell.translate(_FULL_WIDTH_TO_ASCII))
    if match := _NUMBER_WITH_UNIT.fullmatch(cell):
        unit = parse_unit(match["before"] + match["after"])
        if unit and (not match["before"] or unit.currency):
            return match["sign"] + match["number"], unit
    return cell, None


def unescape_text(cell: str) -> str:
    """Invert `escape_text`, and remove the apostrophe that escapes a formula."""
    if is_quoted(cell):
        try:
            text: str = json.loads(cell)
            text.encode()
        except ValueError:
            return cell
        return text
    return unescape_formula(cell)


def escape_text(text: str) -> str:
    """Quote `text` if it would not survive a round trip, like `none` or surrounding spaces."""
    is_reserved = text.casefold() in ("", NONE_TEXT, *TOTAL_LABELS) or is_quoted(text)
    needs_quotes = is_reserved or text != text.strip() or not text.isprintable()
    return quote_text(text) if needs_quotes else text


def quote_text(text: str) -> str:
    """Return `text` as a JSON string, which marks a cell as literal text."""
    return json.dumps(text, ensure_ascii=False)


def is_quoted(cell: str) -> bool:
    """Return whether `cell` is still enclosed in double quotes after CSV parsing."""
    return len(cell) > 1 and cell[0] == cell[-1] == '"'


def _parse_candidates(cell: str) -> dict[str, float]:
    """Return the value of `cell` under each decimal mark with which it is a valid number."""
    candidates = {}
    for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items():
        if match := pattern.fullmatch(cell):
            sign = "" if match["sign"] in ("", "+") else "-"
            integer_part = re.sub(r"\D", "", match["integer"])
            exponent = match["exponent"] or ""
            candidates[mark] = float(f"{sign}{integer_part}.{match['fraction'] or ''}{exponent}")
    return candidates
