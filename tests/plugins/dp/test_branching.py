"""The branch and bound for units that override `formulate`, against the recursion."""

import math

import numpy as np
import pytest
from attrs import asdict, evolve, frozen
from hypothesis import assume, given, settings

from steadyprice import InfeasibleError
from steadyprice.case import Horizon, ThermalUnit
from steadyprice.protocols import Query, values_of
from steadyprice.testing import check_oracle, samples
from steadyprice_dp import DynamicProgramme, _milp
from steadyprice_dp.oracle import BranchAndBound
from support.thermal import solve_by_oracle, thermal_problems


@frozen(kw_only=True)
class ReformulatedUnit(ThermalUnit):
    """Has the constraints of its base class, which `dp` cannot know."""

    def formulate(self, horizon):
        return super().formulate(horizon)


@frozen(kw_only=True)
class QuadraticUnit(ThermalUnit):
    def formulate(self, horizon):
        problem = super().formulate(horizon)
        return evolve(problem, quadratic=problem.quadratic + 1)


def convert_unit(unit, unit_class=ReformulatedUnit):
    return unit_class(**asdict(unit, recurse=False))


def build_sample_units():
    return [
        convert_unit(samples.add_reserve_offers(unit))
        for unit in samples.build_coupled_units()
        if isinstance(unit, ThermalUnit)
    ]


@settings(max_examples=60)
@given(thermal_problems(24, offers=True))
def test_branching_equals_the_recursion(problem):
    assume(len(problem.unit.ports) > 2)
    expected = solve_by_oracle(DynamicProgramme(), problem)
    actual = solve_by_oracle(DynamicProgramme(), evolve(problem, unit=convert_unit(problem.unit)))
    assert actual == pytest.approx(expected, rel=1e-8, abs=1e-6)


@pytest.mark.parametrize("max_pivots", [1, 30, 60])
@given(problem=thermal_problems(16, offers=True))
def test_branching_bound_is_valid_at_the_work_limit(max_pivots, problem):
    optimum = solve_by_oracle(DynamicProgramme(), problem)
    assume(optimum < math.inf)
    subproblems = BranchAndBound().prepare([convert_unit(problem.unit)], problem.horizon)
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(_milp, "_MAX_PIVOTS", max_pivots)
        answers = subproblems.answer(problem.query)
    value = values_of(answers.outputs, answers.costs, problem.query, problem.horizon)[0]
    assert answers.bounds[0] - 1e-6 <= optimum <= value + 1e-6
    if problem.query.pull is None and not answers.deferred[0]:
        assert value == pytest.approx(optimum, abs=1e-4)


@given(thermal_problems(16, offers=True))
def test_branching_meets_the_allowed_gap_at_negligible_reserve_prices(problem):
    prices = problem.query.prices.copy()
    prices[:, 1::2] = 5e-7 * abs(prices[:, 0]).mean()
    query = Query(prices=prices, slack=0.5)
    optimum = solve_by_oracle(DynamicProgramme(), evolve(problem, query=query))
    assume(optimum < math.inf)
    answers = BranchAndBound().prepare([convert_unit(problem.unit)], problem.horizon).answer(query)
    value = values_of(answers.outputs, answers.costs, query, problem.horizon)[0]
    assert value - query.slack - 1e-6 <= answers.bounds[0] <= optimum + 1e-7


@pytest.mark.parametrize("max_pivots", [20, 20_000])
def test_branching_conforms_with_and_without_deferral(monkeypatch, max_pivots):
    monkeypatch.setattr(_milp, "_MAX_PIVOTS", max_pivots)
    check_oracle(
        BranchAndBound(), build_sample_units()[:2], [Horizon(6, 0.5)], exact=max_pivots > 20
    )


def test_branching_names_an_infeasible_unit():
    unit = evolve(
        build_sample_units()[0],
        initial_on=False,
        initial_output=None,
        initial_hours=0.0,
        min_down=3.0,
        forced=True,
    )
    subproblems = DynamicProgramme().prepare([unit], Horizon(4))
    with pytest.raises(InfeasibleError, match=f'unit "{unit.name}" has no feasible schedule'):
        subproblems.answer(Query(prices=np.zeros((1, len(unit.ports), 4))))


def test_dp_selects_its_method_by_unit():
    oracle = DynamicProgramme()
    unit = build_sample_units()[0]
    assert oracle.select_method(convert_unit(unit, ThermalUnit)) is oracle
    assert oracle.select_method(unit) == BranchAndBound()
    assert not oracle.accepts(convert_unit(unit, QuadraticUnit), Horizon(4))
    assert not oracle.accepts(unit, Horizon(1000))
