import pytest

from steadyprice.testing import check_master, check_oracle


def test_convex_conforms():
    assert {"cheap", "block", "peaker"} <= set(check_oracle("convex"))


@pytest.mark.parametrize("oracle", ["noisy:error=0.2", "noisy:error=1,redraw=true"])
def test_noisy_conforms(oracle):
    check_oracle(oracle, exact=False)


def test_proximal_conforms():
    check_master("proximal")
