from steadyprice.testing import check_master


def test_level_conforms():
    check_master("level")
