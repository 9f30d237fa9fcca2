"""Generators, storage units and stores.

A generator becomes a thermal unit if it has commitment, ramp limits or a quadratic cost, and a
renewable unit otherwise.
"""

import numpy as np
from attrs import evolve

from steadyprice.case import Draw, Profile, RenewableUnit, StartupCost, StorageUnit, ThermalUnit
from steadyprice.reading import chords
from steadyprice_formats._profiles import (
    Floats,
    compact_flags,
    exceeds_limit,
    is_close,
    snap_lower_bound,
    snap_upper_bound,
    to_profile,
)
from steadyprice_formats._topology import BusIndex
from steadyprice_formats.pypsa._components import (
    Asset,
    apply_checked_set_point,
    apply_set_point,
    multiply_capacity,
    read_per_unit_limit,
)


class RampLimits:
    """The ramp limits of a generator, in MW for each snapshot. NaN marks an omitted constraint.

    With commitment u, PyPSA's constraints for snapshot t are

        p[t] − p[t−1] ≤ up[t]·u[t−1] + startup·(u[t] − u[t−1])
        p[t−1] − p[t] ≤ down[t]·u[t] + shutdown·(u[t−1] − u[t])

    So a start-up in t needs `shutdown − down[t] ≤ p[t] ≤ startup`, and a shut-down in t needs
    `startup − up[t] ≤ p[t−1] ≤ shutdown`. A missing limit is `p_nom`, and a constraint that lacks
    both of its limits is omitted.

    For a committable unit with extendable capacity, PyPSA uses big-M constraints instead. They have
    the same four limits, but imply no lower bound at a start-up or shut-down.
    """

    def __init__(self, asset: Asset, sign: float) -> None:
        self._asset = asset
        capacity = sign * asset.read_capacity("p_nom")
        up_limits = _read_ramp_pair(asset, "ramp_limit_up", "ramp_limit_start_up")
        down_limits = _read_ramp_pair(asset, "ramp_limit_down", "ramp_limit_shut_down")
        self._ramp_up, self._startup_limit = multiply_capacity(capacity, up_limits)
        self._ramp_down, self._shutdown_limit = multiply_capacity(capacity, down_limits)
        self._startup_floor = multiply_capacity(capacity, down_limits[1] - down_limits[0])
        self._shutdown_floor = multiply_capacity(capacity, up_limits[1] - up_limits[0])
        if asset.has_optimized_capacity:
            self._startup_floor = np.zeros_like(capacity)
            self._shutdown_floor = np.zeros_like(capacity)
        self._initial_output = sign * float(asset.read_set_point("p_init")[0])

    @property
    def has_constraints(self) -> bool:
        """Whether any snapshot has a ramp constraint."""
        return not np.isnan([self._ramp_up, self._ramp_down]).all()

    def apply_to(self, unit: ThermalUnit, hours: float) -> ThermalUnit:
        """Return the unit with these limits."""
        if not self.has_constraints:
            return unit
        initial_output = (
            self._initial_output if unit.initial_on and not np.isnan(self._initial_output) else None
        )
        nonbinding_limit = max(float(np.max(unit.max_output)), initial_output or 0.0)
        unit = evolve(
            unit,
            initial_output=initial_output,
            ramp_up=_to_upper_limit(self._ramp_up / hours, nonbinding_limit / hours),
            ramp_down=_to_upper_limit(self._ramp_down / hours, nonbinding_limit / hours),
        )
        if not self._asset.read_flag("committable"):
            return unit
        self._snap_transition_limits(unit)
        # A thermal unit's shut-down limits apply to its last committed period, which is one before
        # the snapshot of PyPSA's constraint.
        next_indices = np.minimum(np.arange(len(self._ramp_up)) + 1, len(self._ramp_up) - 1)
        unit = evolve(
            unit,
            startup_limit=_to_upper_limit(self._startup_limit, nonbinding_limit),
            startup_floor=_to_lower_limit(self._startup_floor, unit),
            shutdown_limit=_to_upper_limit(self._shutdown_limit[next_indices], nonbinding_limit),
            shutdown_floor=_to_lower_limit(self._shutdown_floor[next_indices], unit),
        )
        if initial_output is None:
            return unit
        return self._apply_initial_shutdown_limit(unit, initial_output, next_indices[0])

    def _snap_transition_limits(self, unit: ThermalUnit) -> None:
        """Relax start-up and shut-down limits that are infeasible only by rounding error."""
        lower, upper = (
            np.full(len(self._ramp_up), limit) for limit in (unit.min_output, unit.max_output)
        )
        self._startup_limit = snap_upper_bound(self._startup_limit, lower)
        self._startup_floor = snap_lower_bound(
            self._startup_floor, np.fmin(self._startup_limit, upper)
        )
        self._shutdown_limit = snap_upper_bound(
            snap_upper_bound(self._shutdown_limit, np.roll(lower, 1)), self._initial_output
        )
        floor = snap_lower_bound(
            self._shutdown_floor, np.fmin(self._shutdown_limit, np.roll(upper, 1))
        )
        self._shutdown_floor = snap_lower_bound(floor, self._initial_output)

    def _apply_initial_shutdown_limit(
        self, unit: ThermalUnit, initial_output: float, applied_index: int
    ) -> ThermalUnit:
        """Forbid a shut-down in the first snapshot if PyPSA does.

        PyPSA applies the limits of snapshot 0 to it, and `unit` those of snapshot `applied_index`.
        """
        is_forbidden = exceeds_limit(initial_output, self._shutdown_limit) | exceeds_limit(
            self._shutdown_floor, initial_output
        )
        if is_forbidden[applied_index] and not is_forbidden[0]:
            self._asset.refuse(
                "initial-limits",
                "only the ramp limits of the first snapshot let it stop at once "
                "(if ignored, it may not)",
            )
        if not is_forbidden[0]:
            return unit
        forced = (
            unit.forced if isinstance(unit.forced, tuple) else (unit.forced,) * len(is_forbidden)
        )
        if forced[0] is False:
            min_power = np.fmax(self._shutdown_floor[0], 0.0)
            max_power = np.fmin(self._shutdown_limit[0], np.inf)
            self._asset.fail(
                "p_init",
                f"is {initial_output:g}, but the first snapshot's limits demand a stop, which the "
                "ramp "
                f"limits allow only from at least {min_power:g} and at most {max_power:g} MW",
            )
        return evolve(unit, forced=compact_flags((True, *forced[1:])))


def _read_ramp_pair(asset: Asset, ramp_key: str, transition_key: str) -> Floats:
    """Return a constraint's two limits per unit of `p_nom`, of shape (2, snapshots)."""
    limits = np.array([asset.read_series(key, optional=True) for key in (ramp_key, transition_key)])
    for key, per_unit in zip((ramp_key, transition_key), limits, strict=True):
        if (np.isinf(per_unit) | (per_unit < 0)).any():
            asset.fail(key, "must be a share of p_nom, or NaN for no limit")
    return np.where(np.isnan(limits).all(axis=0), np.nan, np.nan_to_num(limits, nan=1.0))


def _to_upper_limit(values: Floats, nonbinding_limit: float) -> Profile | None:
    missing = np.isnan(values)
    return None if missing.all() else to_profile(np.where(missing, nonbinding_limit, values))


def _to_lower_limit(values: Floats, unit: ThermalUnit) -> Profile | None:
    return (
        to_profile(np.fmax(values, 0.0))
        if exceeds_limit(values, np.min(unit.min_output)).any()
        else None
    )


COMMITMENT_KEYS = (
    "start_up_cost",
    "shut_down_cost",
    "stand_by_cost",
    "min_up_time",
    "min_down_time",
    "up_time_before",
    "down_time_before",
)
"""Attributes that apply only to committable components."""


def read_power_limits(asset: Asset) -> tuple[Floats, Floats]:
    """Return the limits on `p` of a committed generator or link, tightened to its `p_set`."""
    lower = read_per_unit_limit(asset, "p_nom", "p_min_pu")
    upper = read_per_unit_limit(asset, "p_nom", "p_max_pu")
    return apply_set_point(asset, "p_set", lower, upper)


class GeneratorReader:
    """Converts generators to units.

    Attributes:
        linearization_error: A bound on the error in a schedule's cost, from the quadratic costs
            linearized so far.
        scales: Each unit's power as a multiple of PyPSA's `p`, by unit name.
    """

    def __init__(self, hours: float, segment_count: int | None) -> None:
        self.linearization_error = 0.0
        self.scales = dict[str, float]()
        self._hours = hours
        self._segments = segment_count

    def read_unit(self, asset: Asset, bus: str | None) -> RenewableUnit | ThermalUnit:
        """Return the unit of a generator, or of a link without its ports.

        A generator supplies `sign` times PyPSA's `p`. A thermal unit's power is never negative, so
        a consumer's power is its consumption, and it withdraws twice that at its own bus.
        """
        asset.mark_read(*COMMITMENT_KEYS, "efficiency")
        sign = asset.read_number("sign") if asset.kind == "Generator" else 1.0
        if sign == 0:
            asset.fail("sign", "is 0; expected 1, -1 or another scale")
        is_quadratic = asset.read_series("marginal_cost_quadratic").any()
        name = asset.unit_name
        if (
            asset.read_flag("committable")
            or RampLimits(asset, sign).has_constraints
            or is_quadratic
        ):
            if (scale := find_thermal_scale(asset, sign)) is not None:
                self.scales[name] = scale
                unit = RampLimits(asset, scale).apply_to(
                    self._build_thermal_unit(asset, bus, scale), self._hours
                )
                return unit if scale == sign else evolve(unit, draws=[Draw(unit.ports[0], 2.0)])
            asset.refuse(
                "negative-output",
                "is committable or has ramps or quadratic costs, and has a negative p with ramps "
                "or a p of either sign (if ignored, it loses those)",
            )
        self.scales[name] = sign
        lower, upper = _read_scaled_limits(asset, sign)
        cost = to_profile(asset.read_series("marginal_cost") / sign)
        return RenewableUnit(
            name=name,
            bus=bus,
            min_output=to_profile(lower),
            max_output=to_profile(upper),
            cost=cost,
        )

    def _build_thermal_unit(self, asset: Asset, bus: str | None, scale: float) -> ThermalUnit:
        committable = asset.read_flag("committable")
        lower, upper = _read_scaled_limits(asset, scale)
        lower = np.maximum(lower, 0.0)
        # Limits that cross, as in an outage given by p_max_pu alone, keep a committable unit off.
        is_unavailable = committable & exceeds_limit(lower, upper)
        lower = np.where(is_unavailable, 0.0, lower)
        upper = np.where(is_unavailable, 0.0, upper)
        no_load_cost = to_profile(asset.read_series("stand_by_cost")) if committable else 0.0
        linear = to_profile(asset.read_series("marginal_cost") / scale)
        quadratic = asset.read_series("marginal_cost_quadratic") / scale**2
        if quadratic[np.isinf(upper)].any():
            asset.fail("marginal_cost_quadratic", "needs a finite p_nom for its linearization")
        output_limits: tuple[Profile, Profile] = to_profile(lower), to_profile(upper)
        segment_count = self._segments if quadratic.any() else 1
        curve = chords(
            no_load_cost, linear, to_profile(quadratic), *output_limits, segments=segment_count
        )
        segment_width = np.where(quadratic == 0, 0.0, upper - lower) / max(len(curve) - 1, 1)
        self.linearization_error += self._hours * float(abs(quadratic) @ segment_width**2) / 4
        unit = ThermalUnit(
            name=asset.unit_name,
            bus=bus,
            reserve=None,
            min_output=output_limits[0],
            max_output=output_limits[1],
            cost_curve=curve,
            initial_on=True,
            forced=True,
        )
        return self._add_commitment(unit, asset, is_unavailable.tolist()) if committable else unit

    def _add_commitment(
        self, unit: ThermalUnit, asset: Asset, is_unavailable: list[bool]
    ) -> ThermalUnit:
        """Add the commitment data. PyPSA counts up and down times in snapshots."""
        must_run = exceeds_limit(abs(asset.read_set_point("p_set")), 0.0).tolist()
        if (True, True) in zip(must_run, is_unavailable, strict=True):
            asset.fail("p_set", "lies outside the limits p_min_pu and p_max_pu")
        forced = tuple(
            False if is_off else is_on or None
            for is_on, is_off in zip(must_run, is_unavailable, strict=True)
        )
        up_time = asset.read_number("up_time_before")
        down_time = asset.read_number("down_time_before")
        startup_cost = _read_transition_cost(asset, "start_up_cost")
        return evolve(
            unit,
            forced=compact_flags(forced),
            startup_costs=(StartupCost(0.0, startup_cost),) if startup_cost else (),
            shutdown_cost=_read_transition_cost(asset, "shut_down_cost"),
            min_up=self._hours * asset.read_number("min_up_time"),
            min_down=self._hours * asset.read_number("min_down_time"),
            initial_on=up_time > 0 and down_time <= 0,
            initial_hours=self._hours * (down_time if down_time > 0 else up_time) or None,
        )


def _read_scaled_limits(asset: Asset, scale: float) -> tuple[Floats, Floats]:
    lower, upper = np.multiply(scale, read_power_limits(asset)[:: 1 if scale > 0 else -1])
    return lower, upper


def find_thermal_scale(asset: Asset, sign: float) -> float | None:
    """Return the factor that makes `p` non-negative, or None if no thermal unit can model it."""
    lower, upper = read_power_limits(asset)
    is_nonnegative = not exceeds_limit(0.0, lower).any()
    if (sign < 0 or not is_nonnegative) and asset.ignores("negative-output"):
        return None
    if is_nonnegative:
        return abs(sign)
    if exceeds_limit(upper, 0.0).any() or RampLimits(asset, sign).has_constraints:
        return None
    return -abs(sign)


def _read_transition_cost(asset: Asset, key: str) -> float:
    costs = asset.read_series(key)
    if (costs < 0).any():
        asset.fail(key, "is negative, which PyPSA would collect even with no start or stop")
    if not is_close(costs, costs[0]).all():
        asset.refuse("varying-startup-costs", f"{key} (if ignored, the least applies)")
    return float(costs.min())


def read_storage_unit(asset: Asset, buses: BusIndex, weight: Floats) -> StorageUnit:
    """Return a StorageUnit, which may charge and discharge at once.

    `weight` is each snapshot's weighting for stores, divided by that for the objective.
    """
    cyclic = asset.read_flag("cyclic_state_of_charge")
    max_charge = -read_per_unit_limit(asset, "p_nom", "p_min_pu")
    max_discharge = read_per_unit_limit(asset, "p_nom", "p_max_pu")
    lower, upper = read_level_limits(asset)
    min_power, max_power = _read_power_set_point(
        asset, -max_charge, max_discharge, "p_nom, p_min_pu and p_max_pu"
    )
    return StorageUnit(
        name=asset.name,
        bus=buses.read_unit_bus(asset, "bus"),
        draws=_read_sign(asset, buses),
        energy_balance_weight=to_profile(weight),
        min_level=to_profile(lower),
        max_level=to_profile(upper),
        initial_level=0.0 if cyclic else asset.read_series("state_of_charge_initial")[0],
        cyclic=cyclic,
        max_charge=to_profile(max_charge),
        max_discharge=to_profile(max_discharge),
        min_power=min_power,
        max_power=max_power,
        charge_efficiency=to_profile(asset.read_series("efficiency_store")),
        discharge_efficiency=to_profile(asset.read_series("efficiency_dispatch")),
        standing_loss=_read_standing_loss(asset, cyclic),
        inflow=to_profile(asset.read_series("inflow")),
        discharge_cost=to_profile(asset.read_series("marginal_cost")),
        spill_cost=to_profile(asset.read_series("spill_cost")),
        holding_cost=to_profile(asset.read_series("marginal_cost_storage")),
    )


def read_store(asset: Asset, buses: BusIndex, weight: Floats, hours: float) -> StorageUnit:
    """Return a Store, which has no power rating. `weight` is as for a StorageUnit."""
    cyclic = asset.read_flag("e_cyclic")
    lower, upper = read_level_limits(asset)
    initial_level = 0.0 if cyclic else asset.read_series("e_initial")[0]
    max_rate = float(np.ptp([*lower, *upper, initial_level, 0.0]) / (hours * weight.min()))
    max_rates = np.full_like(lower, max_rate)
    min_power, max_power = _read_power_set_point(
        asset, -max_rates, max_rates, "e_nom, e_min_pu and e_max_pu"
    )
    cost = asset.read_series("marginal_cost")
    return StorageUnit(
        name=asset.name,
        bus=buses.read_unit_bus(asset, "bus"),
        draws=_read_sign(asset, buses),
        energy_balance_weight=to_profile(weight),
        min_level=to_profile(lower),
        max_level=to_profile(upper),
        initial_level=initial_level,
        cyclic=cyclic,
        max_charge=max_rate,
        max_discharge=max_rate,
        min_power=min_power,
        max_power=max_power,
        standing_loss=_read_standing_loss(asset, cyclic),
        charge_cost=to_profile(0.0 - cost),
        discharge_cost=to_profile(cost),
        holding_cost=to_profile(asset.read_series("marginal_cost_storage")),
    )


def read_level_limits(asset: Asset) -> tuple[Floats, Floats]:
    """Return the MWh limits of a Store or StorageUnit, tightened to its set point."""
    asset.mark_read("e_initial", "state_of_charge_initial")
    if asset.kind == "Store":
        lower = read_per_unit_limit(asset, "e_nom", "e_min_pu")
        upper = read_per_unit_limit(asset, "e_nom", "e_max_pu")
        return apply_checked_set_point(asset, "e_set", lower, upper, "e_nom, e_min_pu and e_max_pu")
    upper = multiply_capacity(asset.read_capacity("p_nom"), asset.read_capacity("max_hours"))
    return apply_checked_set_point(
        asset, "state_of_charge_set", np.zeros_like(upper), upper, "p_nom and max_hours"
    )


def _read_sign(asset: Asset, buses: BusIndex) -> list[Draw]:
    """The unit's power is PyPSA's `p`. It injects `sign × p` by withdrawing the rest at its bus."""
    sign = asset.read_number("sign")
    return (
        [] if sign == 1 else [Draw(buses.get_series_name(buses.read_bus(asset, "bus")), 1.0 - sign)]
    )


def _read_power_set_point(
    asset: Asset, lower: Floats, upper: Floats, limit_keys: str
) -> tuple[Profile | None, Profile | None]:
    """Return the limits on net power, or None twice if no snapshot has a `p_set`."""
    if np.isnan(asset.read_series("p_set", optional=True)).all():
        return None, None
    min_power, max_power = apply_checked_set_point(asset, "p_set", lower, upper, limit_keys)
    return to_profile(min_power), to_profile(max_power)


def _read_standing_loss(asset: Asset, cyclic: bool) -> Profile:
    """PyPSA applies no standing loss to the initial level, unless the storage is cyclic."""
    loss = asset.read_series("standing_loss")
    if not cyclic:
        loss[0] = 0.0
    return to_profile(loss)
