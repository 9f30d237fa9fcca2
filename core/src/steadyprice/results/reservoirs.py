"""The data that accompanies a reservoir's water values, and their concatenation over windows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import asdict, frozen

from steadyprice.arrays import Floats

if TYPE_CHECKING:
    from steadyprice.results.result import Result


@frozen(kw_only=True, eq=False)
class ReservoirState:
    """A reservoir at the prices of a result. Each array has one value for each period.

    Attributes:
        value_per_mwh: The water value over the energy equivalent, which is the MWh that one hm³
            generates in all plants from here downstream, at full load. NaN if there is no plant.
        marginal_cost: The price, in currency per MWh, at which the reservoir's own plants break
            even at full load, with the water valued where it arrives. NaN if it has no plant.
        volume: The hm³ at the end of the period, if the valley maximizes its profit at the prices.
            A marginal valley has many such schedules, and this one need not meet the demand.
        min_volume: The lower limit on the volume in hm³, including the end limit.
        max_volume: The upper limit on the volume in hm³, including the end limit.
    """

    value_per_mwh: Floats
    marginal_cost: Floats
    volume: Floats
    min_volume: Floats
    max_volume: Floats


def get_water_fields(result: Result) -> dict[str, Any]:
    """Return the fields of `result` on reservoirs and storage units, by name."""
    names = ("water_values", "reservoirs", "storage_values")
    return {name: getattr(result, name) for name in names}


def concatenate_water_fields(windows: Sequence[Any], period_counts: Sequence[int]) -> Any:
    """Join the first `period_counts` periods of the `get_water_fields` of consecutive windows.

    A unit is omitted unless every window has its values.
    """
    first = windows[0]
    if isinstance(first, ReservoirState):
        states = [asdict(state, recurse=False) for state in windows]
        return ReservoirState(**concatenate_water_fields(states, period_counts))
    if isinstance(first, Mapping):
        return {
            key: concatenate_water_fields([window[key] for window in windows], period_counts)
            for key in first
            if all(key in window for window in windows)
        }
    slices = [values[:count] for values, count in zip(windows, period_counts, strict=True)]
    return np.concatenate(slices)
