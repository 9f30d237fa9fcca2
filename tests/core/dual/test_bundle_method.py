"""The bundle method against direct LPs and known optima."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InputError, Pipeline, minimize, read_case, solve
from steadyprice.case import Mismatch, RenewableUnit, Tier
from steadyprice.dual.cut_models.cuts import PRUNE_CONSERVATIVE, Bundle, Cuts
from steadyprice.dual.master.solvers import chain as solvers
from steadyprice.protocols import Answers
from support.markets import (
    build_random_market,
    build_single_bus_case,
    build_thermal_unit,
    compute_enumerated_optimum,
)

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 4))
def test_bound_is_the_convex_hull_optimum(seed, periods):
    case = build_random_market(seed, periods=periods)
    result = solve(case)
    optimum = compute_enumerated_optimum(case)
    assert result.status == "converged"
    assert optimum * (1 - 1e-6) <= result.bound <= optimum * (1 + 1e-9)
    assert result.oracle_error == 0
    assert (result.prices["reserve"] >= 0).all()


@settings(max_examples=8)
@given(seeds)
def test_aggregated_cuts_reach_the_same_bound(seed):
    case = build_random_market(seed)
    result = solve(case, Pipeline(aggregate=True))
    assert result.bound == pytest.approx(compute_enumerated_optimum(case), rel=1e-6)


@pytest.mark.parametrize(
    ("cost_factor", "power_factor"), [(1e-4, 1), (1e6, 1), (1, 1e3), (1e-4, 1e3)]
)
@pytest.mark.parametrize("buses", [1, 3])
def test_units_of_measure_only_scale_the_prices(cost_factor, power_factor, buses):
    plain = solve(build_random_market(3, buses=buses))
    scaled = solve(
        build_random_market(3, buses=buses, cost_factor=cost_factor, power_factor=power_factor)
    )
    assert scaled.bound == pytest.approx(cost_factor * plain.bound, rel=1e-6)
    for name, prices in plain.prices.items():
        assert scaled.prices[name] * power_factor / cost_factor == pytest.approx(prices, abs=1e-3)


@pytest.mark.parametrize(
    ("mismatch", "prices", "bound"),
    [
        (Mismatch(shortage_cost=900, surplus_cost=30), [-30, 10, 900], 300 + 300 + 1000 + 27_000),
        (
            Mismatch(
                shortage_tiers=[Tier(20, 200)], shortage_cost=900, surplus_tiers=[Tier(15, 4)]
            ),
            [-4, 10, 900],
            40 + 300 + 1000 + 4000 + 9000,
        ),
        (Mismatch(quadratic=2), [-20, 10, 60], 100 + (250 + 25) + (1000 + 900)),
    ],
    ids=["linear", "piecewise", "quadratic"],
)
def test_mismatch_cost_sets_the_price_of_an_unmet_balance(mismatch, prices, bound):
    units = [
        build_thermal_unit("G", 100, 10),
        RenewableUnit(name="river", min_output=20, max_output=20),
    ]
    result = solve(
        build_single_bus_case([10, 50, 150], units, mismatch=mismatch), Pipeline(tolerance=1e-9)
    )
    assert result.prices["energy"] == pytest.approx(prices, abs=1e-2)
    assert result.bound == pytest.approx(bound, rel=1e-8)


def test_market_of_exact_units_needs_no_oracle():
    units = [RenewableUnit(name=str(cost), max_output=50, cost=cost) for cost in (0, 20, 35)]
    result = solve(build_single_bus_case([30, 70, 120], units, hours=0.25))
    assert result.prices["energy"] == pytest.approx([0, 20, 35], abs=1e-4)
    assert result.bound == pytest.approx(0.25 * (400 + 1000 + 700))


@pytest.mark.parametrize("name", ["piqp", "interior-point", "clarabel"])
def test_master_solver_takes_over_when_all_others_fail(monkeypatch, name):
    solver_chain = [
        entry if entry.name == name else entry._replace(solve=lambda *_: None)
        for entry in solvers.SOLVERS
    ]
    monkeypatch.setattr(solvers, "SOLVERS", solver_chain)
    for buses in (1, 3):
        case = build_random_market(5, buses=buses)
        result = solve(case)
        assert result.bound == pytest.approx(compute_enumerated_optimum(case), rel=1e-6)
        assert list(result.master_solvers) == [name]


def test_step_is_shortened_when_every_solver_fails(monkeypatch, caplog):
    caplog.set_level("INFO", "steadyprice")
    solve_qp = solvers.SolverChain.solve
    call_counter = iter(range(10**6))
    monkeypatch.setattr(
        solvers.SolverChain, "solve", lambda *a: solve_qp(*a) if next(call_counter) else None
    )
    case = build_random_market(5)
    assert solve(case).bound == pytest.approx(compute_enumerated_optimum(case), rel=1e-6)

    assert "The master problem failed; retrying with the step times 0.01" in caplog.messages


def test_log_names_the_start_and_the_reason_for_stopping(caplog):
    caplog.set_level("INFO", "steadyprice.dual")
    solve(build_random_market(5, buses=3), Pipeline(max_iterations=2))
    assert "No start from the LP relaxation" in caplog.text
    assert "Starting from the prices of an economic dispatch of the offers" in caplog.messages
    assert "The bundle method stopped after 2 iterations: iteration_limit" in caplog.messages


def test_pruning_respects_the_capacity_and_keeps_active_cuts():
    count = 50
    slopes = np.arange(count, dtype=float).reshape(count, 1, 1)
    component_indices = np.zeros(count, int)
    series = np.zeros((count, 1), int)
    bundle = Bundle(
        Cuts(component_indices, series, slopes, np.zeros(count), np.full(count, None)), 5
    )
    weights = np.linspace(1, 0, count)
    bundle.prune_cuts(weights / weights.sum(), np.array([49]), PRUNE_CONSERVATIVE)
    assert bundle.cuts.slopes.ravel().tolist() == [0, 1, 2, 3, 49]


@settings(max_examples=15)
@given(seeds, st.sampled_from([0.001, 0.03, 0.2]), st.booleans(), st.booleans(), st.booleans())
def test_noisy_oracle_ends_within_its_error_of_the_optimum(seed, error, redraw, fixed, aggregate):
    """Inequality (6) of the paper, and bound ≤ true value ≤ estimate at the returned prices."""
    case = build_random_market(seed, periods=2)
    result = solve(
        case,
        Pipeline(
            oracles={"name": "noisy", "error": error, "seed": seed, "redraw": redraw},
            accuracy="fixed" if fixed else "on-demand",
            aggregate=aggregate,
        ),
    )
    true_value = solve(case, Pipeline(max_iterations=1), warm_start=result).bound
    optimum = compute_enumerated_optimum(case)
    assert result.status == "noise_limited"
    assert result.bound - 1e-9 * optimum <= true_value <= result.estimate + 1e-9 * optimum
    assert optimum - result.oracle_error - 1e-5 * optimum <= true_value <= optimum * (1 + 1e-9)


def test_noise_is_detected_and_does_not_cause_cycling(caplog):
    caplog.set_level("INFO", "steadyprice")
    pipeline = Pipeline(oracles="noisy:error=0.15,redraw=true", accuracy="fixed")
    result = solve(read_case("example:synthetic"), pipeline)
    assert result.status == "noise_limited"
    assert result.iterations < 200
    assert any(iteration.noisy for iteration in result.history)
    assert "Noise attenuation" in caplog.text


def compute_maxquad(point):
    """The test function of Lemaréchal and Mifflin: the maximum of five convex quadratics."""
    i, j = np.indices((10, 10)) + 1
    best = (-np.inf, None)
    for k in range(1, 6):
        matrix = np.triu(np.exp(i / j) * np.cos(i * j) * np.sin(k), 1)
        matrix += matrix.T
        matrix += np.diag(i[:, 0] / 10 * abs(np.sin(k)) + np.abs(matrix).sum(axis=1))
        linear = np.exp(i[:, 0] / k) * np.sin(i[:, 0] * k)
        value = point @ matrix @ point - linear @ point
        best = max(best, (value, 2 * matrix @ point - linear), key=lambda entry: entry[0])
    return best


class MaxquadOracle:
    vectorized = True

    def accepts(self, unit, horizon):
        return True

    def prepare(self, units, horizon):
        return self

    def answer(self, query):
        point = query.prices[0, 0]
        value, slope = compute_maxquad(point)
        return Answers(
            outputs=slope[None, None],
            costs=np.array([slope @ point - value]),
            bounds=np.array([-value]),
            commitments=[np.empty(0, np.int32)],
        )


@pytest.mark.parametrize("function", [compute_maxquad, MaxquadOracle()], ids=["function", "oracle"])
def test_maxquad_is_minimized_without_a_case(function):
    minimum = minimize(function, np.ones(10))
    assert minimum.status == "converged"
    assert minimum.value == pytest.approx(-0.8414083, abs=1e-6)
    assert compute_maxquad(minimum.point)[0] == pytest.approx(minimum.value)


def test_unbounded_function_is_reported():
    with pytest.raises(InputError, match="no minimum"):
        minimize(lambda point: (point.sum(), np.ones(2)), [0.0, 0.0])


def test_reserve_without_demand_has_price_zero():
    units = [
        build_thermal_unit("A", 100, 10, min_output=30, no_load=200),
        build_thermal_unit("B", 80, 35),
    ]
    result = solve(build_single_bus_case([20, 150, 170], units, reserve=[0, 0, 5]))
    assert result.prices["reserve"][:2].tolist() == [0, 0]


def test_tiny_shortage_in_a_large_market_sets_the_price():
    units = [build_thermal_unit("A", 30_000, 20), build_thermal_unit("B", 20_000, 40)]
    case = build_single_bus_case(
        [40_000] * 47 + [50_000.3], units, mismatch=Mismatch(shortage_cost=1e4)
    )
    assert solve(case).prices["energy"][-1] == pytest.approx(1e4, rel=0.02)
