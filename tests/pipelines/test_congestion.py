"""A heavily congested network with few units."""

import pytest

from steadyprice import read_case, solve
from support.congestion import add_line_limits
from support.data import get_data_path


@pytest.fixture
def thirty_buses():
    return read_case(get_data_path("ucjl/matpower-case30.json.gz"), ignore=["contingencies"])


def test_congested_master_problems_rarely_fall_back_to_clarabel(thirty_buses):
    case = add_line_limits(thirty_buses)
    result = solve(case)
    assert result.status == "converged"
    assert case.network.audit(result.flows, case).violations == ()
    assert result.master_solvers.get("clarabel", 0) <= 0.1 * result.iterations


def test_heavy_congestion_takes_few_iterations(thirty_buses):
    result = solve(add_line_limits(thirty_buses, count=20, share=0.9))
    assert result.status == "converged"
    assert result.iterations <= 150
