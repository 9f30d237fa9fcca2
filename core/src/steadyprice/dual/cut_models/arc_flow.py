"""The arc-flow cut model, for units whose schedules seldom all share a state.

A node is a state of one component after one period, at which its schedules meet or part. Any two
schedules that share a node can be spliced there. An arc is the part of a schedule between two
nodes. The master sends a unit flow through the graph, which takes a row for each node but keeps the
columns short.
"""

import math
from typing import NamedTuple

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.dual.cut_models.cuts import CutModel, Cuts
from steadyprice.dual.cut_models.segmented import SegmentedCutModel, mark_run_starts
from steadyprice.dual.master.problem import FlowConservation
from steadyprice.formulation.coo import CooMatrix

SINK = -1
"""The head of an arc that ends in a state which all of its component's schedules share."""

PATH_SAMPLE_COUNT = 24
"""A flow is approximated by this many paths of equal weight."""

MAX_ARC_ENTRIES = 40
"""An arc's entries in the master's rows form a dense block of its normal matrix, so longer chains
of arcs are divided."""

MIN_MEAN_SEGMENT_PERIODS = 12.0
MIN_MEAN_SEGMENT_FRACTION = 0.25
"""Arcs replace segments whose mean length, weighted by their nonzeros, exceeds this number of
periods or this fraction of the horizon."""

MAX_SEGMENTED_PERIODS = 200
MAX_SEGMENTED_ROWS = 1000
"""Up to this many periods and rows of the master, even segments that span the horizon are cheap."""

MAX_STATE_COUNT = 14
MAX_STATES_PER_ROW = 3.0
"""The states of a period add to the bandwidth of the master. Arcs are used if the components with
several states have at most this many in the average period, plus this many for each other row."""

MAX_BRANCHING_COMPONENTS = 40
"""Replaces that limit for slow oracles: the components with alternatives in the average period."""

STATE_SAMPLE_COUNT = 23
"""The number of periods in which states are counted: a prime, to sample different hours of days."""


class MasterSize(NamedTuple):
    """The numbers of rows of a master problem, without those of its cut model."""

    row_count: int
    flow_limit_count: int


@frozen(eq=False, kw_only=True)
class ArcFlowCutModel(CutModel):
    """A cut model whose columns are arcs. Periods in which a component's cuts agree have none.

    A node's depth is the number of periods since all schedules last shared a state. Nodes are
    numbered by depth, and arcs are sorted by tail. The nodes of depth zero are the sources.

    Attributes:
        tails: The node that each arc leaves.
        heads: The node that each arc enters, or `SINK`.
        levels: The slice of the arcs at each depth.
        periods: The first period of each arc.
    """

    tails: Indices
    heads: Indices
    levels: list[slice]
    periods: Indices

    @classmethod
    def from_segments(cls, segments: SegmentedCutModel, size: MasterSize) -> ArcFlowCutModel:
        """Build the state graph of `segments.cuts`, which must have a state in every period."""
        cuts = segments.cuts
        assert cuts.seams is not None
        _, port_count, period_count = cuts.slopes.shape
        reference_cuts = segments.active_cuts[cuts.component_indices]
        nodes, depths = _label_nodes(cuts, reference_cuts)
        slope_differences = cuts.slopes - cuts.slopes[reference_cuts]
        cost_differences = cuts.seams[:, 1] - cuts.seams[reference_cuts, 1]
        hash_weights = np.pi * np.arange(1, port_count + 1) ** 0.5
        hashes = cost_differences + np.einsum("cpt,p->ct", slope_differences, hash_weights)
        source_cuts, periods = _find_distinct_arcs(cuts, segments.active_cuts, nodes, hashes)
        order = np.lexsort(
            (nodes[source_cuts, periods], depths[cuts.component_indices[source_cuts], periods])
        )
        source_cuts = source_cuts[order]
        periods = periods[order]

        components = cuts.component_indices[source_cuts]
        tail_labels = nodes[source_cuts, periods]
        is_new_node = mark_run_starts(tail_labels)
        node_indices = np.full(nodes.max() + 1, SINK)
        node_indices[tail_labels[is_new_node]] = np.arange(is_new_node.sum())
        heads = node_indices[nodes[source_cuts, periods + 1]]
        heads = np.where(depths[components, periods + 1] > 0, heads, SINK)
        max_periods = math.ceil(
            MAX_ARC_ENTRIES / (port_count + size.flow_limit_count / period_count)
        )
        chains = _contract_chains(node_indices[tail_labels], heads, periods % max_periods == 0)
        first_arcs = chains.first_arcs
        chain_depths = depths[components[first_arcs], periods[first_arcs]]
        level_starts = np.flatnonzero(mark_run_starts(chain_depths)).tolist()
        arc_slopes = slope_differences[source_cuts, :, periods]
        arcs, ports = np.nonzero(arc_slopes)
        price_indices = cuts.series_indices[source_cuts[arcs], ports] * period_count + periods[arcs]
        shape = (len(first_arcs), segments.slopes.shape[1])
        return cls(
            cuts=cuts,
            active_cuts=segments.active_cuts,
            base_slope=segments.base_slope,
            base_cost=segments.base_cost,
            group_indices=np.empty(0, np.intp),
            tails=chains.tails,
            heads=chains.heads,
            levels=list(map(slice, level_starts, [*level_starts[1:], shape[0]], strict=False)),
            source_cuts=source_cuts[first_arcs],
            periods=periods[first_arcs],
            slopes=CooMatrix(chains.indices[arcs], price_indices, arc_slopes[arcs, ports], shape),
            costs=np.bincount(chains.indices, cost_differences[source_cuts, periods]),
        )

    @property
    def flow_conservation(self) -> FlowConservation:
        """Outflow minus inflow is one at each source, and zero at every other node."""
        arcs = np.arange(len(self.tails))
        inner_arcs = np.flatnonzero(self.heads != SINK)
        incidence = CooMatrix(
            np.append(arcs, inner_arcs),
            np.append(self.tails, self.heads[inner_arcs]),
            np.append(np.ones(len(arcs)), -np.ones(len(inner_arcs))),
            (len(arcs), self._node_count),
        )
        is_source = np.arange(self._node_count) < self._source_count
        return FlowConservation(incidence, is_source.astype(float))

    def compute_linearization_errors(self, prices: Floats) -> Floats:
        """Return each arc's loss against the longest path from its tail."""
        arc_values = self._compute_column_values(prices)
        path_values = self._compute_longest_paths(arc_values)
        errors: Floats = path_values[self.tails] - (arc_values + path_values[self.heads])
        return errors

    def compute_maximizing_weights(self, prices: Floats) -> Floats:
        """Return the flow along one longest path from each source."""
        tight_arcs = np.flatnonzero(self.compute_linearization_errors(prices) == 0)
        weights = np.zeros(len(self.tails))
        weights[tight_arcs[mark_run_starts(self.tails[tight_arcs])]] = 1.0
        return self._normalize_flows(weights)

    def compute_aggregate_cut(self, weights: Floats) -> tuple[Floats, float]:
        """Return the slope and the cost of a flow, after making it exactly feasible."""
        return super().compute_aggregate_cut(self._normalize_flows(weights))

    def compute_cut_weights(self, weights: Floats) -> Floats:
        """Return the maximum flow on each cut's arcs, and at least one for an active cut."""
        cut_weights = np.bincount(self.active_cuts, minlength=len(self.cuts)).astype(float)
        np.maximum.at(cut_weights, self.source_cuts, weights)
        return cut_weights

    def recover_schedules(self, weights: Floats) -> tuple[Cuts, Floats]:
        """Approximate a flow by systematic sampling of its paths.

        A node's outgoing arcs partition the interval of its flow. Each sample is an offset in that
        interval, which selects an arc and becomes an offset at the arc's head.
        """
        flows = self._normalize_flows(weights)
        period_count = self.base_slope.shape[1]
        interval_ends = flows.cumsum()
        interval_starts = interval_ends - flows
        first_arcs = self.tails.searchsorted(np.arange(self._node_count + 1))
        by_head = self.heads.argsort(kind="stable")
        head_offsets = np.empty(len(flows))
        head_offsets[by_head] = flows[by_head].cumsum() - flows[by_head]
        head_offsets -= head_offsets[by_head[self.heads[by_head].searchsorted(self.heads)]]

        paths: Indices = np.full((len(self.active_cuts), PATH_SAMPLE_COUNT, period_count), -1)
        paths[..., 0] = self.active_cuts[:, None]
        nodes, samples = np.divmod(
            np.arange(self._source_count * PATH_SAMPLE_COUNT), PATH_SAMPLE_COUNT
        )
        offsets = (samples + 0.5) / PATH_SAMPLE_COUNT
        while len(nodes):
            points = offsets + interval_starts[first_arcs[nodes]]
            arcs = interval_ends.searchsorted(points).clip(
                first_arcs[nodes], first_arcs[nodes + 1] - 1
            )
            source_cuts = self.source_cuts[arcs]
            paths[self.cuts.component_indices[source_cuts], samples, self.periods[arcs]] = (
                source_cuts
            )
            continues = self.heads[arcs] != SINK
            offsets = (points - interval_starts[arcs] + head_offsets[arcs])[continues]
            nodes = self.heads[arcs][continues]
            samples = samples[continues]
        paths = paths.reshape(-1, period_count)
        arc_starts = np.maximum.accumulate(np.where(paths < 0, 0, np.arange(period_count)), axis=1)
        paths = np.take_along_axis(paths, arc_starts, axis=1)
        distinct = np.flatnonzero(np.append(True, (paths[1:] != paths[:-1]).any(axis=1)))
        path_weights = np.diff(distinct, append=len(paths)) / PATH_SAMPLE_COUNT
        return self.cuts.splice_schedules(paths[distinct]), path_weights

    def _maximize_gains(self, column_values: Floats) -> Floats:
        return self._compute_longest_paths(column_values)[: self._source_count]

    def _compute_longest_paths(self, arc_values: Floats) -> Floats:
        """Return the value of the longest path from each node. The last entry is the sink's."""
        path_values = np.append(np.full(self._node_count, -np.inf), 0.0)
        for level in reversed(self.levels):
            candidates = arc_values[level] + path_values[self.heads[level]]
            np.maximum.at(path_values, self.tails[level], candidates)
        return path_values

    def _normalize_flows(self, weights: Floats) -> Floats:
        """Return the feasible flow that splits at each node in proportion to `weights`."""
        weights = np.maximum(weights, 1e-100)
        flows = weights / np.bincount(self.tails, weights)[self.tails]
        inflows = (np.arange(self._node_count + 1) < self._source_count).astype(float)
        for level in self.levels:
            flows[level] *= inflows[self.tails[level]]
            np.add.at(inflows, self.heads[level], flows[level])
        return flows

    @property
    def _node_count(self) -> int:
        return int(self.tails[-1]) + 1

    @property
    def _source_count(self) -> int:
        return int(self.tails[self.levels[0]][-1]) + 1


class _Chains(NamedTuple):
    """Paths of one-period arcs that no other arc enters or leaves.

    Attributes:
        indices: The chain of each arc.
        first_arcs: The first arc of each chain, ascending.
        tails: The node that each chain leaves, numbered without the nodes inside chains.
        heads: The node that each chain enters, or `SINK`.
    """

    indices: Indices
    first_arcs: Indices
    tails: Indices
    heads: Indices


def _contract_chains(tails: Indices, heads: Indices, starts_chain: Mask) -> _Chains:
    """Join the two arcs at each node that has no others, which removes most rows of the master.

    An arc that `starts_chain` marks is not joined to the one before it.
    """
    arcs = np.arange(len(tails))
    node_count = tails[-1] + 2  # The last node is `SINK`, which no arc leaves.
    in_degrees = np.bincount(heads % node_count, minlength=node_count)
    is_inner_node = (in_degrees == 1) & (np.bincount(tails, minlength=node_count) == 1)
    is_inner_node[tails[starts_chain]] = False
    incoming_arcs = np.empty(node_count, np.intp)
    incoming_arcs[heads] = arcs
    is_first = ~is_inner_node[tails]
    roots = np.where(is_first, arcs, incoming_arcs[tails])
    while not is_first[roots].all():
        roots = roots[roots]
    indices = (is_first.cumsum() - 1)[roots]
    node_indices = (~is_inner_node).cumsum() - 1
    node_indices[SINK] = SINK
    is_last = ~is_inner_node[heads]
    chain_heads = np.empty(is_first.sum(), np.intp)
    chain_heads[indices[is_last]] = node_indices[heads[is_last]]
    return _Chains(indices, arcs[is_first], node_indices[tails[is_first]], chain_heads)


def _label_nodes(cuts: Cuts, reference_cuts: Indices) -> tuple[Indices, Indices]:
    """Return node labels of shape (cuts, periods + 1), and depths of (components, periods + 1)."""
    assert cuts.seams is not None
    states = cuts.seams[:, 0, :-1]
    stages = np.arange(cuts.seams.shape[2] + 1)
    nodes = cuts.component_indices[:, None] * len(stages) + stages
    deviating_cuts, periods = np.nonzero(states != states[reference_cuts])
    reference_nodes = nodes[deviating_cuts, periods + 1]
    deviating_states = states[deviating_cuts, periods]
    order = np.lexsort((deviating_states, reference_nodes))
    is_branching: Mask = np.zeros((cuts.component_indices[-1] + 1, len(stages)), bool)
    is_branching.flat[reference_nodes] = True
    is_new_node = mark_run_starts(reference_nodes[order]) | mark_run_starts(deviating_states[order])
    nodes[deviating_cuts[order], periods[order] + 1] = is_branching.size + is_new_node.cumsum()
    return nodes, stages - np.maximum.accumulate(np.where(is_branching, 0, stages), axis=1)


def _find_distinct_arcs(
    cuts: Cuts, active_cuts: Indices, nodes: Indices, hashes: Floats
) -> tuple[Indices, Indices]:
    """Return each arc's source cut and period.

    Arcs with equal end nodes and hashes are merged. The newest cut is their source, so that older
    ones can be pruned.
    """
    deviates = nodes != nodes[active_cuts[cuts.component_indices]]
    deviating_cuts, periods = np.nonzero(deviates[:, :-1] | deviates[:, 1:] | (hashes != 0))
    keys = (
        hashes[deviating_cuts, periods],
        nodes[deviating_cuts, periods + 1],
        nodes[deviating_cuts, periods],
    )
    order = np.lexsort((-deviating_cuts, *keys))
    distinct = order[np.any([mark_run_starts(key[order]) for key in keys], axis=0)]
    has_alternative = np.zeros((len(active_cuts), hashes.shape[1]), bool)
    has_alternative[cuts.component_indices[deviating_cuts], periods] = True
    components, active_periods = np.nonzero(has_alternative)
    source_cuts = np.append(active_cuts[components], deviating_cuts[distinct])
    return source_cuts, np.append(active_periods, periods[distinct])


def should_use_arc_flow(
    segments: SegmentedCutModel, size: MasterSize, *, is_preferred: bool
) -> bool:
    """Return whether segments are long, states are few, and every cut has all its states.

    Arcs need fewer iterations, but add a row to the master for each node. With `is_preferred`,
    short segments suffice, since an evaluation costs more than the master.
    """
    cuts = segments.cuts
    _, port_count, period_count = cuts.slopes.shape
    is_large = period_count > MAX_SEGMENTED_PERIODS or size.row_count > MAX_SEGMENTED_ROWS
    if cuts.seams is None or not (is_preferred or is_large):
        return False
    nonzero_counts = np.bincount(segments.slopes.rows).astype(float)
    min_periods = min(MIN_MEAN_SEGMENT_PERIODS, MIN_MEAN_SEGMENT_FRACTION * period_count)
    min_nonzeros = 0.0 if is_preferred else min_periods * port_count
    has_long_segments = nonzero_counts @ nonzero_counts > min_nonzeros * nonzero_counts.sum()
    if not has_long_segments or np.isnan(cuts.seams[:, 0]).any():
        return False
    if is_preferred:
        keys = (
            period_count * np.arange(len(segments.active_cuts))[:, None] + segments.segment_starts
        )
        branching_count = np.isin(keys, segments.segment_keys).sum()
        return bool(branching_count <= MAX_BRANCHING_COMPONENTS * period_count)
    max_count = MAX_STATE_COUNT + MAX_STATES_PER_ROW * size.row_count / period_count
    return bool(_estimate_state_count(cuts) <= max_count)


def _estimate_state_count(cuts: Cuts) -> float:
    """Return the mean number of states in a period, over the components that have several there."""
    assert cuts.seams is not None
    last_period = cuts.seams.shape[2] - 1
    periods = np.linspace(0, last_period, STATE_SAMPLE_COUNT, endpoint=False, dtype=np.intp)
    states = cuts.seams[:, 0, periods].ravel()
    keys = np.add.outer(cuts.component_indices * len(periods), np.arange(len(periods))).ravel()
    order = np.lexsort((states, keys))
    counts = np.bincount(keys[order], mark_run_starts(keys[order]) | mark_run_starts(states[order]))
    return float(counts[counts > 1].sum()) / len(periods)
