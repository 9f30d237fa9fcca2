"""The PTDF form of the balances: one row per island and period, plus selected flow limits."""

from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS, FlowConstraints
from steadyprice.formulation import Formulation, join
from steadyprice.formulation.coo import CooMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


SHIFT_FACTOR_TOL = 1e-11
"""Smaller shift factors are round-off from the PTDF solve, and are set to zero."""


class Pooling:
    """Maps nodal balances to the far fewer *pooled rows* of the PTDF form.

    The first rows are the balances of the pools, by pool and then by period. A pool is an island
    of connected buses, or any other series alone. Each further row is a flow limit. Its
    right-hand side is the MW by which the demand alone would violate the limit, which the supply
    must offset. Without lines, the pooled rows are the case's balances.

    Attributes:
        pools: The pool index of each series.
        rows: The flow limits, with their shift factors.
        balances: The number of balance rows.
        size: The number of pooled rows.
    """

    def __init__(self, case: Case, keys: Indices = NO_LIMIT_KEYS) -> None:
        """Include the flow limits of `case.grid` with these ascending `keys`."""
        self._grid = case.grid
        self._horizon = case.horizon
        self.pools = np.arange(len(case.series)) if case.grid is None else case.grid.island_labels
        self._pool_sizes = np.bincount(self.pools)
        empty = np.empty(0)
        self.rows = FlowConstraints(
            NO_LIMIT_KEYS,
            np.empty((0, len(self.pools))),
            NO_LIMIT_KEYS,
            NO_LIMIT_KEYS,
            empty,
            NO_LIMIT_KEYS,
            empty,
        )
        if case.grid is not None and len(keys):
            # Any bus of a balanced island can be the slack bus. The median gives most zeros.
            rows = case.grid.build_constraints(keys)
            factors = rows.ptdf - self.medians(rows.ptdf.T)[self.pools].T
            self.rows = rows._replace(
                ptdf=np.where(np.abs(factors) > SHIFT_FACTOR_TOL, factors, 0.0)
            )
        self.balances = len(self._pool_sizes) * case.horizon.periods
        self.size = self.balances + len(self.rows.keys)

    def totals(self, amounts: Floats) -> Floats:
        """Sum `amounts`, which has one row per series, over each pool."""
        totals = np.zeros((len(self._pool_sizes), amounts.shape[1]))
        np.add.at(totals, self.pools, amounts)
        return totals

    def medians(self, amounts: Floats) -> Floats:
        """Return the median of `amounts`, which has one row per series, over each pool."""
        medians = np.empty((len(self._pool_sizes), amounts.shape[1]))
        medians[self.pools] = amounts
        for pool in np.flatnonzero(self._pool_sizes > 1):
            medians[pool] = np.median(amounts[self.pools == pool], axis=0)
        return medians

    def needs(self, demand: Floats) -> Floats:
        """Return the pooled rows' right-hand sides for `demand`, in MW by series and period."""
        return np.append(self.totals(demand), self.rows.compute_lhs(demand) - self.rows.rhs)

    def prices(self, duals: Floats) -> Floats:
        """Convert the pooled rows' `duals` to LMPs of shape (series, periods)."""
        periods = self._horizon.periods
        pool_prices = duals[: self.balances].reshape(-1, periods)[self.pools]
        return pool_prices + self.rows.compute_congestion_prices(duals[self.balances :], periods)

    def on_balances(self, prices: Floats) -> Floats:
        """Return duals for the pooled rows: the median of `prices` for a pool, 0 for a limit."""
        return np.append(self.medians(prices), np.zeros(len(self.rows.keys)))

    def overloads(self, delivered: Floats) -> Floats:
        """Return the overloads, in MW, that the net withdrawals `delivered` cause."""
        rows = self.rows
        overloads = np.zeros(len(self.rows.overload_costs))
        soft_limits = rows.overload_indices >= 0
        np.maximum.at(
            overloads,
            rows.overload_indices[soft_limits],
            (rows.compute_lhs(delivered) - rows.rhs)[soft_limits],
        )
        return overloads

    def supplying(self, problem: Formulation) -> Formulation:
        """Return `problem` with one output per pooled row, instead of per series and period.

        A variable is appended for each overload that a soft limit allows.
        """
        if self._grid is None:
            return problem
        pooled = evolve(problem, outputs=self._pool_outputs(problem.outputs))
        return (
            join([pooled, self._formulate_overloads()]) if len(self.rows.overload_costs) else pooled
        )

    def serving(self, supplying: Formulation, demand: Floats) -> Formulation:
        """Append the pooled rows for `demand` to a problem that `supplying` returned."""
        served = supplying.serving(self.needs(demand))
        upper = served.row_upper.copy()
        upper[len(upper) - len(self.rows.keys) :] = np.inf
        return evolve(served, row_upper=upper)

    def _pool_outputs(self, outputs: csr_array) -> csr_array:
        from scipy.sparse import csr_array

        rows = self.rows
        periods = self._horizon.periods
        nonempty_rows = np.flatnonzero(np.diff(outputs.indptr))
        series, period = np.divmod(nonempty_rows, periods)
        buses = np.unique(series)
        factors = csr_array(rows.ptdf[:, buses])[rows.ptdf_rows].tocoo()
        limit_rows = self.balances + factors.row.astype(np.intp)
        pooled_rows = np.append(self.pools[series] * periods + period, limit_rows)
        nodal_rows = np.append(
            nonempty_rows, buses[factors.col] * periods + rows.periods[factors.row]
        )
        weights = np.append(np.ones(len(nonempty_rows)), factors.data)
        pooled: csr_array = (
            CooMatrix(pooled_rows, nodal_rows, weights, (self.size, outputs.shape[0])).csr @ outputs
        )
        return pooled

    def _formulate_overloads(self) -> Formulation:
        soft_limits = np.flatnonzero(self.rows.overload_indices >= 0)
        costs = self.rows.overload_costs
        outputs = CooMatrix(
            self.balances + soft_limits,
            self.rows.overload_indices[soft_limits],
            np.ones(len(soft_limits)),
            (self.size, len(costs)),
        )
        return build_slack_formulation(outputs, self._horizon.hours * costs)


def build_slack_formulation(outputs: CooMatrix, costs: Floats) -> Formulation:
    """Return nonnegative variables with the given `outputs` and `costs`, and no rows."""
    size = len(costs)
    empty = np.empty(0)
    return Formulation(
        cost=costs,
        quadratic=np.zeros(size),
        lower=np.zeros(size),
        upper=np.full(size, np.inf),
        integer=np.zeros(size, bool),
        matrix=CooMatrix(NO_LIMIT_KEYS, NO_LIMIT_KEYS, empty, (0, size)),
        row_lower=empty,
        row_upper=empty,
        outputs=outputs,
    )
