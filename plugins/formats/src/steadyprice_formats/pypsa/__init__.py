"""PyPSA networks: the reader `pypsa`, and conversion from and to a live network.

```python
case = read_network(network)
result = steadyprice.solve(case)
write_back(network, result)
```
"""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

from attrs import field, frozen, validators

from steadyprice.case import Case
from steadyprice.protocols import ExternalSchedule
from steadyprice.reading import Source
from steadyprice_formats._collectors import Diagnostics
from steadyprice_formats.pypsa._case import build_case
from steadyprice_formats.pypsa._importer import load_network
from steadyprice_formats.pypsa._results import write_back
from steadyprice_formats.pypsa._solution import SOLUTION_KEYS, read_solution
from steadyprice_formats.pypsa._tables import list_sheet_titles

if TYPE_CHECKING:
    import pypsa

__all__ = ["PypsaReader", "read_network", "write_back"]

_NETCDF_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_IDENTIFYING_TABLES = {"generators", "loads", "network", "snapshots"}


@frozen(kw_only=True)
class PypsaReader:
    """Reads a PyPSA network from netCDF, an Excel workbook or a directory of CSV tables.

    Attributes:
        chords: The number of linear segments for each quadratic cost. By default, the fewest that
            are within 0.01% of the generator's cost at full load.
    """

    chords: int | None = field(
        default=None, validator=validators.optional([validators.ge(1), validators.le(10_000)])
    )

    def recognizes(self, source: Source) -> bool:
        """Accept a netCDF file, workbook or directory that has PyPSA's table of buses."""
        if source.path.is_dir():
            tables = [path.stem for path in source.path.glob("*.csv", case_sensitive=False)]
        elif source.content.startswith(b"PK"):
            tables = list_sheet_titles(source.content)
        else:
            return source.content.startswith(_NETCDF_SIGNATURES) and b"buses_i" in source.content
        names = {table.strip().casefold() for table in tables}
        return "buses" in names and not _IDENTIFYING_TABLES.isdisjoint(names)

    def read(self, source: Source) -> Case:
        """Return the problem that PyPSA's `optimize()` solves, with exact balances."""
        diagnostics = Diagnostics(source)
        return build_case(
            load_network(source, diagnostics), source, source.name, self.chords, diagnostics
        )

    def read_schedule(self, source: Source, case: Case) -> ExternalSchedule | None:
        """Return the schedule of an exported, solved network, or None for another format."""
        if not self.recognizes(source):
            return None
        source = Source(source.path, case.ignored)
        return read_solution(load_network(source, Diagnostics(source), SOLUTION_KEYS), case)

    def convert_schedule(self, model: object, case: Case) -> ExternalSchedule | None:
        """Return the schedule of a solved `pypsa.Network`, or None for another object."""
        if "pypsa" not in sys.modules:  # Then `model` is no network, and the import is slow.
            return None
        import pypsa

        return read_solution(model, case) if isinstance(model, pypsa.Network) else None


def read_network(
    network: pypsa.Network,
    *,
    ignore: Iterable[str] = (),
    chords: int | None = None,
    contingencies: Iterable[str] = (),
) -> Case:
    """Return the problem that `network.optimize()` solves, as a case.

    Like that method, this lets PyPSA fill in the per-unit impedances of the network's branches.

    Args:
        network: A network with fixed capacities, or one whose expansion PyPSA has solved.
        ignore: Features to drop where they would be refused, as `Case.ignored` then records.
        chords: As for `PypsaReader`.
        contingencies: Lines and transformers whose loss a schedule must withstand, as in
            `optimize_security_constrained`. `"all"` takes each whose loss splits no island.

    Raises:
        InputError: The message names the component and the attribute, or the feature.
    """
    segment_count = PypsaReader(chords=chords).chords
    reader = "pypsa" if chords is None else f"pypsa:chords={chords}"
    return Source(network.name, ignore, contingencies).read_with(
        lambda source: build_case(
            network, source, network.name, segment_count, Diagnostics(source)
        ),
        reader,
    )
