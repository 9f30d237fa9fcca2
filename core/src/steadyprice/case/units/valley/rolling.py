"""The initial state of a valley in one window of a rolling horizon."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.case.horizon import Horizon, Past, Span, get_period_value
from steadyprice.case.units.valley.components import (
    HM3_PER_HOUR,
    Canal,
    OperatingPointTable,
    Reservoir,
    Station,
)
from steadyprice.case.units.valley.water import split_delay
from steadyprice.errors import InputError

if TYPE_CHECKING:
    from steadyprice.case.units.valley.model import Valley

_MIN_RUNNING_FLOW = 1e-6
"""The m³/s below which a continuous station counts as stopped."""


def carry_valley[AnyValley: "Valley"](valley: AnyValley, span: Span, past: Past) -> AnyValley:
    """Slice the valley to a window, with its last volumes and flows, and the water in transit.

    A cyclic reservoir is cyclic in the first window, and then has its initial volume as end target.
    """
    _check_rolling_support(valley, span)
    if span.start:
        valley = fix_cyclic_volumes(valley, infer_initial_volumes(valley, span.whole, past))
        valley = _set_initial_state(valley, span, past)
    if span.is_last:
        return span.cut(valley)
    return span.cut(valley, reservoirs=[_cut_reservoir(r, span) for r in valley.reservoirs])


def fix_cyclic_volumes[AnyValley: "Valley"](
    valley: AnyValley, volumes: Mapping[str, float]
) -> AnyValley:
    """Make each cyclic reservoir start and end at its entry of `volumes`, by series name."""
    reservoirs = list(valley.reservoirs)
    for index, reservoir in enumerate(reservoirs):
        if reservoir.cyclic and (volume := volumes.get(f"volume:{reservoir.name}")) is not None:
            volume = float(np.clip(volume, *_get_volume_limits(reservoir, -1)))
            ends = dict.fromkeys(("initial_volume", "end_min_volume", "end_max_volume"), volume)
            reservoirs[index] = evolve(reservoir, cyclic=False, **ends)  # type: ignore[arg-type]
    return (
        evolve(valley, reservoirs=reservoirs)
        if any(r.cyclic for r in valley.reservoirs)
        else valley
    )


def infer_initial_volumes(valley: Valley, horizon: Horizon, past: Past) -> dict[str, float]:
    """Invert the first period's water balance of each cyclic reservoir, by series name."""
    if not any(reservoir.cyclic for reservoir in valley.reservoirs):
        return {}
    first = defaultdict[str, float](float, {name: s[0] for name, s in past.items() if len(s)})
    net_inflows = defaultdict[str | None, float](float)
    arcs: list[tuple[str, Reservoir | Canal, float]] = [
        (canal.reservoir, canal, first[f"flow:{canal.name}"]) for canal in valley.canals
    ]
    for reservoir in valley.reservoirs:
        name = reservoir.name
        turbined = sum(first[f"flow:{p.name}"] for p in valley.plants if p.reservoir == name)
        arcs.append((name, reservoir, turbined + first[f"spill:{name}"]))
        net_inflows[name] += get_period_value(reservoir.inflow, 0)
    for origin, arc, flow in arcs:
        lag, fraction, in_transit = split_delay(arc, horizon)
        net_inflows[origin] -= flow
        net_inflows[arc.downstream] += in_transit[0] + (0.0 if lag else (1 - fraction) * flow)
    for pump in valley.pumps:
        net_inflows[pump.source] -= first[f"flow:{pump.name}"]
        net_inflows[pump.reservoir] += first[f"flow:{pump.name}"]
    scale = HM3_PER_HOUR * horizon.hours
    return {
        f"volume:{r.name}": first[f"volume:{r.name}"] - scale * net_inflows[r.name]
        for r in valley.reservoirs
    }


def _cut_reservoir(reservoir: Reservoir, span: Span) -> Reservoir:
    """Slice a reservoir to a window before the last, in which only a cycle has end limits."""
    if not reservoir.cyclic:
        return span.cut(reservoir, end_min_volume=None, end_max_volume=None)
    lower, upper = _get_volume_limits(reservoir, -1)
    lower = max(lower, reservoir.end_min_volume or 0.0)
    if reservoir.end_max_volume is not None:
        upper = min(upper, reservoir.end_max_volume)
    lower, upper = np.clip([lower, upper], *_get_volume_limits(reservoir, span.stop - 1)).tolist()
    return span.cut(reservoir, end_min_volume=lower, end_max_volume=upper)


def _check_rolling_support(valley: Valley, span: Span) -> None:
    for station in valley.stations if valley.relax else ():
        has_ramps = station.ramp_up is not None or station.ramp_down is not None
        if has_ramps or span.whole.covering(station.min_hold) > 1:
            raise InputError(
                f'valley "{valley.name}" cannot be rolled with relax: a window may leave '
                f'"{station.name}" between its points, where its ramp limits and min_hold are '
                "undefined. Set relax to false",
                valley.name,
                "relax",
            )


def _set_initial_state[AnyValley: "Valley"](valley: AnyValley, span: Span, past: Past) -> AnyValley:
    """Return the valley over the full horizon, but with its state at the start of the window."""
    reservoirs = []
    for reservoir in valley.reservoirs:
        name = reservoir.name
        turbined = (past[f"flow:{p.name}"] for p in valley.plants if p.reservoir == name)
        in_transit = _compute_in_transit(reservoir, sum(turbined, past[f"spill:{name}"]), span)
        limits = _get_volume_limits(reservoir, span.start - 1)
        volume = float(np.clip(past[f"volume:{name}"][-1], *limits))
        reservoirs.append(evolve(reservoir, initial_volume=volume, in_transit=in_transit))
    return evolve(
        valley,
        reservoirs=reservoirs,
        canals=[
            evolve(canal, in_transit=_compute_in_transit(canal, past[f"flow:{canal.name}"], span))
            for canal in valley.canals
        ],
        plants=[_set_initial_flow(plant, span, past, valley.relax) for plant in valley.plants],
        pumps=[_set_initial_flow(pump, span, past, valley.relax) for pump in valley.pumps],
    )


def _get_volume_limits(reservoir: Reservoir, period: int) -> tuple[float, float]:
    lower = get_period_value(reservoir.min_volume, period)
    return lower, get_period_value(reservoir.max_volume, period)


def _compute_in_transit(arc: Reservoir | Canal, released: Floats, span: Span) -> tuple[float, ...]:
    """Return the m³/s released before the window, by period of arrival."""
    lag, fraction, arrivals = split_delay(arc, span.whole)
    for shift, share in ((lag, 1 - fraction), (lag + 1, fraction)):
        shifted_arrivals = arrivals[shift : shift + len(released)]
        shifted_arrivals += share * released[: len(shifted_arrivals)].clip(min=0)
    # The field is a rate, which lasts only a fraction of the period in which the delay ends.
    if fraction and span.start + lag < span.whole.periods:
        arrivals[span.start + lag] /= fraction
    return tuple(arrivals.tolist())


def _set_initial_flow[AnyStation: Station](
    station: AnyStation, span: Span, past: Past, relax: bool
) -> AnyStation:
    if relax:
        return evolve(station, initial_flow=None, initial_hours=None)
    flows = past[f"flow:{station.name}"]
    table = OperatingPointTable.from_station(station, span.whole)
    if station.continuous:
        states = (flows > _MIN_RUNNING_FLOW).astype(float)
        flow = states[-1] * np.clip(flows[-1], table.flow[1], table.flow[-1])
    else:
        states = np.abs(flows - table.flow[:, None]).argmin(axis=0)
        flow = table.flow[int(states[-1])]
    if table.initial_index is None:
        hours = span.hours_unchanged(states, states[0], None)
    else:
        hours = span.hours_unchanged(states, table.initial_index, station.initial_hours)
    return evolve(station, initial_flow=float(flow), initial_hours=hours)
