"""Reserves without demand, which cuts omit."""

import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import Pipeline, solve
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Horizon,
    Nesting,
    ReserveOffer,
    ThermalUnit,
    Unit,
)
from steadyprice.dual.problem import DualProblem, find_zero_price_rows, remove_ports
from steadyprice.dual.solver import DualSolver
from steadyprice.formulation import FormulationBuilder

PORTS = np.array([[0, 1], [0, 1]])


def build_market(reserve=0.0, extra_units=()):
    units = [
        ThermalUnit(name=name, max_output=100, cost_curve=[CostPoint(0, 0), CostPoint(100, cost)])
        for name, cost in (("cheap", 1000), ("dear", 3000))
    ]
    balances = [Balance("energy", (50, 150)), Balance("reserve", reserve)]
    return Case(horizon=Horizon(2), balances=balances, units=[*units, *extra_units])


@frozen(kw_only=True)
class ReserveConsumer(Unit):
    ports = ("reserve",)

    def formulate(self, horizon):
        builder = FormulationBuilder()
        return builder.build([-builder.variables(horizon.periods, lower=10, upper=10)])


@frozen
class ReservePricePenalty:
    """Charges `1000 * |u - 2|`, which outweighs any spare reserve."""

    series: str = "reserve"

    def penalty(self, demand, horizon):
        return self

    def value(self, prices):
        return 1000 * np.abs(prices - 2).sum()

    def subgradient(self, prices):
        return 1000 * np.sign(prices - 2)


def test_reserve_is_omitted_only_if_its_price_must_be_zero():
    assert remove_ports(PORTS, find_zero_price_rows(build_market(), [])).tolist() == [[0], [0]]
    for case in (
        build_market(reserve=(0, 1)),
        build_market(extra_units=[ReserveConsumer(name="claimant")]),
    ):
        assert find_zero_price_rows(case, []).tolist() == []
    stabilized = solve(build_market(), Pipeline(stabilizers=[ReservePricePenalty()]))
    assert stabilized.status == "converged"
    assert stabilized.prices["reserve"] == pytest.approx([2, 2], abs=1e-4)


def test_warm_start_reserve_price_is_reset_to_zero():
    plain = solve(build_market())
    warm_start = evolve(plain, prices={**plain.prices, "reserve": np.array([7.0, 0.5])})
    result = solve(build_market(), warm_start=warm_start)
    assert (result.status, result.bound) == ("converged", pytest.approx(3000))
    assert not result.prices["reserve"].any()


def test_mixtures_and_checkpoints_have_all_ports(tmp_path):
    with DualProblem(build_market(), Pipeline()) as problem:
        assert DualSolver(problem).solve(problem.cold_start).build_mixture().outputs.shape[1:] == (
            2,
            2,
        )
    path = tmp_path / "checkpoint.npz"
    solve(build_market(), checkpoint=path)
    stabilized = solve(
        build_market(), Pipeline(stabilizers=[ReservePricePenalty()]), checkpoint=path, resume=True
    )
    assert stabilized.prices["reserve"] == pytest.approx([2, 2], abs=1e-4)
    assert solve(build_market(), checkpoint=path, resume=True).bound == pytest.approx(3000)


@pytest.mark.parametrize("master", ["proximal", "level", "boxstep", "doubly-stabilized"])
def test_zero_price_reserve_beside_a_priced_nested_reserve(master):
    unit = ThermalUnit(
        name="g0",
        min_output=28,
        max_output=53,
        cost_curve=[CostPoint(28, 687), CostPoint(53, 1290)],
        reserves=[ReserveOffer(series="fast"), ReserveOffer(series="down", direction="down")],
    )
    demands = {"energy": 46, "slow": 1, "fast": 0, "down": 0}
    case = Case(
        horizon=Horizon(1),
        balances=[Balance(name, demand) for name, demand in demands.items()],
        units=[unit],
        couplings=[Nesting(name="fast", counts_toward="slow")],
    )
    result = solve(case, Pipeline(master=master))
    # The hull commits 47/53 of the unit: 46 MW of energy and 1 MW of reserve.
    marginal_cost = (1290 - 687) / (53 - 28)
    expected_bound = 46 * marginal_cost + 47 / 53 * (687 - 28 * marginal_cost)
    assert expected_bound == pytest.approx(1119.8423, abs=1e-4)
    assert result.status == "converged"
    assert result.bound == pytest.approx(expected_bound, rel=1e-6)
    assert result.prices["down"].tolist() == [0]
