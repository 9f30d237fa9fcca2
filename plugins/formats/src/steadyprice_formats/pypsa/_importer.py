"""Loading a network from netCDF, a workbook or a CSV directory."""

import contextlib
import csv
import inspect
import logging
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from steadyprice import InputError
from steadyprice.reading import Source
from steadyprice_formats._collectors import Diagnostics, format_spelling_hint
from steadyprice_formats.pypsa._components import refuse_piecewise_curve
from steadyprice_formats.pypsa._tables import (
    MAX_TITLE_LENGTH,
    ParsedTable,
    TextTable,
    get_table_rows,
    list_sheet_titles,
    open_sheets,
    parse_series_table,
    parse_static_table,
)

if TYPE_CHECKING:
    import pypsa


def match_rows_to_snapshots(labels: Sequence[str], snapshots: list[list[str]]) -> list[int] | None:
    """Return the row index of each snapshot, or None if the labels are not those of the snapshots.

    Args:
        labels: The first cell in each row of a series.
        snapshots: The cells of the table of snapshots, with its header.
    """
    header, *rows = snapshots
    if len(labels) != len(rows):
        raise InputError(f"it has {len(labels)} rows, but there are {len(rows)} snapshots")
    label_columns = [
        index for index, name in enumerate(header) if index == 0 or name in ("snapshot", "timestep")
    ]
    columns = [[row[index] for row in rows] for index in label_columns]
    columns += [[str(start + offset) for offset in range(len(rows))] for start in (0, 1)]
    if list(labels) in columns[: len(label_columns)]:
        return list(range(len(rows)))
    for column in columns:
        if (order := _match_labels(labels, column)) is not None:
            return order
    # A spreadsheet program may have reformatted the dates. All parses that match must agree.
    label_candidates = _parse_timestamps(labels)
    orders = [
        order
        for column in columns[: len(label_columns)]
        for snapshot_times in _parse_timestamps(column)
        for label_times in label_candidates
        if (order := _match_labels(label_times, snapshot_times)) is not None
    ]
    return orders[0] if orders and orders.count(orders[0]) == len(orders) else None


def _match_labels(labels: Sequence[Hashable], expected: Sequence[Hashable]) -> list[int] | None:
    """Return the index in `labels` of each expected label, if the two are permutations."""
    indices = {label: index for index, label in enumerate(labels)}
    if len(indices) != len(labels) or indices.keys() != set(expected):
        return None
    return [indices[label] for label in expected]


def _parse_timestamps(labels: Sequence[str]) -> list[list[Hashable]]:
    """Return the labels read as ISO 8601, or else each of day-first and month-first that fits."""
    import pandas as pd

    timestamps = pd.to_datetime(list(labels), format="ISO8601", errors="coerce", utc=True)
    if not timestamps.hasnans:
        return [list(timestamps)]
    with warnings.catch_warnings(action="ignore"):  # pandas warns of the format that it infers.
        candidates = [
            pd.to_datetime(list(labels), dayfirst=dayfirst, errors="coerce", utc=True)
            for dayfirst in (True, False)
        ]
    return [list(candidate) for candidate in candidates if not candidate.hasnans]


_SNAPSHOT_TYPES: dict[str, type] = {
    **dict.fromkeys(("snapshot", "period", "timestep"), str),
    **dict.fromkeys(("objective", "stores", "generators", "weightings"), float),
}
_NETWORK_TABLES = ("network", "snapshots", "investment_periods")
_UNUSED_TABLES = ("crs", "meta", "shapes", "sub_networks")
"""PyPSA exports these, but its optimization does not read them."""


class TableImporter:
    """Adds tables to a network through PyPSA's API, so that names stay text."""

    def __init__(
        self,
        tables: Iterable[tuple[str, str, TextTable]],
        source: Source,
        diagnostics: Diagnostics,
        output_keys: Container[tuple[str, str]],
    ) -> None:
        """`tables` yields each table's name, its location for messages, and its content."""
        self._output_keys = output_keys
        self._source = source
        self._diagnostics = diagnostics
        self._snapshot_rows: list[list[str]] = [["snapshot"], ["now"]]
        self._tables: dict[str, tuple[str, TextTable]] = {}
        for name, location, table in tables:
            if name in self._tables:
                raise InputError(f"{self._tables[name][0]} and {location} are the same table")
            self._tables[name] = (location, table)

    def build_network(self, temporary_directory: Path) -> pypsa.Network:
        """Return the network. PyPSA itself imports the snapshots and the solved state."""
        import pypsa

        self._write_network_tables(temporary_directory, pypsa.__version__)
        network = pypsa.Network(temporary_directory)
        kinds = {network.components[kind].list_name: kind for kind in network.all_components}
        # Buses come first, and each static table precedes its series.
        for name in sorted(self._tables, key=lambda name: (name != "buses", name)):
            list_name, _, attribute = name.partition("-")
            with self._open_table(name) as table:
                if name == "scenarios":
                    raise InputError(
                        "the network has scenarios; in Python, read each network.get_scenario(name)"
                        ", and pass them to solve_stochastic"
                    )
                if name in _NETWORK_TABLES or list_name in _UNUSED_TABLES:
                    continue
                if list_name not in kinds:
                    location = self._tables[name][0]
                    self._diagnostics.add_warning(
                        "not used, because PyPSA has no such table", location
                    )
                elif list_name not in self._tables:
                    raise InputError(f'there is no table "{list_name}" to go with it')
                elif attribute.endswith("-pw"):
                    refuse_piecewise_curve(self._source, list_name, attribute.removesuffix("-pw"))
                elif attribute:
                    self._add_series(network, kinds[list_name], name, table)
                else:
                    _add_components(network, kinds[list_name], table)
        return network

    @contextlib.contextmanager
    def _open_table(self, name: str) -> Iterator[TextTable]:
        """Prefix any error with the table's location."""
        location, table = self._tables[name]
        try:
            yield table
        except (InputError, OSError, TypeError, ValueError) as error:
            raise InputError(f"{location}: {error}") from error

    def _write_network_tables(self, directory: Path, pypsa_version: str) -> None:
        attributes = {"pypsa_version": pypsa_version}
        if "network" in self._tables:
            with self._open_table("network") as table:
                if (objective := _read_objective(table)) is not None:
                    attributes["_objective"] = str(objective)
        rows_by_name = {"network": [[*attributes], [*attributes.values()]], "buses": [["name"]]}
        if "snapshots" in self._tables:
            with self._open_table("snapshots") as table:
                self._snapshot_rows = _read_snapshot_rows(table)
            rows_by_name["snapshots"] = self._snapshot_rows
        if "investment_periods" in self._tables:
            with self._open_table("investment_periods") as table:
                types = dict.fromkeys(("objective", "years"), float)
                rows_by_name["investment_periods"] = _format_rows(parse_static_table(table, types))
        for name, rows in rows_by_name.items():
            with (directory / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(rows)

    def _add_series(self, network: pypsa.Network, kind: str, name: str, table: TextTable) -> None:
        import pandas as pd

        components = network.components[kind]
        defaults = components.defaults
        attribute = name.partition("-")[2]
        if len(name) == MAX_TITLE_LENGTH and attribute not in defaults.index:
            attribute = next(
                (key for key in defaults.index if key.startswith(attribute)), attribute
            )
        is_output = defaults["status"].get(attribute) == "Output"
        if is_output and (kind, attribute) not in self._output_keys:
            return
        series = parse_series_table(table, defaults["typ"].get(attribute))
        values = pd.DataFrame(series.columns, index=range(len(series.index)))
        values.columns = _match_component_names(list(series.columns), components.static.index)
        if is_output:  # An absent column means 0 MW, so a misspelled heading must not be skipped.
            labels = components.static.index
            for label in values.columns.difference(labels):
                raise InputError(
                    f'there is no {kind} "{label}"{format_spelling_hint(label, labels)}'
                )
        values = values.iloc[self._match_snapshots(series.index, self._tables[name][0], is_output)]
        components.dynamic[attribute] = values.set_axis(network.snapshots).rename_axis(
            columns="name"
        )

    def _match_snapshots(self, labels: list[str], location: str, is_output: bool) -> list[int]:
        """Return the index of the row that holds each snapshot."""
        order = match_rows_to_snapshots(labels, self._snapshot_rows)
        if order is None:
            problem = f'its row labels, from "{labels[0]}", are not those of the snapshots'
            if is_output and not self._source.ignores("series-labels"):
                raise InputError(problem)
            self._source.refuse(
                "series-labels", f"{location}: {problem} (if ignored, the rows are taken in order)"
            )
            return list(range(len(labels)))
        if order != sorted(order):
            self._diagnostics.simplify(
                "rows are matched to snapshots by label; PyPSA would go by position", location
            )
        return order


def _add_components(network: pypsa.Network, kind: str, table: TextTable) -> None:
    static = parse_static_table(table, network.components[kind].defaults["typ"].to_dict())
    for name, count in Counter(static.index).items():
        if count > 1:
            raise InputError(f'{kind} "{name}": the name is used more than once', name, "name")
    parameters = inspect.signature(network.add).parameters
    # As in PyPSA's importer, a column of blank text takes the default, and a single blank does not.
    attributes: dict[str, Any] = {
        heading: values
        for heading, values in static.columns.items()
        if heading not in parameters and any(value != "" for value in values)
    }
    network.add(kind, static.index, **attributes)


def _match_component_names(headings: list[str], names: Iterable[str]) -> list[str]:
    """Return the headings, with each that differs from just one name by letter case corrected."""
    names_by_folded = defaultdict(list)
    for name in names:
        names_by_folded[name.casefold()].append(name)
    heading_counts = Counter(heading.casefold() for heading in headings)
    corrections = {
        folded: matches[0]
        for folded, matches in names_by_folded.items()
        if len(matches) == heading_counts[folded] == 1
    }
    return [corrections.get(heading.casefold(), heading) for heading in headings]


def _read_objective(table: TextTable) -> float | None:
    """Return the objective value of a solved network. Older versions call it `objective`."""
    header, *body = get_table_rows(table)
    for row in body[:1]:
        for heading, cell in zip(header.cells, row.cells, strict=True):
            if heading.casefold().lstrip("_") == "objective" and cell.casefold() not in ("", "nan"):
                # Only its presence matters, so a value in an ambiguous spelling is no error.
                return table.numbers([cell])[0] or 0.0
    return None


def _read_snapshot_rows(table: TextTable) -> list[list[str]]:
    snapshots = parse_static_table(table, _SNAPSHOT_TYPES)
    for heading in snapshots.columns:
        if heading not in _SNAPSHOT_TYPES:
            raise InputError(f'the column "{heading}" is none of {", ".join(_SNAPSHOT_TYPES)}')
    return _format_rows(snapshots)


def _format_rows(table: ParsedTable) -> list[list[str]]:
    """Return the header and the rows as text."""
    rows = zip(table.index, *table.columns.values(), strict=True)
    return [[table.index_heading, *table.columns], *(list(map(str, row)) for row in rows)]


def load_network(
    source: Source, diagnostics: Diagnostics, output_keys: Container[tuple[str, str]] = ()
) -> pypsa.Network:
    """Return the network in a netCDF file, a workbook or a CSV directory.

    Args:
        source: The file or directory.
        diagnostics: Collects the warnings.
        output_keys: The component kind and the attribute of each output series to load from
            tables. A netCDF file is loaded whole.
    """
    try:
        import pypsa
    except ImportError as error:
        raise InputError(
            "this is a PyPSA network, and reading it needs PyPSA. "
            'Install that with: pip install "pypsa>=1.4"'
        ) from error
    # By default, PyPSA checks online for a new version whenever it imports a file.
    offline = pypsa.option_context("general.allow_network_requests", False)
    with offline, _suppress_pypsa_output(), tempfile.TemporaryDirectory() as temporary_directory:
        netcdf_path = Path(temporary_directory, "network.nc")
        try:
            if source.path.is_dir():
                importer = TableImporter(
                    _open_csv_files(source.path), source, diagnostics, output_keys
                )
            elif list_sheet_titles(source.content):
                importer = TableImporter(open_sheets(source), source, diagnostics, output_keys)
            else:
                netcdf_path.write_bytes(source.content)
                return pypsa.Network(netcdf_path)
            return importer.build_network(Path(temporary_directory))
        except InputError, MemoryError:
            raise
        except Exception as error:
            cause = str(error).replace(str(netcdf_path), source.path.name)
            raise InputError(f"PyPSA cannot load the network: {cause}") from error


def _open_csv_files(directory: Path) -> Iterator[tuple[str, str, Source]]:
    """Yield the table name, the file name and the content of each CSV file."""
    for path in sorted(directory.glob("[!.~]*.csv", case_sensitive=False)):
        yield path.stem.casefold(), path.name, Source(path)


@contextlib.contextmanager
def _suppress_pypsa_output() -> Iterator[None]:
    """Suppress PyPSA's warnings, and its configuration of a root logger without handlers."""
    handler = logging.NullHandler()
    logging.root.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # These are about PyPSA's own code, not the case.
            yield
    finally:
        logging.root.removeHandler(handler)
