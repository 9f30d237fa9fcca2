"""The components of a valley. Flows are in m³/s, volumes in hm³, and durations in hours."""

from collections.abc import Sequence
from graphlib import TopologicalSorter

import attrs
import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case.fields import Records, number, profile, records
from steadyprice.case.horizon import Horizon, Profile
from steadyprice.case.units.reserves import ReserveOffer

HM3_PER_HOUR = 0.0036
"""The volume of a flow of 1 m³/s over one hour."""

FLOW_TOLERANCE = 1e-7
"""The m³/s by which an operating point may exceed a limit and still count as within it."""


@frozen(kw_only=True)
class Reservoir:
    """A reservoir. Its release is the turbined flow plus the spill, and flows downstream.

    Attributes:
        name: Unique among the valley's reservoirs.
        initial_volume: The volume before the first period, in hm³.
        max_volume: The maximum volume at the end of each period, in hm³.
        min_volume: The minimum volume at the end of each period, in hm³.
        end_min_volume: The minimum volume after the last period, in hm³.
        end_max_volume: The maximum volume after the last period, in hm³.
        inflow: The natural inflow, in m³/s. A withdrawal is negative.
        water_value: The value of water in the reservoir, or in transit to it, at the end of the
            horizon, in currency/hm³.
        min_release: The minimum release, in m³/s.
        max_spill: The maximum spill, in m³/s. None is no limit.
        downstream: The reservoir that receives the release, or None if it leaves the valley.
        delay: The travel time to `downstream`, in hours. It need not be a whole number of periods.
        in_transit: The flow released before the horizon that arrives downstream in each period, in
            m³/s. Only periods within `delay` count, so one number is a constant past release.
        max_release: The maximum release, in m³/s. None is no limit.
        cyclic: Whether the initial volume equals the final volume, instead of `initial_volume`.
    """

    name: str
    initial_volume: float = number(least=0)
    max_volume: Profile = profile(least=0)
    min_volume: Profile = profile(0.0, least=0)
    end_min_volume: float | None = number(None, least=0)
    end_max_volume: float | None = number(None, least=0)
    inflow: Profile = profile(0.0)
    water_value: float = number(0.0)
    min_release: Profile = profile(0.0, least=0)
    max_spill: Profile | None = profile(None, least=0)
    downstream: str | None = None
    delay: float = number(0.0, least=0)
    in_transit: Profile = profile(0.0, least=0)
    max_release: Profile | None = profile(None, least=0)
    cyclic: bool = False


@frozen(kw_only=True)
class Canal:
    """A controllable diversion from one reservoir to another, which generates no power.

    Attributes:
        name: Unique among the valley's plants, pumps and canals.
        reservoir: The source reservoir.
        downstream: The destination reservoir, or None if the flow leaves the valley.
        max_flow: In m³/s.
        delay: The travel time, in hours.
        in_transit: As `Reservoir.in_transit`.
    """

    name: str
    reservoir: str
    downstream: str | None = None
    max_flow: Profile = profile(least=0)
    delay: float = number(0.0, least=0)
    in_transit: Profile = profile(0.0, least=0)


@frozen
class OperatingPoint:
    """A discrete operating point of a plant or pump.

    Attributes:
        flow: In m³/s.
        power: The generation of a plant, or the consumption of a pump, in MW.
        reserve: The reserve that is supplied at this point, in MW.
    """

    flow: float = number(least=0)
    power: float = number(least=0)
    reserve: float = number(0.0, least=0)


@frozen(kw_only=True)
class Station:
    """A plant or a pump. In each period it is stopped, or at one of its operating points.

    Attributes:
        name: Unique among the valley's plants, pumps and canals.
        reservoir: The reservoir that feeds a plant, or that a pump fills.
        points: By increasing flow. The stopped state is implicit.
        continuous: Whether it may also run between its points, by linear interpolation. The curve
            must then be concave for a plant, and convex for a pump. The first point may have zero
            flow, and `min_hold` applies only to starts and stops.
        min_flow: In m³/s. A positive value also forbids stopping.
        max_flow: In m³/s. It excludes the higher points, as in an outage.
        ramp_up: The limit on the increase of flow into each period, in m³/s per hour. It may vary
            by period only if the station is `continuous`.
        ramp_down: The same for the decrease of flow.
        min_hold: The minimum dwell time at a point, or stopped, in hours.
        initial_flow: The flow before the first period, in m³/s: zero, or a valid operating flow.
            With None, no ramp limit or dwell time applies at the start.
        initial_hours: The hours already spent at that flow. None is longer than `min_hold`.
        bus: The station's bus, if the case has a network.
        cost: The variable cost, in currency per MWh that a plant generates or a pump consumes.
    """

    name: str
    reservoir: str
    points: Records[OperatingPoint] = records(attrs.NOTHING)
    min_flow: Profile = profile(0.0, least=0)
    max_flow: Profile | None = profile(None, least=0)
    ramp_up: Profile | None = profile(None, least=0)
    ramp_down: Profile | None = profile(None, least=0)
    min_hold: float = number(0.0, least=0)
    initial_flow: float | None = number(None, least=0)
    initial_hours: float | None = number(None, least=0)
    bus: str | None = None
    continuous: bool = False
    cost: Profile = profile(0.0)


@frozen(kw_only=True)
class Plant(Station):
    """A hydro plant, whose turbined flow is part of its reservoir's release.

    Attributes:
        curtailable: Whether it may generate less than its points give for its flow.
        min_power: The minimum of power minus downward reserve, in MW. A positive value also forbids
            stopping.
        max_power: The maximum of power plus upward reserve, in MW. None is the highest power that
            the flow limits allow.
        reserves: The plant's own reserve offers, within `min_power` and `max_power` while it runs.
    """

    curtailable: bool = False
    min_power: Profile = profile(0.0)
    max_power: Profile | None = profile(None, least=0)
    reserves: Records[ReserveOffer] = records()

    def get_reserve_key(self, offer: ReserveOffer) -> str:
        """Return the name of one of `reserves` in the valley's schedule."""
        return f"plant_reserve:{self.name}:{offer.series}"


@frozen(kw_only=True)
class Pump(Station):
    """A pumping station that fills a reservoir, with no delay.

    Attributes:
        source: The reservoir that it empties, or None for water from outside the valley.
        exclusive: Whether pumping forbids simultaneous generation from the filled reservoir.
    """

    source: str | None = None
    exclusive: bool = True


@frozen(eq=False)
class OperatingPointTable:
    """A station's operating points as arrays. Index 0 is the stopped state, and k is point k.

    Attributes:
        flow: The m³/s at each point.
        power: The MW supplied at each point, which is negative for a pump.
        reserve: The reserve MW at each point.
        initial_index: The point before the first period, if it is known.
        min_index: The lowest point that the flow limits allow in each period.
        max_index: The highest such point. A running continuous station may interpolate all points.
        min_flow: The lowest feasible flow in each period, in m³/s.
        max_flow: The highest feasible flow in each period, in m³/s.
    """

    flow: Floats
    power: Floats
    reserve: Floats
    initial_index: int | None
    min_index: Indices
    max_index: Indices
    min_flow: Floats
    max_flow: Floats

    @classmethod
    def from_station(cls, station: Station, horizon: Horizon) -> OperatingPointTable:
        """Tabulate the points of a plant or pump."""
        flow, power, reserve = np.array([(0.0, 0.0, 0.0), *map(attrs.astuple, station.points)]).T
        initial_flow = station.initial_flow
        lower = horizon.spread(station.min_flow)
        upper = horizon.spread(station.max_flow)
        min_index = np.searchsorted(flow, lower - FLOW_TOLERANCE)
        max_index = np.searchsorted(flow, upper + FLOW_TOLERANCE) - 1
        if station.continuous:
            initial_index = None if initial_flow is None else int(initial_flow > 0)
            min_flow = np.where(min_index > 0, np.maximum(lower, flow[:2].max()), 0.0)
            max_flow = np.where(max_index > 0, np.minimum(upper, flow[-1]), 0.0)
            min_index = min_index.clip(max=1)
            max_index = np.where(max_index > 0, len(flow) - 1, 0)
        else:
            initial_index = None if initial_flow is None else int(abs(flow - initial_flow).argmin())
            min_flow = np.append(flow, np.inf)[min_index]
            max_flow = flow[max_index]
        supply = -power if isinstance(station, Pump) else power
        return cls(flow, supply, reserve, initial_index, min_index, max_index, min_flow, max_flow)

    def compute_power_range(self, is_continuous: bool) -> tuple[Floats, Floats]:
        """Return the minimum and maximum MW by period while running: inf and -inf if it cannot."""
        reachable_power = self.power[:, None]
        if is_continuous:  # It interpolates points beyond its flow limits, but cannot reach them.
            flows = np.clip(self.flow[:, None], self.min_flow, self.max_flow)
            reachable_power = np.interp(flows, self.flow[1:], self.power[1:])
        is_allowed = self._get_running_mask()
        return (
            np.where(is_allowed, reachable_power, np.inf).min(axis=0),
            np.where(is_allowed, reachable_power, -np.inf).max(axis=0),
        )

    def compute_headroom(self, is_continuous: bool, has_point_reserve: bool) -> Floats:
        """Return the upward, downward and offline headroom in MW, of shape (3, points, periods).

        A running station can move to any allowed point without stopping. A stopped plant can start.

        Args:
            is_continuous: The station's `continuous`.
            has_point_reserve: Whether each point's `reserve` is supplied, and so takes headroom.
        """
        indices = np.arange(len(self.flow))[:, None]
        power = self.power[:, None]
        is_allowed = self._get_running_mask()
        min_power, max_power = self.compute_power_range(is_continuous)
        upward = max_power - power
        if has_point_reserve:
            upward -= np.minimum(self.reserve[:, None], upward.clip(0.0))
        return np.array(
            [
                np.where(is_allowed, upward, 0.0),
                np.where(is_allowed, power - min_power, 0.0),
                np.where(indices == 0, max_power.clip(0.0), 0.0),
            ]
        )

    def _get_running_mask(self) -> Mask:
        """Return where a point other than the stopped state is allowed, by point and period."""
        indices = np.arange(len(self.flow))[:, None]
        return (np.maximum(self.min_index, 1) <= indices) & (indices <= self.max_index)


def sort_upstream_first(
    reservoirs: Sequence[Reservoir], canals: Sequence[Canal]
) -> list[Reservoir]:
    """Sort reservoirs topologically along rivers and canals, or raise `graphlib.CycleError`."""
    by_name = {reservoir.name: reservoir for reservoir in reservoirs}
    arcs = [(reservoir.name, reservoir.downstream) for reservoir in reservoirs]
    arcs += [(canal.reservoir, canal.downstream) for canal in canals]
    sorter = TopologicalSorter[str](dict.fromkeys(by_name, ()))
    for origin, destination in arcs:
        if destination is not None:
            sorter.add(destination, origin)
    return [by_name[name] for name in sorter.static_order()]


def has_power_constraints(plant: Plant) -> bool:
    """Return whether any of `curtailable`, `min_power`, `max_power` and `reserves` is set."""
    has_limits = np.any(plant.min_power) or plant.max_power is not None
    return bool(plant.curtailable or has_limits or plant.reserves)


def compute_max_power(plant: Plant, horizon: Horizon) -> Floats:
    """Return `max_power` by period in MW, with its default resolved."""
    if plant.max_power is not None:
        return horizon.spread(plant.max_power)
    table = OperatingPointTable.from_station(plant, horizon)
    return table.compute_power_range(plant.continuous)[1].clip(0.0)
