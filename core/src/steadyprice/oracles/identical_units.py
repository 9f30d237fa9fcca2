"""Groups of identical units, of which pricing solves only one."""

from collections.abc import Sequence

import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Unit


class IdenticalUnitGroups:
    """The groups of units with the same `likeness`. A unit with none forms its own group.

    Attributes:
        unit_indices: The indices of the grouped units. The other attributes index into this array.
        group_indices: The group of each unit. Groups are numbered in the order of their first
            units.
        first_members: The first unit of each group, whose schedules and bounds apply to all.
        sizes: The unit count of each group.
    """

    def __init__(self, units: Sequence[Unit], unit_indices: Indices | None = None) -> None:
        self.unit_indices = np.arange(len(units)) if unit_indices is None else unit_indices
        likenesses = (units[index].likeness() for index in self.unit_indices.tolist())
        keys = [position if key is None else (key,) for position, key in enumerate(likenesses)]
        group_by_key: dict[object, int] = {}
        self.group_indices = np.array(
            [group_by_key.setdefault(key, len(group_by_key)) for key in keys], np.intp
        )
        _, self.first_members, self.sizes = np.unique(
            self.group_indices, return_index=True, return_counts=True
        )

    def __len__(self) -> int:
        return len(self.first_members)

    @property
    def representative_indices(self) -> Indices:
        """The index of each group's first unit among all units."""
        return self.unit_indices[self.first_members]

    def split_among_members(self, amounts: Floats) -> Floats:
        """Return each unit's equal share of its group's entry in `amounts`."""
        return amounts[self.group_indices] / self.sizes[self.group_indices]
