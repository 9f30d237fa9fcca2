"""The two-stage cut model, against an enumeration of all spliced schedules."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadyprice.dual.cut_models.cuts import PRUNE_AGGRESSIVE, Bundle, Cuts
from steadyprice.dual.cut_models.two_stage import DISPATCH_RESOLUTION, build_two_stage_model

SCENARIO_COUNT = 2
SERIES = np.array([[0, 2, 1, 3], [1, 3, -1, -1]])
"""The ports of two units, in two scenarios of two series each."""

seeds = st.integers(0, 10**6)


def build_random_cuts(rng, periods, max_count):
    """Draw from few values, so that cuts often share commitments, states and segments."""
    components = np.repeat(np.arange(2), rng.integers(1, max_count + 1, 2))
    shape = (len(components), SCENARIO_COUNT, periods)
    on = (rng.random((len(components), periods)) < rng.choice([0.8, 1.0])).astype(np.int32)
    states = on[:, None] * rng.choice([1.0, 1.5], shape, p=[0.9, 0.1])
    slopes = (
        rng.integers(0, 2, (len(components), 4, periods)) * (SERIES[components] >= 0)[..., None]
    )
    costs = rng.integers(0, 2, shape).astype(float)
    states[rng.random(len(components)) < 0.05] = np.nan
    seams = np.stack([states, costs], axis=1)
    origins = np.fromiter(on, object)
    return Cuts(
        components, SERIES[components], 1.0 * slopes, costs.sum(axis=(1, 2)), origins, seams
    )


def compute_best_spliced_value(cuts, prices):
    """Maximize over all choices of a cut for each scenario and period that the model allows."""
    count, _, _, periods = cuts.seams.shape
    states = cuts.seams[:, 0]
    revenues = cuts.slopes * prices[cuts.series_indices]
    values = revenues.reshape(count, -1, SCENARIO_COUNT, periods).sum(axis=1) - cuts.seams[:, 1]
    is_boundary = (states == states[0]).all(axis=(0, 1))
    total = 0.0
    for interval in np.split(np.arange(periods), np.flatnonzero(is_boundary[:-1]) + 1):
        commitment_values = []
        for leader in range(count):
            members = [
                cut
                for cut in range(count)
                if cut == leader
                or (
                    not np.isnan(states[[cut, leader]]).any()
                    and np.array_equal(cuts.origins[cut][interval], cuts.origins[leader][interval])
                )
            ]
            commitment_values.append(
                sum(
                    maximize_dispatch(
                        values[members, s][:, interval], states[members, s][:, interval]
                    )
                    for s in range(SCENARIO_COUNT)
                )
            )
        total += max(commitment_values)
    return total


def maximize_dispatch(values, states):
    count, periods = values.shape
    can_switch = (states == states[0]).all(axis=0)[:-1]
    paths = np.array(list(itertools.product(range(count), repeat=periods)))
    paths = paths[((np.diff(paths) == 0) | can_switch).all(axis=1)]
    return values[paths, np.arange(periods)].sum(axis=1).max()


@given(seeds, st.integers(1, 4))
def test_two_stage_model_value_is_that_of_the_best_spliced_schedules(seed, periods):
    rng = np.random.default_rng(seed)
    cuts = build_random_cuts(rng, periods, 4)
    centre, prices = rng.normal(size=(2, 4, periods))
    model = build_two_stage_model(cuts, centre)
    expected = sum(
        compute_best_spliced_value(cuts[cuts.component_indices == unit], prices)
        for unit in range(2)
    )
    assert model.compute_value(prices) == pytest.approx(expected)
    supply, cost = model.compute_aggregate_cut(model.compute_maximizing_weights(prices))
    assert np.vdot(supply, prices) - cost == pytest.approx(expected)


@given(seeds, st.integers(1, 6))
def test_two_stage_schedules_have_the_aggregate_cut(seed, periods):
    rng = np.random.default_rng(seed)
    model = build_two_stage_model(build_random_cuts(rng, periods, 6), rng.normal(size=(4, periods)))
    # These weights are multiples of the resolution, so nothing is rounded.
    points = rng.normal(size=(DISPATCH_RESOLUTION, 4, periods))
    weights = np.mean([model.compute_maximizing_weights(prices) for prices in points], axis=0)
    supply, cost = model.compute_aggregate_cut(weights)
    schedules, schedule_weights = model.recover_schedules(weights)
    assert np.bincount(schedules.component_indices, schedule_weights) == pytest.approx([1, 1])
    assert schedules.sum_slopes(schedule_weights, 4) == pytest.approx(supply)
    assert schedule_weights @ schedules.costs == pytest.approx(cost)
    assert_scenarios_share_the_commitment(schedules)


@given(seeds, st.integers(1, 6))
def test_two_stage_compaction_keeps_the_columns_in_use(seed, periods):
    rng = np.random.default_rng(seed)
    cuts = build_random_cuts(rng, periods, 12)
    cuts.seams[:, 0] = np.where(
        np.isnan(cuts.seams[:, 0]), np.stack(cuts.origins)[:, None], cuts.seams[:, 0]
    )
    centre, *points = rng.normal(size=(3, 4, periods))
    model = build_two_stage_model(cuts, centre)
    weights = np.mean([model.compute_maximizing_weights(prices) for prices in points], axis=0)
    bundle = Bundle(cuts, capacity=100)
    model.prune_bundle(bundle, weights, PRUNE_AGGRESSIVE)
    compacted = build_two_stage_model(bundle.cuts, centre)
    assert (np.bincount(bundle.cuts.component_indices) < 12).all()
    assert_scenarios_share_the_commitment(bundle.cuts)
    for prices in (centre, *points):
        assert compacted.compute_value(prices) >= model.compute_value(prices) - 1e-9


def assert_scenarios_share_the_commitment(cuts):
    for states, on in zip(cuts.seams[:, 0], cuts.origins, strict=True):
        assert np.isnan(states).all() or ((states > 0) == on).all()
