"""Selection of the prices that get explanations and ranges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case
from steadyprice.errors import InputError, format_suggestion

SYSTEM_PRICE_NAME = "system"

MAX_ANALYZED_BUSES = 10
"""With more buses, the only energy prices analyzed are the system price and the requested ones."""


class PriceSelector(NamedTuple):
    """A price series, or a weighted mean of several.

    Attributes:
        name: Its key in results.
        rows: The indices of the series.
        weights: Of shape (rows, periods). They sum to one in each period.
        series_count: The number of series in the case.
    """

    name: str
    rows: Indices
    weights: Floats
    series_count: int

    @property
    def is_single_series(self) -> bool:
        """Whether it selects one series rather than a mean."""
        return len(self.rows) == 1

    def select_prices(self, prices: Floats) -> Floats:
        """Return the selected price in each period, given `prices` of shape (series, periods)."""
        values: Floats = (self.weights * prices[self.rows]).sum(axis=0)
        return values

    def build_direction(self, period: int) -> Floats:
        """Return a demand increment of one MWh in `period`, of shape (series, periods)."""
        direction = np.zeros((self.series_count, self.weights.shape[1]))
        direction[self.rows, period] = self.weights[:, period]
        return direction


def build_price_selectors(case: Case, requested: Sequence[str]) -> list[PriceSelector]:
    """Return the system price if there are several buses, and then the series to analyze."""
    system = build_system_price_selector(case)
    names = [f"energy:{name}" if f"energy:{name}" in case.series else name for name in requested]
    for name in names:
        if name not in (*case.series, system.name):
            raise InputError(
                f'the case has no series "{name}". {format_suggestion(name, case.series)}'
            )
    bus_count = len(system.rows)
    unit_weights = np.ones((1, case.horizon.periods))
    selectors = [
        PriceSelector(balance.name, np.array([row]), unit_weights, len(case.series))
        for row, balance in enumerate(case.balances)
        if balance.name in names or not balance.is_energy or bus_count <= MAX_ANALYZED_BUSES
    ]
    return [system, *selectors] if bus_count > 1 else selectors


def build_system_price_selector(case: Case) -> PriceSelector:
    """Return the demand-weighted mean of the LMPs; in a period without demand, the plain mean."""
    rows = np.flatnonzero([balance.is_energy for balance in case.balances])
    weights = np.abs(case.demand[rows])
    weights[:, ~weights.any(axis=0)] = 1.0
    name = f"{SYSTEM_PRICE_NAME} price" if SYSTEM_PRICE_NAME in case.series else SYSTEM_PRICE_NAME
    return PriceSelector(name, rows, weights / weights.sum(axis=0), len(case.series))
