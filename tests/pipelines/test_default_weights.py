"""Stabilizers without a weight, against the optimal dual face of an enumerated market."""

import cvxpy as cp
import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import CaseWarning, Pipeline, check, minimize, roll, solve, sweep
from steadyprice.case import Balance, Case, Horizon, Mismatch, RenewableUnit
from steadyprice.penalties import DifferenceStabilizer
from support import enumerated
from support.stabilized import ORDER_AND_NORM, LinearMarket, ReferencePenalty, solve_minimum

TOLERANCE = Pipeline().tolerance
SHORTAGE_COST = 500


def build_degenerate_case(seed):
    """Return a market whose demand lies on the units' grid, so that its prices are not unique."""
    demand = np.random.default_rng(seed).choice([140.0, 240.0, 300.0, 360.0], enumerated.PERIODS)
    balance = Balance("energy", demand, Mismatch(shortage_cost=SHORTAGE_COST))
    units = [evolve(unit, reserve=None) for unit in enumerated.UNITS]
    return Case(horizon=Horizon(enumerated.PERIODS), balances=[balance], units=units)


def build_dual_value(case, prices):
    """Return the dual function at `prices`, a CVXPY expression, from every unit's schedules."""
    schedules = map(enumerated._enumerate_schedules, enumerated.UNITS)
    values = [cp.min(costs - powers @ prices) for costs, powers, _ in schedules]
    return case.demand[0] @ prices + sum(values)


def build_penalty(name, prices):
    if name.startswith("reference"):
        return cp.norm1(prices - 40)
    order, norm = ORDER_AND_NORM[name]
    return ReferencePenalty(order, norm, np.ones(prices.size - order)).formulate_norm(prices)


def minimize_on_optimal_face(case, name, fixed_weight=0.0):
    """Return the optimum under `max-jump:alpha=fixed_weight`, and the minimum penalty there."""
    prices = cp.Variable(case.horizon.periods)
    objective = build_dual_value(case, prices) - fixed_weight * build_penalty("max-jump", prices)
    optimum = -solve_minimum(-objective, [prices <= SHORTAGE_COST])
    face = [prices <= SHORTAGE_COST, objective >= optimum - 1e-8 * abs(optimum)]
    return optimum, solve_minimum(build_penalty(name, prices), face)


def build_tie_case(demand=(50, 100, 50, 100)):
    """Return a market in which a demand of 100 MW admits every price from 20 to 500."""
    balance = Balance("energy", demand, Mismatch(shortage_cost=SHORTAGE_COST))
    unit = RenewableUnit(name="hydro", max_output=100, cost=20)
    return Case(horizon=Horizon(len(demand)), balances=[balance], units=[unit])


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        *(("tv", seed) for seed in range(6)),
        *((name, seed) for name in [*ORDER_AND_NORM, "reference:prices=40"][1:] for seed in (0, 1)),
    ],
)
def test_default_weight_gives_optimal_prices_with_minimum_penalty(name, seed):
    case = build_degenerate_case(seed)
    optimum, min_penalty = minimize_on_optimal_face(case, name)
    result = solve(case, Pipeline(stabilizers=name, workers=1))
    prices = cp.Constant(result.prices["energy"])
    assert result.status == "converged"
    assert result.plain.loss <= TOLERANCE
    assert build_dual_value(case, prices).value == pytest.approx(optimum, rel=2 * TOLERANCE)
    assert build_penalty(name, prices).value == pytest.approx(min_penalty, rel=2e-3, abs=1e-2)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_default_weight_selects_among_the_optima_of_a_weighted_stabilizer(seed):
    case = build_degenerate_case(seed)
    optimum, min_variation = minimize_on_optimal_face(case, "tv", fixed_weight=15)
    result = solve(case, Pipeline(stabilizers=["tv", "max-jump:alpha=15"], workers=1))
    objective = result.bound - 15 * abs(np.diff(result.prices["energy"])).max()
    assert objective == pytest.approx(optimum, rel=2 * TOLERANCE)
    assert result.total_variation == pytest.approx(min_variation, rel=2e-3, abs=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_default_weight_loss_is_within_oracle_error_plus_the_tolerance(seed):
    oracle = {"name": "noisy", "error": 0.1, "seed": seed}
    result = solve(
        LinearMarket.generate(seed, 8, 8).case, Pipeline(stabilizers="tv", oracles=[oracle])
    )
    plain = result.plain
    assert plain.estimate - result.estimate <= plain.oracle_error + TOLERANCE * plain.estimate
    assert plain.gain > 0.2


def test_default_weight_applies_to_every_window_of_a_roll():
    case = build_tie_case((50, 100, 100, 100, 50, 100))
    result = roll(case, Pipeline(stabilizers="tv", workers=1), window=2)
    np.testing.assert_allclose(result.prices["energy"], 20, atol=1e-3)


def test_default_weight_of_reference_follows_the_windows_of_a_roll():
    pipeline = Pipeline(stabilizers="reference:prices=[70,70,90,90]", workers=1)
    result = roll(build_tie_case(), pipeline, window=2)
    np.testing.assert_allclose(result.prices["energy"], [20, 70, 20, 90], atol=1e-2)


def test_default_weight_applies_to_every_row_of_a_sweep():
    pipeline = Pipeline(stabilizers=["max-jump", "reference:prices=70"], workers=1)
    row = sweep(build_tie_case(), pipeline, [0]).sweep[0]
    np.testing.assert_allclose(row.prices["energy"], [20, 70, 20, 70], atol=1e-2)


def test_default_weight_is_chosen_for_every_member_of_an_ensemble():
    scenarios = {"tie": [50, 100, 50, 100], "short": [50, 100.5, 50, 50]}
    pipeline = Pipeline(stabilizers="tv", scenarios=scenarios, workers=1)
    for forecast in ((50, 50, 50, 50), (50, 140, 50, 50)):
        tie, short = solve(build_tie_case(forecast), pipeline).members
        np.testing.assert_allclose(tie.prices["energy"], 20, atol=1e-2)
        np.testing.assert_allclose(short.prices["energy"], [20, 500, 20, 20], atol=0.1)


def test_default_weight_combines_with_a_robust_weight():
    stabilizers = ["tv:alpha=robust", "reference:prices=70"]
    pipeline = Pipeline(stabilizers=stabilizers, ensemble=3, forecast_error=0.0, workers=1)
    with pytest.warns(CaseWarning, match="the same for all draws"):
        result = solve(build_tie_case(), pipeline)
    np.testing.assert_allclose(result.prices["energy"], [20, 70, 20, 70], atol=1e-2)


def test_default_weight_survives_a_checkpoint(tmp_path):
    pipeline = Pipeline(stabilizers="reference:prices=70", workers=1)
    for resume in (False, True):
        result = solve(build_tie_case(), pipeline, checkpoint=tmp_path / "run.npz", resume=resume)
        np.testing.assert_allclose(result.prices["energy"], [20, 70, 20, 70], atol=1e-2)


def test_default_weight_selects_minimizer_with_minimum_variation():
    lower = np.array([0.0, 5.0, -4.0])
    upper = np.array([2.0, 9.0, 1.0])

    def compute_box_distance(point):
        excess = point - point.clip(lower, upper)
        return abs(excess).sum(), np.sign(excess)

    minimum = minimize(compute_box_distance, [0, 9, -4], Pipeline(stabilizers="tv"))
    np.testing.assert_allclose(minimum.point, [2, 5, 1], atol=1e-3)


class FixedWeights(DifferenceStabilizer):
    order = 1
    norm = "sum"

    def weights(self, demand, horizon):
        return np.full(horizon.periods - 1, 7.0)


class ScaledWeights(FixedWeights):
    def weights(self, demand, horizon):
        return np.arange(1, horizon.periods) * DifferenceStabilizer.weights(self, demand, horizon)


@frozen
class PluginDefault:
    alpha: float | None = None

    def penalty(self, demand, horizon):
        return FixedWeights().penalty(demand, horizon)


@pytest.mark.parametrize("stabilizer", [FixedWeights(), PluginDefault()])
def test_default_weight_does_not_override_plugin_default(stabilizer):
    result = solve(LinearMarket.generate(4, 8, 8).case, Pipeline(stabilizers=[stabilizer]))
    assert result.plain is None
    assert result.penalty == pytest.approx(7 * result.total_variation)


def test_default_weight_of_a_subclass_is_restored_by_check():
    case = LinearMarket.generate(4, 4, 4).case
    pipeline = Pipeline(stabilizers=[ScaledWeights(max_loss=0.05)], recovery="augmented-lagrangian")
    result = solve(case, pipeline)
    assert result.plain.loss <= 0.05
    assert abs(result.stabilized_schedule.demand_shift["energy"]).max() > 1
    assert check(case, result, pipeline.stabilizers)


@pytest.mark.parametrize(
    ("name", "alpha"),
    [("tv", [2, 2, 2]), ("squared-jump", [0.1, 0.1, 0.1]), ("reference:prices=10", [2, 4, 4, 2])],
)
def test_check_restores_the_weights_that_release_0_1_did_not_record(name, alpha):
    case = evolve(LinearMarket.generate(4, 4, 4), demand=np.array([100.0, 200, 200, 100])).case
    stabilizer = evolve(Pipeline(stabilizers=name).stabilizers[0], alpha=alpha)
    result = solve(case, Pipeline(stabilizers=[stabilizer], recovery="augmented-lagrangian"))
    (record,) = result.pipeline.stabilizers
    record = evolve(record, options={**record.options, "alpha": None})
    assert check(case, evolve(result, pipeline=evolve(result.pipeline, stabilizers=(record,))))
