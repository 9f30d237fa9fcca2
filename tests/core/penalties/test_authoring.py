"""The plugin author's tools: `FormulatedPenalty`, joint penalties, and `Pull`."""

import numpy as np
import pytest

from steadyprice import Pipeline, PluginError, solve
from steadyprice.case import Horizon
from steadyprice.formulation import FormulationBuilder
from steadyprice.formulation.solvers import solve_to_optimality
from steadyprice.penalties import FormulatedPenalty
from steadyprice.protocols import Pull
from steadyprice.testing import check_stabilizer, samples
from support.spread import TWO_BUSES, Spread


class Purchase:
    """Energy bought at 30 per MWh, within bounds or at a rising price."""

    def __init__(self, **settings):
        self.settings = settings

    def penalty(self, demand, horizon):
        builder = FormulationBuilder()
        purchases = builder.variables(horizon.periods, **self.settings)
        builder.charge(30 * purchases)
        return FormulatedPenalty(builder.build([purchases]))


@pytest.mark.parametrize(
    ("settings", "value"),
    [({"lower": -5, "upper": 5}, 5 * (20 + 10)), ({"lower": -np.inf, "quadratic": 2}, 100 + 25)],
)
def test_formulated_penalty_has_correct_value_and_conforms(settings, value):
    penalty = Purchase(**settings).penalty(None, Horizon(2))
    assert penalty.value(np.array([10.0, 40.0])) == pytest.approx(value)
    check_stabilizer(Purchase(**settings), [Horizon(3, hours=0.5)])


def test_formulated_penalty_with_unbounded_shifts_requires_admit():
    with pytest.raises(PluginError, match="Bound the shifts"):
        solve(
            samples.build_separable_case(Horizon(2)),
            Pipeline(stabilizers=[Purchase(lower=-np.inf)]),
        )


def test_joint_penalty_conforms():
    check_stabilizer(Spread(alpha=10), case=TWO_BUSES)


@pytest.mark.parametrize("aggregate", [False, True])
def test_price_spread_penalty_relaxes_line_limit(aggregate):
    result = solve(TWO_BUSES, Pipeline(stabilizers=[Spread(alpha=10)], aggregate=aggregate))
    assert result.prices["energy:south"] == pytest.approx([5, 60], abs=0.01)
    assert result.stabilized_bound == pytest.approx((55 + 60) * 5 + 30 * 60, rel=1e-6)
    assert result.demand_shift["energy:south"][1] == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    ("pair", "fault"),
    [
        (lambda penalty: penalty, "expected a pair"),
        (lambda penalty: (["energy:north"] * 2, penalty), "expected distinct series"),
        (lambda penalty: (["energy:north"], penalty), "4 outputs; expected 2"),
        (lambda _: (["energy:north"], object()), "lacks formulate"),
    ],
)
def test_invalid_case_penalty_error_names_stabilizer(pair, fault):
    class Invalid:
        def penalties_for(self, case):
            return [pair(penalty) for _, penalty in Spread().penalties_for(case)]

    with pytest.raises(PluginError, match=f"stabilizer Invalid.*{fault}"):
        solve(TWO_BUSES, Pipeline(stabilizers=[Invalid()]))


def test_pull_adds_proximal_cost_to_formulation():
    horizon = Horizon(3)
    random = np.random.default_rng(0)
    shape = (2, 3, horizon.periods, 2)  # One port more than the unit has.
    pull = Pull(np.sort(random.uniform(0, 120, shape)), random.uniform(0, 30, shape))
    pull.weights[:, 1:] = 0
    problem = samples.build_separable_units()[0].formulate(horizon)
    charged = pull.apply(problem, 1)
    values = solve_to_optimality(charged)
    outputs = np.zeros(shape[:3])
    outputs[1, 0] = problem.outputs @ values[: problem.size]
    assert outputs.any()
    unit_cost = problem.cost_of(values[: problem.size])
    assert charged.cost_of(values) == pytest.approx(unit_cost + pull.charge(outputs)[1])
