"""Detection of an unbounded dual function, which proves the case infeasible."""

from functools import cached_property

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.case.case import quote_series
from steadyprice.case.scaling.factors import get_original_case, get_scaling
from steadyprice.case.scaling.normalization import build_flow_factors
from steadyprice.dual.master.flow_constraints import ActiveFlowConstraints
from steadyprice.errors import InfeasibleError
from steadyprice.results.formatting import format_list

DIVERGENCE_FACTOR = 1e5
"""Prices have diverged if they exceed every cost in the case by this factor."""

INEXACT_DIVERGENCE_FACTOR = 100.0
"""The further factor by which prices may grow while the oracle error prevents a proof."""

MIN_PROVEN_FRACTION = 0.01
"""The fraction of the imbalance's value that must exceed the oracle error for a proof."""

MIN_RELATIVE_MULTIPLIER = 1e-3
"""A flow limit is named as a cause if its multiplier is this fraction of the largest price."""

MAX_NAMED_LIMITS = 3


class DivergenceDetector:
    """Compares prices with the costs of a case."""

    def __init__(self, case: Case, max_offer_price: float) -> None:
        self._case = case
        self._max_offer_price = max_offer_price

    def __call__(
        self,
        prices: Floats,
        excess_supply: Floats,
        oracle_error: float,
        flow_constraints: ActiveFlowConstraints | None = None,
    ) -> str | None:
        """Raise `InfeasibleError` if `prices` have diverged and still leave a balance unmet.

        Args:
            prices: The stability centre.
            excess_supply: The aggregate subgradient, in MWh.
            oracle_error: An upper bound on F minus the aggregate cut, in currency.
            flow_constraints: The active flow limits, of which the error names the binding ones.

        Returns:
            The reason to stop if prices diverge but `oracle_error` prevents a proof, or else None.
        """
        nodal_prices = prices
        case = self._case
        imbalance_value = -float(np.vdot(prices, excess_supply))
        prices = prices * case.measures
        excess_supply = excess_supply / case.measures
        tolerance = 1e-9 * np.abs(case.demand / case.measures).max()
        is_unmet = -np.sign(prices) * excess_supply > tolerance
        max_price = float(np.abs(prices[is_unmet]).max(initial=0.0))
        if max_price <= DIVERGENCE_FACTOR * self._max_offer_price:
            return None
        threshold = DIVERGENCE_FACTOR * max(self._max_offer_price, self._max_variable_cost)
        if max_price <= threshold:
            return None
        row, period = np.unravel_index(np.argmax(np.abs(prices) * is_unmet), prices.shape)
        if oracle_error > (1 - MIN_PROVEN_FRACTION) * abs(imbalance_value):
            if max_price <= INEXACT_DIVERGENCE_FACTOR * threshold:
                return None
            return (
                f'the price of "{case.series[row]}" in {case.horizon.describe(int(period))} '
                "diverges, as the oracles' schedules cannot meet that balance. The oracle error "
                "prevents a proof of infeasibility; use a more exact oracle, or give the balance "
                "a mismatch cost"
            )
        for coupling in case.couplings:
            if reason := coupling.why_infeasible(prices / np.abs(prices).max(), case):
                raise InfeasibleError(reason)
        sign = 1 if prices[row, period] > 0 else -1
        related_balances = [
            quote_series(case, balance.name)
            for other_row, balance in enumerate(case.balances)
            if other_row != row
            and not (balance.is_energy and case.balances[row].is_energy)
            and abs(prices[other_row, period]) > 0.1 * abs(prices[row, period])
        ]
        related_text = ""
        if related_balances:
            related_text = f" together with {', '.join(related_balances[:3])}"
        flow_limit_text = ""
        if flow_constraints is not None:
            flow_limit_text = _describe_flow_limits(flow_constraints, nodal_prices, case)
        raise InfeasibleError(
            f"the balance {quote_series(case, case.series[row])} cannot be met in "
            f"{case.horizon.describe(int(period))}{related_text}: at any price, the limits of the "
            "units"
            f"{' and the network' if case.network else ''} leave a "
            f"{'shortage' if sign > 0 else 'surplus'} there. {flow_limit_text}"
            + case.way_out(case.balances[row], sign)
        )

    @cached_property
    def _max_variable_cost(self) -> float:
        """The largest marginal cost of any variable, per hour. It is slow to compute."""
        case = self._case
        formulations = [unit.formulate(case.horizon) for unit in case.units]
        formulations += [balance.formulate(case.horizon) for balance in case.balances]
        formulations += [coupling.beside_grid(case) for coupling in case.all_couplings]
        max_power = float(np.abs(case.demand).sum(axis=0).max())
        offers = [offer for unit in case.units for offer in unit.offers(case.horizon) or ()]
        max_power += sum(float(np.abs(offer.least).max()) for offer in offers)
        max_cost = max(
            (np.abs(formulation.cost) + formulation.quadratic * max_power).max(initial=0.0)
            for formulation in formulations
        )
        overload_cost = 0.0 if case.grid is None else case.grid.max_overload_cost
        return max(float(max_cost) / case.horizon.hours, overload_cost) or 1.0


def _describe_flow_limits(
    flow_constraints: ActiveFlowConstraints, prices: Floats, case: Case
) -> str:
    """Return a sentence on the flow limits whose multipliers diverge with `prices`, if any.

    Those multipliers are part of the certificate of infeasibility. Contingencies come first.
    """
    grid = flow_constraints.grid
    fit = flow_constraints.fit_prices(prices)
    is_energy = [balance.is_energy for balance in case.balances]
    keys = fit.keys[fit.multipliers > MIN_RELATIVE_MULTIPLIER * np.abs(prices[is_energy]).max()]
    interfaces = {interface.name for interface in grid.network.interfaces}
    outaged_lines = {outage.name: outage.line for outage in grid.network.outages}
    limits = zip(
        grid.get_limit_names(keys), grid.get_ratings(grid.decode_keys(keys)).tolist(), strict=True
    )
    get_flow_factor = build_flow_factors(get_original_case(case), get_scaling(case))
    phrases: dict[tuple[bool, str, str | None], str] = {}
    for (name, outage, sign, _), scaled_bound in limits:
        bound = scaled_bound * get_flow_factor(name)
        phrase = f'line "{name}" ({bound:g} MW)'
        if name in interfaces:
            phrase = f'interface "{name}" ({sign * bound:zg} MW)'
        if outage is not None:
            phrase += f' under contingency "{outage}", the loss of line "{outaged_lines[outage]}"'
        phrases.setdefault((outage is None, name, outage), phrase)
    if not phrases:
        return ""
    ordered = [phrases[key] for key in sorted(phrases, key=lambda key: key[0])]
    return f"The flow is limited by {format_list(ordered, MAX_NAMED_LIMITS)}. "
