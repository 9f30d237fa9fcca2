"""Disaggregation of cuts by time interval, then by commitment, then by scenario and time again.

`cut_models.two_stage` describes the model. Cuts are numbered within their component here.
A `max` with 1 proves to the compiler that the step of a `range` is not zero.
"""

from math import inf, isnan

from numba import intp

from steadyprice.arrays import Indices
from steadyprice.compiled import kernel
from steadyprice.dual.cut_models.two_stage_kernels.records import (
    ALL_SCENARIOS,
    NO_PARENT,
    CutArrays,
    Segmentation,
)

_STATE, _COST = range(2)
"""The second axis of `CutArrays.seams`."""


@kernel
def segment_cuts(cuts: CutArrays, output: Segmentation) -> None:
    """Write the groups, the columns and the base of every component."""
    components = cuts.component_indices
    first = intp(0)  # numba would compile each callee once more for a literal zero.
    for end in range(1, len(components) + 1):
        if end == len(components) or components[end] != components[first]:
            component = CutArrays(
                components[first:end],
                cuts.series[first:end],
                cuts.slopes[first:end],
                cuts.seams[first:end],
            )
            _segment_component(component, first, output)
            first = end


@kernel
def _segment_component(cuts: CutArrays, first_cut: int, output: Segmentation) -> None:
    cut_count, _, scenario_count, period_count = cuts.seams.shape
    output.is_boundary[:] = 1
    for cut in range(cut_count):
        output.cut_values[first_cut + cut] = _write_values(cuts, cut, output)
        for scenario in range(scenario_count if cut else 0):
            states, first_states = (
                cuts.seams[cut, _STATE, scenario],
                cuts.seams[0, _STATE, scenario],
            )
            for period in range(period_count):
                output.is_boundary[period] &= states[period] == first_states[period]
    start = intp(0)
    for period in range(period_count):
        if period + 1 == period_count or (cut_count > 1 and output.is_boundary[period]):
            _segment_interval(cuts, first_cut, start, period + 1, output)
            start = period + 1


@kernel
def _write_values(cuts: CutArrays, cut: int, output: Segmentation) -> float:
    """Write a cut's value at the centre by scenario and period, and return the total."""
    scenario_count, period_count = cuts.seams.shape[2:]
    total = 0.0
    for scenario in range(scenario_count):
        values, costs = output.values[cut, scenario], cuts.seams[cut, _COST, scenario]
        for period in range(period_count):
            values[period] = -costs[period]
        for port in range(scenario, cuts.slopes.shape[1], max(scenario_count, 1)):
            slopes, prices = cuts.slopes[cut, port], output.centre[cuts.series[cut, port]]
            for period in range(period_count):
                values[period] += slopes[period] * prices[period]
        for value in values:
            total += value
    return total


@kernel
def _segment_interval(
    cuts: CutArrays, first_cut: int, start: int, end: int, output: Segmentation
) -> None:
    """Write the group of an interval's commitments, if there are several, and their children."""
    commitment_count = _sort_by_commitment(cuts, first_cut, start, end, output)
    first_column = output.totals[0].columns
    if commitment_count > 1:
        _open_group(cuts, intp(ALL_SCENARIOS), start, end, intp(NO_PARENT), output)
        for index in range(commitment_count):
            _add_column(first_cut + output.members[output.member_starts[index]], output)
    best_index = intp(0)
    best_value = -inf
    for index in range(commitment_count):
        parent = first_column + index if commitment_count > 1 else NO_PARENT
        value = _segment_dispatch(cuts, first_cut, index, start, end, parent, output)
        if value > best_value:
            best_index, best_value = index, value
    for scenario in range(cuts.seams.shape[2]):
        for period in range(start, end):
            best_cut = output.best_cuts[best_index, scenario, period]
            _add_to_base(cuts, best_cut, scenario, period, output)
            for index in range(commitment_count):
                if index != best_index:
                    cut = output.best_cuts[index, scenario, period]
                    column = first_column + index
                    _add_difference(cuts, cut, best_cut, scenario, period, column, output)


@kernel
def _sort_by_commitment(
    cuts: CutArrays, first_cut: int, start: int, end: int, output: Segmentation
) -> int:
    """Fill `members` and `member_starts`, newest cuts first. Return the number of commitments."""
    cut_count = len(cuts.slopes)
    members = output.members
    for position in range(cut_count):
        members[position] = cut_count - 1 - position
    commitment_count = sorted_count = 0
    while sorted_count < cut_count:
        output.member_starts[commitment_count] = sorted_count
        commitment_count += 1
        first = members[sorted_count]
        sorted_count += 1
        for position in range(sorted_count, cut_count):
            cut = members[position]
            is_equal = not isnan(cuts.seams[cut, _STATE, 0, 0] + cuts.seams[first, _STATE, 0, 0])
            commitments = output.commitments[first_cut:]
            for period in range(start, end):
                is_equal &= commitments[cut, period] == commitments[first, period]
            if is_equal:
                members[position], members[sorted_count] = members[sorted_count], cut
                sorted_count += 1
    output.member_starts[commitment_count] = cut_count
    return commitment_count


@kernel
def _segment_dispatch(
    cuts: CutArrays,
    first_cut: int,
    index: int,
    start: int,
    end: int,
    parent: int,
    output: Segmentation,
) -> float:
    """Write the children and `best_cuts` of commitment `index`. Return its value at the centre."""
    members = output.members[output.member_starts[index] : output.member_starts[index + 1]]
    total = 0.0
    for scenario in range(cuts.seams.shape[2]):
        segment_start = start
        for period in range(start, end):
            state = cuts.seams[members[0], _STATE, scenario, period]
            is_boundary = True
            for cut in members[1:] if period + 1 < end else members[:0]:
                is_boundary &= cuts.seams[cut, _STATE, scenario, period] == state
            if not is_boundary:
                continue
            count = _list_alternatives(cuts, members, scenario, segment_start, period + 1, output)
            best_cut = output.alternatives[0]
            total += output.alternative_values[0]
            output.best_cuts[index, scenario, segment_start : period + 1] = best_cut
            if count > 1:
                _open_group(cuts, scenario, segment_start, period + 1, parent, output)
                for cut in output.alternatives[:count]:
                    column = _add_column(first_cut + cut, output)
                    for inner in range(segment_start, period + 1):
                        _add_difference(cuts, cut, best_cut, scenario, inner, column, output)
            segment_start = period + 1
    return total


@kernel
def _list_alternatives(
    cuts: CutArrays, members: Indices, scenario: int, start: int, end: int, output: Segmentation
) -> int:
    """List the `members` with distinct segments, the best one first. Return their number."""
    alternatives, values = output.alternatives, output.alternative_values
    count = 0
    for cut in members:
        value = 0.0
        for period in range(start, end):
            value += output.values[cut, scenario, period]
        is_duplicate = False
        for position in range(count):
            if values[position] == value:
                is_duplicate = _are_equal(cuts, cut, alternatives[position], scenario, start, end)
                if is_duplicate:
                    break
        if not is_duplicate:
            position = 0 if count == 0 or value > values[0] else count
            alternatives[count], values[count] = alternatives[position], values[position]
            alternatives[position], values[position] = cut, value
            count += 1
    return count


@kernel
def _are_equal(cuts: CutArrays, cut: int, other: int, scenario: int, start: int, end: int) -> bool:
    """Return whether two segments of equal value have equal slopes, and hence equal costs."""
    for port in range(scenario, cuts.slopes.shape[1], max(cuts.seams.shape[2], 1)):
        for period in range(start, end):
            if cuts.slopes[cut, port, period] != cuts.slopes[other, port, period]:
                return False
    return True


@kernel
def _open_group(
    cuts: CutArrays, scenario: int, start: int, end: int, parent: int, output: Segmentation
) -> None:
    totals = output.totals[0]
    group = output.groups[totals.groups]
    group.component = cuts.component_indices[0]
    group.scenario = scenario
    group.start = start
    group.end = end
    group.parent = parent
    group.first_column = totals.columns
    totals.groups += 1


@kernel
def _add_column(source_cut: int, output: Segmentation) -> int:
    """Append an empty column to the last group, and return its index."""
    totals = output.totals[0]
    column: int = totals.columns
    output.group_indices[column] = totals.groups - 1
    output.source_cuts[column] = source_cut
    output.costs[column] = 0.0
    totals.columns += 1
    return column


@kernel
def _add_difference(
    cuts: CutArrays,
    cut: int,
    reference: int,
    scenario: int,
    period: int,
    column: int,
    output: Segmentation,
) -> None:
    """Add `cut` minus `reference`, in one scenario and period, to a column."""
    costs = cuts.seams[:, _COST, scenario, period]
    output.costs[column] += costs[cut] - costs[reference]
    entry = output.totals[0].entries
    for port in range(scenario, cuts.slopes.shape[1], max(cuts.seams.shape[2], 1)):
        difference = cuts.slopes[cut, port, period] - cuts.slopes[reference, port, period]
        if difference != 0:
            output.entry_columns[entry] = column
            output.entry_prices[entry] = cuts.series[cut, port] * cuts.slopes.shape[2] + period
            output.entry_values[entry] = difference
            entry += 1
    output.totals[0].entries = entry


@kernel
def _add_to_base(
    cuts: CutArrays, cut: int, scenario: int, period: int, output: Segmentation
) -> None:
    output.totals[0].base_cost += cuts.seams[cut, _COST, scenario, period]
    for port in range(scenario, cuts.slopes.shape[1], max(cuts.seams.shape[2], 1)):
        output.base_slope[cuts.series[cut, port], period] += cuts.slopes[cut, port, period]
