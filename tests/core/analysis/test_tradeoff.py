"""`compare_plain`, `alpha=auto` and `sweep`, with third-party stabilizers."""

import warnings

import numpy as np
import pytest
from attrs import evolve, frozen
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import CaseWarning, InputError, Pipeline, solve, sweep
from steadyprice.penalties import DifferenceStabilizer
from steadyprice.pipeline.registry import Origin, RegistryEntry, get_registry
from support.stabilized import LinearMarket, ReferencePenalty, solve_minimum, solve_stabilized_dual

MARKET = LinearMarket.generate(seed=4, periods=8, units=8)


class Jumps(DifferenceStabilizer):
    order = 1
    norm = "sum"


class SquaredCurvature(DifferenceStabilizer):
    order = 2
    norm = "squares"


@frozen
class Spread:
    """The range of the prices: a black box whose `alpha` takes only numbers."""

    alpha: float = 1.0

    def penalty(self, demand, horizon):
        return self

    def value(self, prices):
        return self.alpha * np.ptp(prices)

    def subgradient(self, prices):
        steps = np.eye(len(prices))
        return self.alpha * (steps[prices.argmax()] - steps[prices.argmin()])


def solve_market(*stabilizers, **options):
    return solve(MARKET.case, Pipeline(stabilizers=stabilizers, **options))


def get_weight(result, index=0):
    return result.pipeline.stabilizers[index].options["alpha"]


def build_interrupter(run_number):
    """Return an observer that raises `KeyboardInterrupt` in dual solve `run_number`."""
    starts = []

    def observe_iteration(iteration):
        starts.append(iteration.step == "start")
        if sum(starts) == run_number:
            raise KeyboardInterrupt

    return observe_iteration


def test_compare_plain_uses_unstabilized_optimum():
    result = solve_market(Jumps(alpha=40), compare_plain=True)
    optimum = solve_minimum(*MARKET.formulate_dispatch(MARKET.demand))
    plain = result.plain.prices["energy"]
    stabilized = result.prices["energy"]
    assert MARKET.compute_dual_value(plain).value == pytest.approx(optimum)
    assert result.plain.loss == pytest.approx(
        1 - MARKET.compute_dual_value(stabilized).value / optimum, 1e-3
    )
    assert result.plain.gain == pytest.approx(
        1 - abs(np.diff(stabilized)).sum() / abs(np.diff(plain)).sum()
    )
    assert result.stabilized_bound == pytest.approx(
        solve_market(Jumps(alpha=40)).stabilized_bound, 2e-6
    )


@pytest.mark.parametrize("kind", [Jumps, SquaredCurvature])
@pytest.mark.parametrize("max_loss", [0.002, 0.05])
def test_auto_records_the_strongest_weight_within_max_loss(kind, max_loss):
    result = solve_market(kind(alpha="auto", max_loss=max_loss))
    alpha = get_weight(result)
    assert (
        result.plain.loss
        <= max_loss
        < solve_market(kind(alpha=1.12 * alpha), compare_plain=True).plain.loss
    )
    rebuilt = kind(**result.pipeline.stabilizers[0].options)
    assert solve_market(rebuilt).stabilized_bound == pytest.approx(result.stabilized_bound, 2e-6)


def test_auto_loss_is_within_oracle_error():
    result = solve_market(Jumps(alpha="auto"), oracles=["noisy:error=0.1"])
    budget = result.plain.oracle_error / result.plain.estimate
    stronger = Jumps(alpha=1.12 * get_weight(result))
    stronger_result = solve_market(stronger, oracles=["noisy:error=0.1"], compare_plain=True)
    assert 0 < result.plain.loss <= budget < stronger_result.plain.loss


def test_auto_loss_is_within_tolerance_with_an_exact_oracle():
    with warnings.catch_warnings(action="error"):
        result = solve_market(Jumps(alpha="auto"))
    assert get_weight(result) > 0
    assert result.plain.loss <= result.pipeline.tolerance


def test_auto_stops_once_the_prices_are_flat():
    result = solve_market(Jumps(alpha="auto", max_loss=1))
    assert result.plain.gain == pytest.approx(1, abs=1e-4)
    assert get_weight(result) < 4 * MARKET.demand.sum()


def test_auto_weight_is_zero_for_single_period():
    case = LinearMarket.generate(seed=0, periods=1).case
    result = solve(case, Pipeline(stabilizers=[Jumps(alpha="auto", max_loss=0.1)]))
    assert (result.status, get_weight(result), result.plain.gain) == ("converged", 0, 0)


def test_auto_counts_the_loss_of_the_other_stabilizers():
    with warnings.catch_warnings(action="error"):
        result = solve_market(Jumps(alpha="auto", max_loss=0.05), SquaredCurvature(alpha=0.01))
    assert result.plain.loss <= 0.05
    assert get_weight(result) > 0
    assert get_weight(result, 1) == 0.01
    with pytest.warns(CaseWarning, match="already lose more"):
        assert get_weight(solve_market(Jumps(alpha="auto", max_loss=1e-4), Jumps(alpha=200))) == 0


def test_auto_tunes_stabilizer_that_accepts_only_numbers(monkeypatch):
    entry = RegistryEntry("stabilizer", "spread", Spread, None, Origin("spread", "spread", "1"))
    monkeypatch.setattr(get_registry(), "entries", [*get_registry().entries, entry])
    result = solve_market("spread:alpha=auto,max_loss=0.01")
    stronger = solve_market(Spread(1.12 * get_weight(result)), compare_plain=True)
    assert result.pipeline.stabilizers[0].name == "spread"
    assert result.plain.loss <= 0.01 < stronger.plain.loss
    with pytest.raises(InputError, match='"spread": max_loss is 7; expected'):
        solve_market("spread:alpha=auto,max_loss=7")


@pytest.mark.parametrize("run_number", [1, 2, 4])
def test_interrupted_tuning_returns_prices_that_match_recorded_weight(run_number):
    pipeline = Pipeline(stabilizers=[Jumps(alpha="auto", max_loss=0.01)])
    result = solve(MARKET.case, pipeline, observer=build_interrupter(run_number))
    alpha = get_weight(result) if result.pipeline.stabilizers else 0
    assert result.status == "interrupted"
    assert result.penalty == pytest.approx(alpha * result.total_variation)
    assert result.plain is None or result.plain.loss <= 0.01


def test_sweep_rows_are_optimal_at_their_weights():
    result = sweep(MARKET.case, Pipeline(stabilizers=[Jumps()]), [80, 5, 20])
    assert [row.alpha for row in result.sweep] == [5, 20, 80]
    assert result.bound == pytest.approx(solve_minimum(*MARKET.formulate_dispatch(MARKET.demand)))
    for row in result.sweep:
        value = result.estimate * (1 - row.loss) - row.alpha * row.total_variation
        optimum = solve_stabilized_dual(MARKET, [ReferencePenalty(1, "sum", np.full(7, row.alpha))])
        assert value == pytest.approx(optimum, 2e-6)


@pytest.mark.parametrize("stabilizer", [Jumps(), SquaredCurvature(), Spread()])
def test_sweep_default_weights_span_tradeoff_in_fewer_iterations_than_cold_solves(stabilizer):
    pipeline = Pipeline(stabilizers=[stabilizer])
    result = sweep(MARKET.case, pipeline)
    assert len(result.sweep) == 10
    assert result.sweep[0].gain < 0.2 < 0.5 < result.sweep[-1].gain
    assert (np.diff([row.loss for row in result.sweep]) > -1e-5).all()
    cold_iterations = sum(
        solve_market(evolve(stabilizer, alpha=row.alpha)).iterations for row in result.sweep
    )
    assert result.iterations < cold_iterations


def test_sweep_multiplies_list_of_weights():
    shape = np.array([1, 0, 2, 1, 1, 0, 3])
    row = sweep(MARKET.case, Pipeline(stabilizers=[Jumps(alpha=shape)]), [10]).sweep[0]
    assert row.loss == pytest.approx(
        solve_market(Jumps(alpha=10 * shape), compare_plain=True).plain.loss, 0.01
    )


def test_interrupted_sweep_keeps_completed_rows():
    pipeline = Pipeline(stabilizers=[Jumps()])
    result = sweep(MARKET.case, pipeline, [5, 20, 80], observer=build_interrupter(3))
    assert result.status == "interrupted"
    assert [row.status for row in result.sweep] == ["converged", "interrupted"]


@settings(max_examples=12)
@given(seed=st.integers(0, 2**32 - 1), error=st.sampled_from([0, 0.01, 0.1]), redraw=st.booleans())
def test_sweep_loss_interval_contains_true_loss_by_lemma_1(seed, error, redraw):
    market = LinearMarket.generate(seed, periods=6, units=6)
    oracle = {"name": "noisy", "error": error, "seed": seed, "redraw": redraw}
    result = sweep(market.case, Pipeline(oracles=[oracle], stabilizers=[Jumps()]), [10, 100])
    optimum = solve_minimum(*market.formulate_dispatch(market.demand))
    for row in result.sweep:
        true_loss = (
            optimum - market.compute_dual_value(row.prices["energy"]).value
        ) / result.estimate
        assert row.loss_low <= true_loss <= row.loss_high
        assert error > 0 or row.loss_high - row.loss_low < 3e-6


def test_sweep_has_no_loss_interval_after_unfinished_baseline():
    result = sweep(MARKET.case, Pipeline(stabilizers=[Jumps()], max_iterations=1), [10])
    assert (result.status, result.sweep[0].loss_high) == ("iteration_limit", None)


@pytest.mark.parametrize(
    ("stabilizers", "alphas", "message"),
    [
        ([Jumps()], [], "at least one weight"),
        ([Jumps()], [3, -1], "a weight is -1; expected"),
        ([Jumps(limit=5)], [3], "remove the option limit"),
        ([Jumps(), Jumps(alpha="auto")], [3], "the others need a number"),
    ],
)
def test_sweep_rejects_invalid_arguments(stabilizers, alphas, message):
    with pytest.raises(InputError, match=message):
        sweep(MARKET.case, Pipeline(stabilizers=stabilizers), alphas)
