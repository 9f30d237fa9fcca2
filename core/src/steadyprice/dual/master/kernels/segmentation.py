"""Disaggregation of cuts into time segments.

The horizon of a component is divided after each period in which all its cuts have the same state.
Each interval in which the cuts differ becomes a group, with one segment for each distinct cut. A
segment's slope and cost are relative to those of the component's active cut.
"""

from numba import intp

from steadyprice.compiled import kernel
from steadyprice.dual.master.kernels.records import SegmentationInput, SegmentationOutput

_STATE, _COST = range(2)
"""The second axis of `SegmentationInput.seams`."""


@kernel
def segment_cuts(cuts: SegmentationInput, output: SegmentationOutput) -> None:
    """Write the groups and segments of every component that has several cuts."""
    components = cuts.component_indices
    first_cut = intp(0)  # numba would compile each callee once more for a literal zero.
    for end_cut in range(1, len(components) + 1):
        if end_cut == len(components) or components[end_cut] != components[first_cut]:
            if end_cut > first_cut + 1:
                _segment_component(cuts, first_cut, end_cut, output)
            first_cut = end_cut


@kernel
def _segment_component(
    cuts: SegmentationInput, first_cut: int, end_cut: int, output: SegmentationOutput
) -> None:
    _count_mismatches(cuts, first_cut, end_cut, output)
    period_count = cuts.slopes.shape[2]
    start = intp(0)
    mismatch_count = 0
    for period in range(period_count):
        output.segment_starts[cuts.component_indices[first_cut], period] = start
        mismatch_count += output.value_mismatches[period]
        if period + 1 == period_count or not output.state_mismatches[period]:
            if mismatch_count:
                _write_group(cuts, first_cut, end_cut, start, period + 1, output)
            start = period + 1
            mismatch_count = 0


@kernel
def _count_mismatches(
    cuts: SegmentationInput, first_cut: int, end_cut: int, output: SegmentationOutput
) -> None:
    """Count, by period, the states and the costs or slopes that differ from the active cut's."""
    active = cuts.active_cuts[cuts.component_indices[first_cut]]
    seams = cuts.seams
    slopes = cuts.slopes
    state_mismatches = output.state_mismatches
    value_mismatches = output.value_mismatches
    state_mismatches[:] = 0
    value_mismatches[:] = 0
    for cut in range(first_cut, end_cut):
        if cut == active:
            continue
        for period in range(len(state_mismatches)):
            state_mismatches[period] += seams[cut, _STATE, period] != seams[active, _STATE, period]
            value_mismatches[period] += seams[cut, _COST, period] != seams[active, _COST, period]
        for port in range(slopes.shape[1]):
            for period in range(len(state_mismatches)):
                value_mismatches[period] += (
                    slopes[cut, port, period] != slopes[active, port, period]
                )


@kernel
def _write_group(
    cuts: SegmentationInput,
    first_cut: int,
    end_cut: int,
    start: int,
    end: int,
    output: SegmentationOutput,
) -> None:
    """Write the distinct segments over periods `start:end`: the active cut's, then newest first."""
    component = cuts.component_indices[first_cut]
    active = cuts.active_cuts[component]
    counts = output.counts[0]
    first_segment = counts.segment_count
    output.segment_keys[counts.group_count] = component * cuts.slopes.shape[2] + start
    output.first_segments[counts.group_count] = first_segment
    for rank in range(end_cut - first_cut + 1):
        cut = end_cut - rank if rank else active
        if rank and cut == active:
            continue
        _write_segment(cuts, cut, active, start, end, output)
        if not _is_duplicate(output, first_segment, counts.segment_count):
            counts.segment_count += 1
    if counts.segment_count > first_segment + 1:
        counts.group_count += 1
    else:
        counts.segment_count = first_segment


@kernel
def _write_segment(
    cuts: SegmentationInput, cut: int, active: int, start: int, end: int, output: SegmentationOutput
) -> None:
    """Write `cut` minus `active` over periods `start:end`, into the first unused segment."""
    segment = output.counts[0].segment_count
    period_count = cuts.slopes.shape[2]
    cost = 0.0
    for period in range(start, end):
        cost += cuts.seams[cut, _COST, period] - cuts.seams[active, _COST, period]
    entry = output.entry_starts[segment]
    for port in range(cuts.slopes.shape[1]):
        for period in range(start, end):
            difference = cuts.slopes[cut, port, period] - cuts.slopes[active, port, period]
            output.rows[entry] = segment
            output.values[entry] = difference
            output.columns[entry] = cuts.series[cut, port] * period_count + period
            entry += difference != 0  # The next entry overwrites a zero, without a branch.
    output.group_indices[segment] = output.counts[0].group_count
    output.source_cuts[segment] = cut
    output.costs[segment] = cost
    output.entry_starts[segment + 1] = entry


@kernel
def _is_duplicate(output: SegmentationOutput, first_segment: int, segment: int) -> bool:
    """Return whether `segment` equals an earlier one, from `first_segment` on."""
    starts = output.entry_starts
    start, length = starts[segment], starts[segment + 1] - starts[segment]
    for other in range(first_segment, segment):
        other_start = starts[other]
        if (
            output.costs[other] != output.costs[segment]
            or starts[other + 1] != other_start + length
        ):
            continue
        offset = 0
        while (
            offset < length
            and output.values[other_start + offset] == output.values[start + offset]
            and output.columns[other_start + offset] == output.columns[start + offset]
        ):
            offset += 1
        if offset == length:
            return True
    return False
