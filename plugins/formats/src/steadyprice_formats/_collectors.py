"""What a reader accumulates over a whole file: unique names, warnings and budgets."""

import difflib
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from attrs import evolve

from steadyprice import CaseWarning, format_list
from steadyprice.case import Budget, Draw, Unit, is_energy
from steadyprice.reading import Source

_MAX_LISTED_LOCATIONS = 3


class UniqueNames:
    """Resolves name collisions, which tools allow between kinds such as generator and storage."""

    def __init__(self) -> None:
        self._reserved: set[str] = set()

    def reserve_name(self, name: str, kind: str) -> str:
        """Reserve and return `name`, or `name (kind)` if it is already reserved."""
        while name in self._reserved:
            name = f"{name} ({kind})"
        self._reserved.add(name)
        return name


def format_spelling_hint(name: str, candidates: Iterable[str]) -> str:
    """Return `. Did you mean "x"?` for the candidate closest to `name`, or "" if none is close."""
    by_casefolded = {candidate.casefold(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(name.casefold(), by_casefolded, n=1)
    return f'. Did you mean "{by_casefolded[matches[0]]}"?' if matches else ""


class Diagnostics:
    """Groups a reader's warnings by message, so that a large file gives few of them.

    Attributes:
        simplify: `Source.simplify`, which records a change to the model in the case.
    """

    def __init__(self, source: Source) -> None:
        self.simplify = source.simplify
        self._locations_by_message: dict[str, dict[str, None]] = {}

    def add_warning(self, message: str, location: str) -> None:
        """Queue a warning about a location such as `unit "G7"`."""
        self._locations_by_message.setdefault(message, {})[location] = None

    def add_repair(self, message: str, location: str) -> None:
        """Queue a warning about corrected data, and record the correction in the case."""
        self.add_warning(message, location)
        self.simplify(message, location, warn=False)

    def emit_warnings(self) -> None:
        """Issue one `CaseWarning` for each distinct message."""
        for message, locations in self._locations_by_message.items():
            prefix = format_list(list(locations), _MAX_LISTED_LOCATIONS)
            warnings.warn(f"{prefix}: {message}", CaseWarning, stacklevel=2)


class BudgetCollector:
    """Accumulates budgets, and each unit's consumption of them.

    Attributes:
        couplings: The budgets added so far.
    """

    def __init__(self, balance_names: Iterable[str]) -> None:
        self.couplings: list[Budget] = []
        self._draws_by_unit: dict[str, list[Draw]] = defaultdict(list)
        self._names = UniqueNames()
        for name in balance_names:
            self._names.reserve_name(name, "balance")

    def add_budget(self, name: str, kind: str, **fields: Any) -> str:
        """Add a `Budget` with `fields`. Return its name, which includes `kind` on a collision."""
        name = self._names.reserve_name(f"{kind} {name}" if is_energy(name) else name, kind)
        self.couplings.append(Budget(name=name, **fields))
        return name

    def add_draw(self, unit_name: str, draw: Draw) -> None:
        """Record that a unit consumes a budget."""
        self._draws_by_unit[unit_name].append(draw)

    def attach_draws(self, units: Iterable[Any]) -> list[Unit]:
        """Return the units with their recorded draws appended."""
        return [
            evolve(unit, draws=(*unit.draws, *self._draws_by_unit[unit.name]))
            if unit.name in self._draws_by_unit
            else unit
            for unit in units
        ]
