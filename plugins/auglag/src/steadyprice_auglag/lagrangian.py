"""The augmented Lagrangian terms of the balances and of the flow limits."""

import numpy as np

from steadyprice.protocols import Floats, Indices, RecoveryProblem
from steadyprice.recovery import Pooling
from steadyprice_auglag.scale import ProblemScale

LIMITS_PER_ITERATION = 3
"""The most violated flow limits per period that one iteration activates."""

MAX_LIMIT_WEIGHT = 10.0
"""The largest weight of a flow limit. Much larger weights make the first schedule more costly."""


ALL_ROWS = slice(None)


class FlowLimitTerm:
    """The term `(max(μ + ρ w e, 0)² − μ²) / 2ρw` for each active flow limit, violated by e MW.

    The weight w is the inverse mean square of the limit's shift factors. So the price of a limit
    that few buses can relieve rises as fast as that of a small system with the same shortage.

    Attributes:
        pooling: The active limits.
        multipliers: μ, in currency/MWh.
        excess: e, net of any penalized overload. It is negative if the limit has slack.
        weights: w.
    """

    def __init__(self, problem: RecoveryProblem, net_demand: Floats) -> None:
        """Activate the pricing's limits. `net_demand` is each series' demand minus its supply."""
        self._case = case = problem.case
        sizes = np.abs(case.demand).mean(axis=1) + np.abs(case.demand - net_demand).mean(axis=1)
        self._bus_weights = sizes / (sizes.sum() or 1.0)
        self._set_active_limits(problem.limits, dict(problem.shadow_prices), net_demand)

    def __bool__(self) -> bool:
        return bool(len(self.excess))

    def add_violated_limits(self, net_demand: Floats, tolerance: float) -> None:
        """Activate the most violated limits, with each island's imbalance as distributed slack."""
        if (grid := self._case.grid) is None:
            return
        pooling = self.pooling
        keys = self.pooling.rows.keys
        shares = self._bus_weights[:, None] + 1e-12
        distributed_slack = (
            shares * (pooling.totals(net_demand) / pooling.totals(shares))[pooling.pools]
        )
        if len(
            violated_keys := grid.find_violated(
                net_demand - distributed_slack, keys, tolerance, LIMITS_PER_ITERATION
            )
        ):
            multipliers_by_key = dict(zip(keys.tolist(), self.multipliers.tolist(), strict=True))
            self._set_active_limits(np.union1d(keys, violated_keys), multipliers_by_key, net_demand)

    def compute_shadow_prices(self, penalty: float) -> Floats:
        """Return the term's derivative with respect to each limit's violation."""
        slopes: Floats = self.multipliers + penalty * self.weights * self.excess
        return slopes.clip(min=0.0)

    def compute_prices(self, series: Indices | slice, penalty: float) -> Floats:
        """Return the congestion component of the prices of `series`."""
        return self._accumulate_by_series(
            self.pooling.rows.ptdf[:, series], self.compute_shadow_prices(penalty)
        )

    def compute_curvatures(self, series: Indices | slice, penalty: float) -> Floats:
        """Return the term's second derivative with respect to the supply of each of `series`."""
        weights = penalty * self.weights * (self.compute_shadow_prices(penalty) > 0)
        return self._accumulate_by_series(self.pooling.rows.ptdf[:, series] ** 2, weights)

    def compute_decreases(self, series: Indices, changes: Floats, penalty: float) -> Floats:
        """Return the term's decrease for each of `changes`, of shape (changes, series, periods)."""
        curvatures = penalty * self.weights
        before = self.compute_shadow_prices(penalty)
        excess = self.excess - self._compute_flow_relief(series, changes)
        after = np.maximum(self.multipliers + curvatures * excess, 0.0)
        decreases: Floats = ((before - after) * (before + after)) @ (0.5 / curvatures)
        return decreases

    def add_supply(self, series: Indices, change: Floats) -> None:
        """Record a change of supply, of shape (series, periods)."""
        self.excess -= self._compute_flow_relief(series, change)

    def _compute_flow_relief(self, series: Indices, changes: Floats) -> Floats:
        rows = self.pooling.rows
        factors = rows.ptdf[:, series][rows.ptdf_rows].T
        relief: Floats = (factors * changes[..., rows.periods]).sum(axis=-2)
        return relief

    def _accumulate_by_series(self, factors: Floats, amounts: Floats) -> Floats:
        rows = self.pooling.rows
        return rows._replace(ptdf=factors).compute_congestion_prices(
            amounts, self._case.horizon.periods
        )

    def _set_active_limits(
        self, keys: Indices, multipliers: dict[int, float], net_demand: Floats
    ) -> None:
        self.pooling = Pooling(self._case, keys)
        rows = self.pooling.rows
        self.multipliers = np.array([multipliers.get(key, 0.0) for key in keys.tolist()])
        self.excess = rows.compute_lhs(net_demand) - rows.rhs
        self.weights = (
            1 / np.maximum(rows.ptdf**2 @ self._bus_weights, 1 / MAX_LIMIT_WEIGHT)[rows.ptdf_rows]
        )


class Lagrangian:
    """The augmented Lagrangian term `u·r + r·M r / 2` per hour, plus the flow limit term.

    r is the demand minus the supply of each *pool*: an island of connected buses, or any
    other series alone. On the pools of energy M is `ρ (I + 1 1ᵀ) / 2`: half on each, and half on
    their sum in the scenario, so that a shortage anywhere raises the price everywhere at once. On
    others it is ρ. In both cases the curvature for the supply of one pool is ρ.

    Attributes:
        penalty: ρ, in currency/MWh for each MW.
        net_demand: Each series' demand minus its supply, of shape (series, periods).
        multipliers: u, in currency/MWh, of shape (pools, periods).
        residual: r, in MW, of the same shape.
        is_energy: Whether each pool is an energy balance.
        scenario_indices: The scenario of each pool.
        congestion: The term of the limits.
    """

    def __init__(
        self, problem: RecoveryProblem, scale: ProblemScale, net_demand: Floats, penalty: float
    ) -> None:
        """Start at the problem's prices."""
        self.penalty = penalty
        self.net_demand = net_demand
        self.congestion = FlowLimitTerm(problem, net_demand)
        pooling = self.congestion.pooling
        self._pools = pooling.pools
        self.multipliers = pooling.medians(
            problem.prices - self.congestion.compute_prices(ALL_ROWS, 0.0)
        )
        self.residual = pooling.totals(net_demand)
        self._surplus = np.zeros(self.residual.shape)
        first_rows = np.unique(self._pools, return_index=True)[1]
        first_balances = [problem.case.balances[row] for row in first_rows]
        self.is_energy = scale.is_energy[first_rows]
        self.scenario_indices = scale.scenario_indices[first_rows]
        scenarios = np.arange(scale.scenario_count)[:, None]
        self._energy_sums = (self.is_energy & (self.scenario_indices == scenarios)).astype(float)
        self._is_inequality = np.array([balance.is_at_least for balance in first_balances])

    def compute_prices(self, rows: Indices | slice = ALL_ROWS) -> Floats:
        """Return the marginal value of supply to the series `rows`, in currency/MWh."""
        prices = self._compute_pool_prices(self._pools[rows])
        return (
            prices + self.congestion.compute_prices(rows, self.penalty)
            if self.congestion
            else prices
        )

    def compute_curvatures(self, rows: Indices | slice = ALL_ROWS) -> Floats:
        """Return the decrease of those prices per additional MW."""
        return self.penalty + self.congestion.compute_curvatures(rows, self.penalty)

    def compute_decreases(self, rows: Indices, changes: Floats) -> Floats:
        """Return the term's decrease for each of `changes`, of shape (changes, rows, periods)."""
        slopes = self._compute_gradient(self._pools[rows])
        floors = self._get_price_floors(self._pools[rows])
        before = np.maximum(slopes, floors)
        after = slopes - self.penalty * changes
        after = np.maximum(after, floors)
        decreases: Floats = ((before - after) * (before + after)).sum(axis=(1, 2)) / (
            2 * self.penalty
        )
        if self.congestion:
            decreases += self.congestion.compute_decreases(rows, changes, self.penalty)
        return decreases

    def add_supply(self, rows: Indices, change: Floats) -> None:
        """Record a change of supply, of shape (rows, periods)."""
        for row, row_change in zip(rows.tolist(), change, strict=True):
            self.net_demand[row] -= row_change
            self.residual[self._pools[row]] -= row_change
        if self.congestion:
            self.congestion.add_supply(rows, change)

    def apply_continuous_step(self, before: Floats, after: Floats, overloads: Floats) -> None:
        """Record the continuous block's change of supply, and its overload of each limit."""
        pooling = self.congestion.pooling
        self.net_demand -= after - before
        self.residual = pooling.totals(self.net_demand)
        self.congestion.excess = pooling.needs(self.net_demand)[pooling.balances :] - overloads
        # Reserve above the requirement can be withdrawn at no cost.
        self._surplus = np.maximum(-pooling.totals(after), 0.0) * self._is_inequality[:, None]

    def compute_max_violation(self) -> float:
        """Return the largest violation of a balance or flow limit, in MW."""
        return float(max(np.abs(self.residual).max(), self.congestion.excess.max(initial=0.0)))

    def update_multipliers(self, step: float) -> None:
        """Move the multipliers the fraction `step` of the way to the current prices."""
        self.multipliers = self.multipliers + step * (
            self._compute_pool_prices(ALL_ROWS) - self.multipliers
        )
        limits = self.congestion
        limits.multipliers += step * (
            limits.compute_shadow_prices(self.penalty) - limits.multipliers
        )

    def _compute_pool_prices(self, pools: Indices | slice) -> Floats:
        return np.maximum(self._compute_gradient(pools), self._get_price_floors(pools))

    def _compute_gradient(self, pools: Indices | slice) -> Floats:
        residual = self.residual[pools]
        system_residual = (self._energy_sums @ self.residual)[self.scenario_indices[pools]]
        effective_residual = np.where(
            self.is_energy[pools, None],
            (residual + system_residual) / 2,
            residual - self._surplus[pools],
        )
        return self.multipliers[pools] + self.penalty * effective_residual

    def _get_price_floors(self, pools: Indices | slice) -> Floats:
        return np.where(self._is_inequality[pools, None], 0.0, -np.inf)
