"""The text, key figures and tables on solution quality: bounds, gaps and stabilization."""

from collections.abc import Iterator, Mapping

import numpy as np

from steadyprice import Result, format_count, format_percent
from steadyprice.protocols import Floats
from steadyprice_report.aggregates import (
    compute_load,
    compute_weighted_price,
    has_demand_shift,
    is_rolled,
    stack_buses,
)
from steadyprice_report.formatting import (
    format_currency,
    format_number,
    format_options,
    format_period,
    format_status,
)
from steadyprice_report.model import Table

_STATUS_PHRASES = {
    "converged": "The prices converged",
    "noise_limited": "The prices converged to within the oracle error",
    "time_limit": "The run reached its time limit, without converging,",
    "stalled": "The run stalled, without converging,",
    "iteration_limit": "The run reached its iteration limit, without converging,",
    "aborted": "The run lost its workers or ran out of memory, and was aborted",
    "interrupted": "The run was interrupted, without converging,",
}

_DISPLAY_RELATIVE_TOLERANCE = 1e-7
"""An oracle error or a loss below this fraction of the dual value is solver noise."""


def describe_solution_quality(result: Result) -> list[str]:
    """Return the paragraphs on convergence, price variation and the schedules."""
    paragraphs = [
        list(_describe_convergence(result)),
        list(_describe_stabilization(result)),
        list(_describe_schedule(result)),
        list(_describe_stabilized_schedule(result)),
    ]
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def list_diagnostic_figures(result: Result) -> list[tuple[str, str]]:
    """Return the label and the value of each key figure."""
    figures = [("Status", format_status(result.status))]
    if not is_rolled(result) or result.bound is not None:
        figures.append(("Proven lower bound", format_currency(result, _get_best_bound(result))))
        if result.schedule is not None:
            figures.append(("Optimality gap", format_percent(result.schedule.gap)))
    gaps = [window.gap for window in result.windows if window.gap is not None]
    if is_rolled(result) and gaps:
        figures.append(("Mean gap of a window", format_percent(float(np.mean(gaps)))))
        figures.append(("Worst gap", format_percent(max(gaps))))
    bus_count = len(result.names_of("energy"))
    label = "Total variation per bus" if bus_count > 1 else "Total variation"
    figures.append((label, _format_variation(result, result.total_variation / bus_count)))
    if result.plain is not None:
        figures.append(("Variation removed", format_percent(result.plain.gain)))
        figures.append(("Dual value lost", format_percent(result.plain.loss)))
    return figures


def _get_best_bound(result: Result) -> float | None:
    return result.bound if result.best_bound is None else result.best_bound


def _format_variation(result: Result, variation: float | None) -> str:
    return format_number(variation, np.abs(stack_buses(result, result.prices)).max())


def _describe_scope(result: Result) -> str:
    """Return the qualifier that a proof needs if the case omits features of its source."""
    return " for the simplified case" if result.simplifications or result.ignored else ""


def _describe_convergence(result: Result) -> Iterator[str]:
    effort = f"{format_count(result.iterations, 'iteration')} and {result.seconds.total:.1f} s"
    if is_rolled(result):
        converged_count = sum(window.status == "converged" for window in result.windows)
        yield (
            f"The result joins {len(result.windows):,} windows, each priced separately. The prices "
            f"converged in {converged_count:,} of them, after {effort} in all. A window’s bound "
            "and gap assume its initial state."
        )
        if result.roll is not None:
            yield f"Foresight: {result.roll.describe_foresight()}."
        if result.bound is None:
            yield "Nothing is proven about the whole horizon."
        else:
            yield (
                f"It is proven{_describe_scope(result)} that the whole horizon costs at "
                f"least {format_currency(result, result.bound)}."
            )
        return
    yield f"{_STATUS_PHRASES[result.status]} after {effort}."
    if (bound := _get_best_bound(result)) is None:
        yield "No lower bound on the cost is proven: the oracles need more time."
    else:
        claim = "the expected cost is" if result.scenarios else "serving the forecast demand costs"
        yield (
            f"It is proven{_describe_scope(result)} that {claim} at least "
            f"{format_currency(result, bound)}."
        )
    relative_error = (result.oracle_error or 0) / (abs(result.estimate) or 1)
    if relative_error > _DISPLAY_RELATIVE_TOLERANCE:
        yield (
            "The units’ subproblems were solved inexactly, so the estimated dual value, "
            f"{format_number(result.estimate)}, may be too high by up to "
            f"{format_percent(relative_error)}."
        )
    if clauses := result.describe_unpriced_members():
        yield f"The ensemble’s band excludes its unpriced members: {'; '.join(clauses)}."


def _describe_stabilization(result: Result) -> Iterator[str]:
    bus_count = len(result.names_of("energy"))
    variation = _format_variation(result, result.total_variation)
    if bus_count > 1:
        per_bus = _format_variation(result, result.total_variation / bus_count)
        variation = f"{per_bus} per bus, and {variation} over all {bus_count:,}"
    yield f"The total variation, the sum of absolute price changes, is {variation}."
    if plain := result.plain:
        yield (
            f"Stabilization removed {format_percent(plain.gain)} of the unstabilized prices’ "
            f"variation, at a loss of {format_percent(plain.loss)} in the dual value."
        )
        if plain.loss < -_DISPLAY_RELATIVE_TOLERANCE:
            yield "A negative loss is within the error of the unstabilized run."
    elif result.pipeline.stabilizers:
        if not is_rolled(result):
            yield "To measure the variation removed and the dual value lost, use --compare-plain."
    elif result.sweep:
        best = max(result.sweep, key=lambda row: round(row.gain, 4))
        yield (
            f"Of the weights tried with {best.stabilizer}, {best.alpha:g} removes the most: "
            f"{format_percent(best.gain)}, at a loss of {format_percent(best.loss)} in the dual "
            "value."
        )
    else:
        yield "No stabilizer was used."
    if has_demand_shift(result):
        yield f"The prices are those of a demand {_describe_shift(result, result.demand_shift)}."
    else:
        yield "No demand was shifted."


def _describe_shift(result: Result, shifts: Mapping[str, Floats]) -> str:
    """State the peak of the net shift over all buses, and the volume of the absolute shifts."""
    shift = stack_buses(result, shifts)
    peak = format_number(np.abs(shift.sum(axis=0)).max())
    scope = " net over all buses" if len(shift) > 1 else ""
    volume = format_number(result.horizon.hours * np.abs(shift).sum())
    return f"shifted up or down by at most {peak} MW{scope}, and by {volume} MWh in all"


def _describe_schedule(result: Result) -> Iterator[str]:
    schedule = result.schedule
    if schedule is None:
        yield "No schedule was recovered, so there is no optimality gap. For one, use --recovery."
        return
    if not schedule.feasible:
        violations = "; ".join(schedule.violations[:3])
        yield f"No feasible schedule was found. The least infeasible one violates: {violations}."
        return
    demand = "the shifted demand" if schedule.shifts else "the demand"
    cost = format_currency(result, schedule.objective)
    claim = "every scenario at an expected cost" if result.scenarios else f"{demand} at a cost"
    yield f"The recovered schedule serves {claim} of {cost}."
    if mismatches := result.describe_mismatch():
        yield f"That includes the penalty for {'; '.join(mismatches)}."
    if schedule.gap is not None:
        scope = _describe_scope(result)
        yield f"Its proven optimality gap{scope} is {format_percent(schedule.gap)}."


def _describe_stabilized_schedule(result: Result) -> Iterator[str]:
    schedule = result.stabilized_schedule
    if schedule is None or not schedule.feasible:
        return
    yield (
        "A second schedule, which is neither charted nor settled, solves the stabilized problem. "
        f"It serves a shifted demand at a cost of {format_currency(result, schedule.objective)}."
    )
    yield f"That demand is {_describe_shift(result, schedule.demand_shift)}."
    if schedule.gap is not None:
        yield f"Its gap to the stabilized bound is {format_percent(schedule.gap)}."


def build_diagnostic_tables(result: Result) -> Iterator[Table]:
    """Yield the tables of the solution quality section for which `result` has data."""
    yield from _tabulate_sweep(result)
    yield from _tabulate_windows(result)
    yield from _tabulate_terminal_values(result)
    yield from _tabulate_pricing_rules(result)
    if rows := [(simplification,) for simplification in result.simplifications]:
        yield Table("Simplifications of the source", ("Simplification",), rows, numeric=False)
    yield _tabulate_pipeline(result)


def tabulate_results(results: Mapping[str, Result]) -> Table:
    """Return a table with the key figures of each result, given by title."""
    rows = []
    for title, result in results.items():
        price = compute_weighted_price(stack_buses(result, result.prices), compute_load(result))
        row = (
            title,
            format_currency(result, price),
            format_status(result.status),
            format_number(result.bound),
            _format_variation(result, result.total_variation),
            "–" if result.schedule is None else format_percent(result.schedule.gap),
            f"{result.seconds.total:.1f}",
        )
        rows.append(row)
    header = ("Result", "Load-weighted price", "Status", "Bound", "Total variation", "Gap")
    return Table("Side by side", (*header, "Seconds"), rows)


def _tabulate_sweep(result: Result) -> Iterator[Table]:
    rows = [
        (
            f"{row.alpha:g}",
            _format_variation(result, row.total_variation),
            format_percent(row.gain),
            format_percent(row.loss),
            "unknown"
            if row.loss_low is None
            else f"{format_percent(row.loss_low)} to {format_percent(row.loss_high)}",
            format_number(row.largest_shift, 1.0),
            format_status(row.status),
        )
        for row in result.sweep
    ]
    if rows:
        title = f"The prices stabilized by {result.sweep[0].stabilizer}, for each weight"
        header = ("Weight", "Total variation", "Removed", "Dual value lost", "True loss within")
        yield Table(title, (*header, "Largest shift, MW", "Status"), rows)


def _tabulate_windows(result: Result) -> Iterator[Table]:
    rows = []
    for window in result.windows:
        amounts = (window.cost, window.make_whole, window.uplift)
        row = (
            format_period(result, window.first_period - 1),
            format_number(window.mean_price, window.max_price),
            *(format_number(amount, window.cost) for amount in amounts),
            format_percent(window.gap),
            format_status(window.status),
            f"{window.seconds:.1f}",
        )
        rows.append(row)
    if rows:
        header = ("From", "Price", "Cost", "Make-whole payments", "Uplift (lost opportunity cost)")
        yield Table("Window by window", (*header, "Gap", "Status", "Seconds"), rows)


def _tabulate_terminal_values(result: Result) -> Iterator[Table]:
    """One row for each state that has a value in any window."""
    values_by_state: dict[tuple[str, str], list[float]] = {}
    for entry in result.terminal_values:
        values_by_state.setdefault((entry.name, entry.state), []).append(entry.value)
    rows = []
    for key, values in values_by_state.items():
        if scale := max(map(abs, values)):
            figures = (values[0], min(values), max(values), values[-1])
            rows.append((*key, *(format_number(figure, scale) for figure in figures)))
    if rows:
        header = ("Name", "State", "First window", "Lowest", "Highest", "Last window")
        yield Table("Terminal values, per unit of each state", header, rows)


def _tabulate_pricing_rules(result: Result) -> Iterator[Table]:
    settlement = result.settlement
    if settlement is None or is_rolled(result) or result.rules:
        return

    def format_row(rule: str, variation: float | None, *payments: float | None) -> tuple[str, ...]:
        cells = (format_number(payment, result.estimate) for payment in payments)
        return rule[0].upper() + rule[1:], _format_variation(result, variation), *cells

    payments = (settlement.uplift, settlement.total.make_whole)
    rows = [format_row(result.describe_pricing_rule(), result.total_variation, *payments)]
    alternatives = {
        "LMPs, with the commitment fixed": settlement.fixed_commitment,
        "Prices of the LP relaxation": settlement.lp_relaxation,
    }
    for rule, prices in alternatives.items():
        label = f"{rule} ({prices.missing})" if prices.missing else rule
        rows.append(format_row(label, prices.total_variation, prices.uplift, prices.make_whole))
    header = ("Pricing rule", "Total variation", "Uplift (lost opportunity cost)")
    yield Table("The same schedule under each pricing rule", (*header, "Make-whole payments"), rows)


def _tabulate_pipeline(result: Result) -> Table:
    pipeline = result.pipeline
    components_by_kind = {
        "Oracle": pipeline.oracles,
        "Master": [pipeline.master],
        "Stabilizer": pipeline.stabilizers,
        "Recovery": [pipeline.recovery] if pipeline.recovery else [],
        "Executor": [pipeline.executor],
    }
    rows = []
    if result.reader:
        name, _, options = result.reader.partition(":")
        rows.append(("Reader", name, options.replace(",", ", "), ""))
    for kind, components in components_by_kind.items():
        for component in components:
            package = f"{component.package or ''} {component.version or ''}"
            rows.append((kind, component.name, format_options(component.options), package))
    if result.contingencies:
        rows.append(("Contingencies", ", ".join(result.contingencies), "", ""))
    names = ("tolerance", "time_limit", "max_iterations", "workers", "accuracy", "aggregate")
    settings = format_options({name: getattr(pipeline, name) for name in names})
    rows.append(("Settings", "", settings, f"steadyprice {pipeline.version}"))
    return Table("Pipeline", ("Component", "Name", "Options", "Package"), rows, numeric=False)
