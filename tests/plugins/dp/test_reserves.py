"""`dp` on units with several reserve offers, against independent solvers."""

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings

from steadyprice.case import CostPoint, Horizon, ReserveOffer, ThermalUnit
from steadyprice.protocols import Query
from steadyprice_dp import DynamicProgramme
from support.thermal import ThermalProblem, solve_by_milp, solve_by_oracle, thermal_problems

DP = DynamicProgramme()
GAS = ThermalUnit(
    name="gas",
    min_output=40,
    max_output=100,
    cost_curve=[CostPoint(40, 1200), CostPoint(70, 1900), CostPoint(100, 3000)],
    ramp_up=15,
    ramp_down=20,
    initial_on=True,
    initial_output=70,
    reserve=None,
    reserves=[
        ReserveOffer(series="fast", limit=5, price=2, within="slow"),
        ReserveOffer(series="slow", limit=12),
        ReserveOffer(series="brake", direction="down"),
    ],
)
SYMMETRIC_OFFERS = [
    ReserveOffer(series="primary", direction="symmetric", output_fraction=0.05),
    ReserveOffer(series="secondary", direction="symmetric", output_fraction=0.1),
    ReserveOffer(series="tertiary", limit=6),
]


def approximate_value(value):
    return pytest.approx(value, rel=1e-8, abs=1e-6)


def test_single_period_matches_manual_calculation():
    """A MW above 70 loses 6.67 and earns 8 as downward reserve. Above 73 it loses 9 upward."""
    answers = DP.prepare([GAS], Horizon(1)).answer(
        Query(prices=np.array([[[30], [20], [9], [8.0]]]))
    )
    assert answers.outputs.ravel() == pytest.approx([73, 5, 7, 23])
    assert answers.costs[0] == pytest.approx(1900 + 110 + 10)


@settings(max_examples=150)
@given(thermal_problems(10, offers=True))
def test_dp_equals_milp(problem):
    assert solve_by_oracle(DP, problem) == approximate_value(solve_by_milp(problem))


def test_symmetric_offers_match_manual_calculation():
    """At 70 + d MW the ramp leaves 15 − d, and the fractions allow 15% of 70 + d."""
    unit = evolve(GAS, reserves=SYMMETRIC_OFFERS[:2])
    answers = DP.prepare([unit], Horizon(1)).answer(Query(prices=np.array([[[37], [20], [9.0]]])))
    power = 85 / 1.15
    assert answers.outputs.ravel() == pytest.approx([power, 0.05 * power, 0.1 * power])


def test_workspace_grows_if_offers_add_many_knots():
    unit = evolve(GAS, reserves=SYMMETRIC_OFFERS, ramp_up=40, ramp_down=12, forced=True)
    query = Query(prices=np.array([[[90, -90], [20, 20], [9, 9], [5, 5.0]]]))
    subproblems = DP.prepare([unit], Horizon(2))
    subproblems._knots_per_offer = 1
    expected = solve_by_milp(ThermalProblem(unit, Horizon(2), query))
    assert subproblems.answer(query).bounds[0] == approximate_value(expected)
    assert subproblems._knots_per_offer > 1


@pytest.mark.parametrize("offers", [GAS.reserves, SYMMETRIC_OFFERS])
def test_dp_equals_milp_on_long_run_with_tight_ramps(offers):
    unit = evolve(GAS, reserves=offers, ramp_up=0.11, ramp_down=0.13, forced=True)
    prices = np.random.default_rng(0).uniform(
        [[20], [0], [0], [0]], [[40], [5], [5], [5]], (4, 300)
    )
    problem = ThermalProblem(unit, Horizon(300), Query(prices=prices[None]))
    assert solve_by_oracle(DP, problem) == approximate_value(solve_by_milp(problem))


def test_huge_unreachable_capacity_does_not_change_value():
    query = Query(prices=np.random.default_rng(1).uniform(0, [[50], [9], [9], [9]], (1, 4, 12)))

    def build_problem(max_output):
        curve = [CostPoint(40, 0), CostPoint(max_output, 30 * (max_output - 40))]
        unit = evolve(GAS, max_output=max_output, cost_curve=curve, forced=True)
        return ThermalProblem(unit, Horizon(12), query)

    assert solve_by_oracle(DP, build_problem(1e9)) == approximate_value(
        solve_by_milp(build_problem(1e3))
    )
