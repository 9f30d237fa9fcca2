"""Splicing of `dp` schedules at equal states, against the audit and against unsegmented cuts."""

import itertools

import numpy as np
import pytest
from attrs import evolve, frozen
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InfeasibleError, Pipeline, read_case, solve
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solver import DualSolver
from steadyprice.protocols import Query, Seams
from steadyprice.testing import ConformanceError, check_oracle
from steadyprice_dp import DynamicProgramme
from support.data import get_pglib_path
from support.thermal import ThermalGenerator, audit_outputs


@frozen
class StatelessWithoutSplicing(DynamicProgramme):
    """Returns states that allow any splice, and withdraws the inherited capability."""

    capabilities = evolve(DynamicProgramme.capabilities, splicing=False)

    def prepare(self, units, horizon):
        return ZeroStateSubproblems(DynamicProgramme().prepare(units, horizon))


@frozen
class StatelessWithSplicing(StatelessWithoutSplicing):
    capabilities = DynamicProgramme.capabilities


@frozen
class ZeroStateSubproblems:
    inner: object

    def answer(self, query):
        answers = self.inner.answer(query)
        return evolve(answers, seams=Seams(0 * answers.seams.states, answers.seams.costs))


@settings(max_examples=120)
@given(st.integers(0, 2**32))
def test_schedules_with_common_state_can_be_spliced(seed):
    generator = ThermalGenerator(seed, 12)
    unit = generator.sample_coupled_unit()
    horizon = generator.horizon
    unit = generator.sample_optional(0.4, evolve(unit, reserves=generator.sample_offers()), unit)
    queries = [Query(prices=generator.sample_query(len(unit.ports)).prices) for _ in range(5)]
    try:
        answers = list(map(DynamicProgramme().prepare([unit], horizon).answer, queries))
    except InfeasibleError:
        return
    for first, second in itertools.product(answers, repeat=2):
        for period in np.flatnonzero(first.seams.states[0] == second.seams.states[0]):
            is_first = np.arange(horizon.periods) <= period
            on = np.where(is_first, first.commitments[0], second.commitments[0])
            audit = audit_outputs(
                unit, horizon, on, np.where(is_first, first.outputs[0], second.outputs[0])
            )
            assert not audit.violations
            cost = np.where(is_first, first.seams.costs[0], second.seams.costs[0]).sum()
            assert audit.cost == pytest.approx(cost, rel=1e-9, abs=1e-6)


def test_splicing_saves_iterations_and_needs_capability():
    case = read_case(get_pglib_path("rts_gmlc/2020-04-03"))
    spliced, unspliced = (
        solve(case, Pipeline(oracles=[oracle])) for oracle in ("dp", StatelessWithoutSplicing())
    )
    assert spliced.status == unspliced.status == "converged"
    assert spliced.bound == pytest.approx(unspliced.bound, rel=2e-6)
    assert spliced.iterations < 0.8 * unspliced.iterations


def test_mixture_has_feasible_schedules_optimal_at_final_prices():
    case = read_case(get_pglib_path("rts_gmlc/2020-07-06"))
    with DualProblem(case, Pipeline()) as problem:
        solution = DualSolver(problem).solve(problem.cold_start)
        units = problem.oracle_manager.units
    mixture = solution.build_mixture()
    schedules = zip(mixture.units, mixture.commitments, mixture.outputs, mixture.costs, strict=True)
    for unit, on, outputs, cost in schedules:
        audit = audit_outputs(units[unit], case.horizon, on, outputs)
        assert not audit.violations
        assert audit.cost == pytest.approx(cost, rel=1e-9, abs=1e-6)
    values = mixture.costs - (solution.prices * mixture.outputs).sum(axis=(1, 2))
    mixture_values = np.bincount(mixture.units, mixture.weights * values)
    assert mixture_values == pytest.approx(solution.unit_values, abs=2e-6 * solution.estimate)


def test_conformance_rejects_invalid_splice_states():
    with pytest.raises(ConformanceError, match="joined after period"):
        check_oracle(StatelessWithSplicing())
