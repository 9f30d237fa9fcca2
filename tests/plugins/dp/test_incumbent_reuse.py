"""Answers that `dp` reuses from the previous query, against those of a newly prepared oracle."""

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InfeasibleError
from steadyprice.case import CostPoint, Horizon, StartupCost, ThermalUnit
from steadyprice.protocols import Query
from steadyprice_dp import DynamicProgramme
from support.thermal import ThermalGenerator

HORIZON = Horizon(3)
CURVE = [CostPoint(10, 100), CostPoint(20, 200)]
UNIT = ThermalUnit(name="G", min_output=10, max_output=20, cost_curve=CURVE, reserve=None)


def build_flat_query(price):
    return Query(prices=np.full((1, 1, HORIZON.periods), float(price)))


@settings(max_examples=400)
@given(st.integers(0, 2**32))
def test_values_do_not_depend_on_earlier_queries(seed):
    generator = ThermalGenerator(seed, 6)
    rng = np.random.default_rng(seed)
    unit = generator.sample_coupled_unit()
    horizon = generator.horizon
    reused = DynamicProgramme().prepare([unit], horizon)
    query = generator.sample_query(len(unit.ports))
    for factor in rng.choice([0.0, 0.05, 0.9, 1.0, 1.1, 20.0], 8):
        pull = query.pull if rng.random() < 0.3 else None
        scaled_query = Query(prices=factor * query.prices, pull=pull)
        try:
            fresh = DynamicProgramme().prepare([unit], horizon).answer(scaled_query)
        except InfeasibleError:
            return
        assert reused.answer(scaled_query).bounds == pytest.approx(
            fresh.bounds, rel=1e-11, abs=1e-9
        )


@pytest.mark.parametrize(
    "changes", [{"startup_costs": [StartupCost(0, -50)]}, {"shutdown_cost": -50}]
)
def test_negative_transition_cost_invalidates_incumbent(changes):
    oracle = DynamicProgramme().prepare([evolve(UNIT, **changes)], HORIZON)
    assert not oracle.answer(build_flat_query(0)).outputs.any()
    assert oracle.answer(build_flat_query(9)).bounds[0] < -30


def test_unit_stays_on_while_loss_is_below_startup_cost():
    unit = evolve(UNIT, initial_on=True, startup_costs=[StartupCost(0, 40)])
    oracle = DynamicProgramme().prepare([unit], HORIZON)
    for low_price, on in [(30, 1), (6.1, 1), (5.9, 0), (5.9, 0), (6.1, 1)]:
        answers = oracle.answer(Query(prices=np.array([[[30.0, low_price, 30.0]]])))
        assert answers.commitments[0].tolist() == [1, on, 1]


def test_answers_do_not_alias_internal_arrays():
    oracle = DynamicProgramme().prepare([UNIT], HORIZON)
    first = oracle.answer(build_flat_query(30))
    for array in (first.outputs, first.costs, first.commitments[0], first.seams.costs):
        array[...] = 0
    second = oracle.answer(build_flat_query(30))
    assert (second.costs[0], second.commitments[0].sum(), second.bounds[0]) == (600, 3, -1200)
    oracle.answer(build_flat_query(0))
    assert (second.outputs == 20).all()
