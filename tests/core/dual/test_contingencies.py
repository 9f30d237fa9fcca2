"""Contingencies, interfaces and phase shifts, against an LP with a network for each contingency."""

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InfeasibleError, Pipeline, solve
from steadyprice.case import Balance, Case, Crossing, Horizon, Interface, Line, Network, Outage
from support.formats import solve_milp
from support.markets import build_thermal_unit, compute_enumerated_optimum
from support.meshes import build_random_mesh, compute_shift_factors

seeds = st.integers(0, 10**6)
SERIAL = Pipeline(workers=1)


def assert_is_optimal(result, case):
    optimum = compute_enumerated_optimum(case)
    assert result.status == "converged"
    assert optimum * (1 - 2e-6) <= result.bound <= optimum * (1 + 1e-9)


@settings(max_examples=12)
@given(seeds)
def test_bound_equals_the_lp_with_explicit_contingencies(seed):
    case = build_random_mesh(seed)
    result = solve(case, SERIAL)
    assert_is_optimal(result, case)
    assert case.network.audit(result.flows, case).violations == ()


@settings(max_examples=10)
@given(seeds)
def test_formulation_has_every_contingency_constraint(seed):
    case = build_random_mesh(seed, convex=True)
    assert solve_milp(case) == pytest.approx(compute_enumerated_optimum(case), rel=1e-8)


def test_checkpoint_resumes_with_its_flow_limits(tmp_path):
    case = build_random_mesh(3)
    path = tmp_path / "checkpoint.npz"
    assert solve(case, evolve(SERIAL, max_iterations=3), checkpoint=path).status != "converged"
    assert_is_optimal(solve(case, SERIAL, checkpoint=path, resume=True), case)


def test_warm_start_may_have_other_contingencies():
    case = build_random_mesh(4)
    fewer = evolve(case, network=evolve(case.network, outages=case.network.outages[-1:]))
    assert compute_enumerated_optimum(fewer) < compute_enumerated_optimum(case)
    for previous_case, current_case in ((case, fewer), (fewer, case)):
        assert_is_optimal(
            solve(current_case, SERIAL, warm_start=solve(previous_case, SERIAL)), current_case
        )


@settings(max_examples=6)
@given(seeds)
def test_shadow_prices_explain_every_price_difference_within_an_island(seed):
    case = build_random_mesh(seed)
    result = solve(case, SERIAL)
    network = case.network
    outaged_lines = {None: None} | {outage.name: outage.line for outage in network.outages}
    crossings = {entry.name: entry.crossings for entry in network.interfaces}
    prices = np.array(list(result.prices.values()))
    for limit in result.binding_limits:
        factors = compute_shift_factors(case, outaged_lines[limit.outage])
        for entry in crossings.get(limit.line, [Crossing(limit.line)]):
            weight = limit.direction * limit.shadow_price * entry.weight
            prices[:, limit.period - 1] += weight * factors[entry.line]
    is_second_island = np.array([name.startswith("energy:b") for name in case.series])
    for island in (prices[is_second_island], prices[~is_second_island]):
        assert island == pytest.approx(np.broadcast_to(island[:1], island.shape), abs=5e-3)


def build_parallel_line_case(demand=150, **fields):
    """Cheap power flows over two parallel lines, and one of them is a contingency."""
    lines = [
        Line(name=name, source="a", target="b", susceptance=1, **{"limit": 80} | fields)
        for name in ("one", "two")
    ]
    return Case(
        horizon=Horizon(1),
        balances=[Balance("energy:a", 0), Balance("energy:b", demand)],
        units=[
            build_thermal_unit("cheap", 300, 10, bus="a"),
            build_thermal_unit("dear", 60, 50, bus="b"),
        ],
        network=Network(lines=lines, outages=[Outage(name="storm", line="two")]),
    )


def test_binding_limit_has_its_line_contingency_period_and_shadow_price():
    result = solve(build_parallel_line_case(emergency_limit=100), SERIAL)
    (limit,) = result.binding_limits
    assert (limit.line, limit.outage, limit.period) == ("one", "storm", 1)
    assert (limit.direction * limit.limit, limit.shadow_price) == pytest.approx((100, 40), rel=1e-4)
    assert result.bound == pytest.approx(100 * 10 + 50 * 50, rel=1e-6)


def test_demand_without_a_secure_schedule_is_infeasible():
    with pytest.raises(InfeasibleError, match=r'"energy:b" cannot be met in period 1'):
        solve(build_parallel_line_case(), SERIAL)


@pytest.mark.parametrize(
    ("fields", "violations", "cost"),
    [
        ({}, ['line "one": flow of 120 is above its limit after outage "storm" (80)'], 0),
        ({"emergency_limit": 120}, [], 0),
        ({"emergency_limit": np.inf}, [], 0),
        ({"monitored": False}, [], 0),
        ({"limit": 50, "overload_cost": 2, "emergency_limit": 90}, [], 2 * 30 + 2 * 10),
        ({"limit": 50, "overload_cost": 2, "emergency_cost": 3}, [], 2 * 2 * 10 + 3 * 70),
    ],
)
def test_audit_checks_every_contingency(fields, violations, cost):
    case = build_parallel_line_case(**fields)
    audit = case.network.audit({name: np.array([60.0]) for name in ("one", "two")}, case)
    assert list(audit.violations) == [f"{entry} in period 1" for entry in violations]
    assert np.sum(audit.cost) == pytest.approx(cost)


def test_infinite_interface_limit_does_not_bind():
    case = build_parallel_line_case(monitored=False)
    crossings = [Crossing("one"), Crossing("two")]
    interface = Interface(name="gate", crossings=crossings, min_flow=-np.inf, max_flow=[np.inf])
    case = evolve(case, network=evolve(case.network, interfaces=[interface]))
    assert solve(case, SERIAL).bound == pytest.approx(150 * 10, rel=1e-6)
