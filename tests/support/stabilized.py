"""The paper's Example 2, with problems (9) and (10) written straight from it for CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from attrs import frozen

import steadyprice
from steadyprice.case import Balance, Case, CostPoint, Horizon, ThermalUnit

ORDER_AND_NORM = {
    "tv": (1, "sum"),
    "max-jump": (1, "max"),
    "squared-jump": (1, "squares"),
    "curvature": (2, "sum"),
    "max-curvature": (2, "max"),
    "squared-curvature": (2, "squares"),
}


@frozen
class LinearMarket:
    """Units with linear costs by period, and no constraint but their capacity."""

    costs: np.ndarray
    capacities: np.ndarray
    demand: np.ndarray
    hours: float = 1.0

    @classmethod
    def generate(cls, seed, periods=14, units=18, hours=1.0):
        rng = np.random.default_rng(seed)
        costs = np.geomspace(5, 400, units)[:, None] * rng.uniform(0.8, 1.2, (units, periods))
        capacities = rng.uniform(50, 150, units)
        return cls(costs, capacities, capacities.sum() * rng.uniform(0.3, 0.9, periods), hours)

    @property
    def case(self):
        units = [
            ThermalUnit(
                name=f"G{index}",
                max_output=capacity,
                cost_curve=[CostPoint(0, 0), CostPoint(capacity, costs * capacity)],
                reserve=None,
            )
            for index, (costs, capacity) in enumerate(zip(self.costs, self.capacities, strict=True))
        ]
        horizon = Horizon(len(self.demand), self.hours)
        return Case(horizon=horizon, balances=[Balance("energy", self.demand)], units=units)

    def compute_dual_value(self, prices):
        """Expression (8), of an array or a CVXPY variable."""
        profits = sum(
            capacity * cp.sum(cp.pos(prices - costs))
            for costs, capacity in zip(self.costs, self.capacities, strict=True)
        )
        return self.hours * (self.demand @ prices - profits)

    def formulate_dispatch(self, demand):
        """The cost and the constraints of serving a demand."""
        power = cp.Variable(self.costs.shape, nonneg=True)
        constraints = [power <= self.capacities[:, None], cp.sum(power, axis=0) == demand]
        return self.hours * cp.sum(cp.multiply(self.costs, power)), constraints


@frozen
class ReferencePenalty:
    """A stabilizer by its definition."""

    order: int
    norm: str
    alpha: np.ndarray
    limit: float | None = None

    @property
    def matrix(self):
        return np.diff(np.eye(len(self.alpha) + self.order), self.order, axis=0)

    def formulate_norm(self, prices):
        differences = self.matrix @ prices
        if self.norm == "squares":
            return self.alpha @ cp.square(differences)
        return cp.norm(cp.multiply(self.alpha, differences), 1 if self.norm == "sum" else "inf")

    def formulate_penalty(self, prices):
        """S, as a cost and constraints."""
        if self.limit is None:
            return self.formulate_norm(prices), []
        return 0, [self.formulate_norm(prices) <= self.limit]

    def formulate_conjugate(self, shift):
        """S*, as a cost and constraints, from the dual norm."""
        dual = cp.Variable(len(self.alpha))
        scale = np.sqrt(self.alpha) if self.norm == "squares" else self.alpha
        image = shift == self.matrix.T @ cp.multiply(scale, dual)
        if self.norm == "squares" and self.limit is None:
            return cp.sum_squares(dual) / 4, [image]
        if self.norm == "squares":
            return np.sqrt(self.limit) * cp.norm(dual, 2), [image]
        size = cp.norm(dual, "inf" if self.norm == "sum" else 1)
        return (0, [image, size <= 1]) if self.limit is None else (self.limit * size, [image])


def solve_minimum(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


def minimize_sum(pieces):
    return solve_minimum(
        sum(cost for cost, _ in pieces), [row for _, rows in pieces for row in rows]
    )


def solve_stabilized_dual(market, terms):
    """The optimum of (9), with the sign of a cost."""
    prices = cp.Variable(len(market.demand))
    return -minimize_sum(
        [
            (-market.compute_dual_value(prices), []),
            *(term.formulate_penalty(prices) for term in terms),
        ]
    )


def solve_stabilized_primal(market, terms):
    """The optimum of (10)."""
    shifts = [cp.Variable(len(market.demand)) for _ in terms]
    pieces = [term.formulate_conjugate(shift) for term, shift in zip(terms, shifts, strict=True)]
    return minimize_sum(
        [*pieces, market.formulate_dispatch(market.demand - sum(shifts) / market.hours)]
    )


def build_random_penalty(name, constrained, periods=14, seed=0):
    """A term that binds on a random market, with some weights zero, and its settings."""
    order, norm = ORDER_AND_NORM[name]
    rng = np.random.default_rng(seed)
    alpha = rng.uniform(0.5, 1.5, periods - order) * (rng.random(periods - order) > 0.15)
    alpha *= 1 if constrained else {"sum": 40, "max": 300, "squares": 1}[norm]
    limit = {"sum": 200.0, "max": 30.0, "squares": 4000.0}[norm] if constrained else None
    return ReferencePenalty(order, norm, alpha, limit), {
        "name": name,
        "alpha": alpha.tolist(),
        "limit": limit,
    }


def assert_solves_the_stabilized_problems(name, constrained, **settings):
    """Compare a run with (9) and (10), and check Fenchel-Young at the prices and shift returned."""
    market = LinearMarket.generate(seed=len(name), hours=0.5)
    term, stabilizer = build_random_penalty(name, constrained)
    pipeline = steadyprice.Pipeline(stabilizers=[stabilizer], **settings)
    result = steadyprice.solve(market.case, pipeline)

    assert result.status == "converged"
    assert result.stabilized_bound == pytest.approx(solve_stabilized_dual(market, [term]), rel=1e-6)
    assert result.stabilized_bound == pytest.approx(
        solve_stabilized_primal(market, [term]), rel=1e-6
    )
    assert result.stabilized_bound < 0.999 * solve_minimum(
        *market.formulate_dispatch(market.demand)
    )

    prices = result.prices["energy"]
    shift = market.hours * result.demand_shift["energy"]
    size = float(term.formulate_norm(cp.Constant(prices)).value)
    assert size <= term.limit * (1 + 1e-7) if constrained else size == pytest.approx(result.penalty)
    penalty = pipeline.stabilizers[0].penalty(market.demand, market.case.horizon)
    assert result.penalty + penalty.conjugate(shift) == pytest.approx(
        prices @ shift, abs=1e-6 * result.estimate
    )


def assert_prices_short_horizon(name, constrained, periods):
    """A horizon that is too short to have a difference must give the plain optimum."""
    market = LinearMarket.generate(seed=3, periods=periods, units=6)
    order, norm = ORDER_AND_NORM[name]
    term = ReferencePenalty(
        order, norm, np.full(max(periods - order, 0), 2.0), 1.0 if constrained else None
    )
    pipeline = steadyprice.Pipeline(stabilizers=[{"name": name, "alpha": 2, "limit": term.limit}])
    optimum = solve_stabilized_dual(market, [term] if periods > order else [])
    assert steadyprice.solve(market.case, pipeline).stabilized_bound == pytest.approx(optimum)
