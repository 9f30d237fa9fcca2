"""The MILP of a valley, in the incremental formulation of its operating points.

Each station has a binary `above[k]` for each period: it is at point k or higher. Flow limits fix
binaries, and ramp limits are implications between them. Rounding a relaxed solution down therefore
preserves both, and the water that a plant no longer turbines can be spilled into the same river.
Only a minimum dwell time, a spill limit or a pump can make that rounding infeasible.

A continuous station has the same variables, but only the first is a binary.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case.balance import get_energy_series
from steadyprice.case.horizon import Horizon, get_period_value
from steadyprice.case.units.reserves import ReserveAllocation, add_reserves, get_split_schedule_key
from steadyprice.case.units.valley.components import (
    FLOW_TOLERANCE,
    HM3_PER_HOUR,
    OperatingPointTable,
    Plant,
    Station,
    compute_max_power,
    has_power_constraints,
)
from steadyprice.case.units.valley.water import (
    WaterNetwork,
    compute_storage_limits,
    compute_water_budgets,
    iterate_rounding_cuts,
)
from steadyprice.formulation import Expression, Formulation, FormulationBuilder

if TYPE_CHECKING:
    from steadyprice.case.units.valley.model import Valley


def formulate_valley(valley: Valley, horizon: Horizon) -> Formulation:
    """Return the valley's feasible set and cost."""
    builder = FormulationBuilder()
    models = _add_stations(builder, valley, horizon)
    zero = Expression.of(0.0, horizon.periods)
    outputs = dict.fromkeys(valley.ports, zero)
    series = {"power": zero, "reserve": zero}
    for station in valley.stations:
        model = models[station.name]
        power = model.power
        if isinstance(station, Plant) and has_power_constraints(station):
            power, plant_reserves = _add_plant_power(builder, station, model, horizon)
            for offer, amount in zip(station.reserves, plant_reserves, strict=True):
                outputs[offer.series] += amount
                series[station.get_reserve_key(offer)] = amount
                series[get_split_schedule_key(offer)] = outputs[offer.series]
        if station.cost:
            sign = 1 if isinstance(station, Plant) else -1
            builder.charge(sign * horizon.hours * horizon.spread(station.cost) * power)
        outputs[get_energy_series(station.bus)] += power
        series["power"] += power
        if valley.offers_point_reserve:
            series["reserve"] += model.reserve
            outputs[str(valley.reserve)] = series["reserve"]
        series[f"flow:{station.name}"] = model.flow
        series[f"power:{station.name}"] = power
        if valley.relax or station.continuous:
            series |= {f"share:{station.name}:{k}": at for k, at in enumerate(model.at) if k}

    series |= _add_reservoirs(builder, valley, models, horizon)
    if valley.reserves:
        reserves = _add_valley_reserves(builder, valley, models, horizon)
        for port, reserve in reserves.group_by_series().items():
            outputs[port] += reserve
        series.update(
            zip(map(get_split_schedule_key, valley.reserves), reserves.amounts, strict=True)
        )
    formulation = builder.build(list(outputs.values()), series)
    return formulation.relaxed() if valley.relax else formulation


def _add_stations(
    builder: FormulationBuilder, valley: Valley, horizon: Horizon
) -> dict[str, _StationModel]:
    exclusive_pairs = [
        (pump.name, plant.name)
        for pump in valley.pumps
        for plant in valley.plants
        if pump.exclusive and plant.reservoir == pump.reservoir
    ]
    budgets = {} if valley.relax else compute_water_budgets(valley, horizon)
    models: dict[str, _StationModel] = {}
    for station in valley.stations:
        budget = budgets.get(station.reservoir) if isinstance(station, Plant) else None
        if station.continuous:
            is_exclusive = any(station.name in pair for pair in exclusive_pairs)
            models[station.name] = _ContinuousModel(builder, station, horizon, budget, is_exclusive)
        else:
            binary_count = len(station.points)
            models[station.name] = _DiscreteModel(builder, station, horizon, budget, binary_count)
    for pump_name, plant_name in exclusive_pairs:
        builder.require(models[pump_name].above[1] + models[plant_name].above[1] <= 1)
    return models


def _add_plant_power(
    builder: FormulationBuilder, plant: Plant, model: _StationModel, horizon: Horizon
) -> tuple[Expression, list[Expression]]:
    """Add a plant's power limits and reserves. Return its power and the MW of each offer."""
    lower = horizon.spread(plant.min_power)
    upper = compute_max_power(plant, horizon)
    power = model.power
    if plant.curtailable:
        power = builder.variables(horizon.periods, lower=lower, upper=upper)
        builder.require(power <= model.power)
    reserves = add_reserves(builder, plant.reserves, horizon, upper - lower, output=power)
    if plant.reserves or not plant.curtailable:
        builder.require(
            power - reserves.get_total("down") >= lower,
            power + reserves.get_total("up") <= upper * model.above[1],
        )
    return power, reserves.amounts


def _add_reservoirs(
    builder: FormulationBuilder,
    valley: Valley,
    models: Mapping[str, _StationModel],
    horizon: Horizon,
) -> dict[str, Expression]:
    """Add the water balances, and return the volumes, spills and canal flows by series name."""
    flows = {name: model.flow for name, model in models.items()}
    network = WaterNetwork(builder, valley, flows, horizon)
    builder.charge(network.cost)
    scale = HM3_PER_HOUR * horizon.hours
    volumes = {}
    for reservoir in valley.reservoirs:
        lower, upper = compute_storage_limits(reservoir, horizon)
        storage = builder.variables(horizon.periods, lower=lower, upper=upper)
        network.add_balance(reservoir, storage)
        min_release = horizon.spread(reservoir.min_release)
        for plant in valley.plants:
            if plant.reservoir == reservoir.name:
                tight_release = models[plant.name].build_min_release(min_release)
                release = network.releases[reservoir.name]
                builder.require(release[min_release > 0] >= tight_release[min_release > 0])
        volumes[f"volume:{reservoir.name}"] = reservoir.initial_volume + scale * storage
    return volumes | network.series


def _add_valley_reserves(
    builder: FormulationBuilder,
    valley: Valley,
    models: Mapping[str, _StationModel],
    horizon: Horizon,
) -> ReserveAllocation[Expression]:
    """Add the reserves, within the total upward, downward and offline headroom of the stations."""
    limits = [Expression.of(0.0, horizon.periods)] * 3
    max_reserve = np.zeros(horizon.periods)
    for station in valley.stations:
        model = models[station.name]
        headroom = model.table.compute_headroom(station.continuous, valley.offers_point_reserve)
        max_reserve += headroom.max(axis=(0, 1))
        for k, at in enumerate(model.at):
            limits = [limit + mw * at for limit, mw in zip(limits, headroom[:, k], strict=True)]
    reserves = add_reserves(builder, valley.reserves, horizon, max_reserve, max_offline=max_reserve)
    totals = [reserves.get_total("up"), reserves.get_total("down")]
    totals.append(reserves.get_total("up", offline=True))
    for total, limit in zip(totals, limits, strict=True):
        if total.columns.size:
            builder.require(total <= limit)
    return reserves


class _StationModel(ABC):
    """The variables of a station, of which those of the lowest `binary_count` points are binary.

    Attributes:
        above: For each point, whether the station is at that point or higher; then zero.
        at: For each point, whether the station is exactly at that point.
    """

    def __init__(
        self,
        builder: FormulationBuilder,
        station: Station,
        horizon: Horizon,
        budget: Floats | None,
        binary_count: int,
    ) -> None:
        self._builder = builder
        self._station = station
        self._horizon = horizon
        self.table = table = OperatingPointTable.from_station(station, horizon)
        discrete_flows = table.flow[: binary_count + 1]
        max_index = table.max_index
        if budget is not None:
            budget_index = np.searchsorted(discrete_flows, budget.diagonal(1)) - 1
            tight_index = budget_index.clip(table.min_index, max_index)
            max_index = np.where(budget_index < binary_count, tight_index, max_index)
        increments = [
            builder.variables(
                horizon.periods,
                lower=(table.min_index >= k).astype(float),
                upper=(max_index >= k).astype(float),
                integer=k <= binary_count,
            )
            for k in range(1, len(table.flow))
        ]
        builder.require(*(higher <= lower for lower, higher in pairwise(increments)))
        one, zero = (Expression.of(value, horizon.periods) for value in (1.0, 0.0))
        self.above = [one, *increments, zero]
        self.at = [lower - higher for lower, higher in pairwise(self.above)]
        self.flow = self._sum_increments(table.flow)
        self.power = self._sum_increments(table.power)
        self.reserve = self._sum_increments(table.reserve)
        # The periods that are linked to a previous one, which needs a known initial state.
        self._linked = slice(1 if table.initial_index is None else 0, None)
        self._add_transition_limits()
        if budget is not None:
            for periods, weights, rhs in iterate_rounding_cuts(discrete_flows, budget):
                lhs = (weights[0] + self._sum_increments(weights))[periods].total()
                builder.require(lhs <= rhs)

    @abstractmethod
    def build_min_release(self, min_release: Floats) -> Expression:
        """Return a lower bound on the release that is tighter than `min_release` when relaxed."""

    @abstractmethod
    def _add_transition_limits(self) -> None:
        """Add the ramp limits and the minimum dwell time."""

    def _sum_increments(self, point_values: Floats) -> Expression:
        """Return the value at the selected point, minus the value at point 0."""
        terms = (step * self.above[k] for k, step in enumerate(np.diff(point_values), start=1))
        return sum(terms, self.above[-1])

    def _add_dwell_times(self, states: list[Expression]) -> None:
        """Give each state the minimum-up-time inequalities of Rajan and Takriti."""
        station = self._station
        initial_index = self.table.initial_index
        if initial_index is not None and station.initial_hours is not None:
            fixed_periods = self._horizon.covering(station.min_hold - station.initial_hours)
            self._builder.require(states[initial_index][:fixed_periods] >= 1)
        dwell_periods = self._horizon.covering(station.min_hold)
        if dwell_periods < 2:
            return
        for index, state in enumerate(states):
            change = (state - state.delayed(outside=float(index == initial_index)))[self._linked]
            if len(change) < 2:
                continue
            if dwell_periods == 2:  # The same polytope, without the entry variables.
                self._builder.require(change[:-1] <= state[self._linked][1:])
            else:
                entries = self._builder.variables(len(change), upper=1.0)
                recent_entries = entries.window(0, dwell_periods - 1)
                self._builder.require(entries >= change, recent_entries <= state[self._linked])


class _DiscreteModel(_StationModel):
    """A station that is stopped, or at one of its points."""

    def build_min_release(self, min_release: Floats) -> Expression:
        """At each point, the release is at least the larger of its flow and `min_release`."""
        points = zip(self.table.flow, self.at, strict=True)
        return sum((np.maximum(min_release, flow) * at for flow, at in points), self.above[-1])

    def _add_transition_limits(self) -> None:
        """Being at or above a point implies, in the adjacent period, the lowest within a ramp."""
        flow = self.table.flow
        initial_index = self.table.initial_index or 0
        was_above = [
            above.delayed(outside=float(initial_index >= k)) for k, above in enumerate(self.above)
        ]
        linked = self._linked
        for ramp, higher, lower in (
            (self._station.ramp_up, self.above, was_above),
            (self._station.ramp_down, was_above, self.above),
        ):
            if ramp is None:
                continue
            max_step = get_period_value(ramp, 0) * self._horizon.hours
            implied = np.searchsorted(flow, flow - max_step - FLOW_TOLERANCE)
            for k in np.flatnonzero(np.diff(implied)) + 1:
                self._builder.require(higher[k][linked] <= lower[implied[k]][linked])
        self._add_dwell_times(self.at)


class _ContinuousModel(_StationModel):
    """A station that is stopped, or anywhere from its first point to its last.

    If the first point has zero flow, it needs a binary only for exclusive pumping and generation.
    """

    def __init__(
        self,
        builder: FormulationBuilder,
        station: Station,
        horizon: Horizon,
        budget: Floats | None,
        is_exclusive: bool,
    ) -> None:
        has_min_flow = station.points[0].flow > 0
        binary_count = int(has_min_flow or is_exclusive)
        super().__init__(builder, station, horizon, budget if has_min_flow else None, binary_count)
        lower, upper = self.table.min_flow, self.table.max_flow
        builder.require(self.flow[lower > 0] >= lower[lower > 0])
        is_derated = upper < self.table.flow[-1]
        builder.require(self.flow[is_derated] <= (upper * self.above[1])[is_derated])

    def build_min_release(self, min_release: Floats) -> Expression:
        """A stopped plant spills all of `min_release`."""
        return self.flow + min_release * self.at[0]

    def _add_transition_limits(self) -> None:
        station = self._station
        previous_flow = self.flow.delayed(outside=station.initial_flow or 0.0)
        increase = (self.flow - previous_flow)[self._linked]
        for ramp, change in ((station.ramp_up, increase), (station.ramp_down, -increase)):
            if ramp is not None:
                max_change = self._horizon.hours * self._horizon.spread(ramp)
                self._builder.require(change <= max_change[self._linked])
        self._add_dwell_times([self.at[0], self.above[1]])
