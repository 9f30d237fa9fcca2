"""A thermal unit that offers flexiramp, as Wang and Hobbs (2016) define it."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from steadyprice.case import Audit, Auditor, Horizon, Past, Place, Span, ThermalUnit
from steadyprice.formulation import Expression, Formulation, FormulationBuilder
from steadyprice_formats._profiles import Floats
from steadyprice_formats.units import add_transition_variables, force_initial_commitment

_FEASIBILITY_TOL_MW = 1e-6


@frozen(kw_only=True)
class FlexirampUnit(ThermalUnit):
    """A thermal unit that is paid for how far its output could ramp by the next period.

    The upward amount is the next period's maximum output minus the current output. The downward
    amount is the current output minus the next period's minimum, so it is negative before a
    start-up. The upward amount is zero before a shut-down, and both are zero in the last period.
    The schedule holds them as `reserve:<series>`.

    Attributes:
        upward: The series of the upward amount.
        downward: The series of the downward amount.
    """

    upward: str
    downward: str
    reserve: str | None = None

    keeps_draws: ClassVar[bool] = True

    @property
    def ports(self) -> tuple[str, ...]:
        """The series of energy, of the two amounts, and of the unit's `draws`."""
        energy, *consumed_series = super().ports
        return tuple(dict.fromkeys((energy, self.upward, self.downward, *consumed_series)))

    def validate(self, place: Place) -> None:
        """Also check that the unit offers no other reserve."""
        super().validate(place)
        if self.reserves or self.reserve is not None:
            place.fail("reserves", "cannot be offered beside flexiramp")
        if self.ramp_rule != "output":
            place.fail("ramp_rule", f"is {self.ramp_rule}, but this unit kind supports only output")
        if self.upward == self.downward:
            place.fail("downward", f'is "{self.downward}", the same series as upward')

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return the thermal MILP, with variables for each period's range of available output."""
        base = super().formulate(horizon)
        builder = FormulationBuilder(base)
        on = base.series["on"]
        power = base.series["power"]
        start, stop = add_transition_variables(builder, on, self.initial_on)
        min_output, max_output, ramp_up, ramp_down, startup_limit, shutdown_limit = (
            self._get_limits(horizon)
        )
        max_available, min_available = (
            builder.variables(horizon.periods, upper=max_output.max()) for _ in range(2)
        )
        previous_power = power.delayed()
        stays_on = on - start
        builder.require(
            max_available
            <= max_output * on
            + max_output.max() * stop
            - (max_output - shutdown_limit) * stop.delayed(-1),
            (max_available - previous_power - ramp_up * stays_on - startup_limit * start)[1:]
            <= 0.0,
            min_available >= min_output * on,
            (min_available - previous_power + ramp_down * stays_on + max_output.max() * stop)[1:]
            >= 0.0,
        )
        has_next_period = np.append(np.ones(horizon.periods - 1), 0.0)
        amounts = [
            (max_available.delayed(-1) - power) * has_next_period,
            (power - min_available.delayed(-1)) * has_next_period,
        ]
        schedule_series = dict(zip(self._get_schedule_keys(), amounts, strict=True))
        return builder.build([Expression.of(0.0, horizon.periods), *amounts], schedule_series)

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit:
        """Also check the two amounts."""
        thermal_audit = super().audit(schedule, horizon)
        get_series = Auditor(schedule, horizon).series
        auditor = Auditor(schedule, horizon)
        on = get_series("on") > 0.5
        power = get_series("power")
        amounts = [auditor.series(name) for name in self._get_schedule_keys()]
        max_amounts = self._compute_max_flexiramp(on, power, horizon)
        for direction, amount, max_amount in zip(
            ("upward", "downward"), amounts, max_amounts, strict=True
        ):
            auditor.at_most(f"{direction} flexiramp", amount, "the available ramp", max_amount)
        outputs = np.vstack([thermal_audit.outputs[:1], amounts, thermal_audit.outputs[3:]])
        violations = thermal_audit.violations + auditor.finish(0.0, []).violations
        return evolve(thermal_audit, outputs=outputs, violations=violations)

    def carry(self, span: Span, past: Past) -> Self:
        """Also fix the commitments that the previous window's last amounts rely on."""
        unit = super().carry(span, past)
        if not span.start:
            return unit
        remaining_count = span.whole.periods - span.start
        last_periods = slice(max(span.start - 2, 0), span.start)
        amounts = np.array([past[name][last_periods] for name in self._get_schedule_keys()])

        def is_deliverable(first_on: bool, later_on: bool) -> bool:
            on = np.concatenate(
                [past["on"] > 0.5, [first_on], np.full(remaining_count - 1, later_on)]
            )
            max_amounts = self._compute_max_flexiramp(
                on, np.pad(past["power"], (0, remaining_count)), span.whole
            )
            return bool((amounts <= max_amounts[:, last_periods] + _FEASIBILITY_TOL_MW).all())

        if not is_deliverable(False, False):
            return force_initial_commitment(
                unit, span, [True] if is_deliverable(True, False) else [True, True]
            )
        return unit if is_deliverable(True, True) else force_initial_commitment(unit, span, [False])

    def _compute_max_flexiramp(
        self, on: NDArray[np.bool_], power: Floats, horizon: Horizon
    ) -> Floats:
        """Return the maximum upward and downward amounts in MW, of shape (2, periods)."""
        min_output, max_output, ramp_up, ramp_down, startup_limit, shutdown_limit = (
            self._get_limits(horizon)[:, 1:]
        )
        is_on = on[:-1]
        is_on_next = on[1:]
        stops_after_next = ~np.append(on[2:], True)[: len(on) - 1]
        max_available = np.minimum(max_output, np.where(is_on, power[:-1] + ramp_up, startup_limit))
        max_available = np.where(
            stops_after_next, np.minimum(max_available, shutdown_limit), max_available
        )
        max_available = np.where(is_on_next, max_available, power[:-1])
        min_available = is_on_next * np.maximum(min_output, is_on * (power[:-1] - ramp_down))
        return np.pad([max_available - power[:-1], power[:-1] - min_available], ((0, 0), (0, 1)))

    def _get_limits(self, horizon: Horizon) -> Floats:
        """Return output, ramp, start-up and shut-down limits in MW, of shape (6, periods)."""
        min_output = horizon.spread(self.min_output)
        max_output = horizon.spread(self.max_output)
        ramps = (horizon.hours * horizon.spread(ramp) for ramp in (self.ramp_up, self.ramp_down))
        transition_limits = map(horizon.spread, (self.startup_limit, self.shutdown_limit))
        return np.vstack(
            [
                min_output,
                max_output,
                np.minimum([*ramps], max_output.max()),
                np.minimum([*transition_limits], max_output),
            ]
        )

    def _get_schedule_keys(self) -> list[str]:
        return [f"reserve:{series}" for series in (self.upward, self.downward)]
