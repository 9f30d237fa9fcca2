"""The section on pricing rules: one schedule's payments, prices and transfers under each rule."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from attrs import evolve

from steadyprice import Result, RuleSettlement, format_count, format_list
from steadyprice.protocols import Floats
from steadyprice_report.aggregates import (
    PAYMENT_RELATIVE_TOLERANCE,
    compute_load,
    compute_system_price,
    compute_weighted_price,
    is_rolled,
    stack_buses,
)
from steadyprice_report.formatting import (
    format_number,
    format_price_title,
    format_total,
    get_currency_label,
)
from steadyprice_report.model import BarChart, Chart, Curve, Plot, Section, Table, get_colour
from steadyprice_report.schedule_charts import classify_units

_BASELINE_RULE = "fixed-commitment"
_FRONTIER_RULE = "zero-make-whole"
_MAX_UNIT_GROUPS = 8
_MAX_LISTED_RULES = 3

_MIN_RANGE_RATIO = 4.0
"""An axis is cut if all rules together span more than this multiple of a typical rule."""

_MAX_RANGE_RATIO = 1e5
"""Beyond this multiple, the typical rule's values are solver noise, so the axis is not cut."""

_MIN_LOGARITHMIC_RATIO = 10.0
"""The axis of lost opportunity costs is logarithmic if their extremes have a larger ratio."""


def build_rules_section(result: Result, title: str) -> Section:
    """Return the section on `result.rules`, which must not be empty."""
    charts: list[Chart] = []
    tables: list[Table] = []
    priced_rules = _select_priced_rules(result)
    if len(priced_rules) > 1:
        charts += _plot_payments(result)
    if priced_rules:
        charts.append(_plot_prices(result))
    if len(priced_rules) > 1:
        baseline = _BASELINE_RULE if _BASELINE_RULE in priced_rules else next(iter(priced_rules))
        parties, gains = compute_gains(result, baseline)
        charts.append(_plot_gains(result, baseline, parties, gains))
        tables.append(_tabulate_gains(result, baseline, parties, gains))
    return Section(
        title=title,
        paragraphs=list(_describe_rules(result)),
        leading_tables=[_tabulate_totals(result), *_tabulate_notes(result)],
        charts=charts,
        tables=tables,
    )


def _select_priced_rules(result: Result) -> dict[str, RuleSettlement]:
    return {name: row for name, row in result.rules.items() if row.prices is not None}


def _get_amounts(result: Result, field: str) -> dict[str, float]:
    """Return the `RuleSettlement` field `field` of each rule for which it is not None."""
    amounts = {name: getattr(row, field) for name, row in result.rules.items()}
    return {name: amount for name, amount in amounts.items() if amount is not None}


def _get_scale(result: Result) -> float:
    """Return the schedule's cost, against which a payment is rounded or counts as noise."""
    return abs(result.schedule.objective) if result.schedule else 0.0


def _get_rule_colour(result: Result, name: str) -> str:
    return get_colour(list(result.rules).index(name))


def _compute_total_payment(row: RuleSettlement) -> float | None:
    """Return what load pays if it also funds the make-whole payments."""
    if row.load_payment is None or row.make_whole is None:
        return None
    return row.load_payment + row.make_whole


def _describe_rules(result: Result) -> Iterator[str]:
    yield (
        f"The same schedule is settled under {format_count(len(result.rules), 'pricing rule')}, "
        f"with {result.describe_make_whole_window()}. A make-whole payment covers a unit’s loss. "
        "The lost opportunity cost is what participants would gain by deviating from the schedule."
    )
    measures = {"lost_opportunity": "lost opportunity cost", "make_whole": "make-whole payments"}
    tolerance = PAYMENT_RELATIVE_TOLERANCE * _get_scale(result)
    sentences = []
    for field, measure in measures.items():
        amounts = _get_amounts(result, field)
        if len(amounts) > 1 and np.ptp(list(amounts.values())) > tolerance:
            extremes = []
            for extreme in (min(amounts.values()), max(amounts.values())):
                names = [name for name in amounts if abs(amounts[name] - extreme) <= tolerance]
                rule_list = format_list(names, _MAX_LISTED_RULES)
                extremes.append(f"{format_total(result, extreme)} under {rule_list}")
            sentences.append(f"The range of the {measure} is from {', to '.join(extremes)}.")
    if sentences:
        yield " ".join(sentences)
    if result.names_of("reserve"):
        yield "Payments and revenues include reserves. The prices shown are those of energy."
    if is_rolled(result):
        yield "Each rolling window is priced separately, and the amounts are sums over the windows."


def _tabulate_totals(result: Result) -> Table:
    load = compute_load(result)
    scale = _get_scale(result)
    has_network = len(result.names_of("energy")) > 1
    has_coupling_rent = any(row.coupling_rent for row in result.rules.values())

    def format_cells(row: RuleSettlement) -> dict[str, str]:
        mean_price = None
        if row.prices is not None:
            mean_price = compute_weighted_price(stack_buses(result, row.prices), load)
        values = {
            "Load-weighted price": (mean_price, 0.0),
            "Load pays": (row.load_payment, scale),
            "Generator revenue": (row.generator_revenue, scale),
            **({"Congestion rent": (row.congestion_rent, scale)} if has_network else {}),
            **({"Other rents": (row.coupling_rent, scale)} if has_coupling_rent else {}),
            "Make-whole payments": (row.make_whole, scale),
            "Load pays with make-whole": (_compute_total_payment(row), scale),
            "Lost opportunity cost": (row.lost_opportunity, scale),
            "Total variation": (row.total_variation, mean_price or 0.0),
        }
        return {
            heading: "–" if value is None else format_number(value, value_scale)
            for heading, (value, value_scale) in values.items()
        }

    rows = [
        (f"{name} *" if row.list_remarks() else name, *format_cells(row).values())
        for name, row in result.rules.items()
    ]
    title = f"Payments under each rule ({get_currency_label(result)})"
    return Table(title, ("Rule", *format_cells(RuleSettlement())), rows)


def _tabulate_notes(result: Result) -> Iterator[Table]:
    """Yield a table with a row for each distinct note, and the rules that have it."""
    names_by_note: dict[str, list[str]] = defaultdict(list)
    for name, row in result.rules.items():
        for note in row.list_remarks():
            names_by_note[note].append(name)
    if rows := [(", ".join(names), note) for note, names in names_by_note.items()]:
        yield Table("* Notes", ("Rule", "Note"), rows, numeric=False)


def _plot_prices(result: Result) -> Chart:
    curves = [
        Curve(name, compute_system_price(result, row.prices), _get_rule_colour(result, name))
        for name, row in result.rules.items()
        if row.prices is not None
    ]
    caption = "Click a rule in the legend to hide it, or double-click to show it alone."
    if len(result.names_of("energy")) > 1:
        caption = f"The demand-weighted mean over buses. {caption}"
    plot = Plot(
        name="rule-prices",
        title="Energy prices under each rule",
        caption=caption,
        value_title=format_price_title(result),
        curves=curves,
        x=result.horizon,
    )
    return _limit_value_axis(plot)


def _limit_value_axis(chart: Plot | BarChart) -> Chart:
    """Leave the extreme values of a few curves outside the axis, and say so in the caption."""
    values = np.array([curve.y for curve in chart.curves])
    lower = float(np.median(values.min(axis=1)))
    upper = float(np.median(values.max(axis=1)))
    span = max(upper - lower, abs(lower), abs(upper))
    if not _MIN_RANGE_RATIO * span < np.ptp(values) < _MAX_RANGE_RATIO * span:
        return chart
    margin = 0.05 * span
    value_range = max(lower - span, values.min() - margin), min(upper + span, values.max() + margin)
    extremes = " to ".join(format_number(value, span) for value in (values.min(), values.max()))
    caption = f"{chart.caption} The axis is cut: the values range from {extremes}."
    return evolve(chart, value_range=value_range, caption=caption)


def _plot_payments(result: Result) -> Iterator[Chart]:
    """Yield make-whole payments against lost opportunity costs, if any rule has a finite one."""
    lost_opportunities = _get_amounts(result, "lost_opportunity")
    if not lost_opportunities:
        return
    payments = _get_amounts(result, "make_whole")
    names = sorted(lost_opportunities, key=lambda name: lost_opportunities[name])
    x = np.array([lost_opportunities[name] for name in names])
    names_by_curve: dict[str, list[str]] = defaultdict(list)
    for name in lost_opportunities:
        is_on_frontier = name.partition(":")[0] == _FRONTIER_RULE
        names_by_curve[_FRONTIER_RULE if is_on_frontier else name].append(name)
    curves = [
        Curve(
            label if len(members) > 1 else members[0],
            np.array([payments[name] if name in members else np.nan for name in names]),
            _get_rule_colour(result, members[0]),
            "points",
            hover_texts=names if len(members) > 1 else (),
        )
        for label, members in names_by_curve.items()
    ]
    caption = "Each point is one rule. Lower and further left is better."
    if len(names_by_curve.get(_FRONTIER_RULE, ())) > 1:
        caption = (
            f"The line joins the weights of {_FRONTIER_RULE}. Its points lie on the frontier: "
            "lower make-whole payments need a higher lost opportunity cost."
        )
    is_logarithmic = bool(
        x[0] > PAYMENT_RELATIVE_TOLERANCE * _get_scale(result)
        and x[-1] > _MIN_LOGARITHMIC_RATIO * x[0]
    )
    currency = get_currency_label(result)
    yield Plot(
        name="rule-payments",
        title="Make-whole payments against lost opportunity cost",
        caption=caption,
        value_title=f"Make-whole payments ({currency})",
        curves=curves,
        x=x,
        x_title=f"Lost opportunity cost ({currency}{', logarithmic' if is_logarithmic else ''})",
        x_logarithmic=is_logarithmic,
    )


def compute_gains(result: Result, baseline: str) -> tuple[list[str], dict[str, Floats]]:
    """Return the parties, and what each gains if another rule replaces the rule `baseline`.

    The parties are the groups of `classify_units`, the owners of the network and the other
    couplings if their rent changes, and the load. A unit's gain includes its make-whole payment,
    which the load funds, so the gains under a rule sum to zero.

    Returns:
        The parties' names, and for each other rule with prices their gains in currency, of shape
        (party_count,).
    """
    rows = _select_priced_rules(result)
    groups = classify_units(result.schedule.units if result.schedule else {}, result.carriers)
    incomes: dict[str, Floats] = defaultdict(lambda: np.zeros(len(rows)))
    for index, row in enumerate(rows.values()):
        for unit, account in row.units.items():
            incomes[groups.get(unit, unit)][index] += account.profit + account.make_whole
    ranked = sorted(incomes.items(), key=lambda pair: -np.ptp(pair[1]))
    if len(ranked) > _MAX_UNIT_GROUPS:
        others = [values for _, values in ranked[_MAX_UNIT_GROUPS - 1 :]]
        ranked[_MAX_UNIT_GROUPS - 1 :] = [(f"{len(others)} others", np.sum(others, axis=0))]
    rents = np.array(
        [(row.congestion_rent or 0) + (row.coupling_rent or 0) for row in rows.values()]
    )
    if np.ptp(rents) > PAYMENT_RELATIVE_TOLERANCE * _get_scale(result):
        ranked.append(("Rents", rents))
    ranked.append(("Load", -np.array([_compute_total_payment(row) for row in rows.values()])))
    incomes_by_rule = dict(zip(rows, np.transpose([values for _, values in ranked]), strict=True))
    baseline_incomes = incomes_by_rule.pop(baseline)
    gains = {name: values - baseline_incomes for name, values in incomes_by_rule.items()}
    return [party for party, _ in ranked], gains


def _plot_gains(
    result: Result, baseline: str, parties: Sequence[str], gains: Mapping[str, Floats]
) -> Chart:
    chart = BarChart(
        name="rule-gains",
        title=f"Who gains and loses against {baseline}",
        caption="The change in profit, make-whole payments included. Load funds those payments, "
        "so each rule’s bars sum to zero.",
        value_title=f"Gain ({get_currency_label(result)})",
        rows=parties,
        curves=[Curve(name, gains[name], _get_rule_colour(result, name)) for name in gains],
    )
    return _limit_value_axis(chart)


def _tabulate_gains(
    result: Result, baseline: str, parties: Sequence[str], gains: Mapping[str, Floats]
) -> Table:
    scale = _get_scale(result)
    rows = [(name, *(format_number(gain, scale) for gain in gains[name])) for name in gains]
    title = f"Gain against {baseline} ({get_currency_label(result)})"
    return Table(title, ("Rule", *parties), rows)
