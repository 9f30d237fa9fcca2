"""Windows: groups of adjacent stations that one beam search decides together.

A search closes each reservoir's periods on a clock that is shifted by the travel times. Water
released at one step then reaches the next reservoir at once, and labels need not remember it.
"""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from steadyprice.case import Valley
from steadyprice.protocols import Mask
from steadyprice_valley._kernels import records
from steadyprice_valley._kernels.records import FIRST_MEMBER, NONE, Window
from steadyprice_valley.network import FlowNetwork

_MAX_PASS_THROUGH_DEPTH = 4
"""A window tracks this many successive small reservoirs beyond its stations."""


class Link(NamedTuple):
    """The edges of all periods between two reservoirs, with the least and the greatest delay."""

    tail: int
    head: int
    min_lag: int
    max_lag: int
    station: int


class Topology:
    """How a valley's stations and reservoirs are connected.

    Attributes:
        partners: For each station, those that may not run at the same time.
        station_order: All stations, upstream first.
    """

    def __init__(self, valley: Valley, network: FlowNetwork) -> None:
        self._period_count = network.arrays.limits.shape[1]
        self._node_count = len(network.arrays.nodes)
        self._feeders = network.feeders
        self._windows: dict[tuple[int, ...], Window] = {}
        reservoir_count = (self._node_count - 1) // self._period_count
        self._links = _list_links(network)
        self._outgoing: list[list[Link]] = [[] for _ in range(reservoir_count)]
        sorter = TopologicalSorter[int](dict.fromkeys(range(reservoir_count), ()))
        for link in self._links:
            if link.station == NONE:  # A plant is parallel to a spill, and a pump leads upstream.
                self._outgoing[link.tail].append(link)
                sorter.add(link.head, link.tail)
        self._ranks = {reservoir: rank for rank, reservoir in enumerate(sorter.static_order())}
        self._is_small = _mark_small_reservoirs(valley, network)

        indices: dict[str | None, int] = {
            reservoir.name: index for index, reservoir in enumerate(valley.reservoirs)
        }
        self._canal_ends = [
            (indices[c.reservoir], indices.get(c.downstream)) for c in valley.canals
        ]
        self._reservoirs = [indices[station.reservoir] for station in valley.stations]
        self.station_order = sorted(
            range(len(self._reservoirs)), key=lambda station: self._ranks[self._reservoirs[station]]
        )
        self.partners: list[list[int]] = [[] for _ in valley.stations]
        for pump_index, pump in enumerate(valley.pumps, len(valley.plants)):
            for plant_index, plant in enumerate(valley.plants):
                if pump.exclusive and plant.reservoir == pump.reservoir:
                    self.partners[pump_index].append(plant_index)
                    self.partners[plant_index].append(pump_index)

    def list_downstream(self, station: int) -> list[int]:
        """Return the other stations at and below the reservoir of `station`, nearest first."""
        reservoirs = [self._reservoirs[station]]
        for reservoir in reservoirs:
            heads = dict.fromkeys(link.head for link in self._outgoing[reservoir])
            reservoirs += [head for head in heads if head not in reservoirs]
        return [
            other
            for reservoir in reservoirs
            for other, source in enumerate(self._reservoirs)
            if source == reservoir and other != station
        ]

    def has_small_reservoir(self, station: int) -> bool:
        """Return whether `station` depends on each period's inflow, for lack of storage."""
        return bool(self._is_small[self._reservoirs[station]])

    def get_window(self, members: tuple[int, ...]) -> Window:
        """Return the window of these stations, building it on first use."""
        if members not in self._windows:
            self._windows[members] = self._build_window(members)
        return self._windows[members]

    def _build_window(self, members: tuple[int, ...]) -> Window:
        period_count = self._period_count
        periods = np.arange(period_count)
        tracked = self._find_tracked_reservoirs(members)
        links = [link for link in self._links if link.tail in tracked and link.head in tracked]
        closings = self._schedule_closings(tracked)
        decisions = {
            station: self._schedule_decision(station, members, links, closings)
            for station in members
        }

        spans = dict.fromkeys(tracked, 1)
        for link in links:
            offset = min(closings[link.tail][0], closings[link.head][0] + link.min_lag)
            if link.station in decisions:
                offset = decisions[link.station][0]
            for end, lag in ((link.tail, 0), (link.head, link.max_lag)):
                spans[end] = max(spans[end], closings[end][0] + lag - offset + 1)
        for station, (offset, _) in decisions.items():
            reservoir = self._reservoirs[station]
            spans[reservoir] = max(spans[reservoir], closings[reservoir][0] - offset + 1)

        steps = np.full((len(members) + len(tracked), period_count), NONE, records.STEP)
        steps["period"] = periods
        steps["member"][: len(members)] = np.arange(len(members))[:, None]
        node_slots = np.full(self._node_count, NONE)
        slot_nodes = [NONE] * (FIRST_MEMBER + 2 * len(members))
        for row, reservoir in zip(steps[len(members) :], tracked, strict=True):
            span = min(spans[reservoir], period_count)
            row["node"] = nodes = reservoir * period_count + periods
            row["next_node"][: period_count - span] = nodes[span:]
            node_slots[nodes] = len(slot_nodes) + periods % span
            slot_nodes += nodes[:span].tolist()
        offsets, positions = np.array([*decisions.values(), *map(closings.get, tracked)]).T
        clocks = offsets[:, None] + periods
        steps = steps.ravel()[np.lexsort((positions.repeat(period_count), clocks.ravel()))]
        node_steps = np.full(self._node_count, NONE)
        is_closing = steps["member"] == NONE
        node_steps[steps["node"][is_closing]] = np.flatnonzero(is_closing)
        return Window(
            members=np.array(members),
            is_exclusive=np.array([[b in self.partners[a] for b in members] for a in members]),
            steps=steps,
            node_steps=node_steps,
            node_slots=node_slots,
            slot_nodes=np.array(slot_nodes),
            flows=np.zeros((len(members), period_count)),
        )

    def _find_tracked_reservoirs(self, members: tuple[int, ...]) -> list[int]:
        """Return the ends of `members`, and the neighbours of those that store little water."""
        tracked = {self._reservoirs[station] for station in members}
        for link in self._links:
            if link.station in members:
                tracked |= {link.tail, link.head}
        for _ in range(_MAX_PASS_THROUGH_DEPTH):
            for reservoir in [r for r in tracked if self._is_small[r]]:
                tracked |= {link.head for link in self._outgoing[reservoir]}
        # The water value of a node without storage holds only for very small deviations.
        heads = {link.head for reservoir in tracked for link in self._outgoing[reservoir]}
        tracked |= {head for head in heads if self._is_small[head]}
        sources = {self._reservoirs[station] for station in members}
        sources |= {tail for tail, head in self._canal_ends if head in sources}
        for _ in range(_MAX_PASS_THROUGH_DEPTH):
            small = {reservoir for reservoir in sources if self._is_small[reservoir]}
            sources |= {link.tail for link in self._links if link.head in small}
        tracked |= sources
        return sorted(tracked, key=self._ranks.__getitem__)

    def _schedule_closings(self, tracked: list[int]) -> dict[int, tuple[int, int]]:
        """Return the clock at which each reservoir closes period 0, and its position in a tick."""
        closings: dict[int, tuple[int, int]] = {}
        stride = len(tracked) + 2
        for reservoir in reversed(tracked):
            links = [link for link in self._outgoing[reservoir] if link.head in closings]
            offset = min((closings[link.head][0] + link.min_lag for link in links), default=0)
            closings[reservoir] = offset, stride * self._ranks[reservoir]
        for reservoir in tracked:  # One that is filled on demand closes before its feeder.
            if (feeder := self._feeders.get(reservoir, NONE)) in closings:
                offset, position = closings[feeder]
                closings[reservoir] = offset, position - 1
        return closings

    def _schedule_decision(
        self,
        station: int,
        members: tuple[int, ...],
        links: list[Link],
        closings: dict[int, tuple[int, int]],
    ) -> tuple[int, int]:
        """Return the same for a station: before its ends close, and together with its partners."""
        reservoir = self._reservoirs[station]
        group = [station]
        if self.partners[station]:
            group = [other for other in members if self._reservoirs[other] == reservoir]
        ends = [(reservoir, 0)]
        for link in links:
            if link.station in group:
                ends += [(link.tail, 0), (link.head, link.min_lag)]
        offset = min(closings[end][0] + lag for end, lag in ends)
        return offset, min(closings[end][1] for end, _ in ends) - 1


def _mark_small_reservoirs(valley: Valley, network: FlowNetwork) -> Mask:
    """Mark the junctions, and the reservoirs that store less than a period of a plant's flow."""
    arrays = network.arrays
    storage_edges = arrays.nodes["storage_edge"][:-1].reshape(-1, arrays.limits.shape[1])
    ranges = (arrays.edges["upper"] - arrays.edges["lower"])[storage_edges]
    capacities = np.where(storage_edges == NONE, 0.0, ranges).max(axis=1)
    max_flows = np.zeros(len(capacities))
    names = [reservoir.name for reservoir in valley.reservoirs]
    for plant in valley.plants:
        max_flows[names.index(plant.reservoir)] += plant.points[-1].flow
    is_small: Mask = capacities <= max_flows
    return is_small


def _list_links(network: FlowNetwork) -> list[Link]:
    edges = network.arrays.edges
    period_count = network.arrays.limits.shape[1]
    root = len(network.arrays.nodes) - 1
    tails, departures = np.divmod(edges["tail"], period_count)
    heads, arrivals = np.divmod(edges["head"], period_count)
    # Every link has an edge that leaves in the first period.
    is_listed = (
        (departures == 0) & (tails != heads) & (edges["tail"] < root) & (edges["head"] < root)
    )
    lags: dict[tuple[int, int, int], list[int]] = {}
    table = np.array([tails, heads, edges["station"], arrivals])[:, is_listed]
    for tail, head, station, lag in table.T.tolist():
        lags.setdefault((tail, head, station), []).append(lag)
    return [
        Link(tail, head, min(link_lags), max(link_lags), station)
        for (tail, head, station), link_lags in lags.items()
    ]
