import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings

from steadyprice.case import CostPoint, Horizon, RenewableUnit, StartupCost, ThermalUnit
from steadyprice.oracles.convex import ClosedForm
from steadyprice.protocols import Query
from support.thermal import ThermalGenerator, solve_by_milp, solve_by_oracle, thermal_problems

UNCONSTRAINED_UNIT = ThermalUnit(
    name="G", max_output=10, cost_curve=[CostPoint(0, 0), CostPoint(10, 50)]
)


@settings(max_examples=100)
@given(thermal_problems(6, coupled=False))
def test_convex_equals_the_milp(problem):
    assert solve_by_oracle(ClosedForm(), problem) == pytest.approx(solve_by_milp(problem), abs=1e-6)


def test_convex_batch_equals_single_unit_solves():
    horizon = Horizon(4, 0.5)
    units = [
        ThermalGenerator(seed, 1, horizon=horizon).sample_separable_unit() for seed in range(20)
    ]
    prices = np.random.default_rng(0).uniform(0, 40, (20, 2, 4))
    batch_answers = ClosedForm().prepare(units, horizon).answer(Query(prices=prices))
    for unit, unit_prices, bound in zip(units, prices, batch_answers.bounds, strict=True):
        single_answers = (
            ClosedForm()
            .prepare([unit], horizon)
            .answer(Query(prices=unit_prices[None, : len(unit.ports)]))
        )
        assert single_answers.bounds[0] == pytest.approx(bound)


@pytest.mark.parametrize(
    "changes",
    [
        {"startup_costs": [StartupCost(0, 0), StartupCost(2, 1)]},
        {"shutdown_cost": 1},
        {"min_up": 0.6},
        {"min_down": 0.6},
        {"ramp_up": 19},
        {"ramp_down": [20, 19]},
        {"ramp_down": 20, "initial_on": True, "initial_output": 11},
        {"startup_limit": 9},
        {"shutdown_limit": 9},
        {"startup_floor": 1},
        {"shutdown_floor": 1},
    ],
    ids=str,
)
def test_convex_declines_a_unit_whose_periods_interact(changes):
    assert not ClosedForm().accepts(evolve(UNCONSTRAINED_UNIT, **changes), Horizon(2, 0.5))


def test_convex_accepts_limits_that_cannot_bind_but_no_other_kind_of_unit():
    slack_unit = evolve(
        UNCONSTRAINED_UNIT,
        ramp_up=20,
        startup_limit=10,
        min_up=0.5,
        startup_costs=[StartupCost(1, 0)],
    )
    assert ClosedForm().accepts(slack_unit, Horizon(2, 0.5))
    assert not ClosedForm().accepts(RenewableUnit(name="wind", max_output=5), Horizon(2))
