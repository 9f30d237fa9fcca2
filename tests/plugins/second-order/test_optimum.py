import pytest

from support.stabilized import assert_prices_short_horizon, assert_solves_the_stabilized_problems

pytestmark = [
    pytest.mark.parametrize("name", ["curvature", "max-curvature", "squared-curvature"]),
    pytest.mark.parametrize("constrained", [False, True], ids=["penalty", "limit"]),
]


def test_stabilized_bound_matches_direct_dual_and_primal_solves(name, constrained):
    assert_solves_the_stabilized_problems(name, constrained)


@pytest.mark.parametrize("periods", [1, 2, 3])
def test_stabilizer_supports_short_horizons(name, constrained, periods):
    assert_prices_short_horizon(name, constrained, periods)
