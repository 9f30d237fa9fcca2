"""Markets with several reserves, against HiGHS and against the optima that Egret stores."""

import math
import time

import highspy
import pytest

from steadyprice import Pipeline, check, read_case, solve, write_case
from steadyprice.cli import run
from steadyprice.formulation import load_highs
from steadyprice.recovery import Market
from support.data import get_data_path, read_expected_values
from support.formats import read_without_warnings, solve_highs_model
from support.highs_baseline import time_highs_relaxation

WITH_SERVICES = [f"tiny_uc_{suffix}" for suffix in ("1", "6", "10", "tc", "tc_2", "tc_7")]
WITHOUT_SERVICES = [f"tiny_uc_{suffix}" for suffix in ("2", "9", "tc_3", "tc_5", "tc_9", "tc_10")]


def measure_cpu_time(function):
    start_time = time.process_time()
    value = function()
    return time.process_time() - start_time, value


@pytest.mark.parametrize("day", ["2020-01-27", "2020-07-01"])
def test_rts_gmlc_against_highs(record, timed, tmp_path, day):
    case = read_case(get_data_path("rts-gmlc"), reader=f"rts-gmlc:start={day}")
    solve(case, Pipeline(max_iterations=2))
    seconds, result = timed(lambda: solve(case))
    write_case(case, tmp_path / "day.json")
    peer_seconds, method, value = time_highs_relaxation(tmp_path / "day.json", 30)
    assert result.status == "converged"
    assert value is None or result.bound >= value * (1 - 1e-5)
    record(
        f"RTS-GMLC on {day}, with its network and seven reserves, inside the process",
        f"{peer_seconds / seconds:.1f} times as fast as HiGHS on the LP relaxation: "
        f"{seconds:.2f} s against {peer_seconds:.2f} s ({method or 'unfinished'})",
        "at least as fast; the aim is 10 times",
        seconds <= peer_seconds,
    )


@pytest.mark.parametrize("name", ["L_B_N_6", "L_B_N_12"])
def test_french_day_against_highs(record, name):
    case = read_case(get_data_path(f"smspp/{name}.nc4"), reader="smspp:hours=0.5")
    solve(case, Pipeline(max_iterations=2))
    seconds, result = measure_cpu_time(lambda: solve(case, Pipeline(workers=1)))
    relaxation = Market.of(case).formulation.relaxed()
    peer_seconds = math.inf
    for method in ("simplex", "ipm"):
        solver = load_highs(relaxation)
        solver.setOptionValue("solver", method)
        solver.setOptionValue("run_crossover", "off")
        peer_seconds = min(peer_seconds, measure_cpu_time(solver.run)[0])
        assert result.bound >= solver.getObjectiveValue() * (1 - 2e-6) > 0
    assert result.status == "converged"
    record(
        f"The French day {name} with two symmetric reserves, in CPU time",
        f"{peer_seconds / seconds:.0f} times as fast as HiGHS on the LP relaxation: "
        f"{seconds:.2f} s against {peer_seconds:.1f} s",
        "10 times; the aim is 30",
        peer_seconds >= 10 * seconds,
    )


@pytest.mark.parametrize("name", ["tiny_uc_1", "tiny_uc_6", "tiny_uc_tc", "tiny_uc_tc_7"])
def test_ancillary_services_against_milp(record, name):
    case = read_without_warnings(get_data_path(f"egret/{name}.json"))
    solve(case, Pipeline(max_iterations=3, workers=1))
    seconds, result = measure_cpu_time(lambda: solve(case, Pipeline(workers=1)))
    peer_seconds, _ = measure_cpu_time(load_highs(Market.of(case).formulation).run)
    assert result.status == "converged"
    assert [oracle.name for oracle in result.pipeline.oracles] == ["dp"]
    assert result.bound <= read_expected_values()["egret_stored_optimum"][name]
    record(
        f"Egret's {name} with ancillary services, in CPU time",
        f"converges in {result.iterations} iterations and {seconds:.1f} s, which is "
        f"{seconds / peer_seconds:.2f} times what HiGHS takes for the MILP",
        "less than the MILP's time",
        seconds < peer_seconds,
    )


def test_exported_milps_have_egret_optima(record, tmp_path):
    errors = []
    for name in WITH_SERVICES:
        model = str(tmp_path / f"{name}.mps")
        solver = highspy.Highs()
        assert run(["export", str(get_data_path(f"egret/{name}.json")), "--out", model]) == 0
        solver.silent()
        solver.readModel(model)
        errors.append(
            abs(
                solve_highs_model(solver, 1e-7)
                / read_expected_values()["egret_stored_optimum"][name]
                - 1
            )
        )
    record(
        f"Egret's {len(errors)} stored optima with ancillary services, by our exported MILP",
        f"within {max(errors):.0e}",
        "within 1e-6",
        max(errors) <= 1e-6,
    )


def measure_deviations(name):
    """Return the bound and a verified schedule's cost, relative to Egret's stored optimum."""
    case = read_without_warnings(get_data_path(f"egret/{name}.json"))
    recovery = "augmented-lagrangian:gap=0.01,lp_prices=false"
    result = solve(case, Pipeline(recovery=recovery, workers=1))
    assert result.status == "converged", name
    assert check(case, result).violations == (), name
    optimum = read_expected_values()["egret_stored_optimum"][name]
    return [(value - optimum) / abs(optimum) for value in (result.bound, result.schedule.objective)]


@pytest.mark.parametrize("has_services", [True, False])
def test_egret_cases_are_priced_and_recovered(record, has_services):
    names = WITH_SERVICES if has_services else WITHOUT_SERVICES
    bound_deviations, cost_deviations = zip(*map(measure_deviations, names), strict=True)
    assert min(cost_deviations) >= -1e-6
    record(
        f"Egret's {len(names)} small cases {'with' if has_services else 'without'} ancillary "
        "services: the bound and a schedule at `gap=0.01`, against the optimum",
        f"{min(bound_deviations):+.2%} to {max(bound_deviations):+.2%}; at most "
        f"{max(cost_deviations):+.2%}",
        "the bound is at most the optimum, and the schedule within 1%",
        max(bound_deviations) <= 1e-8 and max(cost_deviations) <= 0.01,
    )
