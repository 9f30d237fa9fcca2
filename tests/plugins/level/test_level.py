import math

import numpy as np
import pytest
from attrs import frozen
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InputError, Pipeline, minimize, solve
from steadyprice.protocols import Centre, Proposal, Step
from steadyprice_level import Level
from support.stabilized import LinearMarket, solve_minimum

seeds = st.integers(0, 2**32 - 1)
CENTRE = Centre(prices=np.array([[10.0]]), value=10.0, error=0.0)


@frozen
class HingeModel:
    """The model `max(u, floor)` of one price."""

    floor: float

    def proximal_point(self, centre, step):
        prices = np.maximum(centre - step, self.floor)
        return Proposal(
            prices=prices,
            value=prices.item(),
            slope=(centre - prices) / step,
            gap=0.0,
            weights=np.empty(0),
            variables=np.empty(0),
            step=step,
        )

    def projection(self, centre, level, step, accuracy):
        return self.proximal_point(centre, centre.item() - level)

    def minimum(self):
        return self.proximal_point(CENTRE.prices, 1e12) if math.isfinite(self.floor) else None


def build_step_rule(decrease):
    step_rule = Level(share=0.5).start(100.0)
    step_rule.adapt(Step(kind="serious", predicted=decrease, achieved=0.2 * decrease))
    return step_rule


def test_level_is_at_most_a_fraction_of_the_gap():
    step_rule = build_step_rule(100.0)
    step_rule.finish(HingeModel(2.0))
    proposal = step_rule.propose(HingeModel(2.0), CENTRE)
    assert CENTRE.value - proposal.value == pytest.approx(4.0, rel=0.3)
    assert step_rule.lower_bound == 2.0


@pytest.mark.parametrize(("decrease", "expected"), [(0.01, 0.01), (1e6, 150.0)])
def test_unbounded_model_gives_the_target_or_the_capped_step_and_no_bound(decrease, expected):
    step_rule = build_step_rule(decrease)
    proposal = step_rule.propose(HingeModel(-math.inf), CENTRE)
    assert CENTRE.value - proposal.value == pytest.approx(expected, rel=0.3)
    step_rule.finish(HingeModel(-math.inf))
    assert step_rule.lower_bound == -math.inf


def test_centre_below_the_bound_gives_the_model_minimum():
    understated = Centre(prices=CENTRE.prices, value=1.0, error=9.0)
    step_rule = build_step_rule(1.0)
    step_rule.finish(HingeModel(2.0))
    assert step_rule.propose(HingeModel(2.0), understated).value == 2.0


def test_run_that_stops_early_has_a_dual_ceiling():
    market = LinearMarket.generate(0, periods=6, units=8)
    optimum = solve_minimum(*market.formulate_dispatch(market.demand))
    result = solve(market.case, Pipeline(master="level", max_iterations=6, tolerance=1e-2))
    assert result.dual_ceiling >= optimum * (1 - 1e-8)


@settings(max_examples=10)
@given(seed=seeds)
def test_dual_ceiling_converges_to_the_optimum_from_above(seed):
    market = LinearMarket.generate(seed, periods=6, units=8)
    optimum = solve_minimum(*market.formulate_dispatch(market.demand))
    result = solve(market.case, Pipeline(master="level"))
    assert result.bound == pytest.approx(optimum, rel=1e-6)
    assert optimum * (1 - 1e-8) <= result.dual_ceiling <= optimum * (1 + 1e-4)


@pytest.mark.parametrize("accuracy", ["fixed", "on-demand"])
@settings(max_examples=8)
@given(seed=seeds, redraw=st.booleans())
def test_inexact_oracle_ends_within_its_error_with_a_valid_ceiling(accuracy, seed, redraw):
    market = LinearMarket.generate(seed, periods=6, units=8)
    optimum = solve_minimum(*market.formulate_dispatch(market.demand))
    oracle = {"name": "noisy", "error": 0.05, "seed": seed, "redraw": redraw}
    result = solve(market.case, Pipeline(master="level", oracles=[oracle], accuracy=accuracy))
    assert result.status == "noise_limited"
    assert result.bound <= optimum * (1 + 1e-8)
    assert optimum <= result.estimate * (1 + 1e-3)
    assert optimum * (1 - 1e-8) <= result.dual_ceiling <= result.estimate * 1.1


def test_minimum_far_from_the_start_is_found():
    minimizer = np.array([3e4, -2e3, 5.0])

    def compute_distance(point):
        return 1 + abs(point - minimizer).sum(), np.sign(point - minimizer)

    minimum = minimize(compute_distance, np.zeros(3), Pipeline(master="level"))
    assert minimum.point == pytest.approx(minimizer, abs=1e-4)


def test_share_outside_the_unit_interval_is_rejected():
    with pytest.raises(InputError, match="share is 1; expected a number between 0 and 1"):
        Pipeline(master="level:share=1")
