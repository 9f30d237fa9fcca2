"""A thermal unit with Egret's regulation limits and ramp sharing between energy and reserves."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from attrs import evolve, frozen

from steadyprice.case import (
    Audit,
    Auditor,
    Horizon,
    Past,
    Place,
    Profile,
    ReserveOffer,
    Span,
    ThermalUnit,
    number,
    profile,
    records,
)
from steadyprice.formulation import Expression, Formulation, FormulationBuilder
from steadyprice_formats._collectors import format_spelling_hint
from steadyprice_formats._profiles import Floats
from steadyprice_formats.units import add_transition_variables, force_initial_commitment

_DIRECTIONS: tuple[Literal["up", "down"], ...] = ("up", "down")
_FEASIBILITY_TOL_MW = 1e-6


@frozen
class Service:
    """Additional rules for one of the unit's online `reserves`.

    Attributes:
        series: The series of the offer.
        regulates: Whether the unit provides it only while regulating.
        ramp_share: MW of the period's ramp limit that each MW of reserve uses.
        averaged: Whether `ramp_share` applies to the mean of the current and previous reserve.
        initial: The reserve in MW before the first period. If None, that period is not averaged.
    """

    series: str
    regulates: bool = False
    ramp_share: float = number(0.0, least=0)
    averaged: bool = False
    initial: float | None = number(None, least=0)


class _RampUsage(NamedTuple):
    """The coefficients of an offer's current and previous MW in each period's ramp constraint."""

    series: str
    direction: Literal["up", "down"]
    current_weight: Floats
    previous_weight: Floats
    initial: float


@frozen(kw_only=True)
class ServiceUnit(ThermalUnit):
    """A thermal unit that regulates only within a band, or whose reserves use its ramp limits.

    The schedule also has the series `regulating`. Ramps follow the rule `output`. In a start-up
    period, the output above the minimum must cover the ramp usage of the downward reserves. In the
    period before a shut-down, it must cover that of the averaged upward reserves, and the usage of
    the averaged downward reserves counts against `shutdown_limit`.

    Attributes:
        services: The offers to which these rules apply.
        regulation_low: Minimum MW of power minus downward reserve, while regulating.
        regulation_high: Maximum MW of power plus upward reserve, while regulating.
        regulation_cost: Cost per hour of regulating.
        must_regulate: 1 in the periods in which the unit must regulate.
    """

    services: tuple[Service, ...] = records()
    regulation_low: Profile | None = profile(None, least=0)
    regulation_high: Profile | None = profile(None, least=0)
    regulation_cost: Profile = profile(0.0, least=0)
    must_regulate: Profile = profile(0.0, least=0, most=1)

    keeps_draws: ClassVar[bool] = True

    def validate(self, place: Place) -> None:
        """Also check the services and the regulation band."""
        super().validate(place)
        offered_series = [offer.series for offer in self.reserves if not offer.offline]
        for position, service in enumerate(self.services, start=1):
            if service.series not in offered_series:
                problem = (
                    "which is not among its "
                    f"reserves{format_spelling_hint(service.series, offered_series)}"
                )
                place.fail(f"services[{position}].series", f'is "{service.series}", {problem}')
        ascending_fields = ("min_output", "regulation_low", "regulation_high", "max_output")
        for lower, upper in pairwise(ascending_fields):
            place.check_order(lower, getattr(self, lower), upper, getattr(self, upper))
        if self.ramp_rule != "output":
            place.fail("ramp_rule", f"is {self.ramp_rule}, but this unit kind supports only output")

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return the thermal MILP, with one more binary per period if the unit can regulate."""
        base = super().formulate(horizon)
        builder = FormulationBuilder(base)
        on = base.series["on"]
        reserves = {}  # The MW that each series gets while the unit is committed.
        for offer in self._list_online_offers():
            total = base.series[self._get_schedule_key(offer.series)]
            reserves[offer.series] = total
            for offline_offer in self.reserves:
                if offline_offer.offline and offline_offer.series == offer.series:
                    limit = horizon.spread(offline_offer.limit)
                    max_offline = np.minimum(limit, horizon.spread(self.max_output))
                    online = builder.variables(
                        horizon.periods, upper=self._get_output_range(horizon)
                    )
                    builder.require(online >= total - max_offline * (1 - on))
                    reserves[offer.series] = online
        regulating = self._add_regulation_constraints(builder, base.series, reserves, horizon)
        if any(service.ramp_share for service in self.services):
            self._add_ramp_constraints(builder, base.series, reserves, horizon)
        return builder.build([], {"regulating": regulating})

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
        """Also check `regulating` and the ramp usage of the reserves."""
        thermal_audit = super().audit(schedule, horizon)
        get_series = Auditor(schedule, horizon).series
        auditor = Auditor(schedule, horizon)
        on = get_series("on") > 0.5
        power = get_series("power")
        offers = self._list_online_offers()
        reserves = {
            offer.series: on * get_series(self._get_schedule_key(offer.series)) for offer in offers
        }
        state = auditor.series("regulating")
        regulating = state > 0.5
        auditor.equal("regulating", state, "0 or 1 while on", (regulating & on).astype(float))
        auditor.at_least("regulating", state, "must_regulate", horizon.spread(self.must_regulate))
        for service in (service for service in self.services if service.regulates):
            nonregulating_reserve = reserves[service.series] * ~regulating
            auditor.at_most(
                f'reserve "{service.series}"',
                nonregulating_reserve,
                "zero while not regulating",
                0.0,
            )
        up_reserve, down_reserve = self._sum_by_direction(reserves)
        band_min = np.where(regulating, horizon.spread(self.regulation_low, -np.inf), -np.inf)
        band_max = np.where(regulating, horizon.spread(self.regulation_high), np.inf)
        auditor.at_least(
            "power less downward reserve", power - down_reserve, "regulation_low", band_min
        )
        auditor.at_most("power plus reserve", power + up_reserve, "regulation_high", band_max)
        if any(service.ramp_share for service in self.services):
            self._audit_ramps(auditor, on.astype(float), power, reserves, horizon)
        assert thermal_audit.period_costs is not None
        regulation_costs = horizon.hours * horizon.spread(self.regulation_cost) * regulating
        costs = thermal_audit.period_costs + regulation_costs
        violations = thermal_audit.violations + auditor.finish(0.0, []).violations
        return evolve(
            thermal_audit, cost=float(costs.sum()), period_costs=costs, violations=violations
        )

    def carry(self, span: Span, past: Past) -> Self:
        """Also carry the last reserves, which use the next ramp and may forbid a shut-down."""
        unit = super().carry(span, past)
        if not span.start or not any(service.ramp_share for service in self.services):
            return unit
        last_reserves = {
            service.series: unit.initial_on
            * max(float(past[self._get_schedule_key(service.series)][-1]), 0.0)
            for service in self.services
        }
        services = tuple(
            evolve(service, initial=last_reserves[service.series]) for service in unit.services
        )
        unit = evolve(unit, services=services)
        if not unit.initial_on:
            return unit
        ramp_usage = dict.fromkeys(_DIRECTIONS, 0.0)
        for usage in unit._compute_ramp_usages(span.horizon):
            ramp_usage[usage.direction] += usage.previous_weight[0] * usage.initial
        power = past["power"][-1]
        spread = span.whole.spread
        min_output, shutdown_limit = (
            spread(limit)[span.start - 1] for limit in (self.min_output, self.shutdown_limit)
        )
        lower_violation = min_output + ramp_usage["up"] - power
        upper_violation = power + ramp_usage["down"] - shutdown_limit
        may_stop = max(lower_violation, upper_violation) <= _FEASIBILITY_TOL_MW
        return unit if may_stop else force_initial_commitment(unit, span, [True])

    def _add_regulation_constraints(
        self,
        builder: FormulationBuilder,
        series: Mapping[str, Expression],
        reserves: Mapping[str, Expression],
        horizon: Horizon,
    ) -> Expression:
        on = series["on"]
        power = series["power"]
        spread = horizon.spread
        offers = {offer.series: offer for offer in self._list_online_offers()}
        regulation_series = [service.series for service in self.services if service.regulates]
        if not regulation_series and not np.any(self.must_regulate):
            return Expression.of(0.0, horizon.periods)
        must_regulate = np.ceil(spread(self.must_regulate))
        regulating = builder.variables(
            horizon.periods, lower=must_regulate, upper=1.0, integer=True
        )
        builder.charge(horizon.hours * spread(self.regulation_cost) * regulating)
        for name in regulation_series:
            limit = np.minimum(spread(offers[name].limit), self._get_output_range(horizon))
            builder.require(reserves[name] <= limit * regulating)
        min_output = spread(self.min_output)
        max_output = spread(self.max_output)
        lower_margin = (spread(self.regulation_low, 0.0) - min_output).clip(0.0)
        upper_margin = (max_output - spread(self.regulation_high)).clip(0.0)
        up_reserve, down_reserve = self._sum_by_direction(reserves)
        builder.require(
            regulating <= on,
            power - down_reserve >= min_output * on + lower_margin * regulating,
            power + up_reserve <= max_output * on - upper_margin * regulating,
        )
        return regulating

    def _add_ramp_constraints(
        self,
        builder: FormulationBuilder,
        series: Mapping[str, Expression],
        reserves: Mapping[str, Expression],
        horizon: Horizon,
    ) -> None:
        on = series["on"]
        min_output = horizon.spread(self.min_output)
        start, stop = add_transition_variables(builder, on, self.initial_on)
        was_on = on.delayed(1, float(self.initial_on))
        previous_min = np.append(0.0, min_output[:-1])
        above_min = series["power"] - min_output * on
        output_change = above_min - above_min.delayed(1, self.initial_output or 0.0)
        ramp_usage = {"up": output_change, "down": -output_change}
        for usage in self._compute_ramp_usages(horizon):
            current = reserves[usage.series]
            previous = current.delayed(1, usage.initial)
            ramp_usage[usage.direction] += (
                usage.current_weight * current + usage.previous_weight * previous
            )
        big_m = np.max(self.max_output) * (2 + sum(service.ramp_share for service in self.services))
        ramp_up, ramp_down, startup_limit, shutdown_limit = np.minimum(
            self._get_ramp_limits(horizon), big_m
        )
        shutdown_limit = np.append(shutdown_limit[0], shutdown_limit[:-1])
        startup_term = (startup_limit - previous_min - ramp_up) * start
        shutdown_term = (shutdown_limit - min_output - ramp_down) * stop
        max_increase = (ramp_up + previous_min - min_output) * on + startup_term
        max_decrease = (ramp_down + min_output - previous_min) * was_on + shutdown_term
        constrained_periods = slice(int(self.initial_on and self.initial_output is None), None)
        builder.require(
            (ramp_usage["up"] - max_increase)[constrained_periods] <= 0.0,
            (ramp_usage["down"] - max_decrease)[constrained_periods] <= 0.0,
        )

    def _audit_ramps(
        self,
        auditor: Auditor,
        on: Floats,
        power: Floats,
        reserves: dict[str, Floats],
        horizon: Horizon,
    ) -> None:
        previous_power = np.append(self.initial_output or 0.0, power[:-1])
        was_on = np.append(self.initial_on, on[:-1])
        ramp_usage = {"up": power - previous_power, "down": previous_power - power}
        for usage in self._compute_ramp_usages(horizon):
            current = reserves[usage.series]
            previous = np.append(usage.initial, current[:-1])
            ramp_usage[usage.direction] += (
                usage.current_weight * current + usage.previous_weight * previous
            )
        ramp_up, ramp_down, startup_limit, shutdown_limit = self._get_ramp_limits(horizon)
        min_output = horizon.spread(self.min_output)
        transitions = [on * was_on > 0, on > was_on, on < was_on]
        max_change = {
            "up": np.select(
                transitions, [ramp_up, startup_limit, -np.append(0.0, min_output[:-1])], np.inf
            ),
            "down": np.select(
                transitions,
                [ramp_down, -min_output, np.append(shutdown_limit[0], shutdown_limit[:-1])],
                np.inf,
            ),
        }
        for direction, change in zip(_DIRECTIONS, ("rise", "fall"), strict=True):
            if self.initial_on and self.initial_output is None:
                max_change[direction][0] = np.inf
            auditor.at_most(
                f"{change} plus the reserves' ramp usage",
                ramp_usage[direction],
                "its limit",
                max_change[direction],
            )

    def _list_online_offers(self) -> list[ReserveOffer]:
        return [offer for offer in self.reserve_offers() if not offer.offline]

    def _sum_by_direction(self, reserves: Mapping[str, Any]) -> list[Any]:
        """Return the upward and the downward total of arrays or expressions by series."""
        offers = self._list_online_offers()
        return [
            sum(reserves[offer.series] for offer in offers if offer.has_direction(direction))
            for direction in _DIRECTIONS
        ]

    def _compute_ramp_usages(self, horizon: Horizon) -> list[_RampUsage]:
        services = {service.series: service for service in self.services}
        usages = []
        for offer in self._list_online_offers():
            service = services.get(offer.series, Service(offer.series))
            has_previous = (np.arange(horizon.periods) > 0) | (service.initial is not None)
            previous_weight = has_previous * service.averaged * service.ramp_share / 2
            current_weight = max(service.ramp_share, offer.shares_ramp) - previous_weight
            initial = service.initial or 0.0
            usages += [
                _RampUsage(offer.series, direction, current_weight, previous_weight, initial)
                for direction in _DIRECTIONS
                if offer.has_direction(direction)
            ]
        return usages

    def _get_ramp_limits(self, horizon: Horizon) -> Floats:
        """Return ramp-up, ramp-down, start-up and shut-down limits in MW, of shape (4, periods)."""
        ramps = [horizon.hours * horizon.spread(ramp) for ramp in (self.ramp_up, self.ramp_down)]
        return np.array([*ramps, *map(horizon.spread, (self.startup_limit, self.shutdown_limit))])

    def _get_output_range(self, horizon: Horizon) -> Floats:
        return horizon.spread(self.max_output) - horizon.spread(self.min_output)

    def _get_schedule_key(self, series: str) -> str:
        return "reserve" if series == self.reserve else f"reserve:{series}"
