"""The dtypes and arrays that Python and the kernels share."""

from typing import Any, NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices

type Records = Any
"""A structured array or one of its elements. Kernels read and write fields as attributes."""

SEGMENT_CUTS, SPLICE_CUTS = range(2)
"""The operation codes. The first array of a call holds one of them."""

ALL_SCENARIOS = NO_PARENT = -1

GROUP = np.dtype(
    [
        (name, np.intp)
        for name in ("component", "scenario", "start", "end", "parent", "first_column")
    ]
)
"""The alternatives for periods `start:end` of a scenario, whose weights add up to the parent's."""

TOTALS = np.dtype(
    [("groups", np.intp), ("columns", np.intp), ("entries", np.intp), ("base_cost", float)]
)


class CutArrays(NamedTuple):
    """Cuts sorted by component. Port q belongs to scenario `q % scenario_count`.

    Attributes:
        component_indices: The component of each cut.
        series: The price series of each port, of shape (cuts, ports).
        slopes: MWh, of shape (cuts, ports, periods).
        seams: The states and then the costs, of shape (cuts, 2, scenarios, periods).
    """

    component_indices: Indices
    series: Indices
    slopes: Floats
    seams: Floats


class Segmentation(NamedTuple):
    """The inputs, the outputs and the scratch space of `SEGMENT_CUTS`."""

    centre: Floats
    commitments: Indices  # The first-stage decisions, of shape (cuts, periods).
    cut_values: Floats  # At the centre.
    base_slope: Floats
    groups: Records
    group_indices: Indices  # By column.
    source_cuts: Indices
    costs: Floats
    entry_columns: Indices
    entry_prices: Indices
    entry_values: Floats
    totals: Records
    values: Floats  # Scratch, of shape (one component's cuts, scenarios, periods).
    best_cuts: Indices  # Scratch, of shape (commitments, scenarios, periods).
    members: Indices  # Scratch: a component's cuts, by commitment.
    member_starts: Indices
    alternatives: Indices  # Scratch: the cuts with distinct segments.
    alternative_values: Floats
    is_boundary: Indices  # Scratch, by period.


class Splicing(NamedTuple):
    """The inputs and outputs of `SPLICE_CUTS`. Column j goes into new cuts `starts[j]:ends[j]`."""

    groups: Records
    group_indices: Indices
    source_cuts: Indices
    starts: Indices
    ends: Indices
    sources: Indices  # The old cut of each new cut, scenario and period. It holds the defaults.
    slopes: Floats
    seams: Floats
