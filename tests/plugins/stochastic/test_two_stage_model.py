"""The model `two-stage`: its stages, its mean scenario, and failures of the comparison."""

from types import SimpleNamespace

import numpy as np
import pytest
from attrs import evolve

from steadyprice import CaseWarning, InfeasibleError
from steadyprice.case import CostPoint
from steadyprice.protocols import StochasticSolution
from steadyprice_stochastic import TwoStage
from steadyprice_stochastic.mean_scenario import build_mean_case, list_first_stage_units
from support.two_stage import build_peaker_scenarios, build_random_scenarios


def build_peaker_case(model=None, **peak_fields_in_high):
    cases = build_peaker_scenarios()
    cases["high"] = cases["high"].change_unit("Peak", **peak_fields_in_high)
    return (model or TwoStage()).build_case(cases, [0.75, 0.25])


def test_fast_start_unit_must_be_fast_in_every_scenario():
    assert list_first_stage_units(build_peaker_case(TwoStage(fast_start=1), min_up=2)) == ["Peak"]
    assert list_first_stage_units(build_peaker_case(TwoStage(fast_start=2), min_up=2)) == []


def test_fast_start_that_selects_no_unit_warns():
    with pytest.warns(CaseWarning, match="selects no unit"):
        TwoStage(fast_start=1).build_case(build_random_scenarios(0, 1, min_up=2), [1])


def test_mean_scenario_has_the_expected_numbers():
    probabilities = [0.2, 0.5, 0.3]
    cases = build_random_scenarios(3, buses=3)
    mean = build_mean_case(TwoStage().build_case(cases, probabilities))
    for get_values in (
        lambda case: case.demand,
        lambda case: case.unit("wind").max_output,
        lambda case: [[(p.output, p.cost) for p in unit.cost_curve] for unit in case.units[:-1]],
    ):
        expected = np.average(list(map(get_values, cases.values())), 0, probabilities)
        np.testing.assert_allclose(get_values(mean), expected)


def test_mean_scenario_takes_a_field_without_a_mean_from_the_most_probable():
    curve = [CostPoint(0, 0), CostPoint(50, 10), CostPoint(100, 50)]
    case = build_peaker_case(cost_curve=curve, ramp_up=5.0, forced=False, shutdown_cost=8.0)
    expected = evolve(case.scenarios["low"].unit("Peak"), forced=(False,), shutdown_cost=2.0)
    assert build_mean_case(case).unit("Peak") == expected


@pytest.mark.parametrize(
    ("outcomes", "reason"),
    [
        ([InfeasibleError("no capacity")], "the mean scenario cannot be solved: no capacity"),
        ([None], "no feasible schedule was found for the mean scenario"),
        ([TimeoutError()], "the time limit ran out"),
        ([1.0, 2.0, TimeoutError()], "the time limit ran out"),
        ([1.0, None, 2.0], "no dispatch of the mean scenario's commitment was found for low"),
    ],
)
def test_incomplete_comparison_has_a_reason_and_no_value(outcomes, reason):
    remaining = iter(outcomes)

    def find_schedule(case):
        if isinstance(outcome := next(remaining), Exception):
            raise outcome
        units = {unit.name: {"on": np.ones(1)} for unit in case.units}
        return outcome and SimpleNamespace(objective=outcome, gap=0.0, units=units)

    solution = StochasticSolution(
        case=build_peaker_case(), objective=0, find_schedule=find_schedule
    )
    value = TwoStage().compute_value(solution)
    assert (value.value, value.expected_cost, value.missing_reason) == (None, None, reason)
