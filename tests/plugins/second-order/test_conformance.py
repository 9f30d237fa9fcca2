import pytest

from steadyprice.testing import check_stabilizer


@pytest.mark.parametrize("options", ["", ":alpha=5", ":alpha=0", ":limit=20"])
@pytest.mark.parametrize("name", ["curvature", "max-curvature", "squared-curvature"])
def test_stabilizer_conforms(name, options):
    check_stabilizer(name + options)
