"""The reader `rts-gmlc`, for the Reliability Test System of the GMLC."""

from pathlib import Path

from attrs import field, frozen, validators

from steadyprice import InputError
from steadyprice.case import Case
from steadyprice.reading import Source
from steadyprice_formats.rts_gmlc._tables import find_file


@frozen(kw_only=True)
class RtsGmlcReader:
    """Reads days of RTS-GMLC's day-ahead data, with its network and its reserves.

    Attributes:
        start: The first day, such as 2020-07-01. By default, the first that has data.
        days: How many days the case covers.
        mismatch_cost: Cost per MWh of load shed, or of surplus, at any bus.
        shortfall_cost: Cost per MWh by which a reserve falls short.
        renewable_reserves: Whether renewable units offer the reserves that reserves.csv allows.
    """

    start: str | None = None
    days: int = field(default=1, validator=validators.ge(1))
    mismatch_cost: float = field(default=10_000.0, validator=validators.ge(0))
    shortfall_cost: float = field(default=1_000.0, validator=validators.ge(0))
    renewable_reserves: bool = True

    def recognizes(self, source: Source) -> bool:
        """Accept the repository's directory, its `RTS_Data`, or the `SourceData` in that."""
        return _find_source_data(source.path) is not None

    def read(self, source: Source) -> Case:
        """Return the case of the chosen days."""
        from steadyprice_formats.rts_gmlc._case import read_case

        if (directory := _find_source_data(source.path)) is None:
            raise InputError(
                "expected RTS-GMLC's directory, with gen.csv and bus.csv in SourceData"
            )
        return read_case(directory, self, source)


def _find_source_data(path: Path) -> Path | None:
    for subdirectory in (".", "SourceData", "RTS_Data/SourceData"):
        gen_path = find_file(path, f"{subdirectory}/gen.csv")
        if gen_path and find_file(gen_path.parent, "bus.csv"):
            return gen_path.parent
    return None
