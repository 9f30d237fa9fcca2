"""The oracle alone against HiGHS on the valley's MILP."""

import math

import numpy as np
import pytest
from attrs import evolve, frozen
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from steadyprice.case import Horizon, OperatingPoint, Plant, Reservoir, Valley
from steadyprice.formulation import FormulationBuilder
from steadyprice.protocols import Pull, Query, values_of
from steadyprice_valley import ValleyOracle
from support.hydro import solve_unit
from support.valley_features import (
    FEATURES,
    compute_schedule_cost,
    sample_valley_prices,
    sample_valley_with,
)

SEEDS = st.integers(0, 10**6)
FEATURE_NAMES = st.lists(st.sampled_from(list(FEATURES)), max_size=2, unique=True)
HORIZONS = st.builds(Horizon, st.sampled_from([1, 2, 5]), st.sampled_from([0.5, 1.0]))


def prepare_valley(valley, horizon):
    return ValleyOracle(defer=False).prepare([valley], horizon)


def sample_subproblem(seed, feature_names, horizon):
    random = np.random.default_rng(seed)
    valley = sample_valley_with(feature_names, random, horizon)
    assume(valley is not None)
    return valley, sample_valley_prices(random, valley, horizon)


def build_lake(points, hours_of_water, **plant_fields):
    """One plant, with water for `hours_of_water` at 10 m³/s and no value at the end."""
    volume = 0.036 * hours_of_water
    return Valley(
        name="v",
        reservoirs=[Reservoir(name="lake", initial_volume=volume, max_volume=volume)],
        plants=[Plant(name="plant", reservoir="lake", points=points, **plant_fields)],
    )


@settings(max_examples=80)
@given(SEEDS, FEATURE_NAMES, HORIZONS)
def test_schedule_is_feasible_and_bounds_are_valid(seed, feature_names, horizon):
    valley, prices = sample_subproblem(seed, feature_names, horizon)
    subproblems = prepare_valley(valley, horizon)
    subproblems.answer(Query(prices=1.3 * prices[None, :, ::-1]))
    relaxed = subproblems.answer(Query(prices=prices[None], relaxed=True))
    query = Query(prices=prices[None])
    answers = subproblems.answer(query)
    if (optimum := solve_unit(valley, horizon, prices)) is None:
        assert answers.deferred[0]
        assert answers.costs[0] == math.inf
        return
    tolerance = 1e-6 * (abs(optimum[0]) + abs(optimum[1]) + 100)
    assert relaxed.bounds[0] <= answers.bounds[0] + tolerance <= optimum[0] + 2 * tolerance
    relaxed_value = values_of(relaxed.outputs, relaxed.costs, query, horizon)[0]
    assert relaxed_value == pytest.approx(relaxed.bounds[0], abs=tolerance)
    if not answers.deferred[0]:
        cost = compute_schedule_cost(valley, horizon, answers.commitments[0], answers.outputs[0])
        assert cost == pytest.approx(answers.costs[0], abs=100 * tolerance)


@settings(max_examples=40)
@given(SEEDS, FEATURE_NAMES, HORIZONS)
def test_lp_valley_is_solved_exactly(seed, feature_names, horizon):
    valley, prices = sample_subproblem(seed, [*feature_names, "relax_valley"], horizon)
    assume((optimum := solve_unit(valley, horizon, prices)) is not None)
    query = Query(prices=prices[None])
    answers = prepare_valley(valley, horizon).answer(query)
    value = values_of(answers.outputs, answers.costs, query, horizon)[0]
    assert [value, answers.bounds[0]] == pytest.approx([optimum[0]] * 2, rel=1e-7, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_one_plant_with_ramps_and_dwell_time_is_scheduled_optimally(seed):
    points = [OperatingPoint(10, 9), OperatingPoint(17, 17), OperatingPoint(26, 24)]
    valley = build_lake(points, 9.3, min_hold=2, ramp_up=10, ramp_down=17, initial_flow=0)
    horizon = Horizon(10)
    query = Query(prices=np.random.default_rng(seed).uniform(20, 80, (1, 1, 10)))
    answers = prepare_valley(valley, horizon).answer(query)
    optimum, *_ = solve_unit(valley, horizon, query.prices[0])
    assert values_of(answers.outputs, answers.costs, query, horizon)[0] == pytest.approx(optimum)


def test_lake_spills_so_that_a_plant_without_storage_reaches_its_point():
    lake = Reservoir(
        name="lake", initial_volume=1, max_volume=1, water_value=100, downstream="weir"
    )
    weir = Reservoir(name="weir", initial_volume=0, max_volume=0)
    plants = [
        Plant(name="upper", reservoir="lake", points=[OperatingPoint(8, 8)]),
        Plant(name="lower", reservoir="weir", points=[OperatingPoint(10, 20)]),
    ]
    valley = Valley(name="v", reservoirs=[lake, weir], plants=plants)
    answers = prepare_valley(valley, Horizon(3)).answer(Query(prices=np.full((1, 1, 3), 50.0)))
    assert answers.outputs[0, 0].tolist() == [28, 28, 28]


def test_proximal_term_moves_the_schedule_to_its_target():
    valley = build_lake([OperatingPoint(10, 10), OperatingPoint(20, 20)], 100)
    target = np.array([10.0, 0, 20, 10])
    pull = Pull(target.reshape(1, 1, 4, 1), np.full((1, 1, 4, 1), 60.0))
    query = Query(prices=np.full((1, 1, 4), 50.0), pull=pull, starts=[np.zeros(8, np.int32)])
    answers = prepare_valley(valley, Horizon(4)).answer(query)
    assert answers.outputs[0, 0].tolist() == target.tolist()


def test_expired_deadline_returns_the_start():
    valley = build_lake([OperatingPoint(10, 10)], 100)
    query = Query(prices=np.full((1, 1, 3), 50.0), starts=[np.array([0, 1, 0])], deadline=0.0)
    assert prepare_valley(valley, Horizon(3)).answer(query).outputs[0, 0].tolist() == [0, 10, 0]


def test_subclass_is_accepted_only_if_it_extends_the_formulation_linearly():
    @frozen(kw_only=True)
    class RewardedValley(Valley):
        is_integer: bool = False

        def formulate(self, horizon):
            base = super().formulate(horizon)
            builder = FormulationBuilder(base)
            reward = builder.variables(1, upper=700.0, integer=self.is_integer)
            builder.require(reward <= 20_000 * base.series["volume:lake"][-1:])
            builder.charge(-reward)
            return builder.build([0 * base.series["power"]])

    lake = build_lake([OperatingPoint(10, 10)], 3)
    valley = RewardedValley(name="v", reservoirs=lake.reservoirs, plants=lake.plants)
    horizon = Horizon(3)
    assert ValleyOracle().accepts(valley, horizon)
    assert not ValleyOracle().accepts(evolve(valley, is_integer=True), horizon)
    answers = prepare_valley(valley, horizon).answer(Query(prices=np.array([[[90.0, 50, 80]]])))
    assert answers.outputs[0, 0].tolist() == [10, 0, 10]
    assert answers.costs[0] == pytest.approx(-700)
    assert answers.bounds[0] <= -2400
