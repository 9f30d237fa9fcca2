"""The data of a thermal unit, and its validation."""

from collections.abc import Hashable, Mapping
from itertools import pairwise, starmap
from typing import Literal, Self

import attrs
import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats, Mask
from steadyprice.case.balance import get_energy_series, is_energy
from steadyprice.case.fields import (
    Place,
    Records,
    check_boolean,
    exceeds_limit,
    number,
    profile,
    records,
)
from steadyprice.case.horizon import (
    TIME_TOLERANCE_HOURS,
    Horizon,
    Past,
    Profile,
    Span,
    get_period_value,
)
from steadyprice.case.units.base import (
    Change,
    Offer,
    Reasons,
    build_identity_key,
    is_data_only_subclass,
)
from steadyprice.case.units.curves import (
    CostPoint,
    Curve,
    CurveData,
    build_convex_curve,
    compute_envelope_error,
    expand_curve_data,
    find_curve_error,
)
from steadyprice.case.units.draws import Draw, DrawingUnit
from steadyprice.case.units.reserves import (
    ReserveOffer,
    list_offer_extensions,
    list_offered_series,
    validate_offers,
)
from steadyprice.case.verification import Audit, Auditor
from steadyprice.formulation import Expression, Formulation, FormulationBuilder

type Forced = bool | tuple[bool | None, ...] | None

_NONCONVEX_CURVE_NOTE = (
    "the cost curve is not convex. Schedules are costed on the curve itself, "
    "but prices, bounds and exported models use its convex envelope"
)


@frozen
class StartupCost:
    """A start-up category, such as a hot, warm or cold start.

    Attributes:
        hours_off: The downtime from which the category applies. The first category also applies
            to any shorter downtime.
        cost: In currency per start-up.
    """

    hours_off: float = number(least=0)
    cost: float = number()


def _convert_forced(value: Forced | list[bool | None] | Mask) -> Forced:
    states = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return tuple(states) if isinstance(states, list) else states


@frozen(kw_only=True)
class ThermalUnit(DrawingUnit):
    """A committable generator with start-up costs, ramp limits and minimum up and down times.

    Durations are rounded up to whole periods. A limit of None is no limit.

    Attributes:
        max_output: The maximum of power plus reserve when on, in MW.
        min_output: The minimum stable output when on, in MW.
        cost_curve: The production cost by increasing output, covering the output limits. Pricing
            uses the convex envelope of a nonconvex curve.
        startup_costs: The categories from the hottest start to the coldest, at nondecreasing cost.
        shutdown_cost: In currency per shut-down.
        ramp_up: The limit on the increase of power plus reserve into each period, in MW/h.
        ramp_down: The limit on the decrease of power into each period, in MW/h.
        ramp_rule: With `output`, ramp limits apply to the output between two periods that are both
            on. With `above_minimum`, the rule of pglib-uc, they apply to the output above the
            minimum, which is zero when off, so they also restrict start-ups and shut-downs.
        startup_limit: The maximum of power plus reserve in the first period on, in MW.
        shutdown_limit: The maximum of power plus reserve in the last period on, in MW.
        shutdown_limits_reserve: If false, `shutdown_limit` applies to the power alone.
        startup_floor: The minimum power in the first period on, in MW.
        shutdown_floor: The minimum power in the last period on, in MW.
        min_up: The minimum up time, in hours.
        min_down: The minimum down time, in hours.
        initial_on: Whether the unit is on before the first period.
        initial_hours: The hours already spent in that state. None is longer than any limit.
        initial_output: The output before the first period if on, in MW. With None, no ramp or
            shut-down limit applies at the start. The period before the first has the first's
            limits.
        forced: True for must-run, False for an outage, and None for neither: one value, or one for
            each period.
        reserve: The upward reserve series to which the unit offers all of its headroom at no cost,
            or None.
        reserves: Other reserve offers. A spinning offer to the same series replaces `reserve`.
            Those with `shares_ramp` count against every limit that `reserve` does.
        bus: The unit's bus, if the case has a network.
        offline_consumption: The MW that the unit takes from its bus while it is off. It is not
            part of the schedule's `power`.
    """

    max_output: Profile = profile(least=0)
    min_output: Profile = profile(0.0, least=0)
    cost_curve: Records[CostPoint] = records(attrs.NOTHING)
    startup_costs: Records[StartupCost] = records()
    shutdown_cost: float = number(0.0)
    ramp_up: Profile | None = profile(None, least=0)
    ramp_down: Profile | None = profile(None, least=0)
    ramp_rule: Literal["output", "above_minimum"] = "output"
    startup_limit: Profile | None = profile(None, least=0)
    shutdown_limit: Profile | None = profile(None, least=0)
    shutdown_limits_reserve: bool = True
    startup_floor: Profile | None = profile(None, least=0)
    shutdown_floor: Profile | None = profile(None, least=0)
    min_up: float = number(0.0, least=0)
    min_down: float = number(0.0, least=0)
    initial_on: bool = False
    initial_hours: float | None = number(None, least=0)
    initial_output: float | None = number(None, least=0)
    forced: Forced = field(default=None, converter=_convert_forced)
    reserve: str | None = "reserve"
    reserves: Records[ReserveOffer] = records()
    bus: str | None = None
    offline_consumption: Profile = profile(0.0, least=0)

    @property
    def ports(self) -> tuple[str, ...]:
        """Energy at the unit's bus, then the offered reserves, then the series of its draws."""
        energy = get_energy_series(self.bus)
        if self.reserves:
            return self._append_draw_ports(energy, *list_offered_series(self.reserve_offers()))
        return self._append_draw_ports(energy, *(() if self.reserve is None else (self.reserve,)))

    def reserve_offers(self) -> tuple[ReserveOffer, ...]:
        """Return `reserves`, followed by `reserve` as an offer unless one of them replaces it."""
        is_replaced = any(o.series == self.reserve and not o.offline for o in self.reserves)
        if self.reserve is None or is_replaced:
            return tuple(self.reserves)
        return (*self.reserves, ReserveOffer(series=self.reserve))

    def extensions(self) -> tuple[str, ...]:
        """Return the extensions of `reserves`, and `offline_consumption` if it is set."""
        names = list_offer_extensions(self.reserves)
        return (*names, "offline_consumption") if self.offline_consumption else names

    def curves(self, horizon: Horizon) -> list[Curve]:
        """Return the convex cost curve of each period, or only one if it is constant."""
        return list(starmap(build_convex_curve, self._expand_curve(horizon)))

    def envelope_errors(self, horizon: Horizon) -> list[float]:
        """Return the largest gap between each of `curves` and the true cost, in currency/h."""
        return list(starmap(compute_envelope_error, self._expand_curve(horizon)))

    def startup_cost_after(self, hours_off: float) -> float:
        """Return the start-up cost after a downtime in hours, which may be infinite."""
        downtime = hours_off + TIME_TOLERANCE_HOURS
        applicable = [category for category in self.startup_costs if category.hours_off <= downtime]
        return (applicable or self.startup_costs[:1] or [StartupCost(0.0, 0.0)])[-1].cost

    def initial_hold(self, horizon: Horizon) -> int:
        """Return the number of periods of minimum up or down time that remain at the start."""
        if self.initial_hours is None:
            return 0
        min_hours = self.min_up if self.initial_on else self.min_down
        return min(horizon.covering(min_hours - self.initial_hours), horizon.periods)

    def allowed_states(self, horizon: Horizon) -> tuple[Mask, Mask]:
        """Return the masks (must be on, may be on) that `forced` and `initial_hold` imply."""
        forced = np.full(horizon.periods, np.array(self.forced, float))
        is_fixed = np.arange(horizon.periods) < self.initial_hold(horizon)
        must_run = (forced == 1) | (is_fixed & self.initial_on)
        may_run = (forced != 0) & ~(is_fixed & (not self.initial_on))
        return must_run, may_run

    def validate(self, place: Place) -> None:
        """Check the fields, the cost curve, the start-up categories and the initial state."""
        for name, record_type in (("cost_curve", CostPoint), ("startup_costs", StartupCost)):
            for record in getattr(self, name):
                if not isinstance(record, record_type):
                    expected = f"{record_type.__name__} records"
                    place.fail(name, f"may hold only {expected}, not {record!r:.60}")
        super().validate(place)
        place.check_order("min_output", self.min_output, "max_output", self.max_output)
        self._validate_curve(place)
        self._validate_nonnumeric_fields(place)
        if self.reserves:
            validate_offers(self.reserves, place, can_be_off=True, supports_output_fraction=True)
        for hotter, colder in pairwise(self.startup_costs):
            if colder.hours_off <= hotter.hours_off or colder.cost < hotter.cost:
                place.fail("startup_costs", "must rise in hours_off, and may not fall in cost")
        if self.initial_output and not self.initial_on:
            place.fail("initial_output", f"is {self.initial_output:g} MW, but initial_on is false")
        self._warn_if_cannot_switch(
            place, "start", "startup", self.startup_floor, self.startup_limit
        )
        self._warn_if_cannot_switch(
            place, "stop once it runs", "shutdown", self.shutdown_floor, self.shutdown_limit
        )

    def offers(self, horizon: Horizon) -> tuple[Offer, ...]:
        """Offer the capacity at the full-load average cost."""
        full_load = self.cost_curve[-1]
        output = get_period_value(full_load.output, 0)
        price = get_period_value(full_load.cost, 0) / output if output > 0 else 0.0
        may_start = self.startup_costs and not self.forced
        start_cost = max(self.startup_costs[-1].cost, 0.0) if may_start else 0.0
        if self.forced is None and not (self.initial_hold(horizon) or self.offline_consumption):
            return (Offer(price, 0.0, self.max_output, start_cost),)
        if self.forced is True and self.initial_on:
            return (Offer(price, self.min_output, self.max_output, start_cost),)
        must_run, may_run = self.allowed_states(horizon)
        offline_output = 0.0 - horizon.spread(self.offline_consumption)
        lower = np.where(must_run, horizon.spread(self.min_output), offline_output)
        upper = np.where(may_run, horizon.spread(self.max_output), offline_output)
        return (Offer(price, tuple(lower.tolist()), tuple(upper.tolist()), start_cost),)

    def likeness(self) -> Hashable:
        """Return all fields except the name, labels, and any text that a subclass adds."""
        return build_identity_key(self, ThermalUnit)

    def optional_ports(self) -> tuple[str, ...]:
        """Return the reserve ports, unless a subclass may have changed the formulation."""
        if is_data_only_subclass(type(self), ThermalUnit):
            return self.without_draws.ports[1:]
        return ()

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return a tight MILP whose only integer variables are `on`, by period."""
        from steadyprice.case.units.thermal.formulation import formulate_thermal

        return self._add_draws(formulate_thermal(self.without_draws, horizon), horizon)

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
        """Check `on`, `power`, `reserve`, and `reserve:<series>` for each of `reserves`."""
        from steadyprice.case.units.thermal.verification import audit_thermal

        audit = audit_thermal(self.without_draws, schedule, horizon)
        return self._audit_draws(audit, schedule, horizon)

    def give_reasons(self, change: Change, horizon: Horizon) -> Reasons:
        """Split the marginal cost into running, no-load, start-up and shut-down costs."""
        from steadyprice.case.units.thermal.cost_breakdown import break_down_cost

        return break_down_cost(self, change, horizon)

    def carry(self, span: Span, past: Past) -> Self:
        """Continue from the last commitment state, its duration and the last output."""
        from steadyprice.case.units.thermal.rolling import carry_thermal

        return carry_thermal(self, span, past)

    def why_infeasible(self, horizon: Horizon) -> str | None:
        """Name the first period in which no state is reachable, and the limits that prevent it."""
        from steadyprice.case.units.thermal.infeasibility import diagnose_infeasibility

        return diagnose_infeasibility(self, horizon)

    def typical_rate(self, draw: Draw) -> float:
        """Estimate a draw per MWh at full load, with a start-up spread over one hour."""
        rate = super().typical_rate(draw)
        if not draw.is_curved:
            return rate
        amounts = (draw.per_start, *(point.amount for point in draw.curve))
        max_amount = max(np.abs(amount).max() for amount in amounts)
        return rate + float(max_amount / (np.max(self.max_output) or 1.0))

    def _check_nonlinear_draw(self, draw: Draw, context: Place, path: str) -> None:
        draw.check_curve(context, path, self.min_output, self.max_output)
        draw.check_starts(context, path, len(self.startup_costs))

    def _formulate_draw(
        self,
        builder: FormulationBuilder,
        draw: Draw,
        series: Mapping[str, Expression],
        horizon: Horizon,
    ) -> Expression:
        from steadyprice.case.units.thermal.formulation import add_curve_draw, add_startup_draw

        amount = super()._formulate_draw(builder, draw, series, horizon)
        if draw.curve:
            amount += add_curve_draw(builder, self, draw, series, horizon)
        if draw.per_start:
            amount += add_startup_draw(builder, self, draw, series["on"], horizon)
        return amount

    def _compute_draw(self, auditor: Auditor, draw: Draw, horizon: Horizon) -> Floats:
        from steadyprice.case.units.thermal import verification

        amount = super()._compute_draw(auditor, draw, horizon)
        if draw.is_curved:
            on = auditor.series("on") > 0.5
            power = auditor.series("power")
            amount += verification.compute_curve_draw(self, draw, on, power, horizon)
            amount += verification.compute_startup_draw(self, draw, on, horizon)
        return amount

    def _expand_curve(self, horizon: Horizon) -> list[CurveData]:
        points = [(point.output, point.cost) for point in self.cost_curve]
        return expand_curve_data(points, self.min_output, self.max_output, horizon)

    def _validate_curve(self, context: Place) -> None:
        if not self.cost_curve:
            context.fail("cost_curve", "is empty; expected at least one point")
        horizon = context.horizon
        curves = self._expand_curve(horizon)
        for period, curve in enumerate(curves):
            if problem := find_curve_error(*curve):
                location = f" (in {horizon.describe(period)})" if len(curves) > 1 else ""
                context.fail("cost_curve", problem + location)
        if error := sum(starmap(compute_envelope_error, curves)):
            total_hours = horizon.hours * horizon.periods
            context.simplify(_NONCONVEX_CURVE_NOTE, error / len(curves) * total_hours)

    def _validate_nonnumeric_fields(self, context: Place) -> None:
        if self.ramp_rule not in ("output", "above_minimum"):
            context.fail("ramp_rule", f"is {self.ramp_rule!r}; expected output or above_minimum")
        check_boolean(context, "initial_on", self.initial_on)
        check_boolean(context, "shutdown_limits_reserve", self.shutdown_limits_reserve)
        series = self.reserve
        if series is not None and (not isinstance(series, str) or is_energy(series)):
            expected = "the name of a reserve balance, or null"
            context.fail("reserve", f"is {series!r}; expected {expected}")
        forced = self.forced if isinstance(self.forced, tuple) else (self.forced,)
        if not all(state is None or isinstance(state, bool) for state in forced):
            context.fail("forced", "may hold only true, false and null")
        period_count = context.horizon.periods
        if isinstance(self.forced, tuple) and len(forced) != period_count:
            context.fail("forced", f"has {len(forced)} values for {period_count} periods")

    def _warn_if_cannot_switch(
        self, context: Place, verb: str, prefix: str, floor: Profile | None, limit: Profile | None
    ) -> None:
        """Warn if no period has an output within both `<prefix>_floor` and `<prefix>_limit`."""
        min_output = self.min_output
        if floor is None and (
            limit is None
            or (isinstance(limit, float) and isinstance(min_output, float) and limit >= min_output)
        ):
            return
        limits = (min_output, floor or 0.0, self.max_output, np.inf if limit is None else limit)
        lowers, uppers = np.reshape(np.broadcast_arrays(*limits), (2, 2, -1))
        is_available = uppers[0] > 0
        can_switch = is_available & ~exceeds_limit(lowers.max(axis=0), uppers.min(axis=0))
        if can_switch.any() or not is_available.any() or (self.forced is True and self.initial_on):
            return
        t = int(np.argmax(is_available))
        lower_field = ("min_output", f"{prefix}_floor")[lowers[:, t].argmax()]
        upper_field = ("max_output", f"{prefix}_limit")[uppers[:, t].argmin()]
        values = f"{uppers[:, t].min():.9g} against {lowers[:, t].max():.9g} MW"
        message = f"{upper_field} is below {lower_field}, so it can never {verb} ({values})"
        context.warn(verb, message)


def broadcast_forced(unit: ThermalUnit, horizon: Horizon) -> tuple[bool | None, ...]:
    """Return `unit.forced` with one entry for each period."""
    return unit.forced if isinstance(unit.forced, tuple) else (unit.forced,) * horizon.periods
