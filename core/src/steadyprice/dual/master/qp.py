"""The master problem as the solvers receive it: a QP whose first variables lie on simplices.

```text
minimize    offset + cost·x + ½ quadratic·x² + y·G y / (2 step)
subject to  restrict(columnsᵀx) + G y / step = rhs,   lower ≤ x ≤ upper,
            Σ x = 1, or x[parent], in each group,   x[cone[0]] ≥ ‖x[cone[1:]]‖ for each cone
```

y is also the multiplier of the first constraint. `restrict` and the metric G are a `PriceSpace`'s.

The columns are over the *full* rows: one for each price, then the extra rows of the easy components
and of flow conservation, then the active flow constraints. On a network, the *restricted* rows have
one balance for each island and period, and each flow constraint includes the nodal balances times
its PTDFs. `prolong` is the transpose: an LMP is its island's price plus multipliers times PTDFs.
"""

import time
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case.network.ptdf import FlowConstraints
from steadyprice.dual.master.problem import DeadlineExceededError, gather_parent_values
from steadyprice.formulation.coo import CooMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


LARGE_DECREASE_FACTOR = 1e4
"""Above this multiple of `absolute_gap`, a predicted decrease tolerates violated flow limits."""

METRIC_DIAGONAL_SHIFT = 1e-12
"""The relative increase of the diagonal, since dependent flow constraints make G singular."""


class PriceSpace:
    """The space of all price steps, in which the restricted rows are the full rows.

    Attributes:
        price_count: The number of full rows that belong to prices.
        size: The number of restricted rows.
        proximal_weights: The flattened weights of the proximal term.
        is_strict_row: The restricted rows that must hold up to roundoff, however large the gap is.
    """

    is_full = True

    def __init__(self, weights: Floats, extra_row_count: int) -> None:
        self.proximal_weights = weights.reshape(-1)
        self.price_count = weights.size
        self.size = self.price_count + extra_row_count
        self.is_strict_row: Mask = np.arange(self.size) >= self.price_count

    def prolong(self, multipliers: Floats) -> Floats:
        """Map multipliers of the restricted rows to those of the full rows."""
        return multipliers

    def restrict(self, amounts: Floats) -> Floats:
        """Map amounts in the full rows to their sums in the restricted rows."""
        return amounts

    def build_basis(self, rows: Indices) -> csr_array:
        """Return the given rows of the matrix that `prolong` applies."""
        from scipy.sparse import csr_array

        entries = np.ones(len(rows)), rows, np.arange(len(rows) + 1)
        return csr_array(entries, shape=(len(rows), self.size))

    @cached_property
    def metric(self) -> csr_array:
        """The matrix G for which y·G y is the weighted squared norm of the price step."""
        rows = np.arange(self.price_count)
        return _assemble_csr((self.size, self.size), (rows, rows, self.proximal_weights))

    @cached_property
    def dense_metric(self) -> Floats:
        """G as a dense array."""
        if self.is_full:
            return np.diag(np.append(self.proximal_weights, np.zeros(self.size - self.price_count)))
        return np.asarray(self.metric.toarray())

    @cached_property
    def metric_factor(self) -> CooMatrix:
        """A matrix R with Rᵀ R = G, up to `METRIC_DIAGONAL_SHIFT`."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        rows = np.flatnonzero(diagonal := self.metric.diagonal())
        shifted = (self.metric + diags_array(METRIC_DIAGONAL_SHIFT * diagonal))[rows][
            :, rows
        ].tocsc()
        factors = splu(shifted, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        upper = CooMatrix.from_matrix(factors.U.tocsr())
        columns = rows[factors.perm_c.argsort()]
        values = upper.values / np.sqrt(np.abs(factors.U.diagonal()))[upper.rows]
        return CooMatrix(upper.rows, columns[upper.columns], values, (len(rows), self.size))


class PtdfSubspace(PriceSpace):
    """The price steps spanned by the island prices and the PTDF rows of the flow constraints."""

    is_full = False

    def __init__(
        self, island_labels: Indices, weights: Floats, limits: FlowConstraints, extra_row_count: int
    ) -> None:
        """`island_labels` has the shape (series,), and `weights` has (series, periods)."""
        period_count = weights.shape[1]
        self._island_labels = island_labels
        self._limits = limits
        self._period_count = period_count
        self._balance_count = (int(island_labels.max()) + 1) * period_count
        self._first_limit_row = self._balance_count + extra_row_count
        self.price_count = len(island_labels) * period_count
        self.size = self._first_limit_row + len(limits.keys)
        self._weights = weights
        self.proximal_weights = weights.ravel()
        self.is_strict_row = np.arange(self.size) >= self._balance_count
        self._limits_by_period = limits.periods.argsort(kind="stable")
        self._limit_counts = np.bincount(limits.periods, minlength=period_count)

    def prolong(self, multipliers: Floats) -> Floats:
        """Map multipliers of the restricted rows to those of the full rows."""
        island_prices = multipliers[: self._balance_count].reshape(-1, self._period_count)
        prices = island_prices[self._island_labels]
        prices += self._limits.compute_congestion_prices(
            multipliers[self._first_limit_row :], self._period_count
        )
        return np.concatenate([prices.ravel(), multipliers[self._balance_count :]])

    def restrict(self, amounts: Floats) -> Floats:
        """Map amounts in the full rows to their sums in the restricted rows."""
        nodal = amounts[: self.price_count].reshape(-1, self._period_count)
        sums = np.append(self._island_incidence @ nodal, amounts[self.price_count :])
        sums[self._first_limit_row :] += self._limits.compute_lhs(nodal)
        return sums

    def build_basis(self, rows: Indices) -> csr_array:
        """Return the given rows of the matrix that `prolong` applies."""
        price_rows = np.flatnonzero(rows < self.price_count)
        series, periods = np.divmod(rows[price_rows], self._period_count)
        unit_columns = rows - self.price_count + self._balance_count
        unit_columns[price_rows] = self._island_labels[series] * self._period_count + periods
        positions, limits = self._pair_with_limits(periods)
        factors = self._limits.ptdf[self._limits.ptdf_rows[limits], series[positions]]
        return _assemble_csr(
            (len(rows), self.size),
            (np.arange(len(rows)), unit_columns, np.ones(len(rows))),
            (price_rows[positions], self._first_limit_row + limits, factors),
        )

    @cached_property
    def metric(self) -> csr_array:
        """The matrix G for which y·G y is the weighted squared norm of the price step."""
        balance_rows = np.arange(self._balance_count)
        blocks = [(balance_rows, balance_rows, (self._island_incidence @ self._weights).ravel())]
        period_limits = np.split(self._limits_by_period, self._limit_counts.cumsum()[:-1])
        for period, indices in enumerate(period_limits):
            if len(indices):
                factors = self._limits.ptdf[self._limits.ptdf_rows[indices]]
                rows = self._first_limit_row + indices
                weighted = (factors * self._weights[:, period]).T
                products = factors @ weighted
                sums = self._island_incidence @ weighted
                islands, limits = nonzero = np.nonzero(sums)
                balances = islands * self._period_count + period
                blocks += [
                    (rows.repeat(len(indices)), np.tile(rows, len(indices)), products.ravel()),
                    (balances, rows[limits], sums[nonzero]),
                    (rows[limits], balances, sums[nonzero]),
                ]
        return _assemble_csr((self.size, self.size), *blocks)

    def _pair_with_limits(self, periods: Indices) -> tuple[Indices, Indices]:
        """Pair each position in `periods` with each flow constraint of that period."""
        counts = self._limit_counts[periods]
        positions = np.repeat(np.arange(len(periods)), counts)
        offsets = self._limit_counts.cumsum()[periods] - counts.cumsum()
        return positions, self._limits_by_period[np.arange(len(positions)) + offsets[positions]]

    @cached_property
    def _island_incidence(self) -> csr_array:
        count = len(self._island_labels)
        shape = (self._balance_count // self._period_count, count)
        return _assemble_csr(shape, (self._island_labels, np.arange(count), np.ones(count)))


def _assemble_csr(
    shape: tuple[int, int], *blocks: tuple[Indices, Indices, np.ndarray]
) -> csr_array:
    rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
    return CooMatrix(rows, columns, values.astype(float, copy=False), shape).csr


class QpSolution(NamedTuple):
    """The solution of a `MasterQp`."""

    x: Floats
    y: Floats


@frozen(kw_only=True, eq=False)
class MasterQp:
    """The QP of the module's docstring, and the accuracy to which it must be solved.

    Attributes:
        columns: The transposed constraint matrix, of shape (variables, full rows).
        group_indices: The group of each of the first variables, nondecreasing from 0. Their bounds
            are 0 and infinity.
        group_parents: As in `MasterProblem`.
        typical_values: The magnitude of each variable, for scaling and for the initial point.
        objective_scale: The magnitude of the objective, in currency.
        row_scale: The magnitude of a row, in MWh.
        absolute_gap: A duality gap that is accepted, in currency.
        relative_gap: A duality gap that is accepted, as a fraction of the objective.
        deadline: The `time.time()` at which to raise `DeadlineExceededError`.
    """

    columns: CooMatrix
    cost: Floats
    quadratic: Floats
    lower: Floats
    upper: Floats
    group_indices: Indices
    group_parents: Indices | None = None
    cones: tuple[Indices, ...]
    space: PriceSpace
    step: float
    rhs: Floats
    offset: float
    typical_values: Floats
    objective_scale: float
    row_scale: float
    absolute_gap: float
    relative_gap: float
    deadline: float

    @property
    def grouped_count(self) -> int:
        """The number of variables that belong to groups."""
        return len(self.group_indices)

    def compute_group_totals(self, x: Floats) -> Floats | float:
        """Return the value that each group's variables must add up to."""
        return (
            1.0 if self.group_parents is None else gather_parent_values(x, self.group_parents, 1.0)
        )

    def check_deadline(self) -> None:
        """Raise `DeadlineExceededError` if the deadline has passed."""
        if time.time() > self.deadline:
            raise DeadlineExceededError

    def compute_objective(self, x: Floats, y: Floats) -> float:
        """Return the objective at the variables `x` and the multipliers `y`."""
        quadratic_terms = self.quadratic @ x**2 + y @ (self.space.metric @ y) / self.step
        return self.offset + float(self.cost @ x + 0.5 * quadratic_terms)

    def factor_columns(self) -> tuple[csr_array, csr_array]:
        """Return the columns over their nonzero full rows, and those rows of the basis."""
        entries = self.columns
        is_nonzero = np.zeros(self.columns.shape[1], bool)
        is_nonzero[entries.columns] = True
        rows = np.flatnonzero(is_nonzero)
        shape = (entries.shape[0], int(is_nonzero.sum()))
        compact = CooMatrix(entries.rows, rows.searchsorted(entries.columns), entries.values, shape)
        return compact.csr, self.space.build_basis(rows)

    def restrict_columns(self) -> CooMatrix:
        """Return the columns over the restricted rows."""
        if self.space.is_full:
            return self.columns
        columns, basis = self.factor_columns()
        restricted = columns @ basis
        restricted.sort_indices()
        return CooMatrix.from_matrix(restricted)
