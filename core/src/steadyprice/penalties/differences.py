"""The difference operator D of a price series, and least-squares problems in its transpose.

Every demand shift that a norm of `D u` allows has the form `Dᵀ y`. The dual variables y are called
*transfers*: for first differences, `y[t]` is the MWh moved between periods t and t + 1.
"""

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.formulation.coo import CooMatrix

MAX_ACTIVE_SET_ITERATIONS = 25

MULTIPLIER_REL_TOL = 1e-12
"""A multiplier of the wrong sign below this fraction of the largest shift is rounding error."""


def build_stencil(order: int) -> Floats:
    """Return the coefficients of a finite difference: (−1, 1), (1, −2, 1), and so on."""
    return np.diff(np.eye(order + 1), order, axis=0).ravel()


class DifferenceOperator:
    """D: the finite differences of one `order` that begin at the periods in `start_periods`."""

    def __init__(self, order: int, period_count: int, start_periods: Indices) -> None:
        self.order = order
        self.period_count = period_count
        self.start_periods = start_periods
        self._stencil = build_stencil(order)
        self._row_periods = start_periods[:, None] + np.arange(order + 1)
        autocorrelation = np.correlate(self._stencil, self._stencil, "full")
        # The entries of D Dᵀ, indexed by the lag between two rows.
        self._gram_entries = np.append(autocorrelation[order:], 0.0)

    def __len__(self) -> int:
        return len(self.start_periods)

    def apply_forward(self, prices: Floats) -> Floats:
        """Return `D prices`."""
        differences: Floats = prices[self._row_periods] @ self._stencil
        return differences

    def apply_transpose(self, transfers: Floats) -> Floats:
        """Return the demand shift `Dᵀ transfers`."""
        terms = np.outer(transfers, self._stencil).ravel()
        return np.bincount(self._row_periods.ravel(), terms, self.period_count).astype(float)

    def multiply_transpose(self, matrix: CooMatrix) -> CooMatrix:
        """Return `Dᵀ matrix`, for a `matrix` with at most one entry in each column."""
        rows = self._row_periods[matrix.rows].ravel()
        order = rows.argsort(kind="stable")
        columns = matrix.columns.repeat(self.order + 1)
        values = np.outer(matrix.values, self._stencil).ravel()
        shape = (self.period_count, matrix.shape[1])
        return CooMatrix(rows[order], columns[order], values[order], shape)

    def solve_transpose(self, shift: Floats) -> tuple[Floats, float]:
        """Solve `Dᵀ y = shift`.

        Returns:
            The transfers y, and the largest transfer needed in a row that D omits. That residual
            is zero if `shift` is in the range of Dᵀ.
        """
        transfers = np.array(shift, float)
        for _ in range(self.order):
            transfers = -transfers.cumsum()
        residual = abs(np.delete(transfers, self.start_periods)).max(initial=0.0)
        return transfers[self.start_periods], float(residual)

    def integrate_differences(self, differences: Floats) -> Floats:
        """Return the minimum-norm series with these differences, and zero in omitted rows."""
        series = np.zeros(self.period_count)
        series[self.start_periods + self.order] = differences
        for _ in range(self.order):
            series = series.cumsum()
        null_space = np.vander(np.linspace(-1.0, 1.0, self.period_count), self.order)
        return series - null_space @ np.linalg.lstsq(null_space, series)[0]

    def fit_transfers(self, shift: Floats, is_free: Mask, ridge: Floats | float = 0.0) -> Floats:
        """Return the `y[is_free]` that minimize `‖Dᵀ y − shift‖² + Σ ridge y²`; other y are 0."""
        from scipy.linalg import solveh_banded

        starts = self.start_periods[is_free]
        bands = np.zeros((min(self.order + 1, len(starts)), len(starts)))
        for offset, band in enumerate(bands):
            lags = starts[offset:] - starts[: len(starts) - offset]
            band[: len(lags)] = self._gram_entries[np.minimum(lags, self.order + 1)]
        bands[:1] += ridge
        rhs = self.apply_forward(shift)[is_free]
        return solveh_banded(bands, rhs, lower=True, check_finite=False)

    def fit_bounded_transfers(self, shift: Floats, bounds: Floats) -> Floats | None:
        """Minimize `‖Dᵀ y − shift‖²` over `|y| ≤ bounds` by the primal-dual active-set method.

        Returns:
            The transfers y, or None if the active set cycles, as it can for `order` above 1.
        """
        active_signs = np.zeros(len(bounds))
        for _ in range(MAX_ACTIVE_SET_ITERATIONS):
            transfers = active_signs * bounds
            is_free = active_signs == 0
            residual = shift - self.apply_transpose(transfers)
            transfers[is_free] = self.fit_transfers(residual, is_free)
            multipliers = self.apply_forward(shift - self.apply_transpose(transfers))
            violated_signs = np.sign(transfers) * (abs(transfers) > bounds)
            next_signs = np.where(is_free, violated_signs, active_signs)
            next_signs[active_signs * multipliers < -MULTIPLIER_REL_TOL * abs(shift).max()] = 0
            if np.array_equal(next_signs, active_signs):
                return transfers
            active_signs = next_signs
        return None
