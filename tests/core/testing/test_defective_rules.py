"""`check_rule` rejects pricing rules that are wrong on purpose, each for the right reason."""

import itertools
import time

import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import InputError, SteadypriceError
from steadyprice.case import Balance, Horizon, Mismatch
from steadyprice.protocols import RulePrices
from steadyprice.testing import ConformanceError, check_rule, samples

CASE = evolve(
    samples.build_separable_case(Horizon(1)),
    balances=[Balance("energy", 130, Mismatch(shortage_cost=300)), Balance("reserve", 5)],
)
CALL_COUNTER = itertools.count()


@frozen
class FunctionRule:
    compute_prices: object


def solve_dual(problem):
    return problem.solve_dual()


def scale_prices(problem, factor):
    return RulePrices(prices=factor * problem.solve_dual().prices)


def build_constant_prices(problem, price):
    return RulePrices(prices=np.full(problem.case.demand.shape, price))


def modify_costs(problem):
    problem.costs[0] += 1
    return problem.solve_dual()


def modify_schedule(problem):
    problem.schedules["cheap"]["power"][0] += 1
    return problem.solve_dual()


def raise_error(problem):
    raise SteadypriceError("the LP failed")


def raise_error_after_deadline(problem):
    return raise_error(problem) if time.time() >= problem.deadline else problem.solve_dual()


def test_check_rule_accepts_a_valid_rule():
    assert check_rule(FunctionRule(solve_dual), [CASE]) is None


@pytest.mark.parametrize(
    ("compute_prices", "message"),
    [
        (lambda problem: problem.run_prices.prices, "returned ndarray; expected RulePrices"),
        (lambda problem: RulePrices(prices=np.zeros(1)), r"shape \(1,\)"),
        (lambda problem: build_constant_prices(problem, np.nan), "expected finite prices"),
        (lambda problem: build_constant_prices(problem, -1.0), '"reserve" is -1; expected at'),
        (lambda problem: build_constant_prices(problem, 301.0), "infinite: .* above its cap"),
        (lambda problem: evolve(problem.run_prices, notes="text"), "tuple of strings"),
        (lambda problem: evolve(problem.run_prices, flow_limit_keys=[0.5]), "vector of integers"),
        (lambda problem: scale_prices(problem, 1 + next(CALL_COUNTER)), "a second call"),
        (lambda problem: scale_prices(problem, problem.case.horizon.hours), "the marginal costs"),
        (modify_costs, "modified problem.costs"),
        (modify_schedule, r"modified problem.schedules\['cheap'\]\['power'\]"),
        (raise_error, "gave no prices: the LP failed"),
        (raise_error_after_deadline, "after the deadline: the LP failed"),
    ],
)
def test_check_rule_rejects_defects(compute_prices, message):
    with pytest.raises(ConformanceError, match=message):
        check_rule(FunctionRule(compute_prices), [CASE])


def test_check_rule_does_not_skip_a_rejected_case():
    class RejectingRule(FunctionRule):
        def validate_case(self, case):
            raise InputError("reserves are unsupported")

    with pytest.raises(ConformanceError, match='"plain": reserves are unsupported'):
        check_rule(RejectingRule(solve_dual), [CASE])


def test_check_rule_rejects_an_empty_case_list():
    with pytest.raises(ConformanceError, match="no cases"):
        check_rule(FunctionRule(solve_dual), [])
