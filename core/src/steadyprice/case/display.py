"""A case for interactive use: a summary as text or HTML, and pandas tables."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import attrs
from attrs import frozen

from steadyprice.case.horizon import Horizon
from steadyprice.errors import SteadypriceError

if TYPE_CHECKING:
    from steadyprice.case.case import Case

_MAX_LISTED_COUNTS = 6
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_UTC_OFFSET = re.compile(r":\d\d(?:\.\d+)?([+-]\d\d:?\d\d|Z)$")


@frozen
class TextSummary:
    """A title and labelled entries, all in plain text."""

    title: str
    entries: Mapping[str, str]

    def to_text(self) -> str:
        """Return the title, and one line for each entry."""
        width = max(map(len, self.entries))
        lines = (f"  {label:{width}}  {value}" for label, value in self.entries.items())
        return "\n".join([self.title, *lines])

    def to_html(self) -> str:
        """Return a table. Its classes stop MathJax from typesetting the text between two `$`."""
        style = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {style}>{escape(label)}</th><td {style}>{escape(value)}</td></tr>"
            for label, value in self.entries.items()
        )
        caption = f"<caption {style}><b>{escape(self.title)}</b></caption>"
        return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{rows}</table>'


def summarize_case(case: Case) -> TextSummary:
    """Summarize the size and the composition of a case."""
    load = case.demand[[balance.is_energy for balance in case.balances]].sum(axis=0)
    network_counts = {name: len(records) for name, records in _get_network_tables(case).items()}
    entries = {
        "Periods": describe_horizon(case.horizon),
        "Demand": f"{load.min():,.6g} to {load.max():,.6g} MW",
        "Units": _format_counts(Counter(type(unit).__name__ for unit in case.units)),
        "Carriers": _format_counts(Counter(str(u.carrier) for u in case.units if u.carrier)),
        "Series": _format_counts(Counter(balance.series.kind for balance in case.balances)),
        "Network": _format_counts(network_counts),
        "Couplings": _format_counts(Counter(type(c).__name__ for c in case.couplings)),
        "Ignored": ", ".join(case.ignored),
        "Simplifications": str(len(case.simplifications) or ""),
    }
    nonempty_entries = {label: value for label, value in entries.items() if value}
    return TextSummary(f'Case "{case.name}"', nonempty_entries)


def describe_horizon(horizon: Horizon) -> str:
    """Format the number of periods, their length, and the range of their labels."""
    label_range = f", {horizon.labels[0]} to {horizon.labels[-1]}" if horizon.labels else ""
    return f"{horizon.periods:,} of {horizon.hours:g} h{label_range}"


def import_pandas() -> Any:
    """Return the pandas module, which is optional and slow to import."""
    try:
        import pandas
    except ImportError as error:
        raise SteadypriceError("this needs pandas: pip install pandas") from error
    return pandas


def build_time_index(horizon: Horizon) -> Any:
    """Return a pandas index of timestamps, or else of the labels, or else of period numbers.

    Timestamps with several UTC offsets, as around a daylight saving change, are converted to UTC.
    """
    pandas = import_pandas()
    labels = horizon.labels
    if not labels:
        return pandas.RangeIndex(1, horizon.periods + 1, name="period")
    if all(map(_ISO_DATE.match, labels)):
        offsets = {match[1] if match else None for match in map(_UTC_OFFSET.search, labels)}
        times = pandas.to_datetime(labels, format="ISO8601", errors="coerce", utc=len(offsets) > 1)
        if not times.hasnans:
            return times.rename("time")
    return pandas.Index(labels, name="time")


def build_frames(case: Case) -> dict[str, Any]:
    """Return `demand` and `profiles` indexed by time, and the other tables indexed by name."""
    pandas = import_pandas()
    index = build_time_index(case.horizon)
    tables = {"units": case.units, "balances": case.balances, "couplings": case.couplings}
    frames = {"demand": pandas.DataFrame(case.demand.T.copy(), index, list(case.series))}
    profiles: dict[tuple[str, str, str], object] = {}
    for table, records in (tables | _get_network_tables(case)).items():
        if rows := [dict(_iterate_scalar_fields(record)) for record in records]:
            frames[table] = pandas.DataFrame(rows).set_index("name")
            profiles |= {(table, *key): values for key, values in _iterate_profiles(records)}
    if profiles:
        frames["profiles"] = pandas.DataFrame(profiles, index).sort_index(axis="columns")
        frames["profiles"].columns.names = ["table", "name", "field"]
    return frames


def _get_network_tables(case: Case) -> dict[str, tuple[object, ...]]:
    names = ("lines", "links", "interfaces", "outages")
    return {name: records for name in names if (records := getattr(case.network, name, ()))}


def _format_counts(counts: Mapping[str, int]) -> str:
    """List the largest counts, as in `3 coal, 1 wind`."""
    largest = Counter(counts).most_common(_MAX_LISTED_COUNTS)
    text = ", ".join(f"{count:,} {name}" for name, count in largest)
    omitted_count = len(counts) - len(largest)
    return f"{text} and {omitted_count:,} more" if omitted_count else text


def _iterate_scalar_fields(record: Any) -> Iterator[tuple[str, object]]:
    yield "class", type(record).__name__
    for name, value in attrs.asdict(record, recurse=False).items():
        if isinstance(value, str | int | float | None):
            yield name, value


def _iterate_profiles(records: Sequence[Any]) -> Iterator[tuple[tuple[str, str], object]]:
    for record in records:
        for field in attrs.fields(type(record)):
            value = getattr(record, field.name)
            numeric_field = field.metadata.get("quantity")
            if numeric_field and numeric_field.is_profile and isinstance(value, tuple):
                yield (record.name, field.name), value
