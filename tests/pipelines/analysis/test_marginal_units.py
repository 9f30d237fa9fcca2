"""An explanation names only the units and periods that move in a reference LP."""

import numpy as np
import pytest
from attrs import evolve
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from steadyprice import Pipeline, read_case, solve
from steadyprice.analysis import explanations
from steadyprice.case import (
    Balance,
    Budget,
    Case,
    Draw,
    Horizon,
    Mismatch,
    ReserveOffer,
    StartupCost,
)
from steadyprice.penalties.builder import build_penalties
from steadyprice.recovery import Market
from support import hull
from support.data import ROOT
from support.markets import build_single_bus_case, build_thermal_unit

EXPLAIN = Pipeline(explain=True, workers=1)
STEP_MW = 1e-2


def explain_fault(name, series, period, **settings):
    result = solve(
        read_case(ROOT / "tests/faults" / name / "case.json"), evolve(EXPLAIN, **settings)
    )
    by_price = {(item.series, item.period): item for item in result.explanations}
    return result, by_price[series, period]


def sum_marginal_cost(explanation):
    return sum(part.amount for part in explanation.parts if part.kind != "rest")


def test_explanation_of_a_reserve_without_demand_names_the_cheapest_unit():
    result, explanation = explain_fault("explain-zero-reserve", "down", 4, ranges=True)
    assert [setter.name for setter in explanation.setters] == ["g2"]
    assert sum_marginal_cost(explanation) == pytest.approx(59.52, abs=0.01)
    assert result.price_ranges["down"].high[3] == pytest.approx(59.52, abs=0.02)


def test_explanation_names_no_setter_that_is_unconfirmed(monkeypatch):
    monkeypatch.setattr(explanations, "MAX_PASSES", 1)
    _, explanation = explain_fault("explain-zero-reserve", "down", 4)
    assert explanation.setters == ()
    assert "ran out before the marginal unit" in explanation.sentence


def test_explanation_under_a_stabilizer_names_the_periods_that_move():
    _, explanation = explain_fault(
        "explain-stabilizer", "energy:b0", 2, stabilizers="max-jump:alpha=15"
    )
    assert [(setter.name, setter.periods) for setter in explanation.setters] == [("g2", (1, 3))]
    assert explanation.sentence.startswith(
        "43.23 in period 2: marginal unit g2 raises its output in periods 1 and 3; 43.00 of "
        "running cost"
    )


def test_explanation_under_a_limit_on_squares_names_no_idle_unit():
    case = build_single_bus_case(
        [50, 110], [build_thermal_unit("base", 100, 20), build_thermal_unit("peak", 100, 50)]
    )
    first, second = solve(case, evolve(EXPLAIN, stabilizers="squared-jump:limit=100")).explanations
    assert [setter.name for setter in first.setters] == ["base"]
    assert second.sentence.startswith("30.00 in period 2: the stabilizer supplies it")


def build_random_case(seed):
    """Return a market with start-ups, a CO₂ budget, and a reserve without demand."""
    random = np.random.default_rng(seed)
    units = []
    for number in range(4):
        capacity = random.uniform(40, 100)
        offer = ReserveOffer(series="down", direction="down", price=random.uniform(0, 9))
        units.append(
            build_thermal_unit(
                f"G{number}",
                capacity,
                random.uniform(10, 70),
                min_output=random.uniform(0.1, 0.5) * capacity,
                no_load=random.uniform(0, 400),
                startup_costs=[StartupCost(0, random.uniform(0, 900))],
                min_up=int(random.integers(1, 3)),
                reserve=None,
                reserves=[offer] if number >= 2 else [],
                draws=[Draw("co2", random.uniform(0.2, 1))],
            )
        )
    demand = random.uniform(30, 160, 3)
    balances = [
        Balance("energy", demand, Mismatch(shortage_cost=500)),
        Balance("down", 0, Mismatch(shortage_cost=150), direction="down"),
    ]
    budget = Budget(name="co2", limit=random.uniform(0.5, 0.8) * demand.sum())
    return Case(horizon=Horizon(3), balances=balances, units=units, couplings=[budget])


class ReferenceLp:
    """The convex hull of every unit, with the stabilizers' demand shifts, for hourly periods."""

    def __init__(self, case, stabilizers):
        parts = list(Market.of(case).parts)
        for row, penalty in build_penalties(stabilizers, case):
            parts.append(penalty.formulate().placed([row], case.demand.shape))
        matrices, lower, upper, costs, outputs = zip(*map(hull._formulate_hull, parts), strict=True)
        self._rows = LinearConstraint(
            sparse.block_diag(matrices), np.concatenate(lower), np.concatenate(upper)
        )
        self._supply = sparse.hstack(outputs)
        self.costs = np.concatenate(costs)
        self.unit_outputs = (
            sparse.block_diag(outputs).toarray().reshape(len(parts), *case.demand.shape, -1)
        )

    def minimize(self, objective, demand, max_cost=np.inf):
        constraints = [
            self._rows,
            LinearConstraint(self._supply, demand.ravel(), demand.ravel()),
            LinearConstraint(self.costs, ub=max_cost),
        ]
        return milp(objective, constraints=constraints, bounds=Bounds(-np.inf, np.inf)).fun


STABILIZERS = [(), "tv:alpha=12", "max-jump:alpha=15", "curvature:alpha=6"]


@pytest.mark.parametrize("seed", range(4))
def test_explanations_match_the_response_of_the_reference_lp(seed):
    case = build_random_case(seed)
    pipeline = evolve(EXPLAIN, stabilizers=STABILIZERS[seed % len(STABILIZERS)])
    reference = ReferenceLp(case, pipeline.stabilizers)
    optimum = reference.minimize(reference.costs, case.demand)
    unit_names = [unit.name for unit in case.units]
    for explanation in solve(case, pipeline).explanations:
        row = case.series.index(explanation.series)
        demand = case.demand.copy()
        demand[row, explanation.period - 1] += STEP_MW
        raised_optimum = reference.minimize(reference.costs, demand)
        marginal_cost = (raised_optimum - optimum) / STEP_MW
        assert sum_marginal_cost(explanation) == pytest.approx(marginal_cost, abs=0.02)
        for setter in (setter for setter in explanation.setters if setter.is_unit):
            assert setter.periods
            for period in setter.periods:
                output = reference.unit_outputs[unit_names.index(setter.name), row, period - 1]
                signed_output = np.sign(setter.share) * output
                before = reference.minimize(signed_output, case.demand, optimum + 1e-7)
                after = -reference.minimize(-signed_output, demand, raised_optimum + 1e-7)
                assert after - before > 1e-4 * STEP_MW, explanation.sentence
