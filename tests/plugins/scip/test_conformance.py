import pytest

from steadyprice.testing import check_oracle


def test_scip_with_zero_gap_is_exact_on_every_unit_kind():
    assert {"slow", "battery"} <= set(check_oracle("scip:gap=0"))


@pytest.mark.parametrize("oracle", ["scip:gap=0.3", "scip:node_limit=0"])
def test_scip_within_limits_conforms(oracle):
    check_oracle(oracle, exact=False)
