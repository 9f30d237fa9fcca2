"""Attribution of a marginal response to units, flow limits, couplings and stabilizers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from steadyprice.analysis.price_selectors import PriceSelector, build_system_price_selector
from steadyprice.analysis.restricted_master import RestrictedMasterLp
from steadyprice.arrays import Commitment, Floats, Indices, Mask
from steadyprice.case import Case, Unit
from steadyprice.case.balance import MismatchBand
from steadyprice.case.units.base import Change
from steadyprice.dual.easy_components.market import list_separable_blocks
from steadyprice.dual.easy_components.terms import EasyTerm
from steadyprice.dual.function import DualFunction
from steadyprice.dual.master.flow_constraints import ActiveFlowConstraints
from steadyprice.dual.problem import DualProblem
from steadyprice.formulation.problem import get_output_coo
from steadyprice.results.firmness import Part

STABILIZER_NAME = "the stabilizer"

SUPPLY_TOL = 1e-9
"""A smaller change of supply, per MWh of demand, is rounding error."""

CONGESTION_REL_TOL = 1e-6
"""A congestion component below this fraction of the mean price counts as zero."""

EQUAL_PRICE_REL_TOL = 1e-4
"""Prices that differ by less than this fraction of the typical price count as equal."""

_NO_COMMITMENT = np.empty(0, np.int32)


class Owner(NamedTuple):
    """The owner of some columns of the restricted master LP.

    Attributes:
        kind: `cuts` for units with an oracle; `easy` for units in the easy components; `mismatch`
            for shortage or surplus; `coupling` for a coupling or a stabilizer, which only
            transfers supply between balances.
        name: Empty for units.
        unit_indices: The indices in `case.units` of one or more equivalent units.
    """

    kind: Literal["cuts", "easy", "mismatch", "coupling"]
    name: str = ""
    unit_indices: tuple[int, ...] = ()


class Redispatch(NamedTuple):
    """One owner's part of the response to one more MWh of demand.

    Attributes:
        owner: The owner of `columns`.
        columns: The indices of the LP's columns that change.
        steps: The change of each of those columns.
        price_indices: The flat indices in (series, periods) of the balances whose supply changes.
        supply: The change in MWh for each of those balances.
        cost: The change in cost, in currency.
    """

    owner: Owner
    columns: Indices
    steps: Floats
    price_indices: Indices
    supply: Floats
    cost: float


class ColumnOwners:
    """Maps the columns of a restricted master LP to their owners."""

    def __init__(
        self, problem: DualProblem, function: DualFunction, master: RestrictedMasterLp
    ) -> None:
        self._problem = problem
        self._case = problem.case
        self._terms = function.easy_components.terms
        self._cut_model = master.cut_model
        formulation, _, self._source_indices = master.columns
        self._costs = formulation.cost
        self._outputs = formulation.outputs.tocsc()
        self._matrix = formulation.matrix.tocsc()
        self._unit_indices = {unit.name: index for index, unit in enumerate(problem.case.units)}
        self._separable_blocks = list_separable_blocks(problem.case)
        self._get_owner = cache(self._find_owner)

    def split_response(self, response: Floats) -> list[Redispatch]:
        """Group the nonzero entries of `response`, a change of each column, by their owner."""
        columns_by_owner = defaultdict[Owner, list[int]](list)
        for column in np.flatnonzero(response).tolist():
            columns_by_owner[self._get_owner(int(self._source_indices[column]))].append(column)
        return [
            self._build_redispatch(owner, np.array(columns), response[columns])
            for owner, columns in columns_by_owner.items()
        ]

    def get_column_support(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat price indices that `column` supplies, and its other rows in the LP."""
        outputs = self._outputs
        matrix = self._matrix
        return (
            outputs.indices[outputs.indptr[column] : outputs.indptr[column + 1]],
            matrix.indices[matrix.indptr[column] : matrix.indptr[column + 1]],
        )

    def build_change(self, redispatch: Redispatch, periods: Mask, explained_period: int) -> Change:
        """Return the change of a unit's schedules in a `redispatch` that supplies in `periods`."""
        owner = redispatch.owner
        unit = self._case.units[owner.unit_indices[0]]
        horizon = self._case.horizon
        schedules: list[tuple[float, Floats, Commitment | None]]
        if owner.kind == "cuts":
            schedules = list(self._iterate_schedules(redispatch, unit))
        else:
            rows, period_indices = np.divmod(redispatch.price_indices, horizon.periods)
            port_incidence = np.equal.outer(self._case.rows_of(unit.ports), rows)
            period_incidence = np.equal.outer(period_indices, np.arange(horizon.periods))
            supply = (port_incidence * redispatch.supply) @ period_incidence
            schedules = [(1.0, supply / horizon.hours, None)]
        weights, outputs, commitments = zip(*schedules, strict=True)
        return Change(
            weights=np.array(weights),
            outputs=np.array(outputs),
            commitments=[_NO_COMMITMENT if values is None else values for values in commitments],
            periods=periods,
            explained_period=explained_period,
        )

    def get_variable_steps(self, redispatch: Redispatch) -> Floats | None:
        """Return the change of each variable of the owner, or None unless it is a linear unit."""
        term = self._problem.linear_term
        if term is None:
            return None
        first_index = len(self._cut_model.group_indices)
        first_index += sum(
            other.formulation.size for other in self._terms[: self._terms.index(term)]
        )
        variables = self._source_indices[redispatch.columns] - first_index
        if not 0 <= variables[0] < term.formulation.size:
            return None
        block_sizes = [block.size for block in term.blocks]
        block, offset = _locate_block(block_sizes, variables[0])
        steps = np.bincount(variables - variables[0] + offset, redispatch.steps, block_sizes[block])
        return steps.astype(float)

    def _build_redispatch(self, owner: Owner, columns: Indices, steps: Floats) -> Redispatch:
        outputs = self._outputs
        slices = [slice(outputs.indptr[column], outputs.indptr[column + 1]) for column in columns]
        indices = np.concatenate([outputs.indices[entries] for entries in slices])
        terms = [step * outputs.data[entries] for step, entries in zip(steps, slices, strict=True)]
        price_indices, inverse = np.unique(indices, return_inverse=True)
        supply = np.bincount(inverse, np.concatenate(terms), len(price_indices))
        is_nonzero = np.abs(supply) > SUPPLY_TOL
        return Redispatch(
            owner,
            columns,
            steps,
            price_indices[is_nonzero].astype(np.intp),
            supply[is_nonzero].astype(float),
            float(self._costs[columns] @ steps),
        )

    def _iterate_schedules(
        self, redispatch: Redispatch, unit: Unit
    ) -> Iterator[tuple[float, Floats, Commitment]]:
        """Yield the weight, MW and commitment of the active cut and of each splice into it."""
        model = self._cut_model
        cuts = model.cuts
        horizon = self._case.horizon
        unit_count = len(redispatch.owner.unit_indices)
        segments = self._source_indices[redispatch.columns]
        component = cuts.component_indices[model.source_cuts[segments[0]]]
        active = model.active_cuts[component]
        port_count = min(len(unit.ports), cuts.slopes.shape[1])

        def convert_to_outputs(slopes: Floats) -> Floats:
            outputs = np.zeros((len(unit.ports), horizon.periods))
            outputs[:port_count] = slopes[:port_count] / (unit_count * horizon.hours)
            return outputs

        active_weight = -unit_count * redispatch.steps.sum()
        yield active_weight, convert_to_outputs(cuts.slopes[active]), cuts.origins[active]
        for segment, step in zip(segments.tolist(), redispatch.steps.tolist(), strict=True):
            source = model.source_cuts[segment]
            first_period = model.segment_keys[model.group_indices[segment]] % horizon.periods
            is_in_segment = model.segment_starts[component] == first_period
            commitment = cuts.origins[source]
            if not is_in_segment.all():
                commitment = np.where(is_in_segment, commitment, cuts.origins[active])
            slopes = np.where(is_in_segment, cuts.slopes[source], cuts.slopes[active])
            yield unit_count * step, convert_to_outputs(slopes), commitment

    def _find_owner(self, source_index: int) -> Owner:
        model = self._cut_model
        problem = self._problem
        segment_count = len(model.group_indices)
        if source_index < segment_count:
            component = model.cuts.component_indices[model.source_cuts[source_index]]
            groups = problem.unit_groups
            if component >= len(groups):
                return Owner("coupling", STABILIZER_NAME)
            members = groups.unit_indices[groups.group_indices == component]
            return Owner("cuts", unit_indices=self._map_to_case_indices(members))
        term_sizes = [term.formulation.size for term in self._terms]
        term_index, variable = _locate_block(term_sizes, source_index - segment_count)
        term = self._terms[term_index]
        if term_index == 0:
            block_sizes = [size for size, _ in self._separable_blocks]
            return self._find_separable_owner(*_locate_block(block_sizes, variable))
        if problem.linear_term is not None and term is problem.linear_term:
            block, _ = _locate_block([block.size for block in problem.linear_term.blocks], variable)
            members = problem.linear_unit_indices[[block]]
            return Owner("easy", unit_indices=self._map_to_case_indices(members))
        return Owner("coupling", _get_term_name(term))

    def _find_separable_owner(self, block: int, period: int) -> Owner:
        _, source = self._separable_blocks[block]
        if isinstance(source, MismatchBand):
            return Owner("mismatch", "shortage" if source.sign > 0 else "surplus")
        if isinstance(source, Unit):
            return Owner("easy", unit_indices=(self._unit_indices[source.name],))
        broadcast = self._case.horizon.spread
        widths = [
            broadcast(offer.most)[period] - broadcast(offer.least)[period] for _, offer in source
        ]
        units = [source[index][0] for index in np.argsort(widths)[::-1] if widths[index] > 0]
        return Owner("easy", unit_indices=tuple(self._unit_indices[unit.name] for unit in units))

    def _map_to_case_indices(self, indices: Indices) -> tuple[int, ...]:
        return tuple(self._unit_indices[self._problem.units[index].name] for index in indices)


def _locate_block(block_sizes: list[int], index: int) -> tuple[int, int]:
    """Return the block that contains `index`, and the offset within that block."""
    block = int(np.searchsorted(np.cumsum(block_sizes), index, "right"))
    return block, index - sum(block_sizes[:block])


def _get_term_name(term: EasyTerm) -> str:
    return STABILIZER_NAME if term.shifts_demand else term.name


class CongestionComponents:
    """Splits LMP differences by binding flow limit: its shadow price times the shift factors."""

    def __init__(self, case: Case, network: ActiveFlowConstraints | None, prices: Floats) -> None:
        self._system_price = build_system_price_selector(case)
        self._tolerance = CONGESTION_REL_TOL * np.abs(prices).mean()
        self._constraints = None
        self._limit_names: list[str] = []
        self._shadow_prices = np.empty(0)
        if network is None:
            return
        fit = network.fit_prices(prices)
        self._constraints = network.grid.build_constraints(fit.keys)
        self._shadow_prices = fit.multipliers
        interfaces = {interface.name for interface in network.grid.network.interfaces}
        for name, contingency, *_ in network.grid.get_limit_names(fit.keys):
            label = f"interface {name}" if name in interfaces else f"line {name}"
            if contingency is not None:
                label += f" after contingency {contingency}"
            self._limit_names.append(label)

    def split_transfer_cost(self, withdrawals: Floats, injections: Floats) -> list[Part]:
        """Return each limit's congestion charge for a transfer in MWh, the largest first."""
        if self._constraints is None:
            return []
        charges = self._shadow_prices * self._constraints.compute_lhs(withdrawals - injections)
        totals = defaultdict[str, float](float)
        for limit in np.flatnonzero(np.abs(charges) > self._tolerance).tolist():
            totals[self._limit_names[limit]] += float(charges[limit])
        ranked = sorted(totals.items(), key=lambda total: -abs(total[1]))
        return [Part(kind="limit", cause=name, amount=amount) for name, amount in ranked]

    def split_bus_price(self, selector: PriceSelector, period: int) -> tuple[Part, ...]:
        """Return each limit's part of the difference between a bus's LMP and the system price."""
        if not selector.is_single_series or selector.rows[0] not in self._system_price.rows:
            return ()
        injections = self._system_price.build_direction(period)
        return tuple(self.split_transfer_cost(selector.build_direction(period), injections))


class LinkedPeriods:
    """Finds the periods whose prices a stabilizer or a coupling makes equal.

    A marginal response may cross only a part of such a plateau or budget window.
    """

    def __init__(self, terms: Sequence[EasyTerm], prices: Floats, typical_price: float) -> None:
        self._terms = terms
        self._prices = prices
        self._tolerance = EQUAL_PRICE_REL_TOL * typical_price
        self._get_labels = cache(lambda row: list(self._label_periods(row)))

    def find_links(self, row: int, period: int) -> Iterator[tuple[str, Indices]]:
        """Yield the name of each term that links a price to other periods, with all the periods."""
        for name, labels in self._get_labels(row):
            if len(periods := np.flatnonzero(labels == labels[period])) > 1:
                yield name, periods

    def _label_periods(self, row: int) -> Iterator[tuple[str, Indices]]:
        """Yield, for each term, the connected components of the linked periods with equal prices.

        A coupling also links periods through its rows. A stabilizer's rows only allocate its
        weight, so equal prices that they connect are a coincidence.
        """
        prices = self._prices[row]
        start = row * len(prices)
        stop = start + len(prices)
        for term in self._terms:
            price_indices = get_output_coo(term.formulation).rows
            if not ((start <= price_indices) & (price_indices < stop)).any():
                continue
            column_incidence = abs(term.formulation.outputs[start:stop])
            adjacency = column_incidence @ column_incidence.T
            if not term.shifts_demand:
                row_incidence = column_incidence @ abs(term.formulation.matrix).T
                adjacency = adjacency + row_incidence @ row_incidence.T
            sources, targets = adjacency.nonzero()
            is_equal = np.abs(prices[sources] - prices[targets]) <= self._tolerance
            edges = sources[is_equal], targets[is_equal]
            graph = csr_array((is_equal[is_equal], edges), shape=adjacency.shape)
            _, labels = connected_components(graph, directed=False)
            yield _get_term_name(term), labels.astype(np.intp)
