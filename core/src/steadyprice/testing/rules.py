"""The conformance suite for pricing rules."""

import time
import warnings
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from steadyprice.api.settle import settle_schedule
from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.errors import CaseWarning
from steadyprice.pipeline.parts import make_part
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.registry import get_registry
from steadyprice.protocols import CaseValidator, PricingProblem, PricingRule, RulePrices
from steadyprice.results.rules import RuleSettlement
from steadyprice.settlement.rules import validate_rule_prices
from steadyprice.testing import samples
from steadyprice.testing.assertions import (
    RELATIVE_TOLERANCE,
    ConformanceError,
    error_context,
    require_condition,
)
from steadyprice.testing.reference import ReferenceOracle, compute_optimal_schedules

PRICE_RELATIVE_TOLERANCE = 1e-3
"""The fraction of the largest price by which prices may differ, since dual solves are inexact."""


def check_rule(
    rule: PricingRule | str, cases: Sequence[Case] | None = None, *, marginal: bool = True
) -> None:
    """Check a pricing rule on the optimal schedule of each case.

    Its prices must be finite, nonnegative in inequality balances, the same on a second call, and
    give a finite lost opportunity cost. It must not modify the problem. After the deadline it
    must return prices or raise `TimeoutError`.

    It needs no plugin: HiGHS finds the schedules, and solves what no installed oracle accepts.

    Args:
        rule: The rule, or its name and options.
        cases: Feasible cases, small enough for HiGHS to solve as one MILP. By default, one with
            ramps, reserve and storage, and one with a congested network.
        marginal: Whether the rule must return the marginal costs in a convex market, where they
            leave no lost opportunity and no loss. The periods of that market are half-hours.
    """
    instance: PricingRule = make_part("rule", rule)
    require_condition(cases is None or len(cases) > 0, "there are no cases to check")
    for case in cases or samples.build_pricing_cases():
        with error_context(f'on the case "{case.name}"'):
            _check_settlement(instance, case)
    if marginal:
        case, expected = samples.build_convex_case()
        with error_context(f'on the case "{case.name}"'):
            prices = _check_settlement(instance, case).prices
            assert prices is not None
            require_condition(
                _are_prices_close(prices["energy"], expected),
                f"the prices are {prices['energy']}; expected the marginal costs {expected}, or "
                "pass marginal=False",
            )


def _check_settlement(rule: PricingRule, case: Case) -> RuleSettlement:
    if isinstance(rule, CaseValidator):
        rule.validate_case(case)
    registry = get_registry()
    installed_oracles = map(registry.get_shortest_name, registry.list_by_priority("oracle"))
    pipeline = Pipeline(
        oracles=[*installed_oracles, ReferenceOracle()], rules=_CheckedRule(rule), workers=1
    )
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        result = settle_schedule(case, compute_optimal_schedules(case), pipeline=pipeline)
    if not result.rules:
        raise ConformanceError("it was interrupted")
    (settlement,) = result.rules.values()
    require_condition(settlement.error is None, f"it gave no prices: {settlement.error}")
    require_condition(settlement.lost_opportunity is not None, "; ".join(settlement.notes))
    return settlement


@frozen
class _CheckedRule:
    """Checks `rule` during the run, because `PricingProblem.solve_dual` is valid only then."""

    _rule: PricingRule

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        originals = {name: array.copy() for name, array in _get_arrays(problem).items()}
        rule_prices = self._rule.compute_prices(problem)
        _check_rule_prices(rule_prices, problem.case)
        for name, array in _get_arrays(problem).items():
            require_condition(np.array_equal(array, originals[name]), f"it modified problem.{name}")

        first_prices = np.array(rule_prices.prices)
        second_prices = self._rule.compute_prices(problem).prices
        require_condition(
            _are_prices_close(second_prices, first_prices),
            f"a second call returned the prices {second_prices}; expected {first_prices}",
        )
        with error_context("after the deadline"):
            self._check_timeout(problem)
        return rule_prices

    def _check_timeout(self, problem: PricingProblem) -> None:
        def raise_timeout(**_: object) -> RulePrices:
            raise TimeoutError

        expired = evolve(problem, deadline=time.time() - 1.0, solve_dual=raise_timeout)
        try:
            rule_prices = self._rule.compute_prices(expired)
        except TimeoutError:
            return
        _check_rule_prices(rule_prices, problem.case)


def _check_rule_prices(rule_prices: RulePrices, case: Case) -> None:
    with error_context("invalid prices"):
        validate_rule_prices(rule_prices, case, "it")
    tolerance = RELATIVE_TOLERANCE * (1 + np.abs(rule_prices.prices).max())
    for balance, prices in zip(case.balances, rule_prices.prices, strict=True):
        require_condition(
            not balance.is_at_least or prices.min() >= -tolerance,
            f'a price of "{balance.name}" is {prices.min():g}; expected at least 0',
        )
    notes: object = rule_prices.notes
    require_condition(
        isinstance(notes, tuple) and all(isinstance(note, str) for note in notes),
        f"notes is {notes!r}; expected a tuple of strings",
    )
    keys = np.asarray(rule_prices.flow_limit_keys)
    require_condition(
        keys.ndim == 1 and keys.dtype.kind in "iu",
        f"flow_limit_keys is {keys!r}; expected a vector of integers",
    )


def _get_arrays(problem: PricingProblem) -> dict[str, Floats]:
    """Return the arrays that `problem` shares with other rules, by their attribute paths."""
    intervals = problem.make_whole_intervals
    arrays = {
        "costs": problem.costs,
        "run_prices.prices": problem.run_prices.prices,
        "make_whole_intervals.costs": intervals.costs,
        "make_whole_intervals.energies": intervals.energies.toarray(),
        "case.demand": problem.case.demand,
    }
    arrays |= {f"outputs[{index}]": outputs for index, outputs in enumerate(problem.outputs)}
    arrays |= {f"flows[{name!r}]": flows for name, flows in problem.flows.items()}
    for name, schedule in problem.schedules.items():
        arrays |= {f"schedules[{name!r}][{key!r}]": values for key, values in schedule.items()}
    return arrays


def _are_prices_close(actual: Floats, expected: Floats) -> bool:
    tolerance = PRICE_RELATIVE_TOLERANCE * np.abs(expected).max()
    return np.shape(actual) == expected.shape and np.allclose(actual, expected, 0.0, tolerance)
