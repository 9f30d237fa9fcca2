import pytest

from support.stabilized import assert_prices_short_horizon, assert_solves_the_stabilized_problems

pytestmark = [
    pytest.mark.parametrize("name", ["tv", "max-jump", "squared-jump"]),
    pytest.mark.parametrize("constrained", [False, True], ids=["penalty", "limit"]),
]


def test_a_run_equals_direct_solves_of_the_dual_and_the_primal(name, constrained):
    assert_solves_the_stabilized_problems(name, constrained)


@pytest.mark.parametrize("periods", [1, 2, 3])
def test_the_shortest_horizons_are_priced(name, constrained, periods):
    assert_prices_short_horizon(name, constrained, periods)
