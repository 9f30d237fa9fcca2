"""The parameters, dtypes and arrays that Python and the kernels share.

The parameters are here because a change to this package invalidates its cached machine code.
"""

from typing import Any, NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask

MAX_NEWTON_STEPS = 80

FRACTION_TO_BOUNDARY = 0.995
"""A Newton step covers at most this fraction of the distance to the nearest bound."""

MIN_STEP_LENGTH = 1e-8
"""An interior-point method has failed if a Newton step is no longer than this."""

PRIMAL_REGULARIZATION = 1e-11
"""Curvature added to each variable, in units of the objective scale over its typical value squared.

Without it, a variable far from its bounds would dominate the normal matrix beyond roundoff.
"""

MAX_INFEASIBILITY = 1e-2
"""Convergence is tested once this fraction of the initial residuals remains."""

NEGLIGIBLE_INFEASIBILITY = 1e-10
"""Below this fraction of the initial residuals, the strict rows need no separate check."""

SIFTING_GAP_FRACTION = 0.25
"""The fraction of the relative gap that the variables fixed by sifting may account for."""

SIFTING_LOOKAHEAD = 1.5
"""Sifting also frees the variables that would price out at this multiple of y, to save rounds."""

type Records = Any
"""A structured array or one of its elements. Kernels read and write fields as attributes."""

_INDEX = np.uint32  # Unsigned, so that numba emits no check for negative indices.


def _make_dtype(**fields: type) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


SOLVE_QP, SEGMENT_CUTS = range(2)
"""The operation codes. The first array of a call holds one of them."""

ENTRY = _make_dtype(row=_INDEX, value=float)

UNGROUPED, GROUPED, PAIRED = range(3)

VARIABLE = _make_dtype(
    index=_INDEX,  # In `QpArrays`.
    first_entry=_INDEX,
    end_entry=_INDEX,
    partner=_INDEX,  # If `PAIRED`, the index of the eliminated variable, which equals 1 − x.
    kind=np.int64,
    cost=float,
    quadratic=float,
    regularization=float,
    x=float,
    weight=float,  # The inverse of the curvature, including the barrier's.
    residual=float,  # Of dual feasibility.
    rhs=float,  # Of its row in the Newton system.
    delta=float,  # Every `delta` is a component of the latest Newton direction.
)

BOUND = _make_dtype(
    variable=_INDEX,
    sign=float,  # The slack is `sign * (x − limit)`.
    limit=float,
    slack=float,
    multiplier=float,
    rhs=float,  # The target change in slack times multiplier, divided by the slack.
    slack_delta=float,
    multiplier_delta=float,
)

GROUP = _make_dtype(
    first_member=_INDEX,
    end_member=_INDEX,
    first_row=_INDEX,  # In `Workspace.group_rows`.
    end_row=_INDEX,
    multiplier=float,
    weight=float,  # The sum over its members.
    residual=float,
    delta=float,
)
"""A simplex constraint: its members add up to 1."""

GROUP_ROW = _make_dtype(row=_INDEX, mean=float, deviation=float)
"""A row in a group's support: the mean of its lighter columns, and the heaviest minus that."""

QP_SCALARS = _make_dtype(
    offset=float,
    step=float,
    objective_scale=float,
    absolute_gap=float,
    relative_gap=float,
    max_flops=float,  # For one Newton step.
    is_solved=np.bool_,  # This and the next field are outputs.
    exceeds_max_flops=np.bool_,
)

SEGMENT_COUNTS = _make_dtype(group_count=np.intp, segment_count=np.intp)


class SegmentationInput(NamedTuple):
    """Cuts that can be spliced, sorted by component.

    Attributes:
        component_indices: The component of each cut.
        series: The price series of each port, of shape (cuts, ports).
        slopes: MWh, of shape (cuts, ports, periods).
        seams: The state and then the cost of each period, of shape (cuts, 2, periods).
        active_cuts: The active cut of each component.
    """

    component_indices: Indices
    series: Indices
    slopes: Floats
    seams: Floats
    active_cuts: Indices


class SegmentationOutput(NamedTuple):
    """Buffers for the arrays of a segmented cut model, and the `SEGMENT_COUNTS` in use."""

    segment_starts: Indices  # The first period of the interval around each component and period.
    segment_keys: Indices  # By group: its component times the period count, plus its first period.
    first_segments: Indices  # By group.
    group_indices: Indices  # By segment.
    source_cuts: Indices  # By segment.
    entry_starts: Indices  # By segment: its offset in `rows`, `columns` and `values`.
    rows: Indices
    columns: Indices
    values: Floats
    costs: Floats  # By segment.
    state_mismatches: Indices  # Scratch, by period.
    value_mismatches: Indices  # Scratch, by period.
    counts: Records


class QpArrays(NamedTuple):
    """A `MasterQp` over the restricted rows, and its solution. `x` holds the fixed values."""

    entry_variables: Indices  # The columns in coordinate format.
    entry_rows: Indices
    entry_values: Floats
    cost: Floats
    quadratic: Floats
    lower: Floats
    upper: Floats
    typical_values: Floats
    group_indices: Indices
    metric: Floats
    rhs: Floats
    is_strict_row: Mask
    is_fixed: Mask
    x: Floats
    y: Floats
    revenues: Floats  # Scratch: each column times y.
    sorted_entries: Records  # Scratch: the entries by variable, then by row.
    column_ends: Indices  # Scratch: where each variable ends in `sorted_entries`.


class Workspace(NamedTuple):
    """The QP over its free variables and differenced rows, the iterate, and the Newton system."""

    entries: Records
    variables: Records
    bounds: Records
    groups: Records
    group_rows: Records
    metric: Floats  # Differenced along both axes, and divided by the proximal step.
    normal_matrix: Floats
    rhs: Floats
    y: Floats
    metric_y: Floats
    residual: Floats
    y_delta: Floats
    row_ends: Indices  # The envelope of `normal_matrix`.
    bandwidth: Indices  # That of `metric`, as an array of length 1.
