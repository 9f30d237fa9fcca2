"""Solving a case with an infeasible unit reports the period and the cause."""

import pytest

import steadyprice
from steadyprice.case import Balance, Case, CostPoint, Horizon, StorageUnit, ThermalUnit

CURVE = [CostPoint(0, 0), CostPoint(200, 4000)]
INITIALLY_ON = {"name": "u", "max_output": 200, "cost_curve": CURVE, "initial_on": True}


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        (
            ThermalUnit(
                **INITIALLY_ON,
                initial_output=90,
                ramp_down=20,
                shutdown_limit=30,
                forced=(None, None, False),
            ),
            "period 3 .* forced off; .* at least 50 MW and at most 30 MW in period 2",
        ),
        (
            ThermalUnit(**INITIALLY_ON, initial_hours=1, min_up=3, forced=(None, False, None)),
            "period 2 .* forced off; .* minimum up time of 3 h",
        ),
        (
            StorageUnit(name="u", max_level=99, end_min_level=50, max_charge=9, max_discharge=9),
            "period 3 it must hold at least 50 MWh, but it can be filled only to 27 MWh",
        ),
    ],
)
def test_infeasibility_error_names_period_and_values(unit, message):
    others = [
        steadyprice.case.RenewableUnit(name="market", min_output=-500, max_output=500, cost=30)
    ]
    case = Case(horizon=Horizon(3), balances=[Balance("energy", 90)], units=[unit, *others])
    with pytest.raises(steadyprice.InfeasibleError, match=f'unit "u" has no feasible .*{message}'):
        steadyprice.solve(case)
