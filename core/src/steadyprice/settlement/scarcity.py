"""Notes on the prices that the penalty of a mismatch or an overload sets."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case import Case
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.dual.master.flow_constraints import FlowMultiplierSolver
from steadyprice.dual.merit_order import build_merit_order
from steadyprice.results.formatting import format_amount, format_periods

PENALTY_RELATIVE_TOLERANCE = 1e-4
"""A price within this fraction of a marginal penalty equals it."""

AMOUNT_TOLERANCE_MW = 1e-5
"""A smaller mismatch or overload is a solver's rounding."""

MAX_NOTE_COUNT = 5
"""The number of penalties that get a note each. Further ones are only counted."""


class _MarginalPenalty(NamedTuple):
    """The penalty of one constraint, and the periods in which it sets a price.

    Attributes:
        kind: `shortfall`, `surplus` or `overload`.
        location: The balance, line or interface.
        is_marginal: Whether the penalty sets a price, in each period.
        amount: The schedule's total violation in those periods, in the user's unit of `measure`.
        measure: Such as `MWh`.
    """

    kind: str
    location: str
    is_marginal: Mask
    amount: float
    measure: str = "MWh"

    def format_note(self) -> str:
        periods = format_periods((np.flatnonzero(self.is_marginal) + 1).tolist())
        amount = f"{format_amount(self.amount)} {self.measure} of" if self.amount else "no"
        return (
            f"the {self.kind} penalty of {self.location} sets prices in {periods}, "
            f"where the schedule has {amount} {self.kind}"
        )


def describe_penalty_prices(
    case: Case,
    prices: Floats,
    flow_limit_keys: Indices,
    mismatch: Floats,
    flows: Mapping[str, Floats],
) -> list[str]:
    """Return a note for each penalty that sets any of `prices`, the largest violation first.

    Args:
        case: The scaled case.
        prices: Currency per MWh, of shape (series, periods).
        flow_limit_keys: The flow limits that may have a shadow price at `prices`.
        mismatch: The schedule's demand minus its supply in MW, of shape (series, periods).
        flows: The schedule's MW on each line, by name.
    """
    penalties = [
        *_find_mismatch_penalties(case, prices, mismatch),
        *_find_overload_penalties(case, prices, flow_limit_keys, flows),
    ]
    # A shortfall at one bus raises the prices of other buses to their own, unused, penalties.
    is_explained = np.any([penalty.is_marginal for penalty in penalties if penalty.amount], axis=0)
    penalties = [
        penalty
        for penalty in penalties
        if penalty.amount or (penalty.is_marginal > is_explained).any()
    ]
    penalties.sort(key=lambda penalty: -penalty.amount)
    notes = [penalty.format_note() for penalty in penalties[:MAX_NOTE_COUNT]]
    if len(penalties) > MAX_NOTE_COUNT:
        notes.append(
            f"prices are also set by {len(penalties) - MAX_NOTE_COUNT:,} more of the penalties"
        )
    return notes


def _find_mismatch_penalties(
    case: Case, prices: Floats, mismatch: Floats
) -> Iterator[_MarginalPenalty]:
    """Yield the shortfalls and surpluses whose marginal cost equals their balance's price."""
    horizon = case.horizon
    for balance, series_prices, series_mismatch in zip(
        case.balances, prices, mismatch, strict=True
    ):
        for sign, kind in ((1, "shortfall"), (-1, "surplus")):
            amounts = np.where(
                sign * series_mismatch > AMOUNT_TOLERANCE_MW, sign * series_mismatch, 0.0
            )
            is_marginal = np.zeros(horizon.periods, bool)
            for band in balance.bands():
                if band.sign == sign:
                    costs = horizon.spread(band.cost) + band.quadratic * amounts
                    is_open = horizon.spread(band.width) > 0
                    is_marginal |= is_open & _equals_penalty(sign * series_prices, costs)
            if is_marginal.any():
                factor = horizon.hours * get_scaling(case).get_factor(balance.name)
                amount = factor * float(amounts[is_marginal].sum())
                location = f'balance "{balance.name}"'
                yield _MarginalPenalty(kind, location, is_marginal, amount, balance.measure)


def _find_overload_penalties(
    case: Case, prices: Floats, flow_limit_keys: Indices, flows: Mapping[str, Floats]
) -> Iterator[_MarginalPenalty]:
    """Yield the overloaded lines and interfaces whose shadow price equals their overload cost."""
    grid = case.grid
    if grid is None or grid.max_overload_cost == 0:
        return
    lines = grid.network.lines
    elements = [("line", line.name) for line in lines]
    elements += [("interface", interface.name) for interface in grid.network.interfaces]
    withdrawals = grid.power_flow.incidence.T @ np.array([flows[line.name] for line in lines])
    violated = grid.find_violated(withdrawals, NO_LIMIT_KEYS, AMOUNT_TOLERANCE_MW, len(elements))
    if not len(violated):
        return
    rows = grid.build_constraints(np.union1d(flow_limit_keys, violated))
    scale = build_merit_order(case).compute_scale(prices)
    fit = FlowMultiplierSolver(grid.island_labels, case.horizon.hours, scale).fit_prices(
        prices, rows
    )
    multipliers = np.zeros(len(rows.keys))
    multipliers[rows.keys.searchsorted(fit.keys)] = fit.multipliers

    # The limits of several contingencies may share one overload variable.
    soft_rows = np.flatnonzero(rows.overload_indices >= 0)
    variables = rows.overload_indices[soft_rows]
    overloads = np.zeros(len(rows.overload_costs))
    np.maximum.at(overloads, variables, (rows.compute_lhs(withdrawals) - rows.rhs)[soft_rows])
    shadow_prices = np.bincount(variables, multipliers[soft_rows], len(overloads)).astype(float)
    is_marginal = _equals_penalty(shadow_prices, rows.overload_costs)
    is_marginal &= overloads > AMOUNT_TOLERANCE_MW
    limits = grid.decode_keys(rows.keys[soft_rows[np.unique(variables, return_index=True)[1]]])
    amounts = np.zeros((len(elements), case.horizon.periods))
    np.add.at(amounts, (limits.elements, limits.periods), overloads * is_marginal)
    amounts *= case.horizon.hours * get_scaling(case).power
    for index in np.flatnonzero(amounts.any(axis=1)):
        kind, name = elements[index]
        amount = float(amounts[index].sum())
        yield _MarginalPenalty("overload", f'{kind} "{name}"', amounts[index] > 0, amount)


def _equals_penalty(prices: Floats, costs: Floats) -> Mask:
    """Return where `prices` equal positive `costs`. A free or rewarded violation has no penalty."""
    return (costs > 0) & (np.abs(prices - costs) <= PENALTY_RELATIVE_TOLERANCE * costs)
