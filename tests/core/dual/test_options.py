"""The bundle method's options depend only on the capabilities that oracles declare."""

import pytest
from attrs import frozen

from steadyprice import Pipeline, read_case, solve
from steadyprice.oracles.convex import ClosedForm
from steadyprice.protocols import Answers


@frozen
class LooseBoundOracle:
    """Returns optimal schedules with slightly loose bounds."""

    vectorized: bool

    def accepts(self, unit, horizon):
        return ClosedForm().accepts(unit, horizon)

    def prepare(self, units, horizon):
        return LooseBoundSubproblems(ClosedForm().prepare(units, horizon))


@frozen
class LooseBoundSubproblems:
    exact: object

    def answer(self, query):
        best = self.exact.answer(query)
        bounds = best.bounds - 2e-4 * abs(best.bounds)
        return Answers(
            outputs=best.outputs, costs=best.costs, bounds=bounds, commitments=best.commitments
        )


def test_vectorized_flag_does_not_change_the_steps():
    case = read_case("example:synthetic")
    vectorized_result, batched_result = (
        solve(case, Pipeline(oracles=LooseBoundOracle(vectorized), executor="serial"))
        for vectorized in (True, False)
    )
    assert [iteration.step for iteration in vectorized_result.history] == [
        iteration.step for iteration in batched_result.history
    ]
    assert vectorized_result.bound == pytest.approx(batched_result.bound, rel=1e-12)
