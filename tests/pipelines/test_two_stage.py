"""Two-stage cases, against the enumerated two-stage hull and against deterministic solves.

`STEADYPRICE_MARKET_SEEDS=500` runs that many seeds instead of the sample.
"""

import os

import numpy as np
import pytest

from steadyprice import InfeasibleError, Pipeline, check, read_case, solve
from steadyprice.case import ThermalUnit, TwoStageCase
from steadyprice.dual.master.solvers import external
from support.markets import build_random_market
from support.random_markets import build_market
from support.two_stage import build_peaker_scenarios, perturb_case, solve_two_stage_hull

SEED_COUNT = int(os.environ.get("STEADYPRICE_MARKET_SEEDS", "8"))
MASTERS = ["proximal", "level", "boxstep", "doubly-stabilized"]


def build_scenarios(rng, case, count):
    return {f"s{index}": perturb_case(rng, case) for index in range(count)}


@pytest.mark.parametrize("seed", range(SEED_COUNT))
def test_bound_equals_the_two_stage_hull(seed, monkeypatch):
    if seed % 3:  # Otherwise only large markets would reach the interior-point solver.
        monkeypatch.setattr(external, "MAX_PIQP_TWO_STAGE_VARIABLES", 0)
    rng = np.random.default_rng([seed, 2])
    market = build_market(rng, seed)
    scenarios = build_scenarios(rng, market, rng.integers(2, 5))
    probabilities = 10 ** rng.uniform(-rng.choice([0, 1, 4]), 0, len(scenarios))
    thermal_names = [unit.name for unit in market.units if isinstance(unit, ThermalUnit)]
    second_stage = [name for name in thermal_names if rng.random() < 0.2]
    optimum = solve_two_stage_hull(scenarios.values(), probabilities, second_stage)
    case = TwoStageCase.from_scenarios(scenarios, probabilities, second_stage=second_stage)
    pipeline = Pipeline(master=MASTERS[seed % len(MASTERS)], workers=1)
    if optimum == np.inf:
        with pytest.raises(InfeasibleError):
            solve(case, pipeline)
        return
    result = solve(case, pipeline)
    assert result.status == "converged"
    assert optimum * (1 - 2e-6) <= result.bound <= optimum * (1 + 1e-7)


@pytest.mark.parametrize(
    ("buses", "recovery"), [(1, "augmented-lagrangian"), (3, "primal-proximal")]
)
def test_recovery_shares_the_commitment(buses, recovery):
    rng = np.random.default_rng(buses)
    scenarios = build_scenarios(rng, build_random_market(1, buses=buses), 3)
    probabilities = [0.2, 0.5, 0.3]
    case = TwoStageCase.from_scenarios(scenarios, probabilities)
    result = solve(case, Pipeline(recovery=recovery, workers=1))
    optimum = solve_two_stage_hull(scenarios.values(), probabilities, integer=True)
    assert check(case, result)
    assert result.schedule.objective == pytest.approx(optimum, rel=1e-3)
    schedules = case.split_schedules(result.schedule.units)
    assert schedules["s1"].keys() == {unit.name for unit in scenarios["s1"].units}
    assert np.array_equal(schedules["s0"]["G1"]["on"], schedules["s2"]["G1"]["on"])


@pytest.mark.parametrize(
    ("probabilities", "stabilizers"),
    [([1], []), ([1, 1, 1], ["tv:alpha=20"]), ([0.7, 0.01, 0, 0.29], ["squared-jump:alpha=2"])],
)
def test_identical_scenarios_equal_the_deterministic_solve(probabilities, stabilizers):
    market = build_random_market(3, buses=3, periods=5)
    pipeline = Pipeline(stabilizers=stabilizers, workers=1, tolerance=1e-9)
    expected = solve(market, pipeline)
    scenarios = {f"s{index}": market for index in range(len(probabilities))}
    case = TwoStageCase.from_scenarios(scenarios, probabilities)
    actual = solve(case, pipeline)
    assert len(case.scenarios) == np.count_nonzero(probabilities)
    assert actual.stabilized_bound == pytest.approx(expected.stabilized_bound, rel=1e-8)
    for prices in case.split_prices(actual.prices).values():
        assert prices["energy:b1"] == pytest.approx(expected.prices["energy:b1"], rel=1e-2)


@pytest.mark.parametrize("probability", [0.25, 1e-3, 1e-6])
@pytest.mark.parametrize("power", [1.0, 1e-4])
def test_rare_scenario_pays_for_the_commitment_that_it_needs(probability, power):
    scenarios = build_peaker_scenarios(shortage_cost=None, power=power)
    case = TwoStageCase.from_scenarios(scenarios, [1 - probability, probability])
    result = solve(case, Pipeline(workers=1))
    prices = case.split_prices(result.prices)
    assert power * prices["low"]["energy"] == pytest.approx(20, rel=1e-4)
    assert power * prices["high"]["energy"] == pytest.approx(30 + 10 / probability, rel=1e-4)
    assert result.bound == pytest.approx(1600 + 2800 * probability)


def test_hydro_thermal_scenarios_keep_their_oracles():
    market = read_case("example:hydro-thermal:size=small")
    pipeline = Pipeline(workers=1, max_iterations=4)
    expected = solve(market, pipeline)
    case = TwoStageCase.from_scenarios({"a": market, "b": market}, [0.75, 0.25])
    actual = solve(case, pipeline)
    assert actual.pipeline.oracles == expected.pipeline.oracles
    assert actual.bound == pytest.approx(expected.bound, rel=1e-2)


def test_opposite_forced_states_are_infeasible_unless_second_stage():
    market = build_random_market(0)
    scenarios = {name: market.change_unit("G0", forced=name == "on") for name in ("on", "off")}
    with pytest.raises(InfeasibleError, match='"G0" must be on in scenario "on" and off in'):
        TwoStageCase.from_scenarios(scenarios)
    case = TwoStageCase.from_scenarios(scenarios, second_stage=["G0"])
    assert solve(case, Pipeline(workers=1)).status == "converged"
