"""The PTDF and LODF form of a network, for lazy generation of its flow limits.

An *element* is a line or an interface; interfaces are numbered after the lines. A *limit* bounds
the flow of one element in the base case or one contingency, in one direction and one period.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.case.horizon import Horizon, Profile
from steadyprice.case.network.power_flow import DcPowerFlow
from steadyprice.formulation.coo import CooMatrix

if TYPE_CHECKING:
    from steadyprice.case.network.model import Network

BASE_CASE = -1
"""The contingency index of a limit that holds with all lines in service."""

NO_LIMIT_KEYS: Indices = np.empty(0, np.intp)

_LODF_BLOCK_SIZE = 256
"""The number of contingencies whose factors are computed at once."""

_SCREENING_BLOCK_SIZE = 100_000
"""The approximate number of (line, contingency) pairs that are screened at once."""

_ALL_PERIODS = slice(None)

_MIN_PTDF = 1e-12
_MIN_LODF = 1e-10
"""Smaller distribution factors are floating-point error."""


class FlowLimits(NamedTuple):
    """A set of limits, as parallel arrays.

    Attributes:
        elements: The element index of each limit.
        outages: Its contingency index, or `BASE_CASE`.
        signs: 1 for an upper limit on the flow, and -1 for a lower limit.
        periods: Its period index.
    """

    elements: Indices
    outages: Indices
    signs: Indices
    periods: Indices

    def select_subset(self, selection: Mask | Indices) -> FlowLimits:
        """Return the limits at a mask or at some indices."""
        return FlowLimits(*(array[selection] for array in self))


class FlowConstraints(NamedTuple):
    """Limits as rows `ptdf[ptdf_rows[k]] · withdrawals[:, periods[k]] ≤ rhs[k] + overload`, in MW.

    Attributes:
        keys: The sorted keys of the limits.
        ptdf: The distinct signed PTDF rows, with one column for each series.
        ptdf_rows: Each constraint's row in `ptdf`.
        periods: Each constraint's period index.
        rhs: The rating, minus the flow that phase shifts cause.
        overload_indices: The overload variable of each constraint, or -1 if it is hard. Several
            constraints may share one.
        overload_costs: The cost of each overload variable, in currency/MWh.
    """

    keys: Indices
    ptdf: Floats
    ptdf_rows: Indices
    periods: Indices
    rhs: Floats
    overload_indices: Indices
    overload_costs: Floats

    def compute_lhs(self, withdrawals: Floats) -> Floats:
        """Return each constraint's left-hand side, for withdrawals of shape (series, periods)."""
        lhs: Floats = (self.ptdf @ withdrawals)[self.ptdf_rows, self.periods]
        return lhs

    def compute_congestion_prices(self, multipliers: Floats, period_count: int) -> Floats:
        """Return the congestion component of the prices, of shape (series, periods)."""
        multiplier_matrix = np.zeros((len(self.ptdf), period_count))
        multiplier_matrix[self.ptdf_rows, self.periods] = multipliers
        return self.ptdf.T @ multiplier_matrix


class _Violations(NamedTuple):
    """Violated limits, and their violations in MW."""

    limits: FlowLimits
    amounts: Floats

    def select_subset(self, selection: Mask | Indices) -> _Violations:
        return _Violations(self.limits.select_subset(selection), self.amounts[selection])


class PtdfModel:
    """The lines of a network, as withdrawals that sum to zero in each island, within flow limits.

    Each limit has an integer *key*, so that a set of limits is a sorted array.

    Attributes:
        network: The network's data.
        power_flow: Its DC power flow.
        island_labels: The island of each series, numbered from 0. Only lines connect an island.
        outaged_lines: The line index of each contingency.
    """

    def __init__(self, network: Network, series: Sequence[str], horizon: Horizon) -> None:
        self.network = network
        self._period_count = horizon.periods
        self.power_flow = DcPowerFlow(network.lines, series, horizon)
        roots = self.power_flow.forest.roots
        self.island_labels: Indices = np.unique(roots, return_inverse=True)[1]
        lines, interfaces = network.lines, network.interfaces
        names = [*(line.name for line in lines), *(interface.name for interface in interfaces)]
        self._element_indices = {name: index for index, name in enumerate(names)}
        outaged_lines = [self._element_indices[outage.line] for outage in network.outages]
        self.outaged_lines = np.array(outaged_lines, np.intp)
        self._key_shape = (len(names), 1 + len(outaged_lines), 2, horizon.periods)
        self._emergency_ratings = self._stack_profiles(line.outage_limit for line in lines)
        ratings = self._stack_profiles(line.limit for line in lines)
        reverse = -self._stack_profiles((interface.min_flow for interface in interfaces), -np.inf)
        forward = self._stack_profiles(interface.max_flow for interface in interfaces)
        # The upper bounds on -flow and on flow, of shape (2, elements, periods).
        self._ratings = np.array([np.vstack([ratings, reverse]), np.vstack([ratings, forward])])
        self._rated_elements = np.flatnonzero(np.isfinite(self._ratings).any(axis=(0, 2)))
        is_monitored = np.isfinite(self._emergency_ratings[:, 0]) & bool(outaged_lines)
        self._monitored_lines = np.flatnonzero(is_monitored)
        self._ptdf_cache: dict[int, tuple[Floats, Floats]] = {}

    @property
    def has_limits(self) -> bool:
        """Whether there is any flow limit."""
        return bool(len(self._rated_elements) or len(self._monitored_lines))

    @property
    def max_overload_cost(self) -> float:
        """The highest cost of an overload, in currency/MWh."""
        return float(self._penalties[np.isfinite(self._penalties)].max(initial=0.0))

    @property
    def contingency_row_count(self) -> int:
        """An upper bound on the number of post-contingency limits."""
        return 2 * len(self._monitored_lines) * len(self.outaged_lines) * self._period_count

    def encode_limits(self, limits: FlowLimits) -> Indices:
        """Return the key of each limit."""
        indices = limits.elements, limits.outages + 1, limits.signs > 0, limits.periods
        return np.asarray(np.ravel_multi_index(indices, self._key_shape), np.intp)

    def decode_keys(self, keys: Indices) -> FlowLimits:
        """Return the limit of each key."""
        elements, outages, is_upper, periods = np.unravel_index(keys, self._key_shape)
        return FlowLimits(elements, outages - 1, 2 * is_upper - 1, periods)

    def find_keys(self, names: Iterable[tuple[str, str | None, int, int]]) -> Indices:
        """Return the sorted keys of those (element, contingency, sign, period) that are limits."""
        elements = self._element_indices
        outages: dict[str | None, int] = {None: BASE_CASE}
        outages |= {outage.name: index for index, outage in enumerate(self.network.outages)}
        indices = [
            (elements[element], outages[outage], sign, period)
            for element, outage, sign, period in names
            if element in elements and outage in outages and 0 <= period < self._period_count
        ]
        limits = FlowLimits(*np.array(indices, np.intp).reshape(-1, 4).T)
        return np.unique(self.encode_limits(limits)[np.isfinite(self.get_ratings(limits))])

    def get_limit_names(self, keys: Indices) -> list[tuple[str, str | None, int, int]]:
        """Return (element, contingency, sign, period) for each key, as `find_keys` takes them."""
        elements = list(self._element_indices)
        outages = [*(outage.name for outage in self.network.outages), None]
        limits = zip(*(array.tolist() for array in self.decode_keys(keys)), strict=True)
        return [(elements[index], outages[outage], sign, t) for index, outage, sign, t in limits]

    def get_ratings(self, limits: FlowLimits) -> Floats:
        """Return the maximum flow that each limit allows in its direction, in MW."""
        elements, outages, signs, periods = limits
        ratings: Floats = self._ratings[(signs > 0).astype(np.intp), elements, periods]
        has_outage = outages != BASE_CASE
        ratings[has_outage] = self._emergency_ratings[elements[has_outage], periods[has_outage]]
        return ratings

    def list_contingency_keys(self) -> Indices:
        """Return the key of every post-contingency limit."""
        outages = np.arange(len(self.outaged_lines))
        axes = self._monitored_lines, outages, [-1, 1], np.arange(self._period_count)
        limits = FlowLimits(*(array.ravel() for array in np.meshgrid(*axes, indexing="ij")))
        is_in_service = limits.elements != self.outaged_lines[limits.outages]
        return self.encode_limits(limits).compress(is_in_service)

    def get_lodf(self, limits: FlowLimits) -> Floats:
        """Return the line outage distribution factor of each post-contingency limit."""
        return self._lodf[self._monitored_lines.searchsorted(limits.elements), limits.outages]

    def assign_overloads(self, limits: FlowLimits) -> tuple[Indices, Floats]:
        """Return each limit's overload variable, or -1, and each variable's cost per MWh."""
        elements, outages, signs, periods = limits
        overload_costs, emergency_costs = self._penalties[:, elements, periods]
        is_separate = (outages != BASE_CASE) & np.isfinite(emergency_costs)
        groups = FlowLimits(elements, np.where(is_separate, outages, BASE_CASE), 0 * signs, periods)
        costs = np.where(is_separate, emergency_costs, overload_costs)
        is_soft = np.isfinite(costs)
        overload_indices = np.full(len(costs), -1)
        _, first_indices, overload_indices[is_soft] = np.unique(
            self.encode_limits(groups)[is_soft], return_index=True, return_inverse=True
        )
        return overload_indices, costs[is_soft][first_indices]

    def build_constraints(self, keys: Indices) -> FlowConstraints:
        """Return the limits with these sorted keys as constraints on the withdrawals."""
        limits = self.decode_keys(keys)
        row_keys, ptdf_rows = np.unique(keys // self._period_count, return_inverse=True)
        ptdf, phase_shift_flows = self._get_ptdf_rows(row_keys)
        rhs = self.get_ratings(limits) - phase_shift_flows[ptdf_rows, limits.periods]
        overloads = self.assign_overloads(limits)
        return FlowConstraints(keys, ptdf, ptdf_rows, limits.periods, rhs, *overloads)

    def find_violated(
        self, withdrawals: Floats, active_keys: Indices, tolerance: float, max_per_period: int
    ) -> Indices:
        """Return the sorted keys of the most violated limits that are not active yet.

        Args:
            withdrawals: In MW, of shape (series, periods).
            active_keys: The sorted keys of the limits that are already constraints. Where those
                are overloaded, a limit that shares the overload is violated only beyond it.
            tolerance: The largest violation that is ignored, in MW.
            max_per_period: The number of limits to return for each period, at most one per element.
        """
        if not self.has_limits:
            return NO_LIMIT_KEYS
        flows = self.power_flow.compute_flows(withdrawals)
        constraints = self.build_constraints(active_keys)
        active = self.decode_keys(active_keys)
        shares_overload = np.isfinite(self._penalties[0]) & np.isinf(self._penalties[1])
        is_shared = (active.outages == BASE_CASE) | shares_overload[active.elements, active.periods]
        is_shared &= constraints.overload_indices >= 0
        excess = np.where(is_shared, constraints.compute_lhs(withdrawals) - constraints.rhs, 0.0)
        overloads = np.zeros(self._ratings.shape[1:])
        np.maximum.at(overloads, (active.elements, active.periods), excess)
        margins = overloads * shares_overload + tolerance
        violations = _concatenate_violations(
            self._screen_base_case(flows, overloads + tolerance),
            *self._screen_contingencies(flows, margins[self._monitored_lines]),
        )
        keys = self.encode_limits(violations.limits)
        is_new = ~np.isin(keys, active_keys)
        selection = _select_largest_violations(violations.select_subset(is_new), max_per_period)
        return np.sort(keys[is_new][selection])

    def find_violated_in_period(
        self, flows: Floats, period: int, active_keys: Indices, overloads: Floats, tolerance: float
    ) -> Indices:
        """Return the key of each line's most violated contingency limit that is not active yet.

        Args:
            flows: MW on each line in `period`.
            period: The period's index.
            active_keys: The keys of the limits that are already constraints, in any order.
            overloads: The MW by which each of those is overloaded.
            tolerance: The largest violation that is ignored, in MW.
        """
        margins = np.zeros(self._ratings.shape[1])
        np.maximum.at(margins, self.decode_keys(active_keys).elements, overloads)
        margins *= np.isinf(self._penalties[1, :, period])  # Else no limits share an overload.
        margins = margins[self._monitored_lines, None] + tolerance
        selected = [NO_LIMIT_KEYS]
        for violations in self._screen_contingencies(flows[:, None], margins, [period]):
            keys = self.encode_limits(violations.limits) + period
            is_new = ~np.isin(keys, active_keys)
            largest = _select_largest_violations(violations.select_subset(is_new), len(flows))
            selected.append(keys[is_new][largest])
        return np.concatenate(selected)

    def list_base_case_keys(self, period: int) -> Indices:
        """Return the keys of the base-case limits of one period."""
        is_upper, elements = np.nonzero(np.isfinite(self._ratings[:, :, period]))
        outages = np.full(len(elements), BASE_CASE)
        periods = np.full(len(elements), period)
        return self.encode_limits(FlowLimits(elements, outages, 2 * is_upper - 1, periods))

    def compute_line_weights(self, limits: FlowLimits) -> CooMatrix:
        """Return the coefficient of each base-case flow in each limit, of shape (limits, lines)."""
        line_count = len(self.network.lines)
        line_rows = np.flatnonzero(limits.elements < line_count)
        outage_rows = np.flatnonzero(limits.outages != BASE_CASE)
        interface_rows = np.flatnonzero(limits.elements >= line_count)
        outages = limits.select_subset(outage_rows)
        crossings = self._interface_weights.T[limits.elements[interface_rows] - line_count]
        crossing_rows, crossing_lines = np.nonzero(crossings)
        rows = np.concatenate([line_rows, outage_rows, interface_rows[crossing_rows]])
        lines = [limits.elements[line_rows], self.outaged_lines[outages.outages], crossing_lines]
        lodf = self.get_lodf(outages) if len(outage_rows) else np.empty(0)
        weights = np.concatenate([np.ones(len(line_rows)), lodf, crossings[crossings != 0]])
        shape = (len(limits.elements), line_count)
        return CooMatrix(rows, np.concatenate(lines), weights * limits.signs[rows], shape)

    def find_near_binding(self, flows: Floats, relative_margin: float) -> Indices:
        """Return the sorted keys of the base-case limits within a fraction of their rating."""
        magnitudes = np.where(np.isfinite(self._ratings), np.abs(self._ratings), 0.0)
        violations = self._screen_base_case(flows, -relative_margin * magnitudes - 1e-9)
        return np.sort(self.encode_limits(violations.limits))

    def find_binding_contingencies(self, flows: Floats, margin: float) -> Indices:
        """Return the sorted keys of the post-contingency limits within `margin` MW of binding.

        Among limits that share an overload, only the most violated count. Among a line's limits
        with a zero LODF, which are identical, only the first counts.
        """
        blocks = list(self._screen_contingencies(flows, -margin))
        if not blocks:
            return NO_LIMIT_KEYS
        violations = _concatenate_violations(*blocks)
        overload_indices, costs = self.assign_overloads(violations.limits)
        max_amounts = np.zeros(len(costs) + 1)
        np.maximum.at(max_amounts, overload_indices, violations.amounts)
        is_largest = violations.amounts >= max_amounts[overload_indices] - margin
        limits = violations.limits.select_subset((overload_indices < 0) | is_largest)
        is_duplicate = np.abs(self.get_lodf(limits)) < _MIN_LODF
        is_duplicate &= np.isinf(self._penalties[1, limits.elements, limits.periods])
        groups = limits._replace(outages=np.where(is_duplicate, BASE_CASE, limits.outages))
        _, first_indices = np.unique(self.encode_limits(groups), return_index=True)
        return np.sort(self.encode_limits(limits)[first_indices])

    def _screen_base_case(self, flows: Floats, margins: Floats) -> _Violations:
        """Return the violations of the normal ratings plus `margins`, for given line flows."""
        if self.network.interfaces:
            flows = np.vstack([flows, self._interface_weights.T @ flows])
        elements = self._rated_elements
        ratings = (self._ratings + margins)[:, elements]
        excess = np.array([-flows[elements], flows[elements]]) - ratings
        is_upper, rows, periods = violated = np.nonzero(excess > 0)
        outages = np.full(len(rows), BASE_CASE)
        limits = FlowLimits(elements[rows], outages, 2 * is_upper - 1, periods)
        return _Violations(limits, excess[violated])

    def _screen_contingencies(
        self, flows: Floats, margins: Floats | float, periods: slice | list[int] = _ALL_PERIODS
    ) -> Iterator[_Violations]:
        """Yield the violations of the monitored lines' emergency ratings plus `margins`.

        A contingency adds at most |LODF| times the outaged line's peak flow to a line. Only pairs
        for which that exceeds the line's smallest spare capacity are checked in each period.
        The columns of `flows`, and the periods of the violations, count within `periods`.
        """
        lines = self._monitored_lines
        if not len(lines):
            return
        ratings = self._emergency_ratings[:, periods][lines] + margins
        base_flows = flows[lines]
        outaged_flows = flows[self.outaged_lines]
        spare_capacity = (ratings - np.abs(base_flows)).min(axis=1)
        peak_flows = np.abs(outaged_flows).max(axis=1)
        outage_count = len(self.outaged_lines)
        block_size = max(1, _SCREENING_BLOCK_SIZE // outage_count)
        for start in range(0, len(lines), block_size):
            block = slice(start, start + block_size)
            max_changes = np.abs(self._lodf[block])
            max_changes *= peak_flows
            candidates = np.flatnonzero(max_changes > spare_capacity[block, None])
            rows, outages = np.divmod(candidates + start * outage_count, outage_count)
            post_flows = base_flows[rows] + self._lodf[rows, outages, None] * outaged_flows[outages]
            excess = np.abs(post_flows) - ratings[rows]
            pairs, columns = violated = np.nonzero(excess > 0)
            if len(pairs):
                signs = np.where(post_flows[violated] > 0, 1, -1)
                limits = FlowLimits(lines[rows[pairs]], outages[pairs], signs, columns)
                yield _Violations(limits, excess[violated])

    def _get_ptdf_rows(self, row_keys: Indices) -> tuple[Floats, Floats]:
        """Return the cached PTDF rows and phase-shift flows, for keys without their period."""
        cache = self._ptdf_cache
        if missing := [key for key in row_keys.tolist() if key not in cache]:
            limits = self.decode_keys(np.array(missing) * self._period_count)
            weights = self.compute_line_weights(limits).transpose().to_dense()
            ptdf = self.power_flow.compute_ptdf(weights).T
            ptdf[np.abs(ptdf) < _MIN_PTDF] = 0.0
            phase_shift_flows = weights.T @ self.power_flow.phase_shift_flows
            cache.update(zip(missing, zip(ptdf, phase_shift_flows, strict=True), strict=True))
        entries = [cache[key] for key in row_keys.tolist()]
        return (
            np.array([row for row, _ in entries]).reshape(-1, len(self.island_labels)),
            np.array([flows for _, flows in entries]).reshape(-1, self._period_count),
        )

    @cached_property
    def _interface_weights(self) -> Floats:
        weights = np.zeros((len(self.network.lines), len(self.network.interfaces)))
        for column, interface in enumerate(self.network.interfaces):
            for crossing in interface.crossings:
                weights[self._element_indices[crossing.line], column] += crossing.weight
        return weights

    @cached_property
    def _lodf(self) -> Floats:
        """The line outage distribution factors, of shape (monitored lines, contingencies)."""
        lodf = np.empty((len(self._monitored_lines), len(self.outaged_lines)))
        for start in range(0, len(self.outaged_lines), _LODF_BLOCK_SIZE):
            block = slice(start, start + _LODF_BLOCK_SIZE)
            factors = self.power_flow.compute_lodf(self.outaged_lines[block])
            lodf[:, block] = factors[self._monitored_lines]
        return lodf

    @cached_property
    def _penalties(self) -> Floats:
        """`overload_cost` and `emergency_cost`, of shape (2, elements, periods); inf if hard."""
        lines, interfaces = self.network.lines, self.network.interfaces
        overload_costs = [element.overload_cost for element in (*lines, *interfaces)]
        emergency_costs = [*(line.emergency_cost for line in lines), *(None for _ in interfaces)]
        return np.array(
            [self._stack_profiles(overload_costs), self._stack_profiles(emergency_costs)]
        )

    def _stack_profiles(
        self, profiles: Iterable[Profile | None], default: float = np.inf
    ) -> Floats:
        profiles = list(profiles)
        matrix = np.full((len(profiles), self._period_count), default)
        for row, profile in enumerate(profiles):
            if profile is not None:
                matrix[row] = profile
        return matrix


def _concatenate_violations(*blocks: _Violations) -> _Violations:
    arrays = zip(*(block.limits for block in blocks), strict=True)
    amounts = np.concatenate([block.amounts for block in blocks])
    return _Violations(FlowLimits(*map(np.concatenate, arrays)), amounts)


def _select_largest_violations(violations: _Violations, max_per_period: int) -> Indices:
    """Return the indices of the largest violations of each period, at most one per element."""
    limits, amounts = violations
    if not len(amounts):
        return np.empty(0, np.intp)
    periods = limits.periods
    groups = limits.elements * (periods.max() + 1) + periods
    max_amounts = np.zeros(groups.max() + 1)
    np.maximum.at(max_amounts, groups, amounts)
    largest = np.flatnonzero(amounts == max_amounts[groups])
    largest = largest[np.unique(groups[largest], return_index=True)[1]]
    order = largest[np.lexsort((-amounts[largest], periods[largest]))]
    ranks = np.arange(len(order)) - periods[order].searchsorted(periods[order])
    return order[ranks < max_per_period]
