"""Converting record tables to the native document, keeping each record's source row for errors."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from attrs import define, evolve, field

from steadyprice.case.horizon import get_period_value
from steadyprice.errors import InputError
from steadyprice.parsing.cells import CellError, parse_integer_column, unescape_text
from steadyprice.parsing.json_documents import replace_field_names
from steadyprice.parsing.sheets import Row
from steadyprice.parsing.source import Source
from steadyprice.parsing.units_of_measure import parse_unit, round_conversion_error
from steadyprice.reading.tables.dimensions import (
    RelativeValue,
    get_measured_columns,
    is_draw_table,
    resolve_measured_unit,
)
from steadyprice.reading.tables.layout import (
    DERIVED_COLUMNS,
    ORDER_COLUMN,
    CellType,
    DerivedColumnError,
    TableLayout,
)
from steadyprice.reading.tables.table import Table, TableSchema
from steadyprice.reading.tables.values import NameIndex, ValueParser


@define
class Record:
    """A parsed row, with the rows of child tables that refer to it.

    Attributes:
        noun: The noun for the top-level record in errors.
        name: The name of the top-level record.
        path: The field path from the top-level record, such as `cost_curve[2].`.
        location: The table and row.
        headings: The heading of each column as written.
        measure: The unit of measure of the series that the record defines or refers to.
        fields: The record's part of the native document.
        children: The child records, by field and then by name or position.
    """

    noun: str
    name: str
    path: str
    location: str
    headings: Mapping[str, str]
    measure: str = ""
    fields: dict[str, Any] = field(factory=dict)
    children: dict[str, dict[str, Record]] = field(factory=dict)

    def fail(self, column: str, problem: str) -> NoReturn:
        """Raise the error `unit "G7": <column> <problem> (thermal.csv, row 9)`."""
        subject = f'{self.noun} "{self.name}": {self.path}{self.headings.get(column, column)}'
        subject = subject.rstrip(": ")
        raise InputError(
            f"{subject} {problem} ({self.location})", self.name, self.path + column or None
        )

    def find_field_record(self, path: str) -> Record:
        """Return this record or the descendant whose row holds the field `path`."""
        for name, children in self.children.items():
            for child in children.values():
                if f"{path}.".startswith(child.path):
                    return child.find_field_record(path)
            if children and path == self.path + name:
                return evolve(self, location=f"{next(iter(children.values())).location} and below")
        return self


class RecordReader:
    """Reads the record tables of one case: balances and couplings first, for their measures."""

    def __init__(
        self,
        load_table: Callable[[str, TableSchema], Table | None],
        value_parser: ValueParser,
        buses: NameIndex,
        source: Source,
    ) -> None:
        self._load_table = load_table
        self._value_parser = value_parser
        self._buses = buses
        self._source = source
        self._records_by_key: dict[tuple[str, str], Record] = {}
        self._measures_by_series: dict[str, str] = {}

    def read_records(self, layout: TableLayout, table: Table | None) -> list[Record]:
        """Return the records of a top-level table, with their child records."""
        records: dict[str, Record] = {}
        if table is not None:
            for row in table.rows:
                name = _read_name(table, row)
                record = Record(layout.noun, name, "", table.format_location(row), table.headings)
                _register_record(self._records_by_key, (layout.noun, record.name), record)
                records[record.name] = record
                self._read_fields(record, layout, table, row)
        self._read_children(layout, _ParentIndex(records, layout.name), ())
        for record in records.values() if layout.name in DERIVED_COLUMNS else ():
            try:
                simplification = DERIVED_COLUMNS[layout.name].expand_record(record.fields)
            except DerivedColumnError as error:
                record.fail("", str(error))
            if simplification:
                self._source.simplify(simplification, f'{record.noun} "{record.name}"', warn=False)
        return list(records.values())

    def add_location(self, error: InputError) -> InputError:
        """Return a validation error of the case model with its table and row appended."""
        # A unit kind may use its own noun in errors, as valleys do.
        nouns = (str(error).partition(' "')[0], "unit")
        matches = (self._records_by_key.get((noun, error.record or "")) for noun in nouns)
        record = next(filter(None, matches), None)
        if record is None:
            return error
        field_record = record.find_field_record(error.field or "")
        # Replace only names with an underscore, since "cost" may be an ordinary word of the
        # message.
        headings = {column: name for column, name in field_record.headings.items() if "_" in column}
        message = replace_field_names(str(error), headings)
        if field_record is record and not record.children.get("startup_costs", True):
            message = message.replace("startup_costs[1].cost", headings.get("startup_cost", ""))
        return InputError(f"{message} ({field_record.location})", record.name, error.field)

    def _read_fields(self, record: Record, layout: TableLayout, table: Table, row: Row) -> None:
        self._resolve_measure(record, layout, table, row)
        for column, cell_type in get_cell_types(layout).items():
            if table.get_cell(row, column):
                try:
                    value = self._read_cell(row, column, cell_type, table, layout, record.measure)
                    record.fields[column] = value
                except CellError as error:
                    record.fail(column, str(error))
            elif column in layout.required:
                table.require_columns(column)
                record.fail(column, "is blank, and has no default")
        for column in record.fields:
            record.fields[column] = _resolve_relative_value(record, column, layout)
        for name in layout.children:
            record.fields[name] = []
            record.children[name] = {}

    def _resolve_measure(self, record: Record, layout: TableLayout, table: Table, row: Row) -> None:
        """Register the measure of a series that `record` defines, or look up that of its draw."""
        series = unescape_text(table.get_cell(row, "series"))
        if "measure" in layout.columns:
            default = "hm³" if layout.name == "future_cost" else "MWh"
            record.measure = unescape_text(table.get_cell(row, "measure")) or default
            self._measures_by_series[record.name] = record.measure
        elif series and is_draw_table(layout.name):
            record.measure = self._measures_by_series.get(series, "MWh")
        elif series and record.measure:
            self._measures_by_series[series] = record.measure

    def _read_cell(
        self,
        row: Row,
        column: str,
        cell_type: CellType,
        table: Table,
        layout: TableLayout,
        measure: str,
    ) -> Any:
        unit = table.units[column]
        template = get_measured_columns(layout.name).get(column)
        # A draw's rate may be a plain fraction, such as 40%, whatever the measure.
        if template and not (is_draw_table(layout.name) and (not unit or parse_unit(unit))):
            dimension, unit = resolve_measured_unit(template, unit, measure)
            cell_type = cell_type.with_dimension(dimension)
        value = self._value_parser.parse_cell(table.get_cell(row, column), cell_type, table, unit)
        is_bus = column == "bus" or (layout.noun != "unit" and column in ("source", "target"))
        if is_bus and isinstance(value, str):
            return self._buses.find_name(value) or value
        return value

    def _read_children(
        self, layout: TableLayout, parent_index: _ParentIndex, field_path: tuple[str, ...]
    ) -> None:
        for name, child in layout.children.items():
            if table := self._load_table(child.name, build_record_schema(child)):
                table.require_columns(*child.parent_columns)
                for row in table.rows:
                    parent = parent_index.find_parent(table, row, child.parent_columns, field_path)
                    record = _add_child_record(parent, name, child, table, row)
                    self._read_fields(record, child, table, row)
            self._read_children(child, parent_index, (*field_path, name))


class _ParentIndex:
    """Resolves the foreign keys of child rows."""

    def __init__(self, records: dict[str, Record], table_name: str) -> None:
        self._records = records
        self._table_name = table_name
        self._names: dict[int, NameIndex] = {}

    def find_parent(
        self, table: Table, row: Row, columns: tuple[str, ...], field_path: tuple[str, ...]
    ) -> Record:
        """Return the parent of `row`, following its keys in `columns` along `field_path`."""
        parent = self._find_record(self._records, self._table_name, table, row, columns[0])
        for depth, (name, column) in enumerate(zip(field_path, columns[1:], strict=True), start=1):
            table_name = "_".join((self._table_name, *field_path[:depth]))
            parent = self._find_record(parent.children[name], table_name, table, row, column)
        return parent

    def _find_record(
        self, records: dict[str, Record], table_name: str, table: Table, row: Row, column: str
    ) -> Record:
        if id(records) not in self._names:
            self._names[id(records)] = NameIndex(records)
        names = self._names[id(records)]
        text = unescape_text(table.get_cell(row, column))
        # A column of positions may have been exported as floats.
        name = names.find_name(text)
        if name is None and (position := parse_integer_column([text])[0]) is not None:
            name = names.find_name(str(position))
        if name is None:
            if not text:
                table.fail(row, f"the {column} is blank")
            hint = names.suggest_name(text)
            table.fail(row, f'the {column} "{text}" is not in {table_name}.csv. {hint}')
        return records[name]


def get_cell_types(layout: TableLayout) -> dict[str, CellType]:
    """Return the type of each column of `layout`, including `ORDER_COLUMN` if it applies."""
    cell_types = dict(layout.columns)
    if layout.is_ordered:
        cell_types[ORDER_COLUMN] = CellType.from_annotation(float)
    return cell_types


def build_record_schema(layout: TableLayout) -> TableSchema:
    """Return the schema of a record table."""
    text_columns = [
        name for name, cell_type in layout.columns.items() if str in cell_type.scalar_types
    ]
    schema = TableSchema.from_names(
        [*layout.parent_columns, *get_cell_types(layout)], [*layout.parent_columns, *text_columns]
    )
    return evolve(schema, custom_unit_columns=get_measured_columns(layout.name))


def _resolve_relative_value(record: Record, column: str, layout: TableLayout) -> Any:
    """Return the value of `column`, with each `RelativeValue` multiplied by its base column."""
    value = record.fields[column]
    entries = value if isinstance(value, tuple) else (value,)
    if RelativeValue not in map(type, entries):
        return value
    base_column = next(entry.base_column for entry in entries if isinstance(entry, RelativeValue))
    base: Any = None
    if base_column in record.fields:
        base = _resolve_relative_value(record, base_column, layout)
    is_profile = isinstance(base, tuple)
    if base is None or (is_profile and not layout.columns[column].period_type):
        problem = "varies by period" if is_profile else "is not given"
        record.fail(
            column, f"is relative to {base_column}, which {problem}; give an absolute value"
        )
    values = []
    for period in range(len(base) if is_profile else len(entries)):
        entry = entries[period % len(entries)]
        if isinstance(entry, RelativeValue):
            entry = round_conversion_error(entry.factor * get_period_value(base, period))
        values.append(entry)
    return tuple(values) if is_profile or isinstance(value, tuple) else values[0]


def _read_name(table: Table, row: Row) -> str:
    table.require_columns("name")
    if not table.get_cell(row, "name"):
        table.fail(row, "the name is blank")
    return unescape_text(table.get_cell(row, "name"))


def _add_child_record(
    parent: Record, name: str, layout: TableLayout, table: Table, row: Row
) -> Record:
    """Append a record for `row` to the field `name` of `parent`, keyed by name or position."""
    siblings = parent.children[name]
    key = _read_name(table, row) if layout.is_named else str(len(siblings) + 1)
    index = f'"{key}"' if layout.is_named else key
    path = f"{parent.path}{name}[{index}]."
    location = table.format_location(row)
    record = Record(parent.noun, parent.name, path, location, table.headings, parent.measure)
    _register_record(siblings, key, record)
    parent.fields[name].append(record.fields)
    return record


def _register_record(records: dict[Any, Record], key: object, record: Record) -> None:
    if (first := records.setdefault(key, record)) is not record:
        record.fail("name", f"is used twice, first at {first.location}")
