"""One unit's MILP, scaled and packed for the compiled branch and bound."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, hstack

from steadyprice.compiled import Kernels
from steadyprice.formulation import Formulation
from steadyprice.protocols import Commitment, Floats, Indices
from steadyprice_dp._milp_kernels import records
from steadyprice_dp._milp_kernels.records import Records, Simplex

_MAX_PIVOTS = 20_000
"""The work limit of one solve. No limit depends on the clock, so results are reproducible."""

_MAX_DEPTH = 250
"""The length of the stack of open nodes. A deeper node keeps its bound, and is not branched on."""

_ETA_ENTRIES_PER_NONZERO = 10
"""The space for the factors of a basis and their updates, relative to the matrix."""

_MIN_RELATIVE_GAP = 1e-12
"""The roundoff in an objective value, relative to the largest cost over a variable's range."""

_GAP_TOLERANCE = 1e-8
"""The gap, in the same unit, that the tolerances of the simplex method can leave."""

_FEASIBILITY_TOLERANCE = 1e-7
"""The accepted violation of a row, relative to its largest term."""

_INITIAL_PSEUDOCOST = 1e-2
_INITIAL_PSEUDOCOST_WEIGHT = 0.1
"""A variable's pseudocosts start as if this many branchings had gained that much."""


@functools.cache
def load_kernels() -> Kernels:
    """Return the kernels, compiling them on the first run."""
    return Kernels("steadyprice_dp._milp_kernels", 'the branch and bound of the oracle "dp"')


class MilpSolution(NamedTuple):
    """The result of branch and bound.

    Attributes:
        values: The best solution found, or None.
        bound: A proven lower bound. It is infinite if the problem is infeasible.
        is_finished: Whether the solution is within the allowed gap of the bound.
    """

    values: Floats | None
    bound: float
    is_finished: bool


class MilpSolver:
    """Minimizes linear objectives over fixed constraints, each from the previous root's basis.

    Args:
        problem: The constraints. All variables need finite bounds.
        periods: The period of each variable, by which rows and columns are ordered.
    """

    def __init__(self, problem: Formulation, periods: Indices) -> None:
        column_counts = np.bincount(problem.matrix.indices, minlength=problem.size)
        self._order = order = np.lexsort((column_counts, periods))
        magnitudes = np.maximum(abs(problem.lower), abs(problem.upper))
        self._scales = scales = _round_to_power_of_two(np.where(problem.integer, 1, magnitudes))
        lower, upper = (problem.lower / scales)[order], (problem.upper / scales)[order]
        matrix = csr_array((problem.matrix * scales).tocsc()[:, order])
        matrix.eliminate_zeros()
        row_scales = _round_to_power_of_two(abs(matrix).max(axis=1).toarray())
        matrix = csr_array(matrix / row_scales[:, None])
        row_lower, row_upper = problem.row_lower / row_scales, problem.row_upper / row_scales

        midpoints = matrix @ (lower + upper) / 2
        radii = abs(matrix) @ (upper - lower) / 2
        rows = np.flatnonzero((row_lower > midpoints - radii) | (row_upper < midpoints + radii))
        last_columns = np.zeros(matrix.shape[0], np.intp)
        np.maximum.at(last_columns, *matrix.nonzero())
        rows = rows[last_columns[rows].argsort(kind="stable")]
        # A missing side becomes one that the bounds imply, but that no solution attains.
        row_lower = np.maximum(row_lower, np.minimum(midpoints - radii, row_upper) - 1)
        row_upper = np.minimum(row_upper, np.maximum(midpoints + radii, row_lower) + 1)
        self._bounds = np.hstack([[lower, upper], [-row_upper[rows], -row_lower[rows]]])
        self._matrix = csr_array(hstack([matrix[rows], eye_array(len(rows))]))
        self._lp = _allocate_simplex(self._matrix)
        self._lp.variables[records.ROOT_BASIS, problem.size :] = 1.0

        self._integers: Records = np.zeros(problem.integer.sum(), records.INTEGER)
        self._integers["column"] = order.argsort()[problem.integer]
        self._integers["gains"] = _INITIAL_PSEUDOCOST * _INITIAL_PSEUDOCOST_WEIGHT
        self._integers["counts"] = _INITIAL_PSEUDOCOST_WEIGHT
        self._search: Records = np.zeros(1, records.SEARCH)

    def copy_warm_start(self, other: MilpSolver) -> None:
        """Take the basis and the pseudocosts of `other`, if its problem has the same size."""
        if other._matrix.shape == self._matrix.shape:
            self._lp.variables[records.ROOT_BASIS] = other._lp.variables[records.ROOT_BASIS]
            for field in ("gains", "counts"):
                self._integers[field] = other._integers[field]

    def solve(self, cost: Floats, start: Commitment | None, allowed_gap: float) -> MilpSolution:
        """Minimize `cost · x` to within `allowed_gap`, trying the integer values `start` first."""
        variables, search = self._lp.variables, self._search[0]
        size = len(cost)
        scaled_cost = (cost * self._scales)[self._order]
        cost_scale = _round_to_power_of_two(abs(scaled_cost).max(keepdims=True)).item()
        variables[records.COST, :size] = scaled_cost / cost_scale
        variables[[records.LOWER, records.UPPER]] = self._bounds
        variables[records.BASIS] = variables[records.ROOT_BASIS]
        search["has_start"] = start is not None
        if start is not None:
            self._integers["start"] = np.clip(start, *self._bounds[:, self._integers["column"]])
        search["allowed_gap"] = max(allowed_gap / cost_scale, _MIN_RELATIVE_GAP)
        search["max_pivots"] = _MAX_PIVOTS
        depth = min(len(self._integers) + 1, _MAX_DEPTH)
        nodes = np.empty(depth, records.NODE)
        snapshots = np.empty((depth, records.SNAPSHOT_VECTOR_COUNT, variables.shape[1]))
        load_kernels().bind([*self._lp, self._search, self._integers, nodes, snapshots])()

        bound = cost_scale * float(search["dual_bound"])
        incumbent = variables[records.INCUMBENT].clip(*self._bounds)
        incumbent[self._integers["column"]] = incumbent[self._integers["column"]].round()
        violation = abs(self._matrix @ incumbent).max(initial=0.0)
        if search["primal_bound"] == math.inf or not violation <= _FEASIBILITY_TOLERANCE:
            return MilpSolution(None, bound, is_finished=False)
        values = np.empty(size)
        values[self._order] = incumbent[:size]
        excess_gap = search["primal_bound"] - search["dual_bound"] - search["allowed_gap"]
        return MilpSolution(values * self._scales, bound, bool(excess_gap <= _GAP_TOLERANCE))


def _round_to_power_of_two(magnitudes: Floats) -> Floats:
    """Round up, and replace zero by one. Scaling by the result causes no roundoff."""
    return np.exp2(np.ceil(np.log2(np.where(magnitudes > 0, magnitudes, 1.0))))


def _allocate_simplex(matrix: csr_array) -> Simplex:
    row_count, column_count = matrix.shape
    return Simplex(
        *_pack_matrix(matrix.tocsc()),
        *_pack_matrix(matrix),
        variables=np.zeros((records.VARIABLE_VECTOR_COUNT, column_count)),
        rows=np.zeros((records.ROW_VECTOR_COUNT, row_count)),
        basic_columns=np.empty(row_count, np.intp),
        indices=np.empty(column_count, np.intp),
        etas=np.empty(2 * row_count + records.MAX_UPDATES, records.ETA),
        eta_entries=np.empty(_ETA_ENTRIES_PER_NONZERO * matrix.nnz, records.ENTRY),
    )


def _pack_matrix(matrix: csr_array | csc_array) -> tuple[Indices, Records]:
    entries = np.empty(matrix.nnz, records.ENTRY)
    entries["index"] = matrix.indices
    entries["value"] = matrix.data
    return matrix.indptr.astype(np.intp), entries
