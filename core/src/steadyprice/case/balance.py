"""The balance constraints that are dualized, their price series, and the cost of a mismatch."""

from typing import Literal, NamedTuple

import numpy as np
from attrs import field, frozen

from steadyprice.annotations import get_literal_values
from steadyprice.case.fields import Place, Records, coordinate_field, number, profile, records
from steadyprice.case.horizon import Horizon, Profile
from steadyprice.formulation import Expression, Formulation, FormulationBuilder
from steadyprice.runtime.limits import MAX_MAGNITUDE

type Kind = Literal["energy", "reserve", "commodity"]
type Direction = Literal["up", "down", "symmetric"]


def get_energy_series(bus: str | None) -> str:
    """Return the name of the energy series at a bus, or of the only one if `bus` is None."""
    return "energy" if bus is None else f"energy:{bus}"


def is_energy(series: str) -> bool:
    """Return whether a series name is that of a bus: `energy` or `energy:<bus>`.

    A bus may carry another commodity, such as heat. `Balance.is_energy` takes that into account.
    """
    return series == "energy" or series.startswith("energy:")


@frozen
class Series:
    """The product that a balance trades.

    Attributes:
        kind: Energy, a reserve, or another commodity such as heat or CO₂.
        at_least: Whether the balance is the inequality supply ≥ demand, whose price is nonnegative.
        measure: The unit of measure. Prices are in currency per `measure`, and demand is in
            `measure` per hour.
    """

    kind: Kind
    at_least: bool
    measure: str = "MWh"

    @classmethod
    def named(cls, name: str) -> Series:
        """Return the default for a series name: energy for a bus, and otherwise a reserve."""
        return cls("energy", False) if is_energy(name) else cls("reserve", True)

    @property
    def rate(self) -> str:
        """The unit of measure of demand and supply, such as `MW` or `t/h`."""
        return self.measure[:-1] if self.measure.endswith("Wh") else f"{self.measure}/h"


@frozen
class Tier:
    """One step of a stepwise shortage or surplus cost.

    Attributes:
        width: The size of the step, in MW.
        cost: Its cost, in currency/MWh.
    """

    width: Profile = profile(least=0)
    cost: Profile = profile()


@frozen(kw_only=True)
class Mismatch:
    """The convex cost V of a shortage or a surplus. With no field set, the balance is hard.

    Attributes:
        shortage_cost: The cost of unserved demand beyond the tiers (value of lost load), in
            currency/MWh. It is a price cap.
        surplus_cost: The cost of oversupply beyond the tiers, in currency/MWh. Its negative is a
            price floor.
        shortage_tiers: The first steps of shortage, by increasing cost.
        surplus_tiers: The first steps of surplus, by increasing cost.
        quadratic: Instead of the above, a mismatch of z MW costs `quadratic * z² / 2` per hour.
    """

    shortage_cost: Profile | None = profile(None)
    surplus_cost: Profile | None = profile(None)
    shortage_tiers: Records[Tier] = records()
    surplus_tiers: Records[Tier] = records()
    quadratic: float | None = number(None, least=1 / MAX_MAGNITUDE)

    def bands(self, sign: int) -> list[tuple[Profile | None, Profile]]:
        """Return (width, cost) of each step of shortage (`sign` 1) or surplus (-1), in order.

        A width of None is unlimited.
        """
        tiers = self.shortage_tiers if sign > 0 else self.surplus_tiers
        final_cost = self.shortage_cost if sign > 0 else self.surplus_cost
        bands: list[tuple[Profile | None, Profile]] = [(tier.width, tier.cost) for tier in tiers]
        return bands if final_cost is None else [*bands, (None, final_cost)]


@frozen(kw_only=True)
class Advice:
    """Remediation hints for an infeasible balance, in the terms of the source format.

    Each attribute completes the sentence "To price the case anyway, ...".

    Attributes:
        shortage: For an energy shortage.
        surplus: For an energy surplus.
        reserve: For a reserve shortage.
    """

    shortage: str = "give the balance a mismatch cost (shortage_cost)"
    surplus: str = "give the balance a mismatch cost (surplus_cost)"
    reserve: str = "give the balance a mismatch cost (shortage_cost)"


class MismatchBand(NamedTuple):
    """A shortage (`sign` 1) or surplus (-1) of z MW, at `cost·z + quadratic·z²/2` per hour."""

    sign: int
    width: Profile | None = None
    cost: Profile = 0.0
    quadratic: float = 0.0


@frozen
class Balance:
    """A constraint that total supply meets a demand. Its multiplier is a price in each period.

    Attributes:
        name: `energy`, or `energy:<bus>` for a bus, which units and lines refer to as `<bus>`. Any
            other name, such as `reserve` or `co2`, is a system-wide series.
        demand: In MW, or in `measure` per hour.
        mismatch: The cost of a shortage or a surplus.
        kind: `energy`, `reserve`, or `commodity` for anything else, such as heat or CO₂. By default
            a bus is energy and any other series a reserve. Only energy prices are stabilized,
            unless a stabilizer names the series.
        at_least: Whether the balance is the inequality supply ≥ demand, whose price is nonnegative.
            By default that holds for reserves only.
        measure: The unit of measure that the price refers to, such as `t`. It is only a label.
        direction: `up`, `down` or `symmetric`, for a reserve. If it is set, every offer must have
            the same one.
        longitude: The position of a bus on the report's map. Any eastward coordinate is accepted.
        latitude: The northward coordinate.
    """

    name: str
    demand: Profile = profile()
    mismatch: Mismatch = Mismatch()
    kind: Kind | None = field(default=None, kw_only=True)
    at_least: bool | None = field(default=None, kw_only=True)
    measure: str = field(default="MWh", kw_only=True)
    direction: Direction | None = field(default=None, kw_only=True)
    longitude: float | None = coordinate_field()
    latitude: float | None = coordinate_field()

    @property
    def is_bus(self) -> bool:
        """Whether units and lines can connect to it. A heat bus is a bus, but is not energy."""
        return is_energy(self.name)

    @property
    def is_energy(self) -> bool:
        """Whether it is an energy balance."""
        return self.is_bus if self.kind is None else self.kind == "energy"

    @property
    def is_reserve(self) -> bool:
        """Whether it is a reserve requirement."""
        return not self.is_bus if self.kind is None else self.kind == "reserve"

    @property
    def is_at_least(self) -> bool:
        """Whether supply may exceed demand at no cost."""
        return self.is_reserve if self.at_least is None else self.at_least

    @property
    def series(self) -> Series:
        """The traded product, with all defaults resolved."""
        kind: Kind = self.kind or ("energy" if self.is_bus else "reserve")
        return Series(kind, self.is_at_least, self.measure)

    def validate(self, place: Place) -> None:
        """Check the fields, and that the mismatch cost is convex."""
        place.check_fields(self)
        place.check_fields(self.mismatch, "mismatch.")
        self._check_kind(place)
        shortage_bands = self.mismatch.bands(1)
        surplus_bands = self.mismatch.bands(-1)
        if self.mismatch.quadratic is not None and (shortage_bands or surplus_bands):
            place.fail("mismatch.quadratic", "cannot be combined with linear mismatch costs")
        if surplus_bands and self.is_at_least:
            subject = "a reserve" if self.is_reserve else "a balance with at_least"
            place.fail("mismatch", f"has a surplus cost, but {subject} may be exceeded for free")
        slopes = [-place.horizon.spread(cost) for _, cost in reversed(surplus_bands)]
        if self.is_at_least:
            slopes.append(place.horizon.spread(0.0))
        slopes += [place.horizon.spread(cost) for _, cost in shortage_bands]
        if slopes and (np.diff(slopes, axis=0) < 0).any():
            place.fail("mismatch", "is not convex: the marginal cost may not decrease")

    def bands(self) -> list[MismatchBand]:
        """Return all steps of shortage and surplus, with the free surplus of an inequality."""
        bands = []
        for sign in (1, -1):
            bands += [MismatchBand(sign, width, cost) for width, cost in self.mismatch.bands(sign)]
            if self.mismatch.quadratic is not None and (sign > 0 or not self.is_at_least):
                bands.append(MismatchBand(sign, quadratic=self.mismatch.quadratic))
        return [*bands, MismatchBand(-1)] if self.is_at_least else bands

    def formulate(self, horizon: Horizon) -> Formulation:
        """Formulate the mismatch z = demand − supply as a slack that supplies z at cost V(z)."""
        builder = FormulationBuilder()
        mismatch = Expression.of(0.0, horizon.periods)
        for band in self.bands():
            slack = builder.variables(
                horizon.periods,
                upper=horizon.spread(band.width),
                quadratic=horizon.hours * band.quadratic,
            )
            builder.charge(horizon.hours * horizon.spread(band.cost) * slack)
            mismatch += band.sign * slack
        return builder.build([mismatch], {"mismatch": mismatch})

    def _check_kind(self, context: Place) -> None:
        if self.kind is not None and self.kind not in get_literal_values(Kind):
            context.fail("kind", f"is {self.kind!r}; expected energy, reserve or commodity")
        if self.direction not in (None, *get_literal_values(Direction)):
            context.fail("direction", f"is {self.direction!r}; expected up, down or symmetric")
        if self.direction and not self.is_reserve:
            context.fail("direction", "is given, but only a reserve has one")
        if self.at_least not in (None, True, False):
            context.fail("at_least", f"is {self.at_least!r}; expected true or false")
        if self.is_energy and not self.is_bus:
            context.fail("kind", f'is energy, so the name must be "energy:{self.name}"')
        if self.is_reserve and self.is_bus:
            context.fail("kind", "is reserve, but the name is that of a bus")
        if self.is_reserve and not self.is_at_least:
            context.fail("at_least", "is false, but a reserve may always be exceeded")
