"""The thermal oracles agree with each other, and with brute force."""

import pytest
from hypothesis import given, settings

from steadyprice_dp import DynamicProgramme
from steadyprice_scip import Scip
from support.thermal import solve_by_brute_force, solve_by_oracle, thermal_problems


@settings(max_examples=150)
@given(thermal_problems(12))
def test_dp_equals_scip(problem):
    exact = solve_by_oracle(DynamicProgramme(), problem)
    assert solve_by_oracle(Scip(gap=0), problem) == pytest.approx(exact, rel=1e-7, abs=1e-5)


@given(thermal_problems(24, offers=True))
def test_dp_equals_scip_with_several_reserves(problem):
    exact = solve_by_oracle(DynamicProgramme(), problem)
    assert solve_by_oracle(Scip(gap=0), problem) == pytest.approx(exact, rel=1e-6, abs=1e-4)


@given(thermal_problems(3, tiny=True))
def test_scip_equals_brute_force(problem):
    expected = solve_by_brute_force(problem)
    assert solve_by_oracle(Scip(gap=0), problem) == pytest.approx(expected, rel=1e-7, abs=1e-5)
