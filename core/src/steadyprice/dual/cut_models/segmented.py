"""The cut model with whole cuts, or with cuts disaggregated into time segments.

Where all of a unit's schedules pass through one state, any of them can be continued by any other.
So k schedules with s common states represent up to kˢ⁺¹ schedules, which saves many evaluations.
"""

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.compiled import Kernels
from steadyprice.dual.cut_models.cuts import CutModel, Cuts
from steadyprice.dual.master.kernels import load_kernels, records
from steadyprice.formulation.coo import CooMatrix

MIN_WEIGHT = 1e-7
"""A smaller convex multiplier is solver error."""


@frozen(eq=False, kw_only=True)
class SegmentedCutModel(CutModel):
    """A cut model with one convexity constraint, or group, for each component and time interval.

    An interval lies between two states that all of the component's cuts share. The group's columns
    are the distinct segments of the cuts in it. An interval with a single segment has no group.

    Attributes:
        segment_starts: The first period of the interval that contains each period, of shape
            (components, periods).
        segment_keys: For each group, `component × period_count + first period`.
        first_segments: The index of each group's first column.
    """

    segment_starts: Indices
    segment_keys: Indices
    first_segments: Indices

    def compute_linearization_errors(self, prices: Floats) -> Floats:
        """Return each segment's loss against the best of its group."""
        values = self._compute_column_values(prices)
        return self._maximize_gains(values)[self.group_indices] - values

    def compute_maximizing_weights(self, prices: Floats) -> Floats:
        """Return weights that select one best segment in each group."""
        maximal = np.flatnonzero(self.compute_linearization_errors(prices) == 0)
        weights = np.zeros(len(self.group_indices))
        weights[maximal[mark_run_starts(self.group_indices[maximal])]] = 1.0
        return weights

    def compute_cut_weights(self, weights: Floats) -> Floats:
        """Return each cut's maximum weight in any group, or one if its component has no group."""
        cut_weights = np.zeros(len(self.cuts))
        cut_weights[self.active_cuts[self._group_counts == 0]] = 1.0
        np.maximum.at(cut_weights, self.source_cuts, weights)
        return cut_weights

    def recover_schedules(self, weights: Floats) -> tuple[Cuts, Floats]:
        """Return whole schedules and weights with the same aggregate cut as the segments'."""
        cuts = self.cuts
        cut_weights = self.compute_cut_weights(weights)
        is_segmented = (self._group_counts > 1)[cuts.component_indices]
        unsegmented = np.flatnonzero(~is_segmented & (cut_weights > 0))
        if not is_segmented.any():
            return cuts[unsegmented], cut_weights[unsegmented]
        support = np.flatnonzero(is_segmented[self.source_cuts] & (weights > MIN_WEIGHT))
        source_cuts, spliced_weights = self._couple_segments(support, weights[support])
        spliced = cuts.splice_schedules(source_cuts)
        components = np.append(cuts.component_indices[unsegmented], spliced.component_indices)
        all_weights = np.append(cut_weights[unsegmented], spliced_weights)
        return cuts[unsegmented] + spliced, all_weights[components.argsort(kind="stable")]

    def _couple_segments(self, segments: Indices, weights: Floats) -> tuple[Indices, Floats]:
        """Combine the groups' distributions over `segments` by the quantile coupling.

        The weights of each group partition [0, 1]. Each cell of the common refinement of a
        component's partitions is one schedule.

        Returns:
            The source cut of each schedule in each period, and each schedule's weight.
        """
        order = np.lexsort((self.source_cuts[segments], self.group_indices[segments]))
        groups = self.group_indices[segments[order]]
        source_cuts = self.source_cuts[segments[order]]
        cumulative = (weights[order] / np.bincount(groups, weights[order])[groups]).cumsum()
        _, group_ranks = np.unique(groups, return_inverse=True)
        quantiles = (cumulative - group_ranks).round(9).clip(1e-9, 1.0)
        quantiles[np.roll(mark_run_starts(groups), -1)] = 1.0

        segment_components = self.cuts.component_indices[source_cuts]
        components, cell_ends = np.unique([segment_components, quantiles], axis=1)
        components = components.astype(np.intp)
        cell_widths = cell_ends - np.where(mark_run_starts(components), 0.0, np.roll(cell_ends, 1))
        group_by_key = np.full(self.segment_starts.size, -1)
        group_by_key[self.segment_keys] = np.arange(len(self.first_segments))
        period_count = self.segment_starts.shape[1]
        cell_groups = group_by_key[
            components[:, None] * period_count + self.segment_starts[components]
        ]
        midpoints = cell_ends - cell_widths / 2
        selected = np.searchsorted(groups + quantiles, cell_groups + midpoints[:, None])
        active_cuts = self.active_cuts[components, None]
        return np.where(cell_groups < 0, active_cuts, source_cuts[selected]), cell_widths

    def _maximize_gains(self, column_values: Floats) -> Floats:
        maxima = column_values[self.first_segments]
        # `reduceat` is slow on many short runs.
        np.maximum.at(maxima, self.group_indices, column_values)
        return maxima

    @property
    def _group_counts(self) -> Indices:
        components = self.segment_keys // self.segment_starts.shape[1]
        return np.bincount(components, minlength=len(self.active_cuts))


def mark_run_starts(keys: Indices | Floats) -> Mask:
    """Mark the first element of each run of equal keys."""
    is_start = np.ones(len(keys), bool)
    is_start[1:] = keys[1:] != keys[:-1]
    return is_start


def build_segmented_model(
    cuts: Cuts, centre: Floats, *, segment_cuts: bool, max_slope: float = np.inf
) -> SegmentedCutModel:
    """Express `cuts` as differences from those that are active at `centre`.

    Args:
        cuts: At least one cut for each component.
        centre: The prices of the stability centre.
        segment_cuts: Whether to segment the cuts. That also needs seams and the compiled kernels.
        max_slope: A cut that supplies more MWh is the reference only if its component has no
            smaller cut, since differences from it would lose precision.
    """
    values = cuts.compute_values(centre)
    if max(cuts.slopes.max(initial=0.0), -cuts.slopes.min(initial=0.0)) > max_slope:
        is_small = np.abs(cuts.slopes).max(axis=(1, 2)) <= max_slope
        has_small_cut = np.bincount(cuts.component_indices, is_small) > 0
        values[~is_small & has_small_cut[cuts.component_indices]] = -np.inf
    active_cuts = cuts.find_active_cuts(values)
    if segment_cuts and cuts.seams is not None and (kernels := load_kernels()):
        return _segment_cuts(cuts, active_cuts, len(centre), kernels)
    return _build_unsegmented_model(cuts, active_cuts, len(centre))


def _build_unsegmented_model(
    cuts: Cuts, active_cuts: Indices, series_count: int
) -> SegmentedCutModel:
    """Give each component that has several cuts one group, which spans the horizon."""
    _, port_count, period_count = cuts.slopes.shape
    source_cuts = np.flatnonzero(np.bincount(cuts.component_indices)[cuts.component_indices] > 1)
    components = cuts.component_indices[source_cuts]
    is_group_start = mark_run_starts(components)
    differences = (cuts.slopes[source_cuts] - cuts.slopes[active_cuts[components]]).ravel()
    nonzero = np.flatnonzero(differences != 0)
    flat_ports, periods = np.divmod(nonzero, period_count)
    price_indices = cuts.series_indices[source_cuts].ravel()[flat_ports] * period_count + periods
    shape = (len(source_cuts), series_count * period_count)
    base_slope, base_cost = _sum_active_cuts(cuts, active_cuts, series_count)
    return SegmentedCutModel(
        cuts=cuts,
        active_cuts=active_cuts,
        base_slope=base_slope,
        base_cost=base_cost,
        segment_starts=np.zeros((len(active_cuts), period_count), np.intp),
        segment_keys=components[is_group_start] * period_count,
        first_segments=np.flatnonzero(is_group_start),
        group_indices=is_group_start.cumsum() - 1,
        source_cuts=source_cuts,
        slopes=CooMatrix(flat_ports // port_count, price_indices, differences[nonzero], shape),
        costs=cuts.costs[source_cuts] - cuts.costs[active_cuts[components]],
    )


def _segment_cuts(
    cuts: Cuts, active_cuts: Indices, series_count: int, kernels: Kernels
) -> SegmentedCutModel:
    arrays = (cuts.component_indices, cuts.series_indices, cuts.slopes, cuts.seams, active_cuts)
    inputs = records.SegmentationInput._make(map(np.ascontiguousarray, arrays))
    output = _allocate_output(cuts, len(active_cuts))
    kernels.bind([np.array([records.SEGMENT_CUTS]), *inputs, *output])()
    group_count, segment_count = output.counts.item()
    entries = slice(output.entry_starts[segment_count])
    shape = (segment_count, series_count * cuts.slopes.shape[2])
    base_slope, base_cost = _sum_active_cuts(cuts, active_cuts, series_count)
    return SegmentedCutModel(
        cuts=cuts,
        active_cuts=active_cuts,
        base_slope=base_slope,
        base_cost=base_cost,
        segment_starts=output.segment_starts,
        segment_keys=output.segment_keys[:group_count],
        first_segments=output.first_segments[:group_count],
        group_indices=output.group_indices[:segment_count],
        source_cuts=output.source_cuts[:segment_count],
        slopes=CooMatrix(
            output.rows[entries], output.columns[entries], output.values[entries], shape
        ),
        costs=output.costs[:segment_count],
    )


def _allocate_output(cuts: Cuts, component_count: int) -> records.SegmentationOutput:
    """Allocate for the worst case plus one candidate segment. Few pages are ever written."""
    cut_count, port_count, period_count = cuts.slopes.shape
    max_groups = component_count * period_count
    max_segments = cut_count * period_count + 1
    max_entries = (cut_count - component_count) * port_count * period_count + 1
    output = records.SegmentationOutput(
        segment_starts=np.zeros((component_count, period_count), np.intp),
        segment_keys=np.empty(max_groups, np.intp),
        first_segments=np.empty(max_groups, np.intp),
        group_indices=np.empty(max_segments, np.intp),
        source_cuts=np.empty(max_segments, np.intp),
        entry_starts=np.empty(max_segments + 1, np.intp),
        rows=np.empty(max_entries, np.intp),
        columns=np.empty(max_entries, np.intp),
        values=np.empty(max_entries),
        costs=np.empty(max_segments),
        state_mismatches=np.empty(period_count, np.intp),
        value_mismatches=np.empty(period_count, np.intp),
        counts=np.zeros(1, records.SEGMENT_COUNTS),
    )
    output.entry_starts[0] = 0
    return output


def _sum_active_cuts(cuts: Cuts, active_cuts: Indices, series_count: int) -> tuple[Floats, float]:
    weights = np.bincount(active_cuts, minlength=len(cuts)).astype(float)
    return cuts.sum_slopes(weights, series_count), float(weights @ cuts.costs)
