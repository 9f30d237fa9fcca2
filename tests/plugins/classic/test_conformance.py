import pytest

from steadyprice.testing import check_master


@pytest.mark.parametrize("master", ["boxstep", "doubly-stabilized"])
def test_bundle_master_conforms(master):
    check_master(master)


def test_subgradient_conforms():
    check_master("subgradient:patience=5", accuracy=1e-2, max_iterations=700)
