"""The suites for units and couplings pass the built-in kinds, and catch the usual defects."""

import numpy as np
import pytest
from attrs import evolve, field, frozen

from steadyprice.case import (
    Auditor,
    Balance,
    Case,
    Coupling,
    FlexibleDemand,
    Horizon,
    Offer,
    RenewableUnit,
    Unit,
    number,
)
from steadyprice.formulation import Expression, FormulationBuilder
from steadyprice.pipeline.registry import Origin, RegistryEntry, get_registry
from steadyprice.testing import ConformanceError, check_coupling, check_unit, samples
from support.meshes import build_random_mesh

HORIZONS = [Horizon(4, hours=0.5)]


@pytest.mark.parametrize(
    "unit",
    [
        samples.build_coupled_units()[0],
        samples.build_coupled_units()[-1],
        RenewableUnit(name="wind", max_output=(5, 0, 7, 9), cost=3),
        FlexibleDemand(name="mill", max_demand=9, value=45),
    ],
    ids=lambda unit: unit.name,
)
def test_check_unit_accepts_built_in_units(unit):
    check_unit(unit, HORIZONS)


def test_check_coupling_accepts_the_network():
    case = build_random_mesh(1, convex=True)
    check_coupling(case.network, case)


@frozen(kw_only=True)
class Engine(Unit):
    """Gives up to 10 MW at 30 per MWh, with a ramp. `defect` names what it gets wrong."""

    defect: str = ""
    ramp: float = number(4.0)
    ports = ("energy",)

    def formulate(self, horizon):
        builder = FormulationBuilder()
        max_power = np.inf if self.defect == "no bound" else 10
        power = builder.variables(horizon.periods, upper=max_power)
        if self.defect not in ("no ramp", "no bound"):
            builder.require(power - power.delayed() <= self.ramp)
        builder.charge(30 * (1 if self.defect == "no hours" else horizon.hours) * power)
        outputs = [power, power] if self.defect == "two ports" else [power]
        return builder.build(outputs, {"power": power[1:] if self.defect == "short" else power})

    def offers(self, horizon):
        return (Offer(30, 0, 5 if self.defect == "low offer" else 10),)

    def audit(self, schedule, horizon):
        auditor = Auditor(schedule, horizon)
        power = schedule["power"] if self.defect == "unchecked series" else auditor.series("power")
        auditor.at_least("power", power, "zero", 0)
        auditor.at_most("power", power, "its maximum", 10)
        if self.defect != "ramp unaudited":
            auditor.at_most("rise", np.diff(power, prepend=0), "ramp", self.ramp)
        sign = -1 if self.defect == "sign" else 1
        return auditor.finish(30 * horizon.hours * power, [sign * power])


@frozen(kw_only=True)
class EngineWithUnstoredField(Engine):
    """A field that files do not store."""

    remark: str = field(default="", metadata={"stored": False})


@frozen(kw_only=True)
class Boiler(Coupling):
    """Turns up to 20 MW of energy into heat."""

    defect: str = ""

    def formulate(self, case):
        builder = FormulationBuilder()
        periods = case.horizon.periods
        consumption = builder.variables(periods, upper=20, integer=self.defect == "integer")
        builder.charge(2 * case.horizon.hours * consumption)
        supplied = {"energy": -consumption, "heat": 0.9 * consumption}
        series = list(supplied) if self.defect == "own ports" else case.series
        outputs = [supplied.get(name, Expression.of(0.0, periods)) for name in series]
        return builder.build(outputs, {"taken": consumption})

    def audit(self, flows, case):
        auditor = Auditor(flows, case.horizon)
        consumption = auditor.series("taken")
        auditor.at_least("taken", consumption, "zero", 0)
        auditor.at_most(
            "taken", consumption, "its size", 90 if self.defect == "loose audit" else 20
        )
        supplied = {
            "energy": -consumption,
            "heat": (1 if self.defect == "lossless" else 0.9) * consumption,
        }
        cost = 2 * (1 if self.defect == "no hours" else case.horizon.hours) * consumption
        return auditor.finish(cost, [supplied.get(name, 0 * consumption) for name in case.series])


HEAT_CASE = Case(
    horizon=HORIZONS[0],
    balances=[Balance("energy", 100), Balance("reserve", 5), Balance("heat", 9, kind="commodity")],
    units=samples.build_separable_units(),
)


@pytest.fixture(autouse=True)
def register_kinds(monkeypatch):
    origin = Origin("acme", "acme-plugin", "1")
    kinds = [("unit", Engine), ("unit", EngineWithUnstoredField), ("coupling", Boiler)]
    entries = [
        RegistryEntry(kind, record_class.__name__.lower(), record_class, None, origin)
        for kind, record_class in kinds
    ]
    monkeypatch.setattr(get_registry(), "entries", [*get_registry().entries, *entries])


def test_suites_accept_a_valid_unit_and_coupling():
    check_unit(Engine(name="E"), HORIZONS)
    check_coupling(Boiler(name="B"), HEAT_CASE)


@pytest.mark.parametrize(
    ("defect", "message"),
    [
        ("no ramp", "the formulation allows it, but the audit says: rise"),
        ("ramp unaudited", "the audit passes it, but the formulation does not"),
        ("no hours", "the audit gives the cost"),
        ("sign", "the audit gives the outputs"),
        ("two ports", "8 outputs; expected 4"),
        ("short", '"power" has 3 values'),
        ("no bound", "unbounded"),
        ("low offer", "offers do not cover"),
        ("unchecked series", "missing series"),
    ],
)
def test_check_unit_rejects_defects(defect, message):
    with pytest.raises(ConformanceError, match=message):
        check_unit(Engine(name="E", defect=defect), HORIZONS)


def test_check_unit_rejects_a_failed_round_trip():
    with pytest.raises(ConformanceError, match=r"in JSON .*(comes back as|remark)"):
        check_unit(EngineWithUnstoredField(name="E", remark="old"), HORIZONS)
    unregistered = frozen(kw_only=True)(
        type("Stray", (Engine,), {"__qualname__": "<locals>.Stray"})
    )
    with pytest.raises(ConformanceError, match=r"stored=False.* not registered"):
        check_unit(unregistered(name="E"), HORIZONS)
    check_unit(unregistered(name="E"), HORIZONS, stored=False)


@pytest.mark.parametrize(
    ("defect", "message"),
    [
        ("own ports", "8 outputs; expected 12"),
        ("integer", "integer variables"),
        ("loose audit", "the audit passes it, but the formulation does not"),
        ("lossless", "the audit gives the outputs"),
        ("no hours", "the audit gives the cost"),
    ],
)
def test_check_coupling_rejects_defects(defect, message):
    with pytest.raises(ConformanceError, match=message):
        check_coupling(evolve(Boiler(name="B"), defect=defect), HEAT_CASE)
