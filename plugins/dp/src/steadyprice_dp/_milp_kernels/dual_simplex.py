"""The revised dual simplex method, with steepest-edge pricing and the ratio test of Harris."""

from math import inf, isfinite

from steadyprice.compiled import kernel
from steadyprice_dp._milp_kernels.factorization import (
    ZERO_TOLERANCE,
    append_entry,
    factorize_basis,
    set_eta,
    solve_backward,
    solve_forward,
)
from steadyprice_dp._milp_kernels.records import (
    AT_LOWER,
    AT_UPPER,
    BASIS,
    COLUMN,
    COST,
    LOWER,
    MAX_UPDATES,
    MULTIPLIERS,
    PIVOT_ROW,
    REDUCED_COSTS,
    UPPER,
    VALUES,
    Record,
    Simplex,
)

_PRIMAL_TOLERANCE = 1e-9
_DUAL_TOLERANCE = 1e-13
_MAX_RESIDUAL = 1e-11
_PIVOT_TOLERANCE = 1e-8
"""Variables, rows and costs are scaled to magnitudes of at most 1."""

_MIN_MULTIPLIER = 1e-16
"""A smaller multiplier counts as zero, which leaves every bound valid."""

_MIN_WEIGHT = 1e-4


@kernel
def solve_lp(lp: Simplex, search: Record, cutoff: float) -> tuple[bool, float]:
    """Pivot from the current basis until it is optimal, or its bound reaches `cutoff`.

    The basis is factorized first if `search.update_count` is `MAX_UPDATES`.

    Returns:
        Whether `VALUES` is an optimal solution below `cutoff`, and a proven lower bound, which is
        infinite if the LP is infeasible. It is valid even at the pivot limit.
    """
    max_entry_count = len(lp.eta_entries) - len(lp.basic_columns)
    while True:
        is_full = search.update_count >= MAX_UPDATES or search.entry_count > max_entry_count
        if is_full and not (factorize_basis(lp, search) and search.entry_count <= max_entry_count):
            search.update_count = MAX_UPDATES
            return False, -inf
        # Each pass starts from the data, so no result depends on the roundoff of the updates.
        bound, residual = _compute_duals(lp, search)
        if not isfinite(bound):  # A zero pivot has made the basis singular.
            search.update_count = MAX_UPDATES
            return False, -inf
        if residual > _MAX_RESIDUAL and search.update_count > 0:
            search.update_count = MAX_UPDATES
            continue
        if bound >= cutoff or search.pivot_count >= search.max_pivots:
            return False, bound
        _compute_primals(lp, search)
        row = _select_leaving_row(lp)
        if row < 0:
            return True, bound
        objective = bound
        while row >= 0 and objective < cutoff:
            search.pivot_count += 1
            leaving = lp.basic_columns[row]
            sign = 1.0 if lp.variables[VALUES, leaving] > lp.variables[UPPER, leaving] else -1.0
            _compute_pivot_row(lp, search, row, sign)
            entering = _select_entering_column(lp)
            if entering < 0:
                if _proves_infeasibility(lp):
                    return False, inf
                if search.update_count == 0:
                    return False, bound
                search.update_count = MAX_UPDATES
                break
            objective += _exchange_columns(lp, search, row, entering, sign)
            if search.update_count >= MAX_UPDATES or search.entry_count > max_entry_count:
                break
            row = _select_leaving_row(lp)


@kernel
def _compute_duals(lp: Simplex, search: Record) -> tuple[float, float]:
    """Set the reduced costs, and move each nonbasic variable to its cheaper bound.

    Returns:
        The Lagrangian bound, and the largest reduced cost of a basic variable, which is roundoff.
    """
    variables, duals = lp.variables, lp.rows[MULTIPLIERS]
    for row, column in enumerate(lp.basic_columns):
        duals[row] = -variables[COST, column]
    solve_backward(lp.etas[: search.eta_count], lp.eta_entries, duals)
    _combine_rows(lp)
    bound = residual = 0.0
    for column in range(variables.shape[1]):
        reduced_cost = variables[COST, column] + variables[PIVOT_ROW, column]
        variables[REDUCED_COSTS, column] = reduced_cost
        bound += reduced_cost * variables[LOWER if reduced_cost > 0 else UPPER, column]
        if variables[BASIS, column] > 0:
            residual = max(residual, abs(reduced_cost))
        elif abs(reduced_cost) > _MAX_RESIDUAL:
            variables[BASIS, column] = AT_LOWER if reduced_cost > 0 else AT_UPPER
    return bound, residual


@kernel
def _compute_primals(lp: Simplex, search: Record) -> None:
    variables, residuals = lp.variables, lp.rows[COLUMN]
    for row in range(len(residuals)):
        residuals[row] = 0.0
    for column in range(variables.shape[1]):
        if variables[BASIS, column] <= 0:
            value = variables[LOWER if variables[BASIS, column] == AT_LOWER else UPPER, column]
            variables[VALUES, column] = value
            if value != 0:
                start, end = lp.column_starts[column], lp.column_starts[column + 1]
                for entry in lp.column_entries[start:end]:
                    residuals[entry.index] -= value * entry.value
    solve_forward(lp.etas[: search.eta_count], lp.eta_entries, residuals)
    for row, column in enumerate(lp.basic_columns):
        variables[VALUES, column] = residuals[row]


@kernel
def _combine_rows(lp: Simplex) -> None:
    """Write the sum of the matrix's rows, weighted by `MULTIPLIERS`, into `PIVOT_ROW`."""
    total = lp.variables[PIVOT_ROW]
    for column in range(len(total)):
        total[column] = 0.0
    for row, multiplier in enumerate(lp.rows[MULTIPLIERS]):
        if abs(multiplier) > _MIN_MULTIPLIER:
            for entry in lp.row_entries[lp.row_starts[row] : lp.row_starts[row + 1]]:
                total[entry.index] += multiplier * entry.value


@kernel
def _select_leaving_row(lp: Simplex) -> int:
    """Return the row with the largest infeasibility relative to its weight, or -1."""
    variables = lp.variables
    best_row, best_score = -1, 0.0
    for row, column in enumerate(lp.basic_columns):
        value = variables[VALUES, column]
        violation = max(variables[LOWER, column] - value, value - variables[UPPER, column])
        if violation > _PRIMAL_TOLERANCE:
            score = violation * violation / variables[BASIS, column]
            if score > best_score:
                best_row, best_score = row, score
    return best_row


@kernel
def _compute_pivot_row(lp: Simplex, search: Record, row: int, sign: float) -> None:
    """Write `sign` times the tableau's `row`, where `sign` is 1 if its variable must decrease."""
    multipliers = lp.rows[MULTIPLIERS]
    for index in range(len(multipliers)):
        multipliers[index] = 0.0
    multipliers[row] = sign
    solve_backward(lp.etas[: search.eta_count], lp.eta_entries, multipliers)
    _combine_rows(lp)


@kernel
def _select_entering_column(lp: Simplex) -> int:
    """Return the largest pivot among those with nearly the smallest ratio, or -1."""
    variables = lp.variables
    pivot_row, reduced_costs = variables[PIVOT_ROW], variables[REDUCED_COSTS]
    max_ratio = inf
    count = 0
    for column, pivot in enumerate(pivot_row):
        if abs(pivot) > _PIVOT_TOLERANCE:
            can_move = variables[LOWER, column] < variables[UPPER, column]
            if can_move and variables[BASIS, column] == (AT_LOWER if pivot > 0 else AT_UPPER):
                ratio = max(reduced_costs[column] / pivot, 0.0)
                max_ratio = min(max_ratio, ratio + _DUAL_TOLERANCE / abs(pivot))
                lp.indices[count] = column
                count += 1
    entering, best_pivot = -1, 0.0
    for column in lp.indices[:count]:
        pivot = pivot_row[column]
        if abs(pivot) > best_pivot and reduced_costs[column] / pivot <= max_ratio:
            entering, best_pivot = column, abs(pivot)
    return entering


@kernel
def _proves_infeasibility(lp: Simplex) -> bool:
    """Return whether `PIVOT_ROW · z`, which must be zero, is negative for every z in its bounds."""
    maximum = 0.0
    for column, pivot in enumerate(lp.variables[PIVOT_ROW]):
        maximum += pivot * lp.variables[UPPER if pivot > 0 else LOWER, column]
    return maximum < -0.5 * _PRIMAL_TOLERANCE


@kernel
def _exchange_columns(lp: Simplex, search: Record, row: int, entering: int, sign: float) -> float:
    """Make `entering` the basic variable of `row`. Return the increase of the objective."""
    variables, direction, multipliers = lp.variables, lp.rows[COLUMN], lp.rows[MULTIPLIERS]
    values, basis = variables[VALUES], variables[BASIS]
    reduced_costs, pivot_row = variables[REDUCED_COSTS], variables[PIVOT_ROW]
    weight = 0.0
    for index, multiplier in enumerate(multipliers):
        direction[index] = 0.0
        weight += multiplier * multiplier
    for entry in lp.column_entries[lp.column_starts[entering] : lp.column_starts[entering + 1]]:
        direction[entry.index] = entry.value
    etas = lp.etas[: search.eta_count]
    solve_forward(etas, lp.eta_entries, direction)
    solve_forward(etas, lp.eta_entries, multipliers)

    leaving = lp.basic_columns[row]
    pivot = direction[row]
    target = variables[UPPER if sign > 0 else LOWER, leaving]
    primal_step = (values[leaving] - target) / pivot
    dual_step = max(reduced_costs[entering] / pivot_row[entering], 0.0)
    for column in range(len(pivot_row)):
        reduced_costs[column] -= dual_step * pivot_row[column]
    start = search.entry_count
    for index, change in enumerate(direction):
        if abs(change) > ZERO_TOLERANCE and index != row:
            append_entry(lp.eta_entries, search, index, change)
            column = lp.basic_columns[index]
            values[column] -= primal_step * change
            ratio = change / pivot
            weight_change = ratio * (ratio * weight - 2 * sign * multipliers[index])
            basis[column] = max(basis[column] + weight_change, _MIN_WEIGHT)
    set_eta(lp.etas[search.eta_count], row, pivot, start, search.entry_count)
    search.eta_count += 1
    search.update_count += 1
    values[leaving] = target
    values[entering] += primal_step
    basis[leaving] = AT_UPPER if sign > 0 else AT_LOWER
    basis[entering] = max(weight / (pivot * pivot), _MIN_WEIGHT)
    lp.basic_columns[row] = entering
    return float(dual_step * abs(primal_step * pivot))
