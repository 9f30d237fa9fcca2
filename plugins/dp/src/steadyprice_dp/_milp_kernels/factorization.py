"""The sparse LU factorization of a basis, and its updates, as one product of eta matrices."""

from steadyprice.compiled import kernel
from steadyprice.protocols import Floats
from steadyprice_dp._milp_kernels.records import (
    AT_LOWER,
    BASIS,
    COLUMN,
    IS_LISTED,
    Record,
    Records,
    Simplex,
)

ZERO_TOLERANCE = 1e-13
"""A smaller entry of a vector is roundoff. The matrix is scaled to entries of at most 1."""

_SINGULARITY_TOLERANCE = 1e-10

_PIVOT_THRESHOLD = 0.1
"""An LU pivot is at least this fraction of the largest candidate in its column."""

_NO_COLUMN = -1


@kernel
def solve_forward(etas: Records, entries: Records, vector: Floats) -> None:
    """Multiply `vector` by the inverse of the basis (FTRAN)."""
    for eta in etas:
        if abs(vector[eta.row]) > ZERO_TOLERANCE:
            value = vector[eta.row] / eta.pivot
            vector[eta.row] = value
            for entry in entries[eta.start : eta.end]:
                vector[entry.index] -= value * entry.value


@kernel
def solve_backward(etas: Records, entries: Records, vector: Floats) -> None:
    """Multiply `vector` by the transposed inverse of the basis (BTRAN)."""
    for index in range(len(etas) - 1, -1, -1):
        eta = etas[index]
        value = vector[eta.row]
        for entry in entries[eta.start : eta.end]:
            value -= vector[entry.index] * entry.value
        vector[eta.row] = value / eta.pivot


@kernel
def append_entry(entries: Records, search: Record, row: int, value: float) -> None:
    """Append a nonzero to `entries`, unless it is roundoff."""
    if abs(value) > ZERO_TOLERANCE:
        entries[search.entry_count].index = row
        entries[search.entry_count].value = value
        search.entry_count += 1


@kernel
def set_eta(eta: Record, row: int, pivot: float, start: int, end: int) -> None:
    """Set all fields of an eta matrix."""
    eta.row = row
    eta.pivot = pivot
    eta.start = start
    eta.end = end


@kernel
def factorize_basis(lp: Simplex, search: Record) -> bool:
    """Factorize by left-looking elimination. Return False if `lp.eta_entries` is too short.

    Columns are in time order, so fill-in stays within a band. Slacks replace dependent columns.
    """
    basis, work, etas = lp.variables[BASIS], lp.rows[COLUMN], lp.etas
    row_count = len(work)
    first_slack = len(basis) - row_count
    for row in range(row_count):
        lp.basic_columns[row] = first_slack + row if basis[first_slack + row] > 0 else _NO_COLUMN
        work[row] = 0.0
    search.eta_count = search.entry_count = search.update_count = 0
    first_upper = len(etas)  # The columns of U apply last to first, so they fill from the end.
    for column in range(first_slack):
        if basis[column] <= 0:
            continue
        if search.entry_count + row_count > len(lp.eta_entries):
            return False
        rows = lp.indices[: _eliminate_column(lp, search.eta_count, column)]
        pivot_row = _select_pivot_row(lp, len(rows))
        if pivot_row < 0:
            basis[column] = AT_LOWER
        else:
            pivot = work[pivot_row]
            start = search.entry_count
            for row in rows:
                if lp.basic_columns[row] != _NO_COLUMN:
                    append_entry(lp.eta_entries, search, row, work[row])
            first_upper -= 1
            set_eta(etas[first_upper], pivot_row, pivot, start, search.entry_count)
            lp.basic_columns[pivot_row] = column
            start = search.entry_count
            for row in rows:
                if lp.basic_columns[row] == _NO_COLUMN:
                    append_entry(lp.eta_entries, search, row, work[row] / pivot)
            set_eta(etas[search.eta_count], pivot_row, 1.0, start, search.entry_count)
            search.eta_count += search.entry_count > start
        for row in rows:
            work[row] = lp.rows[IS_LISTED, row] = 0.0
    for eta in etas[first_upper:]:
        set_eta(etas[search.eta_count], eta.row, eta.pivot, eta.start, eta.end)
        search.eta_count += 1
    for row in range(row_count):
        if lp.basic_columns[row] == _NO_COLUMN:
            lp.basic_columns[row] = first_slack + row
            basis[first_slack + row] = 1.0
    return True


@kernel
def _eliminate_column(lp: Simplex, eta_count: int, column: int) -> int:
    """Write L⁻¹ times `column` into `COLUMN`, and its rows into `indices`. Return their count."""
    work, is_listed = lp.rows[COLUMN], lp.rows[IS_LISTED]
    count = 0
    for entry in lp.column_entries[lp.column_starts[column] : lp.column_starts[column + 1]]:
        work[entry.index] = entry.value
        is_listed[entry.index] = 1.0
        lp.indices[count] = entry.index
        count += 1
    for eta in lp.etas[:eta_count]:
        value = work[eta.row]
        if abs(value) > ZERO_TOLERANCE:
            for entry in lp.eta_entries[eta.start : eta.end]:
                work[entry.index] -= value * entry.value
                if not is_listed[entry.index]:
                    is_listed[entry.index] = 1.0
                    lp.indices[count] = entry.index
                    count += 1
    return count


@kernel
def _select_pivot_row(lp: Simplex, count: int) -> int:
    """Return the first free row with a large enough entry in `COLUMN`, or -1 if there is none."""
    work = lp.rows[COLUMN]
    threshold = _SINGULARITY_TOLERANCE
    for row in lp.indices[:count]:
        if lp.basic_columns[row] == _NO_COLUMN:
            threshold = max(threshold, _PIVOT_THRESHOLD * abs(work[row]))
    best_row = -1
    for row in lp.indices[:count]:
        is_eligible = lp.basic_columns[row] == _NO_COLUMN and abs(work[row]) >= threshold
        if is_eligible and (best_row < 0 or row < best_row):
            best_row = row
    return best_row
