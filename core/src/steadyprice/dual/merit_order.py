"""Estimates from the units' offers alone: initial prices, problem scale and capacity shortfalls.

Budget prices and start-up costs are included, since the bundle method would need several iterations
to find them: the dual function is nearly flat on the way to a price peak.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case import Balance, Budget, Case, Horizon, Offer, Profile, Unit, is_energy
from steadyprice.case.case import is_two_stage
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.units.draws import get_draws
from steadyprice.dual.master.problem import LARGE_CUT_FACTOR, Scale
from steadyprice.errors import InfeasibleError
from steadyprice.formulation.problem import get_output_coo

if TYPE_CHECKING:
    from steadyprice.dual.scenario_merit_order import ScenarioMeritOrder

DEFAULT_PEAK_ENERGY = 1e9
"""The peak energy without demand or offers, as in `minimize`, where no slope is a big-M."""

BISECTION_STEPS = 9

BUDGET_PRICE_RANGE = 100.0
"""A budget's price is searched within this factor of the one that doubles a typical offer price."""


class OfferStack(NamedTuple):
    """The offers of one island, and its demand in MW beyond their minimum outputs."""

    prices: Floats
    min_outputs: Floats
    widths: Floats
    residual_demand: Floats

    def compute_draws(self, rates: Floats, budget_price: float) -> Floats:
        """Return each period's draw if offers are dispatched by mean price plus budget cost."""
        order = (self.prices.mean(axis=1) + budget_price * rates).argsort()
        widths = self.widths[order]
        dispatch = (self.residual_demand - widths.cumsum(axis=0) + widths).clip(0.0, widths)
        draws: Floats = rates[order] @ dispatch + rates @ self.min_outputs
        return draws


def estimate_budget_price(
    budget: Budget, offer_units: Sequence[Unit], stack: OfferStack, horizon: Horizon
) -> tuple[float, Floats]:
    """Return the price at which the merit order meets `budget`, and the offer prices including it.

    The price is zero unless the budget has a single window, and binds in the merit order.
    """
    _, limits, penalties = budget.terms(horizon)
    if len(limits) > 1:
        return 0.0, stack.prices
    rates = np.array([_get_mean_draw_rate(unit, budget.name) for unit in offer_units])

    def is_violated(budget_price: float) -> bool:
        return bool(budget.totals(stack.compute_draws(rates, budget_price), horizon)[0] > limits[0])

    if not rates.any() or not is_violated(0.0):
        return 0.0, stack.prices
    typical_price = float(np.abs(stack.prices).mean() / np.abs(rates).max())
    low = typical_price / BUDGET_PRICE_RANGE
    high = typical_price * BUDGET_PRICE_RANGE
    if is_violated(high):
        return 0.0, stack.prices
    for _ in range(BISECTION_STEPS):
        middle = (low * high) ** 0.5
        if is_violated(middle):
            low = middle
        else:
            high = middle
    budget_price = min(low, float(penalties[0]))
    return budget_price, stack.prices + budget_price * rates[:, None]


def _get_mean_draw_rate(unit: Unit, series: str) -> float:
    """Return a unit's mean draw on `series` per MWh, counting only draws proportional to power."""
    rates = [draw.rate for draw in get_draws(unit) if draw.series == series and draw.of == "power"]
    return sum(rate if isinstance(rate, float) else sum(rate) / len(rate) for rate in rates)


def find_load_peaks(load: Floats) -> Mask:
    """Mark the periods in which the load stops rising."""
    is_rising = np.diff(load) > 0
    is_peak: Mask = np.append(False, is_rising) & np.append(~is_rising, True)
    return is_peak


def compute_break_even_prices(
    offer_prices: Floats, startup_costs: Floats, prices: Floats
) -> Floats:
    """Return the price at which each offer is committed in each period, given the other `prices`.

    It is the offer price, plus the start-up cost that earlier margins leave unrecovered, minus what
    later periods recover or save. `offer_prices` has the shape (offers, periods), and
    `startup_costs` are per MWh of one period at full output.
    """
    margins = prices[:, None] - offer_prices.T
    past_margins = _accumulate_clipped(margins, -startup_costs, 0.0)
    future_margins = _accumulate_clipped(margins[::-1], 0.0, startup_costs)[::-1]
    return offer_prices - (past_margins + future_margins).T


def _accumulate_clipped(increments: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """Return the exclusive cumulative sum along the first axis, clipped after every step."""
    sums = np.zeros(increments.shape)
    for period in range(1, len(increments)):
        unclipped = sums[period - 1] + increments[period - 1]
        sums[period] = np.minimum(np.maximum(unclipped, lower), upper)
    return sums


class MeritOrder:
    """The offers of a case, as arrays of shape (offers, periods), or (offers, 1) if constant.

    An island is incomplete if a coupling, or a unit that its offers do not describe, supplies it.

    Attributes:
        has_startup_costs: Whether every unit that needs an oracle declares its start-up cost.
    """

    def __init__(self, case: Case) -> None:
        self._case = case
        self._island_labels = _label_islands(case)
        offers: list[Offer] = []
        offer_units: list[Unit] = []
        islands: list[int] = []
        oracle_rows: list[int] = []
        self.has_startup_costs = True
        self._incomplete_islands = set(self._island_labels[_find_coupled_rows(case)].tolist())
        find_islands = functools.cache(self._find_port_islands)
        for unit in case.units:
            unit_islands = find_islands(tuple(unit.ports))
            draws_energy = any(is_energy(draw.series) for draw in get_draws(unit))
            unit_offers = None if draws_energy else unit.offers(case.horizon)
            if not (unit.exact or (unit_offers and unit_offers[0].start_cost is not None)):
                self.has_startup_costs = False
            if unit_offers is None or len(unit_islands) != 1:
                self._incomplete_islands |= unit_islands
            else:
                offers += unit_offers
                offer_units += [unit] * len(unit_offers)
                islands += [*unit_islands] * len(unit_offers)
                row = -1 if unit.exact or unit.is_linear() else case.rows_of(unit.ports[:1])[0]
                oracle_rows += [row] * len(unit_offers)
        self._offer_islands = np.array(islands, np.intp)
        self._oracle_rows = np.array(oracle_rows, np.intp)
        self._startup_costs = np.array([offer.start_cost or 0.0 for offer in offers])
        self._offer_prices = self._stack_profiles([offer.price for offer in offers])
        self._min_outputs = self._stack_profiles([offer.least for offer in offers])
        self._max_outputs = self._stack_profiles([offer.most for offer in offers])
        self._widths = self._max_outputs - self._min_outputs
        self._budget_prices = np.zeros(case.demand.shape)
        if len(set(islands)) == 1 and islands[0] not in self._incomplete_islands:
            self._add_budget_prices(offer_units, islands[0])

    def compute_prices(self) -> Floats:
        """Return the clearing prices of each island, and the estimated prices of the budgets."""
        prices = self._budget_prices.copy()
        for island in set(self._offer_islands.tolist()):
            offer_mask, rows, residual_demand = self._select_island(island)
            prices[rows] = _compute_clearing_prices(
                self._offer_prices[offer_mask], self._widths[offer_mask], residual_demand
            )
        return prices

    def add_startup_costs(self, prices: Floats) -> Floats:
        """Return `prices`, raised at each load peak until the marginal unit recovers its start-up.

        Committed capacity is what is scarce there, so reserves with a demand rise by as much.
        """
        case = self._case
        increases = np.zeros(prices.shape)
        max_energies = case.horizon.hours * self._max_outputs.max(axis=1)
        startup_costs = self._startup_costs / np.where(max_energies > 0, max_energies, np.inf)
        for island in set(self._offer_islands[startup_costs > 0].tolist()):
            offer_mask, rows, residual_demand = self._select_island(island)
            base_prices = prices[rows][0]
            shape = (int(offer_mask.sum()), case.horizon.periods)
            widths = np.broadcast_to(self._widths[offer_mask], shape)
            free_start_capacity = widths[startup_costs[offer_mask] == 0].sum(axis=0)
            peaks = find_load_peaks(residual_demand - free_start_capacity)
            break_even_prices = compute_break_even_prices(
                self._offer_prices[offer_mask], startup_costs[offer_mask], base_prices
            )
            peak_prices = _compute_clearing_prices(
                break_even_prices[:, peaks], widths[:, peaks], residual_demand[peaks]
            )
            increases[np.ix_(rows, peaks)] = np.maximum(peak_prices - base_prices[peaks], 0.0)
        is_reserve = [balance.is_reserve for balance in case.balances]
        increases[is_reserve] = increases.max(axis=0) * (case.demand[is_reserve] > 0)
        return prices + increases

    def clip_to_bounded_region(self, prices: Floats, scale: Scale) -> Floats:
        """Return nearby prices at which no oracle's unit is dispatched to a big-M bound.

        The master takes differences from the active cut, which such a cut would make imprecise.
        """
        prices = prices.copy()
        big_m_threshold = LARGE_CUT_FACTOR * scale.peak_energy / self._case.horizon.hours
        for sign, outputs in ((1, self._max_outputs), (-1, self._min_outputs)):
            is_big_m = (sign * outputs > big_m_threshold).any(axis=1)
            for offer in np.flatnonzero(is_big_m & (self._oracle_rows >= 0)):
                row = self._oracle_rows[offer]
                limit = sign * self._offer_prices[offer] - 1e-8 * scale.price
                prices[row] = sign * np.minimum(sign * prices[row], limit)
        return prices

    def compute_scale(self, prices: Floats) -> Scale:
        """Return the typical magnitudes of the case, given its clearing prices."""
        case = self._case
        energy_rows = np.array([balance.is_energy for balance in case.balances])
        # `np.quantile` and a bare `np.unique` import `numpy.ma`, which slows start-up.
        magnitudes = np.sort(np.abs(self._offer_prices[self._offer_prices != 0]))
        first_decile = float(magnitudes[len(magnitudes) // 10]) if len(magnitudes) else 0.0
        price = max(float(np.abs(prices[energy_rows]).mean()), first_decile) or 1.0
        capacity = float(self._widths.mean(axis=1).sum() / energy_rows.sum())
        power = float(np.abs(case.demand[energy_rows]).mean()) or capacity or 1.0
        energy = case.horizon.hours * power
        peak_power = float(np.abs(case.demand / case.measures).sum(axis=0).max())
        peak_energy = DEFAULT_PEAK_ENERGY
        if peak_power or capacity:
            peak_energy = max(case.horizon.hours * peak_power, energy)
        return Scale(
            price=price,
            energy=energy,
            objective=1e-3 * price * energy * case.demand[energy_rows].size,
            peak_energy=peak_energy,
            commodity_rates=case.measures,
        )

    def get_max_cost(self) -> float:
        """Return the largest absolute offer price."""
        return float(np.abs(self._offer_prices).max(initial=0.0))

    def check_capacity(self) -> None:
        """Raise `InfeasibleError` if the offers alone show that a demand cannot be met."""
        case = self._case
        links = () if case.network is None else case.network.links
        has_losses = any(link.efficiency != 1 for link in links)
        for island in sorted(set(self._island_labels.tolist()) - {-1} - self._incomplete_islands):
            offer_mask = self._offer_islands == island
            rows = np.flatnonzero(self._island_labels == island)
            if has_losses and len(rows) > 1:
                continue
            balances = [case.balances[row] for row in rows]
            demand = case.demand[rows].sum(axis=0)
            for sign, outputs in ((1, self._max_outputs), (-1, self._min_outputs)):
                supply = np.broadcast_to(outputs[offer_mask].sum(axis=0), demand.shape)
                if ((shortfall := sign * (demand - supply)) > 0).any():
                    shortfall -= sum(
                        self._compute_max_mismatch(balance, sign) for balance in balances
                    )
                for period in np.flatnonzero(shortfall > 1e-9 * (np.abs(demand) + np.abs(supply))):
                    factor = get_scaling(case).get_factor(balances[0].name)
                    limit_text = "can give at most" if sign > 0 else "must give at least"
                    raise InfeasibleError(
                        f"{_describe_demand(balances)} cannot be met in "
                        f"{case.horizon.describe(int(period))}: it is "
                        f"{factor * demand[period]:.9g} MW, "
                        f"and the units {limit_text} {factor * supply[period]:.9g} MW. "
                        + case.way_out(balances[0], sign)
                    )

    def _add_budget_prices(self, offer_units: list[Unit], island: int) -> None:
        case = self._case
        for budget in case.couplings:
            if isinstance(budget, Budget):
                _, _, demand = self._select_island(island)
                stack = OfferStack(self._offer_prices, self._min_outputs, self._widths, demand)
                budget_price, self._offer_prices = estimate_budget_price(
                    budget, offer_units, stack, case.horizon
                )
                self._budget_prices[case.rows_of([budget.name])] = budget_price

    def _select_island(self, island: int) -> tuple[Mask, Mask, Floats]:
        """Return masks of an island's offers and series, and its MW beyond the minimum outputs."""
        offer_mask = self._offer_islands == island
        rows = self._island_labels == island
        min_supply = self._min_outputs[offer_mask].sum(axis=0)
        return offer_mask, rows, self._case.demand[rows].sum(axis=0) - min_supply

    def _find_port_islands(self, ports: tuple[str, ...]) -> set[int]:
        rows = self._case.rows_of(ports)
        return {int(self._island_labels[row]) for row in rows if row >= 0} - {-1}

    def _compute_max_mismatch(self, balance: Balance, sign: int) -> Floats | float:
        if balance.mismatch.quadratic is not None or (sign < 0 and balance.is_at_least):
            return np.inf
        return sum(self._case.horizon.spread(width) for width, _ in balance.mismatch.bands(sign))

    def _stack_profiles(self, profiles: list[Profile]) -> Floats:
        if set(map(type, profiles)) == {float}:
            return np.array(profiles)[:, None]
        table = np.empty((len(profiles), self._case.horizon.periods))
        for row, profile in enumerate(profiles):
            table[row] = profile
        return table


def build_merit_order(case: Case) -> MeritOrder | ScenarioMeritOrder:
    """Return the merit order of a case, or of each scenario of a two-stage case."""
    if not is_two_stage(case):
        return MeritOrder(case)
    from steadyprice.dual.scenario_merit_order import ScenarioMeritOrder

    return ScenarioMeritOrder(case)


def _compute_clearing_prices(
    offer_prices: Floats, widths: Floats, residual_demand: Floats
) -> Floats:
    """Return the price of the marginal offer in each period."""
    order = np.argsort(offer_prices, axis=0, kind="stable")
    cumulative_supply = np.take_along_axis(widths, order, axis=0).cumsum(axis=0)
    marginal_offers = np.minimum((cumulative_supply < residual_demand).sum(axis=0), len(order) - 1)
    sorted_prices = np.take_along_axis(offer_prices, order, axis=0)
    return np.take_along_axis(sorted_prices, marginal_offers[None], axis=0).ravel()


def _describe_demand(balances: list[Balance]) -> str:
    if balances[0].name == "energy":
        return "the demand"
    buses = [f'"{balance.name.removeprefix("energy:")}"' for balance in balances]
    suffix = f" and {len(buses) - 5} more" if len(buses) > 5 else ""
    noun = "bus" if len(buses) == 1 else "buses"
    return f"the demand of the island with {noun} {', '.join(buses[:5])}{suffix}"


def _find_coupled_rows(case: Case) -> Indices:
    """Return the series that couplings other than the network may supply."""
    output_rows = [get_output_coo(coupling.beside_grid(case)).rows for coupling in case.couplings]
    price_indices: Indices = np.concatenate([np.empty(0, np.intp), *output_rows])
    return price_indices // case.horizon.periods


def _label_islands(case: Case) -> Indices:
    """Label each bus with its island, and each other series with -1."""
    labels = np.arange(len(case.series))
    if case.network is not None:
        labels = case.network.islands(case)
    return np.where([balance.is_bus for balance in case.balances], labels, -1)
