"""The dtypes and arrays that Python and the kernels share.

Power is in MW and values are in currency. *Capacity* is a limit on power plus upward reserve.
"""

from typing import Any, NamedTuple

import numpy as np

from steadyprice.protocols import Commitment, Floats, Indices

type Record = Any
"""One element of a structured array. Kernels read and write its fields as attributes."""

type Records = Any
"""A structured array."""


def _make_dtype(**fields: type) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


UNIT = _make_dtype(
    first_limits=np.int64,
    limits_stride=np.int64,
    first_category=np.int64,
    category_count=np.int64,
    category_stride=np.int64,
    first_offer=np.int64,
    offer_count=np.int64,
    offer_stride=np.int64,
    first_amount=np.int64,  # The tableau column after the slacks of the offers.
    min_up=np.int64,  # In periods, at least 1.
    min_down=np.int64,
    initial_hold=np.int64,  # Periods for which the initial state cannot change.
    initial_hours=float,
    initial_output=float,  # NaN if it does not constrain the first period.
    shutdown_cost=float,
    initial_on=bool,
    ramps_above_minimum=bool,
    has_simple_reserve=bool,  # All headroom goes to port 1 at no cost, and there are no offers.
    shutdown_limits_reserve=bool,
)
"""A unit's rows for period t start at `first + stride * t` in each table. A stride may be 0."""

LIMITS = _make_dtype(
    min_output=float,
    max_output=float,
    ramp_up=float,  # MW per hour. A missing limit is infinite.
    ramp_down=float,
    startup_limit=float,
    shutdown_limit=float,
    startup_floor=float,
    shutdown_floor=float,
    offline_consumption=float,
    forced=float,  # 1 for on, 0 for off, NaN for free.
    first_knot=np.int64,  # Of the hourly cost curve.
)

STARTUP_CATEGORY = _make_dtype(hours_off=float, cost=float)

OFFER = _make_dtype(
    limit=float,
    price=float,
    output_fraction=float,
    port=np.int64,
    parent=np.int64,  # The index of the offer whose limits also cover this one, or -1.
    limit_slack=np.int64,  # Its tableau column if other offers are within `limit`, or else 0.
    fraction_slack=np.int64,  # The tableau column of `output_fraction`, or 0 if it has none.
    is_upward=bool,
    is_downward=bool,
    is_offline=bool,
    shares_ramp=bool,
)
"""A unit's offline offers follow its online ones."""

ALLOCATION = _make_dtype(offer=np.int64, margin=float)
"""An offer whose margin, the reserve price minus its own price per MW and period, is at least 0."""

VALUES, UPPER_BOUNDS, FIRST_EDGE = range(3)
FIRST_OFFER_EDGE = FIRST_EDGE + 2
"""The rows of a tableau. The edges of the parameter and of x precede those of the offers."""

NONBASIC, COST, PARAMETER, X, FIRST_SLACK = range(5)
HEADROOM, FOOTROOM, CAPACITY, FLOOR, RAMP_UP, RAMP_DOWN, FIRST_OFFER_SLACK = range(4, 11)
"""The columns of a tableau. In an edge, `NONBASIC` holds the column of its nonbasic variable."""

KNOT = _make_dtype(x=float, y=float, slope=float)
"""A breakpoint of a convex function, with the slope to its right. The last slope is infinite."""

STAGE = _make_dtype(
    reserve_price=float,  # Of the simple reserve, per MW and period.
    first_offer=np.int64,
    offer_count=np.int64,
    first_amount=np.int64,
    online_count=np.int64,  # The allocations of online offers, which precede the offline ones.
    offline_count=np.int64,
    profitable_count=np.int64,  # The online allocations with a positive margin.
    is_truncated=bool,  # In the last stage: a simplex of this unit ran out of space.
    min_output=float,  # Bounds power minus downward reserve.
    max_output=float,  # Bounds power plus upward reserve.
    ramp_up=float,  # MW from the previous period. Bounds power plus upward reserve.
    ramp_down=float,
    start_min_power=float,  # The `start_` limits apply if a run starts in this period.
    start_capacity=float,
    start_min_output=float,  # Bounds power minus the downward reserve that shares the ramp.
    stop_min_power=float,  # The `stop_` fields apply if a run ends with this period.
    stop_max_power=float,
    stop_capacity=float,
    stop_cost=float,
    earliest_end=np.int64,  # Of a run that starts in this period.
    next_forced_on=np.int64,  # The first such period from this one on, or the period count.
    next_forced_off=np.int64,
)
"""One period of one unit, with its ramp rule and initial state applied."""

COST_TO_GO = _make_dtype(
    if_start=float,  # A run starts in this period.
    if_on=float,  # A run continues in this period, and may end with it.
    if_end=float,  # A run continues in this period, and ends with it.
    if_off=float,  # A downtime starts in this period.
    always_on=float,  # The unit is on in every remaining period.
    best_value=float,  # Of this period in the interior of a run, without the simple reserve.
    interior_value=float,  # This and the next three are of this period alone, by its position.
    start_value=float,
    end_value=float,
    single_value=float,
    best_power=float,
    best_floor=float,  # `best_power` minus the downward reserve that shares the ramp.
    best_capacity=float,  # `best_power` plus such upward reserve.
    ends_if_start=bool,  # The optimal decision for `if_start`.
    ends_if_on=bool,  # The optimal decision for `if_on`.
    next_start=np.int64,  # The optimal decision for `if_off`.
)
"""The minimum value of this and all later periods, without ramp limits inside runs."""

LABEL = _make_dtype(
    value=float,  # The minimum value of the earlier periods, if a downtime starts in this one.
    run_start=np.int64,  # The start of the run before that downtime.
    downtime_start=np.int64,  # If a run starts in this period, the start of the downtime before it.
)
"""A period's label in the forward recursion, with its predecessors."""

RUN = _make_dtype(start=np.int64, first_knot=np.int64, min_value=float)
"""An open run, with its value so far as a convex function of its latest power."""

THREAD_TASK = _make_dtype(first_unit=np.int64, stride=np.int64, hours=float)
"""One thread solves every `stride`-th unit. `hours` is the period length."""

UNSOLVED, SOLVED, INFEASIBLE, POOL_EXHAUSTED, SCRATCH_EXHAUSTED = range(5)


class UnitTables(NamedTuple):
    """A batch of units, as arrays of `UNIT`, `LIMITS`, `STARTUP_CATEGORY`, `KNOT` and `OFFER`."""

    units: Records
    limits: Records
    categories: Records
    knots: Records
    offers: Records


class BatchArrays(NamedTuple):
    """A query and the previous answers, which the kernels overwrite. The first axis is the unit."""

    prices: Floats
    kinks: Floats
    weights: Floats
    outputs: Floats
    on: Commitment
    costs: Floats
    status: Indices
    states: Floats
    period_costs: Floats


class Workspace(NamedTuple):
    """One thread's memory, reused from unit to unit.

    Attributes:
        stages: A `STAGE` for each period, and one for the end of the horizon.
        cost_to_go: As many `COST_TO_GO` records.
        labels: As many `LABEL` records.
        runs: The open runs, oldest first.
        net_costs: A piecewise-linear function for each period.
        scratch: Three functions, each with space for the knots of any run.
        knot_pools: The concatenated functions of the open runs. Period t reads row `t % 2`, and
            writes the other row.
        allocations: A row of `ALLOCATION` records for each period, in merit order.
        offers: The table of `UnitTables`.
        tableau: Space for the simplex tableau of one period.
    """

    stages: Records
    cost_to_go: Records
    labels: Records
    runs: Records
    net_costs: Records
    scratch: Records
    knot_pools: Records
    allocations: Records
    offers: Records
    tableau: Floats
