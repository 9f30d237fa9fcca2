"""Parsing a column of timestamps, and inferring the row order and the period length from it.

A single timestamp can be ambiguous (01/02 is in January or February), so a column is parsed into
candidate interpretations, and `find_timeline` selects one that is evenly spaced.
"""

import functools
import operator
import re
import zoneinfo
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta, timezone
from itertools import accumulate, compress, pairwise

from attrs import evolve, frozen

from steadyprice.runtime.limits import MAX_PERIODS

HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
_MINUTE = timedelta(minutes=1)
_MAX_STEP_ERROR = timedelta(seconds=2)
NO_DATE = datetime(1000, 1, 1)
"""The placeholder date of a timestamp that has only a time of day."""

_AM_PM = r"\s*(?P<am_pm>[ap])\.?m\b\.?"
_TIME_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?<![\d:+])(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?" rf"(?:{_AM_PM})?",
        rf"(?<![\d./-])(?P<h>\d{{1,2}})(?:\.(?P<m>\d\d))?{_AM_PM}",
        r"(?<![\d.,/-])(?P<h>\d{1,2})(?:\.(?P<m>\d\d))? ?(?:h|uhr)$",
        r"(?<![\d./-])(?P<h>\d{1,2}) ?h ?(?P<m>\d\d)\b",
        r"^(?P<h>\d\d?)\.(?P<m>\d\d)\.(?P<s>00)$",
    )
]
_TIME_AFTER_DATE = re.compile(
    r"[\sT,_]+(?P<h>\d\d??)(?:[.-]?(?P<m>\d\d)(?:[.-]?(?P<s>\d\d))?)?(?![\d.])"
)
_COMPACT_DATE = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)(?=$|[T_ -]\d)[T_ -]?")
_DATE = re.compile(
    r"\d{1,4}[-./ ]+(?:\d{1,2}|[^\W\d]{3,})[-./ ,]+\d{1,4}|[^\W\d]{3,}\.? \d\d?,? \d{4}"
    r"|\d\d[A-Za-z]{3}\d{4}"
)
_UTC_OFFSET = re.compile(r"\s*\(?(?:(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?|Z|UTC|GMT)\)?$")
_RANGE = re.compile(r"(.*?\d[:.h]\d\d(?::\d\d)?)\s*(?:[-–]|to)\s*(.*\d[:.h]\d\d.*)")
_RANGE_OF_HOURS = re.compile(r"(\d\d?)\s*[-–]\s*\d\d?")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)

type Timestamps = list[datetime]
"""One interpretation of a column: the timestamp of each row."""


@frozen
class _TimestampParts:
    date_text: str
    time_of_day: timedelta
    zone: timezone | None


def is_timestamp(label: str) -> bool:
    """Return whether `label` contains a date or a time of day."""
    return _split_timestamp(label) is not None


def get_interval_starts(labels: Sequence[str]) -> list[str]:
    """Return the starts of intervals such as `00:00-00:15`, or else `labels` unchanged."""
    if all(hour_ranges := [_RANGE_OF_HOURS.fullmatch(label) for label in labels]):
        return [f"{match[1]}:00" for match in hour_ranges if match]
    ranges = [match for label in labels if (match := _RANGE.fullmatch(label[:100]))]
    if len(ranges) < len(labels):
        return list(labels)
    # After a date, -05:00 is a UTC offset, unless the intervals are contiguous.
    look_like_offsets = all(re.fullmatch(r".{8,}\d:\d\d-\d\d:\d\d", label) for label in labels)
    are_contiguous = all(a[2] != b[2] for a, b in pairwise(ranges)) and any(
        b[1].endswith(a[2]) or a[1].endswith(b[2]) for a, b in pairwise(ranges)
    )
    if look_like_offsets and not are_contiguous:
        return list(labels)
    return [match[1] for match in ranges]


def parse_timestamps(labels: Sequence[str]) -> list[Timestamps]:
    """Return the candidate interpretations of `labels`, all of which satisfy `is_timestamp`.

    If the dates cannot be parsed, as in an unsupported language, only the times of day are used.
    """
    split_labels = [parts for label in labels if (parts := _split_timestamp(label))]
    has_zones = all(parts.zone for parts in split_labels)
    candidates: list[Timestamps] = []
    date_candidates = list(_iter_date_candidates([parts.date_text for parts in split_labels]))
    for days in date_candidates or [[NO_DATE] * len(split_labels)]:
        candidate = [
            (day + parts.time_of_day).replace(tzinfo=parts.zone if has_zones else None)
            for day, parts in zip(days, split_labels, strict=True)
        ]
        if candidate not in candidates:
            candidates.append(candidate)
    return candidates


def remove_drift(timestamps: Timestamps) -> Timestamps:
    """Round timestamps to minutes if their steps are whole minutes but for rounding errors.

    A spreadsheet's fill handle adds an inexact step, so that 05:00 becomes 04:59:59. The error
    accumulates, so the steps are rounded and summed.
    """
    steps = [later - earlier for earlier, later in pairwise(timestamps)]
    rounded_steps = [round(step / _MINUTE) * _MINUTE for step in steps]
    if steps == rounded_steps or len(set(steps)) == 1 or not any(rounded_steps):
        return timestamps
    if any(abs(a - b) > _MAX_STEP_ERROR for a, b in zip(steps, rounded_steps, strict=True)):
        return timestamps
    start = (timestamps[0] + _MINUTE / 2).replace(second=0)
    corrected = accumulate(rounded_steps, operator.add, initial=start)
    # Each timestamp keeps its own offset from UTC.
    return [old + (new - old) for old, new in zip(timestamps, corrected, strict=True)]


def parse_serial_timestamps(cells: Sequence[str]) -> Timestamps | None:
    """Parse numbers as YYYYMMDDhhmmss, Unix time or spreadsheet serial days, or return None."""
    if all(re.fullmatch(r"(19|20)\d{6}(\d\d){0,3}", cell) for cell in cells):
        try:
            days = [datetime.fromisoformat(cell[:8]) for cell in cells]
            times = [f"{cell[8:]:0<6}" for cell in cells]
            if all(time[:2] <= "24" and time[2:4] < "60" and time[4:] < "60" for time in times):
                offsets = (_make_timedelta(time[:2], time[2:4], time[4:]) for time in times)
                return [day + offset for day, offset in zip(days, offsets, strict=True)]
        except ValueError:
            pass  # They may still be Unix times.
    values = [float(cell) for cell in cells]
    for per_second in (1, 1e3, 1e6, 1e9):
        if all(1e8 < value / per_second < 5e9 for value in values):
            epoch = datetime(1970, 1, 1, tzinfo=UTC)
            return [epoch + timedelta(seconds=round(value / per_second)) for value in values]
    if all(20_000 < value < 80_000 for value in values):
        return [_SPREADSHEET_EPOCH + offset for offset in _to_timedeltas(cells, DAY)]
    return None


def parse_time_offsets(cells: Sequence[str], unit: timedelta | None) -> dict[str, list[timedelta]]:
    """Return the offsets from midnight under each number format that fits `cells`.

    Args:
        cells: Numbers with a decimal point.
        unit: The unit of the column, if its heading has one.

    Returns:
        The offsets by the name of the format, such as `hours` or `fractions of a day`.
    """
    values = [float(cell) for cell in cells]
    offsets_by_format = {}
    dotted = [re.fullmatch(r"(\d\d?)(?:\.([0-5]\d?))?", cell) for cell in cells]
    if unit in (None, HOUR) and all(dotted) and any("." in cell for cell in cells):
        times = [_make_timedelta(match[1], f"{match[2] or '':0<2}") for match in dotted if match]
        offsets_by_format["hours and minutes"] = times
    packed = [re.fullmatch(r"([01]\d|2[0-4]|\d)?([0-5]\d)", f"{cell:0>2}") for cell in cells]
    if unit in (None, HOUR) and all(packed) and max(map(len, cells)) > 2:
        times = [_make_timedelta(match[1], match[2]) for match in packed if match]
        offsets_by_format["hours and minutes"] = times
    if unit is None and all(re.fullmatch(r"[0-2]\d[0-5]\d00", cell) for cell in cells):
        times = [_make_timedelta(cell[:2], cell[2:4]) for cell in cells]
        offsets_by_format["hours and minutes"] = times
    are_integers = all(value.is_integer() for value in values)
    if max(map(abs, values)) < 1e7 and (unit or not are_integers or max(values) <= 24):
        hours = _to_timedeltas(cells, unit or HOUR)
        if offsets_by_format.get("hours and minutes") == hours:
            offsets_by_format.clear()
        offsets_by_format["hours"] = hours
    if unit is None and not are_integers and 0 <= min(values) < 1 and max(values) < 1e3:
        offsets_by_format["fractions of a day"] = _to_timedeltas(cells, DAY)
    return offsets_by_format


def _to_timedeltas(cells: Sequence[str], unit: timedelta) -> list[timedelta]:
    """Return `cells` times `unit`, snapped to 5 or 1 minutes if within their rounding error."""
    decimals = max(len(cell.partition(".")[2]) for cell in cells)
    rounding_error = 0.5 * 0.1**decimals * unit.total_seconds() if decimals > 1 else 0.0
    tolerance_seconds = max(rounding_error, 0.5)
    seconds = [float(cell) * unit.total_seconds() for cell in cells]
    for resolution in (300, 60):
        snapped = [resolution * round(value / resolution) for value in seconds]
        errors = map(abs, map(operator.sub, seconds, snapped, strict=True))
        if max(errors) <= tolerance_seconds < resolution / 2:
            return [timedelta(seconds=value) for value in snapped]
    return [timedelta(seconds=round(value)) for value in seconds]


def _make_timedelta(
    hours: str | None, minutes: str | None, seconds: str | None = None
) -> timedelta:
    rounded_seconds = round(float((seconds or "0").replace(",", ".")))
    return timedelta(hours=int(hours or 0), minutes=int(minutes or 0), seconds=rounded_seconds)


@functools.lru_cache(maxsize=MAX_PERIODS)
def _split_timestamp(label: str) -> _TimestampParts | None:
    """Split `label` into date, time and zone, or return None. A date alone means midnight."""
    if len(label) > 100:
        return None
    text = _COMPACT_DATE.sub(r"\1-\2-\3 ", label).strip()
    date_match = _DATE.search(text)
    time_match = date_match and _TIME_AFTER_DATE.match(text, date_match.end())
    if not time_match or text[time_match.end() :].lstrip()[:1] not in ("", "Z", "+", "-", "("):
        time_match = next(filter(None, (pattern.search(text) for pattern in _TIME_PATTERNS)), None)
    if time_match is None:
        if date_match and not re.search(r"\d", text[date_match.end() :]):
            return _TimestampParts(date_match[0], timedelta(0), None)
        return None
    parts = time_match.groupdict()
    time_of_day = _make_timedelta(parts["h"], parts["m"], parts.get("s"))
    if am_pm := parts.get("am_pm"):
        time_of_day = time_of_day % (12 * HOUR) + (12 * HOUR if am_pm in "pP" else timedelta(0))
    zone = None
    if offset := _UTC_OFFSET.match(text, time_match.end()):
        shift = _make_timedelta(offset[2], offset[3]) % DAY
        zone = timezone(-shift if offset[1] == "-" else shift)
    date_match = _DATE.search(f"{text[: time_match.start()]} | {text[time_match.end() :]}")
    return _TimestampParts(date_match[0] if date_match else "", time_of_day, zone)


def _iter_date_candidates(texts: Sequence[str]) -> Iterator[list[datetime]]:
    """Yield the dates under each order of day, month and year that is valid for all `texts`."""
    if not all(texts):
        return
    if all(re.match(r"\d{4}\D", text) for text in texts):
        orders = ["ymd"]
    else:
        orders = ["dmy"] if "." in texts[0] else ["dmy", "mdy", "ymd"]
    for order in orders:
        days = [day for text in texts if (day := _parse_date(text, order))]
        if len(days) == len(texts):
            yield days


@functools.lru_cache(maxsize=4096)
def _parse_date(text: str, order: str) -> datetime | None:
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            day = datetime.combine(date.fromisoformat(text), datetime.min.time())
        else:
            from dateutil.parser import parse

            day = parse(text, dayfirst=order == "dmy", yearfirst=order == "ymd", ignoretz=True)
    except ValueError, OverflowError:
        return None
    # dateutil treats the order as a hint, and could use a different one in each row.
    numbers = re.findall(r"\d+", text)
    is_order_changed = len(numbers) == 3 and int(numbers[order.index("d")]) != day.day
    return None if is_order_changed or not NO_DATE.year < day.year < 9000 else day


# One time zone for each common daylight saving rule.
_DST_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("America/Sao_Paulo", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem"),
)


class TimestampError(Exception):
    """The timestamps do not determine a period length.

    Attributes:
        row_index: The index of the first offending row.
    """

    def __init__(self, row_index: int, problem: str) -> None:
        super().__init__(problem)
        self.row_index = row_index


class IrregularTimestampsError(TimestampError):
    """The timestamps were parsed, but have a gap, a duplicate or a backward step."""


@frozen
class Timeline:
    """The order and the spacing of evenly spaced rows.

    Attributes:
        order: The row indices in chronological order.
        step: The time between consecutive rows.
        zone: The time zone whose daylight saving change makes the steps equal, if one is needed.
    """

    order: Sequence[int]
    step: timedelta
    zone: str = ""


def find_timeline(
    candidates: Sequence[Timestamps], labels: Sequence[str], is_period_index: bool
) -> Timeline:
    """Return the evenly spaced timeline with the shortest step, for two or more rows.

    Args:
        candidates: The interpretations of the column.
        labels: The text of each row, for messages.
        is_period_index: Whether the rows count elapsed periods of each day, not wall-clock time.

    Raises:
        TimestampError: No candidate is evenly spaced, or the date order is ambiguous.
    """
    timelines = [
        timeline
        for candidate in candidates
        if (timeline := next(_iter_timelines(candidate, is_period_index), None))
    ]
    if not timelines:
        errors = (_diagnose_irregular_step(candidate, labels) for candidate in candidates)
        raise max(errors, key=lambda error: error.row_index)
    best = min(timelines, key=lambda timeline: timeline.step)
    if best.step >= DAY and any(best.step < other.step <= 31 * DAY for other in timelines):
        raise TimestampError(1, f'the order of day and month in "{labels[1]}" is ambiguous')
    return best


def has_dates(timestamps: Timestamps) -> bool:
    """Return whether `timestamps` have real dates, not `NO_DATE`."""
    return timestamps[0].year > NO_DATE.year + 500


def has_standard_step(timestamps: Timestamps) -> bool:
    """Return whether `timestamps` are evenly spaced by a common market interval."""
    timeline = next(_iter_timelines(timestamps, False), None)
    minutes = timeline.step / timedelta(minutes=1) if timeline else None
    return minutes in (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)


def _iter_timelines(timestamps: Timestamps, is_period_index: bool) -> Iterator[Timeline]:
    forward = range(len(timestamps))
    backward = range(len(timestamps))[::-1]
    if not has_dates(timestamps):
        timelines = [
            _match_uniform_step(_unwrap_midnight([timestamps[row] for row in order]), order)
            for order in (forward, backward)
        ]
        # A step of -1 h is also a step of +23 h.
        if len(timestamps) == 2 and timestamps[0] < timestamps[1]:
            del timelines[1]
        yield from sorted(filter(None, timelines), key=lambda timeline: timeline.step)
    elif timeline := _match_trading_day(timestamps):
        yield timeline
    ascending_order = sorted(forward, key=timestamps.__getitem__)
    if timeline := _match_uniform_step(sorted(timestamps), ascending_order):
        yield timeline
    if has_dates(timestamps) and timestamps[0].tzinfo is None:
        for order in (forward, backward):
            ordered = [timestamps[row] for row in order]
            yield from _iter_dst_timelines(ordered, order, is_period_index)


def _match_trading_day(timestamps: Timestamps) -> Timeline | None:
    """Return the timeline in file order, if the dates are trading days that end after midnight."""
    offsets = [timestamp - timestamps[0] for timestamp in timestamps]
    unwrapped = _unwrap_midnight([NO_DATE + offset % DAY for offset in offsets])
    lags = {time - NO_DATE - offset for time, offset in zip(unwrapped, offsets, strict=True)}
    timeline = _match_uniform_step(unwrapped, range(len(timestamps)))
    are_distinct = len(set(timestamps)) == len(timestamps)
    if timeline and timeline.step < DAY / 2 and are_distinct and lags <= {0 * DAY, DAY}:
        return timeline
    return None


def _match_uniform_step(timestamps: Timestamps, order: Sequence[int]) -> Timeline | None:
    steps = {later - earlier for earlier, later in pairwise(timestamps)}
    return Timeline(order, min(steps)) if len(steps) == 1 and min(steps) > timedelta(0) else None


def _unwrap_midnight(times: Timestamps) -> Timestamps:
    """Make `times` nondecreasing, by advancing one day wherever the time of day decreases."""
    steps = (later - earlier for earlier, later in pairwise(times))
    forward_steps = (step if step > timedelta(0) else step % DAY for step in steps)
    return list(accumulate(forward_steps, operator.add, initial=times[0]))


def _iter_dst_timelines(
    timestamps: Timestamps, order: Sequence[int], is_period_index: bool
) -> Iterator[Timeline]:
    """Yield the timelines in which a skipped or repeated hour is a daylight saving change."""
    running_max = [datetime.min, *accumulate(timestamps, max)]
    # Hour 25 of a day parses as hour 1 of the next day, and directly precedes it.
    repeated = [time <= latest for time, latest in zip(timestamps, running_max, strict=False)]
    days = [timestamp.replace(hour=0, minute=0, second=0) for timestamp in timestamps]
    repeated_times = set(compress(timestamps, repeated))
    days = [
        day - DAY if timestamp in repeated_times and not is_repeat else day
        for day, timestamp, is_repeat in zip(days, timestamps, repeated, strict=True)
    ]
    for name in _DST_ZONES:
        try:
            zone = zoneinfo.ZoneInfo(name)
        except zoneinfo.ZoneInfoNotFoundError:
            return
        from_wall_time = [
            timestamp.replace(tzinfo=zone, fold=is_repeat).astimezone(UTC)
            for timestamp, is_repeat in zip(timestamps, repeated, strict=True)
        ]
        from_period_index = [
            day.replace(tzinfo=zone).astimezone(UTC) + (timestamp - day)
            for day, timestamp in zip(days, timestamps, strict=True)
            if is_period_index
        ]
        for instants in (from_wall_time, from_period_index):
            if timeline := _match_uniform_step(instants, order):
                yield evolve(timeline, zone=name)


def _diagnose_irregular_step(timestamps: Timestamps, labels: Sequence[str]) -> TimestampError:
    """Return the error for the first step that differs from the most common one."""
    steps = [later - earlier for earlier, later in pairwise(timestamps)]
    if not has_dates(timestamps):
        steps = [(step + DAY / 2) % DAY - DAY / 2 for step in steps]
    common_step = max(dict.fromkeys(steps[:50]), key=steps.count)
    row, step = next(
        ((row, step) for row, step in enumerate(steps, start=1) if step != common_step or not step),
        (1, timedelta(0)),
    )
    pair = f'from "{labels[row - 1]}" to "{labels[row]}"'
    if not step or (step > timedelta(0)) != (common_step > timedelta(0)):
        return IrregularTimestampsError(row, f"the timestamps do not advance {pair}")
    subject = "the first step is" if common_step == steps[0] else "most steps are"
    problem = f"the timestamps step by {abs(step / HOUR):g} h {pair}"
    return IrregularTimestampsError(row, f"{problem}, but {subject} {abs(common_step / HOUR):g} h")
