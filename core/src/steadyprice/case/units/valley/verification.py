"""Checking a valley's schedule by simulating its water, in hm³.

The water balances share no code with the formulation, so that either can expose a bug in the other.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case.balance import get_energy_series
from steadyprice.case.horizon import TIME_TOLERANCE_HOURS, Horizon
from steadyprice.case.units.reserves import (
    ReserveAllocation,
    get_schedule_key,
    get_split_schedule_key,
    list_offered_series,
    verify_reserves,
)
from steadyprice.case.units.valley.components import (
    Canal,
    OperatingPointTable,
    Plant,
    Pump,
    Reservoir,
    Station,
    compute_max_power,
    has_power_constraints,
)
from steadyprice.case.verification import Audit, Auditor, copy_auditor

if TYPE_CHECKING:
    from steadyprice.case.units.valley.model import Valley

_SHARE_TOLERANCE = 1e-5
"""The solver error allowed in the fraction of a period that is spent at an operating point."""


def audit_valley(valley: Valley, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
    """Return the cost, outputs and violations of a valley's schedule."""
    auditor = Auditor(schedule, horizon)
    water_auditor = copy_auditor(auditor, display_factor=1.0)
    flows = {station.name: auditor.series(f"flow:{station.name}") for station in valley.stations}
    outputs = {port: np.zeros(horizon.periods) for port in valley.ports}
    total_power, total_reserve = np.zeros((2, horizon.periods))
    running_shares = {}
    point_shares = {}
    cost = np.zeros(horizon.periods)
    for station in valley.stations:
        flow = flows[station.name]
        shares = _read_point_shares(water_auditor, station, flow, valley.relax)
        _check_flow(water_auditor, station, flow, horizon)
        states = _compute_state_shares(auditor, station, shares, valley.relax)
        _check_dwell_time(auditor, station, states, horizon)
        power = np.array([point.power for point in station.points]) @ shares
        sign = -1 if isinstance(station, Pump) else 1
        power *= sign
        reported_power = auditor.series(f"power:{station.name}")
        subject = f"{_describe_station(station)}: power"
        if isinstance(station, Plant) and station.curtailable:
            auditor.at_most(subject, reported_power, "that of its flow", power)
            power = reported_power
        else:
            auditor.equal(subject, reported_power, "that of its flow", power)
        if isinstance(station, Plant) and has_power_constraints(station):
            reserves, reserve_cost = _audit_plant_power(auditor, station, power, states, horizon)
            for port, reserve in reserves.group_by_series().items():
                outputs[port] += reserve
            cost += reserve_cost
        cost += sign * horizon.hours * horizon.spread(station.cost) * power
        outputs[get_energy_series(station.bus)] += power
        total_power += power
        total_reserve += np.array([point.reserve for point in station.points]) @ shares
        point_shares[station.name] = shares
        running_shares[station.name] = states.sum(axis=0)
    _check_exclusivity(auditor, valley, running_shares)
    reported_power = auditor.series("power")
    auditor.equal("power", reported_power, "the sum over the plants and pumps", total_power)
    for port in list_offered_series([o for plant in valley.plants for o in plant.reserves]):
        reported_reserve = auditor.series(get_schedule_key(port))
        auditor.equal(f'reserve "{port}"', reported_reserve, "that of the plants", outputs[port])
    if valley.offers_point_reserve:
        auditor.equal("reserve", auditor.series("reserve"), "that of the points", total_reserve)
        outputs[str(valley.reserve)] = total_reserve
    elif "reserve" in schedule:
        auditor.equal("reserve", auditor.series("reserve"), "zero", 0.0)
    cost += _audit_water(water_auditor, valley, flows, horizon)
    if valley.reserves:
        reserves, reserve_cost = _audit_reserves(auditor, valley, point_shares, horizon)
        for port, reserve in reserves.group_by_series().items():
            outputs[port] = outputs[port] + reserve
        cost += reserve_cost
    return auditor.finish(cost, list(outputs.values()))


def _describe_station(station: Station) -> str:
    return f'{"pump" if isinstance(station, Pump) else "plant"} "{station.name}"'


def _read_point_shares(auditor: Auditor, station: Station, flow: Floats, relax: bool) -> Floats:
    """Return the fraction of each period spent at each point, of shape (points, periods)."""
    label = _describe_station(station)
    flows = np.array([0.0, *(point.flow for point in station.points)])
    points = np.arange(1, len(flows))
    if relax or station.continuous:
        shares = np.array([auditor.series(f"share:{station.name}:{k}") for k in points])
        auditor.at_least(f"{label}: a point's share", shares.min(axis=0), "zero", 0.0)
        auditor.at_most(f"{label}: the sum of the shares", shares.sum(axis=0), "one", 1.0)
    else:
        nearest = np.abs(flow - flows[:, None]).argmin(axis=0)
        shares = (nearest == points[:, None]).astype(float)
    auditor.equal(f"{label}: flow", flow, "that of its operating point", flows[1:] @ shares)
    return shares


def _compute_state_shares(
    auditor: Auditor, station: Station, shares: Floats, relax: bool
) -> Floats:
    """Return the share of each running state. A continuous station has only one such state."""
    if not station.continuous:
        return shares
    flows = np.array([point.flow for point in station.points])
    running: Floats = shares[flows > 0].sum(axis=0, keepdims=True)
    if relax:
        return running
    if flows[0] == 0:
        return (running > _SHARE_TOLERANCE).astype(float)
    is_fractional = abs(running - running.round())[0] > _SHARE_TOLERANCE
    auditor.forbid(is_fractional, f"{_describe_station(station)} is neither stopped nor running")
    return running


def _check_flow(auditor: Auditor, station: Station, flow: Floats, horizon: Horizon) -> None:
    label = _describe_station(station)
    auditor.at_least(f"{label}: flow", flow, "min_flow", horizon.spread(station.min_flow))
    auditor.at_most(f"{label}: flow", flow, "max_flow", horizon.spread(station.max_flow))
    initial = flow[0] if station.initial_flow is None else station.initial_flow
    rate = np.diff(flow, prepend=initial) / horizon.hours
    auditor.at_most(f"{label}: hourly rise", rate, "ramp_up", horizon.spread(station.ramp_up))
    auditor.at_most(f"{label}: hourly fall", -rate, "ramp_down", horizon.spread(station.ramp_down))


def _check_dwell_time(
    auditor: Auditor, station: Station, running: Floats, horizon: Horizon
) -> None:
    """Any share that entered a state less than `min_hold` ago must still be in it."""
    shares = np.vstack([1 - running.sum(axis=0), running])
    initial_shares = shares[:, 0]
    initial_hours = np.inf
    if station.initial_flow is not None:
        flows = np.array([0.0, *(point.flow for point in station.points)])
        nearest = np.abs(flows - station.initial_flow).argmin()
        initial_state = int(station.initial_flow > 0) if station.continuous else nearest
        initial_shares = np.eye(len(shares))[initial_state]
        if station.initial_hours is not None:
            initial_hours = station.initial_hours
    entries = np.diff(shares, prepend=initial_shares[:, None]).clip(min=0)
    start_times = horizon.hours * np.arange(horizon.periods)
    dwell_hours = station.min_hold - TIME_TOLERANCE_HOURS
    for period, time in enumerate(start_times):
        first_period = np.searchsorted(start_times, time - dwell_hours, side="right")
        required = entries[:, first_period : period + 1].sum(axis=1)
        if time + initial_hours < dwell_hours:
            required += initial_shares
        if (required > shares[:, period] + _SHARE_TOLERANCE).any():
            violation = f"has moved within its min_hold of {station.min_hold:g} h"
            auditor.report(f"{_describe_station(station)} {violation}", period)


def _check_exclusivity(auditor: Auditor, valley: Valley, running: Mapping[str, Floats]) -> None:
    for pump in valley.pumps:
        for plant in valley.plants:
            if pump.exclusive and plant.reservoir == pump.reservoir:
                auditor.forbid(
                    running[pump.name] + running[plant.name] > 1 + _SHARE_TOLERANCE,
                    f"{_describe_station(pump)} runs while {_describe_station(plant)} generates",
                )


def _audit_plant_power(
    auditor: Auditor, plant: Plant, power: Floats, states: Floats, horizon: Horizon
) -> tuple[ReserveAllocation[Floats], Floats]:
    """Check a plant's power limits and own reserves, and return the reserves with their cost."""
    label = _describe_station(plant)
    amounts = [auditor.series(plant.get_reserve_key(offer)) for offer in plant.reserves]
    plant_auditor = copy_auditor(auditor, prefix=f"{label}: ")
    reserves, cost = verify_reserves(plant_auditor, plant.reserves, horizon, amounts, power)
    lower = horizon.spread(plant.min_power)
    upper = compute_max_power(plant, horizon)
    plant_auditor.at_least("power", power, "min_power", lower)
    plant_auditor.at_most("power", power, "max_power", upper)
    if plant.points[0].flow > 0:
        upper *= states.sum(axis=0)
    headroom = (upper - power).clip(0.0)
    footroom = (power - lower).clip(0.0)
    plant_auditor.at_most("upward reserve", reserves.get_total("up"), "the headroom", headroom)
    plant_auditor.at_most("downward reserve", reserves.get_total("down"), "the headroom", footroom)
    return reserves, cost


def _audit_reserves(
    auditor: Auditor, valley: Valley, point_shares: Mapping[str, Floats], horizon: Horizon
) -> tuple[ReserveAllocation[Floats], Floats]:
    """Check the reserves against the stations' headroom, and return them with their cost."""
    amounts = [auditor.series(get_split_schedule_key(offer)) for offer in valley.reserves]
    reserves, cost = verify_reserves(auditor, valley.reserves, horizon, amounts)
    limits = np.zeros((3, horizon.periods))
    for station in valley.stations:
        table = OperatingPointTable.from_station(station, horizon)
        headroom = table.compute_headroom(station.continuous, valley.offers_point_reserve)
        running = point_shares[station.name]
        limits += (headroom * np.vstack([1 - running.sum(axis=0), running])).sum(axis=1)
    auditor.at_most("upward reserve", reserves.get_total("up"), "the headroom", limits[0])
    auditor.at_most("downward reserve", reserves.get_total("down"), "the headroom", limits[1])
    offline_reserve = reserves.get_total("up", offline=True)
    auditor.at_most("offline reserve", offline_reserve, "the offline capacity", limits[2])
    return reserves, cost


def _audit_water(
    auditor: Auditor, valley: Valley, flows: Mapping[str, Floats], horizon: Horizon
) -> Floats:
    """Check every reservoir's balance and limits, and return the value of water used by period."""
    simulation = _WaterSimulation(valley, horizon)
    for reservoir in valley.reservoirs:
        label = f'reservoir "{reservoir.name}"'
        spill = auditor.series(f"spill:{reservoir.name}")
        release = spill + sum(flows[p.name] for p in valley.plants if p.reservoir == reservoir.name)
        auditor.at_least(f"{label}: spill", spill, "zero", 0.0)
        auditor.at_most(f"{label}: spill", spill, "max_spill", horizon.spread(reservoir.max_spill))
        min_release = horizon.spread(reservoir.min_release)
        auditor.at_least(f"{label}: release", release, "min_release", min_release)
        max_release = horizon.spread(reservoir.max_release)
        auditor.at_most(f"{label}: release", release, "max_release", max_release)
        simulation.add_inflow(reservoir.name, horizon.spread(reservoir.inflow) - release)
        simulation.route_downstream(reservoir, release)
    for canal in valley.canals:
        label = f'canal "{canal.name}": flow'
        flow = auditor.series(f"flow:{canal.name}")
        auditor.at_least(label, flow, "zero", 0.0)
        auditor.at_most(label, flow, "max_flow", horizon.spread(canal.max_flow))
        simulation.add_inflow(canal.reservoir, -flow)
        simulation.route_downstream(canal, flow)
    for pump in valley.pumps:
        simulation.add_inflow(pump.reservoir, flows[pump.name])
        if pump.source is not None:
            simulation.add_inflow(pump.source, -flows[pump.name])
    cost = np.zeros(horizon.periods)
    for reservoir in valley.reservoirs:
        gain = simulation.gains[reservoir.name]
        _check_volume(auditor, reservoir, gain, horizon)
        natural_gain = simulation.integrate_flow(horizon.spread(reservoir.inflow))[1:]
        used_volume = natural_gain - gain - simulation.in_transit[reservoir.name]
        cost += reservoir.water_value * np.diff(used_volume, prepend=0.0)
    return cost


def _check_volume(auditor: Auditor, reservoir: Reservoir, gain: Floats, horizon: Horizon) -> None:
    label = f'reservoir "{reservoir.name}"'
    volume = auditor.series(f"volume:{reservoir.name}")
    # Changes are compared, because the relative tolerance of a large volume would hide an error.
    change = np.diff(volume, prepend=volume[-1] if reservoir.cyclic else reservoir.initial_volume)
    expected_change = np.diff(gain, prepend=0)
    auditor.equal(f"{label}: change of volume", change, "its water balance", expected_change)
    subject = f"{label}: volume"
    auditor.at_least(subject, volume, "min_volume", horizon.spread(reservoir.min_volume))
    auditor.at_most(subject, volume, "max_volume", horizon.spread(reservoir.max_volume))
    is_last = np.arange(horizon.periods) == horizon.periods - 1
    if (limit := reservoir.end_min_volume) is not None:
        auditor.at_least(subject, volume, "end_min_volume", np.where(is_last, limit, -np.inf))
    if (limit := reservoir.end_max_volume) is not None:
        auditor.at_most(subject, volume, "end_max_volume", np.where(is_last, limit, np.inf))


class _WaterSimulation:
    """Integrates flows in m³/s to volumes in hm³.

    Attributes:
        gains: Each reservoir's cumulative net inflow at the end of each period.
        in_transit: The volume still in transit to each reservoir at the end of each period.
    """

    def __init__(self, valley: Valley, horizon: Horizon) -> None:
        self._horizon = horizon
        self.gains = {reservoir.name: np.zeros(horizon.periods) for reservoir in valley.reservoirs}
        self.in_transit = {name: np.zeros(horizon.periods) for name in self.gains}

    def add_inflow(self, reservoir: str, flow: Floats) -> None:
        """Add a flow into a reservoir, with no delay."""
        self.gains[reservoir] += self.integrate_flow(flow)[1:]

    def route_downstream(self, arc: Reservoir | Canal, flow: Floats) -> None:
        """Add a flow to `arc.downstream`, delayed by `arc.delay`."""
        if arc.downstream is None:
            return
        times = self._horizon.hours * np.arange(self._horizon.periods + 1)
        released = self.integrate_flow(flow)
        released_earlier = self.integrate_flow(self._horizon.spread(arc.in_transit))
        arrived = np.interp(times - arc.delay, times, released)
        arrived += np.interp(np.minimum(times, arc.delay), times, released_earlier)
        self.gains[arc.downstream] += arrived[1:]
        self.in_transit[arc.downstream] += released[1:] - arrived[1:]

    def integrate_flow(self, flow: Floats) -> Floats:
        """Return the cumulative volume at the start of the horizon and after each period."""
        seconds = 3600 * self._horizon.hours
        return np.cumsum([0.0, *(flow * seconds / 1e6)])
