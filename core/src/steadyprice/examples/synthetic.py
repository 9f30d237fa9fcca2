"""`example:synthetic`: a case modelled on Examples 2 and 4 of Zaourar and Malick."""

from attrs import frozen

from steadyprice.case import Balance, Case, CostPoint, Horizon, ThermalUnit

BASE_UNIT_COUNT = 14
BASE_CAPACITY = 100.0
PEAKER_CAPACITY = 250.0
PEAKER_COSTS = (400.0, 420.0, 450.0, 500.0)

LOAD_PU = (0.55, 0.62, 0.80, 1.11, 1.13, 0.83, 0.945, 0.81, 0.94, 0.82, 0.75, 0.68, 0.60, 0.53)
"""The demand of each period, per unit of the total base capacity.

Periods 4 and 5 need a peaker. Periods 7 and 9 have margins of 5.5% and 6%, which the oracle `noisy`
withholds on average at errors of 11% and 12%.
"""


@frozen
class Synthetic:
    """18 linear-cost units over 14 periods: one true price peak, and two that noise can cause."""

    def build(self) -> Case:
        """Return the case."""
        base_units = [
            _build_linear_unit(f"base-{index + 1}", BASE_CAPACITY, 1.0 + 0.5 * index)
            for index in range(BASE_UNIT_COUNT)
        ]
        peakers = [
            _build_linear_unit(f"peaker-{index + 1}", PEAKER_CAPACITY, cost)
            for index, cost in enumerate(PEAKER_COSTS)
        ]
        demand = tuple(round(share * BASE_UNIT_COUNT * BASE_CAPACITY) for share in LOAD_PU)
        return Case(
            name="synthetic",
            horizon=Horizon(len(LOAD_PU)),
            balances=[Balance("energy", demand)],
            units=[*base_units, *peakers],
        )


def _build_linear_unit(name: str, capacity: float, cost: float) -> ThermalUnit:
    curve = (CostPoint(0.0, 0.0), CostPoint(capacity, capacity * cost))
    return ThermalUnit(name=name, max_output=capacity, cost_curve=curve, reserve=None)
