"""The entry point that Python calls: depth-first branch and bound with pseudocosts."""

from math import floor, inf
from typing import Any

import numpy as np
from numba import carray

from steadyprice.compiled import kernel
from steadyprice.protocols import Floats
from steadyprice_dp._milp_kernels import records
from steadyprice_dp._milp_kernels.dual_simplex import solve_lp
from steadyprice_dp._milp_kernels.records import (
    BASIS,
    COST,
    INCUMBENT,
    LOWER,
    MAX_UPDATES,
    REDUCED_COSTS,
    ROOT_BASIS,
    UPPER,
    VALUES,
    Record,
    Records,
    Simplex,
)

_INTEGRALITY_TOLERANCE = 1e-9

_MIN_GAIN = 1e-9
"""Keeps the product of two pseudocosts informative if one of them is zero."""

_NO_INTEGER = -1


def main(address: Any, shape: Any) -> None:
    """Solve one MILP. The arrays of `Simplex` precede the other arguments of `_search_tree`."""
    lp = Simplex(
        carray(address[0], shape[0][:1], np.intp),
        carray(address[1], shape[1][:1], records.ENTRY),
        carray(address[2], shape[2][:1], np.intp),
        carray(address[3], shape[3][:1], records.ENTRY),
        carray(address[4], shape[4][:2], np.float64),
        carray(address[5], shape[5][:2], np.float64),
        carray(address[6], shape[6][:1], np.intp),
        carray(address[7], shape[7][:1], np.intp),
        carray(address[8], shape[8][:1], records.ETA),
        carray(address[9], shape[9][:1], records.ENTRY),
    )
    _search_tree(
        lp,
        carray(address[10], 1, records.SEARCH)[0],
        carray(address[11], shape[11][:1], records.INTEGER),
        carray(address[12], shape[12][:1], records.NODE),
        carray(address[13], shape[13][:3], np.float64),
    )


@kernel
def _search_tree(
    lp: Simplex, search: Record, integers: Records, nodes: Records, snapshots: Floats
) -> None:
    """Set the bounds of `search`, and `INCUMBENT` if the primal bound is finite.

    Args:
        lp: The relaxation. Its bounds are overwritten, and `ROOT_BASIS` gets its optimal basis.
        search: The limits, and space for the results.
        integers: The integer variables.
        nodes: Space for the stack of open nodes.
        snapshots: Space for each open node's `LOWER`, `UPPER` and `BASIS`.
    """
    variables = lp.variables
    search.primal_bound = search.dual_bound = inf
    search.pivot_count = search.node_count = 0
    search.update_count = MAX_UPDATES
    open_count = 0
    parent_bound, branched, change = -inf, _NO_INTEGER, 0.0
    while True:
        is_optimal, bound = solve_lp(lp, search, _get_cutoff(search))
        search.node_count += 1
        if search.node_count == 1:
            _copy_vector(variables[BASIS], variables[ROOT_BASIS])
        bound = max(bound, parent_bound)
        if branched != _NO_INTEGER and bound < inf:
            integers[branched].gains[int(change > 0)] += (bound - parent_bound) / abs(change)
            integers[branched].counts[int(change > 0)] += 1
        branched = _select_branching_variable(variables, integers) if is_optimal else _NO_INTEGER

        if branched != _NO_INTEGER and open_count < len(nodes):
            node, snapshot = nodes[open_count], snapshots[open_count]
            open_count += 1
            _fix_by_reduced_costs(variables, integers, search, bound)
            for vector in range(len(snapshot)):
                _copy_vector(variables[vector], snapshot[vector])
            node.bound = parent_bound = bound
            if search.node_count == 1 and search.has_start:
                # The start only gives an incumbent. The root stays open as a whole.
                branched = _NO_INTEGER
                for integer in integers:
                    variables[LOWER, integer.column] = integer.start
                    variables[UPPER, integer.column] = integer.start
            else:
                change = _branch_on_integer(integers[branched], variables, snapshot)
                node.change = change - 1 if change > 0 else change + 1
            node.integer = branched
            continue

        search.dual_bound = min(search.dual_bound, bound)
        if is_optimal and branched == _NO_INTEGER:
            _update_incumbent(variables, search)
        cutoff = _get_cutoff(search) if search.pivot_count < search.max_pivots else -inf
        while open_count > 0 and nodes[open_count - 1].bound >= cutoff:
            open_count -= 1
            search.dual_bound = min(search.dual_bound, nodes[open_count].bound)
        if open_count == 0:
            return
        open_count -= 1
        node = nodes[open_count]
        parent_bound, branched, change = node.bound, node.integer, node.change
        for vector in range(snapshots.shape[1]):
            _copy_vector(snapshots[open_count, vector], variables[vector])
        search.update_count = MAX_UPDATES


@kernel
def _get_cutoff(search: Record) -> float:
    """Return the bound at which a node is pruned."""
    return float(search.primal_bound - search.allowed_gap) if search.primal_bound < inf else inf


@kernel
def _update_incumbent(variables: Floats, search: Record) -> None:
    objective = 0.0
    for column, value in enumerate(variables[VALUES]):
        objective += variables[COST, column] * value
    if objective < search.primal_bound:
        search.primal_bound = objective
        _copy_vector(variables[VALUES], variables[INCUMBENT])


@kernel
def _branch_on_integer(integer: Record, variables: Floats, snapshot: Floats) -> float:
    """Make `variables` the more promising child, and `snapshot` the other.

    Returns:
        The change of the integer variable in the first child.
    """
    column = integer.column
    rounded_down = floor(variables[VALUES, column])
    fraction = float(variables[VALUES, column] - rounded_down)
    down_gain, up_gain = _estimate_gains(integer, fraction)
    if up_gain <= down_gain:
        variables[LOWER, column] = rounded_down + 1
        snapshot[UPPER, column] = rounded_down
        return 1 - fraction
    variables[UPPER, column] = rounded_down
    snapshot[LOWER, column] = rounded_down + 1
    return -fraction


@kernel
def _copy_vector(source: Floats, target: Floats) -> None:
    for index, value in enumerate(source):
        target[index] = value


@kernel
def _estimate_gains(integer: Record, fraction: float) -> tuple[float, float]:
    """Return the expected increases of the bound from rounding down and up."""
    down = integer.gains[0] / integer.counts[0] * fraction
    up = integer.gains[1] / integer.counts[1] * (1 - fraction)
    return max(down, _MIN_GAIN), max(up, _MIN_GAIN)


@kernel
def _select_branching_variable(variables: Floats, integers: Records) -> int:
    """Return the fractional integer with the largest product of gains, or `_NO_INTEGER`."""
    best_index, best_score = _NO_INTEGER, 0.0
    for index, integer in enumerate(integers):
        fraction = variables[VALUES, integer.column] - floor(variables[VALUES, integer.column])
        if min(fraction, 1 - fraction) > _INTEGRALITY_TOLERANCE:
            down, up = _estimate_gains(integer, fraction)
            if down * up > best_score:
                best_index, best_score = index, down * up
    return best_index


@kernel
def _fix_by_reduced_costs(
    variables: Floats, integers: Records, search: Record, bound: float
) -> None:
    """Fix each integer variable that cannot leave its bound without reaching the cutoff."""
    cutoff = _get_cutoff(search)
    for integer in integers:
        column = integer.column
        reduced_cost = variables[REDUCED_COSTS, column]
        is_free = variables[LOWER, column] < variables[UPPER, column]
        if is_free and variables[BASIS, column] <= 0 and bound + abs(reduced_cost) >= cutoff:
            search.dual_bound = min(search.dual_bound, bound + abs(reduced_cost))
            value = variables[LOWER if reduced_cost > 0 else UPPER, column]
            variables[LOWER, column] = variables[UPPER, column] = value
