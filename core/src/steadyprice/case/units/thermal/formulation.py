"""The MILP of a thermal unit: a three-binary formulation with output above the minimum."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case.horizon import TIME_TOLERANCE_HOURS, Horizon
from steadyprice.case.units.curves import tabulate_lines
from steadyprice.case.units.draws import Draw
from steadyprice.case.units.reserves import add_reserves
from steadyprice.case.units.thermal.model import ThermalUnit
from steadyprice.formulation import Expression, Formulation, FormulationBuilder


def formulate_thermal(unit: ThermalUnit, horizon: Horizon, *, tight: bool = False) -> Formulation:
    """Return the unit's MILP. Only `on` is integer, which makes start-ups and shut-downs so too.

    With `tight`, it has the same schedules and costs, but more variables and a stronger relaxation.
    """
    model = _ThermalModel(unit, horizon, tight)
    model.add_commitment_logic()
    model.add_output_limits()
    model.add_reserve_limits()
    if len(model.segments) > 1:
        model.add_segment_limits()
    model.add_switching_floors()
    model.add_ramp_limits()
    model.add_switching_costs()
    injection = model.power
    if unit.offline_consumption:
        injection = injection - horizon.spread(unit.offline_consumption) * (1 - model.on)
    zero = Expression.of(0.0, horizon.periods)
    reserves = model.reserves.group_by_schedule_key(unit.reserve)
    series = {"power": model.power, "reserve": zero, "on": model.on} | reserves
    outputs = [injection, *(reserves.values() or [zero])]
    return model.builder.build(outputs[: len(unit.ports)], series)


def formulate_tight_thermal(unit: ThermalUnit, horizon: Horizon) -> Formulation | None:
    """Return `unit.formulate(horizon)` with `tight`, or None if it has no tighter form."""
    if type(unit).formulate is not ThermalUnit.formulate:
        return None
    is_ramp_limited = unit.ramp_up is not None or unit.ramp_down is not None
    has_trajectories = is_ramp_limited and horizon.covering(unit.min_up) > 2
    if not has_trajectories and len(unit.startup_costs) < 2:
        return None
    return unit._add_draws(formulate_thermal(unit.without_draws, horizon, tight=True), horizon)


class _ThermalModel:
    """The variables and limits of one unit by period. The limits are in MW above the minimum.

    Attributes:
        above_min: The output above the minimum, which is the sum of the cost curve's `segments`.
        ramp_reserve: The upward reserve that counts against ramp, start-up and shut-down limits.
        output_range: The limit on output plus reserve in any period.
        startup_range: That limit in the period of a start-up.
        shutdown_range: That limit in the period before a shut-down.
        shutdown_output_range: The limit on output alone in the period before a shut-down.
    """

    def __init__(self, unit: ThermalUnit, horizon: Horizon, tight: bool) -> None:
        self.tight = tight
        self.unit = unit
        self.horizon = horizon
        self.builder = builder = FormulationBuilder()
        self.min_output = horizon.spread(unit.min_output)
        self.max_output = horizon.spread(unit.max_output)
        self.output_range = self.max_output - self.min_output
        self.min_up_periods = max(1, horizon.covering(unit.min_up))
        self.min_down_periods = max(1, horizon.covering(unit.min_down))

        must_run, may_run = np.array(unit.allowed_states(horizon), float)
        self.on = builder.variables(
            horizon.periods, lower=must_run * may_run, upper=may_run, integer=True
        )
        # A contradiction becomes a row, because some solvers reject crossed bounds as an error.
        if (is_contradictory := must_run > may_run).any():
            builder.require(self.on[is_contradictory] >= 1.0)
        self.startup = builder.variables(horizon.periods, upper=1.0)
        self.shutdown = builder.variables(horizon.periods, upper=self._compute_shutdown_bounds())
        self.next_shutdown = self.shutdown.delayed(-1)
        self.segments = self._add_segments()
        zero = Expression.of(0.0, horizon.periods)
        self.above_min = sum((segment for segment, _ in self.segments), zero)
        self.power = self.min_output * self.on + self.above_min
        offers = unit.reserve_offers()
        self.reserves = add_reserves(
            builder, offers, horizon, self.output_range, self.on, self.max_output, self.power
        )
        self.ramp_reserve = self.reserves.get_ramp_sharing_total("up")

        self.startup_range, self.shutdown_range = (
            np.minimum(horizon.spread(limit), self.max_output) - self.min_output
            for limit in (unit.startup_limit, unit.shutdown_limit)
        )
        self.shutdown_output_range = self.shutdown_range
        self.ramp_up = horizon.hours * horizon.spread(unit.ramp_up)
        self.ramp_down = horizon.hours * horizon.spread(unit.ramp_down)
        if unit.ramp_rule == "above_minimum":
            self.startup_range = np.minimum(self.startup_range, self.ramp_up)
            next_ramp_down = np.append(self.ramp_down[1:], np.inf)
            self.shutdown_output_range = np.minimum(self.shutdown_range, next_ramp_down)

    def add_commitment_logic(self) -> None:
        """Link start-ups and shut-downs to `on`, and add the minimum up and down times."""
        was_on = self.on.delayed(1, float(self.unit.initial_on))
        self.builder.require(
            (self.on - was_on).equals(self.startup - self.shutdown),
            self.startup.window(0, self.min_up_periods - 1) <= self.on,
            self.shutdown.window(0, self.min_down_periods - 1) <= 1 - self.on,
        )

    def add_output_limits(self) -> None:
        """Limit output plus reserve, with the start-up and shut-down limits."""
        shutdown_range = self.output_range
        if self.unit.shutdown_limits_reserve:
            shutdown_range = self.shutdown_range
        ranges = self.output_range, self.startup_range
        amount = self.above_min + self.ramp_reserve
        amount = self._add_unreachable_output(amount, 0.0, self.output_range, ramps_down=False)
        self._add_upper_limit(amount, *ranges, shutdown_range)
        if (self.shutdown_output_range < shutdown_range).any():
            self._add_upper_limit(self.above_min, *ranges, self.shutdown_output_range)

    def add_reserve_limits(self) -> None:
        """Limit the reserves that `add_output_limits` does not cover."""
        reserves = self.reserves
        require = self.builder.require
        if any(o.has_direction("up") and not (o.shares_ramp or o.offline) for o in reserves.offers):
            require(self.above_min + reserves.get_total("up") <= self.output_range * self.on)
        if reserves.has_offer("down"):
            require(reserves.get_total("down") <= self.above_min)
        if reserves.has_offer("up", offline=True):
            require(reserves.get_total("up", offline=True) <= self.max_output * (1 - self.on))

    def add_segment_limits(self) -> None:
        """Tighten the relaxation by applying the start-up and shut-down limits to each segment."""
        offset = np.zeros(self.horizon.periods)
        for segment, width in self.segments:
            startup_width, shutdown_width = (
                np.minimum(np.maximum(limit - offset, 0.0), width)
                for limit in (self.startup_range, self.shutdown_output_range)
            )
            amount = self._add_unreachable_output(segment, offset, width, ramps_down=True)
            self._add_upper_limit(amount, width, startup_width, shutdown_width)
            offset = offset + width

    def add_switching_floors(self) -> None:
        """Add the minimum output in the first and the last period of an on-interval."""
        for floor, indicator in (
            (self.unit.startup_floor, self.startup),
            (self.unit.shutdown_floor, self.next_shutdown),
        ):
            floor_above_min = self.horizon.spread(floor, 0.0) - self.min_output
            can_bind = floor_above_min > 0
            if can_bind.any():
                surplus = self.above_min - floor_above_min * indicator
                self.builder.require(surplus[can_bind] >= 0.0)

    def add_ramp_limits(self) -> None:
        """Limit the change of output, in the periods where a ramp limit can bind."""
        unit = self.unit
        ramp_up = self.ramp_up.copy()
        ramp_down = self.ramp_down.copy()
        initial = 0.0
        if unit.initial_on and unit.initial_output is not None:
            initial = unit.initial_output - self.min_output[0]
        elif unit.initial_on:
            ramp_up[0] = ramp_down[0] = np.inf

        # The bounds on `above_min` in the previous period, which is fixed before the horizon.
        previous_min = _shift_forward(0 * self.output_range, initial)
        previous_max = _shift_forward(self.output_range, initial)
        shutdown_range = _shift_forward(self.shutdown_output_range, initial)
        if unit.ramp_rule == "above_minimum":
            shutdown_range[0] = min(initial, ramp_down[0])
        else:
            min_output_increase = np.diff(self.min_output, prepend=self.min_output[0])
            ramp_up -= min_output_increase
            ramp_down += min_output_increase

        up_can_bind = ramp_up < self.output_range - previous_min
        down_can_bind = ramp_down < previous_max
        if not (up_can_bind | down_can_bind).any():
            return
        stays_on = self.on - self.startup
        increase = self.above_min - self.above_min.delayed(1, initial)
        # A shut-down from an initial output below the minimum increases `above_min` to zero.
        shutdown_increase = -np.minimum(previous_min, 0) * self.shutdown
        up_excess = increase + self.ramp_reserve - np.where(up_can_bind, ramp_up, 0) * stays_on
        up_excess = up_excess - self.startup_range * self.startup - shutdown_increase
        down_excess = self.reserves.get_ramp_sharing_total("down") - increase
        down_excess -= np.where(down_can_bind, ramp_down, 0) * stays_on
        down_excess -= shutdown_range * self.shutdown
        self.builder.require(up_excess[up_can_bind] <= 0.0, down_excess[down_can_bind] <= 0.0)

    def add_switching_costs(self) -> None:
        """Charge shut-downs and cold starts, less a discount if a hotter category applies."""
        unit = self.unit
        horizon = self.horizon
        self.builder.charge(unit.startup_cost_after(np.inf) * self.startup)
        self.builder.charge(unit.shutdown_cost * self.shutdown)
        # The initial downtime of a unit that has been off since before the horizon.
        downtime = np.inf if unit.initial_on or unit.initial_hours is None else unit.initial_hours
        if self.tight:
            self._match_startups_to_shutdowns(downtime)
            return
        downtimes = downtime + horizon.hours * np.arange(horizon.periods) + TIME_TOLERANCE_HOURS
        min_lag = self.min_down_periods
        min_downtime = 0.0
        discounted = Expression.of(0.0, horizon.periods)
        for category, colder in pairwise(unit.startup_costs):
            max_lag = horizon.covering(colder.hours_off) - 1
            applies_initially = (min_downtime <= downtimes) & (downtimes < colder.hours_off)
            selected = self.builder.variables(horizon.periods, upper=1.0)
            shutdowns = self.shutdown.window(min_lag, max_lag)
            self.builder.require(selected <= shutdowns + applies_initially.astype(float))
            self.builder.charge((category.cost - unit.startup_costs[-1].cost) * selected)
            discounted += selected
            min_lag = max(min_lag, max_lag + 1)
            min_downtime = colder.hours_off
        if len(unit.startup_costs) > 1:
            self.builder.require(discounted <= self.startup)

    def _match_startups_to_shutdowns(self, initial_downtime: float) -> None:
        """Discount a start-up by the shut-down that is matched to it (Knueven et al., 2020).

        In the relaxation of the categories, one fractional shut-down discounts several start-ups.
        """
        unit = self.unit
        periods = self.horizon.periods
        hours = self.horizon.hours * np.arange(periods)
        discounts, initial_discounts = unit.startup_cost_after(np.inf) - np.array(
            [list(map(unit.startup_cost_after, hours + start)) for start in (0, initial_downtime)]
        )
        matched_startups = matched_shutdowns = Expression.of(0.0, periods)
        lags = np.flatnonzero(discounts[self.min_down_periods :]) + self.min_down_periods
        for lag in lags.tolist():
            matches = self.builder.variables(periods, upper=np.where(hours >= hours[lag], 1.0, 0.0))
            self.builder.charge(-discounts[lag] * matches)
            matched_startups += matches
            matched_shutdowns += matches.delayed(-lag)
        if len(lags):
            self.builder.require(matched_shutdowns <= self.shutdown)
        if initial_discounts.any():
            matches = self.builder.variables(
                periods, upper=np.where(initial_discounts > 0, 1.0, 0.0)
            )
            self.builder.charge(-initial_discounts * matches)
            self.builder.require(matches.total() <= 1.0)
            matched_startups += matches
        if len(lags) or initial_discounts.any():
            self.builder.require(matched_startups <= self.startup)

    def _add_unreachable_output(
        self, amount: Expression, offset: Floats | float, width: Floats, *, ramps_down: bool
    ) -> Expression:
        """If `tight`, add to `amount` the MW of its range that a ramp trajectory cannot reach.

        The range is `width` MW wide, and begins `offset` MW above the minimum. The trajectories
        begin at a start-up and, with `ramps_down`, end at a shut-down. Together they are shorter
        than the minimum up time, so at most one of them passes through any period.
        """
        if not self.tight:
            return amount
        trajectories = [(self.startup_range, self.ramp_up, self.startup, 1)]
        if ramps_down:
            trajectories.append(
                (self.shutdown_output_range, self.ramp_down, self.next_shutdown, -1)
            )
        remaining_lags = min(self.min_up_periods - 2, self.horizon.periods)
        for first_range, ramp, indicator, direction in trajectories:
            max_first_output = first_range.max() + np.ptp(self.min_output) - offset
            for lag in range(1, remaining_lags + 1):
                unreachable = np.clip(width - max_first_output - lag * ramp.max(), 0.0, width)
                if not unreachable.any():
                    break
                amount += unreachable * indicator.delayed(direction * lag)
                remaining_lags -= 1
        return amount

    def _add_upper_limit(
        self, amount: Expression, limit: Floats, startup_limit: Floats, shutdown_limit: Floats
    ) -> None:
        """Require `amount <= limit * on`, with lower limits at a start-up or before a shut-down."""
        next_shutdown = self.next_shutdown
        startup_reduction = (limit - startup_limit) * self.startup
        shutdown_reduction = (limit - shutdown_limit) * next_shutdown
        capacity = limit * self.on
        if (
            self.min_up_periods > 1
            or (startup_limit == limit).all()
            or (shutdown_limit == limit).all()
        ):
            self.builder.require(amount <= capacity - startup_reduction - shutdown_reduction)
            return
        # In an on-interval of one period, only the smaller of the two limits applies.
        difference = startup_limit - shutdown_limit
        self.builder.require(
            amount <= capacity - startup_reduction - np.maximum(difference, 0) * next_shutdown,
            amount <= capacity - shutdown_reduction - np.maximum(-difference, 0) * self.startup,
        )

    def _compute_shutdown_bounds(self) -> Floats:
        """A shut-down in the first period needs an initial output within the shut-down limits."""
        unit = self.unit
        is_allowed = np.ones(self.horizon.periods)
        if unit.initial_on and unit.initial_output is not None:
            floor = self.horizon.spread(unit.shutdown_floor, 0.0)[0]
            limit = self.horizon.spread(unit.shutdown_limit)[0]
            tolerance = 1e-9 * (1 + unit.initial_output)
            is_allowed[0] = floor - tolerance <= unit.initial_output <= limit + tolerance
        return is_allowed

    def _add_segments(self) -> list[tuple[Expression, Floats]]:
        """Add the production cost, and return the output and the width of each curve segment."""
        curves = self.unit.curves(self.horizon)
        period_count = self.horizon.periods
        segment_count = max(len(curve.widths) for curve in curves)
        widths, slopes = np.zeros((2, segment_count, len(curves)))
        for t, curve in enumerate(curves):
            widths[: len(curve.widths), t] = curve.widths
            slopes[: len(curve.slopes), t] = curve.slopes
        base_costs = np.full(period_count, [curve.base for curve in curves])
        self.builder.charge(self.horizon.hours * base_costs * self.on)
        segments = []
        for width, slope in zip(widths, slopes, strict=True):
            segment = self.builder.variables(period_count, upper=width)
            self.builder.charge(self.horizon.hours * slope * segment)
            segments.append((segment, np.full(period_count, width)))
        return segments


def _shift_forward(values: Floats, first_value: float) -> Floats:
    return np.concatenate([[first_value], values[:-1]])


def add_curve_draw(
    builder: FormulationBuilder,
    unit: ThermalUnit,
    draw: Draw,
    series: Mapping[str, Expression],
    horizon: Horizon,
) -> Expression:
    """Return an amount per hour in the epigraph of `draw.curve`, which is zero when off.

    A lower bound suffices here and in `add_startup_draw`, as the draw's price is nonnegative.
    """
    on = series["on"]
    curves = draw.curves(unit.min_output, unit.max_output, horizon)
    intercepts, slopes = tabulate_lines(curves, horizon.periods)
    lines = [
        on * intercept + series["power"] * slope
        for intercept, slope in zip(intercepts, slopes, strict=True)
    ]
    if len(lines) == 1:
        return Expression.of(lines[0], horizon.periods)
    limits = map(horizon.spread, (unit.min_output, unit.max_output))
    end_values = np.array([intercepts + slopes * output for output in limits])
    lower = end_values.min(axis=(0, 1))
    upper = end_values.max(axis=(0, 1))
    amount = builder.variables(horizon.periods, lower=lower.clip(max=0), upper=upper.clip(min=0))
    builder.require(amount <= upper * on, *(amount >= line for line in lines))
    return amount


def add_startup_draw(
    builder: FormulationBuilder, unit: ThermalUnit, draw: Draw, on: Expression, horizon: Horizon
) -> Expression:
    """Return the amount per hour of `draw.per_start`, as one increment for each category."""
    periods = np.arange(horizon.periods)
    initial_downtime = 0.0 if unit.initial_on else horizon.spread(unit.initial_hours)
    max_downtimes = initial_downtime + horizon.hours * periods + TIME_TOLERANCE_HOURS
    increments = np.diff(draw.starts(len(unit.startup_costs)), prepend=0.0)
    amount = Expression.of(0.0, horizon.periods)
    for category in np.flatnonzero(increments).tolist():
        hours_off = unit.startup_costs[category].hours_off if category else 0.0
        recently_on = on.window(1, max(1, horizon.covering(hours_off)))
        initially_on = (max_downtimes < hours_off) | ((periods == 0) & unit.initial_on)
        applies = builder.variables(horizon.periods, upper=1.0)
        builder.require(applies >= on - recently_on - initially_on.astype(float), applies <= on)
        amount += increments[category] / horizon.hours * applies
    return amount
