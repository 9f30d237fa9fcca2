"""The water balances of a valley, and upper bounds on the water available to its plants.

Storage is measured from the initial volume, in units of 1 m³/s over one period. Every water balance
then has coefficients of order one and no large constant, so a solver's feasibility tolerance is a
negligible flow for a reservoir of any size.

A *water budget* is a matrix of shape (periods + 1, periods + 1). Its entry [a, b] is an upper bound
on the sum of a flow over the periods a to b − 1, and is meaningless for b < a.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case.horizon import Horizon
from steadyprice.case.units.valley.components import (
    HM3_PER_HOUR,
    Canal,
    OperatingPointTable,
    Reservoir,
    sort_upstream_first,
)
from steadyprice.formulation import Expression, FormulationBuilder

if TYPE_CHECKING:
    from steadyprice.case.units.valley.model import Valley

_BUDGET_MARGIN = 1e-4
"""In units of storage. It keeps floating-point error from cutting off an exactly feasible flow."""

_MAX_SHORT_WINDOW = 4
"""Cuts cover every window of up to this many periods, and longer ones only from period 0."""

_MIN_FRACTIONAL_PART = 0.05
"""A cut whose right-hand side has a smaller fractional part is too weak to be worth a row."""


class WaterNetwork:
    """Adds spill and canal variables to the station flows, and routes all flows.

    Attributes:
        net_inflows: Inflow minus outflow in m³/s by period, for each reservoir.
        releases: Turbined flow plus spill in m³/s by period, for each reservoir.
        cost: The loss of water value, in currency by period.
        series: The spills and the canal flows, by their names in a schedule.
    """

    def __init__(
        self,
        builder: FormulationBuilder,
        valley: Valley,
        station_flows: Mapping[str, Expression],
        horizon: Horizon,
    ) -> None:
        self._builder = builder
        self._reservoirs = valley.reservoirs
        self._horizon = horizon
        self.net_inflows = {
            reservoir.name: Expression.of(horizon.spread(reservoir.inflow), horizon.periods)
            for reservoir in valley.reservoirs
        }
        self.releases: dict[str, Expression] = {}
        self.cost = Expression.of(0.0, horizon.periods)
        self.series: dict[str, Expression] = {}
        for reservoir in valley.reservoirs:
            name = reservoir.name
            spill = builder.variables(horizon.periods, upper=horizon.spread(reservoir.max_spill))
            turbined = (station_flows[p.name] for p in valley.plants if p.reservoir == name)
            release = sum(turbined, spill)
            min_release = horizon.spread(reservoir.min_release)
            builder.require(release[min_release > 0] >= min_release[min_release > 0])
            if reservoir.max_release is not None:
                builder.require(release <= horizon.spread(reservoir.max_release))
            self._add_arc(name, reservoir.downstream, release, self._delay_flow(release, reservoir))
            self.releases[name] = release
            self.series[f"spill:{name}"] = spill
        for canal in valley.canals:
            flow = builder.variables(horizon.periods, upper=horizon.spread(canal.max_flow))
            self._add_arc(canal.reservoir, canal.downstream, flow, self._delay_flow(flow, canal))
            self.series[f"flow:{canal.name}"] = flow
        for pump in valley.pumps:
            flow = station_flows[pump.name]
            self._add_arc(pump.source, pump.reservoir, flow, flow)

    def add_balance(self, reservoir: Reservoir, storage: Expression) -> None:
        """Add the rows `water:RESERVOIR`, given the `storage` at the end of each period.

        Their right-hand side is the inflow in m³/s.
        """
        previous = storage.delayed()
        if reservoir.cyclic:
            previous = storage[np.roll(np.arange(len(storage)), 1)]
        balance = storage.equals(previous + self.net_inflows[reservoir.name])
        self._builder.require_named(f"water:{reservoir.name}", balance)

    def _add_arc(
        self, origin: str | None, destination: str | None, outflow: Expression, arrival: Expression
    ) -> None:
        if origin is not None:
            self.net_inflows[origin] -= outflow
        if destination is not None:
            self.net_inflows[destination] += arrival
        hourly_cost = compute_transfer_cost(self._reservoirs, origin, destination)
        self.cost += self._horizon.hours * hourly_cost * outflow

    def _delay_flow(self, flow: Expression, arc: Reservoir | Canal) -> Expression:
        """Return a flow on arrival. A fractional delay splits it over two periods."""
        lag, fraction, in_transit = split_delay(arc, self._horizon)
        return flow.delayed(lag) * (1 - fraction) + flow.delayed(lag + 1) * fraction + in_transit


def add_relaxed_flows(
    builder: FormulationBuilder, valley: Valley, horizon: Horizon
) -> dict[str, Expression]:
    """Add a continuous flow for each station, restricted only by its flow limits."""
    flows = {}
    for station in valley.stations:
        table = OperatingPointTable.from_station(station, horizon)
        flows[station.name] = builder.variables(
            horizon.periods, lower=table.min_flow, upper=table.max_flow
        )
    return flows


def split_delay(arc: Reservoir | Canal, horizon: Horizon) -> tuple[int, float, Floats]:
    """Return the integer and fractional periods of a delay, and the m³/s already in transit."""
    lag = round(arc.delay / horizon.hours, 9)
    within_delay = np.clip(lag - np.arange(horizon.periods), 0, 1)
    return int(lag), lag % 1, horizon.spread(arc.in_transit) * within_delay


def compute_transfer_cost(
    reservoirs: Sequence[Reservoir], origin: str | None, destination: str | None
) -> float:
    """Return the water value lost per hour by a flow of 1 m³/s. None is outside the valley."""
    values: dict[str | None, float] = {r.name: r.water_value for r in reservoirs}
    return HM3_PER_HOUR * (values.get(origin, 0.0) - values.get(destination, 0.0))


def compute_storage_limits(reservoir: Reservoir, horizon: Horizon) -> tuple[Floats, Floats]:
    """Return the minimum and maximum storage by period, including the end limits."""
    lower = horizon.spread(reservoir.min_volume)
    upper = horizon.spread(reservoir.max_volume)
    if reservoir.end_min_volume is not None:
        lower[-1] = max(lower[-1], reservoir.end_min_volume)
    if reservoir.end_max_volume is not None:
        upper[-1] = min(upper[-1], reservoir.end_max_volume)
    scale = HM3_PER_HOUR * horizon.hours
    return (lower - reservoir.initial_volume) / scale, (upper - reservoir.initial_volume) / scale


def compute_depletion[Values: (Floats, Expression)](
    reservoir: Reservoir, volume: Values, horizon: Horizon
) -> Values:
    """Return the decrease of `volume` in each period, in hm³ per hour."""
    periods = np.arange(horizon.periods)
    previous = volume[np.roll(periods, 1)]
    if not reservoir.cyclic:
        is_first = (periods == 0).astype(float)
        previous = previous * (1 - is_first) + reservoir.initial_volume * is_first
    return (previous - volume) * (1 / horizon.hours)


def compute_water_budgets(valley: Valley, horizon: Horizon) -> dict[str, Floats]:
    """Return the water budget of each reservoir's total outflow, from its inflows and storage."""
    budgets: dict[str, Floats] = {}
    arcs: list[Reservoir | Canal] = [*valley.reservoirs, *valley.canals]
    for reservoir in sort_upstream_first(valley.reservoirs, valley.canals):
        inflow = _sum_over_windows(horizon.spread(reservoir.inflow))
        for arc in arcs:
            if arc.downstream == reservoir.name:
                origin = arc.name if isinstance(arc, Reservoir) else arc.reservoir
                max_flow = _compute_max_flow(arc, valley, horizon)
                inflow += _compute_arrival_budget(arc, budgets[origin], max_flow, horizon)
        for pump in valley.pumps:
            if pump.reservoir == reservoir.name:
                table = OperatingPointTable.from_station(pump, horizon)
                inflow += _sum_over_windows(table.max_flow)
        lower, upper = (
            np.append(limit[-1] if reservoir.cyclic else 0.0, limit)
            for limit in compute_storage_limits(reservoir, horizon)
        )
        budget = inflow + np.minimum(upper, upper[0] + inflow[0])[:, None] - lower
        # Flows are nonnegative, so the bound of a window also holds for every window within it.
        budget = np.minimum.accumulate(budget[:, ::-1], axis=1)[:, ::-1]
        budgets[reservoir.name] = np.triu(np.minimum.accumulate(budget, axis=0), 1)
    return {name: budget + _BUDGET_MARGIN for name, budget in budgets.items()}


def iterate_rounding_cuts(flow: Floats, budget: Floats) -> Iterator[tuple[slice, Floats, float]]:
    """Yield mixed-integer rounding cuts (Nemhauser and Wolsey) on a plant's water budget.

    The LP relaxation turbines arbitrarily small flows, whereas a plant needs the water for a whole
    period at one of its points. The cuts remove most of that relaxation gap on a dry day.

    Let a budget suffice for point k throughout its window, but not for k + 1. Measured from point
    k, in steps of the difference between the two, the flows sum to at most some n. Rounding gives a
    weighted sum of at most ⌊n⌋.

    Args:
        flow: The m³/s at each point of the plant, starting with 0.
        budget: The water budget of its reservoir.

    Yields:
        The periods, the coefficient of each point, and the right-hand side.
    """
    period_count = len(budget) - 1
    for start, stop in _iterate_windows(period_count):
        available = budget[start, stop]
        length = stop - start
        point = int(np.searchsorted(flow, available / length)) - 1
        if not 0 <= point < len(flow) - 1:
            continue
        step = flow[point + 1] - flow[point]
        rhs, fraction = divmod((available - length * flow[point]) / step, 1.0)
        # A long row slows every LP. It helps only for a plant that is stopped for lack of water,
        # just before the water suffices for one more period, and at the end of the horizon.
        is_maximal = stop == period_count or budget[start, stop + 1] >= (rhs + 1) * step
        is_growing = available > budget[start, stop - 1]
        lacks_water = point == 0 and (is_growing or rhs < _MAX_SHORT_WINDOW)
        is_useful = length <= _MAX_SHORT_WINDOW or (lacks_water and is_maximal)
        if fraction > _MIN_FRACTIONAL_PART and is_useful:
            steps, remainders = np.divmod((flow - flow[point]) / step, 1.0)
            yield slice(start, stop), steps + (remainders - fraction).clip(0) / (1 - fraction), rhs


def _iterate_windows(period_count: int) -> Iterator[tuple[int, int]]:
    for start in range(period_count):
        max_stop = min(start + _MAX_SHORT_WINDOW, period_count) if start else period_count
        yield from ((start, stop) for stop in range(start + 2, max_stop + 1))


def _sum_over_windows(flow: Floats) -> Floats:
    cumulative: Floats = np.append(0.0, flow.cumsum())
    return cumulative - cumulative[:, None]


def _compute_max_flow(arc: Reservoir | Canal, valley: Valley, horizon: Horizon) -> Floats:
    """Return the capacity of a canal, or of a reservoir's release, in m³/s. It may be infinite."""
    if isinstance(arc, Canal):
        return horizon.spread(arc.max_flow)
    max_flow = horizon.spread(arc.max_spill)
    for plant in valley.plants:
        if plant.reservoir == arc.name and arc.max_spill is not None:
            max_flow += OperatingPointTable.from_station(plant, horizon).max_flow
    return np.minimum(max_flow, horizon.spread(arc.max_release))


def _compute_arrival_budget(
    arc: Reservoir | Canal, budget: Floats, max_flow: Floats, horizon: Horizon
) -> Floats:
    """Return the water budget at the end of a river or canal, given the one of its origin."""
    if np.isfinite(max_flow).all():
        budget = np.minimum(budget, _sum_over_windows(np.minimum(max_flow, budget.diagonal(1))))
    lag, fraction, in_transit = split_delay(arc, horizon)
    early, late = ((np.arange(len(budget)) - shift).clip(0) for shift in (lag, lag + 1))
    delayed: Floats = (1 - fraction) * budget[np.ix_(early, early)]
    delayed += fraction * budget[np.ix_(late, late)]
    return _sum_over_windows(in_transit) + delayed
