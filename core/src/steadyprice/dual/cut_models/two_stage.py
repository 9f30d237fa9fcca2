"""The cut model of a two-stage case, in which each scenario chooses its dispatch independently.

A unit's horizon is divided wherever all its cuts have the same state in every scenario. In each
interval, one group chooses among the commitments of the cuts. The cuts with one commitment are
divided again, in each scenario, wherever they have the same state there. Each of those segments has
a *child* group of dispatches, whose weights add up to the weight of the commitment, their *parent*.

So k cuts with one commitment represent at least kˢ schedules in s scenarios, and the number of
iterations hardly grows with s. A dispatch column is relative to the best of its group at the
centre. A commitment's column is its best dispatch, relative to that of the best commitment.
"""

import functools
import math
from functools import cached_property

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.compiled import Kernels
from steadyprice.dual.cut_models.cuts import Bundle, CutModel, Cuts, PruningPolicy
from steadyprice.dual.cut_models.segmented import MIN_WEIGHT, mark_run_starts
from steadyprice.dual.cut_models.two_stage_kernels import records
from steadyprice.dual.master.problem import LINKING, gather_parent_values, sum_by_parent
from steadyprice.formulation.coo import CooMatrix

MIN_RETAINED_WEIGHT = 0.02
"""Compaction deletes a column below this fraction of the mean weight in its group."""

MIN_REMOVED_CUTS = 3
"""A unit's cuts are compacted only if that removes this many, so recent columns survive."""

DISPATCH_RESOLUTION = 16
"""`recover_schedules` rounds the weights of dispatches to multiples of one over this number."""


@functools.cache
def load_kernels() -> Kernels:
    """Return the kernels, compiling them on the first run."""
    return Kernels(records.__package__ or "", "the two-stage cut model")


@frozen(eq=False, kw_only=True)
class TwoStageCutModel(CutModel):
    """The model of the module's docstring.

    Attributes:
        groups: A `GROUP` record for each group.
    """

    groups: records.Records

    @property
    def group_parents(self) -> Indices | None:
        """The parent column of each group, or `NO_PARENT`, or `LINKING`."""
        if not len(self.groups):
            return None
        series = self.cuts.series_indices[self.active_cuts]
        scenarios = series // (len(self.base_slope) // self._seams.shape[2])
        spans_scenarios = scenarios.max(axis=1) > scenarios[:, 0]
        is_linking = ~self._is_dispatch & spans_scenarios[self.groups["component"]]
        return np.where(is_linking, LINKING, self._parents)

    def compute_linearization_errors(self, prices: Floats) -> Floats:
        """Return each column's loss against the best of its group, with its best children."""
        values = self._add_child_gains(self._compute_column_values(prices))
        return self._compute_group_maxima(values)[self.group_indices] - values

    def compute_maximizing_weights(self, prices: Floats) -> Floats:
        """Return weights that select one best column in each group of a selected parent."""
        weights = np.zeros(len(self.costs))
        weights[self._mark_first(self.compute_linearization_errors(prices) == 0)] = 1.0
        weights *= self._get_parent_values(weights, 1.0)
        return weights

    def compute_cut_weights(self, weights: Floats) -> Floats:
        """Return the maximum weight of each cut's columns."""
        cut_weights = np.zeros(len(self.cuts))
        np.maximum.at(cut_weights, self.source_cuts, weights)
        return cut_weights

    def prune_bundle(self, bundle: Bundle, weights: Floats, policy: PruningPolicy) -> None:
        """Also replace a unit's cuts by fewer ones that contain all of its columns in use.

        With many scenarios, nearly every cut has some column in use, so few would be deleted.
        """
        super().prune_bundle(bundle, weights, policy)
        if math.isinf(policy.max_age):
            return
        is_retained = self._select_retained_columns(weights)
        sizes = is_retained.astype(float)
        has_parent = self._parents >= 0
        np.maximum.at(sizes, self._parents[has_parent], self._sum_by_group(sizes)[has_parent])
        counts = np.ones(len(self.active_cuts))
        np.maximum.at(counts, self.groups["component"], self._sum_by_group(sizes))
        components = self.cuts.component_indices
        is_compacted = np.bincount(components) >= counts + MIN_REMOVED_CUTS
        is_compacted[components[~self._is_spliceable]] = False
        if not is_compacted.any():
            return
        counts *= is_compacted
        sizes *= is_compacted[self._column_components]
        # The heaviest column of each group fills the cuts that the others leave.
        is_heaviest = self._mark_first(
            weights == self._compute_group_maxima(weights)[self.group_indices]
        )
        capacities = counts[self._column_components]
        for is_level in (~has_parent, has_parent):
            spare = capacities - self._sum_by_group(sizes)[self.group_indices]
            sizes += spare * (is_heaviest & is_level[self.group_indices])
            capacities = self._get_parent_values(sizes, 0.0)
        starts = self._compute_starts(sizes) + (counts.cumsum() - counts)[self._column_components]
        new_components = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        spliced = self._splice_columns(new_components, starts, starts + sizes)
        bundle.replace_cuts(is_compacted[components], spliced)

    def recover_schedules(self, weights: Floats) -> tuple[Cuts, Floats]:
        """Return whole schedules by the quantile coupling of the groups' distributions.

        The weights of commitments and of whole cuts are exact. Those of dispatches are rounded, as
        each would otherwise add a schedule.
        """
        is_dispatch = self._is_dispatch[self.group_indices]
        starts = self._compute_starts(weights)
        limits = np.array([starts, starts + weights])
        rounded = (limits * DISPATCH_RESOLUTION).round() / DISPATCH_RESOLUTION
        is_first = mark_run_starts(self.group_indices)
        is_inner = is_dispatch & ~np.array([is_first, np.roll(is_first, -1)])
        lower, upper = (
            self._get_parent_values(limits[0], 0.0),
            self._get_parent_values(limits[1], 1.0),
        )
        limits = np.where(is_inner, rounded.clip(lower, upper), limits) + self._column_components
        boundaries = np.unique(np.append(limits[0], np.arange(len(self.active_cuts) + 1)))
        widths = np.diff(boundaries)
        midpoints = (boundaries[:-1] + widths / 2)[widths > MIN_WEIGHT]
        spliced = self._splice_columns(midpoints.astype(np.intp), *midpoints.searchsorted(limits))
        return spliced, widths[widths > MIN_WEIGHT]

    def _maximize_gains(self, column_values: Floats) -> Floats:
        return self._compute_group_maxima(self._add_child_gains(column_values))[self._parents < 0]

    def _select_retained_columns(self, weights: Floats) -> Mask:
        """Mark the columns with a significant weight, and those that are best at the centre."""
        means = self._sum_by_group(weights) / np.bincount(self.group_indices)
        is_retained = weights >= MIN_RETAINED_WEIGHT * means[self.group_indices]
        is_retained |= np.bincount(self.slopes.rows, minlength=len(weights)) == 0
        return is_retained & (self._get_parent_values(is_retained.astype(float), 1.0) > 0)

    def _compute_starts(self, sizes: Floats) -> Floats:
        """Lay out each group's columns consecutively, from zero or from its parent's start."""
        starts = sizes.cumsum() - sizes
        starts -= starts[self.groups["first_column"]][self.group_indices]
        return starts + self._get_parent_values(starts, 0.0)

    def _splice_columns(self, components: Indices, starts: Floats, ends: Floats) -> Cuts:
        """Return new cuts of `components`, of which `starts[j]:ends[j]` contain column j."""
        cuts = self.cuts
        defaults = self.active_cuts[components]
        sources = np.empty((len(components), *self._seams.shape[2:]), np.intp)
        sources[:] = defaults[:, None, None]
        splicing = records.Splicing(
            groups=self.groups,
            group_indices=self.group_indices,
            source_cuts=self.source_cuts,
            starts=starts.astype(np.intp),
            ends=ends.astype(np.intp),
            sources=sources,
            slopes=np.empty((len(components), *cuts.slopes.shape[1:])),
            seams=np.empty((len(components), *self._seams.shape[1:])),
        )
        _run_kernels(records.SPLICE_CUTS, cuts, splicing)
        commitments = (self._splice_commitment(cut_sources) for cut_sources in sources)
        return Cuts(
            component_indices=components,
            series_indices=cuts.series_indices[defaults],
            slopes=splicing.slopes,
            costs=splicing.seams[:, 1].sum(axis=(1, 2)),
            origins=np.fromiter(commitments, object, len(components)),
            seams=splicing.seams,
        )

    def _splice_commitment(self, sources: Indices) -> object:
        """Return the commitment of a new cut, given its source in each scenario and period."""
        origins = self.cuts.origins
        first = sources[0, 0]
        if not self._is_spliceable[first]:
            return origins[first]
        entries = sources.ravel()[: len(origins[first])]
        offset = entries.min()
        commitments = np.stack(origins[offset : entries.max() + 1].tolist())
        return commitments[entries - offset, np.arange(len(entries))]

    def _add_child_gains(self, values: Floats) -> Floats:
        maxima = self._compute_group_maxima(values)
        return values + sum_by_parent(maxima, self._parents, len(values))

    def _compute_group_maxima(self, values: Floats) -> Floats:
        maxima: Floats = values[self.groups["first_column"]]
        np.maximum.at(maxima, self.group_indices, values)
        return maxima

    def _sum_by_group(self, values: Floats) -> Floats:
        return np.bincount(self.group_indices, values).astype(float, copy=False)

    def _mark_first(self, mask: Mask) -> Mask:
        """Mark the first column of each group among those in `mask`."""
        columns = np.flatnonzero(mask)
        is_first = np.zeros(len(mask), bool)
        is_first[columns[mark_run_starts(self.group_indices[columns])]] = True
        return is_first

    def _get_parent_values(self, values: Floats, default: float) -> Floats:
        """Return, for each column, the value of its group's parent, or else `default`."""
        return gather_parent_values(values, self._parents, default)[self.group_indices]

    @cached_property
    def _parents(self) -> Indices:
        return np.array(self.groups["parent"], np.intp)

    @cached_property
    def _column_components(self) -> Indices:
        return np.asarray(self.groups["component"][self.group_indices], np.intp)

    @cached_property
    def _is_spliceable(self) -> Mask:
        return ~np.isnan(self._seams[:, 0, 0, 0])

    @cached_property
    def _is_dispatch(self) -> Mask:
        """Mark the groups of one scenario."""
        return np.asarray(self.groups["scenario"] != records.ALL_SCENARIOS)

    @property
    def _seams(self) -> Floats:
        assert self.cuts.seams is not None
        return self.cuts.seams


def build_two_stage_model(cuts: Cuts, centre: Floats) -> TwoStageCutModel:
    """Return the model of `cuts`, whose seams have an axis of scenarios, around `centre`."""
    assert cuts.seams is not None
    cut_count, _, scenario_count, period_count = cuts.seams.shape
    commitments = np.zeros((cut_count, period_count), np.intp)
    for commitment, origin in zip(commitments, cuts.origins, strict=True):
        # A longer commitment is made by scenario, so it belongs to the second stage.
        if origin is not None and len(origin) == period_count:
            commitment[:] = origin
    max_cuts = int(np.bincount(cuts.component_indices).max())
    # These sizes are for the worst case. Few pages are ever written.
    max_columns = cut_count * (scenario_count + 1) * period_count
    max_entries = 2 * cuts.slopes.size
    output = records.Segmentation(
        centre=np.ascontiguousarray(centre),
        commitments=commitments,
        cut_values=np.empty(cut_count),
        base_slope=np.zeros(centre.shape),
        groups=np.empty(max_columns // 2, records.GROUP),
        group_indices=np.empty(max_columns, np.intp),
        source_cuts=np.empty(max_columns, np.intp),
        costs=np.empty(max_columns),
        entry_columns=np.empty(max_entries, np.intp),
        entry_prices=np.empty(max_entries, np.intp),
        entry_values=np.empty(max_entries),
        totals=np.zeros(1, records.TOTALS),
        values=np.empty((max_cuts, scenario_count, period_count)),
        best_cuts=np.empty((max_cuts, scenario_count, period_count), np.intp),
        members=np.empty(max_cuts, np.intp),
        member_starts=np.empty(max_cuts + 1, np.intp),
        alternatives=np.empty(max_cuts, np.intp),
        alternative_values=np.empty(max_cuts),
        is_boundary=np.empty(period_count, np.intp),
    )
    _run_kernels(records.SEGMENT_CUTS, cuts, output)
    group_count, column_count, entry_count, base_cost = output.totals.item()
    entries = slice(entry_count)
    return TwoStageCutModel(
        cuts=cuts,
        active_cuts=cuts.find_active_cuts(output.cut_values),
        base_slope=output.base_slope,
        base_cost=base_cost,
        groups=output.groups[:group_count],
        group_indices=output.group_indices[:column_count],
        source_cuts=output.source_cuts[:column_count],
        slopes=CooMatrix(
            output.entry_columns[entries],
            output.entry_prices[entries],
            output.entry_values[entries],
            (column_count, centre.size),
        ),
        costs=output.costs[:column_count],
    )


def _run_kernels(operation: int, cuts: Cuts, arrays: tuple[np.ndarray, ...]) -> None:
    inputs = (cuts.component_indices, cuts.series_indices, cuts.slopes, cuts.seams)
    load_kernels().bind([np.array([operation]), *map(np.ascontiguousarray, inputs), *arrays])()
