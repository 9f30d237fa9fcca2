import math

import numpy as np
import pytest
from attrs import frozen

import steadyprice
from steadyprice import Pipeline, SteadypriceError
from steadyprice.case import Horizon
from steadyprice.oracles.convex import ClosedForm
from steadyprice.oracles.deferral import DeferringSubproblems
from steadyprice.protocols import Answers, OracleCapabilities, Query
from steadyprice.testing.samples import build_separable_units

HORIZON = Horizon(1)


@frozen
class ConstantOracle:
    """Answers with `power` at `cost`, and records the MIP starts that it receives."""

    power: float
    cost: float
    bound: float
    defers: bool
    starts: list

    vectorized = True
    capabilities = OracleCapabilities(deferral=True)

    def accepts(self, unit, horizon):
        return True

    def prepare(self, units, horizon):
        return self

    def answer(self, query):
        self.starts.append(query.starts)
        count = len(query.prices)
        return Answers(
            outputs=np.full(query.prices.shape, self.power),
            costs=np.full(count, self.cost),
            bounds=np.full(count, self.bound),
            commitments=[np.array([int(self.power)])] * count,
            deferred=np.full(count, self.defers),
        )


def answer_in_chain(first, *others):
    units = build_separable_units()[:1]
    subproblems = DeferringSubproblems(first, units, HORIZON, lambda _: others)
    return subproblems.answer(Query(prices=np.full((1, len(units[0].ports), 1), 0.0)))


@pytest.mark.parametrize(("second_cost", "expected_power"), [(3, 2), (7, 1)])
def test_deferred_unit_gets_the_better_schedule_and_the_higher_bound(second_cost, expected_power):
    second = ConstantOracle(2, second_cost, -1, False, [])
    answers = answer_in_chain(ConstantOracle(1, 5, 2, True, []), second)
    assert (answers.outputs[0, 0, 0], answers.commitments[0][0]) == (expected_power,) * 2
    assert (answers.costs[0], answers.bounds[0]) == (min(5, second_cost), 2)
    assert second.starts == [[1]]


def test_deferral_continues_until_an_oracle_has_a_schedule():
    failing = ConstantOracle(0, math.inf, -math.inf, True, [])
    last = ConstantOracle(2, 4, 3, False, [])
    answers = answer_in_chain(failing, failing, last)
    assert (answers.costs[0], answers.bounds[0], last.starts) == (4, 3, [[None]])


def test_deferral_without_a_later_oracle_keeps_the_schedule_or_names_the_unit():
    assert answer_in_chain(ConstantOracle(1, 5, 2, True, [])).costs[0] == 5
    name = build_separable_units()[0].name
    with pytest.raises(SteadypriceError, match=f'unit "{name}": its oracle found no schedule'):
        answer_in_chain(ConstantOracle(0, math.inf, -math.inf, True, []))


def test_solve_defers_to_the_next_named_oracle():
    case = steadyprice.read_case("example:synthetic")
    failing = ConstantOracle(0, math.inf, -math.inf, True, [])
    deferred = steadyprice.solve(case, Pipeline(oracles=[failing, ClosedForm()], workers=1))
    assert failing.starts
    assert deferred.bound == pytest.approx(steadyprice.solve(case).bound, rel=1e-5)
