"""The merit order of a two-stage case: that of each scenario, weighted by probability."""

from collections.abc import Callable

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case.two_stage import TwoStageCase
from steadyprice.dual.master.problem import Scale
from steadyprice.dual.merit_order import MeritOrder
from steadyprice.errors import InfeasibleError


class ScenarioMeritOrder:
    """Has the methods of `MeritOrder`, on the series and in the currency of the two-stage case."""

    def __init__(self, case: TwoStageCase) -> None:
        self._case = case
        self._orders = [MeritOrder(scenario) for scenario in case.scenarios.values()]
        self._weights = np.array(list(case.probabilities.values()))
        self.has_startup_costs = all(order.has_startup_costs for order in self._orders)

    def compute_prices(self) -> Floats:
        """Return the clearing prices."""
        return self._join_prices([order.compute_prices() for order in self._orders])

    def add_startup_costs(self, prices: Floats) -> Floats:
        """Return `prices`, raised at each scenario's load peaks."""
        return self._join_prices(self._map_scenarios(MeritOrder.add_startup_costs, prices))

    def clip_to_bounded_region(self, prices: Floats, scale: Scale) -> Floats:
        """Return nearby prices at which no oracle's unit is dispatched to a big-M bound."""
        scale = scale._replace(price=scale.price / self._weights.mean())
        clipped = self._map_scenarios(
            lambda order, prices: order.clip_to_bounded_region(prices, scale) - prices, prices
        )
        return prices + self._join_prices(clipped)

    def compute_scale(self, prices: Floats) -> Scale:
        """Return the typical magnitudes of a scenario of mean probability."""
        scales = self._map_scenarios(MeritOrder.compute_scale, prices)
        return Scale(
            price=float(np.mean(self._weights * [scale.price for scale in scales])),
            energy=float(np.mean([scale.energy for scale in scales])),
            objective=float(self._weights @ [scale.objective for scale in scales]),
            peak_energy=max(scale.peak_energy for scale in scales),
            commodity_rates=self._case.measures,
        )

    def get_max_cost(self) -> float:
        """Return the largest absolute offer price, which a first-stage cost has in full."""
        return float(self._weights.sum()) * max(order.get_max_cost() for order in self._orders)

    def check_capacity(self) -> None:
        """Raise `InfeasibleError` if the offers alone show that a scenario is infeasible."""
        for name, order in zip(self._case.scenarios, self._orders, strict=True):
            try:
                order.check_capacity()
            except InfeasibleError as error:
                raise InfeasibleError(f'in scenario "{name}", {error}') from error

    def _map_scenarios[Value](
        self, function: Callable[[MeritOrder, Floats], Value], prices: Floats
    ) -> list[Value]:
        """Call `function` with each scenario's merit order and its prices per MWh."""
        blocks = zip(self._orders, np.split(prices, len(self._orders)), self._weights, strict=True)
        return [function(order, block / weight) for order, block, weight in blocks]

    def _join_prices(self, blocks: list[Floats]) -> Floats:
        return np.concatenate(self._weights[:, None, None] * np.array(blocks))
