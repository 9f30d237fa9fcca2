"""A plant that supplies a commodity beside energy."""

import attrs
import pytest

import steadyprice
from steadyprice.case import Balance, Case, Horizon, RenewableUnit, Series, Unit
from steadyprice.formulation import FormulationBuilder


@attrs.frozen(kw_only=True)
class Cogenerator(Unit):
    """Each MW costs 10 and comes with a MW of heat."""

    @property
    def ports(self):
        return ("energy", "heat")

    def formulate(self, horizon):
        builder = FormulationBuilder()
        power = builder.variables(horizon.periods, upper=100)
        builder.charge(10 * horizon.hours * power)
        return builder.build([power, power], {"power": power})


def build_case(heat):
    units = [Cogenerator(name="chp"), RenewableUnit(name="import", max_output=100, cost=50)]
    return Case(horizon=Horizon(2), balances=[Balance("energy", (80, 90)), heat], units=units)


def test_commodity_equality_is_met_and_settled_separately(tmp_path):
    case = build_case(Balance("heat", 30, kind="commodity"))
    result = steadyprice.solve(case, steadyprice.Pipeline(recovery="augmented-lagrangian"))
    assert result.bound == pytest.approx(2 * 300 + 50 * 110)
    assert result.prices["heat"] == pytest.approx([-40, -40], rel=1e-4)
    account = result.settlement.units["chp"]
    assert account.revenue == pytest.approx({"energy": 3000, "heat": -2400}, rel=1e-4)
    assert (account.reserve_revenue, account.commodity_revenue) == (0, account.revenue["heat"])
    assert tmp_path / "revenue.csv" in steadyprice.write_result(result, tmp_path)
    assert steadyprice.read_result(tmp_path).series["heat"] == Series("commodity", at_least=False)


def test_commodity_may_be_an_inequality():
    result = steadyprice.solve(build_case(Balance("heat", 30, kind="commodity", at_least=True)))
    assert result.bound == pytest.approx(1700)
