"""The dtypes and arrays that Python and the kernels share."""

from typing import Any, NamedTuple

import numpy as np

from steadyprice.protocols import Floats, Indices

type Record = Any
"""One element of a structured array. Kernels read and write its fields as attributes."""

type Records = Any
"""A structured array."""

ENTRY = np.dtype([("index", np.uint64), ("value", float)])
"""A nonzero of a sparse vector. An unsigned index spares numba's test for negative ones."""

ETA = np.dtype([("row", np.uint64), ("pivot", float), ("start", np.int64), ("end", np.int64)])
"""An identity matrix with column `row` replaced: `pivot`, and a slice of off-diagonal entries."""

INTEGER = np.dtype(
    [("column", np.int64), ("start", float), ("gains", float, 2), ("counts", float, 2)]
)
"""An integer variable, its MIP start, and its pseudocost sums for branching down and up."""

NODE = np.dtype([("bound", float), ("integer", np.int64), ("change", float)])
"""An open node: its parent's bound, and which integer variable its branch moves by how much."""

SEARCH = np.dtype(
    [
        ("allowed_gap", float),
        ("max_pivots", np.int64),
        ("has_start", np.int64),
        ("primal_bound", float),
        ("dual_bound", float),
        ("pivot_count", np.int64),
        ("node_count", np.int64),
        ("eta_count", np.int64),
        ("entry_count", np.int64),
        ("update_count", np.int64),
    ]
)
"""The limits and the results of one solve, and the used lengths of its factorization."""

AT_LOWER = 0.0
AT_UPPER = -1.0
"""The entries of a basis for nonbasic variables. A basic one has its steepest-edge weight."""


class Simplex(NamedTuple):
    """An LP and the state of the dual simplex method.

    Attributes:
        column_starts: The matrix by columns, as offsets into `column_entries`.
        row_starts: The matrix by rows, as offsets into `row_entries`.
        variables: The vectors that have an entry for each variable, from `LOWER` on.
        rows: The vectors that have an entry for each row, from `COLUMN` on.
        basic_columns: The basic variable of each row.
        indices: Space for a list of variables or rows.
        etas: The basis as a product of `ETA` matrices, with off-diagonals in `eta_entries`.
    """

    column_starts: Indices
    column_entries: Records
    row_starts: Indices
    row_entries: Records
    variables: Floats
    rows: Floats
    basic_columns: Indices
    indices: Indices
    etas: Records
    eta_entries: Records


LOWER, UPPER, BASIS, COST, VALUES, REDUCED_COSTS, PIVOT_ROW, ROOT_BASIS, INCUMBENT = range(9)
VARIABLE_VECTOR_COUNT = 9
SNAPSHOT_VECTOR_COUNT = 3
"""An open node stores the first vectors, up to `BASIS`."""

COLUMN, MULTIPLIERS, IS_LISTED = range(3)
ROW_VECTOR_COUNT = 3

MAX_UPDATES = 40
"""The number of pivots after which the basis is factorized again."""
