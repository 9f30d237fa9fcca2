"""Parsing a cell into a field value: types, units of measure, and references to profiles."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

from attrs import evolve

from steadyprice.errors import CaseWarning, InputError, format_suggestion
from steadyprice.parsing.cells import (
    BOOLEAN_WORDS,
    NONE_TEXT,
    CellError,
    is_number,
    split_unit,
    unescape_text,
)
from steadyprice.parsing.json_documents import parse_infinity, parse_json
from steadyprice.parsing.sheets import normalize_name
from steadyprice.parsing.units_of_measure import (
    UnitOfMeasure,
    is_same_currency,
    iter_unit_suffixes,
    parse_unit,
)
from steadyprice.reading.tables.dimensions import (
    HOURS,
    ColumnDimension,
    RelativeValue,
    convert_without_dimension,
    snap_to_minutes,
)
from steadyprice.reading.tables.layout import CellType
from steadyprice.reading.tables.table import TIME_AXIS_COLUMNS, Table

_TYPE_DESCRIPTIONS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}


class NameIndex:
    """Looks up names case-insensitively, unless two of them differ only in case."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = dict.fromkeys(names)
        self._by_folded_name: dict[str, str | None] = {}
        for name in self._names:
            key = _fold_name(name)
            self._by_folded_name[key] = None if key in self._by_folded_name else name

    def find_name(self, text: str) -> str | None:
        """Return the name that `text` matches uniquely, or None."""
        return text if text in self._names else self._by_folded_name.get(_fold_name(text))

    def suggest_name(self, text: str) -> str:
        """Return a hint with the name closest to `text`."""
        return format_suggestion(text, self._names)


class ValueParser:
    """Parses cells, and tracks which profiles they refer to.

    Attributes:
        currency: The currency of the case: that of the settings, or else the first one parsed.
    """

    def __init__(
        self, profiles: Table | None, period_hours: float = 1.0, currency: str = ""
    ) -> None:
        self.currency = currency
        self._profiles = profiles
        self._period_hours = period_hours
        self._unused_profiles = dict.fromkeys(
            name for name in (profiles.columns if profiles else ()) if name not in TIME_AXIS_COLUMNS
        )
        # A profile can also be referred to by its heading without the unit, if that is unique.
        headings = {name: profiles.headings[name] for name in self._unused_profiles if profiles}
        counts = Counter(headings.values())
        self._profile_columns = {
            heading: name for name, heading in headings.items() if counts[heading] == 1
        }
        self._profile_columns |= {name: name for name in headings}
        self._profile_names = NameIndex(self._profile_columns)
        self._profile_cache: dict[tuple[str, CellType, str], tuple[Any, ...]] = {}

    def parse_cell(self, cell: str, cell_type: CellType, table: Table, unit: str = "") -> Any:
        """Parse a non-blank cell. `unit` is the unit of its column, if it has one."""
        if not unit:
            self._check_title_units(cell, cell_type, table, unit, is_period_value=False)
        return self._parse_value(cell, cell_type, table, unit, is_period_value=False)

    def parse_column(
        self, table: Table, column: str, cell_type: CellType, unit: str = ""
    ) -> tuple[Any, ...]:
        """Parse a column with one row per period. `unit` applies if the column has none."""
        values = []
        unit = table.units[column] or unit
        for row in table.rows:
            cell = table.get_cell(row, column)
            try:
                if not cell and not cell_type.is_optional:
                    raise CellError("is blank; expected a value in every period")
                if not table.units[column]:
                    self._check_title_units(cell, cell_type, table, unit, is_period_value=True)
                value = None
                if cell:
                    value = self._parse_value(cell, cell_type, table, unit, is_period_value=True)
                values.append(value)
            except CellError as error:
                table.fail(row, f'"{table.headings[column]}" {error}')
        return tuple(values)

    def warn_unused_profiles(self) -> None:
        """Warn of profiles that no cell refers to."""
        if self._profiles and self._unused_profiles:
            names = ", ".join(f'"{name}"' for name in list(self._unused_profiles)[:5])
            message = f"no cell refers to these columns of {self._profiles.name}: {names}"
            warnings.warn(f"{message}, so they have no effect", CaseWarning, stacklevel=2)

    def _parse_value(
        self, cell: str, cell_type: CellType, table: Table, unit: str, *, is_period_value: bool
    ) -> Any:
        if cell_type.is_optional and cell.casefold() == NONE_TEXT:
            return None
        if str in cell_type.scalar_types:
            if parse_unit(unit) and is_number(cell):
                raise CellError(f"is {cell} {unit}; expected a name, not an amount")
            return unescape_text(cell)
        if bool in cell_type.scalar_types and cell.casefold() in BOOLEAN_WORDS:
            return BOOLEAN_WORDS[cell.casefold()]
        is_profile_name = cell in self._profile_columns and not is_period_value
        number_text, cell_unit = (cell, None) if is_profile_name else split_unit(cell)
        number = table.number_parser.parse_number(number_text) if cell_type.scalar_types else None
        if number is not None:
            if cell_type.scalar_types == {bool} and number in (0, 1):
                return bool(number)
            input_unit = _resolve_unit(cell_unit, unit) if cell_unit or unit else None
            if cell_type.dimension == HOURS and input_unit in (None, parse_unit("h")):
                return snap_to_minutes(number, number_text)
            if input_unit is None:
                return number
            return self._convert_number(number, input_unit, cell_type, is_period_value)
        text = unescape_text(cell)
        for literal in cell_type.literals:
            if normalize_name(str(literal)) == normalize_name(text):
                return literal
        if cell_type.period_type and (name := self._profile_names.find_name(text)) is not None:
            return self._load_profile(self._profile_columns[name], cell_type.period_type, unit)
        if float in cell_type.scalar_types and (infinity := parse_infinity(cell)):
            return infinity
        if cell[0] in "[{" and (cell_type.accepts_list or cell_type.scalar_types != {float}):
            try:
                document = parse_json(cell.encode())
            except InputError as error:
                raise CellError(f"is invalid: {error}") from error
            if not (unit and cell_type.accepts_list and isinstance(document, list)):
                return document
            return [
                self._convert_number(entry, _resolve_unit(None, unit), cell_type, is_period_value)
                if type(entry) in (int, float)
                else entry
                for entry in document
            ]
        raise CellError(f'is "{cell:.60}"; expected {self._describe_expected(cell, cell_type)}')

    def _check_title_units(
        self, cell: str, cell_type: CellType, table: Table, unit: str, *, is_period_value: bool
    ) -> None:
        """Reject a number without a unit if a unit in the title would change its value.

        Args:
            cell: The text of a cell whose column has no unit.
            cell_type: The type of the column.
            table: The table of the cell.
            unit: The unit in which the number would be read. If empty, that of the case model.
            is_period_value: Whether the cell holds the value of one period.
        """
        if not (table.title_units and (dimension := cell_type.dimension)):
            return
        number, cell_unit = split_unit(cell)
        is_profile = bool(cell_type.period_type) and self._has_profile_without_unit(cell)
        if not is_profile and (cell_unit or not table.number_parser.parse_number(number)):
            return
        expected: float | RelativeValue = 1.0
        if default_unit := parse_unit(unit):
            expected = dimension.convert_value(
                1.0, default_unit, self._period_hours, is_period_value
            )
        for text, row_number in table.title_units.items():
            title_unit = parse_unit(text) or _resolve_unit(None, text.partition("/")[0])
            try:
                actual = dimension.convert_value(
                    1.0, title_unit, self._period_hours, is_period_value or is_profile
                )
                is_conflict = actual != expected or not parse_unit(text)
            except CellError:
                is_conflict = title_unit.dimension == {("money", 1)} and "money" in dimension.unit
            if is_conflict:
                raise CellError(
                    f"has no unit, but the title in row {row_number} mentions {text}; put the "
                    "unit in brackets in the column's heading, or remove it from the title"
                )

    def _has_profile_without_unit(self, cell: str) -> bool:
        name = self._profile_names.find_name(unescape_text(cell))
        if not (self._profiles and name):
            return False
        return not self._profiles.units[self._profile_columns[name]]

    def _convert_number(
        self, number: float, input_unit: UnitOfMeasure, cell_type: CellType, is_period_value: bool
    ) -> float | RelativeValue:
        self.currency = self.currency or input_unit.currency
        if input_unit.currency and not is_same_currency(input_unit.currency, self.currency):
            raise CellError(
                f"is in {input_unit.currency}, but the case is in {self.currency}; "
                "convert all costs to one currency"
            )
        if cell_type.dimension is None:
            return convert_without_dimension(number, input_unit)
        return cell_type.dimension.convert_value(
            number, input_unit, self._period_hours, is_period_value
        )

    def _load_profile(self, name: str, cell_type: CellType, unit: str) -> tuple[Any, ...]:
        key = (name, cell_type, unit)
        if self._profiles and key not in self._profile_cache:
            if cell_type.dimension and not self._profiles.units[name]:
                self._check_unit_suffix(name, cell_type.dimension, unit)
            self._profile_cache[key] = self.parse_column(self._profiles, name, cell_type, unit)
            self._unused_profiles.pop(name, None)
        return self._profile_cache[key]

    def _check_unit_suffix(self, name: str, dimension: ColumnDimension, unit: str) -> None:
        """Reject a profile name such as `wind_kw` if its suffix, as a unit, would change values."""

        def compute_factor(text: str) -> float | RelativeValue | None:
            if (parsed_unit := parse_unit(text)) is None:
                return 1.0
            try:
                return dimension.convert_value(1.0, parsed_unit, self._period_hours, True)
            except CellError:
                return None if re.search("[kgt]w|pct|percent|%", text.casefold()) else 1.0

        _, suffix = next(iter_unit_suffixes(name), (name, ""))
        may_be_unit = len(suffix) > 1 and not suffix[0].isdigit()
        if may_be_unit and compute_factor(suffix) != compute_factor(unit):
            raise CellError(
                f'refers to the profile "{name}", whose suffix may be its unit of measure. Put '
                "the unit in brackets in its heading: "
                f'"{name} ({suffix})" or "{name} ({dimension.unit})"'
            )

    def _describe_expected(self, cell: str, cell_type: CellType) -> str:
        options = [
            noun for scalar, noun in _TYPE_DESCRIPTIONS.items() if scalar in cell_type.scalar_types
        ]
        options += map(str, cell_type.literals)
        expected = " or ".join(options or ["a JSON list or object"])
        if cell_type.is_optional:
            expected += ", or a blank"
        if cell_type.accepts_list:
            expected += ", or a list such as [10, 20]"
        if cell_type.period_type:
            expected += ", or the name of a column of profiles.csv"
            if self._profiles:
                expected += f". {self._profile_names.suggest_name(cell)}"
        return expected


def _resolve_unit(cell_unit: UnitOfMeasure | None, unit: str) -> UnitOfMeasure:
    """Return the unit of a cell: `cell_unit`, unless it abbreviates `unit`, as € does €/kWh."""
    column_unit = parse_unit(unit)
    if cell_unit is None:
        if column_unit is None:
            raise CellError(f'is in "{unit}", which is not a known unit of measure')
        return column_unit
    if not unit or cell_unit.dimension not in ({("money", 1)}, {("share", 1)}):
        return cell_unit
    currency = cell_unit.currency
    if column_unit is None or (currency and cell_unit != (column_unit.first_factor or column_unit)):
        raise CellError(f"is in {cell_unit.text}, but its column is in {unit}; give the full unit")
    if cell_unit != column_unit.first_factor:
        return cell_unit
    if currency and column_unit.currency and not is_same_currency(currency, column_unit.currency):
        raise CellError(f"is in {cell_unit.text}, but its column is in {unit}")
    return evolve(column_unit, currency=column_unit.currency or cell_unit.currency)


def _fold_name(name: str) -> str:
    """Case-fold `name` after NFKC, which unifies no-break spaces and combining accents."""
    return unicodedata.normalize("NFKC", name).casefold()
