"""Finding a schedule on the flow network: a dive, and then a local search.

The dive fixes one station at a time, upstream first, and solves the network again after each. It
takes each station's points from a beam search that also decides the next stations downstream. The
local search frees one such window at a time, and keeps the new points if they cost less.
"""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steadyprice.case import Pump, Valley
from steadyprice.formulation import Formulation
from steadyprice.protocols import Commitment, Floats, Mask, Pull
from steadyprice_valley._kernels import records
from steadyprice_valley._kernels.records import Workspace
from steadyprice_valley.network import FlowNetwork, Snapshot, load_kernels
from steadyprice_valley.windows import Topology

_BUCKETS_PER_STEP = 8
"""The number of dominance buckets in a member's mean step between points, over one period."""

_PENALTY_FACTOR = 1e3
"""The estimated cost of an imbalance that nothing absorbs, relative to the largest edge cost."""

_MAX_WINDOW_SIZE = 3
"""Stations without storage join the window above them, up to this size."""

_ABSOLUTE_SPILL_BIAS = 1e6
"""An `Effort.spill_bias` that exceeds every cost."""

_MAX_PREDICTION_RATIO = 3
"""A dive tries a second search if its step costs more than this multiple of the prediction."""

_RETRY_BEAM_FACTOR = 4
"""Multiplies the beam width after all labels of a search have become infeasible."""

_MIN_RELATIVE_GAIN = 1e-7
"""A smaller gain, as a fraction of the cost of one period at the largest flow, counts as none."""


type _State = tuple[Snapshot, Mask, Mask]


class Effort(NamedTuple):
    """The settings of the beam searches in one pass over the stations.

    Attributes:
        window_size: The number of stations that are decided together.
        beam_width: The number of labels.
        spill_bias: How much cheaper than storing a change of spill appears, relative to the
            largest edge cost. Without any, a reservoir keeps what water it can at no cost.
        is_confined: Whether no flow out of a window may change. Otherwise a change is priced at
            the water value there, which misses the limits further downstream.
    """

    window_size: int
    beam_width: int
    spill_bias: float = 0.0
    is_confined: bool = False


class ScheduleSearch:
    """Fixes and frees the stations of a network.

    A continuous station without ramp limits is only fixed to run or to stop. If it has no binary
    variable either, it is never fixed.
    """

    def __init__(self, valley: Valley, formulation: Formulation, network: FlowNetwork) -> None:
        self._network = network
        self._topology = Topology(valley, network)
        limits = network.relaxed_limits
        has_ramps = np.isfinite([limits["max_increase"], limits["max_decrease"]]).any(axis=(0, 2))
        self._fixes_flow = has_ramps | ~network.arrays.stations["is_continuous"]
        first_columns = network.point_columns[network.arrays.stations["first_point"] + 1, 0]
        self._is_integer = formulation.integer
        self._has_binaries = formulation.integer[first_columns]
        is_decided = self._has_binaries | has_ramps
        self._order = [station for station in self._topology.station_order if is_decided[station]]
        self._downstream = {
            station: [
                other for other in self._topology.list_downstream(station) if is_decided[other]
            ]
            for station in self._order
        }
        self._must_run = limits["min_index"] > 0
        self._is_running = self._must_run.copy()
        self._is_fixed = np.zeros(len(limits), bool)
        buses = list(dict.fromkeys(station.bus for station in valley.stations))
        self._ports = [buses.index(station.bus) for station in valley.stations]
        self._point_powers = [
            (-1 if isinstance(station, Pump) else 1)
            * np.array([0.0, *(point.power for point in station.points)])
            for station in valley.stations
        ]
        self._pump_indices = range(len(valley.plants), len(valley.stations))
        self._max_degree = int(np.diff(network.arrays.nodes["first_incidence"]).max())

    def _free_all(self) -> None:
        """Give every station its relaxed limits."""
        self._is_fixed[:] = False
        self._is_running[:] = self._must_run
        self._network.arrays.limits[:] = self._network.relaxed_limits
        self._network.arrays.stations["is_stale"] = True

    def fix_commitment(self, commitment: Commitment) -> float:
        """Fix the formulation's binaries, and return the cost of the flows."""
        network = self._network
        values = np.zeros(len(self._is_integer), np.intp)
        values[self._is_integer] = commitment
        self._free_all()
        for station in np.flatnonzero(self._has_binaries).tolist():
            rows = network.get_point_rows(station)
            indices = values[network.point_columns[rows][1:]].sum(axis=0)
            flows = network.arrays.point_flows[rows][indices]
            self._fix_station(station, flows, is_running=indices > 0, has_exact_flows=False)
        return network.solve()

    def run_dive(self, effort: Effort, *, allow_pumping: bool = True) -> float:
        """Fix all stations, and return the cost, which is infinite after a dead end."""
        network = self._network
        self._free_all()
        for pump in () if allow_pumping else self._pump_indices:
            flows = network.relaxed_limits["min_flow"][pump]
            self._fix_station(pump, flows, is_running=self._must_run[pump])
        cost = network.solve()
        for station in self._order:
            if cost < math.inf and not self._is_fixed[station]:
                cost = self._fix_feasibly(station, effort, cost)
        return cost

    def run_local_search(self, effort: Effort, pull: Pull | None, deadline: float) -> float:
        """Search each window once with all other stations fixed, and return the new cost.

        `pull` has a batch of one unit. Each member sees it as if the others kept their output.
        """
        network = self._network
        point_costs = network.arrays.point_costs
        cost = network.solve()
        powers, charge = self._evaluate_pull(pull)
        for station in self._order:
            if time.time() >= deadline:
                break
            members = self._select_members(station, self._downstream[station], effort)
            state = self._save_state()
            self._free_stations(members)
            saved_costs = point_costs.copy()
            if pull is not None:
                for member in members:
                    changes = self._compute_pull_changes(pull, powers, member)
                    point_costs[network.get_point_rows(member)] += changes
            cutoff = cost - self._min_gain
            flows = self._search_window(members, effort, cutoff - network.solve())
            point_costs[:] = saved_costs
            if flows is not None:
                for member, member_flows in zip(members, flows, strict=True):
                    self._fix_station(member, member_flows, is_running=member_flows > 0)
                new_cost = network.solve()
                new_powers, new_charge = self._evaluate_pull(pull)
                if new_cost + new_charge < cutoff + charge:
                    cost = new_cost
                    powers = new_powers
                    charge = new_charge
                    continue
            self._restore_state(state)
        return cost + charge

    def has_station_without_storage(self) -> bool:
        """Return whether the reservoir of any station to decide stores under a period's flow."""
        return any(map(self._topology.has_small_reservoir, self._order))

    def get_commitment(self) -> Commitment:
        """Return the formulation's binaries, once all stations are fixed."""
        network = self._network
        values = np.zeros(len(self._is_integer), np.int32)
        for station in np.flatnonzero(self._has_binaries).tolist():
            columns = network.point_columns[network.get_point_rows(station)][1:]
            max_indices = network.arrays.limits["max_index"][station]
            values[columns] = np.arange(len(columns))[:, None] < max_indices
        return values[self._is_integer]

    @property
    def _min_gain(self) -> float:
        network = self._network
        return float(_MIN_RELATIVE_GAIN * network.cost_scale * network.arrays.point_flows.max())

    def _select_members(self, station: int, others: list[int], effort: Effort) -> tuple[int, ...]:
        """Return `station` and the first of `others`, with any more that lack storage."""
        count = effort.window_size - 1
        for other in others[count : _MAX_WINDOW_SIZE - 1]:
            if not self._topology.has_small_reservoir(other):
                break
            count += 1
        return (station, *others[:count])

    def _fix_station(
        self, station: int, flows: Floats, *, is_running: Mask, has_exact_flows: bool = True
    ) -> None:
        network = self._network
        limits = network.relaxed_limits[station].copy()
        point_flows = network.arrays.point_flows[network.get_point_rows(station)]
        is_continuous = network.arrays.stations["is_continuous"][station]
        if is_continuous:
            limits["min_index"] = is_running
            limits["max_index"] *= is_running
        else:
            limits["min_index"] = limits["max_index"] = np.searchsorted(point_flows, flows)
        if not is_continuous or (has_exact_flows and self._fixes_flow[station]):
            limits["min_flow"] = limits["max_flow"] = flows
        else:
            limits["min_flow"] = is_running * np.maximum(limits["min_flow"], point_flows[1])
            limits["max_flow"] *= is_running
        network.set_limits(station, limits)
        self._is_fixed[station] = True
        self._is_running[station] = is_running
        for partner in self._topology.partners[station]:
            if not self._is_fixed[partner]:
                self._free_stations([partner])

    def _free_stations(self, stations: Sequence[int]) -> None:
        """Restore the limits of `stations`, except where a partner runs."""
        for station in stations:
            self._is_fixed[station] = False
            self._is_running[station] = self._must_run[station]
        for station in stations:
            limits = self._network.relaxed_limits[station]
            if partners := self._topology.partners[station]:
                limits = limits.copy()
                is_allowed = self._must_run[station] | ~self._is_running[partners].any(axis=0)
                limits["max_index"] *= is_allowed
                limits["max_flow"] *= is_allowed
            self._network.set_limits(station, limits)

    def _fix_feasibly(self, station: int, effort: Effort, cost: float) -> float:
        """Fix `station` in a network of the given `cost`, and return the new cost.

        A confined search follows if the first costs much more than it predicted. Further ones
        follow until the network is feasible: the last spill what a plant leaves, which keeps the
        network's releases.
        """
        free_stations = [other for other in self._downstream[station] if not self._is_fixed[other]]
        members = self._select_members(station, free_stations, effort)
        widened = effort._replace(beam_width=_RETRY_BEAM_FACTOR * effort.beam_width)
        confined = widened._replace(spill_bias=_ABSOLUTE_SPILL_BIAS, is_confined=True)
        attempts = [(members, effort), (members, effort._replace(is_confined=True))]
        attempts += [(members, widened), (members, confined), (members[:1], confined)]
        initial_state = best_state = self._save_state()
        best_cost = math.inf
        for index, attempt in enumerate(dict.fromkeys(attempts)):
            if index > 1 and best_cost < math.inf:
                break
            if (flows := self._search_window(*attempt, cutoff=best_cost - cost)) is None:
                continue
            predicted_increase = max(float(self._network.task["objective"][0]), self._min_gain)
            self._fix_station(station, flows[0], is_running=flows[0] > 0)
            new_cost = self._network.solve()
            if new_cost <= min(cost + _MAX_PREDICTION_RATIO * predicted_increase, best_cost):
                return new_cost
            if new_cost < best_cost:
                best_cost = new_cost
                best_state = self._save_state()
            self._restore_state(initial_state)
        self._restore_state(best_state)
        return best_cost

    def _save_state(self) -> _State:
        return self._network.take_snapshot(), self._is_fixed.copy(), self._is_running.copy()

    def _restore_state(self, state: _State) -> None:
        snapshot, self._is_fixed[:], self._is_running[:] = state
        self._network.restore_snapshot(snapshot)

    def _search_window(
        self, members: tuple[int, ...], effort: Effort, cutoff: float
    ) -> Floats | None:
        """Return the members' flows, if any add less than `cutoff` to the network's cost."""
        if cutoff <= self._min_gain:
            return None
        beam_width = effort.beam_width
        window = self._topology.get_window(members)
        network = self._network
        stations = network.arrays.stations[window.members]
        max_flows = network.arrays.point_flows[stations["first_point"] + stations["point_count"]]
        task = network.task
        task["operation"] = records.SEARCH_WINDOW
        task["bucket_width"] = (max_flows / stations["point_count"]).min() / _BUCKETS_PER_STEP
        task["penalty"] = _PENALTY_FACTOR * network.cost_scale
        task["cutoff"] = cutoff
        task["is_confined"] = effort.is_confined
        task["spill_bias"] = effort.spill_bias * network.cost_scale
        label_size = len(window.slot_nodes)
        candidate_count = beam_width * (int(stations["point_count"].max()) + 3)
        function_shape = (len(window.steps), 2, records.MAX_ESTIMATE_PIECES + self._max_degree + 2)
        workspace = Workspace(
            estimates=np.empty(function_shape, records.PIECE),
            policies=np.empty(function_shape, records.PIECE),
            labels=np.empty((beam_width, label_size)),
            candidates=np.empty((candidate_count, label_size)),
            ranks=np.empty((2, candidate_count)),
            keys=np.empty(candidate_count, np.intp),
            buckets=np.empty(1 << candidate_count.bit_length(), np.intp),
            moves=np.empty(beam_width * window.flows.size, records.MOVE),
        )
        window = window._replace(slot_nodes=window.slot_nodes.copy())
        load_kernels().bind([task, *network.arrays, *window, *workspace])()
        return window.flows.copy() if task["objective"][0] < cutoff else None

    def _evaluate_pull(self, pull: Pull | None) -> tuple[Floats, float]:
        """Return each station's MW by period at the network's flows, and their proximal cost."""
        if pull is None:
            return np.empty(0), 0.0
        network = self._network
        network.export_values()
        powers = np.array(
            [
                np.diff(point_powers) @ network.arrays.increments[network.get_point_rows(index)][1:]
                for index, point_powers in enumerate(self._point_powers)
            ]
        )
        outputs = np.zeros(pull.kinks.shape[:3])
        np.add.at(outputs[0], self._ports, powers)
        return powers, float(pull.charge(outputs)[0])

    def _compute_pull_changes(self, pull: Pull, powers: Floats, station: int) -> Floats:
        """Return the change of the proximal term if `station` alone moved to each point."""
        port = self._ports[station]
        total = powers[np.equal(self._ports, port)].sum(axis=0)
        totals = np.vstack([total, total - powers[station] + self._point_powers[station][:, None]])
        charges = (pull.weights[0, port] * abs(totals[..., None] - pull.kinks[0, port])).sum(axis=2)
        changes: Floats = charges[1:] - charges[0]
        return changes
