"""Choosing the operating points of a window's stations by a forward dynamic programme.

A label's cost is the sum of the reduced costs of its deviations from the network's optimal flows,
which is what it adds to the objective. Labels keep exact imbalances, so volume limits hold exactly.
Of the labels with the same station states and similar imbalances only the best survives, and of
those only as many as the beam holds.
"""

from math import inf, isnan

import numpy as np

from steadyprice.compiled import kernel
from steadyprice.protocols import Floats
from steadyprice_valley._kernels.cost_to_go import build_cost_functions, estimate_cost
from steadyprice_valley._kernels.records import (
    COST,
    DEFICIT,
    FIRST_MEMBER,
    LAST_MOVE,
    NEW_FLOW,
    NONE,
    RAMP_TOLERANCE,
    SURPLUS,
    Network,
    Record,
    Window,
    Workspace,
)
from steadyprice_valley._kernels.stations import find_first_vertex, get_net_flow, sum_net_flow

_HASH_MULTIPLIER = 0x2545F4914F6CDD1D
_BUCKET_OFFSET = 2.0**30 + 0.5
"""Makes the conversion of an imbalance to an integer round to the nearest bucket."""


@kernel
def search_window(network: Network, window: Window, workspace: Workspace, task: Record) -> None:
    """Write the best schedule found to `window.flows`, and its cost to `task.objective`."""
    build_cost_functions(network, window, workspace, task)
    candidates = workspace.candidates
    for column in range(candidates.shape[1]):
        candidates[0, column] = 0.0
    for member in range(len(window.members)):
        station = network.stations[window.members[member]]
        candidates[0, FIRST_MEMBER + 2 * member] = station.initial_flow
        candidates[0, FIRST_MEMBER + 2 * member + 1] = station.initial_lock
    candidate_count = int(np.intp(1))
    move_count = int(np.intp(0))
    for index in range(len(window.steps)):
        step = window.steps[index]
        if step.member == NONE:
            _close_node(window, workspace, task, index, candidate_count)
        else:
            label_count = _select_labels(window, workspace, task, candidate_count, move_count)
            move_count += label_count
            candidate_count = _extend_labels(network, window, workspace, step, label_count)
    best = 0
    task.objective = inf
    for candidate in range(candidate_count):
        if candidates[candidate, COST] < min(task.objective, task.cutoff):
            task.objective = candidates[candidate, COST]
            best = candidate
    if task.objective == inf:
        return
    flow = candidates[best, NEW_FLOW]
    move = int(candidates[best, LAST_MOVE])
    for index in range(len(window.steps) - 1, -1, -1):
        step = window.steps[index]
        if step.member != NONE:
            window.flows[step.member, step.period] = flow
            flow = workspace.moves[move].flow
            move = workspace.moves[move].parent


@kernel
def _close_node(
    window: Window, workspace: Workspace, task: Record, index: int, candidate_count: int
) -> None:
    """Pass each candidate's imbalance at the node of step `index` on, by the node's policy."""
    candidates = workspace.candidates
    step = window.steps[index]
    slot = window.node_slots[step.node]
    window.slot_nodes[slot] = step.next_node
    for candidate in range(candidate_count):
        imbalance = candidates[candidate, slot]
        candidates[candidate, slot] = 0.0
        sign = 1.0 if imbalance > 0 else -1.0
        remainder = abs(imbalance)
        for piece in workspace.policies[index, SURPLUS if imbalance > 0 else DEFICIT]:
            amount = min(remainder, piece.width)
            if amount <= 0:
                break
            if piece.slot != NONE:
                available = candidates[candidate, piece.slot] - piece.min_imbalance
                amount = min(amount, max(available, 0.0))
                candidates[candidate, piece.slot] += sign * amount
            remainder -= amount
            candidates[candidate, COST] += amount * piece.reduced_cost
        if remainder > task.flow_tolerance:
            candidates[candidate, COST] = inf


@kernel
def _select_labels(
    window: Window, workspace: Workspace, task: Record, candidate_count: int, move_count: int
) -> int:
    """Copy the best undominated candidates to `labels`, record their moves, and count them."""
    candidates = workspace.candidates
    ranks = workspace.ranks
    buckets = workspace.buckets
    for bucket in range(len(buckets)):
        buckets[bucket] = NONE
    first_slot = FIRST_MEMBER + 2 * len(window.members)
    scale = 1 / task.bucket_width
    for candidate in range(candidate_count):
        ranks[0, candidate] = inf
        if candidates[candidate, COST] >= task.cutoff:
            continue
        key = int(np.intp(0))
        estimate = 0.0
        for column in range(FIRST_MEMBER, first_slot):
            state = candidates[candidate, column]
            factor = 1.0 if (column - FIRST_MEMBER) & 1 else 8 * scale
            key = (key + (0 if isnan(state) else int(state * factor))) * _HASH_MULTIPLIER
        for slot in range(first_slot, candidates.shape[1]):
            imbalance = candidates[candidate, slot]
            key = (key + int(imbalance * scale + _BUCKET_OFFSET)) * _HASH_MULTIPLIER
            if imbalance != 0 and window.slot_nodes[slot] != NONE:
                functions = workspace.estimates[window.node_steps[window.slot_nodes[slot]]]
                estimate += estimate_cost(functions, imbalance, task.penalty)
        ranks[0, candidate] = candidates[candidate, COST] + estimate
        _apply_dominance(workspace, candidate, key)

    survivor_count = int(np.intp(0))
    for candidate in range(candidate_count):
        if ranks[0, candidate] < inf:
            ranks[1, survivor_count] = ranks[0, candidate]
            survivor_count += 1
    beam_width = len(workspace.labels)
    max_rank = inf
    tie_count = 0
    if survivor_count > beam_width:
        max_rank = _find_order_statistic(ranks[1], survivor_count, beam_width - 1)
        for position in range(beam_width):
            tie_count += ranks[1, position] == max_rank
    label_count = 0
    for candidate in range(candidate_count):
        if ranks[0, candidate] == max_rank and tie_count > 0:
            tie_count -= 1
        elif ranks[0, candidate] >= max_rank:
            continue
        move = workspace.moves[move_count + label_count]
        move.flow = candidates[candidate, NEW_FLOW]
        move.parent = int(candidates[candidate, LAST_MOVE])
        for column in range(candidates.shape[1]):
            workspace.labels[label_count, column] = candidates[candidate, column]
        workspace.labels[label_count, LAST_MOVE] = move_count + label_count
        label_count += 1
    return label_count


@kernel
def _apply_dominance(workspace: Workspace, candidate: int, key: int) -> None:
    """Give an infinite rank to the worse of `candidate` and the candidate with the same `key`."""
    buckets = workspace.buckets
    ranks = workspace.ranks
    workspace.keys[candidate] = key
    bucket = (key >> 40) & (len(buckets) - 1)
    while buckets[bucket] != NONE and workspace.keys[buckets[bucket]] != key:
        bucket = (bucket + 1) & (len(buckets) - 1)
    incumbent = buckets[bucket]
    if incumbent != NONE and ranks[0, incumbent] <= ranks[0, candidate]:
        ranks[0, candidate] = inf
        return
    if incumbent != NONE:
        ranks[0, incumbent] = inf
    buckets[bucket] = candidate


@kernel
def _find_order_statistic(values: Floats, count: int, position: int) -> float:
    """Partition `values[:count]` around the entry of rank `position` by quickselect; return it."""
    first = 0
    last = count - 1
    while first < last:
        pivot = values[position]
        left = first
        right = last
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left += 1
                right -= 1
        if right < position:
            first = left
        if position < left:
            last = right
    return float(values[position])


@kernel
def _extend_labels(
    network: Network, window: Window, workspace: Workspace, step: Record, label_count: int
) -> int:
    """Extend each label by each feasible flow of the step's station, and count the candidates.

    A continuous station tries its points, moved within its limits, and two more flows: that of the
    network, and the one that also absorbs the imbalance of the reservoir that it draws from.
    """
    labels = workspace.labels
    candidates = workspace.candidates
    index = window.members[step.member]
    station = network.stations[index]
    limits = network.limits[index, step.period]
    flows = network.point_flows[station.first_point :]
    costs = network.point_costs[station.first_point :]
    state = FIRST_MEMBER + 2 * step.member

    tail_slot, water_cost, relaxed_cost = _remove_relaxed_flow(
        network, window, workspace, step, label_count
    )
    relaxed_flow = limits.min_release
    for branch in range(2):
        relaxed_flow += sum_net_flow(network, index, step.period, branch)
    top_edges = network.point_edges[station.first_point + station.point_count, step.period]
    main_edge = network.edges[top_edges[0]]
    main_slot = window.node_slots[main_edge.head]
    late_slot = NONE
    if top_edges[1] != NONE:
        late_slot = window.node_slots[network.edges[top_edges[1]].head]

    count = 0
    for label in range(label_count):
        previous = labels[label, state]
        lock = labels[label, state + 1]
        lower = limits.min_flow
        upper = 0.0 if _is_excluded(window, labels, label, step.member) else limits.max_flow
        if not isnan(previous):
            lower = max(lower, previous - limits.max_decrease)
            upper = min(upper, previous + limits.max_increase)
        for option in range(limits.min_index, limits.max_index + 1 + 2 * station.is_continuous):
            if station.is_continuous and option > 0:
                flow = flows[option] if option <= limits.max_index else relaxed_flow
                if option == limits.max_index + 2 and tail_slot != NONE:
                    flow = limits.min_release + labels[label, tail_slot]
                flow = max(min(flow, upper), lower, flows[1])
                point = 1
                while point < station.point_count and flows[point] < flow:
                    point += 1
                cost = costs[point, step.period]
                if flows[point] > flow:
                    share = (flows[point] - flow) / (flows[point] - flows[point - 1])
                    cost += share * (costs[point - 1, step.period] - cost)
            else:
                flow = flows[option]
                cost = costs[option, step.period]
            is_move = flow != previous
            if station.is_continuous:
                is_move = (flow > 0) != (previous > 0)
            is_move &= not isnan(previous)
            if not lower - RAMP_TOLERANCE <= flow <= upper + RAMP_TOLERANCE or (is_move and lock):
                continue
            for column in range(labels.shape[1]):
                candidates[count, column] = labels[label, column]
            net_flow = get_net_flow(flow, limits)
            candidates[count, COST] += cost + water_cost * net_flow - relaxed_cost
            candidates[count, NEW_FLOW] = candidates[count, state] = flow
            candidates[count, state + 1] = max((station.dwell_periods if is_move else lock) - 1, 0)
            if tail_slot != NONE:
                candidates[count, tail_slot] -= net_flow
            if main_slot != NONE:
                candidates[count, main_slot] += main_edge.fraction * net_flow
            if late_slot != NONE:
                candidates[count, late_slot] += (1 - main_edge.fraction) * net_flow
            count += 1
    return count


@kernel
def _remove_relaxed_flow(
    network: Network, window: Window, workspace: Workspace, step: Record, label_count: int
) -> tuple[int, float, float]:
    """Take the network's flow of the step's station out of the labels' balances.

    Returns:
        The slot of the node that the station draws from, the water value that it loses per unit of
        flow, and the cost of the removed flow with that loss.
    """
    index = window.members[step.member]
    station = network.stations[index]
    relaxed_cost = network.point_costs[find_first_vertex(network, index, step.period), step.period]
    water_cost = 0.0
    tail_slot = NONE
    for branch in range(2):
        head_slot = NONE
        flow = 0.0
        branch_cost = 0.0
        for point in range(station.first_point, station.first_point + station.point_count + 1):
            if network.point_edges[point, step.period, branch] != NONE:
                edge = network.edges[network.point_edges[point, step.period, branch]]
                loss = network.nodes[edge.tail].water_value - network.nodes[edge.head].water_value
                branch_cost = edge.fraction * loss
                relaxed_cost += (edge.cost + loss) * edge.flow
                flow += edge.flow
                tail_slot = window.node_slots[edge.tail]
                head_slot = window.node_slots[edge.head]
        water_cost += branch_cost
        for label in range(label_count if flow else 0):
            if tail_slot != NONE:
                workspace.labels[label, tail_slot] += flow
            if head_slot != NONE:
                workspace.labels[label, head_slot] -= flow
    return tail_slot, water_cost, relaxed_cost


@kernel
def _is_excluded(window: Window, labels: Floats, label: int, member: int) -> bool:
    """Return whether an exclusive partner runs. Partners decide a period in the members' order."""
    is_excluded = False
    for partner in range(member):
        is_running = labels[label, FIRST_MEMBER + 2 * partner] > 0
        is_excluded |= is_running and window.is_exclusive[member, partner]
    return is_excluded
