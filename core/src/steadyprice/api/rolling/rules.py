"""The pricing rules of a rolling horizon: sliced to each window, and joined over all windows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from attrs import evolve

from steadyprice.case import Span
from steadyprice.protocols import Carried, PricingRule
from steadyprice.results.formatting import format_list
from steadyprice.results.rules import RuleSettlement
from steadyprice.settlement.accounts import sum_accounts
from steadyprice.settlement.rules import name_rules

_SUMMED_FIELDS = (
    "load_payment",
    "generator_revenue",
    "congestion_rent",
    "coupling_rent",
    "make_whole",
    "lost_opportunity",
)
_MAX_LISTED_WINDOWS = 5
_MAX_LISTED_NOTES = 5


def carry_rules(rules: Sequence[PricingRule], span: Span) -> dict[str, PricingRule]:
    """Return each rule with its options sliced to `span`, by its name over the full horizon."""
    return {
        name: rule.carry(span) if isinstance(rule, Carried) else rule
        for name, rule in name_rules(rules).items()
    }


def rename_rule_rows(
    rows: Mapping[str, RuleSettlement], carried_rules: Mapping[str, PricingRule]
) -> dict[str, RuleSettlement]:
    """Return a window's `rows` by the keys of `carried_rules`, since slicing changes options."""
    if not rows:
        return {}
    window_rules = name_rules(list(carried_rules.values()))
    renamed = {
        name: next(rows[key] for key, other in window_rules.items() if other == rule)
        for name, rule in carried_rules.items()
    }
    return renamed | {name: row for name, row in rows.items() if name not in window_rules}


def join_rule_rows(
    rows: Sequence[RuleSettlement | None], energy_series: Sequence[str]
) -> RuleSettlement:
    """Add up one rule's settlements of consecutive windows, or return the first one's error."""
    priced_rows = []
    window_prices = []
    for number, row in enumerate(rows, start=1):
        if row is None or row.prices is None:
            error = "it did not run" if row is None else row.error
            return RuleSettlement(error=f"in window {number}, {error}")
        priced_rows.append(row)
        window_prices.append(row.prices)
    prices = {
        name: np.concatenate([window[name] for window in window_prices])
        for name in window_prices[0]
    }
    return evolve(
        reduce(_add_rows, priced_rows),
        prices=prices,
        total_variation=float(np.abs(np.diff([prices[name] for name in energy_series])).sum()),
        notes=_list_notes(priced_rows),
    )


def _list_notes(rows: Sequence[RuleSettlement]) -> tuple[str, ...]:
    numbers_by_note = defaultdict[str, list[str]](list)
    for number, row in enumerate(rows, start=1):
        for note in row.notes:
            numbers_by_note[note].append(str(number))
    notes = []
    for note, numbers in numbers_by_note.items():
        windows = format_list(numbers, _MAX_LISTED_WINDOWS)
        notes.append(f"in window{'s' if len(numbers) > 1 else ''} {windows}, {note}")
    if len(notes) > _MAX_LISTED_NOTES + 1:
        omitted_count = len(notes) - _MAX_LISTED_NOTES
        notes[_MAX_LISTED_NOTES:] = [f"{omitted_count:,} more notes are in the windows' results"]
    return tuple(notes)


def _add_rows(first: RuleSettlement, second: RuleSettlement) -> RuleSettlement:
    """Return the sum of the amounts and accounts. An amount that either lacks is None."""
    pairs = {name: (getattr(first, name), getattr(second, name)) for name in _SUMMED_FIELDS}
    sums: dict[str, Any] = {
        name: None if None in pair else sum(pair) for name, pair in pairs.items()
    }
    return evolve(
        first,
        units={name: sum_accounts([first.units[name], second.units[name]]) for name in first.units},
        **sums,
    )
