"""What the paper proves about the total variation, on random inputs."""

import math

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import steadyprice
from steadyprice.case import Horizon
from steadyprice_tv import TotalVariation
from support.stabilized import LinearMarket, solve_minimum

seeds = st.integers(0, 2**32 - 1)


def solve_market(market, stabilizer):
    return steadyprice.solve(market.case, steadyprice.Pipeline(stabilizers=[stabilizer]))


@given(seed=seeds)
def test_corollary_1_the_conjugate_is_the_indicator_of_bounded_partial_sums(seed):
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(2, 8))
    alpha = rng.integers(0, 4, periods - 1)
    penalty = TotalVariation(alpha=alpha).penalty(np.ones(periods), Horizon(periods))
    sums = np.append(rng.integers(-alpha, alpha + 1), 0)
    assert penalty.conjugate(np.diff(sums, prepend=0.0)) == 0
    violated_period = rng.integers(periods)
    sums[violated_period] = rng.choice([-1, 1]) * (np.append(alpha, 0)[violated_period] + 1)
    assert penalty.conjugate(np.diff(sums, prepend=0.0)) == math.inf


@settings(max_examples=8)
@given(seed=seeds)
def test_corollary_1_the_stabilized_bound_is_the_optimum_of_problem_14(seed):
    market = LinearMarket.generate(seed, periods=8, units=6)
    rng = np.random.default_rng(seed)
    alpha = rng.uniform(0, 60, 7) * (rng.random(7) > 0.2)
    shift = cp.Variable(8)
    cost, constraints = market.formulate_dispatch(market.demand - shift)
    optimum = solve_minimum(
        cost, [*constraints, cp.sum(shift) == 0, cp.abs(cp.cumsum(shift)[:-1]) <= alpha]
    )

    result = solve_market(market, TotalVariation(alpha=alpha))
    assert result.stabilized_bound == pytest.approx(optimum, rel=1e-6)
    assert (abs(result.demand_shift["energy"].cumsum()) <= np.append(alpha, 0) + 1e-6).all()


@given(seed=seeds, share=st.floats(0, 1), hours=st.sampled_from([0.25, 1.0, 3.0]))
def test_shift_option_bounds_every_period_by_equation_16(seed, share, hours):
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(1, 10))
    demand = rng.normal(100, 100, periods) * (rng.random(periods) > 0.1)
    penalty = TotalVariation(shift=share).penalty(demand, Horizon(periods, hours))
    max_shifts = np.array([penalty.value(spike) for spike in np.eye(periods)]) / hours
    assert (max_shifts <= share * abs(demand) + 1e-9).all()


def test_shift_option_bound_is_tight_for_constant_demand():
    penalty = TotalVariation(shift=0.05).penalty(np.full(5, 200.0), Horizon(5, hours=0.5))
    assert penalty.value(np.eye(5)[2]) / 0.5 == pytest.approx(10.0)


@settings(max_examples=8)
@given(seed=seeds, hours=st.sampled_from([0.5, 2.0]))
def test_reported_demand_shift_satisfies_equation_16(seed, hours):
    market = LinearMarket.generate(seed, periods=8, units=6, hours=hours)
    shares = abs(solve_market(market, "tv:shift=0.03").demand_shift["energy"]) / market.demand
    assert 0.005 < shares.max() <= 0.03 + 1e-9


@settings(max_examples=12)
@given(seed=seeds)
def test_theorem_1_the_right_weight_recovers_the_exact_prices(seed):
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(4, 12))
    step_period = int(rng.integers(2, periods))
    beta, sigma = rng.uniform(0.5, 3, 2)
    exact = (np.arange(periods) < step_period).astype(float)
    excess = rng.dirichlet(np.ones(step_period))
    deficit = rng.dirichlet(np.ones(periods - step_period))
    noise = exact + beta * np.append(excess, -deficit)  # Conditions (17) and (18).
    hessian_factor = rng.normal(size=(periods, periods)) / periods

    def evaluate_noisy(prices):
        residual = hessian_factor @ (prices - exact)
        deviation = prices - noise
        return (
            residual @ residual + sigma * deviation @ deviation
        ) / 2, hessian_factor.T @ residual + sigma * deviation

    def find_minimizer(alpha):
        pipeline = steadyprice.Pipeline(stabilizers=[TotalVariation(alpha=alpha)], tolerance=1e-9)
        return steadyprice.minimize(evaluate_noisy, np.zeros(periods), pipeline).point

    assert find_minimizer(beta * sigma) == pytest.approx(exact, abs=1e-3)
    assert find_minimizer(0.0) != pytest.approx(exact, abs=1e-2)
