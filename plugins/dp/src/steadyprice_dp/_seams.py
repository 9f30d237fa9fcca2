"""The states and period costs at which the solutions of a formulation can be spliced."""

import hashlib
from itertools import pairwise

import numpy as np

from steadyprice.formulation import Formulation
from steadyprice.protocols import Floats

_ACTIVITY_DECIMALS = 8
"""Row activities that agree to this many decimals are one state."""


class SeamBuilder:
    """Derives states from a formulation, taking variable j to belong to period `j % period_count`.

    The state after a period is what the variables up to it contribute to the rows that also have
    later ones. If two schedules agree in that, each row of their splice has the activity that it
    has in one of them.
    """

    def __init__(self, formulation: Formulation, period_count: int) -> None:
        self._formulation = formulation
        self._period_count = period_count
        self.periods = np.arange(formulation.size) % period_count
        entries = formulation.matrix.tocoo()
        last_periods = np.zeros(entries.shape[0], np.intp)
        np.maximum.at(last_periods, entries.row, self.periods[entries.col])
        # Each entry counts in the states from its period to the last but one of its row.
        counts = last_periods[entries.row] - self.periods[entries.col]
        indices = np.repeat(np.arange(len(counts)), counts)
        offsets = np.arange(len(indices)) - (counts.cumsum() - counts)[indices]
        self._columns = entries.col[indices]
        self._coefficients = entries.data[indices]
        keys = (self.periods[self._columns] + offsets) * entries.shape[0] + entries.row[indices]
        keys, self._activity_indices = np.unique(keys, return_inverse=True)
        first_keys = np.arange(period_count + 1) * entries.shape[0]
        self._state_starts = keys.searchsorted(first_keys).tolist()

        outputs = formulation.outputs.tocoo()
        integer_periods = self.periods[formulation.integer]
        self._can_splice = (
            np.array_equal(outputs.row % period_count, self.periods[outputs.col])
            and np.array_equal(integer_periods, np.arange(len(integer_periods)) % period_count)
            and len(integer_periods) % period_count == 0
        )

    def compute_seams(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the state, as a hash or else NaN, and the cost of each period."""
        variable_costs = self._formulation.cost * values
        costs = np.bincount(self.periods, variable_costs, self._period_count).astype(float)
        costs[0] += self._formulation.offset
        if not self._can_splice:
            return np.full(self._period_count, np.nan), costs
        activities = np.bincount(self._activity_indices, self._coefficients * values[self._columns])
        activities = activities.round(_ACTIVITY_DECIMALS) + 0.0  # Adding zero removes `-0.0`.
        data = activities.data
        states = (_hash_activities(data[start:end]) for start, end in pairwise(self._state_starts))
        return np.fromiter(states, float), costs


def _hash_activities(activities: memoryview) -> int:
    """Return a hash that a float holds exactly, and that is the same in every process."""
    return int.from_bytes(hashlib.blake2b(activities, digest_size=6).digest())
