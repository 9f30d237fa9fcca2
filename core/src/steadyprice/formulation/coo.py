"""A sparse matrix in coordinate (COO) format that does not need SciPy.

Importing SciPy takes a fifth of the time of pricing a large market, and constructing one of its
matrices takes longer than formulating a unit. So conversion is deferred until a solver needs it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats, Indices, Mask

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@frozen(eq=False)
class CooMatrix:
    """`values[k]` is the entry at `(rows[k], columns[k])`. Duplicate entries are summed."""

    rows: Indices
    columns: Indices
    values: Floats
    shape: tuple[int, int]

    @classmethod
    def from_matrix(cls, matrix: CooMatrix | csr_array) -> CooMatrix:
        """Convert `matrix` if it is a SciPy matrix."""
        if isinstance(matrix, CooMatrix):
            return matrix
        coo = matrix.tocoo()
        return cls(coo.row.astype(np.intp), coo.col.astype(np.intp), coo.data, matrix.shape)

    @classmethod
    def stack(
        cls, blocks: Sequence[CooMatrix], *, offset_rows: bool, offset_columns: bool
    ) -> CooMatrix:
        """Stack `blocks` vertically (`offset_rows`), horizontally, diagonally, or sum them."""
        shapes = np.array([block.shape for block in blocks])
        offsets = (np.cumsum(shapes, axis=0) - shapes) * [offset_rows, offset_columns]
        counts = [len(block.values) for block in blocks]
        height, width = (offsets + shapes).max(axis=0).tolist()
        return cls(
            np.concatenate([block.rows for block in blocks]) + np.repeat(offsets[:, 0], counts),
            np.concatenate([block.columns for block in blocks]) + np.repeat(offsets[:, 1], counts),
            np.concatenate([block.values for block in blocks]),
            (height, width),
        )

    @cached_property
    def csr(self) -> "csr_array":  # noqa: UP037 (attrs evaluates this annotation)
        """The matrix in SciPy's CSR format."""
        from scipy.sparse import csr_array

        indices = self.rows.astype(np.int32), self.columns.astype(np.int32)
        matrix: csr_array = csr_array((self.values, indices), shape=self.shape)
        matrix.eliminate_zeros()
        return matrix

    def transpose(self) -> CooMatrix:
        """Return the transpose."""
        return CooMatrix(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def to_dense(self) -> Floats:
        """Return the matrix as an array."""
        dense = np.zeros(self.shape)
        np.add.at(dense, (self.rows, self.columns), self.values)
        return dense

    def select_rows(self, row_mask: Mask) -> CooMatrix:
        """Return the submatrix of the rows in `row_mask`."""
        entries = np.flatnonzero(row_mask[self.rows])
        shape = (int(row_mask.sum()), self.shape[1])
        rows = (row_mask.cumsum() - 1)[self.rows[entries]]
        return CooMatrix(rows, self.columns[entries], self.values[entries], shape)

    def __abs__(self) -> CooMatrix:
        return CooMatrix(self.rows, self.columns, np.abs(self.values), self.shape)

    def __mul__(self, factor: float) -> CooMatrix:
        return evolve(self, values=factor * self.values)

    def __matmul__(self, vector: Floats) -> Floats:
        products = self.values * vector[self.columns]
        return np.bincount(self.rows, products, self.shape[0]).astype(float, copy=False)
