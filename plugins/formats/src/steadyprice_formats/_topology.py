"""The buses of a file, their series in the case, and the islands that branches form."""

from collections.abc import Iterable, Sequence
from typing import NoReturn, Protocol

import numpy as np

from steadyprice import InputError
from steadyprice_formats._collectors import format_spelling_hint
from steadyprice_formats._profiles import Floats, is_close

type Branch = tuple[str, str, Floats | float]
"""The source bus, the target bus, and the phase shift from source to target in degrees."""

_ANGLE_TOL_DEGREES = 1e-9
"""Rounding error in a sum of phase shifts that should be zero."""


class BusReference(Protocol):
    """A record that names buses, such as a `Node`."""

    def text(self, key: str, /) -> str:
        """Return the string under `key`."""

    def fail(self, key: str, problem: str, /) -> NoReturn:
        """Raise an error that names the record and the key."""


class BusIndex:
    """The bus names of a file, in file order. It validates the records that refer to them."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = dict.fromkeys(names).keys()
        if not self.names:
            raise InputError("the case has no buses")

    def get_series_name(self, bus: str) -> str:
        """Return the name of a bus's balance: `energy:<bus>`, or `energy` if it is the only bus."""
        return "energy" if len(self.names) == 1 else f"energy:{bus}"

    def read_unit_bus(self, record: BusReference, key: str) -> str | None:
        """Return a unit's `bus` field, which is None in a case with one bus."""
        bus = self.read_bus(record, key)
        return None if len(self.names) == 1 else bus

    def read_terminals(
        self, record: BusReference, source_key: str, target_key: str
    ) -> tuple[str, str]:
        """Return the two distinct buses of a branch."""
        source_bus = self.read_bus(record, source_key)
        target_bus = self.read_bus(record, target_key)
        if source_bus == target_bus:
            record.fail(target_key, f'is "{target_bus}", the same bus as its {source_key}')
        return source_bus, target_bus

    def read_bus(self, record: BusReference, key: str) -> str:
        """Return the existing bus that `record` names under `key`."""
        return self.validate_bus(record.text(key), record, key)

    def validate_bus(self, bus: str, record: BusReference, key: str) -> str:
        """Return `bus` if it exists, and otherwise raise an error about the record's `key`."""
        if bus not in self.names:
            record.fail(key, f'is the unknown bus "{bus}"{format_spelling_hint(bus, self.names)}')
        return bus


class Islands:
    """The connected components of a network, and whether phase shifts change their flows.

    Shifts that sum to zero around every cycle only offset the voltage angles. That holds for a
    radial transformer, and for parallel transformers with equal shifts.

    Attributes:
        reference_bus: For each bus, the first bus of its island in the order of `buses`.
    """

    def __init__(self, buses: Iterable[str], branches: Sequence[Branch]) -> None:
        neighbours: dict[str, list[tuple[str, Floats | float]]] = {bus: [] for bus in buses}
        for source_bus, target_bus, shift in branches:
            neighbours[source_bus].append((target_bus, shift))
            neighbours[target_bus].append((source_bus, -shift))
        self.reference_bus: dict[str, str] = {}
        angles: dict[str, Floats | float] = {}
        for root in (bus for bus in neighbours if bus not in angles):
            angles[root] = 0.0
            queue = [root]
            for bus in queue:
                self.reference_bus[bus] = root
                for neighbour, shift in neighbours[bus]:
                    if neighbour not in angles:
                        angles[neighbour] = angles[bus] + shift
                        queue.append(neighbour)
        self._shifted_islands = {
            self.reference_bus[source_bus]
            for source_bus, target_bus, shift in branches
            if not _is_same_angle(angles[source_bus] + shift, angles[target_bus])
        }

    def has_shifted_flows(self, bus: str) -> bool:
        """Return whether phase shifts change the flows in the island of `bus`."""
        return self.reference_bus[bus] in self._shifted_islands


def _is_same_angle(first: Floats | float, second: Floats | float) -> bool:
    return bool((is_close(first, second) | (np.abs(first - second) <= _ANGLE_TOL_DEGREES)).all())
