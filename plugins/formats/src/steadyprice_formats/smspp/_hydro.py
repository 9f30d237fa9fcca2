"""Valleys and their end-of-horizon cuts.

A reservoir of the case model releases into one river, whereas each SMS++ arc has its own end and
delay. The arcs with the most power form the river. Any other spillway is a canal, and any other
plant is fed by a canal through a junction: a reservoir with no volume.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from attrs import evolve

from steadyprice.case import Canal, CostCut, CutSlope, Draw, FutureCost, Plant, Reservoir, Valley
from steadyprice_formats._profiles import to_profile
from steadyprice_formats.smspp._arcs import Arc, ArcReader
from steadyprice_formats.smspp._blocks import Block
from steadyprice_formats.smspp._system import Generator, System
from steadyprice_formats.smspp._units import read_scale

_M3_PER_HM3 = 1e6

_MAX_MWH_PER_M3 = 0.01
"""That of a head of 3,700 m. A block with a steeper curve counts its water as energy."""


class _Stock(NamedTuple):
    """A column of the cuts: a reservoir, and the hm³ of one unit of its volume in the file."""

    valley_index: int
    reservoir: Reservoir
    hm3_per_unit: float


def count_arcs(block: Block) -> int:
    """Return the number of generators of a `HydroUnitBlock` or a `HydroSystemUnitBlock`."""
    return sum(child.dimensions.get("NumberArcs", 1) for child in _list_valley_blocks(block))


def read_hydro(
    block: Block, label: str, system: System, generators: Iterator[Generator], has_points: bool
) -> list[Valley]:
    """Return the valleys of a hydro block, and add their future cost to `system`."""
    is_system = block.kind == "HydroSystemUnitBlock"
    system_scale = read_scale(block, system) if is_system else 1.0
    valleys = []
    stocks = []
    for index, child in enumerate(_list_valley_blocks(block)):
        name = f"valley {label}.{index}" if is_system else f"valley {label}"
        scale = system_scale * read_scale(child, system)
        flow_unit = _choose_flow_unit(child, system.horizon.hours)
        period_hm3 = 3600 * system.horizon.hours / _M3_PER_HM3
        hm3_per_unit = scale * flow_unit * period_hm3
        reservoirs, total_water = _read_reservoirs(child, scale * flow_unit, period_hm3)
        reader = ArcReader(child, system, scale, flow_unit)
        arcs = list(reader.iterate_arcs(generators, total_water))
        valleys.append(_ValleyBuilder(system, child, has_points).build(name, reservoirs, arcs))
        stocks += [_Stock(index, reservoir, hm3_per_unit) for reservoir in reservoirs]
    if is_system and "PolyhedralFunctionBlock" in block:
        function = block.get_child("PolyhedralFunctionBlock")
        _add_future_cost(function, f"future cost {label}", system, system_scale, valleys, stocks)
    return valleys


def _list_valley_blocks(block: Block) -> list[Block]:
    if block.kind == "HydroUnitBlock":
        return [block]
    count = block.dimensions.get("NumberHydroUnits", 0)
    return [block.get_child(f"HydroUnitBlock_{index}") for index in range(count)]


def _choose_flow_unit(block: Block, hours: float) -> float:
    """Return the m³/s of one unit of the block's flows, which is 1 m³ per period if plausible."""
    if hours * block.read_array("LinearTerm").max(initial=0.0) <= _MAX_MWH_PER_M3:
        return 1 / (3600 * hours)
    return 1.0


def _read_reservoirs(
    block: Block, flow_factor: float, period_hm3: float
) -> tuple[list[Reservoir], float]:
    """Return the reservoirs without their arcs, and a bound on their water as a one-period flow.

    Args:
        block: A `HydroUnitBlock`.
        flow_factor: The m³/s of one unit of its flows.
        period_hm3: The volume of 1 m³/s over a period.
    """
    count = block.dimensions.get("NumberReservoirs", 1)
    inflows = flow_factor * block.read_matrix("Inflows", count)
    initial_volumes = flow_factor * block.read_vector("InitialVolumetric", count)
    min_volumes = flow_factor * block.read_matrix("MinVolumetric", count)
    max_volumes = flow_factor * block.read_matrix("MaxVolumetric", count)
    finite_volumes = np.where(np.isfinite(max_volumes), max_volumes, min_volumes)
    total_water = float(
        np.abs(initial_volumes).sum() + np.abs(inflows).sum() + finite_volumes.max(axis=1).sum()
    )
    pumped_flows = flow_factor * block.read_matrix(
        "MinFlow", block.dimensions.get("NumberArcs", 1), is_time_first=True
    ).clip(max=0)
    max_volumes[np.isinf(max_volumes)] = total_water - pumped_flows[np.isfinite(pumped_flows)].sum()
    reservoirs = [
        Reservoir(
            name=f"reservoir {index}",
            initial_volume=period_hm3 * max(initial_volumes[index], 0.0),
            cyclic=bool(initial_volumes[index] < 0),
            min_volume=to_profile(period_hm3 * min_volumes[index]),
            max_volume=to_profile(period_hm3 * max_volumes[index]),
            inflow=to_profile(inflows[index]),
            max_spill=0.0,
        )
        for index in range(count)
    ]
    return reservoirs, total_water


class _ValleyBuilder:
    """Maps the arcs of one valley to rivers, plants, pumps and canals."""

    def __init__(self, system: System, block: Block, has_points: bool) -> None:
        self._system = system
        self._block = block
        self._has_points = has_points
        self._plants: list[Plant] = []
        self._canals: list[Canal] = []

    def build(self, name: str, reservoirs: list[Reservoir], arcs: list[Arc]) -> Valley:
        """Return the valley of `reservoirs`, which have no releases yet, and `arcs`."""
        hours = self._system.horizon.hours
        open_arcs = [arc for arc in arcs if arc.max_flow.any()]
        pumps = [arc.build_pump(hours) for arc in open_arcs if arc.is_pump]
        nodes: list[Reservoir] = []
        for reservoir in reservoirs:
            outlets = [a for a in open_arcs if a.start == reservoir.name and not a.is_pump]
            nodes += self._connect_reservoir(reservoir, outlets)
        if arcs and not (self._plants or pumps):  # A valley needs a station.
            closed_arc = evolve(arcs[0], name="closed arc", max_flow=0 * arcs[0].max_flow)
            self._plants.append(closed_arc.build_plant(closed_arc.start, hours))
        station_names = {station.name for station in (*self._plants, *pumps)}
        return Valley(
            name=name,
            reservoirs=nodes,
            plants=self._plants,
            pumps=pumps,
            canals=self._canals,
            draws=[draw for arc in arcs if arc.name in station_names for draw in arc.draws],
        )

    def _connect_reservoir(self, reservoir: Reservoir, outlets: list[Arc]) -> Iterator[Reservoir]:
        """Yield the reservoir with its river, followed by its junctions."""
        routes: dict[object, list[Arc]] = defaultdict(list)
        for arc in sorted(outlets, key=lambda arc: (-arc.peak_power, arc.is_spillway)):
            # With points, a minimum flow applies to the release, so its arc must be the only one.
            is_separate = self._has_points and arc.min_flow.any()
            routes[arc.name if is_separate else (arc.end, arc.delay_hours)].append(arc)
        river, *diversions = list(routes.values()) or [[]]
        yield self._add_release(reservoir, river) if river else reservoir
        for route in diversions:
            first = route[0]
            max_flow = to_profile(sum(arc.max_flow for arc in route))
            canal = Canal(name=first.name, reservoir=reservoir.name, max_flow=max_flow)
            if first.is_spillway:
                self._canals.append(evolve(canal, downstream=first.end, delay=first.delay_hours))
                continue
            junction = Reservoir(name=f"{first.name} junction", initial_volume=0, max_volume=0)
            self._canals.append(
                evolve(canal, name=f"{first.name} intake", downstream=junction.name)
            )
            yield self._add_release(junction, route)

    def _add_release(self, reservoir: Reservoir, route: list[Arc]) -> Reservoir:
        """Add the plants of parallel arcs, and return `reservoir` with their spill and end."""
        hours = self._system.horizon.hours
        spilling_arcs = []
        for arc in route:
            if arc.is_spillway:
                spilling_arcs.append(arc)
            elif self._has_points and arc.peak_power > 0:
                self._plants.append(arc.build_discrete_plant(reservoir.name, hours))
                self._report_discrete_plant(arc)
                spilling_arcs += [] if arc.is_exact else [arc]
            else:
                self._plants.append(arc.build_plant(reservoir.name, hours))
        reservoir = evolve(
            reservoir,
            max_spill=to_profile(sum(arc.max_flow for arc in spilling_arcs)),
            downstream=route[0].end,
            delay=route[0].delay_hours,
        )
        if all(arc.is_spillway for arc in spilling_arcs):
            return reservoir
        return evolve(
            reservoir,
            min_release=to_profile(sum(arc.min_flow for arc in route)),
            max_release=to_profile(sum(arc.max_flow for arc in route)),
        )

    def _report_discrete_plant(self, arc: Arc) -> None:
        simplify = self._system.source.simplify
        simplify(
            "each turbine is stopped or at a corner of its curve, and the rest of its arc's flow "
            "is spilled",
            warn=False,
        )
        if arc.has_binding_ramps:
            description = "the ramp limits apply to the turbined flow, and not to the spill"
            simplify(description, f"{self._block.path} {arc.name}", warn=False)


def _add_future_cost(
    block: Block,
    name: str,
    system: System,
    scale: float,
    valleys: list[Valley],
    stocks: list[_Stock],
) -> None:
    """Add the cuts of a `PolyhedralFunctionBlock` to `system`, and their draws to `valleys`."""
    if block.dimensions.get("PolyFunction_sign") == 0:
        block.fail("the function is concave; expected the maximum of its rows")
    row_count = block.dimensions.get("PolyFunction_NumRow", 0)
    coefficients = block.read_array("PolyFunction_A", None) if row_count else np.empty(0)
    if coefficients.size != row_count * len(stocks):
        shape = f"{row_count} rows of {len(stocks)} reservoirs"
        block.fail(f"PolyFunction_A has the shape {coefficients.shape}; expected {shape}")
    block.skip_variables("PolyFunction_A")
    intercepts = scale * block.read_vector("PolyFunction_b", row_count)
    slopes: list[list[CutSlope]] = [[] for _ in intercepts]
    for stock, column in zip(stocks, coefficients.reshape(row_count, len(stocks)).T, strict=True):
        if not column.any():
            continue
        valley = valleys[stock.valley_index]
        if stock.reservoir.cyclic:
            system.source.refuse("cyclic-cuts", f"{valley.name}: {stock.reservoir.name}")
            continue
        series = f"water:{valley.name}:{stock.reservoir.name}"
        draw = Draw(series, 1.0, of=f"depletion:{stock.reservoir.name}")
        valleys[stock.valley_index] = evolve(valley, draws=(*valley.draws, draw))
        for row in np.flatnonzero(column):
            slopes[row].append(CutSlope(series, -scale * column[row] / stock.hm3_per_unit))
    cuts = list(map(CostCut, intercepts.tolist(), slopes, strict=True))
    if (lower_bound := block.read_scalar("PolyFunction_lb", -np.inf)) > -np.inf:
        cuts.append(CostCut(scale * lower_bound))
    if cuts:
        system.couplings.append(FutureCost(name=name, cuts=cuts))
