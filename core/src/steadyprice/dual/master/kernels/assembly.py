"""Assembly of the QP over its free variables and differenced rows.

A schedule often keeps one output level for many periods. So each row is replaced by its difference
from the previous row, which leaves a column nonzero only where it changes. The multiplier of a
differenced row is the sum of y from that row on.
"""

from math import inf

from steadyprice.arrays import Floats, Indices
from steadyprice.compiled import kernel
from steadyprice.dual.master.kernels.records import (
    GROUPED,
    PAIRED,
    UNGROUPED,
    QpArrays,
    Records,
    Workspace,
)


@kernel
def is_last_in_group(group_indices: Indices, index: int) -> bool:
    """Return whether the grouped variable `index` is the last of its group."""
    return index + 1 == len(group_indices) or bool(group_indices[index + 1] != group_indices[index])


@kernel
def sort_entries(qp: QpArrays) -> None:
    """Fill `sorted_entries` and `column_ends`: a counting sort by variable, then by row."""
    ends = qp.column_ends
    entries = qp.sorted_entries
    ends[:] = 0
    for variable in qp.entry_variables:
        ends[variable] += 1
    total = 0
    for variable in range(len(ends)):
        ends[variable], total = total, total + ends[variable]
    for index, variable in enumerate(qp.entry_variables):
        position = ends[variable]
        entries[position].row, entries[position].value = (
            qp.entry_rows[index],
            qp.entry_values[index],
        )
        ends[variable] = position + 1
    start = 0
    for end in ends:  # An insertion sort, as most columns are already in row order.
        for index in range(start + 1, end):
            row, value = entries[index].row, entries[index].value
            position = index
            while position > start and entries[position - 1].row > row:
                entries[position].row = entries[position - 1].row
                entries[position].value = entries[position - 1].value
                position -= 1
            entries[position].row, entries[position].value = row, value
        start = end


@kernel
def write_metric(metric: Floats, step: float, bandwidth: int, result: Floats) -> None:
    """Difference `metric` along both axes, and divide it by the proximal step."""
    for row in range(len(metric)):
        previous = 0.0
        for column in range(max(row - bandwidth, 0), min(row + bandwidth + 1, len(metric))):
            current = (metric[row, column] - (metric[row - 1, column] if row else 0.0)) / step
            result[row, column] = current - previous
            previous = current


@kernel
def select_variables(qp: QpArrays, workspace: Workspace) -> tuple[int, int]:
    """List the free variables and their groups, and return the count of each.

    A group's only free variable is fixed at 1. In a group of two with an empty column, the usual
    case, that variable is eliminated, and the other is `PAIRED` and lies between 0 and 1.
    """
    variables = workspace.variables
    count = group_count = first_member = 0
    for index in range(len(qp.x)):
        is_grouped = index < len(qp.group_indices)
        if not qp.is_fixed[index]:
            qp.x[index] = 0.0
            variables[count].index = index
            variables[count].kind = GROUPED if is_grouped else UNGROUPED
            count += 1
        if is_grouped and is_last_in_group(qp.group_indices, index):
            if count == first_member + 1:
                qp.x[variables[first_member].index] = 1.0
                count -= 1
            elif count == first_member + 2 and _try_pairing(
                qp, variables[count - 2], variables[count - 1]
            ):
                count -= 1
            else:
                group = workspace.groups[group_count]
                group.first_member, group.end_member = first_member, count
                group_count += 1
            first_member = count
    return count, group_count


@kernel
def _try_pairing(qp: QpArrays, first: Records, second: Records) -> bool:
    """Make `first` represent both variables if either column is empty. Return whether it does."""
    if qp.column_ends[first.index] == _get_column_start(qp, first.index):
        first.index, second.index = second.index, first.index
    if qp.column_ends[second.index] == _get_column_start(qp, second.index):
        first.kind, first.partner = PAIRED, second.index
    return bool(first.kind == PAIRED)


@kernel
def _get_column_start(qp: QpArrays, index: int) -> int:
    return int(qp.column_ends[index - 1]) if index else 0


@kernel
def write_columns(qp: QpArrays, variables: Records, entries: Records) -> float:
    """Write the differenced columns, and return the multiplications in their outer products."""
    count = 0
    flops = 0.0
    for variable in variables:
        variable.first_entry = count
        position, end = _get_column_start(qp, variable.index), qp.column_ends[variable.index]
        row = 0
        previous = 0.0
        while position < end or (previous != 0 and row < len(qp.y)):
            row = row if previous != 0 else int(qp.sorted_entries[position].row)
            value = 0.0
            while position < end and qp.sorted_entries[position].row == row:
                value += qp.sorted_entries[position].value
                position += 1
            entries[count].row, entries[count].value = row, value - previous
            count += value != previous  # The next entry overwrites a zero, without a branch.
            previous = value
            row += 1
        variable.end_entry = count
        flops += (count - variable.first_entry) ** 2
    return flops


@kernel
def get_bounds(qp: QpArrays, variable: Records) -> tuple[float, float]:
    """Return the lower and upper bound of a free variable."""
    upper = 1.0 if variable.kind == PAIRED else qp.upper[variable.index]
    return qp.lower[variable.index], upper


@kernel
def write_bounds(qp: QpArrays, variables: Records, bounds: Records) -> int:
    """List the finite bounds, and return their count."""
    count = 0
    for index, variable in enumerate(variables):
        lower, upper = get_bounds(qp, variable)
        for sign, limit in ((1.0, lower), (-1.0, upper)):
            if abs(limit) < inf:
                bounds[count].variable = index
                bounds[count].sign = sign
                bounds[count].limit = limit
                count += 1
    return count


@kernel
def write_rhs(qp: QpArrays, rhs: Floats) -> None:
    """Write the differenced right-hand side, less the contribution of the fixed variables."""
    for row in range(len(rhs)):
        rhs[row] = qp.rhs[row]
    for index, value in enumerate(qp.entry_values):
        rhs[qp.entry_rows[index]] -= value * qp.x[qp.entry_variables[index]]
    for row in range(len(rhs) - 1, 0, -1):
        rhs[row] -= rhs[row - 1]


@kernel
def write_group_rows(workspace: Workspace) -> None:
    """List, for each group, the rows in which any of its columns has an entry."""
    marks = workspace.y_delta  # Unused until the first Newton step.
    marks[:] = 0.0
    count = 0
    for group in workspace.groups:
        first_entry = workspace.variables[group.first_member].first_entry
        for index in range(first_entry, workspace.variables[group.end_member - 1].end_entry):
            marks[workspace.entries[index].row] = 1.0
        group.first_row = count
        for row in range(len(marks)):
            workspace.group_rows[count].row = row
            count += marks[row] != 0
            marks[row] = 0.0
        group.end_row = count


@kernel
def write_envelope(workspace: Workspace) -> float:
    """Set `row_ends` for `factorize_envelope`, and return the multiplications that it needs."""
    row_ends = workspace.row_ends
    entries = workspace.entries
    group_rows = workspace.group_rows
    size = len(row_ends)
    for row in range(size):
        row_ends[row] = min(row + workspace.bandwidth[0] + 1, size)
    for variable in workspace.variables:
        if variable.end_entry > variable.first_entry:
            first, last = entries[variable.first_entry].row, entries[variable.end_entry - 1].row
            row_ends[first] = max(row_ends[first], last + 1)
    for group in workspace.groups:
        if group.end_row > group.first_row:
            first, last = group_rows[group.first_row].row, group_rows[group.end_row - 1].row
            row_ends[first] = max(row_ends[first], last + 1)
    end = 0
    flops = 0.0
    for block in range(0, size, 4):
        for row in range(block, min(block + 4, size)):
            end = max(end, row_ends[row])
        row_ends[block : block + 4] = end
        flops += 2.0 * (end - block) ** 2
    return flops
