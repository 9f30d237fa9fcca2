"""The time axis of the tables with one row per period: `demand`, `profiles` and scenarios.

The columns `period`, `date` and `time` determine the row order, the period length, and which rows
of two tables correspond.
"""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable
from functools import partial
from itertools import product

from attrs import frozen

from steadyprice.case import Horizon
from steadyprice.errors import CaseWarning, InputError
from steadyprice.parsing.cells import parse_integer_column
from steadyprice.reading.tables.table import PERIOD_COLUMN, Table
from steadyprice.reading.tables.time_columns import (
    LABELS_ONLY_REMEDY,
    PERIOD_HOURS_REMEDY,
    TimeColumns,
    has_daily_period_index,
    parse_time_columns,
)
from steadyprice.reading.tables.timestamps import (
    DAY,
    HOUR,
    NO_DATE,
    IrregularTimestampsError,
    TimestampError,
    Timestamps,
    find_timeline,
    has_dates,
)
from steadyprice.results.formatting import format_count

logger = logging.getLogger(__name__)
_emit_warning = partial(warnings.warn, category=CaseWarning, stacklevel=2)


@frozen
class _TimeAxis:
    """A table whose rows have been sorted chronologically, if their order is known.

    Attributes:
        table: The sorted table.
        time_columns: Its parsed time columns.
        is_numbered: Whether its column `period` numbers all rows consecutively.
        is_reordered: Whether sorting changed the row order.
        step_hours: The step of its timestamps in hours, if known.
        zone: A time zone whose daylight saving change explains a skipped or repeated hour, if any.
        error: Why the timestamps have no uniform step, if they have none.
    """

    table: Table
    time_columns: TimeColumns
    is_numbered: bool
    is_reordered: bool
    step_hours: float | None = None
    zone: str = ""
    error: TimestampError | None = None

    @property
    def is_unlabelled(self) -> bool:
        return not self.is_numbered and not self.time_columns.labels

    def conflicts_with(self, period_hours: float) -> bool:
        """Return whether the step of the timestamps differs from `period_hours`."""
        if not self.step_hours or self.time_columns.has_only_row_numbers:
            return False
        return not math.isclose(period_hours, self.step_hours, rel_tol=1e-3)


def align_periods(demand: Table, profiles: Table | None, period_hours: float | None) -> Horizon:
    """Sort `demand` chronologically and align `profiles` with it, in place. Return the horizon.

    If `period_hours` is None, the period length is the step of the timestamps, or else 1 h.
    """
    if not demand.rows:
        raise InputError(f"{demand.name} has no rows; expected one for each period")
    Horizon(len(demand.rows))  # Checks the size limit before any row is parsed.
    demand_axis = reference_axis = _sort_rows(demand, period_hours)
    profile_axis = profiles and _sort_rows(profiles, period_hours)
    if profile_axis and not demand_axis.time_columns.labels:
        reference_axis = profile_axis
    hours = _resolve_period_hours(reference_axis, period_hours)
    if profile_axis:
        _align_rows(profile_axis, demand_axis)
    # A profile table without a blank row confirms the number of periods.
    is_period_count_confirmed = profile_axis and (
        not profile_axis.is_unlabelled or profile_axis.table.find_first_gap() is None
    )
    may_have_gap = demand_axis.is_unlabelled and not is_period_count_confirmed
    if may_have_gap and (gap := demand.find_first_gap()) is not None:
        demand.fail(
            demand.rows[gap],
            f"period {gap + 1} may be empty, because a blank row precedes this one; fill in or "
            'delete that row, or add a column "period"',
        )
    return Horizon(len(demand.rows), hours, demand_axis.time_columns.labels)


def align_with_horizon(table: Table, horizon: Horizon, case_table: Table) -> None:
    """Sort the rows of a table to match the periods of an existing case, or reject them.

    Args:
        table: A table with one row for each period.
        horizon: The periods of the case.
        case_table: The labels of those periods, in a column `time`.
    """
    if len(table.rows) != horizon.periods:
        raise InputError(
            f"{table.name} has {format_count(len(table.rows), 'row')} of values; "
            f"expected {horizon.periods}, one for each period of the case"
        )
    axis = _sort_rows(table, horizon.hours)
    case_axis = _sort_rows(case_table, horizon.hours)
    if horizon.labels and tuple(axis.time_columns.labels) == horizon.labels:
        return
    if not (axis.time_columns.has_only_row_numbers or case_axis.time_columns.has_only_row_numbers):
        _align_rows(axis, case_axis)
    is_matched = horizon.labels and not case_axis.time_columns.has_only_row_numbers
    if not is_matched or axis.time_columns.has_only_row_numbers:
        _check_step(axis, horizon.hours)


def _check_step(axis: _TimeAxis, period_hours: float) -> None:
    """Check that timestamps with no counterpart in the case are `period_hours` apart."""
    table = axis.table
    if isinstance(axis.error, IrregularTimestampsError):
        table.fail(table.rows[axis.error.row_index], str(axis.error))
    if axis.conflicts_with(period_hours):
        raise InputError(
            f"the timestamps of {table.name} are {axis.step_hours:g} h apart, but the periods of "
            f"the case last {period_hours:g} h"
        )


def _sort_rows(table: Table, period_hours: float | None) -> _TimeAxis:
    original_rows = table.rows
    is_numbered = False
    if table.rows and PERIOD_COLUMN in table.columns and not has_daily_period_index(table):
        is_numbered = _sort_by_period_number(table)
    times = parse_time_columns(table, period_hours)
    if times.error or not times.candidates or len(table.rows) < 2:
        return _TimeAxis(table, times, is_numbered, table.rows != original_rows, error=times.error)
    try:
        timeline = find_timeline(times.candidates, times.labels, times.is_period_index)
        if (rows := [table.rows[index] for index in timeline.order]) != table.rows:
            if is_numbered:
                raise TimestampError(1, "the timestamps are not in the order of the periods")
            logger.info("Sorting the rows of %s by their timestamps", table.name)
            table.rows = rows
            times = parse_time_columns(table, period_hours)
    except TimestampError as error:
        return _TimeAxis(table, times, is_numbered, table.rows != original_rows, error=error)
    is_reordered = table.rows != original_rows
    return _TimeAxis(table, times, is_numbered, is_reordered, timeline.step / HOUR, timeline.zone)


def _sort_by_period_number(table: Table) -> bool:
    """Sort by the column `period`. Return False if it restarts and timestamps exist."""
    cells = [table.get_cell(row, PERIOD_COLUMN) for row in table.rows]
    numbers = [-1 if number is None else number for number in parse_integer_column(cells)]
    first = 0 if 0 in numbers else 1
    if sorted(numbers) == list(range(first, first + len(numbers))):
        table.rows = [table.rows[row] for row in sorted(range(len(cells)), key=numbers.__getitem__)]
        return True
    if -1 not in numbers and first in numbers[1:] and parse_time_columns(table, None).candidates:
        return False
    index = next(index for index, number in enumerate(numbers) if number != first + index)
    raise InputError(
        f'{table.headings[PERIOD_COLUMN]} is "{cells[index]:.40}"; expected {first + index}, as '
        'periods are numbered consecutively. Timestamps belong in a column "time" '
        f"({table.format_location(table.rows[index])})"
    )


def _resolve_period_hours(axis: _TimeAxis, period_hours: float | None) -> float:
    table = axis.table
    step_hours = axis.step_hours
    if error := axis.error:
        is_irregular = isinstance(error, IrregularTimestampsError)
        if period_hours is None or (is_irregular and not axis.is_numbered):
            remedy = LABELS_ONLY_REMEDY if is_irregular else PERIOD_HOURS_REMEDY
            table.fail(table.rows[error.row_index], f"{error}. Correct them, or {remedy}")
        _emit_warning(f"{error} ({table.format_location(table.rows[error.row_index])})")
    if axis.zone:
        _emit_warning(
            f"the timestamps of {table.name} skip or repeat an hour, which is read as a "
            f"daylight saving change, as in {axis.zone}"
        )
    if period_hours is None and axis.time_columns.ambiguity and len(table.rows) > 1:
        raise InputError(
            f"{axis.time_columns.ambiguity}. Write timestamps as 2026-01-05 17:30, or "
            f"{PERIOD_HOURS_REMEDY} ({table.name})"
        )
    if period_hours and axis.conflicts_with(period_hours):
        conflict = f"the timestamps of {table.name} are {step_hours:g} h apart"
        if not axis.is_numbered:
            raise InputError(
                f"{conflict}, but period_hours is {period_hours:g}. Correct one of them, or to use "
                'the timestamps as labels only, number the rows in a column "period"'
            )
        _emit_warning(f"{conflict}, but the period_hours of {period_hours:g} is used")
    return (step_hours or 1.0) if period_hours is None else period_hours


def _align_rows(profiles: _TimeAxis, demand: _TimeAxis) -> None:
    """Select and order the rows of `profiles` to match the rows of `demand`, in place."""
    table = profiles.table
    demand_times = demand.time_columns
    profile_times = profiles.time_columns
    if list(demand_times.labels) == list(profile_times.labels) and demand_times.labels:
        return
    both_have_dates = all(
        times.candidates and has_dates(times.candidates[0])
        for times in (demand_times, profile_times)
    )
    if len(table.rows) != len(demand.table.rows) and not both_have_dates:
        raise InputError(
            f"{table.name} has {format_count(len(table.rows), 'row')} of values, but the demand "
            f"has {len(demand.table.rows)}; expected one for each period"
        )
    if demand_times.labels and profile_times.labels:
        indices = _match_rows_by_timestamp(profiles, demand, both_have_dates)
        table.rows = [table.rows[index] for index in indices]
    for reordered, unlabelled in ((demand, profiles), (profiles, demand)):
        if reordered.is_reordered and unlabelled.is_unlabelled:
            raise InputError(
                f"the rows of {reordered.table.name} are not in chronological order, and "
                f"{unlabelled.table.name} has no period or time column; give it the same column"
            )


def _match_rows_by_timestamp(
    profiles: _TimeAxis, demand: _TimeAxis, both_have_dates: bool
) -> list[int]:
    demand_times = demand.time_columns
    profile_times = profiles.time_columns
    key_pairs = [
        (
            _build_join_keys(expected, actual, both_have_dates),
            _build_join_keys(actual, expected, both_have_dates),
        )
        for expected, actual in product(demand_times.candidates, profile_times.candidates)
    ]
    label_keys = _number_occurrences(demand_times.labels), _number_occurrences(profile_times.labels)
    table = profiles.table
    candidate_row_indices = []
    for expected, actual in key_pairs or [label_keys]:
        rows = {key: row for row, key in enumerate(actual)}
        candidate_row_indices.append([rows.get(key, -1) for key in expected])
        # A timestamp that occurs more often than in the demand makes the match ambiguous.
        if duplicates := [
            rows[key, occurrence + 1]
            for key, occurrence in dict(expected).items()
            if (key, occurrence + 1) in rows
        ]:
            row = min(duplicates)
            table.fail(table.rows[row], f'"{profile_times.labels[row]}" is a duplicate')
    row_indices = min(candidate_row_indices, key=lambda rows: rows.count(-1))
    # Rows without dates may be reordered only if their times are unique.
    requires_same_order = (
        not both_have_dates
        and key_pairs
        and len({key for key, _ in key_pairs[0][0]}) < len(row_indices)
    )
    for period, row in enumerate(row_indices):
        if row < 0 or (requires_same_order and row != period):
            expected_label = demand_times.labels[period]
            if len(profile_times.labels) != len(row_indices):
                raise InputError(f'{table.name} has no row for "{expected_label}"')
            table.fail(
                table.rows[period],
                f'the time is "{profile_times.labels[period]}", but the demand has '
                f'"{expected_label}" in that period',
            )
    return row_indices


def _build_join_keys(
    timestamps: Timestamps, other: Timestamps, both_have_dates: bool
) -> list[tuple[Hashable, int]]:
    """Return join keys for `timestamps`, with only the date and zone parts that `other` has too."""
    if both_have_dates and timestamps[0].tzinfo and other[0].tzinfo:
        return _number_occurrences(timestamps)
    offsets = [timestamp.replace(tzinfo=None) - NO_DATE for timestamp in timestamps]
    return _number_occurrences(offsets if both_have_dates else [offset % DAY for offset in offsets])


def _number_occurrences(keys: Iterable[Hashable]) -> list[tuple[Hashable, int]]:
    """Pair each key with its 1-based occurrence number, which makes repeated keys unique."""
    counts: Counter[Hashable] = Counter()
    numbered_keys = []
    for key in keys:
        counts[key] += 1
        numbered_keys.append((key, counts[key]))
    return numbered_keys
