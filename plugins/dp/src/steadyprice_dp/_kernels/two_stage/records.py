"""The dtype and the arrays that the two-stage kernels add."""

from typing import NamedTuple

import numpy as np

from steadyprice.protocols import Floats
from steadyprice_dp._kernels.records import Records

COPY_RANGE = np.dtype([("first", np.int64), ("end", np.int64)])
"""The consecutive units of `UnitTables` that share a commitment."""


class SharedArrays(NamedTuple):
    """The first-stage data of a batch, and one thread's memory for it.

    Attributes:
        copy_ranges: A `COPY_RANGE` for each commitment.
        units: A `UNIT` for each commitment, with the expected shutdown cost.
        weights: The probability of each copy, given its commitment.
        categories: Space for the expected start-up categories of one commitment.
        start_values: Space for the value up to and including a start-up in each period.
    """

    copy_ranges: Records
    units: Records
    weights: Floats
    categories: Records
    start_values: Floats
