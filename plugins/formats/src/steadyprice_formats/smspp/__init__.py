"""The reader `smspp`, for the unit-commitment files (`UCBlock`) of SMS++."""

import warnings

from attrs import field, frozen, validators

from steadyprice import CaseWarning
from steadyprice.case import Case
from steadyprice.reading import Source

_HDF5_SIGNATURE = b"\x89HDF"


@frozen(kw_only=True)
class SmsppReader:
    """Reads a `UCBlock` of SMS++ from a netCDF-4 file.

    Attributes:
        hours: The length of a period in hours, which the file does not state. It converts prices
            and flows, and changes no cost or schedule. The default is 1, with a warning.
        points: Whether each turbine is stopped or at a corner of its curve, which makes the
            valleys MILPs.
    """

    hours: float | None = field(default=None, validator=validators.optional(validators.gt(0)))
    points: bool = False

    def recognizes(self, source: Source) -> bool:
        """Accept a netCDF-4 file that has the attribute `SMS++_file_type`."""
        return source.content.startswith(_HDF5_SIGNATURE) and b"SMS++_file_type" in source.content

    def read(self, source: Source) -> Case:
        """Return the problem of the file's group `Block_0`."""
        from steadyprice_formats.smspp._blocks import load_root_block
        from steadyprice_formats.smspp._case import build_case

        root = load_root_block(source.content)
        if self.hours is None:
            warnings.warn(
                "the file states no period length, so prices and flows are for periods of 1 h. "
                "For half-hours, add --reader smspp:hours=0.5",
                CaseWarning,
                stacklevel=2,
            )
        return build_case(source, root, self.hours or 1.0, self.points)
