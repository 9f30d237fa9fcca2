"""Renewables and flexible demand: units whose power is continuous between two limits."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import get_energy_series
from steadyprice.case.fields import Place, Records, profile, records
from steadyprice.case.horizon import Horizon, Past, Profile, Span
from steadyprice.case.units.base import Change, Offer, Reasons, is_data_only_subclass
from steadyprice.case.units.draws import DrawingUnit
from steadyprice.case.units.reserves import (
    ReserveOffer,
    add_output_fraction_limits,
    add_reserves,
    list_offer_extensions,
    list_offered_series,
    validate_offers,
    verify_reserves,
)
from steadyprice.case.verification import Audit, Auditor
from steadyprice.formulation import Formulation, FormulationBuilder


class _CurtailableUnit(DrawingUnit):
    """The base class of `RenewableUnit` and `FlexibleDemand`.

    Subclasses declare the fields, whose order is part of stored files. They also define `carry`,
    which a rolling horizon accepts only from the class that defines `formulate`.
    """

    __slots__ = ()
    reserves: Records[ReserveOffer]
    bus: str | None

    @property
    def exact(self) -> bool:  # type: ignore[override]
        """Whether `offers` describes the unit exactly, which holds if it offers no reserves."""
        return not self.reserves

    @property
    def ports(self) -> tuple[str, ...]:
        """Energy at the unit's bus, then the offered reserves, then the series of its draws."""
        energy = get_energy_series(self.bus)
        return self._append_draw_ports(energy, *list_offered_series(self.reserves))

    def reserve_offers(self) -> tuple[ReserveOffer, ...]:
        """Return the field `reserves`."""
        return tuple(self.reserves)

    def extensions(self) -> tuple[str, ...]:
        """Return the extensions that `reserves` requires."""
        return list_offer_extensions(self.reserves)


@frozen(kw_only=True)
class RenewableUnit(_CurtailableUnit):
    """Wind, solar, or any other generator without intertemporal constraints.

    Attributes:
        max_output: The available power, in MW.
        min_output: The must-take power, which cannot be curtailed, in MW.
        cost: The marginal cost, in currency/MWh.
        reserves: Reserve offers: upward from curtailed power, and downward from curtailable power.
        bus: The unit's bus, if the case has a network.
        headroom_fraction: The fraction of the curtailed power that counts as upward headroom for
            reserves, which allows for forecast error.
    """

    max_output: Profile = profile()
    min_output: Profile = profile(0.0)
    cost: Profile = profile(0.0)
    reserves: Records[ReserveOffer] = records()
    bus: str | None = None
    headroom_fraction: Profile = profile(1.0, least=1e-6, most=1)

    def extensions(self) -> tuple[str, ...]:
        """Return the extensions of `reserves`, and `headroom_fraction` if it restricts them."""
        names = list_offer_extensions(self.reserves)
        return (*names, "headroom_fraction") if names and self.headroom_fraction != 1 else names

    def validate(self, place: Place) -> None:
        """Check the fields and the order of the limits."""
        super().validate(place)
        validate_offers(self.reserves, place, can_be_off=False, supports_output_fraction=True)
        place.check_order("min_output", self.min_output, "max_output", self.max_output)

    def offers(self, horizon: Horizon) -> tuple[Offer, ...]:
        """Offer the output range at the marginal cost."""
        return (Offer(self.cost, self.min_output, self.max_output),)

    def is_linear(self) -> bool:
        """Return true, unless a subclass may have changed the formulation."""
        return is_data_only_subclass(type(self), RenewableUnit)

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return an LP with one variable per period for the power, and for each reserve."""
        lower, upper, cost = map(horizon.spread, (self.min_output, self.max_output, self.cost))
        fraction = horizon.spread(self.headroom_fraction)
        formulation = _formulate_power_range(lower, upper, cost, self.reserves, horizon, fraction)
        return self._add_draws(formulation, horizon)

    def carry(self, span: Span, past: Past) -> Self:
        """Slice the profiles to the window. The unit has no state."""
        return span.cut(self)

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
        """Check `power` and the reserves against the limits."""
        auditor = Auditor(schedule, horizon)
        power = auditor.series("power")
        lower, upper, cost = map(horizon.spread, (self.min_output, self.max_output, self.cost))
        auditor.at_least("power", power, "min_output", lower)
        auditor.at_most("power", power, "max_output", upper)
        reserve_upper = power + horizon.spread(self.headroom_fraction) * (upper - power)
        audit = _finish_audit(auditor, power, (lower, reserve_upper), cost, self.reserves, horizon)
        return self._audit_draws(audit, schedule, horizon)


@frozen(kw_only=True)
class FlexibleDemand(_CurtailableUnit):
    """A price-sensitive demand. Its power is negative, and its cost is minus the value served.

    Attributes:
        max_demand: The consumption at prices below `value`, in MW.
        min_demand: The consumption at any price, in MW.
        value: The bid price, in currency/MWh.
        reserves: Reserve offers: upward by reducing consumption, and downward by increasing it.
        bus: The demand's bus, if the case has a network.
    """

    max_demand: Profile = profile(least=0)
    min_demand: Profile = profile(0.0, least=0)
    value: Profile = profile()
    reserves: Records[ReserveOffer] = records()
    bus: str | None = None

    def validate(self, place: Place) -> None:
        """Check the fields and the order of the limits."""
        super().validate(place)
        validate_offers(self.reserves, place, can_be_off=False)
        place.check_order("min_demand", self.min_demand, "max_demand", self.max_demand)

    def offers(self, horizon: Horizon) -> tuple[Offer, ...]:
        """Offer to reduce the consumption at the bid price."""
        lower, upper = self._get_power_limits(horizon)
        return (Offer(self.value, tuple(lower.tolist()), tuple(upper.tolist())),)

    def is_linear(self) -> bool:
        """Return true, unless a subclass may have changed the formulation."""
        return is_data_only_subclass(type(self), FlexibleDemand)

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return an LP with one variable per period for the power, and for each reserve."""
        lower, upper = self._get_power_limits(horizon)
        value = horizon.spread(self.value)
        formulation = _formulate_power_range(lower, upper, value, self.reserves, horizon)
        return self._add_draws(formulation, horizon)

    def give_reasons(self, change: Change, horizon: Horizon) -> Reasons:
        """Attribute the marginal cost to the value of the forgone consumption."""
        return Reasons(action="takes less", other_costs="forgone value")

    def carry(self, span: Span, past: Past) -> Self:
        """Slice the profiles to the window. The unit has no state."""
        return span.cut(self)

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
        """Check the served demand, which is minus `power`, and the reserves against the limits."""
        auditor = Auditor(schedule, horizon)
        power = auditor.series("power")
        lower, upper = self._get_power_limits(horizon)
        auditor.at_least("demand", -power, "min_demand", -upper)
        auditor.at_most("demand", -power, "max_demand", -lower)
        value = horizon.spread(self.value)
        audit = _finish_audit(auditor, power, (lower, upper), value, self.reserves, horizon)
        return self._audit_draws(audit, schedule, horizon)

    def _get_power_limits(self, horizon: Horizon) -> tuple[Floats, Floats]:
        return -horizon.spread(self.max_demand), -horizon.spread(self.min_demand)


def _formulate_power_range(
    lower: Floats,
    upper: Floats,
    price: Floats,
    offers: Sequence[ReserveOffer],
    horizon: Horizon,
    headroom_fraction: Floats | float = 1.0,
) -> Formulation:
    """Formulate the power between two limits in MW, at a price in currency/MWh, with its reserves.

    The power is a bounded variable plus the downward reserve. So a period needs only one row, and
    none if its limits are equal, which matters because these rows enter the master problem.
    """
    builder = FormulationBuilder()
    power = builder.variables(horizon.periods, lower=lower, upper=upper)
    reserves = add_reserves(builder, offers, horizon, (upper - lower).clip(0.0))
    if offers:
        power += reserves.get_total("down")
        headroom = reserves.get_total("up") * (1 / headroom_fraction)
        builder.require((power + headroom - upper)[lower < upper] <= 0.0)
        add_output_fraction_limits(builder, reserves, power, horizon)
    builder.charge(horizon.hours * price * power)
    series = {"power": power, **reserves.group_by_schedule_key()}
    return builder.build([power, *reserves.group_by_series().values()], series)


def _finish_audit(
    auditor: Auditor,
    power: Floats,
    limits: tuple[Floats, Floats],
    price: Floats,
    offers: Sequence[ReserveOffer],
    horizon: Horizon,
) -> Audit:
    """Check the reserves against the distance from `power` to its limits, and add up the cost."""
    outputs = [power]
    cost = np.zeros(horizon.periods)
    if offers:
        reserves, cost = verify_reserves(auditor, offers, horizon, output=power)
        lower, upper = limits
        footroom = (power - lower).clip(0.0)
        headroom = (upper - power).clip(0.0)
        auditor.at_most("downward reserve", reserves.get_total("down"), "the headroom", footroom)
        auditor.at_most("upward reserve", reserves.get_total("up"), "the headroom", headroom)
        outputs.extend(reserves.group_by_series().values())
    return auditor.finish(cost + horizon.hours * price * power, outputs)
