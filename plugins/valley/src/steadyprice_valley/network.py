"""A valley's water balances as a minimum-cost flow problem.

The network is read from the formulation: its rows `water:RESERVOIR` are the nodes, and each column
in them is an edge. It omits ramps, dwell times and most other rows, so it is a relaxation. A flow
with a fractional delay has two edges, which the relaxation may fill in any proportion.

A `min_release` is usually a constant flow, to which the reservoir's one plant adds what it turbines
beyond that. This is as tight as the formulation. Any other reservoir with limits on its release
gets a *junction*: a node without storage before the river, whose outgoing edge has those limits.
"""

import functools
from typing import NamedTuple

import numpy as np

from steadyprice.case import Horizon, Plant, Pump, Reservoir, Valley
from steadyprice.compiled import Kernels
from steadyprice.formulation import Formulation
from steadyprice.protocols import Floats, Indices
from steadyprice_valley._kernels import records
from steadyprice_valley._kernels.records import NONE, Network, Record, Records

_FLOW_TOLERANCE = 1e-8
"""The imbalance of a node that counts as zero, in m³/s."""

_ARTIFICIAL_COST_FACTOR = 1e4
"""The cost of an artificial edge, as a multiple of `FlowNetwork.cost_scale`."""

_COST_RELATIVE_TOLERANCE = 1e-10
"""The reduced cost that counts as zero, as a fraction of `FlowNetwork.cost_scale`."""

_ARC = np.dtype(
    [
        ("column", np.intp),
        ("station", np.intp),
        ("tail", np.intp),
        ("heads", np.intp, 2),
        ("fractions", float, 2),
        ("lower", float),
        ("upper", float),
    ]
)
"""A flow in m³/s from one node to one or two others. `column` is its variable, or NONE."""


@functools.cache
def load_kernels() -> Kernels:
    """Link the kernels into this process, compiling them on the first run."""
    return Kernels("steadyprice_valley._kernels", 'the oracle "valley"')


class Snapshot(NamedTuple):
    """Copies of the arrays that a solve or a change of limits modifies."""

    nodes: Records
    edges: Records
    stations: Records
    limits: Records


class FlowNetwork:
    """The network of one valley. Each solve starts from the previous flows and water values.

    Node `reservoir * periods + t` is a reservoir's balance in period t. Junctions count as further
    reservoirs.

    Attributes:
        arrays: The data that the kernels use.
        task: The kernels' parameters and scalar outputs.
        relaxed_limits: Each station's limits in each period, before any is fixed.
        point_columns: The formulation's variable for being at each point or above, of shape
            (points, periods). The rows of the stopped states are meaningless.
        is_network_column: Which variables of the formulation are flows or volumes.
        feeders: For each reservoir without storage that a canal fills on demand, the
            reservoir from which it does.
        cost_scale: The largest cost of any edge, per unit of flow.
    """

    def __init__(self, valley: Valley, formulation: Formulation, horizon: Horizon) -> None:
        self._formulation = formulation
        period_count = horizon.periods
        stations = _tabulate_stations(valley, horizon)
        point_flows = np.array(
            [flow for s in valley.stations for flow in (0.0, *(point.flow for point in s.points))]
        )
        self._is_running_point = np.ones(len(point_flows), bool)
        self._is_running_point[stations["first_point"]] = False
        self.point_columns = np.zeros((len(point_flows), period_count), np.intp)
        self.point_columns[self._is_running_point] = np.concatenate(
            [formulation.series[f"flow:{station.name}"].columns.T for station in valley.stations]
        )
        self._increment_columns = self.point_columns[self._is_running_point]
        self.relaxed_limits = self._tabulate_limits(valley, stations, point_flows, horizon)

        column_stations = np.full(formulation.size, NONE)
        point_stations = np.repeat(np.arange(len(stations)), stations["point_count"])
        column_stations[self._increment_columns] = point_stations[:, None]
        column_flows = np.ones(formulation.size)
        steps = np.diff(point_flows, prepend=0.0)[self._is_running_point]
        column_flows[self._increment_columns] = steps[:, None]
        rows = np.concatenate(
            [formulation.named_rows[f"water:{r.name}"].columns[:, 0] for r in valley.reservoirs]
        )
        arcs = _read_arcs(formulation, rows, column_flows)
        arcs["station"] = column_stations[arcs["column"]]
        is_fixed = (formulation.lower == formulation.upper) & (column_stations == NONE)
        is_fixed[arcs["column"]] = False
        self.is_network_column = is_fixed | (column_stations != NONE)
        self.is_network_column[arcs["column"]] = True

        inflows = formulation.row_lower[rows]
        # No flow exceeds all the water in the valley. Finite bounds keep every dual bound finite.
        storage_ranges = (arcs["upper"] - arcs["lower"])[np.isfinite(arcs["upper"])]
        max_flow = abs(inflows).sum() + storage_ranges.sum() + abs(arcs["lower"]).sum()
        arcs["upper"] = np.where(np.isinf(arcs["upper"]), max_flow, arcs["upper"])
        self._spill_columns = np.zeros(self.relaxed_limits.shape, np.intp)
        self.feeders = _find_canal_feeders(valley)
        junction_reservoirs = []
        for reservoir in valley.reservoirs:
            if (plant := _find_releasing_plant(valley, reservoir)) is not None:
                self.relaxed_limits["min_release"][plant] = horizon.spread(reservoir.min_release)
                self._spill_columns[plant] = _get_spill_columns(formulation, reservoir)
            elif np.any(reservoir.min_release) or reservoir.max_release is not None:
                junction_reservoirs.append(reservoir)
        min_releases = self.relaxed_limits["min_release"]
        self._constant_values = np.bincount(
            self._spill_columns.ravel(), min_releases.ravel(), formulation.size
        )
        self._constant_values[is_fixed] = formulation.lower[is_fixed]
        inflows -= (formulation.matrix @ self._constant_values)[rows]
        point_stations = np.repeat(np.arange(len(stations)), stations["point_count"] + 1)
        covered = np.minimum(point_flows[:, None], min_releases[point_stations])
        self._saved_spills = np.diff(covered, axis=0, prepend=0.0).clip(0.0)
        self._spill_columns = self._spill_columns[point_stations]
        for reservoir in junction_reservoirs:
            arcs = _add_junction(arcs, valley, reservoir, formulation, len(inflows), horizon)
            inflows = np.pad(inflows, (0, period_count))

        edges, arc_indices, branches = _split_arcs(arcs, root=len(inflows))
        edge_columns = arcs["column"][arc_indices]
        spill_columns = [_get_spill_columns(formulation, r) for r in valley.reservoirs]
        edges["is_spill"] = np.isin(edge_columns, spill_columns)
        column_edges = np.full((formulation.size + 1, 2), NONE)
        column_edges[edge_columns, branches] = np.arange(len(edges))
        point_edges = column_edges[self.point_columns]
        point_edges[~self._is_running_point] = NONE
        self._linear_edges = np.flatnonzero((edges["station"] == NONE) & (edge_columns != NONE))
        self._linear_columns = edge_columns[self._linear_edges]
        nodes, incidences = _build_nodes(inflows, edges)
        volumes = [formulation.series[f"volume:{r.name}"] for r in valley.reservoirs]
        storage_edges = column_edges[np.concatenate([v.columns[:, 0] for v in volumes]), 0]
        has_range = (edges["lower"] < edges["upper"])[storage_edges] & (storage_edges != NONE)
        nodes["storage_edge"][: len(rows)] = np.where(has_range, storage_edges, NONE)
        self.arrays = Network(
            nodes=nodes,
            edges=_append_artificial_edges(edges, root=len(inflows)),
            incidences=incidences,
            stations=stations,
            limits=self.relaxed_limits.copy(),
            point_flows=point_flows,
            point_costs=np.zeros(self.point_columns.shape),
            point_edges=point_edges,
            increments=np.zeros(self.point_columns.shape),
            preorder=np.empty(len(nodes), np.intp),
        )
        self.task = np.zeros(1, records.TASK)
        self.task["flow_tolerance"] = _FLOW_TOLERANCE
        self.cost_scale = 0.0
        self._offset = 0.0
        self._run_task = load_kernels().bind([self.task, *self.arrays])

    def get_point_rows(self, station: int) -> slice:
        """Return the rows of a station in the arrays of points, starting with its stopped state."""
        record = self.arrays.stations[station]
        return slice(record["first_point"], record["first_point"] + record["point_count"] + 1)

    def set_costs(self, column_costs: Floats) -> None:
        """Set the objective from the cost of each variable of the formulation."""
        arrays = self.arrays
        arrays.edges["cost"][self._linear_edges] = column_costs[self._linear_columns]
        step_costs = column_costs[self.point_columns] * self._is_running_point[:, None]
        step_costs -= self._saved_spills * column_costs[self._spill_columns]
        self._offset = self._formulation.offset + float(self._constant_values @ column_costs)
        for station in range(len(arrays.stations)):
            rows = self.get_point_rows(station)
            np.cumsum(step_costs[rows], axis=0, out=arrays.point_costs[rows])
        arrays.stations["is_stale"] = True
        has_flow = arrays.point_flows > 0
        unit_costs = arrays.point_costs[has_flow] / arrays.point_flows[has_flow, None]
        self.cost_scale = max(abs(unit_costs).max(), abs(column_costs[self._linear_columns]).max())
        self.cost_scale = self.cost_scale or 1.0
        self.task["artificial_cost"] = _ARTIFICIAL_COST_FACTOR * self.cost_scale
        self.task["cost_tolerance"] = _COST_RELATIVE_TOLERANCE * self.cost_scale

    def set_limits(self, station: int, limits: Records) -> None:
        """Replace a station's limits in all periods."""
        self.arrays.limits[station] = limits
        self.arrays.stations["is_stale"][station] = True

    def solve(self) -> float:
        """Optimize the flows, and return their cost, which is infinite if they are infeasible."""
        self.task["operation"] = records.SOLVE_FLOW
        self._run_task()
        return self._offset + float(self.task["objective"][0])

    def get_bound(self) -> float:
        """Return the last solve's Lagrangian bound, which is valid whatever its tolerances."""
        return self._offset + float(self.task["bound"][0])

    def export_values(self) -> Floats:
        """Return the formulation's variables at the current flows, with zero for all others."""
        self.task["operation"] = records.EXPORT_STATIONS
        self._run_task()
        flows = self.arrays.edges["flow"][self._linear_edges]
        size = self._formulation.size
        values = self._constant_values + np.bincount(self._linear_columns, flows, size)
        saved_spills = self._saved_spills * self.arrays.increments
        values -= np.bincount(self._spill_columns.ravel(), saved_spills.ravel(), size)
        values[self._increment_columns] = self.arrays.increments[self._is_running_point]
        return values

    def take_snapshot(self) -> Snapshot:
        """Return a copy of the flows, the water values and the limits."""
        # NumPy copies a structured array field by field, which is ten times slower than bytes.
        return Snapshot(*(array.view(np.uint8).copy() for array in self._get_state()))

    def restore_snapshot(self, snapshot: Snapshot) -> None:
        """Return to the state of `snapshot`."""
        for array, saved in zip(self._get_state(), snapshot, strict=True):
            array.view(np.uint8)[:] = saved

    def _get_state(self) -> Snapshot:
        arrays = self.arrays
        return Snapshot(arrays.nodes, arrays.edges, arrays.stations, arrays.limits)

    def _tabulate_limits(
        self, valley: Valley, stations: Records, point_flows: Floats, horizon: Horizon
    ) -> Records:
        limits = np.zeros((len(stations), horizon.periods), records.LIMITS)
        for station, record, row in zip(valley.stations, stations, limits, strict=True):
            points = slice(record["first_point"], record["first_point"] + len(station.points) + 1)
            flows = point_flows[points]
            columns = self.point_columns[points][1:]
            row["min_index"] = (self._formulation.lower[columns] > 0).sum(axis=0)
            row["max_index"] = (self._formulation.upper[columns] > 0).sum(axis=0)
            row["max_increase"] = horizon.hours * horizon.spread(station.ramp_up)
            row["max_decrease"] = horizon.hours * horizon.spread(station.ramp_down)
            if not station.continuous:
                _tighten_point_limits(row, record, flows)
            row["min_flow"] = flows[row["min_index"]]
            row["max_flow"] = flows[row["max_index"]]
            if station.continuous:
                row["min_flow"] = np.maximum(row["min_flow"], horizon.spread(station.min_flow))
                row["max_flow"] = np.minimum(row["max_flow"], horizon.spread(station.max_flow))
        return limits


def _tighten_point_limits(limits: Records, station: Record, flows: Floats) -> None:
    """Exclude the points that a discrete station's ramps and initial state make unreachable.

    If none is left, the limits stay, and the search finds no schedule.
    """
    lower = [0, *limits["min_index"].tolist()]
    upper = [len(flows) - 1, *limits["max_index"].tolist()]
    periods = range(1, len(limits))
    if not np.isnan(station["initial_flow"]):
        periods = range(len(limits))
        lower[0] = upper[0] = int(np.searchsorted(flows, station["initial_flow"]))
        for index in range(min(station["initial_lock"], len(limits)) + 1):
            lower[index] = max(lower[index], lower[0])
            upper[index] = min(upper[index], upper[0])
    increase = limits["max_increase"][0] + records.RAMP_TOLERANCE
    decrease = limits["max_decrease"][0] + records.RAMP_TOLERANCE
    forward = [(period, period + 1) for period in periods]
    backward = [(period + 1, period) for period in reversed(periods)]
    for pairs, rise, fall in ((forward, increase, decrease), (backward, decrease, increase)):
        highest = (np.searchsorted(flows, flows + rise, side="right") - 1).tolist()
        lowest = np.searchsorted(flows, flows - fall).tolist()
        for source, adjacent in pairs:
            upper[adjacent] = min(upper[adjacent], highest[upper[source]])
            lower[adjacent] = max(lower[adjacent], lowest[lower[source]])
    if np.less_equal(lower, upper).all():
        limits["min_index"] = lower[1:]
        limits["max_index"] = upper[1:]


def _tabulate_stations(valley: Valley, horizon: Horizon) -> Records:
    stations = np.zeros(len(valley.stations), records.STATION)
    stations["point_count"] = [len(station.points) for station in valley.stations]
    stations["first_point"][1:] = np.cumsum(stations["point_count"] + 1)[:-1]
    for station, record in zip(valley.stations, stations, strict=True):
        record["is_continuous"] = station.continuous
        record["dwell_periods"] = horizon.covering(station.min_hold)
        record["initial_flow"] = _get_initial_flow(station)
        if station.initial_flow is not None and station.initial_hours is not None:
            remaining_hours = station.min_hold - station.initial_hours
            record["initial_lock"] = max(horizon.covering(remaining_hours), 0)
    return stations


def _get_initial_flow(station: Plant | Pump) -> float:
    """Return `initial_flow` or NaN. A discrete station's is rounded to its nearest point."""
    initial_flow = station.initial_flow
    if initial_flow is None or station.continuous:
        return np.nan if initial_flow is None else initial_flow
    flows = (0.0, *(point.flow for point in station.points))
    return min(flows, key=lambda flow: abs(flow - initial_flow))


def _read_arcs(formulation: Formulation, rows: Indices, column_flows: Floats) -> Records:
    """Return an arc for each column of the balances `rows`, with NONE for the root.

    An outflow has a positive coefficient. `column_flows` are the m³/s per unit of each variable.
    """
    matrix = formulation.matrix[rows].tocsc()
    matrix.eliminate_zeros()
    matrix.sort_indices()
    entry_columns = np.repeat(np.arange(formulation.size), np.diff(matrix.indptr))
    columns, arc_indices = np.unique(entry_columns, return_inverse=True)
    arcs = np.zeros(len(columns), _ARC)
    arcs["column"] = columns
    arcs["tail"] = arcs["heads"] = NONE
    is_outflow = matrix.data > 0
    arcs["tail"][arc_indices[is_outflow]] = matrix.indices[is_outflow]
    inflow_arcs = arc_indices[~is_outflow]
    is_late = np.diff(inflow_arcs, prepend=NONE) == 0
    arcs["heads"][inflow_arcs, is_late.astype(np.intp)] = matrix.indices[~is_outflow]
    fractions = -(matrix.data / column_flows[entry_columns])[~is_outflow]
    arcs["fractions"][:, 0] = 1.0
    arcs["fractions"][inflow_arcs[~is_late], 0] = fractions[~is_late]
    arcs["fractions"][:, 1] = 1 - arcs["fractions"][:, 0]
    arcs["lower"] = (formulation.lower * column_flows)[columns]
    arcs["upper"] = formulation.upper[columns] * column_flows[columns]
    return arcs


def _find_canal_feeders(valley: Valley) -> dict[int, int]:
    indices: dict[str | None, int] = {r.name: index for index, r in enumerate(valley.reservoirs)}
    has_no_storage = {r.name for r in valley.reservoirs if r.max_volume == r.min_volume}
    return {
        indices[canal.downstream]: indices[canal.reservoir]
        for canal in valley.canals
        if canal.downstream in has_no_storage and not canal.delay
    }


def _get_spill_columns(formulation: Formulation, reservoir: Reservoir) -> Indices:
    return formulation.series[f"spill:{reservoir.name}"].columns[:, 0]


def _find_releasing_plant(valley: Valley, reservoir: Reservoir) -> int | None:
    """Return the index of the reservoir's only plant, if the release needs no junction."""
    plants = [i for i, plant in enumerate(valley.plants) if plant.reservoir == reservoir.name]
    if len(plants) != 1 or reservoir.max_spill is not None or reservoir.max_release is not None:
        return None
    plant = valley.plants[plants[0]]
    is_interpolated = plant.continuous and np.max(reservoir.min_release) > plant.points[0].flow
    return None if is_interpolated else plants[0]


def _add_junction(
    arcs: Records,
    valley: Valley,
    reservoir: Reservoir,
    formulation: Formulation,
    first_node: int,
    horizon: Horizon,
) -> Records:
    """Return `arcs` with the reservoir's release led through the nodes from `first_node` on."""
    junctions = first_node + np.arange(horizon.periods)
    is_spill = np.isin(arcs["column"], _get_spill_columns(formulation, reservoir))
    plants = [i for i, plant in enumerate(valley.plants) if plant.reservoir == reservoir.name]
    max_turbined = sum(valley.plants[plant].points[-1].flow for plant in plants)
    river = arcs[is_spill]
    river["column"] = NONE
    river["tail"] = junctions
    river["lower"] = horizon.spread(reservoir.min_release)
    # A redundant limit must never bind, or it could take the dual of a real one.
    unreachable = 2 * (river["upper"] + max_turbined)
    river["upper"] = np.minimum(horizon.spread(reservoir.max_release), unreachable)
    is_released = is_spill | np.isin(arcs["station"], plants)
    arcs["heads"][is_released, 0] = junctions[arcs["tail"][is_released] % horizon.periods]
    arcs["fractions"][is_released] = 1.0, 0.0
    return np.concatenate([arcs, river])


def _split_arcs(arcs: Records, root: int) -> tuple[Records, Indices, Indices]:
    """Return an edge for each head of each arc, with the indices of its arc and of that head."""
    arc_indices, branches = np.nonzero(arcs["fractions"] > 1e-12)
    edges = np.zeros(len(arc_indices), records.EDGE)
    edges["fraction"] = arcs["fractions"][arc_indices, branches]
    edges["station"] = arcs["station"][arc_indices]
    for field in ("lower", "upper"):
        edges[field] = edges["fraction"] * arcs[field][arc_indices]
    edges["tail"] = arcs["tail"][arc_indices] % (root + 1)
    edges["head"] = arcs["heads"][arc_indices, branches] % (root + 1)
    return edges, arc_indices, branches


def _build_nodes(inflows: Floats, edges: Records) -> tuple[Records, Indices]:
    """Return the nodes followed by the root, and the edge indices grouped by node.

    The spanning tree consists of the artificial edges, which will follow `edges`.
    """
    root = len(inflows)
    nodes = np.zeros(root + 1, records.NODE)
    nodes["inflow"][:root] = inflows
    nodes["storage_edge"] = nodes["first_child"] = NONE
    nodes["parent"] = root
    nodes["parent_edge"] = len(edges) + np.arange(root + 1)
    nodes["previous_sibling"] = np.arange(root + 1) - 1
    nodes["next_sibling"] = np.arange(root + 1) + 1
    nodes["next_sibling"][root - 1 :] = nodes["parent"][root] = NONE
    nodes["first_child"][root] = 0
    ends = np.concatenate([edges["tail"], edges["head"]])
    degrees = np.bincount(ends, minlength=len(nodes))
    nodes["end_incidence"] = degrees.cumsum()
    nodes["first_incidence"] = nodes["end_incidence"] - degrees
    return nodes, np.argsort(ends, kind="stable") % len(edges)


def _append_artificial_edges(edges: Records, root: int) -> Records:
    extended = np.zeros(len(edges) + root, records.EDGE)
    extended["tail"] = extended["head"] = root
    extended["upper"] = np.inf
    extended["station"] = NONE
    extended[: len(edges)] = edges
    return extended
