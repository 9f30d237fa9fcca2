"""The reader `sptpy`, for SPTpy's data of the Brazilian power system."""

from attrs import field, frozen, validators

from steadyprice import InputError
from steadyprice.case import Case
from steadyprice.reading import Source
from steadyprice_formats.sptpy._tables import LOAD_FILE, PLANTS_FILE, find_files


@frozen(kw_only=True)
class SptpyReader:
    """Reads a day of SPTpy's Brazilian system, on one bus, with a valley for each hydro cascade.

    Attributes:
        points: The maximum number of operating points of a plant or pump. Each adds one binary
            variable per period.
        relax: Whether the valleys are relaxed to LPs.
    """

    points: int = field(default=3, validator=[validators.ge(1), validators.le(50)])
    relax: bool = False

    def recognizes(self, source: Source) -> bool:
        """Accept a day's directory, and also its parent or a table, for which `read` fails."""
        if source.path.is_dir():
            titles = (LOAD_FILE, PLANTS_FILE, "cost-to-go function")
            return any(find_files(source.path, title) for title in titles)
        return source.path.suffix.casefold() == ".csv" and source.text.startswith("<BEGIN>")

    def read(self, source: Source) -> Case:
        """Read a day's directory. The system's files are in it or in its parent."""
        from steadyprice_formats.sptpy._case import read_day

        if not source.path.is_dir():
            raise InputError("this is one of SPTpy's tables; pass the directory of a day instead")
        if not find_files(source.path, LOAD_FILE):
            children = sorted(source.path.iterdir())
            days = " or ".join(f'"{path}"' for path in children if find_files(path, LOAD_FILE))
            if days:
                raise InputError(f"this directory holds the whole system; choose a day: {days}")
        return read_day(source, self.points, self.relax)
