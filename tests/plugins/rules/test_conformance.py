"""Every first-party pricing rule passes the conformance suite."""

import pytest

from steadyprice import Pipeline
from steadyprice.testing import check_rule


@pytest.mark.parametrize("rule", Pipeline(rules="all").rules, ids=lambda rule: type(rule).__name__)
def test_rule_conforms(rule):
    check_rule(rule)


def test_given_conforms():
    check_rule("given:prices=30", marginal=False)
