"""The reader `pglib`, for the JSON files of pglib-uc."""

from itertools import pairwise, starmap

from attrs import frozen

from steadyprice.case import (
    Advice,
    Balance,
    Case,
    CostPoint,
    Horizon,
    RenewableUnit,
    StartupCost,
    ThermalUnit,
    Unit,
)
from steadyprice.case.fields import exceeds_limit
from steadyprice.parsing.json_documents import Node, field_names
from steadyprice.parsing.source import Source

_PGLIB_FIELD_NAMES = {
    "min_output": "power_output_minimum",
    "max_output": "power_output_maximum",
    "cost_curve": "piecewise_production",
    "startup_costs": "startup",
    "hours_off": "lag",
    "ramp_up": "ramp_up_limit",
    "ramp_down": "ramp_down_limit",
    "startup_limit": "ramp_startup_limit",
    "shutdown_limit": "ramp_shutdown_limit",
    "min_up": "time_up_minimum",
    "min_down": "time_down_minimum",
    "initial_on": "unit_on_t0",
    "initial_output": "power_output_t0",
}
_CONVERSION_HINT = (
    "turn it into the native format with `steadyprice convert`, and give the balance a"
)
_ADVICE = Advice(
    shortage=f"{_CONVERSION_HINT} shortage_cost",
    surplus=f"{_CONVERSION_HINT} surplus_cost",
    reserve=f"lower its reserves, or {_CONVERSION_HINT} shortage_cost",
)
_EARLY_RESTART_NOTE = (
    "an early second start pays for its true time off, where pglib-uc may count from before the "
    "horizon and charge more; bounds hold for pglib-uc too"
)


@frozen
class PglibReader:
    """Reads the unit-commitment benchmarks of the IEEE PES Power Grid Lib."""

    def recognizes(self, source: Source) -> bool:
        """Return whether the JSON object has a key that is specific to pglib-uc."""
        return not {"thermal_generators", "time_periods"}.isdisjoint(source.json or ())

    def read(self, source: Source) -> Case:
        """Return the case, with exact balances."""
        root = source.root()
        with field_names({"periods": "time_periods"}):
            horizon = Horizon(root.integer("time_periods"))
        balances = [Balance("energy", root.profile("demand", horizon.periods))]
        if (reserves := root.profile("reserves", horizon.periods, None)) is not None:
            balances.append(Balance("reserve", reserves))
        thermal = [_read_thermal_unit(node) for node in root.named("thermal_generators", "unit")]
        for unit in thermal:
            if _may_restart_early(unit, horizon.periods):
                source.simplify(_EARLY_RESTART_NOTE, f'unit "{unit.name}"', warn=False)
        units: list[Unit] = [*thermal]
        units += [
            _read_renewable_unit(node, horizon.periods)
            for node in root.named("renewable_generators", "unit", optional=True)
        ]
        root.finish()
        with field_names(_PGLIB_FIELD_NAMES):
            return Case(
                name=source.name, horizon=horizon, balances=balances, units=units, advice=_ADVICE
            )


def _read_thermal_unit(node: Node) -> ThermalUnit:
    node.skip("name")
    is_on = node.flag("unit_on_t0")
    min_down = node.number("time_down_minimum")
    output = node.number("power_output_t0")
    points = node.pairs("piecewise_production", "mw", "cost")
    return ThermalUnit(
        name=node.name,
        min_output=node.number("power_output_minimum"),
        max_output=node.limit("power_output_maximum"),
        cost_curve=tuple(starmap(CostPoint, points)),
        startup_costs=_read_startup_costs(node, min_down),
        ramp_up=node.limit("ramp_up_limit"),
        ramp_down=node.limit("ramp_down_limit"),
        ramp_rule="above_minimum",
        startup_limit=node.limit("ramp_startup_limit"),
        shutdown_limit=node.limit("ramp_shutdown_limit"),
        min_up=node.number("time_up_minimum"),
        min_down=min_down,
        initial_on=is_on,
        initial_hours=_read_initial_hours(node, is_on),
        # pglib-uc multiplies the initial output by the initial commitment.
        initial_output=output if is_on else None,
        forced=node.flag("must_run") or None,
    )


def _read_initial_hours(node: Node, is_on: bool) -> float:
    state_key = "time_up_t0" if is_on else "time_down_t0"
    opposite_key = "time_down_t0" if is_on else "time_up_t0"
    if exceeds_limit(abs(hours := node.number(opposite_key, 0.0)), 0):
        node.fail(opposite_key, f"is {hours:g}, but unit_on_t0 is {is_on:d}; expected 0")
    if (hours := node.number(state_key)) < 0:
        node.fail(state_key, f"is {hours:g}; expected at least 0")
    return hours


def _read_startup_costs(node: Node, min_down: float) -> tuple[StartupCost, ...]:
    """Return the start-up categories. Each applies from its lag to the next category's lag."""
    costs = tuple(starmap(StartupCost, node.pairs("startup", "lag", "cost")))
    # In pglib-uc, a downtime below the first lag matches only the coldest category. It then costs
    # more than a longer downtime, which nondecreasing start-up costs cannot represent.
    has_late_first_lag = costs and exceeds_limit(costs[0].hours_off, max(min_down, 1))
    if has_late_first_lag and exceeds_limit(costs[-1].cost, costs[0].cost):
        node.refuse(
            "early-cold-starts",
            f"its first startup lag of {costs[0].hours_off:g} is above its time_down_minimum of "
            f"{min_down:g}, so an earlier start pays the coldest cost (if ignored, the hottest)",
        )
    return costs


def _may_restart_early(unit: ThermalUnit, periods: int) -> bool:
    """Return whether pglib-uc could charge a restart as if the unit had never been on.

    In the periods before the next category's lag, its model selects the category from
    `time_down_t0` alone.
    """
    if unit.initial_on or unit.forced:
        return False
    initial_hours_off = unit.initial_hours or 0.0
    first_stop = max(1, unit.min_down - initial_hours_off + 1) + max(1, unit.min_up)
    for category, colder in pairwise(unit.startup_costs):
        restart = first_stop + max(1, unit.min_down, category.hours_off)
        earliest = max(restart, colder.hours_off - initial_hours_off + 1)
        latest = colder.hours_off - 1
        if exceeds_limit(colder.cost, category.cost) and not exceeds_limit(
            earliest, min(latest, periods)
        ):
            return True
    return False


def _read_renewable_unit(node: Node, periods: int) -> RenewableUnit:
    node.skip("name")
    return RenewableUnit(
        name=node.name,
        min_output=node.profile("power_output_minimum", periods),
        max_output=node.limit("power_output_maximum", periods),
    )
