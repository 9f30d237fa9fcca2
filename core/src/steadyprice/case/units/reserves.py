"""Reserve offers of any unit kind: their data, validation, formulation and verification."""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import frozen

from steadyprice.annotations import get_literal_values
from steadyprice.arrays import Floats
from steadyprice.case.balance import Direction
from steadyprice.case.fields import Place, check_boolean, number, profile
from steadyprice.case.horizon import Horizon, Profile
from steadyprice.case.verification import Auditor
from steadyprice.errors import format_suggestion
from steadyprice.formulation import Expression, FormulationBuilder


@frozen(kw_only=True)
class ReserveOffer:
    """A unit's offer to one reserve product. Its offers in one direction share its headroom.

    Attributes:
        series: The name of the reserve's balance.
        direction: `up` for the ability to supply more, and `down` to supply less. Each MW of a
            `symmetric` offer counts in both directions, and is paid once.
        limit: The maximum in MW of this offer plus the offers nested `within` it, or None.
        price: In currency per MW and hour.
        offline: Whether it is non-spinning reserve, provided while the unit is off.
        shares_ramp: Whether it counts, with the change of output, against the unit's ramp,
            start-up and shut-down limits. If not, only `limit` restricts it.
        within: The series of a slower offer of the same unit, whose `limit` includes this one.
        hours: The duration for which a storage unit must be able to sustain it. None is one period.
        output_fraction: A second limit on the same MW as `limit`, as a fraction of the unit's
            output, or None.
    """

    series: str
    direction: Direction = "up"
    limit: Profile | None = profile(None, least=0)
    price: Profile = profile(0.0, least=0)
    offline: bool = False
    shares_ramp: bool = True
    within: str | None = None
    hours: float | None = number(None, least=0)
    output_fraction: Profile | None = profile(None, least=0)

    def has_direction(self, direction: Direction) -> bool:
        """Return whether the offer uses the unit's headroom in `direction`."""
        return self.direction in (direction, "symmetric")


def list_offer_extensions(offers: Sequence[ReserveOffer]) -> tuple[str, ...]:
    """Return the `Unit.extensions` that a unit's field `reserves` requires."""
    if not offers:
        return ()
    names = ["reserves"]
    if any(offer.direction == "symmetric" for offer in offers):
        names.append("symmetric_reserves")
    if any(offer.output_fraction is not None for offer in offers):
        names.append("output_fraction")
    return tuple(names)


def list_offered_series(offers: Sequence[ReserveOffer]) -> tuple[str, ...]:
    """Return the distinct series of some offers, in order of first appearance."""
    return tuple(dict.fromkeys(offer.series for offer in offers))


def get_schedule_key(series: str, default_series: str | None = None) -> str:
    """Return a reserve's name in a schedule. `default_series` is the unit's field `reserve`."""
    return "reserve" if series == default_series else f"reserve:{series}"


def get_split_schedule_key(offer: ReserveOffer) -> str:
    """Return an offer's name in the schedule of a unit that can be partly on and partly off."""
    return f"offline_reserve:{offer.series}" if offer.offline else f"reserve:{offer.series}"


class ReserveAllocation[Amount: (Expression, Floats)]:
    """The MW of each of a unit's reserve offers by period, as variables or as values."""

    def __init__(self, offers: Sequence[ReserveOffer], amounts: list[Amount], zero: Amount) -> None:
        self.offers: Sequence[ReserveOffer] = offers
        self.amounts: list[Amount] = amounts
        self._zero: Amount = zero

    def has_offer(self, direction: Direction, *, offline: bool = False) -> bool:
        """Return whether there is a spinning, or an offline, offer in a direction."""
        return any(self._match_offers(direction, offline))

    def get_total(self, direction: Direction, *, offline: bool = False) -> Amount:
        """Return the total spinning, or offline, reserve in a direction."""
        return self.compute_weighted_sum(self._match_offers(direction, offline))

    def get_ramp_sharing_total(self, direction: Direction) -> Amount:
        """Return the spinning reserve in a direction that counts against the ramp limits."""
        return self.compute_weighted_sum(
            [o.has_direction(direction) and o.shares_ramp and not o.offline for o in self.offers]
        )

    def compute_weighted_sum(self, weights: Sequence[float]) -> Amount:
        """Return the sum of the amounts, with one weight for each offer."""
        total = self._zero
        for weight, amount in zip(weights, self.amounts, strict=True):
            if weight:
                total = total + float(weight) * amount
        return total

    def group_by_series(self) -> dict[str, Amount]:
        """Return the total of each series, in the order of the unit's ports."""
        return {
            series: self.compute_weighted_sum([offer.series == series for offer in self.offers])
            for series in list_offered_series(self.offers)
        }

    def group_by_schedule_key(self, default_series: str | None = None) -> dict[str, Amount]:
        """Return the total of each series under its `get_schedule_key`."""
        totals = self.group_by_series().items()
        return {get_schedule_key(series, default_series): total for series, total in totals}

    def iterate_limited_offers(self, field: str = "limit") -> Iterator[tuple[ReserveOffer, Amount]]:
        """Yield each offer whose `field` is set, with the sum of it and the offers nested in it."""
        for offer in self.offers:
            if getattr(offer, field) is not None:
                is_included = [
                    other is offer or offer in self._iterate_enclosing_offers(other)
                    for other in self.offers
                ]
                yield offer, self.compute_weighted_sum(is_included)

    def _match_offers(self, direction: Direction, offline: bool) -> list[bool]:
        return [o.has_direction(direction) and o.offline == offline for o in self.offers]

    def _iterate_enclosing_offers(self, offer: ReserveOffer) -> Iterator[ReserveOffer]:
        offers_by_key = {(other.series, other.offline): other for other in self.offers}
        while offer.within is not None:
            offer = offers_by_key[offer.within, offer.offline]
            yield offer


def add_reserves(
    builder: FormulationBuilder,
    offers: Sequence[ReserveOffer],
    horizon: Horizon,
    max_spinning: Floats,
    on: Expression | None = None,
    max_offline: Floats | float = 0.0,
    output: Expression | None = None,
) -> ReserveAllocation[Expression]:
    """Add a variable for each offer and period, with its price and its limit.

    The caller constrains the totals by the unit's headroom.

    Args:
        builder: The builder of the unit's formulation.
        offers: The unit's offers.
        horizon: The periods.
        max_spinning: An upper bound on any spinning offer, in MW by period.
        on: The commitment variables, if the unit has them. They tighten the limits.
        max_offline: An upper bound on any offline offer, in MW.
        output: The MW by period to which `output_fraction` applies. With None, the caller calls
            `add_output_fraction_limits` if its kind supports that field.
    """
    amounts = []
    for offer in offers:
        capacity = max_offline if offer.offline else max_spinning
        upper = np.minimum(horizon.spread(offer.limit), capacity)
        amounts.append(builder.variables(horizon.periods, upper=upper))
        if offer.price:
            builder.charge(horizon.hours * horizon.spread(offer.price) * amounts[-1])
    allocation = ReserveAllocation(offers, amounts, Expression.of(0.0, horizon.periods))
    enclosing_keys = {(offer.within, offer.offline) for offer in offers}
    for offer, total in allocation.iterate_limited_offers():
        limit = horizon.spread(offer.limit)
        can_bind = limit < (max_offline if offer.offline else max_spinning)
        if on is not None:
            builder.require((total - limit * (1 - on if offer.offline else on))[can_bind] <= 0.0)
        elif (offer.series, offer.offline) in enclosing_keys:
            builder.require((total - limit)[can_bind] <= 0.0)
    if output is not None:
        add_output_fraction_limits(builder, allocation, output, horizon)
    return allocation


def add_output_fraction_limits(
    builder: FormulationBuilder,
    allocation: ReserveAllocation[Expression],
    output: Expression,
    horizon: Horizon,
) -> None:
    """Limit each offer that has an `output_fraction` to that fraction of `output`, in MW."""
    for offer, total in allocation.iterate_limited_offers("output_fraction"):
        builder.require(total - horizon.spread(offer.output_fraction) * output <= 0.0)


def verify_reserves(
    auditor: Auditor,
    offers: Sequence[ReserveOffer],
    horizon: Horizon,
    amounts: list[Floats] | None = None,
    output: Floats | float = 0.0,
) -> tuple[ReserveAllocation[Floats], Floats]:
    """Check each offer's amount against its limit, and return the amounts and the cost by period.

    Args:
        auditor: The auditor of the unit's schedule.
        offers: The unit's offers.
        horizon: The periods.
        amounts: The MW of each offer by period. By default, the series `reserve:<series>`.
        output: The MW by period to which `output_fraction` applies.
    """
    if amounts is None:
        amounts = [auditor.series(get_schedule_key(offer.series)) for offer in offers]
    allocation = ReserveAllocation(offers, amounts, np.zeros(horizon.periods))
    cost = np.zeros(horizon.periods)
    for offer, amount in zip(offers, amounts, strict=True):
        auditor.at_least(_describe_offer(offer), amount, "zero", 0.0)
        cost += horizon.hours * horizon.spread(offer.price) * amount
    for offer, total in allocation.iterate_limited_offers():
        subject = _describe_nested_offers(offer, offers)
        auditor.at_most(subject, total, "its limit", horizon.spread(offer.limit))
    for offer, total in allocation.iterate_limited_offers("output_fraction"):
        subject = _describe_nested_offers(offer, offers)
        limit = horizon.spread(offer.output_fraction) * output
        auditor.at_most(subject, total, "its output_fraction of the output", limit)
    return allocation, cost


def validate_offers(
    offers: Sequence[ReserveOffer],
    context: Place,
    *,
    can_be_off: bool,
    is_storage: bool = False,
    supports_output_fraction: bool = False,
    field: str = "reserves",
) -> None:
    """Check the nonnumeric fields of a unit's `reserves`, and that its kind supports them."""
    for offer in offers:
        if not isinstance(offer, ReserveOffer):
            context.fail(field, f"may hold only ReserveOffer records, not {offer!r:.60}")
    for index, offer in enumerate(offers):
        path = f"{field}[{index + 1}]"
        _check_types(offer, context, path)
        if offer.offline and not can_be_off:
            context.fail(f"{path}.offline", "is true, but this kind of unit is never off")
        if offer.offline and offer.has_direction("down"):
            context.fail(f"{path}.offline", "is true, but a unit that is off cannot supply less")
        if offer.output_fraction is not None and (offer.offline or not supports_output_fraction):
            subject = "an offline offer" if offer.offline else "this kind of unit"
            context.fail(f"{path}.output_fraction", f"is given, but does not apply to {subject}")
        if offer.hours is not None and not is_storage:
            context.fail(f"{path}.hours", "is given, but applies only to a storage unit")
        earlier_keys = {(other.series, other.offline) for other in offers[:index]}
        if (offer.series, offer.offline) in earlier_keys:
            context.fail(f"{path}.series", f'is "{offer.series}" again; offer to a reserve once')
        _check_nesting(offers, offer, context, f"{path}.within")


def _check_types(offer: ReserveOffer, context: Place, path: str) -> None:
    if not isinstance(offer.series, str):
        context.fail(f"{path}.series", f"is {offer.series!r}; expected the name of a reserve")
    if offer.direction not in get_literal_values(Direction):
        context.fail(f"{path}.direction", f"is {offer.direction!r}; expected up, down or symmetric")
    check_boolean(context, f"{path}.offline", offer.offline)
    check_boolean(context, f"{path}.shares_ramp", offer.shares_ramp)


def _check_nesting(
    offers: Sequence[ReserveOffer], offer: ReserveOffer, context: Place, path: str
) -> None:
    candidates = {other.series: other for other in offers if other.offline == offer.offline}
    visited = {offer.series}
    while (name := offer.within) is not None:
        if name not in candidates:
            state = "off" if offer.offline else "running"
            problem = f'leads to "{name}", to which the unit offers nothing while {state}'
            context.fail(path, f"{problem}. {format_suggestion(str(name), candidates)}")
        if name in visited:
            context.fail(path, f'forms a cycle, back to "{name}"')
        for field in ("direction", "shares_ramp"):
            if getattr(candidates[name], field) != getattr(offer, field):
                context.fail(path, f'leads to "{name}", whose {field} differs')
        offer = candidates[name]
        visited.add(name)


def _describe_nested_offers(offer: ReserveOffer, offers: Sequence[ReserveOffer]) -> str:
    is_enclosing = any(other.within == offer.series for other in offers)
    return _describe_offer(offer) + (" with those within it" if is_enclosing else "")


def _describe_offer(offer: ReserveOffer) -> str:
    name = "reserve" if offer.series == "reserve" else f'reserve "{offer.series}"'
    return f"offline {name}" if offer.offline else name
