import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InputError, Pipeline, minimize, solve
from support.markets import build_random_market, compute_enumerated_optimum

ACCURACY = {"boxstep": 1e-6, "doubly-stabilized": 1e-6, "subgradient": 1e-3}


@pytest.mark.parametrize("master", ACCURACY)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6), buses=st.sampled_from([1, 3]), aggregate=st.booleans())
def test_master_matches_the_lp_over_all_commitments(master, seed, buses, aggregate):
    case = build_random_market(seed, buses=buses)
    accuracy = ACCURACY[master]
    optimum = compute_enumerated_optimum(case)
    result = solve(case, Pipeline(master=master, tolerance=accuracy, aggregate=aggregate))
    assert result.status == "converged"
    assert optimum * (1 - accuracy) <= result.bound <= optimum * (1 + 1e-8)
    if result.dual_ceiling is not None:
        assert master == "doubly-stabilized"
        assert result.dual_ceiling >= optimum * (1 - 1e-8)


def test_doubly_stabilized_reports_a_valid_dual_ceiling():
    case = build_random_market(1)
    result = solve(case, Pipeline(master="doubly-stabilized"))
    assert result.dual_ceiling >= compute_enumerated_optimum(case) * (1 - 1e-8)


def record_trial_points(master, count):
    """The first points at which a master evaluates 3|x| + 4|y|."""
    points = []
    weights = np.array([3.0, 4.0])

    def evaluate_function(point):
        points.append(point)
        return weights @ abs(point), weights * np.sign(point)

    minimize(
        evaluate_function,
        [100, -100],
        Pipeline(master=master, max_iterations=count, line_search=False),
    )
    return np.array(points)


def test_boxstep_goes_to_the_corners_of_boxes_that_double():
    expected = np.outer([100, 99, 97, 93], [1, -1])
    assert record_trial_points("boxstep:radius=1", 4) == pytest.approx(expected, abs=1e-3)


def test_subgradient_steps_keep_the_direction_of_the_subgradient():
    steps = np.diff(record_trial_points("subgradient:deflection=0", 4), axis=0)
    assert steps / steps[0] == pytest.approx(np.outer([1, 1.5, 2.25], [1, 1]))
    assert steps[0] / -steps[0, 0] == pytest.approx([-1, 4 / 3])


@pytest.mark.parametrize(
    "master",
    [
        "boxstep:radius=0",
        "doubly-stabilized:share=1",
        "subgradient:deflection=1",
        "subgradient:patience=0",
    ],
)
def test_option_out_of_range_is_rejected(master):
    with pytest.raises(InputError, match="; expected"):
        Pipeline(master=master)
