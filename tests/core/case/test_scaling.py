"""The choice of scaling factors, and the scaling of plugin components and kinds."""

from typing import ClassVar

import attrs
import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import InfeasibleError, InputError, Pipeline, check, solve
from steadyprice import case as case_module
from steadyprice.case import (
    Auditor,
    Balance,
    Case,
    CostPoint,
    Coupling,
    Horizon,
    RenewableUnit,
    StorageUnit,
    ThermalUnit,
    Unit,
)
from steadyprice.case.scaling.normalization import normalize_case
from steadyprice.case.scaling.records import get_dimensions
from steadyprice.formulation import FormulationBuilder
from steadyprice.penalties import FormulatedPenalty
from steadyprice.protocols import Query
from steadyprice.results import firmness, rules, schedule, tradeoff
from steadyprice.results import result as result_module
from steadyprice.results.scaling import FIELD_DIMENSIONS
from steadyprice.runtime.limits import MAX_MAGNITUDE
from steadyprice.testing.reference import ReferenceOracle
from support.recovery import MilpRecovery
from support.rescaled import Units, build_market

EXTREME_UNITS = [Units(power=1e-9, money=1e9), Units(power=1e9, money=1e-9)]

UNSCALED_CASE_FIELDS = {
    "output_fraction",
    "hours",
    "hours_off",
    "initial_hours",
    "min_up",
    "min_down",
    "min_hold",
    "delay",
    "window",
    "longitude",
    "latitude",
    "weight",
    "phase_shift",
    "charge_efficiency",
    "discharge_efficiency",
    "standing_loss",
    "energy_balance_weight",
    "headroom_fraction",
}
WATER_RECORDS = {"Reservoir", "Canal", "Plant", "Pump", "Station"}
UNSCALED_RESULT_FIELDS = {
    "seconds",
    "spread",
    "gain",
    "loss",
    "loss_low",
    "loss_high",
    "distance",
    "alpha",
    "gap",
    "coordinates",
    "unpriced_members",
    "max_adjustment",
    "water_values",
    "storage_values",
    "scenarios",
    "vss",
}


def test_dimensions_cover_every_numeric_field_of_a_case():
    kinds = [getattr(case_module, name) for name in case_module.__all__]
    unlisted = {
        f"{kind.__name__}.{field.name}"
        for kind in kinds
        if isinstance(kind, type) and attrs.has(kind) and kind.__name__ not in WATER_RECORDS
        for field in attrs.fields(kind)
        if field.metadata.keys() & {"quantity", "listed"}
        if field.name not in {*get_dimensions(kind), *UNSCALED_CASE_FIELDS}
    }
    # A `FutureCost` keeps the user's units of measure, behind a `ScaledCoupling`.
    assert unlisted == {"OperatingPoint.flow", "CostCut.cost", "CutSlope.value"}


def test_dimensions_cover_every_numeric_field_of_a_result():
    kinds = vars(firmness) | vars(result_module) | vars(rules) | vars(schedule) | vars(tradeoff)
    for name, dimensions in FIELD_DIMENSIONS.items():
        listed = {*" ".join(dimensions.values()).split(), *UNSCALED_RESULT_FIELDS}
        for field in attrs.fields(kinds[name]):
            annotation = str(field.type)
            has_numbers = any(word in annotation for word in ("float", "Floats", *FIELD_DIMENSIONS))
            assert field.name in listed or not has_numbers, f"{name}.{field.name}"


def test_normalize_case_returns_an_ordinary_case_itself():
    case = build_market(0)
    assert normalize_case(case) is case


def test_normalize_case_ignores_big_m_costs_and_token_costs():
    shedding = [RenewableUnit(name=f"shed {i}", max_output=1e6, cost=1e9) for i in range(9)]
    wind = [RenewableUnit(name=f"wind {i}", max_output=[0, 90], cost=0.01) for i in range(9)]
    gas = RenewableUnit(name="gas", max_output=200, cost=50)
    for units in ([gas, *shedding], [gas, *wind], [gas, *wind, *shedding]):
        case = Case(horizon=Horizon(2), balances=[Balance("energy", 100)], units=units)
        assert normalize_case(case) is case


def test_normalize_case_scales_by_powers_of_two():
    normalized = normalize_case(build_market(0, Units(3e7, 7e-5, 1e-6, 42e3)))
    scaling = normalized.scaling
    factors = [scaling.money, scaling.power, *scaling.commodities.values()]
    assert list(np.frexp(factors)[0]) == [0.5] * 4
    assert 2**9 < normalized.demand[:3].sum(axis=0).max() < 2**11


@pytest.mark.parametrize("power", [1.0, 1e-9, 1e9])
def test_magnitude_limit_is_relative_to_the_demand(power):
    def build_case(capacity):
        unit = RenewableUnit(name="grid", max_output=capacity * power, cost=30 / power)
        return Case(horizon=Horizon(2), balances=[Balance("energy", 1e3 * power)], units=[unit])

    assert solve(build_case(5e14)).bound == pytest.approx(60_000)
    with pytest.raises(InputError, match='unit "grid": max_output is too large beside the demand'):
        solve(build_case(2e15))
    with pytest.raises(InputError, match=r"max_output is .* expected a finite number below"):
        build_case(2 * MAX_MAGNITUDE / power)


@frozen(kw_only=True)
class Block(Unit):
    """Gives `size` MW or nothing, in one period at most."""

    size: float
    cost: float

    @property
    def ports(self):
        return ("energy",)

    def formulate(self, horizon):
        builder = FormulationBuilder()
        running = builder.variables(horizon.periods, upper=1, integer=True)
        power = builder.variables(horizon.periods, upper=self.size)
        builder.require(running.total() <= 1, power.equals(self.size * running))
        builder.charge(self.cost * running)
        return builder.build([power], {"power": power, "running": running})


@frozen(kw_only=True)
class AuditedBlock(Block):
    def audit(self, schedule, horizon):
        auditor = Auditor(schedule, horizon)
        running = auditor.series("running")
        auditor.equal("power", auditor.series("power"), "its size", self.size * running)
        return auditor.finish(self.cost * running, [auditor.series("power")])


@frozen(kw_only=True)
class Imports(Coupling):
    limit: float
    price: float

    def formulate(self, case):
        builder = FormulationBuilder()
        power = builder.variables(case.horizon.periods)
        builder.require(power.total() <= self.limit)
        builder.charge(self.price * power)
        return builder.build([power], {"power": power})

    def audit(self, flows, case):
        auditor = Auditor(flows, case.horizon)
        power = auditor.series("power")
        auditor.at_most("total", power.cumsum(), "limit", self.limit)
        return auditor.finish(self.price * power, [power])


@frozen
class Anchor:
    """Charges `weight` MWh times the distance of each price from `price`."""

    weight: float
    price: float

    def penalty(self, demand, horizon):
        builder = FormulationBuilder()
        shift = builder.variables(horizon.periods, lower=-self.weight, upper=self.weight)
        builder.charge(self.price * shift)
        return FormulatedPenalty(builder.build([shift]))


def build_plugin_case(units, block_kind=Block):
    def build_plant(name, capacity, marginal_cost):
        outputs = (0.0, capacity * units.power)
        curve = [CostPoint(output, marginal_cost * units.price * output) for output in outputs]
        return ThermalUnit(name=name, max_output=outputs[1], cost_curve=curve)

    return Case(
        horizon=Horizon(2),
        balances=[Balance("energy", np.array([60, 150]) * units.power)],
        units=[
            build_plant("base", 100, 20),
            build_plant("peak", 100, 60),
            block_kind(name="block", size=12 * units.power, cost=300 * units.money),
        ],
        couplings=[Imports(name="imports", limit=8 * units.power, price=10 * units.price)],
    )


@pytest.mark.parametrize("block_kind", [Block, AuditedBlock])
@pytest.mark.parametrize("units", EXTREME_UNITS)
def test_plugin_kinds_are_priced_and_checked_in_any_units(units, block_kind):
    case = build_plugin_case(units, block_kind)
    stabilizers = [Anchor(2 * units.power, 40 * units.price)]
    recovery = ScaleInvariantMilpRecovery()
    pipeline = Pipeline(oracles=[ReferenceOracle()], stabilizers=stabilizers, recovery=recovery)
    result = solve(case, pipeline)
    assert result.prices["energy"] / units.price == pytest.approx([20, 60], rel=1e-4)
    assert result.penalty / units.money == pytest.approx(80, rel=1e-3)
    assert result.schedule.cost / units.money == pytest.approx(1200 + 2000 + 1800 + 300 + 80)
    assert result.schedule.units["block"]["power"] / units.power == pytest.approx([0, 12])
    assert result.schedule.flows["imports/power"] / units.power == pytest.approx([0, 8])
    assert check(case, result, stabilizers).violations == ()
    assert not check(case.change_unit("block", size=11.99 * units.power), result, stabilizers)
    tighter_imports = evolve(case.couplings[0], limit=7.99 * units.power)
    assert not check(evolve(case, couplings=[tighter_imports]), result, stabilizers)


@frozen
class ScaleInvariantMilpRecovery(MilpRecovery):
    scale_invariant: ClassVar[bool] = True


def test_plugin_oracle_and_recovery_get_the_users_units():
    units = Units(power=1e-3, money=1e2)
    case = build_plugin_case(units)
    assert normalize_case(case) is not case
    seen = {}

    class Oracle:
        vectorized = True

        def accepts(self, unit, horizon):
            return True

        def prepare(self, batch, horizon):
            seen["units"] = tuple(batch)
            return ReferenceOracle().prepare(batch, horizon)

    class Recovery:
        def recover(self, problem):
            seen["problem"] = problem
            answers = problem.ask(Query(prices=problem.pay(problem.prices)))
            assert answers.bounds == pytest.approx(problem.bounds)
            return MilpRecovery().recover(problem)

    result = solve(case, Pipeline(oracles=[Oracle()], recovery=Recovery()))
    assert seen["units"] == case.units
    assert seen["problem"].case is case
    assert seen["problem"].prices[0] == pytest.approx(result.prices["energy"])
    assert result.prices["energy"] / units.price == pytest.approx([20, 60], rel=1e-4)
    assert result.schedule.cost / units.money == pytest.approx(5380)
    assert check(case, result)


@pytest.mark.parametrize("units", EXTREME_UNITS)
def test_infeasibility_messages_use_the_users_units(units):
    case = build_plugin_case(units)
    case = evolve(case, units=case.units[:2], couplings=[])
    with pytest.raises(InfeasibleError) as raised:
        solve(case.scale_demand(2))
    assert f"it is {300 * units.power:.9g} MW" in str(raised.value)
    storage = StorageUnit(
        name="store",
        min_level=50 * units.power,
        max_level=90 * units.power,
        max_charge=10 * units.power,
        max_discharge=10 * units.power,
    )
    with pytest.raises(InfeasibleError) as raised:
        solve(evolve(case, units=[*case.units, storage]))
    assert f"it must hold at least {50 * units.power:.9g} MWh" in str(raised.value)
