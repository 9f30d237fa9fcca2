import numpy as np
import pytest

from steadyprice import InputError
from steadyprice.case import Horizon
from steadyprice.penalties import DifferenceStabilizer


class Jumps(DifferenceStabilizer):
    order = 1
    norm = "sum"


class Curvature(DifferenceStabilizer):
    order = 2
    norm = "sum"


def compute_jump_weights(stabilizer, periods):
    penalty = stabilizer.penalty(np.ones(periods), Horizon(periods))
    return [penalty.value(step) for step in np.tri(periods - 1, periods)]


@pytest.mark.parametrize(
    "rush", [["morning:3-4", "8"], {"morning": "3 - 4", "last": "8"}, ("3", "4-4", "late: 8-8")]
)
def test_rush_factor_scales_differences_that_include_rush_periods(rush):
    stabilizer = Jumps(alpha=10, rush=rush, rush_factor=0.2)
    assert compute_jump_weights(stabilizer, 8) == [10, 2, 2, 2, 10, 10, 2]


def test_limit_without_weights_is_in_price_units():
    penalty = Jumps(limit=5).penalty(np.ones(3), Horizon(3))
    assert penalty.value(np.array([0.0, 2, -1])) == 0
    assert penalty.value(np.array([0.0, 2, -1.001])) == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha is -1; expected a number that is not negative"),
        ({"alpha": [1, -2, 3]}, "alpha is -2; expected"),
        ({"alpha": np.nan}, "alpha is nan; expected"),
        ({"alpha": 1e200}, r"alpha is 1e\+200; expected a number from 0 to"),
        ({"alpha": "strong"}, "expected a number, a list of them, auto or robust"),
        ({"alpha": [1, 2, 3, 4, 5]}, "alpha has 5 values; expected one number, or 4"),
        ({"limit": -3}, "limit is -3; expected"),
        ({"alpha": "auto", "limit": 3}, "give one of them"),
        ({"alpha": "auto", "max_loss": 3}, "max_loss is 3; expected a number from 0 to 1"),
        ({"alpha": 3, "max_loss": 0.1}, "expected alpha=auto"),
        ({"rush": ["4-2"]}, "expected a first and a last period"),
        ({"rush": ["0-2"]}, "counted from 1"),
        ({"rush": ["morning"]}, "expected a first and a last period"),
        ({"rush": ["late:5-7"]}, "expected periods from 1 to 6"),
        ({"rush_factor": 2}, "rush_factor is 2; expected a number from 0 to 1"),
    ],
)
def test_invalid_option_error_states_expected_value(options, message):
    with pytest.raises(InputError, match=message):
        Curvature(**options).penalty(np.ones(6), Horizon(6))
