"""The segmented cut model, against an enumeration of all spliced schedules."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadyprice.dual.cut_models.cuts import Cuts
from steadyprice.dual.cut_models.segmented import build_segmented_model
from steadyprice.dual.master.kernels import load_kernels

SERIES_COUNT = 3


def build_random_cuts(random, periods):
    """Draw from few values, so that cuts often share states and segments."""
    components = np.repeat(np.arange(3), random.integers(1, 5, 3))
    series = np.array([[2, 0], [1, -1], [0, 1]])[components]
    slopes = random.integers(0, 2, (len(components), 2, periods)) * (series >= 0)[..., None]
    states = random.choice([0.0, 1.0, np.nan], (len(components), periods), p=[0.8, 0.15, 0.05])
    costs = random.integers(0, 2, states.shape)
    origins = np.fromiter(slopes[:, 0] + 10 * costs, object)
    return Cuts(
        components, series, 1.0 * slopes, 1.0 * costs.sum(1), origins, np.stack([states, costs], 1)
    )


def compute_best_spliced_value(cuts, prices, segment_cuts):
    total = 0.0
    periods = prices.shape[1]
    for component_cuts in (cuts[cuts.component_indices == component] for component in range(3)):
        revenues = component_cuts.slopes * prices[component_cuts.series_indices]
        values = revenues.sum(axis=1) - component_cuts.seams[:, 1]
        paths = [[cut] for cut in range(len(component_cuts))]
        for period in range(periods - 1):
            shares_state = (
                segment_cuts
                and (component_cuts.seams[:, 0, period] == component_cuts.seams[0, 0, period]).all()
            )
            paths = [
                [*path, cut]
                for path in paths
                for cut in (range(len(component_cuts)) if shares_state else path[-1:])
            ]
        total += values[np.array(paths), np.arange(periods)].sum(axis=1).max()
    return total


@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_model_value_is_that_of_the_best_spliced_schedules(seed, periods, segment_cuts):
    random = np.random.default_rng(seed)
    cuts = build_random_cuts(random, periods)
    centre, prices = random.normal(size=(2, SERIES_COUNT, periods))
    model = build_segmented_model(cuts, centre, segment_cuts=segment_cuts)
    is_segmented = segment_cuts and load_kernels() is not None
    assert model.compute_value(prices) == pytest.approx(
        compute_best_spliced_value(cuts, prices, is_segmented)
    )


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_segments_of_a_group_are_distinct(seed, periods):
    if load_kernels() is None:
        pytest.skip("numba is not installed")
    random = np.random.default_rng(seed)
    cuts = build_random_cuts(random, periods)
    centre = random.normal(size=(SERIES_COUNT, periods))
    model = build_segmented_model(cuts, centre, segment_cuts=True)
    rows = np.column_stack([model.group_indices, model.costs, model.slopes.csr.toarray()])
    assert len(np.unique(rows, axis=0)) == len(rows)
    assert (np.bincount(model.group_indices) > 1).all()


@given(st.integers(0, 10**6), st.integers(1, 8), st.booleans())
def test_recovered_schedules_have_the_aggregate_cut_of_the_segments(seed, periods, segment_cuts):
    random = np.random.default_rng(seed)
    model = build_segmented_model(
        build_random_cuts(random, periods),
        random.normal(size=(SERIES_COUNT, periods)),
        segment_cuts=segment_cuts,
    )
    weights = random.choice([1e-12, 0.3, 1.0, 1.0], len(model.group_indices))
    weights /= np.bincount(model.group_indices, weights)[model.group_indices]
    supply, cost = model.compute_aggregate_cut(weights)
    schedules, schedule_weights = model.recover_schedules(weights)
    assert np.bincount(schedules.component_indices, schedule_weights) == pytest.approx(np.ones(3))
    assert schedules.sum_slopes(schedule_weights, SERIES_COUNT) == pytest.approx(supply, abs=1e-7)
    assert schedule_weights @ schedules.costs == pytest.approx(cost, abs=1e-7)
    expected_origins = schedules.slopes[:, 0] + 10 * schedules.seams[:, 1]
    assert np.array_equal(np.stack(schedules.origins), expected_origins)
