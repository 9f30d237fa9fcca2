"""SPTpy's files: semicolon-separated tables between tags such as `<BEGIN>` and `</END>`."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from attrs import evolve, frozen

from steadyprice import InputError
from steadyprice.case import Horizon
from steadyprice.reading import Row, Source
from steadyprice_formats._tables import (
    Column,
    Record,
    Table,
    normalize_heading,
    read_rows,
    skip_title_rows,
)

ROUNDING_DIGITS = 6
"""Decimals kept of a power in MW. The files hold 110.00000000000001 against a limit of 110."""

LOAD_FILE = "gross load"
PLANTS_FILE = "powerPlants"

_AMBIGUOUS_NUMBER = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_UNGROUPED_NUMBER = re.compile(r"-?(\d{4,}|\d+[.,]\d+)")


def find_files(directory: Path, title: str) -> list[Path]:
    """Return the files that are named like `<title> - SIN - case 1.csv`."""
    return sorted(
        path
        for path in directory.glob("*")
        if path.name.casefold().startswith(f"{title.casefold()} - ")
        and path.suffix.casefold() == ".csv"
    )


class SptpyTable(Table):
    """A table whose columns are matched by prefix, because SPTpy's headings are whole sentences.

    It does not use `Source.numbers`, which expects decimal commas with semicolons: SPTpy writes
    decimal points with them, and one decimal mark applies to all the tables of a file.
    """

    def __init__(self, section: Section, headings: Sequence[str], rows: Sequence[Row]) -> None:
        super().__init__(section.source, headings, rows)
        self._decimal_mark = section.decimal_mark

    def find_column(self, heading: str) -> int | None:
        """Return the index of the column with this heading, or of the first with this prefix."""
        if (index := super().find_column(heading)) is not None:
            return index
        prefix = normalize_heading(heading)
        indices = self._normalized_indices
        return next((indices[name] for name in indices if name.startswith(prefix)), None)

    def parse_number(self, cell: str) -> float | None:
        """Parse a cell with the file's decimal mark."""
        if self._decimal_mark is None and _AMBIGUOUS_NUMBER.fullmatch(cell):
            grouped = cell[:-4] + cell[-3:]
            raise ValueError(f"which may have a thousands separator; write {grouped} or {cell}0")
        try:
            return float(cell.replace(self._decimal_mark or ".", "."))
        except ValueError:
            return None


@frozen
class Section:
    """The rows of a file, or those between a pair of tags.

    Attributes:
        decimal_mark: That of the file, or None if its numbers do not determine one.
    """

    source: Source
    rows: Sequence[Row]
    decimal_mark: str | None

    @property
    def file_name(self) -> str:
        """The name of the file, for error messages."""
        return self.source.path.name

    def iterate_sections(self, tag: str) -> Iterator[Section]:
        """Yield the rows between each `<tag>` and the next `</tag>`."""
        records = self.list_records()
        start_index = None
        for index, record in enumerate(records):
            if _is_tag(record.row, f"<{tag}>"):
                if start_index is not None:
                    break
                start_index = index
            elif _is_tag(record.row, f"</{tag}>"):
                if start_index is None:
                    record.fail_row(f"</{tag}> has no <{tag}> before it")
                yield evolve(self, rows=self.rows[start_index + 1 : index])
                start_index = None
        if start_index is not None:
            records[start_index].fail_row(f"<{tag}> is never closed")

    def get_section(self, tag: str) -> Section:
        """Return the first section with `tag`."""
        for section in self.iterate_sections(tag):
            return section
        raise InputError(f"{self.file_name} has no section <{tag}>")

    def list_records(self) -> list[Record]:
        """Return all rows, tags included, for access by column index."""
        return SptpyTable(self, (), self.rows).records

    def read_table(self, *, has_header: bool = True) -> Table:
        """Return the rows that are not tags as a table."""
        rows = [row for row in self.rows if not row.cells[0].startswith("<")]
        if not has_header:
            return SptpyTable(self, (), rows)
        if not rows:
            raise InputError(f"{self.file_name} has a table with no header; is the file complete?")
        return SptpyTable(self, rows[0].cells, rows[1:])


def load_file(directory: Path, title: str) -> Section:
    """Load the file with `title` from a day's directory, or else from its parent."""
    paths = find_files(directory, title) or find_files(directory.resolve().parent, title)
    if not paths:
        raise InputError(f'there is no file "{title} - ....csv" in this directory or its parent')
    if len(paths) > 1:
        raise InputError(f'both "{paths[0].name}" and "{paths[1].name}" exist; remove one')
    source = Source(paths[0])
    # Tags and comma-separated lists would mislead the detection of the separator.
    rows = read_rows(source, preferred_separator=";")
    if rows and _is_tag(rows[0], "<BEGIN>") and not _is_tag(rows[-1], "</END>"):
        raise InputError(f"{paths[0].name} does not end with </END>; is the file complete?")
    return Section(
        source, skip_title_rows(rows, _starts_data) or rows, _detect_decimal_mark(source)
    )


def load_table(directory: Path, title: str) -> Table:
    """Load a file that holds one table with a header."""
    return load_file(directory, title).read_table()


def count_cells(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last one that is not blank."""
    return max(count for count, cell in enumerate(cells, start=1) if cell)


def index_by_name(
    table: Table, column: Column, plant_names: Collection[str] | None = None
) -> dict[str, Record]:
    """Index the rows by a column of unique names, which must be among `plant_names` if given."""
    records: dict[str, Record] = {}
    for record in table.records:
        name = record.text(column)
        if name in records:
            record.fail_row(f'"{name}" is listed twice')
        if plant_names is not None:
            record.validate_name(column, name, plant_names, "power plant")
        records[name] = record
    return records


def index_all_names(
    table: Table, column: Column, plant_names: Collection[str]
) -> dict[str, Record]:
    """Index the rows by name, and require exactly one for each of `plant_names`."""
    records = index_by_name(table, column, plant_names)
    for name in plant_names:
        if name not in records:
            raise InputError(f'{table.name} has no row for "{name}"')
    return records


def _starts_data(row: Row) -> bool:
    """A title has one cell. So has a section's opening tag, which must not be skipped."""
    return any(row.cells[1:]) or (row.cells[0].startswith("<") and not _is_tag(row, "<BEGIN>"))


def _detect_decimal_mark(source: Source) -> str | None:
    """SPTpy writes points, but a spreadsheet may save commas and thousands separators."""
    cells = (cell for row in source.rows for cell in row.cells)
    if any(
        _UNGROUPED_NUMBER.fullmatch(cell) and not _AMBIGUOUS_NUMBER.fullmatch(cell)
        for cell in cells
    ):
        return "." if re.search(r"\d\.\d", source.text) else ","
    return None


def _is_tag(row: Row, tag: str) -> bool:
    return row.cells[0].casefold().split() == tag.casefold().split()


@frozen
class GenerationBound:
    """Limits on the total output of a group, in MW, over consecutive periods.

    Attributes:
        members: The IDs of thermal units, or the names of hydro plants.
        turbine_groups: For hydro plants, the file's list of the turbine groups that count.
    """

    members: tuple[str, ...]
    turbine_groups: str
    periods: slice
    min_output: float
    max_output: float


def read_bounds(
    directory: Path, title: str, plant_names: Collection[str], horizon: Horizon
) -> list[GenerationBound]:
    """Return the bounds in the file with `title`, whose members must be among `plant_names`."""
    sections = load_file(directory, title).iterate_sections("constr")
    return [_read_bound(section, plant_names, horizon) for section in sections]


def _read_bound(
    section: Section, plant_names: Collection[str], horizon: Horizon
) -> GenerationBound:
    sense_row = _find_labelled_row(section, "constraint type")
    members_row = _find_labelled_row(section, "units in", "plants in")
    periods_row = _find_labelled_row(section, "contiguous periods")
    power = _find_labelled_row(section, "bound in").read_number(1)
    sense = sense_row.text(1).upper()
    if sense not in ("LB", "UB", "EQ"):
        sense_row.fail_row(f'the constraint type is "{sense_row.text(1)}"; expected LB, UB or EQ')
    members = tuple(dict.fromkeys(members_row.read_names(1)))
    for member in members or ("",):
        members_row.validate_name(1, member, plant_names, "power plant")
    first, last = map(int, periods_row.read_numbers(1, 2))
    if not 0 <= first <= last < horizon.periods:
        periods_row.fail_row(
            f"the periods {first} to {last} do not lie within 0 to {horizon.periods - 1}"
        )
    is_hydro = members_row.text(0).casefold().startswith("plants")
    return GenerationBound(
        members=members,
        turbine_groups=_find_labelled_row(section, "groups of units").text(1) if is_hydro else "",
        periods=slice(first, last + 1),
        min_output=0.0 if sense == "UB" else power,
        max_output=math.inf if sense == "LB" else power,
    )


def _find_labelled_row(section: Section, *prefixes: str) -> Record:
    records = section.list_records()
    for record in records:
        if record.text(0).casefold().startswith(prefixes):
            return record
    location = records[0].location if records else section.file_name
    raise InputError(f'a constraint has no row that begins with "{prefixes[0]}" ({location})')
