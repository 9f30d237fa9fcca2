"""The data of a storage unit, its validation, and the diagnosis of unreachable levels."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.case.balance import get_energy_series
from steadyprice.case.fields import (
    Place,
    Records,
    check_boolean,
    exceeds_limit,
    number,
    profile,
    records,
)
from steadyprice.case.horizon import Horizon, Past, Profile, Span, get_period_value
from steadyprice.case.units.base import Change, Offer, Reasons, is_data_only_subclass
from steadyprice.case.units.draws import Draw, DrawingUnit
from steadyprice.case.units.reserves import (
    ReserveOffer,
    list_offer_extensions,
    list_offered_series,
    validate_offers,
)
from steadyprice.case.units.storage.formulation import (
    compute_balance_hours,
    compute_depletion,
    compute_power_limits,
    compute_retention,
    formulate_storage,
)
from steadyprice.case.units.storage.rolling import carry_storage
from steadyprice.case.units.storage.verification import audit_storage
from steadyprice.case.verification import Audit, Auditor
from steadyprice.formulation import Expression, Formulation, FormulationBuilder


def _convert_flags(value: bool | tuple[bool, ...] | list[bool]) -> bool | tuple[bool, ...]:
    return tuple(value) if isinstance(value, list) else value


@frozen(kw_only=True)
class StorageUnit(DrawingUnit):
    """A battery, or any other energy storage. Its power is discharge minus charge.

    Over a period of h hours, its level (state of charge) becomes

    ```text
    (1 − standing_loss)ʰ · level
        + h · (charge_efficiency · charge − discharge / discharge_efficiency + inflow − spill)
    ```

    It is an LP unless it is `exclusive` or has a minimum rate. A limit of None is no limit.

    Attributes:
        max_level: The maximum level at the end of each period, in MWh.
        min_level: The minimum level at the end of each period, in MWh.
        initial_level: The level before the first period, in MWh.
        cyclic: Whether the initial level equals the final level, instead of `initial_level`.
        end_min_level: The minimum level after the last period, in MWh.
        end_max_level: The maximum level after the last period, in MWh.
        max_charge: The maximum withdrawal from the grid, in MW.
        max_discharge: The maximum injection into the grid, in MW.
        min_charge: The minimum withdrawal while charging, in MW.
        min_discharge: The minimum injection while discharging, in MW.
        min_power: The minimum of discharge minus charge, in MW.
        max_power: The maximum of discharge minus charge, in MW.
        exclusive: Whether simultaneous charging and discharging is forbidden: one value, or one for
            each period.
        charge_efficiency: The MWh stored per MWh withdrawn.
        discharge_efficiency: The MWh injected per MWh taken from storage.
        standing_loss: The fraction of the level that is lost per hour (self-discharge).
        energy_balance_weight: Multiplies h in the formula above, but not in any cost. Use it for
            representative periods, which count for more hours than they last.
        inflow: The natural inflow, in MW. It may be spilled.
        charge_cost: In currency per MWh withdrawn.
        discharge_cost: In currency per MWh injected.
        spill_cost: In currency per MWh spilled.
        holding_cost: In currency per hour and MWh of level at the end of a period.
        charge_ramp_up: The limit on the increase of charge, in MW/h.
        charge_ramp_down: The limit on the decrease of charge, in MW/h.
        discharge_ramp_up: The limit on the increase of discharge, in MW/h.
        discharge_ramp_down: The limit on the decrease of discharge, in MW/h.
        initial_charge: The charge before the first period, in MW. With None, its ramp limits do
            not apply to the first period.
        initial_discharge: The same for the discharge.
        reserves: Reserve offers, from the full range between charging and discharging. The level
            at the end of the period must be able to sustain each for its `hours`. An
            `output_fraction` refers to the discharge.
        bus: The unit's bus, if the case has a network.
        max_throughput: The maximum of charge plus discharge, such as a converter's rating, in MW.
        ramp_up: The limit on the increase of power into each period, in MW/h. It applies to the
            first period if `initial_charge` and `initial_discharge` are both set.
        ramp_down: The same for the decrease of power.
    """

    max_level: Profile = profile()
    min_level: Profile = profile(0.0)
    initial_level: float = number(0.0)
    cyclic: bool = False
    end_min_level: float | None = number(None)
    end_max_level: float | None = number(None)
    max_charge: Profile = profile(least=0)
    max_discharge: Profile = profile(least=0)
    min_charge: Profile = profile(0.0, least=0)
    min_discharge: Profile = profile(0.0, least=0)
    min_power: Profile | None = profile(None)
    max_power: Profile | None = profile(None)
    exclusive: bool | tuple[bool, ...] = field(default=False, converter=_convert_flags)
    charge_efficiency: Profile = profile(1.0, least=0, most=1)
    discharge_efficiency: Profile = profile(1.0, least=1e-6, most=1)
    standing_loss: Profile = profile(0.0, least=0, most=1)
    energy_balance_weight: Profile = profile(1.0, least=1e-9)
    inflow: Profile = profile(0.0)
    charge_cost: Profile = profile(0.0)
    discharge_cost: Profile = profile(0.0)
    spill_cost: Profile = profile(0.0)
    holding_cost: Profile = profile(0.0)
    charge_ramp_up: float | None = number(None, least=0)
    charge_ramp_down: float | None = number(None, least=0)
    discharge_ramp_up: float | None = number(None, least=0)
    discharge_ramp_down: float | None = number(None, least=0)
    initial_charge: float | None = number(None, least=0)
    initial_discharge: float | None = number(None, least=0)
    reserves: Records[ReserveOffer] = records()
    bus: str | None = None
    max_throughput: Profile | None = profile(None, least=0)
    ramp_up: Profile | None = profile(None, least=0)
    ramp_down: Profile | None = profile(None, least=0)

    draws_by: ClassVar[tuple[str, ...]] = ("power", "charge", "discharge", "level", "depletion")

    @property
    def ports(self) -> tuple[str, ...]:
        """Energy at the unit's bus, then the offered reserves, then the series of its draws."""
        energy = get_energy_series(self.bus)
        return self._append_draw_ports(energy, *list_offered_series(self.reserves))

    def level_limits(self, horizon: Horizon) -> tuple[Floats, Floats]:
        """Return the minimum and maximum level by period in MWh, including the end limits."""
        lower = horizon.spread(self.min_level)
        upper = horizon.spread(self.max_level)
        if self.end_min_level is not None:
            lower[-1] = max(lower[-1], self.end_min_level)
        if self.end_max_level is not None:
            upper[-1] = min(upper[-1], self.end_max_level)
        return lower, upper

    def validate(self, place: Place) -> None:
        """Check the fields and the order of the limits."""
        super().validate(place)
        validate_offers(
            self.reserves, place, can_be_off=False, is_storage=True, supports_output_fraction=True
        )
        for quantity in ("level", "charge", "discharge", "power"):
            lower, upper = f"min_{quantity}", f"max_{quantity}"
            place.check_order(lower, getattr(self, lower), upper, getattr(self, upper))
        last_min = get_period_value(self.min_level, -1)
        last_max = get_period_value(self.max_level, -1)
        place.check_order("end_min_level", self.end_min_level, "end_max_level", self.end_max_level)
        place.check_order("end_min_level", self.end_min_level, "max_level", last_max)
        place.check_order("min_level", last_min, "end_max_level", self.end_max_level)
        check_boolean(place, "cyclic", self.cyclic)
        flags = self.exclusive if isinstance(self.exclusive, tuple) else (self.exclusive,)
        if not all(isinstance(flag, bool) for flag in flags):
            place.fail("exclusive", "may hold only true and false")
        if isinstance(self.exclusive, tuple) and len(flags) != place.horizon.periods:
            place.fail("exclusive", f"has {len(flags)} values for {place.horizon.periods} periods")

    def offers(self, horizon: Horizon) -> tuple[Offer, ...]:
        """Offer the full range at the discharge cost, as the value of stored energy is unknown."""
        min_power = tuple(np.negative(horizon.spread(self.max_charge)).tolist())
        return (Offer(self.discharge_cost, min_power, self.max_discharge),)

    def reserve_offers(self) -> tuple[ReserveOffer, ...]:
        """Return the field `reserves`."""
        return tuple(self.reserves)

    def extensions(self) -> tuple[str, ...]:
        """Return the extensions of `reserves`, and the other optional fields that are set."""
        names = list(list_offer_extensions(self.reserves))
        if self.energy_balance_weight != 1:
            names.append("energy_balance_weight")
        optional_fields = ("max_throughput", "ramp_up", "ramp_down")
        names += [name for name in optional_fields if getattr(self, name) is not None]
        return tuple(names)

    def is_linear(self) -> bool:
        """Return whether the formulation has no binary variables."""
        has_binaries = any(map(np.any, (self.exclusive, self.min_charge, self.min_discharge)))
        return not has_binaries and is_data_only_subclass(type(self), StorageUnit)

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return an LP, or a MILP if the unit is `exclusive` or has a minimum rate."""
        return self._add_draws(formulate_storage(self.without_draws, horizon), horizon)

    def give_reasons(self, change: Change, horizon: Horizon) -> Reasons:
        """Attribute the marginal cost to the opportunity cost of stored energy in other periods."""
        increase = change.of(change.outputs[:, 0])[change.periods].sum()
        action = "supplies it from storage" if increase > 0 else "frees capacity for it"
        return Reasons(action=action, tie="stored energy")

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
        """Check `charge`, `discharge`, `spill`, `level`, `power` and the reserves."""
        audit = audit_storage(self.without_draws, schedule, horizon)
        return self._audit_draws(audit, schedule, horizon)

    def carry(self, span: Span, past: Past) -> Self:
        """Continue from the last level and rates."""
        return carry_storage(self, span, past)

    def why_infeasible(self, horizon: Horizon) -> str | None:
        """Name the first unreachable level limit, ignoring ramp limits and minimum rates."""
        lower, upper = self.level_limits(horizon)
        retention = compute_retention(self, horizon)
        gains = compute_balance_hours(self, horizon) * _compute_gain_limits(self, horizon)
        reachable = np.array([lower[-1], upper[-1]] if self.cyclic else [self.initial_level] * 2)
        for t in range(horizon.periods):
            lowest, highest = retention[t] * reachable + gains[:, t]
            if exceeds_limit(lower[t], highest):
                return (
                    f"in {horizon.describe(t)} it must hold at least {lower[t]:.9g} MWh, "
                    f"but it can be filled only to {highest:.9g} MWh by then"
                )
            if exceeds_limit(lowest, upper[t]):
                return (
                    f"in {horizon.describe(t)} it may hold at most {upper[t]:.9g} MWh, "
                    f"but it can be drained only to {lowest:.9g} MWh by then"
                )
            reachable = np.clip([lowest, highest], lower[t], upper[t])
        return None

    def get_initial_stock(self, draw: Draw) -> float | None:
        """Return `initial_level` for a draw by `depletion`, unless the unit is cyclic."""
        return self.initial_level if draw.of == "depletion" and not self.cyclic else None

    def _formulate_draw(
        self,
        builder: FormulationBuilder,
        draw: Draw,
        series: Mapping[str, Expression],
        horizon: Horizon,
    ) -> Expression:
        if draw.of != "depletion":
            return super()._formulate_draw(builder, draw, series, horizon)
        return compute_depletion(self, series["level"], horizon) * horizon.spread(draw.rate)

    def _compute_draw(self, auditor: Auditor, draw: Draw, horizon: Horizon) -> Floats:
        if draw.of != "depletion":
            return super()._compute_draw(auditor, draw, horizon)
        return compute_depletion(self, auditor.series("level"), horizon) * horizon.spread(draw.rate)


def _compute_gain_limits(unit: StorageUnit, horizon: Horizon) -> Floats:
    """Return the minimum and maximum rate of change of the level in MW, of shape (2, periods)."""
    min_power, max_power = compute_power_limits(unit, horizon)
    inflow = horizon.spread(unit.inflow)
    # Simultaneous charge and discharge only loses energy: maximal in row 0, and minimal in row 1.
    max_charge = horizon.spread(unit.max_charge)
    simultaneous_charge = np.minimum(max_charge, horizon.spread(unit.max_discharge) - max_power)
    charge = np.array([simultaneous_charge, np.maximum(-min_power, 0.0)])
    discharge = np.array([max_power, min_power]) + charge
    gains: Floats = horizon.spread(unit.charge_efficiency) * charge
    gains -= discharge / horizon.spread(unit.discharge_efficiency)
    gains += [np.minimum(inflow, 0.0), inflow]
    return gains
