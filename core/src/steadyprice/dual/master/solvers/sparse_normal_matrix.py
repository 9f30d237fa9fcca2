"""The normal matrix of a master QP with short columns, as a sparse Cholesky factor plus a low rank.

The low rank holds the commitments of a two-stage QP. Without the `LINKING` groups, no column spans
two scenarios, so the matrix is block diagonal. A parent's children change with it, in proportion to
their weights. It therefore acts as one column: its own plus the weighted means of its child groups.
The scatter U Uᵀ of those few dense columns enters as a low-rank update, so the work is linear in
the scenario count.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.compiled import Kernels
from steadyprice.dual.master.problem import LINKING, NO_PARENT
from steadyprice.dual.master.qp import MasterQp
from steadyprice.dual.master.solvers.cholesky_kernels import records
from steadyprice.dual.master.solvers.normal_matrix import LinearSolver, ScatterFactor

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@functools.cache
def load_kernels() -> Kernels:
    """Return the kernels, compiling them on the first run."""
    return Kernels(records.__package__ or "", "the solver of large master problems")


class SparseNormalMatrix:
    """Has the interface of `NormalMatrix`. `columns` are over the restricted rows."""

    def __init__(self, qp: MasterQp, columns: csr_array) -> None:
        from scipy.sparse import vstack

        self._group_indices = group_indices = qp.group_indices
        group_parents = qp.group_parents
        if group_parents is None:
            group_parents = np.full(group_indices.max(initial=-1) + 1, NO_PARENT)
        parents = group_parents[group_indices]
        is_linking_group = group_parents == LINKING
        self._linking = linking = np.flatnonzero(is_linking_group[group_indices])
        self._local = np.delete(np.arange(len(qp.cost)), linking)
        local_groups = (np.cumsum(~is_linking_group) - 1)[np.delete(group_indices, linking)]
        self._scatter = ScatterFactor(columns[self._local], local_groups)
        metric_factor = qp.space.metric_factor.csr
        self._metric_values = metric_factor.data / np.sqrt(qp.step)
        self._cholesky = SparseCholesky(
            vstack([self._scatter.build_pattern(), metric_factor], "csr")
        )

        # Each entry of a linking column or of a child, with the linking column that it adds to.
        parents[linking] = linking
        members = np.flatnonzero(parents >= 0)
        entries = columns[members].tocoo()
        self._entry_variables = members[entries.row]
        self._entry_values = entries.data
        owners = linking.searchsorted(parents[members])[entries.row]
        self._entry_targets = self._cholesky.ranks[entries.col] * len(linking) + owners

    def factorize_weighted(self, weights: Floats) -> LinearSolver:
        """Factorize the matrix. A parent's weight must include the curvature of its children."""
        scatter = self._scatter.build_factor(weights[self._local])
        values = np.append(scatter.data, self._metric_values)
        self._cholesky.factorize_matrix(values, self._build_low_rank_factor(weights))
        return self._cholesky.solve_system

    def _build_low_rank_factor(self, weights: Floats) -> Floats:
        """Return U with its rows permuted. A group of k linking variables has k − 1 columns."""
        grouped = weights[: len(self._group_indices)]
        totals = np.bincount(self._group_indices, grouped)[self._group_indices]
        fractions = grouped / totals
        fractions[self._linking] = 1.0
        shape = (len(self._cholesky.ranks), len(self._linking))
        terms = fractions[self._entry_variables] * self._entry_values
        columns = np.bincount(self._entry_targets, terms, shape[0] * shape[1]).reshape(shape)
        # The Householder form of `ScatterFactor`, as a matrix that combines the columns.
        groups = self._group_indices[self._linking]
        firsts = groups.searchsorted(groups)
        linking_weights, totals = weights[self._linking], totals[self._linking]
        shares = linking_weights / (totals + np.sqrt(totals * linking_weights[firsts]))
        differences = np.eye(len(groups))
        differences[firsts, np.arange(len(groups))] -= 1.0
        combinations = differences - (differences * shares) @ (groups[:, None] == groups)
        is_other = firsts != np.arange(len(groups))
        factor: Floats = columns @ (combinations * np.sqrt(linking_weights))[:, is_other]
        return factor


class SparseCholesky:
    """The Cholesky factorization of `Rᵀ R + U Uᵀ`, for successive matrices R of one pattern.

    Attributes:
        ranks: The position of each column of R in the elimination order.
    """

    def __init__(self, pattern: csr_array) -> None:
        size = pattern.shape[1]
        self.ranks = _order_by_minimum_degree(pattern)
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._entry_order = (rows * size + self.ranks[pattern.indices]).argsort(kind="stable")
        columns = self.ranks[pattern.indices[self._entry_order]]
        entries = columns.argsort(kind="stable")
        self._gram = records.GramFactor(
            columns=columns.astype(np.uint32),
            values=np.empty(len(columns)),
            column_starts=columns[entries].searchsorted(np.arange(size + 1)).astype(np.uint32),
            entries=entries.astype(np.uint32),
            first_entries=pattern.indptr[rows[entries]].astype(np.uint32),
            end_entries=pattern.indptr[rows[entries] + 1].astype(np.uint32),
        )
        index_names = ("parents", "counts", "first_columns", "heads", "links")
        self._factor = factor = records.CholeskyFactor(
            **{name: np.empty(size, np.uint32) for name in index_names},
            pivots=np.empty(size),
            dense_column=np.zeros(size),
            packed_update=np.zeros(size),
            starts=np.zeros(size + 1, np.uint32),
            rows=np.empty(0, np.uint32),
            values=np.empty(0),
        )
        self._update = records.LowRankUpdate(*np.empty((3, 0, 0)))
        self._vector = np.empty(size)
        self._bind_kernels(records.ANALYZE)()
        counts = factor.counts
        factor.starts[1:] = counts.cumsum()
        indices = np.arange(size)
        is_nested = (factor.parents[:-1] == indices[1:]) & (counts[:-1] == counts[1:] + 1)
        factor.first_columns[:] = np.maximum.accumulate(indices * np.append(True, ~is_nested))
        entry_count = int(counts.sum())
        self._factor = factor._replace(
            rows=np.empty(entry_count, np.uint32), values=np.empty(entry_count)
        )
        self._bind_kernels(records.ANALYZE)()

    def factorize_matrix(self, values: Floats, low_rank: Floats) -> None:
        """Factorize for R with these `values`, and U with permuted rows, which is overwritten."""
        values.take(self._entry_order, out=self._gram.values)
        rank = low_rank.shape[1]
        self._update = records.LowRankUpdate(
            low_rank, np.empty_like(low_rank), np.empty((rank + 1, rank))
        )
        self._bind_kernels(records.FACTORIZE)()
        self._solve_in_place = self._bind_kernels(records.SOLVE)

    def solve_system(self, rhs: Floats) -> Floats:
        """Return the solution for the last matrix that was factorized."""
        self._vector[self.ranks] = rhs
        self._solve_in_place()
        return self._vector[self.ranks]

    def _bind_kernels(self, operation: int) -> Callable[[], None]:
        arrays: list[np.ndarray] = [*self._gram, *self._factor, *self._update, self._vector]
        return load_kernels().bind([np.array([operation]), *arrays])


def _order_by_minimum_degree(pattern: csr_array) -> Indices:
    """Return the rank of each column in a fill-reducing order of Rᵀ R.

    SciPy has no interface to the ordering alone, so an incomplete factorization drops all entries.
    """
    from scipy.sparse import eye_array, tril
    from scipy.sparse.linalg import spilu

    gram = abs(pattern).T.tocsr() @ abs(pattern)
    gram.data[:] = 1.0
    matrix = tril(gram, format="csc") + gram.shape[0] * eye_array(gram.shape[0], format="csc")
    factors = spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return np.asarray(factors.perm_c, np.intp)
