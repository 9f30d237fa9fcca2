"""Each part keeps its protocol's promises."""

from steadyprice_demo.boiler import Boiler
from steadyprice_demo.calls import BestCalls
from steadyprice_demo.interruptible import Interruptible

from steadyprice.case import Balance, Case, Horizon, Line, Network, RenewableUnit
from steadyprice.protocols import Formulated
from steadyprice.testing import (
    check_coupling,
    check_oracle,
    check_recovery,
    check_stabilizer,
    check_unit,
)

FACTORIES = [Interruptible(name=f"F{calls}", power=20, fee=35, calls=calls) for calls in (0, 1, 3)]


def test_anchor() -> None:
    check_stabilizer("anchor:price=30,alpha=5", lacks=[Formulated])


def test_spread() -> None:
    case = Case(
        horizon=Horizon(2, hours=0.5),
        balances=[Balance("energy:a", 0), Balance("energy:b", [40, 90])],
        units=[
            RenewableUnit(name="wind", bus="a", max_output=100, cost=5),
            RenewableUnit(name="imports", bus="b", max_output=100, cost=60),
        ],
        network=Network(lines=[Line(name="tie", source="a", target="b", susceptance=1, limit=50)]),
    )
    check_stabilizer("spread:alpha=5", case=case)


def test_interruptible() -> None:
    check_unit(FACTORIES[1], audited=False)


def test_boiler() -> None:
    case = Case(
        horizon=Horizon(2, hours=0.5),
        balances=[Balance("energy", [40, 90]), Balance("heat", 18, kind="commodity")],
        units=[RenewableUnit(name="imports", max_output=150, cost=[20, 60])],
    )
    check_coupling(Boiler(name="B1", heat="heat", capacity=[30, 25], efficiency=0.9), case)


def test_best_calls() -> None:
    check_oracle(BestCalls(), FACTORIES)


def test_monolithic() -> None:
    check_recovery("monolithic")
