"""Demand ensembles, and `alpha=robust`."""

import numpy as np
import pytest
from attrs import evolve

from steadyprice import CaseWarning, InputError, Pipeline, read_result, solve, sweep, write_result
from steadyprice.analysis import ensemble
from steadyprice.analysis.ensemble import build_scenarios
from steadyprice.case import Mismatch, ReserveOffer
from support.markets import (
    build_degenerate_market,
    build_random_market,
    build_single_bus_case,
    build_thermal_unit,
    compute_enumerated_optimum,
)

ENSEMBLE = Pipeline(ensemble=3, forecast_error=0.1, workers=1)


def replace_demand(case, demand):
    return evolve(
        case, balances=[evolve(balance, demand=demand[balance.name]) for balance in case.balances]
    )


@pytest.mark.parametrize("buses", [1, 3])
def test_member_bound_equals_optimum_of_its_scenario(buses):
    case = build_random_market(buses, buses=buses)
    result = solve(case, ENSEMBLE)
    for member in result.members:
        optimum = compute_enumerated_optimum(replace_demand(case, member.demand))
        assert member.stabilized_bound == pytest.approx(optimum, rel=2e-6)
    assert len({member.stabilized_bound for member in result.members}) == 3


def test_member_weights_follow_scenario_demand():
    shift = "tv:shift=0.02"
    case = build_random_market(5)
    for member in solve(case, evolve(ENSEMBLE, stabilizers=shift)).members:
        cold = solve(replace_demand(case, member.demand), Pipeline(stabilizers=shift))
        assert member.stabilized_bound == pytest.approx(cold.stabilized_bound, rel=2e-6)


def test_scenarios_give_the_band_and_the_spread(tmp_path):
    scenarios = {"low": [90, 50, 150, 90], "high": {"energy": [110, 50, 150, 90]}}
    write_result(solve(build_degenerate_market(), Pipeline(scenarios=scenarios)), tmp_path)
    result = read_result(tmp_path)
    band = result.ensemble["energy"]
    expected = [[30, 30, 3000, 30], [1515, 30, 3000, 30], [3000, 30, 3000, 30]]
    np.testing.assert_allclose([band.low, band.mean, band.high], expected, atol=1e-3)
    assert result.spread == pytest.approx(1485 / 4575)
    assert [member.name for member in result.members] == ["low", "high"]


@pytest.mark.parametrize(("power_factor", "aggregate"), [(1, False), (1e6, False), (1, True)])
def test_member_bound_follows_renewable_output(power_factor, aggregate):
    case = build_random_market(2, power_factor=power_factor)
    if aggregate:  # The unit then has cuts, which its new output invalidates.
        case = case.change_unit("wind", reserves=[ReserveOffer(series="reserve")])
    outputs = {"calm": np.zeros(3), "gale": np.full(3, 90.0 * power_factor)}
    scenarios = {name: {"wind": output} for name, output in outputs.items()}
    result = solve(case, Pipeline(scenarios=scenarios, aggregate=aggregate, workers=1))
    expected = [solve(case.change_unit("wind", max_output=mw)).bound for mw in outputs.values()]
    actual = [member.stabilized_bound for member in result.members]
    assert actual == pytest.approx(expected, rel=4e-6)


def test_ensemble_mean_is_weighted_by_probability():
    units = [build_thermal_unit("A", 100, 20), build_thermal_unit("B", 100, 60)]
    scenarios = {
        "low": {"demand": [50], "probability": 0.75},
        "high": {"demand": [150], "probability": 0.25},
    }
    result = solve(build_single_bus_case([50], units), Pipeline(scenarios=scenarios))
    assert result.ensemble["energy"].mean == pytest.approx([30])
    assert result.spread == pytest.approx((0.75 * 10 + 0.25 * 30) / 30)


def test_sampled_errors_have_requested_deviation_and_correlation():
    case = build_single_bus_case([50.0] * 6, [build_thermal_unit("A", 100, 30)], hours=0.5)
    pipeline = Pipeline(ensemble=4000, forecast_error=0.02, error_correlation=0.64, seed=7)
    errors = np.array(
        [scenario.compute_demand(case)[0] / 50 - 1 for scenario in build_scenarios(case, pipeline)]
    )
    np.testing.assert_allclose(errors.std(axis=0), 0.02, rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(errors.T)[0, 1:3], [0.8, 0.64], atol=0.03)
    assert (build_scenarios(case, pipeline)[0].factors == 1 + errors[0]).all()
    assert (build_scenarios(case, evolve(pipeline, seed=8))[0].factors != 1 + errors[0]).all()


def test_infeasible_scenario_is_dropped_with_warning():
    scenarios = {"mild": [90], "cold": [120]}
    with pytest.warns(CaseWarning, match="leaves out cold.*cannot be met in period 1"):
        result = solve(
            build_single_bus_case([80], [build_thermal_unit("A", 100, 30)]),
            Pipeline(scenarios=scenarios),
        )
    assert [member.name for member in result.members] == ["mild"]


def build_volatile_case():
    """The price of the middle period flips between 20 and 80 with the slightest error."""
    units = [
        build_thermal_unit("A", 100, 20),
        build_thermal_unit("B", 10, 50),
        build_thermal_unit("C", 100, 80),
    ]
    return build_single_bus_case([105, 105, 110, 105, 105], units)


def test_comparison_reports_price_distance_and_spread():
    pipeline = Pipeline(ensemble=6, forecast_error=0.01, stabilizers="tv:alpha=9", workers=1)
    result = solve(build_volatile_case(), evolve(pipeline, compare_plain=True))
    plain = result.plain.prices["energy"]
    distance = np.abs(result.prices["energy"] - plain).mean() / plain.mean()
    assert result.plain.distance == pytest.approx(distance)
    assert result.spread < 1e-6 < 0.01 < result.plain.spread
    swept = sweep(build_volatile_case(), pipeline, [9])
    assert swept.spread == pytest.approx(result.plain.spread, abs=1e-4)
    assert swept.sweep[0].distance == pytest.approx(distance, abs=1e-4)
    assert swept.sweep[0].spread < 1e-6


@pytest.mark.parametrize("name", ["tv", "squared-jump"])
def test_robust_weight_reduces_price_error_out_of_sample(name):
    case = build_single_bus_case(
        [110] * 6, [build_thermal_unit("A", 100, 20)], mismatch=Mismatch(quadratic=6.5)
    )
    pipeline = Pipeline(ensemble=6, forecast_error=0.02, workers=1)
    chosen = solve(case, evolve(pipeline, stabilizers=f"{name}:alpha=robust"))
    alpha = chosen.pipeline.stabilizers[0].options["alpha"]
    assert alpha > 0
    plain, stabilized = (
        np.array(
            [
                member.prices["energy"]
                for member in solve(case, evolve(pipeline, seed=1, **arguments)).members
            ]
        )
        for arguments in ({}, {"stabilizers": f"{name}:alpha={alpha}"})
    )
    assert np.abs(stabilized - 65).mean() < 0.8 * np.abs(plain - 65).mean()


def test_robust_weight_is_zero_without_spread():
    case = build_single_bus_case(
        [50, 150], [build_thermal_unit("A", 100, 20), build_thermal_unit("B", 100, 50)]
    )
    with pytest.warns(CaseWarning, match="the same for all draws; the weight is 0"):
        result = solve(case, Pipeline(stabilizers="tv:alpha=robust"))
    np.testing.assert_allclose(result.prices["energy"], [20, 50], atol=1e-4)
    with pytest.raises(InputError, match="cannot be mixed"):
        solve(case, Pipeline(stabilizers=["tv:alpha=robust", "max-jump:alpha=auto"]))


def test_parallel_ensemble_matches_serial(monkeypatch):
    serial = solve(build_degenerate_market(), ENSEMBLE)
    monkeypatch.setattr(ensemble, "WORKER_STARTUP_SECONDS", 0.0)
    local_calls = []
    solve_scenario = ensemble._solve_scenario
    monkeypatch.setattr(
        ensemble,
        "_solve_scenario",
        lambda *arguments: local_calls.append(1) or solve_scenario(*arguments),
    )
    parallel = solve(build_degenerate_market(), evolve(ENSEMBLE, workers=2))
    assert len(local_calls) == 1
    for expected, actual in zip(serial.members, parallel.members, strict=True):
        assert expected.name == actual.name
        np.testing.assert_array_equal(expected.prices["energy"], actual.prices["energy"])


@pytest.mark.parametrize("error_type", [KeyboardInterrupt, MemoryError])
def test_aborted_ensemble_keeps_prices_and_ranges(monkeypatch, error_type):
    def raise_error(*_):
        raise error_type

    monkeypatch.setattr(ensemble, "_solve_scenario", raise_error)
    result = solve(build_degenerate_market(), evolve(ENSEMBLE, ranges=True))
    assert result.status == ("interrupted" if error_type is KeyboardInterrupt else "aborted")
    assert (list(result.price_ranges), result.members) == (["energy"], ())
