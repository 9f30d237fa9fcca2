"""The active set of lazily generated flow constraints, and their multipliers.

The *congestion rent* is the maximum that the network can earn from price differences. It is finite
only at prices that are one for each island and period, plus nonnegative multipliers times PTDFs. It
is then at most the multipliers times the flow limits. That holds for any active set, so the lower
bound is valid even before every binding constraint has been generated.
"""

import logging
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.case.network.ptdf import FlowConstraints, PtdfModel
from steadyprice.dual.master.problem import Scale
from steadyprice.formulation import Formulation, load_highs
from steadyprice.formulation.coo import CooMatrix

if TYPE_CHECKING:
    from highspy import Highs


logger = logging.getLogger(__name__)

MAX_ADDED_PER_PERIOD = 5
"""Violations often share one cause, so only the largest few of each period are added at once."""

VIOLATION_TOLERANCE = 1e-8
"""The accepted violation of a flow limit, as a fraction of a typical demand."""

INACTIVE_SLACK_FRACTION = 0.02
"""A constraint is inactive only if its slack exceeds this fraction of its limit."""

SMALL_PRICE_FRACTION = 1e-2
"""Of a typical price: the unit of the multiplier LP, and the largest negligible multiplier."""

MAX_INACTIVE_ITERATIONS = 3
"""A constraint can be removed once it has been inactive for this many consecutive iterations."""

MIN_REMOVED_FRACTION = 0.1
"""Removal rebuilds the multiplier LP, so it waits until this fraction of the constraints can go."""

MISFIT_PENALTY = 1e3
"""The LP's penalty on a price residual, in multiples of the peak energy. No flow comes near it."""

MIN_COEFFICIENT = 1e-11
"""Smaller entries of a triangular PTDF factor are roundoff."""

FIT_CACHE_SIZE = 8


class PriceFit(NamedTuple):
    """Prices that are one for each island and period, plus multipliers times PTDFs.

    Attributes:
        prices: In currency/MWh, of shape (series, periods).
        keys: The sorted keys of the flow constraints with a positive multiplier.
        multipliers: Their shadow prices, in currency/MWh.
        congestion_rent: The multipliers times the limits, a proven upper bound on the rent.
    """

    prices: Floats
    keys: Indices
    multipliers: Floats
    congestion_rent: float


class _QrFactors(NamedTuple):
    """The QR factorization of one period's PTDF columns, minus their island means."""

    orthogonal: Floats
    triangular: Floats


class FlowMultiplierSolver:
    """Finds the flow multipliers that reproduce given prices, or nearby ones, at minimum rent.

    That takes an LP, since flow constraints are often linearly dependent. The prices are rebuilt
    from its solution, so the rent is valid for them however accurately the LP was solved.
    """

    def __init__(self, island_labels: Indices, hours: float, scale: Scale) -> None:
        self._island_labels = island_labels
        self._hours = hours
        self._scale = scale
        self._island_order = island_labels.argsort(kind="stable")
        self._island_sizes = np.bincount(island_labels)
        self._qr_cache: dict[bytes, _QrFactors] = {}
        self._loaded: tuple[FlowConstraints, Highs, list[tuple[int, _QrFactors]]] | None = None

    def compute_island_means(self, amounts: Floats) -> Floats:
        """Return the mean over each island of `amounts`, whose first axis is the series."""
        starts = self._island_sizes.cumsum() - self._island_sizes
        sums = np.add.reduceat(amounts[self._island_order], starts)
        means: Floats = sums / self._island_sizes[:, None]
        return means

    def subtract_island_means(self, amounts: Floats) -> Floats:
        """Return `amounts` shifted to add up to zero over each island."""
        return amounts - self.compute_island_means(amounts)[self._island_labels]

    def fit_prices(self, prices: Floats, rows: FlowConstraints) -> PriceFit:
        """Fit `prices` with multipliers of the constraints `rows`."""
        multipliers = self._solve_multipliers(prices, rows) if len(rows.keys) else np.empty(0)
        congestion = rows.compute_congestion_prices(multipliers, prices.shape[1])
        fitted = congestion + self.compute_island_means(prices - congestion)[self._island_labels]
        is_positive = multipliers > 0
        rent = self._hours * float(multipliers @ rows.rhs)
        return PriceFit(fitted, rows.keys[is_positive], multipliers[is_positive], rent)

    def _solve_multipliers(self, prices: Floats, rows: FlowConstraints) -> Floats:
        if self._loaded is None or self._loaded[0] is not rows:
            self._loaded = rows, *self._load_lp(rows)
        _, solver, period_factors = self._loaded
        count = len(rows.keys)
        price_unit = SMALL_PRICE_FRACTION * self._scale.price
        spreads = self.subtract_island_means(prices) / price_unit
        targets = np.concatenate(
            [spreads[:, period] @ qr.orthogonal for period, qr in period_factors]
        )
        columns = count + np.arange(len(targets), dtype=np.int32)
        solver.changeColsBounds(len(targets), columns, targets, targets)
        solver.run()
        values = price_unit * np.nan_to_num(np.array(solver.getSolution().col_value[:count]))
        multipliers = values.clip(min=0.0) if len(values) == count else np.zeros(count)
        # The multipliers of constraints that share an overload cannot sum to more than its cost.
        soft_rows = np.flatnonzero(rows.overload_indices >= 0)
        totals = np.bincount(
            rows.overload_indices[soft_rows], multipliers[soft_rows], len(rows.overload_costs)
        )
        exceeds_cost = totals > rows.overload_costs
        ratios = np.divide(rows.overload_costs, totals, np.ones(len(totals)), where=exceeds_cost)
        multipliers[soft_rows] *= ratios[rows.overload_indices[soft_rows]]
        return multipliers

    def _load_lp(self, rows: FlowConstraints) -> tuple[Highs, list[tuple[int, _QrFactors]]]:
        """Return the loaded LP, and each period with constraints paired with its QR factors."""
        previous_cache = self._qr_cache
        self._qr_cache = {}
        period_factors = []
        blocks = []
        order = rows.periods.argsort(kind="stable")
        periods, starts = np.unique(rows.periods[order], return_index=True)
        for period, indices in zip(periods.tolist(), np.split(order, starts[1:]), strict=True):
            key = (rows.keys[indices] - period).tobytes()
            qr = self._qr_cache[key] = (
                self._qr_cache.get(key)
                or previous_cache.get(key)
                or self._factorize_ptdf(rows.ptdf[rows.ptdf_rows[indices]].T)
            )
            nonzero = np.nonzero(np.abs(qr.triangular) > MIN_COEFFICIENT)
            shape = (len(qr.triangular), len(rows.keys))
            blocks.append(CooMatrix(nonzero[0], indices[nonzero[1]], qr.triangular[nonzero], shape))
            period_factors.append((period, qr))
        triangular = CooMatrix.stack(blocks, offset_rows=True, offset_columns=False)
        solver = load_highs(self._build_lp(rows, triangular))
        solver.setOptionValue("presolve", "off")
        solver.setOptionValue("small_matrix_value", 1e-12)
        return solver, period_factors

    def _factorize_ptdf(self, columns: Floats) -> _QrFactors:
        return _QrFactors(*np.linalg.qr(self.subtract_island_means(columns)))

    def _build_lp(self, rows: FlowConstraints, triangular: CooMatrix) -> Formulation:
        """Return the LP `triangular @ multipliers − targets = residuals`, with overload limits.

        The targets are the prices in the orthogonal basis, and are set through their bounds. Each
        residual is split into two nonnegative variables.
        """
        rank, count = triangular.shape
        scale = self._scale
        soft_rows = np.flatnonzero(rows.overload_indices >= 0)
        overload_rows = rank + rows.overload_indices[soft_rows]
        size = count + 3 * rank
        matrix = CooMatrix(
            np.concatenate([triangular.rows, np.tile(np.arange(rank), 3), overload_rows]),
            np.concatenate([triangular.columns, count + np.arange(3 * rank), soft_rows]),
            np.concatenate([triangular.values, -np.ones(2 * rank), np.ones(rank + len(soft_rows))]),
            (rank + len(rows.overload_costs), size),
        )
        rents = self._hours * rows.rhs / scale.peak_energy
        return Formulation(
            cost=100 * np.concatenate([rents, np.zeros(rank), np.full(2 * rank, MISFIT_PENALTY)]),
            quadratic=np.zeros(size),
            lower=np.zeros(size),
            upper=np.full(size, np.inf),
            integer=np.zeros(size, bool),
            matrix=matrix,
            row_lower=np.append(np.zeros(rank), np.full(len(rows.overload_costs), -np.inf)),
            row_upper=np.append(
                np.zeros(rank), rows.overload_costs / (SMALL_PRICE_FRACTION * scale.price)
            ),
            outputs=matrix,
        )


class ActiveFlowConstraints:
    """The flow constraints that are currently in the master problem.

    Net imports are in MWh and prices in currency/MWh, both of shape (series, periods).

    Attributes:
        grid: The network.
        hours: The period length.
        island_labels: The island of each series.
        rows: The active set.
    """

    def __init__(
        self, grid: PtdfModel, keys: Indices, hours: float, scale: Scale, scenario_count: int = 1
    ) -> None:
        self._max_added_per_period = MAX_ADDED_PER_PERIOD * scenario_count
        self.grid = grid
        self.hours = hours
        self.island_labels = grid.island_labels
        self._scale = scale
        self._multiplier_solver = FlowMultiplierSolver(grid.island_labels, hours, scale)
        self._fit_cache = list[PriceFit]()
        self._inactive_counts = dict[int, int]()
        self.rows = grid.build_constraints(keys)

    def fit_prices(self, prices: Floats) -> PriceFit:
        """Return a fit near `prices`. While it is cached, its own prices map to it exactly."""
        for index, fit in enumerate(self._fit_cache):
            if (fit.prices == prices).all():
                del self._fit_cache[index]
                break
        else:
            fit = self._multiplier_solver.fit_prices(prices, self.rows)
        self._fit_cache = [fit, *self._fit_cache[: FIT_CACHE_SIZE - 1]]
        return fit

    def project_prices(self, prices: Floats) -> Floats:
        """Return prices near `prices` that need multipliers only in the active set."""
        fit = self.fit_prices(prices)
        if not np.isin(fit.keys, self.rows.keys).all():
            fit = self._multiplier_solver.fit_prices(prices, self.rows)
            self._fit_cache.insert(1, fit)
        return fit.prices

    def get_required_keys(self, prices: Floats) -> Indices:
        """Return the keys of the active set and of the constraints priced at `prices`."""
        return np.union1d(self.rows.keys, self.fit_prices(prices).keys)

    def add_required_constraints(self, prices: Floats) -> None:
        """Add the constraints with a multiplier at `prices` to the active set."""
        self.rows = self.grid.build_constraints(self.get_required_keys(prices))

    def get_multipliers(self, prices: Floats) -> Floats:
        """Return the multiplier of each of `rows`, at `prices` that need no other constraint."""
        fit = self.fit_prices(prices)
        multipliers = np.zeros(len(self.rows.keys))
        multipliers[self.rows.keys.searchsorted(fit.keys)] = fit.multipliers
        return multipliers

    def balance_islands(self, net_imports: Floats) -> Floats:
        """Remove the roundoff that keeps an island's `net_imports` from adding up to zero."""
        return self._multiplier_solver.subtract_island_means(net_imports)

    def add_violated_constraints(self, net_imports: Floats) -> bool:
        """Add the constraints that `net_imports` violate most. Return whether there were any."""
        tolerance = VIOLATION_TOLERANCE * self._scale.energy / self.hours
        violated = self.grid.find_violated(
            net_imports / self.hours, self.rows.keys, tolerance, self._max_added_per_period
        )
        if len(violated):
            logger.debug("Adding %d violated flow constraints", len(violated))
            self.rows = self.grid.build_constraints(np.union1d(self.rows.keys, violated))
        return bool(len(violated))

    def compute_overload_cost(self, net_imports: Floats) -> float:
        """Return the penalty for the overloads of the active set under `net_imports`."""
        rows = self.rows
        overloads = np.zeros(len(self.rows.overload_costs))
        is_soft = rows.overload_indices >= 0
        excess = rows.compute_lhs(net_imports) - self.hours * rows.rhs
        np.maximum.at(overloads, rows.overload_indices[is_soft], excess[is_soft])
        return float(overloads @ rows.overload_costs)

    def remove_inactive_constraints(self, net_imports: Floats, centre: Floats) -> None:
        """Remove the constraints that have long been slack, and are unpriced at `centre`."""
        rows = self.rows
        scale = self._scale
        fit = self.fit_prices(centre)
        limits = self.hours * rows.rhs
        slacks = limits - rows.compute_lhs(net_imports)
        is_slack = slacks > INACTIVE_SLACK_FRACTION * (np.abs(limits) + scale.energy)
        is_priced = np.isin(
            rows.keys, fit.keys[fit.multipliers > SMALL_PRICE_FRACTION * scale.price]
        )
        inactive = rows.keys[is_slack & ~is_priced].tolist()
        self._inactive_counts = {key: self._inactive_counts.get(key, 0) + 1 for key in inactive}
        removed = [
            key for key, count in self._inactive_counts.items() if count >= MAX_INACTIVE_ITERATIONS
        ]
        if len(removed) > MIN_REMOVED_FRACTION * len(rows.keys):
            logger.debug("Removing %d inactive flow constraints", len(removed))
            self.rows = self.grid.build_constraints(np.setdiff1d(rows.keys, removed))
