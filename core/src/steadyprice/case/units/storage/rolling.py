"""The initial state of a storage unit in one window of a rolling horizon."""

from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice.case.horizon import Horizon, Past, Span, get_period_value
from steadyprice.case.units.storage.formulation import compute_balance_hours, compute_retention

if TYPE_CHECKING:
    from steadyprice.case.units.storage.model import StorageUnit


def carry_storage[Storage: "StorageUnit"](unit: Storage, span: Span, past: Past) -> Storage:
    """Slice the unit to a window, with its last level and rates.

    A cyclic unit is cyclic in the first window, within the limits on its final level. That
    determines its initial level, which then becomes the target for the end of the full horizon.
    """
    if span.start and unit.cyclic:
        unit = fix_cyclic_level(unit, span.whole, infer_initial_level(unit, span.whole, past))
    if span.start:
        unit = _set_initial_state(unit, span, past)
    end_min, end_max = unit.end_min_level, unit.end_max_level
    if not span.is_last:
        end_min = end_max = None
    if unit.cyclic and not span.is_last:
        lower, upper = unit.level_limits(span.whole)
        limits = np.clip([lower[-1], upper[-1]], lower[span.stop - 1], upper[span.stop - 1])
        end_min, end_max = limits.tolist()
    exclusive = span.of(unit.exclusive)
    return span.cut(unit, exclusive=exclusive, end_min_level=end_min, end_max_level=end_max)


def fix_cyclic_level[Storage: "StorageUnit"](
    unit: Storage, horizon: Horizon, level: float | None
) -> Storage:
    """Return a cyclic `unit` as one that starts and ends at `level`, or anywhere if it is None."""
    if level is None:
        return evolve(unit, cyclic=False)
    lower, upper = unit.level_limits(horizon)
    level = float(np.clip(level, lower[-1], upper[-1]))
    return evolve(unit, cyclic=False, initial_level=level, end_min_level=level, end_max_level=level)


def _set_initial_state[Storage: "StorageUnit"](unit: Storage, span: Span, past: Past) -> Storage:
    lower, upper = unit.level_limits(span.whole)
    last_period = span.start - 1
    return evolve(
        unit,
        initial_level=float(np.clip(past["level"][-1], lower[last_period], upper[last_period])),
        initial_charge=max(float(past["charge"][-1]), 0.0),
        initial_discharge=max(float(past["discharge"][-1]), 0.0),
    )


def infer_initial_level(unit: StorageUnit, horizon: Horizon, past: Past) -> float | None:
    """Invert the first period's energy balance, or return None if `past` does not tell."""
    if not all(len(past.get(name, ())) for name in ("level", "charge", "discharge", "spill")):
        return None
    retention = compute_retention(unit, horizon)[0]
    inflow = get_period_value(unit.charge_efficiency, 0) * past["charge"][0]
    inflow += get_period_value(unit.inflow, 0)
    outflow = past["discharge"][0] / get_period_value(unit.discharge_efficiency, 0)
    outflow += past["spill"][0]
    gain = compute_balance_hours(unit, horizon)[0] * (inflow - outflow)
    return float((past["level"][0] - gain) / retention) if retention else None
