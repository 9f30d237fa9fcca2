"""Each norm and order against its definition."""

import math

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice.case import Horizon
from steadyprice.formulation import solve_convex
from steadyprice.penalties import DifferenceStabilizer
from support.stabilized import ReferencePenalty, solve_minimum

seeds = st.integers(0, 2**32 - 1)
orders = pytest.mark.parametrize("order", [1, 2, 3])
norms = pytest.mark.parametrize("norm", ["sum", "max", "squares"])
limits = pytest.mark.parametrize("limit", [None, 0.0, 7.0])


def build_penalty(order, norm, periods, **options):
    stabilizer = type("Custom", (DifferenceStabilizer,), {"order": order, "norm": norm})
    return stabilizer(**options).penalty(np.full(periods, 100.0), Horizon(periods))


def sample_penalty(rng, order, norm, limit, periods=None):
    periods = periods or int(rng.integers(order + 1, 30))
    alpha = rng.uniform(0.1, 5, periods - order) * (rng.random(periods - order) > 0.2)
    penalty = build_penalty(order, norm, periods, alpha=alpha, limit=limit)
    return ReferencePenalty(order, norm, alpha, limit), penalty, rng.normal(0, 10, periods)


@orders
@norms
@settings(max_examples=10)
@given(seed=seeds)
def test_value_and_subgradient_follow_the_definition(order, norm, seed):
    rng = np.random.default_rng(seed)
    reference, penalty, prices = sample_penalty(rng, order, norm, None)
    prices = prices.round(-1)  # Ties put the prices on kinks.
    assert penalty.value(prices) == pytest.approx(
        reference.formulate_norm(cp.Constant(prices)).value
    )
    for other in prices + rng.normal(size=(10, len(prices))):
        linear_change = penalty.subgradient(prices) @ (other - prices)
        assert penalty.value(other) >= penalty.value(prices) + linear_change - 1e-9


@orders
@norms
@limits
def test_proximal_step_and_conjugate_equal_a_direct_solve(order, norm, limit):
    reference, penalty, target = sample_penalty(
        np.random.default_rng(order), order, norm, limit, periods=12
    )
    step = 0.7
    shift = cp.Variable(12)
    cost, constraints = reference.formulate_conjugate(shift)
    optimum = solve_minimum(cost + cp.sum_squares(shift - target) / (2 * step), constraints)

    actual = penalty.conjugate_prox(target, step)
    value = penalty.conjugate(actual) + ((actual - target) ** 2).sum() / (2 * step)
    assert value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("order", [1, 2])
@norms
@limits
@settings(max_examples=8)
@given(seed=seeds, scale=st.sampled_from([1e-3, 1.0, 1e4]), step=st.sampled_from([0.01, 1.0, 50.0]))
def test_prox_satisfies_moreau_decomposition(order, norm, limit, seed, scale, step):
    _, penalty, target = sample_penalty(np.random.default_rng(seed), order, norm, limit)
    target *= scale
    shift = penalty.conjugate_prox(target, step)
    prices = (target - shift) / step
    prices = prices if limit is None else penalty.admit(prices)
    assert penalty.value(prices) + penalty.conjugate(shift) == pytest.approx(
        prices @ shift, abs=1e-7 * target @ target / step
    )


@orders
@norms
@limits
def test_formulation_cost_equals_conjugate(order, norm, limit):
    _, penalty, target = sample_penalty(np.random.default_rng(5), order, norm, limit, periods=10)
    shift = penalty.conjugate_prox(target, 1.0) / 2
    formulation = penalty.formulate()
    min_cost = formulation.cost_of(solve_convex(formulation.serving(shift)).values)
    assert min_cost == pytest.approx(penalty.conjugate(shift), abs=1e-5)


@norms
@limits
def test_conjugate_tolerates_rounding_but_not_net_energy(norm, limit):
    rng = np.random.default_rng(1)
    _, penalty, target = sample_penalty(rng, 2, norm, limit, periods=24)
    shift = penalty.conjugate_prox(100 * target, 1.0)
    assert math.isfinite(penalty.conjugate(shift + 1e-9 * rng.normal(size=24)))
    assert penalty.conjugate(shift + 0.01) == math.inf
    assert penalty.conjugate(np.full(24, np.nan)) == math.inf


@orders
@norms
@pytest.mark.parametrize("limit", [0.0, 7.0])
@settings(max_examples=10)
@given(seed=seeds)
def test_admit_satisfies_limit_and_preserves_mean_and_range(order, norm, limit, seed):
    reference, penalty, prices = sample_penalty(np.random.default_rng(seed), order, norm, limit)
    admitted = penalty.admit(prices)
    assert reference.formulate_norm(cp.Constant(admitted)).value <= limit + 1e-7
    assert penalty.value(admitted) == 0
    assert admitted.mean() == pytest.approx(prices.mean())
    assert prices.min() - 1e-9 <= admitted.min() <= admitted.max() <= prices.max() + 1e-9
    assert penalty.admit(admitted) is admitted


def test_admit_with_zero_limit_preserves_unweighted_jumps_and_slopes():
    noise = 1e-6 * np.random.default_rng(0).normal(size=4)
    step = np.array([10.0, 10, 50, 50]) + noise
    ramp = np.array([10.0, 20, 30, 40]) + noise
    stepped = build_penalty(1, "sum", 4, alpha=[1, 0, 1], limit=0.0)
    straight = build_penalty(2, "sum", 4, limit=0.0)
    assert stepped.value(step) == straight.value(ramp) == math.inf
    assert stepped.admit(step) == pytest.approx(step, abs=1e-5)
    assert straight.admit(ramp) == pytest.approx(ramp, abs=1e-5)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("norm", ["sum", "max"])
@given(seed=seeds)
def test_weights_within_bounds_shift_by_allowance(order, norm, seed):
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(1, 12))
    demand = rng.normal(100, 100, periods) * (rng.random(periods) > 0.1)
    stabilizer_type = type("Custom", (DifferenceStabilizer,), {"order": order, "norm": norm})
    stabilizer = stabilizer_type(alpha=stabilizer_type().weights_within(0.02 * 0.25 * abs(demand)))
    penalty = stabilizer.penalty(demand, Horizon(periods, hours=0.25))
    shift = penalty.subgradient(rng.normal(size=periods)) / 0.25
    assert (abs(shift) <= 0.02 * abs(demand) + 1e-12).all()
