"""Forming and factorizing the normal matrix, which takes most of the time of a large master QP."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask

if TYPE_CHECKING:
    from scipy.sparse import csr_array

type LinearSolver = Callable[[Floats], Floats]

MAX_DENSE_SIZE = 150
"""A matrix with at most this many rows is factorized as a dense one."""

DIAGONAL_SHIFTS = (1e-14, 1e-11, 1e-8)
"""Relative increases of the diagonal, tried in order until the factorization succeeds."""


class NormalMatrix:
    """The matrix `metric + Bᵀ Rᵀ R B`, with B the basis and R the `ScatterFactor` of the columns.

    Rᵀ R is formed first, over the full rows. It is sparse, as a unit's columns touch only its bus.
    """

    def __init__(
        self, columns: csr_array, basis: csr_array | None, group_indices: Indices, metric: csr_array
    ) -> None:
        self._scatter = ScatterFactor(columns, group_indices)
        basis_pattern = None if basis is None else abs(basis)
        pattern = _compute_gram_matrix(self._scatter.build_pattern(), basis_pattern) + abs(metric)
        self._cholesky = BorderedBandCholesky.from_pattern(pattern, metric.diagonal() == 0)
        order = self._cholesky.order
        self._inverse_order = order.argsort()
        self._metric = metric[order][:, order]
        self._basis = None if basis is None else basis[:, order]

    def factorize_weighted(self, weights: Floats) -> LinearSolver:
        """Factorize the matrix for one weight for each variable.

        Raises:
            LinAlgError: The matrix is singular.
        """
        factor = self._scatter.build_factor(weights)
        if self._basis is None:
            factor.indices = self._inverse_order.astype(factor.indices.dtype)[factor.indices]
        matrix = _compute_gram_matrix(factor, self._basis) + self._metric
        for shift in DIAGONAL_SHIFTS:
            with suppress(np.linalg.LinAlgError):
                return partial(
                    self._solve_permuted, self._cholesky.factorize_shifted(matrix, shift)
                )
        raise np.linalg.LinAlgError

    def _solve_permuted(self, solve: LinearSolver, rhs: Floats) -> Floats:
        return solve(rhs[self._cholesky.order])[self._inverse_order]


class ScatterFactor:
    """A matrix R with `Rᵀ R = Σ w (c − m)(c − m)ᵀ`, for varying weights w.

    The sum is over the columns c, and m is the weighted mean of a column's group, or 0 without one.

    The scatter of a group of k columns has rank k − 1. Subtract its first column from all, and let
    s be its total weight. A Householder reflection then eliminates the first column, and centres
    the others on `Σ w c / (s + √(s w₁))`. No large terms cancel in that form.
    """

    def __init__(self, columns: csr_array, group_indices: Indices) -> None:
        from scipy.sparse import csr_array, vstack

        grouped_count = len(group_indices)
        group_count = group_indices.max(initial=-1) + 1
        width = columns.shape[1]
        self._group_indices = group_indices
        self._first_members = group_indices.searchsorted(np.arange(group_count))
        self._other_members = np.delete(np.arange(grouped_count), self._first_members)
        groups = group_indices[self._other_members]
        differences = (columns[self._other_members] - columns[self._first_members[groups]]).tocoo()
        self._differences = differences
        # A group's centre, and so each of its rows of R, has the union of its members' patterns.
        centre_keys, self._centre_targets = np.unique(
            groups[differences.row] * width + differences.col, return_inverse=True
        )
        starts = (centre_keys // width).searchsorted(np.arange(group_count + 1))
        centre_entries = np.arange(len(centre_keys)), centre_keys % width, starts
        padded = csr_array(centre_entries, shape=(group_count, width))[groups]
        self._centre_sources = padded.data
        padded.data = np.zeros(padded.nnz)
        offsets = padded.indptr[:-1] - starts[groups]
        padded.data[offsets[differences.row] + self._centre_targets] = differences.data
        self._uncentred = vstack([padded, columns[grouped_count:]], format="csr")
        variables = np.append(self._other_members, np.arange(grouped_count, columns.shape[0]))
        self._entry_variables = np.repeat(variables, np.diff(self._uncentred.indptr))

    def build_factor(self, weights: Floats) -> csr_array:
        """Return R for one weight for each variable."""
        totals = np.bincount(self._group_indices, weights[: len(self._group_indices)])
        divisors = totals + np.sqrt(totals * weights[self._first_members])
        fractions = (
            weights[self._other_members] / divisors[self._group_indices[self._other_members]]
        )
        terms = fractions[self._differences.row] * self._differences.data
        centres = np.bincount(self._centre_targets, terms)
        factor = self._uncentred.copy()
        factor.data[: len(self._centre_sources)] -= centres[self._centre_sources]
        factor.data *= np.sqrt(weights)[self._entry_variables]
        return factor

    def build_pattern(self) -> csr_array:
        """Return the sparsity pattern of R, with every entry 1."""
        pattern = self._uncentred.copy()
        pattern.data[:] = 1.0
        return pattern


class BorderedBandCholesky(NamedTuple):
    """The Cholesky factorization of a band matrix with a dense border.

    Over a long horizon, a row is coupled only to those of nearby periods, and there is no border.
    On a network, the flow constraints form the border, and the rows of storage form the band.

    Attributes:
        order: The row permutation.
        band_size: The number of rows in the band, which come first.
        bandwidth: The largest distance of an entry of the band from the diagonal.
    """

    order: Indices
    band_size: int
    bandwidth: int

    @classmethod
    def from_pattern(cls, pattern: csr_array, is_likely_banded: Mask) -> BorderedBandCholesky:
        """Return the cheapest of a few partitions of `pattern` into band and border."""
        size = pattern.shape[0]
        candidates = [cls(np.arange(size), 0, 0)]
        if size > MAX_DENSE_SIZE:
            is_sparse = np.diff(pattern.indptr) < size / 5
            masks = {mask.tobytes(): mask for mask in (is_sparse, is_sparse & is_likely_banded)}
            candidates += [cls._order_band(pattern, mask) for mask in masks.values() if mask.any()]
        return min(candidates, key=cls._estimate_flops)

    @classmethod
    def _order_band(cls, pattern: csr_array, is_banded: Mask) -> BorderedBandCholesky:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        rows = np.flatnonzero(is_banded)
        band_pattern = pattern if is_banded.all() else pattern[rows][:, rows]
        order = reverse_cuthill_mckee(band_pattern, symmetric_mode=True)
        ranks = order.argsort()
        entries = band_pattern.tocoo()
        bandwidth = int(np.abs(ranks[entries.row] - ranks[entries.col]).max(initial=0))
        return cls(np.append(rows[order], np.flatnonzero(~is_banded)), len(rows), bandwidth)

    def _estimate_flops(self) -> float:
        """Return the cost of factorizing. Operations in the band are slower, and count extra."""
        border_size = len(self.order) - self.band_size
        band_row_flops = 3 * self.bandwidth * (self.bandwidth + 4 * border_size)
        return self.band_size * (band_row_flops + border_size**2) + border_size**3 / 3

    def factorize_shifted(self, matrix: csr_array, shift: float) -> LinearSolver:
        """Factorize the permuted `matrix`, with its diagonal multiplied by `1 + shift`.

        Raises:
            LinAlgError: The matrix is not positive definite.
        """
        from scipy.linalg import blas, lapack

        band, coupling, border = self._extract_blocks(matrix)
        for diagonal in (band[0], np.einsum("ii->i", border)):
            diagonal += np.where(diagonal > 0, shift * diagonal, 1.0)  # Some rows may be empty.
        if self.band_size:
            band = _check_lapack_status(*lapack.dpbtrf(band, lower=1, overwrite_ab=1))
        if coupling.size:
            coupling = lapack.dtbtrs(band, coupling, uplo="L", overwrite_b=1)[0]
            border = blas.dsyrk(-1.0, coupling, beta=1.0, c=border, trans=1, lower=1, overwrite_c=1)
        if border.size:
            border = _check_lapack_status(*lapack.dpotrf(border, lower=1, clean=0, overwrite_a=1))

        def solve_system(rhs: Floats) -> Floats:
            head, tail = rhs[: self.band_size], rhs[self.band_size :]
            if self.band_size:
                head = blas.dtbsv(self.bandwidth, band, head, lower=1)
            if border.size:
                tail = blas.dtrsv(border, tail - head @ coupling, lower=1)
                tail = blas.dtrsv(border, tail, lower=1, trans=1)
            if self.band_size:
                head = blas.dtbsv(self.bandwidth, band, head - coupling @ tail, lower=1, trans=1)
            return np.concatenate([head, tail])

        return solve_system

    def _extract_blocks(self, matrix: csr_array) -> tuple[Floats, Floats, Floats]:
        """Return the band in LAPACK's storage, the off-diagonal block, and the border block."""
        size = self.band_size
        end = matrix.indptr[size]
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr[: size + 1]))
        columns = matrix.indices[:end]
        in_band = np.flatnonzero((rows <= columns) & (columns < size))
        band = np.zeros((size, self.bandwidth + 1))
        band[rows[in_band], columns[in_band] - rows[in_band]] = matrix.data[in_band]
        if size == len(self.order):
            return band.T, np.empty((size, 0)), np.empty((0, 0))
        dense = (matrix[size:] if size else matrix).toarray().T
        return band.T, np.asfortranarray(dense[:size]), np.asfortranarray(dense[size:])


def _check_lapack_status(factors: Floats, status: int) -> Floats:
    if status:
        raise np.linalg.LinAlgError
    return factors


def _compute_gram_matrix(factor: csr_array, basis: csr_array | None) -> csr_array:
    gram: csr_array = factor.T.tocsr() @ factor
    return gram if basis is None else basis.T.tocsr() @ (gram @ basis)
