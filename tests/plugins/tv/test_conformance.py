import pytest

from steadyprice.testing import check_stabilizer


@pytest.mark.parametrize("options", ["", ":alpha=5", ":alpha=0", ":limit=20"])
@pytest.mark.parametrize("name", ["tv", "max-jump", "squared-jump"])
def test_stabilizer_conforms(name, options):
    check_stabilizer(name + options)


@pytest.mark.parametrize("options", ["", ",alpha=0", ",norm=squares", ",norm=squares,alpha=0"])
def test_reference_conforms(options):
    check_stabilizer("reference:prices=25" + options)
