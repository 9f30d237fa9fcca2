"""Prices that the user gives, such as those that a market published."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from attrs import evolve, field, frozen

from steadyprice import InputError
from steadyprice.case import Case, Span
from steadyprice.protocols import Floats, PricingProblem, RulePrices
from steadyprice.reading import PriceTable, parse_prices


@frozen
class Given:
    """Given prices, at which the schedule is settled as at those of any other rule.

    The prices need not come from this case. If they exceed a price cap, or differ between buses
    that no flow limit separates, the lost opportunity cost is infinite. The result then has
    None for it, and a note with the cause. Congested prices other than the run's own need an LP
    over all flows for each period.

    Attributes:
        prices: Currency per MWh: the path of a result or of a CSV file with a row for each period,
            one number, one for each period, or a table of those by series. A bus without prices
            takes those of `energy`. Any other series without prices gets zero, with a note. The
            result records the numbers.
    """

    prices: float | tuple[float, ...] | Mapping[str, float | tuple[float, ...]] | str = field(
        converter=parse_prices
    )

    def validate_case(self, case: Case) -> None:
        """Raise `InputError` unless `prices` fits the series and the periods of `case`."""
        self._build_price_array(case)

    def carry(self, span: Span) -> Self:
        """Return the rule with the prices of one window of a roll."""
        return evolve(self, prices=PriceTable(self.prices).slice_to_span(span))

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Convert `prices` to the units of the scaled case."""
        prices, unpriced_series = self._build_price_array(problem.case)
        notes: tuple[str, ...] = ()
        if unpriced_series:
            notes = (f"no prices were given for {', '.join(unpriced_series)}; they count as zero",)
        prices /= problem.price_factors
        if np.allclose(prices, problem.run_prices.prices):
            # The run's own prices, read back from a file, have its binding flow limits.
            return evolve(problem.run_prices, prices=prices, notes=notes)
        return RulePrices(prices=prices, notes=notes)

    def _build_price_array(self, case: Case) -> tuple[Floats, list[str]]:
        """Return the prices, of shape (series, periods), and the series that have none."""
        table = PriceTable(self.prices)
        table.validate_series(case)
        prices = np.zeros(case.demand.shape)
        unpriced_series = []
        for row, balance in enumerate(case.balances):
            if balance.is_energy or table.has_series(balance.name):
                prices[row] = table.get_series_prices(balance.name, case)
            else:
                unpriced_series.append(balance.name)
            if balance.is_at_least and prices[row].min() < 0:
                period = int(prices[row].argmin())
                raise InputError(
                    f'prices of "{balance.name}" is {prices[row, period]:g} in '
                    f"{case.horizon.describe(period)}; expected at least 0, since its demand may "
                    "be exceeded for free"
                )
        return prices, unpriced_series
