"""Each station's cost as a convex function of its flow: the convex envelope of its points.

A station's edges carry only its *net flow*, the part above `LIMITS.min_release`.
"""

from math import inf

from steadyprice.compiled import kernel
from steadyprice_valley._kernels.records import NONE, Network, Record


@kernel
def load_stale_stations(network: Network) -> None:
    """Set the bounds and costs of the edges of each stale station, and its `base_cost`."""
    for index in range(len(network.stations)):
        station = network.stations[index]
        if station.is_stale:
            station.is_stale = False
            station.base_cost = 0.0
            for period in range(network.limits.shape[1]):
                station.base_cost += _load_period(network, index, period)


@kernel
def export_stations(network: Network) -> None:
    """Write each station's flow on each branch as a combination of two vertices of its envelope."""
    for index in range(len(network.stations)):
        station = network.stations[index]
        top_point = station.first_point + station.point_count
        for period in range(network.limits.shape[1]):
            for point in range(station.first_point, top_point + 1):
                network.increments[point, period] = 0.0
            for branch in range(2):
                edge = network.point_edges[top_point, period, branch]
                if edge != NONE:
                    _export_branch(network, index, period, branch, network.edges[edge].fraction)


@kernel
def _export_branch(network: Network, index: int, period: int, branch: int, fraction: float) -> None:
    first = network.stations[index].first_point
    limits = network.limits[index, period]
    flow = sum_net_flow(network, index, period, branch) / fraction
    last = first + limits.max_index
    right = find_first_vertex(network, index, period)
    share = 1.0
    for point in range(first, last + 1):
        if point > right:
            left_flow = get_net_flow(network.point_flows[right], limits)
            right = _find_next_vertex(network, limits, right, last, period)
            width = get_net_flow(network.point_flows[right], limits) - left_flow
            share = min(max((flow - left_flow) / width, 0.0), 1.0) if width > 0 else 0.0
        network.increments[point, period] += fraction * share


@kernel
def get_net_flow(flow: float, limits: Record) -> float:
    """Return the part of a station's `flow` that its edges carry."""
    net_flow: float = max(flow - limits.min_release, 0.0)
    return net_flow


@kernel
def sum_net_flow(network: Network, index: int, period: int, branch: int) -> float:
    """Return the total flow on the edges of station `index` in `period` and `branch`."""
    station = network.stations[index]
    total = 0.0
    for point in range(station.first_point, station.first_point + station.point_count + 1):
        edge = network.point_edges[point, period, branch]
        if edge != NONE:
            total += network.edges[edge].flow
    return total


@kernel
def find_first_vertex(network: Network, index: int, period: int) -> int:
    """Return the row of the cheapest of the allowed points that have the least net flow."""
    limits = network.limits[index, period]
    first = network.stations[index].first_point
    vertex: int = first + limits.min_index
    min_flow = get_net_flow(network.point_flows[vertex], limits)
    for point in range(vertex + 1, first + limits.max_index + 1):
        is_cheaper = network.point_costs[point, period] <= network.point_costs[vertex, period]
        if is_cheaper and get_net_flow(network.point_flows[point], limits) == min_flow:
            vertex = point
    return vertex


@kernel
def _load_period(network: Network, index: int, period: int) -> float:
    """Load one period's edges, and return the cost at the envelope's first vertex."""
    station = network.stations[index]
    limits = network.limits[index, period]
    costs = network.point_costs
    last = station.first_point + limits.max_index
    right = find_first_vertex(network, index, period)
    base_cost: float = costs[right, period]
    slope = 0.0
    for point in range(station.first_point + 1, station.first_point + station.point_count + 1):
        if right < point <= last:
            left = right
            right = _find_next_vertex(network, limits, left, last, period)
            run = get_net_flow(network.point_flows[right], limits)
            run -= get_net_flow(network.point_flows[left], limits)
            slope = (costs[right, period] - costs[left, period]) / run if run > 0 else 0.0
        start = get_net_flow(network.point_flows[point - 1], limits)
        width = get_net_flow(network.point_flows[point], limits) - start
        lower = min(max(get_net_flow(limits.min_flow, limits) - start, 0.0), width)
        upper = min(max(get_net_flow(limits.max_flow, limits) - start, 0.0), width)
        for branch in range(2):
            if network.point_edges[point, period, branch] != NONE:
                edge = network.edges[network.point_edges[point, period, branch]]
                edge.cost = slope
                edge.lower = edge.fraction * lower
                edge.upper = edge.fraction * upper
    return base_cost


@kernel
def _find_next_vertex(network: Network, limits: Record, left: int, last: int, period: int) -> int:
    """Return the row up to `last` that has the least slope from the vertex `left`."""
    costs = network.point_costs
    left_flow = get_net_flow(network.point_flows[left], limits)
    vertex = last
    min_slope = inf
    for point in range(left + 1, last + 1):
        run = get_net_flow(network.point_flows[point], limits) - left_flow
        if run > 0 and costs[point, period] - costs[left, period] < min_slope * run:
            min_slope = (costs[point, period] - costs[left, period]) / run
            vertex = point
    return vertex
