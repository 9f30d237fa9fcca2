"""What the readers of other tools' solutions share."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from steadyprice import InputError
from steadyprice.case import Case, Horizon, ThermalUnit, Unit
from steadyprice.reading import Node
from steadyprice_formats._profiles import Floats

type UnitSeries = dict[str, Floats]
"""The named series of one unit, as in `Schedule.units`."""

ROUNDING_TOL = 0.01
"""The largest rounding error of one value in a solution: in MW, or of a commitment."""

_DEMAND_REL_TOL = 1e-5


def build_root_node(document: Mapping[str, Any]) -> Node:
    """Return a Python mapping as the `Node` that its JSON file would give."""
    try:
        members = json.loads(json.dumps(document, default=_convert_to_json))
    except (TypeError, ValueError) as error:
        raise InputError(f"the solution cannot be converted to JSON: {error}") from error
    return Node(members, lambda feature, location: None)


def _convert_to_json(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def round_commitment(values: Floats, location: str, horizon: Horizon) -> Floats:
    """Return a commitment by period as zeros and ones. A NaN stays NaN.

    Raises:
        InputError: A value is not binary. The message begins with `location`.
    """
    rounded = np.rint(values).clip(0.0, 1.0)
    for period in np.flatnonzero(np.abs(values - rounded) > ROUNDING_TOL).tolist():
        raise InputError(
            f"{location} is {values[period]:g} in {horizon.describe(period)}; expected 0 or 1. "
            "The solution of an LP relaxation cannot be settled"
        )
    return rounded


def get_reserve_key(unit: Unit, series: str) -> str:
    """Return the name under which the schedule of `unit` holds its supply to a reserve series."""
    is_default = isinstance(unit, ThermalUnit) and series == unit.reserve
    return "reserve" if is_default else f"reserve:{series}"


def compute_demand_difference(case: Case, load: Floats, term_count: int) -> Floats:
    """Return the total energy demand of `case` minus `load`, or 0 where that is rounding error.

    Args:
        case: The case.
        load: The total load that a solution accounts for, in MW by period.
        term_count: The number of values, each possibly rounded, of which `load` is the sum.
    """
    demand = case.demand[[balance.is_energy for balance in case.balances]].sum(axis=0)
    tolerance = ROUNDING_TOL * term_count + _DEMAND_REL_TOL * np.abs(demand)
    return np.where(np.abs(demand - load) > tolerance, demand - load, 0.0)
