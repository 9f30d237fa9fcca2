"""A run that starts on LP relaxations must end on integer schedules, whatever stops it."""

from typing import ClassVar

import numpy as np
import pytest
from attrs import evolve, field, frozen

from steadyprice import Pipeline, PluginError, solve
from steadyprice.case import Balance, Case, Horizon, Mismatch, Unit
from steadyprice.errors import WorkersLostError
from steadyprice.formulation import FormulationBuilder
from steadyprice.protocols import Answers, OracleCapabilities, values_of


@frozen(kw_only=True)
class BlockUnit(Unit):
    """Produces 10 MW for 200, or nothing. The oracle's relaxation has half that cost."""

    ports = ("energy",)

    def formulate(self, horizon):
        builder = FormulationBuilder()
        on = builder.variables(horizon.periods, upper=1.0, integer=True)
        builder.charge(200.0 * on)
        return builder.build([10.0 * on], {"power": 10.0 * on})


@frozen
class BlockOracle:
    """An oracle that counts its answers in its notes, and records each query."""

    failure: type | None = None
    queries: list = field(factory=list)
    vectorized: ClassVar = True
    capabilities: ClassVar = OracleCapabilities(relaxation=True)

    def accepts(self, unit, horizon):
        return True

    def prepare(self, units, horizon):
        return self

    def answer(self, query):
        self.queries.append(query)
        if self.failure and not query.relaxed:
            raise self.failure("no more")
        cost = 100.0 if query.relaxed else 200.0
        on = 10 * query.prices > cost
        outputs = 10.0 * on
        costs = cost * on.sum(axis=(1, 2))
        return Answers(
            outputs=outputs,
            costs=costs,
            bounds=values_of(outputs, costs, query, Horizon(2)),
            commitments=list(on[:, 0].astype(np.int32)),
            fractional=np.array([query.relaxed]),
            notes=[1 + (query.notes[0] if query.notes else 0)],
        )


class BlockOracleWithoutRelaxation(BlockOracle):
    capabilities = OracleCapabilities()


CASE = Case(
    horizon=Horizon(2),
    balances=[Balance("energy", [4, 7], Mismatch(shortage_cost=50, surplus_cost=0))],
    units=[BlockUnit(name="block")],
)
RELAXED_OPTIMUM = 11 * 10
OPTIMUM = 11 * 20


def compute_dual_value(prices):
    return prices @ [4, 7] + np.minimum(200 - 10 * prices, 0).sum()


def test_relaxed_iterations_come_first_and_leave_no_cuts():
    oracle = BlockOracle()
    result = solve(CASE, Pipeline(oracles=oracle))
    relaxed = [iteration.relaxed for iteration in result.history]
    assert relaxed == sorted(relaxed, reverse=True)
    assert result.history[sum(relaxed) - 1].estimate == pytest.approx(RELAXED_OPTIMUM, rel=1e-4)
    assert result.status == "converged"
    assert [result.bound, result.best_bound] == pytest.approx([OPTIMUM] * 2, rel=1e-5)
    assert [query.notes[0] for query in oracle.queries[1:]] == [*range(1, len(oracle.queries))]


@pytest.mark.parametrize(
    "settings",
    [
        {"oracles": BlockOracleWithoutRelaxation()},
        {"accuracy": "fixed"},
        {"aggregate": True},
        {"max_iterations": 1},
    ],
)
def test_relaxed_phase_is_skipped_under_some_settings(settings):
    result = solve(CASE, Pipeline(**{"oracles": BlockOracle(), **settings}))
    assert not any(iteration.relaxed for iteration in result.history)


def make_interrupting_observer(number):
    def observe_iteration(iteration):
        if iteration.number == number:
            raise KeyboardInterrupt

    return observe_iteration


@pytest.mark.parametrize(
    ("settings", "observer", "status"),
    [
        ({"max_iterations": 2}, None, "iteration_limit"),
        ({"max_iterations": 3}, None, "iteration_limit"),
        ({"time_limit": 1e-9}, None, "time_limit"),
        ({}, make_interrupting_observer(2), "interrupted"),
    ],
)
def test_early_stop_still_ends_on_integer_schedules(settings, observer, status):
    result = solve(CASE, Pipeline(oracles=BlockOracle(), **settings), observer=observer)
    assert (result.status, result.history[-1].relaxed) == (status, False)
    assert result.iterations == settings.get("max_iterations", result.iterations)
    assert result.estimate == pytest.approx(compute_dual_value(result.prices["energy"]))
    assert result.bound <= result.best_bound <= OPTIMUM + 1e-6


@pytest.mark.parametrize("failure", [KeyboardInterrupt, WorkersLostError])
def test_relaxed_bound_survives_oracle_failure(failure):
    result = solve(CASE, Pipeline(oracles=BlockOracle(failure)))
    assert result.status == ("interrupted" if failure is KeyboardInterrupt else "aborted")
    assert (result.bound, result.oracle_error) == (None, None)
    assert result.best_bound == pytest.approx(RELAXED_OPTIMUM, rel=1e-4)


def test_unrequested_fractional_answer_is_plugin_error():
    class AlwaysFractional(BlockOracle):
        def answer(self, query):
            return evolve(super().answer(query), fractional=np.array([True]))

    with pytest.raises(PluginError, match="fractional answer to a query that is not relaxed"):
        solve(CASE, Pipeline(oracles=AlwaysFractional()))
