import pytest

from steadyprice import solve
from steadyprice.case import Balance, Budget, Case, Draw, Horizon, RenewableUnit
from steadyprice.dual.merit_order import MeritOrder


def build_market(**budget):
    """Gas takes over from coal at (40 − 20) / (1 − 0.5) = 40 per tonne."""
    units = [
        RenewableUnit(name=name, max_output=100, cost=cost, draws=[Draw("co2", rate)])
        for name, cost, rate in (("coal", 20, 1.0), ("gas", 40, 0.5))
    ]
    return Case(
        horizon=Horizon(periods=2),
        balances=[Balance("energy", [60, 80])],
        units=units,
        couplings=[Budget(name="co2", **budget)],
    )


@pytest.mark.parametrize(
    ("budget", "energy", "carbon"),
    [({"limit": 100}, 60, 40), ({"limit": 100, "penalty": 10}, 30, 10), ({"limit": 150}, 20, 0)],
)
def test_merit_order_prices_satisfy_a_budget(budget, energy, carbon):
    case = build_market(**budget)
    initial = MeritOrder(case).compute_prices()
    optimal = solve(case).prices
    for prices in (initial, [optimal["energy"], optimal["co2"]]):
        assert [*prices[0], *prices[1]] == pytest.approx(
            [energy, energy, carbon, carbon], rel=0.02, abs=1e-4
        )
