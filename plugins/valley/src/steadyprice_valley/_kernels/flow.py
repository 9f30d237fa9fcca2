"""The minimum-cost flow problem, by the primal network simplex method.

The basis is a spanning tree that persists between solves. It is *strongly feasible*: every node can
send flow to the root along it, which prevents cycling (Cunningham, 1976). Each node has an
artificial edge to or from the root, at a prohibitive cost, which takes what changed limits leave
unbalanced. Those edges follow the real ones.
"""

from math import inf

import numpy as np

from steadyprice.compiled import kernel
from steadyprice_valley._kernels.records import NONE, Network, Record, Records

_PRICING_BLOCK_SIZE = 64
"""A pivot takes the most violated edge of the next block of edges that has any."""

_MAX_PIVOTS_PER_EDGE = 100
"""Beyond this, roundoff has made the method cycle, and the problem counts as infeasible."""


@kernel
def solve_flow(network: Network, task: Record) -> None:
    """Optimize the flows and water values, and set the `objective` and the `bound` of `task`."""
    nodes = network.nodes
    edges = network.edges
    real_count = len(edges) - (len(nodes) - 1)
    task.objective = inf
    _repair_tree(network, task, real_count)
    position = int(np.intp(0))
    for _ in range(_MAX_PIVOTS_PER_EDGE * len(edges)):
        entering, position = _find_entering_edge(network, real_count, position, task.cost_tolerance)
        if entering == NONE:
            _evaluate_flows(network, task, real_count)
            return
        _perform_pivot(nodes, edges, entering)


@kernel
def get_reduced_cost(nodes: Records, edge: Record) -> float:
    """Return the cost per unit of flow on `edge`, with the water values at its ends."""
    reduced_cost: float = edge.cost + nodes[edge.tail].water_value - nodes[edge.head].water_value
    return reduced_cost


@kernel
def get_residual(edge: Record, direction: float) -> float:
    """Return by how much the flow can increase (`direction` is 1) or decrease (it is -1)."""
    residual: float = edge.upper - edge.flow if direction > 0 else edge.flow - edge.lower
    return residual


@kernel
def _evaluate_flows(network: Network, task: Record, real_count: int) -> None:
    objective = 0.0
    for index in range(len(network.stations)):
        objective += network.stations[index].base_cost
    bound = objective
    for index in range(len(network.edges)):
        edge = network.edges[index]
        if index < real_count:
            reduced_cost = get_reduced_cost(network.nodes, edge)
            objective += edge.cost * edge.flow
            bound += reduced_cost * (edge.lower if reduced_cost > 0 else edge.upper)
        elif edge.flow > task.flow_tolerance:
            return
    for index in range(len(network.nodes)):
        bound -= network.nodes[index].water_value * network.nodes[index].inflow
    task.objective = objective
    task.bound = bound


@kernel
def _repair_tree(network: Network, task: Record, real_count: int) -> None:
    """Make the tree strongly feasible for the current limits, and compute the water values.

    Each imbalance moves toward the root. Where an edge cannot take it, the node's artificial edge
    replaces that edge.
    """
    nodes = network.nodes
    edges = network.edges
    root = len(nodes) - 1
    for index in range(len(nodes)):
        nodes[index].excess = nodes[index].inflow
    for index in range(len(edges)):
        edge = edges[index]
        edge.flow = min(max(edge.flow, edge.lower), edge.upper) if index < real_count else 0.0
        nodes[edge.tail].excess -= edge.flow
        nodes[edge.head].excess += edge.flow
    index = root
    for position in range(root):
        index = _get_next_in_preorder(nodes, index, root)
        network.preorder[position] = index
    for position in range(root - 1, -1, -1):
        index = network.preorder[position]
        node = nodes[index]
        excess = node.excess if abs(node.excess) > 0.01 * task.flow_tolerance else 0.0
        if node.parent_edge < real_count:
            edge = edges[node.parent_edge]
            upward = 1.0 if edge.tail == index else -1.0
            amount = max(min(excess, get_residual(edge, upward)), -get_residual(edge, -upward))
            _change_flow(edge, upward * amount)
            nodes[node.parent].excess += amount
            excess -= amount
            if excess == 0 and get_residual(edge, upward) > 0:
                continue
            _move_subtree(nodes, index, root, real_count + index)
        artificial = edges[real_count + index]
        artificial.tail = index if excess >= 0 else root
        artificial.head = root if excess >= 0 else index
        artificial.flow = abs(excess)
        artificial.cost = task.artificial_cost
    _update_subtree(nodes, edges, root)


@kernel
def _find_entering_edge(
    network: Network, real_count: int, position: int, tolerance: float
) -> tuple[int, int]:
    """Return an edge whose flow should change, or NONE, and the position at which to continue."""
    entering = NONE
    max_violation = tolerance
    for scanned_count in range(real_count):
        if entering != NONE and not scanned_count & (_PRICING_BLOCK_SIZE - 1):
            break
        position = position + 1 if position + 1 < real_count else 0
        edge = network.edges[position]
        reduced_cost = get_reduced_cost(network.nodes, edge)
        violation = max(
            reduced_cost * (edge.flow > edge.lower), -reduced_cost * (edge.flow < edge.upper)
        )
        if violation > max_violation:
            max_violation = violation
            entering = position
    return entering, position


@kernel
def _perform_pivot(nodes: Records, edges: Records, entering: int) -> None:
    """Send flow around the cycle of `entering`, and remove the last edge that blocks it."""
    edge = edges[entering]
    direction = 1.0 if get_reduced_cost(nodes, edge) < 0 else -1.0
    source = int(edge.tail if direction > 0 else edge.head)
    target = int(edge.head if direction > 0 else edge.tail)
    # The flow descends from the apex to `source`, and ascends from `target` to the apex.
    descent_limit = ascent_limit = inf
    descent_block = ascent_block = source
    left = source
    right = target
    while left != right:
        if nodes[left].depth > nodes[right].depth:
            tree_edge = edges[nodes[left].parent_edge]
            residual = get_residual(tree_edge, 1.0 if tree_edge.head == left else -1.0)
            if residual < descent_limit:
                descent_limit = residual
                descent_block = left
            left = nodes[left].parent
        else:
            tree_edge = edges[nodes[right].parent_edge]
            residual = get_residual(tree_edge, 1.0 if tree_edge.tail == right else -1.0)
            if residual <= ascent_limit:
                ascent_limit = residual
                ascent_block = right
            right = nodes[right].parent
    entering_limit = get_residual(edge, direction)
    amount = min(descent_limit, entering_limit, ascent_limit)
    if amount > 0:
        _change_flow(edge, direction * amount)
        _send_upward(nodes, edges, source, left, -amount)
        _send_upward(nodes, edges, target, left, amount)
    if ascent_limit == amount:
        _replace_tree_edge(nodes, edges, target, source, entering, ascent_block)
    elif entering_limit > amount:
        _replace_tree_edge(nodes, edges, source, target, entering, descent_block)


@kernel
def _change_flow(edge: Record, change: float) -> None:
    """Add `change` to the flow. One that reaches a bound leaves no residual by roundoff."""
    if change >= edge.upper - edge.flow:
        edge.flow = edge.upper
    elif -change >= edge.flow - edge.lower:
        edge.flow = edge.lower
    else:
        edge.flow += change


@kernel
def _send_upward(nodes: Records, edges: Records, index: int, apex: int, amount: float) -> None:
    while index != apex:
        edge = edges[nodes[index].parent_edge]
        _change_flow(edge, amount if edge.tail == index else -amount)
        index = nodes[index].parent


@kernel
def _replace_tree_edge(
    nodes: Records, edges: Records, inner: int, outer: int, entering: int, top: int
) -> None:
    """Cut off the subtree of `top`, and attach its node `inner` to `outer` by `entering`."""
    index = inner
    while True:
        parent = nodes[index].parent
        parent_edge = nodes[index].parent_edge
        _move_subtree(nodes, index, outer, entering)
        if index == top:
            break
        outer = index
        entering = parent_edge
        index = parent
    _update_subtree(nodes, edges, inner)


@kernel
def _move_subtree(nodes: Records, index: int, parent: int, parent_edge: int) -> None:
    node = nodes[index]
    if node.previous_sibling == NONE:
        nodes[node.parent].first_child = node.next_sibling
    else:
        nodes[node.previous_sibling].next_sibling = node.next_sibling
    if node.next_sibling != NONE:
        nodes[node.next_sibling].previous_sibling = node.previous_sibling
    node.parent = parent
    node.parent_edge = parent_edge
    node.previous_sibling = NONE
    node.next_sibling = nodes[parent].first_child
    if node.next_sibling != NONE:
        nodes[node.next_sibling].previous_sibling = index
    nodes[parent].first_child = index


@kernel
def _update_subtree(nodes: Records, edges: Records, top: int) -> None:
    """Set the depths, and the water values that give the tree's edges no reduced cost."""
    index = top
    while index != NONE:
        node = nodes[index]
        if node.parent != NONE:
            edge = edges[node.parent_edge]
            parent = nodes[node.parent]
            node.depth = parent.depth + 1
            node.water_value = parent.water_value + (
                edge.cost if edge.head == index else -edge.cost
            )
        index = _get_next_in_preorder(nodes, index, top)


@kernel
def _get_next_in_preorder(nodes: Records, index: int, top: int) -> int:
    """Return the node after `index` in the subtree of `top`, or NONE."""
    if nodes[index].first_child != NONE:
        return int(nodes[index].first_child)
    while index != top and nodes[index].next_sibling == NONE:
        index = nodes[index].parent
    return NONE if index == top else int(nodes[index].next_sibling)
