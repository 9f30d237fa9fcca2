"""Cuts, the bundle that stores them, and the interface of their representations in the master."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import frozen

from steadyprice.arrays import Commitment, Floats, Indices, Mask
from steadyprice.dual.master.problem import FlowConservation
from steadyprice.formulation.coo import CooMatrix
from steadyprice.oracles.evaluator import build_unspliceable_seams
from steadyprice.oracles.identical_units import IdenticalUnitGroups


@frozen(eq=False, slots=False)
class Cuts:
    """Affine minorants `slope·u − cost` of the components of F. A unit's cut is a schedule.

    Attributes:
        component_indices: Each cut's component, in ascending order.
        series_indices: The price series of each port, or -1, of shape (cuts, ports).
        slopes: The supply in MWh, of shape (cuts, ports, periods), and zero where the series is -1.
        costs: In currency.
        origins: For a unit, each schedule's commitment, or None for a fractional solution.
        seams: The states and stage costs of `Seams`, of shape (cuts, 2, periods), if any cut has
            them. In a two-stage case, the shape is (cuts, 2, scenarios, periods).
    """

    component_indices: Indices
    series_indices: Indices
    slopes: Floats
    costs: Floats
    origins: np.ndarray
    seams: Floats | None = None

    def __len__(self) -> int:
        return len(self.component_indices)

    def __getitem__(self, selection: Indices | Mask) -> Cuts:
        return Cuts(*(array[selection] for array in self._get_arrays(self.seams)))

    def __add__(self, other: Cuts) -> Cuts:
        """Return the union, stably sorted by component."""
        return self.merge_cuts(np.arange(len(self)), [other])[0] if len(self) else other

    def merge_cuts(self, indices: Indices, additions: Sequence[Cuts]) -> tuple[Cuts, Indices]:
        """Merge `self[indices]` with `additions`. Also return each cut's old index, or -1."""
        components = np.concatenate(
            [self.component_indices[indices], *(cuts.component_indices for cuts in additions)]
        )
        order = components.argsort(kind="stable")
        old_indices = np.concatenate([indices, np.full(len(components) - len(indices), -1)])[order]
        any_seams = next(
            (cuts.seams for cuts in (self, *additions) if cuts.seams is not None), None
        )
        arrays = [array.take(old_indices, axis=0) for array in self._get_arrays(any_seams)]
        new_indices = np.empty_like(order)
        new_indices[order] = np.arange(len(order))
        offset = len(indices)
        for cuts in additions:
            for array, addition in zip(arrays, cuts._get_arrays(any_seams), strict=True):
                array[new_indices[offset : offset + len(cuts)]] = addition
            offset += len(cuts)
        return Cuts(*arrays), old_indices

    def remap_ports(self, ports: Indices) -> Cuts:
        """Return the cuts on `ports`, of shape (components, ports). New ports get zero slopes."""
        series_indices = ports[self.component_indices]
        width = min(ports.shape[1], self.series_indices.shape[1])
        slopes = np.zeros((*series_indices.shape, self.slopes.shape[2]))
        slopes[:, :width] = self.slopes[:, :width] * (series_indices[:, :width, None] >= 0)
        return Cuts(
            self.component_indices, series_indices, slopes, self.costs, self.origins, self.seams
        )

    def splice_schedules(self, source_cuts: Indices) -> Cuts:
        """Return new cuts, of which cut k equals cut `source_cuts[k, t]` in period t."""
        assert self.seams is not None
        periods = np.arange(source_cuts.shape[1])
        seams = self.seams[source_cuts, :, periods].swapaxes(1, 2)
        slopes = self.slopes[source_cuts, :, periods].swapaxes(1, 2)
        unique_cuts, rows = np.unique(source_cuts, return_inverse=True)
        commitments = _splice_commitments(self.origins[unique_cuts].tolist(), rows)
        return Cuts(
            component_indices=self.component_indices[source_cuts[:, 0]],
            series_indices=self.series_indices[source_cuts[:, 0]],
            slopes=slopes,
            costs=seams[:, 1].sum(axis=1),
            origins=np.fromiter(commitments, object, len(source_cuts)),
            seams=seams,
        )

    def compute_values(self, prices: Floats) -> Floats:
        """Return each cut's value at prices of shape (series, periods)."""
        if self.shared_series is not None:
            return self._flat_slopes @ prices[self.shared_series].ravel() - self.costs
        revenue: Floats = np.einsum("cpt,cpt->c", self.slopes, prices[self.series_indices])
        return revenue - self.costs

    def sum_slopes(self, weights: Floats, series_count: int) -> Floats:
        """Return the weighted sum of the slopes, of shape (series, periods)."""
        period_count = self.slopes.shape[2]
        if self.shared_series is None:
            rows = self.series_indices
            weighted_slopes = self.slopes * weights[:, None, None]
        else:
            rows = self.shared_series
            weighted_slopes = weights @ self._flat_slopes
        indices = (rows % series_count)[..., None] * period_count + np.arange(period_count)
        total = np.bincount(indices.ravel(), weighted_slopes.ravel(), series_count * period_count)
        return total.astype(float).reshape(series_count, period_count)

    def find_active_cuts(self, values: Floats) -> Indices:
        """Return, for each component, the index of its last cut with the maximum of `values`."""
        if not len(self):
            return np.empty(0, np.intp)
        is_maximal = values == self.compute_component_maxima(values)[self.component_indices]
        return np.maximum.reduceat(is_maximal * np.arange(len(self)), self._component_starts)

    def compute_component_maxima(self, values: Floats) -> Floats:
        """Return the maximum of `values` for each component. Every component must have a cut."""
        return np.maximum.reduceat(values, self._component_starts) if len(self) else values

    @property
    def component_count(self) -> int:
        """The number of components that have a cut."""
        return int(np.count_nonzero(np.bincount(self.component_indices)))

    @cached_property
    def shared_series(self) -> Indices | None:
        """The series of each port if it is the same for all cuts, as on a single bus."""
        ports = np.ascontiguousarray(self.series_indices.T)
        shared = ports.max(axis=1, initial=-1)
        return shared if ((ports == shared[:, None]) | (ports < 0)).all() else None

    def _get_arrays(self, any_seams: Floats | None) -> list[np.ndarray]:
        """Return the fields. Missing seams are filled in if other cuts have `any_seams`."""
        arrays = [
            self.component_indices,
            self.series_indices,
            self.slopes,
            self.costs,
            self.origins,
        ]
        if self.seams is not None:
            arrays.append(self.seams)
        elif any_seams is not None:
            arrays.append(build_unspliceable_seams(self.costs, any_seams.shape[2:]))
        return arrays

    @property
    def _flat_slopes(self) -> Floats:
        cut_count, port_count, period_count = self.slopes.shape
        return self.slopes.reshape(cut_count, port_count * period_count)

    @cached_property
    def _component_starts(self) -> Indices:
        return self.component_indices.searchsorted(np.arange(self.component_indices[-1] + 1))


def _splice_commitments(commitments: list[Commitment], sources: Indices) -> list[Commitment]:
    """Return commitments of which number k equals `commitments[sources[k, t]]` in period t."""
    lengths = np.array([len(commitment) for commitment in commitments])
    starts = lengths.cumsum() - lengths
    ends = lengths[sources[:, 0]].cumsum()
    rows = np.repeat(np.arange(len(sources)), lengths[sources[:, 0]])
    positions = np.arange(len(rows)) - np.append(0, ends)[rows]
    indices = starts[sources[rows, positions % sources.shape[1]]] + positions
    return np.split(np.concatenate(commitments)[indices], ends[:-1])


def aggregate_identical_units(cuts: Cuts, groups: IdenticalUnitGroups) -> Cuts:
    """Convert cuts of units to cuts of groups: the representative's, times the group size."""
    cuts = cuts[np.isin(cuts.component_indices, groups.representative_indices)]
    group_indices = groups.representative_indices.searchsorted(cuts.component_indices)
    return _scale_cuts(cuts, group_indices, groups.sizes[group_indices].astype(float))


def expand_identical_units(cuts: Cuts, groups: IdenticalUnitGroups) -> tuple[Cuts, Indices]:
    """Convert cuts of groups to cuts of each member. Also return each one's index in `cuts`."""
    group_cut_counts = np.bincount(cuts.component_indices, minlength=len(groups))
    member_cut_counts = group_cut_counts[groups.group_indices]
    members = np.repeat(np.arange(len(member_cut_counts)), member_cut_counts)
    offsets = group_cut_counts.cumsum()[groups.group_indices] - member_cut_counts.cumsum()
    source_cuts = np.arange(len(members)) + offsets[members]
    factors = 1 / groups.sizes[groups.group_indices[members]]
    return _scale_cuts(cuts[source_cuts], groups.unit_indices[members], factors), source_cuts


def _scale_cuts(cuts: Cuts, component_indices: Indices, factors: Floats) -> Cuts:
    slopes = cuts.slopes * factors[:, None, None]
    return Cuts(component_indices, cuts.series_indices, slopes, cuts.costs * factors, cuts.origins)


class PruningPolicy(NamedTuple):
    """Deletes a cut after `max_age` iterations with a weight of at most `min_relative_weight`.

    The weight is relative to its component's mean, since a unit that is marginal in many periods
    needs many cuts of small weight.
    """

    min_relative_weight: float
    max_age: float


PRUNE_CONSERVATIVE = PruningPolicy(min_relative_weight=1e-6, max_age=6)
"""For slow oracles, and for congested networks, where a few marginal units need many cuts."""

PRUNE_AGGRESSIVE = PruningPolicy(min_relative_weight=0.1, max_age=2)
"""For cuts that are cheaper to generate again than to keep in the master problem."""

PRUNE_NEVER = PruningPolicy(min_relative_weight=1e-6, max_age=math.inf)
"""For null steps, which can cycle if any cut is deleted."""


class Bundle:
    """The stored cuts: at most `capacity` after `prune_cuts`.

    Additions and deletions are deferred until `cuts` is read, so an iteration copies the cuts once.
    """

    def __init__(self, cuts: Cuts, capacity: int) -> None:
        self._capacity = capacity
        self._store_cuts(cuts, np.zeros(len(cuts), np.intp))

    def _store_cuts(self, cuts: Cuts, ages: Indices) -> None:
        self._stored_cuts = cuts
        self._ages = ages
        self._keep_mask = np.ones(len(cuts), bool)
        self._pending_cuts: list[Cuts] = []

    @property
    def cuts(self) -> Cuts:
        """All cuts, sorted by component."""
        if self._pending_cuts or not self._keep_mask.all():
            indices = np.flatnonzero(self._keep_mask)
            cuts, old_indices = self._stored_cuts.merge_cuts(indices, self._pending_cuts)
            self._store_cuts(cuts, np.where(old_indices < 0, 0, self._ages[old_indices]))
        return self._stored_cuts

    def get_active_cuts(self, prices: Floats) -> Cuts:
        """Return each component's maximal cut at `prices`."""
        return self.cuts[self.cuts.find_active_cuts(self.cuts.compute_values(prices))]

    def compute_model_values(self, prices: Floats) -> Floats:
        """Return the value of each component's cutting-plane model at `prices`."""
        cut_values = np.where(self._keep_mask, self._stored_cuts.compute_values(prices), -np.inf)
        model_values = self._stored_cuts.compute_component_maxima(cut_values)
        for cuts in self._pending_cuts:
            np.maximum.at(model_values, cuts.component_indices, cuts.compute_values(prices))
        return model_values

    def add_cuts(self, cuts: Cuts) -> None:
        """Add `cuts` with age zero."""
        self._pending_cuts.append(cuts)

    def replace_cuts(self, is_replaced: Mask, cuts: Cuts) -> None:
        """Delete the cuts marked in `is_replaced`, and add `cuts` instead."""
        self._keep_mask &= ~is_replaced
        self.add_cuts(cuts)

    def prune_cuts(self, weights: Floats, active_cuts: Indices, policy: PruningPolicy) -> None:
        """Age the cuts by their master `weights`, and delete old ones other than `active_cuts`."""
        components = self.cuts.component_indices
        relative_weights = weights * np.bincount(components)[components]
        ages = np.where(relative_weights > policy.min_relative_weight, 0, self._ages + 1)
        ages[active_cuts] = -1
        self._keep_mask = ages < policy.max_age
        if np.count_nonzero(self._keep_mask) > self._capacity:
            self._keep_mask[np.lexsort((-weights, ages))[self._capacity :]] = False
        self._ages = np.maximum(ages, 0)


@frozen(eq=False, kw_only=True)
class CutModel(ABC):
    """The sum of the components' cutting-plane models, as columns of the master problem.

    A column is a whole cut, a time segment of a cut, or one period of a cut (an arc). It holds the
    difference from its component's active cut, which keeps the master problem sparse.

    Attributes:
        cuts: The whole cuts.
        active_cuts: For each component, the index of its cut that is active at the centre.
        base_slope: The total supply of the active cuts: MWh, of shape (series, periods).
        base_cost: Their total cost.
        group_indices: Each column's convexity constraint, ascending from 0. It is empty if
            `flow_conservation` constrains the columns instead.
        source_cuts: The index of the cut that each column comes from.
        slopes: MWh, of shape (columns, series × periods).
        costs: Each column's cost.
    """

    cuts: Cuts
    active_cuts: Indices
    base_slope: Floats
    base_cost: float
    group_indices: Indices
    source_cuts: Indices
    slopes: CooMatrix
    costs: Floats

    @property
    def flow_conservation(self) -> FlowConservation | None:
        """The constraints on columns that are arcs."""
        return None

    @property
    def group_parents(self) -> Indices | None:
        """The `group_parents` of `MasterProblem`."""
        return None

    def prune_bundle(self, bundle: Bundle, weights: Floats, policy: PruningPolicy) -> None:
        """Age and delete the cuts of `bundle`, from which this was built, by column `weights`."""
        bundle.prune_cuts(self.compute_cut_weights(weights), self.active_cuts, policy)

    def compute_value(self, prices: Floats) -> float:
        """Return the model's value."""
        gains = self._maximize_gains(self._compute_column_values(prices))
        return float(np.vdot(self.base_slope, prices) - self.base_cost + gains.sum())

    def compute_aggregate_cut(self, weights: Floats) -> tuple[Floats, float]:
        """Return the slope, of shape (series, periods), and the cost of the weighted columns."""
        supply = (self.slopes.transpose() @ weights).reshape(self.base_slope.shape)
        return self.base_slope + supply, self.base_cost + float(weights @ self.costs)

    @abstractmethod
    def compute_linearization_errors(self, prices: Floats) -> Floats:
        """Return each column's loss at `prices` against its best alternative."""

    @abstractmethod
    def compute_maximizing_weights(self, prices: Floats) -> Floats:
        """Return column weights of zero or one that attain the model's value at `prices`."""

    @abstractmethod
    def compute_cut_weights(self, weights: Floats) -> Floats:
        """Return, for each cut, the maximum weight of its columns. It decides on pruning."""

    @abstractmethod
    def recover_schedules(self, weights: Floats) -> tuple[Cuts, Floats]:
        """Decompose weighted columns into a convex combination of whole schedules."""

    @abstractmethod
    def _maximize_gains(self, column_values: Floats) -> Floats:
        """Return the maximum gain over the active cuts in each independent set of columns."""

    def _compute_column_values(self, prices: Floats) -> Floats:
        return self.slopes @ prices.ravel() - self.costs
