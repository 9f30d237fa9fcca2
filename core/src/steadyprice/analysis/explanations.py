"""Price explanations: the marginal units that supply one more MWh, and the components of its cost.

The restricted master LP gives the marginal response. Lines, couplings and stabilizers only transfer
supply, so the MWh may come from any balance that they link to the explained one: its *region*. A
unit that supplies more there has zero reduced cost, which decomposes its price:

    revenue in the region = its costs − revenue in other periods − revenue in other series
"""

import logging
from collections.abc import Mapping, Sequence
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from attrs import evolve

from steadyprice.analysis.attribution import (
    EQUAL_PRICE_REL_TOL,
    STABILIZER_NAME,
    ColumnOwners,
    CongestionComponents,
    LinkedPeriods,
    Redispatch,
)
from steadyprice.analysis.marginal_reservoirs import MarginalReservoirs
from steadyprice.analysis.post_optimal import PostOptimalAnalysis
from steadyprice.analysis.price_selectors import PriceSelector
from steadyprice.analysis.sentences import (
    REPLACES_ENERGY,
    SUPPLIES_LESS,
    format_explanation,
    mark_unconfirmed,
)
from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case.units.base import Reasons
from steadyprice.dual.problem import DualProblem
from steadyprice.results.firmness import Explanation, Part, Setter
from steadyprice.results.formatting import format_periods
from steadyprice.runtime.progress import track_items, track_phase

logger = logging.getLogger(__name__)

ZERO_REL_TOL = 1e-6
"""A smaller fraction of one MWh, or of the typical price, counts as zero."""

MAX_RELATIVE_RESIDUAL = 1e-2
"""A residual above this fraction of the typical price is not due to the stopping tolerance."""

MAX_RESIDUAL_FACTOR = 20
"""Nor is one above this multiple of the distance between the returned and the optimal prices."""

MAX_PASSES = 30
"""Each pass solves the LP for the unconfirmed explanations, and queries the oracles for them."""

EXACT_COST_REL_TOL = 1e-4
"""A marginal cost this fraction of the typical price above the incumbent's needs confirmation."""

INEXACT_COST_REL_TOL = 0.2
"""The same with inexact oracles, whose LP rarely has the incumbent prices as its duals."""

_MISMATCH_ACTIONS = {
    "shortage": "more demand would go unserved",
    "surplus": "surplus generation would fall",
}


@track_phase("Explaining prices")
def explain_prices(
    problem: DualProblem,
    analysis: PostOptimalAnalysis,
    selectors: Sequence[PriceSelector],
    water_values: Mapping[str, Mapping[str, Floats]],
) -> tuple[Explanation, ...]:
    """Explain each selected price in each period, as far as the time limit allows.

    The marginal cost is at least the optimal price. If the LP finds it higher, a column may be
    missing, so the oracles are queried at the LP's duals. An explanation that is still unconfirmed
    after `MAX_PASSES`, or at the time limit, names no marginal unit.
    """
    analysis.polish_optimum()
    keys = list(product(range(len(selectors)), range(problem.case.horizon.periods)))
    confirmed: dict[tuple[int, int], Explanation] = {}
    unconfirmed: dict[tuple[int, int], Explanation] = {}
    pending = keys
    reservoirs = MarginalReservoirs(problem.case, water_values)
    for _ in range(MAX_PASSES):
        explainer = _Explainer(problem, analysis, reservoirs)
        candidates: dict[tuple[int, int], list[Floats]] = {}
        for key in track_items(pending, "price"):
            if analysis.is_timed_out:
                break
            unconfirmed[key], candidates[key] = explainer.explain_price(selectors[key[0]], key[1])
        optimal = analysis.confirm_prices(chain.from_iterable(candidates.values()))
        for key, duals in candidates.items():
            if all(prices.tobytes() in optimal for prices in duals):
                confirmed[key] = unconfirmed.pop(key)
        pending = list(unconfirmed)
        logger.debug("%d of %d explanations are confirmed", len(confirmed), len(keys))
        if not pending or analysis.is_timed_out:
            break
        analysis.solve_master()
    for key, explanation in unconfirmed.items():
        confirmed[key] = mark_unconfirmed(explanation, problem.case, problem.scale.price)
    return tuple(confirmed[key] for key in keys if key in confirmed)


def _attribute_to_coupling(name: str, price: float) -> tuple[list[Setter], list[Part]]:
    """Return the setter and the component for a MWh that a stabilizer or a coupling supplies."""
    setter = Setter(name=name, is_unit=False, share=1.0, action=f"{name} supplies it")
    return [setter], [Part(kind="coupling", cause=name, amount=price)]


class _Region(NamedTuple):
    """A mask of the island balances that may supply a MWh, and the couplings that link them."""

    balances: Mask
    coupling_names: list[str]


class _Explainer:
    """Explains prices with the current restricted master LP of `analysis`."""

    def __init__(
        self, problem: DualProblem, analysis: PostOptimalAnalysis, reservoirs: MarginalReservoirs
    ) -> None:
        self._reservoirs = reservoirs
        case = self._case = problem.case
        function = analysis.function
        self._analysis = analysis
        self._master = analysis.get_master()
        self._prices = analysis.prices
        self._typical_price = problem.scale.price
        self._owners = ColumnOwners(problem, function, self._master)
        self._congestion = CongestionComponents(case, function.flow_constraints, analysis.prices)
        self._linked_periods = LinkedPeriods(
            function.linking_terms, analysis.incumbent.prices, self._typical_price
        )
        period_count = self._period_count = case.horizon.periods
        islands = np.arange(len(case.series)) if case.grid is None else case.grid.island_labels
        # The index of the island balance of each flat price index.
        self._balances: Indices = (
            islands[:, None] * period_count + np.arange(period_count)
        ).ravel()

    def explain_price(
        self, selector: PriceSelector, period: int
    ) -> tuple[Explanation, list[Floats]]:
        """Return an explanation, and the LP duals at which the oracles must confirm it."""
        direction = selector.build_direction(period)
        selected_prices = selector.select_prices(self._prices)
        price = float(selected_prices[period])
        response, candidates = self._solve_response(direction)
        is_last = response is None
        if is_last:
            decrease, further_candidates = self._solve_response(-direction)
            response = None if decrease is None else -decrease
            candidates += further_candidates
        redispatches = [] if response is None else self._owners.split_response(response)
        region = self._find_region(direction, redispatches)
        setters, parts = self._decompose_price(redispatches, region, direction, price, period)
        residual = price - sum(part.amount for part in parts)
        is_unexplained = abs(residual) > EXACT_COST_REL_TOL * self._typical_price
        if is_unexplained and self._analysis.has_active_cone:
            # No unit is marginal at the fixed shift, so it is the shift that would change.
            setters, parts = _attribute_to_coupling(STABILIZER_NAME, price)
            is_last = False
        elif residual:
            parts = self._add_residual(parts, residual)
        linked, coupling_names = self._find_linked_periods(region, selector, period)
        explanation = Explanation(
            series=selector.name,
            period=period + 1,
            price=price,
            setters=tuple(sorted(setters, key=lambda setter: -setter.share)),
            parts=tuple(parts),
            is_last=is_last,
            shared_with=tuple((linked[linked != period] + 1).tolist()),
            congestion=self._congestion.split_bus_price(selector, period),
        )
        is_equal = abs(selected_prices[linked] - price) <= EQUAL_PRICE_REL_TOL * self._typical_price
        sentence = format_explanation(
            explanation,
            self._case,
            coupling_names,
            self._typical_price,
            is_plateau=bool(is_equal.all()),
        )
        return evolve(explanation, sentence=sentence), candidates

    def _solve_response(self, direction: Floats) -> tuple[Floats | None, list[Floats]]:
        """Return the marginal response, and the LP's duals if they exceed the incumbent prices."""
        response, duals = self._master.solve_marginal_response(direction)
        if duals is None:
            return response, []
        excess = np.vdot(direction, duals - self._analysis.incumbent.prices)
        tolerance = INEXACT_COST_REL_TOL if self._analysis.is_inexact else EXACT_COST_REL_TOL
        return response, [duals] if excess > tolerance * self._typical_price else []

    def _find_linked_periods(
        self, region: _Region, selector: PriceSelector, period: int
    ) -> tuple[Indices, list[str]]:
        """Return the periods to which the price is linked, and the names of what links them."""
        period_groups = [np.flatnonzero(region.balances) % self._period_count]
        names = list(region.coupling_names)
        if selector.is_single_series:
            for name, periods in self._linked_periods.find_links(selector.rows[0], period):
                period_groups.append(periods)
                names.append(name)
        return np.unique(np.concatenate(period_groups)), list(dict.fromkeys(names))

    def _find_region(self, direction: Floats, redispatches: list[Redispatch]) -> _Region:
        """Search the graph whose hyperedges are the coupling columns that change.

        Its nodes are the island balances and, with negative numbers, the other rows of the LP.
        """
        reached = set(self._balances[np.flatnonzero(direction)].tolist())
        edges = []
        for owner, columns, *_ in redispatches:
            if owner.kind == "coupling":
                for column in columns.tolist():
                    price_indices, rows = self._owners.get_column_support(column)
                    nodes = {*self._balances[price_indices].tolist(), *(-1 - rows).tolist()}
                    edges.append((owner.name, nodes))
        names = []
        while adjacent := [(name, nodes) for name, nodes in edges if not reached.isdisjoint(nodes)]:
            edges = [(name, nodes) for name, nodes in edges if reached.isdisjoint(nodes)]
            for name, nodes in adjacent:
                names.append(name)
                reached |= nodes
        balances = np.zeros(self._balances.max() + 1, bool)
        balances[[node for node in reached if node >= 0]] = True
        return _Region(balances, list(dict.fromkeys(names)))

    def _decompose_price(
        self,
        redispatches: list[Redispatch],
        region: _Region,
        direction: Floats,
        price: float,
        period: int,
    ) -> tuple[list[Setter], list[Part]]:
        """Return all who change their supply in `region`, and the components of the price."""
        contributions = []
        for redispatch in redispatches:
            in_region = region.balances[self._balances[redispatch.price_indices]]
            share = float(redispatch.supply[in_region].sum())
            if redispatch.owner.kind != "coupling" and abs(share) > ZERO_REL_TOL:
                contributions.append((redispatch, in_region, share))
        total_increase = sum(share for *_, share in contributions if share > 0)
        couplings = " and ".join(region.coupling_names)
        if not total_increase:
            return _attribute_to_coupling(couplings, price) if couplings else ([], [])
        setters = []
        parts = []
        injections = np.zeros(self._prices.shape)
        for redispatch, in_region, share in contributions:
            setter, costs = self._build_setter(redispatch, in_region, share, period)
            setters.append(setter)
            parts += [
                evolve(cost, amount=float(cost.amount / total_increase), setter=setter.name)
                for cost in costs
            ]
            if share > 0:
                price_indices = redispatch.price_indices[in_region]
                injections.flat[price_indices] += redispatch.supply[in_region] / total_increase
        congestion = self._congestion.split_transfer_cost(direction, injections)
        parts += congestion
        if couplings or self._case.network is not None:
            transfer_cost = float(np.vdot(direction - injections, self._prices))
            amount = transfer_cost - sum(part.amount for part in congestion)
            parts.append(Part(kind="coupling", cause=couplings or "the network", amount=amount))
        nonzero = [part for part in parts if abs(part.amount) > ZERO_REL_TOL * self._typical_price]
        return setters, nonzero or parts[:1]

    def _build_setter(
        self, redispatch: Redispatch, in_region: Mask, share: float, period: int
    ) -> tuple[Setter, list[Part]]:
        """Describe an owner that supplies `share` MWh more; if that is positive, also its costs."""
        owner = redispatch.owner
        unit_names = [self._case.units[index].name for index in owner.unit_indices]
        name, *equivalent_names = unit_names or [owner.name]
        rows, periods = np.divmod(redispatch.price_indices, self._period_count)
        supply = np.bincount(periods[in_region], redispatch.supply[in_region], self._period_count)
        setter = Setter(
            name=name,
            is_unit=bool(unit_names),
            share=share,
            action=SUPPLIES_LESS,
            alike=tuple(equivalent_names),
            periods=tuple((np.flatnonzero(supply / share > ZERO_REL_TOL) + 1).tolist()),
        )
        if share < 0:
            # A unit that uses more of a fuel or holds less reserve may be raising its output.
            is_energy = np.array([self._case.balances[row].is_energy for row in rows])
            if not is_energy[in_region].any() and redispatch.supply[is_energy].sum() > ZERO_REL_TOL:
                setter = evolve(setter, action=REPLACES_ENERGY)
            return setter, []
        is_supplying = np.bincount(periods[in_region], minlength=self._period_count) > 0
        breakdown, reservoir = self._itemize_cost(redispatch, is_supplying, period)
        action = breakdown.action
        if setter.periods != (period + 1,) and not breakdown.action_has_periods:
            action += f" in {format_periods(setter.periods)}"
        costs = self._list_costs(redispatch, breakdown, in_region, is_supplying)
        return evolve(setter, action=action, reservoir=reservoir), costs

    def _itemize_cost(
        self, redispatch: Redispatch, is_supplying: Mask, period: int
    ) -> tuple[Reasons, str | None]:
        """Return the owner's cost breakdown, and its marginal reservoir if it is a valley."""
        _, name, unit_indices = redispatch.owner
        if not unit_indices:
            return Reasons(action=_MISMATCH_ACTIONS[name], other_costs=f"{name} cost"), None
        change = self._owners.build_change(redispatch, is_supplying, period)
        breakdown = self._case.units[unit_indices[0]].give_reasons(change, self._case.horizon)
        steps = self._owners.get_variable_steps(redispatch)
        description = self._reservoirs.describe_change(unit_indices[0], change, steps)
        if description is None:
            return breakdown, None
        reservoir, action = description
        return evolve(breakdown, action=action), reservoir

    def _list_costs(
        self, redispatch: Redispatch, breakdown: Reasons, in_region: Mask, is_supplying: Mask
    ) -> list[Part]:
        """Return the direct and opportunity costs of a redispatch, in currency.

        Args:
            redispatch: An increase of supply in the region.
            breakdown: Its owner's cost breakdown.
            in_region: Marks the entries of `redispatch.supply` that are in the region.
            is_supplying: Marks the periods of those entries.
        """
        rows, periods = np.divmod(redispatch.price_indices, self._period_count)
        revenues = redispatch.supply * self._prices.flat[redispatch.price_indices]
        running = breakdown.running
        itemized = sum(map(np.sum, running.values())) + sum(breakdown.lumps.values())
        costs = {cause: float(values[is_supplying].sum()) for cause, values in running.items()}
        costs |= {**breakdown.lumps, breakdown.other_costs: redispatch.cost - itemized}
        parts = [Part(kind="cost", cause=cause, amount=amount) for cause, amount in costs.items()]
        in_other_series = is_supplying[periods] & ~in_region
        for row in np.unique(rows[in_other_series]).tolist():
            amount = -revenues[in_other_series & (rows == row)].sum()
            parts.append(Part(kind="series", cause=self._case.series[row], amount=amount))
        in_other_periods = ~is_supplying[periods]
        other_periods = tuple((np.unique(periods[in_other_periods]) + 1).tolist())
        other_cost = sum(values[~is_supplying].sum() for values in running.values())
        amount = other_cost - revenues[in_other_periods].sum()
        parts.append(
            Part(kind="periods", cause=breakdown.tie, amount=amount, periods=other_periods)
        )
        return parts

    def _add_residual(self, parts: list[Part], residual: float) -> list[Part]:
        """Add `residual` as a component with its cause, or to the largest one if it is tiny."""
        if parts and abs(residual) <= 10 * ZERO_REL_TOL * self._typical_price:
            largest = max(parts, key=lambda part: abs(part.amount))
            adjusted = evolve(largest, amount=largest.amount + residual)
            return [adjusted if part is largest else part for part in parts]
        price_error = np.abs(self._analysis.incumbent.prices - self._prices).max()
        limit = min(MAX_RELATIVE_RESIDUAL * self._typical_price, MAX_RESIDUAL_FACTOR * price_error)
        cause = "the solver tolerance"
        if not self._analysis.has_optimal_prices:
            cause = "the oracle error or an early stop"
        elif abs(residual) > limit:
            cause = "the price not being unique"
        return [*parts, Part(kind="rest", cause=cause, amount=residual)]
