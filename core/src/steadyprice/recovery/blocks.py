"""Solving an LP as independent blocks, such as the scenarios of a dispatch with fixed commitments.

The cost of a simplex iteration grows with the size of the LP, so the time of a joint solve grows
about quadratically with the number of blocks.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from attrs import evolve
from numpy.typing import NDArray

from steadyprice.arrays import Indices
from steadyprice.formulation import Formulation, Solution, load_highs
from steadyprice.formulation.solvers import run_highs

logger = logging.getLogger(__name__)

MIN_BLOCK_COLUMNS = 2000
"""Smaller connected components are merged into blocks of about this size."""

DEVEX_PRICING = 1
STEEPEST_EDGE_PRICING = 2
"""Values of `simplex_dual_edge_weight_strategy`. Devex has the cheaper iterations."""

PARALLEL_COLUMNS_RULE = 1 << 13
"""The bit of `presolve_rule_off` for HiGHS's search for parallel rows and columns."""

MAX_PARALLEL_SEARCH_ROW_LENGTH = 500
"""That search takes time quadratic in a balance row's length, and ignores the time limit."""


class Basis(NamedTuple):
    """The `HighsBasisStatus` of each column and row."""

    columns: NDArray[np.object_]
    rows: NDArray[np.object_]


def solve_by_blocks(
    problem: Formulation,
    deadline: float,
    *,
    use_presolve: bool,
    basis: Basis | None = None,
    pricing: int = DEVEX_PRICING,
) -> Solution | None:
    """Solve an LP with at least one variable. Return None without an optimum by `deadline`.

    Args:
        problem: The LP.
        deadline: The `time.time()` at which to stop.
        use_presolve: Whether HiGHS presolves. If not, it does so only after a failure.
        basis: The starting basis, which is overwritten with the optimal one. If its statuses are
            None, there is no starting basis.
        pricing: The value of `simplex_dual_edge_weight_strategy` without presolve.
    """
    from highspy import HighsBasis

    values = np.empty(problem.size)
    duals = np.empty(len(problem.row_lower))
    has_start = basis is not None and basis.columns[0] is not None
    for block, columns, rows in _split_blocks(problem):
        solver = load_highs(block)
        if not use_presolve:
            solver.setOptionValue("presolve", "off")
            solver.setOptionValue("simplex_dual_edge_weight_strategy", pricing)
        elif np.diff(block.matrix.indptr).max(initial=0) > MAX_PARALLEL_SEARCH_ROW_LENGTH:
            solver.setOptionValue("presolve_rule_off", PARALLEL_COLUMNS_RULE)
        if basis is not None and has_start:
            start = HighsBasis()
            start.col_status = basis.columns[columns].tolist()
            start.row_status = basis.rows[rows].tolist()
            solver.setBasis(start)
        run_highs([solver], deadline)
        status = solver.getModelStatus().name
        if not use_presolve and status not in ("kOptimal", "kTimeLimit"):
            logger.info("Dispatch LP ended as %s; solving it cold", status)
            solver = load_highs(block)
            run_highs([solver], deadline)
        if solver.getModelStatus().name != "kOptimal":
            return None
        solution = solver.getSolution()
        values[columns] = solution.col_value
        duals[rows] = solution.row_dual
        if basis is not None:
            optimal_basis = solver.getBasis()
            basis.columns[columns] = np.fromiter(optimal_basis.col_status, object)
            basis.rows[rows] = np.fromiter(optimal_basis.row_status, object)
    return Solution(np.clip(values, problem.lower, problem.upper), duals)


def _split_blocks(problem: Formulation) -> Iterator[tuple[Formulation, Indices, Indices]]:
    """Yield each block, with the indices of its columns and rows in `problem`."""
    column_labels, row_labels = _label_blocks(problem)
    if column_labels.min() == column_labels.max():
        yield problem, np.arange(problem.size), np.arange(len(row_labels))
        return
    for label in np.unique(column_labels):
        columns = np.flatnonzero(column_labels == label)
        rows = np.flatnonzero(row_labels == label)
        block = evolve(
            problem,
            cost=problem.cost[columns],
            quadratic=problem.quadratic[columns],
            lower=problem.lower[columns],
            upper=problem.upper[columns],
            integer=problem.integer[columns],
            matrix=problem.matrix[rows][:, columns],
            row_lower=problem.row_lower[rows],
            row_upper=problem.row_upper[rows],
        )
        yield block, columns, rows


def _label_blocks(problem: Formulation) -> tuple[Indices, Indices]:
    """Return the block of each column and of each row. Every block has a column."""
    matrix = problem.matrix
    if problem.size < 2 * MIN_BLOCK_COLUMNS:
        return np.zeros(problem.size, np.intp), np.zeros(matrix.shape[0], np.intp)
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    # The graph's nodes are the columns, which have no outgoing edges, and then the rows.
    node_count = sum(matrix.shape)
    row_starts = np.pad(matrix.indptr, (problem.size, 0))
    graph = csr_array((matrix.data, matrix.indices, row_starts), (node_count, node_count))
    component_count, components = connected_components(graph, directed=False)
    sizes = np.bincount(components[: problem.size], minlength=component_count)
    labels = (np.cumsum(sizes) - sizes) // MIN_BLOCK_COLUMNS
    labels[sizes == 0] = 0  # An empty row, which may still be infeasible.
    return labels[components[: problem.size]], labels[components[problem.size :]]
