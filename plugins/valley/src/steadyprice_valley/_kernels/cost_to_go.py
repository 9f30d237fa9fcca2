"""What an imbalance at a node costs, as a convex piecewise-linear function on each side of zero.

The network's flows are optimal, so every deviation has a nonnegative reduced cost. An imbalance
either leaves by one of the node's edges, or is stored for the next period. The cheapest way is the
infimal convolution of these costs, which merges their pieces by slope.
"""

from math import inf

from steadyprice.compiled import kernel
from steadyprice_valley._kernels.flow import get_reduced_cost, get_residual
from steadyprice_valley._kernels.records import (
    DEFICIT,
    MAX_ESTIMATE_PIECES,
    NONE,
    SURPLUS,
    Network,
    Record,
    Records,
    Window,
    Workspace,
)


@kernel
def build_cost_functions(
    network: Network, window: Window, workspace: Workspace, task: Record
) -> None:
    """Fill `estimates` and `policies` by a backward recursion over the steps.

    A node's policy has the edges that it controls: its storage, those to nodes that close later,
    and those that leave the window. It may also draw more water from upstream. Its estimate has the
    edges of the members too, as if they were continuous.
    """
    root = len(network.nodes) - 1
    for step in range(len(window.steps) - 1, -1, -1):
        index = window.steps[step].node
        if index == NONE:
            continue
        node = network.nodes[index]
        for side in range(2):
            sign = 1.0 if side == SURPLUS else -1.0
            estimate = workspace.estimates[step, side]
            policy = workspace.policies[step, side]
            estimate[0].width = policy[0].width = 0.0
            if node.storage_edge != NONE:
                _add_storage(network, window, workspace, task, step, sign)
            for incidence in range(node.first_incidence, node.end_incidence):
                edge = network.edges[network.incidences[incidence]]
                direction = sign if edge.tail == index else -sign
                residual = get_residual(edge, direction)
                is_storage = network.incidences[incidence] == network.nodes[edge.tail].storage_edge
                if residual <= 0 or is_storage:
                    continue
                neighbour = edge.tail + edge.head - index
                neighbour_step = window.node_steps[neighbour]
                cost = max(direction * get_reduced_cost(network.nodes, edge), 0.0)
                slot = window.node_slots[neighbour]
                is_exit = neighbour_step == NONE and edge.tail == index and not task.is_confined
                if _is_member(window, edge.station):
                    _insert_piece(estimate, cost, residual, cost, slot, -inf)
                elif neighbour_step > step or neighbour == root or is_exit:
                    _insert_piece(estimate, cost, residual, cost, slot, -inf)
                    slope = cost - edge.is_spill * task.spill_bias
                    _insert_piece(policy, slope, residual, cost, slot, -inf)
                elif neighbour_step != NONE and edge.head == index and direction > 0:
                    _add_upstream_draw(network, window, workspace, step, edge)
            _truncate_estimate(estimate)


@kernel
def _add_storage(
    network: Network, window: Window, workspace: Workspace, task: Record, step: int, sign: float
) -> None:
    """Add the pieces that carry an imbalance into the next period, with its cost-to-go."""
    index = window.steps[step].node
    side = SURPLUS if sign > 0 else DEFICIT
    estimate = workspace.estimates[step, side]
    policy = workspace.policies[step, side]
    edge = network.edges[network.nodes[index].storage_edge]
    residual = get_residual(edge, sign)
    cost = sign * get_reduced_cost(network.nodes, edge)
    # On a tie, prefer more stored water: a plant may need it to reach a point.
    slope = cost - sign * task.cost_tolerance
    slot = _get_storage_slot(network, window, index)
    if window.node_steps[edge.head] > step:
        for piece in workspace.estimates[window.node_steps[edge.head], side]:
            width = min(piece.width, residual)
            if width <= 0:
                break
            _insert_piece(estimate, cost + piece.slope, width, cost, slot, -inf)
            _insert_piece(policy, slope + piece.slope, width, cost, slot, -inf)
            residual -= width
        _insert_piece(policy, cost + task.penalty, residual, cost, slot, -inf)
    elif slot != NONE:
        _insert_piece(estimate, cost, residual, cost, slot, -inf)
        _insert_piece(policy, slope, residual, cost, slot, -inf)


@kernel
def _add_upstream_draw(
    network: Network, window: Window, workspace: Workspace, step: int, edge: Record
) -> None:
    """Add a piece that increases the flow on `edge`, whose tail has closed.

    The water comes from the nearest storage upstream, so it reduces what that has carried over.
    """
    nodes = network.nodes
    cost = get_reduced_cost(nodes, edge)
    width = get_residual(edge, 1.0)
    source = edge.tail
    while nodes[source].storage_edge == NONE:
        node = nodes[source]
        inflow = edge
        for incidence in range(node.first_incidence, node.end_incidence):
            other = network.edges[network.incidences[incidence]]
            is_tracked = other.head == source and window.node_steps[other.tail] != NONE
            if is_tracked and other.station == NONE and get_residual(other, 1.0) > 0:
                inflow = other
        if inflow.head != source:
            return
        cost += get_reduced_cost(nodes, inflow)
        width = min(width, get_residual(inflow, 1.0))
        source = inflow.tail
    storage = network.edges[nodes[source].storage_edge]
    slot = _get_storage_slot(network, window, source)
    next_step = window.node_steps[storage.head]
    if slot == NONE or NONE < next_step < step or window.node_steps[source] > step:
        return
    cost -= get_reduced_cost(nodes, storage)
    slope = max(cost, 0.0)
    if next_step != NONE and workspace.estimates[next_step, DEFICIT, 0].width > 0:
        slope += workspace.estimates[next_step, DEFICIT, 0].slope
    stored = get_residual(storage, -1.0)
    _insert_piece(workspace.estimates[step, DEFICIT], slope, min(width, stored), cost, slot, -inf)
    _insert_piece(workspace.policies[step, DEFICIT], slope, width, cost, slot, -stored)


@kernel
def _get_storage_slot(network: Network, window: Window, index: int) -> int:
    """Return the slot that holds the change of a closed node's volume.

    After the last period that is its own slot. A cyclic volume must not change there, and has NONE.
    """
    head = network.edges[network.nodes[index].storage_edge].head
    if head == len(network.nodes) - 1:
        return int(window.node_slots[index])
    return int(window.node_slots[head]) if head > index else NONE


@kernel
def estimate_cost(functions: Records, imbalance: float, penalty: float) -> float:
    """Return the cost-to-go of `imbalance`, given the `functions` of a node's two sides."""
    remainder = abs(imbalance)
    total = 0.0
    for piece in functions[SURPLUS if imbalance > 0 else DEFICIT]:
        if piece.width <= 0:
            break
        if remainder <= piece.width:
            return total + min(piece.slope, penalty) * remainder
        total += min(piece.slope, penalty) * piece.width
        remainder -= piece.width
    return total + penalty * remainder


@kernel
def _is_member(window: Window, station: int) -> bool:
    is_member = False
    for member in window.members:
        is_member |= member == station
    return is_member


@kernel
def _insert_piece(
    pieces: Records,
    slope: float,
    width: float,
    reduced_cost: float,
    slot: int,
    min_imbalance: float,
) -> None:
    """Insert a piece in the order of the slopes, and keep the terminating piece of zero width."""
    if width <= 0:
        return
    position = 0
    while pieces[position].width > 0:
        position += 1
    pieces[position + 1].width = 0.0
    while position > 0 and pieces[position - 1].slope > slope:
        pieces[position] = pieces[position - 1]
        position -= 1
    piece = pieces[position]
    piece.slope = slope
    piece.width = width
    piece.reduced_cost = reduced_cost
    piece.slot = slot
    piece.min_imbalance = min_imbalance


@kernel
def _truncate_estimate(pieces: Records) -> None:
    position = 0
    while pieces[position].width > 0:
        if position >= MAX_ESTIMATE_PIECES:
            pieces[MAX_ESTIMATE_PIECES - 1].width += pieces[position].width
            pieces[position].width = 0.0
        position += 1
