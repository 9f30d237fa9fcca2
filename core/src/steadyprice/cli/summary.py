"""The text summaries of a result and of a case."""

import math
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from steadyprice import results
from steadyprice.arrays import Floats
from steadyprice.case import Case, Horizon
from steadyprice.cli.scenario_summary import (
    describe_scenario_costs,
    describe_scenario_prices,
    describe_scenarios,
)
from steadyprice.cli.sensitivity import Rows, describe_sensitivity, label_rows
from steadyprice.results.descriptions import describe_shift
from steadyprice.results.formatting import format_amount, format_count, format_list, format_percent
from steadyprice.results.result import PartRecord, Result

_STATUS_PHRASES = {
    "converged": "converged",
    "noise_limited": "converged to within the oracle error (noise_limited)",
    "time_limit": "stopped at the time limit",
    "iteration_limit": "stopped at the iteration limit",
    "stalled": "stopped for lack of progress",
    "interrupted": "interrupted",
    "aborted": "aborted",
}
_RULE_COLUMNS = {
    "load_payment": "load payment",
    "generator_revenue": "generator revenue",
    "congestion_rent": "congestion rent",
    "make_whole": "make-whole",
    "lost_opportunity": "lost opportunity",
    "total_variation": "total variation",
}
_SPARKLINE_BARS = "▁▂▃▄▅▆▇█"
_MAX_SPARKLINE_LENGTH = 48
_PRICE_SCALE_FRACTIONS = {"reserve": 1.0, "commodity": 1e-6}
"""The scale by which a price is taken for solver noise, as a fraction of the energy price."""

_MAX_LISTED_SERIES = 6
_MAX_LISTED_BUDGETS = 4
_MAX_LISTED_LIMITS = 3
_MAX_LISTED_VIOLATIONS = 3

_DISPLAY_RELATIVE_TOLERANCE = 1e-7
"""An oracle error or a rent below this fraction of the total cost is solver noise."""

_BINDING_RELATIVE_TOLERANCE = 1e-9
"""A budget binds if its shadow price times its limit exceeds this fraction of the dual value."""

_ROLL_BINDING_RELATIVE_TOLERANCE = 1e-6
"""The same for a roll, whose price is a mean over windows, as a fraction of the cost."""


def summarize_result(result: Result, written_paths: Sequence[Path] | None) -> str:
    """Return the summary of a result.

    Args:
        result: The result of a solve, a sweep or a roll.
        written_paths: The output files. Empty if writing failed, and None without `--out`.
    """
    rows = [
        ("pricing rule", result.describe_pricing_rule()),
        *describe_scenarios(result),
        *_describe_prices(result),
        *describe_scenario_prices(result),
        *_describe_budgets(result),
        *_describe_binding_limits(result),
        *describe_sensitivity(result),
        *_describe_bounds(result),
        *_describe_stabilization(result),
        *_describe_schedule(result),
        *describe_scenario_costs(result),
        *_describe_settlement(result),
        *_describe_stabilized_schedule(result),
        *_describe_provenance(result),
    ]
    lines = [
        f"{result.case or 'The case'}, {_format_horizon(result.horizon)}: "
        f"{_STATUS_PHRASES[result.status]} after {format_count(result.iterations, 'iteration')} "
        f"in {result.seconds.total:.1f} s",
        *_format_rows(rows),
        *_format_sweep(result.sweep),
        *_format_rules(result),
    ]
    if written_paths:
        names = ", ".join(path.name for path in written_paths)
        lines.append(f"Wrote in {written_paths[0].parent}: {names}")
    elif written_paths is None:
        lines.append("Nothing was saved. Use --out DIR for files, or --json for the full result.")
    return "\n".join(lines)


def summarize_case(case: Case) -> str:
    """Return the summary of a case that has passed validation."""
    unit_counts = Counter(_get_unit_kind(unit) for unit in case.units)
    units = ", ".join(format_count(count, kind) for kind, count in unit_counts.items())
    is_energy = [balance.is_energy for balance in case.balances]
    demand = case.demand[is_energy].sum(axis=0)
    rows = [
        ("horizon", _format_horizon(case.horizon)),
        ("units", units or "none"),
        ("demand", f"{demand.min():,.1f} to {demand.max():,.1f} MW"),
    ]
    rows += [
        (balance.name, f"{values.min():,.1f} to {values.max():,.1f} {balance.series.rate}")
        for balance, values in zip(case.balances, case.demand, strict=True)
        if not balance.is_energy
    ]
    if network := case.network:
        counts = {"bus": sum(is_energy), "line": len(network.lines), "link": len(network.links)}
        optional = {"interface": len(network.interfaces), "contingency": len(network.outages)}
        counts |= {noun: count for noun, count in optional.items() if count}
        rows.append(("network", ", ".join(map(format_count, counts.values(), counts, strict=True))))
    rows += _describe_provenance(case)
    return "\n".join([f"{case.name or 'The case'} is valid.", *_format_rows(rows)])


def _get_unit_kind(unit: object) -> str:
    """Return the class name in lower-case words, such as `thermal unit`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(unit).__name__).lower()


def _format_horizon(horizon: Horizon) -> str:
    return f"{format_count(horizon.periods, 'period')} of {horizon.hours:g} h"


def _format_rows(rows: Sequence[tuple[str, str]]) -> list[str]:
    width = max(len(label) for label, _ in rows)
    return [f"  {label:<{width}}  {text}" for label, text in rows]


def _describe_provenance(subject: Case | Result) -> Rows:
    if subject.reader:
        yield "read as", subject.reader
    if subject.ignored:
        yield "ignored", ", ".join(subject.ignored)
    if subject.contingencies:
        yield "contingencies", ", ".join(subject.contingencies)
    yield from label_rows("simplified", subject.simplifications)


def _describe_prices(result: Result) -> Rows:
    budget_names = {window.budget for window in result.budgets}
    buses = result.names_of("energy")
    names = [name for name in result.prices if name not in budget_names]
    bus_prices = np.array([result.prices[name] for name in buses])
    if len(names) > _MAX_LISTED_SERIES:
        yield f"energy at {format_count(len(buses), 'bus')}", _format_price_range(bus_prices)
        names = [name for name in names if result.series[name].kind != "energy"]
    for name in names:
        series = result.series[name]
        prices = result.prices[name]
        scale = bus_prices.max(initial=0.0) * _PRICE_SCALE_FRACTIONS.get(series.kind, 0.0)
        yield f"{name} price", _format_price_range(prices, series.measure, scale)
        if series.kind == "energy" and (sparkline := _draw_sparkline(prices)):
            yield "", sparkline


def _format_price_range(prices: Floats, measure: str = "MWh", scale: float = 0.0) -> str:
    scale = max(np.abs(prices).max(), scale)
    minimum = format_amount(prices.min(), scale)
    maximum = format_amount(prices.max(), scale)
    if minimum == maximum:
        return f"{minimum} per {measure}"
    return f"{minimum} to {maximum} per {measure}, mean {format_amount(prices.mean(), scale)}"


def _draw_sparkline(prices: Floats) -> str:
    """Return a bar chart in block characters, or "" for flat prices or a non-Unicode output."""
    is_unicode = "utf" in (getattr(sys.stdout, "encoding", None) or "").lower()
    if not is_unicode or np.ptp(prices) <= 1e-6 * np.abs(prices).max():
        return ""
    step = math.ceil(len(prices) / _MAX_SPARKLINE_LENGTH)
    means = [prices[start : start + step].mean() for start in range(0, len(prices), step)]
    levels = np.interp(means, (prices.min(), prices.max()), (0, len(_SPARKLINE_BARS) - 1))
    return "".join(_SPARKLINE_BARS[round(level)] for level in levels)


def _describe_budgets(result: Result) -> Rows:
    """Yield a row for each of the budgets with the largest rents."""
    windows_by_budget: dict[str, list[results.BudgetWindow]] = {}
    for window in result.budgets:
        windows_by_budget.setdefault(window.budget, []).append(window)
    ranked = sorted(
        windows_by_budget.values(), key=lambda windows: -sum(map(_estimate_rent, windows))
    )
    min_rent = _BINDING_RELATIVE_TOLERANCE * abs(result.estimate)
    if math.isnan(min_rent) and result.schedule is not None:  # A roll has no dual value.
        min_rent = _ROLL_BINDING_RELATIVE_TOLERANCE * abs(result.schedule.objective)
    for windows in ranked[:_MAX_LISTED_BUDGETS]:
        name = windows[0].budget
        measure = result.series[name].measure
        prices = [window.price for window in windows if _estimate_rent(window) > min_rent]
        text = "does not bind"
        if prices:
            text = f"shadow price {_format_price_range(np.array(prices), measure)}"
        if prices and len(windows) > 1:
            text += f", in {len(prices):,} of {format_count(len(windows), 'window')}"
        if windows[0].drawn is not None:
            usage = sum(window.drawn or 0.0 for window in windows)
            text += f"; the schedule uses {usage:,.6g} {measure}"
        yield f"{name} budget", text
    if len(ranked) > _MAX_LISTED_BUDGETS:
        yield "", f"and {len(ranked) - _MAX_LISTED_BUDGETS:,} more in budgets.csv"


def _estimate_rent(window: results.BudgetWindow) -> float:
    """Return |shadow price × binding limit|, in which a limit of zero counts as one."""
    limit = window.limit if window.price > 0 else window.minimum
    return 0.0 if limit is None else abs(window.price) * (abs(limit) or 1.0)


def _describe_binding_limits(result: Result) -> Rows:
    groups = result.bottlenecks()
    texts = []
    for limits in groups[:_MAX_LISTED_LIMITS]:
        name = limits[0].line
        if limits[0].outage is not None:
            name += f" under contingency {limits[0].outage}"
        periods = format_count(len({limit.period for limit in limits}), "period")
        max_price = format_amount(max(limit.shadow_price for limit in limits))
        texts.append(f"{name}: {periods}, shadow price up to {max_price} per MWh")
    if len(groups) > _MAX_LISTED_LIMITS:
        texts.append(f"and {len(groups) - _MAX_LISTED_LIMITS:,} more in binding_limits.csv")
    return label_rows("binding limits", texts)


def _describe_bounds(result: Result) -> Rows:
    if result.windows and math.isnan(result.estimate):
        yield from _describe_windows(result)
        yield from _describe_foresight(result)
        return
    estimate = f"{format_amount(result.estimate)} (dual value from the schedules found"
    if result.bound is None or result.oracle_error is None:
        yield "bound", "none proven at these prices; give the oracles more time"
        yield from _describe_best_bound(result.best_bound, -math.inf)
        yield "estimate", f"{estimate}; not a bound)"
        return
    cost = "expected cost" if result.scenarios else "cost"
    claim = f"proven lower bound on the {cost} of serving the demand{_describe_scope(result)}"
    yield "bound", f"{format_amount(result.bound)} ({claim})"
    yield from _describe_best_bound(result.best_bound, result.bound)
    relative_error = result.oracle_error / (abs(result.estimate) or 1.0)
    if relative_error > _DISPLAY_RELATIVE_TOLERANCE:
        yield "estimate", f"{estimate}; oracle error {format_percent(relative_error)})"
    if result.pipeline.stabilizers and result.stabilized_bound is not None:
        penalty = format_amount(result.penalty, result.estimate)
        definition = f"the bound minus the stabilizers' penalty of {penalty}"
        yield "stabilized bound", f"{format_amount(result.stabilized_bound)} ({definition})"


def _describe_best_bound(best_bound: float | None, bound: float) -> Rows:
    if best_bound is not None and best_bound - bound > 1e-6 * abs(best_bound):
        yield "best bound", f"{format_amount(best_bound)} (the highest proven at any trial prices)"


def _describe_windows(result: Result) -> Rows:
    windows = result.windows
    hours = result.horizon.hours
    lengths = {window.periods for window in windows[:-1] or windows}
    length = " to ".join(f"{n * hours:g}" for n in sorted({min(lengths), max(lengths)}))
    # A step back lengthens some look-aheads, and the end of the horizon shortens the last ones.
    [(look_ahead_count, _)] = Counter(window.look_ahead for window in windows).most_common(1)
    look_ahead = f"{look_ahead_count * hours:g} h" if look_ahead_count else "no"
    count = f"{len(windows):,}"
    if result.roll is not None and result.roll.window_count > len(windows):
        count = f"the first {count} of {result.roll.window_count:,}, each"
    yield "windows", f"{count} of {length} h, with {look_ahead} look-ahead"
    if gaps := {window.number: window.gap for window in windows if window.gap is not None}:
        worst = max(gaps, key=gaps.__getitem__)
        mean = format_percent(sum(gaps.values()) / len(gaps))
        yield "window gaps", f"mean {mean}, worst {format_percent(gaps[worst])} in window {worst}"


def _describe_foresight(result: Result) -> Rows:
    if result.roll is not None:
        yield "foresight", result.roll.describe_foresight()
    if result.bound is None:
        yield "bound", "none for the whole horizon; a window's bound assumes its initial state"
    else:
        claim = f"proven lower bound on the cost of the whole horizon{_describe_scope(result)}"
        yield "bound", f"{format_amount(result.bound)} ({claim})"


def _describe_scope(result: Result) -> str:
    """Return the qualifier that a proof needs if the case omits features of its source."""
    return " for the simplified case" if result.simplifications or result.ignored else ""


def _describe_stabilization(result: Result) -> Rows:
    price_scale = max(np.abs(result.prices[name]).max() for name in result.names_of("energy"))
    variation = f"{format_amount(result.total_variation, price_scale)} per MWh"
    if plain := result.plain:
        plain_variation = format_amount(plain.total_variation, price_scale)
        yield "total variation", f"{variation}, against {plain_variation} unstabilized"
        loss = "no measurable loss"
        if plain.loss >= 0:
            loss = f"{format_percent(plain.loss)} of the dual value"
        yield "gain and loss", f"{format_percent(plain.gain)} of the variation removed, for {loss}"
        if plain.distance is not None:
            yield "", f"prices moved by {format_percent(plain.distance)} of their mean"
    else:
        yield "total variation", f"{variation} (sum of absolute price changes)"
        if result.pipeline.stabilizers and not result.windows:
            yield "gain and loss", "not measured; add --compare-plain"
    if stabilizer := next(_find_lossless_stabilizers(result), None):
        example = f"{stabilizer.name}:alpha=auto,max_loss=0.001"
        if "prices" in stabilizer.options:
            example += ",prices=..."
        alternative = "" if result.scenarios else ", or run a sweep"
        yield "to smooth further", f"allow a loss, as in --stabilizer {example}{alternative}"
    shift = describe_shift(result, result.demand_shift)
    if shift != "none" and result.schedule is not None and not result.schedule_is_shifted:
        shift += ", for the prices only"
    yield "demand shifted", shift


def _find_lossless_stabilizers(result: Result) -> Iterator[PartRecord]:
    """Yield the weighted stabilizers that gave up no more dual value than the tolerance."""
    stabilizers = (
        record
        for record in result.pipeline.stabilizers
        if "alpha" in record.options and record.options.get("limit") is None
    )
    if plain := result.plain:
        tolerance = result.pipeline.tolerance
        is_exact = (plain.oracle_error or 0.0) <= tolerance * abs(plain.estimate)
        if is_exact and plain.loss <= 2 * tolerance:
            yield from stabilizers
    elif result.windows:  # A roll records the weight rule, not each window's weight or loss.
        yield from filter(_has_default_weight_rule, stabilizers)


def _has_default_weight_rule(stabilizer: PartRecord) -> bool:
    options = stabilizer.options
    if options["alpha"] not in (None, "auto"):
        return False
    return options.get("shift") is None and options.get("max_loss") is None


def _describe_schedule(result: Result) -> Rows:
    schedule = result.schedule
    if schedule is None:
        return
    if not schedule.feasible:
        violations = format_count(len(schedule.violations), "violation")
        yield "schedule", f"none found; the least infeasible one has {violations}:"
        yield from label_rows("", schedule.violations[:_MAX_LISTED_VIOLATIONS])
        return
    text = f"costs {format_amount(schedule.objective)}"
    if result.pipeline.stabilizers:
        text += " for the shifted demand" if schedule.shifts else " for the unshifted demand"
    if schedule.gap is None:
        text += ", no proven gap"
    else:
        text += f", within {format_percent(schedule.gap)} of optimal{_describe_scope(result)}"
    if schedule.interrupted:
        text += " (interrupted)"
    yield "schedule", text
    if schedule.source is not None:
        adjustment = ""
        if schedule.max_adjustment:
            adjustment = f", with rounding errors of up to {schedule.max_adjustment:.2g} corrected"
        yield "", f"from {schedule.source}{adjustment}"
    if costs := schedule.describe_costs():
        yield "", costs
    for mismatch in result.describe_mismatch():
        yield "mismatch", mismatch


def _describe_stabilized_schedule(result: Result) -> Rows:
    schedule = result.stabilized_schedule
    if schedule is None:
        return
    label = "stabilized schedule"
    if not schedule.feasible:
        yield label, f"none found; in the least infeasible one, {schedule.violations[0]}"
        return
    gap = "no proven gap"
    if schedule.gap is not None:
        gap = f"within {format_percent(schedule.gap)} of the stabilized bound"
    yield label, f"costs {format_amount(schedule.objective)} for a shifted demand, {gap}"
    if costs := schedule.describe_costs():
        yield "", costs
    yield "", f"its shift: {describe_shift(result, schedule.demand_shift)}"


def _describe_settlement(result: Result) -> Rows:
    settlement = result.settlement
    if settlement is None:
        return
    cost = settlement.total.cost
    payments = format_amount(settlement.total.make_whole, cost)
    if result.pipeline.make_whole_window != "horizon":
        payments += f", with {result.describe_make_whole_window()}"
    yield "make-whole payments", payments
    uplift = format_amount(settlement.uplift, cost)
    yield "uplift", f"{uplift} (lost opportunity cost) at these prices"
    alternatives = {
        "LMPs, with the commitment fixed": settlement.fixed_commitment,
        "the prices of the LP relaxation": settlement.lp_relaxation,
    }
    for name, alternative in alternatives.items():
        if alternative.uplift is not None:
            yield "", f"{format_amount(alternative.uplift, cost)} at {name}"
    if settlement.congestion_rent:
        yield "congestion rent", format_amount(settlement.congestion_rent, cost)
    rents = settlement.coupling_rents
    for name in sorted(rents, key=lambda name: -abs(rents[name]))[:_MAX_LISTED_BUDGETS]:
        if abs(rents[name]) > _DISPLAY_RELATIVE_TOLERANCE * abs(cost):
            yield f"{name} rent", format_amount(rents[name], cost)


def _format_sweep(rows: Sequence[results.SweepRow]) -> list[str]:
    if not rows:
        return []
    spread = "spread" if any(row.spread is not None for row in rows) else ""
    header = ("alpha", "variation", "gain", "loss", "true loss within", "prices moved", spread)
    table = [(*header, "shift MW", ""), *map(_format_sweep_row, rows)]
    return [
        "",
        f"The prices above, stabilized by {rows[0].stabilizer} with each weight alpha",
        "(gain: total variation removed; loss: dual value given up):",
        *_align_columns(table),
        "",
    ]


def _align_columns(table: Sequence[Sequence[str]]) -> list[str]:
    """Return a line for each row of `table`, with right-aligned cells and no empty columns."""
    widths = [
        max(map(len, column)) + 2 if any(column) else 0 for column in zip(*table, strict=True)
    ]
    return ["".join(map(str.rjust, cells, widths, strict=True)).rstrip() for cells in table]


def _format_sweep_row(row: results.SweepRow) -> tuple[str, ...]:
    loss_interval = "-"
    if row.loss_low is not None and row.loss_high is not None:
        loss_interval = f"{format_percent(row.loss_low)} to {format_percent(row.loss_high)}"
    return (
        f"{row.alpha:g}",
        format_amount(
            row.total_variation, max(np.abs(values).max() for values in row.prices.values())
        ),
        format_percent(row.gain),
        format_percent(row.loss),
        loss_interval,
        "-" if row.distance is None else format_percent(row.distance),
        "" if row.spread is None else format_percent(row.spread),
        f"{row.largest_shift:,.1f}",
        "" if row.status == "converged" else row.status,
    )


def _format_rules(result: Result) -> list[str]:
    """Return the table of pricing rules, followed by their notes and errors."""
    if not result.rules:
        return []
    name_width = max(map(len, ["rule", *result.rules]))
    table = [["rule".ljust(name_width), *_RULE_COLUMNS.values()]]
    rules_by_note: dict[str, list[str]] = {}
    for name, row in result.rules.items():
        amounts = [getattr(row, field) for field in _RULE_COLUMNS]
        table.append([name.ljust(name_width), *_format_rule_amounts(amounts)])
        for note in row.list_remarks():
            rules_by_note.setdefault(note, []).append(name)
    return [
        "",
        f"The schedule under each pricing rule, with {result.describe_make_whole_window()}:",
        *_align_columns(table),
        *(f"  {format_list(names)}: {note}" for note, names in rules_by_note.items()),
        "",
    ]


def _format_rule_amounts(amounts: Sequence[float | None]) -> list[str]:
    """Format one row in the order of `_RULE_COLUMNS`. The load payment sets the precision."""
    scale = amounts[0] or 0.0
    return ["-" if amount is None else format_amount(amount, scale) for amount in amounts]
