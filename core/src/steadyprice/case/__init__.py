"""The case model: the horizon, balances, units and couplings of a unit-commitment problem."""

from typing import TYPE_CHECKING

from steadyprice.case.balance import Advice, Balance, Mismatch, Series, Tier, is_energy
from steadyprice.case.case import Case
from steadyprice.case.coupling import Coupling
from steadyprice.case.fields import Place, Records, file_path, number, profile, records
from steadyprice.case.horizon import Horizon, Past, Profile, Span
from steadyprice.case.network.components import Crossing, Interface, Line, Link, Outage
from steadyprice.case.network.model import Network
from steadyprice.case.units.base import Change, Offer, Reasons, Unit
from steadyprice.case.units.curtailable import FlexibleDemand, RenewableUnit
from steadyprice.case.units.curves import CostPoint, Curve
from steadyprice.case.units.draws import Draw, DrawPoint
from steadyprice.case.units.reserves import ReserveOffer
from steadyprice.case.units.thermal.model import StartupCost, ThermalUnit
from steadyprice.case.verification import Audit, Auditor
from steadyprice.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from steadyprice.case.budget import Budget
    from steadyprice.case.future_cost import CostCut, CutSlope, FutureCost
    from steadyprice.case.nesting import Nesting
    from steadyprice.case.two_stage import TwoStageCase
    from steadyprice.case.units.milp import MilpSeries, MilpUnit
    from steadyprice.case.units.scenario import ScenarioUnit
    from steadyprice.case.units.storage.model import StorageUnit
    from steadyprice.case.units.valley.components import (
        Canal,
        OperatingPoint,
        Plant,
        Pump,
        Reservoir,
    )
    from steadyprice.case.units.valley.model import Valley
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "Budget": "budget",
            "Nesting": "nesting",
            "TwoStageCase": "two_stage",
            "ScenarioUnit": "units.scenario",
            "MilpSeries": "units.milp",
            "MilpUnit": "units.milp",
            "StorageUnit": "units.storage.model",
            "Valley": "units.valley.model",
        }
        | dict.fromkeys(["CostCut", "CutSlope", "FutureCost"], "future_cost")
        | dict.fromkeys(
            ["Canal", "OperatingPoint", "Plant", "Pump", "Reservoir"], "units.valley.components"
        ),
    )

__all__ = [
    "Advice",
    "Audit",
    "Auditor",
    "Balance",
    "Budget",
    "Canal",
    "Case",
    "Change",
    "CostCut",
    "CostPoint",
    "Coupling",
    "Crossing",
    "Curve",
    "CutSlope",
    "Draw",
    "DrawPoint",
    "FlexibleDemand",
    "FutureCost",
    "Horizon",
    "Interface",
    "Line",
    "Link",
    "MilpSeries",
    "MilpUnit",
    "Mismatch",
    "Nesting",
    "Network",
    "Offer",
    "OperatingPoint",
    "Outage",
    "Past",
    "Place",
    "Plant",
    "Profile",
    "Pump",
    "Reasons",
    "Records",
    "RenewableUnit",
    "ReserveOffer",
    "Reservoir",
    "ScenarioUnit",
    "Series",
    "Span",
    "StartupCost",
    "StorageUnit",
    "ThermalUnit",
    "Tier",
    "TwoStageCase",
    "Unit",
    "Valley",
    "file_path",
    "is_energy",
    "number",
    "profile",
    "records",
]
