import pytest

from steadyprice.testing import check_recovery


@pytest.mark.parametrize("recovery", ["augmented-lagrangian", "primal-proximal"])
def test_recovery_conforms(recovery):
    check_recovery(recovery)


def test_recovery_without_polish_or_shift_conforms():
    # One commitment weighs several percent in cases this small.
    check_recovery("augmented-lagrangian:polish=false,shift=false", max_excess=0.05)
