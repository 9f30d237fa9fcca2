"""A limit on the prices' shape, together with caps and floors that vary by period."""

import cvxpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InputError, Pipeline, solve
from steadyprice.case import Mismatch
from support.markets import build_single_bus_case, build_thermal_unit

COSTS = np.array([10.0, 35.0, 90.0])
CAPACITY = 70.0
LIMITS = {
    "tv:limit=30": lambda u: cvxpy.norm1(cvxpy.diff(u)) <= 30,
    "max-jump:limit=11": lambda u: cvxpy.norm_inf(cvxpy.diff(u)) <= 11,
    "curvature:limit=60": lambda u: cvxpy.norm1(cvxpy.diff(u, 2)) <= 60,
    "squared-jump:limit=600": lambda u: cvxpy.sum_squares(cvxpy.diff(u)) <= 600,
    "squared-curvature:limit=5": lambda u: cvxpy.sum_squares(cvxpy.diff(u, 2)) <= 5,
}


def sample_demand_and_price_bounds(seed, periods, floor_probability):
    random = np.random.default_rng(seed)
    demand = random.uniform(40, 200, periods)
    cap = random.choice([15.0, 30.0, 500.0, 500.0], periods)
    return (
        demand,
        cap,
        np.where((cap > 100) & (random.random(periods) < floor_probability), 25.0, 0.0),
    )


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(list(LIMITS)))
def test_stabilizer_limit_with_varying_caps_equals_the_direct_solve(seed, stabilizer):
    compare_with_direct_solve(
        stabilizer, *sample_demand_and_price_bounds(seed, 8, floor_probability=0.3)
    )


@pytest.mark.parametrize("stabilizer", [name for name in LIMITS if "curvature" in name])
def test_start_far_outside_a_curvature_limit_is_projected(stabilizer):
    for seed in range(12):
        compare_with_direct_solve(
            stabilizer, *sample_demand_and_price_bounds(seed, 24, floor_probability=0.15)
        )


def compare_with_direct_solve(stabilizer, demand, cap, floor):
    units = [build_thermal_unit(f"G{cost}", CAPACITY, cost) for cost in COSTS]
    case = build_single_bus_case(
        demand, units, mismatch=Mismatch(shortage_cost=cap, surplus_cost=-floor)
    )

    u = cvxpy.Variable(len(demand))
    dual = demand @ u - CAPACITY * sum(cvxpy.sum(cvxpy.pos(u - cost)) for cost in COSTS)
    direct = cvxpy.Problem(cvxpy.Maximize(dual), [LIMITS[stabilizer](u), u >= floor, u <= cap])
    direct.solve(cvxpy.CLARABEL)
    if direct.status == cvxpy.INFEASIBLE:
        with pytest.raises(InputError, match="no prices satisfy both"):
            solve(case, Pipeline(stabilizers=stabilizer))
        return
    result = solve(case, Pipeline(stabilizers=stabilizer))
    assert result.stabilized_bound == pytest.approx(direct.value, rel=2e-6)
    assert np.clip(result.prices["energy"], floor, cap) == pytest.approx(
        result.prices["energy"], abs=1e-4
    )
