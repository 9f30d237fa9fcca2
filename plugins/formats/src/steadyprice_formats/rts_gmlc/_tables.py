"""Locating and loading RTS-GMLC's CSV tables."""

import re
from collections import Counter
from pathlib import Path

from steadyprice import InputError
from steadyprice.reading import Row, Source
from steadyprice_formats._tables import Record, Table, normalize_heading, read_rows, skip_title_rows

_BUS_COLUMNS = ("Bus ID", "From Bus", "To Bus")


def find_file(directory: Path, relative_path: str) -> Path | None:
    """Return the file at a relative path in any letter case: `HYDRO` is `Hydro` on disk."""
    path = directory
    for part in relative_path.replace("\\", "/").split("/"):
        if not path.is_dir():
            return None
        if not (path / part).exists():
            names = (child.name for child in path.iterdir())
            part = next((name for name in names if name.casefold() == part.casefold()), part)
        path /= part
    return path if path.is_file() else None


def load_table(directory: Path, relative_path: str, *key_columns: str) -> Table:
    """Load a table whose header is the first row that has any of `key_columns`."""
    if (path := find_file(directory, relative_path)) is None:
        raise InputError(f'there is no file "{relative_path}" in {directory}')
    source = Source(path)
    keys = set(map(normalize_heading, key_columns))
    rows = skip_title_rows(
        read_rows(source), lambda row: not keys.isdisjoint(map(normalize_heading, row.cells))
    )
    if not rows:
        raise InputError(f'{path.name} has no column "{key_columns[0]}"')
    for heading, count in Counter(rows[0].cells).items():
        if heading and count > 1:
            raise InputError(f'{path.name} has {count} columns "{heading}"; keep only one')
    table = Table(source, rows[0].cells, rows[1:])
    if table.records and normalize_heading(rows[-1].cells[0]) in ("total", "totals", "sum"):
        table.records[-1].fail(table.headings[0], "marks a row of totals; remove that row")
    if bus_indices := {table.find_column(column) for column in _BUS_COLUMNS} - {None}:
        for record in table.records:
            record.row = _normalize_bus_ids(record.row, bus_indices)
    return table


def read_optional_records(directory: Path, relative_path: str, key_column: str) -> list[Record]:
    """Return the rows of a table, or no rows if the file does not exist."""
    if find_file(directory, relative_path) is None:
        return []
    return load_table(directory, relative_path, key_column).records


def find_simulation_parameter(directory: Path, name: str) -> Record | None:
    """Return a row of `simulation_objects.csv`, whose value is in the column `DAY_AHEAD`."""
    for record in read_optional_records(directory, "simulation_objects.csv", "DAY_AHEAD"):
        if record.text(0).casefold() == name.casefold():
            return record
    return None


def _normalize_bus_ids(row: Row, bus_indices: set[int | None]) -> Row:
    """Convert a bus number such as `101.0`, as pandas may write it, to `101`."""
    cells = (
        re.sub(r"^(\d+)\.0+$", r"\1", cell) if index in bus_indices else cell
        for index, cell in enumerate(row.cells)
    )
    return Row(row.number, tuple(cells))
