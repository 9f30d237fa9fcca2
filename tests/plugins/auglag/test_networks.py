"""Both recoveries on meshed networks, against a MILP with all contingency limits."""

import pytest

from steadyprice import Pipeline, check, solve
from steadyprice.case import Balance, Case, Horizon, Line, Mismatch, Network
from steadyprice.testing.reference import compute_optimum
from steadyprice.testing.samples import SampleTotalVariation
from steadyprice_auglag import AugmentedLagrangian, continuous, polish
from support.markets import build_thermal_unit, compute_enumerated_optimum
from support.meshes import build_random_mesh

RECOVERIES = ("augmented-lagrangian", "primal-proximal")


def solve_and_check(case, recovery, **settings):
    result = solve(case, Pipeline(recovery=recovery, workers=1, tolerance=1e-8, **settings))
    assert check(case, result).violations == ()
    return result


@pytest.mark.parametrize("seed", range(8))
def test_schedule_is_optimal_and_uplift_equals_duality_gap(seed):
    case = build_random_mesh(seed)
    result = solve_and_check(case, f"{RECOVERIES[seed // 2 % 2]}:gap=0")
    objective = result.schedule.objective
    assert objective == pytest.approx(compute_enumerated_optimum(case, integer=True))
    assert result.settlement.uplift == pytest.approx(objective - result.bound, abs=1e-2)


@pytest.mark.parametrize("seed", range(2))
def test_nodal_shifts_respect_flow_limits(seed):
    case = build_random_mesh(seed)
    stabilizers = [SampleTotalVariation(alpha=3.0)]
    result = solve(case, Pipeline(recovery=RECOVERIES[seed], stabilizers=stabilizers, workers=1))
    schedule = result.stabilized_schedule
    assert check(case, result, stabilizers)
    assert schedule.objective == pytest.approx(compute_optimum(case, stabilizers), rel=1e-4)
    assert any(shift.any() for shift in schedule.demand_shift.values())
    gap = result.schedule.objective - result.bound
    assert result.settlement.uplift == pytest.approx(gap, abs=1e-2)


def test_polish_is_near_optimal_with_small_neighbourhoods(monkeypatch):
    monkeypatch.setattr(polish, "CORE_SIZE", 6)
    monkeypatch.setattr("steadyprice.recovery.dispatch.MAX_CANDIDATES_PER_PERIOD", 0)
    case = build_random_mesh(5)
    result = solve_and_check(case, AugmentedLagrangian(lp_prices=False))
    assert result.schedule.objective <= 1.01 * compute_enumerated_optimum(case, integer=True)


def test_continuous_qp_size_is_independent_of_bus_count(monkeypatch):
    def measure_max_qp_size(buses):
        sizes = []
        solver = continuous.solve_convex
        with monkeypatch.context() as patch:
            patch.setattr(
                continuous, "solve_convex", lambda qp, *a: sizes.append(qp.size) or solver(qp, *a)
            )
            solve_and_check(
                make_chain_case(buses), AugmentedLagrangian(polish=False, lp_prices=False)
            )
        return max(sizes)

    def make_chain_case(buses):
        shedding = Mismatch(shortage_cost=1000)
        balances = [Balance(f"energy:{bus}", 100 / buses, shedding) for bus in range(buses)]
        lines = [
            Line(name=f"L{bus}", source=str(bus), target=str(bus + 1), susceptance=1)
            for bus in range(buses - 1)
        ]
        units = [
            build_thermal_unit(name, 70, 10, min_output=20, no_load=100, bus="0") for name in "AB"
        ]
        return Case(
            horizon=Horizon(3), balances=balances, units=units, network=Network(lines=lines)
        )

    assert measure_max_qp_size(60) == measure_max_qp_size(4)
