"""`dp` on units that consume commodities, against HiGHS and the audit."""

import itertools
import math

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InfeasibleError, Pipeline
from steadyprice.case import Draw, DrawPoint
from steadyprice.oracles.manager import OracleManager
from steadyprice.protocols import Pull, Query, values_of
from steadyprice_dp import DynamicProgramme
from support.thermal import ThermalGenerator, ThermalProblem, audit_outputs, solve_by_milp


def sample_consuming_unit(seed):
    """A random unit with some of: two fuel curves, start-up fuel, and rates of either sign."""
    generator = ThermalGenerator(seed, 10)
    rng = np.random.default_rng(seed)
    unit = generator.sample_coupled_unit() if seed % 5 else generator.sample_separable_unit()
    unit = unit if seed % 3 else evolve(unit, reserves=generator.sample_offers())
    periods = generator.horizon.periods
    max_power = float(np.max(unit.max_output)) + 1

    def sample_profile(low, high):
        return rng.uniform(low, high, periods if rng.random() < 0.3 else None)

    def sample_curve():
        outputs = np.array([0, *np.sort(rng.uniform(0, max_power, 2)), max_power])
        increments = np.diff(outputs) * np.sort(rng.uniform(0.2, 2, 3))
        scale = sample_profile(0.5, 1.5)
        amounts = np.cumsum([rng.uniform(0, 20), *increments])
        return [
            DrawPoint(output, scale * amount)
            for output, amount in zip(outputs, amounts, strict=True)
        ]

    starts = np.sort(rng.uniform(0, 200, max(len(unit.startup_costs), 1)))
    draws = [
        Draw("gas", curve=sample_curve(), per_start=starts),
        Draw("gas", sample_profile(0, 1), per_start=30),
        Draw("water", curve=sample_curve()),
        Draw("co2", sample_profile(-1, 1)),
        Draw("energy", rng.choice([0.1, 1.0, 2.0])),
    ]
    unit = evolve(unit, draws=[draw for draw in draws if rng.random() < 0.55])

    def sample_query():
        base_query = generator.sample_query(len(unit.without_draws.ports))
        commodity_count = len(unit.ports) - base_query.prices.shape[1]
        prices = rng.uniform(0, 12, (1, commodity_count, periods)) * (rng.random(periods) < 0.7)
        widths = [(0, 0), (0, commodity_count), (0, 0), (0, 0)]
        pull = base_query.pull and Pull(
            np.pad(base_query.pull.kinks, widths), np.pad(base_query.pull.weights, widths)
        )
        return Query(prices=np.concatenate([base_query.prices, prices], axis=1), pull=pull)

    manager = OracleManager(
        [unit], [[0] * len(unit.ports)], generator.horizon, Pipeline(oracles=["dp"])
    )
    assert manager.oracles == (DynamicProgramme(),)
    return unit, generator.horizon, manager, sample_query


def compute_audited_cost(unit, horizon, on, outputs, power):
    audit = audit_outputs(unit, horizon, on, [power, *outputs[1 : len(unit.without_draws.ports)]])
    assert not audit.violations
    assert audit.outputs == pytest.approx(outputs, abs=1e-7)
    return audit.cost


def compute_net_output_fraction(unit):
    return 1 - sum(draw.rate for draw in unit.draws if draw.series == "energy")


@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_dp_equals_milp_over_successive_queries(seed):
    unit, horizon, manager, sample_query = sample_consuming_unit(seed)
    for query in (sample_query(), sample_query()):
        expected = solve_by_milp(ThermalProblem(unit, horizon, query))
        if math.isinf(expected):
            with pytest.raises(InfeasibleError):
                manager.solve_all(query)
            return
        answers = manager.solve_all(query)
        value = values_of(answers.outputs, answers.costs, query, horizon)[0]
        assert value == pytest.approx(expected, rel=1e-7, abs=1e-5)
        if query.pull is None or compute_net_output_fraction(unit):
            assert answers.bounds[0] == pytest.approx(expected, rel=1e-7, abs=1e-5)


@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_spliced_schedules_have_consistent_consumption_and_cost(seed):
    unit, horizon, manager, sample_query = sample_consuming_unit(seed)
    if not (net_fraction := compute_net_output_fraction(unit)):
        return
    try:
        answers = [manager.solve_all(evolve(sample_query(), pull=None)) for _ in range(3)]
    except InfeasibleError:
        return
    for first, second in itertools.product(answers, repeat=2):
        splice_periods = np.flatnonzero(first.seams.states[0] == second.seams.states[0])
        for period in splice_periods[:1] if first is second else splice_periods:
            is_first = np.arange(horizon.periods) <= period
            on = np.where(is_first, first.commitments[0], second.commitments[0])
            outputs = np.where(is_first, first.outputs[0], second.outputs[0])
            cost = np.where(is_first, first.seams.costs[0], second.seams.costs[0]).sum()
            audited_cost = compute_audited_cost(
                unit, horizon, on, outputs, outputs[0] / net_fraction
            )
            assert audited_cost == pytest.approx(cost, abs=1e-6)
