"""Allocation of a unit's headroom to its reserve offers, and the revenue that results.

At previous power x and current power p, `revenue(x, p)` is the optimum of an LP in the offers' MW:

```text
p + upward ≤ max_output     p + upward, sharing the ramp ≤ min(capacity, x + ramp_up)
p − downward ≥ min_output   p − downward, sharing the ramp ≥ x − ramp_down
an offer, with those within it ≤ min(limit, output_fraction · p)
```

A symmetric offer is both upward and downward. The revenue is concave and piecewise linear, so a
run's value function stays convex, and `simplex` traces it.
"""

from math import inf

from steadyprice.compiled import kernel
from steadyprice.protocols import Commitment, Floats
from steadyprice_dp._kernels.piecewise import (
    exceeds_limit,
    find_minimum,
    find_segment,
)
from steadyprice_dp._kernels.records import (
    CAPACITY,
    COST,
    FIRST_EDGE,
    FIRST_OFFER_EDGE,
    FLOOR,
    FOOTROOM,
    HEADROOM,
    NONBASIC,
    PARAMETER,
    RAMP_DOWN,
    RAMP_UP,
    UPPER_BOUNDS,
    VALUES,
    Record,
    Records,
    Workspace,
    X,
)
from steadyprice_dp._kernels.simplex import move_along_edge, run_simplex
from steadyprice_dp._kernels.stages import get_power_limits, is_run_end, is_run_start


@kernel
def load_allocations(
    unit: Record, offers: Records, prices: Floats, hours: float, workspace: Workspace
) -> None:
    """Write each period's allocations, and add the forgone offline revenue to its net cost."""
    for period in range(len(workspace.net_costs)):
        stage = workspace.stages[period]
        stage.first_offer = unit.first_offer + unit.offer_stride * period
        stage.offer_count = unit.offer_count
        stage.first_amount = unit.first_amount
        period_offers = offers[stage.first_offer :][: unit.offer_count]
        _rank_offers(period_offers, prices[:, period], hours, stage, workspace.allocations[period])
        allocations = workspace.allocations[period, stage.online_count :][: stage.offline_count]
        if len(allocations) == 0 or allocations[0].margin == 0.0:
            continue
        _load_tableau(workspace, period, allocations, PARAMETER, 0.0)
        _allocate_fixed_power(workspace, period, allocations, 0.0, 0.0)
        amounts = workspace.tableau[VALUES, stage.first_amount :]
        offline_revenue = 0.0
        for rank, allocation in enumerate(allocations):
            offline_revenue += allocation.margin * amounts[rank]
        for knot in workspace.net_costs[period]:
            knot.y += offline_revenue
            if knot.slope == inf:
                break


@kernel
def _rank_offers(
    offers: Records, prices: Floats, hours: float, stage: Record, allocations: Records
) -> None:
    """Insertion-sort the offers with a nonnegative margin: online ones first, by falling margin."""
    stage.online_count = stage.offline_count = stage.profitable_count = 0
    for index, offer in enumerate(offers):
        margin = hours * (prices[offer.port] - offer.price)
        if margin < 0.0:
            continue
        # `offers` has the online ones first.
        first_rank = stage.online_count if offer.is_offline else 0
        rank = stage.online_count + stage.offline_count
        while rank > first_rank and allocations[rank - 1].margin < margin:
            allocations[rank].offer = allocations[rank - 1].offer
            allocations[rank].margin = allocations[rank - 1].margin
            rank -= 1
        allocations[rank].offer = index
        allocations[rank].margin = margin
        if offer.is_offline:
            stage.offline_count += 1
        else:
            stage.online_count += 1
            stage.profitable_count += margin > 0.0


@kernel
def _load_tableau(
    workspace: Workspace, period: int, allocations: Records, variable: int, power: float
) -> None:
    """Write the LP of `allocations` without reserve, at a `power` that is `variable`.

    `variable` is `X` or `PARAMETER`. The slacks of the capacity, floor and ramps are infinite.
    """
    stage = workspace.stages[period]
    offers = workspace.offers[stage.first_offer :][: stage.offer_count]
    tableau = workspace.tableau
    tableau[: FIRST_OFFER_EDGE + len(allocations)] = 0.0
    tableau[UPPER_BOUNDS] = inf
    for index, nonbasic in enumerate((PARAMETER, X)):
        tableau[FIRST_EDGE + index, NONBASIC] = nonbasic
        tableau[FIRST_EDGE + index, nonbasic] = 1.0
    tableau[FIRST_EDGE + 1, RAMP_UP], tableau[FIRST_EDGE + 1, RAMP_DOWN] = 1.0, -1.0
    values, power_edge = tableau[VALUES], tableau[FIRST_EDGE + variable - PARAMETER]
    values[variable] = power
    values[HEADROOM], values[FOOTROOM] = stage.max_output - power, power - stage.min_output
    values[CAPACITY] = values[FLOOR] = values[RAMP_UP] = values[RAMP_DOWN] = inf
    power_edge[HEADROOM] = power_edge[CAPACITY] = power_edge[RAMP_UP] = -1.0
    power_edge[FOOTROOM] = power_edge[FLOOR] = power_edge[RAMP_DOWN] = 1.0
    for offer in offers:
        if offer.limit_slack:
            values[offer.limit_slack] = offer.limit
        if offer.fraction_slack:
            values[offer.fraction_slack] = offer.output_fraction * power
            power_edge[offer.fraction_slack] = offer.output_fraction
    for rank, allocation in enumerate(allocations):
        edge, amount = tableau[FIRST_OFFER_EDGE + rank], stage.first_amount + rank
        edge[NONBASIC], edge[amount] = amount, 1.0
        edge[COST] = -allocation.margin
        tableau[UPPER_BOUNDS, amount] = offers[allocation.offer].limit
        _set_slack_usage(offers, allocation.offer, edge)


@kernel
def _set_slack_usage(offers: Records, index: int, edge: Floats) -> None:
    """Set the slacks that one MW of the offer `index` uses."""
    offer = offers[index]
    if offer.is_upward:
        edge[HEADROOM] = -1.0
        edge[CAPACITY] = edge[RAMP_UP] = -1.0 * offer.shares_ramp
    if offer.is_downward:
        edge[FOOTROOM] = -1.0
        edge[FLOOR] = edge[RAMP_DOWN] = -1.0 * offer.shares_ramp
    while index >= 0:
        for slack in (offers[index].limit_slack, offers[index].fraction_slack):
            if slack:
                edge[slack] = -1.0
        index = offers[index].parent


@kernel
def get_reserve_limits(stage: Record, is_start: bool, is_end: bool) -> tuple[float, float]:
    """Return the limits on power minus and plus the reserves that share the ramp."""
    floor = max(stage.start_min_output, 0.0) if is_start else stage.min_output
    return floor, get_power_limits(stage, is_start, is_end)[2]


@kernel
def _set_position_slacks(
    stage: Record, is_start: bool, is_end: bool, x: float, p: float, values: Floats
) -> None:
    """Set the slacks that depend on the position in a run, at previous power x and power p."""
    floor, capacity = get_reserve_limits(stage, is_start, is_end)
    values[X] = x
    values[FLOOR], values[CAPACITY] = p - floor, capacity - p
    if not is_start:
        values[RAMP_UP], values[RAMP_DOWN] = x + stage.ramp_up - p, p - x + stage.ramp_down


@kernel
def _solve_tableau(
    workspace: Workspace,
    period: int,
    allocations: Records,
    function: Records,
    x_bounds: tuple[float, float],
    max_parameter: float,
    result: Records,
) -> int:
    """Call `run_simplex`, and record in the last stage if it runs out of space."""
    column_count = workspace.stages[period].first_amount + len(allocations)
    tableau = workspace.tableau[: FIRST_OFFER_EDGE + len(allocations), :column_count]
    min_x, max_x = x_bounds
    scale = allocations[0].margin
    knot_count = run_simplex(tableau, function, min_x, max_x, max_parameter, scale, result)
    workspace.stages[-1].is_truncated |= knot_count == 0
    return knot_count


@kernel
def optimize_power(
    workspace: Workspace, period: int, is_start: bool, is_end: bool
) -> tuple[float, float, float, float]:
    """Minimize `net_cost(p) − revenue(p)` without ramp limits.

    Returns:
        The minimum, which is infinite if the limits conflict, its p, and p minus and plus the
        reserves that share the ramp.
    """
    stage, net_cost = workspace.stages[period], workspace.net_costs[period]
    min_power, max_power, _ = get_power_limits(stage, is_start, is_end)
    min_power = max(min_power, net_cost[0].x)
    if exceeds_limit(min_power, max_power):
        return inf, min_power, min_power, min_power
    power = max(min(find_minimum(net_cost).x, max_power), min_power)
    profitable = workspace.allocations[period, : stage.profitable_count]
    _load_tableau(workspace, period, profitable, X, power)
    values = workspace.tableau[VALUES]
    floor, capacity = get_reserve_limits(stage, is_start, is_end)
    values[FLOOR], values[CAPACITY] = power - floor, capacity - power
    result = workspace.scratch[0]
    _solve_tableau(workspace, period, profitable, net_cost, (min_power, max_power), 0.0, result)
    return result[0].y, values[X], floor + values[FLOOR], capacity - values[CAPACITY]


@kernel
def minimize_with_reserves(
    workspace: Workspace,
    period: int,
    is_start: bool,
    is_end: bool,
    function: Records,
    min_power: float,
    max_power: float,
) -> tuple[int, float]:
    """Write `min {function(x) − revenue(x, p)}` over x as a function of p into `scratch[0]`.

    Returns:
        Its knot count, which is 0 if no p from `min_power` to `max_power` can be reached, and the
        optimal x at its last knot.
    """
    stage = workspace.stages[period]
    x, power = function[0].x, max(min_power, stage.min_output)
    if not is_start:
        power = max(power, x - stage.ramp_down)
        x = max(x, power - stage.ramp_up)
    knot = function[find_segment(function, x)]
    if knot.slope == inf:
        if exceeds_limit(power, knot.x + stage.ramp_up) and not is_start:
            return 0, x
        x = knot.x
    if exceeds_limit(power, max_power):
        return 0, x
    profitable = workspace.allocations[period, : stage.profitable_count]
    _load_tableau(workspace, period, profitable, PARAMETER, power)
    values = workspace.tableau[VALUES]
    _set_position_slacks(stage, is_start, is_end, x, power, values)
    # Each period may add its share of the knots that a function has space for.
    period_count, cost_knot_count = workspace.net_costs.shape
    max_knots = (period + 1) * (workspace.scratch.shape[1] // period_count) - cost_knot_count
    result = workspace.scratch[0, :max_knots]
    count = _solve_tableau(workspace, period, profitable, function, (x, inf), max_power, result)
    return count, values[X]


@kernel
def _allocate_fixed_power(
    workspace: Workspace, period: int, allocations: Records, x: float, power: float
) -> None:
    """Solve the tableau of `allocations` at a fixed previous power x and `power`.

    The offers with no margin then take the remaining headroom in turn, which needs no pivot.
    """
    profitable_count = 0
    for allocation in allocations:
        profitable_count += allocation.margin > 0.0
    if profitable_count > 0:
        net_cost, result = workspace.net_costs[period], workspace.scratch[0]
        profitable = allocations[:profitable_count]
        _solve_tableau(workspace, period, profitable, net_cost, (x, x), power, result)
    tableau = workspace.tableau
    column_count = workspace.stages[period].first_amount + len(allocations)
    for rank in range(profitable_count, len(allocations)):
        move_along_edge(tableau, tableau[FIRST_OFFER_EDGE + rank, :column_count], x, power)


@kernel
def allocate_reserves(
    hours: float, workspace: Workspace, on: Commitment, outputs: Floats, costs: Floats
) -> float:
    """Write the reserves for the power `outputs[0]`. Add their cost to `costs`, and return it."""
    power, values = outputs[0], workspace.tableau[VALUES]
    outputs[1:] = 0.0
    total_cost = 0.0
    for period in range(len(on)):
        stage = workspace.stages[period]
        allocations = workspace.allocations[period, stage.online_count :][: stage.offline_count]
        if on[period]:
            allocations = workspace.allocations[period, : stage.online_count]
        if len(allocations) == 0:
            continue
        x, p = 0.0, power[period] * on[period]
        _load_tableau(workspace, period, allocations, PARAMETER, p)
        if on[period]:
            is_start, is_end = is_run_start(on, period), is_run_end(on, period)
            x = 0.0 if is_start else power[period - 1]
            _set_position_slacks(stage, is_start, is_end, x, p, values)
        _allocate_fixed_power(workspace, period, allocations, x, p)
        for rank, allocation in enumerate(allocations):
            offer = workspace.offers[stage.first_offer + allocation.offer]
            amount = max(values[stage.first_amount + rank], 0.0)
            outputs[offer.port, period] += amount
            costs[period] += hours * offer.price * amount
            total_cost += hours * offer.price * amount
    return total_cost
