import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from steadyprice.case import CostPoint
from steadyprice.reading import chords


@given(
    constant=st.floats(0, 1e4),
    linear=st.floats(0, 200),
    quadratic=st.floats(0, 5),
    low=st.floats(0, 500),
    width=st.floats(1, 500),
)
def test_chords_default_error_is_within_the_stated_bound(constant, linear, quadratic, low, width):
    points = chords(constant, linear, quadratic, low, low + width)
    outputs = np.linspace(low, low + width, 2001)
    exact = constant + linear * outputs + quadratic * outputs**2
    curve = np.interp(outputs, [point.output for point in points], [point.cost for point in points])
    tolerance = 1e-9 * (1 + exact[-1])
    assert len(points) <= 51
    assert (curve - exact).min() >= -tolerance
    assert (curve - exact).max() <= 1e-4 * exact[-1] + tolerance


def test_chords_with_explicit_segments_profiles_and_fixed_output():
    assert chords(1, 0, (1, 2), 0, 4, segments=2) == (
        CostPoint(0, (1, 1)),
        CostPoint(2, (5, 9)),
        CostPoint(4, (17, 33)),
    )
    assert chords(1, 2, 3, 10, 10) == (CostPoint(10, 321),)
