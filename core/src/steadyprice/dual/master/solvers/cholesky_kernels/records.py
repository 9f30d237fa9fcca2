"""The arrays that Python and the kernels share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from steadyprice.arrays import Floats

type Unsigned = NDArray[np.uint32]
"""Indices for which numba emits no check for negative values."""

ANALYZE, FACTORIZE, SOLVE = range(3)
"""The operation codes. The first array of a call holds one of them."""


class GramFactor(NamedTuple):
    """A sparse matrix R, whose entries are sorted by row and then by column.

    Attributes:
        columns: The column of each entry.
        values: Its value.
        column_starts: Where each column begins in the next two arrays.
        entries: The indices of the entries, sorted by column.
        first_entries: For each of those, the first entry of its row.
        end_entries: For each of those, the end of its row.
    """

    columns: Unsigned
    values: Floats
    column_starts: Unsigned
    entries: Unsigned
    first_entries: Unsigned
    end_entries: Unsigned


class CholeskyFactor(NamedTuple):
    """The factorization `Rᵀ R = L D Lᵀ`, with the unit lower triangle L stored by column.

    A *supernode* is a run of columns with the same pattern below the diagonal block. Its last
    column identifies it.

    Attributes:
        parents: The elimination tree. A root is its own parent.
        counts: Scratch: a number of entries for each column. `ANALYZE` leaves those of L, without
            the diagonal.
        starts: Where each column begins in `rows` and `values`.
        first_columns: The first column of the supernode that contains each column.
        pivots: The diagonal of D.
        heads: Scratch: for each column, the first supernode in the list of those that update it.
        links: Scratch: for each supernode, the next one in its list.
        dense_column: Scratch: the values of one column. It is zero between calls.
        packed_update: Scratch: one supernode's update of that column. It is zero between calls.
    """

    parents: Unsigned
    counts: Unsigned
    starts: Unsigned
    first_columns: Unsigned
    rows: Unsigned
    values: Floats
    pivots: Floats
    heads: Unsigned
    links: Unsigned
    dense_column: Floats
    packed_update: Floats


class LowRankUpdate(NamedTuple):
    """The term U Uᵀ, as one factor `I + strictly_lower(p βᵀ)` to the right of L for each column.

    Attributes:
        vectors: U before the factorization, and each p after it, of shape (rows, rank).
        multipliers: Each β, of the same shape.
        sums: Scratch, of shape (rank + 1, rank).
    """

    vectors: Floats
    multipliers: Floats
    sums: Floats
