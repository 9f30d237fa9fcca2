"""The left-looking supernodal Cholesky factorization of a Gram matrix, which is never formed.

The pattern of a row of L is a union of paths in the elimination tree. A row of R is a clique, so
the path from its first column covers the others. A supernode's update of a later column is summed
in a contiguous array and scattered once (Ng and Peyton).

A low-rank term enters in product form (Goldfarb and Scheinberg). Unlike the Woodbury identity,
that stays accurate when the sparse matrix alone is nearly singular, as it is for a long step.
"""

from typing import Any

import numpy as np
from numba import carray, intp

from steadyprice.arrays import Floats
from steadyprice.compiled import kernel
from steadyprice.dual.master.solvers.cholesky_kernels import records
from steadyprice.dual.master.solvers.cholesky_kernels.records import (
    CholeskyFactor,
    GramFactor,
    LowRankUpdate,
)

_DIAGONAL_SHIFT = 1e-14
"""The relative increase of the diagonal, which keeps dependent rows positive definite."""


def main(address: Any, shape: Any) -> None:
    """Run the operation in the first array, on the three records and, to solve, on a vector."""
    gram = GramFactor(
        carray(address[1], shape[1][:1], np.uint32),
        carray(address[2], shape[2][:1], np.float64),
        carray(address[3], shape[3][:1], np.uint32),
        carray(address[4], shape[4][:1], np.uint32),
        carray(address[5], shape[5][:1], np.uint32),
        carray(address[6], shape[6][:1], np.uint32),
    )
    factor = CholeskyFactor(
        carray(address[7], shape[7][:1], np.uint32),
        carray(address[8], shape[8][:1], np.uint32),
        carray(address[9], shape[9][:1], np.uint32),
        carray(address[10], shape[10][:1], np.uint32),
        carray(address[11], shape[11][:1], np.uint32),
        carray(address[12], shape[12][:1], np.float64),
        carray(address[13], shape[13][:1], np.float64),
        carray(address[14], shape[14][:1], np.uint32),
        carray(address[15], shape[15][:1], np.uint32),
        carray(address[16], shape[16][:1], np.float64),
        carray(address[17], shape[17][:1], np.float64),
    )
    update = LowRankUpdate(
        carray(address[18], shape[18][:2], np.float64),
        carray(address[19], shape[19][:2], np.float64),
        carray(address[20], shape[20][:2], np.float64),
    )
    operation = carray(address[0], 1, np.intp)[0]
    if operation == records.ANALYZE:
        _analyze_pattern(gram, factor)
    elif operation == records.FACTORIZE:
        _factorize_columns(gram, factor)
        if update.vectors.shape[1]:
            _add_low_rank(factor, update)
    else:
        vector = carray(address[21], shape[21][:1], np.float64)
        _solve_lower(factor, update, vector)
        _solve_upper(factor, update, vector)


@kernel
def _analyze_pattern(gram: GramFactor, factor: CholeskyFactor) -> None:
    """Write `parents` and `counts`, and `rows` too unless that array is empty."""
    last_rows = factor.links  # The last row whose pattern contains each column.
    for row in range(len(factor.parents)):
        factor.parents[row] = last_rows[row] = row
        factor.counts[row] = 0
        for first in gram.first_entries[gram.column_starts[row] : gram.column_starts[row + 1]]:
            column = gram.columns[first]
            while last_rows[column] != row:
                if factor.parents[column] == column:
                    factor.parents[column] = row
                last_rows[column] = row
                if len(factor.rows):
                    factor.rows[factor.starts[column] + factor.counts[column]] = row
                factor.counts[column] += 1
                column = factor.parents[column]


@kernel
def _factorize_columns(gram: GramFactor, factor: CholeskyFactor) -> None:
    """Write `values` and `pivots`. `counts` holds the rows that a supernode has yet to update."""
    dense_column, rows, starts = factor.dense_column, factor.rows, factor.starts
    size = len(dense_column)
    factor.heads[:] = size
    for column in range(size):
        for position in range(gram.column_starts[column], gram.column_starts[column + 1]):
            entry = gram.entries[position]
            value = gram.values[entry]
            for index in range(np.uintp(entry), np.uintp(gram.end_entries[position])):
                dense_column[gram.columns[index]] += value * gram.values[index]
        dense_column[column] *= 1 + _DIAGONAL_SHIFT

        supernode = intp(factor.heads[column])
        while supernode != size:
            next_supernode = intp(factor.links[supernode])
            _subtract_supernode(factor, supernode)
            factor.counts[supernode] -= 1
            # Until a supernode is complete, its latest column replaces the one before.
            if factor.first_columns[column] > supernode:
                _link_supernode(factor, supernode)
            supernode = next_supernode

        pivot = factor.pivots[column] = max(dense_column[column], 0.0)
        dense_column[column] = 0.0
        inverse_pivot = _divide_by_pivot(1.0, pivot)
        for index in range(np.uintp(starts[column]), np.uintp(starts[column + 1])):
            factor.values[index] = inverse_pivot * dense_column[rows[index]]
            dense_column[rows[index]] = 0.0
        factor.counts[column] = starts[column + 1] - starts[column]
        _link_supernode(factor, column)


@kernel
def _link_supernode(factor: CholeskyFactor, supernode: int) -> None:
    """Insert `supernode` into the list of the next column that it updates, if there is one."""
    if factor.counts[supernode]:
        column = factor.rows[factor.starts[supernode + 1] - factor.counts[supernode]]
        factor.links[supernode] = factor.heads[column]
        factor.heads[column] = supernode


@kernel
def _subtract_supernode(factor: CholeskyFactor, supernode: int) -> None:
    """Subtract `Σ L[j, k] D[k] L[j:, k]` over the supernode's columns k, for its next row j.

    To save loads and stores, four columns are handled at once: a, b, c, d, with factors p, q, r, s.
    """
    values, pivots, update = factor.values, factor.pivots, factor.packed_update
    ends = factor.starts[1:]
    count = np.uintp(factor.counts[supernode])
    k = np.intp(factor.first_columns[supernode])
    while k + 4 <= supernode:
        a, b, c, d = ends[k] - count, ends[k + 1] - count, ends[k + 2] - count, ends[k + 3] - count
        p, q = values[a] * pivots[k], values[b] * pivots[k + 1]
        r, s = values[c] * pivots[k + 2], values[d] * pivots[k + 3]
        for i in range(count):
            update[i] += (p * values[a + i] + q * values[b + i]) + (
                r * values[c + i] + s * values[d + i]
            )
        k += 4
    while k < supernode:
        a = ends[k] - count
        p = values[a] * pivots[k]
        for i in range(count):
            update[i] += p * values[a + i]
        k += 1
    a = ends[supernode] - count
    p = values[a] * pivots[supernode]
    for i in range(count):
        factor.dense_column[factor.rows[a + i]] -= update[i] + p * values[a + i]
        update[i] = 0.0


@kernel
def _divide_by_pivot(value: float, pivot: float) -> float:
    """Roundoff can leave a pivot at zero. That component of the solution is then zero too."""
    return value / pivot if pivot > 0 else 0.0


@kernel
def _add_low_rank(factor: CholeskyFactor, update: LowRankUpdate) -> None:
    """Compute L⁻¹ U and the product form in one pass over the rows, and update the pivots."""
    scales = update.sums[-1]  # What the rows so far have left of each rank-one term.
    update.sums[:] = 0.0
    scales[:] = 1.0
    for row, entries in enumerate(update.vectors):
        for index in range(factor.starts[row], factor.starts[row + 1]):
            target, value = update.vectors[factor.rows[index]], factor.values[index]
            for position in range(len(entries)):
                target[position] -= value * entries[position]
        pivot = factor.pivots[row]
        for term in range(len(entries)):
            entry = entries[term]
            new_pivot = pivot + scales[term] * entry * entry
            multiplier = _divide_by_pivot(scales[term] * entry, new_pivot) if entry else 0.0
            update.multipliers[row, term] = multiplier
            if entry == 0:
                continue
            scales[term] *= pivot / new_pivot if new_pivot > 0 else 1.0
            pivot = new_pivot
            later_entries, sums = entries[term + 1 :], update.sums[term, term + 1 :]
            for position in range(len(sums)):
                value = later_entries[position] - entry * sums[position]
                later_entries[position] = value
                sums[position] += multiplier * value
        factor.pivots[row] = pivot


@kernel
def _solve_lower(factor: CholeskyFactor, update: LowRankUpdate, vector: Floats) -> None:
    """Multiply `vector` by the inverses of L, of the product form and of D."""
    sums = update.sums[-1]
    sums[:] = 0.0
    for row in range(len(vector)):
        value = vector[row]
        for index in range(factor.starts[row], factor.starts[row + 1]):
            vector[factor.rows[index]] -= factor.values[index] * value
        entries, multipliers = update.vectors[row], update.multipliers[row]
        for term in range(len(sums)):
            value -= entries[term] * sums[term]
            sums[term] += multipliers[term] * value
        vector[row] = _divide_by_pivot(value, factor.pivots[row])


@kernel
def _solve_upper(factor: CholeskyFactor, update: LowRankUpdate, vector: Floats) -> None:
    """Multiply `vector` by the transposed inverses of the product form and of L."""
    sums = update.sums[-1]
    sums[:] = 0.0
    for row in range(len(vector) - 1, -1, -1):
        value = vector[row]
        entries, multipliers = update.vectors[row], update.multipliers[row]
        for offset in range(len(sums)):
            term = np.uintp(len(sums) - 1 - offset)
            value -= multipliers[term] * sums[term]
            sums[term] += entries[term] * value
        for index in range(factor.starts[row], factor.starts[row + 1]):
            value -= factor.values[index] * vector[factor.rows[index]]
        vector[row] = value
