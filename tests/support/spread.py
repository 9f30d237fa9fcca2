"""The tutorial's penalty on price differences across lines, and a case with a congested line."""

import runpy

from steadyprice.case import Balance, Case, Horizon, Line, Network
from support.data import ROOT
from support.markets import build_thermal_unit

_SOURCE = ROOT / "docs/tutorial/steadyprice-demo/src/steadyprice_demo/spread.py"
Spread = runpy.run_path(str(_SOURCE))["Spread"]

TWO_BUSES = Case(
    horizon=Horizon(2),
    balances=[Balance("energy:north", 0), Balance("energy:south", [55, 90])],
    units=[
        build_thermal_unit("cheap", 100, 5, bus="north"),
        build_thermal_unit("expensive", 100, 60, bus="south"),
    ],
    network=Network(
        lines=[Line(name="tie", source="north", target="south", susceptance=1, limit=50)]
    ),
)
