"""The oracle `convex`: thermal units whose periods do not interact, solved in closed form."""

from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Mask
from steadyprice.case import Horizon, Profile, ThermalUnit, Unit
from steadyprice.errors import InfeasibleError
from steadyprice.protocols import Answers, OracleCapabilities, Pull, Query, port_count, values_of


@frozen
class ClosedForm:
    """Solves thermal units with no switching cost, and no ramp or minimum time that can bind."""

    vectorized: ClassVar[bool] = True
    capabilities: ClassVar[OracleCapabilities] = OracleCapabilities(fast=True)

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Accept a thermal unit if no constraint or cost links two periods."""
        if type(unit).formulate is not ThermalUnit.formulate:
            return False
        thermal = cast("ThermalUnit", unit)
        return _has_free_commitment(thermal, horizon) and _has_inactive_ramps(thermal, horizon)

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> SeparableSubproblems:
        """Pack the units into arrays."""
        return SeparableSubproblems(cast("Sequence[ThermalUnit]", units), horizon)


class SeparableSubproblems:
    """Subproblems that decompose by period.

    Attributes:
        min_outputs: MW, of shape (units, periods).
    """

    def __init__(self, units: Sequence[ThermalUnit], horizon: Horizon) -> None:
        self._horizon = horizon
        self._ports = port_count(units)
        self._breakpoints, self._base_costs, self._slopes = _tabulate_curves(units, horizon)
        self.min_outputs = self._breakpoints[..., 0]
        self._max_outputs = self._breakpoints[..., -1]
        self._offers_reserve = np.array([[unit.reserve is not None] for unit in units])
        states = np.array([unit.allowed_states(horizon) for unit in units])
        self._must_run = states[:, 0]
        self._may_run = states[:, 1]
        for index in np.flatnonzero((self._must_run & ~self._may_run).any(axis=1)):
            unit = units[int(index)]
            raise InfeasibleError(
                f'unit "{unit.name}" has no feasible schedule: {unit.why_infeasible(horizon)}'
            )

    def answer(self, query: Query) -> Answers:
        """Return each unit's best schedule.

        All spare capacity goes to reserve. A period's value is then piecewise linear in the power,
        so its minimum is at a breakpoint of the cost curve or of the proximal term.
        """
        hours = self._horizon.hours
        pull = query.pull
        reserve_price = self._offers_reserve * query.prices[:, -1]
        powers = self._breakpoints
        if pull is not None:
            kinks = np.clip(
                pull.kinks[:, 0], self.min_outputs[..., None], self._max_outputs[..., None]
            )
            powers = np.concatenate([powers, kinks], axis=-1)
        values = self._compute_period_costs(powers) - hours * (
            query.prices[:, 0, :, None] * powers
            + reserve_price[..., None] * (self._max_outputs[..., None] - powers)
        )
        if pull is not None:
            values += _compute_pull_increase(pull, powers)
        on = self._must_run | (self._may_run & (values.min(axis=-1) <= 0))
        power = on * np.take_along_axis(powers, values.argmin(axis=-1)[..., None], -1)[..., 0]
        reserve = on * self._offers_reserve * (self._max_outputs - power)
        outputs = np.stack([power, reserve][: self._ports], axis=1)
        costs = self.compute_costs(on, power)
        return Answers(
            outputs=outputs,
            costs=costs,
            bounds=values_of(outputs, costs, query, self._horizon),
            commitments=list(on.astype(np.int32)),
        )

    def compute_costs(self, on: Mask, power: Floats) -> Floats:
        """Return each unit's cost, given its state and power in each period."""
        costs: Floats = (on * self._compute_period_costs(power[..., None])[..., 0]).sum(axis=1)
        return costs

    def _compute_period_costs(self, powers: Floats) -> Floats:
        """Return the cost of each period on, for powers of shape (units, periods, any)."""
        hourly = self._base_costs[..., None] + np.zeros_like(powers)
        for k in range(self._slopes.shape[-1]):
            left = self._breakpoints[..., k, None]
            right = self._breakpoints[..., k + 1, None]
            hourly += self._slopes[..., k, None] * (np.clip(powers, left, right) - left)
        return self._horizon.hours * hourly


def _compute_pull_increase(pull: Pull, powers: Floats) -> Floats:
    """Return the proximal term at each of `powers`, less its value when the unit is off."""
    increase = np.zeros_like(powers)
    for k in range(pull.kinks.shape[-1]):
        kink = pull.kinks[:, 0, :, k, None]
        weight = pull.weights[:, 0, :, k, None]
        increase += weight * (abs(powers - kink) - abs(kink))
    return increase


def _tabulate_curves(
    units: Sequence[ThermalUnit], horizon: Horizon
) -> tuple[Floats, Floats, Floats]:
    """Return breakpoints, base cost and slopes by unit and period, padded with empty segments."""
    curves = [unit.curves(horizon) for unit in units]
    max_segment_count = max(len(curve.widths) for unit_curves in curves for curve in unit_curves)
    shape = (len(units), horizon.periods)
    breakpoints = np.empty((*shape, max_segment_count + 1))
    slopes = np.zeros((*shape, max_segment_count))
    base = np.empty(shape)
    for index, unit_curves in enumerate(curves):
        for period, curve in enumerate(unit_curves):
            position = (index, period if len(unit_curves) > 1 else slice(None))
            segment_count = len(curve.widths)
            breakpoints[position] = curve.high
            base[position] = curve.base
            breakpoints[position][..., :segment_count] = np.cumsum([curve.low, *curve.widths])[
                :segment_count
            ]
            slopes[position][..., :segment_count] = curve.slopes
    return breakpoints, base, slopes


def _has_free_commitment(unit: ThermalUnit, horizon: Horizon) -> bool:
    return not (
        unit.shutdown_cost
        or any(category.cost for category in unit.startup_costs)
        or horizon.covering(max(unit.min_up, unit.min_down)) > 1
        or unit.startup_floor
        or unit.shutdown_floor
    )


def _has_inactive_ramps(unit: ThermalUnit, horizon: Horizon) -> bool:
    max_power = max(float(np.max(unit.max_output)), unit.initial_output or 0.0)

    def is_inactive(limit: Profile | None, scale: float) -> bool:
        return limit is None or scale * float(np.min(limit)) >= max_power

    return (
        is_inactive(unit.ramp_up, horizon.hours)
        and is_inactive(unit.ramp_down, horizon.hours)
        and is_inactive(unit.startup_limit, 1.0)
        and is_inactive(unit.shutdown_limit, 1.0)
    )
