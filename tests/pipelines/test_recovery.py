"""Recovery with the real oracles, stabilizers and readers."""

import numpy as np
import pytest
from attrs import evolve

import steadyprice
from steadyprice import Pipeline, check
from steadyprice_auglag import multipliers, search
from support.data import get_data_path, get_pglib_path
from support.recovery import make_time_coupled_case, make_triangle_case

STABILIZERS = [
    ["tv:shift=0.05"],
    ["tv:alpha=auto,max_loss=0.01"],
    ["tv:alpha=4", "squared-curvature:alpha=0.02"],
    ["max-jump:alpha=10"],
    ["squared-jump:alpha=0.1"],
    ["curvature:alpha=3"],
    ["max-curvature:alpha=4"],
    ["tv:limit=30"],
    ["max-jump:limit=12"],
    ["squared-jump:limit=200"],
    ["curvature:limit=20"],
    ["max-curvature:limit=15"],
    ["squared-curvature:limit=200"],
]


def solve_with_recovery(case, recovery="augmented-lagrangian", **settings):
    return steadyprice.solve(case, Pipeline(recovery=recovery, workers=1, **settings))


@pytest.mark.parametrize("stabilizers", STABILIZERS, ids="+".join)
@pytest.mark.parametrize(
    ("case", "recovery"),
    [(make_time_coupled_case(), "augmented-lagrangian"), (make_triangle_case(), "primal-proximal")],
    ids=["bus", "network"],
)
def test_schedule_passes_check_under_every_stabilizer(case, recovery, stabilizers, tmp_path):
    result = solve_with_recovery(case, recovery, stabilizers=stabilizers)
    assert result.status == "converged"
    steadyprice.write_result(result, tmp_path)
    assert check(case, steadyprice.read_result(tmp_path / "result.json")).violations == ()
    schedule = result.stabilized_schedule
    assert max(np.abs(shift).max() for shift in schedule.demand_shift.values()) > 0.1
    assert not any(shift.any() for shift in result.schedule.demand_shift.values())
    gap = result.schedule.objective - result.bound
    assert result.settlement.uplift == pytest.approx(gap, abs=1e-3)
    assert -1e-7 <= schedule.gap < 0.15


def test_check_reports_shift_outside_stabilizer_domain():
    result = solve_with_recovery(make_time_coupled_case(), stabilizers=["tv:alpha=9"])
    weaker = solve_with_recovery(make_time_coupled_case(), stabilizers=["tv:alpha=8"]).pipeline
    (violation,) = check(make_time_coupled_case(), evolve(result, pipeline=weaker)).violations
    assert "beyond what the stabilizer allows" in violation


def test_recovery_without_polish_is_feasible_and_deterministic():
    case = steadyprice.read_case(get_pglib_path("rts_gmlc/2020-07-06"))
    first, second = (
        solve_with_recovery(case, "augmented-lagrangian:polish=false,lp_prices=false")
        for _ in range(2)
    )
    assert check(case, first)
    assert 0 < first.schedule.gap < 0.01
    assert first.schedule.objective == second.schedule.objective


def test_polish_replaces_large_unit_by_peakers():
    case = steadyprice.read_case(get_pglib_path("rts_gmlc/2020-09-20"))
    result = solve_with_recovery(
        case, "augmented-lagrangian:gap=0.005,time_limit=600,lp_prices=false"
    )
    assert check(case, result)
    assert result.schedule.gap <= 0.005


@pytest.mark.parametrize(
    "name", ["matpower-case30", *(f"lmp_simple_test_{number}" for number in range(1, 5))]
)
def test_recovery_solves_network_files(name):
    case = steadyprice.read_case(get_data_path(f"ucjl/{name}.json.gz"), ignore=["contingencies"])
    result = solve_with_recovery(case)
    assert check(case, result)
    assert result.schedule.gap < 0.005


def test_recovery_solves_valleys():
    case = steadyprice.read_case("example:hydro-thermal:size=tiny")
    options = {"stabilizers": ["tv:shift=0.02"], "tolerance": 1e-4}
    result = solve_with_recovery(case, "augmented-lagrangian:gap=0.02", **options)
    assert check(case, result)
    gap = result.schedule.objective - result.bound
    assert result.settlement.uplift_bound == pytest.approx(gap)


def test_recovery_calls_valley_oracle_only_in_first_iterations(monkeypatch):
    recover_schedule = search.recover_schedule
    calls = []

    def recover_with_counter(problem, *arguments, **options):
        def ask(query):
            calls.append(query)
            return problem.ask(query)

        assert (problem.values > problem.bounds).any()
        return recover_schedule(evolve(problem, ask=ask), *arguments, **options)

    monkeypatch.setattr(search, "recover_schedule", recover_with_counter)
    case = steadyprice.read_case("example:hydro-thermal:size=small")
    result = solve_with_recovery(case, "augmented-lagrangian:polish=false,lp_prices=false")
    assert check(case, result)
    assert result.schedule.gap < 0.02
    assert len(calls) == 1 + multipliers.INEXACT_PHASES[0].iteration_count


def test_settlement_skips_lp_relaxation_of_large_valleys(monkeypatch):
    monkeypatch.setattr("steadyprice.settlement.rules.MAX_INEXACT_INTEGER_COUNT", 100)
    case = steadyprice.read_case("example:hydro-thermal:size=small")
    result = solve_with_recovery(case, "augmented-lagrangian:polish=false")
    assert result.settlement.lp_relaxation.prices is None
    assert "lp_prices=true" in result.settlement.lp_relaxation.missing
