"""The dtypes and arrays that Python and the kernels share.

Flows are in m³/s, and water is in units of 1 m³/s over one period. A *node* is a water balance in
one period. The last node is the *root*: it stands for everything outside the valley or after the
horizon, has no balance, and has a water value of zero.
"""

from typing import Any, NamedTuple

import numpy as np

from steadyprice.protocols import Floats, Indices

type Record = Any
"""One element of a structured array. Kernels read and write its fields as attributes."""

type Records = Any
"""A structured array."""

NONE = -1
"""In place of an index."""

SOLVE_FLOW, EXPORT_STATIONS, SEARCH_WINDOW = range(3)
"""The values of `TASK.operation`."""

RAMP_TOLERANCE = 1e-7
"""The m³/s by which the formulation lets a step between two points exceed a ramp limit."""

MAX_ESTIMATE_PIECES = 8
"""Later pieces of a cost-to-go are merged into the last of these."""

SURPLUS, DEFICIT = range(2)
"""The two sides of a cost function of a node's imbalance."""


def _make_dtype(**fields: type) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


TASK = _make_dtype(
    operation=np.int64,
    flow_tolerance=float,
    cost_tolerance=float,  # Per unit of water.
    artificial_cost=float,  # Exceeds the cost of any path of real edges.
    penalty=float,  # The estimated cost per unit of an imbalance that no known edge absorbs.
    bucket_width=float,  # Labels whose imbalances differ by less may dominate each other.
    spill_bias=float,  # Subtracted from the cost of changing a spill, in choosing what to change.
    is_confined=bool,  # Whether flows to untracked nodes must stay, rather than be priced.
    cutoff=float,  # Labels whose cost reaches it are deleted.
    objective=float,  # Output: infinite if there is no solution.
    bound=float,  # Output: the Lagrangian bound at the water values.
)

NODE = _make_dtype(
    inflow=float,
    water_value=float,
    excess=float,
    parent=np.int64,  # This and the next five fields describe the spanning tree.
    parent_edge=np.int64,
    first_child=np.int64,
    next_sibling=np.int64,
    previous_sibling=np.int64,
    depth=np.int32,
    storage_edge=np.int32,  # The edge that holds its volume at the end of the period, or NONE.
    first_incidence=np.int32,  # Its edges are `incidences[first_incidence:end_incidence]`.
    end_incidence=np.int32,
)

EDGE = _make_dtype(
    lower=float,
    upper=float,
    flow=float,
    cost=float,
    fraction=float,  # Its share of a flow that a fractional delay splits between two edges.
    tail=np.int64,
    head=np.int64,
    station=np.int32,
    is_spill=bool,
)

STATION = _make_dtype(
    first_point=np.int64,  # Its stopped state. Point k is in row `first_point + k`.
    point_count=np.int64,  # Without the stopped state.
    dwell_periods=np.int64,
    initial_lock=np.int64,  # Periods for which the initial state cannot change.
    initial_flow=float,  # NaN if it does not constrain the first period.
    base_cost=float,  # The part of its cost that its edges do not carry.
    is_continuous=bool,
    is_stale=bool,  # Its limits or costs have changed since its edges were loaded.
)

LIMITS = _make_dtype(
    min_index=np.int64,
    max_index=np.int64,
    min_flow=float,
    max_flow=float,
    max_increase=float,
    max_decrease=float,
    min_release=float,  # It flows in any case: through the station, or else as spill.
)

STEP = _make_dtype(
    period=np.int64,
    member=np.int64,  # The index in the window of the station to decide, or NONE.
    node=np.int64,  # The node to close, or NONE.
    next_node=np.int64,  # The node that then takes its slot, or NONE.
)

PIECE = _make_dtype(
    slope=float,  # Per unit of water, with the cost-to-go.
    width=float,
    reduced_cost=float,  # Per unit of water, without it.
    min_imbalance=float,  # The piece cannot take its slot below this.
    slot=np.int64,  # Where the water goes, or NONE if that node is not tracked.
)

MOVE = _make_dtype(flow=float, parent=np.int64)


class Network(NamedTuple):
    """A valley's flow network.

    Attributes:
        incidences: Edge indices, grouped by node.
        limits: Of shape (stations, periods).
        point_flows: The flow at each point of each station.
        point_costs: Relative to the stopped state, of shape (points, periods).
        point_edges: The edges that carry the flow from the previous point up to each point, or
            NONE, of shape (points, periods, 2).
        increments: Output of `EXPORT_STATIONS`: the share of each period at each point or above.
        preorder: Workspace for a traversal of the spanning tree.
    """

    nodes: Records
    edges: Records
    incidences: Indices
    stations: Records
    limits: Records
    point_flows: Floats
    point_costs: Floats
    point_edges: Indices
    increments: Floats
    preorder: Indices


class Window(NamedTuple):
    """The stations that one search decides, and the nodes whose balances it tracks.

    A *label* is a partial schedule, stored as a row of floats: its cost, the index of its last
    move, the flow and the remaining dwell periods of each member, and then the *slots*. Each slot
    holds the imbalance of one open node, relative to the network's flows.

    Attributes:
        members: Station indices.
        is_exclusive: Which pairs of members cannot run together.
        steps: The order in which stations are decided and nodes are closed.
        node_steps: For each node, the step that closes it, or NONE.
        node_slots: For each node, its column in a label, or NONE.
        slot_nodes: For each column of a label, its open node, or NONE. The search modifies it.
        flows: Output: the flow of each member in each period.
    """

    members: Indices
    is_exclusive: Any
    steps: Records
    node_steps: Indices
    node_slots: Indices
    slot_nodes: Indices
    flows: Floats


class Workspace(NamedTuple):
    """The scratch arrays of a search.

    Attributes:
        estimates: Each node's cost-to-go, of shape (steps, sides, pieces). A piece of zero width
            ends a function.
        policies: The ways to absorb each node's imbalance, cheapest first, of the same shape.
        labels: The beam, of shape (beam width, label size).
        candidates: Its extensions.
        ranks: For each candidate, its cost plus its cost-to-go, and a copy: of shape (2, ...).
        keys: For each candidate, the hash of its state.
        buckets: A hash table of candidate indices, whose size is a power of two.
        moves: The decisions of all surviving labels.
    """

    estimates: Records
    policies: Records
    labels: Floats
    candidates: Floats
    ranks: Floats
    keys: Indices
    buckets: Indices
    moves: Records


COST, LAST_MOVE, NEW_FLOW, FIRST_MEMBER = range(4)
"""The first columns of a label. Each member then has its flow and its remaining dwell periods."""
