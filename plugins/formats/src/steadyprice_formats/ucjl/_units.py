"""The horizon, thermal units, storage units and reserves.

UnitCommitment.jl gives costs and ramps per time step, and a case gives them per hour.

The tool's formulations disagree on ramps next to a start-up or shut-down. This module follows its
format guide and its `validate`: ramp limits apply between two committed steps, and otherwise only
the start-up and shut-down limits apply. Reserve counts toward the ramp-up and start-up limits, but
not toward the shut-down limit.
"""

from typing import Literal

import attrs
import numpy as np

from steadyprice.case import (
    Balance,
    CostPoint,
    Horizon,
    Mismatch,
    Profile,
    ReserveOffer,
    StartupCost,
    StorageUnit,
    ThermalUnit,
)
from steadyprice.reading import Node, Source, field_names
from steadyprice_formats._collectors import Diagnostics, format_spelling_hint
from steadyprice_formats._profiles import (
    Flags,
    Floats,
    compact_flags,
    exceeds_limit,
    read_flags,
    read_list,
    snap_upper_bound,
    to_profile,
)

_MINUTES_BY_HORIZON_KEY = {"Time horizon (min)": 1, "Time (h)": 60, "Time horizon (h)": 60}


def read_horizon(parameters: Node) -> Horizon:
    """Return the horizon that the section `Parameters` describes."""
    step = parameters.integer("Time step (min)", 60)
    if step <= 0 or 60 % step:
        parameters.fail("Time step (min)", f"is {step}; expected a divisor of 60")
    parameters.skip(*_MINUTES_BY_HORIZON_KEY)
    key = next((key for key in _MINUTES_BY_HORIZON_KEY if key in parameters), "Time horizon (h)")
    periods = parameters.number(key) * _MINUTES_BY_HORIZON_KEY[key] / step
    if abs(periods - round(periods)) > 1e-9:
        parameters.fail(key, f"is not a whole number of time steps of {step} minutes")
    with field_names({"periods": f"the number of time steps in {key}"}):
        return Horizon(round(periods), step / 60)


def to_hourly(amount: Profile, horizon: Horizon) -> Profile:
    """Convert an amount per time step to an amount per hour."""
    if isinstance(amount, float):
        return amount / horizon.hours
    return to_profile(np.divide(amount, horizon.hours))


_CURVE_OUTPUTS_KEY = "Production cost curve (MW)"
_CURVE_COSTS_KEY = "Production cost curve ($)"
_MIN_SEGMENT_WIDTH_MW = 1e-9
"""A narrower segment of a cost curve is a repeated point, and has no slope."""

_SLOPE_TOLERANCE = 1e-5
"""The decrease in marginal cost that is accepted without a repair, in $/MW."""

_OFF_TOLERANCE_MW = 1e-3


def read_thermal(
    record: Node, horizon: Horizon, bus: str | None, diagnostics: Diagnostics
) -> ThermalUnit:
    """Return the unit without reserves, repaired as UnitCommitment.jl repairs it."""
    if record.number("Maximum daily starts", None) is not None:
        record.refuse("daily-limits", "Maximum daily starts")
    curve = _read_cost_curve(record, horizon, diagnostics)
    min_down = record.number("Minimum downtime (h)", 1.0)
    status, power = _read_initial_state(record)
    return ThermalUnit(
        name=record.name,
        bus=bus,
        reserve=None,
        min_output=curve[0].output,
        max_output=curve[-1].output,
        cost_curve=curve,
        startup_costs=_read_startup_costs(record, horizon, min_down, diagnostics),
        ramp_up=_read_ramp(record, "Ramp up limit (MW)", horizon),
        ramp_down=_read_ramp(record, "Ramp down limit (MW)", horizon),
        startup_limit=_read_startup_limit(record, curve[0].output, diagnostics),
        shutdown_limit=record.limit("Shutdown limit (MW)", default=None),
        shutdown_limits_reserve=False,
        min_up=record.number("Minimum uptime (h)", 1.0),
        min_down=min_down,
        initial_on=status > 0,
        initial_hours=abs(status),
        initial_output=power if status > 0 else None,
        forced=compact_flags(_read_forced_commitment(record, horizon.periods)),
    )


def _read_cost_curve(
    record: Node, horizon: Horizon, diagnostics: Diagnostics
) -> tuple[CostPoint, ...]:
    outputs = _read_curve_coordinate(record, _CURVE_OUTPUTS_KEY, horizon)
    costs = _read_curve_coordinate(record, _CURVE_COSTS_KEY, horizon)
    if len(costs) != len(outputs):
        record.fail(
            _CURVE_COSTS_KEY,
            f"has {len(costs)} points, but {_CURVE_OUTPUTS_KEY} has {len(outputs)}",
        )
    outputs[1:] = snap_upper_bound(outputs[1:], outputs[:-1])
    widths = np.diff(outputs, axis=0)
    cost_increments = np.diff(costs, axis=0)
    if exceeds_limit(outputs[:-1], outputs[1:]).any():
        record.fail(
            _CURVE_OUTPUTS_KEY, "falls from one point to the next; list it by rising output"
        )
    has_width = widths > _MIN_SEGMENT_WIDTH_MW
    slopes = np.divide(
        cost_increments, widths, out=np.full_like(cost_increments, -np.inf), where=has_width
    )
    convex_slopes = np.maximum.accumulate(slopes)
    if (has_width & (slopes < convex_slopes - _SLOPE_TOLERANCE)).any():
        diagnostics.add_repair(
            "a falling cost per MW was raised to that of the segment before", record.where
        )
        cost_increments = np.multiply(convex_slopes, widths, out=cost_increments, where=has_width)
        costs[1:] = costs[0] + cost_increments.cumsum(axis=0)
    return tuple(
        map(
            CostPoint, map(to_profile, outputs), map(to_profile, costs / horizon.hours), strict=True
        )
    )


def _read_curve_coordinate(record: Node, key: str, horizon: Horizon) -> Floats:
    """Return one coordinate of the curve, of shape (points, periods)."""
    points = read_list(
        record, key, lambda list_node, entry_key: list_node.profile(entry_key, horizon.periods)
    )
    return np.array([horizon.spread(point) for point in points])


def _read_startup_costs(
    record: Node, horizon: Horizon, min_down: float, diagnostics: Diagnostics
) -> tuple[StartupCost, ...]:
    delays = record.numbers("Startup delays (h)", (1.0,))
    costs = record.numbers("Startup costs ($)", (0.0,))
    if len(costs) != len(delays):
        record.fail("Startup costs ($)", f"has {len(costs)} entries for {len(delays)} delays")
    categories = [*map(StartupCost, delays[:1], costs[:1], strict=True)]
    for delay, cost in zip(delays[1:], costs[1:], strict=True):
        hotter = categories[-1]
        if delay <= hotter.hours_off:
            diagnostics.add_repair(
                "a start-up delay was raised to one step above the one before", record.where
            )
            delay = hotter.hours_off + horizon.hours
        if cost < hotter.cost:
            diagnostics.add_repair(
                "a falling start-up cost was raised to the one before", record.where
            )
        categories.append(StartupCost(delay, max(cost, hotter.cost)))
    # A downtime shorter than the first delay falls into the last category. It would cost more than
    # a longer one, which non-decreasing start-up costs cannot express.
    min_downtime = max(min_down, horizon.hours)
    if costs and costs[0] < max(costs) and exceeds_limit(delays[0], min_downtime):
        record.refuse(
            "early-cold-starts",
            f"its first start-up delay of {delays[0]:g} h is above its minimum downtime of "
            f"{min_down:g} h, so an earlier start pays the coldest cost (if ignored, the hottest)",
        )
    return tuple(categories)


def _read_ramp(record: Node, key: str, horizon: Horizon) -> Profile | None:
    limit = record.limit(key, default=None)
    return None if limit is None else to_hourly(limit, horizon)


def _read_startup_limit(
    record: Node, min_output: Profile, diagnostics: Diagnostics
) -> float | None:
    limit: float | None = record.limit("Startup limit (MW)", default=None)
    required_limit = float(np.max(min_output))
    if limit is not None and exceeds_limit(required_limit, limit):
        diagnostics.add_repair(
            "a start-up limit below the minimum power was raised to it", record.where
        )
    return None if limit is None else max(limit, required_limit)


def _read_initial_state(record: Node) -> tuple[float, float]:
    status = record.number("Initial status (h)")
    power = record.number("Initial power (MW)")
    if status == 0:
        record.fail("Initial status (h)", "is 0; expected the hours on, or minus the hours off")
    if status < 0 and power > _OFF_TOLERANCE_MW:
        record.fail("Initial power (MW)", f"is {power:g}, but Initial status (h) says it is off")
    return status, power


def _read_forced_commitment(record: Node, periods: int) -> Flags:
    must_run = read_flags(record, "Must run?", periods)
    fixed = read_flags(record, "Commitment status", periods)
    if (True, False) in zip(must_run, fixed, strict=True):
        record.fail("Commitment status", "is false in a time step in which the unit must run")
    return tuple(is_required or status for is_required, status in zip(must_run, fixed, strict=True))


def read_storage(record: Node, name: str, horizon: Horizon, bus: str | None) -> StorageUnit:
    """Return the unit, with its loss and costs converted to hourly values."""
    periods = horizon.periods
    allowed = read_flags(record, "Allow simultaneous charging and discharging", periods)
    exclusive = tuple(flag is False for flag in allowed)
    return StorageUnit(
        name=name,
        bus=bus,
        min_level=record.profile("Minimum level (MWh)", periods, 0.0),
        max_level=record.limit("Maximum level (MWh)", periods),
        initial_level=record.number("Initial level (MWh)", 0.0),
        end_min_level=record.number("Last period minimum level (MWh)", None),
        end_max_level=record.number("Last period maximum level (MWh)", None),
        min_charge=record.profile("Minimum charge rate (MW)", periods, 0.0),
        max_charge=record.limit("Maximum charge rate (MW)", periods),
        min_discharge=record.profile("Minimum discharge rate (MW)", periods, 0.0),
        max_discharge=record.limit("Maximum discharge rate (MW)", periods),
        exclusive=exclusive[0] if len(set(exclusive)) == 1 else exclusive,
        charge_efficiency=record.profile("Charge efficiency", periods, 1.0),
        discharge_efficiency=record.profile("Discharge efficiency", periods, 1.0),
        standing_loss=_read_hourly_loss(record, horizon),
        charge_cost=to_hourly(record.profile("Charge cost ($/MW)", periods), horizon),
        discharge_cost=to_hourly(record.profile("Discharge cost ($/MW)", periods), horizon),
    )


def _read_hourly_loss(record: Node, horizon: Horizon) -> Profile:
    loss = horizon.spread(record.profile("Loss factor", horizon.periods, 0.0))
    if np.any((loss < 0) | (loss > 1)):
        record.fail("Loss factor", "must lie between 0 and 1")
    return to_profile(loss if horizon.hours == 1 else 1 - (1 - loss) ** (1 / horizon.hours))


_ABSENT_FLAG = (
    'with no "Provides spinning reserves?", it offers reserve, as in UnitCommitment.jl 0.2; '
    "later releases read the same file as if it did not"
)


def get_spinning_series(product: str, product_count: int) -> str:
    """Return the series of a spinning reserve, in a file with `product_count` of them."""
    return "reserve" if product_count == 1 else f"reserve:{product}"


def get_flexiramp_series(product: str, direction: str) -> str:
    """Return the series of a flexiramp product in the direction `up` or `down`."""
    return f"flexiramp:{product}:{direction}"


class ReserveProducts:
    """The section `Reserves`: one amount in format 0.2, and named products since.

    A single spinning product has the series `reserve`, and each of several `reserve:<name>`.
    Flexiramp has two: `flexiramp:<name>:up` and `flexiramp:<name>:down`.
    """

    def __init__(self, root: Node, horizon: Horizon, source: Source) -> None:
        self._horizon = horizon
        self._source = source
        self._balances: dict[str, Balance] = {}
        self._series: dict[str, tuple[str, ...]] = {}
        self._without_flag: list[str] = []
        self._any_flag_is_true = False
        section = root.members.get("Reserves")
        self._is_unnamed = isinstance(section, dict) and "Spinning (MW)" in section
        if self._is_unnamed:
            amount = root.child("Reserves").profile("Spinning (MW)", horizon.periods)
            self._balances["reserve"] = Balance("reserve", amount)
        else:
            self._read_products(root.named("Reserves", "reserve", optional=True))

    @property
    def balances(self) -> list[Balance]:
        """The requirements. They are final only after `attach_offers` has seen all units."""
        return list(self._balances.values())

    def attach_offers(self, unit: ThermalUnit, record: Node) -> ThermalUnit:
        """Return a thermal unit with the reserves for which it is eligible."""
        products = self._read_eligibility(record)
        spinning = [series[0] for series in products if len(series) == 1]
        if len(spinning) < len(products):
            if len(products) > 1:
                record.refuse("flexiramp", "has it beside another reserve, which the tool forbids")
            return self._build_flexiramp_unit(unit, *max(products, key=len))
        if len(spinning) > 1 and not self._source.ignores("shared-reserve"):
            return attrs.evolve(
                unit, reserves=tuple(ReserveOffer(series=name) for name in spinning)
            )
        return attrs.evolve(unit, reserve=spinning[0]) if spinning else unit

    def record_missing_flags(self, diagnostics: Diagnostics) -> None:
        """Record the units without an eligibility flag, whose default differs between releases.

        This also warns if the file sets the flag to true elsewhere, which suggests a default of
        false.
        """
        for location in self._without_flag:
            diagnostics.simplify(_ABSENT_FLAG, location, warn=self._any_flag_is_true)

    def _read_eligibility(self, record: Node) -> list[tuple[str, ...]]:
        """Return the series of each product that a unit may offer."""
        # No release has non-spinning reserves, though files of 0.2 carry the flag.
        record.skip("Provides spinning reserves?", "Provides non-spinning reserves?")
        if self._is_unnamed:
            flags = read_flags(record, "Provides spinning reserves?", self._horizon.periods)
            self._any_flag_is_true |= True in flags
            if None in flags:
                self._without_flag.append(record.where)
            if False in flags and set(flags) != {False}:
                record.refuse("part-time-reserve", "eligible in some steps only (if ignored, none)")
            return [] if False in flags else [("reserve",)]
        record.skip("Reserve eligibility")
        if record.members.get("Reserve eligibility") in (None, []):
            return []
        products = read_list(record, "Reserve eligibility", self._read_product_series)
        return list(dict.fromkeys(filter(None, products)))

    def _build_flexiramp_unit(self, unit: ThermalUnit, upward: str, downward: str) -> ThermalUnit:
        """The tool leaves the last step's amounts unconstrained, so its requirement becomes 0."""
        from steadyprice_formats.units.flexiramp import FlexirampUnit

        for series in (upward, downward):
            requirement = self._horizon.spread(self._balances[series].demand)
            requirement[-1] = 0.0
            self._balances[series] = attrs.evolve(
                self._balances[series], demand=to_profile(requirement)
            )
        return FlexirampUnit(**attrs.asdict(unit, recurse=False), upward=upward, downward=downward)

    def _read_products(self, records: list[Node]) -> None:
        spinning = [record.name for record in records if _is_spinning(record)]
        directions: dict[str, Literal["up", "down"] | None]
        for record in records:
            if record.name in spinning:
                directions = {get_spinning_series(record.name, len(spinning)): None}
            elif self._source.ignores("flexiramp"):
                record.skip(*record.members)
                self._series[record.name] = ()
                continue
            else:
                directions = {
                    get_flexiramp_series(record.name, "up"): "up",
                    get_flexiramp_series(record.name, "down"): "down",
                }
            penalty = record.number("Shortfall penalty ($/MW)", -1.0)
            mismatch = Mismatch(
                shortage_cost=None if penalty < 0 else to_hourly(penalty, self._horizon)
            )
            amount = record.profile("Amount (MW)", self._horizon.periods)
            self._balances |= {
                series: Balance(series, amount, mismatch, direction=direction)
                for series, direction in directions.items()
            }
            self._series[record.name] = tuple(directions)

    def _read_product_series(self, node: Node, key: str) -> tuple[str, ...]:
        name = node.text(key)
        if name not in self._series:
            hint = format_spelling_hint(name, self._series)
            node.fail(key, f'is "{name}", which is not in the section Reserves{hint}')
        return self._series[name]


def _is_spinning(record: Node) -> bool:
    kind = record.text("Type")
    if kind.casefold() not in ("spinning", "flexiramp"):
        record.fail("Type", f'is "{kind}"; expected "spinning" or "flexiramp"')
    return kind.casefold() == "spinning"
