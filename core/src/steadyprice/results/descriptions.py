"""Text that describes a result: its pricing rule, its demand shift and its `repr`."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.results.formatting import format_amount, format_count, format_list, format_percent
from steadyprice.results.result import PartRecord, Result

if TYPE_CHECKING:
    from steadyprice.case.display import TextSummary

NEGLIGIBLE_SHIFT_FRACTION = 1e-9
"""A shift below this fraction of the peak demand is solver rounding."""

MAX_LISTED_SCENARIOS = 3

NEGLIGIBLE_VSS_FRACTION = 1e-7
"""A difference in the VSS below this fraction of the expected cost is solver rounding."""

MAX_EXACT_TOLERANCE = 1e-4
"""Under a looser relative tolerance, prices are called approximate even if the run converged."""


def describe_pricing_rule(result: Result) -> str:
    """Implement `Result.describe_pricing_rule`."""
    rule = "convex hull prices"
    if len(result.windows) > 1:
        rule += " by window"
    if result.scenarios:
        rule = f"two-stage {rule}"
    if stabilizers := result.pipeline.stabilizers:
        rule += f", stabilized by {format_list(list(map(_format_stabilizer, stabilizers)))}"
    if reasons := list(_find_approximations(result)):
        return f"approximate {rule} ({', '.join(reasons)})"
    return rule


def _format_stabilizer(stabilizer: PartRecord) -> str:
    """Return the name with the strength, as `--stabilizer` takes them, if that is one number."""
    for key in ("limit", "shift", "alpha"):
        if isinstance(value := stabilizer.options.get(key), int | float):
            return f"{stabilizer.name}:{key}={value:g}"
    return stabilizer.name


def _find_approximations(result: Result) -> Iterator[str]:
    """Yield each reason why the prices are not proven to be optimal for their dual problem."""
    tolerance = result.pipeline.tolerance
    errors = [(result.oracle_error, result.estimate)]
    statuses = {result.status}
    if len(result.windows) > 1:
        errors = [(window.oracle_error, window.objective) for window in result.windows]
        statuses = {window.status for window in result.windows}
    if result.sweep and result.sweep[0].loss_low is not None:
        # The status may be that of a later weight. A loss interval needs converged plain prices.
        statuses &= {"noise_limited"}
    is_inexact = any(error and error > tolerance * abs(value) for error, value in errors)
    if is_inexact or "noise_limited" in statuses:
        yield "inexact oracle"
    elif any(error is None for error, _ in errors):
        yield "unknown oracle error"
    if statuses - {"converged", "noise_limited"}:
        yield "not converged"
    elif tolerance > MAX_EXACT_TOLERANCE:
        yield f"tolerance {tolerance:g}"


def describe_shift(result: Result, shifts: Mapping[str, Floats]) -> str:
    """Describe `shifts`, which are MW by series: all energy buses together, then other series.

    The volume adds up the absolute shifts of all buses. The peak is that of their net sum.
    """
    buses = result.names_of("energy")
    groups = {"": buses}
    groups |= {f"{name}: ": [name] for name in sorted(result.prices.keys() - set(buses))}
    peak_demand = np.abs([result.demand[name] for name in buses]).max()
    phrases = []
    for prefix, names in groups.items():
        shift = np.array([shifts[name] for name in names])
        if np.abs(shift).max() <= NEGLIGIBLE_SHIFT_FRACTION * peak_demand:
            continue
        series = result.series[names[0]]
        volume = np.abs(shift).sum()
        demand = np.abs([result.demand[name] for name in names]).sum()
        share = f" ({format_percent(volume / demand)} of demand)" if demand else ""
        scope = f" net over {len(names):,} buses" if len(names) > 1 else ""
        phrases.append(
            f"{prefix}{result.horizon.hours * volume:,.1f} {series.measure} up or down{share}, "
            f"at most {np.abs(shift.sum(axis=0)).max():,.1f} {series.rate}{scope}"
        )
    return "; ".join(phrases) or "none"


def describe_mismatch(result: Result) -> list[str]:
    """Implement `Result.describe_mismatch`."""
    if not result.scenarios:
        schedule = result.schedule
        return schedule.describe_mismatch(result.horizon, result.series) if schedule else []
    # In the expected mismatch, one scenario's surplus would hide another's shortage.
    groups = {name: describe_mismatch(result.select_scenario(name)) for name in result.scenarios}
    names = [name for name in groups if groups[name]]
    listed = names[:MAX_LISTED_SCENARIOS]
    phrases = [f"{phrase} of scenario {name}" for name in listed for phrase in groups[name]]
    if omitted_count := len(names) - len(listed):
        phrases.append(f"a mismatch in {format_count(omitted_count, 'more scenario')}")
    return phrases


def describe_vss(result: Result) -> Iterator[str]:
    """Implement `Result.describe_vss`."""
    if (vss := result.vss) is None:
        return
    subject = "the commitment for the mean scenario"
    if vss.value is not None and vss.expected_cost is not None:
        cost = vss.expected_cost
        share = f" ({format_percent(vss.value / abs(cost))})" if cost else ""
        amount = format_amount(vss.value, cost)
        yield f"{amount}{share} saved against {subject}, which costs {format_amount(cost)}"
        if vss.bound is not None and vss.value - vss.bound > NEGLIGIBLE_VSS_FRACTION * abs(cost):
            yield f"at least {format_amount(vss.bound, cost)}, if that is dispatched optimally"
        if vss.value < -NEGLIGIBLE_VSS_FRACTION * abs(cost):
            yield "negative, as the schedule's gap allows; a lower gap for the recovery may help"
    elif names := list(vss.infeasible_scenarios):
        probability = sum(result.scenarios[name].probability for name in names)
        yield (
            f"infinite: {subject} cannot serve {format_list(names, MAX_LISTED_SCENARIOS)} "
            f"(probability {probability:.3g})"
        )
        yield "for a finite value, give the balances a shortage cost and a surplus cost"
    else:
        yield f"unknown: {vss.missing_reason}"


def build_result_view(result: Result) -> TextSummary:
    """Return the key figures that a result shows at a prompt or in a notebook."""
    from steadyprice.case.display import TextSummary, describe_horizon

    def format_currency(value: float, scale: float = 0.0) -> str:
        return f"{format_amount(value, scale)} {result.currency}".rstrip()

    buses = result.names_of("energy")
    prices = np.array([result.prices[name] for name in buses])
    load = np.array([result.demand[name] for name in buses]).clip(min=0)
    mean_price = np.average(prices, weights=load if load.any() else None)
    price_range = f"{format_amount(prices.min(), prices.max())} to {format_amount(prices.max())}"
    peak_period = result.horizon.describe(int(prices.max(axis=0).argmax()))
    rows = {
        "Periods": describe_horizon(result.horizon),
        "Pricing rule": describe_pricing_rule(result),
        "Load-weighted price": f"{format_currency(mean_price)} per MWh",
        "Prices": f"{price_range}, highest in {peak_period}",
        "Load pays": format_currency(result.horizon.hours * (prices * load).sum()),
    }
    if result.scenarios:
        rows["Load pays"] += " forward"
        rows["Scenarios"] = f"{len(result.scenarios):,}; all figures are expectations"
    if result.vss is not None:
        rows["VSS"] = next(describe_vss(result))
    if settlement := result.settlement:
        cost = settlement.total.cost
        rows["Make-whole payments"] = format_currency(settlement.total.make_whole, cost)
        rows["Uplift"] = f"{format_currency(settlement.uplift, cost)} (lost opportunity cost)"
    if (schedule := result.schedule) and schedule.feasible:
        rows["Schedule"] = f"costs {format_currency(schedule.objective)}"
        if schedule.gap is not None:
            rows["Schedule"] += f", gap {format_percent(schedule.gap)}"
        if result.schedule_is_shifted:
            rows["Schedule"] += ", for the shifted demand"
        if costs := schedule.describe_costs():
            rows["Costs"] = costs
    elif schedule:
        rows["Schedule"] = "infeasible"
    bound = result.bound if result.best_bound is None else result.best_bound
    if bound is not None:
        rows["Proven bound"] = format_currency(bound)
        if result.simplifications or result.ignored:
            rows["Proven bound"] += " for the simplified case"
    rows["Status"] = f"{result.status}, {result.iterations:,} iterations"
    if len(result.windows) > 1:
        rows["Status"] += f" in {len(result.windows):,} windows"
    return TextSummary(f'Result of "{result.case}"', rows)
